"""Peak width at a given height."""

from collections.abc import Sequence

import numpy as np

from elute.model.trace import Floats


def count_points_above_half(heights: Floats, peak_height: float | None = None) -> int:
    """Return the approximate half-height width in whole points, for sizing windows.

    `peak_height` defaults to the maximum of `heights`.
    """
    return int(
        np.count_nonzero(heights > (heights.max() if peak_height is None else peak_height) / 2)
    )


def find_level_crossings(
    flanks: Sequence[Floats], levels: Floats, as_exponential: bool = False
) -> Floats:
    """Return the distance in points from the apex to each of `levels`, a row for each of `flanks`.

    Each flank starts at its apex. The distance is NaN if the flank does not fall to that level.
    Noise crosses a level repeatedly; the midpoint of the first and last crossings is unbiased.
    `as_exponential` interpolates logarithmically, which fits a sparsely sampled flank better than
    the straight line of USP <621>.
    """
    # `scipy.signal.peak_widths` uses only the first crossing, and takes 1 s to import.
    sizes = np.array([[flank.size] for flank in flanks])
    counts_below = np.empty((2, *levels.shape), int)
    for row, (flank, flank_levels) in enumerate(zip(flanks, levels, strict=True)):
        counts_below[0, row] = np.minimum.accumulate(flank)[::-1].searchsorted(flank_levels)
        counts_below[1, row] = np.maximum.accumulate(flank[::-1]).searchsorted(flank_levels)
    index_below = sizes - counts_below
    first, last = index_below
    if as_exponential:  # a distant second crossing belongs to another peak
        np.copyto(last, first, where=last > 1.5 * first + 3)
    else:
        for row, column in np.argwhere((last >= 1.5 * first + 2) & (first > 0)).tolist():
            end = int(1.5 * first.item(row, column)) + 3
            is_below = flanks[row][:end] < levels.item(row, column)
            last[row, column] = (is_below[1:] > is_below[:-1]).nonzero()[0][-1] + 1
    index = np.maximum(np.minimum(index_below, sizes - 1), 1)
    values = np.concatenate(flanks)
    offsets = sizes.cumsum(axis=0) - sizes
    upper = values[offsets + index - 1]
    lower = values[offsets + np.minimum(index, sizes - 1)]
    with np.errstate(divide="ignore", invalid="ignore"):
        fraction = (upper - levels) / (upper - lower)
        if as_exponential:
            log_fraction = np.log(upper / levels) / np.log(upper / lower)
            fraction = np.where(lower > 0.05 * upper, log_fraction, fraction)
    is_crossed = (index_below > 0) & (index_below < sizes)
    distances: Floats = np.where(is_crossed, index - 1 + fraction, np.nan)
    last_distances = np.where(np.isnan(distances[1]), distances[0], distances[1])
    return np.asarray(distances[0] + last_distances, float) / 2
