"""Evaluates a cycle's readings against the method's rules, and gives a finding for each alarm.

An alarm that gets no finding keeps its state: the cycle neither raises nor clears it.
The messages identify stored alarms, so do not reword them: see the `alarms` module.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

from elute.model.flags import SATURATED
from elute.model.result import Check
from elute.monitoring.site import alarms, upper_bounds
from elute.monitoring.site.alarms import Finding
from elute.monitoring.site.cycles import BLANK, CHECK, SAMPLE, STANDARD
from elute.monitoring.site.place_state import PlaceState
from elute.monitoring.site.readings import (
    AMBIGUOUS,
    NOT_FOUND,
    CompoundReadings,
    CycleContext,
    DerivedReadings,
    Reading,
    list_maxima,
    may_have_left_window,
    read_compounds,
    read_derived_quantities,
)
from elute.monitoring.site.result_records import (
    AMOUNT,
    AREA,
    ChannelRecord,
    PeakRecord,
    RecalibrationRecord,
    ResultRecord,
)
from elute.monitoring.site.rules import DerivedQuantity, MonitoredCompound, Rules
from elute.monitoring.site.validity import INSTRUMENT_FAULT
from elute.processing import quality_control
from elute.processing.calibration.injection_volume import compute_volume_ratio, round_volume_ul
from elute.processing.derived.not_found import UNDER_SATURATION
from elute.processing.quality_control import Verdict
from elute_shared.hysteresis import is_beyond

INITIAL_CYCLE_COUNT = 5  # their median plate count is the reference for later cycles
_MIN_AREA_TO_SD_RATIO = 50  # below this, a peak's width is too noisy to give a plate count
_DISTORTED_PEAK_FLAGS = frozenset(
    {*SATURATED, "fused", "rider", "shoulder", "buried", "truncated", "gap"}
)
_MAX_LISTED_FAILURES = 3


class CycleEvaluation(NamedTuple):
    readings: list[Reading]
    findings: list[Finding]


def evaluate_cycle(context: CycleContext, result: ResultRecord) -> CycleEvaluation:
    """Return the readings and findings of `result`, and update `context.state`."""
    compound_readings: list[CompoundReadings] = []
    findings: list[Finding] = []
    for channel in result.channels:
        channel_readings = read_compounds(context, channel)
        compound_readings += channel_readings
        for readings in channel_readings:
            compound_findings = _check_compound(context, readings, result.recalibration)
            findings += _filter_findings(compound_findings, readings.is_ambiguous)
        if context.cycle_kind != BLANK:
            findings += _check_channel(context, channel, has_compounds=bool(channel_readings))
    all_readings = [
        reading for readings in compound_readings for reading in readings.by_metric.values()
    ]
    if context.cycle_kind == SAMPLE:
        for derived in read_derived_quantities(context.rules, result, compound_readings):
            all_readings += derived.by_metric.values()
            findings += _filter_findings(
                _check_derived_limits(context, derived), derived.is_ambiguous
            )
    return CycleEvaluation(all_readings, findings)


def evaluate_faulty_cycle(context: CycleContext, result: ResultRecord) -> CycleEvaluation:
    """Return the readings and findings of a `result` that failed the health check.

    It may raise alarms, but it clears none, and leaves `context.state` unchanged. A compound that
    was not found has no value, since it may have been missed.
    """
    context = replace(context, state=PlaceState(context.state.serialize()))
    readings, findings = evaluate_cycle(context, result)
    flagged_readings = []
    for reading in readings:
        if NOT_FOUND in reading.flags:
            reading = reading._replace(value=None, upper_limit=None)
        flagged_readings.append(reading._replace(flags=(*reading.flags, INSTRUMENT_FAULT)))
    return CycleEvaluation(flagged_readings, [finding for finding in findings if finding.message])


def _filter_findings(findings: Iterable[Finding], is_ambiguous: bool) -> list[Finding]:
    """Return `findings`, without those that clear an alarm if the identification is ambiguous."""
    return [finding for finding in findings if finding.message or not is_ambiguous]


def _check_compound(
    context: CycleContext, readings: CompoundReadings, recalibration: RecalibrationRecord
) -> Iterator[Finding]:
    if context.cycle_kind == BLANK:
        yield from _check_blank(context, readings)
        return
    compound = readings.compound
    peak = readings.peak
    yield from _check_retention(context, compound, peak, recalibration)
    yield from _check_efficiency(context, compound.label, peak)
    is_obscured = readings.channel.unmeasured_reasons.get(compound.name) == UNDER_SATURATION
    yield _check_saturation(compound.label, [peak] if peak else [], is_obscured)
    if context.cycle_kind == CHECK:
        yield from _check_recovery(context, readings)
    elif context.cycle_kind == STANDARD:
        yield from _check_recalibration(compound, recalibration)
    else:
        unverified_maxima = _find_unverified_maxima(context, readings)
        _record_sample(context, readings)
        yield from _check_limits(context, compound, readings.by_metric, unverified_maxima)


def _check_channel(
    context: CycleContext, channel: ChannelRecord, has_compounds: bool
) -> Iterator[Finding]:
    subject = (channel.name or "") if len(context.rules.channels) > 1 else ""
    failures = [
        check.failure_warning
        for check in channel.checks
        if _is_suitability_check(context, check) and not check.passed
    ]
    ambiguous_names = {peak.name for peak in channel.peaks if AMBIGUOUS in peak.flags}
    if failures or ambiguous_names.isdisjoint(check.subject for check in channel.checks):
        yield Finding(alarms.SUITABILITY, subject, " ".join(failures[:_MAX_LISTED_FAILURES]))
    if not has_compounds:
        yield _check_saturation(subject or "the signal", channel.peaks)


def _is_suitability_check(context: CycleContext, check: Check) -> bool:
    """Impurity limits count only in samples. Groups and formulas have limit alarms instead."""
    if check.key == "max_percent":
        return context.cycle_kind == SAMPLE
    return all(check.subject != quantity.label for quantity in context.rules.figures)


def _find_unverified_maxima(context: CycleContext, readings: CompoundReadings) -> dict[str, str]:
    """Return the alarm subjects of the maxima that the true value may exceed.

    Each maps to the reason to report if the compound has no value, or to "" for the default.
    """
    reasons = {}
    has_moved = may_have_left_window(context, readings.compound, readings.peak, readings.channel)
    for subject, metric, limit in list_maxima(readings.compound):
        upper_bound = readings.compute_upper_bound(metric)
        if has_moved:
            reasons[subject] = "may have moved out of its window"
        elif upper_bound is None or upper_bound > limit:
            reasons[subject] = ""
            if upper_bound and not readings.peak:
                bound_text = _format_value(upper_bound)
                reasons[subject] = f"was not found, but up to {bound_text} could be missed"
    return reasons


def _record_sample(context: CycleContext, readings: CompoundReadings) -> None:
    """Store the compound's exceedances and area in `context.state`, for later cycles."""
    if not (peak := readings.peak):
        return
    for subject, metric, limit in list_maxima(readings.compound):
        if exceedance := upper_bounds.measure_exceedance(peak, metric, limit, readings.channel):
            context.state.set_exceedance(subject, exceedance)
    context.state.set_sample_area(readings.compound.label, abs(peak.area))


