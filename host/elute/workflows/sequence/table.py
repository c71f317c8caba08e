"""Reads a sequence table, which has one row for each injection, in order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from elute.files.tables.columns import (
    BARE_UNIT,
    FILE,
    INJECTION_VOLUME,
    UNIT,
    ColumnSpec,
    declare_text_column,
    is_remark,
    match_heading,
)
from elute.files.tables.injection_volumes import read_injection_volumes_ul
from elute.files.tables.sheet import Sheet, TableContent, read_sheet
from elute.files.text.numbers import is_number
from elute.model.errors import InputError
from elute.model.names import make_name_key
from elute.model.preparation import Preparation
from elute.model.units import is_same_unit, split_heading
from elute.model.warnings import Code, CodedWarning
from elute.workflows.calibration.standard_amount import StandardAmount
from elute.workflows.sequence import qc_columns
from elute.workflows.variables import read_row_variables

KINDS = ("blank", "standard", "check", "sample", "spike", "duplicate")
BLANK, STANDARD, CHECK, SAMPLE, SPIKE, DUPLICATE = KINDS
SAMPLE_KINDS = (SAMPLE, SPIKE, DUPLICATE)  # the rows whose amounts are unknown
MAX_INJECTIONS = 1000
REMOVED_PREFIX = "removed: "  # marks the heading of a compound that has left the method
_MAX_SNIFFED_BYTES = 200_000  # of a file that `is_sequence` will parse
_KIND_SYNONYMS = {"std": STANDARD, "qc": CHECK, "unknown": SAMPLE, "dup": DUPLICATE}
_WEIGHT_HEADINGS = ("normaliser", "normalizer", "weight", "wt", "sample_wt", "sample_mass")
COLUMNS = (
    declare_text_column("type", "sample_type", "kind", choices=(*KINDS, *_KIND_SYNONYMS)),
    declare_text_column("name", "sample_name", "sample_id", "sample"),
    FILE,
    UNIT,
    ColumnSpec("dilution", ("dilution_factor", "dil_factor", "dil", "d_f"), is_ratio=True),
    ColumnSpec("sample_weight", _WEIGHT_HEADINGS, has_any_unit=True),
    declare_text_column("sample_weight_unit", *(f"{name}_unit" for name in _WEIGHT_HEADINGS)),
    INJECTION_VOLUME,
)
# In parentheses, these are part of a compound's name, and not a unit.
_NAME_SUFFIX = re.compile(
    r"\d?[-+±\u2212]|[RSEZDomp]|[IV]+|cis|trans|(?i:area|height|rt|total|free)"
)
# Headings that suggest a scale factor. Treating one as a note would leave amounts uncorrected.
_SCALE_FACTOR_PATTERNS = {
    "dilution": r"\bdil|multipl|verd[uü]",
    "sample_weight": r"\bmass|weigh|sample amount",
}


@dataclass(frozen=True)
class SequenceRow:
    """One injection of a sequence. `number` starts at 1."""

    number: int
    kind: str
    name: str
    file: Path
    is_to_record: bool
    amounts: dict[str, tuple[float, str]]  # (amount, unit) by compound name
    preparation: Preparation
    notes: dict[str, str]  # by heading
    variables: dict[str, float]  # those that formulas read
    injection_volume_ul: float | None = None  # overrides the file's header
    unit: str = ""  # its cell in the column `unit`
    excluded: str = ""  # the reason, if the row counts in no calibration or check
    parent: str = ""  # the name of a spike's or duplicate's original sample
    parent_numbers: tuple[int, ...] = ()  # the rows of that sample, nearest first

    @property
    def is_calibrant(self) -> bool:
        """Whether the row is a standard that is not excluded."""
        return self.kind == STANDARD and not self.excluded

    @property
    def is_control(self) -> bool:
        """Whether the row is a blank, standard or check that is not excluded."""
        return self.kind not in SAMPLE_KINDS and not self.excluded

    @property
    def identity(self) -> dict[str, Any]:
        """The fields that distinguish this injection from others, as stored in its run file."""
        amounts = {name: list(amount) for name, amount in self.amounts.items()}
        preparation_fields = {
            "dilution": self.preparation.dilution,
            "sample_weight": self.preparation.normaliser,
            "sample_weight_unit": self.preparation.normaliser_unit,
        }
        identity = {"type": self.kind, "name": self.name, "amounts": amounts, **preparation_fields}
        if self.injection_volume_ul:  # omitted otherwise, as in the runs stored without the key
            identity["injection_volume_ul"] = self.injection_volume_ul
        return identity

    def __str__(self) -> str:
        return f"{self.name} (row {self.number})"

    def build_standard_amounts(self) -> list[StandardAmount]:
        return [
            StandardAmount(
                self.file,
                name,
                amount,
                unit,
                injection_volume_ul=self.injection_volume_ul,
                row_label=f"row {self.number}",
            )
            for name, (amount, unit) in self.amounts.items()
        ]


def read_sequence(
    path: Path,
    compounds: Sequence[str],
    variables: Sequence[str] = (),
    data: TableContent | None = None,
) -> tuple[Sheet, list[SequenceRow], list[CodedWarning]]:
    """Return the sheet at `path`, its rows, and warnings.

    `compounds` and `variables` are the names that columns may have. A row that is to be recorded
    has no file yet. `data` is the file's content, if the caller has it.
    """
    sheet = read_sheet(path, COLUMNS, ("type",), data=data)
    if len(sheet.rows) > MAX_INJECTIONS:
        raise InputError(f"{path} has over {MAX_INJECTIONS:,} rows. Split it.")
    variable_keys = {make_name_key(name) for name in variables}
    variable_headings = [
        heading
        for heading in sheet.undeclared_keys
        if make_name_key(split_heading(heading)[0]) in variable_keys
        or make_name_key(heading) in variable_keys
    ]
    row_variables = read_row_variables(sheet, variable_headings)
    present_keys = {make_name_key(name) for row in row_variables for name in row}
    if missing_variables := [name for name in variables if make_name_key(name) not in present_keys]:
        raise InputError(
            f"a formula reads the variable {missing_variables[0]!r}, and {path} has no column of "
            "numbers with that name. Add one."
        )
    columns, note_headings = _classify_columns(sheet, compounds, variable_headings)
    for row_index, cells in enumerate(sheet.rows):
        if re.search(r"[:/]\s*\d|\d\s*x", cell := cells.get("dilution", "")) and "#" not in cell:
            raise sheet.make_row_error(
                row_index,
                f"the dilution is {cell!r}. Enter the factor as a number: 10 for a 1:10 dilution.",
            )
    numbers = {key: sheet.parse_numbers(key) for key in ("dilution", "sample_weight", *columns)}
    blank_indices = {
        index for index in range(len(sheet.rows)) if _parse_kind(sheet, index) == BLANK
    }
    volumes_ul = read_injection_volumes_ul(sheet, blank_indices, {*columns, *variable_headings})
    rows = []
    for row_index, cells in enumerate(sheet.rows):
        kind = _parse_kind(sheet, row_index)
        file = sheet.resolve_file(row_index)
        amounts = {
            compound: (
                amount,
                sheet.resolve_percent_unit(row_index, key, unit or cells.get("unit", "")),
            )
            for key, (compound, unit) in columns.items()
            if (amount := numbers[key][row_index]) is not None
        }
        name = cells.get("name") or (file.stem if file else _build_default_name(kind, amounts))
        preparation = _parse_preparation(
            sheet, row_index, numbers["dilution"][row_index], numbers["sample_weight"][row_index]
        )
        row_notes = {key: cells[key] for key in note_headings if cells.get(key)}
        exclusion_reason = qc_columns.pop_exclusion_reason(row_notes)
        parent_name = qc_columns.pop_parent_name(row_notes) if kind in (SPIKE, DUPLICATE) else ""
        rows.append(
            SequenceRow(
                row_index + 1,
                kind,
                name,
                file or Path(),
                not file,
                amounts,
                preparation,
                row_notes,
                row_variables[row_index],
                volumes_ul[row_index],
                cells.get("unit", ""),
                exclusion_reason,
                parent_name,
            )
        )
        _validate_last_row(sheet, rows)
    rows = [_assign_parent(sheet, rows, row) for row in rows]
    units = {unit for row in rows for _, unit in row.amounts.values()}
    for row_index, cells in enumerate(sheet.rows):
        unit = cells.get("unit", "")
        if units and unit and not any(is_same_unit(unit, other) for other in units):
            raise sheet.make_row_error(
                row_index, f"mixed units: no amount is in {unit}. Elute converts no units."
            )
    unused_warnings = [
        Code.TABLE_PART_UNUSED(f"The numbers in the column {key!r} were kept only as notes.")
        for key in note_headings
        if not is_remark(key) and any(is_number(row.notes.get(key, "")) for row in rows)
    ]
    unused_warnings += qc_columns.generate_heading_warnings(
        note_headings, any(row.parent for row in rows)
    )
    exclusion_warnings = [
        Code.EXCLUDED(f"{row} is excluded: {row.excluded}") for row in rows if row.excluded
    ]
    return sheet, rows, [*sheet.warnings, *unused_warnings, *exclusion_warnings]


def _assign_parent(sheet: Sheet, rows: Sequence[SequenceRow], row: SequenceRow) -> SequenceRow:
    """Return `row`, with its parent's name and row numbers if it is a spike or a duplicate."""
    if row.kind not in (SPIKE, DUPLICATE) or row.excluded:
        return row
    row_index = row.number - 1
    # Preceding rows come first, and the nearest of them is the default parent.
    others = [*reversed(rows[:row_index]), *rows[row.number :]]
    samples = [other for other in others if other.kind == SAMPLE]
    if row.parent:
        parents = [other for other in samples if other.name == row.parent]
        if not parents and row.kind == DUPLICATE:
            parents = [
                other for other in others if other.kind == SPIKE and other.name == row.parent
            ]
        if not parents:
            raise sheet.make_row_error(
                row_index, f"the parent is {row.parent!r}, and no sample has that name. Correct it."
            )
    elif not samples or samples[0].number > row.number:
        raise sheet.make_row_error(
            row_index, f"no sample precedes this {row.kind}. Name its sample in a column parent."
        )
    elif samples[0].excluded:
        parents = [other for other in samples if other.name == samples[0].name]
    else:
        parents = samples[:1]
    for parent in parents:
        if not (parent.excluded or _has_same_weight_unit(row.preparation, parent.preparation)):
            raise sheet.make_row_error(
                row_index,
                f"this {row.kind} and its parent, {parent}, have amounts in different units. "
                "Enter a sample weight in one unit for both, or for neither.",
            )
    parent_numbers = tuple(parent.number for parent in parents)
    return replace(row, parent=parents[0].name, parent_numbers=parent_numbers)


