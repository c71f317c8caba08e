"""Step 1 of reading a table: finds its blocks of numeric rows, and the text above each."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from elute.files.text import clock
from elute.files.text.cells import (
    MAX_COLUMNS,
    TextRow,
    detect_separator,
    is_value,
    parse_numeric_lines,
    split_rows,
)
from elute.files.text.column import BlockColumn, ColumnKind
from elute.files.text.labels import is_time_label
from elute.files.text.numbers import (
    NumberParseError,
    detect_decimal_mark,
    is_missing,
    is_number,
    parse_number,
)
from elute.model.errors import InputError
from elute.model.method import MAX_POINTS

MAX_BLOCKS = 2000
MAX_CELLS = 4 * MAX_POINTS
_MIN_BLOCK_ROWS = 3  # fewer may be numeric metadata
_MAX_TEXT_ROWS = 500
_MAX_PENDING_CELLS = 50_000
_MAX_OVERLONG_RUN = 3  # consecutive rows: more are not lost line endings
_MAX_OVERLONG_FRACTION = 0.05
_FIRST_CHUNK_CHARACTERS = 1 << 15
_CHUNK_CHARACTERS = 1 << 18


class NumericBlock:
    """Consecutive numeric rows, stored by column. `above` has the text rows that precede them."""

    def __init__(self, above: list[TextRow]) -> None:
        self.rows_above = above
        self.skipped: list[TextRow] = []  # text rows between its numeric rows
        self.overlong_lines: list[int] = []  # skipped for having more values than the others
        self.columns: list[BlockColumn] = []
        self.pending: list[TextRow] = []  # not yet parsed into `columns`
        self.size = 0  # row count
        self._line_parts: list[NDArray[np.int32]] = []

    @cached_property
    def lines(self) -> NDArray[np.int32]:
        """The line number of each row."""
        return np.concatenate(self._line_parts)

    def drop_first_row(self) -> None:
        self.lines = self.lines[1:]
        self.size = self.size - 1
        for column in self.columns:
            column.values = column.values[1:]

    def add_lines(self, lines: Iterable[int] | NDArray[np.int_]) -> None:
        self._line_parts.append(np.asarray(lines, np.int32))


def find_text_blocks(text: str, separator: str | None = None) -> tuple[list[NumericBlock], str]:
    """Return the blocks of `text`, and its separator, which is detected unless it is given."""
    separator = separator or detect_separator(text)
    finder = _BlockFinder(separator)
    line_number = 1
    for chunk in _split_into_chunks(text):
        if not finder.try_add_numeric_lines(chunk, line_number):
            finder.add(split_rows(chunk.split("\n"), separator, line_number))
            finder.flush_pending_rows()
        line_number += chunk.count("\n")
    return finder.finish_blocks(), separator


def find_sheet_blocks(rows: Iterable[TextRow]) -> list[NumericBlock]:
    """Return the blocks in a spreadsheet's `rows`, each of which ends at its last nonempty cell."""
    finder = _BlockFinder(",", is_ragged=True)
    finder.add(rows)
    return finder.finish_blocks()


def _split_into_chunks(text: str) -> Iterator[str]:
    """Yield `text` in chunks of whole lines."""
    start = 0
    size = _FIRST_CHUNK_CHARACTERS
    while start < len(text):
        end = text.find("\n", start + size) + 1 or len(text)
        yield text[start:end].rstrip("\x1a\0")
        start = end
        size = _CHUNK_CHARACTERS


