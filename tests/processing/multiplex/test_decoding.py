"""Decoding of records synthesised independently, with SciPy's shift-register sequence."""

import re

import numpy as np
import pytest

import elute
from scenarios import compute_prbs_times_s, generate_white_noise, simulate_multiplexing

PEAKS = [(30, 1, 2.5), (70, 1.5, 1.9)]
PERIOD_S = 127
INJECTIONS_S = compute_prbs_times_s(7, 1, 3)


def build_record(
    injections_s=INJECTIONS_S, duration_s=381, peaks=PEAKS, noise=0.02, amounts=1.0, saturation=None
):
    """Return a multiplexed trace with curved drift, sampled asynchronously to the valve."""
    time_s = np.arange(0, duration_s, 0.2 * 1.004)
    signal = simulate_multiplexing(injections_s, peaks, time_s, amounts)
    signal = signal / (1 + signal / saturation) if saturation else signal
    drift = 3 + time_s / 200 + np.sin(time_s / 170)
    return elute.Trace(time_s, signal + drift + generate_white_noise(1, time_s.size, noise))


def decode_and_analyze(trace, injections_s=INJECTIONS_S, length_s=PERIOD_S, **options):
    return elute.analyze(
        elute.deconvolve(trace, injections=injections_s, length_s=length_s, **options)
    )


def assert_expected_peaks(result, rel=0.015):
    assert [peak.area for peak in result.peaks] == pytest.approx([2.5, 1.9], rel=rel)
    assert [peak.rt_s for peak in result.peaks] == pytest.approx([30, 70], abs=0.05)


@pytest.mark.parametrize("decoder", ["least-squares", "correlation", "division"])
def test_each_decoder_recovers_single_injection_chromatogram(decoder):
    result = decode_and_analyze(build_record(), decoder=decoder)
    assert_expected_peaks(result)
    assert result.trace.signal.max() == pytest.approx(2.5 / np.sqrt(2 * np.pi), rel=0.015)
    assert result.warnings == ()


def test_random_pattern_with_short_length_decodes():
    times_s = np.random.default_rng(0).uniform(0, 600, 200)
    result = decode_and_analyze(build_record(times_s, 600), times_s, 100)
    assert_expected_peaks(result)
    assert result.warnings == ()


def test_pattern_started_before_record_is_detected():
    result = decode_and_analyze(build_record(np.r_[INJECTIONS_S[:64] - PERIOD_S, INJECTIONS_S]))
    assert_expected_peaks(result)
    assert result.warnings == ()


def test_single_circular_period_decodes_with_warning():
    time_s = np.arange(0, PERIOD_S, 0.2)
    signal = simulate_multiplexing(INJECTIONS_S - PERIOD_S, PEAKS, time_s) + generate_white_noise(
        0, time_s.size, 0.02
    )
    result = decode_and_analyze(elute.Trace(time_s, signal), INJECTIONS_S[:64])
    assert_expected_peaks(result)
    assert result.warnings[0].code == "too_few_periods"


def test_clipped_points_are_excluded():
    time_s = np.arange(0, 381, 0.2)
    signal = simulate_multiplexing(INJECTIONS_S, PEAKS, time_s) + generate_white_noise(
        0, time_s.size, 0.02
    )
    result = decode_and_analyze(elute.Trace(time_s, signal.clip(max=3)))
    assert_expected_peaks(result, rel=0.03)
    assert result.warnings[0].code == "points_left_out"


def test_wrapped_peak_warning_reports_true_time():
    result = decode_and_analyze(build_record(peaks=[*PEAKS, (140, 2, 3)]))
    assert [round(peak.rt_s) for peak in result.peaks if "wrapped" in peak.flags] == [13]
    assert result.warnings[0].code == "wrap_around"
    assert re.search(r"(139\.[89]|140\.[012]) s", result.warnings[0])


def test_peak_beyond_length_is_detected_in_residual():
    warning = decode_and_analyze(build_record(), length_s=55).warnings[0]
    assert warning.code == "wrap_around"
    assert " 70 s" in warning


