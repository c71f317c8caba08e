"""Quantifies a standalone board's stored areas again, with another method and calibration.

A board keeps no full trace, so its peaks are not integrated or identified again.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from elute.model.errors import InputError
from elute.model.flags import FLAGS
from elute.model.result import Peak, Result, UpperLimit, combine_results
from elute.model.trace import Trace
from elute.model.warnings import Code, CodedWarning, serialize_warnings
from elute.monitoring.site.database import Site, decompress_json
from elute.monitoring.site.ingest import insert_result, serialize_result
from elute.monitoring.site.processor import Processor
from elute.monitoring.site.result_records import parse_warnings
from elute.monitoring.standalone import planning
from elute.monitoring.standalone.deployment_metadata import WindowMetadata
from elute.monitoring.standalone.records import add_amount, generate_peak_warnings
from elute.monitoring.standalone.windows import build_windows
from elute.processing.calibration.injection_volume import has_several_volumes
from elute.processing.derived.factors import add_amount_percents
from elute.processing.derived.formulas import evaluate_formulas

type _Json = dict[str, Any]

_SOURCE_KEY = "areas_from"  # in a new result: the processing of the board's own result
_NOT_MEASURED_REASON = "the board's method did not include it"
_QUANTITATION_FLAGS = frozenset({"internal_standard", "above_range", "below_range", "below_loq"})
_REGENERATED_CODES = frozenset(
    {
        *FLAGS,
        Code.NOT_FOUND,
        Code.NOT_MEASURED,
        Code.NO_AMOUNT,
        Code.NO_VALUE,
        Code.INCOMPLETE,
        Code.OUTSIDE_LIMITS,
    }
)
_REPLACED_KEYS = (
    *("method", "elute_version", "calibration", "passed", "checks", "peaks", "groups"),
    *("formulas", "gas", "upper_limits", "unmeasured"),
)
_UNQUANTIFIED_PEAK_FIELDS = [
    field.name for field in fields(Peak) if not field.name.startswith("amount")
]


class _Channel(NamedTuple):
    name: str  # empty, unless the method has two channels
    setup: planning.ChannelSetup
    windows: list[WindowMetadata]


class Requantifier:
    """Gives a board's cycles new results, from the method and the calibration of `processor`.

    Raises InputError if they need more than the areas of named peaks.
    """

    def __init__(self, processor: Processor) -> None:
        method = processor.method
        self._processor = processor
        setups = planning.split_by_channel(method, processor.calibration)
        if method.impurities or any(not group.compounds for group in method.list_groups()):
            raise InputError("impurities and groups by time range need the unnamed peaks")
        if method.gas and method.gas.unnamed_as:
            raise InputError("unnamed_as under [gas] needs the unnamed peaks")
        for _, calibration in setups:
            if calibration and (
                calibration.response
                or any(
                    compound.by != "area"
                    or not compound.curve
                    or (has_several_volumes(compound) and not compound.internal_standard)
                    for compound in calibration.compounds
                )
            ):
                raise InputError(
                    "the calibration must be by area, at one injection volume, and without "
                    "deconvolution"
                )
        names = [channel.name for channel in method.channels] if setups[1:] else [""]
        self._channels = [
            _Channel(name, setup, build_windows(*setup, signal_per_count=1)[1])
            for name, setup in zip(names, setups, strict=True)
        ]
        self._warnings = list(map(Code.BOARD, planning.generate_cycle_warnings(method, setups)))

    def store_result(self, site: Site, cycle_id: int, processing: int) -> None:
        """Insert the cycle's result for `processing`. Raise InputError if it cannot have one."""
        source_processing, source, preview = _load_board_result(site, cycle_id)
        stored_channels = [source, *source.pop("other_channels", ())]
        results = []
        unmeasured = []
        for channel, stored in zip(
            self._match_channels(stored_channels), stored_channels, strict=True
        ):
            result, reasons = self._quantify_channel(channel, stored)
            results.append(result.with_details(unmeasured=reasons))
            unmeasured.append(reasons)
        if all(
            list(reasons.values()).count(_NOT_MEASURED_REASON) == len(result.method.compounds)
            for result, reasons in zip(results, unmeasured, strict=True)
            if result.method
        ):
            raise InputError("the method names none of the board's compounds")
        combined = add_amount_percents(combine_results(results))
        warnings = [*self._warnings, *combined.warnings]
        for result in results[1:]:
            warnings += [warning.with_prefix(result.details.channel) for warning in result.warnings]
        combined = evaluate_formulas(
            replace(combined, warnings=tuple(warnings)), source.get("variables", {})
        )
        first, *others = map(
            _merge_result, stored_channels, combined.channels, unmeasured, strict=True
        )
        first[_SOURCE_KEY] = source_processing
        if others:
            first["other_channels"] = others
        insert_result(site, cycle_id, processing, first, preview)

    def _match_channels(self, stored_channels: list[_Json]) -> list[_Channel]:
        """Return the method's channel for each of `stored_channels`."""
        if len(self._channels) == len(stored_channels) == 1:
            return self._channels
        stored_names = [str(stored["channel"]) for stored in stored_channels]
        by_name = {channel.name.casefold(): channel for channel in self._channels}
        if sorted(by_name) != sorted(map(str.casefold, stored_names)):
            raise InputError(
                f"the method must have the board's channels: {', '.join(stored_names)}"
            )
        return [by_name[name.casefold()] for name in stored_names]

    def _quantify_channel(self, channel: _Channel, stored: _Json) -> tuple[Result, dict[str, str]]:
        """Return the new result of `stored`, and the reason for each unmeasured compound."""
        method, calibration = channel.setup
        signal_unit = stored["signal_unit"]
        if calibration and calibration.signal_unit not in (None, signal_unit):
            raise InputError(
                f"the board recorded {signal_unit}, and the standards were in "
                f"{calibration.signal_unit}"
            )
        rules = self._processor.rules
        units = {
            compound.name: compound.amount_unit
            for compound in rules.list_compounds(stored["channel"])
            if compound.amount_unit is not None
        }
        stored_peaks = {peak["name"].casefold(): _parse_peak(peak) for peak in stored["peaks"]}
        windows = channel.windows
        peaks = [stored_peaks.pop(window.name.casefold(), None) for window in windows]
        peaks = [
            peak and replace(peak, name=window.name)
            for peak, window in zip(peaks, windows, strict=True)
        ]
        quantified: list[Peak | None] = []
        min_amounts = {}
        for peak, window in zip(peaks, windows, strict=True):
            if peak and window.name in units:
                amount = None
                if peak.area * window.sign > 0:
                    amount = _compute_amount(abs(peak.area), window, peaks)
                if amount and "clipped" in peak.flags:
                    min_amounts[window.name] = amount
                    amount = None
                peak = add_amount(peak, amount, window, peaks, units[window.name])
            quantified.append(peak)
        upper_limits, reasons = _describe_absent_compounds(stored, windows, peaks, units)
        unnamed_peaks = [replace(peak, name=None) for peak in stored_peaks.values()]
        result = Result(
            Trace(np.arange(2.0), np.zeros(2), signal_unit, channel=stored["channel"]),
            method,
            tuple(sorted([*filter(None, quantified), *unnamed_peaks], key=lambda peak: peak.rt_s)),
            tuple(generate_peak_warnings(quantified, windows)),
            calibration=rules.calibration,
            integrator_version=None,
            upper_limits=tuple(upper_limits),
        )
        return result.with_details(
            channel=stored["channel"], amount_units=units, min_amounts=min_amounts
        ), reasons


