"""Identifies riders: peaks that are skimmed from the flank of a far taller or wider parent."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.extent import Extent
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.windows import WindowMeans, compute_valley_depths

_MIN_PROMINENCE_SDS = 4  # a less prominent local maximum is noise
_SEPARATION_WIDTHS = 3  # a peak this many of its widths from the parent's cluster is separate
# A peak is on a flank if both feet are above the parent's baseline by this fraction of its height,
_MIN_FOOT_ELEVATION = 0.005
# or if they are within this fraction below it, and its top is this fraction above its height.
_ELEVATION_TOLERANCE = 0.05
_COMPARABLE_HEIGHT_FRACTION = 0.05  # of the signal there; a taller fused peak gets a drop
_MAX_LOW_RIDER_WIDTH_RATIO = 2  # a low peak this many times wider than its parent is no rider
_SMOOTH_FLANK_HEIGHT_RATIO = 10  # a peak on a smooth flank is skimmed if this many times lower


def has_local_maximum(extent: Extent, signal: Floats, noise: NoiseModel) -> bool:
    """Return True if `signal` has a significant maximum within `extent`, unlike at a shoulder."""
    first, last = map(int, extent.feet)
    box = extent.apex.box(noise)
    means = WindowMeans.from_values(signal[first : last + 1], first)
    smooth = means.compute_means(np.arange(first, last + 1.0), box)
    prominence = compute_valley_depths(-smooth).max()
    return bool(prominence > _MIN_PROMINENCE_SDS * noise.estimate_sd_of_mean(box, extent.apex.at))


def classify_riders(extents: Sequence[Extent], signal: Floats) -> dict[Extent, bool]:
    """Return, for each peak on the flank of another, whether it is skimmed.

    A peak is omitted if it is on no flank, or is an ordinary fused neighbour.
    """
    skim_flags: dict[Extent, bool] = {}
    positions = [extent.apex.at for extent in extents]
    for parent_index, parent_extent in enumerate(extents):
        parent = parent_extent.apex
        first, end = (bisect_left(positions, foot) for foot in parent_extent.feet)
        flanks = (extents[first:parent_index][::-1], extents[parent_index + 1 : end])
        for flank, half_width in zip(flanks, parent_extent.uncovered_half_widths, strict=True):
            cluster_radius = 0.0  # distance to the last peak in a chain fused with the parent
            for extent in flank:
                apex = extent.apex
                distance = abs(apex.at - parent.at)
                # Both of these are measured above the parent's baseline.
                total_height = signal.item(int(apex.at)) - parent_extent.interpolate_chord(apex.at)
                elevation = min(
                    (level - parent_extent.interpolate_chord(foot)) / apex.height
                    for foot, level in zip(extent.feet, extent.levels, strict=True)
                )
                is_on_flank = elevation > _MIN_FOOT_ELEVATION or (
                    elevation > -_ELEVATION_TOLERANCE
                    and total_height > (1 + _ELEVATION_TOLERANCE) * apex.height
                )
                is_separate = distance - cluster_radius > _SEPARATION_WIDTHS * apex.width
                is_low = max(total_height, apex.height) < parameters.RIDER_HEIGHT * parent.height
                is_narrow = apex.width < parameters.RIDER_WIDTH * 2 * half_width
                is_comparable = (
                    not is_separate
                    and _COMPARABLE_HEIGHT_FRACTION * total_height < apex.height < parent.height
                )
                # Curvature that continues past both feet is a flank, not a neighbour's overlap.
                min_sag = parameters.NEGLIGIBLE_FRACTION * abs(total_height - apex.height)
                is_smooth = extent.sag * apex.height > min_sag
                is_rider = apex.height > parameters.RIDER_HEIGHT * total_height and (
                    (is_low and apex.width < _MAX_LOW_RIDER_WIDTH_RATIO * parent.width)
                    or (is_narrow and not is_comparable)
                    or (is_smooth and apex.height < parent.height / _SMOOTH_FLANK_HEIGHT_RATIO)
                )
                if is_on_flank and (is_rider or (is_separate and apex.height < parent.height)):
                    skim_flags[extent] = is_rider or skim_flags.get(extent, False)
                if not (is_on_flank and is_rider) and not is_separate:
                    cluster_radius = distance
    return skim_flags
