"""The results of a sequence."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

from elute.model.display import Displayable, format_count, format_repr
from elute.model.method import DEFAULT_METHOD
from elute.model.method.sections import SequenceLimits
from elute.model.number_text import format_amount
from elute.model.preparation import Preparation
from elute.model.result import Check, CompoundRef, Peak, Result, add_flags, combine_results
from elute.model.warnings import CodedWarning
from elute.processing.calibration.calibration import CalibratedCompound, Calibration
from elute.processing.calibration.injection_volume import get_volume_ul
from elute.processing.derived.not_found import NOT_RECORDED
from elute.workflows.sequence.reported_amounts import (
    NO_RESULT,
    NOT_DETECTED,
    QUALIFIER_BY_QC_FLAG,
    QUALIFIERS,
    RANGE_FLAGS,
    ReportedAmount,
    build_missing_amount,
)
from elute.workflows.sequence.result_view import ResultView
from elute.workflows.sequence.table import BLANK, SAMPLE_KINDS, SPIKE, STANDARD, SequenceRow

# These concern one peak, and not the peaks that borrow its calibration.
_OWN_PEAK_FLAGS = ("carry_over", "spike_failed", "duplicate_failed")


@dataclass(frozen=True, kw_only=True)
class SpikeRecovery:
    """One compound in a spike. If the limits do not apply, `check` is None: see `skip_reason`."""

    parent_row: int | None
    parent: ReportedAmount
    found: ReportedAmount
    added: float
    recovery_percent: float | None
    check: Check | None
    skip_reason: str


@dataclass(frozen=True, kw_only=True)
class DuplicateComparison:
    """One compound in a duplicate. `rpd_percent` is None unless both results have an amount."""

    parent_row: int | None
    parent: ReportedAmount
    found: ReportedAmount
    rpd_percent: float | None
    check: Check


@dataclass
class Injection:
    """The result of one row. Compounds are identified by label: see `Result.compounds`."""

    row: int
    type: str
    name: str
    expected: dict[str, float]  # the amounts typed in its row, by compound
    result: Result
    calibration: Calibration | None
    notes: dict[str, str] = field(default_factory=dict)  # the row's other columns, by heading
    sample_weight: float | None = None
    checks: list[Check] = field(default_factory=list)  # the sequence's checks of this row
    _: KW_ONLY
    preparation: Preparation = field(default_factory=Preparation)
    excluded: str = ""  # the reason, if the row counts in no calibration or check
    parent: str = ""  # the name of a spike's or duplicate's original sample
    parent_rows: tuple[int, ...] = ()  # the rows of that sample, nearest first
    added: dict[str, float] = field(default_factory=dict)  # to a spike, by compound
    recoveries: dict[str, SpikeRecovery] = field(default_factory=dict)  # by label
    comparisons: dict[str, DuplicateComparison] = field(default_factory=dict)  # by label
    # (channel index, case-folded compound name, flag), for compounds that have no peak too.
    _qc_flags: set[tuple[int, str, str]] = field(default_factory=set, repr=False)

    @property
    def with_checks(self) -> Result:
        """`result`, with the sequence's checks of this row added."""
        failure_warnings = (check.failure_warning for check in self.checks if not check.passed)
        result = self.result
        return replace(
            result,
            checks=(*result.checks, *self.checks),
            warnings=(*result.warnings, *failure_warnings),
        )

    def __str__(self) -> str:
        return f"{self.name} (row {self.row})"

    def __repr__(self) -> str:
        return format_repr(
            self,
            self.name,
            f"row {self.row}",
            self.type,
            "excluded" if self.excluded else "",
            repr(self.with_checks),
        )

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name == "result":
            vars(self).pop("view", None)

    @cached_property
    def view(self) -> ResultView:
        return ResultView(self.result, self.preparation, self.type == BLANK)

    def get_reported_amount(self, compound: str) -> ReportedAmount:
        """Return the result of `compound`, with its reporting limit, MDL and qualifier."""
        if not (reference := self.find_compound(compound)):
            return build_missing_amount("", NOT_RECORDED)
        units = reference.result.details.amount_units
        if reference.name not in units:
            return build_missing_amount("", "it has no calibration or response factor")
        unit = units[reference.name]
        reported = self.view.reporters[reference.result].report_compound(reference, unit)
        peak = reference.peak
        if self.type == STANDARD and peak and peak.amount is not None:
            # A standard defines the range, so its back-calculated amount is never qualified.
            text = format_amount(peak.amount, peak.amount_sd)
            return replace(reported, amount=peak.amount, text=text, qualifier="", reason="")
        if not self._qc_flags:
            return reported
        key = (self.result.channels.index(reference.result), reference.name.casefold())
        letters = set(reported.qualifier)
        for flag, letter in QUALIFIER_BY_QC_FLAG.items():
            if (*key, flag) in self._qc_flags:
                letters.add(letter)
        if NOT_DETECTED in letters:  # contamination cannot cause a non-detect
            letters.discard(QUALIFIER_BY_QC_FLAG["carry_over"])
        qualifier = "".join(letter for letter in QUALIFIERS if letter in letters)
        return replace(reported, qualifier=qualifier)

    @property
    def internal_standard_names(self) -> set[str]:
        """The case-folded names of the internal standards of all channels."""
        calibrations = filter(
            None, (channel.details.calibration for channel in self.result.channels)
        )
        return {
            internal.name.casefold()
            for calibration in calibrations
            for internal in calibration.internal_standards
        }

    def units(self) -> dict[str, str]:
        """Return the unit of each quantifiable compound by label, calibrated compounds first."""
        return dict(self.view.units)

    def get_calibrated_compounds(self) -> dict[str, CalibratedCompound]:
        """Return the calibration of each calibrated compound, by label."""
        return dict(self.view.calibrated_compounds)

    def find_compound(self, compound: str) -> CompoundRef | None:
        return self.view.references.get(compound.casefold())

    def peak(self, compound: str) -> Peak | None:
        return reference.peak if (reference := self.find_compound(compound)) else None

    def get_expected_amount(self, compound: str) -> float | None:
        """Return the amount of `compound` in the table, or None."""
        return self._get_table_amount(self.expected, compound)

    def get_added_amount(self, compound: str) -> float | None:
        """Return the amount of `compound` that was added to a spike, or None."""
        return self._get_table_amount(self.added, compound)

    def _get_table_amount(self, amounts: dict[str, float], compound: str) -> float | None:
        name = reference.name if (reference := self.find_compound(compound)) else compound
        return {key.casefold(): amount for key, amount in amounts.items()}.get(name.casefold())

    def recovery_percent(self, compound: str) -> float | None:
        """Return the amount as a percentage of that expected; for a spike, net of its parent."""
        if self.type == SPIKE:
            reference = self.find_compound(compound)
            percents = (
                recovery.recovery_percent
                for label, recovery in self.recoveries.items()
                if self.find_compound(label) is reference
            )
            return next(percents, None)
        peak = self.peak(compound)
        expected = self.get_expected_amount(compound)
        if not expected or not peak or peak.amount is None:
            return None
        return 100 * peak.amount / expected

    def flag(self, compound: str, flag: str) -> None:
        """Add `flag` to the peak of `compound`, and to peaks that use its calibration.

        A flag in _OWN_PEAK_FLAGS applies only to the compound's peak.
        """
        if not (reference := self.find_compound(compound)):
            return
        method = reference.result.method or DEFAULT_METHOD
        channel_index = self.result.channels.index(reference.result)
        key = reference.name.casefold()
        self._qc_flags.add((channel_index, key, flag))
        for other in () if flag in _OWN_PEAK_FLAGS else method.list_analytes():
            is_borrower = (method.get_factor(other.name).like or "").casefold() == key
            calibration = reference.result.details.calibration
            if is_borrower and not (calibration and calibration.get_compound(other.name)):
                self._qc_flags.add((channel_index, other.name.casefold(), flag))

        def is_affected(peak: Peak) -> bool:
            surrogate_name = method.get_factor(peak.name).like if peak.amount_by == "like" else None
            uses_calibration = (surrogate_name or "").casefold() == reference.name.casefold()
            return peak is reference.peak or (uses_calibration and flag not in _OWN_PEAK_FLAGS)

        peaks = tuple(
            add_flags(peak, [flag]) if is_affected(peak) else peak
            for peak in reference.result.peaks
        )
        ranges = {
            key: replace(measured, peak=add_flags(measured.peak, [flag]))
            if measured.peak and is_affected(measured.peak)
            else measured
            for key, measured in reference.result.details.ranges.items()
        }
        self.result = combine_results(
            replace(channel_result, peaks=peaks).with_details(ranges=ranges)
            if channel_result is reference.result
            else channel_result
            for channel_result in self.result.channels
        )


