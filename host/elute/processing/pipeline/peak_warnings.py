"""Warnings about a trace, its integration and its peaks."""

from collections.abc import Iterator

import numpy as np

from elute.model.flags import FLAGS
from elute.model.method import Method
from elute.model.result import Peak
from elute.model.trace import Trace
from elute.model.warnings import Code, CodedWarning, format_times, make_flag_warning
from elute.processing.integration.integrate import Integration
from elute.processing.pipeline.validation import find_placeholder_zeros
from elute.processing.signal.grid import Grid
from elute.processing.signal.headroom import lacks_headroom
from elute.processing.signal.periodic import find_dominant_period

_DISTINCT_PEAK_NOISE_RATIO = 5  # height over peak-to-peak noise: the quantitation limit
_WARNED_FLAGS = (
    "clipped",
    "truncated",
    "gap",
    "undersampled",
    "sum_mismatch",
    "ghost",
    "near_dark",
)


def generate_trace_warnings(
    trace: Trace, grid: Grid, integration: Integration, peaks: list[Peak]
) -> Iterator[CodedWarning]:
    """Yield warnings about the data in `trace` and `grid`, and about `integration` and `peaks`."""
    non_finite_count = np.count_nonzero(~np.isfinite(trace.signal))
    if not trace.gaps and (non_finite_count or grid.missing.any()):
        gap_starts = np.flatnonzero(np.diff(grid.missing.astype(int)) > 0) + 1
        times_text = format_times(
            [grid.get_time_s(index) for index in gap_starts.tolist()]
            or trace.time_s[~np.isfinite(trace.signal)].tolist()
        )
        yield Code.MISSING_POINTS(
            f"Values are missing at {times_text}, and were interpolated linearly."
        )
    if zero_count := np.count_nonzero(find_placeholder_zeros(trace.signal)):
        yield Code.ZEROS_IGNORED(
            f"{zero_count} values are exactly zero, and alternate with the signal or lie far from "
            "it. They were treated as missing."
        )
    if grid.scan_period > 1:
        yield Code.INTERLEAVED_SCANS(
            f"The samples alternate between scan types, in a cycle of {grid.scan_period}. Only the "
            "type with the largest peak was analysed. To analyse another, export it separately."
        )
    if lacks_headroom(grid.signal):
        yield Code.NO_HEADROOM(
            "The signal is clipped just above its baseline, so any peak may be too small or "
            "missing. Zero the detector, or choose a wider input range."
        )
    if unassigned_times_s := [
        grid.get_time_s(index)
        for index in integration.unassigned
        if not any(peak.first <= index <= peak.last for peak in integration.peaks)
        and not any(
            event.kind == "off" and event.contains_time(grid.get_time_s(index))
            for event in integration.settings.events
        )
    ]:
        yield Code.UNASSIGNED_SIGNAL(
            f"The signal at {format_times(unassigned_times_s)} is above the baseline but was not "
            "integrated as a peak. If it is a compound, add a `peak` event."
        )
    if integration.spikes:
        yield Code.SPIKES_REMOVED(
            "Spikes were removed at "
            f"{format_times([grid.get_time_s(index) for index in integration.spikes])}."
        )
    significant_peaks = _select_significant_peaks(peaks)
    for flag in _WARNED_FLAGS:
        if times_s := [peak.rt_s for peak in significant_peaks if flag in peak.flags]:
            yield make_flag_warning(f"Peak at {format_times(times_s)}", flag, FLAGS[flag])
    for peak in peaks:
        if peak.name and "uncertain_baseline" in peak.flags:
            low, high = sorted(
                (bound or 0) / peak.area for bound in (peak.area_low, peak.area_high)
            )
            yield CodedWarning(
                f"The baseline under {peak.name} is uncertain: its area could be {low:.0%} to "
                f"{high:.0%} of the reported value. Review it in the report, and set the baseline "
                "with an integration event.",
                "uncertain_baseline",
            )
    if not peaks:
        yield Code.NO_PEAKS("No peaks were found above the noise.")


def generate_periodic_warnings(
    grid: Grid, peaks: list[Peak], noise: float | None
) -> Iterator[CodedWarning]:
    """Yield a warning if the signal of `grid` oscillates, and none of `peaks` stands out from it.

    `noise` is the baseline's peak-to-peak noise, if known.
    """
    max_height = max((abs(peak.height) for peak in peaks), default=0.0)
    if max_height > _DISTINCT_PEAK_NOISE_RATIO * (noise or 0.0):
        return
    period_s = grid.step_s * (find_dominant_period(grid.signal) or 0.0)
    # A peak that is wider than the period shows that the column cannot produce such a row.
    if period_s > max((peak.width_s or 0.0 for peak in peaks), default=0.0):
        yield Code.PERIODIC_SIGNAL(
            f"The signal oscillates with a period of {period_s:.3g} s, and was "
            "treated as ripple. Without a baseline before or after it, it cannot be told from a "
            "row of overlapping peaks. If it is one, record some baseline or add `peak` events."
        )


def generate_undecoded_warnings(trace: Trace, method: Method) -> Iterator[CodedWarning]:
    """Yield a warning if `method` is multiplexed and `trace` may be an undecoded record.

    An exported record has no valve edges, so it is not decoded automatically.
    """
    if method.pattern and np.ptp(trace.time_s) > 1.1 * method.pattern.period_us / 1e6:
        is_single_injection = trace.method and not trace.method.pattern
        if not trace.provenance.decoding and not is_single_injection:
            yield (
                Code.NOT_DECODED(
                    "The method is multiplexed, and this trace is longer than its period. If it "
                    "is a raw record, the reported peaks are invalid: decode it with "
                    "`elute deconvolve`."
                )
            )


def generate_filter_warnings(method: Method, peaks: list[Peak]) -> Iterator[CodedWarning]:
    """Yield a warning for each filter of `method` that is over half as wide as one of `peaks`."""
    significant_peaks = _select_significant_peaks(peaks)
    for number, signal_filter in enumerate(method.integration.filters, 1):
        narrow_peak_rt_s = [
            peak.rt_s
            for peak in significant_peaks
            if signal_filter.contains_time(peak.rt_s)
            and signal_filter.width_s > 0.5 * (peak.width_s or (peak.end_s - peak.start_s) / 4)
        ]
        if narrow_peak_rt_s:
            yield (
                Code.FILTER_TOO_WIDE(
                    f"Filter {number} is over half as wide as the peak at "
                    f"{format_times(narrow_peak_rt_s)}. That changes its height and width, and can "
                    "change its area. Narrow the filter."
                )
            )


def _select_significant_peaks(peaks: list[Peak]) -> list[Peak]:
    """Return the peaks that are named, or whose area is over 0.2% of the largest."""
    max_area = max((abs(peak.area) for peak in peaks), default=0)
    return [peak for peak in peaks if peak.name or abs(peak.area) > 0.002 * max_area]
