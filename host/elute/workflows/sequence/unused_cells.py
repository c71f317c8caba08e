"""Warns of sequence table cells that are used in no calibration, amount or check."""

from collections.abc import Iterator, Sequence

from elute.model.parameters import format_parameter
from elute.model.units import is_same_unit
from elute.model.warnings import Code, CodedWarning
from elute.workflows.sequence.outcome import Injection
from elute.workflows.sequence.table import (
    BLANK,
    CHECK,
    DUPLICATE,
    SAMPLE,
    SAMPLE_KINDS,
    SPIKE,
    SequenceRow,
)

_MAX_LISTED = 8
_MESSAGES = {
    "sample": (
        "Amounts in sample rows were treated as expected amounts: {}. Their recovery is "
        "reported, but they are not used for calibration and have no limit. For those, set the "
        "type to standard, check or spike. For an internal standard, specify {internal_standard}."
    ),
    "blank": (
        "A blank should contain no analyte, but these rows state an amount: {}. They were still "
        "evaluated as blanks. For a fortified blank, set the type to check."
    ),
    "zero_check": (
        "Recovery is undefined for an amount of 0, so these were not checked: {}. To check that "
        "a compound is absent, use a row of type blank."
    ),
    "uncalibrated_check": (
        "These were not checked, as the compound has no calibration or factor: {}. Add standards "
        "for it, or clear the cell."
    ),
    "empty_check": (
        "These rows state only an internal standard's amount, so nothing was checked: {}. "
        "Add the amounts of their compounds."
    ),
    "zero_internal_standard": (
        "An internal standard's amount of 0 was ignored, and the standards' amount was assumed: "
        "{}. Enter the amount that was added."
    ),
    "unit": (
        "These units were ignored, as no amount in the row has that unit: {}. Elute converts no "
        "units."
    ),
}


def generate_cell_warnings(
    rows: Sequence[SequenceRow], injections: Sequence[Injection]
) -> Iterator[CodedWarning]:
    """Yield one warning for each kind of cell, which lists the cells."""
    rows_by_number = {row.number: row for row in rows}
    cells_by_kind: dict[str, list[str]] = {}
    for injection in injections:
        row = rows_by_number[injection.row]
        if row.excluded or not (row.amounts or row.unit or row.kind in (CHECK, SPIKE)):
            continue
        for kind, cell in _classify_cells(row, injection):
            cells_by_kind.setdefault(kind, []).append(f"{cell} in {row}")
    for kind, cells in cells_by_kind.items():
        listing = ", ".join(cells[:_MAX_LISTED])
        if len(cells) > _MAX_LISTED:
            listing += f" and {len(cells) - _MAX_LISTED} more"
        code = Code.EXPECTED_AMOUNT if kind in (SAMPLE, BLANK) else Code.TABLE_PART_UNUSED
        parameter = format_parameter("internal_standard")
        yield code(_MESSAGES[kind].format(listing, internal_standard=parameter))


def _classify_cells(row: SequenceRow, injection: Injection) -> Iterator[tuple[str, str]]:
    """Yield a key of _MESSAGES and a description, for each cell that needs a warning."""
    units = {
        reference.name.casefold(): unit
        for label, unit in injection.units().items()
        if (reference := injection.find_compound(label))
    }
    internal_names = injection.internal_standard_names
    for name, (amount, _) in row.amounts.items():
        cell = f"{name} = {amount:g}"
        if name.casefold() in internal_names:
            if amount == 0 and row.kind in (*SAMPLE_KINDS, CHECK):
                yield "zero_internal_standard", cell
        elif row.kind in (SAMPLE, DUPLICATE):
            yield SAMPLE, cell
        elif row.kind == BLANK and amount:
            yield BLANK, cell
        elif row.kind == CHECK and amount == 0:
            yield "zero_check", cell
        elif (
            row.kind in (CHECK, SPIKE)
            and name.casefold() not in units
            and injection.find_compound(name)
        ):
            yield "uncalibrated_check", cell
    if row.kind in (CHECK, SPIKE) and all(
        name.casefold() in internal_names for name in row.amounts
    ):
        yield "empty_check", ", ".join(row.amounts)
    if row.unit and units and not row.amounts:
        unit_cells = (row.unit, row.preparation.format_amount_unit(row.unit))
        if not any(is_same_unit(cell, unit) for cell in unit_cells for unit in units.values()):
            yield "unit", row.unit
