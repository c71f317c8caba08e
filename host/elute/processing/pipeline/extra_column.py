"""Removes extra-column (instrument) broadening from a trace, and reports its contribution."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from elute.model.errors import InputError
from elute.model.flags import SATURATED
from elute.model.method import DEFAULT_METHOD
from elute.model.progress import track_stage
from elute.model.result import Outline, Peak, add_flags
from elute.model.trace import Floats, Sharpening, Span, Trace, UnsharpenedPeak
from elute.model.warnings import Code, CodedWarning, format_times
from elute.processing.integration.clusters import compute_span, find_clusters, split_into_batches
from elute.processing.integration.flags import compute_flags
from elute.processing.integration.integrate import Integration, integrate
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.pipeline.validation import build_grid
from elute.processing.signal.gaussian import WIDTH_SDS
from elute.processing.signal.grid import Grid
from elute.processing.signal.response import Kernel, build_exponential_kernel, measure_kernel
from elute.processing.signal.sharpening import deconvolve_segment
from elute.processing.suitability.column_metrics import compute_plate_count
from elute.processing.suitability.shape import measure_peak_shapes

# Fraction of a peak's height: the accuracy limit of any response, even in a noise-free trace.
_MIN_RELATIVE_NOISE = 3e-4
_MAX_BATCH_PEAKS = 6
_PERSISTENT_FLAGS = {*SATURATED, "gap", "truncated"}  # still apply after sharpening
_MAX_RINGING_FRACTION = 0.05  # of the parent peak's height
_MAX_LOST_AREA_FRACTION = 0.05  # an injection disturbance may be that early
_MIN_SHARPENING_HEIGHT_SDS = 10  # below this, sharpening mostly amplifies noise
_MIN_SPLIT_HEIGHT_SDS = 30  # noise can split a smaller peak in two
_MAX_HEIGHT_RSD = 0.03


def remove_instrument_response(trace: Trace, response: Trace | float) -> Trace:
    """Return `trace` with the instrument's broadening and delay removed.

    `response` is a trace recorded without a column, or a time constant in seconds.
    """
    grid = build_grid(trace)
    kernel, name = _build_kernel(response, grid)
    integration = integrate(grid, DEFAULT_METHOD)
    lost_rt_s = _find_lost_peak_times_s(integration, kernel.delay_s)
    signal, height_rsds = _sharpen_signal(integration, kernel)
    suspect_spans = [
        *trace.suspect,
        *(
            Span(grid.get_time_s(index - 1), grid.get_time_s(index + 1), "spike")
            for index in integration.spikes
        ),
        *(Span(gap.start_s, gap.end_s, "gap") for gap in trace.gaps),
        *(
            Span(grid.get_time_s(peak.first), grid.get_time_s(peak.last), flag)
            for peak in integration.peaks
            for flag in compute_flags(peak, None, grid, (), ()) & _PERSISTENT_FLAGS
        ),
    ]
    delay_s = round(kernel.delay_s / grid.step_s) * grid.step_s
    warnings = [
        warning.with_prefix("In the response") for warning in getattr(response, "warnings", ())
    ]
    if any(peak.flags & SATURATED for peak in integration.peaks):
        warnings.append(
            Code.NOT_SHARPENED(
                "A saturated peak cannot be sharpened. It and its neighbours were only corrected "
                "for the delay."
            )
        )
    if lost_rt_s:
        warnings.append(
            Code.PEAK_LEFT_OUT(
                f"The small peak at {format_times(lost_rt_s)} was omitted: the delay correction "
                "shifts it before the start of the trace."
            )
        )
    if imprecise_peaks := [(rsd, rt_s) for rsd, rt_s in height_rsds if rsd > _MAX_HEIGHT_RSD]:
        rsd, rt_s = max(imprecise_peaks)
        warnings.append(
            Code.IMPRECISE(
                "Noise limits the removal of the response: the height and width of "
                f"{len(imprecise_peaks)} peak(s) are uncertain, by up to {rsd:.0%} at "
                f"{rt_s - delay_s:.1f} s."
            )
        )
    description = f"{name}; it delayed the peaks by {kernel.delay_s:.3g} s"
    unsharpened_peaks = tuple(_summarize_peaks(integration))
    sharpening = Sharpening(
        trace, kernel.variance_s2, kernel.delay_s, description, unsharpened_peaks
    )
    return replace(
        trace,
        time_s=grid.get_times_s(),
        signal=signal,
        gaps=(),
        periods=tuple(
            period._replace(trace=remove_instrument_response(period.trace, response))
            for period in trace.periods
        ),
        suspect=tuple(
            Span(span.start_s - delay_s, span.end_s - delay_s, span.flag) for span in suspect_spans
        ),
        warnings=(*trace.warnings, *warnings),
    ).with_provenance(sharpening=sharpening)


def _summarize_peaks(integration: Integration) -> Iterator[UnsharpenedPeak]:
    grid = integration.grid
    for peak, shape in zip(integration.peaks, measure_peak_shapes(integration.peaks), strict=True):
        rt_s = grid.get_time_s(peak.apex)
        yield UnsharpenedPeak(
            grid.get_time_s(peak.first),
            rt_s,
            grid.get_time_s(peak.last),
            peak.height,
            not (_is_weak(peak) or peak.flags & SATURATED),
            shape.width and compute_plate_count(rt_s, shape.width * grid.step_s),
        )


def _find_lost_peak_times_s(integration: Integration, delay_s: float) -> list[float]:
    """Return the times of the peaks that removing `delay_s` moves off the start of the trace.

    Raises InputError if their area is significant: no compound elutes earlier with a column than
    without one.
    """
    grid = integration.grid
    total_area = sum(abs(peak.area) for peak in integration.peaks)
    early_peaks = [
        peak for peak in integration.peaks if grid.get_time_s(peak.apex) - delay_s < grid.start_s
    ]
    if sum(abs(peak.area) for peak in early_peaks) > _MAX_LOST_AREA_FRACTION * total_area:
        raise InputError(
            f"the response has a delay of {delay_s:.3g} s, which would shift the peak at "
            f"{grid.get_time_s(early_peaks[-1].apex):.1f} s before the start of the trace. "
            "Time 0 of the response must be its injection."
        )
    return [grid.get_time_s(peak.apex) for peak in early_peaks]


def _build_kernel(response: Trace | float, grid: Grid) -> tuple[Kernel, str]:
    """Return the convolution kernel of `response`, and a description of its source."""
    length_s = grid.step_s * grid.signal.size
    if not isinstance(response, Trace):
        if not 0 < response < length_s / 10:
            raise InputError(
                f"the time constant is {response:g} s. It must be above 0, and under a tenth of "
                "the trace's length."
            )
        return build_exponential_kernel(response), f"a time constant of {response:g} s"
    name = response.file_name or "a trace given from Python"
    response_grid = build_grid(response)
    try:
        kernel = measure_kernel(response_grid)
        if any(span.flag == "clipped" for span in response.suspect):
            raise ValueError("is clipped")
    except ValueError as error:
        raise InputError(
            f"the response ({name}) {error}. Record one injection with no column, from before "
            "its peak until well after."
        ) from None
    if kernel.length_s > length_s:
        raise InputError(
            f"the response ({name}) is longer than the trace. Check that the files are not "
            "swapped, and check their time units."
        )
    sha256 = response.provenance.sha256
    return kernel, name + (f", SHA-256 {sha256}" if sha256 else "")


def _sharpen_signal(
    integration: Integration, kernel: Kernel
) -> tuple[Floats, list[tuple[float, float]]]:
    """Return the sharpened signal, and (height RSD, time in s) for each batch's tallest peak.

    Saturated or weak batches, and the baseline, are only shifted by the kernel's delay.
    """
    grid = integration.grid
    signal = grid.signal.copy()
    height_rsds = []
    margin_points = int(4 * np.sqrt(kernel.variance_s2) / grid.step_s) + 2
    batches = [
        batch
        for cluster in find_clusters(integration.peaks, 2 * margin_points)
        for batch in split_into_batches(cluster, _MAX_BATCH_PEAKS)
    ]
    for batch in track_stage("Removing the response", batches):
        if any(peak.flags & SATURATED for peak in batch.members) or all(
            map(_is_weak, batch.members)
        ):
            continue
        first, last = compute_span(batch.peaks)
        first = max(0, first - margin_points)
        end = min(signal.size, last + margin_points + 1)
        core_span = compute_span(batch.members)
        start = core_span[0] - first if batch.peaks[0] is not batch.members[0] else 0
        stop = core_span[1] - first if batch.peaks[-1] is not batch.members[-1] else end
        tallest = max(batch.members, key=lambda peak: abs(peak.height))
        widths = [peak.width for peak in batch.members]
        noise = np.hypot(
            max(tallest.slow_noise, _MIN_RELATIVE_NOISE * abs(tallest.height)),
            abs(tallest.area) * kernel.error / np.sqrt(end - first),
        )
        sharpening = deconvolve_segment(
            grid.signal[first:end],
            kernel,
            grid.step_s,
            float(noise),
            max(widths) / WIDTH_SDS,
            range(start, stop),
        )
        signal[first:end] += sharpening.before - sharpening.after
        height_rsds.append((sharpening.height_rsd, grid.get_time_s(tallest.apex)))
    delay_points = round(kernel.delay_s / grid.step_s)
    padded = np.pad(signal, abs(delay_points), "mean", stat_length=min(10, signal.size))
    return padded[abs(delay_points) + delay_points :][: signal.size], height_rsds


def _is_weak(peak: MeasuredPeak) -> bool:
    return abs(peak.height) < _MIN_SHARPENING_HEIGHT_SDS * peak.slow_noise


def compare_with_unsharpened(
    peaks: Sequence[Peak], outlines: Sequence[Outline], sharpening: Sharpening
) -> tuple[list[Peak], list[CodedWarning]]:
    """Return `peaks` with their original plate counts and instrument variance, and any warnings.

    `outlines` is parallel to `peaks`, and `sharpening` holds the unsharpened peaks. Peaks that may
    be artefacts of sharpening are flagged as ghosts.
    """
    delay_s = sharpening.response_delay_s
    rt_s = np.array([peak.rt_s for peak in peaks])
    updated_peaks = list(peaks)
    matched_indices = set()
    # For each peak, the height of the unsharpened peak that it was part of.
    parent_heights = np.zeros(len(peaks))
    for parent in sharpening.peaks:
        derived_slice, index = _match_sharpened_peaks(parent, peaks, rt_s, delay_s)
        parent_heights[derived_slice] = np.maximum(
            parent_heights[derived_slice], abs(parent.height)
        )
        if index is None:
            continue
        matched_indices.add(index)
        if not parent.is_sharpenable:
            continue
        instrument_variance_s2 = sharpening.response_variance_s2
        column_variance_s2 = _compute_variance_s2(peaks[index], outlines[index])
        updated_peaks[index] = replace(
            peaks[index],
            plates_before=parent.plate_count,
            instrument_variance_percent=column_variance_s2
            and 100 * instrument_variance_s2 / (instrument_variance_s2 + column_variance_s2),
        )
    for index, peak in enumerate(peaks):
        is_ringing = (
            peak.height < 0
            or not parent_heights[index]
            or peak.height < _MAX_RINGING_FRACTION * parent_heights[index]
        )
        is_new = index not in matched_indices and "buried" not in peak.flags
        if is_new and (
            is_ringing or parent_heights[index] < _MIN_SPLIT_HEIGHT_SDS * outlines[index].slow_noise
        ):
            updated_peaks[index] = add_flags(peak, ["ghost"])
    return updated_peaks, list(
        _generate_dip_warnings(updated_peaks, matched_indices, parent_heights)
    )


def _match_sharpened_peaks(
    parent: UnsharpenedPeak, peaks: Sequence[Peak], rt_s: Floats, delay_s: float
) -> tuple[slice, int | None]:
    """Return the slice of `peaks` that derive from `parent`, and the index of the main one."""
    span_s = parent.start_s - delay_s, parent.end_s - delay_s
    first, end = np.searchsorted(rt_s, span_s).tolist()
    candidates = [index for index in range(first, end) if peaks[index].height / parent.height > 0.5]
    apex_s = parent.rt_s - delay_s
    return slice(first, end), min(
        candidates, key=lambda index: abs(rt_s[index] - apex_s), default=None
    )


def _compute_variance_s2(peak: Peak, outline: Outline) -> float | None:
    """Return the second central moment over four peak widths; farther out, noise dominates it."""
    if not peak.width_s or "fused" in peak.flags:  # no moments, so assume a Gaussian
        return peak.width_s and (peak.width_s / WIDTH_SDS) ** 2
    in_window = np.abs(outline.time_s - peak.rt_s) <= 2 * peak.width_s
    weights = (outline.top - outline.baseline)[in_window] / (outline.top - outline.baseline)[
        in_window
    ].sum()
    offsets_s = outline.time_s[in_window] - weights @ outline.time_s[in_window]
    return max(0.0, float(weights @ offsets_s**2)) or None


def _generate_dip_warnings(
    peaks: list[Peak], matched_indices: set[int], parent_heights: Floats
) -> Iterator[CodedWarning]:
    """Yield a warning if sharpening produced a negative peak over 10% of its parent's height."""
    dips = [
        peak
        for index, peak in enumerate(peaks)
        if index not in matched_indices and peak.height < -0.1 * parent_heights[index] < 0
    ]
    if dips:
        yield (
            Code.RESPONSE_TOO_WIDE(
                f"Removing the response left a negative peak at {dips[0].rt_s:.1f} s, so the "
                "response is too wide for this instrument and the result is unreliable. Record "
                "the response again at this flow rate."
            )
        )
