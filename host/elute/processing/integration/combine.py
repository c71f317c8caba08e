"""Combines each peak's two baselines, the geometric one and the network's, by their precision.

Their disagreement, and the network's estimate of its own error, give the range of the area.
"""

from bisect import bisect_left
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.apexes import Apex
from elute.processing.integration.estimates import PeakEstimate, PeakEstimator
from elute.processing.integration.network.model import DROP, SKIM
from elute.processing.integration.plan import PeakPlan, Plan
from elute.processing.signal.statistics import integrate_trapezoid

_MIN_POINT_COUNT = 3
_MIN_WEIGHT = 0.01
_NOISE_REDUCTION = 0.52  # of the level's SD; the network fits more points than the two feet have
_CLEARANCE_HALF_WIDTHS = 2  # a rider is not extended nearer than this to another peak's apex
_MIN_SPREAD = 1e-3  # of the area; the network is never taken as more precise

type _Limits = tuple[float, float]  # start and end, as sample indices


@dataclass
class _Combination:
    """A peak with its combined baseline, and the evidence for its range."""

    peak: PeakPlan
    level_error: float  # in signal units
    alternative_areas: list[float]  # sign-corrected, in signal units times points


def combine_baselines(plan: Plan, estimator: PeakEstimator, fixed: Container[Apex]) -> Plan:
    """Return `plan` with combined limits and baselines, and with ranges. Riders come last.

    A peak whose apex is in `fixed` keeps its limits.
    """
    ordered = sorted(plan, key=lambda peak: peak.start)
    apexes = [peak.apex for peak in ordered]
    estimates = estimator.estimate_peaks(apexes)
    signal = estimator.signal
    riders = [peak for peak in ordered if peak.is_raised]
    parents = [peak for peak in ordered if not peak.is_raised]
    combined_riders = _combine_layer(riders, parents, estimates, signal, fixed)
    remainder = signal.copy()
    for rider in combined_riders:
        remainder[rider.first : rider.last + 1] = rider.baseline
    return _combine_layer(parents, riders, estimates, remainder, fixed) + combined_riders


def _combine_layer(
    layer: Plan,
    other_layer: Plan,
    estimates: Mapping[Apex, PeakEstimate],
    signal: Floats,
    fixed: Container[Apex],
) -> Plan:
    """Combine the baselines of `layer`: either the riders, or all the other peaks."""
    combinations: list[_Combination] = []
    next_starts = [*(peak.start for peak in layer[1:]), signal.size - 1]
    adjacent_apexes = _find_adjacent_apexes(layer, other_layer)
    for peak, next_start, other_apexes in zip(layer, next_starts, adjacent_apexes, strict=False):
        estimate = estimates[peak.apex]
        limits = (peak.start, peak.end)
        if peak.apex not in fixed:
            free_range = (combinations[-1].peak.end if combinations else 0, next_start)
            limits = _choose_network_limits(peak, estimate, free_range, other_apexes)
        combinations.append(_combine_peak(peak, estimate, limits, signal))
    for index, (before, after) in enumerate(pairwise(layer)):
        pair = combinations[index : index + 2]
        is_adjacent = before.end == after.start == pair[0].peak.end == pair[1].peak.start
        if is_adjacent and before.sign == after.sign:
            _join_baselines(*pair)
    return [_apply_range(combination, signal) for combination in combinations]


def _find_adjacent_apexes(peaks: Plan, others: Plan) -> Iterator[tuple[Apex | None, Apex | None]]:
    """Yield the apexes of `others` just before and after each of `peaks`, or None."""
    apexes = [None, *(other.apex for other in others), None]
    positions = [other.apex.at for other in others]
    for peak in peaks:
        index = bisect_left(positions, peak.apex.at)
        yield apexes[index], apexes[index + 1]


def _choose_network_limits(
    peak: PeakPlan,
    estimate: PeakEstimate,
    free_range: _Limits,
    other_apexes: tuple[Apex | None, Apex | None],
) -> _Limits:
    """Return the limits in `estimate`, within `free_range`. A drop does not move.

    `other_apexes` are the adjacent ones in the other layer: a rider's parents, or the reverse.
    """
    start = max(peak.apex.at - estimate.front, free_range[0])
    end = min(peak.apex.at + estimate.tail, free_range[1])
    before, after = other_apexes
    # The estimate is for this peak alone, so it may leave out a rider or an undivided neighbour.
    is_unresolved = "unresolved" in peak.flags
    if is_unresolved or (before and not peak.is_raised and before.at > peak.start):
        start = min(start, peak.start)
    if is_unresolved or (after and not peak.is_raised and after.at < peak.end):
        end = max(end, peak.end)
    if peak.is_raised and before:
        start = max(start, min(peak.start, before.at + _CLEARANCE_HALF_WIDTHS * before.right))
    if peak.is_raised and after:
        end = min(end, max(peak.end, after.at - _CLEARANCE_HALF_WIDTHS * after.left))
    if peak.code[0] == "V" or (peak.is_raised and peak.start <= free_range[0]):
        start = peak.start
    if peak.code[1] == "V" or (peak.is_raised and peak.end >= free_range[1]):
        end = peak.end
    return (start, end) if end - start > _MIN_POINT_COUNT else (peak.start, peak.end)


