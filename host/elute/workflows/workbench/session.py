"""One workbench session: its project, its runs, a cache of open runs, and their summaries."""

import os
import time
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event, Lock, RLock
from typing import Any, NamedTuple

from elute.files.native.edit_log import EditLog
from elute.model.errors import EluteError, InputError
from elute.model.internal_errors import log_internal_error
from elute.model.result import Result
from elute.workflows.analysis.context import AnalysisContext
from elute.workflows.analysis.options import Options
from elute.workflows.batch import Job, JobOutcome
from elute.workflows.pool import count_workers, map_in_pool
from elute.workflows.run_editor import RunEditor
from elute.workflows.sequence.project_files import (
    CALIBRATION_NAME,
    get_results_directory,
    has_project_files,
)
from elute.workflows.workbench.evaluation import Evaluation, have_same_inputs
from elute.workflows.workbench.project import Project
from elute.workflows.workbench.run_list import RunList, is_plain_directory, normalize_path
from elute.workflows.workbench.run_summary import (
    HIDDEN_SUMMARY,
    FileSummary,
    RunVersion,
    analyze_file,
    read_run_version,
    summarize_error,
    summarize_file,
    summarize_outcome,
)
from elute.workflows.workbench.summary_cache import SummaryCache
lazy from elute.workflows.sequence.table import is_sequence

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_MAX_CACHED_POINTS = 800_000
_MAX_CACHED_RUNS = 60
_MIN_CACHED_RUNS = 3
_IDLE_DELAY_S = 0.4  # after a request, before background analysis resumes
_POLL_INTERVAL_S = 2.0
_MIN_RUNS_PER_WORKER = 30  # which take as long as starting a worker
_held_evaluation = ContextVar[Evaluation | None]("held_evaluation", default=None)


class _CachedEditor(NamedTuple):
    context: AnalysisContext
    file_state: object
    editor: RunEditor


class _RunSummary(NamedTuple):
    version: int
    evaluation: Evaluation
    context: AnalysisContext
    file_state: object
    file_hashes: Sequence[str]
    fields: dict[str, Any]


