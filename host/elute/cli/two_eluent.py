from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option

import elute
from elute.cli import options
from elute.cli.option_groups import expand_option_groups
from elute.cli.output import Outputs, print_json, print_warnings
from elute.model.errors import InputError, escape_control_characters
lazy from elute.report.render.terminal import print_table
lazy from elute.report.two_eluent.tables import build_two_eluent_tables, describe_two_eluent_fits


class SliceOptions(NamedTuple):
    """The options of `two-eluent` for an unresolved sample."""

    slices: Annotated[
        bool, Option("--slices", help="Solve an unresolved sample in time slices.")
    ] = False
    slice_s: Annotated[float | None, Option(help="With --slices: slice width.")] = None
    dead_time_s: Annotated[
        float | None, Option(help="With --slices: dead time in the first eluent.")
    ] = None
    feature: Annotated[
        list[str] | None,
        Option(metavar="T1:T2", help="With --slices: one feature's time in each eluent."),
    ] = None
    region: Annotated[
        list[str] | None,
        Option(metavar="START:END", help="With --slices: a fraction to sum, in seconds."),
    ] = None
    molar_volumes: Annotated[
        Path | None, Option(help="With --slices: table of rt_s and molar_volume_ml, for moles.")
    ] = None


class RunOptions(NamedTuple):
    """How `two-eluent` reads and integrates a table's runs."""

    method: Annotated[Path | None, Option(help="Method for integrating the runs.")] = None
    channel: options.Channel = None
    time_unit: options.TimeUnit = None


class OutputOptions(NamedTuple):
    """The output files of `two-eluent`."""

    out: options.Out = None
    report: options.Report = None
    force: options.Force = False


@expand_option_groups
def two_eluent(
    *,
    table: Annotated[Path, Argument(help="Table of areas, or of runs.")],
    detector: Annotated[
        str | None,
        Option(
            metavar="ri|absorbance|conductivity",
            help="Detector type; with ri, properties are refractive indices.",
        ),
    ] = None,
    eluent_properties: Annotated[
        str | None,
        Option(metavar="A:B", help="The eluents' properties, instead of the calibrants'."),
    ] = None,
    pair: Annotated[
        list[str] | None,
        Option(metavar="I:J[:K]", help="Peak numbers of one compound in each eluent; 0 if absent."),
    ] = None,
    run_options: RunOptions,
    slicing: SliceOptions,
    output_options: OutputOptions,
    as_json: options.SummaryJson = False,
) -> None:
    """Quantitate unknown compounds from their areas in two eluents."""
    outputs = Outputs(*output_options).validate()
    result = elute.two_eluent(
        table,
        detector=detector and detector.lower(),
        eluent_properties=_parse_numbers(eluent_properties, "--eluent-properties")
        if eluent_properties
        else None,
        pairs=[_parse_numbers(text, "--pair", _parse_peak_number, (2, 3)) for text in pair or ()],
        **run_options._asdict(),
        slices=slicing.slices,
        slice_s=slicing.slice_s,
        dead_time_s=slicing.dead_time_s,
        features=[_parse_numbers(text, "--feature") for text in slicing.feature or ()],
        regions=[_parse_numbers(text, "--region") for text in slicing.region or ()],
        molar_volumes=slicing.molar_volumes,
    )
    outputs.write(result)
    if as_json:
        print_json(result.to_dict())
    else:
        for heading, text in build_two_eluent_tables(result):
            print_table(heading, text)
        for label, value in describe_two_eluent_fits(result).items():
            print(escape_control_characters(f"{label}: {value}"))
    print_warnings(result.warnings)
    outputs.print_paths()


def _parse_peak_number(text: str) -> int | None:
    return int(text) if text.strip() else None


def _parse_numbers(
    text: str, option: str, parse: Callable[[str], Any] = float, counts: tuple[int, ...] = (2,)
) -> Any:
    """Parse the colon-separated `text` of `option`. `counts` are the valid numbers of values."""
    try:
        if len(parts := tuple(map(parse, text.split(":")))) in counts:
            return parts
    except ValueError:
        pass
    raise InputError(f"{option} is {text!r}. Specify numbers separated by colons, such as 2:3.")
