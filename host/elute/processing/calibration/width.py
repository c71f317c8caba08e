"""Quantitation from a peak's width at a fixed height (Kadjo's width-based quantitation).

Kadjo fits ln C = a W^n + b to the standards' widths at that height. This module stores the
standards' full profiles and solves the inverse problem: it finds the height at which each standard
is as wide as the sample's peak. That height is proportional to the standard's amount for any peak
shape. No exponent is needed, one standard is sufficient, and a peak far above the highest standard
can be quantified.
"""

import math
from collections.abc import Sequence
from copy import copy
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from elute.model.trace import Floats
from elute.processing.calibration.profile import Profile
from elute.processing.signal.covariance import compute_covariance
from elute.processing.signal.least_squares import compute_student_t_factor

_PREFERRED_HEIGHT_FRACTION = 0.6
# Sensitivity relative to the lowest standards: the end of the linear range, and the value that
# the top standard must fall to for the detector to count as non-linear.
_LINEAR_SENSITIVITY = 0.9
_NONLINEAR_SENSITIVITY = 0.8
# Prior SDs for deviations of the standards' heights from proportionality to amount.
_SLOPE_SD = 0.05
_CURVATURE_SD = 0.05
_DISTANCE_SD = 0.001
_DEFAULT_SCATTER = 0.01
_MIN_WIDTH_SIGNAL_TO_NOISE = 300  # for estimating width repeatability
_FLANK_TOLERANCE = 0.06  # difference in log amount
# Maximum valley height ÷ measuring height: the preferred limit, then the fallback.
_VALLEY_TOLERANCES = (0.25, 0.9)
_FLOOR_FRACTIONS = (0.4, 0.6)  # of the measuring height
BOTH_SIDES = (0, 1)
FRONT_SIDE = (0,)
BACK_SIDE = (1,)


class StandardProfile(NamedTuple):
    amount: float
    profile: Profile


class WidthComparison(NamedTuple):
    """The standards' amounts, and the heights at which they are as wide as the sample's peak."""

    height: float
    sides: tuple[int, ...]
    log_amounts: Floats
    log_ratios: Floats  # log of each standard's matching height ÷ `height`
    variances: Floats  # of each ratio, from noise
    sample_variance: float
    curvature_sd: float
    leverage: float  # percent change in amount per percent change in width

    def solve(self, scatter: float, only_random: bool = False) -> tuple[float, float]:
        """Return the log of the amount and its variance, from a Bayesian fit at the sample's
        height.

        `scatter` is the relative SD between injections. If `only_random` is True, the variance
        includes only scatter and noise, and not the uncertainty in the model's form.
        """
        ratios = self.log_ratios
        design = np.array((np.ones(ratios.size), ratios, np.expm1(np.minimum(ratios, 3)))).T
        weights = 1 / (scatter**2 + self.variances + (_DISTANCE_SD * ratios**2) ** 2)
        weighted_design = design.T * weights
        information = weighted_design @ design
        information[1, 1] += _SLOPE_SD**-2  # the priors
        information[2, 2] += self.curvature_sd**-2
        covariance = compute_covariance(information)
        intercept_weights = covariance[0] @ weighted_design
        variance = (
            intercept_weights**2 @ (scatter**2 + self.variances)
            if only_random
            else covariance[0, 0]
        )
        log_amount = float(intercept_weights @ (self.log_amounts - ratios))
        return log_amount, float(variance) + scatter**2 + self.sample_variance


