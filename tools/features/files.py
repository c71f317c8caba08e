"""Reading, inspecting and exporting traces."""

from functools import partial
from pathlib import Path

import numpy as np

import elute
from features.case import Action, Case
from features.traces import write_trace

_ROWS_PER_WRITE = 200_000
# The format of a row, and the decimal mark.
_TABLE_FORMATS = {
    "decimal points": ("{:.2f},{:.4f}", "."),
    "decimal commas": ("{:.2f};{:.4f}", ","),
    "quoted decimal commas": ('"{:.2f}","{:.4f}"', ","),
}


def prepare_reading(row_format: str, decimal_mark: str, directory: Path, scale: int) -> Action:
    """200,000 rows for each unit of `scale`."""
    path = directory / "table.csv"
    generator = np.random.default_rng(0)
    with path.open("w", newline="\r\n") as file:
        file.write("time_s;signal\n" if ";" in row_format else "time_s,signal\n")
        for index in range(scale):
            time_s = (index * _ROWS_PER_WRITE + np.arange(_ROWS_PER_WRITE)) / 100
            signal = generator.normal(50, 9, time_s.size)
            rows = map(row_format.format, time_s.tolist(), signal.tolist(), strict=True)
            file.write("\n".join(rows).replace(".", decimal_mark) + "\n")
    return partial(elute.read, path)


def prepare_command(arguments: str, directory: Path, scale: int) -> list[str]:
    """An hour at 20 Hz with 60 peaks, for each unit of `scale`."""
    write_trace(directory / "run.csv", 60 * scale)
    return arguments.split()


def prepare_export(file_type: str, directory: Path, scale: int) -> Action:
    trace = elute.read(write_trace(directory / "run.csv", 60 * scale))
    return partial(elute.export, trace, f"exported.{file_type}", to=file_type)


CASES = [
    *(
        Case(f"read, {name}", "Python", partial(prepare_reading, *table_format))
        for name, table_format in _TABLE_FORMATS.items()
    ),
    Case("inspect", "command", partial(prepare_command, "inspect run.csv")),
    Case("init --from", "command", partial(prepare_command, "init --from run.csv")),
    Case("export", "command", partial(prepare_command, "export run.csv --to cdf --out run.cdf")),
    Case("export as ANDI", "Python", partial(prepare_export, "cdf")),
    Case("export as CSV", "Python", partial(prepare_export, "csv")),
]
