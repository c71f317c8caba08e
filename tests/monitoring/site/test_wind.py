"""Pollution roses and maps of imported runs, whose wind and position come from a log."""

import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import elute
from elute.monitoring.site.cycle_variables import load_variables
from elute.monitoring.site.database import compress_json, decompress_json, open_for_reading
from elute.monitoring.site.roses import compute_roses
from elute.monitoring.site.selection import open_selection
from elute.monitoring.site.writer import open_for_writing
from elute.report.site.wide_table import build_cycle_rows
from support.sites_rig import format_compound, parse_site_method

FORMAT_1_SCRIPT = Path(__file__).parents[2] / "files" / "native" / "site_1.sql"
START = datetime(2026, 3, 1, tzinfo=UTC)
# Each run's relative amount, wind speed, wind direction and position.
RUNS = [
    (1, "3", "350", "-33.8568,151.2153"),
    (3, "3", "15", "-33.8568,151.2153"),
    (10, "2", "16", "0,0"),
    (0, "2", "44", ","),
    (2, "0", "90", "-33.8568,151.2153"),
    (4, "0.3", "", "-33.8568,151.2153"),
    (7, "5", "999", "-33.8568,151.2153"),
    (50, "3", "180", "-33.8568,151.2153"),  # invalidated
]
UNIT_AREA = np.sqrt(2 * np.pi) * 0.5


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    directory = tmp_path_factory.mktemp("wind")
    rows = ["time,Wind speed m s,wind_direction_deg,latitude_deg,longitude_deg"]
    time_s = np.arange(0, 20, 0.1)
    for index, (amount, *cells) in enumerate(RUNS):
        injected = (START + timedelta(hours=index)).isoformat()
        signal = amount * np.exp(-(((time_s - 8) / 0.5) ** 2) / 2)
        signal += np.random.default_rng(index).normal(0, 1e-3, time_s.size)
        trace = elute.Trace(time_s, signal, "V", origin={"Injected": injected})
        elute.export(trace, directory / f"{index}.cdf", to="cdf")
        rows.append(",".join([injected, *cells]))
    (directory / "log.csv").write_text("\n".join(rows) + "\n")
    db = directory / "site.db"
    elute.import_runs(
        sorted(directory.glob("*.cdf")),
        db,
        method=parse_site_method(format_compound("a", 8)),
        place="fence",
        variables=directory / "log.csv",
    )
    elute.invalidate(
        db, since=START + timedelta(hours=7), until=START + timedelta(hours=8), reason="leak"
    )
    return db


def test_rose_divides_valid_values_by_sector_and_separates_calms(db):
    (rose,) = elute.site_statistics(db)["roses"]
    north, north_east = rose["sectors"][:2]
    assert (rose["count"], rose["no_wind"]) == (6, 1)
    assert [sector["direction_deg"] for sector in rose["sectors"]] == list(range(0, 360, 30))
    assert [sector["count"] for sector in rose["sectors"]] == [2, 2] + [0] * 10
    assert north["percent"] == pytest.approx(100 / 3)
    assert north["mean"] == pytest.approx(2 * UNIT_AREA, rel=0.01)
    assert north["contribution_percent"] == pytest.approx(20, rel=0.01)
    assert north["above_threshold_percent"] == 0
    assert north_east["mean"] == pytest.approx(5 * UNIT_AREA, rel=0.01)
    assert north_east["mean_high"] > north_east["mean"]
    assert north_east["above_threshold_percent"] == 50
    assert north_east["not_found"] == 1
    assert north_east["class_counts"] == [0] * len(rose["breaks"]) + [1]
    assert rose["calm"]["count"] == 2
    assert rose["calm"]["mean"] == pytest.approx(3 * UNIT_AREA, rel=0.01)


def test_report_draws_a_rose_only_for_a_range_with_wind(db, tmp_path):
    elute.write_site_report(db, tmp_path / "wind.html")
    assert "a by wind direction" in (tmp_path / "wind.html").read_text("utf-8")
    assert elute.site_statistics(db, since=START + timedelta(hours=6))["roses"] == []


def test_geojson_has_longitude_first_and_no_invalid_value(db, tmp_path):
    assert elute.write_history(elute.history(db), tmp_path / "map.geojson") == 8
    collection = json.loads((tmp_path / "map.geojson").read_text("utf-8"))
    first, _, at_zero, without_position, *_, invalid = collection["features"]
    assert collection["type"] == "FeatureCollection"
    assert first["geometry"] == {"type": "Point", "coordinates": [151.2153, -33.8568]}
    assert first["properties"]["a (V·s)"] == pytest.approx(UNIT_AREA, rel=0.01)
    assert first["properties"]["wind_direction_deg"] == 350
    assert at_zero["geometry"] is None
    assert without_position["geometry"] is None
    assert without_position["properties"]["a (V·s) high"] > 0
    assert invalid["properties"]["a (V·s)"] is None
    assert invalid["properties"]["a (V·s) valid"] is False
    assert invalid["properties"]["a (V·s) null_code"] == "AL"


def copy_site(db, path, script):
    with closing(sqlite3.connect(db)) as source, closing(sqlite3.connect(path)) as copy:
        source.backup(copy)
        copy.executescript(script)
    return path


def test_rose_map_and_wide_table_decode_no_result(db, tmp_path, elute_cli):
    copy = copy_site(db, tmp_path / "copy.db", "UPDATE result SET json = x'00'")
    with open_selection(copy, None, None, None) as selection:
        assert compute_roses(selection) == elute.site_statistics(db)["roses"]
        heading, first_row, *_ = build_cycle_rows(selection)
    assert first_row[heading.index("wind_direction_deg")] == 350
    elute.write_history(elute.history(db), tmp_path / "expected.geojson")
    elute_cli("history", copy, "--out", "a.geojson")
    assert (tmp_path / "a.geojson").read_bytes() == (tmp_path / "expected.geojson").read_bytes()


def test_format_1_variables_are_read_before_and_after_migration(tmp_path):
    db = tmp_path / "site.db"
    variables = {"wind_direction_deg": 90}
    with closing(sqlite3.connect(db)) as connection, connection:
        connection.executescript(FORMAT_1_SCRIPT.read_text("utf-8"))
        rows = connection.execute("SELECT rowid, json FROM result WHERE cycle = 1").fetchall()
        for row_id, data in rows:
            data = compress_json(decompress_json(data) | {"variables": variables})
            connection.execute("UPDATE result SET json = ? WHERE rowid = ?", (data, row_id))
    for open_site in (open_for_reading, open_for_writing):
        with open_site(db) as site:
            assert load_variables(site, "id = 1") == {1: variables}


def test_geojson_without_any_position_is_refused(db, tmp_path):
    cycles = elute.history(db, since=START + timedelta(hours=2), until=START + timedelta(hours=4))
    with pytest.raises(elute.InputError, match="latitude_deg"):
        elute.write_history(cycles, tmp_path / "map.geojson")
    assert list(tmp_path.iterdir()) == []


def test_database_error_names_the_damaged_site_when_it_is_not_the_last(db, tmp_path):
    damaged = copy_site(db, tmp_path / "damaged.db", "DROP TABLE place")
    with pytest.raises(elute.EluteError, match=r"damaged\.db"):
        elute.site_statistics([damaged, db])
