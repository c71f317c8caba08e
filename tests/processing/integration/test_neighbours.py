"""Two peaks of known area, side by side."""

import itertools

import numpy as np
import pytest
from scipy.signal import find_peaks

from elute.files.native.toml_file import parse_method
from support.chromatograms import THREE_PEAKS, TruePeak, analyze_signal, get_areas, simulate_signal


@pytest.mark.parametrize(("spacing_sigmas", "area"), [(2.2, 10), (2.3, 9), (2.5, 9), (2.5, 7)])
def test_a_pair_with_a_shallow_valley_is_split(spacing_sigmas, area):
    result = analyze_signal(
        *simulate_signal([TruePeak(100, 2, area), TruePeak(100 + 2 * spacing_sigmas, 2, 10)])
    )
    assert get_areas(result) == pytest.approx([area, 10], rel=0.16)  # a drop favours the larger
    assert all("fused" in peak.flags for peak in result.peaks)


@pytest.mark.parametrize("tail", [0, 1, 3])
@pytest.mark.parametrize("ratio", [1, 1.5, 3, 10, 30, 300])
def test_area_error_over_ten_percent_is_flagged(tail, ratio):
    tried = 0
    for side, separation, sigma_s in itertools.product(
        (1, -1), (2.5, 3, 4, 5, 6, 8, 11), (1, 2, 4)
    ):
        at_s = 100 + side * separation * 2 * np.hypot(1, 0.6 * tail)
        pair = sorted([TruePeak(100, 2, 10, tail), TruePeak(at_s, sigma_s, 10 / ratio, tail)])
        time_s, signal = simulate_signal(pair, noise=1e-4)
        summits, _ = find_peaks(sum(peak.compute_signal(time_s) for peak in pair), prominence=1e-3)
        if summits.size == 2:
            tried += 1
            result = analyze_signal(time_s, signal)
            for true, rt_s in zip(pair, time_s[summits], strict=True):
                peak = min(result.peaks, key=lambda peak: abs(peak.rt_s - rt_s))
                is_flagged = set(peak.flags) - {"rider"} or result.warnings
                assert is_flagged or peak.area == pytest.approx(true.area, rel=0.1), pair
    assert tried > 10


def test_a_drop_baseline_still_comes_up_to_the_trace_between_resolved_peaks():
    time_s, signal = simulate_signal([TruePeak(at_s, 2, 10) for at_s in (100, 124, 148)])
    hump = 0.3 * np.exp(-(((time_s - 124) / 70) ** 2))
    method = parse_method('[integration]\nbaseline = "drop"', "m.toml")
    assert get_areas(analyze_signal(time_s, signal + hump, method)) == pytest.approx(
        [10] * 3, rel=0.02
    )


def test_weak_peaks_do_not_raise_the_noise_that_they_are_held_against():
    """The weakest is three noise SDs high."""
    counts = [
        len(analyze_signal(*simulate_signal(THREE_PEAKS, noise=0.15, seed=n)).peaks)
        for n in range(40)
    ]
    assert counts.count(3) >= 37
