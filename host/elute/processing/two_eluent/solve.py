"""From a pair of areas to an amount and a property.

A differential detector gives the area C (F - Fj) / Kj in eluent j. So both C and C F are linear in
a compound's two areas, with coefficients that two calibrants fix.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.trace import Floats
from elute.model.warnings import Code, CodedWarning

_SINGULARITY_TOLERANCE = 1e-4  # of the determinant's terms
_MIN_CALIBRANT_SPREAD = 0.05  # of the difference between the eluents
_MAX_CALIBRANT_DISTANCE = 5  # times that difference
_MAX_AMOUNT_ERROR = 0.05
_MAX_PROPERTY_ERROR = 0.3  # of the difference between the eluents
_DIFFERENCE_STEP = 1e-6


def invert_lorentz_lorenz(function: float, sd: float | None) -> tuple[float | None, float | None]:
    """Return the refractive index and SD for a Lorentz-Lorenz `function` with `sd`, or Nones."""
    if not 0 <= function < 1:
        return None, None
    index = math.sqrt((1 + 2 * function) / (1 - function))
    return index, sd and sd * (index**2 + 2) ** 2 / (6 * index)


class AmountAndProperty(NamedTuple):
    amount: float
    amount_sd: float | None
    value: float | None  # of F
    value_sd: float | None
    gain: float  # the amount's relative error, over that of every area


@dataclass(frozen=True, eq=False)
class Calibrants:
    """Calibration data. `areas` are per unit amount: a row per eluent, a column per calibrant."""

    areas: Floats
    sds: Floats | None
    values: Floats  # of F, and NaN where it is not known
    eluent_values: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        scaled = self.areas[:2] / (np.abs(self.areas[:2]).max(axis=1, keepdims=True) + 1e-300)
        products = np.outer(*scaled)
        determinants = np.abs(products - products.T)
        magnitudes = np.abs(products) + np.abs(products.T)
        is_independent = determinants > _SINGULARITY_TOLERANCE * magnitudes
        if self.sds is not None:
            (first, second) = self.areas[:2]
            (sd_first, sd_second) = self.sds[:2]
            variances = np.outer(sd_first, second) ** 2 + np.outer(first, sd_second) ** 2
            is_independent &= np.abs(
                np.outer(first, second) - np.outer(second, first)
            ) > 2 * np.sqrt(variances + variances.T)
        if not is_independent.any():
            raise InputError(
                "the calibration is singular: within their SDs, all calibrants have the same "
                "area ratio between the eluents, so amounts cannot be determined. Choose "
                "calibrants and eluents that differ more in the property."
            )

    @cached_property
    def _weights(self) -> Floats:
        """The calibrants' regression weights, which matter only with more than two."""
        uniform = np.ones(self.areas.shape[1])
        if self.sds is None:
            return uniform
        amount_sds = np.linalg.norm(
            _fit_coefficients(self.areas[:2], uniform, uniform)[:, None] * self.sds[:2], axis=0
        )
        return 1 / np.maximum(amount_sds, 1e-3 * amount_sds.max()) if amount_sds.any() else uniform

    def _compute_coefficients(self, areas: Floats) -> Floats:
        """Return coefficient rows for C, C F and the third eluent's area; NaN if undetermined."""
        rows = np.full((3, 2), np.nan)
        weights = self._weights
        rows[0] = _fit_coefficients(areas[:2], np.ones(weights.size), weights)
        has_value = np.isfinite(self.values)
        if self.eluent_values:
            rows[1] = rows[0] * self.eluent_values[::-1]
        elif has_value.sum() > 1:
            rows[1] = _fit_coefficients(
                areas[:2, has_value], self.values[has_value], weights[has_value]
            )
        if len(areas) > 2:
            rows[2] = _fit_coefficients(areas[:2], areas[2], weights)
        return rows

    @cached_property
    def coefficients(self) -> Floats:
        return self._compute_coefficients(self.areas)

    @cached_property
    def _jacobian(self) -> Floats:
        """The derivatives of the coefficients with respect to each calibrant area."""
        derivatives = []
        for index in np.ndindex(self.areas.shape):
            step = np.zeros(self.areas.shape)
            step[index] = _DIFFERENCE_STEP * (np.abs(self.areas[index[0]]).max() or 1)
            change = self._compute_coefficients(self.areas + step) - self._compute_coefficients(
                self.areas - step
            )
            derivatives.append(change / (2 * step[index]))
        return np.array(derivatives)

    def compute_row_covariance(self, row: int, sds: Floats) -> Floats:
        """Return the covariance of coefficient `row` if the calibrants' areas have `sds`."""
        contributions = self._jacobian[:, row] * sds.reshape(-1, 1)
        return contributions.T @ contributions

    @cached_property
    def errors(self) -> Floats:
        """The relative error of each calibrant's back-calculated amount."""
        return self.coefficients[0] @ self.areas[:2] - 1

    @cached_property
    def _sd_inflation(self) -> float:
        """The factor on the calibrants' SDs if they scatter more than those imply."""
        residual_dof = self.errors.size - 2
        if self.sds is None or not self.sds.any() or residual_dof < 1:
            return 1.0
        return max(
            1.0, float(np.linalg.norm(self.errors * self._weights)) / math.sqrt(residual_dof)
        )

    def solve(self, areas: Floats, sds: Floats | None) -> AmountAndProperty:
        """Return the amount and property of a peak with `areas` in the two eluents.

        The peak's `sds` and the calibrants' SDs are propagated to first order.
        """
        amount, product = (float(row @ areas) for row in self.coefficients[:2])
        value = product / amount if amount and math.isfinite(product) else None

        def propagate_sd(gradient: Floats, peak_sds: Floats, calibrant_sds: Floats) -> float:
            calibrant_terms = (
                np.nan_to_num(self._jacobian[:, :2]) @ areas @ gradient * calibrant_sds.ravel()
            )
            peak_terms = gradient @ np.nan_to_num(self.coefficients[:2]) * peak_sds
            return math.hypot(*calibrant_terms, *peak_terms)

        amount_gradient = np.array([1.0, 0.0])
        gain = (
            propagate_sd(amount_gradient, areas, self.areas) / abs(amount) if amount else math.inf
        )
        if sds is None or self.sds is None:
            return AmountAndProperty(amount, None, value, None, gain)
        calibrant_sds = self.sds * self._sd_inflation
        value_sd = (
            None
            if value is None
            else propagate_sd(np.array([-value, 1]) / amount, sds, calibrant_sds)
        )
        return AmountAndProperty(
            amount, propagate_sd(amount_gradient, sds, calibrant_sds), value, value_sd, gain
        )

    def infer_eluent_values(self) -> list[float | None]:
        """Return each eluent's F as implied by the calibrants, or None if undetermined."""
        pairs = zip(*self.coefficients[:2, ::-1].tolist(), strict=True)
        return [b / a if a and math.isfinite(b) else None for a, b in pairs]

    def generate_warnings(self) -> Iterator[CodedWarning]:
        """Yield warnings for an ill-conditioned or inconsistent calibration."""
        # Each calibrant's F on a scale with eluent 1 at 0 and eluent 2 at 1.
        positions = self.coefficients[0, 0] * self.areas[0]
        if np.ptp(positions) < _MIN_CALIBRANT_SPREAD:
            yield (
                Code.TOO_ALIKE(
                    "The calibrants are too similar: their properties differ by "
                    f"{np.ptp(positions):.1%} of the difference between the eluents. Amounts are "
                    "uncertain for compounds unlike them."
                )
            )
        elif (max_distance := float(np.abs(positions - 0.5).max())) > _MAX_CALIBRANT_DISTANCE:
            yield (
                Code.TOO_ALIKE(
                    "The eluents are too similar: a calibrant's property differs from theirs by "
                    f"{max_distance:.0f} times the difference between them. Each amount is a "
                    "small difference of large areas."
                )
            )
        elif self.coefficients[0].prod() > 0:
            yield (
                Code.CALIBRANTS_DISAGREE(
                    "The calibrants' areas imply that the detector's polarity was reversed "
                    "between the eluents. If it was not, check the signs of the areas."
                )
            )
        if self.eluent_values:
            residuals = np.nan_to_num(self.coefficients[1] @ self.areas[:2] - self.values)
            if np.abs(residuals).max() > _MAX_PROPERTY_ERROR * np.ptp(self.eluent_values):
                yield (
                    Code.CALIBRANTS_DISAGREE(
                        "The eluent properties are inconsistent with the calibrants' properties, "
                        "so every calculated property is uncertain. Check the order of "
                        f"{format_parameter('eluent_properties')}."
                    )
                )
        if (max_error := float(np.abs(self.errors).max())) > _MAX_AMOUNT_ERROR:
            yield Code.CALIBRANTS_DISAGREE(
                "The calibrants disagree: a back-calculated amount has an error of "
                f"{max_error:.0%}."
            )


def _fit_coefficients(areas: Floats, targets: Floats, weights: Floats) -> Floats:
    scales = np.abs(areas).max(axis=1) + 1e-300
    design = (areas / scales[:, None] * weights).T
    solution, _, rank, _ = np.linalg.lstsq(design, targets * weights)
    return solution / scales if rank == 2 else np.full(2, np.nan)
