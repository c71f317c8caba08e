"""Exports a trace for other software."""

from pathlib import Path

import numpy as np

from elute.files.access import PathLike
from elute.files.output import write_atomically
from elute.files.text.labels import parse_signal_unit
from elute.files.vendors import allotrope_export, andi_export
from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.result import Result
from elute.model.trace import Trace
from elute.model.warnings import Code, CodedWarning

_ROWS_PER_WRITE = 100_000
_SUFFIXES = {"csv": ".csv", "cdf": ".cdf", "asm": ".json"}


@convert_arguments
def export(
    data: Trace | Result, out: PathLike, *, to: str, units: bool = False, overwrite: bool = False
) -> list[CodedWarning]:
    """Write a trace for other software.

    Args:
        data: A `Trace`, or a `Result`, whose peaks are included except in CSV.
        out: The output file.
        to: `"csv"`, `"cdf"` (ANDI) or `"asm"` (Allotrope).
        units: Add the signal unit to a CSV heading.
        overwrite: Replace an existing file.

    Returns:
        A warning for anything that the format could not store unchanged.
    """
    trace, peaks = (data.trace, data.peaks) if isinstance(data, Result) else (data, ())
    if to not in _SUFFIXES:
        raise InputError(f"cannot export to {to!r}. Choose csv, cdf or asm.")
    if trace.other_channels:
        raise InputError(
            "only one channel can be exported at a time. Select it with "
            f"{format_parameter('channel')}."
        )
    if np.isfinite(trace.signal).sum() < 2:
        raise InputError("the trace has fewer than two points, so there is nothing to export.")
    out = Path(out)
    suffix = _SUFFIXES[to]
    if out.suffix.lower() in {".csv", ".cdf", ".elute", ".xlsx"} - {suffix}:
        raise InputError(f"the extension of {out} does not match the format {to!r}. Use {suffix}.")
    inputs = data.details.inputs if isinstance(data, Result) else ()
    with write_atomically(out, overwrite, (trace.file, *inputs)) as temporary_path:
        if to == "csv":
            return _write_csv(trace, temporary_path, units)
        if to == "cdf":
            return andi_export.write_andi(trace, peaks, temporary_path)
        return allotrope_export.write_asm(trace, peaks, temporary_path)


def _write_csv(trace: Trace, path: Path, with_unit: bool) -> list[CodedWarning]:
    unit = " ".join((trace.signal_unit or "").split())
    heading = "signal"
    if unit and with_unit:
        heading = (
            f"signal ({unit})" if parse_signal_unit(f"signal ({unit})") else f"signal [{unit}]"
        )
    if set(heading) & set(',;"'):
        heading = '"' + heading.replace('"', '""') + '"'
    points = np.column_stack((trace.time_s.round(9), trace.signal))[np.isfinite(trace.signal)]
    # Without a byte order mark, Excel decodes a micro sign incorrectly.
    with path.open("w", encoding="ascii" if heading.isascii() else "utf-8-sig", newline="") as file:
        file.write(f"time_s,{heading}\n")
        for start in range(0, len(points), _ROWS_PER_WRITE):
            file.writelines(
                f"{time_s!r},{value!r}\n"
                for time_s, value in points[start:][:_ROWS_PER_WRITE].tolist()
            )
    if not unit or with_unit:
        return []
    message = (
        f"The signal unit, {unit}, was omitted. "
        f"To include it, export with {format_parameter('units', True)}."
    )
    return [Code.UNIT_LEFT_OUT(message)]
