"""Selects the usable window of a multiplexed record, decodes it and runs the diagnostics."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from elute.model.progress import report_stage, track_stage
from elute.processing.multiplex import diagnostics
from elute.processing.multiplex.least_squares import Solution, solve_chromatogram
from elute.processing.multiplex.main_peaks import PeakRegion, find_main_peaks
from elute.processing.multiplex.record import MultiplexRecord

OVERLAP_FRACTION = 0.1  # of a period; drift is estimated from phases that are sampled twice
_MIN_RELATIVE_RESIDUAL = 0.03
_MAX_PERIOD_SOLUTIONS = 500


@dataclass
class DecodingResult:
    """A decoded chromatogram and its diagnostics. Each is zero or empty if no fault is detected."""

    record: MultiplexRecord  # includes any inferred earlier injections
    solution: Solution
    peak_regions: list[PeakRegion]
    was_running: bool = False  # injections began before the first listed one
    relative_residual: float = 0.0
    first_period_residual: float = 0.0  # nonzero if the first period was excluded for it
    nonlinearity: float = 0.0
    injection_deficit: float = 0.0
    size_changes: list[tuple[PeakRegion, float]] = field(default_factory=list)
    wrapped_peaks: list[PeakRegion] = field(default_factory=list)
    late_peak_lag: int | None = None
    ripple_period: float | None = None  # in points


def decode_record(record: MultiplexRecord, period: float | None) -> DecodingResult:
    """Decode `record` and run the diagnostics. `period` is the pattern's, in points, if known."""
    report_stage("Decoding")
    decoded = _decode_best_window(record, period)
    report_stage("Checking for ghost peaks")
    record = decoded.record
    solution = decoded.solution
    regions = decoded.peak_regions
    fills_period = period is not None and record.lags > 0.98 * period
    if not fills_period:
        max_lag = min(3 * record.lags, int(period or record.signal.size), record.signal.size)
        decoded.late_peak_lag = diagnostics.find_late_peak(record, solution, regions, max_lag)
    decoded.ripple_period = diagnostics.find_ripple_period(solution, regions)
    if period and not decoded.was_running and record.injections[0] > -0.1 * period:
        decoded.wrapped_peaks = _find_wrapped_peaks(decoded, period)
    # the first two invalidate the other tests
    if decoded.wrapped_peaks or decoded.late_peak_lag or not regions:
        return decoded
    # The first period is the most diagnostic, so use it even if it was not decoded.
    first = solution.first if record.is_fm else 0
    tests = diagnostics.LinearityTests(record, solution.chromatogram, regions, first)
    decoded.injection_deficit = tests.measure_injection_deficit()
    if not decoded.injection_deficit and (nonlinearity := tests.fit_nonlinearity()):
        decoded.nonlinearity = nonlinearity.fraction
        if not record.is_fm:
            return decoded
        decoded = _correct_nonlinearity(decoded, nonlinearity)
        # The correction was computed from distorted peaks, so refine it once.
        refined = diagnostics.LinearityTests(
            record, decoded.solution.chromatogram, regions, first
        ).fit_nonlinearity()
        decoded = _correct_nonlinearity(replace(decoded, record=record), refined or nonlinearity)
        tests = diagnostics.LinearityTests(
            decoded.record, decoded.solution.chromatogram, regions, first
        )
    decoded.size_changes = list(tests.find_size_changes())
    return decoded


def _decode_from_index(record: MultiplexRecord, first: int) -> DecodingResult:
    """Decode `record` from index `first` to its end."""
    solution = solve_chromatogram(record, first, record.signal.size)
    regions = find_main_peaks(solution.chromatogram)
    relative_residual = diagnostics.measure_relative_residual(record, solution, regions)
    return DecodingResult(
        record,
        solution,
        regions,
        relative_residual=relative_residual if relative_residual > _MIN_RELATIVE_RESIDUAL else 0.0,
    )


