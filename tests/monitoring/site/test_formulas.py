"""Groups and formulas at a site."""

import os
from datetime import UTC, datetime

import pytest

import elute
from support.chromatograms import TruePeak, simulate_signal
from support.sites_rig import format_site_method, parse_site_method

SUM = "[[group]]\nname = 'sum'\ncompounds = ['a', 'b']\nlimits.max_area = 4\n"
RATE = "[[formula]]\nname = 'rate'\nexpression = 'area(\"a\") * var(\"flow\")'\n"
RATE += "limits.min_value = 15\n"


def test_groups_and_formulas_have_trends_alarms_and_variables(tmp_path):
    files = []
    db = tmp_path / "s.db"
    method = parse_site_method(format_site_method(SUM + RATE))
    for day, area in enumerate((1, 3, 1, 0), 1):
        points = simulate_signal(
            [TruePeak(4, 0.2, area), TruePeak(8, 0.2, area)], 12, 20, 1e-4, day
        )
        trace = elute.Trace(*points, "V", origin={"Injected": f"2026-03-0{day} 10:00:00+00:00"})
        files.append(tmp_path / f"{day}.cdf")
        elute.export(trace, files[-1], to="cdf")
    (tmp_path / "v.csv").write_text("file,flow\n1,20\n2,20\n3,10\n4,10\n")
    elute.import_runs(files, db, method, variables=tmp_path / "v.csv")
    elute.reprocess(db, parse_site_method(format_site_method(SUM + RATE) + "# again"))
    trends = [
        {entry["compound"]: entry["value"] for entry in line["values"]}
        for line in elute.history(db)
    ]
    assert [values["sum"] for values in trends] == pytest.approx([2, 6, 2, 0], rel=0.01)
    assert [values["rate"] for values in trends[:3]] == pytest.approx([20, 60, 10], rel=0.01)
    assert trends[3]["rate"] is None
    alarms = [
        (alarm["kind"], alarm["subject"], alarm["cycle"], bool(alarm["cleared"]))
        for alarm in elute.alarm_history(db)
    ]
    assert alarms == [("limit", "sum max_area", 2, True), ("limit", "rate min_value", 3, False)]
    elute.write_site_report(db, tmp_path / "r.html")
    assert "rate: value" in (tmp_path / "r.html").read_text("utf-8")


def test_monitor_reads_growing_variable_log(tmp_path):
    log = tmp_path / "log.csv"
    now = datetime.now(UTC)

    def write_log(flow):
        log.write_text(
            f"time,flow\n{now.year - 1}-01-01 00:00,{flow}\n{now.year + 1}-01-01 00:00,0"
        )
        os.utime(log, (flow, flow))

    write_log(10)
    db = tmp_path / "s.db"
    method = parse_site_method(format_site_method(RATE))
    elute.monitor(method, db, port="sim", cycles=2, variables=log, on_cycle=lambda _: write_log(30))
    assert [line["variables"] for line in elute.history(db)] == [{"flow": 10}, {"flow": 30}]
