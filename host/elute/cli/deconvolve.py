from enum import StrEnum
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Exit, Option

import elute
from elute.cli import options
from elute.cli.option_groups import expand_option_groups
from elute.cli.output import (
    EXIT_OUTSIDE_LIMITS,
    Outputs,
    print_message,
    print_run_result,
    print_trace_written,
)
from elute.cli.progress import show_stages
from elute.files.access import register_inputs
from elute.files.output import check_output, create_directory
from elute.model.errors import InputError
from elute.model.progress import report_stage
lazy from elute.workflows.analysis.build import build_context
lazy from elute.workflows.analysis.options import Options
lazy from elute.workflows.analysis.run import analyze_run


class Decoder(StrEnum):
    least_squares = "least-squares"
    correlation = "correlation"
    division = "division"


class DeconvolutionOptions(NamedTuple):
    """What `deconvolve` removes from the record."""

    injections: Annotated[
        Path | None, Option(help="Table of injection times (column time_s), if the file has none.")
    ] = None
    length_s: Annotated[
        float | None,
        Option(
            "--length",
            metavar="SECONDS",
            help="Length of one chromatogram; by default, the pattern's period.",
        ),
    ] = None
    decoder: Annotated[
        Decoder | None, Option(case_sensitive=False, help="Algorithm; least-squares by default.")
    ] = None
    response: options.ResponseFile = None
    time_constant_s: options.TimeConstant = None


class AnalysisOptions(NamedTuple):
    """How `deconvolve` reads the record and analyses the result."""

    method: Annotated[Path | None, Option(help="Method for the peak table.")] = None
    calibration: options.Calibration = None
    fit: options.FitPeaks = False
    buried: options.Buried = False
    channel: options.Channel = None
    time_unit: options.TimeUnit = None


@expand_option_groups
def deconvolve(
    *,
    file: options.DataFile,
    out: Annotated[Path, Option(help="CSV file for the chromatogram.")],
    deconvolution: DeconvolutionOptions,
    periods_out: Annotated[
        Path | None,
        Option(metavar="DIRECTORY", help="Also write each period's chromatogram here."),
    ] = None,
    analysis: AnalysisOptions,
    report: options.Report = None,
    as_json: options.Json = False,
    force: options.Force = False,
) -> None:
    """Decode multiplexed injections, remove extra-column broadening, or both."""
    context = build_context(Options(**analysis._asdict(), edits=False))
    register_inputs(*context.list_reference_paths())
    check_output(out, force)
    outputs = Outputs(None, report, force).validate()
    with show_stages():
        report_stage("Reading")
        recorded_trace = context.read_run(file)
        trace = elute.deconvolve(
            recorded_trace,
            injections=deconvolution.injections,
            length_s=deconvolution.length_s,
            decoder=deconvolution.decoder and deconvolution.decoder.value,
            response=context.loader.load_reference_run(
                deconvolution.response, recorded_trace, "the response"
            ),
            time_constant_s=deconvolution.time_constant_s,
        )
        report_stage("Analysing")
        result = analyze_run(trace, context)
    if periods_out:
        _write_periods(trace, periods_out, out.stem, force)
    elute.export(trace, out, to="csv", overwrite=force)
    outputs.write(result)
    print_run_result(result, as_json)
    print_trace_written(trace, out)
    outputs.print_paths()
    if result.passed is False:
        raise Exit(EXIT_OUTSIDE_LIMITS)


def _write_periods(trace: elute.Trace, output_directory: Path, stem: str, force: bool) -> None:
    if not trace.periods:
        raise InputError(
            "--periods-out requires a pattern that repeats at least three times. Omit it."
        )
    create_directory(output_directory)
    paths = [output_directory / f"{stem}-{period.start_s:07.0f}s.csv" for period in trace.periods]
    for path in paths:
        check_output(path, force)
    for period, path in zip(trace.periods, paths, strict=True):
        elute.export(period.trace, path, to="csv", overwrite=force)
    print_message(f"Wrote {len(paths)} periods into {output_directory}.")
