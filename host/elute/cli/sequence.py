import re
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument, Exit, Option

import elute
from elute.cli import options
from elute.cli.live import stop_on_signals
from elute.cli.option_groups import (
    CurveOptions,
    EditOptions,
    MultiChannelReadOptions,
    expand_option_groups,
)
from elute.cli.output import EXIT_OUTSIDE_LIMITS, Outputs, print_message, print_warnings
from elute.cli.progress import show_progress, show_stages
from elute.files.output import check_output, lock_output_directory, remove_output
from elute.model.errors import InputError
from elute.workflows.pool import share_workers
from elute.workflows.sequence.project_files import (
    find_method_path,
    find_table_path,
    get_results_directory,
)
lazy from elute.report.certificates import is_certifiable, parse_file_type
lazy from elute.report.letterhead import load_letterhead
lazy from elute.report.render.terminal import print_derived, print_table
lazy from elute.report.run.batch_qc import generate_qc_tables
lazy from elute.report.run.sequence import (
    EXPECTED_TITLE,
    build_amount_legend,
    build_expected_table,
    build_injection_labels,
    build_sequence_amount_table,
    collect_sequence_warnings,
)
lazy from elute.workflows.sequence.outcome import SequenceResult


class InjectionOptions(NamedTuple):
    """How `sequence` records the rows that have no file."""

    port: options.Port = None
    board: options.SimulatedBoard = None
    pause: Annotated[
        bool, Option("--pause", help="Wait for Enter before each injection, for manual loading.")
    ] = False
    stop_on_failure: Annotated[
        bool,
        Option("--stop-on-failure", help="Stop when a blank, check or standard fails a limit."),
    ] = False


class OutputOptions(NamedTuple):
    """The output files of `sequence`."""

    out: Annotated[
        Path | None, Option(help="Directory for runs and results; TABLE-results by default.")
    ] = None
    layout: Annotated[
        str,
        Option(metavar="peaks|samples", help="Rows of amounts.csv: one per amount or injection."),
    ] = "peaks"
    xlsx: Annotated[bool, Option("--xlsx", help="Also write results.xlsx.")] = False
    report: Annotated[
        Path | None, Option(help="Report (.html or .pdf); by default, in the output directory.")
    ] = None
    certificates: Annotated[
        str | None, Option(metavar="pdf|html", help="Also write a certificate for each sample.")
    ] = None
    summary_only: options.SummaryOnly = False
    plot_range_s: options.PlotRange = None
    running_integral: options.RunningIntegral = False
    force: options.Force = False


