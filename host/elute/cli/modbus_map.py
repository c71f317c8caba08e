from pathlib import Path
from typing import Annotated

from typer import Argument

import elute
from elute.cli import options
from elute.cli.output import print_json, print_message
from elute.model.errors import escape_control_characters


def modbus_map(
    method: Annotated[Path, Argument(help="Method that `elute monitor` runs.")],
    calibration: options.Calibration = None,
    as_json: options.SummaryJson = False,
) -> None:
    """Print every Modbus register that `monitor --modbus-port` serves for a method."""
    rows = elute.modbus_map(method, calibration=calibration)
    if as_json:
        print_json({"registers": rows})
        return
    print_message("Input registers, numbered from 0. A 32-bit value has its high word first.")
    for row in rows:
        place = f"{row['place']}: " if row["place"] else ""
        print(
            escape_control_characters(
                f"{row['register']:>6}  {row['type']:<8} {place}{row['holds']}"
            )
        )
