"""Count wrong and flagged names in simulated runs with drift, overload, and absent or extra peaks.

python3 tools/dev.py python tools/bench_identification.py
"""

import sys
from importlib import import_module
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
peak_tables = import_module("support.peak_tables")

_RUN_COUNT = 3000
_SEED = 100  # not one on which the constants were chosen


def main() -> None:
    for label, has_evidence in (("Times only", False), ("Times, widths and areas", True)):
        counts = peak_tables.count_outcomes(_RUN_COUNT, _SEED, has_evidence)
        name_count = counts.pop("named")
        rates = ", ".join(f"{key} {count / name_count:.2%}" for key, count in counts.items())
        print(f"{label}: {name_count} names, {rates}")


if __name__ == "__main__":
    main()
