"""Noisy tops, valve steps and humps, on simulated traces with known areas."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from support.chromatograms import TruePeak, analyze_signal, get_areas, simulate_signal
from synthetic.scoring import TOLERANCES, group_by_kind, score_case, simulate_cases


@pytest.mark.parametrize("rate_hz", [4, 10, 40])
@pytest.mark.parametrize("seed", range(3))
def test_saturated_peak_with_noisy_top_is_one_clipped_peak(rate_hz, seed):
    time_s, absorbance = simulate_signal([TruePeak(100, 3, 45, 1)], rate_hz=rate_hz, noise=0)
    recorded = -np.log10(10**-absorbance + 1e-3) + np.log10(1 + 1e-3)  # 0.1% stray light
    generator = np.random.default_rng(seed)
    top_noise = gaussian_filter1d(generator.normal(size=time_s.size), 0.7)
    noise = generator.normal(0, 1e-4, time_s.size) + 0.15 * (recorded / 3) ** 6 * top_noise
    (peak,) = analyze_signal(time_s, recorded + noise).peaks
    assert peak.area == pytest.approx(np.trapezoid(recorded, time_s), rel=0.02)
    assert "clipped" in peak.flags


@pytest.mark.parametrize("rate_hz", [2, 10, 40])
def test_fused_cluster_is_not_taken_for_noisy_top(rate_hz):
    peaks = [TruePeak(100 + 5.4 * index, 2, 10, 0.5) for index in range(4)]
    result = analyze_signal(*simulate_signal(peaks, rate_hz=rate_hz))
    assert len(result.peaks) == 4
    assert not any("clipped" in peak.flags for peak in result.peaks)


@pytest.mark.parametrize("step_size", [0.2, 0.6])
@pytest.mark.parametrize("seed", range(3))
def test_valve_steps_near_peaks_are_excluded_from_areas(step_size, seed):
    peaks = [TruePeak(rt_s, 2, 10) for rt_s in (100, 150, 260)]
    time_s, signal = simulate_signal(peaks, seed=seed)
    for on_s, off_s in ((86, 115), (136, 164), (195, 230)):
        signal += step_size * (expit((time_s - on_s) / 0.2) - expit((time_s - off_s) / 0.2))
    assert get_areas(analyze_signal(time_s, signal)) == pytest.approx([10] * 3, rel=0.02)


def test_front_of_solvent_peak_is_not_taken_for_step():
    peaks = [TruePeak(40, 0.5, 3000, 60), *(TruePeak(rt_s, 1, 400) for rt_s in (300, 350))]
    result = analyze_signal(*simulate_signal(peaks, 400))
    assert get_areas(result) == pytest.approx([3000, 400, 400], rel=0.02)


def test_negative_peak_clipped_at_lower_limit_is_not_taken_for_steps():
    peaks = [TruePeak(40, 1, 10), TruePeak(70, 1, 10), TruePeak(150, 3, -1e6), TruePeak(250, 1, 10)]
    time_s, signal = simulate_signal(peaks)
    result = analyze_signal(time_s, signal.clip(min=-1))
    (dip,) = (peak for peak in result.peaks if peak.area < -1)
    assert dip.area == pytest.approx(
        np.trapezoid(peaks[2].compute_signal(time_s).clip(min=-1), time_s), rel=0.02
    )
    assert "clipped" in dip.flags


def test_drift_does_not_increase_area_sd():
    time_s, signal = simulate_signal([TruePeak(100, 2, 10)])
    (level,) = analyze_signal(time_s, signal).peaks
    (drifting,) = analyze_signal(time_s, signal + 1e-3 * time_s).peaks
    assert drifting.area_sd == pytest.approx(level.area_sd, rel=0.2)


def test_real_peaks_on_gradient_hump_exclude_its_area(data):
    time_s, signal = np.loadtxt(
        data / "dilutions/uv_indoles/0p5ug.trace.csv", delimiter=",", skiprows=1
    ).T
    peak = min(analyze_signal(time_s, signal).peaks, key=lambda peak: abs(peak.rt_s - 206))
    is_inside = (time_s > 201) & (time_s < 213)
    heights = signal[is_inside] - np.linspace(*signal[is_inside][[0, -1]], is_inside.sum())
    assert peak.area == pytest.approx(np.trapezoid(heights, time_s[is_inside]), rel=0.15)


def test_most_isolated_simulated_peaks_are_within_tolerance():
    outcomes = [
        outcome for case in simulate_cases(range(5000, 5120)) for outcome in score_case(case)
    ]
    errors = [abs(outcome.error) for outcome in group_by_kind(outcomes)["isolated"]]
    assert len(errors) > 50
    assert np.median(errors) < TOLERANCES["isolated"]
