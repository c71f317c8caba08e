"""Traces with gaps, or with a sampling rate that changes."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from support.chromatograms import TruePeak, analyze_signal, get_areas, simulate_signal

PEAKS = [TruePeak(70, 4, 3000), TruePeak(400, 6, 12000)]


def simulate_rate_change(first_step_s, change_s, second_step_s):
    """Return the times, `PEAKS` without noise, and white noise of unit SD."""
    time_s = np.r_[np.arange(0, change_s, first_step_s), np.arange(change_s, 600, second_step_s)]
    signal = sum(peak.compute_signal(time_s) for peak in PEAKS)
    return time_s, signal, np.random.default_rng(0).normal(0, 1, time_s.size)


def get_codes(result):
    return [warning.code for warning in result.warnings]


def test_quantization_at_the_lower_rate_is_not_integrated():
    time_s, signal, noise = simulate_rate_change(0.1, 20, 0.5)
    result = analyze_signal(time_s, 3 * np.round((signal + noise) / 3))
    assert get_areas(result) == pytest.approx([3000, 12000], rel=0.02)


@pytest.mark.parametrize("schedule", [(0.05, 50, 0.1), (0.02, 100, 1), (1, 500, 0.1)])
def test_noise_of_a_filter_that_follows_the_rate_is_not_integrated(schedule):
    time_s, signal, noise = simulate_rate_change(*schedule)
    result = analyze_signal(time_s, signal + 2.6 * gaussian_filter1d(noise, 2))
    assert get_areas(result) == pytest.approx([3000, 12000], rel=0.02)


def test_wander_at_the_lower_rate_is_not_integrated():
    time_s, signal, noise = simulate_rate_change(0.1, 30, 1)
    wander = 6 * gaussian_filter1d(np.random.default_rng(1).normal(0, 1, 6000), 10)
    signal += 0.3 * noise + np.interp(time_s, np.arange(6000) / 10, wander)
    late_areas = [peak.area for peak in analyze_signal(time_s, signal).peaks if peak.rt_s > 30]
    assert late_areas == pytest.approx([3000, 12000], rel=0.03)


@pytest.mark.parametrize("seed", range(20))
def test_gap_in_a_peakless_trace_gives_a_warning_and_no_peak(seed):
    time_s, signal = simulate_signal([], seed=seed)
    is_recorded = (time_s < 100) | (time_s >= 130)
    result = analyze_signal(time_s[is_recorded], signal[is_recorded])
    assert get_codes(result) == ["missing_points", "no_peaks"]


def test_gap_with_stray_samples_is_not_a_change_of_rate():
    time_s, signal = simulate_signal([])
    is_recorded = (time_s < 100) | (time_s >= 130) | (np.arange(time_s.size) % 50 == 0)
    result = analyze_signal(time_s[is_recorded], signal[is_recorded])
    assert "missing_points" in get_codes(result)
