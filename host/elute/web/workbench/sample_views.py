"""Builds the JSON of the sample grid. Results are the reports' own texts and tables."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from elute.model.flags import FLAGS
from elute.report.run.tables import TextTable
from elute.web.workbench.views import serialize_tables
from elute.workflows.sequence.table import KINDS, match_kind
from elute.workflows.workbench.evaluation import Evaluation
from elute.workflows.workbench.run_list import normalize_path
from elute.workflows.workbench.sample_changes import SampleTableEditor
from elute.workflows.workbench.sample_errors import find_invalid_cells, locate_error
from elute.workflows.workbench.sample_table import TYPE_KEY, SampleTable
from elute.workflows.workbench.session import Session
from elute.workflows.workbench.table_updates import format_file_cell
lazy from elute.report.run import sequence as sequence_report
lazy from elute.report.run.batch_qc import build_qualifier_legend
lazy from elute.workflows.sequence.outcome import Injection, SequenceResult
lazy from elute.workflows.sequence.reported_amounts import QUALIFIERS


def serialize_table(session: Session, editor: SampleTableEditor) -> dict[str, Any]:
    """Return the columns, rows and invalid cells of the project's table. No run is analysed."""
    table = editor.load_table()
    data = table.editor.serialize()
    return {
        "file_name": table.path.name,
        "is_saved": table.path.exists(),
        "table_hash": table.compute_hash(),
        "types": KINDS,
        "columns": [
            asdict(column) | {"is_numeric": column.is_numeric} for column in table.columns.values()
        ],
        "rows": list(_serialize_rows(session, table)),
        "end_index": table.count_rows_before_notes(),
        "errors": list(map(list, find_invalid_cells(table))),
        "unlisted_files": [
            format_file_cell(session.runs.path(number), table.path)
            for number in editor.list_unlisted_runs(table)
        ],
        "can_undo": editor.can_undo(data),
        "can_redo": editor.can_redo(data),
    }


def _serialize_rows(session: Session, table: SampleTable) -> Iterator[dict[str, Any]]:
    run_numbers = {job.path: number for number, job in enumerate(session.runs.jobs)}
    sequence = session.project.inputs.sequence
    unlinked_paths = {row.number: row.file for row in sequence.unlinked_rows} if sequence else {}
    row_number = 0
    for index, row in enumerate(table.editor.rows):
        cells = [row.get_cell(column.index) for column in table.columns.values()]
        if row.is_note:
            yield {"cells": cells}
            continue
        row_number += 1
        path = table.resolve_file(index) or unlinked_paths.get(row_number)
        is_excluded = bool(table.get_exclusion_reason(index))
        yield {
            "cells": cells,
            "number": row_number,
            "type": match_kind(table.get_cell(index, TYPE_KEY)),
            "run": path and run_numbers.get(normalize_path(path)),
            "is_excluded": is_excluded,
            "is_to_record": not (path or is_excluded),
        }


def serialize_results(table: SampleTable, evaluation: Evaluation, problem: str) -> dict[str, Any]:
    """Return each row's results, the verdict and the QC summary, or else the error.

    If `problem` is empty, the evaluation's error is only a hint: the table is not complete yet.
    """
    cell_error = locate_error(table, evaluation.error)
    fields: dict[str, Any] = {
        "table_hash": table.compute_hash(),
        "error": problem,
        "hint": evaluation.error,
        "cell_error": cell_error and list(cell_error),
    }
    if not (sequence := evaluation.result):
        empty_lists: dict[str, Any] = {
            key: [] for key in ("compounds", "tables", "legend", "warnings")
        }
        return fields | empty_lists | {"verdict": "", "rows": {}}
    verdict = sequence.verdict
    units = {name: _select_column_unit(sequence, name) for name in sequence.compounds}
    return fields | {
        "verdict": verdict if units else "",
        "status": _classify_verdict(sequence.passed, verdict),
        "compounds": [{"name": name, "unit": unit} for name, unit in units.items()],
        "rows": {
            injection.row: _serialize_injection(injection, units)
            for injection in sequence.injections
        },
        "tables": serialize_tables(_generate_qc_tables(sequence)),
        "legend": build_qualifier_legend(
            injection.get_reported_amount(name)
            for injection in sequence.injections
            for name in units
        ),
        "warnings": sequence_report.collect_sequence_warnings(sequence),
    }


def _select_column_unit(sequence: SequenceResult, name: str) -> str:
    amounts = [injection.get_reported_amount(name) for injection in sequence.injections]
    return sequence_report.select_column_unit(amounts)


def _classify_verdict(passed: bool, verdict: str) -> str:
    if not passed:
        return "failed"
    return "passed" if verdict.startswith("within limits") else "qualified"


def _generate_qc_tables(sequence: SequenceResult) -> Iterator[tuple[str, TextTable]]:
    title = ""
    for part in sequence_report.build_qc_summary_parts(sequence):
        if part.kind == "heading":
            title = part.content
        elif part.kind == "table":
            yield title, part.content
    yield "Reporting limits", sequence_report.build_limit_table(sequence)


def _serialize_injection(injection: Injection, units: dict[str, str]) -> dict[str, Any]:
    peaks = filter(None, map(injection.peak, units))
    flags = list(dict.fromkeys(flag for peak in peaks for flag in peak.flags))
    descriptions = [f"{flag}: {FLAGS[flag]}" for flag in flags]
    checks = injection.with_checks.all_checks
    if failures := [check.failure_warning for check in checks if not check.passed]:
        flags.insert(0, "fails")
    return {
        "amounts": [_serialize_amount(injection, name, unit) for name, unit in units.items()],
        "flags": flags,
        "title": "\n".join([*failures, *descriptions]),
    }


def _serialize_amount(injection: Injection, name: str, column_unit: str) -> dict[str, Any]:
    reported = injection.get_reported_amount(name)
    text = reported.text
    if reported.unit != column_unit:
        text = reported.format_with_unit().removesuffix(reported.qualifier).strip()
    comparison = injection.comparisons.get(name)
    outcome = comparison or injection.recoveries.get(name)
    recovery_percent = injection.recovery_percent(name)
    test_text = ""
    if comparison and comparison.rpd_percent is not None:
        test_text = f"RPD {comparison.rpd_percent:.1f}%"
    elif recovery_percent is not None:
        test_text = f"Rec. {recovery_percent:.1f}%"
    descriptions = [f"{letter}: {QUALIFIERS[letter]}" for letter in reported.qualifier]
    return {
        "label": {"amount": text, "qualifier": reported.qualifier, "test": test_text},
        "title": "\n".join(filter(None, [*descriptions, reported.reason])),
        "is_failed": bool(outcome and outcome.check and not outcome.check.passed),
    }
