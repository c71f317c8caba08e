"""A variables log whose heading states its time zone."""

import pytest

import elute
from elute.files.native.toml_file import parse_method
from support.chromatograms import THREE_PEAKS, simulate_signal

METHOD = '[[formula]]\nname = "f"\nexpression = "var(\\"flow\\")"\n'


@pytest.mark.parametrize(
    ("heading", "expected_hour"),
    [
        ("time (UTC)", 10),
        ("time_utc", 10),
        ("Timestamp [GMT]", 10),
        ('"Date Time, GMT-05:00"', 5),
        ("time (UTC+5:30)", 16),
    ],
)
def test_zone_in_heading_selects_the_row(tmp_path, heading, expected_hour):
    rows = [f"2026-06-01 {hour:02}:00,{hour}" for hour in range(24)]
    (tmp_path / "log.csv").write_text("\n".join([f"{heading},flow", *rows, ""]))
    trace = elute.Trace(
        *simulate_signal(THREE_PEAKS), origin={"Injected": "2026-06-01 13:45:00+03:00"}
    )
    result = elute.analyze(trace, parse_method(METHOD, "m"), variables=tmp_path / "log.csv")
    assert result.variables == {"flow": expected_hour}