def _has_same_weight_unit(first: Preparation, second: Preparation) -> bool:
    if first.normaliser is None or second.normaliser is None:
        return first.normaliser == second.normaliser
    return is_same_unit(first.normaliser_unit or "", second.normaliser_unit or "")


def has_standard_rows(path: Path, data: TableContent | None = None) -> bool:
    """Return True if the table at `path`, or with the content `data`, has a standard."""
    sheet = read_sheet(path, COLUMNS, ("type",), data=data)
    return any(_parse_kind(sheet, index) == STANDARD for index in range(len(sheet.rows)))


def is_sequence(path: Path) -> bool:
    """Return True if `path` is a sequence table, which could be misread as a short trace."""
    try:
        is_small = path.stat().st_size < _MAX_SNIFFED_BYTES
        return is_small and _parse_kind(read_sheet(path, COLUMNS, ("type",)), 0) in KINDS
    except InputError, OSError:
        return False


def _parse_preparation(
    sheet: Sheet, row_index: int, dilution: float | None, weight: float | None
) -> Preparation:
    cells = sheet.rows[row_index]
    for key, value in (("dilution", dilution), ("sample_weight", weight)):
        is_unknown = value is None and cells.get(key, "").strip("-")
        if (
            is_unknown and _parse_kind(sheet, row_index) in (*SAMPLE_KINDS, CHECK)
        ) or "%" in cells.get(key, ""):
            raise sheet.make_row_error(
                row_index,
                f"{sheet.headings[key]} is {cells[key]!r}. Enter a number, or leave the cell "
                "empty.",
            )
    heading_unit = sheet.matches["sample_weight"].unit if weight is not None else None
    unit = cells.get("sample_weight_unit") or heading_unit or None
    try:
        if unit and heading_unit and not is_same_unit(unit, heading_unit):
            raise InputError(
                f"mixed units: the weight is in {heading_unit}, and in {unit}. Keep one."
            )
        return Preparation(
            dilution=1.0 if dilution is None else dilution, normaliser=weight, normaliser_unit=unit
        )
    except InputError as error:
        raise sheet.make_row_error(row_index, str(error)) from None


