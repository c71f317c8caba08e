"""Runs the automatic integrator's stages in order, from a sampled signal to a proposed plan.

`detect_features` is the costly part. It depends on neither a series' decisions nor the choice of
baseline, so its output is reused when those change.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elute.model.decisions import Decisions
from elute.model.memo import memoize
from elute.model.method.integration import Filter
from elute.model.method.integration import Integration as Settings
from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.apexes import Apex, find_apexes
from elute.processing.integration.noisy_tops import (
    NoisyTop,
    fill_top_valleys,
    find_noisy_tops,
    flag_saturated_peaks,
    replace_top_apexes,
)
from elute.processing.integration.plan import Plan
from elute.processing.integration.propose import Candidates, Proposer, measure_candidates
from elute.processing.integration.steps import Steps, find_steps, restore_steps
from elute.processing.signal.filters import apply_filters
from elute.processing.signal.grid import MAX_FULL_RATE_SPACING, Grid
from elute.processing.signal.noise import (
    estimate_local_noise,
    estimate_point_noise,
    estimate_quantization_step,
)
from elute.processing.signal.rate_segments import estimate_segment_noise
from elute.processing.signal.scales import NoiseModel, iterate_scales
from elute.processing.signal.spikes import remove_spikes
from elute.processing.signal.statistics import compute_quantile

_MAX_DENSE_SPACING = 2.5
_MIN_NOISE_POINTS = 12


class CleanSignal(NamedTuple):
    """A signal that is ready for detection, and its noise."""

    unfiltered: Floats  # less the blank, `offset` and the spikes
    filtered: Floats
    offset: float
    spikes: list[int]
    noise: NoiseModel


class Features(NamedTuple):
    """What is detected in a `CleanSignal`."""

    signal: Floats  # filtered, and less `steps`
    steps: Steps | None
    noisy_tops: list[NoisyTop]
    candidates: Candidates


@memoize
def detect_features(
    grid: Grid, blank: Floats | float, filters: Sequence[Filter]
) -> tuple[CleanSignal, Features | None]:
    """Return the signal of `grid` less `blank`, and its features unless it is flat."""
    signal = grid.signal - blank
    offset = compute_quantile(signal, 0.5)
    signal -= offset
    # Where the sampling rate is much lower, the grid is interpolated and shows too little noise.
    is_dense = grid.spacing <= _MAX_DENSE_SPACING
    if is_dense.sum() < _MIN_NOISE_POINTS:
        is_dense[:] = True
    baseline_sd = estimate_point_noise(signal[is_dense])
    step = estimate_quantization_step(grid.signal if grid.samples is None else grid.samples)
    sparse = baseline_sd * np.sqrt(grid.spacing) * (grid.spacing > MAX_FULL_RATE_SPACING)
    noise = NoiseModel(np.maximum(estimate_local_noise(signal, baseline_sd), sparse), step)
    min_sd = max(baseline_sd, 0.5 * step, 1e-7 * float(np.ptp(signal)))
    signal, spikes = remove_spikes(signal, np.maximum(noise.local, min_sd))
    if not np.ptp(signal):
        return CleanSignal(signal, signal, offset, spikes, noise), None
    noise.segments = list(estimate_segment_noise(grid, signal, step, parameters.APEX_SDS))
    filtered = apply_filters(replace(grid, signal=signal), filters) if filters else signal
    clean = CleanSignal(signal, filtered, offset, spikes, noise)
    return clean, _find_features(clean, is_dense & ~grid.missing)


def _find_features(clean: CleanSignal, is_measured: NDArray[np.bool_]) -> Features:
    """Return the features of `clean`, and complete its noise model where `is_measured` is True."""
    noise = clean.noise

    def detect_apexes(filtered: Floats, unfiltered: Floats) -> dict[int, list[Apex]]:
        noise.densities.clear()
        noise.ambiguous_ranges.clear()
        scales = iterate_scales(filtered, unfiltered, is_measured, noise, parameters.APEX_SDS)
        return find_apexes(scales)

    signal = clean.filtered
    apexes = detect_apexes(signal, clean.unfiltered)
    steps = find_steps(signal, apexes[1], noise)
    if steps is not None:
        signal = signal - steps.background
        apexes = detect_apexes(signal, clean.unfiltered - steps.background)
    tops = list(find_noisy_tops(signal, noise.densities[0]))
    apexes = replace_top_apexes(apexes, tops, signal)
    candidates = measure_candidates(apexes, fill_top_valleys(signal, tops), noise)
    return Features(signal, steps, tops, candidates)


@memoize
def propose_plan(
    grid: Grid, settings: Settings, blank: Floats | float, series: Decisions
) -> tuple[CleanSignal, Plan | None, Decisions]:
    """Return the signal of `grid` less `blank`, its plan, and the decisions that the plan rests on.

    A flat signal has no plan. A peak that is in `series` follows the decisions there.
    """
    clean, features = detect_features(grid, blank, settings.filters)
    if features is None:
        return clean, None, ()
    proposer = Proposer(grid, clean.noise, settings, series)
    plan = proposer.propose(features.candidates)
    plan = flag_saturated_peaks(plan, features.noisy_tops, clean.filtered)
    plan = restore_steps(plan, features.signal, clean.noise, features.steps)
    return clean, plan, proposer.decisions
