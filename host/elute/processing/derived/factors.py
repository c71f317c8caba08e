"""Computes amounts from response factors, and each amount as a percentage of the total."""

import math
from collections.abc import Iterator
from dataclasses import replace

from elute.model.flags import FLAGS, SATURATED
from elute.model.method import DEFAULT_METHOD, Method
from elute.model.method.derived import Factor
from elute.model.preparation import Preparation
from elute.model.result import Peak, Result, combine_results, update_peak
from elute.model.units import is_same_unit
from elute.model.warnings import Code, CodedWarning, make_flag_warning
from elute.processing.calibration.injection_volume import (
    compute_volume_ratio,
    describe_volume_remedy,
    get_volume_ul,
)
lazy from elute.model.gas_components import find_percent_per_unit
lazy from elute.processing.calibration.amounts import (
    quantify_by_borrowed_curve,
    quantify_by_internal_standard,
)
lazy from elute.processing.calibration.calibration import Calibration, ProfiledCompound
lazy from elute.processing.calibration.internal_standard import NoAmountError

_WARNED_FLAGS = ("above_range", "below_loq", "internal_standard", "other_settings")


def get_amount_unit(
    name: str | None, method: Method, calibration: Calibration | None
) -> str | None:
    """Return the unit of compound `name` as injected, or None if it has no amounts.

    The standards of `calibration` take precedence over a factor in `method`.
    """
    if name and calibration and (compound := calibration.get_compound(name)):
        return compound.unit
    factor = method.get_factor(name)
    if factor.like:
        internal_standard = _find_internal_standard(factor.like, calibration)
        return (
            internal_standard.unit
            if internal_standard
            else get_amount_unit(factor.like, method, calibration)
        )
    return factor.unit if factor.response_factor else None


def add_factor_amounts(
    result: Result, calibration: Calibration | None, preparation: Preparation
) -> Result:
    """Return `result` with amounts for the peaks that have a response factor or a `like`
    compound.

    `calibration` supplies the curves that `like` refers to, and `preparation` the dilution.
    """
    method = result.method or DEFAULT_METHOD
    peaks = list(result.peaks)
    warnings = list[CodedWarning]()
    internal_standards = calibration.internal_standards if calibration else ()
    for index, peak in enumerate(peaks):
        factor = method.get_factor(peak.name)
        label = peak.name or "An unnamed peak"
        if factor.is_defined and peak.amount_unit is not None:
            warnings.append(
                Code.OPTION_IGNORED(f"{label} has standards, so its response factor is not used.")
            )
        elif factor.is_defined and (peak.name or peak.area > 0):
            peaks[index], reason = _quantify_by_factor(
                result, index, factor, calibration, preparation
            )
            if reason:
                warnings.append(Code.NO_AMOUNT(f"{label} has no amount: {reason}"))
            warnings += [
                make_flag_warning(label, flag, FLAGS[flag])
                for flag in _WARNED_FLAGS
                if flag in peaks[index].flags
            ]
            source_factor = method.get_factor(factor.like) if factor.like else factor
            if (
                internal_standards
                and source_factor.response_factor
                and not _has_curve(factor.like, calibration)
            ):
                message = (
                    f"{label} uses the method's response_factor, so it is not corrected by the "
                    "internal standard."
                )
                warnings.append(Code.RECOVERY(message))
            if source_factor.response_factor and not _has_curve(factor.like, calibration):
                warnings += _generate_volume_warnings(label, source_factor, result)
    result = replace(
        result,
        peaks=tuple(peaks),
        warnings=(*result.warnings, *dict.fromkeys(warnings)),
        dilution=preparation.dilution,
    )
    units = {
        compound.name: preparation.format_amount_unit(unit)
        for compound in method.list_analytes()
        if (unit := get_amount_unit(compound.name, method, calibration)) is not None
    }
    unnamed_unit = get_amount_unit(None, method, calibration)
    return result.with_details(
        calibration=calibration,
        preparation=preparation,
        amount_units=units,
        unnamed_unit=None if unnamed_unit is None else preparation.format_amount_unit(unnamed_unit),
    )


def compute_volume_correction(factor: Factor, result: Result) -> float | None:
    """Return the typed factor's injection volume ÷ the run's, or None if either is unknown."""
    volume_ul = get_volume_ul(result)
    if factor.injection_volume_ul is None or volume_ul is None:
        return None
    return factor.injection_volume_ul / volume_ul


def _generate_volume_warnings(label: str, factor: Factor, result: Result) -> Iterator[CodedWarning]:
    volume_ul = get_volume_ul(result)
    reference_volume_ul = result.calibration_volume_ul
    if factor.injection_volume_ul and volume_ul is None:
        yield Code.VOLUME_ASSUMED(
            f"{label} has a response_factor for {factor.injection_volume_ul:g} µL. The run states "
            f"no injection volume, so the same volume was assumed. {describe_volume_remedy()}"
        )
    volume_ratio = compute_volume_ratio(volume_ul, reference_volume_ul, factor.unit)
    if not factor.injection_volume_ul and volume_ratio not in (None, 1):
        yield Code.VOLUME_NOT_APPLIED(
            f"{label} is not corrected from {volume_ul:g} µL to the standards' "
            f"{reference_volume_ul:g} µL, because its response_factor states no volume. Set "
            "injection_volume_ul with it in the method."
        )


