"""The areas in each eluent, and the table columns that both input formats share."""

from dataclasses import dataclass, field

from elute.files.tables.sheet import Sheet
from elute.model.errors import InputError
from elute.model.result import Result
from elute.model.warnings import CodedWarning

MAX_PEAKS = 200  # to be matched
MAX_CALIBRANTS = 20
_MAX_MAGNITUDE = 1e30


@dataclass(frozen=True)
class Area:
    """A peak area, multiplied by the flow rate and divided by the loop volume if known."""

    area: float
    sd: float | None = None
    name: str | None = None
    rt_s: float | None = None
    flags: tuple[str, ...] = ()


@dataclass(frozen=True)
class Calibrant:
    name: str
    amount: float
    property: float | None
    areas: list[Area]  # by eluent


@dataclass(frozen=True)
class EluentRun:
    result: Result
    factor: float  # flow rate over loop volume, which corrects its areas
    flow: float


@dataclass
class Measurements:
    eluents: list[str]
    calibrants: list[Calibrant]
    peaks: list[list[Area]]  # by eluent
    unit: str | None
    warnings: list[CodedWarning]
    rows: list[list[int]] | None = None  # the pairs, if a table gives them
    runs: list[list[EluentRun]] = field(default_factory=list)  # of the sample, by eluent
    has_constant_flow: bool = False  # in each eluent, so that the calibrants' times can be compared


def parse_numbers(sheet: Sheet, key: str) -> list[float | None]:
    values = sheet.parse_numbers(key)
    for row_index, value in enumerate(values):
        if value and not 1 / _MAX_MAGNITUDE < abs(value) < _MAX_MAGNITUDE:
            raise sheet.make_row_error(
                row_index, f"{key} is {value:g}, which is out of range. Correct it."
            )
    return values


def parse_positive_factors(sheet: Sheet, key: str, is_required: list[bool]) -> list[float]:
    """Return the column `key`, which must be positive in each row where `is_required`.

    If the column is empty, every value is 1.
    """
    values = parse_numbers(sheet, key)
    if all(value is None for value in values):
        return [1.0] * len(values)
    for row_index, value in enumerate(values):
        if is_required[row_index] and (value or 0) <= 0:
            raise sheet.make_row_error(
                row_index, f"{key} must be above 0 in every row, or else empty in all."
            )
    return [value or 1.0 for value in values]


def parse_amounts(sheet: Sheet) -> list[float | None]:
    amounts = parse_numbers(sheet, "amount")
    for row_index, amount in enumerate(amounts):
        if amount is not None and amount <= 0:
            raise sheet.make_row_error(
                row_index,
                f"a calibrant's amount must be above 0, but is {amount:g}. For an unknown, leave "
                "it empty.",
            )
    return amounts


def parse_amount_unit(sheet: Sheet) -> str | None:
    units = list(
        dict.fromkeys(
            filter(
                None, (sheet.get_unit(row_index, "amount") for row_index in range(len(sheet.rows)))
            )
        )
    )
    if units[1:]:
        raise InputError(f"{sheet.path} has amounts in {units[0]} and {units[1]}. Use one unit.")
    return units[0] if units else None


def validate_calibrant_count(sheet: Sheet, count: int) -> None:
    if not 2 <= count <= MAX_CALIBRANTS:
        raise InputError(
            f"{sheet.path} has {count} calibrant(s), and needs 2 to {MAX_CALIBRANTS}. A calibrant "
            "is a row with an amount."
        )