class _BlockFinder:
    """Groups a stream of rows into blocks. If `is_ragged`, rows omit trailing empty cells."""

    def __init__(self, separator: str, is_ragged: bool = False) -> None:
        self._separator = separator
        self._is_ragged = is_ragged
        self._decimal_mark: str | None = None
        self._blocks: list[NumericBlock] = []
        self._text_rows: deque[TextRow] = deque(maxlen=_MAX_TEXT_ROWS)  # since the last numeric row
        self._template_cells: list[str] = []  # a complete early row of the last block
        self._first_value_index = 0  # index of the first value in that row
        self._value_end_index = 0  # index after its last value
        self._recent_rows: deque[TextRow] = deque(maxlen=_MIN_BLOCK_ROWS)
        self._cell_count = 0

    def add(self, rows: Iterable[TextRow]) -> None:
        for row in rows:
            if not "".join(row.cells).strip():
                continue
            if len(row.cells) > MAX_COLUMNS:
                raise InputError(f"it has over {MAX_COLUMNS} columns. Put one point on each line.")
            if not self._text_rows and self._blocks and self._is_continuation(row):
                self._append_row(row)
            elif _can_start_block(row):
                if not (self._blocks and self._try_resume_block(row)):
                    self._start_block(row)
                self._append_row(row)
            else:
                self._text_rows.append(row)

    def try_add_numeric_lines(self, lines: str, first_line: int) -> bool:
        """Append `lines` in bulk and return True, if they only continue a purely numeric block."""
        if self._text_rows or not self._blocks or (block := self._blocks[-1]).pending:
            return False
        is_mark_unknown = self._decimal_mark is None and self._separator != ","
        if (is_mark_unknown and "." in lines) or not lines.endswith("\n"):
            return False
        columns = block.columns[: len(block.columns) - (block.columns[-1].kind == ColumnKind.EMPTY)]
        if any(column.kind != ColumnKind.NUMBERS for column in columns):
            return False
        numbers = parse_numeric_lines(lines, self._separator, self._decimal_mark)
        if numbers is None or numbers.shape[1] != len(columns):
            return False
        for index, column in enumerate(block.columns):
            column.chunks.append(
                numbers[:, index].copy() if index < len(columns) else np.full(len(numbers), np.nan)
            )
        block.add_lines(first_line + np.arange(len(numbers)))
        self._increase_row_count(block, len(numbers))
        last_lines = lines[lines.rfind("\n", 0, lines.rfind("\n", 0, -1)) + 1 : -1].split("\n")
        self._recent_rows.extend(split_rows(last_lines, self._separator))
        return True

    def flush_pending_rows(self, min_rows: int = _MIN_BLOCK_ROWS) -> None:
        """Parse the last block's pending rows into its columns, if it has `min_rows` rows."""
        if not self._blocks or (block := self._blocks[-1]).size < min_rows or not block.pending:
            return
        block.columns = block.columns or [BlockColumn() for _ in self._template_cells]
        width = len(block.columns)
        lines = [row.line for row in block.pending]
        padded_rows = [
            cells if len(cells) == width else (cells + [""] * width)[:width]
            for _, cells in block.pending
        ]
        column_cells = list(zip(block.columns, zip(*padded_rows, strict=True), strict=True))
        for column, cells in column_cells:
            column.classify(cells)
            if column.kind == ColumnKind.NUMBERS:
                self._decimal_mark = self._decimal_mark or detect_decimal_mark(cells)
        for column, cells in column_cells:
            column.add(cells, lines, self._decimal_mark, self._separator)
        block.add_lines(lines)
        block.pending = []

    def finish_blocks(self) -> list[NumericBlock]:
        self.flush_pending_rows(2 if len(self._blocks) == 1 else _MIN_BLOCK_ROWS)
        for block in self._blocks:
            if len(block.overlong_lines) > _MAX_OVERLONG_FRACTION * block.size:
                raise _build_overlong_error(block.overlong_lines[0])
        return [block for block in self._blocks if block.columns]

    def _is_continuation(self, row: TextRow) -> bool:
        """Return True if `row` has the layout of the last block."""
        cells = row.cells
        row_count = self._blocks[-1].size
        time_cell = cells[self._first_value_index] if self._first_value_index < len(cells) else ""
        if not is_value(time_cell) and not (is_missing(time_cell) and any(map(is_value, cells))):
            return False
        if row_count >= _MIN_BLOCK_ROWS:
            return True
        # In a block this short, the first row may be a heading such as `time,210,254`.
        if row_count == 1 and len(cells) != len(self._template_cells) and not self._is_ragged:
            heading = next((row.cells for row in self._blocks[-1].rows_above[-1:]), [])
            if not any(map(is_time_label, heading)) or len(self._template_cells) > len(heading):
                return False
        return not any(
            is_value(cell)
            and not is_value(template_cell)
            and not (index and is_missing(template_cell))
            for index, (template_cell, cell) in enumerate(
                zip(self._template_cells, cells, strict=False)
            )
        )

    def _try_resume_block(self, row: TextRow) -> bool:
        """Return True if the time in `row` continues the last block after some text rows.

        Those rows, such as a comment, a remark or a repeated heading, are then consumed.
        """
        block = self._blocks[-1]
        text_rows = list(self._text_rows)
        heading_rows = [heading_row.nonempty_cells for heading_row in block.rows_above]
        new_rows = [
            other_row
            for other_row in text_rows
            if other_row.nonempty_cells not in heading_rows and not _is_comment(other_row)
        ]
        if not text_rows or self._first_value_index >= len(row.cells):
            return False
        if len(row.cells) != len(self._template_cells) and not self._is_ragged:
            return False
        if any(is_time_label(cell) for other_row in new_rows for cell in other_row.cells):
            return False
        *earlier_times, last_time, row_time = (
            _parse_time_cell(other_row, self._first_value_index)
            for other_row in (*self._recent_rows, row)
        )
        if not earlier_times:
            if new_rows:
                return False
        elif (
            not 0
            <= (row_time - last_time)
            / ((last_time - earlier_times[0]) or abs(row_time - last_time) or 1)
            < 50
        ):
            return False
        self._text_rows.clear()
        for other_row in new_rows:
            if len(other_row.cells) == len(self._template_cells) and any(
                map(is_number, other_row.cells)
            ):
                self._append_row(other_row)  # a damaged row: its column reports the error
            elif len(block.skipped) < _MAX_TEXT_ROWS:
                block.skipped.append(other_row)
        return True

    def _start_block(self, row: TextRow) -> None:
        self.flush_pending_rows()
        rows_above = list(self._text_rows)
        if self._blocks and not self._blocks[-1].columns:
            short_block = self._blocks.pop()
            rows_above = [*short_block.rows_above, *short_block.pending, *rows_above][
                -_MAX_TEXT_ROWS:
            ]
        if len(self._blocks) >= MAX_BLOCKS:
            raise InputError(f"it has over {MAX_BLOCKS:,} blocks of numbers. Split it.")
        self._blocks.append(NumericBlock(rows_above))
        self._template_cells = row.cells
        self._first_value_index = list(map(is_value, row.cells)).index(True)
        self._value_end_index = len(row.cells) - list(map(is_value, row.cells))[::-1].index(True)
        self._text_rows.clear()
        self._recent_rows.clear()

    def _append_row(self, row: TextRow) -> None:
        block = self._blocks[-1]
        width = len(self._template_cells)
        if len(row.cells) > width:
            has_extra_values = any(map(is_value, row.cells[width:]))
            if has_extra_values and self._has_heading_for(row):
                self._add_columns(row)
            elif has_extra_values and not self._is_ragged:
                _skip_overlong_row(block, row)
                return
            elif block.size < _MIN_BLOCK_ROWS:
                self._template_cells = self._template_cells + row.cells[width:]
        if self._separator == " " and len(row.cells) < self._value_end_index > 2:
            raise InputError(
                f"line {row.line} lacks a value, and with space-separated columns its column "
                "cannot be determined. Save the file with tabs or commas."
            )
        block.pending.append(row)
        self._recent_rows.append(row)
        self._increase_row_count(block, 1)
        if len(block.pending) * width > _MAX_PENDING_CELLS:
            self.flush_pending_rows()

    def _has_heading_for(self, row: TextRow) -> bool:
        """Return True if the last block's heading has a label for each value of `row`."""
        above = self._blocks[-1].rows_above
        if self._separator == " " or not above:
            return False
        value_count = len(row.cells) - [*map(is_value, reversed(row.cells))].index(True)
        return bool("".join(above[-1].cells[value_count - 1 : value_count]).strip())

    def _add_columns(self, row: TextRow) -> None:
        """Add the columns that start in `row` to the last block, with NaN in earlier rows."""
        block = self._blocks[-1]
        added_cells = row.cells[len(self._template_cells) :]
        self._template_cells = self._template_cells + added_cells
        if block.columns:
            for _ in added_cells:
                column = BlockColumn()
                column.chunks.append(np.full(block.size - len(block.pending), np.nan))
                block.columns.append(column)

    def _increase_row_count(self, block: NumericBlock, row_count: int) -> None:
        block.size += row_count
        self._cell_count += row_count * len(self._template_cells)
        if block.size > MAX_POINTS or self._cell_count > MAX_CELLS:
            raise InputError(f"it has over {MAX_POINTS:,} rows or {MAX_CELLS:,} cells. Split it.")


