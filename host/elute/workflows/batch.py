"""Analyses many files in parallel. An error in one file does not stop the others."""

import logging
import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from elute.files.access import register_inputs
from elute.files.directories import is_run_directory, list_runs_recursively
from elute.files.source import NotATraceError
from elute.model.errors import EluteError, InputError
from elute.model.internal_errors import log_internal_error
from elute.model.result import Result
from elute.model.trace import Trace
from elute.workflows.analysis.context import AnalysisContext, Stage
from elute.workflows.analysis.run import analyze_run
from elute.workflows.analysis.series import add_series_decisions, create_feature_memo
from elute.workflows.pool import count_workers, map_in_pool
from elute.workflows.sequence.project_files import TABLE_NAME
lazy from elute.workflows.sequence.table import is_sequence

MAX_FILES = 10_000
_MIN_JOBS_FOR_POOL = 6  # starting the workers takes as long as analysing a few files
_MAX_CACHE_BYTES = 500_000_000  # of the runs that are kept between the two passes of a series
_NO_POINTS: Any = ()
_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """One file to analyse."""

    path: Path
    was_named: bool  # False if the file was found by listing a directory
    pickled_run: bytes | None = field(default=None, repr=False)  # from a series' first pass


@dataclass(frozen=True)
class JobOutcome:
    """The result or error of a job. Both are None for a non-trace file found in a directory."""

    path: Path
    result: Result | None = None
    error: EluteError | None = None
    pickled_run: bytes | None = field(default=None, repr=False)  # from a series' first pass


def create_jobs(paths: Sequence[Path], context: AnalysisContext) -> list[Job]:
    """Return a job for each file in `paths`, with directories expanded.

    A blank, response or sample table in a directory is not a sample, and is excluded. The files
    of a joined injection share one job.
    """
    excluded_paths = {
        path.resolve() for path in context.list_reference_paths(include_fit_standard=False)
    }
    jobs = []
    for path in paths:
        if os.path.isdir(path) and not is_run_directory(path):  # noqa: PTH112 (it never raises)
            jobs += [
                Job(run_path, was_named=False)
                for run_path in list_runs_recursively(path)
                if run_path.resolve() not in excluded_paths and not _is_project_table(run_path)
            ]
        else:
            jobs.append(Job(path, was_named=True))
    jobs = _merge_joined_jobs(jobs, context)
    if len(jobs) > MAX_FILES:
        raise InputError(
            f"the batch has {len(jobs):,} files, and the limit is {MAX_FILES:,}. Split it."
        )
    return jobs


def _merge_joined_jobs(jobs: Sequence[Job], context: AnalysisContext) -> list[Job]:
    """Return `jobs` with one for each joined injection, at the index of its earliest file."""
    merged_jobs = []
    seen_paths = set[Path]()
    for job in jobs:
        paths = context.list_run_paths(job.path)
        if len(paths) == 1 or not os.path.exists(job.path):  # noqa: PTH110 (it never raises)
            merged_jobs.append(job)
            continue
        first_path = context.find_run_path(job.path)
        if (resolved_path := first_path.parent.resolve() / first_path.name) not in seen_paths:
            seen_paths.add(resolved_path)
            merged_jobs.append(replace(job, path=first_path))
    return merged_jobs


def _is_project_table(path: Path) -> bool:
    """Return True for a project's sample table, whose numeric columns can resemble a trace."""
    return path.name == TABLE_NAME and is_sequence(path)


def process_jobs(jobs: Sequence[Job], context: AnalysisContext) -> Iterator[JobOutcome]:
    """Yield the outcome of each of `jobs`, in order. A large batch uses worker processes."""
    worker_count = count_workers(len(jobs))
    is_serial = worker_count < 2 or (
        len(jobs) < _MIN_JOBS_FOR_POOL and not any(map(_is_large, jobs))
    )
    pending_jobs = iter(jobs)
    # The first sample loads the reference runs into the loader's cache, which the workers inherit.
    for job in pending_jobs if is_serial or context.list_reference_paths() else ():
        yield (outcome := process_job(job, context))
        if outcome.result and not is_serial:
            break
    if remaining_jobs := list(pending_jobs):
        for outcome in map_in_pool(
            partial(process_job, context=context), remaining_jobs, worker_count
        ):
            if outcome.result or outcome.error:  # a worker process read these inputs
                register_inputs(
                    *(outcome.result.details.inputs if outcome.result else ()),
                    *context.list_run_paths(outcome.path),
                )
            yield outcome


