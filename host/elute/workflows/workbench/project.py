"""A directory's method, sample table and calibration. The workbench is a view of these files."""

import os
import tomllib
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from threading import Event, RLock

from elute.files.directories import read_file_state
from elute.files.native.toml_file import decode_toml, parse_method, resolve_method
from elute.files.output import find_unused_path
from elute.model.errors import EluteError, InputError
from elute.model.memo import Memo
from elute.model.method import Method
from elute.workflows.analysis.build import build_context
from elute.workflows.analysis.context import AnalysisContext
from elute.workflows.analysis.options import Options
from elute.workflows.edit_logs import read_edit_log_state
from elute.workflows.run_editor import RevisionConflictError
from elute.workflows.sequence.project_files import (
    CALIBRATION_NAME,
    METHOD_NAME,
    find_independent_calibration,
    find_method_path,
    find_table_path,
    get_results_directory,
    list_method_paths,
)
from elute.workflows.workbench.derived_calibration import CalibrationWriter
from elute.workflows.workbench.evaluation import Evaluation, ProjectEvaluator, ProjectInputs
from elute.workflows.workbench.method_draft import (
    BLANK_METHOD,
    MethodChange,
    apply_changes,
    detect_compound_rename,
)
from elute.workflows.workbench.tracked_file import TrackedFile, is_writable
lazy from elute.processing.calibration.calibration import Calibration
lazy from elute.workflows.sequence.load import load_sequence, omit_unrecorded_rows
lazy from elute.workflows.sequence.outcome import SequenceResult
lazy from elute.workflows.sequence.table import has_standard_rows
lazy from elute.workflows.workbench.compound_columns import update_compound_columns
lazy from elute.workflows.workbench.standards_import import import_standards, validate_imported
lazy from elute.workflows.workbench.table_updates import link_recorded_runs

_MAX_METHOD_LENGTH = 1_000_000

type MethodChanges = str | Sequence[MethodChange]  # a string is the method's whole new text