class WidthCalibration:
    """Quantifies peaks by width against one compound's `standards`.

    `linear_height` is the upper limit of the detector's linear range, if it has one.
    """

    def __init__(self, standards: Sequence[StandardProfile], linear_height: float | None) -> None:
        self.standards = standards
        self._linear_height = linear_height or math.inf
        apexes_s = [
            standard.profile.apex_s for standard in standards if not standard.profile.saturated
        ]
        self._apex_s = float(
            np.median(apexes_s or [standard.profile.apex_s for standard in standards])
        )
        self._apex_sd_s = float(np.std(apexes_s, ddof=1)) if apexes_s[1:] else 0.0
        widths_s = [
            profile.half_height_width_s
            for _, profile in standards
            if not profile.saturated and profile.top > _MIN_WIDTH_SIGNAL_TO_NOISE * profile.noise
        ]
        log_widths = np.log([width_s for width_s in widths_s if width_s > 0])
        self._width_sd = (
            float(log_widths.std(ddof=1)) if log_widths.size > 2 and not linear_height else 0.0
        )

    def exclude_standards(self, exclusion_mask: Sequence[bool]) -> WidthCalibration:
        """Return a copy without the standards for which `exclusion_mask` is True."""
        subset = copy(self)
        subset.standards = [
            standard
            for standard, is_excluded in zip(self.standards, exclusion_mask, strict=True)
            if not is_excluded
        ]
        return subset

    def compare(self, peak: Profile) -> WidthComparison | None:
        """Return the comparison of `peak` at the first usable height, or None.

        If a neighbour overlaps one flank, only the other flank's half-width is used.
        """
        preferred_height = _PREFERRED_HEIGHT_FRACTION * min(peak.top, self._linear_height)
        heights = [preferred_height, *(fraction * peak.top for fraction in (0.6, 0.85, 0.3, 0.1))]
        # A fused group's baseline is uncertain. A difference of two heights is independent of it.
        floors = (*_FLOOR_FRACTIONS, 0.0) if max(peak.valleys) else (0.0,)
        for tolerance, height, floor, sides in product(
            _VALLEY_TOLERANCES, heights, floors, (BOTH_SIDES, FRONT_SIDE, BACK_SIDE)
        ):
            is_resolved = max(peak.valleys[side] for side in sides) <= tolerance * height
            if is_resolved and (comparison := self.compare_at(peak, height, sides, floor)):
                return comparison
        return None

    def compare_at(
        self, peak: Profile, height: float, sides: tuple[int, ...] = BOTH_SIDES, floor: float = 0.0
    ) -> WidthComparison | None:
        """Return the comparison of `peak` at `height`, using the flanks in `sides`, or None.

        If `floor` is non-zero, the rise from `floor * height` to `height` is compared instead.
        """
        return self.compare_at_heights(peak, [height], sides, floor)[0]

    def compare_at_heights(
        self,
        peak: Profile,
        heights: Sequence[float],
        sides: tuple[int, ...] = BOTH_SIDES,
        floor: float = 0.0,
    ) -> list[WidthComparison | None]:
        """Return `compare_at` for each of `heights`."""
        levels = np.outer(heights, (1, 0.8, floor or 1))
        spans_s = self._compute_spans_s(peak, *peak.find_crossings_s(levels.ravel()), sides)
        return [
            self._compare_spans(peak, height, height_spans_s, sides, floor)
            for height, height_spans_s in zip(heights, spans_s.reshape(-1, 3).tolist(), strict=True)
        ]

    def _compare_spans(
        self,
        peak: Profile,
        height: float,
        spans_s: Sequence[float],
        sides: tuple[int, ...],
        floor: float,
    ) -> WidthComparison | None:
        """Return the comparison of `peak`, from its `spans_s` at 1, 0.8 and `floor` of `height`."""
        if (floor or 1) * height < 3 * peak.level_sd:
            return None
        width_s, lower_width_s, floor_s = spans_s
        rise = (1 - floor) * height
        matches = []
        for amount, profile in self.standards:
            level = self._find_height_at_width(profile, width_s, sides)
            step = level - (self._find_height_at_width(profile, floor_s, sides) if floor else 0)
            if step > 0 and level <= max(self._linear_height, 1.5 * height):
                matches.append(
                    (math.log(amount), math.log(step / rise), _get_step_sd(profile, floor) / step)
                )
        if not matches:
            return None
        log_amounts, log_ratios, sds = np.array(matches).T
        sample_sd = _get_step_sd(peak, floor) / rise
        leverage = (
            math.log(1 / 0.8) * abs(width_s) / (lower_width_s - width_s)
            if lower_width_s > width_s
            else 1
        )
        # The standards' scatter already includes a leverage of 1.
        sample_sd = math.hypot(sample_sd, max(0, leverage - 1) * self._width_sd)
        if sides != BOTH_SIDES:  # an error in the apex time is an error in the half-width
            apex_sd = self._apex_sd_s / (abs(width_s) or 1) if peak.saturated else 0.02
            sample_sd = math.hypot(sample_sd, leverage * apex_sd)
        curvature_sd = _CURVATURE_SD if math.isinf(self._linear_height) else 3 * _CURVATURE_SD
        return WidthComparison(
            height, sides, log_amounts, log_ratios, sds**2, sample_sd**2, curvature_sd, leverage
        )

    def has_different_flanks(self, peak: Profile, comparison: WidthComparison) -> bool:
        """Return True if the width of `peak` and its flank slope imply different amounts.

        `comparison` is the estimate from the width. A hidden neighbour or overload widens a peak
        without the steeper flanks that a larger amount would give.
        """
        rise_comparison = (
            None
            if max(peak.valleys)
            else self.compare_at(peak, comparison.height, comparison.sides, 0.4)
        )
        if rise_comparison is None:
            return False
        log_by_width, log_by_rise = (
            estimate.solve(_DEFAULT_SCATTER)[0] for estimate in (comparison, rise_comparison)
        )
        noise_variance = sum(
            estimate.sample_variance + float(estimate.variances.min())
            for estimate in (comparison, rise_comparison)
        )
        tolerance = _FLANK_TOLERANCE if math.isinf(self._linear_height) else 2 * _FLANK_TOLERANCE
        return abs(log_by_width - log_by_rise) > tolerance + 4 * math.sqrt(noise_variance)

    def _compute_spans_s(
        self, profile: Profile, front_s: Floats, back_s: Floats, sides: tuple[int, ...]
    ) -> Floats:
        """Return the full widths, or the half-widths from the apex if `sides` is a single flank."""
        if sides == BOTH_SIDES:
            return back_s - front_s
        apex_s = self._get_apex_s(profile)
        return apex_s - front_s if sides == FRONT_SIDE else back_s - apex_s

    def _get_apex_s(self, profile: Profile) -> float:
        return self._apex_s if profile.saturated else profile.apex_s

    def _find_height_at_width(
        self, profile: Profile, width_s: float, sides: tuple[int, ...]
    ) -> float:
        """Return the height at which `profile` is `width_s` wide, or NaN if there is none."""
        key = (sides, self._get_apex_s(profile))
        if key not in profile.width_tables:
            levels, front_s, back_s = profile.crossing_table
            spans_s = self._compute_spans_s(profile, front_s, back_s, sides)
            is_finite = np.isfinite(spans_s)
            squares = np.maximum.accumulate(spans_s[is_finite] * np.abs(spans_s[is_finite]))
            profile.width_tables[key] = (squares, np.log(levels[is_finite]))
        squares, log_levels = profile.width_tables[key]
        if not squares.size or math.isnan(width_s):
            return math.nan
        return math.exp(np.interp(width_s * abs(width_s), squares, log_levels, math.nan, math.nan))


