"""The model of a group of peaks of one shape on a straight baseline."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from elute.model.trace import Floats
from elute.processing.fitting.shapes import PeakShape

LOG_HEIGHT, CENTRE, LOG_SD, SHAPE_PARAMETERS = range(4)  # the columns of a peak's parameters
_WIDTH_SCATTER = 0.2  # SD of the difference in log width between adjacent peaks
_MAX_LOG_HEIGHT = 5.0


@dataclass(frozen=True)
class FitWindow:
    """A group's heights above the integrator's baseline, relative to the tallest peak, by row."""

    heights: Floats
    noise: float  # SD of a row, including an allowance for shape error
    baseline_sd: float  # prior SD of each end of the baseline
    sd_range: tuple[float, float]  # bounds on a peak's SD, in rows
    noise_inflation: float = 1.0  # multiplies `noise` in a fit, to allow for shape error

    @cached_property
    def sd(self) -> float:
        return self.noise * self.noise_inflation

    @cached_property
    def log_range(self) -> tuple[float, float]:
        """The midpoint and half-range of the logarithm of `sd_range`."""
        low, high = map(math.log, self.sd_range)
        return (high + low) / 2, (high - low) / 2

    @cached_property
    def rows(self) -> Floats:
        return np.arange(self.heights.size, dtype=float)

    @cached_property
    def baseline_terms(self) -> Floats:
        """The weighted residuals per unit of each baseline end: of the rows, then of both ends."""
        fraction = self.rows / self.rows[-1]
        basis = np.array([1 - fraction, fraction])
        return np.hstack((basis / self.sd, np.eye(2) / self.baseline_sd))


class Evaluation(NamedTuple):
    """The model at one parameter vector."""

    residuals: Floats  # weighted: of the data, of the baseline's ends and of adjacent shapes
    jacobian: Floats  # of `residuals`, with a row for each parameter


class GroupModel:
    """`count` peaks of `shape` in `window`.

    A parameter vector holds each peak's parameters, then the baseline's ends. Each log SD and shape
    parameter is bounded: its value is a midpoint plus a half-range times the sine of its entry.
    Adjacent peaks have similar shapes, so their differences are penalised; a larger `scatter_scale`
    weakens the penalty.
    """

    def __init__(
        self, window: FitWindow, shape: PeakShape, count: int, scatter_scale: float
    ) -> None:
        self.window = window
        self.shape = shape
        self.count = count
        self.scatter_scale = scatter_scale
        self._bounds = [window.log_range]
        self._bounds += [(bound.midpoint, bound.half_range) for bound in shape.parameters]
        self._parameters_per_peak = LOG_SD + len(self._bounds)
        # Apart from the peaks' curves, the residuals are linear in the parameters' values.
        differences = _build_difference_matrix(shape, count, scatter_scale)
        data_count = window.heights.size + 2
        self._linear_terms = np.zeros((len(differences) + 2, data_count + differences.shape[1]))
        self._linear_terms[-2:, :data_count] = window.baseline_terms
        self._linear_terms[:-2, data_count:] = differences
        self._weighted_heights = window.heights / window.sd

    def _convert_parameters(self, parameters: Floats) -> tuple[list[float], list[float]]:
        """Return the values that `parameters` stand for, and their derivatives."""
        values: list[float] = parameters.tolist()
        rates = [1.0] * len(values)
        # Unlike `math`, NumPy accepts the infinite parameters of a divergent step.
        sines = np.sin(parameters).tolist()
        cosines = np.cos(parameters).tolist()
        for column, (midpoint, half_range) in enumerate(self._bounds, LOG_SD):
            for index in range(column, len(values), self._parameters_per_peak):
                rates[index] = half_range * cosines[index]
                values[index] = midpoint + half_range * sines[index]
        return values, rates

    def _evaluate_peaks(self, values: list[float], rates: list[float], rows: Floats) -> Floats:
        """Return a matrix for each peak: its weighted curve's derivatives by its parameters.

        The first, by the log height, is the curve itself.
        """
        table: list[float] = []
        shape_values = []
        for first in range(0, len(values) - 2, self._parameters_per_peak):
            end = first + self._parameters_per_peak
            log_height, centre, log_sd, *peak_shape_values = values[first:end]
            height = math.exp(min(log_height, _MAX_LOG_HEIGHT)) / self.window.sd
            inverse_sd = math.exp(-log_sd)
            table += (centre, inverse_sd, height, height * inverse_sd)
            table += [height * rate for rate in rates[first + LOG_SD : end]]
            shape_values.append(peak_shape_values)
        columns = np.array(table).reshape(self.count, -1, 1)
        z = (rows - columns[:, 0]) * columns[:, 1]
        return self.shape.evaluate(z, shape_values) * columns[:, 2:]

    def compute_curves(self, parameters: Floats, rows: Floats) -> Floats:
        """Return each peak's curve at the row coordinates `rows`."""
        values, rates = self._convert_parameters(parameters)
        return self.window.sd * self._evaluate_peaks(values, rates, rows)[:, LOG_HEIGHT]

    def evaluate(self, parameters: Floats) -> Evaluation:
        """Return the model at `parameters`, on the window's rows."""
        rows = self.window.rows
        values, rates = self._convert_parameters(parameters)
        matrices = self._evaluate_peaks(values, rates, rows)
        residuals = np.dot(values, self._linear_terms)
        data_residuals = residuals[: rows.size]
        data_residuals -= self._weighted_heights
        for index in range(self.count):
            data_residuals += matrices[index, LOG_HEIGHT]
        jacobian = np.array(rates)[:, None] * self._linear_terms
        jacobian[:-2, : rows.size] = matrices.reshape(-1, rows.size)
        return Evaluation(residuals, jacobian)


def list_difference_sds(shape: PeakShape, scatter_scale: float) -> list[float]:
    """Return the prior SDs of the differences in log width and in each shape parameter.

    Unless `scatter_scale` exceeds 1, peaks effectively differ only in width.
    """
    shape_scale = scatter_scale if scatter_scale > 1 else min(scatter_scale, 0.02)
    return [
        _WIDTH_SCATTER * scatter_scale,
        *(parameter.scatter * shape_scale for parameter in shape.parameters),
    ]


@lru_cache(maxsize=128)
def _build_difference_matrix(shape: PeakShape, count: int, scatter_scale: float) -> Floats:
    """Return the matrix from the peaks' values to the weighted differences of adjacent peaks."""
    weights = np.diag(np.reciprocal(list_difference_sds(shape, scatter_scale)))
    return np.kron(np.diff(np.eye(count)), np.pad(weights, ((LOG_SD, 0), (0, 0)))).astype(float)
