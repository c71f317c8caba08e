from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument, Exit, Option

import elute
from elute.cli import options
from elute.cli.batch_warnings import summarize_batch_warnings
from elute.cli.option_groups import (
    EditOptions,
    MultiChannelReadOptions,
    QuantitationOptions,
    expand_option_groups,
)
from elute.cli.output import (
    EXIT_OUTSIDE_LIMITS,
    Outputs,
    print_message,
    print_run_result,
    print_unchecked_limits_note,
    print_warnings,
)
from elute.cli.progress import track_progress
from elute.files.access import register_inputs
from elute.model.errors import EluteError, InputError
from elute.workflows.pool import share_workers
lazy from elute.processing.derived.factor_volumes import FactorVolumeCheck
lazy from elute.processing.suitability.replicates import check_replicates
lazy from elute.report.render.terminal import print_summary
lazy from elute.workflows.analysis.build import build_context
lazy from elute.workflows.analysis.options import Options
lazy from elute.workflows.batch import (
    create_jobs,
    decide_series_integration,
    process_jobs,
    strip_signal_data,
)


class ProcessingOptions(NamedTuple):
    """The options of `analyze` that are passed unchanged to the analysis."""

    method: Annotated[
        Path | None,
        Option(help="Method file; by default, the one stored in the run."),
    ] = None
    blank: Annotated[Path | None, Option(help="Blank run to subtract.")] = None
    purity: Annotated[
        bool, Option("--purity", help="Test the shape of the main peaks, even without standards.")
    ] = False
    fit: options.FitPeaks = False
    buried: options.Buried = False
    response: options.ResponseFile = None
    time_constant_s: options.TimeConstant = None
    variables: options.Variables = None
    compare_vendor: Annotated[
        bool,
        Option("--compare-vendor", help="Compare with the instrument's peak table in the file."),
    ] = False


class OutputOptions(NamedTuple):
    """The options of `analyze` that select its output files."""

    out: Annotated[
        Path | None, Option(help="Write the results to this .csv, .xlsx or .json file.")
    ] = None
    layout: options.Layout = "peaks"
    report: options.Report = None
    summary_only: options.SummaryOnly = False
    plot_range_s: options.PlotRange = None
    running_integral: options.RunningIntegral = False
    replicates: Annotated[
        bool, Option("--replicates", help="Treat the runs as replicates, and report their %RSD.")
    ] = False
    force: options.Force = False


@expand_option_groups
@share_workers()
def analyze(
    *,
    files: Annotated[list[Path], Argument(help="Data files, or directories of them.")],
    join: Annotated[
        bool, Option("--join", help="The files are the detectors of one injection.")
    ] = False,
    processing: ProcessingOptions,
    reading: MultiChannelReadOptions,
    quantitation: QuantitationOptions,
    injection_volume_ul: Annotated[
        float | None, Option(help="Injection volume in µL; overrides the files' headers.")
    ] = None,
    together: options.Together = False,
    edit_options: EditOptions,
    output_options: OutputOptions,
    as_json: options.Json = False,
) -> None:
    """Integrate, identify and quantitate the peaks in data files.

    Several files are analysed on all cores and summarised in one table. Without a method, that
    table follows the six largest recurring peaks. The options apply to every file.

    Directories are searched recursively, up to 10,000 files. The blank, and files that are not
    traces, are skipped. A damaged run is reported and the rest continue, with exit status 2.
    """
    if join and len(files) < 2:
        raise InputError(
            "--join needs the file of each detector. To join the files in a directory, add "
            "[[file]] sections to the method: `elute init --from FILE --from FILE` writes them."
        )
    context = build_context(
        Options(
            joined_paths=tuple(files) if join else (),
            **processing._asdict(),
            **reading._asdict(),
            calibration=quantitation.calibration,
            preparation=quantitation.to_preparation(injection_volume_ul),
            edits=edit_options.resolve_source(),
        )
    )
    register_inputs(*context.list_reference_paths())
    outputs = Outputs(**output_options._asdict(), has_run_results=True).validate()
    writes_files = bool(outputs.out or outputs.report)
    jobs = create_jobs(files, context)
    in_batch = len(jobs) > 1
    if together and in_batch:
        jobs, context = decide_series_integration(jobs, context, track_progress)
    results: list[elute.Result] = []
    errors: list[EluteError] = []
    volume_check = FactorVolumeCheck()
    for outcome in track_progress(process_jobs(jobs, context), len(jobs)):
        if outcome.result:
            result = volume_check.add_warnings(outcome.result)
            if not writes_files:
                print_run_result(result, as_json, in_batch)
            needs_signal_data = outputs.report or not in_batch
            results.append(result if needs_signal_data else strip_signal_data(result))
        elif outcome.error:
            print_message(f"error: {outcome.error}")
            errors.append(outcome.error)
        else:
            print_message(f"note: {outcome.path} is not a trace, and was skipped.")
    if not results and not errors:
        raise InputError(f"no trace was found in {', '.join(map(str, files))}. Check the path.")
    if results and writes_files:
        outputs.write(results, failures=[str(error) for error in errors])
        for result in results:
            print_run_result(result, as_json, in_batch)
    if in_batch:
        print_warnings(summarize_batch_warnings(results))
    checks = check_replicates(results)
    if results and in_batch and not as_json:
        print_summary(results, outputs.replicates)
    print_warnings(check.failure_warning for check in checks if not check.passed)
    print_unchecked_limits_note(results)
    if results:
        outputs.print_paths()
    if errors:
        if in_batch:
            print_message(
                f"{len(errors)} of {len(errors) + len(results)} files could not be analysed."
            )
        raise Exit(max(error.exit_status for error in errors))
    if any(result.passed is False for result in results) or not all(
        check.passed for check in checks
    ):
        raise Exit(EXIT_OUTSIDE_LIMITS)