class Project:
    """The files of `directory`. Opening writes nothing, and each change is saved at once.

    `revision` increases whenever results may have changed: with the method, the table, a row's
    run or its edits. A change is refused only if the file that it alters is newer than its
    `expected_revision`. Hold `lock` across a read and a write that depends on it.

    `options.method`, `options.calibration` and `table_path` override the files that lie there.
    `standards` is a table for `elute calibrate`, which is imported if there is no sample table.
    `validate_input_path` raises InputError for a file that a changed method may not refer to.
    """

    def __init__(
        self,
        directory: Path,
        options: Options,
        *,
        table_path: Path | None = None,
        standards: Path | None = None,
        revision: int = 0,
        validate_input_path: Callable[[Path], object] = lambda _: None,
    ) -> None:
        self.directory = directory
        self.lock = RLock()
        self.revision = revision
        self.changed = Event()  # set with each new revision, for a background evaluation
        self.memo = Memo()  # so that a change repeats only the stages that it affects
        self.method: Method | None = None
        self.method_error = ""
        self._options = options
        self._explicit_method_path = _resolve_method_path(options, directory)
        self._explicit_table_path = table_path
        self._standards = standards
        self._validate_input_path = validate_input_path
        self._state_lock = RLock()  # no other lock is acquired while it is held
        self._method_revision = revision
        self._table_revision = revision
        self._method_file = self._open_method_file()
        self._table_file = self._open_table_file()
        self._imported_table: bytes | None = None
        self._cached_context: tuple[object, AnalysisContext] | None = None
        self._calibration_writer = CalibrationWriter()
        self._has_changed = False
        self._was_deferred = False
        self._validate_options()
        inputs = self._load_inputs()
        self._evaluator = ProjectEvaluator(inputs, self.memo)
        self._source_states = self._read_source_states()
        self._run_states = self._read_run_states(inputs)

    @property
    def method_path(self) -> Path:
        return self._method_file.path

    @property
    def table_path(self) -> Path:
        return self._table_file.path

    @property
    def inputs(self) -> ProjectInputs:
        return self._evaluator.inputs

    @property
    def context(self) -> AnalysisContext:
        """The method, without the calibration that the table's standards give."""
        return self.inputs.context

    def refresh(self) -> None:
        """Reload the files that another program changed, and increase `revision` if any did."""
        with self._state_lock:
            method_file = self._open_method_file()
            table_file = self._open_table_file()
            if (
                vars(method_file) != vars(self._method_file)
                or vars(table_file) != vars(self._table_file)
                or self._read_source_states() != self._source_states
                or self._read_run_states(self.inputs) != self._run_states
                or self.inputs.error  # its cause may be a missing file, which can appear
            ):
                self._reload(method_file, table_file)

    def close(self) -> None:
        """Cancel the evaluation of the table, and wake the thread that waits for `changed`."""
        self._evaluator.close()
        self.changed.set()

    def select_method(self, run_method: Method | None) -> Method:
        """Return the project's method, or else `run_method`, or else an empty method."""
        return self.method or run_method or parse_method(BLANK_METHOD, "", self.directory)

    def draft_method(self, run_method: Method | None, changes: MethodChanges) -> Method:
        """Return the method of `select_method` with `changes`. It is neither applied nor saved."""
        base_method = self.select_method(run_method)
        text = changes if isinstance(changes, str) else apply_changes(base_method.text, changes)
        if len(text) > _MAX_METHOD_LENGTH:
            raise InputError("the method exceeds the limit of 1 MB. Shorten it.")
        directory = self.method_path.parent
        method = parse_method(text.replace("\r\n", "\n"), self.method_path.name, directory)
        for name in set(method.list_input_files()) - set(base_method.list_input_files()):
            self._validate_input_path(directory / name)
        return method

    def change_method(
        self, changes: MethodChanges, expected_revision: int, run_method: Method | None = None
    ) -> None:
        """Apply `changes` to the method, and save it. A renamed compound keeps its amounts.

        `run_method` is the base of the project's first method.
        """
        with self.lock, self._state_lock:
            self.refresh()
            self._validate_revision(expected_revision, self._method_revision, self.method_path)
            if self.method_error:
                raise InputError(f"{self.method_error} Correct the file in a text editor.")
            method = self.draft_method(run_method, changes)
            self._build_context(method, None)  # raises InputError before anything is written
            table = self.read_linked_table()
            old_method = self.select_method(run_method)
            document = tomllib.loads(old_method.text)
            renames = dict(
                names
                for change in (() if isinstance(changes, str) else changes)
                if (names := detect_compound_rename(document, change))
            )
            if table:
                table = update_compound_columns(
                    self.table_path,
                    table,
                    old_method.list_analytes(),
                    method.list_analytes(),
                    renames,
                )
            self._write_files(method.text, table)

    def read_table(self) -> bytes | None:
        """Return the content of the sample table, or None if there is none yet."""
        with self._state_lock:
            if self._table_file.error:
                raise InputError(self._table_file.error)
            return self._imported_table or self._table_file.data

    def write_table(self, data: bytes, expected_revision: int) -> None:
        """Save `data` as the sample table, even if it is incomplete or invalid."""
        with self.lock, self._state_lock:
            self.refresh()
            self._validate_revision(expected_revision, self._table_revision, self.table_path)
            self._write_files(self.method.text if self.method else None, data)

    def link_recorded_runs(self) -> None:
        """Enter each run that was recorded for a row in that row's `file` cell.

        The row then keeps its run when its name, amounts or dilution are corrected.
        """
        with self.lock, self._state_lock:
            self.refresh()
            if table := self.read_linked_table():
                self.write_table(table, self.revision)

    def read_linked_table(self) -> bytes | None:
        """Return the table as `link_recorded_runs` saves it, as the base of a change."""
        with self._state_lock:
            table = self.read_table()
            sequence = self.inputs.sequence
            if table and sequence and sequence.unlinked_rows:
                return link_recorded_runs(self.table_path, table, sequence)
            return table

    def evaluate(self) -> tuple[SequenceResult | None, str]:
        """Return the result that `elute sequence` gives, or else None and its error message.

        Both are empty if there is no table.
        """
        evaluation = self.get_evaluation()
        return evaluation.result, evaluation.error

    def get_evaluation(self, may_defer: bool = False) -> Evaluation:
        """Return the evaluation of the files as they are now.

        With `may_defer`, that of a large table may be pending. `revision` increases when it ends.
        """
        self.refresh()
        evaluator = self._evaluator
        evaluation = evaluator.evaluate_or_defer() if may_defer else evaluator.evaluate()
        with self._state_lock:
            if evaluation.is_pending:
                self._was_deferred = True
                self.changed.set()
            elif evaluation.inputs is self.inputs:
                if self._is_calibration_derived() and evaluation.context.calibration:
                    with self.memo.activate():
                        self._calibration_writer.save(
                            evaluation.context.calibration, self.table_path, self._has_changed
                        )
                if self._was_deferred:
                    self._was_deferred = False
                    self.revision += 1
        return evaluation

    def describe_problem(self, evaluation: Evaluation | None = None) -> str:
        """Return the error that makes the project's amounts unavailable, or an empty string.

        A table with no standards yet is no error: its runs have no amounts.
        """
        inputs = self.inputs
        if inputs.sequence:
            method = inputs.sequence.method
            has_calibration = (
                inputs.sequence.has_standards
                or inputs.context.calibration
                or method.has_factors()
                or method.distribution
                or method.impurities
            )
            evaluation = evaluation or self._evaluator.get_current()
            return (
                evaluation.error if evaluation and has_calibration and inputs.sequence.rows else ""
            )
        return inputs.error

    def list_notices(self) -> list[str]:
        """Return messages on files that are not used, or cannot be written."""
        notices = []
        if self._is_calibration_derived():
            notices += self._calibration_writer.list_notices(self.table_path)
        if not is_writable(self.table_path):
            notices.append(f"{self.directory} is read-only, so the sample table cannot be changed.")
        if self._standards and not self._imported_table and self._table_file.data is not None:
            notices.append(
                f"{self._standards.name} is no longer read: the standards are in "
                f"{self.table_path.name}."
            )
        if (
            not self.method
            and not self.method_error
            and (paths := list_method_paths(self.directory))
        ):
            notices.append(
                f"There are several methods here ({', '.join(path.name for path in paths)}), and "
                f"none is used. Rename one to {METHOD_NAME}."
            )
        return notices

    def _is_calibration_derived(self) -> bool:
        """Return True if the standards of a saved table give the calibration."""
        sequence = self.inputs.sequence
        is_fixed = self.context.calibration is not None
        return bool(
            sequence and sequence.has_standards and not is_fixed and not self._imported_table
        )

    def _validate_options(self) -> None:
        """Raise InputError if a file that the user named is invalid."""
        build_context(self._options, allow_new_edit_log=True)
        if self._standards and self._table_file.data is not None:
            validate_imported(self._standards, self.table_path, self._table_file.data)
        elif self._standards:
            context = self._build_context(self._parse_method_file(), None)
            import_standards(self._standards, self.table_path, context, self.method_path)

    def _open_method_file(self) -> TrackedFile:
        return TrackedFile(self._explicit_method_path or find_method_path(self.directory))

    def _open_table_file(self) -> TrackedFile:
        return TrackedFile(self._explicit_table_path or find_table_path(self.directory))

    def _read_source_states(self) -> list[object]:
        """Return the state of the other files that `_load_inputs` reads."""
        sources = (self._standards, self._options.calibration, self._options.variables)
        paths = [Path(source) for source in sources if isinstance(source, str | os.PathLike)]
        if not (self.inputs.sequence and self.inputs.sequence.has_standards):  # or it is an output
            paths.append(self.table_path.with_name(CALIBRATION_NAME))
        paths.append(get_results_directory(self.table_path))
        return list(map(read_file_state, [*paths, *self.context.list_reference_paths()]))

    def _read_run_states(self, inputs: ProjectInputs) -> list[object]:
        """Return the state of the rows' runs, and of their edit logs."""
        paths = [row.file for row in inputs.sequence.rows] if inputs.sequence else []
        return [
            *map(inputs.context.read_run_state, paths),
            read_edit_log_state(paths, self._options.edits),
        ]

    def _reload(self, method_file: TrackedFile, table_file: TrackedFile) -> None:
        """Load the project from these files, and start a new revision if anything differs."""
        previous_method = self._get_method_state()
        previous_table = self._get_table_state()
        self._method_file = method_file
        self._table_file = table_file
        self._source_states = self._read_source_states()
        inputs = self._load_inputs()
        run_states = self._read_run_states(inputs)
        is_method_changed = self._get_method_state() != previous_method
        is_table_changed = self._get_table_state() != previous_table
        if is_table_changed or run_states != self._run_states or inputs != self.inputs:
            self._run_states = run_states
            self._evaluator.inputs = inputs
            self._has_changed = True
            self.revision += 1
            self.changed.set()
        if is_method_changed:
            self._method_revision = self.revision
        if is_table_changed:
            self._table_revision = self.revision

    def _get_table_state(self) -> object:
        return self.table_path, self._imported_table or self._table_file.data

    def _get_method_state(self) -> object:
        return self.method_path, self.method and self.method.text, self.method_error

    def _decode_method_file(self) -> str | None:
        data = self._method_file.data
        return None if data is None else decode_toml(data, self.method_path, Method)

    def _parse_method_file(self) -> Method | None:
        file = self._method_file
        if file.error:
            raise InputError(file.error)
        if (text := self._decode_method_file()) is not None:
            return parse_method(text, file.path.name, file.path.parent)
        if self._options.method is None:
            return None
        return resolve_method(self._options.method)  # raises InputError if it is a path

    def _load_inputs(self) -> ProjectInputs:
        """Parse the files. If one is invalid, the result has its error and no calibration."""
        self.method = None
        self.method_error = ""
        self._imported_table = None
        try:
            self.method = self._parse_method_file()
            if self._standards and self._table_file.data is None:
                context = self._build_context(self.method, None)
                imported = import_standards(
                    self._standards, self.table_path, context, self.method_path
                )
                self.method = imported.method
                self._imported_table = imported.table
            self._build_context(self.method, None)
        except EluteError as error:
            self.method = None
            self.method_error = str(error)
            return ProjectInputs(self._load_context(None), None, self.method_error)
        try:
            table = self.read_table()
            context = self._load_context(self._select_calibration(table))
            if table is None:
                return ProjectInputs(context, None)
            results_directory = get_results_directory(self.table_path)
            sequence = load_sequence(self.table_path, results_directory, context, table)
            return ProjectInputs(context, omit_unrecorded_rows(sequence))
        except EluteError as error:
            return ProjectInputs(self._load_context(None), None, str(error))

    def _select_calibration(self, table: bytes | None) -> Calibration | Path | None:
        """Return the user's calibration, or else an independent one if `table` has no standards."""
        source = self._options.calibration
        if source is not None:
            return Path(source) if isinstance(source, str | os.PathLike) else source
        if not os.path.lexists(self.table_path.with_name(CALIBRATION_NAME)):
            return None
        if table is not None and has_standard_rows(self.table_path, table):
            return None
        return find_independent_calibration(self.table_path)

    def _load_context(self, calibration: Calibration | Path | None) -> AnalysisContext:
        """Return the previous context if its files are unchanged, as the caches depend on it."""
        try:
            context = self._build_context(self.method, calibration)
        except EluteError:
            if not self.method_error:
                raise
            options = replace(self._options, method=None, calibration=None, variables=None)
            context = build_context(options, allow_new_edit_log=True)
        paths = [*context.list_reference_paths(), *map(Path, context.loader.list_input_paths())]
        key = (self._get_method_state(), calibration, list(map(read_file_state, paths)))
        if not self._cached_context or self._cached_context[0] != key:
            self._cached_context = key, context
        return self._cached_context[1]

    def _build_context(
        self, method: Method | None, calibration: Calibration | Path | None
    ) -> AnalysisContext:
        options = replace(self._options, method=method, calibration=calibration)
        return build_context(options, allow_new_edit_log=True)

    def _validate_revision(self, expected_revision: int, file_revision: int, path: Path) -> None:
        if not file_revision <= expected_revision <= self.revision:
            raise RevisionConflictError(
                f"{path.name} was changed elsewhere after it was loaded. Review it, and repeat "
                "your change."
            )

    def _write_files(self, method_text: str | None, table: bytes | None) -> None:
        """Write the method and the table, where they differ from their files."""
        pending_writes = []
        if method_text is not None and method_text != self._decode_method_file():
            uses_crlf = b"\r\n" in (self._method_file.data or b"")
            text = method_text.replace("\r\n", "\n").replace("\n", "\r\n" if uses_crlf else "\n")
            pending_writes.append((copy(self._method_file), text.encode()))
        if table is not None and table != self._table_file.data:
            pending_writes.append((copy(self._table_file), table))
        try:
            for file, _ in pending_writes:  # so that a refusal leaves both files unchanged
                file.validate_write()
            for file, data in pending_writes:
                file.write(data)
                self._has_changed = True
        finally:
            self.refresh()


def _resolve_method_path(options: Options, directory: Path) -> Path | None:
    """Return the file of `options.method`. A `Method` that has none gets an unused path."""
    if options.method is None:
        return None
    if isinstance(options.method, str | os.PathLike):
        return Path(options.method).absolute()
    source = resolve_method(options.method)
    path = source.directory / source.file_name
    return path.absolute() if path.is_file() else find_unused_path(directory / METHOD_NAME)
