"""Selects which integrated peaks are fitted together and which are not fitted."""

from collections.abc import Iterator, Sequence

from elute.model.method.enhancement import FitGroup
from elute.processing.integration.clusters import (
    Batch,
    compute_span,
    find_clusters,
    split_into_batches,
)
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.signal.grid import Grid

_MAX_AUTOMATIC_PEAKS = 6  # in one fit
_RESOLVED_VALLEY_FRACTION = (
    0.002  # of the lower peak; a drop at such a valley is as accurate as a fit
)
_MINOR_HEIGHT_FRACTION = 0.02  # of the neighbour's height; below the shape error at its foot


def find_minor_riders(peaks: Sequence[MeasuredPeak]) -> list[MeasuredPeak]:
    """Return the riders in `peaks` so small or narrow that a skim is more accurate than a fit."""
    return [
        rider
        for cluster in find_clusters(peaks)
        for rider in cluster
        if "rider" in rider.flags
        and any(
            abs(rider.height) < _MINOR_HEIGHT_FRACTION * abs(parent.height)
            or 3 * rider.width < parent.width
            for parent in cluster
            if parent is not rider and parent.first <= rider.apex <= parent.last
        )
    ]


def plan_fit_batches(
    peaks: Sequence[MeasuredPeak], groups: Sequence[FitGroup], grid: Grid
) -> Iterator[tuple[Batch, FitGroup | None]]:
    """Yield each batch to fit, with its group from the method's `groups` or None.

    Each of `peaks` is a member of exactly one batch. A group takes only the peaks with the sign of
    its largest. `grid` converts indices to times.
    """
    ungrouped = list(peaks)
    for group in groups:
        inside = [peak for peak in ungrouped if group.contains_time(grid.get_time_s(peak.apex))]
        if inside:
            largest = max(inside, key=lambda peak: abs(peak.area))
            members = [peak for peak in inside if peak.area * largest.area > 0]
            ungrouped = [peak for peak in ungrouped if all(peak is not other for other in members)]
            yield Batch(members, _find_adjacent_peaks(members, peaks)), group
    grouped = [peak for peak in peaks if groups and all(peak is not other for other in ungrouped)]
    for sign in (1, -1):
        for cluster in find_clusters(
            [peak for peak in ungrouped if (peak.height > 0) == (sign > 0)]
        ):
            for chain in _split_at_resolved_valleys(cluster):
                for members, guards in split_into_batches(chain, _MAX_AUTOMATIC_PEAKS):
                    yield Batch(members, guards + _find_adjacent_peaks(members, grouped)), None


def _find_adjacent_peaks(
    members: list[MeasuredPeak], others: Sequence[MeasuredPeak]
) -> list[MeasuredPeak]:
    """Return the peaks in `others` that touch `members` and have the same sign."""
    first, last = compute_span(members)
    same_sign = (peak for peak in others if peak.height * members[0].height > 0)
    adjacent = (peak for peak in same_sign if peak.last >= first and peak.first <= last)
    return [peak for peak in adjacent if all(peak is not member for member in members)]


def _split_at_resolved_valleys(cluster: list[MeasuredPeak]) -> Iterator[list[MeasuredPeak]]:
    """Yield the runs of mutually unresolved peaks in `cluster`."""
    start = 0
    for index in range(1, len(cluster)):
        before, after = cluster[index - 1 : index + 1]
        valley_height = max(before.profile[-3:].mean(), after.profile[:3].mean()) - 2 * after.noise
        is_rider = compute_span(cluster[start:index])[1] > after.first or "rider" in before.flags
        low, high = sorted((abs(before.height), abs(after.height)))
        if not is_rider and (
            valley_height < _RESOLVED_VALLEY_FRACTION * low or low < _MINOR_HEIGHT_FRACTION * high
        ):
            yield cluster[start:index]
            start = index
    yield cluster[start:]