def _check_derived_limits(context: CycleContext, readings: DerivedReadings) -> Iterator[Finding]:
    quantity = readings.quantity
    unverified_maxima = {}
    if readings.may_be_underestimated:
        for key in quantity.limits:
            if key.startswith("max_"):
                unverified_maxima[f"{quantity.label} {key}"] = ""
    for metric in readings.indeterminate_metrics:
        subject = f"{quantity.label} max_{metric}"
        unverified_maxima[subject] = "has compounds that could have been missed"
    return _check_limits(context, quantity, readings.by_metric, unverified_maxima)


def _check_limits(
    context: CycleContext,
    compound: MonitoredCompound | DerivedQuantity,
    readings: Mapping[str, Reading],
    unverified_maxima: Mapping[str, str],
) -> Iterator[Finding]:
    """Yield the limit findings. An alarm in `unverified_maxima` may be raised, but not cleared."""
    for key, limit in compound.limits.items():
        bound, _, metric = key.partition("_")
        if metric not in readings:  # the compound is calibrated on another channel
            continue
        reading = readings[metric]
        subject = f"{compound.label} {key}"
        is_maximum = bound == "max"
        limit_text = f"its {bound}imum of {limit:g} {reading.unit}".rstrip()
        if reading.value is None:
            reason = unverified_maxima.get(subject) or f"has no {metric}"
            message = f"{compound.label} {reason}, so it may be beyond {limit_text}."
            yield Finding(alarms.LIMIT, subject, message)
        elif _is_beyond_limit(context, (alarms.LIMIT, subject), reading.value, limit, is_maximum):
            value_text = f"was {_format_value(reading.value)} {reading.unit}".rstrip()
            if NOT_FOUND in reading.flags:
                value_text = "was not found"
            direction = "above" if is_maximum else "below"
            message = f"{compound.label} {value_text}, {direction} {limit_text}."
            yield Finding(alarms.LIMIT, subject, message)
        elif subject not in unverified_maxima:
            yield Finding(alarms.LIMIT, subject, "")


