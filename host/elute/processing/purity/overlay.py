"""Fits a standard's profile to a peak, and searches the residual for a second peak."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from elute.model.trace import Floats
from elute.processing.calibration.profile import Profile
from elute.processing.calibration.profile_fit import fit_bounded

# Gaussian smoothing SD, in half-height widths. Noise in the standard's slope would bias the fit.
_SMOOTHING_WIDTHS = 0.08
# Trial impurity offsets, in half-height widths. A closer impurity is indistinguishable from
# broadening.
_OFFSETS = np.concatenate((-np.arange(0.6, 2.3, 0.05), np.arange(0.6, 2.3, 0.05)))
_MAX_DISTANCE_WIDTHS = 3  # from the apex; a longer tail adds only the background's wander


class Overlay(NamedTuple):
    time_s: Floats
    residual: Floats  # peak minus fitted standard, as a fraction of the height
    impurity: float  # fraction of the total area
    impurity_sd: float  # from noise alone
    offset_s: float  # of the impurity from the main peak


def fit_overlay(peak: Profile, standard: Profile, width_s: float) -> Overlay | None:
    """Return the fit of `standard` to `peak`, with the likeliest impurity in the residual.

    The fit allows scaling, shifting, broadening and a sloping baseline, which all vary between
    injections. `width_s` is the half-height width. Returns None if the profiles overlap too little.
    """
    values = _smooth_profile(peak, width_s)
    spline = CubicSpline(
        (standard.times_s - standard.apex_s) / width_s, _smooth_profile(standard, width_s)
    )
    time = (peak.times_s - peak.apex_s) / width_s
    # Use the range that both profiles cover, excluding the smoothing filter's edge effects.
    margin = 3 * _SMOOTHING_WIDTHS
    in_range = (time > max(time[0], spline.x[0]) + margin) & (
        time < min(time[-1], spline.x[-1]) - margin
    )
    in_range &= np.abs(time) < _MAX_DISTANCE_WIDTHS
    time = time[in_range]
    values = values[in_range]
    if time.size < 12 or time[0] > -0.5 or time[-1] < 0.5:
        return None

    first_time, last_time = spline.x[[0, -1]]

    def evaluate_standard(shift: float, stretch: float, offset: float | Floats = 0.0) -> Floats:
        standard_time = (time - shift - offset) / stretch
        return np.where(
            (standard_time > first_time) & (standard_time < last_time), spline(standard_time), 0
        )

    evaluate_cached_standard = cache(evaluate_standard)  # three parameters do not affect it

    def compute_residuals(parameters: Floats) -> Floats:
        scale, shift, stretch, level, slope = parameters.tolist()
        return values - scale * evaluate_cached_standard(shift, stretch) - level - slope * time

    bounds = ([0, -1, 0.3, -1, -1], [3, 1, 3, 1, 1])
    solution = fit_bounded(compute_residuals, [1, 0, 1, 0, 0], bounds)
    offsets = _OFFSETS[(time[0] < _OFFSETS) & (time[-1] > _OFFSETS)]
    if not offsets.size:
        return None
    parameter_basis = np.linalg.qr(solution.jacobian)[0]
    _, shift, stretch, *_ = solution.parameters.tolist()
    impurity_templates = evaluate_standard(shift, stretch, offsets[:, None])
    # Remove the component that the fitted parameters can reproduce.
    impurity_templates -= impurity_templates @ parameter_basis @ parameter_basis.T
    template_norms = np.linalg.norm(impurity_templates, axis=1).clip(1e-12)
    projections = impurity_templates @ solution.residuals / template_norms
    best_index = int(projections.argmax())
    impurity_ratio = max(0.0, float(projections[best_index] / template_norms[best_index]))
    noise = math.hypot(
        peak.slow_noise / peak.top,
        standard.slow_noise / standard.top * math.sqrt(standard.step_s / peak.step_s),
    )
    return Overlay(
        peak.times_s[in_range],
        solution.residuals,
        impurity_ratio / (1 + impurity_ratio),
        noise / float(template_norms[best_index]),
        float(offsets[best_index]) * width_s,
    )


def _smooth_profile(profile: Profile, width_s: float) -> Floats:
    sd_points = _SMOOTHING_WIDTHS * width_s / profile.step_s
    return gaussian_filter1d(profile.values / profile.top, sd_points, mode="nearest")
