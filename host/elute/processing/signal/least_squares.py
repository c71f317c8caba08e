"""Least-squares fits to small data sets, with error propagation to derived quantities."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # submodules load on first use

from elute.model.trace import Floats
from elute.model.warnings import Code, CodedWarning

_Z95 = 1.959964
_OUTLIER_SIGNIFICANCE = 0.01


@dataclass(frozen=True)
class LeastSquaresFit:
    """The fitted parameters (`values`), the residuals and the parameters' covariance."""

    values: Floats
    residuals: Floats  # measured minus fitted
    _weighted_residuals: Floats
    _leverages: Floats
    # One factor F per error model; the covariance is F @ F.T.
    _covariance_factors: tuple[Floats, ...]

    @property
    def residual_dof(self) -> int:
        return self.residuals.size - self.values.size

    def propagate_error(self, derive: Callable[[Floats], float]) -> tuple[float, float | None]:
        """Return `derive(parameters)` and its SD, or None for an SD that cannot be estimated.

        The SD is the largest of the error models, scaled so that ±1.96 SD is a 95% interval.
        """
        value = float(derive(self.values))
        # `approx_fprime` would import `scipy.optimize` (0.2 s) for linear fits too.
        with np.errstate(all="ignore"):
            sds = [
                1e4
                * math.hypot(
                    *(derive(self.values + 1e-4 * direction) - value for direction in factor.T)
                )
                for factor in self._covariance_factors
            ]
        return value, max(sds, default=None)

    def get_parameter(self, index: int) -> tuple[float, float | None]:
        """Return the value and SD of parameter `index`."""
        return self.propagate_error(lambda values: values[index])

    def generate_warnings(
        self, labels: Sequence[str], scales: Floats, tolerance: float = 0.03
    ) -> Iterator[CodedWarning]:
        """Yield a warning for too few points, an outlier or lack of fit.

        `labels` names the points. Residuals are divided by `scales` and compared with `tolerance`.
        """
        if not self._covariance_factors:
            yield Code.TOO_FEW_POINTS(
                "The fit has no degrees of freedom, so SDs and lack of fit cannot be estimated. "
                "Add more points."
            )
            return
        relative_residuals = np.abs(self.residuals / scales)
        outlier_index = self._find_outlier()
        if outlier_index is not None and relative_residuals[outlier_index] > tolerance * (
            1 - self._leverages[outlier_index]
        ):
            yield Code.OUTLIER(
                f"The point in {labels[outlier_index]} is an outlier. Check its values."
            )
        elif (
            relative_rms := math.sqrt(
                float(relative_residuals @ relative_residuals) / max(1, self.residual_dof)
            )
        ) > 2 * tolerance:
            yield (
                Code.LACK_OF_FIT(
                    f"The RMS residual is {relative_rms:.0%}. If that exceeds the repeatability "
                    "of the points, the model does not fit them."
                )
            )

    def _find_outlier(self) -> int | None:
        """Return the index of the largest studentised residual if it is significant, else None."""
        if self.residual_dof < 2:
            return None
        deletion_squares = self._weighted_residuals**2 / np.maximum(1 - self._leverages, 1e-9)
        remaining_variance = (
            self._weighted_residuals @ self._weighted_residuals - deletion_squares.max()
        ) / (self.residual_dof - 1)
        limit = (
            scipy.special.stdtrit(
                self.residual_dof - 1, _OUTLIER_SIGNIFICANCE / deletion_squares.size
            )
            ** 2
        )
        return (
            int(deletion_squares.argmax())
            if deletion_squares.max() > limit * remaining_variance
            else None
        )


def compute_student_t_factor(degrees_of_freedom: int, estimated_fraction: float) -> float:
    """Return the factor by which to scale an SD so that ±1.96 SD is a 95% interval.

    `estimated_fraction` of the variance is estimated with `degrees_of_freedom`; the rest is known.
    """
    # Satterthwaite's formula squares the fraction, but the fraction is itself an estimate, and the
    # coverage would then be below 95%.
    effective_dof = degrees_of_freedom / max(estimated_fraction, 1e-6)
    return float(scipy.special.stdtrit(effective_dof, 0.975)) / _Z95


