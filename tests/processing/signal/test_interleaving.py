"""Scan types that alternate in one signal."""

import numpy as np
import pytest

from support.chromatograms import TruePeak, analyze_signal, get_areas, simulate_signal

PEAKS = [TruePeak(120, 2, 500), TruePeak(200, 2, 250)]


def simulate_scans(period, other_peaks, other_offset=5):
    """Return `PEAKS` on a baseline of 20, with another scan type once in each `period`."""
    time_s, signal = simulate_signal(PEAKS, noise=0.02)
    _, other = simulate_signal(other_peaks, noise=0.02, seed=1)
    signal += 20
    signal[1::period] = other[1::period] + other_offset
    return time_s, signal


def get_codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("period", [2, 3, 5])
@pytest.mark.parametrize(
    "other_peaks",
    [[], [TruePeak(120, 2, 150), TruePeak(200, 2, 75)], [TruePeak(60, 2, 100)]],
    ids=["flat", "scaled", "other_peak"],
)
def test_strongest_scan_type_is_integrated(period, other_peaks):
    result = analyze_signal(*simulate_scans(period, other_peaks))
    assert get_areas(result) == pytest.approx([500, 250], rel=0.005)
    assert get_codes(result) == ["interleaved_scans"]


def test_scan_types_may_share_a_baseline():
    result = analyze_signal(*simulate_scans(2, [], other_offset=20))
    assert get_areas(result) == pytest.approx([500, 250], rel=0.005)


def test_survey_scan_is_selected_among_several_dependent_scans():
    time_s, signal = simulate_signal([], noise=0.02)
    signal[::4] += 20 + sum(peak.compute_signal(time_s[::4]) for peak in PEAKS)
    assert get_areas(analyze_signal(time_s, signal)) == pytest.approx([500, 250], rel=0.005)


def test_lost_scan_does_not_swap_the_types():
    time_s, signal = simulate_scans(2, [])
    result = analyze_signal(np.delete(time_s, 1601), np.delete(signal, 1601))
    assert get_areas(result) == pytest.approx([500, 250], rel=0.005)


@pytest.mark.parametrize("hum_hz", [4.97, 3.32, 2.51])
def test_aliased_hum_is_not_a_second_scan_type(hum_hz):
    time_s, signal = simulate_signal(PEAKS, noise=0.02)
    result = analyze_signal(time_s, signal + np.sin(2 * np.pi * hum_hz * time_s))
    assert get_areas(result) == pytest.approx([500, 250], rel=0.02)
    assert "interleaved_scans" not in get_codes(result)
