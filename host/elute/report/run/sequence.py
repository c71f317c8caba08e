"""The tables and warnings of a sequence, for its report and the terminal."""

from collections.abc import Iterator, Sequence
from statistics import mode

from elute.model.number_text import format_limit
from elute.model.result import Peak
from elute.model.warnings import EDIT_WARNING_CODES, Code
from elute.report.render.part import Part
from elute.report.run import amounts, tables
from elute.report.run.batch_qc import build_qualifier_legend, generate_qc_tables
from elute.report.run.tables import TableColumn, TextTable
from elute.workflows.sequence.outcome import Injection, SequenceResult
from elute.workflows.sequence.reported_amounts import (
    QUALIFIER_BY_QC_FLAG,
    RANGE_FLAGS,
    ReportedAmount,
)
from elute.workflows.sequence.table import SAMPLE_KINDS

EXPECTED_TITLE = "Expected amounts"
FLAGGED_NOTE = "* The peak has other flags: see its run."
EXPLAINED_FLAGS = frozenset({*RANGE_FLAGS, *QUALIFIER_BY_QC_FLAG})
_VOLUME_CODES = (Code.VOLUME_ASSUMED, Code.VOLUME_NOT_APPLIED)


def build_injection_labels(sequence: SequenceResult) -> TextTable:
    columns = [
        TableColumn("Row"),
        TableColumn("Type", is_number=False),
        TableColumn("Name", is_number=False),
    ]
    rows = [
        [
            str(injection.row),
            f"{injection.type} (excluded)" if injection.excluded else injection.type,
            injection.name,
        ]
        for injection in sequence.injections
    ]
    return TextTable(columns, rows)


def build_sequence_amount_table(sequence: SequenceResult, names: Sequence[str]) -> TextTable:
    """Return a row for each injection and a column for each compound in `names`.

    A column has the most frequent unit of its amounts.
    """
    results = [injection.result for injection in sequence.injections]
    labels = amounts.build_amount_matrix(results, build_injection_labels(sequence), ())
    columns = list(labels.columns)
    rows = [list(row) for row in labels.rows]
    for name in names:
        reported = [injection.get_reported_amount(name) for injection in sequence.injections]
        column_unit = select_column_unit(reported)
        columns.append(TableColumn(name, column_unit))
        for row, injection, amount in zip(rows, sequence.injections, reported, strict=True):
            cell = str(amount) if amount.unit == column_unit else amount.format_with_unit()
            if _has_other_flags(injection, name):
                cell += "*"
            row.append(cell)
    return TextTable(columns, rows)


def select_column_unit(reported: Sequence[ReportedAmount]) -> str:
    units = [amount.unit for amount in reported if amount.unit]
    return mode(units) if units else ""


def _has_other_flags(injection: Injection, name: str) -> bool:
    """Return True if the peak of compound `name` has a flag that its qualifier does not imply."""
    peak = injection.peak(name)
    return peak is not None and not EXPLAINED_FLAGS.issuperset(peak.flags)


def build_amount_legend(sequence: SequenceResult) -> list[str]:
    """Return a line for each qualifier and mark in the table of amounts."""
    names = sequence.compounds
    cells = [(injection, name) for injection in sequence.injections for name in names]
    legend = build_qualifier_legend(
        injection.get_reported_amount(name) for injection, name in cells
    )
    lines = [f"{letter}: {meaning}." for letter, meaning in legend.items()]
    if any(_has_other_flags(injection, name) for injection, name in cells):
        lines.append(FLAGGED_NOTE)
    return lines


def build_limit_table(sequence: SequenceResult) -> TextTable:
    """Return the reporting limit and MDL of each compound, with the rows that share them."""
    rows_by_limits: dict[tuple[str, ...], list[str]] = {}
    for injection, name, amount in sequence.sample_amounts:
        if amount.reporting_limit:
            limits = (format_limit(amount.reporting_limit), format_limit(amount.mdl))
            rows_by_limits.setdefault((name, *limits, amount.unit), []).append(str(injection.row))
    columns = [
        TableColumn("Compound", is_number=False),
        TableColumn("Reporting limit"),
        TableColumn("MDL"),
        TableColumn("Unit", is_number=False),
        TableColumn("Rows", is_number=False),
    ]
    rows = [[*cells, ", ".join(numbers)] for cells, numbers in rows_by_limits.items()]
    names = sequence.compounds
    rows.sort(key=lambda row: names.index(row[0]))
    return TextTable(columns, rows).drop_empty_columns(start_index=2)


