"""Rows of similar peaks, and the ripple that they resemble."""

import numpy as np
import pytest

from support.chromatograms import TruePeak, analyze_signal, get_areas, simulate_signal

SOLVENT = TruePeak(20, 1, 3e5)


def build_row(centres_s):
    return [TruePeak(centre_s, 1, 10) for centre_s in centres_s]


def get_codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("spacing_s", [3, 4])
def test_row_of_small_peaks_after_a_tall_one_is_found(spacing_s):
    row = build_row(np.arange(60, 260, spacing_s))
    result = analyze_signal(*simulate_signal([SOLVENT, *row], noise=5e-3))
    assert [peak.rt_s for peak in result.peaks[1:]] == pytest.approx(
        [peak.centre_s for peak in row], abs=0.3
    )
    assert get_codes(result) == []


@pytest.mark.parametrize("count", [61, 75, 99])
def test_row_that_fills_the_trace_is_found_from_its_feet(count):
    row = build_row(np.linspace(3, 297, count))
    result = analyze_signal(*simulate_signal(row, noise=5e-3))
    assert [peak.rt_s for peak in result.peaks] == pytest.approx(
        [peak.centre_s for peak in row], abs=0.3
    )


@pytest.mark.parametrize("spacing_s", [3, 4, 5])
def test_row_cut_off_at_both_ends_gets_a_warning(spacing_s):
    row = build_row(np.arange(-10, 310, spacing_s))
    result = analyze_signal(*simulate_signal(row, noise=5e-3))
    assert "periodic_signal" in get_codes(result)


def test_row_of_small_peaks_cut_off_at_one_end_gets_a_warning():
    row = build_row(np.arange(60, 310, 4))
    result = analyze_signal(*simulate_signal([SOLVENT, *row], noise=5e-3))
    assert "periodic_signal" in get_codes(result)


@pytest.mark.parametrize("arch_height", [0, 3, 20])
@pytest.mark.parametrize("phase", [0, -np.pi / 2])
def test_ripple_on_an_arched_background_is_not_a_row(arch_height, phase):
    time_s, signal = simulate_signal([], noise=5e-3)
    signal += np.sin(np.pi * time_s / 2 + phase) + arch_height * np.sin(np.pi * time_s / 300)
    assert len(analyze_signal(time_s, signal).peaks) <= 1


def test_ripple_under_a_distinct_peak_is_noise_without_a_warning():
    time_s, signal = simulate_signal([TruePeak(100, 3, 500)], noise=0.02)
    result = analyze_signal(time_s, signal + np.sin(2 * time_s))
    assert get_areas(result) == pytest.approx([500], rel=0.02)
    assert get_codes(result) == []


@pytest.mark.parametrize("seed", range(5))
def test_random_walk_is_not_periodic(seed):
    time_s, white = simulate_signal([], noise=1, seed=seed)
    result = analyze_signal(time_s, white + 0.1 * np.cumsum(white))
    assert "periodic_signal" not in get_codes(result)