def _check_retention(
    context: CycleContext,
    compound: MonitoredCompound,
    peak: PeakRecord | None,
    recalibration: RecalibrationRecord,
) -> Iterator[Finding]:
    label = compound.label
    limit = compound.max_rt_shift_percent
    if not peak and compound.reference:
        message = f"The reference {label} was not found. Check the flow and the injection."
        yield Finding(alarms.RETENTION, label, message)
    elif peak and limit and SATURATED.isdisjoint(peak.flags):
        standard_rt_s = recalibration.rt_s_by_label.get(label)
        expected_rt_s = standard_rt_s or compound.rt_s
        source = "standard" if standard_rt_s else "method"
        shift_percent = 100 * (peak.rt_s / expected_rt_s - 1)
        alarm_key = (alarms.RETENTION, label)
        message = ""
        if _is_beyond_limit(context, alarm_key, abs(shift_percent), limit, is_maximum=True):
            message = (
                f"{label} elutes at {peak.rt_s:.1f} s, {shift_percent:+.1f}% from the {source}'s "
                f"{expected_rt_s:.6g} s. Check the flow, the temperature and the eluent."
            )
        yield Finding(*alarm_key, message)


def compute_min_plate_count(rules: Rules, initial_counts: Sequence[float]) -> float:
    """Return the plate count below which an efficiency alarm is raised."""
    return median(initial_counts) * (1 - rules.max_plate_loss_percent / 100)


def _check_efficiency(
    context: CycleContext, label: str, peak: PeakRecord | None
) -> Iterator[Finding]:
    if not peak or not peak.plates or not _DISTORTED_PEAK_FLAGS.isdisjoint(peak.flags):
        return
    if abs(peak.area) < _MIN_AREA_TO_SD_RATIO * (peak.area_sd or 0):
        return
    if len(context.state.get_initial_plate_counts(label)) < INITIAL_CYCLE_COUNT:
        # Later, the flag must not hide the alarm: a peak that alone has broadened has it too.
        if "unresolved" in peak.flags:
            return
        context.state.add_initial_plate_count(label, peak.plates)
    initial_counts = context.state.get_initial_plate_counts(label)
    min_plates = compute_min_plate_count(context.rules, initial_counts)
    alarm_key = (alarms.EFFICIENCY, label)
    message = ""
    if _is_beyond_limit(context, alarm_key, peak.plates, min_plates, is_maximum=False):
        message = (
            f"{label} has {peak.plates:.0f} plates, against {median(initial_counts):.0f} at "
            "first. Check the column and its fittings."
        )
    yield Finding(*alarm_key, message)


def _check_saturation(
    subject: str, peaks: Sequence[PeakRecord], is_obscured: bool = False
) -> Finding:
    """`is_obscured` is True if the signal is saturated in the window of a missing compound."""
    message = ""
    if is_obscured or any(not SATURATED.isdisjoint(peak.flags) for peak in peaks):
        message = f"The peak of {subject} is saturated. Lower the gain, or inject less."
    return Finding(alarms.SATURATION, subject, message)


