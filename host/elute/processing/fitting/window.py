"""The trace segment of a batch, and its block-averaged form ("rows") that is fitted."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from elute.model.method.enhancement import FitGroup
from elute.model.trace import Floats
from elute.processing.fitting.model import FitWindow
from elute.processing.integration.clusters import Batch, compute_span
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.signal.gaussian import WIDTH_SDS
from elute.processing.signal.grid import Grid
from elute.processing.signal.windows import compute_block_means

_ROWS_PER_WIDTH = 10
_MAX_ROWS = 700
_MIN_SHAPE_ERROR = 3e-4  # of the tallest peak; no model shape is more accurate


class SegmentSource:
    """The signal that is fitted, with an index of its integrated peaks."""

    def __init__(self, grid: Grid, peaks: Sequence[MeasuredPeak]) -> None:
        self.grid = grid
        ordered = sorted(peaks, key=lambda peak: peak.apex)
        self._apexes = [peak.apex for peak in ordered]
        # By index in `ordered`: the last end of the earlier peaks, and the first start of the rest.
        self._earlier_ends = list(accumulate((peak.last for peak in ordered), max, initial=0))
        starts = (peak.first for peak in reversed(ordered))
        self._later_starts = list(accumulate(starts, min, initial=grid.signal.size - 1))[::-1]

    def find_segment_bounds(self, peaks: list[MeasuredPeak], margin: int) -> tuple[int, int]:
        """Return the index range of `peaks`, extended by `margin` points or up to the next peak."""
        first, last = compute_span(peaks)
        before = self._earlier_ends[bisect_left(self._apexes, first)]
        after = self._later_starts[bisect_right(self._apexes, last)]
        return min(first, max(first - margin, before)), max(last, min(last + margin, after))


class BatchSegment:
    """A batch's signal and baseline, and the normalised `window` that is fitted."""

    def __init__(
        self,
        batch: Batch,
        fit_group: FitGroup | None,
        source: SegmentSource,
        previous_peaks: list[MeasuredPeak],
    ) -> None:
        """Extract `batch` from `source`, subtracting the tails of fitted `previous_peaks`.

        `fit_group`, if any, supplies the peak count and width limits.
        """
        peaks = batch.peaks
        grid = source.grid
        widths = np.array([peak.width for peak in peaks])
        self.sign = 1 if peaks[0].height > 0 else -1
        self.first, last = source.find_segment_bounds(peaks, int(widths.max()))
        if any(guard is peaks[-1] for guard in batch.guards) and peaks[-1].code[1] == "V":
            # The last guard peak's tail overlaps a peak that is not in this fit.
            last = min(
                last,
                max(compute_span(batch.members)[1], int(peaks[-1].apex + 0.3 * peaks[-1].width)),
            )
        self.index = np.arange(self.first, last + 1, dtype=float)
        self.time_s = grid.start_s + grid.step_s * self.index
        self.signal = grid.signal[self.first : last + 1].copy()
        for peak in previous_peaks:
            if peak.shape and peak.apex < peaks[0].first and peak.last >= self.first:
                tail = np.interp(
                    self.index, np.arange(peak.first, peak.last + 1), peak.profile, 0, 0
                )
                self.signal -= np.sign(peak.height) * tail
        self.baseline = _interpolate_baseline(peaks, self.index)
        self.max_height = float(max(abs(peak.height) for peak in peaks))
        heights = self.sign * (self.signal - self.baseline) / self.max_height
        narrowest = widths.min() / ((fit_group and fit_group.count) or 1)
        self.block_size = max(1, int(narrowest // _ROWS_PER_WIDTH), -(-heights.size // _MAX_ROWS))
        rows = compute_block_means(heights, self.block_size)
        row_noise = (
            np.median([peak.slow_noise for peak in peaks])
            / np.sqrt(self.block_size)
            / self.max_height
        )
        noise = float(np.hypot(row_noise, _MIN_SHAPE_ERROR))
        width_s = self.block_size * grid.step_s * WIDTH_SDS  # of a peak whose SD is one row
        min_sd = fit_group.min_width_s / width_s if fit_group and fit_group.min_width_s else 0.5
        max_sd = (
            fit_group.max_width_s / width_s
            if fit_group and fit_group.max_width_s
            else rows.size / 5
        )
        if min_sd > max_sd:  # the one specified bound lies beyond the other's default
            min_sd, max_sd = (
                (min_sd, 2 * min_sd)
                if fit_group and fit_group.min_width_s
                else (max_sd / 2, max_sd)
            )
        self.window = FitWindow(rows, noise, noise, (min_sd, max_sd))
        apexes = self.convert_to_rows(np.array([peak.apex for peak in peaks]))
        sds = np.maximum(widths / self.block_size / WIDTH_SDS, 0.6)
        self.initial_outlines = np.column_stack(
            (apexes, sds, [abs(peak.height) / self.max_height for peak in peaks])
        )

    def convert_to_rows(self, index: Floats) -> Floats:
        """Return the row coordinates of the trace indices `index`."""
        return (index - self.first + 0.5) / self.block_size - 0.5

    def convert_to_indices(self, rows: Floats) -> Floats:
        """Return the trace indices of the row coordinates `rows`."""
        return self.first + (rows + 0.5) * self.block_size - 0.5


def _interpolate_baseline(peaks: list[MeasuredPeak], index: Floats) -> Floats:
    """Return the integrator's baseline at `index`, extrapolated linearly. Skims are ignored."""
    non_riders = [peak for peak in peaks if "T" not in peak.code] or peaks
    positions = np.concatenate([np.arange(peak.first, peak.last + 1) for peak in non_riders])
    order = positions.argsort(kind="stable")
    positions = positions[order]
    levels = np.concatenate([peak.baseline for peak in non_riders])[order]
    slope = (levels[-1] - levels[0]) / max(1, positions[-1] - positions[0])
    return np.interp(index, positions, levels) + slope * (
        index - index.clip(positions[0], positions[-1])
    )
