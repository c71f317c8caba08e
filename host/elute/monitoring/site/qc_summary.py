"""Summarizes a site's blanks, check standards and standards, and derives detection limits."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from statistics import fmean, stdev
from typing import NamedTuple

from elute.monitoring.site.cycles import BLANK, CHECK, SAMPLE, STANDARD
from elute.monitoring.site.database import Site
from elute.monitoring.site.detection_limits import MdlEstimate, estimate_mdl, load_method_mdls
from elute.monitoring.site.processings import load_rules
from elute.monitoring.site.result_records import AMOUNT
from elute.monitoring.site.rules import MonitoredCompound
from elute.monitoring.site.selection import SiteSelection
from elute.monitoring.site.trend_values import PlacedTrendIdentity, Trend, TrendKey
from elute.monitoring.site.validity import SiteValue

_FAILURE_FLAG_BY_KIND = {CHECK: "check_failed", BLANK: "carry_over", STANDARD: "drift"}


class QcSummary(PlacedTrendIdentity):
    """One compound in the cycles of one kind and one expected value."""

    kind: str
    expected: float | None  # None for blanks
    count: int
    failed: int
    invalid: int  # left out of the remaining keys
    detected: int
    min: float | None  # of the detected values
    max: float | None
    mean_recovery_percent: float | None
    rsd_percent: float | None


class DetectionLimit(PlacedTrendIdentity, MdlEstimate):
    method_mdl: float | None  # as the latest method states it


class QcGroup(NamedTuple):
    place: str
    kind: str
    key: TrendKey
    expected: float | None


type QcValues = dict[QcGroup, list[SiteValue]]


def _load_compounds(site: Site, processing: int) -> dict[str, MonitoredCompound]:
    return {compound.label: compound for compound in load_rules(site, processing).compounds}


def _get_expected_value(compound: MonitoredCompound, kind: str, metric: str) -> float | None:
    """Return the value that `metric` is compared with in a cycle of `kind`, if it is compared."""
    if kind == STANDARD:
        return compound.standard_amount if metric == AMOUNT else None
    if compound.check_amount and compound.amount_unit is not None:
        return compound.check_amount if metric == AMOUNT else None
    return None if metric == AMOUNT else compound.check_area


def load_qc_values(selection: SiteSelection) -> QcValues:
    """Return the values of all blanks, and of the compounds that each other kind tests."""
    values_by_group: QcValues = defaultdict(list)
    statement = f"SELECT id, processing FROM cycle WHERE kind != ? AND {selection.clause}"
    for site in selection.sites:
        processings = dict(site.execute(statement, SAMPLE, *selection.clause_values).fetchall())
        get_compounds = cache(partial(_load_compounds, site))
        for series, values in selection.iter_series_values(site, list(_FAILURE_FLAG_BY_KIND)):
            key = TrendKey(series.compound, series.figure, series.unit)
            for value in values:
                if not (compound := get_compounds(processings[value.cycle]).get(key.compound)):
                    continue
                if series.kind == BLANK:
                    expected = None
                    is_listed = key.figure == AMOUNT or compound.amount_unit is None
                else:
                    expected = _get_expected_value(compound, series.kind, key.figure)
                    is_listed = expected is not None
                if is_listed:
                    values_by_group[QcGroup(series.place, series.kind, key, expected)].append(value)
    return dict(values_by_group)


def _list_results(values: Sequence[SiteValue]) -> list[float | None]:
    """Return the valid `values` as numbers, with None for a non-detect."""
    return [None if value.is_non_detect else value.value for value in values if value.is_valid]


def summarize_quality_control(qc_values: QcValues) -> Iterator[QcSummary]:
    for group, values in sorted(qc_values.items(), key=lambda item: item[0][:2]):
        results = _list_results(values)
        detected = [result for result in results if result is not None]
        recovery_percent = None
        rsd_percent = None
        if group.expected and detected:
            recovery_percent = 100 * fmean(detected) / group.expected
            if len(detected) > 1 and recovery_percent > 0:
                rsd_percent = 100 * stdev(detected) / fmean(detected)
        yield {
            "place": group.place,
            **group.key.to_dict(),
            "kind": group.kind,
            "expected": group.expected,
            "count": len(values),
            "failed": sum(_FAILURE_FLAG_BY_KIND[group.kind] in value.flags for value in values),
            "invalid": len(values) - len(results),
            "detected": len(detected),
            "min": min(detected, default=None),
            "max": max(detected, default=None),
            "mean_recovery_percent": recovery_percent,
            "rsd_percent": rsd_percent,
        }


def _load_latest_method_mdls(selection: SiteSelection) -> dict[tuple[TrendKey, str], float]:
    """Return the `mdl` in the method of each trend's latest sample, by trend and place."""
    latest_trends: dict[tuple[TrendKey, str], tuple[Site, Trend]] = {}
    for site, site_trends in zip(selection.sites, selection.trends_by_site, strict=True):
        for placed_key, trend in site_trends.items():
            latest = latest_trends.get(placed_key)
            if placed_key[0].figure == AMOUNT and (
                not latest or trend.time_s[-1] > latest[1].time_s[-1]
            ):
                latest_trends[placed_key] = (site, trend)
    get_mdls = cache(load_method_mdls)
    mdls = {}
    for (key, place), (site, trend) in latest_trends.items():
        cycle_id = int(trend.cycle[-1])
        processing = site.query_value("SELECT processing FROM cycle WHERE id = ?", cycle_id)
        if mdl := get_mdls(site, processing).get(key.compound):
            mdls[key, place] = mdl
    return mdls


def list_detection_limits(selection: SiteSelection, qc_values: QcValues) -> list[DetectionLimit]:
    """Return the limits of each compound that has an `mdl` or check standards.

    The spiked samples are the check standards at the latest level.
    """
    method_mdls = _load_latest_method_mdls(selection)
    checks: dict[tuple[TrendKey, str], tuple[float | None, list[SiteValue]]] = {}
    blanks = {}
    for group, values in sorted(qc_values.items(), key=lambda item: item[1][-1].time_s):
        if group.kind == CHECK:
            checks[group.key, group.place] = (group.expected, values)
        elif group.kind == BLANK:
            blanks[group.key, group.place] = values
    limits = list[DetectionLimit]()
    # An analyser's checks are stored under its first stream, so its other streams are not listed.
    checked_mdls = {(key, method_mdls.get((key, place))) for key, place in checks}
    unchecked = [item for item, mdl in method_mdls.items() if (item[0], mdl) not in checked_mdls]
    for key, place in dict.fromkeys([*checks, *unchecked]):
        spike_level, spike_values = checks.get((key, place), (None, []))
        blank_values = blanks.get((key, place), [])
        to_local_datetime = selection.get_clock(place).to_local_datetime
        date_count = min(
            len({to_local_datetime(value.time_s).date() for value in values if value.is_valid})
            for values in (spike_values, blank_values)
        )
        estimate = estimate_mdl(
            spike_level, _list_results(spike_values), _list_results(blank_values), date_count
        )
        method_mdl = method_mdls.get((key, place))
        limits.append({"place": place, **key.to_dict(), "method_mdl": method_mdl, **estimate})
    return limits
