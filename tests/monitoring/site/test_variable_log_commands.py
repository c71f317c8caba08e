"""Faults of a variables log, in analyze, import, reprocess and monitor."""

from datetime import UTC, datetime, timedelta

import pytest

import elute
from support.chromatograms import TruePeak, simulate_signal
from support.sites_rig import format_site_method, parse_site_method

METHOD = format_site_method("[[formula]]\nname = 'T2'\nexpression = '2 * var(\"T\")'\n")


def export_run(path, injected, seed):
    points = simulate_signal([TruePeak(4, 0.2, 1), TruePeak(8, 0.2, 1)], 12, 20, 1e-4, seed)
    elute.export(elute.Trace(*points, "V", origin={"Injected": injected}), path, to="cdf")
    return path


def count_log_warnings(line):
    return sum("log.csv" in warning for warning in line["warnings"])


def test_invalid_cell_and_dst_end_in_import_reprocess_and_analyze(tmp_path):
    """Paris repeats 02:00 to 03:00, which is 00:00 to 02:00 UTC."""
    log = tmp_path / "log.csv"
    rows = ("01:30,1", "02:00,2", "02:30,ERR", "02:00,4", "02:30,5", "03:00,6")
    log.write_text("time,T\n" + "".join(f"2026-10-25 {row}\n" for row in rows))
    runs = [
        export_run(tmp_path / f"{index}.cdf", f"2026-10-25 {utc}:00+00:00", index)
        for index, utc in enumerate(("00:10", "00:40", "01:10", "01:40", "09:00"))
    ]
    db = tmp_path / "s.db"
    completed = elute.import_runs(
        runs, db, parse_site_method(METHOD), variables=log, timezone="Europe/Paris"
    )
    assert [warning.code for warning in completed.warnings] == ["no_value", "no_value"]
    imported = list(elute.history(db))
    elute.reprocess(db, parse_site_method(METHOD + "# again"))
    for lines in (imported, list(elute.history(db))):
        assert [line["formulas"][0]["value"] for line in lines] == [4, None, 8, 10, None]
        assert list(map(count_log_warnings, lines)) == [0, 1, 0, 0, 1]

    log.write_text("time,T,p\n2026-10-25 00:00Z,3,ERR\n2026-10-25 00:30Z,5,7\n")
    result = elute.analyze(elute.read(runs[0]), parse_site_method(METHOD), variables=log)
    assert result.formulas[0].value == 6
    assert [warning.code for warning in result.warnings] == ["no_value"]


@pytest.mark.parametrize("fault", ["ERR", "stopped", "deleted"])
def test_monitor_reports_log_fault_and_recovers(tmp_path, fault):
    log = tmp_path / "log.csv"
    now = datetime.now(UTC)

    def write_log(value, last_hour=24):
        rows = (f"{now + timedelta(hours=hour)},{value}\n" for hour in range(-24, last_hour))
        log.write_text("time,T\n" + "".join(rows))

    def update_log(line):
        if line["cycle"] > 1:
            write_log(30)
        elif fault == "deleted":
            log.unlink()
        elif fault == "stopped":
            write_log(10, last_hour=-3)
        else:
            write_log(fault)

    write_log(10)
    db = tmp_path / "s.db"
    elute.monitor(
        parse_site_method(METHOD), db, port="sim", cycles=3, variables=log, on_cycle=update_log
    )
    lines = list(elute.history(db))
    assert [line["variables"] for line in lines] == [{"T": 10}, {}, {"T": 30}]
    assert list(map(count_log_warnings, lines)) == [0, 1, 0]
