"""Sliding-window operations, in NumPy only.

Every analysis uses these, and importing `scipy.ndimage` would add 40% to its start-up time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elute.model.trace import Floats


def view_sliding_windows(values: NDArray[Any], size: int) -> NDArray[Any]:
    """Return a view of `values` with `size` rows, in which each column is one window.

    On short arrays, the argument checks of NumPy's `sliding_window_view` dominate the cost.
    """
    values = np.ascontiguousarray(values)
    shape = (size, max(0, values.size - size + 1))
    return np.ndarray(shape, values.dtype, values, 0, (values.itemsize,) * 2)


def compute_running_minimum[T: (np.float64, np.bool_)](values: NDArray[T], size: int) -> NDArray[T]:
    """Return the minimum of `values` in each window of `size` points, in log(`size`) passes."""
    covered = 1
    while covered < size:
        step = min(covered, size - covered)
        values = np.minimum(values[:-step], values[step:])
        covered += step
    return values


def compute_running_sum(values: Floats, size: int) -> Floats:
    """Return the sum of `values` in each window of `size` points, in log(`size`) passes.

    Unlike a difference of cumulative sums, it keeps its precision after a large value.
    """
    count = values.size - size + 1
    sums = np.zeros(count)
    covered = 0
    for bit in range(size.bit_length()):
        step = 1 << bit
        if size & step:
            sums += values[covered : covered + count]
            covered += step
        if covered < size:
            values = values[:-step] + values[step:]
    return sums


def pad_by_reflection(values: Floats, count: int) -> Floats:
    """Return `np.pad(values, count, "reflect")`, at a tenth of its overhead."""
    if count >= values.size:
        return np.pad(values, count, "reflect")
    return np.concatenate((values[count:0:-1], values, values[-2 : -count - 2 : -1]))


def compute_valley_depths(values: Floats) -> Floats:
    """Return each sample's depth below the lower of the maxima to its left and right."""
    return (
        np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
        - values
    )


def compute_block_means(values: Floats, block: int) -> Floats:
    """Return the mean of each `block` points of `values`. A final partial block is dropped."""
    return values[: values.size // block * block].reshape(-1, block).mean(axis=1)


def find_true_runs(is_set: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return one row of (start, exclusive end) for each run of True in `is_set`."""
    padded = np.zeros(is_set.size + 2, bool)
    padded[1:-1] = is_set
    return (padded[1:] != padded[:-1]).nonzero()[0].reshape(-1, 2)


def compute_running_median(values: Floats, size: int) -> Floats:
    """Return the median of `values` in windows of odd `size`, mirrored at the ends."""
    view = view_sliding_windows(np.pad(values, size // 2, "reflect"), size).T
    blocks = (view[start : start + 4096] for start in range(0, len(view), 4096))
    return np.concatenate([np.sort(block)[:, size // 2].copy() for block in blocks])


def compute_moving_average(values: Floats, first: int, last: int, length: float) -> Floats:
    """Return the `WindowMeans` of `length` at each index from `first` to `last`."""
    radius, fraction = divmod(max(length, 1) / 2 - 0.5, 1)
    margin = int(radius) + 1
    if first < margin or last + margin >= values.size:  # the windows shrink near the ends
        start = max(0, first - margin)
        means = WindowMeans.from_values(values[start : last + margin + 1], start)
        return means.compute_means(np.arange(first, last + 1.0), length)
    base = values.item(first)
    padded = values[first - margin : last + margin + 1] - base
    sums = padded.cumsum()
    count = last - first + 1
    totals = sums[-count - 1 : -1] - sums[:count] + fraction * (padded[:count] + padded[-count:])
    return totals / max(length, 1) + base


@dataclass(frozen=True, eq=False)
class WindowMeans:
    """Means over windows of any length, including fractional. Windows shrink near the ends.

    It holds one series of values, or a stack of them. A stack's fields are arrays, which broadcast
    against the last axis of the windows' centres.
    """

    _sums: Floats  # cumulative, of the values less `_base`; from 0, and with the last one repeated
    _base: Floats | float
    _first: Floats | float  # the index of the first value
    _last: Floats | float
    _offset: NDArray[np.intp] | int = 0  # of the series in `_sums`

    @classmethod
    def from_values(cls, values: Floats, first: int = 0) -> WindowMeans:
        """Return the means of `values`, whose first element has index `first`."""
        sums = np.empty(values.size + 2)
        sums[0] = sums[-1] = 0
        np.subtract(values, values[0], out=sums[1:-1])
        return cls(sums.cumsum(out=sums), values.item(0), first, first + values.size - 1)

    @classmethod
    def stack(cls, series: Sequence[WindowMeans]) -> WindowMeans:
        bases, firsts, lasts = np.array([(one._base, one._first, one._last) for one in series]).T
        sizes = np.array([one._sums.size for one in series])
        sums = np.concatenate([one._sums for one in series])
        return cls(sums, bases, firsts, lasts, sizes.cumsum() - sizes)

    def compute_means(self, centres: Floats, lengths: Floats | float) -> Floats:
        """Return the means over windows of `lengths` points centred on the indices `centres`."""
        first_edge = self._first - 0.5
        clipped_centres = np.minimum(np.maximum(centres, self._first), self._last)
        edge_distances = np.minimum(
            clipped_centres - first_edge, (self._last + 0.5) - clipped_centres
        )
        half_lengths = np.minimum(edge_distances, np.maximum(lengths / 2, 0.5))
        ends = np.array((clipped_centres - half_lengths, clipped_centres + half_lengths))
        ends -= first_edge
        indices = ends.astype(np.intp)
        ends -= indices
        indices += self._offset
        sums_before = self._sums.take(indices)
        end_sums = (self._sums[1:].take(indices) - sums_before) * ends + sums_before
        return (end_sums[1] - end_sums[0]) / (2 * half_lengths) + self._base
