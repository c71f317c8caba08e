from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import elute
from elute.cli.options import Channel, TimeUnit
from elute.cli.studies import wrap_study_command
from elute.model.errors import InputError

HELP = "Study a detector, or two in series."


@wrap_study_command
def step(
    file: Annotated[Path, Argument(help="Recording of a step or a square wave.")],
    channel: Channel = None,
    time_unit: TimeUnit = None,
) -> elute.Study:
    """Identify the filter and its time constant from a step response."""
    return elute.step_response(elute.read(file, channel=channel, time_unit=time_unit))


@wrap_study_command
def advise(
    width_s: Annotated[float, Option(help="Half-height width of the narrowest peak.")],
    time_constant_s: Annotated[
        float | None, Option(help="Detector time constant, to predict its effect.")
    ] = None,
) -> elute.Study:
    """Recommend a sampling rate and a filter for a peak width."""
    return elute.sampling_advice(width_s, time_constant_s=time_constant_s)


@wrap_study_command
def ratio(
    files: Annotated[list[Path], Argument(help="One file with two channels, or two files.")],
    channel: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Specify twice; the first two channels by default."),
    ] = None,
    delay_s: Annotated[
        float | None, Option(help="Delay of the second channel; measured by default.")
    ] = None,
    method: Annotated[Path | None, Option(help="Method for integrating both channels.")] = None,
    time_unit: TimeUnit = None,
) -> elute.Study:
    """Align two channels in series, and calculate their ratio."""
    if len(files) > 2 or len(channel or "12") != 2:
        raise InputError(
            "a ratio needs two channels. Specify one or two files, and --channel twice or not at "
            "all."
        )
    names = channel or ["1", "1" if files[1:] else "2"]
    first = elute.read(files[0], channel=names[0], time_unit=time_unit)
    if not (channel or files[1:]) and first.channel_count < 2:
        raise InputError(f"{files[0]} has one channel. Add the other detector's file.")
    second = elute.read(files[-1], channel=names[1], time_unit=time_unit)
    return elute.compare_channels(first, second, method, delay_s=delay_s)


@wrap_study_command
def probe(
    table: Annotated[
        Path | None, Argument(help="Table with the columns depth_um and conductance_us.")
    ] = None,
    disk_um: Annotated[float | None, Option(help="Disk radius, instead of a table.")] = None,
    gap_um: Annotated[float | None, Option(help="Width of the insulator around the disk.")] = None,
    ring_um: Annotated[float | None, Option(help="Width of the ring electrode.")] = None,
    conductivity_us_per_cm: Annotated[
        float | None, Option(help="Conductivity of the liquid.")
    ] = None,
) -> elute.Study:
    """Calculate a ring-disk probe's safe depth and cell constant."""
    return elute.ring_disk_probe(
        table,
        disk_um=disk_um,
        gap_um=gap_um,
        ring_um=ring_um,
        conductivity_us_per_cm=conductivity_us_per_cm,
    )


@wrap_study_command
def membrane(
    transferred_percent: Annotated[float, Option(help="Measured transfer of a compound.")],
    length_cm: Annotated[float, Option(help="Length of the measured membrane.")],
    new_length_cm: Annotated[
        float | None, Option(help="Length for which to predict the transfer.")
    ] = None,
) -> elute.Study:
    """Predict the transfer through a membrane of another length."""
    return elute.membrane_transfer(transferred_percent, length_cm, new_length_cm=new_length_cm)


COMMANDS = (step, advise, ratio, probe, membrane)
