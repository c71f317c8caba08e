"""Computes the probability that each peak is each compound, over all of a run's assignments.

The compounds are visited in elution order. A hypothesis is an order-preserving assignment of those
so far, with a Kalman estimate of the relative drift, which is a random walk in log time. Hypotheses
with the same state are merged and the least likely are dropped, so the cost is linear in the number
of compounds. The forward-backward algorithm on the resulting lattice gives the probabilities.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from elute.model.memo import memoize
from elute.model.method.compound import DEFAULT_WINDOW_FRACTION
from elute.model.trace import Floats
from elute.processing.identification import evidence
from elute.processing.identification.candidates import CandidatePeaks, Indices, RetentionWindow
from elute.processing.identification.evidence import ExpectedPeak

type _Window = RetentionWindow[ExpectedPeak]

_ABSENT = -1  # the peak index of a compound with no peak

# The prior odds that a compound has a peak ÷ the expected count of unknown peaks in half a window.
# They are high because a method's author chose each window to hold only that compound.
_MATCH_ODDS = 300
_OUTSIDE_WINDOW_SCORE = -1.5  # the whole run may drift out of its windows, but seldom does
_NOT_LARGEST_REFERENCE_SCORE = -5.0  # outweighs one compound's retention time, but not several

# The drift's prior is a mixture. Two SDs are fractions of the typical window, and one is absolute.
_DRIFT_WEIGHTS = (0.45, 0.45, 0.1)
_DRIFT_SDS_IN_WINDOWS = (0.15, 0.65)
_LARGE_DRIFT_SD = 0.03
# Its SD over a factor of e in time: a constant, and a fraction of itself, as it may be an offset.
_DRIFT_CHANGE_SD = 0.004
_DRIFT_CHANGE_FRACTION = 0.3

# A method's times have one of three precisions: from the same column, from a similar one, or rough.
# Each gives the SD about the drift as fractions of the time, the peak's width and the window.
_PRECISION_WEIGHTS = (0.45, 0.45, 0.1)
_RESIDUAL_SDS_IN_TIME = np.array([0.0005, 0.003, 0.003])
_MAX_TIME_SDS_IN_WIDTHS = np.array([0.15, 1.0, 1.0])  # very narrow peaks need precise times
_RESIDUAL_SDS_IN_WIDTHS = np.array([0.06, 0.15, 0.15])
_RESIDUAL_SDS_IN_WINDOWS = np.array([0.0, 0.0, 0.4])
# One compound may move alone, as with a change of pH, to anywhere in its window.
_OUTLIER_PROBABILITY = 0.008
_OUTLIER_SD_IN_WINDOWS = 0.6
# An asymmetric peak may be overloaded, or just tailing and still timed by its apex. The latter is
# less probable in proportion to its excess over expected_area, down to a minimum.
_TAILING_PROBABILITY = 0.2
_MIN_TAILING_PROBABILITY = 0.005
# If overloaded, its nominal time is this fraction of the way from its apex to its stable edge.
_EDGE_FRACTION = 0.7
_EDGE_FRACTION_SD = 0.35
_MAX_LOAD_RATIO = 4  # to which an edge offset is extrapolated; it may be tailing, not overload

# A routine run needs no alignment. Each compound has a dominant peak, this near to a common drift.
_MAX_ROUTINE_RESIDUAL = 0.003
_MAX_ROUTINE_LOG_SIZE_RATIO = math.log(0.03)  # of any unnamed peak in its window

_NEAREST_PEAK_COUNT = 8  # tried for each hypothesis, around its predicted time
_LARGEST_PEAK_COUNT = 3  # also tried, from anywhere in the window
_MAX_HYPOTHESES = 128
_MAX_SCORE_DEFICIT = 25.0  # a wrong hypothesis can lead by about two matches before it fails
# Hypotheses are merged if their drifts differ by less than both of these.
_MAX_DRIFT_BIN = 0.002
_DRIFT_BIN_IN_WIDTHS = 0.5
_MIN_DRIFT_BIN = 1e-5  # so that the bin's number fits its bits in the state


class _Hypotheses(NamedTuple):
    scores: Floats  # log probabilities, with a common offset
    precisions: Indices  # into _PRECISION_WEIGHTS
    last_peaks: Indices  # the latest peak that is assigned
    drifts: Floats  # actual ÷ expected time - 1
    drift_variances: Floats


class _Transitions(NamedTuple):
    """The ways to extend hypotheses by one compound, and the drift estimate after each."""

    parents: Indices
    peaks: Indices
    scores: Floats  # log likelihood ratios to the compound's absence
    drifts: Floats
    drift_variances: Floats


class _Layer(NamedTuple):
    """The edges of the lattice for one compound."""

    parents: Indices
    children: Indices
    peaks: Indices
    fractions: Floats  # of the child's forward probability


def compute_match_probabilities(
    windows: Sequence[RetentionWindow],
    candidates: CandidatePeaks,
    rival_log_sizes: Mapping[str, float],
) -> list[dict[int, float]]:
    """Return the probability of each plausible peak index, for each of `windows`.

    `windows` are in elution order. `rival_log_sizes` has, by compound name, the size of the largest
    peak in its window that no other compound claims.
    """
    if not windows or not candidates.peaks:
        return [{} for _ in windows]
    unnamed_windows = []
    for compound, expected_rt_s, tolerance_s in windows:
        peak = ExpectedPeak(
            compound.reference, compound.expected_area, compound.width_s, compound.edge_offset_s
        )
        unnamed_windows.append(RetentionWindow(peak, expected_rt_s, tolerance_s))
    window_rival_log_sizes = [rival_log_sizes.get(window.compound.name) for window in windows]
    return _align_peaks(unnamed_windows, candidates, window_rival_log_sizes)


@memoize
def _align_peaks(
    windows: Sequence[_Window], candidates: CandidatePeaks, rival_log_sizes: Sequence[float | None]
) -> list[dict[int, float]]:
    if (peaks := _match_routine_run(windows, candidates)) is not None:
        return [{peak: 1.0} for peak in peaks.tolist()]
    window_fraction = median(window.tolerance_s / window.expected_rt_s for window in windows)
    match_score = math.log(_MATCH_ODDS * max(window_fraction, DEFAULT_WINDOW_FRACTION))
    hypotheses = _build_initial_hypotheses(windows, window_fraction)
    layers = []
    previous_rt_s = windows[0].expected_rt_s
    for window, rival_log_size in zip(windows, rival_log_sizes, strict=True):
        variance_rates = _DRIFT_CHANGE_SD**2 + (_DRIFT_CHANGE_FRACTION * hypotheses.drifts) ** 2
        added_variances = variance_rates * math.log(window.expected_rt_s / previous_rt_s)
        hypotheses = hypotheses._replace(
            drift_variances=hypotheses.drift_variances + added_variances
        )
        transitions = _list_transitions(hypotheses, window, candidates, match_score, rival_log_size)
        drift_bin = _DRIFT_BIN_IN_WIDTHS * candidates.median_width_s / window.expected_rt_s
        drift_bin = min(max(drift_bin, _MIN_DRIFT_BIN), _MAX_DRIFT_BIN)
        hypotheses, layer = _merge_transitions(hypotheses, transitions, drift_bin)
        layers.append(layer)
        previous_rt_s = window.expected_rt_s
    return _compute_marginals(layers, hypotheses.scores)


def _match_routine_run(windows: Sequence[_Window], candidates: CandidatePeaks) -> Indices | None:
    """Return the peak index for each of `windows` if nothing is in doubt, and otherwise None."""
    expected_rts_s = np.array([window.expected_rt_s for window in windows])
    midpoints_s = (candidates.rts_s[1:] + candidates.rts_s[:-1]) / 2
    peaks = midpoints_s.searchsorted(expected_rts_s)
    drifts = candidates.rts_s[peaks] / expected_rts_s
    if np.ptp(drifts) > 2 * _MAX_ROUTINE_RESIDUAL or (np.diff(peaks) <= 0).any():
        return None
    unnamed_log_sizes = candidates.log_sizes.copy()
    unnamed_log_sizes[peaks] = -np.inf
    for window, peak in zip(windows, peaks.tolist(), strict=True):
        if not window.contains(candidates.rts_s[peak]):
            return None
        inside = candidates.find_between(window.start_s, window.end_s)
        log_size_ratio = unnamed_log_sizes[inside].max() - candidates.log_sizes[peak]
        if log_size_ratio > _MAX_ROUTINE_LOG_SIZE_RATIO:
            return None
        if _score_peaks(window, candidates, np.array([peak]), inside, None)[0] < 0:
            return None
    return peaks


def _build_initial_hypotheses(windows: Sequence[_Window], window_fraction: float) -> _Hypotheses:
    """Return a hypothesis for each precision and each component of the drift's prior."""
    # A reference's window states how far the whole run may drift.
    reference_fractions = [
        window.tolerance_s / window.expected_rt_s for window in windows if window.compound.reference
    ]
    small_sd, medium_sd = _DRIFT_SDS_IN_WINDOWS
    drift_sds = [
        small_sd * window_fraction,
        medium_sd * max([window_fraction, *reference_fractions]),
        _LARGE_DRIFT_SD,
    ]
    scores = np.log(np.outer(_PRECISION_WEIGHTS, _DRIFT_WEIGHTS)).ravel()
    return _Hypotheses(
        scores,
        precisions=np.repeat(np.arange(len(_PRECISION_WEIGHTS)), len(drift_sds)),
        last_peaks=np.full(scores.size, _ABSENT),
        drifts=np.zeros(scores.size),
        drift_variances=np.tile(np.square(drift_sds), len(_PRECISION_WEIGHTS)),
    )