def _get_step_sd(profile: Profile, floor: float) -> float:
    return profile.noise if floor else profile.level_sd


def estimate_linear_height(standards: Sequence[StandardProfile]) -> float | None:
    """Return the height up to which the response of `standards` is within 10% of linear.

    Returns None if they show no clear non-linearity.
    """
    levels = sorted({standard.amount for standard in standards})
    tops = np.array(
        [
            np.mean([standard.profile.top for standard in standards if standard.amount == level])
            for level in levels
        ]
    )
    is_unclipped = np.array(
        [
            not any(
                _is_clipped(standard.profile) for standard in standards if standard.amount == level
            )
            for level in levels
        ]
    )
    min_height = 40 * float(np.median([standard.profile.level_sd for standard in standards]))
    tops = tops[is_unclipped]
    amounts = np.array(levels)[is_unclipped]
    if tops.size < 2:
        return None
    sensitivities = tops / amounts / (tops / amounts)[:2].max()
    if sensitivities[-1] > _NONLINEAR_SENSITIVITY:
        return None
    last_linear = int(np.flatnonzero(sensitivities >= _LINEAR_SENSITIVITY)[-1])
    fraction = (sensitivities[last_linear] - _LINEAR_SENSITIVITY) / (
        sensitivities[last_linear] - sensitivities[last_linear + 1]
    )
    return max(
        float(tops[last_linear] + fraction * (tops[last_linear + 1] - tops[last_linear])),
        min_height,
    )


def _is_clipped(profile: Profile) -> bool:
    """Return True for a flat top. Unlike a fold, clipping leaves the response below it linear."""
    top_indices = np.flatnonzero(profile.values >= 0.9 * profile.top)
    return profile.saturated and top_indices.size > 0.9 * (
        top_indices[-1] - top_indices[0] + 1 if top_indices.size else 1
    )


def estimate_scatter(amounts: Sequence[float], comparisons: Sequence[WidthComparison]) -> float:
    """Return the relative scatter that explains the leave-one-out errors of the standards.

    `comparisons` holds each standard measured against the others, and `amounts` the true values.
    """

    def compute_excess_chi_square(log_scatter: float) -> float:
        estimates = (
            comparison.solve(math.exp(log_scatter), only_random=True) for comparison in comparisons
        )
        pairs = zip(amounts, estimates, strict=True)
        return sum(
            (math.log(amount) - mean) ** 2 / variance - 1 for amount, (mean, variance) in pairs
        )

    low = math.log(1e-4)
    high = math.log(100)
    return math.exp(
        low
        if compute_excess_chi_square(low) <= 0
        else brentq(compute_excess_chi_square, low, high, xtol=1e-3)
    )


def compute_amount_and_sd(
    comparison: WidthComparison, scatter: float | None, degrees_of_freedom: int
) -> tuple[float, float | None]:
    """Return the amount from `comparison`, and its SD.

    The SD is None if the relative `scatter` is unknown or has no `degrees_of_freedom`.
    """
    log_amount, variance = comparison.solve(_DEFAULT_SCATTER if scatter is None else scatter)
    amount = math.exp(log_amount)
    if scatter is None or not degrees_of_freedom:
        return amount, None
    scatter_fraction = scatter**2 / (scatter**2 + comparison.sample_variance)
    return amount, amount * math.sqrt(variance) * compute_student_t_factor(
        degrees_of_freedom, scatter_fraction
    )
