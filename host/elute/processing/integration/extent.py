"""Measures each peak's extent: its feet, and the curvature of the background between them.

Positions and distances are in samples.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration.apexes import Apex
from elute.processing.integration.feet import (
    extend_past_riders,
    extend_past_shelves,
    find_foot_offsets,
)
from elute.processing.integration.isolation import IsolatedPeak, RemovalHistory
from elute.processing.integration.peak_batch import SIDE_SIGNS, PeakBatch, iterate_batches
from elute.processing.signal.scales import NoiseModel

FootOffsets = tuple[float, float]  # from an apex to each foot, so the first is negative

_MIN_SAG = 0.01  # of the height; less does not bias the measured width
_SAG_WIDENING = 0.3  # relative width correction, per square root of the sag
_FOOT_BOX_HALF_WIDTHS = 0.8  # extra smoothing at a foot, where the trace is nearly straight
_COVERING_HEIGHT_FRACTION = 0.1  # a lower rider does not inflate its parent's measured width

# Background curvature
_REMNANT_GRID = np.linspace(-0.5, 1.5, 40)  # peak lengths from the first foot; covers the probes
_NEIGHBOUR_HALF_WIDTHS = 2  # kept between a probe and the next apex, to avoid its flank
_LEVEL_ERROR_SDS = 2  # noise allowance in the level of a probe
_PROBE_FRACTIONS = np.array([0.4, 0.7, 1.0])  # of the maximum distance beyond each foot
_MIN_PROBE_SAMPLES = 2  # a shorter probe measures no curvature
_MIN_PROBE_DIVISOR = 10  # nor does one under the peak's length / this
_PROBE_RAMP_SLOPE = 5  # fades the curvature in, from that minimum to 0.3 of the peak's length
_MIN_PROBE_SNR = 30  # below it, a longer probe is preferred
_MAX_PROBE_DISAGREEMENT = 1.5  # limits the curvature to this multiple of any probe's upper bound


@dataclass(frozen=True, eq=False)
class Extent:
    """A peak's limits as if it were integrated alone, with smaller peaks removed from the trace."""

    apex: Apex
    detected_apex: Apex  # before measurement; identifies the peak across calls
    feet: tuple[float, float]  # start and end position
    levels: tuple[float, float]  # of the trace at `feet`
    level_sd: float
    foot_offsets: FootOffsets  # before it is clipped at neighbouring apexes
    remnants: tuple[float, float]  # maximum signal from a removed peak at each foot
    uncovered_half_widths: tuple[float, float]  # excluding samples under sizeable removed peaks
    curvature: float  # quadratic coefficient of the background: half its second derivative

    @property
    def sag(self) -> float:
        """The background's depth below the chord between the feet, relative to the height."""
        first, last = self.feet
        return self.curvature * (last - first) ** 2 / 4 / self.apex.height

    def interpolate_chord(self, position: float) -> float:
        """Return the level of the chord between the feet at `position`, clipped to them."""
        first, last = self.feet
        start_level, end_level = self.levels
        if position <= first:
            return start_level
        if position >= last:
            return end_level
        return (end_level - start_level) / (last - first) * (position - first) + start_level


def measure_extents(
    history: RemovalHistory,
    signal: Floats,
    noise: NoiseModel,
    series_offsets: Mapping[Apex, FootOffsets],
) -> list[Extent]:
    """Return the extent of each peak that `history` removed from `signal`, sorted by position.

    `series_offsets` overrides the measured feet, by detected apex.
    """

    def measure_peaks(peaks: Sequence[IsolatedPeak]) -> Iterator[Extent]:
        for batch in iterate_batches(peaks, history, signal, noise):
            yield from _measure_batch(batch, series_offsets)

    extents = list(measure_peaks(history.peaks))
    # On a sagging background, the tangent cuts off the peak's base and narrows it.
    widened_peaks = []
    for peak, extent in zip(history.peaks, extents, strict=True):
        if extent.sag > _MIN_SAG:
            factor = 1 + _SAG_WIDENING * math.sqrt(min(extent.sag, 1))
            apex = replace(peak.apex, left=factor * peak.apex.left, right=factor * peak.apex.right)
            widened_peaks.append(peak._replace(apex=apex))
    for peak, extent in zip(widened_peaks, measure_peaks(widened_peaks), strict=True):
        extents[peak.rank] = extent
    return sorted(extents, key=lambda extent: extent.apex.at)


