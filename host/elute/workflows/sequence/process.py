"""Takes a loaded sequence to its result. `elute sequence` and the workbench both call this."""

from contextlib import nullcontext
from dataclasses import replace
from threading import Event

from elute.files.output import lock_output_directory
from elute.model.channels import selects_all_channels
from elute.model.errors import InputError
from elute.model.method import Method
from elute.model.parameters import format_parameter
from elute.model.warnings import Code
from elute.processing.calibration.calibration import Calibration
from elute.processing.calibration.curve_choice import CurveOptions
from elute.workflows.analysis.context import AnalysisContext
from elute.workflows.calibration.channels import Calibrator
from elute.workflows.calibration.conflicts import check_same_unit
from elute.workflows.calibration.find_peaks import group_by_compound
from elute.workflows.pool import share_workers
from elute.workflows.sequence.brackets import split_into_brackets
from elute.workflows.sequence.cache import SequenceCache
from elute.workflows.sequence.evaluate import evaluate_sequence
from elute.workflows.sequence.injector import SequenceRunner
from elute.workflows.sequence.load import LoadedSequence, build_no_compounds_error
from elute.workflows.sequence.outcome import SequenceResult
from elute.workflows.sequence.quantify import SequenceEvaluator
from elute.workflows.sequence.recording import SequenceRecorder
from elute.workflows.sequence.unused_cells import generate_cell_warnings

_NO_REPLICATES_MESSAGE = (
    "Limits on %RSD were not evaluated, as there are no replicates. Replicate rows must have the "
    "same name and preparation."
)
_METHOD_CURVE_OPTIONS = CurveOptions()  # each compound's own


@share_workers()
def process_sequence(
    sequence: LoadedSequence,
    context: AnalysisContext,
    *,
    curve_options: CurveOptions = _METHOD_CURVE_OPTIONS,
    internal_standard: str | None = None,
    together: bool = True,
    recording: SequenceRecorder | None = None,
    stop_on_failure: bool = False,
    cache: SequenceCache | None = None,
) -> tuple[SequenceResult, SequenceEvaluator]:
    """Record or read each row, then calibrate, quantify and check. See `run_sequence`.

    Without `recording`, every row must have its run. `cache` holds the stages of an earlier call
    with the same keywords.
    """
    rows = sequence.rows
    limits = sequence.method.sequence
    if not rows:
        raise InputError(
            "no row has a run yet. Enter each row's file, or record the rows with "
            f"{format_parameter('port')}."
        )
    _validate_sequence(
        sequence,
        context.method,
        context.calibration,
        not curve_options.is_default or internal_standard is not None,
    )
    recording = recording or SequenceRecorder(
        sequence.method, rows, None, None, Event(), None, None, lambda _: None
    )
    calibrator = Calibrator(
        sequence.source,
        curve_options,
        internal_standard,
        sequence.method,
        selects_all_channels(context.options.channel),
    )
    evaluator = SequenceEvaluator(calibrator, context, cache or SequenceCache())
    injector = SequenceRunner(recording, evaluator, limits, stop_on_failure)
    is_recording = any(row.is_to_record for row in rows)
    with lock_output_directory(sequence.run_directory) if is_recording else nullcontext():
        rows = injector.process_rows(split_into_brackets(rows, limits.bracket))
    if together:
        evaluator.integrate_together(rows)
    brackets = split_into_brackets(evaluator.fill_header_volumes(rows), limits.bracket)
    evaluator.prefetch_results(brackets)
    result = evaluate_sequence(sequence.source.file, brackets, evaluator, limits, injector)
    warnings = [
        *sequence.warnings,
        *(notice for notice in sequence.notices if notice.code == Code.OTHER_ORDER),
        *generate_cell_warnings(rows, result.injections),
    ]
    if not result.replicates and any(
        injection.view.has_replicate_limits for injection in result.injections
    ):
        warnings.append(Code.OPTION_IGNORED(_NO_REPLICATES_MESSAGE))
    stopped = injector.stopped
    if sequence.unrecorded_rows:  # the batch is incomplete, so it must not pass
        stopped = (
            stopped or f"The sequence is incomplete: {sequence.unrecorded_rows[0]} has no run."
        )
    return replace(result, warnings=tuple(warnings), stopped=stopped), evaluator


def _validate_sequence(
    sequence: LoadedSequence,
    method: Method | None,
    calibration: Calibration | None,
    has_curve_options: bool,
) -> None:
    """Raise InputError, before any injection, if the rows and options are inconsistent."""
    if not (sequence.method.list_analytes() or sequence.method.distribution):
        raise build_no_compounds_error()
    rows = sequence.rows
    standards = [row for row in rows if row.is_calibrant]
    if calibration and (standards or has_curve_options):
        raise InputError(
            f"{format_parameter('calibration')} replaces the table's standards and the curve "
            "options. Use one or the other."
        )
    if not standards and any(row.is_calibrant for row in sequence.unrecorded_rows):
        raise InputError(
            "no standard has a run yet. Enter each standard's file, or record the rows with "
            f"{format_parameter('port')}."
        )
    has_own_results = method and (method.has_factors() or method.impurities or method.distribution)
    if not (calibration or standards or has_own_results):
        raise InputError(
            "the table has no standards, or all are excluded. Add standard rows, specify "
            f"{format_parameter('calibration')}, or set a response_factor for the method's "
            "compounds."
        )
    if has_curve_options and not standards:
        raise InputError(
            f"the table has no standards, so {format_parameter('by')}, "
            f"{format_parameter('model')}, {format_parameter('weight')}, "
            f"{format_parameter('through_zero')} and {format_parameter('internal_standard')} have "
            "no effect. Omit them."
        )
    if method is None and any(row.is_to_record for row in rows):
        raise InputError(
            "some rows have no file, and recording them needs a method. Specify "
            f"{format_parameter('method')}."
        )
    unnormalised_rows = (row for row in rows if row.is_control and not row.preparation.normaliser)
    for group in group_by_compound(
        [entry for row in unnormalised_rows for entry in row.build_standard_amounts()]
    ).values():
        check_same_unit(group)
