import numpy as np
import pytest

import elute
import scenarios
from elute.files.native import run_file
from elute.processing.signal.grid import resample_to_grid
from elute.processing.trace_level.running_integral import compute_improvement_factor
from support.rigs import FaultInjectingPort, acquire_trace, drop_message, make_gaussian_board

# Synovec's table 15, for a noise increase factor of 2.78.
HEIGHTS = [364.2, 210.3, 148.7, 115.2, 94.0]
IMPROVEMENTS = [4.94, 8.55, 12.10, 15.62, 19.13]


def analyze_buried(signal):
    return elute.analyze(elute.Trace(scenarios.SYNOVEC_TIME_S, signal), buried=True)


def test_heights_and_improvement_factors_match_synovec_table_15():
    peaks = analyze_buried(
        scenarios.SYNOVEC_PEAKS + scenarios.generate_white_noise(0, 1200, 0.01)
    ).peaks
    assert [peak.height for peak in peaks] == pytest.approx(HEIGHTS, abs=0.1)
    assert [peak.step_height for peak in peaks] == pytest.approx([5000] * 5, rel=0.01)
    factors = [compute_improvement_factor(peak.area, peak.height, 2.78) for peak in peaks]
    assert factors == pytest.approx(IMPROVEMENTS, rel=2e-3)


def test_white_noise_increase_factor_is_near_three():
    """Synovec measured 2.78, with an SD of 0.32, in three records."""
    factors = [
        analyze_buried(scenarios.generate_white_noise(seed, 1200, 100)).to_dict()[
            "noise_increase_s"
        ]
        for seed in range(20)
    ]
    assert np.mean(factors) == pytest.approx(2.96, abs=0.12)


def test_buried_peak_steps_equal_areas_on_sloping_baseline():
    result = analyze_buried(
        scenarios.SYNOVEC_PEAKS
        + scenarios.generate_white_noise(1, 1200, 25)
        + 2 * scenarios.SYNOVEC_TIME_S
    )
    steps = [peak.step_height for peak in result.peaks if peak.step_height]
    assert len(steps) >= 3
    # The last step's 20-point plateau is extrapolated over 70 points, giving an SD of 8%.
    assert steps == pytest.approx([5000] * len(steps), rel=0.25)
    assert steps[0] == pytest.approx(5000, rel=0.08)
    rescaled_factor = (
        result.peaks[2].improvement_factor * result.to_dict()["noise_increase_s"] / 2.78
    )
    assert rescaled_factor == pytest.approx(IMPROVEMENTS[2], rel=0.1)


def test_run_with_lost_frame_matches_board_running_sum(tmp_path):
    path = tmp_path / "r.elute"
    trace = acquire_trace(
        FaultInjectingPort(make_gaussian_board(), drop_message, frame=27, is_persistent=True), path
    )
    assert trace.gaps
    run = run_file.load_stored_run(path, 0)
    conversions_per_sample = run.facts["settings"]["conversions_per_sample"]
    board_sum = run.blocks[-1].running_sum * run_file.compute_signal_per_count(
        run.facts["channels"][0], conversions_per_sample
    )
    assert resample_to_grid(trace.time_s, trace.signal, trace.gaps).signal.sum() == pytest.approx(
        board_sum
    )
    (peak,) = elute.analyze(trace, buried=True).peaks
    assert peak.step_height == pytest.approx(1, rel=0.005)
