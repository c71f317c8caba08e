"""Reads generic tables: each curve of each numeric block becomes a channel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from elute.files.source import Channel, NotATraceError, SourceFile, make_names_unique
from elute.files.text import clock, clock_jumps, serial_log, time_axis, volumes
from elute.files.text.blocks import NumericBlock, find_text_blocks
from elute.files.text.cells import is_last_line_truncated, is_value
from elute.files.text.column import BlockColumn, ColumnKind
from elute.files.text.headings import (
    DATE_FIELDS,
    SAMPLE_FIELDS,
    SIGNAL_UNIT_FIELDS,
    TIME_UNIT_FIELDS,
    Heading,
    parse_heading,
)
from elute.files.text.integer_wrap import unwrap_counts
from elute.files.text.labels import (
    is_signal_unit,
    is_status_label,
    is_time_label,
    normalize_time_unit,
    parse_signal_unit,
    parse_time_unit,
    parse_volume_unit,
    remove_enantiomer_suffix,
)
from elute.files.text.missing_codes import remove_missing_codes
from elute.files.text.multiplier import (
    SIGNAL_MULTIPLIER_FIELDS,
    TIME_MULTIPLIER_FIELDS,
    check_multiplier_scope,
    read_multiplier,
)
from elute.files.text.numbers import detect_decimal_mark
from elute.files.text.roles import (
    STATUS_REASON,
    ColumnRoles,
    TableCurve,
    assign_roles,
    describe_column,
)
from elute.model.errors import InputError
from elute.model.trace import Floats, Provenance, Trace
from elute.model.units import find_conversion_factor
from elute.model.warnings import Code, CodedWarning

# A block with fewer rows, and under a tenth of the longest block's, is a timetable or similar.
_MIN_TRACE_ROWS = 50


@dataclass(frozen=True)
class TraceTable:
    """A numeric block, with its heading and the properties of its file."""

    block: NumericBlock
    heading: Heading
    source: SourceFile
    format: str = "table"
    time_unit: str | None = None  # implied by the file format
    warnings: tuple[CodedWarning, ...] = ()
    signal_unit: str | None = None  # stated outside the table
    file_labels: frozenset[str] = frozenset()  # of every table in its file


def can_read(source: SourceFile) -> bool:
    return source.is_text


def list_channels(source: SourceFile) -> list[Channel]:
    return build_channels(parse_tables(source))


def parse_tables(source: SourceFile) -> list[TraceTable]:
    """Return a table for each numeric block in the text of `source`."""
    text, warnings = serial_log.remove_nul_bytes(source.text)
    if labelled := serial_log.parse_labelled_values(text):
        text = labelled.text
        warnings += labelled.warnings
    if is_last_line_truncated(text):
        text = text[: text.rindex("\n") + 1]
        warnings.append(
            Code.FILE_TRUNCATED(
                "The file looks truncated: its last line is incomplete, and was omitted."
            )
        )
    blocks, separator = find_text_blocks(text, "\t" if labelled else None)
    tables = []
    for block in blocks:
        if labelled:
            heading = Heading(labelled.labels, block.rows_above, "Each value has its own label.")
        else:
            heading = parse_heading(block, separator)
        tables.append(TraceTable(block, heading, source, warnings=tuple(warnings)))
    return tables


def build_channels(tables: Sequence[TraceTable]) -> list[Channel]:
    """Return a channel for each curve in `tables`. Raises NotATraceError if there is none."""
    trace_tables = []
    errors = list[InputError]()
    file_labels = frozenset(label for table in tables for label in table.heading.labels)
    for table in tables:
        unscaled_warnings = check_multiplier_scope(table.heading, tables[0].heading)
        table = replace(table, warnings=(*table.warnings, *unscaled_warnings))
        try:
            roles = assign_roles(table.block, table.heading.labels)
            trace_tables.append((replace(table, file_labels=file_labels), roles))
        except NotATraceError as error:  # such as a table of peaks, below the trace
            errors.append(error)
    if not trace_tables:
        raise next(iter(errors), None) or NotATraceError(
            "no trace was found in it. Elute reads its own runs, the formats in "
            "docs/reference/files.md, and "
            "tables with a column of times and a column of signal, such as `time_s,signal`."
        )
    max_row_count = max(table.block.size for table, _ in trace_tables)
    table_channels = []
    for number, (table, roles) in enumerate(trace_tables, 1):
        is_short = table.block.size < min(_MIN_TRACE_ROWS, max_row_count / 10)
        title = table.heading.title if len(trace_tables) > 1 else ""
        if len(trace_tables) > 1 and not (title or any(table.heading.labels)):
            title = f"block {number}"
        for curve in roles.curves:
            name = _build_channel_name(table, roles, curve, title)
            reason = f"it has only {table.block.size} rows" if is_short else curve.exclusion_reason
            if (
                not reason
                and title
                and is_status_label(f"{title} {table.heading.labels[curve.signal]}")
            ):
                reason = STATUS_REASON
            table_channels.append(
                Channel(name, partial(_load_trace, table, roles, curve), not reason, reason)
            )
    return make_names_unique(table_channels)


def _build_channel_name(
    table: TraceTable, roles: ColumnRoles, curve: TableCurve, title: str
) -> str:
    label = table.heading.labels[curve.signal]
    is_only_signal = all(other.signal == curve.signal for other in roles.curves)
    label_parts = (
        [] if is_only_signal and (title or curve.key) else [label or f"column {curve.signal + 1}"]
    )
    return ": ".join(filter(None, (title, curve.key, *label_parts)))


def _load_trace(table: TraceTable, roles: ColumnRoles, curve: TableCurve) -> Trace:
    block = table.block
    heading = table.heading
    axis = block.columns[curve.axis]
    column = block.columns[curve.signal]
    axis_values = axis.get_checked_values()[curve.rows]
    signal = column.get_checked_values()[curve.rows]
    lines = block.lines[curve.rows]
    signal, repair_warnings = _repair_signal(table, roles, curve, signal)
    signal, unit = _normalize_signal_unit(table, curve, signal)
    if len(roles.curves) > 1:  # a shorter curve may be padded with blanks or zeros
        is_measured = np.isfinite(signal) & ((signal != 0) | (axis_values != 0))
        end = signal.size - int(is_measured[::-1].argmax())
        axis_values = axis_values[:end]
        signal = signal[:end]
        lines = lines[:end]
    times, signal = _read_axis(table, roles, curve, axis_values, signal, lines)
    reasons = (
        f"Its numbers are on lines {lines.min():,} to {lines.max():,}.",
        heading.reason,
        *roles.reasons,
        roles.axes[curve.axis],
        times.reason,
        f"{describe_column(heading.labels, curve.signal)} is the signal. "
        + (f"Its unit is written as {unit}." if unit else "It has no stated unit."),
    )
    provenance = Provenance(
        format=table.format,
        sample=heading.find_metadata(*SAMPLE_FIELDS),
        injected=heading.find_metadata(*DATE_FIELDS),
        injection_volume_ul=heading.read_injection_volume_ul(
            detect_decimal_mark([axis.first_cell, column.first_cell])
        ),
        reasons=reasons,
    )
    warnings = (*table.warnings, *times.warnings, *repair_warnings, *_warn_of_skipped_lines(table))
    for cell in filter(None, (axis.assumed_decimal, column.assumed_decimal)):
        warnings += (
            Code.UNIT_ASSUMED(
                f"The point in {cell} was read as a decimal point, not a thousands separator."
            ),
        )
    return Trace(times.time_s, signal, unit, provenance=provenance, warnings=warnings)


def _repair_signal(
    table: TraceTable, roles: ColumnRoles, curve: TableCurve, logged: Floats
) -> tuple[Floats, list[CodedWarning]]:
    """Return the signal with its wraps, missing-value codes and multiplier accounted for."""
    if curve.exclusion_reason:  # a valve's state or a setpoint does jump between fixed values
        return logged, []
    signal, wrap_warnings = unwrap_counts(logged)
    signal, code_warnings = remove_missing_codes(signal, logged)
    columns = list(dict.fromkeys(other.signal for other in roles.curves))
    multiplier, warnings = read_multiplier(
        table.heading, SIGNAL_MULTIPLIER_FIELDS, columns.index(curve.signal), len(columns)
    )
    return signal * multiplier, [*wrap_warnings, *code_warnings, *warnings]


def _read_axis(
    table: TraceTable,
    roles: ColumnRoles,
    curve: TableCurve,
    values: Floats,
    signal: Floats,
    lines: NDArray[np.int32],
) -> tuple[time_axis.ConvertedTimes, Floats]:
    """Return the rising times for the axis's `values`, and `signal` in their order."""
    axis = table.block.columns[curve.axis]
    label = table.heading.labels[curve.axis]
    requested_unit = table.source.time_unit
    if not (is_finite := np.isfinite(values)).all():
        values = values[is_finite]
        signal = signal[is_finite]
        lines = lines[is_finite]
    unit = table.time_unit or parse_time_unit(label) or requested_unit
    warnings: list[CodedWarning] = []
    times = None
    if axis.kind == ColumnKind.CLOCK:
        if clock.is_time_of_day(axis.first_cell) and not clock.has_time_zone(axis.first_cell):
            values, warnings = clock_jumps.remove_clock_changes(values, clock_jumps.HOUR_S, lines)
        times = time_axis.convert_clock_times(values, axis.first_cell, label, requested_unit)
    elif unit in (None, "s") and (time_s := time_axis.parse_hhmmss(values, label)) is not None:
        time_s, warnings = clock_jumps.remove_clock_changes(time_s, clock_jumps.HOUR_S, lines)
        times = time_axis.convert_hhmmss_times(time_s)
    elif not unit and values.size and time_axis.are_spreadsheet_dates(values):
        values, warnings = clock_jumps.remove_clock_changes(values, 1 / 24, lines)
    else:
        multiplier, warnings = read_multiplier(table.heading, TIME_MULTIPLIER_FIELDS, 0, 1)
        values = values * multiplier
    if times:
        time_s, signal, order_warnings = time_axis.normalize_time_order(times.time_s, signal, lines)
        times = times._replace(time_s=time_s)
    else:
        values, signal, order_warnings = time_axis.normalize_time_order(values, signal, lines)
        times = _convert_axis(table, roles, curve, values)
    return times._replace(warnings=(*times.warnings, *warnings, *order_warnings)), signal


