"""Finds the rows of a log that apply at a given time, and the age at which they become stale."""

from typing import NamedTuple

import numpy as np

from elute.model.trace import Floats

_NEIGHBOUR_COUNT = 5  # intervals on each side of a row
_MAX_INTERVAL_RATIO = 2.5  # relative to the median interval; allows one missed row
_MAX_SETBACK_S = 7200  # a longer backward step is treated as unsorted rows


class Validity(NamedTuple):
    """Age thresholds of a row, in seconds."""

    interval_s: float  # the next row is expected at this age
    current_s: float  # an older row is stale
    usable_s: float  # an older row is rejected; exceeds `current_s` only in an irregular log


class Timeline:
    """The times of a log's rows, sorted for lookup."""

    def __init__(self, times_s: Floats) -> None:
        """Index `times_s`, which is not empty and is in the order that the rows were written."""
        self._order = np.argsort(times_s, kind="stable")
        self._sorted_s = times_s[self._order]
        steps_s = np.diff(times_s)
        setback_indices = np.flatnonzero(steps_s < 0)
        self._is_chronological = setback_indices.size <= max(1, steps_s.size // 10)
        if not self._is_chronological:
            steps_s = np.diff(self._sorted_s)
            setback_indices = setback_indices[:0]
        self._step_indices = np.flatnonzero(steps_s > 0)
        self._intervals_s = steps_s[self._step_indices]
        self._repeated_spans_s = [
            (times_s[index + 1], times_s[index] + self._get_interval_s(int(index)))
            for index in setback_indices
            if -steps_s[index] <= _MAX_SETBACK_S
        ]
        self.start_s = float(self._sorted_s[0])
        self.end_s = float(self._sorted_s[-1])

    def is_repeated(self, time_s: float) -> bool:
        """Return True if the log's clock passed `time_s` twice."""
        return any(start_s <= time_s < end_s for start_s, end_s in self._repeated_spans_s)

    def find_rows(self, time_s: float) -> tuple[list[int], float, Validity]:
        """Return the indices, age and validity of the latest rows at or before `time_s`."""
        end = int(np.searchsorted(self._sorted_s, time_s, side="right"))
        row_time_s = float(self._sorted_s[end - 1])
        start = int(np.searchsorted(self._sorted_s, row_time_s))
        row_indices = [int(row) for row in self._order[start:end]]
        validity = self._compute_validity(row_indices[-1] if self._is_chronological else end - 1)
        return row_indices, time_s - row_time_s, validity

    def _get_interval_s(self, index: int) -> float:
        return self._compute_validity(index).interval_s

    def _compute_validity(self, index: int) -> Validity:
        """Return the age thresholds of the row at `index`.

        They are derived from the neighbouring intervals, as the row's interval may be an outage.
        """
        step_index = int(np.searchsorted(self._step_indices, index))
        before_s = self._intervals_s[max(0, step_index - _NEIGHBOUR_COUNT) : step_index]
        row_interval_s = self._intervals_s[step_index : step_index + 1]
        after_s = self._intervals_s[step_index + 1 : step_index + 1 + _NEIGHBOUR_COUNT]
        neighbours_s = np.sort([*before_s, *after_s] or [*row_interval_s] or [0.0])
        median_s = float(neighbours_s[(neighbours_s.size - 1) // 2])
        current_s = float(neighbours_s[neighbours_s <= _MAX_INTERVAL_RATIO * median_s].max())
        if row_interval_s.size and row_interval_s[0] <= _MAX_INTERVAL_RATIO * median_s:
            current_s = max(current_s, float(row_interval_s[0]))
        regular_count = np.count_nonzero(abs(neighbours_s - median_s) <= median_s / 4)
        if regular_count >= max(2, 0.7 * neighbours_s.size):
            return Validity(median_s, current_s, current_s)
        return Validity(
            median_s, current_s, float(max(current_s, *(row_interval_s.tolist() or neighbours_s)))
        )