def decide_series_integration(
    jobs: Sequence[Job],
    context: AnalysisContext,
    track_progress: Callable[[Iterable[JobOutcome], int], Iterable[JobOutcome]],
) -> tuple[list[Job], AnalysisContext]:
    """Return the jobs of the second pass, and `context` with the series decisions of `jobs`.

    The returned jobs hold their runs and features, up to `_MAX_CACHE_BYTES` in all, so that those
    are read and detected once. The second pass reports bad files. `track_progress` wraps the
    outcomes of the first.
    """
    second_pass_jobs = list(jobs)

    def analyze_series(first_pass: AnalysisContext) -> Iterator[Result]:
        cache_bytes = 0
        for index, outcome in enumerate(track_progress(process_jobs(jobs, first_pass), len(jobs))):
            if outcome.pickled_run and cache_bytes + len(outcome.pickled_run) <= _MAX_CACHE_BYTES:
                cache_bytes += len(outcome.pickled_run)
                second_pass_jobs[index] = replace(jobs[index], pickled_run=outcome.pickled_run)
            if outcome.result:
                yield outcome.result

    series_context = add_series_decisions(context, analyze_series)
    return second_pass_jobs, series_context


def process_job(job: Job, context: AnalysisContext) -> JobOutcome:
    """Read and analyse the file of `job`. An exception is returned as the outcome's `error`."""
    _logger.debug("Analysing %s", job.path)
    trace = None
    try:
        is_first_pass = context.last_stage is Stage.INTEGRATION
        if job.pickled_run:
            trace, memo = pickle.loads(job.pickled_run)
        else:
            trace = context.read_run(job.path)
            memo = create_feature_memo() if is_first_pass else None
        with memo.activate() if memo else nullcontext():
            result = analyze_run(trace, context)
        if is_first_pass:
            pickled_run = pickle.dumps((trace, memo))
            return JobOutcome(job.path, strip_signal_data(result), pickled_run=pickled_run)
        return JobOutcome(job.path, result)
    except EluteError as error:
        if trace:
            _logger.debug("Cannot analyse %s", job.path, exc_info=True)
            return JobOutcome(job.path, error=type(error)(f"cannot analyse {job.path}: {error}"))
        is_other_file = isinstance(error, NotATraceError) and not job.was_named
        return JobOutcome(job.path, error=None if is_other_file else error)
    except Exception as error:  # the other files must still be analysed
        return JobOutcome(job.path, error=log_internal_error(error, f"analysing {job.path}"))


def _is_large(job: Job) -> bool:
    return os.path.isfile(job.path) and job.path.stat().st_size > 5e6  # noqa: PTH113


def strip_signal_data(result: Result) -> Result:
    """Return `result` without its sample arrays, to save memory. A summary needs only peaks."""
    integral = result.details.integral and replace(
        result.details.integral, time_s=_NO_POINTS, total=_NO_POINTS
    )
    return replace(
        result,
        trace=_strip_trace(result.trace),
        periods=tuple(map(strip_signal_data, result.periods)),
        other_channels=tuple(map(strip_signal_data, result.other_channels)),
    ).with_details(outlines=(), processed=None, fits=(), integral=integral, automatic=None)


def _strip_trace(trace: Trace) -> Trace:
    periods = tuple(period._replace(trace=_strip_trace(period.trace)) for period in trace.periods)
    stripped_trace = replace(trace, time_s=_NO_POINTS, signal=_NO_POINTS, periods=periods)
    return stripped_trace.with_provenance(
        conversion=None, decoding=None, sharpening=None, samples=None
    )
