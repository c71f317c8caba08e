"""Computes the amounts of a result's peaks, with their flags and warnings."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elute.model.channels import is_unnamed_channel
from elute.model.errors import InputError
from elute.model.flags import FLAGS
from elute.model.method import DEFAULT_METHOD
from elute.model.method.integration import Integration
from elute.model.parameters import format_parameter
from elute.model.preparation import Preparation
from elute.model.result import Peak, Result, add_flags, update_peak
from elute.model.units import normalize_unit
from elute.model.warnings import Code, CodedWarning, make_flag_warning
from elute.processing.calibration.calibration import (
    CalibratedCompound,
    Calibration,
    RemovedResponse,
)
from elute.processing.calibration.compound import build_width_calibration
from elute.processing.calibration.injection_volume import generate_volume_warnings, get_volume_ul
from elute.processing.calibration.internal_standard import NoAmountError, compute_injection_scale
from elute.processing.calibration.profile import Profile, build_profile, measure_response
from elute.processing.calibration.width import BOTH_SIDES, compute_amount_and_sd

_RANGE_TOLERANCE = 0.02  # keeps a reinjected standard within the calibrated range
_WIDTH_TOLERANCE = 0.04
_WIDTH_TOLERANCE_BY_AREA = 0.4
_WARNED_FLAGS = (
    "other_width",
    "internal_standard",
    "above_range",
    "below_loq",
    "other_settings",
    "other_flanks",
)


class _LoadEstimate(NamedTuple):
    """The amount that was injected, before dilution and volume corrections."""

    amount: float
    sd: float | None
    by: str
    flags: frozenset[str] = frozenset()
    warning: CodedWarning | None = None


def quantify_peaks(result: Result, calibration: Calibration, preparation: Preparation) -> Result:
    """Return `result` with amounts for the compounds of `calibration`.

    `preparation` supplies the sample's dilution, wait time and internal standard amount.
    """
    warnings = _check_comparable(result, calibration)
    has_same_settings = not warnings and _has_equal_settings(
        get_integration_settings(result), calibration.integration
    )
    if preparation.internal_standard_amount and not calibration.internal_standards:
        raise InputError(
            "the calibration has no internal standard. Calibrate with "
            f"{format_parameter('internal_standard')}, or omit "
            f"{format_parameter('internal_standard_amount')}."
        )
    peaks = list(result.peaks)
    expected_rt_s = (result.method or DEFAULT_METHOD).compute_nominal_rts_s()
    warnings += generate_volume_warnings(result, calibration)
    descriptions = [str(calibration), str(preparation), _describe_volumes(result, calibration)]
    for compound in calibration.compounds:
        if (index := result.place_of(compound.name)) is None:
            continue
        peaks[index] = peak = update_peak(
            peaks[index], amount_unit=preparation.format_amount_unit(compound.unit)
        )
        profile = build_profile(peak, result.details.outlines[index])
        by = compound.by
        try:
            scale = compute_injection_scale(result, compound, calibration, preparation)
            estimate = _estimate_load(
                peak, profile, compound, by, expected_rt_s, scale.response_ratio
            )
        except NoAmountError as reason:
            warnings.append(Code.NO_AMOUNT(f"{compound.name} has no amount: {reason}"))
            continue
        remaining_fraction = compute_remaining_fraction(compound, preparation)
        factor = preparation.factor / scale.load_ratio / remaining_fraction
        if remaining_fraction < 0.5:
            warnings.append(
                Code.DECAYED(
                    f"Only {remaining_fraction:.0%} of {compound.name} remained after the wait, "
                    "so its amount depends strongly on decay_per_s."
                )
            )
        sd = estimate.sd and math.hypot(estimate.sd, estimate.amount * scale.relative_sd) * factor
        flags = [*estimate.flags, *_compute_load_flags(estimate, compound, scale.response_ratio)]
        section = (result.method or DEFAULT_METHOD).get_range(compound.name)
        has_other_range = section and compound.range and not compound.range.is_equivalent(section)
        if not has_same_settings or has_other_range:
            flags.append("other_settings")
        if scale.warning:
            flags.append("internal_standard")
        if _has_different_width(profile, compound, by):
            flags.append("other_width")
        peak = update_peak(
            peak,
            amount=estimate.amount * factor,
            amount_sd=sd,
            amount_by=estimate.by,
            volume_correction=scale.volume_correction,
        )
        peaks[index] = add_flags(peak, flags)
        warnings += filter(None, (scale.warning, estimate.warning))
        if compound.internal_standard:
            descriptions.append(
                f"{compound.internal_standard.name} recovered at {scale.recovery:.0%}"
            )
    for flag in _WARNED_FLAGS:
        if names := [peak.name or "" for peak in peaks if flag in peak.flags]:
            warnings.append(make_flag_warning(", ".join(names), flag, FLAGS[flag]))
    if any(
        standard.suspect for compound in calibration.compounds for standard in compound.standards
    ):
        warnings.append(
            Code.SUSPECT_STANDARD(
                "The calibration includes a suspect standard. See the calibration report."
            )
        )
    return replace(
        result,
        peaks=tuple(peaks),
        warnings=(*result.warnings, *dict.fromkeys(warnings)),
        calibration=", ".join(filter(None, dict.fromkeys(descriptions))),
        calibration_volume_ul=calibration.injection_volume_ul,
    )


def _describe_volumes(result: Result, calibration: Calibration) -> str:
    """Return both injection volumes as text if they are known and differ, or else ""."""
    volume_ul = get_volume_ul(result)
    reference_volume_ul = calibration.injection_volume_ul
    if not volume_ul or not reference_volume_ul or volume_ul == reference_volume_ul:
        return ""
    return f"{volume_ul:g} µL injected against the standards' {reference_volume_ul:g} µL"


def quantify_by_borrowed_curve(
    result: Result,
    index: int,
    source: CalibratedCompound,
    relative_response: float,
    calibration: Calibration,
    preparation: Preparation,
) -> Peak:
    """Return the peak at `index` of `result`, with its amount from the curve of `source`.

    `relative_response` is the peak's response per amount, relative to that of `source`. Raises
    NoAmountError if the curve does not apply.
    """
    peak = result.peaks[index]
    curve = source.curve
    if not curve or curve.binding:
        raise NoAmountError(
            f"the calibration of {source.name} is by width or binding, so it cannot be used for "
            "another compound."
        )
    if peak.height * source.sign < 0:
        raise NoAmountError(f"its peak has the opposite polarity to that of {source.name}.")
    scale = compute_injection_scale(result, source, calibration, preparation)
    profile = build_profile(peak, result.details.outlines[index])
    response, response_sd = measure_response(peak, profile, source.by)
    if (load := curve.compute_amount(response / relative_response)) is None:
        raise NoAmountError(
            f"its response is above the maximum of the curve of {source.name}. Dilute the sample."
        )
    load_sd = curve.compute_amount_sd(load, response_sd / relative_response)
    flags = _compute_load_flags(_LoadEstimate(load, load_sd, source.by), source)
    if scale.warning:
        flags.append("internal_standard")
    has_same_settings = _has_equal_settings(
        get_integration_settings(result), calibration.integration
    )
    if _check_comparable(result, calibration) or not has_same_settings:
        flags.append("other_settings")
    factor = preparation.factor / scale.load_ratio
    peak = update_peak(
        peak,
        amount=load * factor,
        amount_sd=load_sd and math.hypot(load_sd, load * scale.relative_sd) * factor,
        volume_correction=scale.volume_correction,
    )
    return add_flags(peak, flags)


def quantify_by_internal_standard(
    result: Result,
    index: int,
    name: str,
    relative_response: float,
    calibration: Calibration,
    preparation: Preparation,
) -> Peak:
    """Return the peak at `index`, with its amount from the internal standard `name` in that run."""
    peak = result.peaks[index]
    analyte, internal = next(
        (compound, internal)
        for compound in calibration.compounds
        if (internal := compound.internal_standard) and internal.name.casefold() == name.casefold()
    )
    scale = compute_injection_scale(result, analyte, calibration, preparation)
    if peak.height * result.peaks[result.place_of(name) or 0].height < 0:
        raise NoAmountError(f"its peak has the opposite polarity to that of {name}.")
    profile = build_profile(peak, result.details.outlines[index])
    response, response_sd = measure_response(peak, profile, analyte.by)
    response_per_amount = internal.response_per_amount * scale.load_ratio * relative_response
    factor = preparation.factor / response_per_amount
    peak = update_peak(
        peak,
        amount=factor * response,
        amount_sd=factor * math.hypot(response_sd, response * scale.relative_sd),
    )
    return add_flags(peak, ["internal_standard"]) if scale.warning else peak


def compute_remaining_fraction(compound: CalibratedCompound, preparation: Preparation) -> float:
    """Return the fraction of `compound` that has not decayed after `preparation.waited_s`."""
    if preparation.waited_s is None:
        return 1.0
    binding = compound.curve and compound.curve.binding
    if not (binding and binding.decay_per_s):
        raise InputError(
            f"{format_parameter('waited_s')} needs a calibration with "
            f"{format_parameter('model', 'binder')}, and decay_per_s under [binding]."
        )
    if (remaining_fraction := binding.compute_recovery(preparation.waited_s)) < 0.001:
        raise InputError(
            f"after {preparation.waited_s:g} s, no {compound.name} would remain. Check "
            f"{format_parameter('waited_s')}."
        )
    return remaining_fraction


def get_integration_settings(result: Result) -> Integration:
    """Return the integration settings of `result`, for comparison with a calibration's.

    The blank's name is omitted, because each day has a different blank.
    """
    settings = (result.method or DEFAULT_METHOD).integration
    return settings.model_copy(update={"blank": "subtracted" if result.blank else None})


def get_removed_response(result: Result) -> RemovedResponse | None:
    """Return the instrument response that was removed from the trace of `result`, if any."""
    sharpening = result.trace.provenance.sharpening
    return sharpening and RemovedResponse(
        delay_s=sharpening.response_delay_s, variance_s2=sharpening.response_variance_s2
    )


def _validate_removed_response(
    sample_response: RemovedResponse | None, standards_response: RemovedResponse | None
) -> None:
    """Raise InputError unless the sample and the standards had the same response removed.

    Removal changes peak shapes and shifts peaks, which could cause a wrong identification.
    """
    if sample_response and standards_response:
        sds_s = math.sqrt(sample_response.variance_s2), math.sqrt(standards_response.variance_s2)
        difference_s = max(
            abs(sample_response.delay_s - standards_response.delay_s) / 3, abs(sds_s[0] - sds_s[1])
        )
        if difference_s > 0.15 * max(sds_s):
            raise InputError(
                "different instrument responses were removed from the standards and from this "
                "trace. Use the same response for both."
            )
    elif standards_response:
        raise InputError(
            "the instrument's response was removed from the standards, and not from this trace. "
            f"Specify the standards' {format_parameter('method')}, or the same "
            f"{format_parameter('response')} or {format_parameter('time_constant_s')}."
        )
    elif sample_response:
        raise InputError(
            "the instrument's response was removed from this trace, and not from the standards. "
            "Calibrate with a method that has the same [response]."
        )


def _has_equal_settings(first: Integration, second: Integration) -> bool:
    return first.model_dump() == second.model_dump()


def _check_comparable(result: Result, calibration: Calibration) -> list[CodedWarning]:
    """Raise InputError if `result` and `calibration` are incompatible; return any warnings."""
    _validate_removed_response(get_removed_response(result), calibration.response)
    sample_unit = result.signal_unit
    standards_unit = calibration.signal_unit
    if (
        sample_unit
        and standards_unit
        and normalize_unit(sample_unit) != normalize_unit(standards_unit)
    ):
        raise InputError(
            f"mixed units: the trace is in {sample_unit}, and the standards were in "
            f"{standards_unit}. Export both in one unit, or specify the correct "
            f"{format_parameter('channel')}."
        )
    warnings = []
    channel = result.trace.channel
    if bool(sample_unit) != bool(standards_unit):
        without_unit, with_unit = (
            ("trace", "standards") if standards_unit else ("standards", "trace")
        )
        warnings.append(
            Code.UNIT_ASSUMED(
                f"No signal unit is known for the {without_unit}, and "
                f"{sample_unit or standards_unit} was assumed, as for the {with_unit}. If the "
                "unit differs, every amount is wrong."
            )
        )
    if calibration.channel and not is_unnamed_channel(channel) and channel != calibration.channel:
        warnings.append(
            Code.OTHER_CHANNEL(
                f"This is channel {channel!r}, and the calibration is of {calibration.channel!r}."
            )
        )
    return warnings


def _estimate_load(
    peak: Peak,
    profile: Profile,
    compound: CalibratedCompound,
    by: str,
    expected_rt_s: dict[str, float],
    response_ratio: float,
) -> _LoadEstimate:
    """Return the load from the curve, or from the width if `peak` is saturated or there is none.

    Raises NoAmountError if neither applies.
    """
    if peak.height * compound.sign < 0:
        raise NoAmountError("its peak has the opposite polarity to the standards.")
    if compound.range and profile.saturated:
        raise NoAmountError("part of its signal is saturated. Dilute the sample.")
    if compound.curve and not profile.saturated:
        response, sd = measure_response(peak, profile, by)
        if (amount := compound.curve.compute_amount(response / response_ratio)) is None:
            limit_text = (
                "the reagent's capacity" if compound.curve.binding else "the maximum of its curve"
            )
            raise NoAmountError(f"its response is above {limit_text}. Dilute the sample.")
        return _LoadEstimate(
            amount, compound.curve.compute_amount_sd(amount, sd / response_ratio), by
        )
    if compound.curve and compound.curve.binding:
        raise NoAmountError(
            "it is saturated, and quantitation by width ignores binding. Inject less."
        )
    if (
        profile.saturated
        and len(covered_names := _find_covered_compounds(profile, expected_rt_s)) > 1
    ):
        raise NoAmountError(
            f"{' and '.join(covered_names)} co-elute in one saturated peak. Dilute the sample."
        )
    width_calibration = build_width_calibration(compound.standards, compound.widths)
    comparison = width_calibration.compare(profile)
    if comparison is None:
        cause = "it is saturated, and " if profile.saturated else ""
        remedy = (
            "Add a higher standard, or dilute it." if profile.saturated else "Calibrate by area."
        )
        raise NoAmountError(f"{cause}no standard can be matched to its width. {remedy}")
    widths = compound.widths
    flags = []
    if by != "width":
        flags.append("by_width")
    if comparison.sides != BOTH_SIDES:
        flags.append("half_width")
    if width_calibration.has_different_flanks(profile, comparison):
        if "folded" in peak.flags:
            raise NoAmountError(
                "its two lobes do not match a single folded peak. They may be two compounds."
            )
        flags.append("other_flanks")
    amount, sd_by_width = compute_amount_and_sd(
        comparison, widths.scatter, widths.degrees_of_freedom
    )
    warning = Code.AMOUNT_BY_WIDTH(
        f"{compound.name} is saturated, so its amount comes from its width, and not from its {by}. "
        f"If peaks are now 1% wider than in the standards, it is {comparison.leverage:.0f}% high."
    )
    return _LoadEstimate(
        amount, sd_by_width, "width", frozenset(flags), None if by == "width" else warning
    )


def _has_different_width(profile: Profile, compound: CalibratedCompound, by: str) -> bool:
    """Return True if the peak's half-height width is outside the range of the standards'.

    Broadening lowers the height proportionally but leaves the area unchanged. By area, the
    tolerance is therefore wide, and only detects a misidentified peak.
    """
    if compound.range:
        return False
    if profile.saturated or compound.widths.linear_height:  # non-linearity changes widths
        return False
    standard_widths_s = [
        standard.profile.half_height_width_s
        for standard in compound.standards
        if not standard.profile.saturated
    ]
    standard_widths_s = [width_s for width_s in standard_widths_s if not math.isnan(width_s)]
    max_ratio = (
        1
        + (_WIDTH_TOLERANCE_BY_AREA if by == "area" else _WIDTH_TOLERANCE)
        + 4 * profile.noise / profile.top
    )
    sample_width_s = profile.half_height_width_s
    return bool(standard_widths_s) and (
        sample_width_s > max_ratio * max(standard_widths_s)
        or sample_width_s < min(standard_widths_s) / max_ratio
    )


def _find_covered_compounds(profile: Profile, expected_rt_s: dict[str, float]) -> list[str]:
    """Return the compounds whose expected retention time is within the half-height width."""
    front_s, back_s = profile.find_crossings_s(np.array([0.5 * profile.top]))
    return [name for name, rt_s in expected_rt_s.items() if front_s[0] <= rt_s <= back_s[0]]


def _compute_load_flags(
    estimate: _LoadEstimate, compound: CalibratedCompound, response_ratio: float = 1.0
) -> list[str]:
    amounts = [
        standard.injected
        for standard in compound.standards
        if estimate.by == "width" or not standard.profile.saturated
    ]
    loq = compound.loq / response_ratio
    return compute_range_flags(
        estimate.amount, min(amounts, default=0), max(amounts, default=0), loq
    )


def compute_range_flags(amount: float, lowest: float, highest: float, loq: float) -> list[str]:
    """Return the flags for an `amount` below `loq` or outside the range `lowest` to `highest`."""
    flags = []
    is_below_loq = amount < loq
    if is_below_loq:
        flags.append("below_loq")
    if amount > (1 + _RANGE_TOLERANCE) * highest:
        flags.append("above_range")
    if not is_below_loq and amount < (1 - _RANGE_TOLERANCE) * lowest:
        flags.append("below_range")
    return flags
