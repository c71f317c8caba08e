"""Derives the limits that the points of a format 1 site lack, from its stored rules and results."""

from collections.abc import Sequence
from functools import cache, partial

from elute.model.json_text import to_json
from elute.monitoring.site import cycles
from elute.monitoring.site.cycles import SAMPLE, Cycle
from elute.monitoring.site.database import Site
from elute.monitoring.site.history import load_result
from elute.monitoring.site.place_state import PlaceState
from elute.monitoring.site.processings import load_rules
from elute.monitoring.site.readings import (
    NOT_FOUND,
    UNMEASURED,
    CycleContext,
    Reading,
    read_compounds,
    read_derived_quantities,
)
from elute.monitoring.site.result_records import parse_result
from elute.monitoring.site.rules import DerivedQuantity, MonitoredCompound, Rules
from elute.monitoring.site.trends import TrendPoint, TrendSeries

type SeriesPoint = tuple[TrendSeries, TrendPoint]
type _Limits = tuple[float | None, float | None]  # the minimum and the maximum


def complete_cycle_points(site: Site, series_points: Sequence[SeriesPoint]) -> list[SeriesPoint]:
    """Return `series_points`, which are of one cycle, with their limits."""
    cycle = cycles.get_cycle(site, series_points[0][1].cycle)
    rules = _load_place_rules(site, cycle.place, cycle.processing)
    readings = {}
    if any(_has_non_detect(point) for _, point in series_points):
        readings = _load_readings(site, cycle, rules)
    return [
        (series, _complete_point(series, point, _get_limits(series, rules), readings))
        for series, point in series_points
    ]


def complete_series_points(
    site: Site, series: TrendSeries, points: Sequence[TrendPoint]
) -> list[TrendPoint]:
    """Return the `points` of `series` with their limits."""
    rows = site.execute(
        "SELECT id, processing FROM cycle WHERE id IN (SELECT value FROM json_each(?))",
        to_json([point.cycle for point in points]),
    )
    processing_by_cycle = dict(rows.fetchall())
    get_rules = cache(partial(_load_place_rules, site, series.place))
    get_limits = cache(lambda processing: _get_limits(series, get_rules(processing)))
    completed = []
    for point in points:
        processing = processing_by_cycle[point.cycle]
        readings = {}
        if _has_non_detect(point):
            cycle = cycles.get_cycle(site, point.cycle)
            readings = _load_readings(site, cycle, get_rules(processing))
        completed.append(_complete_point(series, point, get_limits(processing), readings))
    return completed


def _load_place_rules(site: Site, place: str, processing: int | None) -> Rules:
    return load_rules(site, processing).apply_stream_limits(place)


def _has_non_detect(point: TrendPoint) -> bool:
    return not {NOT_FOUND, "incomplete"}.isdisjoint(point.flags.split())


def _load_readings(site: Site, cycle: Cycle, rules: Rules) -> dict[tuple[str, str], Reading]:
    """Return the cycle's readings by label and metric. They lack the flags of other cycles."""
    if not (result_json := load_result(site, cycle)):
        return {}
    result = parse_result(result_json)
    context = CycleContext(rules, cycle.kind, set(), PlaceState())
    compound_readings = [
        readings for channel in result.channels for readings in read_compounds(context, channel)
    ]
    by_metric = [readings.by_metric for readings in compound_readings]
    by_metric += [
        readings.by_metric for readings in read_derived_quantities(rules, result, compound_readings)
    ]
    return {
        (reading.compound.label, metric): reading
        for readings in by_metric
        for metric, reading in readings.items()
    }


def _get_limits(series: TrendSeries, rules: Rules) -> _Limits:
    quantities: list[MonitoredCompound | DerivedQuantity] = [*rules.compounds, *rules.figures]
    for quantity in quantities:
        if quantity.label == series.compound and series.kind == SAMPLE:
            limits = quantity.limits
            return limits.get(f"min_{series.figure}"), limits.get(f"max_{series.figure}")
    return None, None


def _complete_point(
    series: TrendSeries,
    point: TrendPoint,
    limits: _Limits,
    readings: dict[tuple[str, str], Reading],
) -> TrendPoint:
    cycle_id, time_s, value, flags, upper_limit, _, _ = point
    if reading := readings.get((series.compound, series.figure)):
        upper_limit = reading.upper_limit
        if isinstance(reading.compound, DerivedQuantity) and UNMEASURED in reading.flags:
            flags = f"{flags} {UNMEASURED}".strip()
    return TrendPoint(cycle_id, time_s, value, flags, upper_limit, *limits)
