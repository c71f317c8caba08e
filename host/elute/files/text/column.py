"""A column of a numeric block, whose cells are parsed incrementally."""

import re
from collections.abc import Sequence
from enum import Enum, auto
from functools import cached_property

import numpy as np

from elute.files.text import clock
from elute.files.text.numbers import (
    NumberParseError,
    detect_decimal_mark,
    explain_ambiguous_number,
    find_ambiguous_cell,
    is_missing,
    is_number,
    parse_column,
)
from elute.model.errors import InputError
from elute.model.trace import Floats

MAX_DISTINCT_WORDS = 5000
_MAX_MAGNITUDE = 1e30  # a multimeter reports an overload as 9.9e37
_ZERO_PADDED = re.compile(r"0\d+\s*")
_PADDING_SAMPLE_SIZE = 500


class ColumnKind(Enum):
    EMPTY = auto()
    NUMBERS = auto()
    CLOCK = auto()  # in seconds
    WORDS = auto()  # each value is its word's index in `words`


class BlockColumn:
    """The parsed values of a column. A parse error is stored, and raised only if it is used."""

    def __init__(self) -> None:
        self.kind = ColumnKind.EMPTY
        self.first_cell = ""
        self.error_message = ""
        self.assumed_decimal = ""  # a cell such as 1.234, if the decimal mark is undetermined
        self.has_leading_zeros = False  # as in 007, among its first cells
        self.words: dict[str, int] = {}
        self.chunks: list[Floats] = []

    @cached_property
    def values(self) -> Floats:
        """The values, with NaN for a missing or unreadable cell."""
        values = np.concatenate(self.chunks)
        self.chunks.clear()
        values[(values > _MAX_MAGNITUDE) | (values < -_MAX_MAGNITUDE)] = np.nan
        if self.kind == ColumnKind.CLOCK and clock.is_time_of_day(self.first_cell):
            is_finite = np.isfinite(values)
            values[is_finite] = np.unwrap(values[is_finite], period=clock.DAY_S)
        return values

    def get_checked_values(self) -> Floats:
        """Return `values`, or raise the stored parse error as an InputError."""
        if self.error_message:
            raise InputError(self.error_message)
        return self.values

    def classify(self, cells: Sequence[str]) -> None:
        """Set `kind` from the majority of `cells`, unless it is already set."""
        if self.kind != ColumnKind.EMPTY or not (
            present_cells := [cell for cell in cells if not is_missing(cell)]
        ):
            return
        self.kind = ColumnKind.WORDS
        self.first_cell = present_cells[0].strip()
        self.has_leading_zeros = any(
            map(_ZERO_PADDED.fullmatch, present_cells[:_PADDING_SAMPLE_SIZE])
        )
        sample = present_cells[:: len(present_cells) // 50 + 1]
        for kind, predicate in (
            (ColumnKind.NUMBERS, is_number),
            (ColumnKind.CLOCK, clock.is_clock),
        ):
            if sum(map(predicate, sample)) > len(sample) / 2:
                self.kind = kind

    def add(
        self, cells: Sequence[str], lines: Sequence[int], mark: str | None, separator: str
    ) -> None:
        """Parse and append `cells`, which are on the line numbers `lines`.

        `mark` is the file's decimal mark, if known, and `separator` its field separator.
        """
        if self.kind == ColumnKind.WORDS:
            values = np.array([self._encode_word(cell.strip()) for cell in cells])
        elif self.kind == ColumnKind.CLOCK:
            values = np.array([clock.parse_seconds(cell) for cell in cells])
            for index in np.flatnonzero(np.isnan(values)).tolist():
                if not is_missing(cells[index]):
                    self.record_parse_error(lines[index], cells[index])
        else:
            values = self._parse_numbers(
                cells, lines, detect_decimal_mark(cells) or mark, separator
            )
        self.chunks.append(values)

    def record_parse_error(self, line: int, cell: str) -> None:
        self.error_message = self.error_message or (
            f"line {line} has {cell.strip()[:40]!r}, which is not a number in the format of the "
            "rest of its column. Correct or delete that line."
        )

    def _encode_word(self, word: str) -> float:
        if not word or (word not in self.words and len(self.words) >= MAX_DISTINCT_WORDS):
            return np.nan
        return float(self.words.setdefault(word, len(self.words)))

    def _parse_numbers(
        self, cells: Sequence[str], lines: Sequence[int], mark: str | None, separator: str
    ) -> Floats:
        if mark is None and (cell := find_ambiguous_cell(cells, separator)):
            self.error_message = self.error_message or explain_ambiguous_number(cell)
        elif mark is None and separator != ",":
            self.assumed_decimal = next((cell.strip() for cell in cells if "." in cell), "")
        try:
            return parse_column(cells, mark)
        except NumberParseError as error:
            self.record_parse_error(lines[error.row], error.cell)
        return np.array([_parse_or_nan(cell, mark) for cell in cells])


def _parse_or_nan(cell: str, mark: str | None) -> float:
    try:
        return float(parse_column([cell], mark)[0])
    except NumberParseError:
        return np.nan
