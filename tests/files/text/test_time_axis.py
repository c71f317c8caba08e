from datetime import datetime, timedelta

import numpy as np
import pytest

import elute

TIME_S = np.arange(50) * 2.5
BEFORE_MIDNIGHT = datetime(2026, 3, 1, 23, 59, 20)


def format_table(heading, format_time):
    return heading + "".join(
        f"{format_time(time_s)},{index % 7}\n" for index, time_s in enumerate(TIME_S)
    )


def make_timestamp_formatter(time_format):
    return lambda time_s: (BEFORE_MIDNIGHT + timedelta(seconds=time_s)).strftime(time_format)


TIMESTAMP_FORMATTERS = {
    "ISO": make_timestamp_formatter("%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "day first": make_timestamp_formatter("%d.%m.%Y %H:%M:%S.%f"),
    "twelve hours": make_timestamp_formatter("%m/%d/%Y %I:%M:%S.%f %p"),
    "the month by name": make_timestamp_formatter("%d %b %Y %H:%M:%S.%f"),
    "the year last": make_timestamp_formatter("%a %b %d %H:%M:%S.%f %Y"),
    "no date": make_timestamp_formatter("%H:%M:%S.%f"),
    "date in its own column": make_timestamp_formatter("%Y-%m-%d,%H:%M:%S.%f"),
    "seconds since 1970": lambda time_s: 1.7e9 + time_s,
    "milliseconds since 1970": lambda time_s: round(1.7e12 + 1000 * time_s),
    "a spreadsheet's days": lambda time_s: 46_000.4 + time_s / 86_400,
}


@pytest.mark.parametrize("format_time", TIMESTAMP_FORMATTERS.values(), ids=TIMESTAMP_FORMATTERS)
def test_timestamps_are_relative_to_the_first_with_a_warning(read_text, format_time):
    trace = read_text(format_table("", format_time))
    np.testing.assert_allclose(trace.time_s, TIME_S, atol=1e-5)
    assert [warning.code for warning in trace.warnings] == ["time_zero_assumed"]


@pytest.mark.parametrize("template", ["0:{:02.0f}:{:04.1f}", "{:.0f}:{:04.1f}"])
def test_elapsed_clock_time_keeps_its_origin(read_text, template):
    trace = read_text(
        format_table("time,y\n", lambda time_s: template.format(*divmod(time_s + 30, 60)))
    )
    np.testing.assert_allclose(trace.time_s, TIME_S + 30)


def test_serial_monitor_commas_separate_columns(read_text):
    text = "".join(f"10:00:{n:02}.250 -> {500 + n % 7},{n % 3}\n" for n in range(50))
    assert [read_text(text, channel=number).signal[4] for number in (1, 2)] == [504, 1]


def test_two_field_clock_time_requires_a_unit(read_text):
    text = format_table(
        "time,y\n", lambda time_s: "{:.0f}:{:02.0f}".format(*divmod(2 * time_s, 60))
    )
    with pytest.raises(elute.InputError, match="time_unit='min'"):
        read_text(text)
    assert [read_text(text, time_unit=unit).time_s[1] for unit in ("s", "min")] == [5, 300]


@pytest.mark.parametrize(("unit", "unit_s"), [("ms", 0.001), ("s", 1), ("min", 60), ("h", 3600)])
def test_requested_unit_overrides_inference(read_text, unit, unit_s):
    trace = read_text("".join(f"{n / 120:.5f},{n % 7}\n" for n in range(2000)), time_unit=unit)
    assert trace.time_s[120] == pytest.approx(unit_s)
    assert trace.warnings == ()


def test_conflict_with_stated_unit_is_an_error(read_text):
    assert read_text(format_table("time_s,y\n", str), time_unit="s").time_s[1] == 2.5
    with pytest.raises(elute.InputError, match=r"seconds.*time_unit.*minutes"):
        read_text(format_table("time_s,y\n", str), time_unit="min")


def test_ambiguous_integers_are_not_inferred_as_seconds(read_text):
    with pytest.raises(elute.InputError, match="time_unit"):
        read_text("".join(f"{5 * n},{n % 7}\n" for n in range(12_000)))


def test_one_repeated_time_is_a_warning(read_text):
    trace = read_text(format_table("time_s,y\n", str).replace("10.0,4\n", "10.0,4\n10.0,99\n"))
    np.testing.assert_array_equal(trace.signal, np.arange(50) % 7)
    assert trace.warnings[0].code == "points_left_out"
    assert "line 7" in trace.warnings[0]


def test_missing_row_is_not_treated_as_rounding(read_text):
    trace = read_text("time_s,y\n" + "".join(f"{n},{n % 7}\n" for n in range(500) if n != 250))
    assert list(trace.time_s[249:251]) == [249, 251]


def test_volume_axis_uses_requested_or_stated_flow_rate(read_text):
    text = format_table("Volume (mL),UV\n", lambda volume: volume / 100)
    with pytest.raises(elute.InputError, match="flow_ml_min"):
        read_text(text)
    assert read_text(text, flow_ml_min=0.5).time_s[4] == pytest.approx(12)
    assert read_text("Flow rate: 2 mL/min\n" + text).time_s[4] == pytest.approx(3)
    assert read_text("Flow rate: 2 mL/min\n" + text, flow_ml_min=0.5).time_s[4] == pytest.approx(12)


@pytest.mark.parametrize(
    "line",
    [
        "Flow rate,500 µL/min",
        "Flow rate (mL/h),30",
        "Flow,0,5,mL/min",
        "Sample flow rate,5 mL/min\nFlow rate,0.5 mL/min",
    ],
)
def test_stated_column_flow_rate_is_converted_from_any_unit(read_text, line):
    text = format_table(f"{line}\nVolume (mL),UV\n", lambda volume: volume / 100)
    assert read_text(text).time_s[4] == pytest.approx(12)


def test_assumed_volume_axis_warns(read_text):
    trace = read_text(format_table("Ve,UV\n", lambda volume: volume / 100), flow_ml_min=0.5)
    assert trace.time_s[4] == pytest.approx(12)
    assert [warning.code for warning in trace.warnings] == ["unit_assumed"]


def test_varying_flow_rate_is_integrated(read_text):
    """10 mL at 1 mL/min, and then 10 mL at 2."""
    rows = (f"{n / 10}\t{n % 7}\t{n / 10}\t{1 + (n > 100)}\n" for n in range(201))
    trace = read_text("r:1_UV\t\tr:1_Flow\t\nml\tmAU\tml\tml/min\n" + "".join(rows))
    assert list(trace.time_s[[100, 200]]) == pytest.approx([600, 900])
