"""Parses numbers with a decimal point or comma, and optional thousands separators."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from elute.model.trace import Floats

_MISSING_VALUE_MARKERS = {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "null", "none", "-", "--"}
_CHARACTER_REPLACEMENTS = str.maketrans(
    {"\u2212": "-", "\u00a0": "", "\u202f": "", "'": "", "\u2019": ""}
)
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_SPACE_GROUPED_NUMBER = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d*)?")
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: 1.234 or 1234
_GROUPED_NUMBER_BY_DECIMAL_MARK = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


class NumberParseError(ValueError):
    """The text `cell`, at index `row` of its column, is not a number."""

    def __init__(self, row: int, cell: str) -> None:
        self.row = row
        self.cell = cell


def _normalize_cell(cell: str) -> str:
    cell = cell.strip().translate(_CHARACTER_REPLACEMENTS)
    return cell.replace(" ", "") if _SPACE_GROUPED_NUMBER.fullmatch(cell) else cell


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_normalize_cell(cell)))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING_VALUE_MARKERS


def detect_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first unambiguous number in `cells`, or None."""
    for cell in cells:
        if "," not in cell and "." not in cell:
            continue
        cell = _normalize_cell(cell)
        if _NUMBER.fullmatch(cell) and not _AMBIGUOUS_NUMBER.fullmatch(cell):
            if cell.count(".") == 2 and not _GROUPED_NUMBER_BY_DECIMAL_MARK[","].fullmatch(cell):
                continue  # a date
            last_mark = cell[max(cell.rfind(","), cell.rfind("."))]
            return last_mark if cell.count(last_mark) == 1 else {",": ".", ".": ","}[last_mark]
    return None


def find_ambiguous_cell(cells: Sequence[str], separator: str) -> str | None:
    """Return the first of `cells` whose mark may be a thousands separator, or None.

    This is for a column with no detectable decimal mark. A point is taken as decimal, unless
    `separator` is a semicolon, or is not a comma and some number has at most three characters.
    """
    numbers = [
        normalized for cell in cells if _NUMBER.fullmatch(normalized := _normalize_cell(cell))
    ]
    has_short_number = any(len(number.lstrip("+-")) <= 3 for number in numbers)
    is_point_ambiguous = separator == ";" or (separator != "," and has_short_number)
    return next(
        (number for number in numbers if "," in number or ("." in number and is_point_ambiguous)),
        None,
    )


def explain_ambiguous_number(cell: str) -> str:
    """Return the error message for `cell`, a result of `find_ambiguous_cell`."""
    mark = "comma" if "," in cell else "point"
    digits = re.sub("[.,]", "", cell)
    return (
        f"the {mark} in {cell!r} could be a decimal or a thousands separator. Write {digits} or "
        f"{cell}0, or save the file with no thousands separators."
    )


def parse_column(cells: Sequence[str], mark: str | None) -> Floats:
    """Parse `cells` with the decimal mark `mark`, by default a point. A missing value is NaN.

    Raises NumberParseError for any other cell that is not a number.
    """
    text = "\n".join(cell or "nan" for cell in cells)
    if "_" not in text and ("." if mark == "," else ",") not in text:
        with suppress(ValueError):
            return np.array(text.replace(",", ".").split("\n"), dtype=float).reshape(len(cells))
    return np.array([_parse_cell(cell, mark or ".", row) for row, cell in enumerate(cells)])


def parse_number(cell: str) -> float:
    """Parse `cell`, a number in an instrument's header. A single comma is a decimal mark."""
    return _parse_cell(cell, detect_decimal_mark([cell]) or ("," if "," in cell else "."), 0)


def _parse_cell(cell: str, mark: str, row: int) -> float:
    text = _normalize_cell(cell)
    thousands_mark = "," if mark == "." else "."
    if thousands_mark in text and _GROUPED_NUMBER_BY_DECIMAL_MARK[mark].fullmatch(text):
        text = text.replace(thousands_mark, "")
    try:
        if thousands_mark not in text and "_" not in text:
            return float(text.replace(",", "."))
    except ValueError:
        pass
    if is_missing(cell):
        return np.nan
    raise NumberParseError(row, cell)
