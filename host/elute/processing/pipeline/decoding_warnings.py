"""Warnings about the decoding of a multiplexed record, with the time spans that they affect."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d

from elute.model.parameters import format_parameter
from elute.model.trace import Floats, Span
from elute.model.warnings import Code, CodedWarning
from elute.processing.multiplex.decoding import DecodingResult
from elute.processing.signal.grid import Grid

WarningWithSpans = tuple[CodedWarning, list[Span]]
FULL_TRACE_DISTORTED = [Span(-np.inf, np.inf, "distorted")]
_MIN_PERIODS = 1.85
_MAX_DECODER_DIFFERENCE = 0.03  # fraction of the tallest peak


def _has_distorted_baseline(decoded: DecodingResult) -> bool:
    """Return True if the baseline deviation exceeds both the noise and 0.5% of the tallest peak."""
    solution = decoded.solution
    median_deviation = np.median(np.abs(solution.chromatogram))
    noise = decoded.record.noise / np.sqrt(solution.power)
    return bool(median_deviation > max(2 * noise, 0.005 * np.abs(solution.chromatogram).max()))


def generate_decoding_warnings(
    decoded: DecodingResult, grid: Grid, period: float | None
) -> Iterator[WarningWithSpans]:
    """Yield each warning about `decoded`, with the spans of the chromatogram to flag.

    `grid` is the raw record's grid, and `period` the pattern's period in samples, if it repeats.
    """
    record = decoded.record
    step_s = grid.step_s
    edges_s = [
        -np.inf,
        *sorted(
            index * step_s
            for segment in decoded.peak_regions
            for index in (segment.first, segment.end)
        ),
        np.inf,
    ]
    ghost_spans = [
        Span(start_s, end_s, "ghost")
        for start_s, end_s in zip(edges_s[::2], edges_s[1::2], strict=True)
    ]
    for region in decoded.wrapped_peaks:
        yield (
            Code.WRAP_AROUND(
                f"The peak at {region.apex * step_s:.1f} s has wrapped around: it elutes at "
                f"{(region.apex + (period or 0)) * step_s:.1f} s or later. Use a longer pattern."
            ),
            [
                Span(region.first * step_s, region.end * step_s, "wrapped"),
                *FULL_TRACE_DISTORTED,
                *ghost_spans,
            ],
        )
    if decoded.late_peak_lag:
        yield (
            Code.WRAP_AROUND(
                f"A peak elutes at about {decoded.late_peak_lag * step_s:.0f} s, beyond the "
                "decoded length, and adds noise to the chromatogram. Increase "
                f"{format_parameter('length_s')}, and check that every injection is listed."
            ),
            [*FULL_TRACE_DISTORTED, *ghost_spans],
        )
    if decoded.ripple_period and not (
        decoded.nonlinearity
        or decoded.injection_deficit
        or decoded.wrapped_peaks
        or decoded.late_peak_lag
    ):
        yield (
            Code.RIPPLE(
                f"The baseline has a ripple with a period of {decoded.ripple_period * step_s:.3g} "
                "s, synchronous with the injection pattern. Its maxima may be reported as peaks. "
                "If the pump causes it, change slot_s slightly."
            ),
            [*FULL_TRACE_DISTORTED, *ghost_spans],
        )
    if decoded.injection_deficit:
        yield (
            Code.UNEQUAL_INJECTIONS(
                "Injections after the shortest intervals are at least "
                f"{decoded.injection_deficit:.0%} smaller than the others, which causes ghost "
                "peaks. Increase slot_s so that the loop refills."
            ),
            [*FULL_TRACE_DISTORTED, *ghost_spans],
        )
    if decoded.nonlinearity and record.is_fm:
        yield (
            Code.NON_LINEAR(
                "The column or the detector is non-linear at this load. The non-linear component "
                f"({decoded.nonlinearity:.0%} of the signal) was fitted and subtracted, but small "
                "ghost peaks may remain, and retention times differ from those of a dilute "
                "sample."
            ),
            ghost_spans,
        )
    elif decoded.nonlinearity:
        yield (
            Code.NON_LINEAR(
                f"The response is non-linear by {100 * decoded.nonlinearity:.2g}% of the signal "
                "SD, which causes ghost peaks. Dilute the sample or, for an overloaded column, "
                'set kind = "fm".'
            ),
            [*FULL_TRACE_DISTORTED, *ghost_spans],
        )
    if decoded.size_changes:
        change_descriptions = ", ".join(
            f"{fraction:.0%} at {region.apex * step_s:.1f} s"
            for region, fraction in decoded.size_changes
        )
        yield (
            Code.SAMPLE_CHANGED(
                f"Peak sizes changed during the run, by about {change_descriptions}. The areas "
                "are means over the run, and small peaks may be ghost peaks."
            ),
            ghost_spans,
        )
    if not (
        decoded.wrapped_peaks
        or decoded.late_peak_lag
        or decoded.injection_deficit
        or decoded.nonlinearity
        or decoded.size_changes
    ):
        misfit_spans = (
            [*FULL_TRACE_DISTORTED, *ghost_spans]
            if _has_distorted_baseline(decoded)
            else ghost_spans
        )
        if decoded.first_period_residual:
            yield (
                Code.DECODING_MISFIT(
                    "The first period is inconsistent with the others, and was excluded. "
                    "Possible causes are carry-over from an earlier injection, a non-linear "
                    "response, or wrap-around of a late peak."
                ),
                misfit_spans,
            )
        if decoded.relative_residual:
            yield (
                Code.DECODING_MISFIT(
                    f"The decoding residual is {min(decoded.relative_residual, 1):.0%} of the "
                    "fitted signal, so small peaks may be ghost peaks. Possible causes are "
                    "unequal or mistimed injections, a non-linear response, wrap-around of a "
                    "late peak, or an unstable detector."
                ),
                misfit_spans,
            )
    period_count = (grid.signal.size - max(0, record.injections[0])) / record.lags
    has_last_injection_eluted = grid.signal.size - record.injections[-1] > 0.9 * record.lags
    if period_count < _MIN_PERIODS and not has_last_injection_eluted:
        yield (
            Code.TOO_FEW_PERIODS(
                f"Too few periods: the record is {period_count:.2g} times as long as the "
                "chromatogram. With fewer than two, late peaks are noisy, and drift, wrap-around "
                "and changes in the sample may go undetected. Record for longer."
            ),
            FULL_TRACE_DISTORTED if period_count < 1.3 else [],
        )
    if not decoded.solution.converged:
        yield (
            Code.NOT_CONVERGED(
                "The decoding did not converge: this injection pattern is poorly conditioned."
            ),
            FULL_TRACE_DISTORTED,
        )
    if (excluded_fraction := 1 - (record.usable | grid.missing).mean()) > 0:
        yield (
            Code.POINTS_LEFT_OUT(
                f"{100 * excluded_fraction:.2g}% of the record was clipped or unreliable, and was "
                "excluded."
            ),
            [],
        )


def compare_with_least_squares(
    chromatogram: Floats, decoded: DecodingResult, decoder: str
) -> Iterator[WarningWithSpans]:
    """Yield a warning if `chromatogram`, from `decoder`, differs from the solution in `decoded`."""
    reference = decoded.solution.chromatogram
    window_points = max(1, decoded.peak_regions[0].width // 2) if decoded.peak_regions else 1
    max_difference = np.abs(uniform_filter1d(chromatogram - reference, window_points)).max()
    noise = decoded.record.noise / np.sqrt(window_points * decoded.solution.power)
    if decoded.peak_regions and max_difference > max(
        _MAX_DECODER_DIFFERENCE * np.abs(reference).max(), 6 * noise
    ):
        yield (
            Code.DECODING_MISFIT(
                f"Decoding by {decoder} differs from least squares by "
                f"{max_difference / np.abs(reference).max():.0%} of the tallest peak. Use the "
                "least-squares decoder, which makes fewer assumptions."
            ),
            FULL_TRACE_DISTORTED,
        )
