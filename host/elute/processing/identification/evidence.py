"""Scores a peak's size and width as evidence for a compound, as natural log likelihood ratios.

Each table gives the score at a few ratios, and is interpolated. All are bounded, so that a precise
retention time outweighs any change in amount.
"""

from collections.abc import Mapping
from statistics import median
from typing import NamedTuple

import numpy as np

from elute.model.method import Compound
from elute.model.trace import Floats
from elute.processing.identification.observed_peaks import ObservedPeak

# By area ÷ expected_area, or its inverse: amounts usually stay within tenfold, but need not.
_AREA_LOG_RATIOS = np.log([1, 2, 10, 100, 1e3, 1e6])
_AREA_SCORES = (1.6, 1.4, 0.0, -1.2, -2.5, -7.0)
_OPPOSITE_SIGN_SCORE = -4.0  # a detector's polarity for a compound rarely changes
# By width ÷ width_s, or its inverse: an aged column can double a width.
_WIDTH_LOG_RATIOS = np.log([1, 1.15, 1.5, 2.2, 4.5])
_WIDTH_SCORES = (0.7, 0.5, -0.7, -1.5, -2.0)
# By size ÷ that of the largest unclaimed peak in the window: methods name the larger peaks.
MINOR_PEAK_SIZE_RATIO = 0.2
_MINOR_PEAK_LOG_RATIOS = np.log([1e-4, 0.03, MINOR_PEAK_SIZE_RATIO])
_MINOR_PEAK_SCORES = (-9.0, -5.7, 0.0)
_MIN_MINOR_PEAK_SCORE = -2.5  # if the compound has an expected_area, which is better evidence
_NEGATIVE_PEAK_WEIGHT = 0.05  # a negative peak is usually a baseline disturbance
# Beyond these, a peak is as likely to be an unknown, even at the right time.
_MAX_WIDTH_RATIO = 2
MAX_AREA_RATIO = 300  # there is no minimum, as a compound may fall to any amount
_MIN_BROADENING_AREA_RATIO = 3  # from which a nonlinear detector or column may widen a peak
_MIN_SIZE = 1e-150  # keeps the logarithm of an empty forced peak finite


class ExpectedPeak(NamedTuple):
    """The keys of a compound that the alignment reads, and so is memoized by."""

    reference: bool
    expected_area: float | None
    width_s: float | None
    edge_offset_s: float | None


def compute_log_sizes(areas: Floats) -> Floats:
    """Return the logarithm of each peak's size, by which peaks in one window are ranked."""
    sizes = np.where(areas > 0, areas, -_NEGATIVE_PEAK_WEIGHT * areas)
    return np.log(np.maximum(sizes, _MIN_SIZE))


def score_areas(compound: ExpectedPeak, areas: Floats) -> Floats | float:
    """Return the evidence that peaks with `areas` are `compound`."""
    if not compound.expected_area:
        return 0.0
    ratios = areas / compound.expected_area
    log_ratios = np.abs(np.log(np.maximum(np.abs(ratios), _MIN_SIZE)))
    scores = np.interp(log_ratios, _AREA_LOG_RATIOS, _AREA_SCORES)
    return np.where(ratios > 0, scores, scores + _OPPOSITE_SIGN_SCORE)


def score_widths(
    compound: ExpectedPeak, widths_s: Floats, edge_offsets_s: Floats
) -> Floats | float:
    """Return the evidence that peaks with `widths_s`, NaN if unknown, are `compound`."""
    if not compound.width_s:
        return 0.0
    log_ratios = np.log(widths_s / compound.width_s)
    scores = np.interp(np.abs(log_ratios), _WIDTH_LOG_RATIOS, _WIDTH_SCORES)
    is_broadened_by_overload = (edge_offsets_s != 0) & (log_ratios > 0)
    return np.nan_to_num(np.where(is_broadened_by_overload, np.maximum(scores, 0), scores))


def score_minor_peaks(compound: ExpectedPeak, log_size_ratios: Floats) -> Floats:
    """Return the evidence against peaks that are much smaller than another in the window."""
    scores = np.interp(log_size_ratios, _MINOR_PEAK_LOG_RATIOS, _MINOR_PEAK_SCORES)
    return np.maximum(scores, _MIN_MINOR_PEAK_SCORE) if compound.expected_area else scores


def find_atypical_names(
    peaks: Mapping[str, ObservedPeak], compounds: Mapping[str, Compound]
) -> set[str]:
    """Return the names of the `peaks` whose width or size contradicts their compound.

    A width must also differ from the other peaks' median change, as an aged column widens them all.
    """
    names = set()
    width_ratios = {}
    for name, peak in peaks.items():
        compound = compounds[name]
        area_ratio = abs(peak.area / compound.expected_area) if compound.expected_area else 1
        if area_ratio > MAX_AREA_RATIO:
            names.add(name)
        if not peak.width_s or not compound.width_s:
            continue
        if peak.width_s > compound.width_s:
            is_overload = bool(peak.edge_offset_s) or area_ratio > _MIN_BROADENING_AREA_RATIO
        else:
            is_overload = bool(compound.edge_offset_s)
        if not is_overload:
            width_ratios[name] = peak.width_s / compound.width_s
    common_ratio = median([1, *width_ratios.values()]) if len(width_ratios) > 1 else 1
    min_ratio = min(1, common_ratio) / _MAX_WIDTH_RATIO
    max_ratio = max(1, common_ratio) * _MAX_WIDTH_RATIO
    return names | {
        name for name, ratio in width_ratios.items() if not min_ratio <= ratio <= max_ratio
    }
