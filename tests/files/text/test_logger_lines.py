"""Damaged lines, clock jumps and layouts of serial loggers' files."""

import json
from datetime import datetime, timedelta
from itertools import batched

import numpy as np
import pytest

import elute

INDICES = np.arange(200)
SIGNAL = 500 + INDICES % 7


def format_lines(template="{time_ms},{value}"):
    return [
        template.format(time_ms=500 * index, value=value, other=index % 5) + "\n"
        for index, value in enumerate(SIGNAL)
    ]


def get_codes(trace):
    return [warning.code for warning in trace.warnings]


def assert_points(trace, skipped_indices=()):
    np.testing.assert_array_equal(trace.time_s, np.delete(INDICES, skipped_indices) / 2)
    np.testing.assert_array_equal(trace.signal, np.delete(SIGNAL, skipped_indices))


@pytest.mark.parametrize("index", [0, 1, 100, 198])
@pytest.mark.parametrize("template", ["{0}\0\0{1}", "{0}" + "\0" * 4096 + "\n", "\0{1}"])
def test_line_with_nul_bytes_is_skipped(read_text, index, template):
    lines = format_lines()
    lines[index] = template.format(lines[index][:-2], lines[index][1:])
    trace = read_text("millis,µV\n" + "".join(lines), "cp1252")
    assert_points(trace, [index])
    assert trace.signal_unit == "µV"
    assert get_codes(trace) == ["table_part_unused"]


def test_nul_terminators_lose_no_point(read_text):
    assert_points(read_text("\0millis,mV\n" + "".join(format_lines("{time_ms},{value}\0"))))


@pytest.mark.parametrize("index", [0, 1, 2, 3, 100, 198])
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_joined_lines_are_skipped(read_text, index, separator):
    lines = format_lines()
    lines[index] = lines[index].rstrip()
    trace = read_text(("millis,mV\n" + "".join(lines)).replace(",", separator))
    assert_points(trace, [index, index + 1])
    assert get_codes(trace) == ["table_part_unused"]


def test_decimal_commas_in_one_peak_are_not_joined_lines(read_text):
    lines = format_lines()
    lines[50:55] = format_lines("{time_ms},{value},25")[50:55]
    with pytest.raises(elute.InputError, match="decimal commas"):
        read_text("millis,mV\n" + "".join(lines))


@pytest.mark.parametrize("start_index", [1, 2, 3, 150])
def test_late_column_is_missing_until_it_starts(read_text, start_index):
    lines = format_lines()[:start_index] + format_lines("{time_ms},{value},{other}")[start_index:]
    text = "millis,FID,TCD\n" + "".join(lines)
    assert_points(read_text(text))
    expected = np.where(start_index > INDICES, np.nan, INDICES % 5)
    np.testing.assert_array_equal(read_text(text, channel="TCD").signal, expected)


def test_column_that_starts_late_in_a_long_file_is_aligned(read_text):
    early = "".join(f"{index},{index % 7}\n" for index in range(50_000))
    late = "".join(f"{index},{index % 7},{index % 5}\n" for index in range(50_000, 90_000))
    signal = read_text(f"time_s,FID,TCD\n{early}{late}", channel="TCD").signal
    assert np.isnan(signal[:50_000]).all()
    np.testing.assert_array_equal(signal[50_000:], np.arange(50_000, 90_000) % 5)


@pytest.mark.parametrize(
    "template",
    [
        "millis:{time_ms},signal:{value}",
        "signal:{value}\tmillis:{time_ms}",
        "Time (ms): {time_ms} FID 1: {value} TCD: {other}",
        "t={time_ms} ms; UV={value},0 mV;",
        ">millis:{time_ms},signal:{value}",
        "10:00:00.000 -> millis:{time_ms},signal:{value}",
    ],
)
def test_labelled_values_are_columns(read_text, template):
    assert_points(read_text("Logger ready\n" + "".join(format_lines(template))))


