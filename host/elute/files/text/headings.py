"""Step 2 of reading a table: finds the label of each column, and the metadata above them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from elute.files.injection_volume import find_injection_volume_ul
from elute.files.text.blocks import NumericBlock
from elute.files.text.cells import TextRow, is_value
from elute.files.text.clock import is_clock
from elute.files.text.column import ColumnKind
from elute.files.text.decimal_commas import check_decimal_commas
from elute.files.text.labels import (
    is_signal_unit,
    is_time_label,
    normalize_time_unit,
    parse_signal_unit,
    parse_time_unit,
    parse_volume_unit,
)
from elute.files.text.numbers import is_missing, is_number, parse_number
from elute.model.errors import InputError
from elute.model.trace import Floats
from elute.model.units import normalize_brackets, split_heading

_MAX_METADATA_CELLS = 20  # a longer row is not metadata
_HEADING_SEARCH_ROWS = 8
_WAVELENGTH = re.compile(r"(?:19\d|[2-9]\d\d|10\d\d)(?:[.,]\d+)? ?(?:nm)?")  # 190 to 1099 nm
_UNIT_COMMA = re.compile(r",(?=\D)")  # before a unit in a cell of its own
_PLAIN_TIME_LABEL = re.compile(r"(?i)\W*(?:r\.? ?|ret\w*\.? ?)?(?:time|zeit|t|rt|mins?|minutes)\W*")


@dataclass(frozen=True)
class Heading:
    """A block's column labels, the rows above them, and the reason for choosing them."""

    labels: list[str]  # as `UV (mAU)`, wherever the unit was written
    rows_above: list[TextRow]
    reason: str

    @property
    def title(self) -> str:
        """The nearest non-numeric row of a single cell, among the three rows above."""
        single_cells = (
            row.nonempty_cells[0] for row in self.rows_above[:-4:-1] if len(row.nonempty_cells) == 1
        )
        return next((cell.strip("#[] ") for cell in single_cells if not is_number(cell)), "")

    def read_injection_volume_ul(self, decimal_mark: str | None) -> float | None:
        """Return the volume after a label such as `Injection Volume`, or under it in a row."""
        fields: dict[str, str] = {}
        for row, below in zip(self.rows_above, [*self.rows_above[1:], None], strict=False):
            text = ",".join(row.nonempty_cells).lstrip("#% ")  # rejoins a decimal comma
            label, *value = re.split(r"\s*[:=,;\t][\s,]*", text, maxsplit=1)
            is_label_row = len(row.nonempty_cells) > 1 and not re.search(r"\d", "".join(value))
            if is_label_row and below and len(below.cells) == len(row.cells):
                fields = dict(zip(row.cells, below.cells, strict=True)) | fields
            # `Injection Volume Unit,mL` has no digit either, so it resembles a row of labels.
            if not is_label_row or "unit" in label.casefold():
                fields[label] = _UNIT_COMMA.sub(" ", "".join(value))
        return find_injection_volume_ul(fields, decimal_mark)

    def find_metadata(self, *names: str) -> str | None:
        """Return the value of the first field in `names` that is present, or None.

        A value follows its name, or is below it if the names form a row.
        """
        for name in names:
            for row, below in zip(self.rows_above, [*self.rows_above[1:], None], strict=False):
                cells = (
                    re.split(r"\s*[:=]\s*", row.nonempty_cells[0], maxsplit=1)
                    + row.nonempty_cells[1:]
                )
                if cells[1:] and not cells[1]:
                    del cells[1]
                keys = [_normalize_field_name(cell) for cell in row.cells]
                if (
                    below
                    and len(below.cells) == len(keys)
                    and sum(map(_is_metadata_field, keys)) > 1
                ):
                    if name in keys:
                        return below.cells[keys.index(name)].strip() or None
                elif _normalize_field_name(cells[0]) == name and cells[1:]:
                    return " ".join(cells[1:])
        return None


SAMPLE_FIELDS = ("samplename", "sample", "sampleid", "runname")
TIME_UNIT_FIELDS = ("timeunit", "timeunits", "xunits", "xunit")
SIGNAL_UNIT_FIELDS = ("signalunit", "signalunits", "yunits", "yunit", "yunitlabel")
DATE_FIELDS = ("injectiondate", "dateacquired", "acquired", "rundate", "date")


