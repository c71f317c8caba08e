import numpy as np
import pytest
from scipy.special import erf
from scipy.stats import norm

import elute
import scenarios
from elute.files.native.toml_file import parse_method


def analyze_buried(signal, method=None):
    return elute.analyze(elute.Trace(np.arange(float(signal.size)), signal), method, buried=True)


def test_synovec_peaks_are_detected_and_measured_near_precision_limit():
    areas, sds = np.full((2, 60, 5), np.nan)
    for seed in range(60):
        for peak in analyze_buried(
            scenarios.SYNOVEC_PEAKS + scenarios.generate_white_noise(seed, 1200, 100)
        ).peaks:
            is_match = np.abs(peak.rt_s - scenarios.SYNOVEC_RT_S) < 1.5 * scenarios.SYNOVEC_SIGMA_S
            areas[seed, is_match] = peak.area
            sds[seed, is_match] = peak.area_sd
    assert np.isfinite(areas).mean(axis=0).min() >= 0.9
    assert (
        np.sqrt(np.nanmean((areas - 5000) ** 2, axis=0)) < 1.5 * scenarios.SYNOVEC_MIN_AREA_SD
    ).all()
    assert (np.abs(areas - 5000) < 2 * sds)[np.isfinite(areas)].mean() > 0.88


@pytest.mark.parametrize(
    "generate_noise", [scenarios.generate_white_noise, scenarios.generate_flicker_noise]
)
def test_false_peak_rate_on_noise_is_within_limit(generate_noise):
    assert sum(len(analyze_buried(generate_noise(seed, 1200)).peaks) for seed in range(100)) <= 10


def test_higher_false_peak_rate_detects_more_peaks():
    permissive_method = parse_method("[trace]\nfalse_peaks_per_run = 2", "m.toml")
    results = (
        analyze_buried(scenarios.generate_white_noise(seed, 600), permissive_method)
        for seed in range(30)
    )
    false_peak_count = sum(len(result.peaks) for result in results)
    assert 10 < false_peak_count <= 60


def test_areas_are_invariant_to_scale_offset_and_drift():
    signal = scenarios.SYNOVEC_PEAKS + scenarios.generate_white_noise(3, 1200, 100)
    original = analyze_buried(signal)
    transformed = analyze_buried(1e-9 * (signal + 1e5 + 3 * scenarios.SYNOVEC_TIME_S))
    assert [peak.area * 1e9 for peak in transformed.peaks] == pytest.approx(
        [peak.area for peak in original.peaks], rel=1e-3
    )


@pytest.mark.parametrize("sigma", [2, 15])
def test_baseline_step_is_not_detected_as_peak(sigma):
    step = 30 * erf((np.arange(2000) - 900) / sigma)
    peaks = [
        peak
        for seed in range(4)
        for peak in analyze_buried(step + scenarios.generate_white_noise(seed, 2000)).peaks
    ]
    assert not any(abs(peak.rt_s - 900) < 200 for peak in peaks)


def test_tall_peak_is_unchanged_and_distant_weak_peak_is_detected():
    time_s = scenarios.SYNOVEC_TIME_S
    signal = (
        1e4 * norm.pdf(time_s, 300, 6)
        + 45 * norm.pdf(time_s, 800, 14)
        + scenarios.generate_white_noise(0, 1200)
    )
    tall, weak = (peak for peak in analyze_buried(signal).peaks if peak.rt_s < 900)
    assert tall.area == elute.analyze(elute.Trace(time_s, signal)).peaks[0].area
    assert weak.flags == ("buried",)
    assert weak.area == pytest.approx(45, abs=2 * weak.area_sd)


def test_upper_limit_covers_peak_below_detection_threshold():
    method = parse_method('[[compound]]\nname = "x"\nrt_s = 300\nwindow_s = 5\nwidth_s = 23.5', "m")
    sd = np.sqrt(2 * 10 * np.sqrt(np.pi))
    peak = 1.5 * sd * norm.pdf(np.arange(600), 300, 10)
    results = [
        analyze_buried(peak + scenarios.generate_white_noise(seed, 600), method)
        for seed in range(60)
    ]
    limits = np.array([limit.area for result in results for limit in result.upper_limits])
    assert limits.size > 50
    assert (limits > 1.5 * sd).mean() >= 0.93
    assert np.median(limits) < 4 * sd


def test_upper_limit_covers_peak_rejected_with_baseline_step():
    method = parse_method('[[compound]]\nname = "x"\nrt_s = 600\nwindow_s = 30', "m")
    index = np.arange(1500)
    signal = 100 * norm.pdf(index, 600, 12) + 2.5 * (index > 610)
    for seed in range(6):
        limits = analyze_buried(
            signal + scenarios.generate_white_noise(seed, 1500), method
        ).upper_limits
        assert all(limit.area is None or limit.area > 80 for limit in limits)


def test_upper_limit_is_none_under_another_peak():
    method_text = (
        '[[compound]]\nname = "big"\nrt_s = 300\n[[compound]]\nname = "x"\nrt_s = 312\nwindow_s = 3'
    )
    signal = 1e4 * norm.pdf(np.arange(900), 300, 6) + scenarios.generate_white_noise(0, 900)
    (limit,) = analyze_buried(signal, parse_method(method_text, "m")).upper_limits
    assert limit.name == "x"
    assert limit.area is None
    assert "another peak" in limit.reason


def test_real_blank_has_no_peaks_until_spiked(data):
    blank = elute.read(data / "blanks" / "ASCIIData011.txt")
    assert elute.analyze(blank, buried=True).peaks == ()
    spiked = elute.Trace(blank.time_s, blank.signal + 0.04 * norm.pdf(blank.time_s, 900, 3))
    (peak,) = elute.analyze(spiked, buried=True).peaks
    assert peak.area == pytest.approx(0.04, abs=max(2 * peak.area_sd, 0.004))
