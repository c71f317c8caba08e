"""Opens sites for a report, and selects the trends, clocks and schedules of a time range."""

import math
import os
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from elute.files.access import PathLike, to_path_list
from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.monitoring.site import locations, trends, validity
from elute.monitoring.site.capture import (
    SampleSchedule,
    Timeline,
    build_sample_schedule,
    concatenate_timelines,
)
from elute.monitoring.site.cycles import SAMPLE
from elute.monitoring.site.database import Site, open_for_reading, translate_errors
from elute.monitoring.site.history import OptionalTime
from elute.monitoring.site.result_records import AMOUNT, AREA
from elute.monitoring.site.site_clock import ROUNDING_S, SiteClock, load_clock
from elute.monitoring.site.timelines import load_timelines
from elute.monitoring.site.trend_values import (
    PlacedTrendIdentity,
    Trend,
    TrendKey,
    TrendsByKey,
    load_trend,
    to_optional_float,
)
from elute.monitoring.site.validity import SiteValue


class ScheduledTrend(NamedTuple):
    """A trend, with the clock and the schedule of its place."""

    key: TrendKey
    place: str
    trend: Trend
    clock: SiteClock
    schedule: SampleSchedule
    start_s: float  # of the time range in which its samples were due
    end_s: float

    @property
    def identity(self) -> PlacedTrendIdentity:
        return {"place": self.place, **self.key.to_dict()}

    def count_due_samples(self, start_s: float, end_s: float) -> float | None:
        """Return the samples due from `start_s` up to `end_s`; None if the schedule is unknown."""
        edges_s = np.clip([start_s, end_s], self.start_s, self.end_s)
        return to_optional_float(self.schedule.count_samples(edges_s)[0])