def _decode_best_window(record: MultiplexRecord, period: float | None) -> DecodingResult:
    """Decode `record`, including the first period (column filling) only if it fits the rest."""
    steady_start = _find_steady_start(record)
    if record.is_fm and steady_start is not None:
        return _decode_from_index(record, steady_start)
    full_result = _decode_from_index(record, 0)
    is_testable = full_result.solution.residual_dof > 0.3 * record.lags
    if record.steady_state_index == 0 or (is_testable and not full_result.relative_residual):
        return full_result
    if period or not is_testable:
        running_result = _decode_from_index(_prepend_injections(record, period or record.lags), 0)
        running_result.was_running = True
        is_better = (
            not is_testable
            or running_result.relative_residual < 0.3 * full_result.relative_residual
        )
        if is_better and _compute_error_score(running_result) < 0.6 * _compute_error_score(
            full_result
        ):
            return running_result
    if steady_start is not None and full_result.relative_residual:
        steady_result = _decode_from_index(record, steady_start)
        if (
            steady_result.relative_residual < 0.6 * full_result.relative_residual
            and _compute_error_score(steady_result) < 0.6 * _compute_error_score(full_result)
        ):
            steady_result.first_period_residual = full_result.relative_residual
            return steady_result
    return full_result


def _find_wrapped_peaks(decoded: DecodingResult, period: float) -> list[PeakRegion]:
    """Return the peaks whose true retention time is one `period` later than decoded."""
    steady_start = _find_steady_start(decoded.record)
    if decoded.relative_residual and not decoded.solution.first and steady_start:
        decoded = _decode_from_index(
            decoded.record, steady_start
        )  # wrapped peaks are clearest there
    if not decoded.peak_regions:
        return []
    return diagnostics.find_wrapped_peaks(
        decoded.record, decoded.solution, decoded.peak_regions, period
    )


def _find_steady_start(record: MultiplexRecord) -> int | None:
    """Return the first index of the steady state, or None if that does not cover every lag."""
    size = record.signal.size
    first = max(0, min(record.steady_state_index, size - int((1 + OVERLAP_FRACTION) * record.lags)))
    coverage = record.count_lag_coverage(first, size)
    is_enough = first >= record.steady_state_index - 1.5 * OVERLAP_FRACTION * record.lags
    return first if is_enough and coverage.min() > 0.7 * coverage.max() else None


def _prepend_injections(record: MultiplexRecord, period: float) -> MultiplexRecord:
    """Return `record` with the injection pattern extended two periods into the past."""
    injections = record.injections
    earlier = injections[injections < injections[0] + period - 0.5] - period
    return replace(record, injections=np.concatenate((earlier - period, earlier, injections)))


def _compute_error_score(decoded: DecodingResult) -> float:
    """Return a score that is low for a mostly flat chromatogram with a small residual."""
    solution = decoded.solution
    residual_sd = np.sqrt(
        solution.residual_sum_of_squares
        / max(solution.residual_dof, solution.residual.size / 20)
        / solution.power
    )
    return float(np.median(np.abs(solution.chromatogram)) + residual_sd)


def _correct_nonlinearity(
    decoded: DecodingResult, nonlinearity: diagnostics.Nonlinearity
) -> DecodingResult:
    """Subtract `nonlinearity` from the record and decode it again.

    This is valid for FM, which keeps the column load nearly constant.
    """
    first = decoded.solution.first
    signal = decoded.record.signal.copy()
    signal[first:] -= nonlinearity.signal
    return replace(
        _decode_from_index(replace(decoded.record, signal=signal), first),
        nonlinearity=nonlinearity.fraction,
    )


def solve_each_period(record: MultiplexRecord, period: float, start: float) -> Iterator[Solution]:
    """Yield a solution for each `period` of `record` from index `start`, except the first.

    Periods are grouped if there are more than `_MAX_PERIOD_SOLUTIONS`.
    """
    size = record.signal.size
    period_count = int((min(size, record.injections[-1] + 0.2 * period) - start) / period + 0.01)
    group_size = period_count // _MAX_PERIOD_SOLUTIONS + 1
    period_indices = range(1, period_count - group_size + 1, group_size)
    for period_index in track_stage("Decoding each period", period_indices):
        first = round(start + (period_index - OVERLAP_FRACTION) * period)
        end = min(size, round(start + (period_index + group_size) * period))
        if first >= 0 and record.usable[first:end].mean() > 0.95:
            yield solve_chromatogram(record, first, end)