def _select_pairs(
    hypotheses: _Hypotheses, expected_rt_s: float, candidates: CandidatePeaks, inside: Indices
) -> tuple[Indices, Indices]:
    """Return the hypothesis and peak index of each match to try. `inside` is the window's peaks."""
    predicted_s = expected_rt_s * (1 + hypotheses.drifts)
    starts = candidates.rts_s.searchsorted(predicted_s) - _NEAREST_PEAK_COUNT // 2
    starts = np.maximum(starts, hypotheses.last_peaks + 1)[:, None]
    largest = inside[np.argsort(-np.abs(candidates.areas[inside]))[:_LARGEST_PEAK_COUNT]]
    is_among_nearest = (largest >= starts) & (largest < starts + _NEAREST_PEAK_COUNT)
    peaks = np.concatenate(
        [starts + np.arange(_NEAREST_PEAK_COUNT), np.where(is_among_nearest, _ABSENT, largest)], 1
    )
    is_valid = (peaks > hypotheses.last_peaks[:, None]) & (peaks < candidates.rts_s.size)
    return is_valid.nonzero()[0], peaks[is_valid]


def _score_peaks(
    window: _Window,
    candidates: CandidatePeaks,
    peaks: Indices,
    inside: Indices,
    rival_log_size: float | None,
) -> Floats:
    """Return the evidence for each of `peaks` that does not depend on the drift."""
    compound = window.compound
    is_inside = (peaks >= inside[0]) & (peaks <= inside[-1]) if inside.size else peaks < 0
    scores: Floats = np.where(is_inside, 0.0, _OUTSIDE_WINDOW_SCORE)
    scores += evidence.score_areas(compound, candidates.areas[peaks])
    scores += evidence.score_widths(
        compound, candidates.widths_s[peaks], candidates.edge_offsets_s[peaks]
    )
    if compound.reference and inside.size:
        scores[peaks != candidates.find_largest(inside)] += _NOT_LARGEST_REFERENCE_SCORE
    if rival_log_size is not None:
        scores += evidence.score_minor_peaks(compound, candidates.log_sizes[peaks] - rival_log_size)
    return scores


