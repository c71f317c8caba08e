import numpy as np
import pytest
from scipy.signal import lfilter

import elute
from support.chromatograms import THREE_PEAKS, TruePeak, analyze_signal, get_areas, simulate_signal

TRUE_AREAS = pytest.approx([peak.area for peak in THREE_PEAKS], rel=0.02)


def test_a_gaussian_gives_its_time_height_area_and_share():
    first, second = analyze_signal(
        *simulate_signal([TruePeak(50.03, 2, 3), TruePeak(150, 3, 1)], noise=1e-4)
    ).peaks
    assert first.rt_s == pytest.approx(50.03, abs=0.005)
    assert first.height == pytest.approx(3 / 2 / np.sqrt(2 * np.pi), rel=1e-3)
    assert (first.area, first.area_percent, second.area_percent) == pytest.approx(
        (3, 75, 25), rel=2e-3
    )
    assert first.baseline_code == "BB"
    assert first.flags == ()


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0.5), (1e9, 0), (1, -1000), (1e-15, 0)])
def test_results_do_not_depend_on_unit_or_offset(scale, offset):
    time_s, signal = simulate_signal(THREE_PEAKS)
    expected = get_areas(analyze_signal(time_s, signal))
    assert np.divide(
        get_areas(analyze_signal(time_s, signal * scale + offset)), scale
    ) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("rate_hz", [2, 5, 50, 200])
@pytest.mark.parametrize("noise", [0, 2e-3])
def test_results_do_not_depend_on_the_rate(rate_hz, noise):
    assert (
        get_areas(analyze_signal(*simulate_signal(THREE_PEAKS, rate_hz=rate_hz, noise=noise)))
        == TRUE_AREAS
    )


def halve_rate(t, y, rng):
    kept = (t < 150) | (np.arange(t.size) % 2 == 0)
    return t[kept], y[kept]


def apply_filter(t, y, rng):
    return t, lfilter([0.09], np.poly([0.7, 0.7]), y)


