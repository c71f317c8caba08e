"""Measures the change in the background's level across a peak, and bounds its effect on areas."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elute.model.trace import Floats
from elute.processing.integration.apexes import Apex
from elute.processing.integration.plan import PeakPlan, Plan
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.windows import WindowMeans

SIZE_TOLERANCE = 0.3  # between the steps of one valve
_BLOCKS_PER_WIDTH = 2
_RANGE_BLOCKS = 7  # the length of a straight range
_SEARCH_BLOCKS = 24  # on each side
_ROUGHNESS_FACTOR = 3  # times the least roughness on a side: the limit for a straight range
_MAX_ROUGHNESS = 0.05  # of a step's size, for both ranges together
_MIN_DURATION_WIDTHS = 40  # a level change that decays sooner is a tail or a bend
_MIN_SIZE_SDS = 8
_MAX_RANGE_WIDTHS = 7  # from an apex; with a more distant range, the step may be under another peak

_OFFSETS = np.arange(_RANGE_BLOCKS) - _RANGE_BLOCKS // 2
_LINE_DESIGN = np.vander(_OFFSETS, 2)
_LINE_FIT = np.linalg.pinv(_LINE_DESIGN)
_LINE_RESIDUALS = np.eye(_RANGE_BLOCKS) - _LINE_DESIGN @ _LINE_FIT
_WINDOW_INDICES = np.arange(_SEARCH_BLOCKS - _RANGE_BLOCKS + 1)[:, None] + np.arange(_RANGE_BLOCKS)


class LevelChanges(NamedTuple):
    """The nearest straight ranges around some positions. Column 0 is before, and 1 is after."""

    centres: Floats  # sample indices
    levels: Floats
    slopes: Floats  # the mean of the two ranges, per sample
    sizes: Floats  # the difference in level that `slopes` does not explain
    is_step: NDArray[np.bool_]  # the ranges are straight and parallel, relative to the size

    @property
    def differences(self) -> Floats:
        """The differences in level, including the drift."""
        return self.levels[:, 1] - self.levels[:, 0]


def measure_level_changes(signal: Floats, positions: Floats, widths: Floats) -> LevelChanges:
    """Return the level change across each of `positions`, where peaks have the given `widths`."""
    block_sizes = np.maximum(widths / _BLOCKS_PER_WIDTH, 1)[:, None]
    strides = block_sizes * [-1, 1]
    centres = positions[:, None, None] + strides[..., None] * np.arange(1, _SEARCH_BLOCKS + 1)
    blocks = WindowMeans.from_values(signal).compute_means(centres, block_sizes[..., None])
    blocks[(centres < 0) | (centres >= signal.size)] = np.nan
    windows = blocks[..., _WINDOW_INDICES]
    residuals = np.tensordot(windows, _LINE_RESIDUALS, 1)
    roughness = np.sqrt(np.einsum("...i,...i", residuals, residuals) / _RANGE_BLOCKS)
    roughness[np.isnan(roughness)] = np.inf
    is_straight = roughness <= _ROUGHNESS_FACTOR * roughness.min(axis=2, keepdims=True)
    nearest = (np.arange(positions.size)[:, None], np.arange(2), is_straight.argmax(axis=2))

    centres = centres[..., _RANGE_BLOCKS // 2 :][nearest]
    lines = windows[nearest] @ _LINE_FIT.T
    slopes = lines[..., 0] / strides
    levels = lines[..., 1]
    mean_slopes = slopes.mean(axis=1)
    sizes = levels[:, 1] - levels[:, 0] - mean_slopes * (centres[:, 1] - centres[:, 0])
    is_smooth = roughness[nearest].sum(axis=1) < _MAX_ROUGHNESS * np.abs(sizes)
    is_lasting = np.abs(slopes[:, 1] - slopes[:, 0]) * _MIN_DURATION_WIDTHS * widths < np.abs(sizes)
    return LevelChanges(centres, levels, mean_slopes, sizes, is_smooth & is_lasting)


def estimate_min_level_change(width: float, index: float, noise: NoiseModel) -> float:
    """Return the smallest level change that is significant beside a peak of `width` at `index`."""
    return _MIN_SIZE_SDS * noise.estimate_sd_of_mean(
        _RANGE_BLOCKS * width / _BLOCKS_PER_WIDTH, index
    )


def is_step_size(size: float, step_sizes: Sequence[float]) -> bool:
    """Return True if `size` is about that of one of `step_sizes`, in either direction."""
    return any(
        abs(abs(size) - abs(step_size)) < SIZE_TOLERANCE * abs(step_size)
        for step_size in step_sizes
    )


def estimate_hidden_steps(
    signal: Floats, apexes: Sequence[Apex], step_sizes: Sequence[float]
) -> Floats:
    """Return a staircase for the level changes of one of `step_sizes` across `apexes`.

    The edges are not visible, so each is put at the apex, where the worst error is least. That
    keeps the new level from being integrated as a tail or a negative peak.
    """
    positions, widths = np.array([(apex.at, apex.width) for apex in apexes]).T
    changes = measure_level_changes(signal, positions, widths)
    is_near = np.abs(changes.centres - positions[:, None]).max(axis=1) < _MAX_RANGE_WIDTHS * widths
    differences = changes.differences
    increments = np.zeros(signal.size)
    for index in sorted(np.flatnonzero(is_near).tolist(), key=lambda index: -apexes[index].height):
        size = float(changes.sizes[index])
        first, last = changes.centres[index].clip(0, signal.size - 1).astype(int)
        if (
            is_step_size(size, step_sizes)
            and abs(differences[index] - size) < SIZE_TOLERANCE * abs(size)
            and not increments[first:last].any()
        ):
            kernel = np.hanning(int(widths[index]) + 3)
            kernel *= size / kernel.sum()
            start = int(positions[index]) - kernel.size // 2
            increments[start : start + kernel.size] = kernel
    return np.cumsum(increments)


def widen_ranges_for_steps(
    plan: Plan, signal: Floats, noise: NoiseModel, step_sizes: Sequence[float]
) -> Plan:
    """Return `plan`, with the range of each peak on a step in `signal` widened to both levels.

    Such a step could not be located, so it may lie anywhere under the peak. A level change of
    one of the run's `step_sizes` is a step even if the background around it is rough.
    """
    if not plan:
        return plan
    positions, widths = np.array([(peak.apex.at, peak.apex.width) for peak in plan]).T
    changes = measure_level_changes(signal, positions, widths)
    widened_plan = list(plan)
    for index, (peak, size) in enumerate(zip(plan, changes.sizes.tolist(), strict=True)):
        if peak.is_raised or not (changes.is_step[index] or is_step_size(size, step_sizes)):
            continue
        if abs(size) > estimate_min_level_change(peak.apex.width, peak.apex.at, noise):
            distances = np.arange(peak.first, peak.last + 1) - changes.centres[index, :, None]
            lines = changes.levels[index, :, None] + changes.slopes[index] * distances
            widened_plan[index] = _widen_range(peak, lines, signal)
    return widened_plan


def _widen_range(peak: PeakPlan, lines: Floats, signal: Floats) -> PeakPlan:
    """Return `peak`, with a range that includes the baseline in each row of `lines`."""
    shifts = np.minimum(peak.sign * (lines - peak.baseline), peak.compute_heights(signal))
    mean_shifts = shifts.mean(axis=1)
    depths = -shifts[mean_shifts.argmin()]
    # Over the lower level the peak is also longer, which adds a triangle at each end.
    extension = depths[[0, -1]].clip(0).sum() * peak.apex.width / 2 / depths.size
    return replace(
        peak,
        higher_by=max(peak.higher_by, float(mean_shifts.max())),
        lower_by=max(peak.lower_by, float(depths.mean() + extension)),
    )