def _estimate_overload_shifts_s(
    compound: ExpectedPeak, candidates: CandidatePeaks, peaks: Indices
) -> Floats:
    """Return the edge offset of each of `peaks`, less that of the peak that gave `rt_s`."""
    offsets_s = candidates.edge_offsets_s[peaks]
    if not (nominal_offset_s := compound.edge_offset_s):
        return offsets_s
    if compound.expected_area:
        # A neighbour can cut a flank short. In theory the offset grows as the root of the load.
        load_ratios = np.abs(candidates.areas[peaks] / compound.expected_area)
        predicted_s = nominal_offset_s * np.sqrt(np.minimum(load_ratios, _MAX_LOAD_RATIO))
        offsets_s = np.where(np.abs(offsets_s) > np.abs(predicted_s), offsets_s, predicted_s)
    return offsets_s - nominal_offset_s


def _estimate_tailing_probabilities(compound: ExpectedPeak, areas: Floats) -> Floats | float:
    """Return the probability that overload has not moved asymmetric peaks with `areas`."""
    if not compound.expected_area:
        return _TAILING_PROBABILITY
    load_ratios: Floats = np.abs(areas / compound.expected_area).clip(min=1)
    return np.maximum(_TAILING_PROBABILITY / load_ratios, _MIN_TAILING_PROBABILITY)


