from pathlib import Path
from typing import Annotated

from typer import Option

import elute
from elute.cli.output import print_message


def flash(
    port: Annotated[str | None, Option(help="Serial port; detected by default.")] = None,
    board: Annotated[
        Path | None,
        Option(help="Board configuration to install; `elute init --board` writes one."),
    ] = None,
) -> None:
    """Install or update the firmware on a Pico."""
    summary = elute.flash(port, board=board, on_copy=lambda name: print_message(f"copying {name}"))
    if summary.kept_as:
        print_message(f"The board's previous main.py was renamed to {summary.kept_as}.")
    print(
        f"Firmware {summary.firmware} is verified and running on {summary.port}, set up for the "
        f"{summary.adc}: "
        f"{len(summary.copied)} file(s) copied, {len(summary.unchanged)} unchanged."
    )
