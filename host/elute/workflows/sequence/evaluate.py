"""Quantifies the rows of a sequence, and applies its quality control checks."""

from collections.abc import Sequence

from elute.model.errors import InputError
from elute.model.method.sections import SequenceLimits
from elute.processing.calibration.calibration import Calibration
from elute.processing.derived.factor_volumes import FactorVolumeCheck
from elute.workflows.sequence.brackets import Bracket
from elute.workflows.sequence.injector import SequenceRunner
from elute.workflows.sequence.non_detects import exempt_non_detects
from elute.workflows.sequence.outcome import Injection, SequenceResult
from elute.workflows.sequence.parent_checks import check_spikes_and_duplicates
from elute.workflows.sequence.quality_checks import (
    check_blanks_and_standards,
    check_calibrated_range,
    check_drift,
    check_repeatability,
)
from elute.workflows.sequence.quantify import SequenceEvaluator
from elute.workflows.sequence.table import BLANK, SAMPLE_KINDS, SequenceRow


def _select_fallback_calibration(
    evaluator: SequenceEvaluator,
    opening: list[SequenceRow],
    earlier_calibrations: list[Calibration],
    was_stopped: bool,
) -> Calibration | None:
    """Return the calibration of the `opening` standards alone, or else the latest earlier one."""
    try:
        return evaluator.calibrate_from(opening)
    except InputError:
        if not (earlier_calibrations or was_stopped):
            raise
        return earlier_calibrations[-1] if earlier_calibrations else None


def evaluate_sequence(
    table_name: str,
    brackets: Sequence[Bracket],
    evaluator: SequenceEvaluator,
    limits: SequenceLimits,
    injector: SequenceRunner,
) -> SequenceResult:
    """Quantify each bracket's rows, and apply the QC tests to those that are not excluded."""
    failures = list(injector.failures)
    injections: list[Injection] = []
    calibrations: list[Calibration] = []
    checks = []
    for rows, opening, closing in brackets:
        try:
            calibration = evaluator.calibrate_from([*opening, *closing])
            calibration_error = None
        except InputError as error:
            # If later standards fail, the samples are quantified with an earlier calibration.
            calibration = _select_fallback_calibration(
                evaluator, opening, calibrations, bool(injector.stopped)
            )
            calibration_error = (
                f"The standards that bracket row {rows[-1].number} were not used: {error}"
            )
            if calibration:
                failures.append(calibration_error)
        if calibration and (not calibrations or calibration is not calibrations[-1]):
            calibrations.append(calibration)
        bracket_injections = []
        for row in rows:
            try:
                if row.number in evaluator.prepared:
                    bracket_injections.append(evaluator.quantify_row(row, calibration))
            except InputError as error:
                if row.is_control:
                    raise
                if not row.excluded:
                    failures.append(f"{row} gave no result: {error}")
        injections += bracket_injections
        bracket_injections = [measured for measured in bracket_injections if not measured.excluded]
        if calibration_error:
            for measured in bracket_injections:
                for name in (
                    measured.get_calibrated_compounds() if measured.type in SAMPLE_KINDS else ()
                ):
                    measured.flag(name, "drift")
        elif closing:
            opening_calibration = evaluator.calibrate_from(opening)
            closing_injections = [
                evaluator.quantify_row(row, opening_calibration) for row in closing
            ]
            bracketed_injections = [
                measured for measured in bracket_injections if measured.row < closing[0].number
            ]
            checks += check_drift(
                closing_injections, bracketed_injections, limits.max_drift_percent
            )
    included = [injection for injection in injections if not injection.excluded]
    checks = check_blanks_and_standards(included, limits) + checks
    checks += check_spikes_and_duplicates(included, limits)
    checks += check_calibrated_range(included, limits.max_above_range_percent)
    exempt_non_detects(included)
    variables = {row.number: row.variables for bracket in brackets for row in bracket.rows}
    for injection in injections:
        evaluator.finalize_injection(injection, variables[injection.row])
    volume_check = FactorVolumeCheck()
    for injection in included:
        if injection.type != BLANK:
            checked_result = volume_check.add_warnings(injection.result)
            if checked_result.warnings != injection.result.warnings:  # otherwise keep its view
                injection.result = checked_result
    checks += check_repeatability(injections)
    return SequenceResult(
        table_name,
        tuple(injections),
        tuple(calibrations),
        tuple(checks),
        tuple(failures),
        excluded_rows=tuple(row for bracket in brackets for row in bracket.rows if row.excluded),
        limits=limits,
    )