def _warn_of_skipped_lines(table: TraceTable) -> list[CodedWarning]:
    """Return a warning for each kind of line that was skipped."""
    numeric_rows = [
        row for row in table.heading.rows_above[-1:] if all(map(is_value, row.nonempty_cells))
    ]
    rows = [
        row for row in numeric_rows if len(row.nonempty_cells) > 1 and not any(table.heading.labels)
    ]
    rows_above = table.block.rows_above
    if (
        rows_above[1:]
        and is_value(rows_above[-1].cells[0])
        and any(map(is_time_label, rows_above[-2].cells))
    ):
        rows = rows_above[-1:]  # a damaged first row, just below the heading
    warnings = []
    if lines := [row.line for row in (*rows, *table.block.skipped)]:
        line_numbers = serial_log.format_line_numbers(lines)
        warnings.append(
            Code.TABLE_PART_UNUSED(f"Line {line_numbers} is not a data point, and was skipped.")
        )
    if table.block.overlong_lines:
        line_numbers = serial_log.format_line_numbers(table.block.overlong_lines)
        warnings.append(
            Code.TABLE_PART_UNUSED(
                f"Line {line_numbers} has too many values, as if a line ending was lost, "
                "and was skipped."
            )
        )
    return warnings


def _find_unit_column(
    table: TraceTable, column: int, is_unit: Callable[[str], object]
) -> BlockColumn | None:
    """Return the column after index `column`, if `is_unit` accepts all its cells."""
    following = table.block.columns[column + 1 : column + 2]
    return (
        following[0]
        if following and following[0].words and all(map(is_unit, following[0].words))
        else None
    )


