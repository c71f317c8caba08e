"""Divides time into the hours and days of a site's clock, whose UTC offset may change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain
from typing import Self

import numpy as np
from numpy.typing import NDArray

from elute.model.trace import Floats
from elute.monitoring.site.database import Site
from elute.monitoring.site.times import DAY_S, format_iso_time, parse_time_s

HOUR_S = 3600
ROUNDING_S = 0.5  # times are shown to the second, and belong to the period that is shown

type Indices = NDArray[np.intp]


def format_iso_times(times_s: Floats, offsets_s: Floats) -> list[str]:
    """Return `format_iso_time` of each of `times_s` with its offset in `offsets_s`."""
    local_times = (times_s.round() + offsets_s).astype(np.int64).astype("datetime64[s]")
    zones = {offset_s: format_iso_time(0, offset_s)[19:] for offset_s in set(offsets_s.tolist())}
    return [
        text + zones[offset_s]
        for text, offset_s in zip(local_times.astype(str).tolist(), offsets_s.tolist(), strict=True)
    ]


@dataclass(frozen=True)
class SiteClock:
    """The UTC offset as a step function: `offsets_s[i + 1]` applies from `changes_s[i]`."""

    changes_s: Floats
    offsets_s: Floats

    @classmethod
    def from_cycles(cls, times_s: Floats, offsets_s: Floats) -> Self:
        """Return the clock that recorded cycles at the sorted `times_s` with `offsets_s`.

        The time of a change is not stored. It is taken as a whole hour between the two cycles.
        """
        indices = np.flatnonzero(np.diff(offsets_s)) + 1
        new_offsets_s = offsets_s[indices]
        first_local_s = times_s[indices] + ROUNDING_S + new_offsets_s
        middle_local_s = first_local_s - (times_s[indices] - times_s[indices - 1]) / 2
        hours = np.minimum(np.ceil(middle_local_s / HOUR_S), np.floor(first_local_s / HOUR_S))
        changes_s = np.maximum.accumulate(hours * HOUR_S - new_offsets_s)
        return cls(changes_s, np.concatenate([offsets_s[:1], new_offsets_s]))

    def get_offsets_s(self, times_s: Floats) -> Floats:
        return self.offsets_s[self.changes_s.searchsorted(times_s + ROUNDING_S, "right")]

    def get_offset_s(self, time_s: float) -> int:
        return int(self.offsets_s[self.changes_s.searchsorted(time_s + ROUNDING_S, "right")])

    def format_time(self, time_s: float) -> str:
        """Return `time_s` in ISO 8601, with the UTC offset that applied then."""
        return format_iso_time(time_s, self.get_offset_s(time_s))

    def format_times(self, times_s: Floats) -> list[str]:
        return format_iso_times(times_s, self.get_offsets_s(times_s))

    def parse_time_s(self, value: str | datetime) -> float:
        """Return the Unix time of `value`. Without a time zone, it is a reading of this clock."""
        local_changes_s = self.changes_s + self.offsets_s[:-1]
        index = local_changes_s.searchsorted(parse_time_s(value, 0), "right")
        return parse_time_s(value, int(self.offsets_s[index]))

    def to_local_datetime(self, time_s: float) -> datetime:
        """Return the clock's reading at `time_s`, without a time zone."""
        local_s = round(time_s) + self.get_offset_s(time_s)
        return datetime.fromtimestamp(local_s, UTC).replace(tzinfo=None)

    def build_hour_edges_s(self, start_s: float, end_s: float) -> Floats:
        """Return the Unix time of each whole hour from `start_s` up to `end_s`."""
        bounds_s = np.clip([start_s, *self.changes_s, end_s], start_s, end_s)
        edges_s = [
            np.arange(first_s + -(first_s + offset_s) % HOUR_S, last_s, HOUR_S).round()
            for first_s, last_s, offset_s in zip(
                bounds_s[:-1], bounds_s[1:], self.offsets_s, strict=True
            )
        ]
        return np.concatenate(edges_s)

    def find_day_starts(self, hour_edges_s: Floats) -> Indices:
        """Return the indices of the `hour_edges_s`, after the first, at which the date advances."""
        days = (hour_edges_s + self.get_offsets_s(hour_edges_s)) // DAY_S
        return np.flatnonzero(np.diff(np.maximum.accumulate(days))) + 1


def load_clock(
    sites: Sequence[Site], place: str, start_s: float = -math.inf, end_s: float = math.inf
) -> SiteClock:
    """Return the clock that recorded the cycles of `place`, or UTC if there are none.

    It is valid from `start_s` to `end_s`.
    """
    statement = """
        SELECT time_s, utc_offset_s FROM cycle WHERE place = ?1 AND time_s
        BETWEEN coalesce((SELECT max(time_s) FROM cycle WHERE place = ?1 AND time_s < ?2), ?2)
        AND coalesce((SELECT min(time_s) FROM cycle WHERE place = ?1 AND time_s > ?3), ?3)
    """
    rows = chain.from_iterable(site.execute(statement, place, start_s, end_s) for site in sites)
    cells = np.fromiter(chain.from_iterable(rows), float)
    times_s, offsets_s = (cells if cells.size else np.zeros(2)).reshape(-1, 2).T
    order = np.lexsort((offsets_s, times_s))
    return SiteClock.from_cycles(times_s[order], offsets_s[order])


def parse_site_time_s(site: Site, place: str, value: str | datetime) -> float:
    """Return `SiteClock.parse_time_s` of `value`, and read only the cycles near it."""
    utc_s = parse_time_s(value, 0)
    return load_clock([site], place, utc_s - 2 * DAY_S, utc_s + 2 * DAY_S).parse_time_s(value)
