"""Least-squares fit of a group of peaks, and its evidence and uncertainty."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
lazy from scipy.optimize import leastsq

from elute.model.trace import Floats
from elute.processing.fitting.model import (
    CENTRE,
    LOG_HEIGHT,
    LOG_SD,
    SHAPE_PARAMETERS,
    Evaluation,
    FitWindow,
    GroupModel,
    list_difference_sds,
)
from elute.processing.fitting.shapes import PeakShape
from elute.processing.signal.covariance import compute_covariance
from elute.processing.signal.gaussian import WIDTH_SDS

_MAX_SHARED_SHAPE_SCALE = 0.1  # up to this `scatter_scale`, peaks share one shape
# Prior odds of 20 to 1: on real peaks, a small shape error mimics a difference in width.
_UNEQUAL_SHAPE_PENALTY = 6.0
_MAX_INITIAL_SINE = 0.97  # a parameter could not leave its bound, where its derivative is 0


@dataclass(frozen=True)
class PeakGroupFit:
    """The fitted parameters of a group of peaks."""

    model: GroupModel
    parameters: Floats
    evaluation: Evaluation  # of `model` at `parameters`

    @property
    def window(self) -> FitWindow:
        return self.model.window

    @property
    def shape(self) -> PeakShape:
        return self.model.shape

    @property
    def count(self) -> int:
        return self.model.count

    @property
    def scatter_scale(self) -> float:
        return self.model.scatter_scale

    @property
    def peaks(self) -> Floats:
        """A row of unbounded parameters for each peak."""
        return self.parameters[:-2].reshape(self.count, -1)

    @property
    def baseline_ends(self) -> Floats:
        """The offset of the baseline at each end."""
        return self.parameters[-2:]

    @cached_property
    def curves(self) -> Floats:
        """A row for each peak, on the window's rows. Each is its derivative by its log height."""
        by_log_height = self.evaluation.jacobian[LOG_HEIGHT : -2 : self.peaks.shape[1]]
        return self.window.sd * by_log_height[:, : self.window.heights.size]

    def compute_curves(self, rows: Floats) -> Floats:
        """Return each peak's curve at the row coordinates `rows`."""
        return self.model.compute_curves(self.parameters, rows)

    @cached_property
    def residual(self) -> Floats:
        """The data minus the fit."""
        return -self.window.sd * self.evaluation.residuals[: self.window.heights.size]

    @cached_property
    def excess_chi_squared(self) -> float:
        """The chi-squared beyond its expectation plus 2 SDs, or 0."""
        parameter_count = 2 * self.count + 1 + len(self.shape.parameters)
        residual_dof = max(1, self.window.heights.size - parameter_count)
        chi_squared = float(self.residual @ self.residual) / self.window.noise**2
        return max(0.0, chi_squared - residual_dof - 2 * math.sqrt(2 * residual_dof))

    @cached_property
    def neg_log_evidence(self) -> float:
        """-2 log(evidence), by Laplace's approximation. Lower is better."""
        window = self.window
        residuals, jacobian = self.evaluation
        prior_sds = _build_parameter_vector(self.model, window.rows.size / 4, window.baseline_sd)
        scaled = jacobian * prior_sds[:, None]
        information = scaled @ scaled.T
        information.flat[:: prior_sds.size + 1] += 1
        occam_penalty = float(np.linalg.slogdet(information).logabsdet)
        half_ranges = [
            window.log_range[1] + 1e-6,
            *(parameter.half_range for parameter in self.shape.parameters),
        ]
        difference_sds = list_difference_sds(self.shape, self.scatter_scale)
        for sd, half_range in zip(difference_sds, half_ranges, strict=True):
            occam_penalty += 2 * (self.count - 1) * math.log(min(sd / half_range / 0.7, 1))
        if self.scatter_scale > _MAX_SHARED_SHAPE_SCALE and self.count > 1:
            occam_penalty += _UNEQUAL_SHAPE_PENALTY
        return float(residuals @ residuals + occam_penalty)

    @cached_property
    def outlines(self) -> Floats:
        """One row per peak: apex, SD (from the half-height width) and height."""
        curves = self.curves
        heights = curves.max(axis=1)
        above_half = curves * (6 / (heights[:, None] + 1e-300)) - 2.5  # a soft threshold
        widths = above_half.clip(0, 1).sum(axis=1)
        return np.array([curves.argmax(axis=1), widths / WIDTH_SDS, heights]).T

    @cached_property
    def is_valid(self) -> bool:
        """Whether the peaks are inside the window, distinct and above the noise."""
        outlines = self.outlines.tolist()
        is_inside = outlines[0][0] > 0 and outlines[-1][0] < self.window.rows.size - 1
        are_distinct = all(
            (later_apex - apex) / (later_sd + sd + 1e-9) > 0.3
            for (apex, sd, _), (later_apex, later_sd, _) in pairwise(outlines)
        )
        are_detected = all(height > self.window.noise / 2 for _, _, height in outlines)
        return is_inside and are_distinct and are_detected

    @cached_property
    def areas(self) -> Floats:
        return self.curves.sum(axis=1)

    def compute_area_sds(self, noise_ratio: float) -> Floats:
        """Return the first-order SD of each area, with the noise multiplied by `noise_ratio`."""
        row_count = self.window.heights.size
        weighted = self.evaluation.jacobian.copy()
        gradients = self.window.sd * weighted[:-2, :row_count].sum(axis=1).reshape(self.count, -1)
        weighted[:, : row_count + 2] /= noise_ratio
        covariance = compute_covariance(weighted @ weighted.T + 0.1 * np.eye(len(weighted)))
        by_peak = covariance[:-2, :-2].reshape(2 * gradients.shape)
        return np.sqrt(np.abs(np.einsum("pi,pipj,pj->p", gradients, by_peak, gradients)))


