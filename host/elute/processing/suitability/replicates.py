"""Matches peaks across replicate runs, and computes their mean and %RSD."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from elute.model.result import Check, Peak, Result
from elute.processing.suitability.limits import (
    REPLICATE_LIMIT_KEYS,
    evaluate_limit,
    get_compound_limits,
)

_MAX_UNNAMED_SERIES = 6
_RELATIVE_RT_TOLERANCE = 0.02


@dataclass(frozen=True)
class ReplicateSeries:
    """One compound's peak in each run of a set of replicates."""

    name: str
    peaks: tuple[Peak | None, ...]  # one per run; None where it was not found

    def list_values(self, metric: str) -> list[float]:
        """Return the `Peak` attribute `metric` from each run that has it."""
        return [
            value for peak in self.peaks if peak and (value := getattr(peak, metric)) is not None
        ]

    def compute_mean(self, metric: str) -> float | None:
        """Return the mean of `metric`, or None if no run has it."""
        return statistics.fmean(self.list_values(metric)) if self.list_values(metric) else None

    def compute_rsd_percent(self, metric: str) -> float | None:
        """Return the %RSD of `metric`, from the sample standard deviation (n - 1)."""
        values = self.list_values(metric)
        mean = self.compute_mean(metric)
        return 100 * statistics.stdev(values) / abs(mean) if mean and len(values) > 1 else None


def has_single_signal_unit(results: Sequence[Result]) -> bool:
    return len({result.signal_unit for result in results}) == 1


def match_replicate_peaks(results: Sequence[Result]) -> list[ReplicateSeries]:
    """Return a series for each compound in the methods of `results`.

    If a run has no compounds, return series for the largest peaks that recur in most runs.
    """
    if all(result.method and result.method.compounds for result in results):
        names = dict.fromkeys(
            compound.name
            for result in results
            if result.method
            for compound in result.method.compounds
        )
        by_name = [{peak.name: peak for peak in result.peaks} for result in results]
        return [
            ReplicateSeries(name, tuple(peaks.get(name) for peaks in by_name)) for name in names
        ]
    unmatched = [[peak for peak in result.peaks if peak.area > 0] for result in results]
    timed_series: list[tuple[float, ReplicateSeries]] = []
    for _ in range(5 * _MAX_UNNAMED_SERIES):
        seed = max(
            (peak for peaks in unmatched for peak in peaks),
            key=lambda peak: peak.area_percent or 0,
            default=None,
        )
        if (
            seed is None
            or (seed.area_percent or 0) < 0.1
            or len(timed_series) == _MAX_UNNAMED_SERIES
        ):
            break
        tolerance_s = max(_RELATIVE_RT_TOLERANCE * abs(seed.rt_s), seed.width_s or 0)
        candidates = [
            [peak for peak in peaks if abs(peak.rt_s - seed.rt_s) <= tolerance_s]
            for peaks in unmatched
        ]
        matched_peaks = tuple(
            max(peaks, key=lambda peak: peak.area, default=None) for peaks in candidates
        )
        unmatched = [
            [peak for peak in peaks if peak is not matched]
            for peaks, matched in zip(unmatched, matched_peaks, strict=True)
        ]
        times_s = [peak.rt_s for peak in matched_peaks if peak]
        if len(times_s) > len(results) / 2:
            rt_s = statistics.median(times_s)
            timed_series.append((rt_s, ReplicateSeries(f"{rt_s:.1f} s", matched_peaks)))
    return [series for _, series in sorted(timed_series, key=lambda pair: pair[0])]


def group_by_channel(results: Sequence[Result]) -> dict[str, list[Result]]:
    """Return `results` grouped by channel name, or under "" if all runs have a single channel."""
    if not any(result.other_channels for result in results):
        return {"": list(results)}
    channels: dict[str, list[Result]] = {}
    for channel in (channel for result in results for channel in result.channels):
        channels.setdefault(channel.details.channel, []).append(channel)
    return channels


def check_replicates(results: Sequence[Result]) -> tuple[Check, ...]:
    """Return the %RSD checks of the first run's method, with all `results` as replicates."""
    return tuple(
        replace(check, subject=f"{check.subject} ({name})") if index else check
        for index, (name, channel_results) in enumerate(group_by_channel(results).items())
        for check in _generate_rsd_checks(channel_results)
    )


def _generate_rsd_checks(results: Sequence[Result]) -> Iterator[Check]:
    method = results[0].method if len(results) > 1 else None
    if not method or not all(result.method and result.method.compounds for result in results):
        return
    series_by_name = {series.name: series for series in match_replicate_peaks(results)}
    for compound in method.compounds:
        limits = get_compound_limits(compound, method)
        series = series_by_name[compound.name]
        is_comparable = all(series.peaks) and has_single_signal_unit(results)
        for key, metric in zip(REPLICATE_LIMIT_KEYS, ("area", "rt_s"), strict=True):
            if key in limits:
                rsd_percent = series.compute_rsd_percent(metric) if is_comparable else None
                yield evaluate_limit(series.name, key, limits[key], rsd_percent)


def has_replicate_limits(result: Result) -> bool:
    """Return True if a method of `result` has a limit on %RSD."""
    methods = (channel.method for channel in result.channels if channel.method)
    return any(
        set(REPLICATE_LIMIT_KEYS) & set(get_compound_limits(compound, method))
        for method in methods
        for compound in method.compounds
    )
