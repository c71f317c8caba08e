"""Reads a study's table."""

from collections.abc import Sequence
from pathlib import Path

from elute.files.tables.columns import COMPOUND, FILE, RT, ColumnSpec
from elute.files.tables.sheet import HeadingNotFoundError, Sheet, read_sheet
from elute.model.errors import InputError
from elute.model.parameters import format_parameter

MAX_POINTS = 5000
_COLUMNS = {
    column.key: column
    for column in (
        ColumnSpec("velocity", ("u", "linear_velocity"), has_any_unit=True),
        ColumnSpec("plate_height", ("h", "hetp"), has_any_unit=True),
        ColumnSpec("plate_height_sd", has_any_unit=True),
        ColumnSpec("concentration", ("load", "conc"), has_any_unit=True),
        ColumnSpec("k", ("k'", "k′", "k2", "retention_factor", "capacity_factor"), is_ratio=True),
        ColumnSpec("selectivity", ("alpha", "α"), is_ratio=True),
        ColumnSpec("plates", is_ratio=True),
        RT,
        ColumnSpec("dead_time_s", ("t0", "tm", "void_time", "hold_up_time"), unit="s"),
        ColumnSpec("temperature_c", ("t", "temp"), unit="°C"),
        ColumnSpec("volume_ml", unit="mL"),
        ColumnSpec("breakthrough_min", unit="min"),
        ColumnSpec("eluent_mm", unit="mM"),
        ColumnSpec("length_m", unit="m"),
        ColumnSpec("reagent_nmol", unit="nmol"),
        ColumnSpec("conductance_us", unit="uS"),
        ColumnSpec("depth_um", unit="um"),
    )
}


def get_column_unit(sheet: Sheet, key: str) -> str:
    return sheet.matches[key].unit if key in sheet.matches else ""


def read_table(path: Path, keys: Sequence[str], column_description: str) -> Sheet:
    """Read the columns `keys` at `path`. The first of them, or `file`, is required.

    `column_description` names the required columns in the error message.
    """
    try:
        columns = [FILE, COMPOUND, *(_COLUMNS[key] for key in dict.fromkeys(keys))]
        return read_sheet(path, columns, [f"{keys[0]}|file"], MAX_POINTS)
    except HeadingNotFoundError:
        raise HeadingNotFoundError(
            f"{path} has no heading with the columns {column_description}. Add those headings, "
            "and save it as CSV or .xlsx."
        ) from None


def parse_row_values(sheet: Sheet) -> list[dict[str, float]]:
    """Return each row's numbers by column key, converted to the column's unit."""
    rows: list[dict[str, float]] = [{} for _ in sheet.rows]
    for key in (column.key for column in sheet.declared if not column.is_text):
        for row_index, value in enumerate(sheet.parse_numbers(key)):
            if value and not 1e-30 < abs(value) < 1e30:
                raise sheet.make_row_error(
                    row_index, f"{key} is {value:g}, which is out of range. Correct it."
                )
            if value is not None:
                rows[row_index][key] = value
    return rows


def validate_positive(**arguments: float | None) -> None:
    """Raise InputError, naming the parameter, if any of `arguments` is set and not positive."""
    for key, value in arguments.items():
        if value is not None and not 1e-30 < value < 1e30:
            raise InputError(f"{format_parameter(key)} is {value:g}. It must be above 0.")
