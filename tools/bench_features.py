"""Time each feature through each interface, on a usual input and on one ten times as large.

    python3 tools/dev.py python tools/bench_features.py [TEXT ...]

TEXT selects the cases whose module, name or interface contains it. The output is a Markdown table.
Inputs are simulated. It requires Linux or macOS, and an idle machine.
"""

import argparse
import importlib
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from pathlib import Path

from features import MODULE_NAMES
from features.case import Case, Cost, measure_action, measure_process

_MAX_GROWTH = 12  # of time or memory, at ten times the input


def load_cases(module_name: str) -> list[Case]:
    return importlib.import_module(f"features.{module_name}").CASES


def measure_case(module_name: str, case_index: int, scale: int) -> Cost:
    # The server of a page case may still be writing to its cache.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as directory, chdir(directory):
        work = load_cases(module_name)[case_index].prepare(Path(directory), scale)
        if isinstance(work, list):
            return measure_process([sys.executable, "-m", "elute", *work])
        return measure_action(work)


def measure_warm_case(module_name: str, case_index: int, scale: int) -> Cost:
    """Measure a case. A Python function first runs once, which loads the modules that it needs."""
    if load_cases(module_name)[case_index].interface == "Python":
        measure_case(module_name, case_index, 1)
    return measure_case(module_name, case_index, scale)


def measure_in_new_process(module_name: str, case_index: int, scale: int) -> Cost:
    """Measure a case where no earlier one has left caches, or raised the peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure_warm_case, module_name, case_index, scale).result()


def format_row(case: Case, costs: list[Cost]) -> str:
    usual, large = costs[0], costs[-1]
    growth = max(large.cpu_s / max(usual.cpu_s, 0.01), large.memory_mb / usual.memory_mb)
    cells = [
        case.name,
        case.interface,
        " / ".join(f"{cost.wall_s:.2f}" for cost in costs),
        " / ".join(f"{cost.cpu_s:.2f}" for cost in costs),
        " / ".join(f"{cost.memory_mb:.0f}" for cost in costs),
        f"**{growth:.1f}**" if growth > _MAX_GROWTH else f"{growth:.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("texts", nargs="*", metavar="TEXT")
    parser.add_argument("--scales", nargs="+", type=int, default=[1, 10], metavar="N")
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as in the command, or idle threads count as CPU time
    print("| Feature | Interface | Wall (s) | CPU (s) | Memory (MB) | Growth |")
    print("|---|---|---|---|---|---|")
    for module_name in MODULE_NAMES:
        for index, case in enumerate(load_cases(module_name)):
            label = f"{module_name} {case.name} {case.interface}"
            if not options.texts or any(text in label for text in options.texts):
                costs = [measure_in_new_process(module_name, index, n) for n in options.scales]
                print(format_row(case, costs), flush=True)


if __name__ == "__main__":
    main()
