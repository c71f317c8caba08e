"""Evaluates a sequence's blanks, check standards and brackets, and flags the affected samples."""

from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from elute.model.method import DEFAULT_METHOD
from elute.model.method.sections import SequenceLimits
from elute.model.result import Check, Result
from elute.model.warnings import Code
from elute.processing import quality_control
from elute.processing.calibration.calibration import CalibratedCompound
from elute.processing.calibration.injection_volume import compute_volume_ratio, get_volume_ul
from elute.processing.derived.not_found import NOT_RECORDED, find_unmeasured_compounds
from elute.processing.derived.upper_bounds import add_upper_bounds
from elute.processing.quality_control import BlankMeasurement, Verdict
from elute.processing.suitability.limits import evaluate_limit
from elute.processing.suitability.replicates import check_replicates
from elute.workflows.sequence.outcome import Injection, group_replicates
from elute.workflows.sequence.table import BLANK, CHECK, SAMPLE_KINDS

_MIN_CARRY_OVER_FRACTION = 0.02  # of a sample's area, above which a failed blank flags it


class _Evaluation(NamedTuple):
    check: Check
    verdict: Verdict


def evaluate_control_injection(
    injection: Injection, previous: Injection | None, limits: SequenceLimits
) -> dict[str, list[Check]]:
    """Return the checks of a blank or check standard by compound, and none for other injections.

    `previous` is the injection in the row before `injection`, if it has a result.
    """
    earlier_injections = [previous] if previous else []
    evaluations = _evaluate_injection(injection, earlier_injections, limits)
    return {name: [check for check, _ in pairs] for name, pairs in evaluations.items()}


def _evaluate_injection(
    injection: Injection, earlier_injections: Sequence[Injection], limits: SequenceLimits
) -> dict[str, list[_Evaluation]]:
    if injection.type not in (CHECK, BLANK):
        return {}
    names = list(injection.units())
    if any(warning.code == Code.NOT_SOUGHT for warning in injection.result.trace.warnings):
        # The run lacks the channel of these compounds.
        names += [name for name in injection.expected if not injection.find_compound(name)]
    if injection.type == CHECK:
        return {name: list(_evaluate_check_standard(injection, name, limits)) for name in names}
    calibrated = injection.get_calibrated_compounds()
    return {
        name: list(
            _evaluate_blank(
                injection, earlier_injections, name, measurement, calibrated.get(name), limits
            )
        )
        for name, measurement in _measure_blank(injection, names).items()
    }


def _evaluate_check_standard(
    injection: Injection, name: str, limits: SequenceLimits
) -> Iterator[_Evaluation]:
    if expected := injection.get_expected_amount(name):
        peak = injection.peak(name)
        amount = peak.amount if peak else None
        limit = limits.max_check_error_percent
        error_percent = quality_control.compute_check_error_percent(amount, expected)
        yield _build_evaluation(
            f"{name} in {injection}",
            "max_check_error_percent",
            limit,
            error_percent,
            quality_control.evaluate_check_standard(amount, expected, limit),
        )


def _evaluate_blank(
    blank: Injection,
    earlier_injections: Sequence[Injection],
    name: str,
    measurement: BlankMeasurement,
    compound: CalibratedCompound | None,
    limits: SequenceLimits,
) -> Iterator[_Evaluation]:
    """Yield the contamination and carry-over evaluations for which a reference area exists."""
    lowest_area = min(standard.area for standard in compound.standards) if compound else None
    contamination_reference = quality_control.select_blank_reference(
        lowest_standard_area=lowest_area,
        check_area=_get_check_area(blank, name),
        previous_sample_area=_find_last_sample_area(earlier_injections, name),
        volume_ratio=_get_volume_ratio(blank, name, compound) if compound else None,
    )
    previous_peak = None
    if earlier_injections:
        previous = earlier_injections[-1]
        if previous.row == blank.row - 1 and previous.type != BLANK:
            previous_peak = previous.peak(name)
    carry_over_reference = quality_control.select_carry_over_reference(previous_peak, lowest_area)
    for key, limit, reference in (
        ("max_blank_percent", limits.max_blank_percent, contamination_reference),
        ("max_carry_over_percent", limits.max_carry_over_percent, carry_over_reference),
    ):
        if reference:
            percent = quality_control.compute_blank_percent(measurement, reference)
            verdict = quality_control.evaluate_blank(measurement, reference, limit)
            yield _build_evaluation(f"{name} in {blank}", key, limit, percent, verdict)


def _build_evaluation(
    subject: str, key: str, limit: float, value: float | None, verdict: Verdict
) -> _Evaluation:
    passed = verdict is not Verdict.FAILED
    check = Check(subject=subject, key=key, limit=limit, value=value, passed=passed)
    return _Evaluation(check, verdict)


def _measure_blank(blank: Injection, names: Sequence[str]) -> dict[str, BlankMeasurement]:
    """Return the measurement of each compound in `names`."""
    reasons_by_channel: dict[Result, dict[str, str]] = {}
    measurements = {}
    for name in names:
        location = blank.find_compound(name)
        if not location:
            reason = NOT_RECORDED
        elif location.peak:
            reason = ""
        elif measured := location.measured_range:
            reason = measured.reason or NOT_RECORDED
        else:
            channel = location.result
            if channel not in reasons_by_channel:
                reasons_by_channel[channel] = find_unmeasured_compounds(add_upper_bounds(channel))
            reason = reasons_by_channel[channel].get(location.name, "")
        measurements[name] = quality_control.measure_blank(blank.peak(name), reason)
    return measurements


def _get_check_area(injection: Injection, name: str) -> float | None:
    if not (location := injection.find_compound(name)):
        return None
    compounds = (location.result.method or DEFAULT_METHOD).compounds
    areas = (compound.check_area for compound in compounds if compound.name == location.name)
    return next(areas, None)


