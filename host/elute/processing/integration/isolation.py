"""Measures the apexes one at a time, each on a trace from which the earlier ones are removed.

Narrow, low peaks come first, so that they do not end a larger peak's tail. A removed peak is
replaced by its tangent. Positions and widths are in samples.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.apex_measurement import measure_apex, remove_background_humps
from elute.processing.integration.apexes import Apex
from elute.processing.signal.scales import NoiseModel

type Indices = NDArray[np.intp]

_REMNANT_HEIGHT_FACTOR = 4  # safety factor on the Gaussian estimate of a removed peak's remnant
_HUMP_HALF_WIDTHS = 1.5  # on each side of a hump's apex, where riders are searched for
_NO_RANK = -1  # also the index of the final zero in each array of a `RemovalHistory`


class IsolatedPeak(NamedTuple):
    """A peak as measured without the peaks of lower `rank`."""

    rank: int  # in the order of removal
    apex: Apex
    detected_apex: Apex  # before measurement
    bounds: tuple[int, int]  # first and last index between the adjacent apexes that remain
    span: slice  # of `tangent` in the trace
    tangent: Floats


class RemovalHistory:
    """The removed `peaks`, and which of them covered each sample at each rank.

    `heights`, `widths`, `remnants` and the columns of `limits` are indexed by rank.
    """

    def __init__(self, sample_count: int, max_peak_count: int) -> None:
        self.sample_count = sample_count
        self.peaks: list[IsolatedPeak] = []
        self.heights = np.zeros(max_peak_count + 1)
        self.widths = np.zeros(max_peak_count + 1)
        self.remnants = np.zeros(max_peak_count + 1)  # the maximum signal left below the tangent
        self.limits = np.zeros((2, max_peak_count + 1), int)
        self.latest_ranks = np.full(sample_count, _NO_RANK, np.int32)
        # For each removal, the part of `latest_ranks` that it overwrote, from index `_offsets`.
        self._overwritten_ranks = np.empty(0, np.int32)
        self._offsets = np.zeros(max_peak_count + 1, int)

    def add_peak(self, peak: IsolatedPeak) -> None:
        rank, apex, _, _, span, tangent = peak
        first = span.start
        last = span.stop - 1
        self.peaks.append(peak)
        self.heights[rank] = apex.height
        self.widths[rank] = apex.width
        self.limits[:, rank] = (first, last)
        # The tangent of a fused peak touches it above its base, at this many half-widths.
        contact_distance = min((apex.at - first) / apex.left, (last - apex.at) / apex.right)
        self.remnants[rank] = _REMNANT_HEIGHT_FACTOR * apex.height * 0.5 ** (contact_distance**2)
        start = self._offsets.item(rank)
        end = self._offsets[rank + 1] = start + tangent.size
        if end > self._overwritten_ranks.size:
            self._overwritten_ranks = np.resize(self._overwritten_ranks, 2 * end)
        self._overwritten_ranks[start:end] = self.latest_ranks[span]
        self.latest_ranks[span] = rank

    def find_covering_ranks(self, positions: Floats | Indices, ranks: Indices) -> Indices:
        """Return the rank of the last peak before `ranks` to be removed at `positions`, or -1."""
        indices = positions.astype(int).clip(0, self.sample_count - 1)
        covering_ranks = self.latest_ranks[indices].astype(np.intp)
        while (is_later := covering_ranks >= ranks).any():
            later_ranks = covering_ranks[is_later]
            offsets = self._offsets[later_ranks] + indices[is_later] - self.limits[0, later_ranks]
            covering_ranks[is_later] = self._overwritten_ranks[offsets]
        return covering_ranks

    def iterate_residuals(self, signal: Floats, ranks: Sequence[int]) -> Iterator[Floats]:
        """Yield `signal` without the peaks before each of the ascending `ranks`, in one array."""
        residual = signal.copy()
        removed_count = 0
        for rank in ranks:
            for peak in self.peaks[removed_count:rank]:
                residual[peak.span] = peak.tangent
            removed_count = rank
            yield residual


def isolate_peaks(apexes: Sequence[Apex], signal: Floats, noise: NoiseModel) -> RemovalHistory:
    """Measure and remove each of `apexes` that is a peak. They must point upwards in `signal`."""
    apexes = remove_background_humps(apexes, signal)
    history = RemovalHistory(signal.size, len(apexes))
    residual = signal.copy()
    pending_positions = [-1, *(apex.at for apex in apexes), signal.size]
    for detected in sorted(apexes, key=lambda apex: apex.height * apex.width**2):
        index = bisect_left(pending_positions, detected.at)
        del pending_positions[index]
        bounds = (int(pending_positions[index - 1]) + 1, int(pending_positions[index]) - 1)
        measured = measure_apex(detected, residual, bounds, noise)
        if measured is None or _is_hump(measured.apex, history):
            continue
        apex, first, tangent = measured
        span = slice(first, first + tangent.size)
        history.add_peak(IsolatedPeak(len(history.peaks), apex, detected, bounds, span, tangent))
        residual[span] = tangent
    return history


def _is_hump(apex: Apex, history: RemovalHistory) -> bool:
    """Return True if `apex` carries a much narrower peak of comparable height."""
    start = max(0, int(apex.at - _HUMP_HALF_WIDTHS * apex.left))
    end = int(apex.at + _HUMP_HALF_WIDTHS * apex.right)
    ranks = history.latest_ranks[start:end]
    if ranks.max(initial=_NO_RANK) == _NO_RANK:
        return False
    is_comparable = history.heights[ranks] > parameters.HUMP_RIDER_HEIGHT * apex.height
    is_narrower = history.widths[ranks] < parameters.HUMP_RIDER_WIDTH * apex.width
    return bool((is_comparable & is_narrower).any())