@expand_option_groups
@share_workers()
def sequence(
    *,
    table: Annotated[
        Path,
        Argument(
            metavar="TABLE|DIRECTORY",
            help="Table with a row for each injection, or a project's directory.",
        ),
    ],
    method: Annotated[Path | None, Option(help="Method that names the compounds.")] = None,
    calibration: Annotated[
        Path | None, Option(help="Calibration file, for a table without standards.")
    ] = None,
    curve: CurveOptions,
    injecting: InjectionOptions,
    reading: MultiChannelReadOptions,
    edit_options: EditOptions,
    output_options: OutputOptions,
) -> None:
    """Record or read a sequence of injections, calibrate, and report one table of amounts."""
    is_project = table.is_dir()
    out = output_options.out or get_results_directory(
        find_table_path(table) if is_project else Path(table.name or "table")
    )
    force = output_options.force
    outputs = Outputs(
        out / "amounts.csv",
        output_options.report or out / "report.html",
        force,
        summary_only=output_options.summary_only,
        plot_range_s=output_options.plot_range_s,
        running_integral=output_options.running_integral,
        layout=output_options.layout,
        has_run_results=True,
    )
    with lock_output_directory(out), stop_on_signals() as stop:
        outputs.validate()
        previous_paths = _list_previous_calibrations(out, calibration)
        for path in previous_paths:
            check_output(path, force)
        if output_options.xlsx:
            check_output(out / "results.xlsx", force)
        if output_options.certificates:
            _validate_certificate_options(output_options.certificates, method, table)
        # A bar would hide the prompts and notices of a recording.
        with nullcontext() if injecting.port else show_progress() as on_progress:
            sequence_result = elute.run_sequence(
                table,
                method,
                out,
                **curve.to_keywords(),
                **reading._asdict(),
                port=injecting.port,
                board=injecting.board,
                calibration=calibration,
                edits=edit_options.resolve_source(),
                stop_on_failure=injecting.stop_on_failure,
                before_injection=_wait_for_enter if injecting.pause else None,
                on_notice=print_message,
                stop=stop,
                on_evaluation_progress=on_progress,
            )
        new_calibrations = () if calibration else sequence_result.calibrations
        paths = [
            out / f"calibration-{number}.json" for number in range(1, len(new_calibrations) + 1)
        ]
        for new_calibration, path in zip(new_calibrations, paths, strict=True):
            elute.write_calibration(new_calibration, path, overwrite=force)
        for path in set(previous_paths) - set(paths):  # stale files would look like new results
            remove_output(path)
            print_message(f"Removed {path}, which was from an earlier pass.")
        if output_options.xlsx:
            elute.write_results(sequence_result, out / "results.xlsx", overwrite=force)
        outputs.write(sequence_result)
        _write_certificates(sequence_result, out / "certificates", output_options)
    if names := sequence_result.compounds:
        print_table("Amounts", build_sequence_amount_table(sequence_result, names))
        if legend := build_amount_legend(sequence_result):
            print(*legend, "", sep="\n")
    for title, qc_table in generate_qc_tables(sequence_result):
        print_table(title, qc_table)
    if (expected := build_expected_table(sequence_result)).rows:
        print_table(EXPECTED_TITLE, expected)
    print_derived(
        [injection.result for injection in sequence_result.injections],
        build_injection_labels(sequence_result),
    )
    print_warnings(collect_sequence_warnings(sequence_result))
    print(f"Verdict: {sequence_result.verdict}")
    print_message(f"Amounts: {outputs.out}\nReport: {outputs.report}")
    if not sequence_result.passed:
        raise Exit(InputError.exit_status if sequence_result.failures else EXIT_OUTSIDE_LIMITS)


def _validate_certificate_options(file_type: str, method_path: Path | None, table: Path) -> None:
    """Raise InputError, before any injection, if `file_type` or the method's logo is invalid."""
    parse_file_type(file_type)
    if not method_path and table.is_dir():
        method_path = find_method_path(table)
    if method_path and method_path.exists():
        load_letterhead(elute.load_method(method_path))


def _write_certificates(
    sequence_result: SequenceResult, directory: Path, output_options: OutputOptions
) -> None:
    """Write the certificates, if requested, and warn of any that an earlier pass left."""
    paths = []
    if output_options.certificates and any(map(is_certifiable, sequence_result.injections)):
        with show_stages():
            paths = elute.write_certificates(
                sequence_result,
                directory,
                file_type=output_options.certificates,
                overwrite=output_options.force,
            )
        print_message(f"Certificates: {len(paths)} in {directory}")
    elif output_options.certificates:
        print_warnings(["No certificate was written: every sample is excluded or has no result."])
    # They are not deleted, because they may have been signed.
    if stale_names := sorted(path.name for path in set(directory.glob("[0-9]*-*")) - set(paths)):
        print_warnings(
            [
                f"{directory} has certificates from an earlier pass, which may be out of date: "
                f"{', '.join(stale_names)}."
            ]
        )


def _list_previous_calibrations(output_directory: Path, input_path: Path | None) -> list[Path]:
    """Return the calibration files that an earlier invocation wrote, except `input_path`."""
    paths = (
        path
        for path in output_directory.iterdir()
        if re.fullmatch(r"calibration-\d+\.json", path.name)
    )
    return [
        path
        for path in paths
        if not (input_path and input_path.exists() and path.samefile(input_path))
    ]


def _wait_for_enter(row: str) -> None:
    print_message(f"Load {row}, then press Enter.")
    if not sys.stdin.readline():
        raise InputError(
            "--pause requires input from a terminal, and standard input is closed. Omit it."
        )