DISTORTIONS = {
    "rate halves": halve_rate,
    "jittered times": lambda t, y, rng: (t + rng.uniform(-0.04, 0.04, t.size), y),
    "NaN": lambda t, y, rng: (t, np.where(np.arange(t.size) == 1302, np.nan, y)),
    "last point wild": lambda t, y, rng: (t, np.r_[y[:-1], 50]),
    "spikes": lambda t, y, rng: (t, y + 0.8 * np.isin(np.arange(t.size), (900, 1290, 1700, 1701))),
    "steep drift below zero": lambda t, y, rng: (t, y - 9 + 0.02 * t),
    "bending drift": lambda t, y, rng: (t, y + (t / 400) ** 2),
    "quantised": lambda t, y, rng: (t, np.round(y * 250) / 250),
    "filtered": apply_filter,
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spoil", DISTORTIONS.values(), ids=DISTORTIONS)
def test_a_spoilt_trace_gives_exactly_the_true_peaks(spoil, seed):
    assert (
        get_areas(
            analyze_signal(
                *spoil(*simulate_signal(THREE_PEAKS, seed=seed), np.random.default_rng(seed))
            )
        )
        == TRUE_AREAS
    )


HARD = {
    "a negative peak": [*THREE_PEAKS[:2], TruePeak(170, 2, -3), THREE_PEAKS[2]],
    "a negative peak between two": [
        TruePeak(100, 2, 5),
        TruePeak(116, 2, -3),
        TruePeak(132, 2, 2.5),
    ],
    "all negative": [TruePeak(60, 2, -5), TruePeak(100, 2, -3), TruePeak(112, 2, -4)],
    "1/2,000, apart": [TruePeak(100, 2, 10_000), TruePeak(140, 2, 5)],
    "1/2,000, close": [TruePeak(100, 2, 10_000), TruePeak(116, 2, 5)],
    "55 in a row": [TruePeak(40 + 20 * n, 2, 2 + n * 7 % 4) for n in range(55)],
    "55, barely resolved": [TruePeak(20 + 12 * n, 2, 5) for n in range(55)],
    "widths 40 times apart": [TruePeak(50, 0.5, 1), TruePeak(200, 3, 4), TruePeak(600, 20, 10)],
    "long tails": [TruePeak(60, 1, 5, 3), TruePeak(160, 2, 8, 5)],
    "a rider on a tail": [TruePeak(100, 3, 2500, 6), TruePeak(160, 1.2, 6)],
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("peaks", HARD.values(), ids=HARD)
def test_a_hard_mixture_gives_exactly_the_true_peaks(peaks, seed):
    duration_s = max(300, peaks[-1].centre_s + 12 * peaks[-1].sigma_s)
    result = analyze_signal(*simulate_signal(peaks, duration_s, seed=seed))
    assert get_areas(result) == pytest.approx([peak.area for peak in peaks], rel=0.02)


def test_a_fused_pair_is_parted_at_the_valley_and_flagged():
    first, second = analyze_signal(*simulate_signal([TruePeak(90, 2, 5), TruePeak(98, 2, 5)])).peaks
    assert first.end_s == second.start_s == pytest.approx(94, abs=0.15)
    assert first.baseline_code == "BV"
    assert second.baseline_code == "VB"
    assert first.flags == second.flags == ("fused",)


@pytest.mark.parametrize(
    ("peaks", "ceiling", "flag"),
    [
        ([TruePeak(100, 2, 5)], 0.5, "clipped"),
        ([TruePeak(100, 2, 500)], 1, "clipped"),
        ([TruePeak(296, 2, 5)], 9, "truncated"),
        ([TruePeak(100, 0.13, 1)], 9, "undersampled"),
    ],
)
def test_a_questionable_peak_is_flagged_and_warned_of(peaks, ceiling, flag):
    time_s, signal = simulate_signal(peaks)
    result = analyze_signal(time_s, np.minimum(signal, ceiling))
    (peak,) = result.peaks
    assert flag in peak.flags
    assert flag in result.warnings[0]


def test_white_noise_gives_under_a_tenth_of_a_peak_a_run():
    assert (
        sum(len(analyze_signal(*simulate_signal([], seed=seed)).peaks) for seed in range(100)) < 10
    )


@pytest.mark.parametrize("noise", [2e-2, 1e-3])
def test_the_true_area_is_within_two_sds_about_19_times_in_20(noise):
    misses = []
    for seed in range(70):
        actual = analyze_signal(*simulate_signal(THREE_PEAKS, noise=noise, seed=seed)).peaks
        misses += [
            abs(p.area - true.area) / p.area_sd for p, true in zip(actual, THREE_PEAKS, strict=True)
        ]
    assert 0.90 <= np.mean(np.less(misses, 2)) <= 0.99


def test_a_flat_trace_has_no_peaks_and_a_tiny_one_is_refused():
    assert analyze_signal(np.arange(100), np.ones(100)).warnings == (
        "No peaks were found above the noise.",
    )
    with pytest.raises(elute.InputError, match="3 usable"):
        analyze_signal([0, 1, 2], [0, 1, 0])


@pytest.mark.parametrize("noise", [0, 1e-2])
@pytest.mark.parametrize("spacing_s", [8, 12])
def test_a_row_of_equal_peaks_is_not_taken_for_ripple(spacing_s, noise):
    row = [TruePeak(15 + spacing_s * n, 2, 5) for n in range(55)]
    assert get_areas(
        analyze_signal(*simulate_signal(row, 30 + 54 * spacing_s, noise=noise))
    ) == pytest.approx([5] * 55, rel=0.03)


@pytest.mark.parametrize(
    "colour",
    [
        lambda white: lfilter([1], np.poly([0.8, 0.8]), white),
        lambda white: np.round(0.4 * white),
        lambda white: 0.1 * white + np.sin(np.arange(white.size) / 5),
    ],
    ids=["filtered", "quantised", "ripple"],
)
def test_noise_that_is_not_white_is_still_noise(colour):
    blanks = (simulate_signal([], 120, noise=1, seed=seed) for seed in range(20))
    assert sum(len(analyze_signal(t[100:], colour(white)[100:]).peaks) for t, white in blanks) <= 2


def test_small_peaks_on_a_gradient_are_not_dropped_to_its_foot():
    peaks = [TruePeak(20 + 12 * n, 1.2, 1 + n % 3) for n in range(40)]
    time_s, signal = simulate_signal(peaks, 510)
    actual = get_areas(analyze_signal(time_s, signal + 8 * np.sin(np.pi * time_s / 510)))
    assert actual == pytest.approx([peak.area for peak in peaks], rel=0.1)


@pytest.mark.parametrize("area", [100, 500, 3000])
@pytest.mark.parametrize("rt_s", [90, 120, 200])
def test_a_narrow_peak_anywhere_on_a_solvent_tail_is_skimmed(rt_s, area):
    peaks = [TruePeak(60, 1, 1e5, 30), TruePeak(rt_s, 1.5, area)]
    result = analyze_signal(*simulate_signal(peaks, 600, noise=0.02))
    assert get_areas(result) == pytest.approx([1e5, area], rel=0.02)
    assert set(result.peaks[1].flags) - {"uncertain_baseline"} == {"rider"}


@pytest.mark.parametrize("rt_s", [100, 100.03, 102.4])
def test_a_peak_two_points_wide_is_found_wherever_it_falls(rt_s):
    (peak,) = analyze_signal(*simulate_signal([TruePeak(rt_s, 0.07, 100)])).peaks
    assert peak.area == pytest.approx(100, rel=0.01)
    assert peak.flags == ("undersampled",)


def test_a_top_rounded_to_three_figures_is_not_clipped():
    time_s, signal = simulate_signal([TruePeak(100, 2, 5.2e7)], noise=1e3)
    assert analyze_signal(time_s, [float(f"{value:.2e}") for value in signal]).peaks[0].flags == ()


def test_noise_on_a_weak_peak_is_no_shoulder():
    actual = [
        p
        for seed in range(30)
        for p in analyze_signal(*simulate_signal(THREE_PEAKS, noise=0.1, seed=seed)).peaks
    ]
    assert len(actual) == 90
    assert sum(bool(peak.flags) for peak in actual) <= 2


def test_strong_shoulder_is_split_and_weak_one_is_flagged():
    main, shoulder = analyze_signal(
        *simulate_signal([TruePeak(100, 2, 10), TruePeak(105.5, 2, 4)])
    ).peaks
    assert "shoulder" in shoulder.flags
    assert main.area + shoulder.area == pytest.approx(14, rel=0.01)
    (merged,) = analyze_signal(
        *simulate_signal([TruePeak(100, 2, 10), TruePeak(105.5, 2, 2)])
    ).peaks
    assert "unresolved" in merged.flags


@pytest.mark.parametrize("seed", range(25))
def test_random_resolved_mixtures_give_exactly_the_true_peaks(seed):
    random = np.random.default_rng(seed)
    tail = random.choice([0, 1, 2])
    sigmas_s = 1 + random.uniform(0, 0.3) * np.arange(random.integers(1, 10))
    centres_s = np.cumsum(sigmas_s * random.uniform(15 + 7 * tail, 50, sigmas_s.size))
    sizes = (
        sigmas_s
        * 3
        * 100 ** random.random(sigmas_s.size)
        * random.choice([1, 1, 1, -1], sigmas_s.size)
    )
    peaks = [TruePeak(*row, tail) for row in zip(centres_s, sigmas_s, sizes, strict=True)]
    time_s, signal = simulate_signal(
        peaks, centres_s[-1] + 30 * sigmas_s[-1], random.uniform(3, 30), seed=seed
    )
    assert get_areas(
        analyze_signal(time_s, signal + random.uniform(-3e-3, 3e-3) * time_s)
    ) == pytest.approx(list(sizes), rel=0.02)
