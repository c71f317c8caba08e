"""Groups adjacent peaks into clusters, and splits those into batches small enough to fit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from elute.processing.integration.measure import MeasuredPeak


class Batch(NamedTuple):
    """`members` is solved for. `guards` are its neighbours in a long chain, which reach into it."""

    members: list[MeasuredPeak]
    guards: list[MeasuredPeak]

    @property
    def peaks(self) -> list[MeasuredPeak]:
        return sorted(self.members + self.guards, key=lambda peak: peak.apex)


def compute_span(peaks: Sequence[MeasuredPeak]) -> tuple[int, int]:
    return min(peak.first for peak in peaks), max(peak.last for peak in peaks)


def find_clusters(peaks: Sequence[MeasuredPeak], gap: float = 0) -> list[list[MeasuredPeak]]:
    """Group `peaks` that are at most `gap` points apart. Each cluster is in time order."""
    groups: list[list[MeasuredPeak]] = []
    cluster_end = -float("inf")
    for peak in sorted(peaks, key=lambda peak: peak.first):
        if peak.first > cluster_end + gap:
            groups.append([])
        groups[-1].append(peak)
        cluster_end = max(cluster_end, peak.last)
    return [sorted(cluster, key=lambda peak: peak.apex) for cluster in groups]


def split_into_batches(cluster: list[MeasuredPeak], max_count: int) -> Iterator[Batch]:
    """Split a `cluster` of more than `max_count` peaks at its deepest valleys."""
    first = 0
    while len(cluster) - first > max_count:
        cuts = range(first + max_count // 2, first + max_count + 1)
        end = min(
            cuts, key=lambda index: _compute_valley_fraction(cluster[index - 1], cluster[index])
        )
        yield Batch(cluster[first:end], [*cluster[max(0, first - 1) : first], cluster[end]])
        first = end
    yield Batch(cluster[first:], cluster[max(0, first - 1) : first])


def _compute_valley_fraction(before: MeasuredPeak, after: MeasuredPeak) -> float:
    level = max(abs(before.profile[-1]), abs(after.profile[0]))
    return float(level / max(min(abs(before.height), abs(after.height)), 1e-300))