def build_expected_table(sequence: SequenceResult) -> TextTable:
    """Return the expected amounts of sample and blank rows, with the measured amounts."""
    columns = [*build_injection_labels(sequence).columns, TableColumn("Compound", is_number=False)]
    columns += [TableColumn("Expected"), TableColumn("Found"), TableColumn("Unit", is_number=False)]
    columns.append(TableColumn("Recovery", "%"))
    rows = []
    for injection in sequence.injections:
        if injection.type not in ("sample", "duplicate", "blank"):
            continue
        for name in injection.units():
            if not (expected := injection.get_expected_amount(name)):
                continue
            reported = injection.get_reported_amount(name)
            recovery = tables.format_number(injection.recovery_percent(name), 4)
            labels = [str(injection.row), injection.type, injection.name]
            rows.append([*labels, name, f"{expected:g}", str(reported), reported.unit, recovery])
    return TextTable(columns, rows)


def collect_sequence_warnings(sequence: SequenceResult) -> list[str]:
    """Return the sequence-level warnings. Those of single peaks are left to each run's section."""
    calibration_warnings = dict.fromkeys(
        warning for calibration in sequence.calibrations for warning in calibration.warnings
    )
    non_blanks = [
        injection for injection in sequence.included_injections if injection.type != "blank"
    ]
    rows_by_warning: dict[str, list[str]] = {}
    for injection in sequence.injections:
        trace_warnings = (
            warning
            for channel_result in injection.result.channels
            for warning in channel_result.trace.warnings
        )
        edit_warnings = (
            warning
            for warning in injection.result.warnings
            if getattr(warning, "code", "") in EDIT_WARNING_CODES
        )
        volume_warnings = (
            warning
            for warning in injection.result.warnings
            if getattr(warning, "code", "") in _VOLUME_CODES
        )
        row_warnings = dict.fromkeys([*trace_warnings, *edit_warnings, *volume_warnings])
        for warning in row_warnings if injection.type != "standard" else ():
            rows_by_warning.setdefault(warning, []).append(str(injection.row))
    file_warnings = [f"In row {', '.join(rows)}: {text}" for text, rows in rows_by_warning.items()]
    amount_warnings = [
        f"{name} in {injection} has no result: {amount.reason}. See its run."
        for injection, name, amount in sequence.sample_amounts
        if amount.reason
    ]
    amount_warnings += [
        f"{peak.name or 'A peak'} in {injection} was found but has no amount: see its run."
        for injection in non_blanks
        for peak in _iter_peaks(injection)
        if peak.amount_unit is not None and peak.amount is None
        if not (peak.name and injection.type in SAMPLE_KINDS)
    ]
    amount_warnings += [
        f"The recovery of {name} in {injection} was not tested: {recovery.skip_reason}."
        for injection in non_blanks
        for name, recovery in injection.recoveries.items()
        if recovery.skip_reason
    ]
    flagged_count = sum(
        bool(peak.flags)
        for injection in non_blanks
        if injection.type in SAMPLE_KINDS
        for peak in _iter_peaks(injection)
        if peak.amount
    )
    if flagged_count:
        amount_warnings.append(
            f"{flagged_count} amount(s) in samples are flagged. See the Flags column."
        )
    amount_warnings += [
        f"In {injection}: {warning}"
        for injection in non_blanks
        for warning in injection.result.warnings
        if injection.type in SAMPLE_KINDS
        and getattr(warning, "code", "") in (Code.NO_VALUE, Code.INCOMPLETE)
    ]
    limit_warnings = [
        f"{injection} is outside the method's limits."
        for injection in non_blanks
        if injection.result.passed is False
    ]
    check_warnings = [check.failure_warning for check in sequence.checks if not check.passed]
    simulation_warnings = (
        ["These amounts come from simulated runs."] if _is_simulated(sequence) else []
    )
    return [
        *simulation_warnings,
        *filter(None, [sequence.stopped]),
        *sequence.failures,
        *sequence.warnings,
        *calibration_warnings,
        *file_warnings,
        *check_warnings,
        *limit_warnings,
        *amount_warnings,
    ]


def _iter_peaks(injection: Injection) -> Iterator[Peak]:
    return (peak for channel_result in injection.result.channels for peak in channel_result.peaks)


def _is_simulated(sequence: SequenceResult) -> bool:
    return any(injection.result.trace.provenance.simulation for injection in sequence.injections)


def build_qc_summary_parts(sequence: SequenceResult) -> Iterator[Part]:
    """Yield the verdict of `sequence`, its spikes, duplicates and excluded rows, and its tests."""
    yield Part("heading", "Quality control")
    yield Part("facts", {"Verdict": sequence.verdict})
    for title, table in generate_qc_tables(sequence):
        yield Part("heading", title)
        yield Part("table", table)
    tabulated_ids = {
        id(outcome.check)
        for injection in sequence.injections
        for outcomes in (injection.recoveries, injection.comparisons)
        for outcome in outcomes.values()
    }
    if checks := [check for check in sequence.checks if id(check) not in tabulated_ids]:
        yield Part("heading", "Blanks, checks, drift, range and repeatability")
        yield Part("table", tables.build_check_table(checks))
