"""Applies a method's `[fit]` (peak fitting) and `[trace]` (trace-level search) sections."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from elute.model.errors import InputError
from elute.model.method import DEFAULT_METHOD, Method
from elute.model.method.enhancement import Fit
from elute.model.parameters import format_parameter
from elute.model.result import GroupFit, Peak, Result, UpperLimit
from elute.model.trace import Floats, Trace
from elute.model.warnings import Code, CodedWarning, format_times
from elute.processing.identification.candidates import RetentionWindow
from elute.processing.integration.events import is_reported
from elute.processing.integration.integrate import Integration, integrate
from elute.processing.pipeline.validation import build_grid
lazy from elute.processing.calibration.calibration import Calibration
lazy from elute.processing.fitting.groups import StandardShapeLookup, fit_peak_groups
lazy from elute.processing.fitting.shapes import PeakShape, build_measured_shape
lazy from elute.processing.trace_level.baseline import BaselineSearchResult, search_baseline
lazy from elute.processing.trace_level.running_integral import (
    compute_improvement_factor,
    compute_running_integral,
)
lazy from elute.processing.trace_level.search import MAX_PEAKS

_MAX_FITTED_AREA_RSD = 0.05
_MIN_STANDARD_HEIGHT_SDS = 100  # for a standard's peak to be used as a shape model


@dataclass(frozen=True)
class RefinedIntegration:
    """An integration after peak fitting and the trace-level search, with their details."""

    integration: Integration
    fits: list[GroupFit] = field(default_factory=list)
    search: BaselineSearchResult | None = None
    warnings: list[CodedWarning] = field(default_factory=list)


def refine_integration(
    integration: Integration,
    method: Method,
    standard_trace: Trace | None,
    calibration: Calibration | None,
) -> RefinedIntegration:
    """Apply the `[fit]` and `[trace]` sections of `method` to `integration`.

    Peak shapes come from `standard_trace`, the run named under `[fit]`, or else from `calibration`.
    """
    fits: list[GroupFit] = []
    search = None
    warnings = []
    if method.fit:
        shape_lookup = _build_shape_lookup(method.fit, standard_trace, calibration)
        integration, fits, empty_groups = fit_peak_groups(integration, method.fit, shape_lookup)
        for peak in (peak for peak in integration.peaks if "fitted" in peak.flags):
            peak.is_reported = is_reported(peak, integration.grid, integration.settings)
        warnings += [
            Code.EVENT_UNUSED(
                f"No peak lies in the fit's group at {group.start_s:g} to {group.end_s:g} s."
            )
            for group in empty_groups
        ]
    if method.trace:
        search = search_baseline(integration, method.trace.false_peaks_per_run)
        warnings += _generate_search_warnings(integration, search)
        integration = search.integration if search else integration
    return RefinedIntegration(integration, fits, search, warnings)


def _build_shape_lookup(
    fit: Fit, standard_trace: Trace | None, calibration: Calibration | None
) -> StandardShapeLookup:
    """Return a function that maps a time in seconds to the shape of the nearest standard peak."""
    profiles: list[tuple[float, Floats]] = []
    if standard_trace:
        integration = integrate(build_grid(standard_trace), DEFAULT_METHOD)
        max_height = max((abs(peak.height) for peak in integration.peaks), default=0)
        profiles = [
            (integration.grid.get_time_s(peak.apex), peak.profile)
            for peak in integration.peaks
            if not peak.flags
            and abs(peak.height) > max(_MIN_STANDARD_HEIGHT_SDS * peak.noise, 0.02 * max_height)
            if peak.width >= 5 and max(peak.profile[0], peak.profile[-1]) < 0.02 * abs(peak.height)
        ]
        if not profiles:
            raise InputError(
                f"the fit's standard, {standard_trace.file_name}, has no resolved peak well above "
                "the noise. Set standard under [fit] to a run with one tall, unclipped peak."
            )
    elif calibration:
        for compound in calibration.list_peak_compounds():
            unsaturated = (
                standard.profile
                for standard in compound.standards
                if not standard.profile.saturated
            )
            resolved = [
                profile
                for profile in unsaturated
                if profile.top > _MIN_STANDARD_HEIGHT_SDS * profile.noise
                and max(profile.valleys) < 0.02 * profile.top
            ]
            profiles += [
                (profile.apex_s, profile.values) for profile in resolved[len(resolved) // 2 :][:1]
            ]
    if not profiles and "standard" in (fit.shape, *(group.shape for group in fit.groups)):
        raise InputError(
            'shape = "standard" needs a resolved reference peak. Set standard under [fit] to a '
            f"run, or specify {format_parameter('calibration')}."
        )
    get_shape = cache(lambda index: build_measured_shape(profiles[index][1]))

    def find_nearest_shape(time_s: float) -> PeakShape | None:
        return (
            get_shape(int(np.argmin([abs(apex_s - time_s) for apex_s, _ in profiles])))
            if profiles
            else None
        )

    return find_nearest_shape


def _generate_search_warnings(
    original: Integration, search: BaselineSearchResult | None
) -> Iterator[CodedWarning]:
    """Yield warnings if `search` did not run, hit its limit, or rejected a peak of `original`."""
    if not search:
        yield Code.NOT_SOUGHT(
            "The search for buried peaks was skipped: the trace has too little peak-free "
            "baseline to estimate the noise."
        )
        return
    searched_peaks = search.integration.peaks
    rejected_peaks = [
        peak
        for peak in original.peaks
        if not any(other.first <= peak.apex <= other.last for other in searched_peaks)
    ]
    if rejected_rt_s := [
        original.grid.get_time_s(peak.apex) for peak in rejected_peaks if peak.is_reported
    ]:
        yield Code.PEAK_LEFT_OUT(
            f"The weak peak at {format_times(rejected_rt_s)} was omitted: it is not significant "
            "against the baseline noise."
        )
    if search.search.is_at_peak_limit:
        yield Code.NOT_SOUGHT(
            f"The search for buried peaks stopped at {MAX_PEAKS}. There may be more."
        )


def add_refinement_details(
    result: Result, refinement: RefinedIntegration, absent: Sequence[RetentionWindow]
) -> Result:
    """Return `result` with the fits, warnings and running integral of `refinement`.

    With `[trace]`, each compound in `absent` also gets an upper limit.
    """
    warnings = [*refinement.warnings, *_generate_fit_warnings(result.peaks, refinement.fits)]
    result = replace(result, warnings=(*result.warnings, *warnings)).with_details(
        fits=tuple(refinement.fits)
    )
    if not (result.method and result.method.trace):
        return result
    limits = [_compute_upper_limit(window, refinement.search) for window in absent]
    return _add_running_integral(
        replace(result, upper_limits=tuple(limits)), refinement.integration
    )


def _generate_fit_warnings(peaks: Sequence[Peak], fits: list[GroupFit]) -> Iterator[CodedWarning]:
    for failure in dict.fromkeys(fit.failure for fit in fits if fit.failure):
        times_s = [fit.apex_s for fit in fits if fit.failure == failure]
        yield Code.FIT_NOT_USED(
            f"The fit of the group at {format_times(times_s)} was not used: {failure}."
        )
    fitted_peaks = [peak for peak in peaks if "fitted" in peak.flags]
    if inferred_rt_s := [peak.rt_s for peak in fitted_peaks if "inferred" in peak.flags]:
        yield (
            Code.PEAK_INFERRED(
                f"The peak at {format_times(inferred_rt_s)} is inferred by the fit alone. An "
                "overloaded single peak can look the same: check against a standard."
            )
        )
    if imprecise_rt_s := [
        peak.rt_s
        for peak in fitted_peaks
        if (peak.area_sd or 0) > _MAX_FITTED_AREA_RSD * abs(peak.area)
    ]:
        yield (
            Code.IMPRECISE(
                f"The fitted area at {format_times(imprecise_rt_s)} is uncertain by over "
                f"{_MAX_FITTED_AREA_RSD:.0%}. To reduce that, set standard under [fit] to use a "
                "measured peak shape."
            )
        )


def _compute_upper_limit(
    window: RetentionWindow, search: BaselineSearchResult | None
) -> UpperLimit:
    """Return the upper limit on the area of the compound in `window`, or the reason for none."""
    compound = window.compound
    if not search:
        return UpperLimit(name=compound.name, reason="there is too little baseline")
    width_s = compound.width_s or search.estimate_width_s(window.expected_rt_s)
    area = search.compute_upper_limit(window.start_s, window.end_s, width_s)
    reason = (
        None if area else "another peak, a disturbance or an end of the trace covers its window"
    )
    return UpperLimit(name=compound.name, width_s=width_s, area=area, reason=reason)


def _add_running_integral(result: Result, integration: Integration) -> Result:
    """Return `result` with the running integral, step heights and improvement factors."""
    integral = compute_running_integral(integration.grid, integration.peaks)
    if not integral:
        return result
    steps = [
        step
        for step, measured_peak in zip(integral.steps, integration.peaks, strict=True)
        if measured_peak.is_reported
    ]
    noise_increase_s = integral.noise_increase_s
    peaks = [
        replace(
            peak,
            step_height=step and step.height,
            improvement_factor=noise_increase_s
            and compute_improvement_factor(peak.area, peak.height, noise_increase_s),
        )
        for peak, step in zip(result.peaks, steps, strict=True)
    ]
    return replace(result, peaks=tuple(peaks)).with_details(
        integral=replace(integral, steps=tuple(steps))
    )