IS_SHORT_GAP = np.diff(INJECTIONS_S, prepend=-9) < 1.5


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        ({"saturation": 30, "noise": 0.005}, "non_linear"),
        ({"amounts": 1 + INJECTIONS_S / 1000}, "sample_changed"),
        ({"amounts": 1 - 0.1 * IS_SHORT_GAP}, "unequal_injections"),
        ({"amounts": 1 + generate_white_noise(2, INJECTIONS_S.size, 0.1)}, "decoding_misfit"),
    ],
)
def test_each_fault_warns_and_ghost_peaks_are_flagged(fault, code):
    result = decode_and_analyze(build_record(**fault))
    assert result.warnings[0].code == code
    ghosts = [peak for peak in result.peaks if min(abs(peak.rt_s - 30), abs(peak.rt_s - 70)) > 1]
    assert all({"ghost", "distorted"} & set(peak.flags) for peak in ghosts)


def test_slight_nonlinearity_is_detected_with_minor_peak():
    result = decode_and_analyze(
        build_record(peaks=[*PEAKS, (100, 2, 0.12)], saturation=80, noise=0.005)
    )
    assert result.warnings[0].code == "non_linear"


def test_synchronous_pump_ripple_is_reported():
    clean = build_record(noise=0.005)
    trace = elute.Trace(clean.time_s, clean.signal + 0.05 * np.sin(clean.time_s * 2 * np.pi / 12.7))
    warning = decode_and_analyze(trace).warnings[0]
    assert warning.code == "ripple"
    assert "12.7 s" in warning


def test_baseline_step_flags_only_its_period():
    times_s = compute_prbs_times_s(7, 1, 5)
    clean = build_record(times_s, 635)
    result = decode_and_analyze(
        elute.Trace(clean.time_s, clean.signal + (clean.time_s > 440)), times_s
    )
    has_warning = [bool(period.trace.warnings) for period in result.trace.periods]
    assert has_warning == [False, False, True, False]
    assert all("distorted" in peak.flags for peak in result.periods[2].peaks)


def test_undecoded_blank_is_rejected():
    with pytest.raises(elute.InputError, match=r"blank.*deconvolve"):
        elute.analyze(
            elute.deconvolve(build_record(), injections=INJECTIONS_S), blank=build_record(peaks=[])
        )


def test_wrong_injection_times_warn():
    result = decode_and_analyze(build_record(), INJECTIONS_S * 1.05)
    assert "decoding_misfit" in [warning.code for warning in result.warnings]


def test_period_results_track_changing_sample():
    times_s = compute_prbs_times_s(7, 1, 5)
    result = decode_and_analyze(build_record(times_s, 635, amounts=1 + times_s / 2000), times_s)
    starts_s = np.array([period.start_s for period in result.trace.periods])
    assert starts_s == pytest.approx(PERIOD_S * np.arange(1, 5), abs=0.3)
    relative_amounts = 1 + (starts_s + PERIOD_S / 2 - 30) / 2000
    areas = [max(peak.area for peak in period_result.peaks) for period_result in result.periods]
    assert areas == pytest.approx(2.5 * relative_amounts, rel=0.025)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"injections": [5.0], "length_s": 100}, "two injections"),
        ({"injections": INJECTIONS_S + 1e4, "length_s": 100}, "within the record"),
        ({"injections": [0, 4, 4, 9], "length_s": 100}, "4 s.*twice"),
        ({"injections": [0, 4, 9]}, "not repeat.*`length_s`"),
        ({"injections": [0, 4, 9], "length_s": 1000}, "1000 s.*`length_s`"),
        ({"injections": np.arange(0, 380, 5), "length_s": 100}, "evenly"),
        ({"injections": INJECTIONS_S, "length_s": -1}, "length is -1"),
        ({"injections": [0, 4, 9], "length_s": 100, "decoder": "division"}, "division"),
        ({}, "injections.*response"),
    ],
)
def test_invalid_options_raise_input_error(options, message):
    with pytest.raises(elute.InputError, match=message):
        elute.deconvolve(build_record(), **options)
