"""Records or reads a sequence's rows in order, and reports progress."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from elute.model.errors import EluteError, InputError
from elute.model.method.sections import SequenceLimits
from elute.model.parameters import format_parameter
from elute.model.result import Check
from elute.workflows.sequence.brackets import Bracket
from elute.workflows.sequence.outcome import Injection
from elute.workflows.sequence.quality_checks import check_repeatability, evaluate_control_injection
from elute.workflows.sequence.quantify import SequenceEvaluator
from elute.workflows.sequence.recording import RESUME_HINT, SequenceRecorder
from elute.workflows.sequence.table import SAMPLE_KINDS, STANDARD, SequenceRow


@dataclass
class SequenceRunner:
    """Integrates each row as it becomes available. `stopped` is why it ended early, if it did."""

    recording: SequenceRecorder
    evaluator: SequenceEvaluator
    limits: SequenceLimits
    stops_on_failure: bool
    failures: list[str] = field(default_factory=list)
    stopped: str | None = None

    def process_rows(self, brackets: Sequence[Bracket]) -> list[SequenceRow]:
        """Record or read each row, and return the rows that were processed."""
        rows = list(self.recording.rows)
        recording = self.recording
        pending_numbers = [row.number for row in rows if not recording.is_done(row)]
        if recorded_count := sum(row.is_to_record for row in rows) - len(pending_numbers):
            next_step = (
                f"Resuming at row {pending_numbers[0]}."
                if pending_numbers
                else "Nothing is left to inject."
            )
            output_directory = next(row.file.parent for row in rows if row.is_to_record)
            recording.on_notice(
                f"{recorded_count} run(s) are already in {output_directory}, and will be used. "
                f"{next_step}"
            )
        if not (pending_numbers or self.stops_on_failure):
            self.evaluator.prefetch_integrations(rows, recording.stop)
        for bracket in brackets:
            for row in bracket.rows:
                if row.number in pending_numbers:
                    self._validate_calibration(row, bracket)
                    recording.record(row)
                elif recording.stop.is_set():
                    raise EluteError(f"the sequence was stopped at {row}. {RESUME_HINT}")
                self._integrate_row(row)
                if row.number in pending_numbers:
                    self._report_preliminary_result(row, bracket)
                if self.stops_on_failure and row is not rows[-1] and row.is_control:
                    self._stop_if_failed(row, bracket)
                if self.stopped:
                    return rows[: row.number]
        return rows

    def _integrate_row(self, row: SequenceRow) -> None:
        try:
            self.evaluator.integrate_row(row)
        except InputError as error:
            if row.is_control:
                raise InputError(f"in {row}: {error}") from None
            if not row.excluded:
                self.failures.append(f"{row} gave no result: {error}")

    def _has_opening_standards(self, bracket: Bracket) -> bool:
        return all(row.number in self.evaluator.prepared for row in bracket.opening)

    def _validate_calibration(self, row: SequenceRow, bracket: Bracket) -> None:
        """Raise InputError before a sample is consumed, if its standards give no calibration."""
        if row.kind in SAMPLE_KINDS and self._has_opening_standards(bracket):
            try:
                self.evaluator.calibrate_from(bracket.opening)
            except InputError as error:
                raise InputError(
                    f"{error}\nNo sample was injected after these standards. Correct the table, or "
                    f"delete a bad standard's run to have it recorded again. {RESUME_HINT}"
                ) from None

    def _report_preliminary_result(self, row: SequenceRow, bracket: Bracket) -> None:
        is_measured = row.number in self.evaluator.prepared and self._has_opening_standards(bracket)
        if row.kind == STANDARD or row.excluded or not is_measured:
            return
        injection = self.evaluator.quantify_row(row, self.evaluator.calibrate_from(bracket.opening))
        amounts = [
            f"{name} {peak.amount:.4g} {peak.amount_unit}"
            for name in injection.units()
            if (peak := injection.peak(name)) and peak.amount is not None
        ]
        self.recording.on_notice(f"  So far: {', '.join(amounts) or 'no amount'}.")
        for check in self._list_checks(injection, None):
            if not check.passed:
                self.recording.on_notice(f"  {check.failure_warning}")

    def _list_checks(
        self, injection: Injection, previous_injection: Injection | None
    ) -> list[Check]:
        return [
            check
            for checks in evaluate_control_injection(
                injection, previous_injection, self.limits
            ).values()
            for check in checks
        ]

    def _stop_if_failed(self, row: SequenceRow, bracket: Bracket) -> None:
        """Set `stopped` if `row` fails a limit.

        A blank or check that precedes its standards is evaluated after the last of them.
        """
        evaluator = self.evaluator
        rows = self.recording.rows
        last_standard_number = bracket.opening[-1].number if bracket.opening else 0
        calibration = (
            evaluator.calibrate_from(bracket.opening)
            if row.number >= last_standard_number
            else None
        )
        due_rows = (
            [injection for injection in bracket.rows if injection.number <= last_standard_number]
            if row.number == last_standard_number
            else [row]
        )
        checks = []
        for due_row in (other for other in due_rows if other.is_control):
            other = evaluator.quantify_row(due_row, calibration)
            checks += [
                replace(check, subject=f"{check.subject} in {other}")
                for check in other.result.all_checks
            ]
            if row.number >= last_standard_number:
                has_previous = (
                    due_row.number - 1 in evaluator.prepared
                    and not rows[due_row.number - 2].excluded
                )
                previous_injection = (
                    evaluator.quantify_row(rows[due_row.number - 2], calibration)
                    if has_previous
                    else None
                )
                checks += self._list_checks(other, previous_injection)
        if rows[row.number].identity != row.identity:  # so a run of replicates is complete
            replicate_rows = (
                other
                for other in rows[: row.number]
                if other.identity == row.identity and not other.excluded
            )
            checks += check_repeatability(
                [evaluator.quantify_row(other, None) for other in replicate_rows]
            )
        if failed_check := next((check for check in checks if not check.passed), None):
            self.stopped = (
                f"The sequence was stopped after {row}, with {len(rows) - row.number} row(s) "
                f"left. {failed_check} To continue, delete the run that failed, or omit "
                f"{format_parameter('stop_on_failure', True)}."
            )
