import numpy as np
import pytest
from scipy.stats import exponnorm

from elute.files.native.toml_file import parse_method
from elute.processing.suitability.replicates import check_replicates, match_replicate_peaks
from support.chromatograms import TruePeak, analyze_signal, simulate_signal

SIGMAS_IN_WIDTH = 2.35482


def build_method(text):
    return parse_method(text, "m")


@pytest.mark.parametrize(
    ("rt_min", "width_min", "plates_per_m"),
    [(6.4, 0.2, 37_820), (5.6, 0.2, 28_956), (10.6, 0.6, 11_527)],
)
def test_plate_counts_match_textbook_columns(rt_min, width_min, plates_per_m):
    method = build_method("[column]\nlength_m = 0.15\n[limits]\nmin_plates = 4500")
    peak = TruePeak(60 * rt_min, 60 * width_min / SIGMAS_IN_WIDTH, 100)
    result = analyze_signal(*simulate_signal([peak], 900), method)
    assert result.peaks[0].plates / 0.15 == pytest.approx(plates_per_m, rel=0.003)
    assert result.peaks[0].plate_height_um == pytest.approx(1e6 / plates_per_m, rel=0.003)
    assert result.passed is (plates_per_m > 30_000)


def test_resolution_k_and_selectivity_match_textbook():
    pair = [TruePeak(60 * rt_min, 60 * 0.56 / 4, 100) for rt_min in (26.3, 27.2)]
    first, second = analyze_signal(
        *simulate_signal(pair, 1900), build_method("[column]\ndead_time_s = 120")
    ).peaks
    assert first.resolution is None
    assert second.resolution == pytest.approx(1.6, abs=0.02)
    assert first.k == pytest.approx(24.3 / 2, rel=1e-3)
    assert second.selectivity == pytest.approx(25.2 / 24.3, rel=1e-3)


@pytest.mark.parametrize(
    ("tau_over_width", "asymmetry_5", "asymmetry_10"),
    [(0.2309, 1.138, 1.111), (0.4619, 1.528, 1.419), (0.8083, 2.215, 1.987)],
)
def test_asymmetry_after_rc_filter_matches_kadjo(tau_over_width, asymmetry_5, asymmetry_10):
    time_s = np.arange(0, 200, 0.05)
    (peak,) = analyze_signal(
        time_s, exponnorm.pdf(time_s, tau_over_width * SIGMAS_IN_WIDTH, 80, 2)
    ).peaks
    assert peak.asymmetry == pytest.approx(asymmetry_10, rel=0.005)
    assert peak.tailing == pytest.approx((1 + asymmetry_5) / 2, rel=0.005)


def test_peak_to_valley_of_gaussians_separated_by_four_sigma():
    first, _ = analyze_signal(
        *simulate_signal([TruePeak(90, 2, 5), TruePeak(98, 2, 5)], noise=1e-4)
    ).peaks
    assert first.peak_to_valley == pytest.approx(np.exp(2) / 2, rel=0.01)
    assert first.tailing is None  # the valley is above 5% of the height


def test_noise_drift_and_signal_to_noise_of_a_known_ripple():
    time_s, signal = simulate_signal([TruePeak(300, 2, 2 * np.sqrt(2 * np.pi))], 600, noise=0)
    result = analyze_signal(time_s, signal + 0.001 * np.sin(5 * time_s) + 2e-5 * time_s)
    assert result.noise == pytest.approx(0.002, rel=0.05)
    assert result.drift_per_h == pytest.approx(0.072, rel=0.05)
    assert result.peaks[0].signal_to_noise == pytest.approx(1000, rel=0.08)


A_AND_B = '[[compound]]\nname = "a"\nrt_s = 90\n[[compound]]\nname = "b"\nrt_s = 98\n'


@pytest.mark.parametrize(
    ("text", "failed"),
    [
        ("[limits]\nmin_resolution = 0.9\n" + A_AND_B, []),
        ("[limits]\nmin_resolution = 1.5\n" + A_AND_B, ["a", "b"]),
        ("[limits]\nmin_resolution = 1.5\n" + A_AND_B + "limits.min_resolution = 0.9", ["a"]),
        ("[limits]\nmax_tailing = 2\n" + A_AND_B, ["a", "b"]),  # not measurable
        ('[limits]\nmin_plates = 10\n[[compound]]\nname = "absent"\nrt_s = 200', ["absent"]),
        (
            '[limits]\nmin_resolution = 1.5\n[[integration.event]]\nkind = "off"\nend_s = 93',
            ["peak at 98.0 s"],
        ),
        ("[limits]\nmax_noise = 0.001", ["baseline"]),
    ],
)
def test_limits_fail_for_out_of_range_unknown_or_absent_values(text, failed):
    result = analyze_signal(
        *simulate_signal([TruePeak(90, 2, 5), TruePeak(98, 2, 5)]), build_method(text)
    )
    assert [check.subject for check in result.checks if not check.passed] == failed
    assert result.passed is (not failed)


@pytest.mark.parametrize(
    "text", ["", '[limits]\nmax_area_rsd_percent = 2\n[[compound]]\nname = "a"\nrt_s = 90']
)
def test_rsd_uses_the_sample_standard_deviation(text):
    results = [
        analyze_signal(*simulate_signal([TruePeak(90, 2, area)], noise=1e-4), build_method(text))
        for area in (9, 10, 11)
    ]
    (series,) = match_replicate_peaks(results)
    assert series.compute_rsd_percent("area") == pytest.approx(10, rel=0.01)
    assert [check.passed for check in check_replicates(results)] == ([False] if text else [])


def test_base_widths_and_effective_plates_match_textbook():
    pair = [TruePeak(60 * rt_min, 60 * 0.56 / 4, 100) for rt_min in (26.3, 27.2)]
    first, second = analyze_signal(
        *simulate_signal(pair, 1900), build_method("[column]\ndead_time_s = 120")
    ).peaks
    assert first.base_width_s == pytest.approx(33.6, rel=0.01)
    assert second.base_resolution == pytest.approx(1.607, rel=0.01)
    width_min = 0.56 / 4 * SIGMAS_IN_WIDTH
    assert first.effective_plates == pytest.approx(5.54 * (24.3 / width_min) ** 2, rel=0.01)


@pytest.mark.parametrize("tail_sigmas", [0.5, 1, 2, 3])
def test_moments_and_tangents_of_a_tailing_peak(tail_sigmas):
    shape = exponnorm(tail_sigmas, 80, 2)
    time_s = np.arange(0, 200, 0.001)
    slopes = np.gradient(shape.pdf(time_s), time_s)
    intercepts_s = [
        time_s[index] - shape.pdf(time_s[index]) / slopes[index]
        for index in (slopes.argmax(), slopes.argmin())
    ]
    (peak,) = analyze_signal(
        *simulate_signal([TruePeak(80, 2, 50, tail_sigmas)], 200, noise=1e-4)
    ).peaks
    mean_s, variance_s2, skewness = shape.stats("mvs")
    assert peak.base_width_s == pytest.approx(intercepts_s[1] - intercepts_s[0], rel=0.01)
    assert peak.centroid_s == pytest.approx(mean_s, abs=0.03)
    assert peak.variance_s2 == pytest.approx(variance_s2, rel=0.03)
    assert peak.skewness == pytest.approx(skewness, abs=0.15)


def test_noise_does_not_narrow_a_base_width():
    runs = (simulate_signal([TruePeak(50, 1, 100)], 100, noise=1, seed=seed) for seed in range(20))
    widths_s = [analyze_signal(*run).peaks[0].base_width_s for run in runs]
    assert 4 <= np.mean(widths_s) < 4.15