def _has_curve(name: str | None, calibration: Calibration | None) -> bool:
    return bool(
        name
        and calibration
        and (calibration.get_compound(name) or _find_internal_standard(name, calibration))
    )


def _find_internal_standard(name: str, calibration: Calibration | None) -> ProfiledCompound | None:
    internal_standards = calibration.internal_standards if calibration else ()
    return next(
        (
            standard
            for standard in internal_standards
            if standard.name.casefold() == name.casefold()
        ),
        None,
    )


def _quantify_by_factor(
    result: Result,
    index: int,
    factor: Factor,
    calibration: Calibration | None,
    preparation: Preparation,
) -> tuple[Peak, str]:
    """Return the peak at `index` with its amount, and the reason if it has none (or else "")."""
    method = result.method or DEFAULT_METHOD
    peak = result.peaks[index]
    if (unit := get_amount_unit(peak.name, method, calibration)) is None:
        return (
            peak,
            f"its `like` compound, {factor.like}, has no response_factor and no calibration curve.",
        )
    peak = replace(peak, amount_unit=preparation.format_amount_unit(unit))
    if SATURATED & set(peak.flags):
        return (
            peak,
            "it is saturated, and has no standards for quantitation by width. Dilute the sample.",
        )
    if calibration and factor.like and _has_curve(factor.like, calibration):
        source = calibration.get_compound(factor.like)
        bases = {source.by} if source else {compound.by for compound in calibration.compounds}
        if method.get_range(peak.name or "") and bases != {"area"}:
            return peak, f"it is a range, and {factor.like} is not calibrated by area."
        try:
            if source:
                quantified = quantify_by_borrowed_curve(
                    result, index, source, factor.relative_response, calibration, preparation
                )
            else:
                quantified = quantify_by_internal_standard(
                    result, index, factor.like, factor.relative_response, calibration, preparation
                )
        except NoAmountError as reason:
            return peak, str(reason)
        return replace(quantified, amount_unit=peak.amount_unit, amount_by="like"), ""
    typed_factor = method.get_factor(factor.like) if factor.like else factor
    volume_correction = compute_volume_correction(typed_factor, result)
    response_per_amount = (typed_factor.response_factor or math.nan) * factor.relative_response
    scale = preparation.factor * (volume_correction or 1) / response_per_amount
    if peak.area * scale < 0:
        return peak, "its area and its response_factor have opposite signs."
    sd = peak.area_sd and peak.area_sd * abs(scale)
    amount_by = "like" if factor.like else "factor"
    peak = replace(peak, amount=peak.area * scale, amount_sd=sd, amount_by=amount_by)
    return replace(peak, volume_correction=volume_correction), ""


def _find_unit_scales(units: list[str]) -> list[float]:
    """Return the factors that convert `units` to a common one, or NaN if there is none."""
    if all(is_same_unit(unit, units[0]) for unit in units):
        return [1.0] * len(units)
    return [find_percent_per_unit(unit) or math.nan for unit in units]


def add_amount_percents(result: Result) -> Result:
    """Return `result` with each amount as a percentage of the total over all channels.

    No percentages are added if any amount is missing or the units do not convert.
    """
    # A compound counts once, on the first channel that quantifies it.
    counted_peaks: dict[object, Peak] = {}
    for channel in result.channels:
        for peak in channel.peaks:
            key = (peak.name or "").casefold()
            if peak.amount_unit is not None and not _find_internal_standard(
                key, channel.details.calibration
            ):
                counted_peaks.setdefault(key or id(peak), peak)
    units = [peak.amount_unit or "" for peak in counted_peaks.values()]
    scales = _find_unit_scales(units)
    amounts = [
        math.nan if peak.amount is None else peak.amount * scale
        for peak, scale in zip(counted_peaks.values(), scales, strict=True)
    ]
    total = sum(amounts)
    is_complete = not any(
        warning.code == Code.NO_AMOUNT
        for channel in result.channels
        for warning in channel.warnings
    )
    if not (is_complete and total > 0):
        return result
    updated_by_id = {
        id(counted_peak): update_peak(counted_peak, amount_percent=100 * amount / total)
        for counted_peak, amount in zip(counted_peaks.values(), amounts, strict=True)
    }
    return combine_results(
        replace(
            channel,
            peaks=tuple(
                updated_by_id.get(id(counted_peak), counted_peak) for counted_peak in channel.peaks
            ),
        )
        for channel in result.channels
    )
