"""Evaluates a project's sample table as `elute sequence` does, and caches the outcome."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from threading import Condition, Lock

from elute.model.errors import EluteError
from elute.model.internal_errors import log_internal_error
from elute.model.memo import Memo
from elute.model.preparation import Preparation
from elute.model.result import Result, combine_results
from elute.model.warnings import Code
from elute.workflows.analysis.context import AnalysisContext
from elute.workflows.sequence.cache import SequenceCache
from elute.workflows.workbench.run_list import normalize_path
lazy from elute.files.native.run_trace import read_sequence_row
lazy from elute.workflows.sequence.load import LoadedSequence
lazy from elute.workflows.sequence.outcome import Injection, SequenceResult
lazy from elute.workflows.sequence.process import process_sequence
lazy from elute.workflows.sequence.table import BLANK, SequenceRow

# A dataclass evaluates its annotations. These aliases keep that from resolving the lazy imports.
type _LoadedSequence = LoadedSequence
type _SequenceResult = SequenceResult
type _Injection = Injection
type _SequenceRow = SequenceRow

_MAX_BLOCKING_ROWS = 60  # a request waits for the evaluation of a table of up to this many rows
_LARGE_TABLE_TIMEOUT_S = 2.0  # after a change; a larger table's runs are then shown without amounts
_PENDING_MESSAGE = "The sample table is being evaluated. Amounts and checks follow when it ends."
_CLOSED_MESSAGE = "the workbench was closed before the sample table was evaluated."
_NO_ROW_MESSAGE = (
    "This run is in no row of the sample table, so it is quantified with the last calibration, and "
    "no quality control check applies to it."
)


@dataclass(frozen=True)
class ProjectInputs:
    """A snapshot of a project's files. A new snapshot invalidates the evaluation."""

    context: AnalysisContext  # the method, and a calibration that is not derived from the table
    sequence: _LoadedSequence | None  # None if there is no table, or if `error` is set
    error: str = ""  # the reason that no amounts can be computed
    created_s: float = field(default_factory=time.monotonic, compare=False)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome for `inputs`. Paths are absolute and normalised, as in the run list."""

    inputs: ProjectInputs
    context: AnalysisContext  # for runs that have no injection; it has the last calibration
    result: _SequenceResult | None = None
    error: str = ""
    is_pending: bool = False  # True while the table is evaluated in the background
    rows: Mapping[Path, _SequenceRow] = field(default_factory=dict)
    injections: Mapping[Path, _Injection] = field(default_factory=dict)
    row_contexts: Mapping[Path, AnalysisContext] = field(default_factory=dict)

    def complete_result(self, path: Path, result: Result) -> Result:
        """Return the sequence's result for the run at `path`, or else its own `result`."""
        if injection := self.injections.get(path):
            return injection.with_checks
        if self.inputs.error:
            return combine_results(map(_remove_conclusions, result.channels))
        if (row := self.rows.get(path)) and row.kind == BLANK:  # it should have no peaks
            result = combine_results(
                replace(channel, warnings=channel.trace.warnings, checks=())
                for channel in result.channels
            )
        if self.is_pending:
            return replace(result, warnings=(*result.warnings, Code.OTHER(_PENDING_MESSAGE)))
        if self.result and path not in self.rows and self.context.calibration:
            return replace(result, warnings=(*result.warnings, Code.OTHER(_NO_ROW_MESSAGE)))
        return result

    def omit_injections(self) -> Evaluation:
        """Return a small copy for a worker process, valid for runs that have no injection."""
        result = self.result and replace(self.result, injections=())
        return replace(self, result=result, injections={}, row_contexts={})

    def get_context(self, path: Path) -> AnalysisContext:
        """Return the context that gives the run at `path` its peaks and amounts.

        A run that is in no row keeps the dilution and weight that it was recorded with.
        """
        if context := self.row_contexts.get(path):
            return context
        if row := self.rows.get(path):
            preparation = replace(row.preparation, injection_volume_ul=row.injection_volume_ul)
            return replace(self.context, preparation=preparation, variable_values=row.variables)
        if path.suffix.lower() == ".elute" and (stored_row := read_sequence_row(path)):
            with suppress(EluteError, TypeError):
                preparation = Preparation(
                    dilution=stored_row.get("dilution", 1.0),
                    normaliser=stored_row.get("sample_weight"),
                    normaliser_unit=stored_row.get("sample_weight_unit"),
                    injection_volume_ul=stored_row.get("injection_volume_ul"),
                )
                return replace(self.context, preparation=preparation)
        return self.context


class _CancelledError(BaseException):
    """Cancels an evaluation that is no longer needed. No error handler may absorb it."""