def _load_board_result(site: Site, cycle_id: int) -> tuple[int, _Json, bytes]:
    """Return the processing, the JSON and the preview of the result that the board computed."""
    statement = "SELECT processing, json, sketch FROM result WHERE cycle = ? ORDER BY rowid"
    for processing, data, preview in site.execute(statement, cycle_id).fetchall():
        if _SOURCE_KEY not in (result := decompress_json(data)):
            return processing, result, preview
    raise InputError("the site does not have the board's own result")


def _parse_peak(stored: _Json) -> Peak:
    """Return the peak in `stored`, without its amount and the flags of that amount."""
    values = {name: stored[name] for name in _UNQUANTIFIED_PEAK_FIELDS if name in stored}
    values["flags"] = tuple(flag for flag in stored["flags"] if flag not in _QUANTITATION_FLAGS)
    return Peak(**values)


def _compute_amount(area: float, window: WindowMetadata, peaks: list[Peak | None]) -> float | None:
    """Return the amount for the absolute `area`, as a board would, or None if there is none."""
    amount = None
    if window.curve:
        amount = window.curve.compute_amount(area / window.relative_response)
    elif window.factor:
        amount = area / window.factor
    if amount is None or not window.internal_standard:
        return amount
    window_index, nominal_area = window.internal_standard
    standard = peaks[window_index]
    if not standard or not standard.area or "clipped" in standard.flags:
        return None
    return amount * nominal_area / abs(standard.area)


def _describe_absent_compounds(
    stored: _Json, windows: list[WindowMetadata], peaks: list[Peak | None], units: Mapping[str, str]
) -> tuple[list[UpperLimit], dict[str, str]]:
    """Return the upper limits of the compounds without a peak, and why any are unmeasured."""
    max_areas = {
        limit["name"].casefold(): limit["area"] for limit in stored.get("upper_limits", ())
    }
    stored_reasons = {name.casefold(): reason for name, reason in stored["unmeasured"].items()}
    stored_warnings = {warning.casefold() for warning in stored["warnings"]}
    limits = []
    reasons = {}
    for peak, window in zip(peaks, windows, strict=True):
        key = window.name.casefold()
        if peak:
            continue
        if key in stored_reasons:
            reasons[window.name] = stored_reasons[key]
        elif max_area := max_areas.get(key):
            # Add back a positive intercept, which would lower the limit.
            intercept = window.curve.coefficients[0] if window.curve else 0
            area = max_area + max(0, intercept) * window.relative_response
            amount = _compute_amount(area, window, peaks)
            unit = units.get(window.name)
            limits.append(
                UpperLimit(name=window.name, area=max_area, amount=amount, amount_unit=unit)
            )
        elif f"{key} was not found." not in stored_warnings:  # early logbooks have no upper limits
            reasons[window.name] = _NOT_MEASURED_REASON
    return limits, reasons


def _merge_result(stored: _Json, result: Result, unmeasured: dict[str, str]) -> _Json:
    """Return `stored` with the quantities of `result`. The other keys describe the cycle."""
    new = serialize_result(result, unmeasured)
    merged = stored | {key: new[key] for key in _REPLACED_KEYS}
    merged["min_amounts"] = new.get("min_amounts", {})
    warnings: list[CodedWarning] = [
        warning for warning in parse_warnings(stored) if warning.code not in _REGENERATED_CODES
    ]
    return merged | serialize_warnings(dict.fromkeys([*warnings, *parse_warnings(new)]))