@dataclass(frozen=True)
class SequenceResult(Displayable):
    table: str
    injections: tuple[Injection, ...]
    calibrations: tuple[Calibration, ...]
    checks: tuple[Check, ...]  # every QC test
    failures: tuple[str, ...]  # error messages of rows that gave no result
    warnings: tuple[CodedWarning, ...] = ()  # about the table
    stopped: str | None = None  # the reason, if the sequence ended early
    excluded_rows: tuple[SequenceRow, ...] = ()  # including any that gave no result
    limits: SequenceLimits = field(default_factory=lambda: DEFAULT_METHOD.sequence)

    def __repr__(self) -> str:
        injection_text = format_count(len(self.injections), "injection")
        return format_repr(self, self.table, injection_text, self.verdict)

    @property
    def compounds(self) -> list[str]:
        return list(
            dict.fromkeys(label for injection in self.injections for label in injection.units())
        )

    @property
    def replicates(self) -> dict[str, list[Result]]:
        groups = group_replicates(self.injections).items()
        return {name: [injection.result for injection in group] for name, group in groups}

    @property
    def included_injections(self) -> list[Injection]:
        """The injections that are not excluded."""
        return [injection for injection in self.injections if not injection.excluded]

    @cached_property
    def sample_amounts(self) -> list[tuple[Injection, str, ReportedAmount]]:
        """The result of each compound in each sample, spike and duplicate that is not excluded."""
        names = self.compounds
        return [
            (injection, name, injection.get_reported_amount(name))
            for injection in self.included_injections
            if injection.type in SAMPLE_KINDS
            for name in names
        ]

    @property
    def passed(self) -> bool:
        """Whether all limits are met, and every sample has a result for every compound."""
        return not (self._count_failed_tests() or self._count_missing_results() or self.stopped)

    @property
    def verdict(self) -> str:
        """The outcome as text. It is "within limits" only if no sample result is in doubt."""
        failed_count = self._count_failed_tests()
        finding_counts = {
            "failed test": failed_count,
            "missing result": self._count_missing_results(),
            "qualified result": self._count_qualified_results(),
            "untested spike result": sum(
                not recovery.check
                for injection in self.injections
                for recovery in injection.recoveries.values()
            ),
        }
        if failed_count:
            outcome = "OUTSIDE LIMITS"
        elif not self.passed:
            outcome = "INCOMPLETE"
        elif any(finding_counts.values()):
            outcome = "passed with qualifications"
        else:
            outcome = "within limits"
        excluded_count = len(self.excluded_rows)
        details = [
            f"{count} {noun}" if count == 1 else f"{count} {noun}s"
            for noun, count in (finding_counts | {"excluded row": excluded_count}).items()
            if count
        ]
        if self.stopped:
            details.append("not all rows were run")
        return f"{outcome} ({', '.join(details)})" if details else outcome

    def _count_failed_tests(self) -> int:
        run_checks = (
            check for injection in self.included_injections for check in injection.result.all_checks
        )
        return sum(not check.passed for check in (*self.checks, *run_checks))

    def _count_missing_results(self) -> int:
        missing_count = sum(NO_RESULT in amount.qualifier for _, _, amount in self.sample_amounts)
        return missing_count + len(self.failures)

    def _count_qualified_results(self) -> int:
        """Count the doubtful results of samples, including unnamed peaks and formulas."""
        count = sum(
            NO_RESULT not in amount.qualifier and amount.qualifier not in ("", NOT_DETECTED)
            for _, _, amount in self.sample_amounts
        )
        for injection in self.included_injections:
            if injection.type not in SAMPLE_KINDS:
                continue
            count += sum(formula.value is None for formula in injection.result.formulas)
            count += sum(
                peak.amount is None or not RANGE_FLAGS.isdisjoint(peak.flags)
                for channel in injection.result.channels
                for peak in channel.peaks
                if not peak.name and peak.amount_unit is not None
            )
        return count


def group_replicates(injections: Iterable[Injection]) -> dict[str, list[Injection]]:
    """Return the groups of two or more replicate `injections`, by label.

    Replicates have the same type, name, preparation, injection volume and variables. Blanks and
    excluded rows are omitted.
    """
    groups: dict[object, list[Injection]] = {}
    for injection in injections:
        if injection.type == BLANK or injection.excluded:
            continue
        conditions = (
            *injection.expected.items(),
            *injection.added.items(),
            injection.parent,
            *injection.result.variables.items(),
            injection.result.dilution,
        )
        volume_ul = get_volume_ul(injection.result)
        groups.setdefault(
            (injection.type, injection.name, injection.sample_weight, volume_ul, conditions), []
        ).append(injection)
    return {
        f"{group[0].name} (rows {', '.join(str(injection.row) for injection in group)})": group
        for group in groups.values()
        if group[1:]
    }