def _normalize_field_name(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell).casefold()


def _is_metadata_field(key: str) -> bool:
    return key in (*SAMPLE_FIELDS, *DATE_FIELDS, "channel", "file", "path", "operator")


def parse_heading(block: NumericBlock, separator: str) -> Heading:
    """Return the heading of `block`, whose field separator is `separator`.

    A first numeric row that holds wavelengths is removed from `block`.
    """
    width = len(block.columns)
    rows_above = block.rows_above
    rows = [_align_heading_cells(row, block, separator) for row in rows_above]
    wavelengths = []
    if (wavelength_index := _find_wavelength_row(rows)) is not None:
        wavelengths = rows.pop(wavelength_index)
        rows_above = rows_above[:wavelength_index] + rows_above[wavelength_index + 1 :]
    heading_index = _find_heading_index(block, rows_above, rows)
    if separator == " ":
        rows_above = [TextRow(row.line, [" ".join(row.cells)]) for row in rows_above]
    if heading_index is None and (wavelengths := _pop_wavelength_row(block)):
        return Heading(["", *wavelengths], rows_above, "The first numeric row holds wavelengths.")
    if heading_index is None and separator == ",":
        check_decimal_commas(block.columns)
    if heading_index is None:
        return Heading([""] * width, rows_above, "No row above the numbers is a heading.")
    labels = rows[heading_index]
    reason = f"Line {rows_above[heading_index].line} is the heading."
    if (
        separator == ","
        and len(rows_above[heading_index].nonempty_cells)
        == len(rows_above[heading_index].cells)
        < width
        and not labels[-1]
    ):
        extra_column = block.columns[len(rows_above[heading_index].cells)]
        if is_time_label(labels[0]) and extra_column.first_cell.isdigit():
            raise InputError(
                "its rows have more values than its heading, so commas mark both decimals and "
                "columns. Save it with semicolons between the columns, or with decimal points."
            )
    if _is_unit_row(labels):
        units = [unit.strip("()[]-") if is_signal_unit(unit[1:-1]) else unit for unit in labels]
        if heading_index and _is_name_row(rows[heading_index - 1], units):
            heading_index -= 1
            labels = _join_names_and_units(rows[heading_index], units)
            reason = (
                f"Line {rows_above[heading_index].line} has the names, and the next line the units."
            )
    elif not any(labels[1:]):  # pandas writes the index name below the column names
        while heading_index and not rows[heading_index - 1][0] and all(rows[heading_index - 1][1:]):
            heading_index -= 1
            pairs = zip(rows[heading_index][1:], labels[1:], strict=True)
            labels = [labels[0], *(f"{name} ({below})" if below else name for name, below in pairs)]
    elif heading_index and _has_repeated_signal_label(labels):
        labels = _prefix_curve_names(rows[heading_index - 1], labels)
    labels = [_add_metadata_unit(label, rows_above[:heading_index]) for label in labels]
    first_times = block.columns[0].values[:2]
    if (
        not wavelengths
        and first_times[0] >= first_times[1]
        and (numbers := _pop_wavelength_row(block))
    ):
        wavelengths = ["", *numbers]
    if wavelengths:
        labels = [labels[0], *map(_add_wavelength, labels[1:], wavelengths[1:], strict=True)]
        reason += " A row below it gives wavelengths."
    return Heading(labels, rows_above[:heading_index], reason)


def _has_repeated_signal_label(labels: list[str]) -> bool:
    signal_labels = [label for label in labels if label and not is_time_label(label)]
    return len(set(signal_labels)) < len(signal_labels)


def _find_wavelength_row(rows: list[list[str]]) -> int | None:
    """Return the index of a row such as `,254,280` just below the heading, or None."""
    for index in range(max(1, len(rows) - 2), len(rows)):
        corner, *cells = rows[index]
        matches = [_WAVELENGTH.fullmatch(cell) for cell in cells if cell]
        if not matches or not all(matches) or is_value(corner) or is_time_label(corner):
            continue
        if any(is_time_label(row[0]) and any(row[1:]) for row in rows[max(0, index - 2) : index]):
            return index
    return None


