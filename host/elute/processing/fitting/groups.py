"""Fits groups of overlapping peaks, replacing the integrator's drops and skims."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from elute.model.flags import SATURATED
from elute.model.method.enhancement import MAX_PEAKS_PER_FIT, Fit, FitGroup
from elute.model.progress import track_stage
from elute.model.result import GroupFit
from elute.processing.fitting.batches import find_minor_riders, plan_fit_batches
from elute.processing.fitting.fit_quality import describe_fit_failure, estimate_areas
from elute.processing.fitting.model_choice import select_model
from elute.processing.fitting.peak_fit import PeakGroupFit
from elute.processing.fitting.shapes import (
    EMG,
    FRONTING_EMG,
    GAUSSIAN,
    GENERALISED,
    TWO_TAILED_EMG,
    PeakShape,
)
from elute.processing.fitting.window import BatchSegment, SegmentSource
from elute.processing.integration.clusters import Batch, compute_span
from elute.processing.integration.integrate import Integration
from elute.processing.integration.measure import MeasuredPeak

_SHAPES = {
    "auto": (EMG, GAUSSIAN, GENERALISED, TWO_TAILED_EMG, FRONTING_EMG),
    "gaussian": (GAUSSIAN,),
    "emg": (EMG, FRONTING_EMG),
    "generalised": (GENERALISED,),
    "standard": (),
}
_MIN_WIDTH_POINTS = 4
_MAX_SINGLE_PEAK_RESIDUAL = 0.005  # RMS, of the height
_MIN_SINGLE_PEAK_SNR = 25  # below this, a hidden second peak is undetectable

StandardShapeLookup = Callable[[float], PeakShape | None]  # retention time in s -> measured shape


def fit_peak_groups(
    integration: Integration, settings: Fit, get_standard_shape: StandardShapeLookup
) -> tuple[Integration, list[GroupFit], list[FitGroup]]:
    """Return `integration` with fitted peaks, the fits, and the groups that contain no peak.

    `settings` is the method's fit section. `get_standard_shape` returns the measured shape for a
    retention time, or None.
    """
    peaks = find_minor_riders(integration.peaks)
    signal = integration.grid.signal.copy()
    rider_ids = set(map(id, peaks))
    for rider in peaks:
        signal[rider.first : rider.last + 1] -= np.sign(rider.height) * rider.profile
    remaining = [peak for peak in integration.peaks if id(peak) not in rider_ids]
    without_riders = SegmentSource(replace(integration.grid, signal=signal), remaining)
    fits: list[GroupFit] = []
    empty_groups = list(settings.groups)
    batches = list(plan_fit_batches(remaining, settings.groups, integration.grid))
    for batch, fit_group in track_stage("Fitting", batches):
        empty_groups = [group for group in empty_groups if group is not fit_group]
        name = (fit_group and fit_group.shape) or settings.shape
        time_s = integration.grid.get_time_s(
            max(batch.members, key=lambda peak: abs(peak.height)).apex
        )
        standard_shape = get_standard_shape(time_s) if name in ("auto", "standard") else None
        separated, group_fit = _fit_batch(
            batch,
            fit_group,
            [*filter(None, [standard_shape]), *_SHAPES[name]],
            without_riders,
            peaks[-MAX_PEAKS_PER_FIT:],
        )
        peaks += separated
        fits += filter(None, [group_fit])
    fits.sort(key=lambda fit: fit.time_s[0])
    return replace(integration, peaks=sorted(peaks, key=lambda peak: peak.apex)), fits, empty_groups


def _fit_batch(
    batch: Batch,
    fit_group: FitGroup | None,
    shapes: Sequence[PeakShape],
    source: SegmentSource,
    previous_peaks: list[MeasuredPeak],
) -> tuple[list[MeasuredPeak], GroupFit | None]:
    """Return the peaks of `batch` after fitting, and the fit if there is one to report.

    An isolated peak that fits as one component keeps its integrated area.
    """
    members = batch.members
    peaks = batch.peaks
    count = fit_group.count + len(batch.guards) if fit_group and fit_group.count else None
    is_single = len(peaks) == 1 and (count or 1) == 1
    if any("manual" in peak.flags for peak in members) or not any(
        peak.is_reported for peak in members
    ):
        return members, None
    if is_single and (count or abs(members[0].height) < _MIN_SINGLE_PEAK_SNR * members[0].noise):
        return members, None
    segment = BatchSegment(batch, fit_group, source, previous_peaks)
    if failure := _describe_unfittable(peaks, segment, count or len(peaks)):
        return (
            (members, None)
            if is_single
            else (_flag_poor_fit(members), _build_group_fit(segment, None, failure))
        )
    with np.errstate(all="ignore"):  # a divergent fit is rejected by its result
        selection = select_model(segment.window, segment.initial_outlines, shapes, count)
        best = selection.best
        if best.count == 1 and len(peaks) == 1:
            group_fit = _build_group_fit(
                segment, best, "neither a single peak shape nor a second peak fits its shoulder"
            )
            is_poor = (
                "unresolved" in members[0].flags and group_fit.misfit > _MAX_SINGLE_PEAK_RESIDUAL
            )
            return (_flag_poor_fit(members), group_fit) if is_poor else (members, None)
        areas, sds = estimate_areas(selection)
        apexes = segment.convert_to_indices(best.outlines[:, 0])
        guards = {int(np.abs(apexes - guard.apex).argmin()) for guard in batch.guards}
        first, last = compute_span(members) if batch.guards else segment.index[[0, -1]]
        peak_indices = [
            peak_index
            for peak_index in range(best.count)
            if peak_index not in guards and first <= apexes[peak_index] <= last
        ]
        failure = describe_fit_failure(
            best, sds, peak_indices, (fit_group and fit_group.count) or len(members)
        )
        group_fit = _build_group_fit(segment, best, failure)
    if failure:
        return _flag_poor_fit(members), group_fit
    scales = areas / best.areas
    separated = [
        _build_fitted_peak(
            peak_index, group_fit, segment, scales[peak_index], sds[peak_index], members
        )
        for peak_index in peak_indices
    ]
    if not count and len(separated) > len(members):
        matching_peaks = [
            min(separated, key=lambda candidate: abs(candidate.apex - peak.apex))
            for peak in members
        ]
        for peak in separated:
            if not any(peak is matching_peak for matching_peak in matching_peaks):
                peak.flags |= {"inferred"}
    return separated, group_fit


def _flag_poor_fit(peaks: list[MeasuredPeak]) -> list[MeasuredPeak]:
    return [replace(peak, flags=peak.flags | {"poor_fit"}) for peak in peaks]


def _describe_unfittable(peaks: list[MeasuredPeak], segment: BatchSegment, count: int) -> str:
    """Return the reason that `peaks` cannot be fitted with `count` components, or ""."""
    if any(peak.flags & SATURATED for peak in peaks):
        return "one of its peaks is saturated"
    if max(count, len(peaks)) > MAX_PEAKS_PER_FIT + 2:
        return f"it has more than {MAX_PEAKS_PER_FIT} peaks"
    if max(peak.width for peak in peaks) < _MIN_WIDTH_POINTS or segment.window.heights.size < 7 * (
        count + 1
    ):
        return "it has too few points"
    return ""


def _build_group_fit(segment: BatchSegment, best: PeakGroupFit | None, failure: str) -> GroupFit:
    """Return the fit `best` in signal units, for reports. It is None if no fit was attempted."""
    if not best:
        no_curves = np.empty((0, segment.index.size))
        return GroupFit(
            segment.time_s,
            segment.signal,
            segment.baseline,
            no_curves,
            segment.sign,
            "",
            0,
            failure,
        )
    rows = segment.convert_to_rows(segment.index)
    tilt = (
        best.baseline_ends[0]
        + (best.baseline_ends[1] - best.baseline_ends[0]) * rows / segment.window.rows[-1]
    )
    relative_residual = segment.window.noise * float(
        np.sqrt(best.excess_chi_squared / segment.window.heights.size)
    )
    return GroupFit(
        segment.time_s,
        segment.signal,
        segment.baseline + segment.sign * segment.max_height * tilt,
        segment.max_height * best.compute_curves(rows),
        segment.sign,
        best.shape.name,
        relative_residual,
        failure,
    )


def _build_fitted_peak(
    peak_index: int,
    group_fit: GroupFit,
    segment: BatchSegment,
    scale: float,
    sd: float,
    members: list[MeasuredPeak],
) -> MeasuredPeak:
    """Return component `peak_index` of `group_fit` as a peak.

    The residual is apportioned among the components, so that their total area equals the trace's.
    """
    curve = group_fit.curves[peak_index]
    total = group_fit.curves.sum(axis=0)
    residual = group_fit.sign * (group_fit.signal - group_fit.baseline) - total
    area = scale * curve.sum() + residual @ (curve / (total + 0.002 * curve.max()))
    apex_index = int(np.clip(curve.argmax(), 1, curve.size - 2))
    before, height, after = curve[apex_index - 1 : apex_index + 2]
    shift = np.clip(0.5 * (before - after) / min(before - 2 * height + after, -1e-300), -1, 1)
    above_cutoff = np.flatnonzero(curve > 5e-4 * height)
    span = slice(
        min(int(above_cutoff[0]), apex_index - 1), max(int(above_cutoff[-1]), apex_index + 1) + 1
    )
    inside = (peak for peak in members if peak.first <= segment.first + apex_index <= peak.last)
    return replace(
        min(
            inside, key=lambda peak: abs(peak.apex - segment.first - apex_index), default=members[0]
        ),
        first=segment.first + span.start,
        last=segment.first + span.stop - 1,
        apex=segment.first + apex_index + float(shift),
        height=group_fit.sign * float(height),
        area=group_fit.sign * float(area),
        area_sd=float(sd * segment.max_height * segment.block_size),
        code="FF",
        overhang=(0.0, 0.0),
        is_raised=False,
        flags={"fitted"},
        baseline=group_fit.baseline[span],
        profile=curve[span],
        shape=group_fit.shape,
    )