class SiteSelection:
    """The cycles of open `sites` in a time range. Places of the same name are merged."""

    def __init__(
        self, sites: list[Site], place: str | None, since: OptionalTime, until: OptionalTime
    ) -> None:
        self.sites = sites
        self._clocks: dict[str, SiteClock] = {}
        names = [name for site in sites for name in locations.list_place_names(site)]
        self.places = list(dict.fromkeys(names))
        if place is not None:
            self.places = [
                name for name in self.places if name.casefold() == place.strip().casefold()
            ] or [locations.get_stored_name(sites[0], place)]
        self.start_s = -math.inf if since is None else self.clock.parse_time_s(since)
        self.end_s = math.inf if until is None else self.clock.parse_time_s(until)
        if self.end_s <= self.start_s:
            raise InputError(
                f"the time range is empty: {format_parameter('until')} ({until}) must be later "
                f"than {format_parameter('since')} ({since})."
            )
        self.span = (self.start_s - ROUNDING_S, self.end_s - ROUNDING_S)
        self.clause = (
            f"time_s >= ? AND time_s < ? AND place IN ({','.join('?' * len(self.places))})"
        )
        self.clause_values = (*self.span, *self.places)

    @cached_property
    def clock(self) -> SiteClock:
        """The clock of the place with the latest cycle, which reads the time range."""
        statement = "SELECT max(time_s) FROM cycle WHERE place = ?"
        latest_place = max(
            self.places,
            key=lambda place: max(site.query_value(statement, place) or 0 for site in self.sites),
            default="",
        )
        return self.get_clock(latest_place)

    def get_clock(self, place: str) -> SiteClock:
        if place not in self._clocks:
            self._clocks[place] = load_clock(self.sites, place)
        return self._clocks[place]

    @property
    def is_simulated(self) -> bool:
        statement = f"SELECT 1 FROM cycle WHERE {self.clause} LIMIT 1"
        return any(
            site.get_metadata("simulated") and site.query_value(statement, *self.clause_values)
            for site in self.sites
        )

    def validate_sites(self) -> None:
        """Raise InputError if the sites cannot be combined."""
        if len(self.sites) == 1:
            return
        keys = set[str]()
        simulation_states = set()
        for site in self.sites:
            rows = site.execute(f"SELECT key FROM cycle WHERE {self.clause}", *self.clause_values)
            site_keys = {key for (key,) in rows}
            if duplicate_count := len(keys & site_keys):
                raise InputError(
                    f"{site.path} duplicates {duplicate_count} cycle(s) of another database. "
                    "Omit one of the databases."
                )
            keys |= site_keys
            if site_keys:
                simulation_states.add(site.get_metadata("simulated"))
        if len(simulation_states) > 1:
            raise InputError(
                "the sites include both simulated and real data. Report them separately."
            )

    def _list_series(self, site: Site, kinds: Sequence[str]) -> list[trends.TrendSeries]:
        return [
            series
            for series in trends.list_series(site)
            if series.kind in kinds and series.place in self.places
        ]

    def iter_series_values(
        self, site: Site, kinds: Sequence[str]
    ) -> Iterator[tuple[trends.TrendSeries, list[SiteValue]]]:
        """Yield each series of `site` that has values from cycles of `kinds`, with those values."""
        for series in self._list_series(site, kinds):
            if values := validity.load_values(site, series.id, *self.span):
                yield series, values

    @cached_property
    def trends_by_site(self) -> list[dict[tuple[TrendKey, str], Trend]]:
        """Each site's sample trends, by key and place."""
        return [
            {
                (TrendKey(series.compound, series.figure, series.unit), series.place): trend
                for series in self._list_series(site, [SAMPLE])
                if (trend := load_trend(site, series, *self.span))
            }
            for site in self.sites
        ]

    @cached_property
    def trends(self) -> TrendsByKey:
        parts_by_placed_key = defaultdict(list)
        for site_trends in self.trends_by_site:
            for placed_key, trend in site_trends.items():
                parts_by_placed_key[placed_key].append(trend)
        trends_by_key: TrendsByKey = defaultdict(dict)
        for (key, place), parts in parts_by_placed_key.items():
            trends_by_key[key][place] = Trend.merge(parts)
        return dict(trends_by_key)

    def is_redundant_area(self, key: TrendKey, place: str) -> bool:
        """Return True for a trend of areas that has no limit, and whose cycles all have amounts."""
        trend = self.trends[key][place]
        return (
            key.figure == AREA
            and not trend.has_limits
            and any(
                (other.compound, other.figure) == (key.compound, AMOUNT)
                and place in by_place
                and np.isin(trend.time_s, by_place[place].time_s).all()
                for other, by_place in self.trends.items()
            )
        )

    @cached_property
    def scheduled_trends(self) -> list[ScheduledTrend]:
        timelines_by_site = [load_timelines(site) for site in self.sites]
        schedules: dict[tuple[str, tuple[int, ...]], SampleSchedule] = {}
        scheduled_trends = []
        for key, by_place in self.trends.items():
            for place, trend in by_place.items():
                # Another database may hold another analyser at the same place.
                site_indices = tuple(
                    index
                    for index, site_trends in enumerate(self.trends_by_site)
                    if (key, place) in site_trends
                )
                if (place, site_indices) not in schedules:
                    parts = list[Timeline]()
                    for index in site_indices:
                        parts += timelines_by_site[index][place.casefold()]
                    schedule = build_sample_schedule(concatenate_timelines(parts))
                    schedules[place, site_indices] = schedule
                schedule = schedules[place, site_indices]
                due_range_s = self._find_due_range_s(schedule)
                scheduled_trends.append(
                    ScheduledTrend(key, place, trend, self.get_clock(place), schedule, *due_range_s)
                )
        return scheduled_trends

    @cached_property
    def reported_trends(self) -> list[ScheduledTrend]:
        """The trends to average and to plot: all except the redundant areas."""
        return [
            scheduled
            for scheduled in self.scheduled_trends
            if not self.is_redundant_area(scheduled.key, scheduled.place)
        ]

    def _find_due_range_s(self, schedule: SampleSchedule) -> tuple[float, float]:
        """Return the part of the time range in which samples were due.

        It begins no sooner than the first cycle. With an explicit end, it includes the time after
        the last cycle, up to the present.
        """
        start_s = max(self.start_s, float(schedule.timeline.time_s[0]))
        if math.isinf(self.end_s):
            return start_s, schedule.last_due_s + 1
        return start_s, min(self.end_s, max(schedule.last_due_s + 1, time.time()))


@contextmanager
def open_selection(
    dbs: PathLike | Sequence[PathLike], place: str | None, since: OptionalTime, until: OptionalTime
) -> Iterator[SiteSelection]:
    """Yield the selection of `dbs` at `place`, or at every place if it is None."""
    paths = {os.path.realpath(db): db for db in to_path_list(dbs)}.values()
    if not paths:
        raise InputError("the list of sites is empty. Specify a site database.")
    with ExitStack() as stack:
        sites = [stack.enter_context(open_for_reading(path)) for path in paths]
        # SQLite's errors do not name their file.
        stack.enter_context(translate_errors(" or ".join(str(site.path) for site in sites)))
        selection = SiteSelection(sites, place, since, until)
        selection.validate_sites()
        yield selection
