"""Locates the drop between two fused peaks: at the valley, or at a shoulder's inflection point."""

from typing import NamedTuple

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.apexes import Apex
from elute.processing.signal.windows import compute_valley_depths

MIN_SHOULDER_FRACTION = 0.005  # of the major peak's height; lower is neither split nor flagged

# Valleys
_MIN_VALLEY_SDS = 3  # a shallower valley is noise
# A valley is certain if deeper than this many noise SDs plus this fraction of its height.
_DEEP_VALLEY_SDS = 6
_DEEP_VALLEY_FRACTION = 0.1

# Shoulders. The slope is a difference over the larger of these two fractions of a width.
_MINOR_LAG_DIVISOR = 4
_MAJOR_LAG_DIVISOR = 10
# The slope must decrease by this many noise SDs plus this fraction of the steepest slope.
_MIN_FLATTENING_SDS = 4
_MIN_FLATTENING_FRACTION = 0.05
_MIN_LOCAL_HEIGHT_FRACTION = 0.1  # of the signal at a shoulder must be due to the minor peak
_MAX_SHOULDER_WIDTHS = 2  # from the major apex; flattening further out is the shape of its tail

# A drop is at the centroid of the depths above this fraction of the maximum, less this many SDs.
_CENTROID_DEPTH_FRACTION = 0.9
_CENTROID_SDS = 2


class Drop(NamedTuple):
    """The best boundary between two fused peaks, and whether to divide them there."""

    position: float | None  # in samples; None if there is neither a valley nor a shoulder
    is_split: bool
    is_shoulder: bool = False
    is_deep: bool = False  # the decisions of a series cannot override a deep valley


def find_drop(
    major: Apex, minor: Apex, points: Floats, trace: Floats, baseline: Floats, noise_sd: float
) -> Drop:
    """Return the drop between the taller apex `major` and the lower apex `minor`.

    `points` are consecutive sample indices, from the outer flank of one peak to that of the
    other. `trace` (smoothed, with noise `noise_sd`) and `baseline` are the values there.
    """
    heights = trace - baseline
    is_between = (points - major.at) * (points - minor.at) < 0
    # On a sloping baseline, the valley may appear only after the baseline is subtracted.
    for profile in (trace, heights):
        all_depths = compute_valley_depths(profile)
        depths = all_depths * is_between
        valley = int(depths.argmax())
        depth = depths[valley]
        valley_height = abs(heights[valley])
        is_local_minimum = depth >= all_depths[max(0, valley - 1) : valley + 2].max()
        min_depth = _MIN_VALLEY_SDS * noise_sd + parameters.MIN_VALLEY_FRACTION * valley_height
        if is_local_minimum and depth > min_depth:
            is_deep = depth > _DEEP_VALLEY_SDS * noise_sd + _DEEP_VALLEY_FRACTION * valley_height
            return Drop(points[0] + _compute_centroid(depths, noise_sd), True, is_deep=is_deep)

    # There is no valley. A shoulder is a local minimum of the slope away from the major apex.
    lag = max(1, round(max(minor.width / _MINOR_LAG_DIVISOR, major.width / _MAJOR_LAG_DIVISOR)))
    slopes = (np.sign(minor.at - major.at) * (heights[:-lag] - heights[lag:])).clip(0)
    flattening = compute_valley_depths(slopes) * is_between[lag // 2 :][: slopes.size]
    if not flattening.any():
        return Drop(None, False)
    index = int(flattening.argmax())
    min_flattening = _MIN_FLATTENING_SDS * noise_sd + _MIN_FLATTENING_FRACTION * slopes.max()
    min_height = max(
        _MIN_LOCAL_HEIGHT_FRACTION * heights[index + lag // 2],
        MIN_SHOULDER_FRACTION * heights.max(),
    )
    is_split = (
        slopes[index] < parameters.SHOULDER_SLOPE * (slopes[index] + flattening[index])
        and flattening[index] > min_flattening
        and minor.height > min_height
        and abs(minor.at - major.at) < _MAX_SHOULDER_WIDTHS * major.width
    )
    position = points[0] + _compute_centroid(flattening, 0) + lag / 2
    return Drop(position, bool(is_split), is_shoulder=True)


def _compute_centroid(depths: Floats, noise_sd: float) -> float:
    """Return the centroid index of the largest `depths`, which is less noisy than their argmax."""
    excess = depths - _CENTROID_DEPTH_FRACTION * depths.max() + _CENTROID_SDS * noise_sd
    weights = excess.clip(0) * (depths > 0)
    return float(weights @ np.arange(depths.size) / weights.sum())
