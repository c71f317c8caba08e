"""The board's matched filter for peaks below the noise, on simulated 1 Hz signals."""

import numpy as np
import pytest
from scipy.stats import norm

import scenarios
from board_arithmetic import build_recording, measure_peaks
from elute.monitoring.standalone.record_layout import PeakRecord
from elute_shared import records
from support.sites_rig import format_compound, parse_site_method

TIME_S = np.arange(1200.0)
SIGNAL_PER_COUNT = 0.01
ONE_COMPOUND = parse_site_method("[trace]\n" + format_compound("a", 600, "window_s = 20"))
FIVE_COMPOUNDS = parse_site_method(
    "[trace]\n" + "".join(format_compound(rt_s, rt_s) for rt_s in scenarios.SYNOVEC_RT_S)
)


def measure_last_peak(signal, method=ONE_COMPOUND):
    """Return the record of the last window, with its areas in signal units times seconds."""
    peak = PeakRecord(*measure_peaks(signal, method, SIGNAL_PER_COUNT)[-1])
    return peak._replace(area=SIGNAL_PER_COUNT * peak.area, area_sd=SIGNAL_PER_COUNT * peak.area_sd)


def measure_on_flank(separation_s, area, is_neighbor_named):
    """Return a peak's record, for five noise seeds, `separation_s` after a peak of area 10,000."""
    neighbor_s = 600 - separation_s
    method_text = format_compound("a", 600, "window_s = 6")
    if is_neighbor_named:
        method_text += format_compound("n", neighbor_s, "window_s = 6")
    method = parse_site_method(method_text)
    signal = 10_000 * norm.pdf(TIME_S, neighbor_s, 5) + area * norm.pdf(TIME_S, 600, 5)
    return [
        measure_last_peak(signal + scenarios.generate_white_noise(seed, 1200), method)
        for seed in range(5)
    ]


def measure_near_run_end(rt_s, apex_s):
    """Return the record of a peak of area 60 at `apex_s`, for five noise seeds."""
    method = parse_site_method(format_compound("a", rt_s, "window_s = 20\nwidth_s = 12"))
    signal = 60 * norm.pdf(TIME_S, apex_s, 5)
    return [
        measure_last_peak(signal + scenarios.generate_white_noise(seed, 1200), method)
        for seed in range(5)
    ]


def test_synovec_five_peaks_are_found_and_measured():
    peaks = []
    for seed in range(30):
        signal = scenarios.SYNOVEC_PEAKS + scenarios.generate_white_noise(
            seed, 1200, scenarios.SYNOVEC_NOISE
        )
        peaks.append(measure_peaks(signal, FIVE_COMPOUNDS, 1))
    columns = PeakRecord(*np.moveaxis(np.array(peaks), -1, 0))
    is_found = columns.flags == records.FOUND
    errors = columns.area - scenarios.SYNOVEC_AREA
    assert is_found.mean(axis=0).min() >= 0.8
    assert abs(errors[is_found].mean()) < 0.1 * scenarios.SYNOVEC_AREA
    assert (np.abs(errors) < 2 * columns.area_sd)[is_found].mean() > 0.9


@pytest.mark.parametrize("kind", scenarios.BASELINES)
def test_false_peak_rate_on_noise_is_within_limit(kind):
    peaks = [measure_last_peak(scenarios.BASELINES[kind](seed)) for seed in range(150)]
    assert sum(peak.flags for peak in peaks) <= 0.1 * 150


@pytest.mark.parametrize("kind", scenarios.BASELINES)
def test_upper_limit_covers_undetected_peak(kind):
    rng = np.random.default_rng(0)
    is_covered = []
    for seed in range(100):
        area = rng.uniform(5, 40)
        shape = norm.pdf(TIME_S, *rng.uniform((585, 3), (615, 10)))
        peak = measure_last_peak(scenarios.BASELINES[kind](seed) + area * shape)
        if peak.is_absent:
            is_covered.append(peak.max_area > area)
    assert len(is_covered) > 15
    assert np.mean(is_covered) >= 0.9


@pytest.mark.parametrize("step", [-30, -8, 8, 30])
def test_baseline_step_is_not_reported_as_buried_peak(step):
    signal = scenarios.generate_white_noise(1, 1200) + step * (TIME_S > 600)
    peak = measure_last_peak(signal, parse_site_method(format_compound("a", 600, "window_s = 20")))
    assert not peak.is_buried


def test_steep_baseline_does_not_change_area():
    signal = scenarios.generate_white_noise(2, 1200) + 30 * norm.pdf(TIME_S, 603, 6)
    on_flat = measure_last_peak(signal)
    on_slope = measure_last_peak(signal - 2 * TIME_S)
    assert on_flat.flags == records.FOUND
    assert on_slope.flags == records.FOUND
    assert on_slope.area == pytest.approx(on_flat.area, rel=0.02)
    assert on_slope.area_sd == pytest.approx(on_flat.area_sd, rel=0.02)


def test_buried_reference_peak_is_reported_absent():
    signal = scenarios.generate_white_noise(2, 1200) + 30 * norm.pdf(TIME_S, 603, 6)
    peak = measure_last_peak(
        signal, parse_site_method(format_compound("a", 600, "reference = true"))
    )
    assert peak.is_absent
    assert peak.max_area > 30


def test_level_is_mean_to_a_64th_of_a_count_across_signs_and_blocks():
    rng = np.random.default_rng(0)
    counts = (rng.integers(-(2**40), 2**40, 300) + 2**41 * np.sign(np.arange(300) - 99)).tolist()
    recording = build_recording(counts, conversions=300_000)
    for first, end in [*np.sort(rng.choice(301, (200, 2))).tolist(), [0, 300], [31, 32]]:
        if count := end - first:
            expected = 64 * sum(counts[first:end]) / (300_000 * count)
            assert abs(recording.get_level(first, count) - expected) < 1 + 1 / count


@pytest.mark.parametrize("is_neighbor_named", [True, False])
@pytest.mark.parametrize(
    ("separation_s", "area"), [(15, 300), (20, 300), (25, 60), (30, 60), (45, 60)]
)
def test_peak_on_flank_is_found_bounded_or_flagged_fused(is_neighbor_named, separation_s, area):
    """An unnamed neighbor is not excluded from the search, so it makes the window fused."""
    for peak in measure_on_flank(separation_s, area, is_neighbor_named):
        if peak.is_found:
            assert peak.area == pytest.approx(area, rel=0.75)  # near the detection limit
        elif is_neighbor_named:
            assert peak.is_absent
            assert peak.max_area > area
        else:
            assert peak.flags == records.FUSED


@pytest.mark.parametrize(("rt_s", "apex_s"), [(1175, 1190), (1179, 1195), (25, 8)])
def test_peak_near_run_end_gets_upper_limit_above_area(rt_s, apex_s):
    for peak in measure_near_run_end(rt_s, apex_s):
        assert peak.is_absent
        assert peak.max_area > 60


def test_window_that_extends_past_run_end_is_flagged_truncated():
    for peak in measure_near_run_end(1190, 1205):
        assert peak.flags == records.TRUNCATED
