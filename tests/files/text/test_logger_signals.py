"""Missing-value codes, integer wraps and multipliers, and real signals that resemble them."""

import numpy as np
import pytest

import elute
from elute.files.text.integer_wrap import unwrap_counts
from elute.files.text.missing_codes import remove_missing_codes

TIME_S = np.arange(1000) / 5


def build_signal(baseline=500, height=4000, sd_s=3.0, noise=3, seed=0):
    generator = np.random.default_rng(seed)
    peak = height * np.exp(-0.5 * ((TIME_S - 100 - generator.uniform(0, 0.2)) / sd_s) ** 2)
    return np.round(baseline + peak + generator.normal(0, noise, TIME_S.size))


def format_table(signal):
    rows = (f"{time_s},{value:.12g}\n" for time_s, value in zip(TIME_S, signal, strict=True))
    return "time_s,signal\n" + "".join(rows)


def get_codes(trace):
    return [warning.code for warning in trace.warnings]


GAPS = {
    "start": slice(0, 4),
    "one point": slice(90, 91),
    "flank": slice(484, 487),
    "apex": slice(499, 502),
    "long": slice(600, 900),
    "alternate": slice(101, 200, 2),
    "end": slice(995, 1000),
}


@pytest.mark.parametrize("gap", GAPS.values(), ids=GAPS)
@pytest.mark.parametrize("code", [-999, -999.9, 9999, -9999, 32767, -32768, 65535, 2**32 - 1])
def test_missing_value_code_becomes_a_gap(read_text, code, gap):
    signal = build_signal()
    signal[gap] = code
    trace = read_text(format_table(signal))
    signal[gap] = np.nan
    np.testing.assert_array_equal(trace.signal, signal)
    assert get_codes(trace) == ["missing_points"]


def test_several_codes_in_one_trace_become_gaps(read_text):
    signal = build_signal()
    signal[50:59] = [-1, -1, -1, 9999, 9999, 9.9e37, 500, 65535, 65535]
    missing_indices = np.flatnonzero(np.isnan(read_text(format_table(signal)).signal))
    assert list(missing_indices) == [50, 51, 52, 53, 54, 55, 57, 58]


@pytest.mark.parametrize("limit", [1023, 9999, 32767, 65535, -999, -2048, -32768])
@pytest.mark.parametrize("sd_s", [0.2, 0.5, 3, 20])
def test_clipped_peak_or_dip_is_unchanged(limit, sd_s):
    for seed, overload in enumerate([1.01, 1.2, 2, 5, 30, 100] * 5):
        signal = build_signal(100, limit * overload, sd_s, seed=seed)
        signal = signal.clip(-abs(limit), abs(limit))
        np.testing.assert_array_equal(unwrap_counts(signal)[0], signal)
        np.testing.assert_array_equal(remove_missing_codes(signal, signal)[0], signal)


@pytest.mark.parametrize("baseline", [999, -999, 9999, 32767, 65535])
def test_baseline_at_the_value_of_a_code_is_unchanged(read_text, baseline):
    signal = build_signal(baseline)
    trace = read_text(format_table(signal))
    np.testing.assert_array_equal(trace.signal, signal)
    assert trace.warnings == ()


@pytest.mark.parametrize("sd_s", [0.05, 0.1, 0.2, 0.4])
def test_tall_narrow_peak_is_not_a_wrap(sd_s):
    for seed in range(50):
        signal = build_signal(height=64_000, sd_s=sd_s, seed=seed)
        np.testing.assert_array_equal(unwrap_counts(signal)[0], signal)


@pytest.mark.parametrize("bit_count", [16, 24, 32])
@pytest.mark.parametrize(("baseline", "height"), [(0, 4000), (-300, 4000), (500, -4000)])
def test_negative_counts_logged_as_unsigned_are_restored(read_text, bit_count, baseline, height):
    signal = build_signal(baseline, height)
    trace = read_text(format_table(signal % 2**bit_count))
    np.testing.assert_array_equal(trace.signal, signal)
    assert get_codes(trace) == ["unit_assumed"]


@pytest.mark.parametrize("bit_count", [16, 24, 32])
@pytest.mark.parametrize("is_signed", [False, True])
@pytest.mark.parametrize("overload", [1.2, 2.7])
def test_peak_that_overflows_is_restored(read_text, bit_count, is_signed, overload):
    modulus = 2**bit_count
    offset = modulus // 2 if is_signed else 0
    signal = build_signal(height=overload * modulus)
    trace = read_text(format_table((signal + offset) % modulus - offset))
    np.testing.assert_array_equal(trace.signal, signal)


@pytest.mark.parametrize(
    "line",
    [
        "Multiplier,0.001",
        "Multiplier (mV),0.001",
        "Scale factor [mV/count]: 0.001",
        "Multiplier 0.001",
        "# Scale factor: 1e-3",
        'Y Axis Multiplier:,"0,001"',
    ],
)
def test_multiplier_scales_the_signal(read_text, line):
    signal = build_signal()
    trace = read_text(f"{line}\n{format_table(signal)}")
    np.testing.assert_allclose(trace.signal, signal / 1000)
    assert get_codes(trace) == ["unit_assumed"]


def test_each_column_has_its_own_multiplier(read_text):
    rows = "".join(f"{index},{index % 7},{index % 5}\n" for index in range(30))
    trace = read_text(f"X multiplier,0.5\nMultiplier,2,10\ntime_s,UV,RI\n{rows}", channel="RI")
    assert trace.time_s[4] == 2
    assert trace.signal[4] == 40


def test_later_table_without_a_multiplier_is_reported(read_text):
    table = format_table(build_signal())
    text = f"Multiplier,2\nUV\n{table}\nRI\n{table}"
    assert "table_part_unused" not in get_codes(read_text(text, channel="UV"))
    assert get_codes(read_text(text, channel="RI")) == ["table_part_unused"]


@pytest.mark.parametrize(
    ("header", "expected_ul"),
    [
        ('Injection Volume,"1,000 nL"', 1),
        ('Injection Volume,"2,5 uL"', 2.5),
        ("Injection Volume,20.000", 20),
        ("Injection Volume,0.02\nInjection Volume Units,mL", 20),
        ("Injection Volume Unit,nL\nInjection Volume,20000", 20),
    ],
)
def test_header_volume_has_its_stated_scale(read_text, header, expected_ul):
    trace = read_text(f"{header}\n{format_table(build_signal())}")
    assert trace.provenance.injection_volume_ul == expected_ul


def test_multiplier_with_a_dilution_is_reported_and_not_applied(read_text):
    signal = build_signal()
    trace = read_text(f"Multiplier,5\nDilution,2\n{format_table(signal)}")
    np.testing.assert_array_equal(trace.signal, signal)
    assert get_codes(trace) == ["table_part_unused"]


@pytest.mark.parametrize("value", ["0", "0,001", "auto"])
def test_invalid_multiplier_is_refused(read_text, value):
    with pytest.raises(elute.InputError, match="multiplier"):
        read_text(f"Multiplier,{value}\n{format_table(build_signal())}")


@pytest.mark.parametrize(("directory", "file_count"), [("vendor", 27), ("labs", 56)])
def test_real_traces_are_not_repaired(data, directory, file_count):
    paths = sorted((data / directory).rglob("*.trace.csv"))
    assert len(paths) >= file_count
    for path in paths:
        expected = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]
        np.testing.assert_array_equal(elute.read(path).signal, expected, err_msg=path.name)
