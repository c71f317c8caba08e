"""Bounds on the area and amount of compounds that were not found, or are saturated."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from elute.model.method import DEFAULT_METHOD, Compound, Method
from elute.model.preparation import Preparation
from elute.model.result import Result, UpperLimit
from elute.model.trace import Floats
from elute.processing.derived.factors import compute_volume_correction, get_amount_unit
from elute.processing.derived.not_found import COVERED_BY_PEAK, NOT_RECORDED
from elute.processing.identification.candidates import RetentionWindow
from elute.processing.identification.drift import build_reference_correction
from elute.processing.pipeline.validation import build_grid
from elute.processing.signal.noise import estimate_quantization_step
lazy from elute.processing.calibration.internal_standard import (
    NoAmountError,
    compute_injection_scale,
)
lazy from elute.processing.calibration.upper_limits import convert_limits_to_amounts

_BOX_WIDTHS = (1.5, 4)  # in peak widths; the wider box allows for broadening
# The narrower box's excess over its neighbours, as a fraction of a Gaussian's area.
_CAPTURED_AREA_FRACTION = 0.85
_NOISE_SDS = 3
_MAX_OVERLAP_RATIO = 10  # area hidden by other peaks ÷ area hidden by noise
_DEFAULT_PLATES = 1000  # assumed if no peak has a usable width


def add_upper_bounds(result: Result, max_overlap_ratio: float = _MAX_OVERLAP_RATIO) -> Result:
    """Return `result` with an upper limit for each compound that was not found.

    A limit from the trace-level search takes precedence. A limit with no area has a reason.
    There is none if other peaks could hide over `max_overlap_ratio` times the area that noise does.
    """
    method = result.method or DEFAULT_METHOD
    existing_limits = {existing.name: existing for existing in result.upper_limits if existing.area}
    absent = [compound for compound in method.compounds if result.place_of(compound.name) is None]
    if not absent:
        return result
    grid = build_grid(result.details.processed or result.trace)
    residual = grid.signal.copy()  # the signal minus the reported peaks
    for outline in result.details.outlines:
        first = grid.find_nearest_index(outline.time_s[0])
        residual[first : first + outline.top.size] -= outline.top - outline.baseline
    cumulative_sums = np.concatenate(([0], np.cumsum(residual - np.median(residual))))
    quantization_step = estimate_quantization_step(grid.signal)
    limits = []
    for window in _locate_windows(absent, result, method):
        compound = window.compound
        start_s = window.start_s
        end_s = window.end_s
        width_s = compound.width_s or _estimate_width_s(result, (start_s + end_s) / 2)
        first, end = grid.find_index_range(start_s, end_s)
        residual_area = grid.step_s * _estimate_max_residual_area(
            cumulative_sums, first, end, width_s / grid.step_s, quantization_step
        )
        overlapped_area = _estimate_overlapped_area(result, start_s, end_s, width_s)
        limit = UpperLimit(
            name=compound.name, width_s=width_s, area=residual_area + overlapped_area
        )
        if not residual_area or grid.missing[first:end].sum() * grid.step_s > width_s / 2:
            limit = replace(limit, area=None, reason=NOT_RECORDED)
        elif overlapped_area > max_overlap_ratio * residual_area:
            limit = replace(limit, area=None, reason=COVERED_BY_PEAK)
        limits.append(existing_limits.get(compound.name) or limit)
    return _add_limit_amounts(replace(result, upper_limits=tuple(limits)), method)


def add_min_amounts(result: Result) -> Result:
    """Return `result` with a lower bound for each compound that is saturated and has no amount."""
    areas = tuple(
        UpperLimit(name=peak.name, area=abs(peak.area))
        for peak in result.peaks
        if peak.name and peak.amount is None and "clipped" in peak.flags
    )
    if not areas:
        return result
    calibration = result.details.calibration
    converted = _add_limit_amounts(
        replace(result, upper_limits=areas), result.method or DEFAULT_METHOD
    )
    min_amounts = {}
    for limit in converted.upper_limits:
        if not (limit.area and limit.amount):
            continue
        min_amounts[limit.name] = limit.amount
        compound = calibration.get_compound(limit.name) if calibration else None
        if compound and compound.curve and compound.by == "area":
            # An upper limit is the greater of the linear and the curve's amount. Use the curve's.
            lowest = compound.lowest_standard
            linear_amount = limit.area * lowest.injected / lowest.area
            curve_amount = compound.curve.compute_amount(limit.area) or linear_amount
            min_amounts[limit.name] *= min(1, curve_amount / linear_amount)
    return result.with_details(min_amounts=min_amounts)


def _locate_windows(
    compounds: list[Compound], result: Result, method: Method
) -> Iterator[RetentionWindow]:
    """Yield the window of each of `compounds`, corrected for the reference peaks in `result`."""
    rt_s_by_name = {peak.name: peak.rt_s for peak in result.peaks}
    nominal_rts_s = method.compute_nominal_rts_s()
    correction = build_reference_correction(method, result.peaks)
    for compound in compounds:
        expected_rt_s = correction.correct_time_s(nominal_rts_s[compound.name])
        if compound.relative_rt and compound.relative_to in rt_s_by_name:
            expected_rt_s = compound.relative_rt * rt_s_by_name[compound.relative_to]
        yield RetentionWindow.from_expected_rt(compound, expected_rt_s)


def _estimate_width_s(result: Result, rt_s: float) -> float:
    """Return the width of the peak nearest `rt_s`, scaled up in proportion if it elutes earlier."""
    usable_peaks = [
        candidate
        for candidate in result.peaks
        if candidate.width_s and candidate.rt_s > 0 and "undersampled" not in candidate.flags
    ]
    if not (
        peak := min(usable_peaks, key=lambda candidate: abs(candidate.rt_s - rt_s), default=None)
    ):
        return 2.355 * rt_s / math.sqrt(_DEFAULT_PLATES)
    return (peak.width_s or 0) * max(1, rt_s / peak.rt_s)


def _estimate_max_residual_area(
    cumulative_sums: Floats, first: int, end: int, width_points: float, quantization_step: float
) -> float:
    """Return the largest area, in signal · samples, that a peak from `first` to `end` could
    have.

    The estimate is the largest excess of a box sum over the mean of the two adjacent boxes, plus an
    allowance for noise. `quantization_step` sets a floor on that noise. `cumulative_sums` are those
    of the signal, starting at 0.
    """
    max_box_points = (cumulative_sums.size - 1) // 12
    max_excess = 0.0
    for box_points in (
        max(2, min(round(box_width * width_points), max_box_points)) for box_width in _BOX_WIDTHS
    ):
        box_sums = cumulative_sums[box_points:] - cumulative_sums[:-box_points]
        excess = np.abs(
            box_sums[box_points:-box_points]
            - (box_sums[: -2 * box_points] + box_sums[2 * box_points :]) / 2
        )
        if not excess.size or end <= first:
            continue
        noise = max(
            1.483 * float(np.median(excess)), 0.3 * quantization_step * math.sqrt(box_points)
        )
        centres = np.clip(np.array([first, end]) - 3 * box_points // 2, 0, excess.size - 1)
        max_excess = max(
            max_excess, float(excess[centres[0] : centres[1] + 1].max()) + _NOISE_SDS * noise
        )
    return max_excess / _CAPTURED_AREA_FRACTION


def _estimate_overlapped_area(
    result: Result, start_s: float, end_s: float, width_s: float
) -> float:
    """Return the area that other peaks could hide in the window `start_s` to `end_s`.

    A nearby unnamed peak counts in full, because it may be the compound.
    """
    total = 0.0
    for peak, outline in zip(result.peaks, result.details.outlines, strict=True):
        if peak.start_s < end_s and start_s < peak.end_s:
            margin_s = max(peak.width_s or 0, width_s)
            may_be_compound = not peak.name and start_s - margin_s <= peak.rt_s <= end_s + margin_s
            in_window = (start_s <= outline.time_s) & (outline.time_s <= end_s)
            heights = np.abs(outline.top - outline.baseline)
            # A peak much taller than a named neighbour's tail would have been detected.
            center_height = float(
                heights[np.argmin(np.abs(outline.time_s - (start_s + end_s) / 2))]
            )
            spans_center = peak.start_s <= (start_s + end_s) / 2 <= peak.end_s and in_window.any()
            if may_be_compound:
                total += abs(peak.area)
            elif spans_center:
                total += center_height * width_s
    return total


def _add_limit_amounts(result: Result, method: Method) -> Result:
    """Return `result` with each upper limit's area converted to an amount, where possible."""
    calibration = result.details.calibration
    limits = []
    if calibration:
        calibrated_limits = convert_limits_to_amounts(
            result, calibration, Preparation()
        ).upper_limits
    for index, limit in enumerate(result.upper_limits):
        factor = method.get_factor(limit.name)
        compound = calibration.get_compound(limit.name) if calibration else None
        like_compound = (
            calibration.get_compound(factor.like) if calibration and factor.like else None
        )
        typed_factor = method.get_factor(factor.like) if factor.like else factor
        response_factor = typed_factor.response_factor
        if compound and compound.sign > 0:
            limit = calibrated_limits[index]
        elif (
            limit.area
            and (calibrated_compound := compound or like_compound)
            and not calibrated_compound.internal_standard
        ):
            lowest = calibrated_compound.lowest_standard
            response = lowest.area / lowest.injected * (1 if compound else factor.relative_response)
            try:
                scale = compute_injection_scale(
                    result, calibrated_compound, calibration, Preparation()
                )
            except NoAmountError as reason:
                limit = replace(limit, reason=str(reason).rstrip("."))
            else:
                response *= scale.load_ratio * scale.response_ratio
                limit = replace(limit, amount=limit.area / response)
        elif limit.area and response_factor and not (compound or like_compound):
            area = limit.area * (compute_volume_correction(typed_factor, result) or 1)
            limit = replace(limit, amount=area / abs(response_factor * factor.relative_response))
        limits.append(replace(limit, amount_unit=get_amount_unit(limit.name, method, calibration)))
    return replace(result, upper_limits=tuple(limits))
