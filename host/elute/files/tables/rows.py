"""Separates the data rows of a user table from its unit row, notes and totals."""

import re
from collections.abc import Container, Sequence
from difflib import get_close_matches
from itertools import zip_longest
from pathlib import Path

from elute.files.tables.cells import RawTable
from elute.files.tables.columns import FILE, ColumnSpec, HeadingMatch, match_heading
from elute.files.text.cells import TextRow
from elute.files.text.numbers import is_missing, is_number
from elute.model.errors import InputError
from elute.model.names import make_name_key
from elute.model.units import is_same_unit, split_heading
from elute.model.warnings import Code, CodedWarning

SPREADSHEET_ERROR = re.compile(r"#(N/?[A-Z]|[A-Z/0]+[!?])|=.+")  # or an unevaluated formula
TOTAL_LABELS = ("total", "totals", "sum", "grand total")
_STATISTIC_LABELS = ("mean", "average", "sd", "rsd")


def merge_unit_row(path: Path, table: RawTable, columns: Sequence[ColumnSpec]) -> RawTable:
    """Return `table` with a first row of units, if it has one, merged into its heading.

    `columns` are the declared columns, and `path` is for error messages.
    """
    first_row = table.rows[0].cells if len(table.rows) > 1 else []
    units = {
        index: (unit, match_heading(name, columns))
        for index, (name, cell) in enumerate(zip(table.heading, first_row, strict=False))
        if not is_missing(unit := cell.strip("()[] ")) and cell != name
    }
    has_dashes = "-" in first_row and table.heading[1:]
    if not (units or has_dashes) or any(
        re.match(r"[-+.,]?\d|[#=]", unit)
        or (match and (match.column.is_text or not match.column.get_conversion(unit)))
        for unit, match in units.values()
    ):
        return table
    heading = list(table.heading)
    for index, (unit, match) in units.items():
        if not (heading_unit := match.unit if match else split_heading(heading[index])[1]):
            heading[index] += f" ({unit})"
        elif not _are_units_equivalent(heading_unit, unit, match):
            raise InputError(
                f"{path}: mixed units: the heading {heading[index]!r} has {unit} in the row "
                "below. Keep one unit."
            )
    return table._replace(heading=heading, rows=table.rows[1:])


def _are_units_equivalent(first_unit: str, second_unit: str, match: HeadingMatch | None) -> bool:
    if match and match.column.unit:
        return match.column.get_conversion(first_unit) == match.column.get_conversion(second_unit)
    return is_same_unit(first_unit, second_unit)


def check_shifted_cells(
    path: Path, table: RawTable, rows: list[TextRow], keys: list[str], declared: Container[str]
) -> list[CodedWarning]:
    """Detect `rows` whose cells are shifted right by a comma within a number or a name.

    `keys` has the key of each column of `table`, and `declared` those of the declared columns.
    Raises InputError, naming `path`, for a definite shift. Returns a warning for each possible one.
    """
    is_csv = table.separator == "," and not table.sheet_title
    lengths = sorted(len(row.cells) for row in rows)
    warnings = []
    for line, cells in rows:
        unheaded_cells = [
            cell
            for index, cell in enumerate(cells)
            if cell and not "".join(keys[index : index + 1])
        ]
        is_longest = len(cells) > lengths[-2] == lengths[0] if len(lengths) > 2 else False
        is_split_number = is_longest and "".join(cells[-2:]).isdigit() and all(cells[-2:])
        if any(map(is_number, unheaded_cells)) or (is_csv and (unheaded_cells or is_split_number)):
            problem = (
                "a value has no heading above it"
                if unheaded_cells
                else "it has more values than the other rows"
            )
            message = (
                f"{path}, line {line}: {problem}. If the file has decimal commas, or commas in "
                "names, save it with semicolons between the columns."
            )
            if unheaded_cells or keys[len(cells) - 1] not in declared:
                raise InputError(message)
            warnings.append(Code.OTHER(message))  # manually typed rows may omit trailing cells
    return warnings


def remove_note_rows(
    table: RawTable, matches: list[HeadingMatch | None]
) -> tuple[list[TextRow], list[CodedWarning]]:
    """Return the data rows of `table`, and warnings for the trailing notes that were removed.

    A note has no valid value for its columns, given by `matches`, and either follows the last data
    row or starts with `#`.
    """
    # If only text columns are declared, as for variables, any number indicates a data row.
    has_only_text_columns = all(
        match.column.is_text and not match.column.choices for match in matches if match
    )

    def is_note(row: TextRow) -> bool:
        pairs = [pair for pair in zip_longest(row.cells, matches) if pair[0]]
        first_cell = make_name_key(pairs[0][0]).rstrip(":")
        first_match = pairs[0][1]
        is_peak = (
            first_match and first_match.column.key == "peak"
        )  # a sample's total area may be a peak
        is_total = first_cell in _STATISTIC_LABELS or (first_cell in TOTAL_LABELS and not is_peak)
        has_number = has_only_text_columns and any(
            is_number(cell) for cell, match in pairs if not match
        )
        return is_total or not (has_number or any(_is_data_cell(*pair) for pair in pairs))

    rows = [row for row in table.rows if not (row.cells[0].startswith("#") and is_note(row))]
    end = len(rows)
    while end > 1 and is_note(rows[end - 1]):
        end -= 1
    warnings = [
        Code.TABLE_PART_UNUSED(
            f"Line {row.line}, {row.nonempty_cells[0][:40]!r}, was skipped as a note."
        )
        for row in rows[end : end + 5]
    ]
    return rows[:end], warnings


def _is_data_cell(cell: str, match: HeadingMatch | None) -> bool:
    if not match or not match.column.is_text:
        is_numeric = re.fullmatch(r"[-+<>~]?[.,]?\d[^\s/:-]*( ?\S{1,5})?", cell) or is_number(cell)
        return bool(match and (is_numeric or SPREADSHEET_ERROR.fullmatch(cell)))
    if match.column == FILE:
        return bool(re.search(r"\.[A-Za-z][\w-]{0,10}/?$", cell))
    return bool(get_close_matches(cell.casefold(), match.column.choices, cutoff=0.75))
