"""Decides whether each value at a site is valid, from its flags and from the operator's log.

Statistics, exports, plots, MQTT and Modbus all read values through this module. The rules are
tabulated in docs/how-to/validity.md. The null codes are those of the US EPA's Air Quality System.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence, Set
from functools import lru_cache
from itertools import repeat
from operator import attrgetter
from typing import NamedTuple

from elute.monitoring.site import cycles, trends, validity_log
from elute.monitoring.site.database import Site
from elute.monitoring.site.trends import TrendPoint, TrendSeries
from elute.monitoring.site.validity_log import LoggedSpan
lazy from elute.monitoring.site import format_1_points
lazy from elute.monitoring.site.processings import load_rules

INSTRUMENT_FAULT = "instrument_fault"
NOT_FOUND = "not_found"
INVALIDATED = "invalidated"  # the flag of a value that an operator invalidated
RESTORED = "restored"  # the flag of a value whose quality-control failure an operator overrode
OPERATOR_NULL_CODE = "AL"
NULL_CODES = {
    "AE": "shelter temperature outside limits",
    "AF": "scheduled but not collected",
    "AH": "sample flow rate out of limits",
    "AI": "insufficient data",
    "AL": "voided by operator",
    "AM": "miscellaneous void",
    "AN": "machine malfunction",
    "AQ": "collection error",
    "AS": "poor quality assurance results",
    "AT": "calibration",
    "AV": "power failure",
    "AY": "quality control run",
    "AZ": "quality control audit",
    "BA": "maintenance or routine repairs",
    "BH": "interference, co-elution or misidentification",
    "BJ": "operator error",
    "DA": "aberrant data",
    "EC": "exceeds critical criteria",
}
# Why a scheduled cycle gave no sample value.
NULL_CODE_BY_CYCLE_KIND = {cycles.STANDARD: "AT", cycles.CHECK: "AY", cycles.BLANK: "AY"}
NULL_CODE_BY_CYCLE_STATUS = {cycles.MISSED: "AF", cycles.FAILED: "AN", cycles.INTERRUPTED: "AQ"}


class Invalidity(NamedTuple):
    null_code: str
    reason: str


# In order of precedence. An operator can override these, given independent evidence.
INVALIDITY_BY_FLAG = {
    INSTRUMENT_FAULT: Invalidity("AN", "the instrument failed its health check"),
    "device_fault": Invalidity("AN", "an oven or an actuator deviated from the method"),
    "check_failed": Invalidity("EC", "a bracketing check standard failed"),
    "drift": Invalidity("AS", "a bracketing standard was rejected, or gave no result"),
    "carry_over": Invalidity(
        "AS", "a bracketing blank failed, or carry-over from the previous stream is too high"
    ),
    "may_have_moved": Invalidity(
        "BH", "retention has drifted, so the peak may be missed or misidentified"
    ),
    "composition_failed": Invalidity(
        "EC", "the gas's unnormalised total or its unnamed peaks are outside their limits"
    ),
    "saturated": Invalidity("DA", "the signal is clipped within the distribution"),
    "cut_off": Invalidity("AQ", "the distribution does not start and end on the baseline"),
}
# A check, blank or standard that fails is still a valid measurement of that failure.
_QUALITY_CONTROL_FLAGS = frozenset({"check_failed", "drift", "carry_over"})
_SATURATED = Invalidity("DA", "the peak is saturated, so the true value is higher")
_INVALIDITY_BY_LOWER_BOUND_FLAG = {
    "clipped": _SATURATED,
    "folded": _SATURATED,
    "truncated": Invalidity("AQ", "the peak is truncated, so the true value is higher"),
    "unmeasured": Invalidity("BH", "a compound was not found, but could have been missed"),
}
_NO_VALUE = Invalidity("AM", "no value could be computed")
_NO_UPPER_LIMIT = Invalidity("AM", "it was not found, and has no upper limit")
_VALID = Invalidity("", "")
_NO_FLAGS = frozenset[str]()


class SiteValue(NamedTuple):
    """One cycle's value in one trend. If it is valid, `value`, `low` and `high` are not None."""

    cycle: int
    time_s: float
    value: float | None  # 0 for a non-detect, and None if it is unknown
    low: float | None  # equal to `value`
    high: float | None  # the upper limit of a non-detect, or of a group with one; else `value`
    flags: tuple[str, ...]
    null_code: str  # empty if it is valid
    reason: str  # empty if it is valid
    min_limit: float | None  # the alarm limits that applied to this cycle
    max_limit: float | None

    @property
    def is_valid(self) -> bool:
        return not self.null_code

    @property
    def is_non_detect(self) -> bool:
        return self.value is not None and NOT_FOUND in self.flags

    @property
    def is_lower_bound(self) -> bool:
        """True if the true value is higher. That is valid only if it is above `max_limit`."""
        return self.value is not None and _find_lower_bound_flag(self.flags) is not None

    @property
    def is_above_limit(self) -> bool:
        return self.value is not None and self.max_limit is not None and self.value > self.max_limit

    @property
    def is_below_limit(self) -> bool:
        return self.value is not None and self.min_limit is not None and self.value < self.min_limit


