"""Finds peaks whose noise grows near the top, as at an absorbance above 2, and keeps each whole.

Such noise covers the whole top and leaves the flanks smooth. Fused peaks are as rough on their
flanks as on their top, and a rider roughens only a part of the top.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration.apexes import Apex
from elute.processing.integration.plan import Plan
from elute.processing.signal.statistics import compute_quantile
from elute.processing.signal.windows import compute_valley_depths, find_true_runs

# Levels are fractions of a peak's height.
_FLANK_LEVELS = (0.1, 0.55)
_TOP_LEVEL = 0.7
_SEARCH_LEVELS = (0.35, 0.55)  # each peak is found by one threshold between these
_SEARCH_STEP_COUNT = 8  # thresholds, down to 3% of the trace's range

_MIN_TOP_POINTS = 6
_MIN_POINTS_PER_LAG = 40  # at longer lags, which find filtered noise, fused peaks look like noise
_MAX_NOISE_GROWTH = 7  # when the lag doubles; a smooth curve's roughness grows 16 times
_NORMAL_MEDIAN_DEVIATION = 0.6745
_MIN_ROUGHNESS_RATIO = 4  # of the top to the flanks and to the baseline; a Gaussian's is below 3
_MIN_SCREENING_RATIO = 1.5  # a peak no rougher than the baseline is dismissed at once, for speed
_MAX_NOISE_APEX_SDS = 100  # a taller apex on the flank is a compound
_RAIL_FRACTION = 0.1  # of a peak's height: a top so near the trace's maximum is saturated


class NoisyTop(NamedTuple):
    """A peak with a noisy top. Positions are in points."""

    apex: Apex
    first: int  # of the top
    last: int
    floor: float
    noise_sd: float  # from fourth differences, so too low if the detector filters the noise

    def is_source_of(self, apex: Apex, signal: Floats) -> bool:
        """Return True if `apex` is only this peak, or noise on it."""
        if self.first <= apex.at <= self.last:
            return True
        level = (signal[int(apex.at)] - self.floor) / self.apex.height
        is_on_flank = abs(apex.at - self.apex.at) < 2 * self.apex.width and level > _FLANK_LEVELS[0]
        return is_on_flank and apex.height < _MAX_NOISE_APEX_SDS * self.noise_sd * level**3


def find_noisy_tops(signal: Floats, baseline_sd: float) -> Iterator[NoisyTop]:
    """Yield the peaks of `signal` that are much noisier on top than on their flanks."""
    floor = compute_quantile(signal[:: signal.size // 2000 + 1], 0.1)
    is_rising = signal[1:] > signal[:-1]
    summit_indices = 1 + np.flatnonzero(is_rising[:-1] & ~is_rising[1:])
    low_level, high_level = _SEARCH_LEVELS
    max_height = float(signal.max()) - floor
    for _ in range(_SEARCH_STEP_COUNT):
        runs = find_true_runs(signal > floor + low_level * max_height)
        summit_counts = np.diff(summit_indices.searchsorted(runs)).ravel()
        min_height = max_height * low_level / high_level
        can_hold_top = (summit_counts > 1) & (np.diff(runs).ravel() > _MIN_TOP_POINTS)
        for start, end in runs[can_hold_top].tolist():
            is_in_band = min_height < signal[start:end].max() - floor <= max_height
            if is_in_band and (top := _examine_peak(signal, start, end, floor, baseline_sd)):
                yield top
        max_height = min_height


def replace_top_apexes(
    apexes: dict[int, list[Apex]], tops: Sequence[NoisyTop], signal: Floats
) -> dict[int, list[Apex]]:
    """Return `apexes`, which are listed by sign, with one apex for each of `tops`."""
    kept = {
        sign: [apex for apex in group if not any(top.is_source_of(apex, signal) for top in tops)]
        for sign, group in apexes.items()
    }
    kept[1] = sorted([*kept[1], *(top.apex for top in tops)], key=lambda apex: apex.at)
    return kept


def fill_top_valleys(signal: Floats, tops: Sequence[NoisyTop]) -> Floats:
    """Return `signal` without the noise's valleys in `tops`, so that no drop is placed there."""
    filled = signal.copy() if tops else signal
    for top in tops:
        upper_half = filled[
            int(top.apex.at - top.apex.left) + 1 : int(top.apex.at + top.apex.right)
        ]
        upper_half += compute_valley_depths(upper_half)
    return filled


def flag_saturated_peaks(plan: Plan, tops: Sequence[NoisyTop], signal: Floats) -> Plan:
    """Return `plan`, with `clipped` on each of `tops` that is at the maximum of `signal`."""
    saturated_positions = [
        top.apex.at
        for top in tops
        if signal.max() - signal[top.first : top.last + 1].max() < _RAIL_FRACTION * top.apex.height
    ]
    return [
        replace(peak, flags=peak.flags | {"clipped"})
        if any(peak.start < position < peak.end for position in saturated_positions)
        else peak
        for peak in plan
    ]


def _examine_peak(
    signal: Floats, start: int, end: int, floor: float, baseline_sd: float
) -> NoisyTop | None:
    """Return the peak in `signal[start:end]` if its top is noisy."""
    differences = np.diff(signal[start:end], 4)
    min_energy = math.comb(8, 4) * (_MIN_SCREENING_RATIO * baseline_sd) ** 2 * differences.size
    if differences @ differences <= min_energy:
        return None
    height = compute_quantile(signal[start:end], 0.85) - floor
    offset = max(0, 2 * start - end)
    levels = (signal[offset : 2 * end - start] - floor) / height
    core = levels[start - offset : end - offset]
    top_first, top_last = start + np.flatnonzero(core > _TOP_LEVEL)[[0, -1]]
    top = slice(top_first - offset, top_last - offset + 1)
    is_flank = (levels > _FLANK_LEVELS[0]) & (levels < _FLANK_LEVELS[1])
    if not is_flank.any() or levels[top].min() < _FLANK_LEVELS[1]:
        return None
    if top_last - top_first < _MIN_TOP_POINTS:
        return None
    lag = 1
    while lag == 1 or lag * _MIN_POINTS_PER_LAG <= top_last - top_first:
        roughness = height * _measure_roughness(levels, lag)
        top_sd = compute_quantile(roughness[top], 0.5)
        other_sd = max(baseline_sd, compute_quantile(roughness[is_flank], 0.5))
        coarser_sd = height * compute_quantile(_measure_roughness(levels, 2 * lag)[top], 0.5)
        if top_sd > _MIN_ROUGHNESS_RATIO * other_sd and coarser_sd < _MAX_NOISE_GROWTH * top_sd:
            half_first, half_last = start + np.flatnonzero(core > 0.5)[[0, -1]]
            centre = float(top_first + top_last) / 2
            left = centre - float(half_first) + 0.5
            right = float(half_last) - centre + 0.5
            apex = Apex(centre, 1, height, left, right)
            return NoisyTop(apex, int(top_first), int(top_last), floor, top_sd)
        lag *= 2
    return None


def _measure_roughness(values: Floats, lag: int) -> Floats:
    """Return the fourth differences at `lag`, scaled so that their median is a white noise's SD."""
    differences = np.pad(values, 2 * lag, "edge")
    for _ in range(4):
        differences = differences[lag:] - differences[:-lag]
    return np.abs(differences) / math.sqrt(math.comb(8, 4)) / _NORMAL_MEDIAN_DEVIATION
