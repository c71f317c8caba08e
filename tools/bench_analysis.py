"""Time the analysis of simulated and real traces beside MOCCA2 and hplc-py, in one run.

    python3 -m venv PEERS && PEERS/bin/pip install mocca2 hplc-py   # hplc-py is GPL: keep separate
    python3 tools/dev.py python tools/bench_analysis.py PEERS/bin/python

It prints CPU times, on one thread. It requires Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import elute
from features.case import measure_process
from features.traces import write_trace

_VENDOR_DIRECTORY = Path(__file__).resolve().parents[2] / "shared" / "data" / "vendor"
# The first file from each of four laboratories.
_REAL_RUNS = (
    "Appia_new-shim-1_Detector_A-Ch1",
    "chromatopy_001F0101_FID1A",
    "cremerlab-utils_ASCIIData046_Detector_B-Ch1",
    "openchrom_AAA250PM",
)
_LOAD_SCRIPT = (
    "import sys, time, numpy as np\nt, y = np.loadtxt(sys.argv[1], delimiter=',', skiprows=1).T\n"
)
_TIMING_SCRIPT = "start_s = time.process_time()\n{}\nprint(time.process_time() - start_s, count)\n"
_WARM_UP_SCRIPT = (
    "from elute import Trace, analyze\nx = np.arange(200.0)\n"
    "analyze(Trace(x, np.exp(-((x - 100) ** 2) / 50) + np.sin(x * x) / 1000), {})\n"
)
_REPEAT_COUNT = 5  # for a short time, which a busy moment can double
# Each entry is untimed imports and timed code. Elute imports lazily, so it needs a first call.
# The peers take times in minutes. They use their default settings, except that MOCCA2's limit of
# 10 minutes on retention time is removed.
_PROGRAMS = {
    "Elute": (
        _WARM_UP_SCRIPT.format(""),
        "count = len(analyze(Trace(t, y)).peaks)",
    ),
    "Elute --fit": (
        _WARM_UP_SCRIPT.format("fit=True"),
        "count = len(analyze(Trace(t, y), fit=True).peaks)",
    ),
    "MOCCA2": (
        "from mocca2 import Chromatogram, MoccaDataset, ProcessingSettings\n"
        "from mocca2.classes import Data2D\n",
        "run = Chromatogram(Data2D(t / 60, np.array([254.0]), y[None, :]))\n"
        "runs = MoccaDataset()\nruns.add_chromatogram(run)\n"
        "runs.process_all(ProcessingSettings(max_elution_time=1e9), verbose=False)\n"
        "count = len(run.peaks)",
    ),
    "hplc-py": (
        "import pandas as pd\nfrom hplc.quant import Chromatogram\n",
        "run = Chromatogram(pd.DataFrame({'time': t / 60, 'signal': y}))\n"
        "count = len(run.fit_peaks(verbose=False))",
    ),
}


def time_analysis(name: str, python: str, trace_path: Path, timeout_s: float) -> float | str:
    """Return the CPU time of the program `name` in a new process, or why there is none."""
    imports, timed_code = _PROGRAMS[name]
    script = _LOAD_SCRIPT + imports + _TIMING_SCRIPT.format(timed_code)
    command = [python, "-c", script, str(trace_path)]
    try:
        run = subprocess.run(command, capture_output=True, text=True, check=True, timeout=timeout_s)
    except subprocess.TimeoutExpired:
        return f"over {timeout_s:g}"
    except subprocess.CalledProcessError:
        return "failed"
    return float(run.stdout.split()[-2])


def measure_median_time(name: str, python: str, trace_path: Path, timeout_s: float) -> float | str:
    """Return `time_analysis`, as the median of several processes if it is under a second."""
    times_s: list[float] = []
    while len(times_s) < _REPEAT_COUNT and min(times_s, default=0) < 1:
        time_s = time_analysis(name, python, trace_path, timeout_s)
        if isinstance(time_s, str):
            return time_s
        times_s.append(time_s)
    return float(np.median(times_s))


def write_traces(directory: Path) -> dict[str, Path]:
    """Write the traces to compare on as plain CSV, and return their paths by label."""
    paths = {
        "Simulated hour, tailing": write_trace(directory / "tailing.csv"),
        "Simulated hour, Gaussian": write_trace(directory / "gaussian.csv", tail_sigmas=0),
    }
    for name in _REAL_RUNS if _VENDOR_DIRECTORY.is_dir() else ():
        trace = elute.read(_VENDOR_DIRECTORY / f"{name}.trace.csv")
        paths[name] = directory / f"{name}.csv"
        np.savetxt(paths[name], np.c_[trace.time_s, trace.signal], delimiter=",", header="t,y")
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("peers", help="a Python interpreter with mocca2 and hplc-py installed")
    parser.add_argument("--limit-s", type=float, default=100, help="timeout for each analysis")
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as directory:
        paths = write_traces(Path(directory))
        command = [sys.executable, "-m", "elute", "analyze", str(next(iter(paths.values())))]
        commands = ([*command, "--json"], [options.peers, "-c", "import mocca2"])
        rounds = [[measure_process(item).cpu_s for item in commands] for _ in range(_REPEAT_COUNT)]
        command_s, import_s = np.median(rounds, axis=0)
        print(f"`elute analyze --json` / `import mocca2`: {command_s:.2f} s / {import_s:.2f} s")
        print(f"| Trace | {' | '.join(_PROGRAMS)} |", flush=True)
        for label, path in paths.items():
            cells = []
            for name in _PROGRAMS:
                python = sys.executable if name.startswith("Elute") else options.peers
                time_s = measure_median_time(name, python, path, options.limit_s)
                cells.append(time_s if isinstance(time_s, str) else f"{time_s:.3g}")
            print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