class Ruling(NamedTuple):
    """The net effect of the operator's log on one value."""

    invalidity: Invalidity | None = None
    overridden_flags: frozenset[str] = _NO_FLAGS


_NO_RULING = Ruling()


def load_values(site: Site, series_id: int, start_s: float, end_s: float) -> list[SiteValue]:
    """Return all values of the series from `start_s` up to `end_s`, in order of time."""
    points = trends.list_points(site, series_id, start_s, end_s)
    return _assess_points(site, trends.get_series(site, series_id), points)


def select_plot_values(
    site: Site, series_id: int, start_s: float, end_s: float
) -> tuple[list[SiteValue], bool]:
    """Return the values to plot from `start_s` to `end_s`, and True if none was omitted.

    If some are omitted, invalid spans are still represented.
    """
    points, is_complete = trends.select_plot_points(site, series_id, start_s, end_s)
    if not is_complete:
        edges_s = {
            min(max(edge_s, start_s), end_s)
            for span in validity_log.list_spans(site, start_s, end_s)
            for edge_s in (span.start_s, span.end_s)
        }
        points += trends.select_interval_points(site, series_id, sorted(edges_s))
        points += trends.select_suspect_points(site, series_id, start_s, end_s)
        points = sorted(set(points), key=attrgetter("time_s", "cycle"))
    return _assess_points(site, trends.get_series(site, series_id), points), is_complete


def load_cycle_values(site: Site, cycle_id: int) -> list[tuple[TrendSeries, SiteValue]]:
    """Return the value of the cycle in each of its series."""
    series_points = trends.list_cycle_points(site, cycle_id)
    if not series_points:
        return []
    if trends.is_format_1(site):
        series_points = format_1_points.complete_cycle_points(site, series_points)
    time_s = series_points[0][1].time_s
    spans = validity_log.list_spans(site, time_s, time_s)
    return [
        (series, _apply_rules(site, series, [point], spans)[0]) for series, point in series_points
    ]


def load_values_by_cycle(
    site: Site, cycle_ids: list[int]
) -> dict[int, list[tuple[TrendSeries, SiteValue]]]:
    """Return `load_cycle_values` of each of `cycle_ids`, which are in order of time."""
    values_by_cycle = defaultdict(list)
    for series_id, points in sorted(trends.list_points_by_series(site, cycle_ids).items()):
        series = trends.get_series(site, series_id)
        for value in _assess_points(site, series, points):
            values_by_cycle[value.cycle].append((series, value))
    return values_by_cycle


def select_flagged_cycles(site: Site, cycle_ids: list[int], times_s: list[float]) -> list[int]:
    """Return those of `cycle_ids`, at the sorted `times_s`, that may have a flag or a null code."""
    flagged_ids = trends.find_flagged_cycle_ids(site, cycle_ids)
    for span in validity_log.list_spans(site, times_s[0], times_s[-1]):
        first = bisect_left(times_s, span.start_s)
        flagged_ids.update(cycle_ids[first : bisect_left(times_s, span.end_s)])
    return [cycle_id for cycle_id in cycle_ids if cycle_id in flagged_ids]


def _assess_points(site: Site, series: TrendSeries, points: list[TrendPoint]) -> list[SiteValue]:
    if not points:
        return []
    if trends.is_format_1(site):
        points = format_1_points.complete_series_points(site, series, points)
    spans = validity_log.list_spans(site, points[0].time_s, points[-1].time_s)
    return _apply_rules(site, series, points, spans)


def _apply_rules(
    site: Site, series: TrendSeries, points: Sequence[TrendPoint], spans: Sequence[LoggedSpan]
) -> list[SiteValue]:
    """Return the value of each of `points`, which are in order of time."""
    times_s = [point.time_s for point in points]
    rulings = list_series_rulings(site, series, times_s, points[-1].cycle, spans)
    return list(map(assess_point, repeat(series), points, rulings))


def assess_point(series: TrendSeries, point: TrendPoint, ruling: Ruling) -> SiteValue:
    """Return the value of `point`, to which `ruling` applies."""
    cycle_id, time_s, value, flag_text, upper_limit, min_limit, max_limit = point
    # `load_trend` assesses only one point for each combination of these arguments.
    flags, invalidity = _assess_flags(
        flag_text,
        ruling,
        series.kind == cycles.SAMPLE,
        series.figure,
        value is not None,
        upper_limit is not None,
        value is not None and max_limit is not None and value > max_limit,
    )
    high = value
    if value is not None and (upper_limit is not None or NOT_FOUND in flags):
        high = upper_limit
    return SiteValue(cycle_id, time_s, value, value, high, flags, *invalidity, min_limit, max_limit)


