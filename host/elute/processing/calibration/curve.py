"""Calibration curves: the fit, its inverse and their uncertainty. Follows ICH Q2 and EPA 8000D."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy  # submodules load on first use
from pydantic import Field

from elute.model.trace import Floats
from elute.processing.calibration.binding import Binding
from elute.processing.calibration.record import CalibrationModel
from elute.processing.signal.least_squares import compute_student_t_factor

CurveModel = Literal["factor", "line", "quadratic", "binder"]
CurveWeight = Literal["1", "1/x", "1/x2"]
Triple = tuple[float, float, float]

# Each weight implies a variance proportional to the amount raised to this exponent.
_VARIANCE_EXPONENTS = {"1": 0, "1/x": 1, "1/x2": 2}


class CalibrationPoints(NamedTuple):
    """The standards' amounts and responses, as parallel arrays."""

    amounts: Floats
    responses: Floats
    sds: Floats  # SD of each response, from baseline noise only

    def select(self, selector: object) -> CalibrationPoints:
        """Return the points that `selector`, a mask or an index array, selects."""
        return CalibrationPoints(*(column[selector] for column in self))  # type: ignore[call-overload]

    @property
    def level_count(self) -> int:
        return count_levels(self.amounts)


class CurveForm(NamedTuple):
    """The model and weighting of a curve, without its coefficients."""

    model: CurveModel = "line"
    weight: CurveWeight = "1/x2"
    through_zero: bool = False
    binding: Binding | None = None

    @property
    def powers(self) -> list[int]:
        """The indices of the coefficients that are fitted."""
        first = 1 if self.through_zero or self.model == "factor" else 0
        has_third_coefficient = self.model == "quadratic" or (
            self.binding and self.binding.binder is None
        )
        return list(range(first, 3 if has_third_coefficient else 2))

    def compute_relative_variances(self, amounts: Floats) -> Floats:
        """Return the reciprocal of the weight at each of `amounts`."""
        return amounts ** _VARIANCE_EXPONENTS[self.weight]

    def __str__(self) -> str:
        if self.model == "factor":
            return "the mean response factor"
        weight = "unweighted" if self.weight == "1" else f"weighted {self.weight}"
        zero = " through zero" if self.through_zero else ""
        name = "binding curve" if self.model == "binder" else self.model
        return f"a {name}{zero}, {weight.replace('x2', 'x²')}"