def _measure_batch(
    batch: PeakBatch, series_offsets: Mapping[Apex, FootOffsets]
) -> Iterator[Extent]:
    boxes = batch.boxes + _FOOT_BOX_HALF_WIDTHS * batch.half_widths.min(axis=0)
    level_sds = batch.noise.get_densities(boxes, batch.positions) / np.sqrt(boxes)

    fixed_offsets = [series_offsets.get(peak.detected_apex) for peak in batch.peaks]
    offsets = np.empty(batch.bounds.shape) if all(fixed_offsets) else find_foot_offsets(batch)
    for index, peak_offsets in enumerate(fixed_offsets):
        if peak_offsets:
            offsets[:, index] = peak_offsets
    offsets = extend_past_shelves(batch, extend_past_riders(batch, offsets), level_sds)
    feet = np.minimum(np.maximum(batch.positions + offsets, batch.bounds[0]), batch.bounds[1])
    levels = batch.means.compute_means(feet, boxes)
    curvatures = _measure_background_curvatures(batch, feet, levels, boxes, level_sds)
    levels -= curvatures * boxes**2 / 12  # removes the bias of a mean over a parabola

    pairs = (feet, levels, offsets, batch.find_remnants(feet), _count_uncovered_samples(batch))
    rows = zip(*(zip(*pair.tolist(), strict=True) for pair in pairs), strict=True)
    for peak, row, level_sd, curvature in zip(
        batch.peaks, rows, level_sds.tolist(), curvatures.tolist(), strict=True
    ):
        peak_feet, peak_levels, foot_offsets, remnants, uncovered_half_widths = row
        yield Extent(
            apex=peak.apex,
            detected_apex=peak.detected_apex,
            feet=peak_feet,
            levels=peak_levels,
            level_sd=level_sd,
            foot_offsets=foot_offsets,
            remnants=remnants,
            uncovered_half_widths=uncovered_half_widths,
            curvature=curvature,
        )


def _count_uncovered_samples(batch: PeakBatch) -> Floats:
    """Return the number of samples in each half-width that no sizeable removed peak covers."""
    history = batch.history
    apex_indices = batch.positions.astype(int)
    fronts, tails = batch.half_widths.astype(int)
    starts = np.concatenate((np.maximum(apex_indices - fronts, 0), apex_indices))
    ends = np.concatenate((apex_indices, np.minimum(apex_indices + tails, history.sample_count)))
    lengths = ends - starts
    # All the half-widths are laid end to end.
    flank_indices = np.arange(lengths.size).repeat(lengths)
    indices = np.arange(flank_indices.size) + (ends - lengths.cumsum())[flank_indices]
    peak_indices = flank_indices % apex_indices.size
    covering_ranks = history.find_covering_ranks(indices, batch.ranks[peak_indices])
    max_heights = _COVERING_HEIGHT_FRACTION * batch.heights[peak_indices]
    is_uncovered = history.heights[covering_ranks] < max_heights
    return np.bincount(flank_indices, is_uncovered, lengths.size).astype(float).reshape(2, -1)


def _measure_background_curvatures(
    batch: PeakBatch, feet: Floats, levels: Floats, boxes: Floats, level_sds: Floats
) -> Floats:
    """Return the background's quadratic coefficient, or 0 where the two sides disagree in sign.

    The trace is probed beyond each of `feet` with means over `boxes`, and compared with the chord
    through `levels`.
    """
    lengths = feet[1] - feet[0]
    has_neighbour = batch.bounds != [[0], [batch.history.sample_count - 1]]
    margins = _NEIGHBOUR_HALF_WIDTHS * batch.half_widths * has_neighbour
    max_distances = np.minimum(np.abs(batch.bounds - feet) - margins, lengths) / 2
    shorter_distances = max_distances.min(axis=0)
    is_measured = shorter_distances >= np.maximum(lengths / _MIN_PROBE_DIVISOR, _MIN_PROBE_SAMPLES)
    if not is_measured.any():
        return np.zeros(lengths.size)
    max_remnants = batch.find_remnants(feet[0] + np.multiply.outer(_REMNANT_GRID, lengths))
    level_errors = _LEVEL_ERROR_SDS * level_sds + max_remnants.max(axis=0) / 2

    with np.errstate(divide="ignore", invalid="ignore"):  # for the peaks that are discarded below
        distances = np.multiply.outer(_PROBE_FRACTIONS, max_distances)
        offsets = SIDE_SIGNS * distances
        chord_slopes = (levels[1] - levels[0]) / lengths
        probe_levels = batch.means.compute_means(feet + offsets, boxes)
        deviations = probe_levels - levels - chord_slopes * offsets
        signs = np.sign(deviations[-1, 0])
        curvatures = signs * deviations / distances / (lengths + distances)
        errors = level_errors / distances / (lengths + distances)
        upper_bounds = _MAX_PROBE_DISAGREEMENT * (curvatures + errors).min(axis=0)

        # Use the shortest probe that is well above the noise, and shrink its value by its error.
        noisy_probe_counts = (curvatures < _MIN_PROBE_SNR * errors).any(axis=1).sum(axis=0)
        probe_indices = np.minimum(noisy_probe_counts, _PROBE_FRACTIONS.size - 1)
        shrunk_curvatures = curvatures - errors**2 / np.maximum(curvatures, errors)
        estimates = np.minimum(probe_indices.choose(shrunk_curvatures), upper_bounds)
        harmonic_means = 2 * estimates.prod(axis=0) / estimates.sum(axis=0)
        weights = np.minimum(_PROBE_RAMP_SLOPE * shorter_distances / lengths - 0.5, 1)
        is_curved = is_measured & (estimates.min(axis=0) > 0)
        return np.where(is_curved, signs * harmonic_means * weights, 0.0)