def list_series_rulings(
    site: Site,
    series: TrendSeries,
    times_s: Sequence[float],
    last_cycle_id: int,
    spans: Sequence[LoggedSpan],
) -> list[Ruling]:
    """Return the ruling on `series`, or on its inputs, at each of the sorted `times_s`."""
    rulings = list_label_rulings(series.place, series.compound, times_s, spans)
    for label in _list_logged_inputs(site, series, last_cycle_id, spans):
        input_rulings = list_label_rulings(series.place, label, times_s, spans)
        rulings = [
            input_ruling if input_ruling.invalidity and not ruling.invalidity else ruling
            for ruling, input_ruling in zip(rulings, input_rulings, strict=True)
        ]
    return rulings


def _list_logged_inputs(
    site: Site, series: TrendSeries, cycle_id: int, spans: Sequence[LoggedSpan]
) -> list[str]:
    """Return the labels named in `spans` that `series` is computed from, in cycle `cycle_id`."""
    labels = {label for span in spans for label in span.entry["compounds"]} - {series.compound}
    if not labels:
        return []
    rules = load_rules(site, cycles.get_cycle(site, cycle_id).processing)
    compound_labels = {compound.label for compound in rules.compounds}
    for quantity in rules.figures:
        if quantity.label == series.compound:
            if quantity.inputs is None:
                labels &= compound_labels
            return sorted(filter(quantity.depends_on, labels))
    return []


def list_label_rulings(
    place: str, label: str, times_s: Sequence[float], spans: Sequence[LoggedSpan]
) -> list[Ruling]:
    """Return the ruling on `label` at each of `times_s`. A later entry of `spans` prevails."""
    rulings = [_NO_RULING] * len(times_s)
    for span in spans:
        entry = span.entry
        if not span.covers_place(place) or label not in (entry["compounds"] or [label]):
            continue
        first = bisect_left(times_s, span.start_s)
        end = bisect_left(times_s, span.end_s)
        if entry["action"] == validity_log.WITHDRAW:
            rulings[first:end] = [_NO_RULING] * (end - first)
            continue
        if entry["action"] == validity_log.INVALIDATE:
            reason = f"invalidated by {entry['operator']}: {entry['reason']}"
            rulings[first:end] = [Ruling(Invalidity(entry["null_code"], reason))] * (end - first)
            continue
        rulings[first:end] = [ruling._replace(invalidity=None) for ruling in rulings[first:end]]
        for override in span.overrides:
            if (override.place, override.compound) == (place, label):
                first = bisect_left(times_s, override.first_s)
                end = bisect_right(times_s, override.last_s)
                rulings[first:end] = [
                    Ruling(None, ruling.overridden_flags | {override.flag})
                    for ruling in rulings[first:end]
                ]
    return rulings


@lru_cache(maxsize=1024)
def _assess_flags(
    flag_text: str,
    ruling: Ruling,
    is_sample: bool,
    metric: str,
    has_value: bool,
    has_upper_limit: bool,
    is_above_limit: bool,
) -> tuple[tuple[str, ...], Invalidity]:
    """Return the flags of a point, and why it is invalid. Few combinations occur in a series."""
    flags = tuple(flag_text.split())
    if ruling.invalidity:
        return (*flags, INVALIDATED), ruling.invalidity
    failure_flags = list_failure_flags(flags, is_sample)
    for flag in failure_flags:
        if flag not in ruling.overridden_flags or not has_value:
            return flags, INVALIDITY_BY_FLAG[flag]
    # A lower bound above the maximum proves an exceedance. In a formula, it may be a divisor.
    is_proven_exceedance = is_above_limit and metric != "value"
    lower_bound_flag = _find_lower_bound_flag(flags, is_area=metric == "area")
    if lower_bound_flag and not is_proven_exceedance:
        return flags, _INVALIDITY_BY_LOWER_BOUND_FLAG[lower_bound_flag]
    if not has_value:
        return flags, _NO_VALUE
    if NOT_FOUND in flags and not has_upper_limit:
        return flags, _NO_UPPER_LIMIT
    if failure_flags:
        flags += (RESTORED,)
    return flags, _VALID


def list_failure_flags(flags: Sequence[str], is_sample: bool) -> list[str]:
    """Return those of `flags` that invalidate a value unless an operator overrides them."""
    exempt_flags: Set[str] = _NO_FLAGS
    if not is_sample:
        exempt_flags = _QUALITY_CONTROL_FLAGS
    elif NOT_FOUND in flags:
        exempt_flags = {"carry_over"}  # contamination cannot cause a non-detect
    return [flag for flag in INVALIDITY_BY_FLAG if flag in flags and flag not in exempt_flags]


def _find_lower_bound_flag(flags: Sequence[str], is_area: bool = False) -> str | None:
    if "by_width" in flags and not is_area:
        return None
    return next((flag for flag in _INVALIDITY_BY_LOWER_BOUND_FLAG if flag in flags), None)
