"""Identification of a detector's filter from its response to a step or a square wave."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import brentq
from scipy.special import ndtr

from elute.model.errors import InputError
from elute.model.study import Plot, PlotSeries, Quantity, Study, StudyTable
from elute.model.trace import Floats
from elute.model.warnings import Code
from elute.processing.signal.covariance import estimate_variance_inflation
from elute.processing.signal.gaussian import WIDTH_SDS
from elute.processing.signal.grid import Grid
from elute.processing.signal.least_squares import LeastSquaresFit, compute_mean_and_sd, fit_curve
from elute.processing.signal.noise import estimate_point_noise
from elute.processing.signal.windows import compute_block_means

_MAX_STEPS = 8
_MAX_POINTS = 1500  # per step; longer steps are block-averaged
_WINDOW_RISE_TIMES = 6
_MIN_RISE_POINTS = 4
_MIN_STEP_SDS = 12
_MIN_CHI_SQUARED_DIFFERENCE = 12
_MAX_RMS_RESIDUAL = 0.01  # of the step


def _evaluate_hamming_step(x: Floats) -> Floats:
    inside = np.clip(x, -0.5, 0.5)
    return inside + 0.5 + 0.46 / 0.54 * np.sin(2 * np.pi * inside) / (2 * np.pi)


class FilterModel(NamedTuple):
    """A filter type. `rise` is its unit step response against time in units of its `constant`."""

    title: str
    constant: str
    rise: Callable[[Floats], Floats]

    def find_crossing_time(self, fraction: float) -> float:
        """Return the time, in filter constants, at which the step response reaches `fraction`."""
        return brentq(lambda x: float(self.rise(np.array(x))) - fraction, -20, 20)

    @property
    def rise_time(self) -> float:
        return self.find_crossing_time(0.9) - self.find_crossing_time(0.1)


FILTER_MODELS = {
    "rc": FilterModel("RC", "Time constant", lambda x: -np.expm1(-np.maximum(x, 0))),
    "two_rc": FilterModel(
        "two RC stages",
        "Time constant of each",
        lambda x: 1 - (1 + np.maximum(x, 0)) * np.exp(-np.maximum(x, 0)),
    ),
    "moving_average": FilterModel("moving average", "Window", lambda x: np.clip(x + 0.5, 0, 1)),
    "gaussian": FilterModel("Gaussian", "Width at half height", lambda x: ndtr(WIDTH_SDS * x)),
    "hamming": FilterModel("Hamming", "Window", _evaluate_hamming_step),
}


class NormalisedStep(NamedTuple):
    """A step with `y` scaled from 0 to 1, and `x` from its midpoint in units of `rise_s`."""

    x: Floats
    y: Floats
    rise_s: float


def _find_steps(grid: Grid) -> Iterator[NormalisedStep]:
    """Yield each step in `grid` that has a plateau on both sides. Falling steps are inverted."""
    noise = estimate_point_noise(grid.signal)
    signal = median_filter(grid.signal, 5, mode="nearest")
    low, high = np.quantile(signal, (0.01, 0.99))
    if high - low <= _MIN_STEP_SDS * noise or high == low:
        return
    normalised = (signal - low) / (high - low)
    settled = np.flatnonzero((normalised < 0.15) | (normalised > 0.85))
    transitions = np.flatnonzero(np.diff(normalised[settled] > 0.5))
    starts = settled[transitions]
    ends = settled[transitions + 1]
    for index, (start, end) in enumerate(zip(starts[:_MAX_STEPS], ends, strict=False)):
        rise = 1.3 * (end - start)
        middle = (start + end) / 2
        # Limit the window to after the previous step settles and before the next begins.
        first = (ends[index - 1] + start) // 2 + (end - start) // 2 if index else 0
        last = int(starts[index + 1] - 0.6 * rise) if starts[index + 1 :].size else signal.size
        half_window = _WINDOW_RISE_TIMES * rise + 20
        first = int(max(first, middle - half_window))
        last = int(min(last, middle + half_window))
        if min(start - first, last - end) < max(3, 0.8 * rise):
            continue
        block_size = (last - first) // _MAX_POINTS + 1
        y = (compute_block_means(grid.signal[first:last], block_size) - low) / (high - low)
        x = (compute_block_means(np.arange(first, last, dtype=float), block_size) - middle) / rise
        yield NormalisedStep(x, y if normalised[end] > 0.5 else 1 - y, rise * grid.step_s)


def _evaluate_step_model(shape: FilterModel, x: Floats, values: Floats) -> Floats:
    constant, start, low, high, slope = values
    return low + (high - low) * shape.rise((x - start) / constant) + slope * x


def _fit_step(shape: FilterModel, step: NormalisedStep) -> LeastSquaresFit:
    constant = 1 / shape.rise_time
    start = (constant, -constant * shape.find_crossing_time(0.5), 0, 1, 0)
    lower_bounds = (1e-3, *[-np.inf] * 4)
    return fit_curve(
        lambda parameters: _evaluate_step_model(shape, step.x, parameters),
        [start],
        step.y,
        None,
        (lower_bounds, np.inf),
    )


def identify_filter(grid: Grid) -> Study:
    """Return the filter type and constant that best fit the steps in `grid`.

    Raises InputError if there is no step, or it is too fast for the sampling rate.
    """
    steps = list(_find_steps(grid))
    if not steps:
        raise InputError(
            "the trace has no step between two plateaus that is well above its noise. Switch the "
            "light or the input abruptly, and record until the signal is steady again."
        )
    fits = {key: [_fit_step(shape, step) for step in steps] for key, shape in FILTER_MODELS.items()}
    squares = {
        key: sum(fit.residuals @ fit.residuals for fit in model_fits)
        for key, model_fits in fits.items()
    }
    count = sum(step.x.size for step in steps)

    def estimate_constant_s(key: str) -> tuple[float, float | None]:
        estimates = [
            fit.propagate_error(lambda parameters, s=s: parameters[0] * s.rise_s)  # type: ignore[misc]
            for fit, s in zip(fits[key], steps, strict=True)
        ]
        value, sd = compute_mean_and_sd([value for value, _ in estimates])
        return value, max(sd or 0, math.hypot(*(sd or 0 for _, sd in estimates)) / len(estimates))

    best, second, *_ = ranked = sorted(squares, key=squares.__getitem__)
    shape = FILTER_MODELS[best]
    (value_s, sd_s) = estimate_constant_s(best)
    rise_s = value_s * shape.rise_time
    rms_residual = math.sqrt(squares[best] / count)
    if rise_s < 1.5 * grid.step_s:
        raise InputError(
            "the step rises within two points, so any filter is faster than "
            f"{2 * grid.step_s:.2g} s. Record at a higher rate to identify it."
        )
    residuals = np.concatenate([fit.residuals for fit in fits[best]])
    # Filtered noise is autocorrelated, so inflate the variance.
    variance_inflation = estimate_variance_inflation(residuals)
    warnings = []
    if rise_s < _MIN_RISE_POINTS * grid.step_s:
        warnings.append(
            Code.TOO_FEW_POINTS(
                f"The rise has fewer than {_MIN_RISE_POINTS} points, so the filter type is "
                "uncertain. Record at a higher rate."
            )
        )
    elif (
        squares[second] - squares[best]
        < _MIN_CHI_SQUARED_DIFFERENCE * variance_inflation * rms_residual**2
    ):
        warnings.append(
            Code.IMPRECISE(
                f"A {FILTER_MODELS[second].title} filter fits nearly as well. The rise time is "
                "valid for both."
            )
        )
    plateau_noise = np.concatenate(
        [s.y[s.x < -1] - s.y[s.x < -1].mean() for s in steps if (s.x < -1).any()] or [np.zeros(1)]
    )
    if rms_residual > max(_MAX_RMS_RESIDUAL, 2 * float(plateau_noise.std())):
        warnings.append(
            Code.LACK_OF_FIT(
                f"The best fit has an RMS residual of {rms_residual:.1%} of the step. The filter "
                "may be of another type, or the input step was slow."
            )
        )
    sd_s = sd_s and sd_s * math.sqrt(variance_inflation)
    key = "time_constant_s" if best.endswith("rc") else "width_s"
    quantities = {
        "filter": Quantity("Filter", best),
        key: Quantity(shape.constant, value_s, sd_s, "s"),
        "rise_s": Quantity("Rise from 10% to 90%", rise_s, sd_s and sd_s * shape.rise_time, "s"),
        "steps": Quantity("Steps used", len(steps)),
    }
    rows = [
        {
            "filter": key,
            "constant_s": estimate_constant_s(key)[0],
            "misfit_percent": 100 * math.sqrt(squares[key] / count),
        }
        for key in ranked
    ]
    headings = {
        "filter": ("Filter", ""),
        "constant_s": ("Time constant or width", "s"),
        "misfit_percent": ("RMS residual", "%"),
    }
    step = steps[0]
    time_s = steps[0].x * steps[0].rise_s
    measured = PlotSeries("measured", time_s, step.y, "points")
    curves = [
        PlotSeries(FILTER_MODELS[key].title, time_s, step.y - fits[key][0].residuals)
        for key in ranked[:2]
    ]
    curves[1] = curves[1]._replace(style="dashed")
    residual_curves = [curve._replace(y=100 * (step.y - curve.y)) for curve in curves]
    return Study(
        "Step response",
        quantities,
        warnings=tuple(warnings),
        _listing=StudyTable("Filters compared", headings, rows),
        _plots=[
            Plot("Time (s)", "Fraction of the step", [measured, *curves]),
            Plot("Time (s)", "Residual (%)", residual_curves),
        ],
        _note=(
            "RC filters cause tailing, and the others widen peaks symmetrically. This is the "
            "combined response of the detector, any input filter and the ADC."
        ),
    )