def _find_last_sample_area(injections: Sequence[Injection], name: str) -> float | None:
    """Return the area of compound `name` in the last sample that has its peak."""
    for injection in reversed(injections):
        if injection.type in SAMPLE_KINDS and (peak := injection.peak(name)):
            return peak.area
    return None


def _get_volume_ratio(
    injection: Injection, name: str, compound: CalibratedCompound
) -> float | None:
    location = injection.find_compound(name)
    result = location.result if location else injection.result
    return compute_volume_ratio(get_volume_ul(result), result.calibration_volume_ul, compound.unit)


def _could_bias_sample(blank: Injection, sample: Injection, name: str) -> bool:
    """Return True if the failed `blank`, at the sample's volume, may exceed 2% of its peak."""
    if not (sample_peak := sample.peak(name)):
        return False
    blank_peak = blank.peak(name)  # if there is none, the blank failed for having no value
    blank_area = quality_control.measure_blank(blank_peak, "").area if blank_peak else None
    if blank_area is None:
        return True
    blank_volume_ul = get_volume_ul(blank.result)
    sample_volume_ul = get_volume_ul(sample.result)
    if blank_volume_ul and sample_volume_ul and sample_volume_ul > blank_volume_ul:
        blank_area = blank_area * sample_volume_ul / blank_volume_ul
    return blank_area > _MIN_CARRY_OVER_FRACTION * abs(sample_peak.area)


def check_repeatability(injections: Sequence[Injection]) -> list[Check]:
    """Return the %RSD checks of each set of replicates, and add them to its injections."""
    checks = []
    for name, replicates in group_replicates(injections).items():
        replicate_checks = [
            replace(check, subject=f"{check.subject} in {name}")
            for check in check_replicates([replicate.result for replicate in replicates])
        ]
        checks += replicate_checks
        for replicate in replicates:
            replicate.checks += replicate_checks
    return checks


def check_blanks_and_standards(
    injections: Sequence[Injection], limits: SequenceLimits
) -> list[Check]:
    """Return the checks of all blanks and check standards, and add them to their injections.

    A failure flags the compound in the samples between the preceding and the following pass.
    """
    checks = []
    # By injection type and compound, then by index in `injections`. Omits inconclusive blanks.
    passed: dict[tuple[str, str], dict[int, bool]] = {}
    for index, injection in enumerate(injections):
        if injection.type not in (CHECK, BLANK):
            continue
        for name, evaluations in _evaluate_injection(injection, injections[:index], limits).items():
            compound_checks = [check for check, _ in evaluations]
            checks += compound_checks
            injection.checks += compound_checks
            verdicts = {verdict for _, verdict in evaluations} - {Verdict.INCONCLUSIVE}
            if verdicts:
                passed_by_index = passed.setdefault((injection.type, name), {})
                passed_by_index[index] = Verdict.FAILED not in verdicts
    for (injection_type, name), passed_by_index in passed.items():
        _flag_samples(injections, injection_type, name, passed_by_index)
    return checks


def _flag_samples(
    injections: Sequence[Injection],
    injection_type: str,
    name: str,
    passed_by_index: dict[int, bool],
) -> None:
    """Flag compound `name` in each sample whose nearest `injection_type` on either side failed."""
    if all(passed_by_index.values()):
        return
    indices = list(passed_by_index)  # in ascending order
    for sample_index, sample in enumerate(injections):
        if sample.type not in SAMPLE_KINDS:
            continue
        next_position = bisect(indices, sample_index)
        failed_neighbors = [
            injections[index]
            for index in indices[max(0, next_position - 1) : next_position + 1]
            if not passed_by_index[index]
        ]
        if injection_type == CHECK:
            if failed_neighbors:
                sample.flag(name, "check_failed")
        elif any(_could_bias_sample(blank, sample, name) for blank in failed_neighbors):
            sample.flag(name, "carry_over")


def check_calibrated_range(injections: Sequence[Injection], limit_percent: float) -> list[Check]:
    """Return a check for each sample amount above the highest standard, and add it to its row."""
    checks = []
    for injection in injections:
        for name in injection.units() if injection.type in SAMPLE_KINDS else ():
            peak = injection.peak(name)
            if not peak or "above_range" not in peak.flags:
                continue
            reported = injection.get_reported_amount(name)
            excess_percent = None
            if reported.amount and reported.highest_standard:
                excess_percent = 100 * reported.amount / reported.highest_standard - 100
            check = evaluate_limit(
                f"{name} in {injection}", "max_above_range_percent", limit_percent, excess_percent
            )
            injection.checks.append(check)
            checks.append(check)
    return checks


def check_drift(
    closing: Sequence[Injection], bracketed: Sequence[Injection], limit: float
) -> list[Check]:
    """Return a drift check for each compound, and flag the `bracketed` samples where it fails.

    `closing` are the standards after the samples, quantified with the opening calibration. `limit`
    is the largest allowed deviation of their mean recovery from 100%, in percent.
    """
    checks = []
    for name in closing[0].get_calibrated_compounds():
        standards = [standard for standard in closing if standard.get_expected_amount(name)]
        if not standards:
            continue
        recoveries = [
            recovery
            for standard in standards
            if (recovery := standard.recovery_percent(name)) is not None
        ]
        drift_percent = abs(sum(recoveries) / len(recoveries) - 100) if recoveries else None
        subject = f"{name} in the standards from row {closing[0].row}"
        check = evaluate_limit(subject, "max_drift_percent", limit, drift_percent)
        checks.append(check)
        if not check.passed:
            for injection in bracketed:
                if injection.type in SAMPLE_KINDS:
                    injection.flag(name, "drift")
    return checks
