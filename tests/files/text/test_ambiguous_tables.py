"""Headings and columns that could be misinterpreted."""

from datetime import datetime, timedelta

import numpy as np
import pytest

import elute
from elute.files.source import NotATraceError

INDICES = np.arange(200)


def format_rows(template):
    return "".join(template.format(index=index, value=index % 7) + "\n" for index in INDICES)


@pytest.mark.parametrize("label", ["Time_{}", "Time ({})", "Time{}", "RT {}"])
def test_enantiomer_suffix_is_not_seconds(read_text, label):
    heading = f"{label.format('R')},R,{label.format('S')},S\n"
    text = heading + format_rows("{index},{value},{index},{value}")
    assert read_text(text, channel=2, time_unit="min").time_s[1] == 60
    with pytest.raises(elute.InputError, match="time_unit"):
        read_text(text, channel=2)


def test_enantiomer_suffix_is_not_seconds_in_stacked_blocks(read_text):
    rows = format_rows("{index},{value}")
    assert (
        read_text(f"Time_R,R\n{rows}Time_S,S\n{rows}", channel=2, time_unit="min").time_s[1] == 60
    )


@pytest.mark.parametrize("time_format", ["%H%M%S", "%Y%m%d%H%M%S"])
@pytest.mark.parametrize("start", [datetime(2026, 1, 5, 9, 58, 7), datetime(2026, 1, 5, 23, 58)])
@pytest.mark.parametrize(("label", "unit"), [("time", "s"), ("time", None), ("hhmmss", "s")])
def test_hhmmss_is_read_as_a_clock(read_text, time_format, start, label, unit):
    timestamps = (start + timedelta(seconds=index) for index in range(200))
    rows = "".join(
        f"{timestamp:{time_format}},{timestamp.second % 7}\n" for timestamp in timestamps
    )
    trace = read_text(f"{label},signal\n{rows}", time_unit=unit)
    np.testing.assert_array_equal(trace.time_s, INDICES)


@pytest.mark.parametrize("step_s", [1, 10, 50, 100])
def test_plain_seconds_are_not_hhmmss(read_text, step_s):
    rows = "".join(f"{step_s * index},{index % 7}\n" for index in range(40))
    np.testing.assert_array_equal(read_text("time_s,y\n" + rows).time_s, step_s * np.arange(40))


@pytest.mark.parametrize("step", [0.1, 0.5, 1, 1.5, 1 / 120])
@pytest.mark.parametrize("template", ["{:.1f},{:.1f}", "{:.4f},{:.3f}", "{:.2f},{:.0f}"])
def test_headless_table_with_two_kinds_of_comma_is_refused(read_text, step, template):
    rows = (template.format(index * step, 5 + index % 13 / 7) + "\n" for index in INDICES)
    with pytest.raises(elute.InputError, match="decimals and columns"):
        read_text("".join(rows).replace(".", ","), time_unit="s")


def test_headless_integer_columns_are_channels(read_text):
    trace = read_text(format_rows("{index}00,5{value},{value},1{value}"), time_unit="ms")
    np.testing.assert_array_equal(trace.signal, 50 + INDICES % 7)


@pytest.mark.parametrize("label", ["Ret. Vol.", "RetVol", "Elution vol", "Retention Volume"])
def test_volume_axis_needs_a_flow_rate(read_text, label):
    text = f"{label},UV\n" + format_rows("{index},{value}")
    with pytest.raises(elute.InputError, match="flow_ml_min"):
        read_text(text, time_unit="min")
    trace = read_text(text, flow_ml_min=0.5)
    assert trace.time_s[1] == 120
    assert [warning.code for warning in trace.warnings] == ["unit_assumed"]


def test_column_volumes_are_refused_even_with_a_flow_rate(read_text):
    with pytest.raises(elute.InputError, match="column volumes"):
        read_text("CV,UV\n" + format_rows("{index},{value}"), flow_ml_min=1)


@pytest.mark.parametrize("peak_count", [2, 3, 40])
@pytest.mark.parametrize("code", ['"BB  ",', ""])
def test_headless_peak_table_is_not_a_trace(read_text, peak_count, code):
    times = np.cumsum(np.random.default_rng(0).exponential(1, peak_count))
    rows = (
        f"{number},{time:.5f},{code}0.08,{900 * time:.1f},{70 * time:.1f}\n"
        for number, time in enumerate(times, 1)
    )
    with pytest.raises(NotATraceError, match="table of peaks"):
        read_text("".join(rows), time_unit="min")


@pytest.mark.parametrize(
    ("header", "expected_ul"),
    [
        ("Injection Volume,20 µL", 20),
        ("# Inj. Vol.: 0.5 mL", 500),
        ("Injection volume (nL),250", 0.25),
        ("Injection Volume,0,5,mL", 500),
        ("Injection Volume:,2.5", 2.5),
        ("Sample,Injection Volume (uL),Operator\nA1,5,lab", 5),
        ("Injection Volume,n.a.\nVial,12", None),
        ("Loop volume,20 µL", None),
    ],
)
def test_header_gives_the_injection_volume(read_text, header, expected_ul):
    trace = read_text(f"{header}\ntime_s,signal\n" + format_rows("{index},{value}"))
    assert trace.provenance.injection_volume_ul == expected_ul