def _add_wavelength(label: str, cell: str) -> str:
    """Return `label` with the wavelength in `cell`, and with its unit still last."""
    if not cell:
        return label
    name = cell.removesuffix("nm").strip().replace(",", ".") + " nm"
    if unit := parse_signal_unit(label):
        return f"{split_heading(label)[0] if label != unit else ''} {name} ({unit})".strip()
    return f"{label} {name}".strip()


def _pop_wavelength_row(block: NumericBlock) -> list[str]:
    """Remove a first row such as `0,254,280` from `block` and return its wavelengths, or []."""
    first_values = np.array([column.values[:4] for column in block.columns[1:]]).reshape(
        -1, min(4, block.size)
    )
    is_first_row_larger = (
        first_values.shape[0] > 1
        and (np.abs(first_values[:, 1:]).max(axis=1) < first_values[:, 0] / 20).all()
    )
    if not (
        is_first_row_larger
        and first_values[0, 0] >= 190
        and (np.diff(first_values[:, 0]) > 0).all()
    ):
        return []
    block.drop_first_row()
    return [f"{wavelength:g}" for wavelength in first_values[:, 0]]


def _prefix_curve_names(names: list[str], labels: list[str]) -> list[str]:
    """Prefix repeated `labels` with `names`, which has each curve's name over its first column."""
    if sum(map(bool, names)) < 2:
        return labels
    filled_names: Iterator[str] = accumulate(names, lambda previous, name: name or previous)
    prefixed_labels = []
    for name, label in zip(filled_names, labels, strict=True):
        if is_time_label(label) or not label:
            prefixed_labels.append(label)
        elif is_signal_unit(label):
            prefixed_labels.append(f"{name} ({label})")
        else:
            prefixed_labels.append(f"{name} {label}".strip())
    return prefixed_labels


def _align_heading_cells(row: TextRow, block: NumericBlock, separator: str) -> list[str]:
    """Return the cells of `row`, normalized, with exactly one for each column of `block`."""
    width = len(block.columns)
    first_column = block.columns[0]
    cells = [normalize_brackets(cell.strip()) for cell in row.cells]
    cells[0] = cells[0].lstrip("#% ") or ("#" if separator != " " and cells[0] == "#" else "")
    if first_column.kind == ColumnKind.CLOCK and is_clock(cells[0]):
        cells[0] = ""  # a serial monitor timestamps the heading too
    elif separator == " ":
        cells = [cell for cell in cells if cell]
    # R writes no heading cell for its column of row numbers.
    has_row_numbers = (np.diff(first_column.values[:20]) == 1).all() and _is_increasing(
        block.columns[-1 if width < 2 else 1].values
    )
    if len(cells) == width - 1 > 1 and has_row_numbers:
        cells = ["", *cells]
    if separator == " " and len(cells) != width:
        cells = []  # a sentence, or names with spaces in them
    return (cells + [""] * width)[:width]


def _is_increasing(values: Floats) -> bool:
    return bool((np.diff(values[:20]) > 0).all())


def _find_heading_index(
    block: NumericBlock, rows_above: list[TextRow], rows: list[list[str]]
) -> int | None:
    """Return the index in `rows` of the heading, or None.

    It is the last row above the numbers, unless damaged numeric rows follow it. Those are recorded
    as parse errors of their columns.
    """
    for index in range(len(rows) - 1, max(-1, len(rows) - _HEADING_SEARCH_ROWS), -1):
        is_index_name = (
            index > 0
            and parse_time_unit(rows[index][0])
            and not rows[index - 1][0]
            and all(rows[index - 1][1:])
        )
        if _is_heading(rows[index], block) or (is_index_name and not any(rows[index][1:])):
            if index < len(rows) - 1 and not any(map(is_time_label, rows[index])):
                return None
            for row, cells in zip(rows_above[index + 1 :], rows[index + 1 :], strict=True):
                for column, cell in zip(block.columns, cells, strict=True):
                    is_word = (
                        not (is_missing(cell) or is_value(cell)) and column.kind != ColumnKind.WORDS
                    )
                    if is_word and any(map(is_number, cells)):
                        column.record_parse_error(row.line, cell)
            return index
    return None


