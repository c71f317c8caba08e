"""Reads a table of injection times."""

from pathlib import Path

from elute.files.tables.columns import ColumnSpec
from elute.files.tables.sheet import read_sheet
from elute.model.method.multiplexing import MAX_INJECTIONS

_TIME = ColumnSpec("time_s", ("t", "injection_time"), unit="s")


def read_injections(path: Path) -> list[float]:
    """Return the injection times in the table `path`, in seconds."""
    sheet = read_sheet(path, [_TIME], [_TIME.key], MAX_INJECTIONS)
    times_s = sheet.parse_numbers(_TIME.key)
    if None in times_s:
        raise sheet.make_row_error(
            times_s.index(None), "the row has no time. Enter one, or remove the row."
        )
    return [time_s or 0.0 for time_s in times_s]