def _normalize_signal_unit(
    table: TraceTable, curve: TableCurve, signal: Floats
) -> tuple[Floats, str | None]:
    """Return `signal` in a single unit, and that unit. An autoranging meter logs one per row."""
    if not (unit_column := _find_unit_column(table, curve.signal, is_signal_unit)):
        metadata_unit = table.heading.find_metadata(*SIGNAL_UNIT_FIELDS) or ""
        stated_unit = parse_signal_unit(table.heading.labels[curve.signal]) or parse_signal_unit(
            metadata_unit
        )
        return signal, table.signal_unit or stated_unit
    units = list(unit_column.words)
    unit_indices = unit_column.values[curve.rows]
    used_indices = np.unique(unit_indices[np.isfinite(unit_indices)]).astype(int).tolist() or [0]
    first_unit = units[used_indices[0]]
    signal = signal.copy()
    for index in used_indices[1:]:
        if not (scale := find_conversion_factor(units[index], first_unit)):
            raise InputError(f"its signal is in {first_unit} and in {units[index]}. Use one unit.")
        signal[unit_indices == index] *= scale
    return signal, first_unit


def _convert_axis(
    table: TraceTable, roles: ColumnRoles, curve: TableCurve, values: Floats
) -> time_axis.ConvertedTimes:
    """Convert `values`, the times or volumes of `curve`'s axis, to seconds."""
    label = table.heading.labels[curve.axis]
    source = table.source
    label = remove_enantiomer_suffix(label, table.file_labels)
    unit_column = _find_unit_column(table, curve.axis, normalize_time_unit)
    stated_unit = parse_time_unit(label) or parse_time_unit(
        table.heading.find_metadata(*TIME_UNIT_FIELDS) or ""
    )
    if unit_column and len(unit_column.words) > 1:
        raise InputError(f"its times are in {' and '.join(unit_column.words)}. Use one unit.")
    stated_unit = stated_unit or (
        normalize_time_unit(unit_column.first_cell) if unit_column else None
    )
    if table.time_unit and not stated_unit:
        return time_axis.convert_fixed_unit_times(values, table.time_unit)
    unit = None if parse_time_unit(label) else parse_volume_unit(label)
    is_time = stated_unit or source.time_unit or is_time_label(label)
    if unit is None and (is_time or not source.flow_ml_min):
        return time_axis.convert_numeric_times(values, label, stated_unit, source.time_unit)
    flow_columns = [(flow.axis, flow.signal) for flow in roles.flows]
    return volumes.convert_to_times(
        values, unit, table.block, table.heading, label, flow_columns, source.flow_ml_min
    )
