"""Serializes results as one .xlsx workbook: samples, peaks, calibration and method."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from datetime import datetime
from typing import Any

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from elute.model.errors import InputError
from elute.model.result import Impurity, Result
from elute.report.run.edits import build_edit_log_table
from elute.report.run.results_file import build_peak_rows
from elute.report.run.samples import Rows, build_sample_rows

# Excel's limits.
_MAX_ROWS = 1_048_576
_MAX_COLUMNS = 16_384
_MAX_CELL_LENGTH = 32_767
_PROGRESS_INTERVAL_ROWS = 1000
_IMPURITY_COLUMNS = [field.name for field in fields(Impurity)]
_CALIBRATION_COLUMNS = (
    *("calibration", "compound", "unit", "curve", "rse_percent", "lod", "loq"),
    *("file", "amount", "area", "height", "error_percent", "suspect", "channel"),
    "injection_volume_ul",
)


def serialize_workbook(
    results: Sequence[Result],
    sample_names: Sequence[str],
    failures: Sequence[str],
    sequence_sheets: Mapping[str, Rows],
) -> bytes:
    """Return the workbook of `results`, with the error messages `failures` on their own sheet.

    `sample_names`, if not empty, replaces the sample name of each result. `sequence_sheets` are
    added, or replace the sheets of the same title.
    """
    method_texts = dict.fromkeys(result.method.text for result in results if result.method)
    sheets: dict[str, Rows] = {
        "Samples": build_sample_rows(results, sample_names),
        "Peaks": build_peak_rows(results, sample_names),
        "Calibration": _build_calibration_rows(results),
        "Method": [["method"], *([line] for text in method_texts for line in text.splitlines())],
    }
    sheets |= sequence_sheets
    if any(result.impurities for result in results):
        sheets["Impurities"] = [["file", *_IMPURITY_COLUMNS]] + [
            [result.trace.file, *map(impurity.get, _IMPURITY_COLUMNS)]
            for result in results
            for impurity in result.to_dict()["impurities"]
        ]
    if edits := [
        edit
        for result in results
        for channel_result in result.channels
        for edit in channel_result.edits
    ]:
        table = build_edit_log_table(edits, with_file=True)
        sheets["Edits"] = [[column.title for column in table.columns], *table.rows]
    if failures:
        sheets["Errors"] = [["error"], *([failure] for failure in failures)]
    return serialize_sheets(sheets)


def serialize_sheets(
    sheets: Mapping[str, Rows], on_progress: Callable[[int, int], None] | None = None
) -> bytes:
    """Return a workbook of `sheets`, by title. The first row of each is its heading.

    `on_progress` is called with the completed and the total row count of each sheet.
    """
    if any(len(rows) > _MAX_ROWS or len(rows[0]) > _MAX_COLUMNS for rows in sheets.values()):
        raise InputError("the results exceed a spreadsheet's size. Write them as .csv.")
    workbook = Workbook(write_only=True)
    buffer = io.BytesIO()
    for title, (heading, *rows) in sheets.items():
        sheet = workbook.create_sheet(title)
        sheet.freeze_panes = "A2"
        for number, column in enumerate(zip(heading, *rows[:50], strict=True), 1):
            max_length = max(
                len(str(value)) if isinstance(value, str | datetime) else 10 for value in column
            )
            sheet.column_dimensions[get_column_letter(number)].width = min(60, max_length + 2)
        sheet.append([_build_cell(sheet, name, Font(bold=True)) for name in heading])
        for index, row in enumerate(rows):
            if on_progress and index % _PROGRESS_INTERVAL_ROWS == 0:
                on_progress(index, len(rows))
            sheet.append([_build_cell(sheet, value) for value in row])
    workbook.save(buffer)
    return buffer.getvalue()


def _build_cell(sheet: Any, value: Any, font: Font | None = None) -> Any:
    value = "; ".join(value) if isinstance(value, list) else value
    if not isinstance(value, str):
        return None if isinstance(value, float) and not math.isfinite(value) else value
    if not value:
        return None
    text = ILLEGAL_CHARACTERS_RE.sub(" ", value.encode(errors="replace").decode())
    cell = WriteOnlyCell(sheet, text[:_MAX_CELL_LENGTH])
    cell.data_type = "s"  # or `=1+1` would be a formula, and `#N/A` an error
    if font:
        cell.font = font
    return cell


def _build_calibration_rows(results: Sequence[Result]) -> Rows:
    # Deduplicate by name, because each result of a batch has its own copy of the calibration.
    calibrations = (
        channel_result.details.calibration
        for result in results
        for channel_result in result.channels
    )
    unique_calibrations = {
        (str(calibration), calibration.channel): calibration
        for calibration in calibrations
        if calibration
    }
    return [list(_CALIBRATION_COLUMNS)] + [
        [
            *(
                str(calibration),
                compound.name,
                compound.unit,
                compound.chosen,
                compound.rse_percent,
                compound.lod,
                compound.loq,
            ),
            *(
                calibration.sources[standard.source].file,
                standard.amount,
                standard.area,
                standard.height,
                standard.error_percent,
                standard.suspect,
            ),
            calibration.channel,
            calibration.sources[standard.source].injection_volume_ul,
        ]
        for calibration in unique_calibrations.values()
        for compound in calibration.compounds
        for standard in compound.standards
    ]
