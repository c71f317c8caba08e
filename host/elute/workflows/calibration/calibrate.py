"""Builds a calibration from a table or directory of standards."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from elute.files.access import PathLike
from elute.files.native.toml_file import resolve_method
from elute.files.tables.frame import DataFrame, resolve_table
from elute.model.arguments import convert_arguments
from elute.model.channels import selects_all_channels
from elute.model.errors import InputError
from elute.model.method import MethodSource
from elute.model.parameters import format_parameter
from elute.processing.calibration.calibration import (
    Calibration,
    CalibrationSource,
    QuantitationBasis,
)
from elute.processing.calibration.curve import CurveModel, CurveWeight
from elute.processing.calibration.curve_choice import CurveOptions
from elute.workflows.analysis.build import build_context
from elute.workflows.analysis.context import AnalysisContext
from elute.workflows.analysis.options import Options
from elute.workflows.calibration.channels import Calibrator
from elute.workflows.calibration.integrate import integrate_standards
from elute.workflows.calibration.levels import read_standards_directory
from elute.workflows.calibration.standard_amount import StandardAmount
from elute.workflows.calibration.table import read_standards
from elute.workflows.edit_logs import Edits
from elute.workflows.pool import share_workers


@convert_arguments
def calibrate(
    standards: PathLike | DataFrame,
    method: MethodSource | None = None,
    *,
    by: QuantitationBasis | None = None,
    model: CurveModel | None = None,
    weight: CurveWeight | None = None,
    through_zero: bool | None = None,
    internal_standard: str | None = None,
    standard_addition: bool = False,
    channel: str | None = None,
    time_unit: str | None = None,
    flow_ml_min: float | None = None,
    together: bool = True,
    edits: Edits = True,
    on_progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Fit a calibration curve for each compound in a set of standards.

    `by`, `model`, `weight`, `through_zero` and `internal_standard` apply to every compound, and
    override the method's `[[compound]]` keys of the same names. See docs/how-to/calibration.md.

    Args:
        standards: Path of a table, or of a directory of runs whose names contain their amounts;
            or a pandas DataFrame, whose relative paths start in the working directory.
        method: A `Method`, dict or path; by default, that of the first run.
        by: Peak response: `"area"` (the default), `"height"` or `"width"`.
        model: `"factor"`, `"line"`, `"quadratic"` or `"binder"`; by default, selected for each
            compound.
        weight: Regression weighting: `"1"`, `"1/x"` or `"1/x2"` (the default).
        through_zero: Force the curve through zero.
        internal_standard: Name of the internal standard compound.
        standard_addition: Treat the amounts as additions to one sample.
        channel: As for `read`.
        time_unit: As for `read`.
        flow_ml_min: As for `read`.
        together: Decide each peak boundary, skim and split once, for the standards and later
            samples.
        edits: As for `analyze`.
        on_progress: Called with the completed and the total count of each stage: first the
            integrations, then each channel's compounds.

    Returns:
        A `Calibration`.
    """
    curve_options = CurveOptions(by, model, weight, through_zero, standard_addition)
    options = Options(
        method=method, channel=channel, time_unit=time_unit, flow_ml_min=flow_ml_min, edits=edits
    )
    context = build_context(options)
    path, content = resolve_table(standards)
    warnings: Sequence[str]
    if content is None and os.path.isdir(path):  # noqa: PTH112 (it never raises)
        if internal_standard:
            raise InputError(
                f"{format_parameter('internal_standard')} needs amounts that run names cannot "
                "state. List the standards in a table instead of a directory."
            )
        entries, warnings = read_standards_directory(path, context)
        table = CalibrationSource(file=path.absolute().name, sha256=None)
    else:
        sheet, entries, warnings = read_standards(path, content)
        table = CalibrationSource(file=sheet.path.name, sha256=sheet.sha256)
    return build_calibration(
        entries, context, table, curve_options, internal_standard, together, warnings, on_progress
    )


@share_workers()
def build_calibration(
    entries: Sequence[StandardAmount],
    context: AnalysisContext,
    table: CalibrationSource,
    curve_options: CurveOptions,
    internal_standard: str | None = None,
    together: bool = True,
    warnings: Sequence[str] = (),
    on_progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Integrate the files of `entries`, and fit a curve for each compound.

    `table` identifies where the amounts came from, and `warnings` are stored in the calibration.
    """
    entries = _merge_joined_entries(entries, context)
    runs, context = integrate_standards(entries, context, together, on_progress)
    run_method = resolve_method(context.method)
    return Calibrator(
        table,
        curve_options,
        internal_standard,
        run_method,
        selects_all_channels(context.options.channel),
    )(entries, runs, warnings, on_progress)


def _merge_joined_entries(
    entries: Sequence[StandardAmount], context: AnalysisContext
) -> list[StandardAmount]:
    """Return `entries` with one file for each joined injection, so that none counts twice."""
    merged_entries = []
    first_entries: dict[tuple[Path, str, str], StandardAmount] = {}
    for entry in entries:
        run_path = context.find_run_path(entry.file)
        key = (run_path, entry.compound.casefold(), entry.channel.casefold())
        first_entry = first_entries.setdefault(key, entry)
        if first_entry.file == entry.file:
            merged_entries.append(replace(entry, file=run_path))
        elif replace(entry, file=first_entry.file) != first_entry:
            raise InputError(
                f"{first_entry.file} and {entry.file} are one injection, but their rows for "
                f"{entry.compound} differ. Keep one row."
            )
    return merged_entries
