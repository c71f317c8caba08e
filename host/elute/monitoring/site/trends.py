"""Stores each compound's values over time, indexed so that any time span is quick to plot.

Time is divided into buckets of 16 s, 32 s, 64 s and so on. A point's level is that of the widest
bucket in which it is the maximum or the minimum. The points at or above a level are therefore few,
and include every excursion.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise, starmap
from operator import itemgetter
from typing import Any, NamedTuple

from elute.model.json_text import to_json
from elute.monitoring.site.database import Site
from elute.monitoring.site.schema import SUSPECT_POINT_CLAUSE

MAX_PLOT_POINTS = 600
_MIN_BUCKET_S = 16
_LEVEL_COUNT = 26
_MAX_TIME_S = 1e12  # stands in for an unbounded span


class TrendSeries(NamedTuple):
    place: str
    kind: str
    compound: str
    figure: str  # area or amount, or a formula's value
    unit: str
    low: float | None  # the limits that its latest cycle had
    high: float | None
    id: int = 0


class TrendPoint(NamedTuple):
    cycle: int
    time_s: float
    value: float | None  # 0 if it was not found, and None if it is unknown
    flags: str  # separated by spaces
    upper_limit: float | None = None  # of a non-detect, or of a group that contains one
    min_limit: float | None = None  # the alarm limits that applied to its cycle
    max_limit: float | None = None


class _Candidate(NamedTuple):
    """A point that may be an extreme of a bucket."""

    sort_value: float
    cycle: int
    time_s: float
    stored_level: int


def _build_level_clause(min_level: int) -> str:
    """Return an SQL filter that lists each level from `min_level`, so that SQLite seeks in each."""
    levels = ",".join(map(str, range(min_level, _LEVEL_COUNT)))
    return f"series = ? AND level IN ({levels}) AND time_s >= ? AND time_s < ?"


_CLAUSE_BY_MIN_LEVEL = {level: _build_level_clause(level) for level in range(-1, _LEVEL_COUNT)}
_INSERT_POINT = (
    f"INSERT INTO point (series, level, {', '.join(TrendPoint._fields)}) "
    "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
)
_POINTS_OF_CYCLES = "(SELECT value AS id FROM json_each(?)) CROSS JOIN point ON cycle = id"
_UPDATE_LEVEL = "UPDATE point SET level = ? WHERE cycle = ? AND series = ?"
# For each level, the points of that level in the bucket that contains the whole second ?2.
_SELECT_RIVALS = (
    "WITH bucket (bucket_level, width_s) AS (VALUES "
    + ", ".join(f"({level}, {_MIN_BUCKET_S << level})" for level in range(_LEVEL_COUNT))
    + ") SELECT value, level, cycle, time_s FROM bucket CROSS JOIN point INDEXED BY point_by_level "
    "WHERE series = ?1 AND level = bucket_level AND time_s >= (?2 & -width_s) "
    "AND time_s < (?2 & -width_s) + width_s"
)


def get_point_columns(site: Site) -> str:
    """Return the SQL columns of a `TrendPoint`. A reader does not migrate a site of format 1."""
    if is_format_1(site):
        return "cycle, time_s, value, flags"
    return "cycle, time_s, value, ltrim(flags || later_flags), upper_limit, min_limit, max_limit"


def is_format_1(site: Site) -> bool:
    return bool(site.query_value("PRAGMA user_version") == 1)


def get_series(site: Site, series_id: int) -> TrendSeries:
    statement = f"SELECT {', '.join(TrendSeries._fields)} FROM series WHERE id = ?"
    return TrendSeries(*site.execute(statement, series_id).fetchall()[0])


def list_series(site: Site) -> list[TrendSeries]:
    rows = site.execute(f"SELECT {', '.join(TrendSeries._fields)} FROM series ORDER BY id")
    return [TrendSeries(*row) for row in rows]


def list_place_series(site: Site, place: str) -> list[TrendSeries]:
    statement = f"SELECT {', '.join(TrendSeries._fields)} FROM series WHERE place = ? ORDER BY id"
    return [TrendSeries(*row) for row in site.execute(statement, place)]


def add_point(
    site: Site, series: TrendSeries, point: TrendPoint, defer_level: bool = False
) -> None:
    """Insert `point`, and insert `series` or update its limits.

    With `defer_level`, the caller must call `assign_levels` for a span that includes the point.
    """
    series_id = _save_series(site, series)
    level = -1 if defer_level else _assign_level(site, series_id, point)
    site.execute(_INSERT_POINT, series_id, level, *point)


def _save_series(site: Site, series: TrendSeries) -> int:
    """Insert `series`, or update its limits. Return its id."""
    rows = site.execute(
        "SELECT id, low, high FROM series "
        "WHERE (place, kind, compound, figure, unit) = (?, ?, ?, ?, ?)",
        *series[:5],
    ).fetchall()
    if not rows:
        cursor = site.execute("INSERT INTO series VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", *series[:-1])
        return cursor.lastrowid or 0
    series_id, low, high = rows[0]
    if (low, high) != (series.low, series.high):
        _set_limits(site, series_id, series.low, series.high)
    return int(series_id)


def _set_limits(site: Site, series_id: int, low: float | None, high: float | None) -> None:
    site.execute("UPDATE series SET low = ?, high = ? WHERE id = ?", low, high, series_id)


def copy_latest_limits(site: Site, series_id: int) -> None:
    """Give the series the limits of its latest point."""
    latest_span = _find_latest_point_span(site, series_id, math.inf)
    point = _select_points(site, series_id, -1, *latest_span)[-1]
    _set_limits(site, series_id, point.min_limit, point.max_limit)


def delete_points(site: Site, series_id: int, start_s: float, end_s: float) -> None:
    """Delete the points from `start_s` up to `end_s`, and the series if it has no others.

    The caller must call `assign_levels` for that span.
    """
    site.execute(
        f"DELETE FROM point INDEXED BY point_by_level WHERE {_CLAUSE_BY_MIN_LEVEL[-1]}",
        *(series_id, start_s, end_s),
    )
    if not site.query_value("SELECT 1 FROM point WHERE series = ? LIMIT 1", series_id):
        site.execute("DELETE FROM series WHERE id = ?", series_id)


def _get_sort_value(value: float | None) -> float:
    return math.inf if value is None else value


def _assign_level(site: Site, series_id: int, point: TrendPoint) -> int:
    """Return the level of the new `point`, and demote each extreme that it replaces."""
    sort_value = _get_sort_value(point.value)
    rows = site.execute(_SELECT_RIVALS, series_id, math.floor(point.time_s)).fetchall()
    # Each rival is an extreme of the new point's buckets, from the first that they share.
    rivals_by_level: dict[int, list[tuple[float, int, int]]] = defaultdict(list)
    bucket_index = math.floor(point.time_s) // _MIN_BUCKET_S
    for value, rival_level, cycle, time_s in rows:
        rival = (_get_sort_value(value), rival_level, cycle)
        first_shared_level = (bucket_index ^ math.floor(time_s) // _MIN_BUCKET_S).bit_length()
        for level in range(first_shared_level, rival_level + 1):
            rivals_by_level[level].append(rival)
    demoted_cycles = set()
    for level in sorted(rivals_by_level):
        rivals = [rival for rival in rivals_by_level[level] if rival[2] not in demoted_cycles]
        if len(rivals) < 2:
            continue
        lowest, highest = sorted(rivals)
        if lowest[0] <= sort_value <= highest[0]:
            return level - 1
        # Of two equal extremes, keep the one with the higher level, which wider buckets use.
        replaced = lowest if sort_value < lowest[0] or lowest[0] == highest[0] else highest
        demoted_cycles.add(replaced[2])
        site.execute(_UPDATE_LEVEL, level - 1, replaced[2], series_id)
    return _LEVEL_COUNT - 1


def assign_levels(site: Site, series_id: int, start_s: float, end_s: float) -> None:
    """Recompute the levels after points from `start_s` up to `end_s` were inserted or deleted."""

    def select_candidates(min_level: int, first_s: float, last_s: float) -> list[_Candidate]:
        rows = site.execute(
            "SELECT value, cycle, time_s, level FROM point INDEXED BY point_by_level "
            f"WHERE {_CLAUSE_BY_MIN_LEVEL[min_level]}",
            *(series_id, first_s, last_s),
        )
        return [_Candidate(_get_sort_value(value), *others) for value, *others in rows]

    start_s = max(start_s, -_MAX_TIME_S)
    end_s = min(end_s, _MAX_TIME_S)
    candidates = select_candidates(-1, start_s, end_s)
    levels: dict[_Candidate, int] = {}
    for level in range(_LEVEL_COUNT):
        width_s = _MIN_BUCKET_S << level
        wider_start_s = start_s // width_s * width_s
        wider_end_s = -(-end_s // width_s) * width_s
        # The narrower buckets outside the span are unchanged, so only their extremes can win.
        candidates += select_candidates(level - 1, wider_start_s, start_s)
        candidates += select_candidates(level - 1, end_s, wider_end_s)
        start_s = wider_start_s
        end_s = wider_end_s
        buckets = defaultdict(list)
        for candidate in candidates:
            buckets[candidate.time_s // width_s].append(candidate)
        candidates = []
        for bucket in buckets.values():
            if len(bucket) > 2:
                bucket.sort()
                levels.update(dict.fromkeys(bucket[1:-1], level - 1))
                del bucket[1:-1]
            candidates += bucket
    levels.update(dict.fromkeys(candidates, _LEVEL_COUNT - 1))
    for candidate, level in levels.items():
        if level != candidate.stored_level:
            site.execute(_UPDATE_LEVEL, level, candidate.cycle, series_id)


def select_plot_points(
    site: Site, series_id: int, start_s: float, end_s: float
) -> tuple[list[TrendPoint], bool]:
    """Return the points to plot from `start_s` to `end_s`, and True if none was omitted."""
    points = _select_points(site, series_id, -1, start_s, end_s, MAX_PLOT_POINTS + 1)
    if len(points) <= MAX_PLOT_POINTS:
        return points, True
    bucket_count = (end_s - start_s) / _MIN_BUCKET_S
    level = min(max(0, math.ceil(math.log2(2 * bucket_count / MAX_PLOT_POINTS))), _LEVEL_COUNT - 1)
    points = _select_points(site, series_id, level, start_s, end_s)
    # A partly covered bucket may have its extremes outside the span, so the ends use finer levels.
    for finer_level in range(-1, level):
        width_s = _MIN_BUCKET_S << finer_level + 1
        head_s = -(-start_s // width_s) * width_s
        tail_s = end_s // width_s * width_s
        points += _select_points(site, series_id, finer_level, start_s, head_s)
        points += _select_points(site, series_id, finer_level, tail_s, end_s)
    points += _select_points(site, series_id, -1, *_find_latest_point_span(site, series_id, end_s))
    return sorted(
        {point for point in points if point.time_s >= start_s}, key=lambda point: point[1::-1]
    ), False


def select_suspect_points(
    site: Site, series_id: int, start_s: float, end_s: float
) -> list[TrendPoint]:
    """Return the points with invalidating flags, at most one per plot interval."""
    if is_format_1(site):
        return []
    statement = (
        f"SELECT {get_point_columns(site)} FROM point INDEXED BY point_suspect WHERE series = ? "
        f"AND time_s >= ? AND time_s < ? AND {SUSPECT_POINT_CLAUSE} ORDER BY time_s LIMIT 1"
    )
    interval_s = 2 * (end_s - start_s) / MAX_PLOT_POINTS
    points = []
    while rows := site.execute(statement, series_id, start_s, end_s).fetchall():
        points.append(TrendPoint(*rows[0]))
        start_s = math.nextafter(points[-1].time_s + interval_s, math.inf)
    return points


def select_interval_points(site: Site, series_id: int, edges_s: list[float]) -> list[TrendPoint]:
    """Return any one point from each interval between consecutive `edges_s` that has some."""
    return [
        point
        for start_s, end_s in pairwise(edges_s)
        for point in _select_points(site, series_id, -1, start_s, end_s, max_count=1)
    ]


def _find_latest_point_span(site: Site, series_id: int, end_s: float) -> tuple[float, float]:
    """Return the time span that contains only the last point before `end_s`."""
    statement = "SELECT max(time_s) FROM point WHERE series = ? AND level = ? AND time_s < ?"
    latest = (
        site.query_value(statement, series_id, level, end_s) for level in range(-1, _LEVEL_COUNT)
    )
    return max(time_s for time_s in latest if time_s is not None), end_s


def select_point_rows(
    site: Site, series_id: int, min_level: int, start_s: float, end_s: float, max_count: int = -1
) -> Iterator[tuple[Any, ...]]:
    """Return the fields of each `TrendPoint` at or above `min_level`, in no particular order."""
    return site.execute(
        f"SELECT {get_point_columns(site)} FROM point INDEXED BY point_by_level "
        f"WHERE {_CLAUSE_BY_MIN_LEVEL[min_level]} LIMIT ?",
        series_id,
        start_s,
        end_s,
        max_count,
    )


def _select_points(
    site: Site, series_id: int, min_level: int, start_s: float, end_s: float, max_count: int = -1
) -> list[TrendPoint]:
    rows = select_point_rows(site, series_id, min_level, start_s, end_s, max_count)
    points = sorted(starmap(TrendPoint, rows), key=itemgetter(0))
    points.sort(key=itemgetter(1))  # by time and then cycle; a tuple key is twice as slow
    return points


def list_points(site: Site, series_id: int, start_s: float, end_s: float) -> list[TrendPoint]:
    """Return all points of the series from `start_s` up to `end_s`, in order of time."""
    return _select_points(site, series_id, -1, start_s, end_s)


def list_cycle_points(site: Site, cycle_id: int) -> list[tuple[TrendSeries, TrendPoint]]:
    rows = site.execute(
        f"SELECT {', '.join(TrendSeries._fields)}, {get_point_columns(site)} "
        "FROM point JOIN series ON series.id = series WHERE cycle = ? ORDER BY series",
        cycle_id,
    )
    split_index = len(TrendSeries._fields)
    return [(TrendSeries(*row[:split_index]), TrendPoint(*row[split_index:])) for row in rows]


def list_points_by_series(site: Site, cycle_ids: list[int]) -> dict[int, list[TrendPoint]]:
    """Return the points of `cycle_ids`, in that order, by the id of their series."""
    points_by_series = defaultdict(list)
    for row in site.execute(
        f"SELECT series, {get_point_columns(site)} FROM {_POINTS_OF_CYCLES}", to_json(cycle_ids)
    ):
        points_by_series[row[0]].append(TrendPoint(*row[1:]))
    return points_by_series


def find_flagged_cycle_ids(site: Site, cycle_ids: list[int]) -> set[int]:
    """Return those of `cycle_ids` that have a point with a flag, or without a value."""
    has_flag = "flags != ''" if is_format_1(site) else "flags != '' OR later_flags != ''"
    statement = f"SELECT cycle FROM {_POINTS_OF_CYCLES} WHERE {has_flag} OR value IS NULL"
    return {cycle_id for (cycle_id,) in site.execute(statement, to_json(cycle_ids))}


def flag_points(site: Site, series_id: int, start_s: float, end_s: float, flag_name: str) -> None:
    """Add `flag_name`, from a later cycle, to the points from `start_s` up to `end_s`."""
    site.execute(
        "UPDATE point INDEXED BY point_by_level SET later_flags = later_flags || ' ' || ? "
        f"WHERE {_CLAUSE_BY_MIN_LEVEL[-1]} AND NOT instr(flags || later_flags, ?)",
        *(flag_name, series_id, start_s, end_s, flag_name),
    )


def clear_later_flags(site: Site, series_id: int, start_s: float, end_s: float) -> None:
    """Remove the flags that `flag_points` added from `start_s` up to `end_s`."""
    site.execute(
        "UPDATE point INDEXED BY point_by_level SET later_flags = '' "
        f"WHERE {_CLAUSE_BY_MIN_LEVEL[-1]} AND later_flags != ''",
        *(series_id, start_s, end_s),
    )
