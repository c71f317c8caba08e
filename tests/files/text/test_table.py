import numpy as np
import pytest

import elute

TIME_S = np.arange(40) * 0.75
SIGNAL = np.round(1500 * np.sin(TIME_S / 3) + 0.25, 2)


def format_rows(template="{t},{y}\n", time_unit_s=1):
    return "".join(
        template.format(t=t / time_unit_s, y=y, n=n)
        for n, (t, y) in enumerate(zip(TIME_S, SIGNAL, strict=True))
    )


def swap_decimal_marks(text):
    return text.translate(str.maketrans(".,", ",."))


CLEAN = "time_s,signal\n" + format_rows()


DIALECTS = {
    "no final newline": CLEAN.strip(),
    "CR only": CLEAN.replace("\n", "\r"),
    "CRLF and empty rows": CLEAN.replace("\n", "\r\n,\r\n\r\n"),
    "title and footer": "Run 7, 21 Dec 2026\nColumn,C18\n\n" + CLEAN + "End of data\n",
    "capitals and padding": " TIME_S , SIGNAL \n" + format_rows(" {t} , {y} \n"),
    "decimal comma": "Zeit (s);Signal\n" + swap_decimal_marks(format_rows("{t};{y}\n")),
    "thousands dots": "Zeit [s]\tSignal\n" + swap_decimal_marks(format_rows("{t}\t{y:,.2f}\n")),
    "quoted thousands": '"time_s","signal"\n' + format_rows('"{t}","{y:,.2f}"\n'),
    "quoted decimal comma": "time_s,signal\n" + swap_decimal_marks(format_rows('"{t}"."{y}"\n')),
    "spaces": "Time (s)   Signal (mV)\n" + format_rows("  {t}   {y}\n"),
    "spaces and decimal comma": "time_s signal\n" + swap_decimal_marks(format_rows("{t} {y}\n")),
    "minutes": "Time (min),Value\n" + format_rows(time_unit_s=60),
    "row of units": "Time,Signal\nmin,mV\n" + format_rows(time_unit_s=60),
    "index column": ",time_s,signal\n" + format_rows("{n},{t},{y}\n"),
    "columns swapped": "signal,time_s\n" + format_rows("{y},{t}\n"),
    "trailing separator": "sep=;\ntime_s;signal;\n" + format_rows("{t};{y};\n"),
    "typographic minus": CLEAN.replace("-", "−"),
    "newest first": "time_s,signal\n" + "".join(reversed(format_rows().splitlines(keepends=True))),
}


@pytest.mark.parametrize("text", DIALECTS.values(), ids=DIALECTS)
def test_all_dialects_give_the_same_trace(read_text, text):
    trace = read_text(text)
    np.testing.assert_allclose(trace.time_s, TIME_S)
    np.testing.assert_array_equal(trace.signal, SIGNAL)
    assert trace.warnings == ()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_gives_the_same_numbers_and_unit(read_text, encoding):
    trace = read_text("Time (s),Conductivity (µS)\n" + format_rows(), encoding)
    np.testing.assert_array_equal(trace.signal, SIGNAL)
    assert trace.signal_unit == "µS"


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("", "empty"),
        ("time_s,signal\n", "no trace"),
        ("time,signal\n" + format_rows(), "time_unit"),
        (CLEAN.replace("3.75,", "3.75,oops"), "line 7 has 'oops"),
        (CLEAN.replace("0.0,", "zero,", 1), "line 2 has 'zero"),
        ("Volume (mL),UV (mAU)\n" + format_rows(), "flow rate"),
        ("time,signal\n" + format_rows("{n}h,{y}\n"), "no trace"),
        (CLEAN + format_rows(), "line 42 .* not later"),
        (
            "time_s,signal\n" + swap_decimal_marks(format_rows("{t}.{y}\n")),
            "decimals and columns",
        ),
        (
            "time_s;signal\n" + "".join(f"{n};1,{n + 200}\n" for n in range(30)),
            "comma in '1,200'",
        ),
        (
            "Zeit (s);y\n" + "".join(f"{n};{'1.500' if n % 2 else '500'}\n" for n in range(30)),
            "'1.500'",
        ),
        ("rt_s,area\n" + format_rows(), "table of peaks"),
        ("\0\1\2\0\0\0\7" * 50, "format is not recognised"),
    ],
)
def test_invalid_table_error_names_the_cause(read_text, text, pattern):
    with pytest.raises(elute.InputError, match=pattern):
        read_text(text)


@pytest.mark.parametrize(("step", "interval_s"), [(1 / 120, 0.5), (0.5, 0.5)])
def test_unambiguous_time_unit_is_inferred_with_a_warning(read_text, step, interval_s):
    trace = read_text("".join(f"{n * step:.5f},{n % 7}\n" for n in range(2000)))
    assert trace.time_s[-1] == pytest.approx(1999 * interval_s, rel=1e-5)
    assert trace.warnings[0].code == "time_unit_assumed"


def test_an_index_with_no_heading_is_not_the_time(read_text):
    assert read_text(format_rows("{n},{t},{y}\n"), time_unit="s").time_s[1] == 0.75


def test_rounded_repeated_minutes_are_restored_to_uniform_times(read_text):
    trace = read_text(
        "min,signal\n" + "".join(f"{n / 300:.2f},{n % 90 // 89 or n}\n" for n in range(3000))
    )
    np.testing.assert_allclose(trace.time_s, np.arange(3000) / 5, atol=0.01)


@pytest.mark.parametrize("extra_line", ["", "\n", "# note\n", "29999.5,n.a.\n"])
def test_long_table_is_unaffected_by_a_late_irregular_line(read_text, extra_line):
    lines = [f"{n},{n % 977 / 8}\n" for n in range(40_000)]
    text = "Title\ntime_s,signal\n" + "".join([*lines[:30_000], extra_line, *lines[30_000:]])
    signal = read_text(text).signal
    np.testing.assert_array_equal(signal[np.isfinite(signal)], np.arange(40_000) % 977 / 8)
    with pytest.raises(elute.InputError, match=f"line {40_003 + bool(extra_line)} "):
        read_text(text + "5,5\n")


def test_empty_cell_is_read_as_nan(read_text):
    assert np.isnan(read_text(CLEAN.replace(f"3.75,{SIGNAL[5]}", "3.75,")).signal[5])


def test_truncated_last_line_is_dropped_with_a_warning(read_text):
    trace = read_text("time_s,signal\n" + format_rows("{t},{y:.4f}\n")[:-7])
    assert trace.signal.size == 39
    assert trace.warnings[0].code == "file_truncated"


def test_first_channel_is_the_default_and_others_are_selectable(read_text):
    text = "time_s,FID (pA),TCD (mV)\n" + format_rows("{t},{y},{n}\n")
    (warning,) = read_text(text).warnings
    assert warning.code == "channel_assumed"
    assert "'TCD (mV)'" in warning
    selected = read_text(text, channel="tcd")
    assert selected.signal[-1] == 39
    assert selected.signal_unit == "mV"
    assert selected.warnings == ()
    with pytest.raises(elute.InputError, match="FID"):
        read_text(text, channel="UV")