def _is_heading(cells: list[str], block: NumericBlock) -> bool:
    """Return True if `cells` can be the heading of `block`.

    Labels may be numbers, as in `time,210,254`, but `Run time (min),2` is metadata.
    """
    pairs = zip(cells, block.columns, strict=True)
    labels = [cell for cell, column in pairs if cell and column.kind != ColumnKind.WORDS]
    numbers = [cell for cell in labels if is_value(cell)]
    if len(labels) < 2 or not numbers:
        return len(labels) >= 2 or (
            len(labels) == 1 and bool(cells[0] and normalize_time_unit(cells[0]))
        )
    if is_value(cells[0]):
        return False
    if len(labels) > 2:
        return (
            not cells[0]
            or len(labels) - len(numbers) > 1
            or len(labels) > _MAX_METADATA_CELLS
            or is_time_label(cells[0])
            or _are_wavelengths(labels)
        )
    time_match = _PLAIN_TIME_LABEL.fullmatch(split_heading(cells[0], "s|min|ms")[0])
    return bool(time_match) and is_number(labels[1]) and 190 <= parse_number(labels[1]) <= 1100


def _are_wavelengths(cells: list[str]) -> bool:
    """Return True if `cells`, after a first such as `Wavelength`, ascend from 190 or more."""
    if not all(map(is_number, cells[1:])):
        return False
    numbers = [parse_number(cell) for cell in cells[1:]]
    return numbers == sorted(numbers) and numbers[0] >= 190


def _is_axis_unit(cell: str) -> bool:
    word = cell.strip("()[] ")
    return bool(normalize_time_unit(word) and parse_time_unit(cell)) or word.lower() in (
        "ml",
        "cv",
        "µl",
    )


def _is_unit_row(cells: list[str]) -> bool:
    return any(map(_is_axis_unit, cells)) or (
        all(is_signal_unit(cell.strip("()[]")) for cell in cells[1:]) and not cells[0].strip("-")
    )


def _is_name_row(cells: list[str], units: list[str]) -> bool:
    """Return True if `cells`, the row above `units`, has column names and not metadata.

    Such a row names the time axis, or has each curve's name above that curve's axis.
    """
    axis_indices = [index for index, unit in enumerate(units) if _is_axis_unit(unit)]
    if any(is_time_label(cell) or parse_volume_unit(cell) is not None for cell in cells):
        return sum(map(bool, cells)) > 1
    has_curve_names = all(cells[index] and not is_number(cells[index]) for index in axis_indices)
    has_signal_names = all(cells[1:]) and not cells[0]
    return has_signal_names or (
        has_curve_names
        and all(cell in ("", "0") for index, cell in enumerate(cells) if index not in axis_indices)
    )


def _join_names_and_units(names: list[str], units: list[str]) -> list[str]:
    labels = []
    for index, (name, unit) in enumerate(zip(names, units, strict=True)):
        if _is_axis_unit(unit) and not is_time_label(name):
            name = ""  # the name belongs to the adjacent curve
        elif name in ("", "0") and index and _is_axis_unit(units[index - 1]):
            name = names[index - 1]
        bare_unit = unit.strip("()[]-")
        is_marker = unit.startswith("(") and not _is_axis_unit(unit)  # UNICORN's `(Fractions)`
        if is_marker:
            labels.append(f"{name} ({unit})")
        elif name and bare_unit:
            labels.append(f"{name} ({bare_unit})")
        else:
            labels.append(name or bare_unit)
    return labels


def _add_metadata_unit(label: str, rows_above: list[TextRow]) -> str:
    """Return `label` with the unit that a row such as `UV,AU` or `Time,Second` gives for it."""
    if label and not (parse_time_unit(label) or parse_signal_unit(label)):
        for name, *values in (row.nonempty_cells for row in rows_above):
            is_time = bool(values) and is_time_label(label) and normalize_time_unit(values[-1])
            if name == label and values and (is_time or is_signal_unit(values[-1])):
                return " ".join([label, *values[:-1], f"({values[-1]})"])
    return label
