"""Step 3 of reading a table: assigns a role to each column, and records the reason."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elute.files.source import NotATraceError
from elute.files.text.blocks import NumericBlock
from elute.files.text.column import MAX_DISTINCT_WORDS, BlockColumn, ColumnKind
from elute.files.text.labels import (
    get_flow_factor,
    is_status_label,
    is_time_label,
    parse_signal_unit,
    parse_time_unit,
    parse_volume_unit,
)
from elute.files.text.peak_table import AREA_LABEL, check_not_peak_table
from elute.model.errors import InputError
from elute.model.trace import Floats

STATUS_REASON = "it is an instrument status signal"
_ROW_NUMBER_LABEL = re.compile(r"(?i)\W*(|index|idx|id|n|no|nr|row|point|scan|sample|unnamed.*)\W*")
_GROUP_KEY_LABEL = re.compile(
    r"(?i)channel|detector|wavelength|lambda|m/?z|trace|curve|sample|run|^id$|^nm$"
)
_SPECTRAL_AXIS_LABEL = re.compile(r"(?i)^\W*(wavelength|wellenlänge|wavenumber|lambda|m/z|nm\b)")
_NON_ELUENT_FLOW_LABEL = re.compile(r"(?i)sample\W?(pump\W?)?flow|max|limit")


class TableCurve(NamedTuple):
    """The location of one trace in a block."""

    axis: int  # index of the column of times or volumes
    signal: int  # index of the signal column
    exclusion_reason: str = ""  # why it is not a detector; empty if it is one
    key: str = ""  # the name of the trace, in a long-format table
    rows: NDArray[np.intp] | slice = slice(None)


@dataclass
class ColumnRoles:
    curves: list[TableCurve] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    axes: dict[int, str] = field(default_factory=dict)  # the reason, by column index
    flows: list[TableCurve] = field(default_factory=list)


def describe_column(labels: list[str], index: int) -> str:
    """Return a reference to column `index` for a message, with its label from `labels`."""
    return f"Column {index + 1}" + (f", {labels[index]!r}," if labels[index] else "")


def assign_roles(block: NumericBlock, labels: list[str]) -> ColumnRoles:
    """Return the axes and curves of `block`, whose column labels are `labels`.

    Raises NotATraceError if the block is another kind of table.
    """
    columns = block.columns
    roles = ColumnRoles()
    numeric_indices = [
        index
        for index, column in enumerate(columns)
        if column.kind in (ColumnKind.NUMBERS, ColumnKind.CLOCK)
    ]
    for index in numeric_indices[: len(numeric_indices) - 2]:
        if _is_row_number_column(columns, numeric_indices, index, labels):
            numeric_indices.remove(index)
            roles.reasons.append(f"{describe_column(labels, index)} is a row counter.")
    axes = _find_axes(columns, labels, numeric_indices)
    if len(numeric_indices) < 2:
        raise NotATraceError("it needs a column of times and a column of signal, both as numbers.")
    if _SPECTRAL_AXIS_LABEL.search(labels[next(iter(axes))]):
        raise NotATraceError(
            "its rows are wavelengths or masses, not times. Put one time on each line."
        )
    check_not_peak_table(columns, labels, next(iter(axes)))
    signal_indices = [
        index for index in numeric_indices if index not in axes and not labels[index].endswith("))")
    ]
    if not signal_indices:
        raise InputError("it has times but no signal. Add a column headed `signal`.")
    key_indices, groups = _group_long_format_rows(columns, labels, next(iter(axes)), signal_indices)
    roles.reasons += [
        f"{describe_column(labels, index)} identifies the traces." for index in key_indices
    ]
    for index in (candidate for candidate in signal_indices if candidate not in key_indices):
        axis = _select_axis(index, list(axes), columns, labels)
        reason = (
            _explain_non_detector(columns[index], labels[index]) if len(signal_indices) > 1 else ""
        )
        roles.curves += [TableCurve(axis, index, reason, key, rows) for key, rows in groups.items()]
        if get_flow_factor(
            parse_signal_unit(labels[index]) or ""
        ) and not _NON_ELUENT_FLOW_LABEL.search(labels[index]):
            roles.flows.append(roles.curves[-1])
    roles.axes = {
        index: f"{describe_column(labels, index)} is the axis, because {reason}."
        for index, reason in axes.items()
    }
    for index in range(len(columns)):
        if index in axes and all(curve.axis != index for curve in roles.curves):
            roles.reasons.append(
                f"{describe_column(labels, index)} is an axis with no signal column."
            )
        elif labels[index].endswith("))") or (
            columns[index].kind == ColumnKind.WORDS and index not in key_indices
        ):
            roles.reasons.append(
                f"{describe_column(labels, index)} holds text or markers, and is not used."
            )
        elif labels[index] and columns[index].kind == ColumnKind.EMPTY:
            roles.reasons.append(
                f"{describe_column(labels, index)} is empty, or holds formulas with no values."
            )
    return roles


def _is_monotonic(values: Floats, min_fraction: float = 0.98) -> bool:
    """Return True if at least `min_fraction` of the steps of `values` have the same sign."""
    steps = np.diff(values[:20_000])
    steps = steps[np.isfinite(steps)]
    return steps.size > 0 and bool(max((steps > 0).mean(), (steps < 0).mean()) >= min_fraction)


def _is_row_number_column(
    columns: list[BlockColumn], numeric_indices: list[int], index: int, labels: list[str]
) -> bool:
    if (
        not _ROW_NUMBER_LABEL.fullmatch(labels[index])
        or not (np.diff(columns[index].values[:99]) == 1).all()
    ):
        return False
    others = (columns[other].values for other in numeric_indices if other != index)
    has_time_axis = any(map(is_time_label, labels)) or _is_monotonic(next(others), 1)
    return has_time_axis and (bool(labels[index]) or index == 0)


def _find_axes(
    columns: list[BlockColumn], labels: list[str], numeric_indices: list[int]
) -> dict[int, str]:
    """Map the index of each time or volume column to the reason for choosing it."""
    axes = {}
    for index in numeric_indices:
        if columns[index].kind == ColumnKind.CLOCK:
            axes[index] = "it is in clock format"
        elif is_time_label(labels[index]):
            axes[index] = "its heading names a time"
        elif parse_volume_unit(labels[index]) is not None:
            axes[index] = "its heading names a volume"
    if axes:
        # Keep the monotonic candidates and any with the same label: not `Dwell time`, say.
        monotonic_labels = {
            labels[index] for index in axes if _is_monotonic(columns[index].values, 0.7)
        }
        return {
            index: reason for index, reason in axes.items() if labels[index] in monotonic_labels
        } or dict([min(axes.items())])
    for index, label in enumerate(labels):
        if columns[index].kind == ColumnKind.WORDS and is_time_label(label):
            raise InputError(
                f"its time format, as in {columns[index].first_cell[:40]!r}, is not supported. "
                "Write the times as numbers, or in clock format: 10:30:05.25."
            )
    if len(numeric_indices) > 3 and all(
        _is_monotonic(columns[index].values, 1) for index in numeric_indices[::2]
    ):
        return dict.fromkeys(numeric_indices[:-1:2], "it increases, as every second column does")
    return dict.fromkeys(numeric_indices[:1], "it is the first column")


def _select_axis(
    signal: int, axes: list[int], columns: list[BlockColumn], labels: list[str]
) -> int:
    """Return the index of the axis for column `signal`: the nearest of `axes` on its left.

    Among adjacent axes, elapsed times in a stated unit are preferred.
    """
    candidates = [max((index for index in axes if index < signal), default=axes[0])]
    for direction in (-1, 1):
        index = candidates[0] + direction
        while 0 <= index < len(columns) and (
            index in axes or columns[index].kind == ColumnKind.WORDS
        ):
            if index in axes:
                candidates.append(index)
            index += direction
    # Exclude adjacent axes that belong to a shorter curve.
    candidates = [
        index
        for index in candidates
        if index == candidates[0] or _has_axis_for_all_points(columns, index, signal)
    ]

    def get_sort_key(index: int) -> tuple[bool, ...]:
        is_volume = parse_volume_unit(labels[index]) is not None
        is_timestamp = columns[index].kind == ColumnKind.CLOCK or columns[index].values[0] > 1e8
        return is_volume, is_timestamp, not parse_time_unit(labels[index])

    return min(sorted(candidates), key=get_sort_key)


def _has_axis_for_all_points(columns: list[BlockColumn], axis: int, signal: int) -> bool:
    return bool(np.isnan(columns[axis].values).sum() <= np.isnan(columns[signal].values).sum())


def _group_long_format_rows(
    columns: list[BlockColumn], labels: list[str], axis: int, signal_indices: list[int]
) -> tuple[list[int], dict[str, NDArray[np.intp] | slice]]:
    """Return the key columns of a long-format table, and the rows of each trace by name.

    Any other table has no key columns and one unnamed group.
    """
    times = columns[axis].values
    text_indices = [
        index for index, column in enumerate(columns) if 1 < len(column.words) < MAX_DISTINCT_WORDS
    ]
    named_indices = [index for index in signal_indices if _GROUP_KEY_LABEL.search(labels[index])]
    is_ordered = _is_monotonic(times, 1) and not (np.diff(times) < 0).any()
    key_candidates = [[index] for index in (*text_indices, *named_indices)] + [
        text_indices,
        text_indices + named_indices[:1],
        text_indices + named_indices,
    ]
    for key_indices in (
        candidate
        for candidate in key_candidates
        if candidate and set(signal_indices) - set(candidate)
    ):
        values = np.column_stack([columns[index].values for index in key_indices])
        if not np.isfinite(values).all() or len(
            np.unique(values[: MAX_DISTINCT_WORDS * 3], axis=0)
        ) > min(MAX_DISTINCT_WORDS, times.size / 3):
            continue
        unique_keys, first_rows, group_indices = np.unique(
            values, return_index=True, return_inverse=True, axis=0
        )
        # A column that rarely changes while time increases labels the phases of a single run.
        if len(unique_keys) < 2 or (
            is_ordered and np.count_nonzero(np.diff(group_indices)) < times.size / 4
        ):
            continue
        group_rows = np.split(
            group_indices.argsort(kind="stable"), np.bincount(group_indices).cumsum()[:-1]
        )
        if len(unique_keys) <= MAX_DISTINCT_WORDS and all(
            rows.size > 2 and _is_monotonic(times[rows]) for rows in group_rows
        ):
            column_words = [list(columns[index].words) for index in key_indices]
            names = (
                " ".join(
                    words[int(value)] if words else f"{value:g}"
                    for words, value in zip(column_words, key, strict=True)
                )
                for key in unique_keys
            )
            groups = sorted(
                zip(first_rows, names, group_rows, strict=True), key=lambda group: group[0]
            )
            return key_indices, {name: rows for _, name, rows in groups}
    return [], {"": slice(None)}


def _explain_non_detector(column: BlockColumn, label: str) -> str:
    """Return the reason why `column`, headed `label`, is not a detector signal, or ""."""
    if is_status_label(label):
        return STATUS_REASON
    if is_time_label(label) or AREA_LABEL.search(label) or label.lower() == "peak":
        return "its heading names a time or a peak metric"
    values = column.values[np.isfinite(column.values)]
    if not values.size or not np.ptp(values):
        return "it is constant"
    if np.isin(values, (0, 1)).all():
        return "it is an on/off signal"
    return "it is a counter" if values.size > 20 and (np.diff(values) >= 1).all() else ""
