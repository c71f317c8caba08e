"""The analysis of one run, and its recording by the simulator."""

from functools import partial
from pathlib import Path
from typing import Any

import elute
from features.case import Action, Case
from features.traces import write_trace


def write_runs(directory: Path, scale: int) -> None:
    """Write an hour at 20 Hz with 60 peaks for each unit of `scale`, and its blank."""
    write_trace(directory / "run.csv", 60 * scale)
    write_trace(directory / "blank.csv", 60 * scale, amount=0.01, seed=1)


def prepare_command(options: str, directory: Path, scale: int) -> list[str]:
    write_runs(directory, scale)
    return ["analyze", "run.csv", *options.split()]


def prepare_analysis(keywords: dict[str, Any], directory: Path, scale: int) -> Action:
    write_runs(directory, scale)
    return partial(elute.analyze, elute.read("run.csv"), **keywords)


def prepare_purity_tests(is_command: bool, directory: Path, scale: int) -> list[str] | Action:
    """Six main peaks for each unit of `scale`: a peak under 1% of the area would not be tested."""
    path = write_trace(directory / "run.csv", 6 * scale)
    if is_command:
        return ["analyze", str(path), "--purity", "--json"]
    return partial(elute.analyze, elute.read(path), purity=True)


def write_acquisition_method(directory: Path, scale: int) -> str:
    """Five minutes at 20 Hz for each unit of `scale`."""
    path = directory / "method.toml"
    path.write_text(f"[acquisition]\nrate_hz = 20\nduration_s = {300 * scale}\n")
    return str(path)


def prepare_run_command(directory: Path, scale: int) -> list[str]:
    method = write_acquisition_method(directory, scale)
    return ["run", method, "--port", "sim", "--out", "run.elute"]


def prepare_run(directory: Path, scale: int) -> Action:
    method = write_acquisition_method(directory, scale)
    return partial(elute.run, method, port="sim", out="run.elute")


CASES = [
    Case("analyze --json", "command", partial(prepare_command, "--json")),
    Case("analyze, as a table", "command", partial(prepare_command, "")),
    Case("analyze", "Python", partial(prepare_analysis, {})),
    Case("analyze --blank", "command", partial(prepare_command, "--blank blank.csv --json")),
    Case("analyze --blank", "Python", partial(prepare_analysis, {"blank": "blank.csv"})),
    Case("analyze --buried", "command", partial(prepare_command, "--buried --json")),
    Case("analyze --buried", "Python", partial(prepare_analysis, {"buried": True})),
    Case("analyze --purity", "command", partial(prepare_purity_tests, True)),
    Case("analyze --purity", "Python", partial(prepare_purity_tests, False)),
    Case("run --port sim", "command", prepare_run_command),
    Case("run --port sim", "Python", prepare_run),
]