class Curve(CalibrationModel):
    """A fitted curve: response = c0 + c1·amount + c2·amount².

    With a binding, response = c0 + c1·bound, and c2 is the binder concentration.

    The variance of one response is its baseline variance plus scatter²·amount^k, where k is 0, 1 or
    2 according to the weight. Separating the two terms gives the correct SD at both ends of a wide
    range.
    """

    model: CurveModel
    weight: CurveWeight
    through_zero: bool
    coefficients: Triple
    covariance: tuple[Triple, Triple, Triple]
    scatter: float = Field(ge=0)
    degrees_of_freedom: int = Field(ge=0)
    binding: Binding | None = None

    @property
    def form(self) -> CurveForm:
        return CurveForm(self.model, self.weight, self.through_zero, self.binding)

    def compute_responses(self, amounts: Floats) -> Floats:
        """Return the predicted response for each of `amounts`."""
        c0, c1, c2 = self.coefficients
        if self.binding:
            return c0 + c1 * np.array(
                [self.binding.compute_bound(amount, c2) for amount in amounts]
            )
        return c0 + amounts * (c1 + amounts * c2)

    def compute_slope(self, amount: float) -> float:
        """Return the derivative of the response at `amount`."""
        _, c1, c2 = self.coefficients
        return (
            c1 * self.binding.compute_derivatives(amount, c2)[0]
            if self.binding
            else c1 + 2 * c2 * amount
        )

    def compute_amount(self, response: float) -> float | None:
        """Return the amount that gives `response`, on the curve's rising branch.

        Returns None above a quadratic's maximum, or where the reagent is exhausted.
        """
        c0, c1, c2 = self.coefficients
        if self.binding:
            bound = (response - c0) / c1 if c1 > 0 else math.inf
            return self.binding.compute_total(bound, c2) if bound < self.binding.reagent else None
        discriminant = c1**2 + 4 * c2 * (response - c0)
        if discriminant <= 0 or c1 + math.sqrt(discriminant) <= 0:
            return None
        return 2 * (response - c0) / (c1 + math.sqrt(discriminant))

    def compute_correlation(self, amounts: Floats, responses: Floats) -> tuple[float, float] | None:
        """Return Pearson's r and the weighted R² for `amounts` and `responses`.

        Returns None for constant responses, or for fewer than three levels, which always give 1.
        """
        if count_levels(amounts) < 3 or not np.ptp(responses):
            return None
        weights = amounts ** -float(_VARIANCE_EXPONENTS[self.weight])
        residual_sum = weights @ (responses - self.compute_responses(amounts)) ** 2
        total_sum = weights @ (responses - np.average(responses, weights=weights)) ** 2
        return float(np.corrcoef(amounts, responses)[0, 1]), float(1 - residual_sum / total_sum)

    def compute_scatter_variance(self, amount: float) -> float:
        """Return the between-injection variance of the response at `amount`."""
        if self.binding:
            amount = self.binding.compute_bound(amount, self.coefficients[2])
        return self.scatter**2 * abs(amount) ** _VARIANCE_EXPONENTS[self.weight]

    def compute_amount_sd(self, amount: float, response_sd: float) -> float | None:
        """Return the SD of `amount`, whose response has the baseline SD `response_sd`.

        Returns None if the fit has no degrees of freedom.
        """
        if not self.degrees_of_freedom:
            return None
        gradient = amount ** np.arange(3)
        if self.binding:
            gradient = _compute_binding_gradient(self.binding, amount, *self.coefficients[1:])
        scatter_variance = self.compute_scatter_variance(amount)
        response_variance = response_sd**2 + scatter_variance
        sd = math.sqrt(response_variance + max(0, gradient @ np.array(self.covariance) @ gradient))
        scatter_fraction = scatter_variance / response_variance if response_variance else 1
        return (
            sd
            / self.compute_slope(amount)
            * compute_student_t_factor(self.degrees_of_freedom, scatter_fraction)
        )


def count_levels(amounts: Floats) -> int:
    return int(np.unique(amounts).size)


def compute_rse_percent(expected: Floats, actual: Floats, parameter_count: int) -> float | None:
    """Return the relative standard error of the `actual` amounts against the `expected` ones.

    Returns None unless there are more amounts than `parameter_count`.
    """
    if expected.size <= parameter_count:
        return None
    return 100 * math.sqrt(
        float(np.sum((actual / expected - 1) ** 2)) / (expected.size - parameter_count)
    )


def fit_curve(points: CalibrationPoints, form: CurveForm) -> Curve:
    """Return the weighted least-squares fit of `form` to `points`."""
    amounts, responses, sds = points
    powers = form.powers
    amount_scale = float(amounts.max())
    design = (amounts[:, None] / amount_scale) ** np.array(powers)
    relative_variances = form.compute_relative_variances(amounts)
    binder = 0.0
    if form.binding:  # linearize about the best fit, so that the linear formulas apply
        slope, binder = _fit_binder(points, form, form.binding)
        terms = np.array(
            [_compute_binding_gradient(form.binding, amount, slope, binder) for amount in amounts]
        )
        design = terms[:, powers] / amount_scale ** np.array(powers)
        relative_variances = form.compute_relative_variances(terms[:, 1])
    solver = build_solver(design, relative_variances)
    scatter = _estimate_scatter(design, responses, sds, relative_variances)
    coefficient_scales = amount_scale ** -np.array(powers, dtype=float)
    coefficients = np.zeros(3)
    covariance = np.zeros((3, 3))
    coefficients[powers] = solver @ responses * coefficient_scales
    if form.binding:
        coefficients[1:] = slope, binder
        coefficients[0] = (
            0
            if form.through_zero
            else _estimate_intercept(terms, responses, slope, relative_variances)
        )
    scaled_covariance = (solver * (sds**2 + scatter**2 * relative_variances)) @ solver.T
    covariance[np.ix_(powers, powers)] = scaled_covariance * np.outer(
        coefficient_scales, coefficient_scales
    )
    fit_fields: dict[str, Any] = {
        "coefficients": coefficients.tolist(),
        "covariance": covariance.tolist(),
    }
    return Curve(
        **form._asdict(),
        **fit_fields,
        scatter=scatter,
        degrees_of_freedom=amounts.size - len(powers),
    )