def _check_recovery(context: CycleContext, readings: CompoundReadings) -> Iterator[Finding]:
    """Yield the finding for a compound in a check standard."""
    compound = readings.compound
    is_by_amount = compound.check_amount and AMOUNT in readings.by_metric
    expected = compound.check_amount if is_by_amount else compound.check_area
    limit = context.rules.max_check_error_percent
    if not expected or not limit:
        return
    reading = readings.by_metric[AMOUNT if is_by_amount else AREA]
    measured = reading.value if readings.peak else None
    message = ""
    if quality_control.evaluate_check_standard(measured, expected, limit) is Verdict.FAILED:
        if reading.value is None:
            value_text = f"no {reading.metric}"
        else:
            value_text = f"{_format_value(reading.value)} {reading.unit}"
        message = (
            f"The check standard gave {value_text} of {compound.label}, and should give "
            f"{expected:g} ±{limit:g}%. Samples since the last check are flagged."
        )
    yield Finding(alarms.CHECK, compound.label, message)


def _check_recalibration(
    compound: MonitoredCompound, recalibration: RecalibrationRecord
) -> Iterator[Finding]:
    if not compound.standard_amount:
        return
    message = ""
    if reason := recalibration.rejection_reason:
        message = f"The standard was refused, and {compound.label} keeps its calibration: {reason}."
    yield Finding(alarms.STANDARD, compound.label, message)


def _check_blank(context: CycleContext, readings: CompoundReadings) -> Iterator[Finding]:
    compound = readings.compound
    channel = readings.channel
    limit = context.rules.max_blank_percent
    reference = quality_control.select_blank_reference(
        lowest_standard_area=compound.lowest_area,
        check_area=compound.check_area,
        previous_sample_area=context.state.get_sample_area(compound.label),
        volume_ratio=compute_volume_ratio(
            round_volume_ul(channel.injection_volume_ul),
            channel.calibration_volume_ul,
            compound.amount_unit or "",
        ),
    )
    if not reference or not limit or compound.is_marker:
        return
    unmeasured_reason = channel.unmeasured_reasons.get(compound.name, "")
    blank = quality_control.measure_blank(readings.peak, unmeasured_reason)
    verdict = quality_control.evaluate_blank(blank, reference, limit)
    if verdict is Verdict.PASSED:
        yield Finding(alarms.BLANK, compound.label, "")
    elif verdict is Verdict.FAILED:
        percent = quality_control.compute_blank_percent(blank, reference)
        if percent is None:
            value_text = f"has no value for {compound.label}, as {blank.unmeasured_reason}"
        else:
            value_text = f"holds {compound.label} at {percent:.0f}% of {reference.description}"
        message = (
            f"The blank {value_text}, and {limit:g}% is allowed. "
            "Samples since the last blank are flagged."
        )
        yield Finding(alarms.BLANK, compound.label, message)


def _is_beyond_limit(
    context: CycleContext, alarm_key: tuple[str, str], value: float, limit: float, is_maximum: bool
) -> bool:
    """Compare `value` with `limit`, with hysteresis if the alarm with `alarm_key` is open."""
    hysteresis = context.rules.hysteresis_percent / 100
    return is_beyond(value, limit, is_maximum, alarm_key in context.open_alarms, hysteresis)


def _format_value(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def list_persistent_alarms(rules: Rules) -> set[tuple[str, str]]:
    """Return the kind and subject of the alarms that stay open when the rules change to `rules`."""
    keys = {(alarms.SILENCE, ""), (alarms.FAULT, ""), (alarms.FAULT, alarms.DEVICE_SUBJECT)}
    keys.add((alarms.INSTRUMENT, ""))
    for quantity in rules.figures:
        keys |= {(alarms.LIMIT, f"{quantity.label} {key}") for key in quantity.limits}
    for compound in rules.compounds:
        keys |= {(alarms.LIMIT, f"{compound.label} {key}") for key in compound.limits}
        if compound.standard_amount:
            keys |= {(alarms.STANDARD, compound.label), (alarms.STANDARD, "")}
        if rules.max_blank_percent:
            keys.add((alarms.BLANK, compound.label))
        if rules.max_check_error_percent and (compound.check_amount or compound.check_area):
            keys.add((alarms.CHECK, compound.label))
    return keys