class ProjectEvaluator:
    """Evaluates the latest `inputs`, in the thread of whichever caller needs them first."""

    def __init__(self, inputs: ProjectInputs, memo: Memo) -> None:
        self.inputs = inputs
        self._memo = memo
        self._latest: Evaluation | None = None
        self._active_inputs = inputs
        self._is_closed = False
        self._cache = SequenceCache(self._cancel_if_unneeded)
        self._lock = Lock()
        self._finished = Condition()

    def evaluate(self) -> Evaluation:
        """Return the evaluation of the current inputs, however long it takes."""
        while not (evaluation := self.get_current()):
            with self._lock, self._memo.activate():
                if self.get_current():
                    continue
                self._active_inputs = self.inputs
                try:
                    self._latest = self._compute_evaluation(self._active_inputs)
                except _CancelledError:
                    if self._is_closed:
                        return Evaluation(self.inputs, self.inputs.context, error=_CLOSED_MESSAGE)
                    continue
            with self._finished:
                self._finished.notify_all()
        return evaluation

    def evaluate_or_defer(self) -> Evaluation:
        """Return as `evaluate` does, or a pending evaluation if a large table takes too long.

        The caller must ensure that another thread calls `evaluate`.
        """
        inputs = self.inputs
        if not inputs.sequence or len(inputs.sequence.rows) <= _MAX_BLOCKING_ROWS:
            return self.evaluate()
        timeout_s = inputs.created_s + _LARGE_TABLE_TIMEOUT_S - time.monotonic()
        with self._finished:
            evaluation = self._finished.wait_for(self.get_current, max(timeout_s, 0))
        if evaluation:
            return evaluation
        # The previous series decisions keep the peaks stable, so that editing can continue.
        latest = self._latest
        has_same_method = latest is not None and latest.inputs.context is inputs.context
        previous_contexts = latest.row_contexts if latest and has_same_method else {}
        return Evaluation(
            inputs,
            inputs.context,
            is_pending=True,
            rows=_index_rows(inputs),
            row_contexts={
                path: replace(context, calibration=inputs.context.calibration)
                for path, context in previous_contexts.items()
            },
        )

    def get_current(self) -> Evaluation | None:
        """Return the evaluation of the current inputs, or None if it has not been computed."""
        latest = self._latest
        return latest if latest and latest.inputs is self.inputs else None

    def close(self) -> None:
        """Cancel any evaluation, so that it sends no job to a pool that the exit has shut down."""
        self._is_closed = True

    def _cancel_if_unneeded(self) -> None:
        if self._is_closed or self._active_inputs is not self.inputs:
            raise _CancelledError

    def _compute_evaluation(self, inputs: ProjectInputs) -> Evaluation:
        context = inputs.context
        if not inputs.sequence:
            return Evaluation(inputs, context, error=inputs.error)
        rows = _index_rows(inputs)
        try:
            result, evaluator = process_sequence(inputs.sequence, context, cache=self._cache)
        except EluteError as error:
            return Evaluation(inputs, context, error=str(error), rows=rows)
        except Exception as error:  # the runs must still be shown
            internal_error = log_internal_error(error, "evaluating the sample table")
            return Evaluation(inputs, context, error=str(internal_error), rows=rows)
        self._cache.evict_unused()
        injections_by_row = {injection.row: injection for injection in result.injections}
        injections = {
            path: injections_by_row[row.number]
            for path, row in rows.items()
            if row.number in injections_by_row
        }
        row_contexts = {
            path: evaluator.build_row_context(rows[path], injection.calibration)
            for path, injection in injections.items()
        }
        if result.calibrations:
            context = replace(context, calibration=result.calibrations[-1])
        return Evaluation(inputs, context, result, "", False, rows, injections, row_contexts)


def _remove_conclusions(result: Result) -> Result:
    """Return `result` without amounts and checks, as its method or its row cannot be read."""
    peaks = tuple(
        replace(peak, amount=None, amount_sd=None, amount_percent=None, automatic_amount=None)
        for peak in result.peaks
    )
    return replace(
        result,
        peaks=peaks,
        warnings=result.trace.warnings,
        checks=(),
        groups=(),
        formulas=(),
        impurities=(),
        gas=None,
    )


def _index_rows(inputs: ProjectInputs) -> dict[Path, SequenceRow]:
    """Return the rows by file. If several rows name one file, the first represents it."""
    rows = inputs.sequence.rows if inputs.sequence else ()
    rows_by_path: dict[Path, SequenceRow] = {}
    for row in rows:
        rows_by_path.setdefault(normalize_path(row.file), row)
    return rows_by_path


def have_same_inputs(context: AnalysisContext, other: AnalysisContext) -> bool:
    """Return True if two contexts of a project give the same results."""
    return (
        context.loader is other.loader
        and context.calibration is other.calibration
        and context.preparation == other.preparation
        and context.variable_values == other.variable_values
        and context.row_decisions == other.row_decisions
    )