def _compute_binding_gradient(
    binding: Binding, amount: float, slope: float, binder: float
) -> Floats:
    """Return the derivative of the response by each of the three coefficients."""
    return np.array(
        [
            1,
            binding.compute_bound(amount, binder),
            slope * binding.compute_derivatives(amount, binder)[1],
        ]
    )


def _estimate_intercept(terms: Floats, responses: Floats, slope: float, variances: Floats) -> float:
    return float(np.average(responses - slope * terms[:, 1], weights=1 / variances))


def _fit_binder(
    points: CalibrationPoints, form: CurveForm, binding: Binding
) -> tuple[float, float]:
    """Return the response per unit of bound analyte, and the binder: specified or fitted."""
    # Weight by the measured responses: weights from a trial curve would favour a high curve.
    variances = np.abs(points.responses) ** _VARIANCE_EXPONENTS[form.weight] + 1e-300

    def evaluate_binder(binder: float) -> tuple[float, float]:
        bound = np.array([binding.compute_bound(amount, binder) for amount in points.amounts])
        design = (bound[:, None] / bound.max()) ** np.array(form.powers[: 2 - form.through_zero])
        coefficients = build_solver(design, variances) @ points.responses
        residual_sum = np.sum((points.responses - design @ coefficients) ** 2 / variances)
        return float(residual_sum), float(coefficients[-1] / bound.max())

    binder = binding.binder
    if binder is None:
        trials = np.append(0, binding.reagent * np.geomspace(1e-3, 1e3, 25))
        best_index = int(np.argmin([evaluate_binder(trial)[0] for trial in trials]))
        bounds = trials[max(0, best_index - 1)], trials[min(trials.size - 1, best_index + 1)]
        options = {"xatol": 1e-7 * bounds[1]}
        binder = scipy.optimize.minimize_scalar(
            lambda candidate: evaluate_binder(candidate)[0],
            bounds=bounds,
            method="bounded",
            options=options,
        ).x  # type: ignore[call-overload]
    return evaluate_binder(binder)[1], float(binder)


def back_calculate_amounts(curve: Curve, responses: Floats) -> Floats:
    """Return the amount on `curve` for each of `responses`; NaN where there is none."""
    return np.array(
        [curve.compute_amount(response) for response in responses.tolist()], dtype=float
    )


def build_solver(design: Floats, variances: Floats) -> Floats:
    """Return the matrix that maps responses to weighted least-squares coefficients."""
    sqrt_weights = np.sqrt(variances.min() / variances)
    return np.linalg.pinv(design * sqrt_weights[:, None]) * sqrt_weights


def _estimate_scatter(
    design: Floats, responses: Floats, sds: Floats, relative_variances: Floats
) -> float:
    """Return the scatter that explains the residuals beyond baseline noise (Paule, Mandel 1982)."""
    degrees_of_freedom = design.shape[0] - design.shape[1]
    max_scatter = 10 * float(np.abs(responses / np.sqrt(relative_variances)).max())

    def compute_excess_chi_square(log_scatter: float) -> float:
        weights = (sds**2 + math.exp(2 * log_scatter) * relative_variances) ** -0.5
        coefficients = np.linalg.lstsq(design * weights[:, None], responses * weights, 1e-15)[0]
        residuals = (responses - design @ coefficients) * weights
        return float(residuals @ residuals) - degrees_of_freedom

    if (
        not degrees_of_freedom
        or not max_scatter
        or compute_excess_chi_square(math.log(1e-10 * max_scatter)) <= 0
    ):
        return 0.0
    return math.exp(
        scipy.optimize.brentq(
            compute_excess_chi_square,
            math.log(1e-10 * max_scatter),
            math.log(100 * max_scatter),
            xtol=1e-6,
        )
    )
