import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import elute
from elute.cli.live import display_live, stop_on_signals
from elute.cli.options import Port, SimulatedBoard
from elute.cli.output import print_message
from elute.model.errors import escape_control_characters
lazy from elute.instrument.live_signal import Progress
lazy from elute.report.run.live import LiveWatch


def watch(
    method: Annotated[
        Path | None, Argument(help="Method, for its rate and channels. Its events are not run.")
    ] = None,
    port: Port = None,
    duration_s: Annotated[
        float | None, Option(help="Stop after this time; by default, at Ctrl-C.")
    ] = None,
    board: SimulatedBoard = None,
) -> None:
    """Show the live signal, without injecting.

    The plot shows the last minute. No file is written, and no output but a chopper's is switched.
    Into a pipe, it prints the time, the channel and the mean about four times a second.
    """
    view = LiveWatch()
    display = display_live(view) if sys.stdout.isatty() else nullcontext(False)
    with stop_on_signals() as stop, display as is_drawn:
        elute.watch(
            view.add if is_drawn else _print_reading,
            method,
            port=port,
            board=board,
            duration_s=duration_s,
            on_notice=print_message,
            stop=stop,
        )


def _print_reading(progress: Progress) -> None:
    mean = sum(progress.signal) / len(progress.signal)
    cells = [f"{progress.time_s:.2f} s", progress.channel, f"{mean:.7g} {progress.signal_unit}"]
    if progress.clipped:
        cells.append("saturated")
    print("\t".join(map(escape_control_characters, cells)), flush=True)
