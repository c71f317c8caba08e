"""Tables that hold more than one trace, or more than traces."""

import json

import numpy as np
import pytest

import elute


def format_lines(template, count=60, start_index=0):
    return "".join(
        template.format(n=index, t=index / 2, slow=index * 2, a=index % 7, b=index % 5 + 0.5) + "\n"
        for index in range(start_index, start_index + count)
    )


UV_SIGNAL = np.arange(60) % 7
RI_SIGNAL = np.arange(60) % 5 + 0.5
LAYOUTS = {
    "columns": "time_s,UV,RI\n" + format_lines("{t},{a},{b}"),
    "side by side": "Time (s),UV,Time (s),RI\n" + format_lines("{t},{a},{t},{b}"),
    "with a gap between": "time_s,UV,,time_s,RI\n" + format_lines("{t},{a},,{t},{b}"),
    "names over the axes": "UV\t\tRI\t\ns\tmAU\ts\tmV\n" + format_lines("{t}\t{a}\t{t}\t{b}"),
    "stacked under titles": (
        "UV\ntime_s,y\n" + format_lines("{t},{a}") + "\nRI\ntime_s,y\n" + format_lines("{t},{b}")
    ),
    "stacked under headings": (
        "time_s,UV\n" + format_lines("{t},{a}") + "time_s,RI\n" + format_lines("{t},{b}")
    ),
    "stacked under comments": (
        "# UV\nt_s y\n" + format_lines("{t} {a}") + "# RI\nt_s y\n" + format_lines("{t} {b}")
    ),
    "long, interleaved": "time_s,detector,signal\n" + format_lines("{t},UV,{a}\n{t},RI,{b}"),
    "long, in turn": (
        "detector,time_s,signal\n" + format_lines("UV,{t},{a}") + format_lines("RI,{t},{b}")
    ),
    "long, with a sample": "sample,time_s,what,y\n" + format_lines("x,{t},UV,{a}\nx,{t},RI,{b}"),
    "above a table of peaks": (
        "time_s,UV,RI\n" + format_lines("{t},{a},{b}") + "\nRT,Area\n1,5\n7,2\n9,4\n"
    ),
    "under a timetable": (
        "time_s,%B\n0,5\n9,50\n20,95\n\ntime_s,UV,RI\n" + format_lines("{t},{a},{b}")
    ),
    "as R writes it": '"time_s" "UV" "RI"\n' + format_lines('"{n}" {t} {a} {b}'),
    "as pandas writes two rows": ",UV,RI\n,mAU,mV\nTime (s),,\n" + format_lines("{t},{a},{b}"),
    "after a constant": "time_s,zero,UV,RI\n" + format_lines("{t},0,{a},{b}"),
    "after a pressure": "time_s,Pump (bar),UV,RI\n" + format_lines("{t},{n},{a},{b}"),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_each_trace_is_a_selectable_channel(read_text, text):
    first = read_text(text)
    second = read_text(text, channel="RI")
    np.testing.assert_array_equal(first.signal, UV_SIGNAL)
    np.testing.assert_array_equal(second.signal, RI_SIGNAL)
    np.testing.assert_array_equal(first.time_s, np.arange(60) / 2)
    np.testing.assert_array_equal(second.time_s, np.arange(60) / 2)
    assert first.warnings[0].code == "channel_assumed"
    assert "RI" in first.warnings[0]


@pytest.mark.parametrize(
    ("tail_template", "expected_sizes"), [("{t},{a},,", [460, 60]), (",,{slow},{b}", [60, 460])]
)
def test_adjacent_curves_have_independent_times_and_lengths(
    read_text, tail_template, expected_sizes
):
    tail = format_lines(tail_template, 400, 60)
    text = "t (s),UV,t (min),RI\n" + format_lines("{t},{a},{slow},{b}") + tail
    traces = read_text(text), read_text(text, channel=2)
    assert [trace.time_s[1] for trace in traces] == [0.5, 120]
    assert [trace.signal.size for trace in traces] == expected_sizes


def test_unheaded_column_pairs_are_curves(read_text):
    trace = read_text(format_lines("{t},{a},{slow},{b}"), channel=2, time_unit="s")
    assert trace.time_s[1] == 2
    assert trace.signal[1] == 1.5


def test_interleaved_detectors_are_separate_traces(read_text):
    text = "time_s,detector,signal\n" + format_lines("{n}.0,UV,{a}\n{n}.5,RI,{b}")
    np.testing.assert_array_equal(read_text(text, channel="RI").signal, RI_SIGNAL)


def test_phase_column_does_not_split_the_trace(read_text):
    text = (
        f"time_s,phase,UV\n{format_lines('{t},load,{a}', 30)}{format_lines('{t},wash,{a}', 30, 30)}"
    )
    np.testing.assert_array_equal(read_text(text).signal, UV_SIGNAL)


@pytest.mark.parametrize(
    "text",
    [
        "time_s,210,254,280\n" + format_lines("{t},0.{n},{a},{b}"),
        "time_s,210.3 nm,254.1 nm,280.2 nm\n" + format_lines("{t},0.{n},{a},{b}"),
        'time_s,"Sig=360,4 Ref=254,4","Sig=254,4 Ref=360,100"\n' + format_lines("{t},{b},{a}"),
        "time_s,wavelength,absorbance\n" + format_lines("{t},210,{b}\n{t},254,{a}"),
    ],
)
def test_wavelength_selects_a_channel(read_text, text):
    np.testing.assert_array_equal(read_text(text, channel=254).signal, UV_SIGNAL)
    with pytest.raises(elute.InputError, match="no channel '230'"):
        read_text(text, channel=230)


@pytest.mark.parametrize(
    ("page_break", "expected_codes"),
    [
        ("time_s,signal\n", []),
        ("# valve\n", []),
        ("\f\nPage 2\ntime_s,signal\n", ["table_part_unused"]),
    ],
)
def test_trace_continues_across_a_page_break(read_text, page_break, expected_codes):
    trace = read_text(
        f"time_s,signal\n{format_lines('{t},{a}', 30)}{page_break}{format_lines('{t},{a}', 30, 30)}"
    )
    np.testing.assert_array_equal(trace.signal, UV_SIGNAL)
    assert [warning.code for warning in trace.warnings] == expected_codes


def test_a_damaged_time_among_the_rows_is_refused(read_text):
    with pytest.raises(elute.InputError, match=r"line 12 has '5\.O'"):
        read_text("time_s,signal\n" + format_lines("{t},{a}").replace("\n5.0,", "\n5.O,"))


@pytest.mark.parametrize("heading", ["Ret. Time,Peak Area", "RT (min),Height", "Zeit,Fläche"])
def test_peak_table_is_identified_and_rejected(read_text, heading):
    times = np.cumsum(np.random.default_rng(0).exponential(1, 30))
    with pytest.raises(elute.InputError, match="table of peaks"):
        read_text(heading + "\n" + "".join(f"{time:.2f},{n % 7}\n" for n, time in enumerate(times)))


REJECTED_LAYOUTS = {
    "lacks a value": "t_s a t_s b\n"
    + format_lines("{t} {a} {t} {b}")
    + format_lines("{t} {b}", 30, 60),
    "decimals and columns": "time_s,signal\n" + format_lines("{n},5,{a},25"),
    "rows are wavelengths": "".join(
        ",".join([first, *(f"{n / 100}" for n in range(40))]) + "\n"
        for first in ["Wavelength (nm)", *map(str, range(200, 300))]
    ),
    "min x 1000": "Time (min x 1000),UV\n" + format_lines("{t},{a}"),
    "in mV and in mAU": (
        "time_s,y,unit\n" + format_lines("{t},{a},mV", 30) + format_lines("{t},{a},mAU", 30, 30)
    ),
}


@pytest.mark.parametrize("cause", REJECTED_LAYOUTS)
def test_ambiguous_layout_error_names_the_cause(read_text, cause):
    with pytest.raises(elute.InputError, match=cause):
        read_text(REJECTED_LAYOUTS[cause])


def test_autoranged_values_are_converted_to_one_unit(read_text):
    trace = read_text(
        f"time_s,y,unit\n{format_lines('{t},{a},mV', 30)}{format_lines('{t},{a},V', 30, 30)}"
    )
    np.testing.assert_allclose(trace.signal, UV_SIGNAL * np.repeat([1, 1000], 30))
    assert trace.signal_unit == "mV"


def test_header_metadata_gives_units_and_sample(read_text):
    trace = read_text("Run Name,tap 3\nTime,Second\nUV,AU\nTime,UV\n" + format_lines("{t},{a}"))
    assert trace.time_s[1] == 0.5
    assert trace.signal_unit == "AU"
    assert trace.origin["Sample"] == "tap 3"


IRREGULAR_FILES = [
    "own-time-axis.asc",
    "longer-second-curve.csv",
    "long-format.csv",
    "time-label.csv",
    "not-a-unit.csv",
    "peak-table.csv",
    "volume-axis.csv",
    "millis.csv",
    "epoch.csv",
    "openchrom-csv.csv",
    "same-unit-channels.asc",
    "empower-pda.arw",
    "stacked-blocks.csv",
    "peaksimple-chr.CHR",
    "masslynx-folder.raw",
    "one-repeated-time.txt",
    "unit-lost.txt",
    "shimadzu-pda3d.txt",
    "serial-monitor.txt",
    "runtime-line.csv",
    "no-co.csv",
    "timestamp.csv",
    "peaks-below.csv",
    "sample-name.csv",
]


@pytest.mark.parametrize("name", IRREGULAR_FILES)
def test_irregular_file_gives_expected_peaks(data, elute_cli, name):
    expectations = json.loads((data / "awkward-files/expected.json").read_text("utf-8"))[name]
    process = elute_cli(
        "analyze", data / "awkward-files" / name, "--json", *expectations.get("options", ())
    )
    if "refusal_says" in expectations:
        assert process.returncode == 2
        assert expectations["refusal_says"] in process.stderr.replace(name, "")
        return
    result = json.loads(process.stdout)
    if "signal_unit" in expectations:
        assert result["signal_unit"] == expectations["signal_unit"]
    if expected := [(peak["rt_s"], peak["area"]) for peak in expectations.get("peaks", ())]:
        min_area = 0.02 * sum(area for _, area in expected)
        actual = [
            (peak["rt_s"], peak["area"]) for peak in result["peaks"] if abs(peak["area"]) > min_area
        ]
        np.testing.assert_allclose(actual, expected, rtol=0.02)
