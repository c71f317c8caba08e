"""Reads and integrates a calibration's standards, on several cores if they are large."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from elute.files.native.toml_file import resolve_method
from elute.model.decisions import Decisions
from elute.model.errors import InputError
from elute.model.memo import Memo
from elute.model.trace import Trace
from elute.processing.pipeline.prepare import PreparedChannel, decide_together
from elute.workflows.analysis.context import AnalysisContext
from elute.workflows.analysis.run import integrate_channels
from elute.workflows.analysis.series import create_feature_memo
from elute.workflows.calibration.standard_amount import StandardAmount
from elute.workflows.pool import count_workers, map_in_pool

_MIN_POINTS_PER_WORKER = 400_000  # they take longer to integrate than starting a worker
_OVERHEAD_POINTS = 5000  # the fixed cost of integrating a channel, as a number of points

type _Run = list[PreparedChannel]


def integrate_standards(
    entries: Sequence[StandardAmount],
    context: AnalysisContext,
    together: bool,
    on_progress: Callable[[int, int], None] | None = None,
) -> tuple[dict[Path, _Run], AnalysisContext]:
    """Return the integrated channels of each file of `entries`, and the context that was used.

    If `context` has no method, that of the first file applies to all. `together` integrates the
    runs again, with shared decisions. `on_progress` receives the completed and the total number of
    integrations.
    """
    files = list(dict.fromkeys(entry.file for entry in entries))
    channel_names = list(dict.fromkeys(entry.channel for entry in entries if entry.channel))
    first_trace = context.read_run(files[0], channel_names)
    if not context.method:
        method = context.loader.apply_ladder(resolve_method(first_trace.method), first_trace)
        context = replace(context, method=method)
    run_point_count = sum(trace.signal.size + _OVERHEAD_POINTS for trace in first_trace.channels)
    worker_count = min(
        count_workers(run_point_count * len(files), _MIN_POINTS_PER_WORKER), len(files)
    )
    integration_count = 2 * len(files) if together else len(files)

    def collect_outputs[T](outputs: Iterable[T], completed_count: int) -> dict[Path, T]:
        collected_outputs: dict[Path, T] = {}
        for file, output in zip(files, outputs, strict=True):
            collected_outputs[file] = output
            if on_progress:
                on_progress(completed_count + len(collected_outputs), integration_count)
        return collected_outputs

    file_jobs = [(files[0], first_trace), *((file, None) for file in files[1:])]
    integrate_file = partial(_integrate_file, context, channel_names)
    first_pass = collect_outputs(map_in_pool(integrate_file, file_jobs, worker_count), 0)
    runs = {file: run for file, (run, _) in first_pass.items()}
    if together:
        decisions = decide_together(runs)
        run_jobs = [(*first_pass[file], decisions[file]) for file in files]
        runs = collect_outputs(map_in_pool(_apply_decisions, run_jobs, worker_count), len(files))
    return runs, context


def _integrate_file(
    context: AnalysisContext, channel_names: list[str], job: tuple[Path, Trace | None]
) -> tuple[_Run, Memo]:
    """Return the channels and the features of the file of `job`, which may have its trace too."""
    file, trace = job
    trace = trace or context.read_run(file, channel_names)
    memo = create_feature_memo()
    try:
        with memo.activate():
            channels = integrate_channels(trace, context)
    except InputError as error:
        raise InputError(f"cannot analyse {file}: {error}") from None
    # A proposal is large, and the second pass replaces it.
    return [replace(channel, proposal=None) for channel in channels], memo


def _apply_decisions(job: tuple[_Run, Memo, list[Decisions]]) -> _Run:
    run, memo, decisions = job
    with memo.activate():
        return list(map(PreparedChannel.apply_series_decisions, run, decisions, strict=True))
