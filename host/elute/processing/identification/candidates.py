"""Retention windows, and the peaks that lie in them."""

import math
from collections.abc import Mapping
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elute.model.method import Compound
from elute.processing.identification.evidence import ExpectedPeak, compute_log_sizes
from elute.processing.identification.observed_peaks import ObservedPeak

type Indices = NDArray[np.intp]


class RetentionWindow[Target: Compound | ExpectedPeak = Compound](NamedTuple):
    compound: Target
    expected_rt_s: float
    tolerance_s: float

    @staticmethod
    def from_expected_rt(compound: Compound, expected_rt_s: float) -> RetentionWindow:
        """Return the window of `compound` around `expected_rt_s`."""
        return RetentionWindow(compound, expected_rt_s, compound.compute_tolerance_s(expected_rt_s))

    @property
    def start_s(self) -> float:
        return self.expected_rt_s - self.tolerance_s

    @property
    def end_s(self) -> float:
        return self.expected_rt_s + self.tolerance_s

    def contains(self, time_s: float) -> bool:
        return self.start_s <= time_s <= self.end_s

    def format_range(self) -> str:
        return f"between {self.start_s:.1f} and {self.end_s:.1f} s"


class CandidatePeaks:
    """A run's peaks as arrays in elution order. `keys` has the caller's index of each."""

    def __init__(self, peaks_by_key: Mapping[int, ObservedPeak]) -> None:
        self.keys = sorted(peaks_by_key, key=lambda key: peaks_by_key[key].rt_s)
        self.peaks = [peaks_by_key[key] for key in self.keys]
        columns = np.array(self.peaks, dtype=float).reshape(-1, len(ObservedPeak._fields)).T.copy()
        self.rts_s, self.areas, self.widths_s, self.edge_offsets_s, self.rt_sds_s = columns
        self.log_sizes = compute_log_sizes(self.areas)
        known_widths_s = [peak.width_s for peak in self.peaks if peak.width_s]
        self.median_width_s = median(known_widths_s) if known_widths_s else math.inf
        self._max_edge_offset_s = float(np.abs(self.edge_offsets_s).max(initial=0))

    def find_between(self, start_s: float, end_s: float) -> Indices:
        """Return the indices of the peaks with an apex from `start_s` to `end_s`."""
        return np.arange(self.rts_s.searchsorted(start_s), self.rts_s.searchsorted(end_s, "right"))

    def find_in_window(self, window: RetentionWindow | RetentionWindow[ExpectedPeak]) -> Indices:
        """Return the indices of the peaks in `window`, by their apex or allowing for overload."""
        offset_s = window.compound.edge_offset_s or 0
        start_s = min(window.start_s, window.expected_rt_s + offset_s)
        end_s = max(window.end_s, window.expected_rt_s + offset_s)
        indices = self.find_between(
            start_s - self._max_edge_offset_s, end_s + self._max_edge_offset_s
        )
        rts_s = self.rts_s[indices]
        edges_s = rts_s + self.edge_offsets_s[indices]
        has_apex_inside = (rts_s >= start_s) & (rts_s <= end_s)
        # Overload leaves the nominal time between the apex and the stable edge.
        has_edge_inside = np.where(rts_s < start_s, edges_s >= start_s, edges_s <= end_s)
        return indices[has_apex_inside | has_edge_inside]

    def find_largest(self, indices: Indices) -> int:
        """Return the one of `indices` whose peak has the largest absolute area."""
        return int(indices[np.abs(self.areas[indices]).argmax()])