def _list_transitions(
    hypotheses: _Hypotheses,
    window: _Window,
    candidates: CandidatePeaks,
    match_score: float,
    rival_log_size: float | None,
) -> _Transitions:
    """Return each extension of `hypotheses`: by the compound's absence, or by a peak for it."""
    expected_rt_s = window.expected_rt_s
    inside = candidates.find_in_window(window)
    parents, peaks = _select_pairs(hypotheses, expected_rt_s, candidates, inside)
    peak_scores = match_score + _score_peaks(window, candidates, peaks, inside, rival_log_size)

    # Times are now fractions of expected_rt_s.
    tolerance = window.tolerance_s / expected_rt_s
    precisions = hypotheses.precisions[parents]
    drifts = hypotheses.drifts[parents]
    drift_variances = hypotheses.drift_variances[parents]
    widths = candidates.widths_s[peaks] / expected_rt_s
    time_sds = np.fmin(
        np.minimum(_RESIDUAL_SDS_IN_TIME, tolerance)[precisions],
        _MAX_TIME_SDS_IN_WIDTHS[precisions] * widths,
    )
    apex_residuals = candidates.rts_s[peaks] / expected_rt_s - 1 - drifts
    apex_variances = (
        time_sds**2
        + (_RESIDUAL_SDS_IN_WIDTHS[precisions] * np.fmax(widths, 0)) ** 2
        + (_RESIDUAL_SDS_IN_WINDOWS[precisions] * tolerance) ** 2
        + (candidates.rt_sds_s[peaks] / expected_rt_s) ** 2
    )
    overload_shifts = (
        _estimate_overload_shifts_s(window.compound, candidates, peaks) / expected_rt_s
    )
    edge_variances = (_EDGE_FRACTION_SD * overload_shifts) ** 2
    has_edge = edge_variances > 0

    # One row for each way to time the peak: by its apex, by its stable edge, or as an outlier.
    residuals = np.array([apex_residuals] * 3)
    residuals[1] += _EDGE_FRACTION * overload_shifts
    variances = np.array([apex_variances + drift_variances] * 3)
    variances[1] += edge_variances
    variances[2] += (_OUTLIER_SD_IN_WINDOWS * tolerance) ** 2
    scores = peak_scores - 0.5 * (residuals**2 / variances + np.log(2 * math.pi * variances))
    tailing_probabilities = _estimate_tailing_probabilities(
        window.compound, candidates.areas[peaks]
    )
    scores[0] += has_edge * np.log(tailing_probabilities)
    scores[1] += np.where(has_edge, np.log(1 - tailing_probabilities), -np.inf)
    scores[2] += math.log(_OUTLIER_PROBABILITY)
    gains = drift_variances / variances

    count = hypotheses.scores.size
    return _Transitions(
        np.concatenate([np.arange(count), parents, parents, parents]),
        np.concatenate([np.full(count, _ABSENT), peaks, peaks, peaks]),
        np.concatenate([np.zeros(count), scores.ravel()]),
        np.concatenate([hypotheses.drifts, (drifts + gains * residuals).ravel()]),
        np.concatenate([hypotheses.drift_variances, (drift_variances * (1 - gains)).ravel()]),
    )


def _merge_transitions(
    hypotheses: _Hypotheses, transitions: _Transitions, drift_bin: float
) -> tuple[_Hypotheses, _Layer]:
    """Return the likeliest hypotheses after `transitions`, and the edges that lead to them."""
    scores = hypotheses.scores[transitions.parents] + transitions.scores
    scores -= scores.max()
    kept = (scores > -_MAX_SCORE_DEFICIT).nonzero()[0]
    kept = kept[np.argsort(-scores[kept], kind="stable")]
    parents, peaks, _, drifts, drift_variances = transitions
    parents = parents[kept]
    peaks = peaks[kept]
    precisions = hypotheses.precisions[parents]
    last_peaks = np.maximum(hypotheses.last_peaks[parents], peaks)
    # The state as one integer: 2 bits of precision, 8 of variance exponent, 20 of drift, the peak.
    keys = (
        precisions
        + (np.frexp(drift_variances[kept])[1].astype(np.int64) // 2 << 2)
        + (np.rint(drifts[kept] / drift_bin).astype(np.int64) << 10)
        + (last_peaks.astype(np.int64) << 30)
    )
    # A merged hypothesis takes the drift estimate of its first, and so likeliest, transition.
    _, firsts, children = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.exp(scores[kept])
    totals = np.bincount(children, weights)
    survivors = np.argsort(-totals, kind="stable")[:_MAX_HYPOTHESES]
    ranks = np.full(totals.size, -1)
    ranks[survivors] = np.arange(survivors.size)
    is_retained = ranks[children] >= 0
    firsts = firsts[survivors]
    children = children[is_retained]
    return (
        _Hypotheses(
            np.log(totals[survivors]),
            precisions[firsts],
            last_peaks[firsts],
            drifts[kept[firsts]],
            drift_variances[kept[firsts]],
        ),
        _Layer(
            parents[is_retained],
            ranks[children],
            peaks[is_retained],
            weights[is_retained] / totals[children],
        ),
    )


def _compute_marginals(layers: Sequence[_Layer], final_scores: Floats) -> list[dict[int, float]]:
    """Return the probability of each peak index in each of `layers`, by the backward pass."""
    probabilities: Floats = np.exp(final_scores) / np.exp(final_scores).sum()
    marginals = []
    for layer in reversed(layers):
        edge_probabilities = probabilities[layer.children] * layer.fractions
        peaks, inverse = np.unique(layer.peaks, return_inverse=True)
        totals = np.bincount(inverse, edge_probabilities)
        marginal = dict(zip(peaks.tolist(), totals.tolist(), strict=True))
        marginal.pop(_ABSENT, None)
        marginals.append(marginal)
        probabilities = np.zeros(_MAX_HYPOTHESES)
        np.add.at(probabilities, layer.parents, edge_probabilities)
    return marginals[::-1]
