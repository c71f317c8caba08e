"""Reports and spreadsheets of one run, and of a batch."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import elute
from features.case import Action, Case
from features.traces import write_trace

type RunWriter = Callable[[Path, int], list[Path]]

_FILE_NAMES = {"HTML report": "out.html", "PDF report": "out.pdf", "workbook": "out.xlsx"}


def write_long_run(directory: Path, scale: int) -> list[Path]:
    """An hour at 20 Hz with 60 peaks, for each unit of `scale`."""
    return [write_trace(directory / "run.csv", 60 * scale)]


def write_batch(directory: Path, scale: int) -> list[Path]:
    """Six runs of 20 peaks for each unit of `scale`."""
    seeds = range(6 * scale)
    return [write_trace(directory / f"run-{seed}.csv", 20, 10, seed=seed) for seed in seeds]


def prepare_command(
    write_runs: RunWriter, file_name: str, directory: Path, scale: int
) -> list[str]:
    option = "--out" if file_name.endswith(".xlsx") else "--report"
    return ["analyze", *map(str, write_runs(directory, scale)), option, file_name]


def prepare_writing(write_runs: RunWriter, file_name: str, directory: Path, scale: int) -> Action:
    results = [elute.analyze(elute.read(path)) for path in write_runs(directory, scale)]
    write = elute.write_results if file_name.endswith(".xlsx") else elute.write_report
    return partial(write, results, file_name)


CASES = []
for _subject, _write_runs in (("a run", write_long_run), ("a batch", write_batch)):
    for _kind, _file_name in _FILE_NAMES.items():
        _name = f"{_kind} of {_subject}"
        CASES.append(Case(_name, "command", partial(prepare_command, _write_runs, _file_name)))
        CASES.append(Case(_name, "Python", partial(prepare_writing, _write_runs, _file_name)))