def fit_linear(
    terms: Sequence[Floats | float],
    y: Floats,
    sds: Floats | None = None,
    *,
    allow_relative_errors: bool = False,
) -> LeastSquaresFit:
    """Fit `y` as a linear combination of `terms`, weighted by 1 / `sds` if given.

    With `allow_relative_errors`, the SDs also cover errors that are proportional to `y`.
    """
    design = np.column_stack([np.broadcast_to(term, y.shape) for term in terms]).astype(float)
    weights = np.ones(y.size) if sds is None else 1 / sds
    column_norms = np.linalg.norm(design * weights[:, None], axis=0) + 1e-300
    values = (
        np.linalg.lstsq(design * weights[:, None] / column_norms, y * weights)[0] / column_norms
    )
    return _build_fit(
        values, y - design @ values, design, sds, y if allow_relative_errors else None
    )


def fit_curve(
    model: Callable[[Floats], Floats],
    starts: Iterable[Sequence[float]],
    y: Floats,
    sds: Floats | None = None,
    bounds: tuple[Sequence[float] | float, Sequence[float] | float] = (-np.inf, np.inf),
    *,
    allow_relative_errors: bool = False,
) -> LeastSquaresFit:
    """Fit `model(parameters)` to `y` from each of `starts`, and return the best fit.

    The parameters, limited by `bounds`, should be scaled to be near 1. `sds` and
    `allow_relative_errors` are as for `fit_linear`.
    """
    scales = np.full(y.size, np.abs(y).max() or 1) if sds is None else sds

    def compute_residuals(values: Floats) -> Floats:
        return (model(values) - y) / scales

    with np.errstate(all="ignore"):
        solutions = [
            scipy.optimize.least_squares(
                compute_residuals, start, "3-point", bounds, gtol=1e-14, xtol=1e-12
            )
            for start in starts
        ]
    best = min(solutions, key=lambda solution: solution.cost)
    jacobian = np.asarray(best.jac) * scales[:, None]
    return _build_fit(
        best.x, y - model(best.x), jacobian, sds, y if allow_relative_errors else None
    )


def _build_fit(
    values: Floats,
    residuals: Floats,
    jacobian: Floats,
    sds: Floats | None,
    magnitudes: Floats | None,
) -> LeastSquaresFit:
    """Return the fit with a covariance factor for each applicable error model.

    The models are the stated `sds`, the residual scatter, and scatter proportional to `magnitudes`.
    """
    weights = np.ones(residuals.size) if sds is None else 1 / sds
    weighted = residuals * weights
    jacobian = jacobian * weights[:, None]
    norms = np.linalg.norm(jacobian, axis=0) + 1e-100
    left_vectors, singular_values, right_vectors = np.linalg.svd(
        jacobian / norms, full_matrices=False
    )
    unit_factor = right_vectors.T / np.maximum(singular_values, 1e-12) / norms[:, None]
    residual_dof = residuals.size - values.size
    factors = []
    if sds is not None:
        factors.append(unit_factor)
    if residual_dof > 0:
        t_factor = compute_student_t_factor(residual_dof, 1)
        residual_sd = math.sqrt(weighted @ weighted / residual_dof)
        if sds is None or residual_sd > 1:
            factors.append(t_factor * residual_sd * unit_factor)
        if sds is None and magnitudes is not None:  # also allow for errors proportional to y
            divided = left_vectors / magnitudes[:, None]
            multiplied = left_vectors * magnitudes[:, None]
            expected = (
                residual_dof
                - values.size
                + np.trace(divided.T @ divided @ multiplied.T @ multiplied)
            )
            relative_sd = math.sqrt(
                np.sum((residuals / magnitudes) ** 2) / max(expected, residual_dof)
            )
            factors.append(t_factor * relative_sd * unit_factor @ np.linalg.qr(multiplied).R.T)
    return LeastSquaresFit(
        values, residuals, weighted, (left_vectors**2).sum(axis=1), tuple(factors)
    )


def compute_mean_and_sd(values: Sequence[float]) -> tuple[float, float | None]:
    """Return the mean of `values` and the SD of that mean (None for a single value)."""
    return fit_linear([1.0], np.array(values)).get_parameter(0)
