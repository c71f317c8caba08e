"""Decodes a multiplexed record into the trace of a single injection, with warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from elute.model.errors import InputError
from elute.model.flags import DECODABLE_FLAGS
from elute.model.method.multiplexing import MAX_INJECTIONS, MAX_RECORD_POINTS
from elute.model.parameters import format_parameter
from elute.model.trace import Decoding, Floats, Period, Span, Trace, ValveEdge
from elute.model.warnings import Code, CodedWarning, format_times
from elute.processing.multiplex import spectral
from elute.processing.multiplex.decoding import DecodingResult, decode_record, solve_each_period
from elute.processing.multiplex.record import MultiplexRecord, find_pattern_period
from elute.processing.pipeline.decoding_warnings import (
    FULL_TRACE_DISTORTED,
    compare_with_least_squares,
    generate_decoding_warnings,
)
from elute.processing.pipeline.validation import MIN_POINTS, build_grid
from elute.processing.signal.grid import Grid

_DECODERS = ("least-squares", "correlation", "division")
_MAX_ROUGHNESS_RATIO = 2.5  # a period's baseline roughness ÷ that of a typical period
_DISTURBED_PERIOD_WARNING = Code.PERIOD_DISTURBED(
    "This period was disturbed: its baseline noise is much higher than in the other periods."
)
_MAX_PLOTTED_INJECTIONS = 100


def demultiplex_trace(
    trace: Trace, injections_s: Sequence[float] | None, length_s: float | None, decoder: str | None
) -> Trace:
    """Return the single-injection chromatogram decoded from the multiplexed `trace`.

    `injections_s` are the injection times, `length_s` is the chromatogram's duration, and `decoder`
    names the algorithm. Each defaults, if None, to what the trace's valve edges and method specify.
    """
    run_method = trace.method if trace.is_multiplexed else None
    decoder = decoder or (run_method.injection.decoder if run_method else _DECODERS[0])
    if decoder not in _DECODERS:
        raise InputError(f"there is no decoder {decoder!r}. Choose from: {', '.join(_DECODERS)}.")
    if trace.time_s.size > MAX_RECORD_POINTS:
        raise InputError(
            f"the record has {trace.time_s.size:,} points, and at most {MAX_RECORD_POINTS:,} can "
            "be decoded. Split it."
        )
    grid = build_grid(trace)
    if injections_s is None:
        injections_s = [edge.time_s for edge in trace.valve_edges if edge.on]
    injections = _convert_injection_times(injections_s, grid)
    period = find_pattern_period(injections, max(0.6, 0.002 / grid.step_s))
    if run_method and run_method.pattern and not period:
        period = run_method.pattern.period_us / 1e6 / grid.step_s
    lag_count, length_warnings = _choose_lag_count(length_s, period, injections, grid)
    record = MultiplexRecord(grid.signal, _find_usable_samples(trace, grid), injections, lag_count)
    if record.usable.sum() < 0.98 * lag_count:
        raise InputError(
            "too much of the record is clipped or missing to decode it. Lower the gain, or "
            "dilute the sample."
        )
    decoded = decode_record(record, period)
    chromatogram = decoded.solution.chromatogram
    flagged_warnings = list(generate_decoding_warnings(decoded, grid, period))
    if decoder != _DECODERS[0]:
        chromatogram = _decode_spectrally(decoded, period, decoder)
        flagged_warnings += compare_with_least_squares(chromatogram, decoded, decoder)
    inherited_flags = DECODABLE_FLAGS & {span.flag for span in trace.suspect}
    inherited_spans = [
        FULL_TRACE_DISTORTED[0]._replace(flag=flag) for flag in sorted(inherited_flags)
    ]
    edges = tuple(
        ValveEdge(grid.get_time_s(index), True) for index in injections[-_MAX_PLOTTED_INJECTIONS:]
    )
    plotted_record = replace(trace, valve_edges=edges)
    decoded_trace = replace(
        _build_single_trace(trace, chromatogram, grid.step_s),
        suspect=(*(span for _, spans in flagged_warnings for span in spans), *inherited_spans),
        warnings=(*trace.warnings, *length_warnings, *(warning for warning, _ in flagged_warnings)),
    ).with_provenance(
        decoding=Decoding(plotted_record, _describe_decoding(decoded, grid, period, decoder))
    )
    if period and lag_count > period / 20 and grid.signal.size - injections[0] > 2.9 * period:
        inherited_period_spans = tuple(
            span for span in decoded_trace.suspect if not decoded.size_changes
        )
        periods = tuple(_decode_periods(trace, decoded, grid, period, inherited_period_spans))
        decoded_trace = replace(decoded_trace, periods=periods)
        if disturbed_starts_s := [
            decoded_period.start_s for decoded_period in periods if decoded_period.trace.warnings
        ]:
            disturbance_warning = Code.PERIOD_DISTURBED(
                f"The period starting at {format_times(disturbed_starts_s)} has excess baseline "
                "noise. Its areas may be wrong."
            )
            decoded_trace = replace(
                decoded_trace, warnings=(*decoded_trace.warnings, disturbance_warning)
            )
    return decoded_trace


def _build_single_trace(record: Trace, chromatogram: Floats, step_s: float) -> Trace:
    """Return a trace of `chromatogram` from time 0, with the metadata of `record`."""
    time_s = step_s * np.arange(chromatogram.size, dtype=float)
    template = replace(record, valve_edges=(), events=(), gaps=(), suspect=(), warnings=())
    return replace(template, time_s=time_s, signal=chromatogram)


def _decode_periods(
    trace: Trace, decoded: DecodingResult, grid: Grid, period: float, suspect: tuple[Span, ...]
) -> Iterator[Period]:
    """Yield each period's chromatogram, flagged if its baseline is rougher than the others'."""
    injections = decoded.record.injections
    start = float(injections[injections >= -0.5][0])
    template = replace(trace, time_s=trace.time_s[:0], signal=trace.signal[:0])
    solutions = list(solve_each_period(decoded.record, period, start))
    window_points = min((region.width for region in decoded.peak_regions), default=2)
    smoothed_signals = (
        uniform_filter1d(solution.chromatogram, window_points) for solution in solutions
    )
    roughnesses = [
        float(np.median(np.abs(smoothed - uniform_filter1d(smoothed, 5 * window_points))))
        for smoothed in smoothed_signals
    ]
    max_height = np.abs(decoded.solution.chromatogram).max()
    typical_roughness = max(
        float(np.quantile(roughnesses or [0], 0.25, method="lower")), 3e-4 * max_height
    )
    for solution, roughness in zip(solutions, roughnesses, strict=True):
        period_trace = replace(
            _build_single_trace(template, solution.chromatogram, grid.step_s), suspect=suspect
        )
        if roughness > _MAX_ROUGHNESS_RATIO * typical_roughness:
            period_trace = replace(
                period_trace,
                suspect=(*suspect, *FULL_TRACE_DISTORTED),
                warnings=(_DISTURBED_PERIOD_WARNING,),
            )
        start_index = start + round((solution.first - start) / period) * period
        yield Period(grid.get_time_s(start_index), grid.get_time_s(solution.end), period_trace)


def _convert_injection_times(injections_s: Sequence[float], grid: Grid) -> Floats:
    """Validate `injections_s`, and return them as sorted fractional sample indices of `grid`."""
    try:
        times_s = np.sort(np.asarray(injections_s, dtype=float).ravel())
    except TypeError, ValueError:
        raise InputError(
            f"{format_parameter('injections')} must be a list of times, in seconds."
        ) from None
    if times_s.size > MAX_INJECTIONS or not np.isfinite(times_s).all():
        raise InputError(
            f"{format_parameter('injections')} must list at most {MAX_INJECTIONS:,} times, all "
            "finite."
        )
    if (duplicates_s := times_s[1:][np.diff(times_s) == 0]).size:
        raise InputError(f"the injection at {duplicates_s[0]:g} s is listed twice. Remove one.")
    end_s = grid.get_time_s(grid.signal.size)
    is_in_record = (times_s >= grid.start_s - grid.step_s) & (times_s < end_s)
    if is_in_record.sum() < 2:
        raise InputError(
            "decoding needs two injections or more within the record, which runs from "
            f"{grid.start_s:g} to {end_s:.0f} s. Specify their times in seconds with "
            f"{format_parameter('injections')}."
        )
    can_affect_record = (times_s > 2 * grid.start_s - end_s) & (times_s < end_s)
    return (times_s[can_affect_record] - grid.start_s) / grid.step_s


def _choose_lag_count(
    length_s: float | None, period: float | None, injections: Floats, grid: Grid
) -> tuple[int, list[CodedWarning]]:
    """Return the length of the decoded chromatogram in samples, and any warnings."""
    if length_s is None and not period:
        raise InputError(
            "the injection pattern does not repeat. Specify the duration of one chromatogram "
            f"with {format_parameter('length_s')}."
        )
    if length_s is not None and not MIN_POINTS * grid.step_s <= length_s < 1e9:
        raise InputError(
            f"the length is {length_s:g} s, and must span at least {MIN_POINTS} points. Set "
            f"{format_parameter('length_s')} to the duration of one chromatogram, in seconds."
        )
    lag_count = round(length_s / grid.step_s) if length_s else int(period or 0)
    warnings = []
    if period and lag_count > period + 1e-6:
        if period < 1.5 * np.diff(injections).max() and lag_count > 1.02 * period:
            raise InputError(
                f"the injections are evenly spaced, every {period * grid.step_s:.4g} s, so their "
                "overlapping chromatograms cannot be separated. Use a PRBS or FM pattern, and "
                "check that the times are in seconds."
            )
        if lag_count > 1.02 * period:
            warnings.append(
                Code.WRAP_AROUND(
                    f"The pattern repeats every {period * grid.step_s:.4g} s, so only that length "
                    "was decoded. Any later peak wraps around. Use a longer pattern."
                )
            )
        lag_count = int(period + 1e-6)
    available_points = grid.signal.size - max(0.0, float(injections[0]))
    if lag_count > 1.005 * available_points + 2:
        raise InputError(
            f"the record ends {available_points * grid.step_s:.4g} s after the first injection, "
            f"but one chromatogram lasts {lag_count * grid.step_s:.4g} s. Record for longer, or "
            f"deconvolve it with a smaller {format_parameter('length_s')}."
        )
    return min(lag_count, int(available_points)), warnings


def _find_usable_samples(trace: Trace, grid: Grid) -> NDArray[np.bool_]:
    """Return a mask of the samples that are not missing, clipped or otherwise suspect."""
    is_usable = ~grid.missing
    for span in (candidate for candidate in trace.suspect if candidate.flag not in DECODABLE_FLAGS):
        is_usable[slice(*grid.find_index_range(span.start_s, span.end_s))] = False
    # Other instruments' files do not mark clipping, so detect it from repeated maxima.
    is_at_maximum = grid.signal == grid.signal.max()
    lower_values = grid.signal[~is_at_maximum]
    if lower_values.size and is_at_maximum.sum() > max(
        5, 3 * int(np.count_nonzero(lower_values == lower_values.max()))
    ):
        is_consecutive_maximum = is_at_maximum[1:] & is_at_maximum[:-1]
        is_usable &= ~is_at_maximum | (is_consecutive_maximum.sum() < is_at_maximum.sum() / 3)
    return is_usable


def _decode_spectrally(decoded: DecodingResult, period: float | None, decoder: str) -> Floats:
    """Return the chromatogram from the "correlation" or "division" decoder."""
    if not period or spectral.count_complete_periods(decoded.record, period) < 1:
        raise InputError(
            f"{decoder} needs a pattern that repeats, and a whole period after the first. "
            "Use the default decoder, least-squares."
        )
    return spectral.decode_mean_period(
        decoded.record, decoded.solution, period, decoder == "division"
    )


def _describe_decoding(
    decoded: DecodingResult, grid: Grid, period: float | None, decoder: str
) -> str:
    injection_count = np.count_nonzero(decoded.record.injections >= -0.5)
    pattern = f"that repeat every {period * grid.step_s:.5g} s" if period else "that do not repeat"
    skipped_s = max(0, grid.get_time_s(decoded.solution.first))
    text = f"by {decoder}, from {injection_count:,} injections {pattern}"
    if decoded.was_running:
        return text + "; the pattern was already running"
    return text + (f"; the first {skipped_s:.0f} s were excluded" if decoded.solution.first else "")
