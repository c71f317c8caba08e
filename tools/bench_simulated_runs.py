"""Measure automatic integration on simulated runs with known areas, or vary its constants.

With --vary, each named constant of elute.processing.integration.parameters (or all of them) is
multiplied and divided by --factor in turn. A constant that changes nothing can be removed, and one
whose loss falls should move. Fit on the default seeds, and confirm with another --first-seed.
"""

import argparse
from collections.abc import Sequence

import numpy as np

from elute.processing.integration import parameters
from synthetic.scoring import (
    GROSS_ERROR,
    TOLERANCES,
    Case,
    Outcome,
    compute_loss,
    group_by_kind,
    score_case,
    simulate_cases,
)


def score_cases(cases: Sequence[Case]) -> list[Outcome]:
    return [outcome for case in cases for outcome in score_case(case)]


def print_scores(outcomes: Sequence[Outcome]) -> None:
    for kind, group in group_by_kind(outcomes).items():
        errors = np.array([outcome.error for outcome in group])
        is_flagged = np.array([outcome.is_flagged for outcome in group])
        tolerance = TOLERANCES[kind]
        print(
            f"{kind:9}{errors.size:5} peaks: {np.mean(np.abs(errors) <= tolerance):4.0%} within "
            f"{tolerance:.0%}, {np.mean(errors < -tolerance):.0%} low; "
            f"{np.mean(is_flagged):.0%} flagged; missed or over {GROSS_ERROR:.0%} off with no "
            f"flag {np.mean((np.abs(errors) > GROSS_ERROR) & ~is_flagged):.1%}"
        )
    print(f"loss {compute_loss(outcomes):.4f}")


def vary_constants(cases: Sequence[Case], names: Sequence[str], factor: float) -> None:
    """Print the change in the loss when each of `names` is divided and multiplied by `factor`."""
    base_loss = compute_loss(score_cases(cases))
    for name in names:
        value = getattr(parameters, name)
        changes = []
        for trial_value in (value / factor, value * factor):
            setattr(parameters, name, trial_value)
            changes.append(
                f"{trial_value:.3g}: {compute_loss(score_cases(cases)) - base_loss:+.4f}"
            )
        setattr(parameters, name, value)
        print(f"{name:28}{'   '.join(changes)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--vary", nargs="*", metavar="NAME")
    parser.add_argument("--factor", type=float, default=1.3)
    arguments = parser.parse_args()
    cases = simulate_cases(range(arguments.first_seed, arguments.first_seed + arguments.runs))
    if arguments.vary is None:
        print_scores(score_cases(cases))
    else:
        names = arguments.vary or [name for name in vars(parameters) if name.isupper()]
        vary_constants(cases, names, arguments.factor)


if __name__ == "__main__":
    main()
