"""Finds the feet of a batch of peaks: the points where their flanks meet the background.

The front is the flank before the apex, and the tail is the flank after it. A foot's offset is from
the apex, in samples, so that of the front is negative.
"""

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.peak_batch import SIDE_SIGNS, TRIAL_HALF_WIDTHS, PeakBatch

_STENCIL = np.array([1.0, 1.5, 2.0])  # times a trial distance, for a second difference
_STENCIL_VARIANCE = 6  # of a second difference of unit noise: 1 + 4 + 1
_STENCIL_BOX_DIVISOR = 4  # each point is a mean over distance / this, so that they do not overlap
_NOISELESS_BOX_HALF_WIDTHS = 0.2  # `Apex.box` at high signal-to-noise; any excess is due to noise
_NOISE_MARGIN_FACTORS = np.array([[1], [3]])  # noise masks more of a tail, as it decays more slowly
_FOOT_MARGIN = 1.35  # extends a flank to include the end that the noise masks
_FULL_EXTENSION_WIDTHS = 4  # a flank extends fully past a rider this long; not at all at twice it

_SHELF_SEARCH_FACTOR = 6  # times the tail's length; bounds the search for the true end
_SHELF_GRID = np.linspace(0, 1, 32)[:, None]
_SHELF_RISE_PENALTY = 3  # a tail only falls, so a rise on the way counts against a shelf
_MIN_FALL_SDS = 6  # a smaller fall is noise
_SHELF_RECOVERY_FACTOR = 4  # the fall must exceed the shelf's height / this, or it is drift
_SHELF_HEIGHT_PENALTY = 2.5  # a shelf above 40% to 80% of the peak's height is not its tail
_SHELF_END_FRACTION = 0.03  # of the fall remains where the tail ends


def find_foot_offsets(batch: PeakBatch) -> Floats:
    """Return the offsets to the feet, which are searched for within each peak's bounds.

    A flank continues while its second difference is significant, which linear drift cannot affect.
    That difference decays with distance, so each trial distance gives an upper bound on the flank's
    length. Their minimum varies continuously with the trace, unlike a threshold crossing.
    """
    half_widths = batch.half_widths
    max_distances = np.abs(batch.bounds - batch.positions)
    trial_count = int(TRIAL_HALF_WIDTHS.searchsorted((max_distances / half_widths).max())) + 1
    distances = np.multiply.outer(TRIAL_HALF_WIDTHS[:trial_count], half_widths)
    offsets = SIDE_SIGNS * distances
    positions = batch.positions + np.multiply.outer(_STENCIL, offsets)
    boxes = distances / _STENCIL_BOX_DIVISOR
    inner, middle, outer = batch.means.compute_means(positions, boxes)
    remnants = batch.find_remnants(positions).max(axis=0)
    densities = batch.noise.get_densities(2 * half_widths, batch.positions)
    noise_sds = densities * np.sqrt(_STENCIL_VARIANCE / np.maximum(boxes, 1))
    thresholds = parameters.TAIL_FRACTION * batch.heights + noise_sds
    significances = (inner - 2 * middle + outer + remnants) / thresholds
    is_in_bounds = distances < max_distances
    upper_bounds = (distances * np.sqrt(np.maximum(significances, 1))).min(
        axis=0, where=is_in_bounds, initial=np.inf
    )

    # A flank also ends at the minimum of the detrended trace, up to two trials past that bound.
    tangent_slopes = np.array([peak.tangent[1] - peak.tangent[0] for peak in batch.peaks])
    is_searched = is_in_bounds.copy()
    is_searched[2:] &= distances[:-2] < upper_bounds
    detrended = np.where(is_searched, inner - tangent_slopes * offsets, np.inf)
    valley_distances = TRIAL_HALF_WIDTHS[detrended.argmin(axis=0)] * half_widths
    lengths = _FOOT_MARGIN * np.minimum(upper_bounds, valley_distances) * is_in_bounds[0]

    noise_margins = batch.boxes - _NOISELESS_BOX_HALF_WIDTHS * half_widths.min(axis=0)
    min_lengths = parameters.MIN_FOOT_HALF_WIDTHS * half_widths + np.maximum(
        _NOISE_MARGIN_FACTORS * noise_margins, 1
    )
    return SIDE_SIGNS * np.maximum(lengths, min_lengths)


def extend_past_riders(batch: PeakBatch, offsets: Floats) -> Floats:
    """Return the foot `offsets`, each extended to the far limit of a removed peak fused with it.

    The extension is weighted, so that it varies continuously with the trace.
    """
    history = batch.history
    feet = (batch.positions + offsets + SIDE_SIGNS).round()
    rider_ranks = history.find_covering_ranks(feet, batch.ranks)
    has_rider = rider_ranks >= 0
    if not has_rider.any():
        return offsets
    extensions = np.take_along_axis(history.limits, rider_ranks, 1) - batch.positions - offsets
    rider_heights = np.where(has_rider, history.heights[rider_ranks], 1)
    fusion_weights = batch.find_remnants(feet) / (parameters.NEGLIGIBLE_FRACTION * rider_heights)
    distance_weights = 2 - np.abs(extensions) / (_FULL_EXTENSION_WIDTHS * batch.widths)
    return offsets + extensions * (np.minimum(fusion_weights, 1) * distance_weights.clip(0, 1))


def extend_past_shelves(batch: PeakBatch, offsets: Floats, level_sds: Floats) -> Floats:
    """Return the foot `offsets`, with a tail extended if it later falls to the front's level.

    Such a tail has ended on a shelf, and not on the baseline. The extension is weighted by the
    confidence in that, so that it varies continuously with the trace.
    """
    fronts, tails = offsets
    max_tails = batch.bounds[1] - batch.positions
    trials = tails + (np.minimum(_SHELF_SEARCH_FACTOR * tails, max_tails) - tails) * _SHELF_GRID
    positions = batch.positions + np.concatenate(([fronts], trials))
    levels = batch.means.compute_means(positions, batch.widths / 2)
    heights = levels[1:] - levels[0]
    shelf_heights = heights[0]
    min_heights = np.maximum(heights.min(axis=0), 0)
    peak_indices = np.arange(tails.size)
    rises = np.maximum.accumulate(heights)[heights.argmin(axis=0), peak_indices] - shelf_heights
    falls = shelf_heights - min_heights - _SHELF_RISE_PENALTY * rises
    has_shelf = (tails < max_tails) & (falls > 0)
    min_falls = parameters.NEGLIGIBLE_FRACTION * batch.heights + _MIN_FALL_SDS * level_sds
    confidences = np.minimum.reduce(
        [
            falls / min_falls - 1,
            _SHELF_RECOVERY_FACTOR * falls / np.where(has_shelf, shelf_heights, 1) - 1,
            2 - _SHELF_HEIGHT_PENALTY * shelf_heights / batch.heights,
        ]
    )
    is_past_shelf = heights <= min_heights + _SHELF_END_FRACTION * falls
    shelf_ends = trials[is_past_shelf.argmax(axis=0), peak_indices]
    return np.array([fronts, tails + (shelf_ends - tails) * (confidences.clip(0, 1) * has_shelf)])