def test_damaged_labelled_lines_are_skipped(read_text):
    lines = format_lines("millis:{time_ms},signal:{value}")
    lines[20] = lines[20].rstrip()
    lines[90] = lines[90][2:]
    trace = read_text("".join(lines))
    assert_points(trace, [20, 21, 90])
    assert get_codes(trace) == ["table_part_unused"]


@pytest.mark.parametrize(
    "heading",
    [
        "millis,Abs (mAU),Abs (mAU)\n,254,280",
        "millis,mAU,mAU\nnm,254,280",
        "millis,Abs (mAU),Abs (mAU)\n,254 nm,280 nm",
        "Time,Abs,Abs\nms,mAU,mAU\nWavelength,254,280",
        "Time,Abs,Abs\n,254,280\nms,mAU,mAU",
    ],
)
def test_wavelength_row_names_the_channels(read_text, heading):
    lines = format_lines("{time_ms},{other},{value}")
    trace = read_text(f"{heading}\n{''.join(lines)}", channel=280)
    assert_points(trace)
    assert trace.signal_unit == "mAU"


def format_timestamp_table(time_format, start, shift_h):
    """Return a table whose clock moves by `shift_h` after 50 s."""
    lines = ["timestamp,signal\n"]
    for index, value in enumerate(SIGNAL):
        shift = timedelta(seconds=index / 2, hours=shift_h if index >= 100 else 0)
        lines.append(f"{start + shift:{time_format}},{value}\n")
    return "".join(lines)


@pytest.mark.parametrize("time_format", ["%Y-%m-%d %H:%M:%S.%f", "%I:%M:%S.%f %p", "%H%M%S.%f"])
@pytest.mark.parametrize("shift_h", [1, -1])
@pytest.mark.parametrize("hour", [1, 23])
def test_daylight_saving_change_is_removed(read_text, time_format, shift_h, hour):
    trace = read_text(
        format_timestamp_table(time_format, datetime(2026, 3, 29, hour, 59, 10), shift_h)
    )
    assert_points(trace)
    assert get_codes(trace) == ["time_zero_assumed", "time_uncertain"]


@pytest.mark.parametrize(("time_format", "minute"), [("%H:%M:%S.%f", 20), ("%H:%M:%S.%fZ", 59)])
def test_pause_of_an_hour_is_kept_off_the_hour_or_in_utc(read_text, time_format, minute):
    trace = read_text(format_timestamp_table(time_format, datetime(2026, 3, 29, 1, minute, 10), 1))
    assert trace.time_s[100] == 3650


@pytest.mark.parametrize(("bit_count", "offset"), [(16, 0), (24, 0), (32, 0), (32, 2**31)])
def test_counter_wrap_is_refused_with_its_width(read_text, bit_count, offset):
    times = (500 * INDICES - 9000) % 2**bit_count - offset
    with pytest.raises(elute.InputError, match=f"wraps at {bit_count} bits on line 20"):
        read_text("millis,mV\n" + "".join(f"{time},{time % 7}\n" for time in times))


@pytest.mark.parametrize(
    "name",
    [
        "unsigned-wrap.csv",
        "error-code.csv",
        "clock-forward.csv",
        "clock-back.csv",
        "nul-bytes.csv",
        "joined-lines.csv",
        "enantiomer-heading.csv",
        "multiplier.csv",
        "missing-value-code.csv",
        "wavelength-row.csv",
        "label-value.txt",
        "late-column.csv",
        "gbk.csv",
        "rate-change.csv",
    ],
)
def test_irregular_log_gives_expected_peaks(data, name):
    case = json.loads((data / "awkward-logs/expected.json").read_text("utf-8"))[name]
    options = dict(batched(case.get("options", ()), 2, strict=True))
    trace = elute.read(
        data / "awkward-logs" / name,
        channel=options.get("--channel"),
        time_unit=options.get("--time-unit"),
    )
    expected = [(peak["rt_s"], peak["area"]) for peak in case["peaks"]]
    min_area = 0.02 * sum(area for _, area in expected)
    peaks = [peak for peak in elute.analyze(trace).peaks if abs(peak.area) > min_area]
    np.testing.assert_allclose([(peak.rt_s, peak.area) for peak in peaks], expected, rtol=0.03)
