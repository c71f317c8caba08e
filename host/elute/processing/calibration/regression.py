"""Least-squares statistics of a calibration curve, as ICH Q2 and validation reports ask for."""

import math

import numpy as np
import scipy  # submodules load on first use

from elute.processing.calibration.curve import CalibrationPoints, Curve, build_solver
from elute.processing.calibration.record import CalibrationModel

CONFIDENCE_PERCENT = 95


class CoefficientEstimate(CalibrationModel):
    """A fitted coefficient, with its standard error and two-sided confidence interval."""

    value: float
    standard_error: float
    lower: float
    upper: float


class Regression(CalibrationModel):
    """The statistics of a fit. A coefficient that was not fitted is None."""

    intercept: CoefficientEstimate | None
    slope: CoefficientEstimate
    quadratic: CoefficientEstimate | None
    residual_sd: float
    residual_sum_of_squares: float  # with the curve's weights, which are not normalized
    degrees_of_freedom: int
    confidence_percent: float = CONFIDENCE_PERCENT


def compute_regression(curve: Curve, points: CalibrationPoints) -> Regression | None:
    """Return the statistics of `curve`, which was fitted to `points`.

    Unlike `curve.covariance`, which also models baseline noise, these are the classical estimates
    from the residuals alone, so that any statistics package reproduces them. Returns None for a
    binding curve, which is not linear in its coefficients, or with no degrees of freedom.
    """
    powers = curve.form.powers
    degrees_of_freedom = points.amounts.size - len(powers)
    if curve.binding or degrees_of_freedom < 1:
        return None
    relative_variances = curve.form.compute_relative_variances(points.amounts)
    residuals = points.responses - curve.compute_responses(points.amounts)
    residual_sum = float(np.sum(residuals**2 / relative_variances))
    residual_sd = math.sqrt(residual_sum / degrees_of_freedom)
    amount_scale = float(points.amounts.max())  # keeps the design matrix well conditioned
    design = (points.amounts[:, None] / amount_scale) ** np.array(powers)
    variance_factors = build_solver(design, relative_variances) ** 2 @ relative_variances
    t_factor = float(scipy.special.stdtrit(degrees_of_freedom, 0.5 + CONFIDENCE_PERCENT / 200))
    estimates = {}
    for power, variance_factor in zip(powers, variance_factors, strict=True):
        value = curve.coefficients[power]
        standard_error = residual_sd * math.sqrt(variance_factor) / amount_scale**power
        estimates[power] = CoefficientEstimate(
            value=value,
            standard_error=standard_error,
            lower=value - t_factor * standard_error,
            upper=value + t_factor * standard_error,
        )
    return Regression(
        intercept=estimates.get(0),
        slope=estimates[1],
        quadratic=estimates.get(2),
        residual_sd=residual_sd,
        residual_sum_of_squares=residual_sum,
        degrees_of_freedom=degrees_of_freedom,
    )
