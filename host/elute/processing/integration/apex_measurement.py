"""Measures an apex's height and half-widths above a lower tangent, and rejects false peaks."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.apexes import Apex
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.windows import compute_moving_average

# Background humps
_HUMP_SEARCH_WIDTHS = 3  # on each side; bounds the search for a taller peak
_ADJACENT_HALF_WIDTHS = 3  # two peaks touch within this many half-widths of each
_PROMINENCE_HALF_WIDTHS = 2  # on each side; a peak has lost most of its height by there
_PROMINENCE_DIVISOR = 3  # an apex is a local maximum if its prominence exceeds height / this
_NEGLIGIBLE_HEIGHT_RATIO = 20  # a feature this many times lower than another is negligible

# Measurement
_WINDOW_HALF_WIDTHS = 4  # on each side; includes the feet of a Gaussian
_MAX_MEASUREMENT_ITERATIONS = 8  # bounds the cost if the half-widths keep growing
_MAX_TANGENT_ITERATIONS = 6  # bounds the cost if the contact points keep moving
_CONVERGED_GROWTH = 1.2  # half-widths that grow by a smaller factor have converged
_CENTRE_HEIGHT_FRACTION = 0.85  # the apex is centred at this height, to ignore noise on the top
_MAX_HEIGHT_CHANGE = 5  # a factor; beyond it, the measured feature is not the detected one

# Acceptance
_MIN_HEIGHT_SDS = 4  # lower than the detection threshold, which the apex has already passed
_RECHECK_THRESHOLD_FACTOR = 2  # times APEX_SDS, for an apex far lower than it was detected
_MIN_HEIGHT_QUANTA = 2.2  # ignores changes of two ADC counts
# A truncated peak must fall by this fraction of its height, plus this many noise SDs.
_TRUNCATED_FALL_FRACTION = 0.1
_TRUNCATED_FALL_SDS = 40
_STEEP_FOOT_FRACTION = 0.2  # of the height; a flank that still falls so fast has no foot yet
_MIN_RESOLVED_HALF_WIDTH = 2  # samples; a narrower flank is always steep
_MIN_VALLEY_HALF_WIDTHS = 1.75  # from apex to minimum: 1.41 for a parabola, 2 for a sine wave


class MeasuredApex(NamedTuple):
    """An apex with refined dimensions, and the tangent above which they were measured."""

    apex: Apex
    first: int  # sample index of `tangent[0]`
    tangent: Floats


def remove_background_humps(apexes: Sequence[Apex], signal: Floats) -> list[Apex]:
    """Return `apexes` without those that are far wider and lower than an adjacent apex.

    Peaks that elute together have similar widths, so such an apex is background. One that is a
    local maximum of `signal` is removed only if its height is negligible.
    """
    positions = [apex.at for apex in apexes]
    ratio = parameters.BACKGROUND_RATIO
    peaks = []
    for apex in apexes:
        radius = _HUMP_SEARCH_WIDTHS * apex.width
        nearby = apexes[
            bisect_left(positions, apex.at - radius) : bisect_left(positions, apex.at + radius)
        ]
        heights = [
            other.height
            for other in nearby
            if ratio * other.width < apex.width and _is_adjacent(apex, other)
        ]
        height_ratio = max(heights, default=0) / apex.height
        if height_ratio < ratio or (
            height_ratio < _NEGLIGIBLE_HEIGHT_RATIO
            and _measure_prominence(apex, signal) > apex.height / _PROMINENCE_DIVISOR
        ):
            peaks.append(apex)
    return peaks


def _is_adjacent(apex: Apex, other: Apex) -> bool:
    half_width = apex.left if other.at < apex.at else apex.right
    return abs(other.at - apex.at) < _ADJACENT_HALF_WIDTHS * (half_width + other.width / 2)


def _measure_prominence(apex: Apex, signal: Floats) -> float:
    """Return the height of `signal` at `apex` above the higher of the minima on its two sides."""
    index = int(apex.at)
    before = signal[max(0, index - int(_PROMINENCE_HALF_WIDTHS * apex.left)) : index + 1]
    after = signal[index : index + int(_PROMINENCE_HALF_WIDTHS * apex.right) + 1]
    return float(signal[index] - max(before.min(), after.min()))


def measure_apex(
    detected: Apex, signal: Floats, bounds: tuple[int, int], noise: NoiseModel
) -> MeasuredApex | None:
    """Return `detected` as measured between the indices in `bounds`, or None if it is no peak.

    The window is widened until the half-widths converge, because the detected apex may be only
    the sharp tip of a wide peak.
    """
    measured = None
    apex = detected
    for _ in range(_MAX_MEASUREMENT_ITERATIONS):
        first = max(bounds[0], int(apex.at - _WINDOW_HALF_WIDTHS * apex.left) - 1)
        last = min(bounds[1], int(apex.at + _WINDOW_HALF_WIDTHS * apex.right) + 2)
        if not first < int(apex.at) < last:
            return None
        box = apex.box(noise)
        smooth = compute_moving_average(signal, first, last, box)

        # These indices are relative to `first`.
        apex_index = int(apex.at) - first
        start, end = find_tangent_points(smooth, apex_index, apex)
        slope = (smooth.item(end) - smooth.item(start)) / (end - start)
        tangent = smooth.item(start) + slope * np.arange(-start, smooth.size - start, dtype=float)
        heights = smooth - tangent
        search_first = max(start, apex_index - int(apex.left))
        search_last = min(end, apex_index + int(apex.right))
        top_index = search_first + int(heights[search_first : search_last + 1].argmax())
        height = heights.item(top_index)
        if height <= 0:
            return None

        front = heights[top_index::-1]
        tail = heights[top_index:]
        # The centre of the top is more repeatable than the maximum, especially on a flat top.
        centre_level = _CENTRE_HEIGHT_FRACTION * height
        shift = (_find_crossing(tail, centre_level) - _find_crossing(front, centre_level)) / 2
        left = _find_crossing(front, height / 2) + shift
        right = _find_crossing(tail, height / 2) - shift
        has_converged = (
            left < _CONVERGED_GROWTH * apex.left and right < _CONVERGED_GROWTH * apex.right
        )
        apex = Apex(first + top_index + shift, apex.sign, height, left, right)

        # A flank needs no foot if it is cut off by an end of the trace or by a fused neighbour.
        max_edge_level = (
            smooth.item(top_index)
            - _TRUNCATED_FALL_FRACTION * height
            - _TRUNCATED_FALL_SDS * noise.get_density(apex.width, apex.at)
        )
        is_same_feature = (
            height < _MAX_HEIGHT_CHANGE * detected.height
            and abs(apex.at - detected.at) < detected.width / 2
        )
        is_cut = first == bounds[0] or last == bounds[1]
        is_fused = is_cut and is_same_feature and _has_two_falling_flanks(apex, signal)
        is_front_cut = first == bounds[0] and (is_fused if first else smooth[0] < max_edge_level)
        is_tail_cut = last == bounds[1] and (
            is_fused if last < signal.size - 1 else smooth[-1] < max_edge_level
        )
        if _has_feet(apex, (front, tail), (is_front_cut, is_tail_cut)):
            measured = MeasuredApex(apex, first + start, tangent[start : end + 1])
        if has_converged:
            break

    min_sds: float = _MIN_HEIGHT_SDS
    if apex.height <= detected.height / _MAX_HEIGHT_CHANGE:
        # Most of the detected curvature came from the neighbours, so require more evidence.
        min_sds = _RECHECK_THRESHOLD_FACTOR * parameters.APEX_SDS
    min_height = max(
        min_sds * noise.estimate_sd_of_mean(apex.width / 2, apex.at),
        _MIN_HEIGHT_QUANTA * noise.quantum,
        detected.height / _NEGLIGIBLE_HEIGHT_RATIO,
    )
    return measured if measured and measured.apex.height > min_height else None


def _has_two_falling_flanks(apex: Apex, signal: Floats) -> bool:
    """Return True if `signal` falls by half the apex's height on both sides, unlike at a step.

    The search is wide enough to pass a fused neighbour.
    """
    index = int(apex.at)
    radius = int(2 * _WINDOW_HALF_WIDTHS * apex.width)
    min_before = signal[max(0, index - radius) : index + 1].min()
    min_after = signal[index : index + radius + 1].min()
    return bool(max(min_before, min_after) < signal[index] - apex.height / 2)


def _has_feet(apex: Apex, flanks: Sequence[Floats], cut_flags: Sequence[bool]) -> bool:
    """Return True if `flanks`, the heights outwards from `apex`, level off as a peak's do.

    A convex stretch of baseline is instead still steep at the edge of the window, or runs
    directly into a neighbour on both sides. A flank marked in `cut_flags` may end steeply.
    """
    narrow_valley_flags = []
    for flank, half_width, is_cut in zip(flanks, (apex.left, apex.right), cut_flags, strict=True):
        foot = int(flank.argmin())
        lag = max(1, round(half_width / 2))
        fall = flank.item(max(0, foot - lag)) - flank.item(foot)
        is_steep = fall > _STEEP_FOOT_FRACTION * apex.height
        is_at_edge = foot > flank.size - 1 - lag / 2
        if is_steep and is_at_edge and half_width > _MIN_RESOLVED_HALF_WIDTH and not is_cut:
            return False
        is_near = foot < _MIN_VALLEY_HALF_WIDTHS * half_width
        narrow_valley_flags.append(is_near and flank[foot : foot + 2 * lag].max() > apex.height / 2)
    return not all(narrow_valley_flags)


def find_tangent_points(values: Floats, apex_index: int, apex: Apex) -> tuple[int, int]:
    """Return the indices at which a line below `values` touches them on each side of the apex.

    `apex_index` must not be the first or last index. `apex` supplies the initial half-widths.
    """
    indices = np.arange(values.size, dtype=float)
    start = max(0, apex_index - math.ceil(apex.left))
    end = min(values.size - 1, apex_index + math.ceil(apex.right))
    for _ in range(_MAX_TANGENT_ITERATIONS):
        detrended = values - (values.item(end) - values.item(start)) / (end - start) * indices
        new_start = int(detrended[:apex_index].argmin())
        new_end = apex_index + 1 + int(detrended[apex_index + 1 :].argmin())
        if new_start == start and new_end == end:
            break
        start = new_start
        end = new_end
    return start, end


def _find_crossing(flank: Floats, level: float) -> float:
    """Return the interpolated index, at least 0.5, at which `flank` first falls to `level`."""
    index = int((flank <= level).argmax()) or flank.size - 1
    return max(0.5, index - float((level - flank[index]) / (flank[index - 1] - flank[index])))
