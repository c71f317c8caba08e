"""Runs a sequence table of blanks, standards, checks and samples, and evaluates it."""

from collections.abc import Callable
from pathlib import Path
from threading import Event

from elute.files.access import PathLike
from elute.files.native.toml_file import resolve_method
from elute.files.tables.frame import DataFrame, resolve_table
from elute.instrument.link.stream import MessageCallback
from elute.instrument.live_signal import Progress
from elute.model.arguments import convert_arguments
from elute.model.method import MethodSource
from elute.processing.calibration.calibration import (
    Calibration,
    QuantitationBasis,
)
from elute.processing.calibration.curve import CurveModel, CurveWeight
from elute.processing.calibration.curve_choice import CurveOptions
from elute.workflows.analysis.build import build_context
from elute.workflows.analysis.options import Options
from elute.workflows.edit_logs import Edits
from elute.workflows.sequence.cache import SequenceCache
from elute.workflows.sequence.load import load_sequence, omit_unrecorded_rows, resolve_project_files
from elute.workflows.sequence.outcome import SequenceResult
from elute.workflows.sequence.process import process_sequence
from elute.workflows.sequence.project_files import get_results_directory
from elute.workflows.sequence.recording import SequenceRecorder


@convert_arguments
def run_sequence(
    table: PathLike | DataFrame,
    method: MethodSource | None,
    out: PathLike,
    *,
    port: str | None = None,
    board: PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    by: QuantitationBasis | None = None,
    model: CurveModel | None = None,
    weight: CurveWeight | None = None,
    through_zero: bool | None = None,
    internal_standard: str | None = None,
    channel: str | None = None,
    time_unit: str | None = None,
    flow_ml_min: float | None = None,
    before_injection: Callable[[str], None] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    on_notice: MessageCallback | None = None,
    stop: Event | None = None,
    together: bool = True,
    stop_on_failure: bool = False,
    edits: Edits = True,
    on_evaluation_progress: Callable[[int, int], None] | None = None,
) -> SequenceResult:
    """Record or read each row of a sequence table, then calibrate, quantify and check.

    Only the recorded runs are written. See docs/how-to/sequences.md.

    Args:
        table: Path of the sequence table, or of a project's directory. A project supplies its
            method, calibration and recorded runs, and rows are recorded only if `port` is set.
            A pandas DataFrame is read as a table in the working directory.
        method: A `Method`, dict, path or `None`. Recording requires one.
        out: Directory for the runs of rows with no file. Runs already in it are reused.
        port: As for `run`.
        board: As for `run`.
        calibration: A `Calibration` or its path, for a table with no standards.
        by: As for `calibrate`.
        model: As for `calibrate`.
        weight: As for `calibrate`.
        through_zero: As for `calibrate`.
        internal_standard: As for `calibrate`.
        channel: As for `read`.
        time_unit: As for `read`.
        flow_ml_min: As for `read`.
        before_injection: Called with the row's name before each injection.
        on_progress: As for `run`.
        on_notice: Called with each status message.
        stop: A `threading.Event` that ends the sequence when set.
        together: As for `calibrate`.
        stop_on_failure: Stop at a blank, check or standard that is outside a limit.
        edits: As for `analyze`.
        on_evaluation_progress: Called with the completed and the total count of each pass over
            the existing runs.

    Returns:
        An object with `passed`, `verdict`, `stopped` (the reason, or `None`), `checks`, `failures`,
        `warnings`, `calibrations` and `injections`, each with `row`, `type`, `name`, `notes`,
        `excluded`, `result` and `get_reported_amount(compound)`.
    """
    curve_options = CurveOptions(by, model, weight, through_zero)
    table_path, content = resolve_table(table)
    run_directory = Path(out)
    is_project = content is None and table_path.is_dir()
    if is_project:
        table_path, method, calibration = resolve_project_files(table_path, method, calibration)
        run_directory = get_results_directory(table_path)
    options = Options(
        method=method,
        channel=channel,
        time_unit=time_unit,
        calibration=calibration,
        flow_ml_min=flow_ml_min,
        edits=edits,
    )
    context = build_context(options)
    notify = on_notice or (lambda _: None)
    sequence = load_sequence(table_path, run_directory, context, content)
    if is_project and port is None:
        sequence = omit_unrecorded_rows(sequence)
    for notice in sequence.notices:
        notify(notice)
    recording = SequenceRecorder(
        resolve_method(context.method),
        sequence.rows,
        port,
        board,
        stop or Event(),
        before_injection,
        on_progress,
        notify,
    )
    return process_sequence(
        sequence,
        context,
        curve_options=curve_options,
        internal_standard=internal_standard,
        together=together,
        recording=recording,
        stop_on_failure=stop_on_failure,
        cache=SequenceCache(on_progress=on_evaluation_progress),
    )[0]