def _build_default_name(kind: str, amounts: dict[str, tuple[float, str]]) -> str:
    return " ".join([kind, *(f"{amount:g}" for amount, _ in amounts.values())][:4])


def match_kind(cell: str) -> str | None:
    """Return the one of KINDS that a `type` cell names, or None."""
    kind = _KIND_SYNONYMS.get(cell.casefold(), cell.casefold())
    return kind if kind in KINDS else None


def _parse_kind(sheet: Sheet, row_index: int) -> str:
    cell = sheet.rows[row_index].get("type", "").casefold()
    if not (kind := match_kind(cell)):
        raise sheet.make_row_error(
            row_index, f"the type is {cell!r}. Enter one of {', '.join(KINDS)}."
        )
    return kind


def match_compound_heading(heading: str, compounds: Sequence[str]) -> tuple[str, str] | None:
    """Return the compound and unit that `heading` names, as "chloride (mg/L)" does, or None."""
    names = {make_name_key(name): name for name in compounds}
    name, unit = split_heading(heading, BARE_UNIT)
    if heading in compounds or make_name_key(heading) in names:
        name = heading
        unit = ""
    if make_name_key(name) in names and not _NAME_SUFFIX.fullmatch(unit):
        return name if name in compounds else names[make_name_key(name)], unit
    return None


