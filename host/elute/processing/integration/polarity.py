"""Distinguishes negative peaks (dips) from the valleys between positive peaks.

A dip lies well below level baseline on both of its sides.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.apexes import Apex
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.statistics import compute_quantile
from elute.processing.signal.windows import WindowMeans, view_sliding_windows

# Limits of a dip
_ADJACENT_PEAK_WIDTHS = 4  # dip widths on each side, within which a peak is adjacent
_BACKGROUND_WIDTH_RATIO = 3  # a dip this many times wider than a tall peak in it is background
_KNEE_PEAK_DIVISOR = 4  # only a peak above the dip's depth / this makes a knee
_KNEE_DEPTH_FRACTION = 0.4  # a dip has nearly recovered once it is this shallow
_KNEE_SLOPE_RATIO = 2.5  # a slope this many times the dip's steepest belongs to the peak

# Baseline across a dip
_PROBE_HALF_WIDTHS = np.arange(2.5, 45, 0.75)  # distances at which the trace is sampled
_BOTTOM_HALF_WIDTHS = np.linspace(-1, 1, 9)  # offsets at which the dip's minimum is searched for
# Early rejection: enough of the nearest probes must be above the bottom by a fraction of the depth.
_NEAR_PROBE_COUNT = 24
_MIN_HIGHER_PROBE_COUNT = 8
_MIN_DEPTH_FRACTION = 0.05  # of the detected depth; less is insignificant
_MIN_DEPTH_SDS = 3  # a shallower dip is noise
_LEVEL_MISMATCH_DIVISOR = 4  # the two sides disagree if they differ by the depth / this
# Two flat-topped peaks resemble baseline around a dip. They are assumed if the depth exceeds the
# probes' range / this divisor, and this quantile of the probes is below the dip's bottom.
_FLAT_TOP_RANGE_DIVISOR = 5
_FLAT_TOP_QUANTILE = 0.4

# Level baseline on one side
_MIN_PROBE_COUNT = 3  # fewer cannot show curvature
_WINDOW_PROBE_COUNT = 6  # consecutive probes that must be collinear
_NOISE_FLOOR_SDS = 2  # a smaller deviation or rise is noise
# A level window deviates from its chord by less than this fraction of the depth plus these SDs.
_MAX_DEVIATION_FRACTION = 0.04
_MAX_DEVIATION_SDS = 4
_MAX_RISE_FRACTION = 0.5  # of the depth; a steeper window is on a flank
_LOOKAHEAD_WINDOW_COUNT = 4  # checked for a decreasing slope
_LOOKAHEAD_SDS = 5  # noise allowance in their rises
_IMPROVEMENT_RATIO = 0.9  # a further window is better if its deviation or rise falls to this
_STRAIGHTER_RATIO = 3  # a window this many times straighter is used even if it is not the next


class PolarityResult(NamedTuple):
    """The positive and negative peaks, and the signals from which each kind is integrated."""

    peaks: list[Apex]
    dips: list[Apex]
    filled: Floats  # the signal with each dip replaced by its baseline
    peak_signal: Floats  # likewise, but lowered to meet a peak that starts inside the dip


class _DipProbes(NamedTuple):
    """The trace around a candidate dip. The arrays have a row for each side, nearest first."""

    dip: Apex
    bottom_level: float
    positions: Floats
    levels: Floats


class _BaselineAnchor(NamedTuple):
    """A point on straight baseline beside a dip."""

    position: float
    level: float
    slope: float


def classify_apexes(
    apexes: dict[int, list[Apex]], signal: Floats, noise: NoiseModel
) -> PolarityResult:
    """Return the peaks and dips among `apexes`, which are keyed by sign.

    Negative apexes that are only valleys, and positive apexes inside a dip, are discarded.
    """
    means = WindowMeans.from_values(signal)
    filled = signal.copy()
    peak_signal = signal.copy()
    dips = []
    peak_positions = [peak.at for peak in apexes[1]]
    candidates = sorted(apexes[-1], key=lambda dip: signal.item(int(dip.at)))
    for probes in _probe_dips(candidates, means, noise):
        dip = probes.dip
        segment = _find_dip_baseline(probes, signal.size, noise)
        if segment is None:
            continue
        if filled[int(dip.at)] != signal[int(dip.at)]:  # fused with a deeper dip, already filled
            dips.append(dip)
            continue
        first, baseline = segment
        points = first + np.arange(baseline.size, dtype=float)
        heights = means.compute_means(points, dip.box(noise)) - baseline

        # These indices are relative to `first`.
        bottom = int(dip.at) - first
        depth = -heights[bottom]
        radius = int(_ADJACENT_PEAK_WIDTHS * dip.width)
        adjacent_height = heights[max(0, bottom - radius) : bottom + radius].max()
        if depth < parameters.MIN_DIP_FRACTION * adjacent_height:
            continue
        above_baseline = np.flatnonzero(heights >= 0)
        start = int(above_baseline[above_baseline < bottom].max(initial=-1)) + 1
        end = int(above_baseline[above_baseline > bottom].min(initial=baseline.size))
        start = bottom - _find_dip_limit(heights[bottom::-1], bottom - start, radius)
        end = bottom + 1 + _find_dip_limit(heights[bottom:], end - 1 - bottom, radius)

        inner_range = slice(*np.searchsorted(peak_positions, (first + start, first + end)))
        if any(
            _BACKGROUND_WIDTH_RATIO * peak.width < dip.width and peak.height > depth / 2
            for peak in apexes[1][inner_range]
        ):
            continue
        start_offset = min(0, heights[max(start - 1, 0)])
        end_offset = min(0, heights[min(end, baseline.size - 1)])
        span = slice(first + start, first + end)
        filled[span] = baseline[start:end]
        peak_signal[span] = baseline[start:end] + np.linspace(start_offset, end_offset, end - start)
        dips.append(dip)
    if not dips:
        return PolarityResult(apexes[1], [], signal, signal)
    peaks = [peak for peak in apexes[1] if filled[int(peak.at)] == signal[int(peak.at)]]
    return PolarityResult(peaks, sorted(dips, key=lambda dip: dip.at), filled, peak_signal)


def _find_dip_limit(flank: Floats, crossing: int, radius: int) -> int:
    """Return the index at which a dip ends in `flank`, the heights outwards from its bottom.

    That is `crossing`, the last index below the baseline, unless a tall peak within `radius` of it
    starts earlier. The dip then ends at the knee in the slope, if it has nearly recovered by there.
    """
    slopes = np.diff(flank[: crossing + 1])
    depth = -flank[0]
    if crossing < 2 or flank[: crossing + radius].max() < depth / _KNEE_PEAK_DIVISOR:
        return crossing
    recovered_depth = _KNEE_DEPTH_FRACTION * depth
    max_dip_slope = slopes[: 1 + int((flank[1:] > -recovered_depth).argmax())].max()
    dip_indices = np.flatnonzero(slopes < _KNEE_SLOPE_RATIO * max_dip_slope)
    if dip_indices.size and -flank[dip_indices[-1] + 1] < recovered_depth:
        return int(dip_indices[-1])
    return crossing


def _probe_dips(
    candidates: Sequence[Apex], means: WindowMeans, noise: NoiseModel
) -> Iterator[_DipProbes]:
    """Yield the probes of each of `candidates` that is not plainly a valley between peaks."""
    rows = [(dip.at, min(dip.left, dip.right), dip.height, dip.box(noise)) for dip in candidates]
    centres, half_widths, depths, boxes = np.array(rows).reshape(-1, 4).T
    bottom_points = centres + np.multiply.outer(_BOTTOM_HALF_WIDTHS, half_widths)
    bottom_levels = means.compute_means(bottom_points, boxes).min(axis=0)
    # The axes are side, probe and candidate.
    positions = centres + np.multiply.outer([-_PROBE_HALF_WIDTHS, _PROBE_HALF_WIDTHS], half_widths)
    levels = means.compute_means(positions, half_widths)
    near_levels = levels[:, :_NEAR_PROBE_COUNT]
    min_depths = _MIN_DEPTH_FRACTION * depths
    higher_counts = (near_levels.mean(axis=0) > bottom_levels + min_depths).sum(axis=0)
    # In a valley between peaks, the trace returns to the bottom level on both sides.
    level_counts = (np.abs(near_levels - bottom_levels) < min_depths).sum(axis=1).min(axis=0)
    is_possible = higher_counts >= _MIN_HIGHER_PROBE_COUNT
    is_possible &= level_counts < _MIN_HIGHER_PROBE_COUNT
    for index in np.flatnonzero(is_possible).tolist():
        yield _DipProbes(
            candidates[index], bottom_levels.item(index), positions[..., index], levels[..., index]
        )


def _find_dip_baseline(
    probes: _DipProbes, sample_count: int, noise: NoiseModel
) -> tuple[int, Floats] | None:
    """Return the first index and the levels of a straight baseline across the dip of `probes`.

    It joins the nearest level baseline on each side. Return None unless the dip is well below it.
    """
    dip, bottom_level, probe_positions, probe_levels = probes
    noise_sd = noise.estimate_sd_of_mean(min(dip.left, dip.right), dip.at)
    depth = dip.height
    in_range = (probe_positions >= 0) & (probe_positions < sample_count)
    sides = [
        (positions[mask], levels[mask])
        for positions, levels, mask in zip(probe_positions, probe_levels, in_range, strict=True)
    ]
    # Adjacent tall peaks inflate the detected depth, so repeat with each revised depth.
    while depth > max(_MIN_DEPTH_FRACTION * dip.height, _MIN_DEPTH_SDS * noise_sd):
        before = _find_anchor(*sides[0], depth, noise_sd)
        after = before and _find_anchor(*sides[1], depth, noise_sd)
        if not (before and after):
            return None
        # If the levels disagree, the higher may be the top of a clipped peak: search beyond it.
        low, high = sorted((before, after), key=lambda anchor: anchor.level)
        max_level = low.level + depth / _LEVEL_MISMATCH_DIVISOR
        if high.level > max_level + abs(low.slope * (high.position - low.position)):
            high_side = sides[int(high.position > dip.at)]
            high = _find_anchor(*high_side, depth, noise_sd, max_level) or high
            before, after = sorted((low, high))

        # Extrapolate each anchor to the dip, along its local slope and along the median slope.
        positions, levels, slopes = zip(before, after, strict=True)
        chord_slope = (levels[1] - levels[0]) / (positions[1] - positions[0])
        median_slope = sorted([*slopes, chord_slope])[1]
        min_level = min(
            anchor.level + slope * (dip.at - anchor.position)
            for anchor in (before, after)
            for slope in (anchor.slope, median_slope)
        )
        if min_level - bottom_level > depth / 2:
            if (
                depth > np.ptp(probe_levels) / _FLAT_TOP_RANGE_DIVISOR
                and compute_quantile(probe_levels.ravel(), _FLAT_TOP_QUANTILE) < bottom_level
            ):
                return None
            first = int(positions[0])
            return first, np.interp(np.arange(first, int(positions[1]) + 1), positions, levels)
        depth = min_level - bottom_level
    return None


def _find_anchor(
    positions: Floats, levels: Floats, depth: float, noise_sd: float, max_level: float = math.inf
) -> _BaselineAnchor | None:
    """Return the nearest straight baseline below `max_level`, or None if there is none.

    `positions` and `levels` are the probes on one side of a dip of `depth`, nearest first.
    """
    if positions.size < _MIN_PROBE_COUNT:
        return None
    count = min(_WINDOW_PROBE_COUNT, positions.size)
    windows = view_sliding_windows(levels, count)  # a column for each window
    rises = windows[-1] - windows[0]
    residuals = windows - windows[0] - np.arange(count)[:, None] * (rises / (count - 1))
    noise_floor = _NOISE_FLOOR_SDS * noise_sd
    deviations = np.maximum(np.abs(residuals).max(axis=0), noise_floor)
    is_level = deviations < _MAX_DEVIATION_FRACTION * depth + _MAX_DEVIATION_SDS * noise_sd
    is_level &= np.abs(rises) < _MAX_RISE_FRACTION * depth
    is_level &= windows[count // 2] < max_level
    index = int(is_level.argmax())
    if not is_level[index]:
        return None

    # Advance to the end of the dip's tail, while the windows become straighter or less steep.
    tolerance = _LOOKAHEAD_SDS * noise_sd
    while index + 1 < deviations.size and is_level[index + 1]:
        next_rises = rises[index + 1 : index + 1 + _LOOKAHEAD_WINDOW_COUNT]
        is_flattening = (
            -tolerance < next_rises.min() < _IMPROVEMENT_RATIO * rises[index]
            and next_rises.max() < rises[index] + tolerance
            and rises[index] > noise_floor
        )
        if deviations[index + 1] > _IMPROVEMENT_RATIO * deviations[index] and not is_flattening:
            break
        index += 1
    # Skip a small peak beside the dip, if the baseline beyond it is much straighter.
    next_deviations = np.where(is_level, deviations, np.inf)[index : index + 2 * count]
    if next_deviations.min() < deviations[index] / _STRAIGHTER_RATIO:
        index += int(next_deviations.argmin())
    slope = rises[index] / (positions[index + count - 1] - positions[index])
    return _BaselineAnchor(positions[index + count // 2], windows[count // 2, index], slope)