class Session:
    """`project_number` increases when another project is opened, which renumbers the runs."""

    def __init__(
        self, paths: Sequence[Path], options: Options, standards: Path | None = None
    ) -> None:
        self.project_number = 0
        self.is_recording = False  # while True, a new file may be incomplete, and is not listed
        self._options = options
        self._lock = Lock()
        self._locks: defaultdict[int, RLock] = defaultdict(RLock)
        self._editors: OrderedDict[Path, _CachedEditor] = OrderedDict()
        # Only appended to, so that a channel has one index in every tab and in a rebuilt editor.
        self._chosen_channels: defaultdict[Path, list[str]] = defaultdict(list)
        self._summaries: dict[Path, _RunSummary] = {}
        self._version = 0
        self._last_request_s = 0.0
        self._active_request_count = 0
        self.runs, self.project = _open_project(paths, options, standards, 0)

    def open_paths(self, paths: Sequence[Path]) -> list[int]:
        """Open what the user chose in the picker, and return the numbers of its runs.

        Another directory or sample table becomes the project. Runs are added to the current
        project, unless they are the first to be opened and lie outside it.
        """
        path = normalize_path(paths[0])
        if is_plain_directory(path):
            is_other_project = path != self.project.directory
        elif _is_table(path):
            is_other_project = path != self.project.table_path
            paths = paths if is_other_project else [path.parent]
        else:
            is_other_project = not self.runs.jobs and not self.runs.is_under_roots(path)
        if not is_other_project:
            return self.runs.open_paths(paths)
        if self.is_recording:
            raise InputError("a run is being recorded in this project. Wait for it, or stop it.")
        # The files of the command line belong to the first project that has runs.
        options = self._options
        if self.runs.jobs:
            options = replace(options, method=None, calibration=None, variables=None, edits=True)
        with self.project.lock:
            runs, project = _open_project(paths, options, None, self.project.revision + 1)
            with self._lock:
                self.project.changed.set()
                self.runs = runs
                self.project = project
                self.project_number += 1
                self._options = options
                self._editors.clear()
                self._summaries = {}
        return list(range(len(runs.jobs)))

    @contextmanager
    def hold_evaluation(self) -> Iterator[None]:
        """Make `run` keep the current evaluation in this thread, while many runs are edited.

        Otherwise each edit would evaluate the whole table again.
        """
        token = _held_evaluation.set(self.project.get_evaluation(may_defer=True))
        try:
            yield
        finally:
            _held_evaluation.reset(token)

    @contextmanager
    def run(self, number: int, channel_name: str | None = None) -> Iterator[RunEditor]:
        """Yield the editor of run `number`, and hold that run's lock meanwhile.

        Its results lack the sequence's checks and flags, which `get_results` adds. If the run has
        a channel `channel_name`, the editor includes it from now on.
        """
        path = self.runs.path(number)
        with self._track_request(), self._locks[number]:
            evaluation = _held_evaluation.get() or self.project.get_evaluation(may_defer=True)
            context = evaluation.get_context(path)
            file_state = context.read_run_state(path)
            cached = self._editors.get(path)
            if not (
                cached
                and cached.file_state == file_state
                and have_same_inputs(cached.context, context)
            ):
                try:
                    with self.project.memo.activate():
                        editor = RunEditor(context, path, include_all_channels=True)
                except EluteError as error:
                    self._record_outcome(number, evaluation, error)
                    raise
                cached = _CachedEditor(context, file_state, editor)
            self._load_chosen_channels(path, cached.editor, channel_name)
            self._cache_editor(path, cached)
            # Each edit gives new outputs, which would fill the memo and are not needed again.
            with self.project.memo.create_view().activate():
                yield cached.editor

    def get_results(self, number: int, editor: RunEditor) -> list[Result]:
        """Return the result of each channel of `editor`, as `elute sequence` gives it."""
        evaluation = self.project.get_evaluation(may_defer=True)
        path = self.runs.path(number)
        channel_results = editor.channel_results
        result = evaluation.complete_result(path, channel_results[0])
        self._record_outcome(number, evaluation, result)
        return [*result.channels, *channel_results[len(result.channels) :]]

    def analyze_runs(self, numbers: Sequence[int]) -> Iterator[JobOutcome]:
        """Yield the outcome of each run, for an export. That of another kind of file is empty.

        Raises InputError if the method or the table is invalid, as the amounts would be wrong.
        """
        evaluation = self.project.get_evaluation()
        if problem := self.project.describe_problem(evaluation):
            raise InputError(f"nothing was exported: {problem}")
        for number in numbers:
            path = self.runs.path(number)
            if path not in evaluation.rows and self._get_hidden_fields(path):
                continue
            outcome = analyze_file(path, evaluation)
            if isinstance(outcome, Result):
                yield JobOutcome(path, outcome)
            else:
                is_run = "error" in summarize_error(self.runs.jobs[number], outcome)
                yield JobOutcome(path, error=outcome if is_run else None)

    def list_summaries(
        self, since_version: int, known_count: int
    ) -> tuple[int, list[dict[str, Any]]]:
        """Return the current version, and the summaries that the page lacks.

        Those are the ones changed after `since_version`, and any beyond the first `known_count`.
        """
        with self._lock:
            version = self._version
            summaries = dict(self._summaries)
            runs = self.runs
            results_directory = get_results_directory(self.project.table_path)
        return version, [
            {"number": number, "name": runs.format_name(number, results_directory)}
            | (summary.fields if summary else self._get_hidden_fields(job.path))
            for number, job in enumerate(list(runs.jobs))
            if ((summary := summaries.get(job.path)) and summary.version > since_version)
            or number >= known_count
        ]

    def update_summaries(self, stop: Event) -> None:
        """Follow the files, and analyse stale runs while no request is active, until `stop`."""
        while not stop.is_set():
            project = self.project
            project.changed.clear()
            try:
                self.refresh_summaries(stop)
            except Exception as error:  # the next pass may succeed
                log_internal_error(error, f"updating the runs of {project.directory}")
            project.changed.wait(_POLL_INTERVAL_S)

    def refresh_summaries(self, stop: Event) -> None:
        """List new runs, and update stale summaries. A change to the project ends the pass."""
        with self._lock:
            runs = self.runs
            project = self.project
        if not self.is_recording:
            runs.add_new_files()
        evaluation = project.get_evaluation()
        runs.add(list(evaluation.rows))
        known_logs: dict[Path, list[EditLog]] = {}
        versions = {}  # of the runs that need an analysis, by number
        for number, job in enumerate(list(runs.jobs)):
            if self._is_pass_cancelled(evaluation, stop):
                return
            version = read_run_version(job.path, evaluation.context, known_logs)
            if self._is_summary_current(version, evaluation):
                continue
            if job.path in evaluation.injections:
                summary = summarize_file(evaluation, job)
                self._update_summary(runs, evaluation, version, summary)
            elif job.path not in evaluation.rows and self._get_hidden_fields(job.path):
                self._update_summary(runs, evaluation, version, HIDDEN_SUMMARY)
            else:
                versions[number] = version
        if versions:
            self._summarize_runs(runs, evaluation, versions, stop)

    def _summarize_runs(
        self, runs: RunList, evaluation: Evaluation, versions: dict[int, RunVersion], stop: Event
    ) -> None:
        """Update the summaries of `versions` from the cache, or else by analysing their runs."""
        cache = SummaryCache(evaluation)
        stored_summaries = cache.load_summaries(list(versions.values()))
        numbers = []
        for number, version in versions.items():
            if summary := stored_summaries.get(version.path):
                self._update_summary(runs, evaluation, version, summary)
            else:
                numbers.append(number)
        pending_versions = deque[RunVersion]()

        def generate_jobs() -> Iterator[Job]:
            for number in numbers:
                while self._is_serving_requests() and not stop.is_set():
                    stop.wait(0.05)
                if self._is_pass_cancelled(evaluation, stop):
                    return
                pending_versions.append(read_run_version(runs.path(number), evaluation.context))
                yield runs.jobs[number]

        summaries = map_in_pool(
            partial(summarize_file, evaluation.omit_injections()),
            generate_jobs(),
            count_workers(len(numbers), _MIN_RUNS_PER_WORKER),
        )
        with closing(summaries):
            for summary in summaries:
                version = pending_versions.popleft()
                if self._is_pass_cancelled(evaluation, stop):
                    break
                # If the run or a log changed during the analysis, the next pass repeats it.
                if version == read_run_version(version.path, evaluation.context):
                    self._update_summary(runs, evaluation, version, summary)
                    cache.add_summary(version, summary)
        cache.flush_summaries()

    def _is_pass_cancelled(self, evaluation: Evaluation, stop: Event) -> bool:
        return stop.is_set() or evaluation.inputs is not self.project.inputs

    def _is_serving_requests(self) -> bool:
        idle_s = time.monotonic() - self._last_request_s
        return self._active_request_count > 0 or idle_s < _IDLE_DELAY_S

    @contextmanager
    def _track_request(self) -> Iterator[None]:
        with self._lock:
            self._active_request_count += 1
        try:
            yield
        finally:
            with self._lock:
                self._active_request_count = self._active_request_count - 1
                self._last_request_s = time.monotonic()

    def _load_chosen_channels(self, path: Path, editor: RunEditor, new_name: str | None) -> None:
        names = self._chosen_channels[path]
        if new_name and new_name not in names:
            names.extend({new_name} & {*editor.trace.provenance.channel_names})
        for name in names:
            editor.load_channel(name)

    def _cache_editor(self, path: Path, cached: _CachedEditor) -> None:
        """Cache an editor, and evict the least recently used ones beyond the limits."""
        with self._lock:
            self._editors[path] = cached
            self._editors.move_to_end(path)
            while len(self._editors) > _MIN_CACHED_RUNS and (
                len(self._editors) > _MAX_CACHED_RUNS
                or sum(entry.editor.point_count for entry in self._editors.values())
                > _MAX_CACHED_POINTS
            ):
                self._editors.popitem(last=False)

    def _is_summary_current(self, version: RunVersion, evaluation: Evaluation) -> bool:
        path = version.path
        summary = self._summaries.get(path)
        if not summary or summary.file_state != version.file_state:
            return False
        if summary.evaluation is not evaluation and (
            path in evaluation.rows
            or path in summary.evaluation.rows
            or bool(evaluation.rows) != bool(summary.evaluation.rows)
            or not have_same_inputs(summary.context, evaluation.context)
        ):
            return False
        return bool(summary.fields["entries"] == version.count_entries(summary.file_hashes))

    def _get_hidden_fields(self, path: Path) -> dict[str, Any]:
        """Return the summary of a file that is not listed as a run, or else an empty dictionary.

        That is one of the project's own files, or a partner of a listed run's file.
        """
        run_path = self.project.context.find_run_path(path)
        if run_path != path and self.runs.find_number(run_path) is not None:
            return {"is_hidden": True}
        method = self.project.context.method
        standards_name = method and method.distribution and method.distribution.standards
        if method and standards_name and path == normalize_path(method.directory / standards_name):
            return {"is_hidden": True}
        table_path = self.project.table_path
        calibration_names = (CALIBRATION_NAME, f"{table_path.stem}-{CALIBRATION_NAME}")
        is_calibration = path.parent == table_path.parent and path.name in calibration_names
        is_output = path.parent == get_results_directory(table_path) and path.suffix != ".elute"
        return {"is_hidden": True} if path == table_path or is_calibration or is_output else {}

    def _record_outcome(
        self, number: int, evaluation: Evaluation, outcome: Result | EluteError
    ) -> None:
        """Update the summary of run `number` from the `outcome` of a request."""
        runs = self.runs
        job = runs.jobs[number]
        is_hidden = job.path not in evaluation.rows and self._get_hidden_fields(job.path)
        summary = HIDDEN_SUMMARY if is_hidden else summarize_outcome(job, outcome)
        version = read_run_version(job.path, evaluation.context)
        self._update_summary(runs, evaluation, version, summary)

    def _update_summary(
        self, runs: RunList, evaluation: Evaluation, run_version: RunVersion, summary: FileSummary
    ) -> None:
        path = run_version.path
        file_hashes = summary.file_hashes
        fields = summary.fields | {"entries": run_version.count_entries(file_hashes)}
        if row := evaluation.rows.get(path):
            fields |= {"row": row.number, "type": row.kind, "sample": row.name}
        elif evaluation.rows and file_hashes:
            fields["is_in_no_row"] = True
        with self._lock:
            if runs is not self.runs:
                return
            previous = self._summaries.get(path)
            if previous and previous.fields == fields:
                version = previous.version
            else:
                version = self._version = self._version + 1
            self._summaries[path] = _RunSummary(
                version, evaluation, evaluation.context, run_version.file_state, file_hashes, fields
            )


def _open_project(
    paths: Sequence[Path], options: Options, standards: Path | None, revision: int
) -> tuple[RunList, Project]:
    """Return the runs in `paths`, and their project. A sample table stands for its directory."""
    paths = list(map(normalize_path, paths))
    table_path = paths[0] if paths and _is_table(paths[0]) else None
    if table_path:
        paths[0] = table_path.parent
    runs = RunList(paths)
    # Runs on read-only media can belong to a project in another of the opened directories.
    directory = next(
        (root for root in runs.roots if has_project_files(root) or os.access(root, os.W_OK)),
        runs.roots[0],
    )
    project = Project(
        table_path.parent if table_path else directory,
        options,
        table_path=table_path,
        standards=standards and normalize_path(standards),
        revision=revision,
        validate_input_path=runs.validate_path,
    )
    sequence = project.inputs.sequence
    row_numbers = runs.add([row.file for row in sequence.rows] if sequence else [])
    if not paths or is_plain_directory(paths[0]):
        runs.move_to_front(row_numbers)
    return runs, project


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in _TABLE_SUFFIXES and os.path.isfile(path) and is_sequence(path)  # noqa: PTH113 (it never raises)
