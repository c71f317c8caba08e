from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import elute
from elute.cli import options
from elute.cli.option_groups import (
    CurveOptions,
    EditOptions,
    MultiChannelReadOptions,
    expand_option_groups,
)
from elute.cli.output import print_message, print_warnings
from elute.cli.progress import show_progress, show_stages
from elute.files.output import find_unused_path
from elute.workflows.pool import share_workers
lazy from elute.files.native.calibration_file import check_calibration_path
lazy from elute.report.calibration.document import (
    REGRESSION_TITLE,
    build_calibration_summary_table,
    build_regression_table,
    build_response_comparison_table,
    build_standard_addition_table,
    describe_reference_volume,
)
lazy from elute.report.render.terminal import print_table
lazy from elute.report.write import check_report_path, is_elute_report


@expand_option_groups
@share_workers()
def calibrate(
    *,
    standards: Annotated[
        Path,
        Argument(
            help="Table with the columns file, compound, rt_s, amount and unit; or a directory of "
            "standards whose file names contain their amounts."
        ),
    ],
    out: Annotated[Path, Option(help="Calibration file to write (.json).")],
    method: Annotated[Path | None, Option(help="Method for integrating the standards.")] = None,
    curve: CurveOptions,
    standard_addition: Annotated[
        bool, Option("--standard-addition", help="The amounts are additions to one sample.")
    ] = False,
    reading: MultiChannelReadOptions,
    edit_options: EditOptions,
    report: Annotated[
        Path | None, Option(help="Report (.html or .pdf); by default, next to the calibration.")
    ] = None,
    force: options.Force = False,
) -> None:
    """Create a calibration from standards."""
    check_calibration_path(out, force)
    if report:
        check_report_path(report, force)
    with show_progress("Calibrating") as on_progress:
        calibration = elute.calibrate(
            standards,
            method,
            **curve.to_keywords(),
            **reading._asdict(),
            standard_addition=standard_addition,
            edits=edit_options.resolve_source(),
            on_progress=on_progress,
        )
    elute.write_calibration(calibration, out, overwrite=force)
    default_report_path = out.with_suffix(".html")
    report = report or (
        default_report_path
        if force and is_elute_report(default_report_path)
        else find_unused_path(default_report_path)
    )
    with show_stages():
        elute.write_report(calibration, report, overwrite=force)
    print_table(
        f"Calibration by {calibration.describe_bases()}",
        build_calibration_summary_table(calibration),
    )
    if (regression_table := build_regression_table(calibration)).rows:
        print_table(REGRESSION_TITLE, regression_table)
    print_table(
        "RMS error, leave-one-out over the inner levels",
        build_response_comparison_table(calibration),
    )
    if standard_addition:
        print_table("Amounts in the sample", build_standard_addition_table(calibration))
    compounds = [compound for part in calibration.channels for compound in part.compounds]
    if not calibration.table.sha256:  # the amounts were parsed from names, so show them
        levels = (
            f"{calibration.sources[standard.source].file} {standard.amount:g}"
            for standard in compounds[0].standards
        )
        print_message(f"Amounts from the file names, in {compounds[0].unit}: {', '.join(levels)}.")
    for selection_reason in dict.fromkeys(compound.chosen for compound in compounds):
        names = dict.fromkeys(
            compound.name for compound in compounds if compound.chosen == selection_reason
        )
        print_message(f"{', '.join(names)}: {selection_reason}")
    if volume_note := describe_reference_volume(calibration):
        print_message(volume_note)
    print_warnings(calibration.warnings)
    print_message(f"Calibration: {out}\nReport: {report}")
