"""Integrates a series consistently: aligns the runs' peaks, and makes each choice once for all."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np

from elute.model.decisions import Decision, Decisions
from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.signal.pairing import match_nearest_first

_MAX_DRIFT_FRACTION = 0.06  # of the retention time
_LANDMARK_COUNT = 25
_MAX_PEAKS = 300  # of a run: its largest


def merge_decisions(runs: Iterable[Decisions], settled: Decisions = ()) -> Decisions:
    """Return each peak's median limits, and the majority's skims and splits, over `runs`.

    The decisions in `settled` are kept unchanged.
    """
    series_peaks = list(settled)
    votes = [list[Decision]() for _ in settled]
    # Sort the runs, so that the result does not depend on the order of the files.
    for run in sorted(runs, key=lambda run: (-len(run), [decision.rt_s for decision in run])):
        run_peaks = sorted(
            sorted(run, key=lambda decision: -decision.share)[:_MAX_PEAKS], key=_get_rt_s
        )
        partners, shifts_s = _align_peaks(run_peaks, series_peaks)
        for index, decision in enumerate(run_peaks):
            aligned_decision = replace(decision, rt_s=decision.rt_s - shifts_s.item(index))
            if index in partners:
                votes[partners[index]].append(aligned_decision)
            elif len(series_peaks) < 5 * _MAX_PEAKS:
                series_peaks.append(aligned_decision)
                votes.append([aligned_decision])
    new = [_compute_consensus(members) for members in votes[len(settled) :] if members[1:]]
    return tuple(sorted([*settled, *new], key=_get_rt_s))


def match_decisions(run_peaks: Sequence[Decision], series: Decisions) -> dict[int, Decision]:
    """Return the decision in `series` for each of `run_peaks` that it has, by index."""
    return {
        index: series[series_index]
        for index, series_index in _align_peaks(run_peaks, series)[0].items()
    }


def extend_decisions(settled: Decisions, series: Decisions) -> Decisions:
    """Return `settled`, such as a calibration's decisions, plus the other peaks of `series`."""
    return merge_decisions((series, series), settled) if settled and series else settled or series


def _get_rt_s(decision: Decision) -> float:
    return decision.rt_s


def _compute_consensus(members: Sequence[Decision]) -> Decision:
    """Return the median and majority of `members`. A tie gives no skim and no split."""
    numeric_fields = ("rt_s", "width_s", "share", "front_s", "tail_s")
    fields: dict[str, Any] = {n: median(getattr(m, n) for m in members) for n in numeric_fields}
    for name in ("is_rider", "is_split"):
        votes = [vote for member in members if (vote := getattr(member, name)) is not None]
        fields[name] = 2 * sum(votes) > len(votes) if votes else None
    return Decision(**fields)


def _align_peaks(
    run_peaks: Sequence[Decision], series: Sequence[Decision]
) -> tuple[dict[int, int], Floats]:
    """Return the index in `series` of each matched run peak, and each run peak's delay in
    seconds.
    """
    if not run_peaks or not series:
        return {}, np.zeros(len(run_peaks))
    run_table, series_table = (
        np.array([(d.rt_s, d.width_s, d.share) for d in run]).T for run in (run_peaks, series)
    )
    landmarks = [np.argsort(-run[2])[:_LANDMARK_COUNT] for run in (run_table, series_table)]
    main_tables = run_table[:, landmarks[0]], series_table[:, landmarks[1]]

    # One stretch of the time axis comes first, as a change of flow or temperature gives.
    ratios = (
        main_tables[1][0] / np.where(main_tables[0][0], main_tables[0][0], np.inf)[:, None]
    ).ravel()
    ratios = np.append(1.0, ratios[np.abs(ratios - 1) < _MAX_DRIFT_FRACTION])
    min_shares: Floats = np.minimum.outer(main_tables[0][2], main_tables[1][2])
    weights = np.sqrt(min_shares)
    closeness = np.exp(
        -(_compute_separations(ratios[:, None] * main_tables[0][0], *main_tables) ** 2)
    )
    scores = (weights * closeness).max(axis=2).sum(axis=1) * (1 - 3 * np.abs(ratios - 1))
    times_s = run_table[0] * ratios[scores.argmax()]

    # Then each peak moves as the main peaks beside it have.
    if pairs := _pair_peaks(times_s[landmarks[0]], *main_tables, 2):
        from_s, to_s = np.array(
            sorted((times_s[landmarks[0][a]], main_tables[1][0, b]) for a, b in pairs.items())
        ).T
        times_s = times_s + np.interp(times_s, from_s, to_s - from_s)
    return _pair_peaks(times_s, run_table, series_table, 1), run_table[0] - times_s


def _compute_separations(times_s: Floats, run_table: Floats, series_table: Floats) -> Floats:
    """Return the distance between each pair of peaks, in widths. It is infinite for very unequal
    widths.
    """
    wider, narrower = (
        np.maximum.outer(run_table[1], series_table[1]),
        np.minimum.outer(run_table[1], series_table[1]),
    )
    separations = np.abs(times_s[..., None] - series_table[0]) / wider
    return np.where(wider < parameters.BACKGROUND_RATIO * narrower, separations, np.inf)


def _pair_peaks(
    times_s: Floats, run_table: Floats, series_table: Floats, max_separation: float
) -> dict[int, int]:
    """Return the series index by run index, for pairs within `max_separation` widths.

    Large peaks are paired first, so that an overloaded peak does not take its neighbour's match.
    """
    separations = _compute_separations(times_s, run_table, series_table)
    costs = separations**2 - np.log(np.minimum.outer(run_table[2], series_table[2]) + 1e-300) / 2
    return match_nearest_first(
        (costs[a, b], a, b) for a, b in np.argwhere(separations < max_separation).tolist()
    )
