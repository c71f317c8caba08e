"""Measures noise and drift in the peak-free parts of a trace."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice
from operator import itemgetter

import numpy as np

from elute.model.trace import Floats
from elute.processing.signal.grid import Grid
from elute.processing.signal.windows import find_true_runs

# ASTM E685 specifies one minute. Half is used if no full minute is free of peaks.
_SEGMENT_DURATIONS_S = (60.0, 30.0)
_MIN_POINTS = 8
_MAX_SPAN_COUNT = 50  # that one peak's noise is measured in
WINDOW_WIDTHS = 5  # half-height widths over which the noise of a signal-to-noise ratio is measured
MIN_WINDOW_POINTS = 16


def measure_peak_to_peak(signal: Floats) -> float:
    """Return the range of `signal` about its least-squares line."""
    size = signal.size
    residuals = signal - signal[0]
    ramp = np.arange((1 - size) / 2, size / 2)
    ramp *= float(ramp @ residuals) * 12 / (size**3 - size)
    residuals -= ramp
    return float(residuals.max() - residuals.min())


class Baseline:
    """The parts of `grid` outside `peak_spans`, which are inclusive ranges of sample indices."""

    def __init__(self, grid: Grid, peak_spans: Sequence[tuple[float, float]]) -> None:
        self._grid = grid
        self._is_baseline = ~grid.missing
        for first, last in peak_spans:
            self._is_baseline[max(0, int(first)) : int(last) + 1] = False
        spans = find_true_runs(self._is_baseline)
        # rows of (start, exclusive end)
        self._spans: list[list[int]] = spans[spans[:, 1] - spans[:, 0] >= _MIN_POINTS].tolist()

    def measure_noise(self) -> float | None:
        """Return the mean detrended peak-to-peak noise of the segments, or None if there are
        none.
        """
        for segment_s in _SEGMENT_DURATIONS_S:
            point_count = max(_MIN_POINTS, round(segment_s / self._grid.step_s))
            starts = [
                start
                for first, end in self._spans
                for start in range(first, end - point_count + 1, point_count)
            ]
            if starts:
                return float(
                    np.mean(
                        [self._measure_span_noise(start, start + point_count) for start in starts]
                    )
                )
        return None

    def measure_drift_per_h(self) -> float | None:
        """Return the baseline's least-squares slope per hour, or None if it has too few points."""
        indices = np.flatnonzero(self._is_baseline)
        if indices.size < 2 * _MIN_POINTS:
            return None
        offsets = indices - indices.mean()
        levels = self._grid.signal[indices]
        slope = np.sum(offsets * (levels - levels.mean())) / np.sum(offsets**2)
        return float(slope * 3600 / self._grid.step_s)

    def measure_noise_near(self, apex_index: float, width_points: float) -> float | None:
        """Return the peak-to-peak noise over five peak widths of baseline nearest `apex_index`.

        The baseline may come from several spans. Returns None if there is too little.
        """
        remaining_points = max(round(WINDOW_WIDTHS * width_points), MIN_WINDOW_POINTS)
        max_noise = 0.0
        for first, end in islice(self._iterate_nearest_spans(apex_index), _MAX_SPAN_COUNT):
            point_count = min(max(remaining_points, _MIN_POINTS), end - first)
            start = first if first > apex_index else end - point_count
            max_noise = max(max_noise, self._measure_span_noise(start, start + point_count))
            remaining_points -= point_count
            if remaining_points <= 0:
                return max_noise
        return None

    def _iterate_nearest_spans(self, index: float) -> Iterator[list[int]]:
        """Yield the spans in order of their distance from `index`."""
        spans = self._spans
        after = bisect_right(spans, index, key=itemgetter(0))
        before = after - 1
        while before >= 0 or after < len(spans):
            if after == len(spans) or (
                before >= 0 and index - spans[before][1] <= spans[after][0] - index
            ):
                yield spans[before]
                before -= 1
            else:
                yield spans[after]
                after += 1

    def _measure_span_noise(self, first: int, end: int) -> float:
        return measure_peak_to_peak(self._grid.signal[first:end])