def _classify_columns(
    sheet: Sheet, compounds: Sequence[str], variables: Sequence[str]
) -> tuple[dict[str, tuple[str, str]], list[str]]:
    """Return (compound, unit) by heading, as for "chloride (mg/L)", and the note headings."""
    names = {make_name_key(name): name for name in compounds}
    columns = {}
    note_headings = []
    for heading in sheet.undeclared_keys:
        if match := match_compound_heading(heading, compounds):
            columns[heading] = match
        elif heading not in variables:
            if not (qc_columns.is_qc_heading(heading) or heading.startswith(REMOVED_PREFIX)):
                _validate_note_heading(sheet, heading, names)
            note_headings.append(heading)
    if len({name for name, _ in columns.values()}) < len(columns):
        raise InputError(f"{sheet.path} has two columns for one compound. Remove one.")
    return columns, note_headings


def _validate_note_heading(sheet: Sheet, heading: str, names: dict[str, str]) -> None:
    """Raise InputError if `heading` looks like a misspelt compound or column name."""
    key = make_name_key(split_heading(heading)[0])
    if (match := match_heading(heading, COLUMNS)) and match.column.key in sheet.matches:
        if not match.column.is_text:
            first_heading = sheet.headings[match.column.key]
            raise InputError(
                f"{sheet.path} has both {first_heading} and {heading}, which name the same "
                "column. Remove one."
            )
        return
    # INJECTION_VOLUME has its own check, as "injection no." and "injection time" are notes.
    absent_columns = (
        column
        for column in COLUMNS
        if column.key not in sheet.matches and column != INJECTION_VOLUME
    )
    known_names = {make_name_key(column.key): column.key for column in absent_columns} | names
    names_by_letters = {re.sub(r"[\W_]", "", candidate): name for candidate, name in names.items()}
    is_numeric = any(is_number(row.get(heading, "")) for row in sheet.rows)
    suggestions = [
        known_names[candidate]
        for candidate in get_close_matches(key, known_names, 1, 0.66 if is_numeric else 0.8)
    ]
    suggestions += [
        names[candidate] for candidate in get_close_matches(make_name_key(heading), names, 1, 0.85)
    ]
    suggestions += filter(None, [names_by_letters.get(re.sub(r"[\W_]", "", key))])
    if is_numeric:
        suggestions += [
            known_names[candidate]
            for candidate in known_names
            if re.search(rf"(?<!\w){re.escape(candidate)}(?!\w)", key)
        ]
    if any(re.search(r"\d", row.get(heading, "")) for row in sheet.rows):
        suggestions += [
            candidate
            for candidate, pattern in _SCALE_FACTOR_PATTERNS.items()
            if re.search(pattern, make_name_key(heading))
        ]
    if suggestions and not is_remark(heading):
        raise InputError(
            f"{sheet.path}: the column {heading!r} is not a compound of the method, nor a "
            f"sequence column. Did you mean {suggestions[0]!r}? If it is only a note, rename it."
        )


