"""Summarizes a trend over a report's time range: capture, percentiles and highest means."""

from collections import Counter
from collections.abc import Mapping
from typing import TypedDict

import numpy as np

from elute.monitoring.site.averages import Means
from elute.monitoring.site.selection import ScheduledTrend
from elute.monitoring.site.trend_values import PlacedTrendIdentity, Trend, to_optional_float

PERCENTILES = (0, 50, 90, 95, 98, 99, 100)


class Percentile(TypedDict):
    percent: int
    value: float  # with each non-detect at half its upper limit
    low: float  # at zero
    high: float  # at its upper limit


class MeansSummary(TypedDict):
    """A trend's means over one averaging period."""

    periods: int
    valid: int
    exceedances: int | None  # None if there is no limit
    highest: float | None  # of the valid means
    highest_low: float | None
    highest_high: float | None
    highest_start: str | None


class TrendSummary(PlacedTrendIdentity):
    """Every statistic is of valid samples."""

    start: str  # ISO 8601: the time range in which samples were due
    end: str
    cycle_s: float | None  # the median
    schedule_inferred: bool
    scheduled: float | None  # samples
    count: int
    capture_percent: float | None
    null_codes: dict[str, int]  # the count of invalid values with each
    not_found: int
    mean: float | None
    mean_low: float | None
    mean_high: float | None
    percentiles: list[Percentile]
    above: int
    below: int
    invalid_beyond_limit: int
    means: dict[str, MeansSummary]  # by averaging period


def summarize_trend(scheduled: ScheduledTrend, means: Mapping[str, Means]) -> TrendSummary:
    """Return the summary of `scheduled`, whose `means` are by averaging period."""
    trend = scheduled.trend
    is_valid = trend.is_valid
    count = int(is_valid.sum())
    due_count = scheduled.count_due_samples(scheduled.start_s, scheduled.end_s)
    null_codes = Counter(trend.null_code[~is_valid].tolist())
    timeline = scheduled.schedule.timeline
    cycle_times_s = timeline.cycle_s[timeline.time_s.searchsorted(trend.time_s)]
    return {
        **scheduled.identity,
        "start": scheduled.clock.format_time(scheduled.start_s),
        "end": scheduled.clock.format_time(scheduled.end_s),
        "cycle_s": to_optional_float(np.quantile(cycle_times_s, 0.5, method="lower")),
        "schedule_inferred": scheduled.schedule.is_inferred,
        "scheduled": due_count,
        "count": count,
        "capture_percent": 100 * count / due_count if due_count else None,
        "null_codes": dict(sorted(null_codes.items())),
        "not_found": int((trend.is_non_detect & is_valid).sum()),
        "mean": float(trend.estimate[is_valid].mean()) if count else None,
        "mean_low": float(trend.low[is_valid].mean()) if count else None,
        "mean_high": float(trend.high[is_valid].mean()) if count else None,
        "percentiles": _compute_percentiles(trend) if count else [],
        "above": int((trend.is_above_limit & is_valid).sum()),
        "below": int((trend.is_below_limit & is_valid).sum()),
        "invalid_beyond_limit": int(
            ((trend.is_above_limit | trend.is_below_limit) & ~is_valid).sum()
        ),
        "means": {average: _summarize_means(scheduled, means[average]) for average in means},
    }


def _compute_percentiles(trend: Trend) -> list[Percentile]:
    """Return the percentiles of the valid values, interpolated linearly between ranks."""
    estimates, lows, highs = (
        np.percentile(values[trend.is_valid], PERCENTILES).tolist()
        for values in (trend.estimate, trend.low, trend.high)
    )
    return [
        Percentile(percent=percent, value=value, low=low, high=high)
        for percent, value, low, high in zip(PERCENTILES, estimates, lows, highs, strict=True)
    ]


def _summarize_means(scheduled: ScheduledTrend, means: Means) -> MeansSummary:
    summary = MeansSummary(
        periods=means.start_s.size,
        valid=int(means.is_valid.sum()),
        exceedances=int(means.is_exceedance.sum()) if scheduled.trend.has_limits else None,
        highest=None,
        highest_low=None,
        highest_high=None,
        highest_start=None,
    )
    if summary["valid"]:
        index = np.where(means.is_valid, means.mean, -np.inf).argmax()
        summary["highest"] = float(means.mean[index])
        summary["highest_low"] = float(means.mean_low[index])
        summary["highest_high"] = float(means.mean_high[index])
        summary["highest_start"] = scheduled.clock.format_time(float(means.start_s[index]))
    return summary
