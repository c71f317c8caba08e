"""Kadjo's peak shape model: each flank is a separate generalized Gaussian, exp(-|t|^m / a)."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from elute.model.trace import Floats
from elute.processing.calibration.profile import Profile
from elute.processing.calibration.profile_fit import fit_bounded
from elute.processing.signal.covariance import compute_covariance
from elute.processing.signal.emg import compute_log_emg

_MIN_FITTED_FRACTION = 0.05  # of the height
_UPPER_FLANK_FRACTIONS = (0.3, 0.92)  # of the height
_EXPONENT_BOUNDS = (0.5, 8.0)
_GRADIENT_STEP = 1e-5


class FlankModel(NamedTuple):
    scale_s: float  # distance from the apex at 1/e of the height; a = scale_s^m
    exponent: float

    def evaluate(self, distance_s: Floats) -> Floats:
        """Return the fraction of the peak's height at `distance_s` from the apex."""
        return np.exp(-(np.abs(distance_s / self.scale_s) ** self.exponent))


class TwoSidedShape(NamedTuple):
    top: float
    apex_s: float
    front: FlankModel
    back: FlankModel

    def compute_heights(self, time_s: Floats) -> Floats:
        """Return the model's signal at `time_s`."""
        from_apex_s = time_s - self.apex_s
        fractions = (side.evaluate(from_apex_s) for side in (self.front, self.back))
        return self.top * np.where(from_apex_s < 0, *fractions)


class FlankExcess(NamedTuple):
    """The area of a flank's foot above the extrapolation of its upper part."""

    side: int  # -1 for the front, 1 for the back
    fraction: float  # of the peak's area
    sd: float
    top: float
    upper_flank: FlankModel


def compute_shape_index(low_width: float, middle_width: float, high_width: float) -> float:
    """Return the shape index from the widths at 20% (or 10%), 40% and 80% of the height.

    The index is invariant under broadening.
    """
    return math.log(low_width / middle_width) / math.log(middle_width / high_width)


def compute_local_sd_s(half_widths_s: Floats, height_fractions: Floats) -> Floats:
    """Return the SD of the Gaussian that has each of `half_widths_s` at its height fraction."""
    return half_widths_s / np.sqrt(-2 * np.log(height_fractions))


def fit_two_sided(profile: Profile, width_s: float) -> tuple[TwoSidedShape, float]:
    """Return the model fitted to `profile`, and its RMS residual as a fraction of the height.

    `width_s` is the half-height width, which scales the time axis.
    """
    is_fitted = profile.values > _MIN_FITTED_FRACTION * profile.top
    time = (profile.times_s[is_fitted] - profile.apex_s) / width_s
    values = profile.values[is_fitted] / profile.top

    def build_shape(parameters: Floats) -> TwoSidedShape:
        return TwoSidedShape(
            parameters[0],
            parameters[1],
            FlankModel(parameters[2], parameters[3]),
            FlankModel(parameters[4], parameters[5]),
        )

    low, high = _EXPONENT_BOUNDS
    bounds = ([0.5, -1, 0.02, low, 0.02, low], [2, 1, 9, high, 9, high])

    def compute_residuals(parameters: Floats) -> Floats:
        return build_shape(parameters).compute_heights(time) - values

    # The apex can settle beside any sample.
    solution = fit_bounded(compute_residuals, [1, 0, 0.6, 2, 0.6, 2], bounds, is_unimodal=False)
    top, apex, *sides = solution.parameters.tolist()
    front, back = (FlankModel(sides[index] * width_s, sides[index + 1]) for index in (0, 2))
    fitted = TwoSidedShape(top * profile.top, profile.apex_s + apex * width_s, front, back)
    return fitted, float(np.sqrt(np.mean(solution.residuals**2)))


def compute_emg_residual(profile: Profile, width_s: float) -> float:
    """Return the RMS residual of an exponentially modified Gaussian fitted to `profile`.

    The residual is a fraction of the height, for the better of a tailing and a fronting fit.
    `width_s` is the half-height width.
    """
    is_fitted = profile.values > _MIN_FITTED_FRACTION * profile.top / 5
    time = (profile.times_s[is_fitted] - profile.apex_s) / width_s
    values = profile.values[is_fitted] / profile.top

    def compute_residuals(parameters: Floats, direction: int) -> Floats:
        z = (direction * time - parameters[0]) / parameters[1]
        log_shape = compute_log_emg(z, parameters[2] / parameters[1])
        shape = np.exp(log_shape - log_shape.max())
        return shape * (shape @ values) / (shape @ shape) - values

    bounds = ([-2, 0.02, 0.01], [2, 2, 5])
    solutions = (
        fit_bounded(partial(compute_residuals, direction=direction), [-0.1, 0.4, 0.15], bounds)
        for direction in (1, -1)
    )
    return min(float(np.sqrt(np.mean(solution.residuals**2))) for solution in solutions)


def measure_flank_excess(profile: Profile, width_s: float, side: int) -> FlankExcess | None:
    """Return the excess area of the front (`side` -1) or back (1) flank, or None if
    unmeasurable.

    For a generalized Gaussian, W^k is linear in ln h. The upper flank is fitted, extrapolated and
    subtracted from the foot. `width_s` is the half-height width.
    """
    distance = side * (profile.times_s - profile.apex_s) / width_s
    values = profile.values / profile.top
    ends_s = profile.find_crossings_s(profile.top * np.array(_UPPER_FLANK_FRACTIONS))[side > 0]
    far, near = side * (ends_s - profile.apex_s) / width_s
    is_upper_flank = (distance >= near) & (distance <= far)
    is_foot = distance > far
    if is_upper_flank.sum() < 4 or not is_foot.any():
        return None

    def evaluate_model(parameters: Floats, distances: Floats) -> Floats:
        top, scale, exponent = parameters.tolist()
        return top * FlankModel(scale, exponent).evaluate(distances)

    bounds = ([0.5, 0.02, _EXPONENT_BOUNDS[0]], [2, 9, _EXPONENT_BOUNDS[1]])

    upper_distances = distance[is_upper_flank]
    upper_values = values[is_upper_flank]
    foot_distances = distance[is_foot]

    def compute_residuals(parameters: Floats) -> Floats:
        return evaluate_model(parameters, upper_distances) - upper_values

    def compute_foot_area(parameters: Floats) -> float:
        return float(evaluate_model(parameters, foot_distances).sum())

    solution = fit_bounded(compute_residuals, [1, 0.6, 2], bounds)
    extrapolated_area = compute_foot_area(solution.parameters)
    shifted_areas = map(compute_foot_area, solution.parameters + _GRADIENT_STEP * np.eye(3))
    gradient = (np.array(list(shifted_areas)) - extrapolated_area) / _GRADIENT_STEP
    jacobian = solution.jacobian
    variance = gradient @ compute_covariance(jacobian.T @ jacobian) @ gradient + is_foot.sum()
    sd = math.hypot(math.sqrt(variance) * profile.slow_noise, is_foot.sum() * profile.baseline_sd)
    total = float(values.sum())
    return FlankExcess(
        side,
        float(values[is_foot].sum() - extrapolated_area) / total,
        sd / profile.top / total,
        float(solution.parameters[0]) * profile.top,
        FlankModel(float(solution.parameters[1]) * width_s, float(solution.parameters[2])),
    )
