import csv
import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import elute
from elute.monitoring.site import history_batches
from elute.monitoring.site.cycles import get_cycle
from elute.monitoring.site.database import open_for_reading
from elute.monitoring.site.history import build_history_entry
from support import scheduled_sites
from support.scheduled_sites import CycleSpec, store_mixed_site, store_specs
from support.sites_rig import format_compound, format_site_method, parse_site_method


def read_history_rows(db, path):
    elute.write_history(elute.history(db), path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_absent_compound_is_listed_on_its_own_channel(tmp_path):
    time_s = np.arange(0, 60, 0.1)
    rng = np.random.default_rng(0)
    fid, tcd = (np.exp(-((time_s - rt_s) ** 2)) + rng.normal(0, 1e-3, 600) for rt_s in (10, 20))
    run = tmp_path / "run.csv"
    heading = "time_s,FID (pA),TCD (mV)"
    np.savetxt(run, np.column_stack([time_s, fid, tcd]), "%g", ",", header=heading, comments="")
    text = format_compound("methane", 10, 'channel = "FID"')
    text += format_compound("hydrogen", 40, 'channel = "TCD"')
    elute.import_runs([run], tmp_path / "s.db", parse_site_method(text))
    rows = {row["name"]: row for row in read_history_rows(tmp_path / "s.db", tmp_path / "h.csv")}
    assert rows["methane"]["channel"].startswith("FID")
    assert rows["hydrogen"]["channel"].startswith("TCD")
    assert (rows["hydrogen"]["signal_unit"], rows["hydrogen"]["area"]) == ("mV", "")
    assert 0 < float(rows["hydrogen"]["area_limit"]) < 0.1


def test_invalid_peak_has_its_null_code(tmp_path):
    specs = [CycleSpec(0, place="=well"), CycleSpec(10, flags=("device_fault",), place="=well")]
    db = store_specs(tmp_path / "s.db", format_site_method(), specs)
    rows = [row for row in read_history_rows(db, tmp_path / "h.csv") if row["name"] == "a"]
    assert [(row["place"], row["null_code"]) for row in rows] == [("'=well", ""), ("'=well", "AN")]


@pytest.mark.parametrize("batch_cycle_count", [1, 3, 100])
def test_batches_give_the_entries_of_single_cycles(tmp_path, monkeypatch, batch_cycle_count):
    monkeypatch.setattr(history_batches, "BATCH_CYCLE_COUNT", batch_cycle_count)
    specs = [CycleSpec(n // 2, n + 1.0, place=f"well {n % 2}") for n in range(8)]
    db = store_specs(tmp_path / "s.db", format_site_method(), specs)
    entries = list(elute.history(db))
    assert [entry["values"][0]["value"] for entry in entries] == list(range(1, 9))
    with open_for_reading(db) as site:
        assert entries == [build_history_entry(site, get_cycle(site, n)) for n in range(1, 9)]


@pytest.mark.parametrize("has_summaries", [True, False])
def test_command_writes_the_same_csv_as_python(tmp_path, monkeypatch, elute_cli, has_summaries):
    monkeypatch.setattr(history_batches, "BATCH_CYCLE_COUNT", 4)
    db = store_mixed_site(tmp_path / "s.db")
    assert elute.write_history(elute.history(db, unfinished=True), tmp_path / "expected.csv") == 40
    # The command reads either table.
    with closing(sqlite3.connect(db)) as connection, connection:
        connection.execute(
            "UPDATE result SET json = x'00'" if has_summaries else "DELETE FROM summary"
        )
    elute_cli("history", db, "--all", "--out", "h.csv")
    assert (tmp_path / "h.csv").read_bytes() == (tmp_path / "expected.csv").read_bytes()


def test_cells_survive_csv_quoting(tmp_path):
    place = 'well, "north"'
    db = store_specs(
        tmp_path / "s.db", format_site_method(), [CycleSpec(0, 1.5e-7, 2.0, place=place)]
    )
    elute.invalidate(db, "leak, then fire", since="2026-03-01", operator="=me")
    row = read_history_rows(db, tmp_path / "h.csv")[0]
    assert None not in row
    assert (row["place"], row["area"], row["area_limit"]) == (place, "1.5e-07", "")
    assert row["reason"].endswith("=me: leak, then fire")


def test_result_with_an_undecodable_file_name_is_read(tmp_path, monkeypatch):
    make_result = scheduled_sites.make_result
    monkeypatch.setattr(
        scheduled_sites,
        "make_result",
        lambda spec: replace(make_result(spec), warnings=("caf\udce9.csv is short.",)),
    )
    specs = [CycleSpec(0, variables=(("flow", 2.0),))]
    db = store_specs(tmp_path / "s.db", format_site_method(), specs)
    assert next(elute.history(db))["warnings"] == ["caf\udce9.csv is short."]
    assert elute.write_site_table(db, tmp_path / "t.csv") == 1
    elute.write_history(elute.history(db), tmp_path / "h.json")
    assert json.loads((tmp_path / "h.json").read_text())["runs"] == list(elute.history(db))
    assert elute.site_statistics(db)["unknowns"] == []
