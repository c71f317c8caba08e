import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import elute
from elute.files.text import blocks

WORDS = [
    "time_s",
    "min",
    "ml",
    "UV (mAU)",
    "area",
    "#",
    "1",
    "2",
    "3.5",
    "4,5",
    "1.234",
    "-",
    "",
    '"',
    "10:30",
    "0:00:01.5",
    "1e999",
    "nan",
    "1700000000",
    "RI",
    "wavelength",
    "254",
    "CV",
]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "t.txt"


@given(
    seed=st.integers(0, 99),
    size=st.integers(5, 60) | st.just(6000),
    number_format=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|,", " .", " ,"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.sampled_from(["", "Run 7\n\n", "# a; b, c\n", "Rate (min),2\nSample,SEC 3\n"]),
    footer=st.sampled_from(["", "\n\nEnd\n", "Mean,4\n"]),
    quote=st.sampled_from(["", '"']),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_trace_round_trips_in_any_dialect(
    file, seed, size, number_format, newline, header, footer, quote, encoding
):
    separator, mark = number_format
    points = np.column_stack(
        (np.arange(size) / 8, np.random.default_rng(seed).normal(0, 900, size))
    )
    rows = [
        ("time_s", "signal_µV"),
        *([f"{value:.4f}".replace(".", mark) for value in point] for point in points),
    ]
    text = "".join(separator.join(quote + cell + quote for cell in row) + "\n" for row in rows)
    file.write_bytes((header + text + footer).replace("\n", newline).encode(encoding))
    trace = elute.read(file)
    np.testing.assert_allclose(np.column_stack((trace.time_s, trace.signal)), points, atol=1e-4)
    assert trace.signal_unit == "µV"
    assert trace.warnings == ()


@given(
    rows=st.lists(st.lists(st.sampled_from(WORDS), max_size=4), max_size=9),
    position=st.integers(0, 9),
    tail=st.sampled_from(
        ["", "{n}", "{n}{s}7", "{n}{s}{n}{s}1", "a{s}{n}{s}2", "{n}{s}{s}{n}{s}3"]
    ),
    separator=st.sampled_from(",;\t "),
    time_unit=st.sampled_from([None, "s"]),
)
def test_random_table_parses_or_raises_input_error(
    file, rows, position, tail, separator, time_unit
):
    lines = [separator.join(row) for row in rows]
    lines[position:position] = [tail.format(n=n / 2, s=separator) for n in range(6)]
    file.write_text("\n".join(lines), "utf-8")
    with contextlib.suppress(elute.InputError):
        for channel in elute.inspect(file, time_unit=time_unit, flow_ml_min=1)["channels"]:
            assert channel["error"] or channel["first_s"] < channel["last_s"]


@pytest.mark.parametrize("row", ["{},{}", "{};{};", '"{}","{}"', "{}\t{}"])
def test_long_decimal_comma_table_uses_the_fast_path(monkeypatch, row):
    line_counts = []
    split_rows = blocks.split_rows

    def record_line_count(lines, *arguments):
        line_counts.append(len(lines))
        return split_rows(lines, *arguments)

    monkeypatch.setattr(blocks, "split_rows", record_line_count)
    mark = "." if row == "{},{}" else ","
    text = "".join(row.format(f"{n}{mark}5", f"-{n % 9}{mark}25") + "\n" for n in range(100_000))
    ((block,), _) = blocks.find_text_blocks(text)
    np.testing.assert_array_equal(block.columns[1].values, -(np.arange(100_000) % 9) - 0.25)
    assert sum(line_counts) < 5000
