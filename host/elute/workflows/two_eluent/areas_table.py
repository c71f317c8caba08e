"""Reads a table of areas."""

from dataclasses import replace

from elute.files.tables.columns import AMOUNT, UNIT, ColumnSpec, declare_text_column
from elute.files.tables.rows import TOTAL_LABELS
from elute.files.tables.sheet import Sheet
from elute.model.warnings import Code, CodedWarning
from elute.processing.two_eluent.matching import NO_PEAK
from elute.workflows.two_eluent import measured
from elute.workflows.two_eluent.measured import Area, Calibrant, Measurements

REQUIRED_COLUMNS = ("area_1", "area_2")
_ELUENT_COLUMN_TEMPLATES = ("area_{}", "area_{}_sd", "flow_{}", "loop_{}")
COLUMNS = (
    declare_text_column("peak", "name", "compound"),
    UNIT,
    AMOUNT,
    ColumnSpec("property"),
    *(ColumnSpec(key.format(number)) for key in _ELUENT_COLUMN_TEMPLATES for number in (1, 2, 3)),
)


def read_areas(sheet: Sheet) -> Measurements:
    """Return the areas in `sheet`.

    With two eluents, each row is one compound. With three, each column has its own order.
    """
    sheet, warnings = _remove_total_rows(sheet)
    eluent_count = 3 if any(area is not None for area in sheet.parse_numbers("area_3")) else 2
    amounts = measured.parse_amounts(sheet)
    properties = measured.parse_numbers(sheet, "property")
    unknown_rows = [row_index for row_index, amount in enumerate(amounts) if amount is None]
    names = [row.get("peak") or None for row in sheet.rows]
    columns = [_read_eluent_areas(sheet, number, names) for number in range(1, eluent_count + 1)]
    warnings += sheet.warn_of_unused_columns()
    calibrants = []
    for row_index, amount in enumerate(amounts):
        if not any(column[row_index] for column in columns):
            raise sheet.make_row_error(
                row_index, "the row has no area. Enter one, or remove the row."
            )
        if amount:
            if not all(areas := [column[row_index] for column in columns]):
                raise sheet.make_row_error(
                    row_index,
                    "a calibrant needs an area in every eluent. Enter 0 where it has no peak.",
                )
            name = names[row_index] or f"line {sheet.lines[row_index]}"
            calibrants.append(
                Calibrant(name, amount, properties[row_index], list(filter(None, areas)))
            )
    measured.validate_calibrant_count(sheet, len(calibrants))
    peak_indices_by_row = [
        {
            row_index: peak_index
            for peak_index, row_index in enumerate(
                unknown_row for unknown_row in unknown_rows if column[unknown_row]
            )
        }
        for column in columns
    ]
    return Measurements(
        [str(number) for number in range(1, eluent_count + 1)],
        calibrants,
        [[area for row_index in unknown_rows if (area := column[row_index])] for column in columns],
        measured.parse_amount_unit(sheet),
        warnings,
        [
            [peak_indices.get(row_index, NO_PEAK) for peak_indices in peak_indices_by_row]
            for row_index in unknown_rows
        ],
    )


def _remove_total_rows(sheet: Sheet) -> tuple[Sheet, list[CodedWarning]]:
    """Return `sheet` without rows of totals, which would be read as calibrants, and warnings."""
    total_rows = [
        row_index
        for row_index, row in enumerate(sheet.rows)
        if row.get("amount") and row.get("peak", "").casefold().rstrip(":") in TOTAL_LABELS
    ]
    rows, lines = (
        [value for row_index, value in enumerate(values) if row_index not in total_rows]
        for values in (sheet.rows, sheet.lines)
    )
    warnings = [
        Code.TABLE_PART_UNUSED(f"The total in line {sheet.lines[row_index]} was skipped.")
        for row_index in total_rows
    ]
    return replace(sheet, rows=rows, lines=lines), warnings  # type: ignore[arg-type]


def _read_eluent_areas(
    sheet: Sheet, eluent_number: int, names: list[str | None]
) -> list[Area | None]:
    area_key, sd_key, flow_key, loop_key = (
        key.format(eluent_number) for key in _ELUENT_COLUMN_TEMPLATES
    )
    areas = measured.parse_numbers(sheet, area_key)
    sds = measured.parse_numbers(sheet, sd_key)
    is_required = [bool(area) for area in areas]
    flows, loops = (
        measured.parse_positive_factors(sheet, key, is_required) for key in (flow_key, loop_key)
    )
    column: list[Area | None] = []
    for row_index, (area, sd) in enumerate(zip(areas, sds, strict=True)):
        if sd is not None and sd < 0:
            raise sheet.make_row_error(row_index, f"{sd_key} is negative. Correct it.")
        factor = flows[row_index] / loops[row_index]
        sd = 0.0 if sd is None and area == 0 else sd
        column.append(
            None if area is None else Area(area * factor, sd and sd * factor, names[row_index])
        )
    return column