def _build_parameter_vector(model: GroupModel, centre: float, baseline_end: float) -> Floats:
    """Return a vector of ones, except for each peak's `centre` and each `baseline_end`."""
    peak = [1.0] * (SHAPE_PARAMETERS + len(model.shape.parameters))
    peak[CENTRE] = centre
    return np.array(peak * model.count + [baseline_end, baseline_end])


def _convert_to_unbounded(value: float, midpoint: float, half_range: float) -> float:
    """Return the unbounded parameter p for which `value` = `midpoint` + `half_range` sin(p)."""
    sine = (value - midpoint) / max(half_range, 1e-9)
    return math.asin(min(max(sine, -_MAX_INITIAL_SINE), _MAX_INITIAL_SINE))


def build_initial_parameters(window: FitWindow, shape: PeakShape, outlines: Floats) -> Floats:
    """Return initial parameters for peaks of `shape` in `window`, from their `outlines`."""
    shape_parameters = [
        _convert_to_unbounded(parameter.start, parameter.midpoint, parameter.half_range)
        for parameter in shape.parameters
    ]
    peaks = []
    for apex, sd, height in outlines.tolist():
        unbounded_sd = _convert_to_unbounded(math.log(max(sd, 1e-3)), *window.log_range)
        peaks.append([math.log(max(height, 1e-4)), apex, unbounded_sd, *shape_parameters])
    return np.array(peaks)


class _CachedModel:
    """Keeps the last evaluation, as MINPACK requests the Jacobian and the residuals separately."""

    def __init__(self, model: GroupModel) -> None:
        self._model = model
        self._key = b""
        self._evaluation: Evaluation

    def evaluate(self, parameters: Floats) -> Evaluation:
        key = parameters.tobytes()
        if key != self._key:
            self._evaluation = self._model.evaluate(parameters)
            self._key = key
        return self._evaluation

    def compute_residuals(self, parameters: Floats) -> Floats:
        return self.evaluate(parameters).residuals.copy()  # MINPACK overwrites its first result

    def compute_jacobian(self, parameters: Floats) -> Floats:
        return self.evaluate(parameters).jacobian


def fit_peaks(
    window: FitWindow,
    shape: PeakShape,
    start: Floats,
    scatter_scale: float,
    is_coarse: bool = False,
) -> PeakGroupFit:
    """Fit peaks of `shape` to `window` from the parameters `start`, which has a row for each.

    `scatter_scale` is as for `GroupModel`. `is_coarse` loosens the convergence tolerance.
    """
    model = GroupModel(window, shape, len(start), scatter_scale)
    cached_model = _CachedModel(model)
    initial_parameters = np.zeros(start.size + 2)
    initial_peaks = initial_parameters[:-2].reshape(start.shape)
    initial_peaks[:] = start
    if scatter_scale <= _MAX_SHARED_SHAPE_SCALE:
        weights = np.exp(start[:, LOG_HEIGHT]) + 1e-30
        initial_peaks[:, LOG_SD:] = weights @ start[:, LOG_SD:] / weights.sum()
    parameters, *_ = leastsq(
        cached_model.compute_residuals,
        initial_parameters,
        Dfun=cached_model.compute_jacobian,
        col_deriv=True,
        full_output=True,  # otherwise it warns at `maxfev`
        ftol=5e-3 if is_coarse or model.count > 2 else 5e-4,
        maxfev=30,
        diag=_build_parameter_vector(model, 0.2, 30),
        # MINPACK's first step is this times the parameters' norm, which the centres dominate.
        factor=3 / max(1, math.hypot(*start[:, CENTRE].tolist())),
    )
    peaks = parameters[:-2].reshape(start.shape)
    peaks[:] = peaks.take(peaks[:, CENTRE].argsort(), axis=0)
    return PeakGroupFit(model, parameters, cached_model.evaluate(parameters))