def _combine_peak(
    peak: PeakPlan, estimate: PeakEstimate, network_limits: _Limits, signal: Floats
) -> _Combination:
    """Weigh `estimate` against the baseline of `peak`, and list the areas that both allow."""
    kind = SKIM if peak.is_raised else DROP
    geometric_area = integrate_trapezoid(peak.compute_heights(signal))
    network_area = estimate.measure_area(signal, network_limits, kind)
    errors = estimate.area_errors[kind].tolist()
    areas = [network_area / (1 + parameters.RANGE_FACTOR * error) for error in errors]
    areas.append(geometric_area)
    if estimate.is_rider and not peak.is_raised:
        areas.append(estimate.measure_area(signal, network_limits, SKIM))

    spread = abs(errors[1] - errors[0]) + _MIN_SPREAD
    geometric_spread = parameters.SKIM_SPREAD if peak.is_raised else parameters.GEOMETRIC_SPREAD
    # Within a cluster, the geometric baseline uses ends that the network's window may not reach.
    geometric_spread /= parameters.DROP_SPREAD_DIVISOR ** peak.code.count("V")
    # A negative neighbour, such as a water dip, cancels area above the network's baseline. Only
    # the geometric baseline follows its tail.
    if min(network_area, geometric_area) > 0 and "fused" not in peak.flags:
        weight = 1 / (1 + (spread / geometric_spread) ** 2)
        peak = replace(peak, level_sd=peak.level_sd * (1 - _NOISE_REDUCTION * weight))
        # An insignificant difference leaves the geometric baseline, which is the simpler one.
        tolerance = parameters.MIN_DIFFERENCE + parameters.MIN_DIFFERENCE_SPREADS * spread
        weight *= 1 - 1 / (1 + ((network_area / geometric_area - 1) / tolerance) ** 4)
        if weight > _MIN_WEIGHT:
            peak = _move_baseline(peak, estimate, network_limits, weight, signal)
    return _Combination(peak, min(spread, geometric_spread) * peak.apex.height, areas)


def _move_baseline(
    peak: PeakPlan, estimate: PeakEstimate, network_limits: _Limits, weight: float, signal: Floats
) -> PeakPlan:
    """Return `peak` with its baseline and limits moved to the network's, by `weight` (0 to 1)."""
    start, end = (
        limit if target == limit else float(round(limit + weight * (target - limit)))
        for limit, target in zip((peak.start, peak.end), network_limits, strict=True)
    )
    first = min(round(start), peak.first)
    last = max(round(end), peak.last)
    kind = SKIM if peak.is_raised else DROP
    network_baseline = estimate.interpolate_baseline(np.arange(first, last + 1.0), kind)
    inner = slice(peak.first - first, peak.last - first + 1)
    offsets = np.empty(network_baseline.size)
    offsets[inner] = peak.baseline - network_baseline[inner]
    # Beyond its limits, the geometric baseline follows the trace towards the network's.
    for outer_offsets, end_height in (
        (offsets[inner.start :: -1], signal[first] - network_baseline[0]),
        (offsets[inner.stop - 1 :], signal[last] - network_baseline[-1]),
    ):
        end_offset = sorted((0.0, end_height, outer_offsets[0]))[1]
        if count := outer_offsets.size - 1:
            slope = (end_offset - outer_offsets[0]) / count
            outer_offsets[1:] = outer_offsets[0] + slope * np.arange(1.0, count + 1)
    baseline = network_baseline + (1 - weight) * offsets
    span = slice(round(start) - first, round(end) - first + 1)
    return replace(peak, start=start, end=end, baseline=baseline[span])


def _join_baselines(before: _Combination, after: _Combination) -> None:
    """Make two baselines meet at their shared point, by moving mainly the less precise one.

    Each is changed in place, between that point and its apex.
    """
    earlier = before.peak
    later = after.peak
    weight = before.level_error**2 / (before.level_error**2 + after.level_error**2)
    level = earlier.baseline[-1] + weight * (later.baseline[0] - earlier.baseline[-1])
    for levels, apex_distance in (
        (earlier.baseline[::-1], earlier.last - earlier.apex.at),
        (later.baseline, later.apex.at - later.first),
    ):
        count = min(max(1, int(apex_distance)), levels.size - 1)
        levels[:count] += (level - levels[0]) * (1 - np.arange(count) / count)
        levels[0] = level


def _apply_range(combination: _Combination, signal: Floats) -> PeakPlan:
    peak = combination.peak
    area = integrate_trapezoid(peak.compute_heights(signal))
    length = max(1, peak.last - peak.first)
    return replace(
        peak,
        higher_by=max(0.0, area - min(combination.alternative_areas)) / length,
        lower_by=max(0.0, max(combination.alternative_areas) - area) / length,
    )