def _validate_last_row(sheet: Sheet, rows: list[SequenceRow]) -> None:
    """Raise InputError if the last of `rows` is invalid, or conflicts with an earlier row."""
    row = rows[-1]
    row_index = len(rows) - 1
    if any(not (amount == 0 or 1e-30 < amount < 1e30) for amount, _ in row.amounts.values()):
        raise sheet.make_row_error(row_index, "an amount cannot be negative. Correct it.")
    if row.kind in (STANDARD, CHECK) and not (row.amounts or row.excluded):
        raise sheet.make_row_error(
            row_index, f"a {row.kind} needs its amounts, in a column for each compound."
        )
    if row.kind == SPIKE and not (row.excluded or any(pair[0] for pair in row.amounts.values())):
        raise sheet.make_row_error(
            row_index, "a spike needs the amounts that were added, in a column for each compound."
        )
    if row.is_calibrant and row.preparation != Preparation():
        raise sheet.make_row_error(
            row_index, "a standard takes no dilution. Enter its amounts as injected."
        )
    if row.is_to_record and row.kind == SAMPLE and not sheet.rows[row_index].get("name"):
        raise sheet.make_row_error(
            row_index, "a sample that is to be recorded needs a name. Fill in the name column."
        )
    for other in rows[:-1] if row.is_to_record else ():
        if not (other.is_to_record and other.name == row.name):
            continue
        at_same_volume = replace(other, injection_volume_ul=row.injection_volume_ul)
        if at_same_volume.identity != row.identity:
            raise sheet.make_row_error(
                row_index,
                f"{other} has the same name, but other values. Only replicates may share a name.",
            )
    if not (row.is_to_record or row.excluded or row.file.exists()):
        raise sheet.make_row_error(
            row_index,
            f"{row.file} does not exist. Correct the path, or leave it empty to record the run.",
        )
    standard_paths = (earlier_row.file for earlier_row in rows[:-1] if earlier_row.is_calibrant)
    if row.is_calibrant and not row.is_to_record and row.file in standard_paths:
        raise sheet.make_row_error(
            row_index, f"{row.file.name} is already listed as a standard. Remove one row."
        )
