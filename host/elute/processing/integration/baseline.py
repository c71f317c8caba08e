"""Computes the baseline as the shortest path between an upper and a lower bound.

The baseline may not pass above the trace, nor further below a valley than the overlap of the
adjacent peaks explains. The shortest such path is the taut string of Davies and Kovac (2001). It is
straight under fused peaks, follows a background hump, and varies continuously with the trace.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.extent import Extent
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.windows import WindowMeans

_NODE_FRACTIONS = np.linspace(0, 1, 13)  # of the distance from an apex to each foot
_NODE_BOX_DIVISOR = 4  # a mean over the distance to the apex / this does not include the top
_TOLERANCE_SDS = 2.0  # the baseline may pass this far above the smoothed trace, for noise
_CONTACT_TOLERANCES = 1.5  # a foot within this many tolerances of the baseline is on it

_MAX_HEIGHT_CORRECTION = 3  # limits the factor by which a fused peak's height is revised
_WIDTH_CORRECTION_EXPONENT = 0.3  # a tangent underestimates the width less than the height
_MAX_RISE_HEIGHTS = 2  # a larger level difference between two apexes is background slope

_NEIGHBOUR_OFFSETS = np.arange(-7, 9)  # the 8 peaks on each side may contribute to a valley
_OVERLAP_HEIGHT_FACTOR = 1.5  # safety factor, because a fused peak's height is underestimated
_MAX_CLEARANCE_LAG = 11  # peaks on each side that are checked against a foot; bounds the cost
_CROWDED_DEPTH_FRACTION = 0.05  # of the height; scales the baseline's depth below a crowded foot
_EPSILON = 1e-9  # avoids division by zero


class Baseline(NamedTuple):
    """A polyline, which is meaningful only under the peaks."""

    positions: Floats  # of the nodes, in samples
    levels: Floats
    is_on_trace: NDArray[np.bool_]  # True at the nodes where a peak may start or end

    def interpolate_levels(self, points: Floats) -> Floats:
        return np.interp(points, self.positions, self.levels)


class _PeakTable(NamedTuple):
    """The dimensions of the peaks, as arrays in order of position."""

    positions: Floats
    heights: Floats
    lefts: Floats  # half-widths
    rights: Floats


def compute_baseline(
    extents: Sequence[Extent], means: WindowMeans, noise: NoiseModel, is_common: bool
) -> Baseline:
    """Return the baseline under `extents`.

    If `is_common`, it is never raised towards a valley between fused peaks.
    """
    apexes = [extent.apex for extent in extents]
    rows = np.array([(apex.at, apex.height, apex.left, apex.right) for apex in apexes])
    peaks = _PeakTable(*rows.T)
    boxes = np.array([apex.box(noise) for apex in apexes])
    densities = np.array([noise.get_density(apex.width / 2, apex.at) for apex in apexes])
    bounds = _BaselineBounds(extents, peaks, boxes, densities, means)

    # A fused peak was measured above a tangent, which excludes its base. Correct its dimensions
    # with a first-pass baseline.
    first_pass_levels = bounds.compute_baseline(peaks).interpolate_levels(peaks.positions)
    full_heights = means.compute_means(peaks.positions, boxes) - first_pass_levels
    height_factors = np.clip(full_heights / peaks.heights, 1, _MAX_HEIGHT_CORRECTION)
    width_factors = height_factors**_WIDTH_CORRECTION_EXPONENT
    corrected = _PeakTable(
        peaks.positions,
        peaks.heights * height_factors,
        peaks.lefts * width_factors,
        peaks.rights * width_factors,
    )
    return bounds.compute_baseline(corrected, is_common)


class _BaselineBounds:
    """The constraints on the baseline, at nodes under each peak.

    `boxes` and `densities` are each peak's smoothing length and noise density. Levels are stored
    with the background's curvature subtracted, so that a straight segment of the taut string
    follows that curvature.
    """

    def __init__(
        self,
        extents: Sequence[Extent],
        peaks: _PeakTable,
        boxes: Floats,
        densities: Floats,
        means: WindowMeans,
    ) -> None:
        apexes = peaks.positions
        feet = np.array([extent.feet for extent in extents])
        nodes = apexes[:, None, None] * (1 - _NODE_FRACTIONS) + feet[:, :, None] * _NODE_FRACTIONS
        nodes = np.sort(nodes, axis=None)
        nodes = nodes[np.append(True, nodes[1:] > nodes[:-1])]
        foot_nodes = nodes.searchsorted(feet)
        self._nodes = nodes

        # Smooth more at nodes far from any apex, where it causes no bias.
        nearest_apexes = apexes[np.searchsorted((apexes[1:] + apexes[:-1]) / 2, nodes)]
        half_widths = np.interp(nodes, apexes, np.minimum(peaks.lefts, peaks.rights))
        unbiased_boxes = np.minimum(np.abs(nodes - nearest_apexes) / _NODE_BOX_DIVISOR, half_widths)
        node_boxes = np.maximum(np.interp(nodes, apexes, boxes), unbiased_boxes)
        node_densities = np.interp(nodes, apexes, densities)
        self._tolerances = _TOLERANCE_SDS * node_densities / np.sqrt(node_boxes)

        # The baseline that each peak would have in isolation is always allowed.
        self._arcs = np.zeros(nodes.size)
        isolated_levels = np.full(nodes.size, np.inf)
        is_covered = np.zeros(nodes.size, bool)  # by a taller peak
        is_outer_foot = np.zeros(foot_nodes.shape, bool)
        for index in np.argsort(-peaks.heights).tolist():
            extent = extents[index]
            span = slice(foot_nodes[index, 0], foot_nodes[index, 1] + 1)
            offsets = nodes[span] - nodes[span.start]
            length = offsets.item(-1)
            start_level, end_level = extent.levels
            # Curvature measured under a taller peak belongs to that peak, not to the background.
            covered_length = float((offsets[1:] - offsets[:-1]) @ is_covered[span][1:])
            weight = max(0, 1 - 2 * covered_length / length)
            arc = weight * extent.curvature * offsets * (offsets - length)
            chord = start_level + (end_level - start_level) / length * offsets
            self._arcs[span] += arc
            isolated_levels[span] = np.minimum(isolated_levels[span], chord + arc)
            is_outer_foot[index] = ~is_covered[foot_nodes[index]]
            is_covered[span] = True
        self._trace = means.compute_means(nodes, node_boxes) - self._arcs
        self._isolated_levels = isolated_levels - self._arcs

        # Each pair of adjacent peaks has a row of two boundary nodes: the feet on each side of a
        # gap, or the valley twice if the peaks overlap.
        ends = np.maximum.accumulate(foot_nodes[:, 1])
        starts = np.minimum.accumulate(foot_nodes[::-1, 0])[::-1]
        self._boundaries = np.column_stack((ends[:-1], starts[1:]))
        apex_nodes = nodes.searchsorted(apexes)
        for index in np.flatnonzero(ends[:-1] >= starts[1:]).tolist():
            span = slice(apex_nodes[index], apex_nodes[index + 1] + 1)
            valley = _find_valley(nodes[span], self._trace[span], peaks.heights[index : index + 2])
            self._boundaries[index] = apex_nodes[index] + valley

        # The baseline is pinned to a foot that is clear of other peaks. The constraint relaxes
        # continuously as the clearance falls short, and vanishes at one half-width short.
        shortfalls = (parameters.CLEARANCE_HALF_WIDTHS - _measure_clearances(peaks, feet)).clip(0)
        is_pinned = is_outer_foot & (shortfalls < 1)
        depth_scales = _CROWDED_DEPTH_FRACTION * peaks.heights[:, None]
        depths = depth_scales * shortfalls**2 / np.maximum(1 - shortfalls, _EPSILON)
        foot_levels = np.array([extent.levels for extent in extents])
        foot_levels -= [extent.remnants for extent in extents]
        self._pinned_nodes = foot_nodes[is_pinned]
        self._pinned_levels = (foot_levels - depths)[is_pinned] - self._arcs[self._pinned_nodes]

    def compute_baseline(self, peaks: _PeakTable, is_common: bool = False) -> Baseline:
        """Return the shortest baseline within the bounds.

        It passes through each foot that is clear of other peaks. It may lie below each valley by
        the estimated overlap of `peaks`, or by any depth if `is_common`.
        """
        nodes = self._nodes
        boundaries = self._boundaries
        isolated = self._isolated_levels
        tolerances = self._tolerances
        pinned = self._pinned_nodes
        is_gap = boundaries[:, :1] < boundaries[:, 1:]

        lower = np.full(nodes.size, -np.inf)
        valley_levels = (self._trace - tolerances)[boundaries]
        boundary_levels = np.where(is_gap, isolated[boundaries], valley_levels)
        depths = _estimate_overlaps(peaks, nodes[boundaries].mean(axis=1))
        depths[is_common & ~is_gap[:, 0]] = np.inf
        lower[boundaries] = np.minimum(boundary_levels - depths[:, None], isolated[boundaries])
        # A common baseline is pinned only beside a gap.
        is_pinnable = np.full(nodes.size, not is_common)
        is_pinnable[boundaries[is_gap[:, 0]]] = True
        is_active = is_pinnable[pinned]
        lower[pinned[is_active]] = np.maximum(lower[pinned], self._pinned_levels)[is_active]

        upper = self._trace + tolerances
        upper[boundaries] = np.where(is_gap, isolated[boundaries], upper[boundaries])
        upper[[0, -1]] = isolated[[0, -1]]
        lower[[0, -1]] = isolated[[0, -1]]

        levels = compute_taut_string(nodes, np.minimum(lower, upper), upper)
        is_on_trace = levels >= upper
        is_on_trace[boundaries] |= is_gap & (levels > isolated - tolerances)[boundaries]
        is_on_trace[pinned] |= (levels > self._trace - _CONTACT_TOLERANCES * tolerances)[pinned]
        return Baseline(nodes, levels + self._arcs, is_on_trace)


def _find_valley(positions: Floats, trace: Floats, heights: Floats) -> int:
    """Return the index of the minimum of `trace`, which runs between apexes of two `heights`.

    Any slope that the heights cannot explain is subtracted first.
    """
    if positions.size < 2:
        return 0
    rise = trace[-1] - trace[0]
    explained_rise = np.clip(rise, -_MAX_RISE_HEIGHTS * heights[0], _MAX_RISE_HEIGHTS * heights[1])
    drift = (rise - explained_rise) * (positions - positions[0]) / (positions[-1] - positions[0])
    return int((trace - drift).argmin())


def _estimate_overlaps(peaks: _PeakTable, valleys: Floats) -> Floats:
    """Return the maximum signal that `peaks` plausibly contribute at each position in `valleys`.

    Each peak is modelled as a Gaussian that is taller and wider than measured.
    """
    neighbours = np.arange(valleys.size)[:, None] + _NEIGHBOUR_OFFSETS
    is_valid = (neighbours >= 0) & (neighbours <= valleys.size)
    indices = neighbours.clip(0, peaks.positions.size - 1)
    half_widths = np.where(_NEIGHBOUR_OFFSETS > 0, peaks.lefts[indices], peaks.rights[indices])
    distances = (valleys[:, None] - peaks.positions[indices]) / half_widths
    decays = np.exp(-((distances / parameters.OVERLAP_HALF_WIDTHS) ** 2))
    return (peaks.heights[indices] * (_OVERLAP_HEIGHT_FACTOR * decays) * is_valid).sum(axis=1)


def _measure_clearances(peaks: _PeakTable, feet: Floats) -> Floats:
    """Return the distance from each of `feet` to the nearest other peak, in its half-widths.

    A peak is ignored if its height is negligible, or if it is both far wider and lower.
    """
    widths = peaks.lefts + peaks.rights
    clearances = np.full(feet.shape, np.inf)
    for lag in range(1, min(widths.size, _MAX_CLEARANCE_LAG + 1)):
        earlier = slice(None, -lag)
        later = slice(lag, None)
        for side, current, neighbour, sign, half_widths in (
            (0, later, earlier, 1, peaks.rights),
            (1, earlier, later, -1, peaks.lefts),
        ):
            gaps = sign * (feet[current, side] - peaks.positions[neighbour])
            is_far_wider = widths[neighbour] > parameters.BACKGROUND_RATIO * widths[current]
            min_fractions = np.where(is_far_wider, 1, parameters.NEGLIGIBLE_FRACTION)
            is_significant = peaks.heights[neighbour] > min_fractions * peaks.heights[current]
            distances: Floats = np.where(is_significant, gaps / half_widths[neighbour], np.inf)
            nearest: Floats = clearances[current, side]
            np.minimum(nearest, distances, out=nearest)
    return clearances


def compute_taut_string(positions: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the shortest path between `lower` and `upper`, which must be equal at both ends."""
    path = upper.copy()
    segments = list(pairwise(np.flatnonzero(lower == upper).tolist()))
    while segments:
        start, end = segments.pop()
        if end - start < 2:
            continue
        inner = slice(start + 1, end)
        slope = (path[end] - path[start]) / (positions[end] - positions[start])
        chord = path[start] + slope * (positions[inner] - positions[start])
        violations = np.maximum(chord - upper[inner], lower[inner] - chord)
        path[inner] = chord
        # The path touches the bound at the node where the chord violates it most.
        worst = int(violations.argmax())
        if violations[worst] > 0:
            node = start + 1 + worst
            path[node] = min(max(chord[worst], lower[node]), upper[node])
            segments += [(start, node), (node, end)]
    return path