def _skip_overlong_row(block: NumericBlock, row: TextRow) -> None:
    """Record `row` as joined by a lost line ending. Raise InputError for a run of such rows."""
    lines = block.overlong_lines
    lines.append(row.line)
    if (
        len(lines) > _MAX_OVERLONG_RUN
        and row.line - lines[-1 - _MAX_OVERLONG_RUN] == _MAX_OVERLONG_RUN
    ):
        raise _build_overlong_error(lines[0])


def _build_overlong_error(line: int) -> InputError:
    return InputError(
        f"line {line} has more values than the rows before it. If the file uses "
        "decimal commas, save it with semicolons between the columns. If a column starts late, "
        "name it in a heading."
    )


def _can_start_block(row: TextRow) -> bool:
    """Return True if `row` has two values, or one value and otherwise only missing values."""
    value_count = sum(map(is_value, row.cells))
    has_no_text = len(row.cells) > 1 and all(
        is_value(cell) or is_missing(cell) for cell in row.cells
    )
    return (value_count >= 2 or (value_count == 1 and has_no_text)) and not _is_comment(row)


def _is_comment(row: TextRow) -> bool:
    return row.cells[0].lstrip().startswith("#") and not is_missing(row.cells[0])


def _parse_time_cell(row: TextRow, index: int) -> float:
    cell = "".join(row.cells[index : index + 1])
    try:
        return clock.parse_seconds(cell) if clock.is_clock(cell) else parse_number(cell)
    except NumberParseError:
        return np.nan
