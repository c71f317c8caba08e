"""Resampling of a trace onto the uniform time grid that all later steps assume."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from elute.model.digest import cache_digest
from elute.model.trace import Floats, Gap
from elute.processing.signal.noise import estimate_point_noise
from elute.processing.signal.windows import compute_running_median, find_true_runs

_MAX_UPSAMPLING = 4  # grid points per measured point
_GAP_STEPS = 1.75  # an interval longer than this many median intervals is a gap
_MEDIAN_INTERVALS = 25  # so a lower rate must last for 13 intervals, or they are gaps
MAX_FULL_RATE_SPACING = 1.2  # between measured points, in grid steps; allows for timing jitter
_MIN_SEGMENT_POINTS = 48  # fewer give no useful noise estimate
_MIN_LEVEL_POINTS = 8  # a line through fewer is hardly more precise than its last point
_LEVEL_SDS = 4  # a larger change in a fitted level is curvature of the signal


@cache_digest
@dataclass(frozen=True)
class Grid:
    """A signal sampled at uniform intervals of `step_s`."""

    start_s: float
    step_s: float
    signal: Floats
    missing: NDArray[np.bool_]  # True where interpolated across a gap
    spacing: Floats  # local sampling interval, in grid steps; at least 1
    # If the sampling rate changes, the fractional indices of the samples at each rate.
    rate_segments: tuple[Floats, ...] = ()
    samples: Floats | None = None  # the measured values, if `signal` is interpolated
    scan_period: int = 1  # samples in the trace's cycle of scan types, of which one type is kept

    def get_time_s(self, index: float) -> float:
        """Return the time of the fractional `index`."""
        return self.start_s + self.step_s * index

    def get_index(self, time_s: float) -> float:
        """Return the fractional index of `time_s`."""
        return (time_s - self.start_s) / self.step_s

    def find_nearest_index(self, time_s: float) -> int:
        """Return the valid index nearest to `time_s`."""
        return round(min(max(self.get_index(time_s), 0), self.signal.size - 1))

    def find_index_range(self, start_s: float, end_s: float) -> tuple[int, int]:
        """Return the half-open index range that covers `start_s` to `end_s`, clipped to the
        grid.
        """
        first, last = np.clip(
            (self.get_index(start_s), self.get_index(end_s)), -1, self.signal.size
        )
        return max(0, round(float(first))), min(self.signal.size, round(float(last)) + 1)

    def get_times_s(self) -> Floats:
        """Return the time of every point."""
        return self.start_s + self.step_s * np.arange(self.signal.size, dtype=float)


def resample_to_grid(time_s: Floats, signal: Floats, gaps: tuple[Gap, ...] = ()) -> Grid:
    """Return the finite `signal`, sampled at `time_s`, interpolated onto a uniform grid.

    Across each of `gaps`, a sin² term is added so that the interpolation has the gap's known area.
    """
    size = time_s.size
    length_s = float(time_s[-1] - time_s[0])
    step_s = length_s / (size - 1)
    steps_s = np.diff(time_s)
    max_deviation_s = np.abs(time_s - time_s[0] - step_s * np.arange(size)).max()
    if max_deviation_s < 0.3 * step_s and not gaps:  # uniform, apart from rounding of the times
        return Grid(float(time_s[0]), step_s, signal.copy(), np.zeros(size, bool), np.ones(size))

    median_steps_s = compute_running_median(steps_s, _MEDIAN_INTERVALS)
    min_step_s = float(np.quantile(median_steps_s, 0.1, method="lower"))
    similar_steps_s = steps_s[np.abs(steps_s / min_step_s - 1) < 0.3]
    step_s = max(float(similar_steps_s.mean()), length_s / (_MAX_UPSAMPLING * size))
    count = round(length_s / step_s) + 1
    grid_s = np.linspace(time_s[0], time_s[-1], count)
    step_s = length_s / (count - 1)
    previous_index = np.clip(np.searchsorted(time_s, grid_s, "right") - 1, 0, size - 2)
    since_previous_s: Floats = grid_s - time_s[previous_index]
    until_next_s: Floats = time_s[previous_index + 1] - grid_s
    sample_distance_s = np.minimum(since_previous_s, until_next_s)
    missing = (steps_s > _GAP_STEPS * median_steps_s)[previous_index] & (
        sample_distance_s > 0.25 * step_s
    )
    values = np.interp(grid_s, time_s, signal)
    if not gaps and missing.any():
        _interpolate_long_gaps(values, missing, estimate_point_noise(signal))
    for gap in gaps:
        first, end = np.searchsorted(grid_s, (gap.start_s, gap.end_s))
        if 0 < first < end < count:
            missing[first:end] = True
            correction_shape = np.sin(np.pi * (np.arange(end - first) + 0.5) / (end - first)) ** 2
            gap_mean = gap.area / (gap.end_s - gap.start_s)
            values[first:end] += (
                (gap_mean - values[first:end].mean()) * correction_shape / correction_shape.mean()
            )
    spacing = np.maximum(median_steps_s[previous_index] / step_s, 1)
    sample_indices = (time_s - time_s[0]) / step_s
    segments = tuple(
        sample_indices[first : end + 1] for first, end in _find_rate_ranges(median_steps_s / step_s)
    )
    return Grid(float(time_s[0]), step_s, values, missing, spacing, segments, signal)


def _find_rate_ranges(spacings: Floats) -> list[tuple[int, int]]:
    """Return the half-open range of each long run of similar `spacings`, unless there is one."""
    changes = np.abs(np.diff(np.log(spacings))) > np.log(MAX_FULL_RATE_SPACING)
    limits = [0, *(np.flatnonzero(changes) + 1).tolist(), spacings.size]
    return [
        (first, end)
        for first, end in pairwise(limits)
        if _MIN_SEGMENT_POINTS <= end - first < spacings.size
    ]


def _interpolate_long_gaps(values: Floats, missing: NDArray[np.bool_], noise_sd: float) -> None:
    """Fill each long run of `missing` points in `values` with a line between the adjacent levels.

    A line between the two adjacent samples would extend their noise into a false peak.
    """
    runs = find_true_runs(missing)
    for first, end in runs[runs[:, 1] - runs[:, 0] >= _MIN_LEVEL_POINTS].tolist():
        count = end - first
        before = _estimate_edge_level(values[:first][::-1][:count], noise_sd)
        after = _estimate_edge_level(values[end : end + count], noise_sd)
        values[first:end] = np.linspace(before, after, count + 2)[1:-1]


def _estimate_edge_level(values: Floats, noise_sd: float) -> float:
    """Return the level at `values[0]`, from the longest line that fits within `noise_sd`."""
    level = float(values[0])
    level_sd = noise_sd
    count = _MIN_LEVEL_POINTS
    while count <= values.size:
        intercept = float(np.polyfit(np.arange(count), values[:count], 1)[1])
        if abs(intercept - level) > _LEVEL_SDS * level_sd:
            break
        level = intercept
        level_sd = 2 * noise_sd / np.sqrt(count)
        count *= 2
    return level
