"""Count the simulated alkane ladders, with gaps and impurities, that get correct carbon numbers.

python3 tools/dev.py python tools/bench_ladder.py
"""

from collections import Counter

import numpy as np

from elute.model.method.derived import RetentionIndex
from elute.model.result import Peak
from elute.processing.derived.ladder import build_ladder

_LADDER_COUNT = 500
_DEAD_TIME_S = 30.0
_FIRST_CARBON_NUMBER = 6


def make_peak(rt_s: float, area: float) -> Peak:
    return Peak(
        name=None,
        rt_s=rt_s,
        start_s=rt_s,
        end_s=rt_s,
        height=area,
        area=area,
        area_sd=None,
        area_percent=None,
        baseline_code="BB",
        flags=(),
    )


def run_trial(is_isothermal: bool, rng: np.random.Generator) -> str:
    """Number one random ladder, and return the outcome's label."""
    if is_isothermal:
        times_s = _DEAD_TIME_S + 5 * rng.uniform(1.5, 2.3) ** np.arange(rng.integers(5, 9))
    else:
        spacing_ratios = [*rng.uniform(0.95, 1.3, 3).clip(1), *[rng.uniform(0.94, 1)] * 15]
        times_s = 100 + np.cumsum(60 * np.cumprod(spacing_ratios))
    true_rts_s = dict(enumerate(times_s.tolist(), _FIRST_CARBON_NUMBER))
    anchor_carbons, *other_carbons = rng.permutation(list(true_rts_s)[1:-1]).tolist()
    missing_carbons = other_carbons[: rng.integers(0, 3)]
    peaks = [
        make_peak(rt_s, rng.lognormal(0, 0.2))
        for carbons, rt_s in true_rts_s.items()
        if carbons not in missing_carbons
    ]
    impurity_count = rng.integers(0, 5)
    for _ in range(impurity_count):
        peaks.append(make_peak(rng.uniform(*times_s[[0, -1]]), 10 ** rng.uniform(-2, -0.2)))

    settings = RetentionIndex(
        ladder="simulated", carbons=anchor_carbons, rt_s=true_rts_s[anchor_carbons]
    )
    ladder = build_ladder(peaks, settings.ladder, settings, _DEAD_TIME_S if is_isothermal else None)
    assignments = zip(ladder.carbons, ladder.rt_s, strict=True)
    if all(true_rts_s.get(carbons) == rt_s for carbons, rt_s in assignments):
        return "correct"
    return "incorrect, with a warning" if ladder.warnings else "incorrect, with no warning"


def main() -> None:
    rng = np.random.default_rng(100)
    for label, is_isothermal in (("temperature ramp", False), ("isothermal", True)):
        print(label, dict(Counter(run_trial(is_isothermal, rng) for _ in range(_LADDER_COUNT))))


if __name__ == "__main__":
    main()
