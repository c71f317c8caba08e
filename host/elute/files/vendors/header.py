"""Parses the `name, value` header of an instrument's text export, and the numbers below it."""

import re

import numpy as np

from elute.files.injection_volume import find_injection_volume_ul
from elute.files.source import build_truncation_error
from elute.files.text.blocks import find_text_blocks
from elute.files.text.cells import is_last_line_truncated
from elute.files.text.column import ColumnKind
from elute.files.text.numbers import (
    NumberParseError,
    detect_decimal_mark,
    explain_ambiguous_number,
    find_ambiguous_cell,
    parse_column,
    parse_number,
)
from elute.model.errors import InputError
from elute.model.trace import Floats

_LINE = re.compile(r'^"?([^\t,;"\n]+)"?([\t,;])(.*)$', re.MULTILINE)


class ExportHeader:
    """The fields of a header. Names are case-insensitive, and a field may have several columns."""

    def __init__(self, text: str) -> None:
        self._values: dict[str, list[str]] = {}
        for name, separator, rest in _LINE.findall(text):
            cells = re.findall(rf'"([^"]*)"|([^{separator}]+)', rest)
            self._values.setdefault(
                _normalize_field_name(name), [(quoted or bare).strip() for quoted, bare in cells]
            )

    def get(self, name: str, column: int = 0) -> str:
        """Return the text of field `name` at index `column`, or "" if it is absent."""
        return "".join(self._values.get(_normalize_field_name(name), [])[column : column + 1])

    def get_injection_volume_ul(self) -> float | None:
        """Return the volume in µL, or None. Its unit, or its decimals, may be in a second cell."""
        fields = {}
        for label, cells in self._values.items():
            # With a comma as both separator and decimal mark, 2,5 is split into two cells.
            separator = "," if all(cell.isdecimal() for cell in cells) else " "
            fields[label] = separator.join(cells)
        return find_injection_volume_ul(fields)

    def get_number(self, name: str, column: int = 0) -> float:
        """Return field `name` at index `column` as a finite number, or raise InputError."""
        try:
            value = parse_number(self.get(name, column))
        except NumberParseError:
            value = np.nan
        if not np.isfinite(value):
            raise InputError(f"its header has no numeric value for {name!r}. Export it again.")
        return value

    def get_count(self, name: str, column: int = 0) -> int:
        """Return field `name` at index `column` as a non-negative integer, or raise InputError."""
        digits = re.sub(r"[.,' ]", "", self.get(name, column))
        if not digits.isdecimal() or len(digits) > 12:
            raise InputError(f"its header has no valid count for {name!r}. Export it again.")
        return int(digits)


def _normalize_field_name(name: str) -> str:
    return name.strip(" :").casefold()


def parse_numeric_columns(text: str, expected_count: int) -> list[Floats]:
    """Return the first `expected_count` rows of each numeric column of `text`.

    Raises InputError if there are fewer rows, or the last is truncated.
    """
    blocks, _ = find_text_blocks(text)
    row_count = blocks[0].size if blocks else 0
    if row_count < max(1, expected_count) or (
        row_count == expected_count and is_last_line_truncated(text)
    ):
        raise build_truncation_error(min(row_count, expected_count - 1), expected_count)
    return [
        column.get_checked_values()[:expected_count]
        for column in blocks[0].columns
        if column.kind == ColumnKind.NUMBERS
    ]


def parse_samples(cells: list[str]) -> Floats:
    """Parse `cells` as a signal. Raises InputError for an invalid or ambiguous number."""
    if not (mark := detect_decimal_mark(cells)) and (cell := find_ambiguous_cell(cells, ",")):
        raise InputError(explain_ambiguous_number(cell))
    try:
        return parse_column(cells, mark)
    except NumberParseError as error:
        raise InputError(
            f"point {error.row + 1} is {error.cell[:40]!r}, which is not a number. Export it again."
        ) from None
