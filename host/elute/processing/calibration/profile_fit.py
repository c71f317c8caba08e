"""Fits a model of a few bounded parameters to a peak's profile."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, leastsq

from elute.model.trace import Floats

_RELATIVE_STEP = math.sqrt(np.finfo(float).eps)
_CONVERGED_STATUSES = (1, 2, 3, 4)  # of MINPACK


class ProfileFit(NamedTuple):
    parameters: Floats
    residuals: Floats
    jacobian: Floats  # a row for each residual


class _OutOfBoundsError(Exception):
    pass


def fit_bounded(
    compute_residuals: Callable[[Floats], Floats],
    start: Sequence[float],
    bounds: tuple[Sequence[float], Sequence[float]],
    is_unimodal: bool = True,
) -> ProfileFit:
    """Return the least-squares fit from `start`, within the lower and upper `bounds`.

    MINPACK has a tenth of the overhead of the bounded solver, so it is used unless it tries a point
    outside `bounds`, or `is_unimodal` is False: it takes longer steps, and may find another local
    minimum. Each parameter's bounds must be more than two difference steps apart.
    """
    last_parameters: list[float] = []
    last_residuals: Floats = np.empty(0)

    def evaluate_model(parameters: Floats) -> Floats:
        nonlocal last_parameters, last_residuals
        if (values := parameters.tolist()) != last_parameters:
            for value, low, high in zip(values, *bounds, strict=True):
                if not low <= value <= high:
                    raise _OutOfBoundsError
            last_parameters = values
            last_residuals = compute_residuals(parameters)
        return last_residuals

    def compute_jacobian(parameters: Floats) -> Floats:
        """Take SciPy's forward differences, whose own code costs more than so small a model."""
        residuals = evaluate_model(parameters)
        columns = np.empty((parameters.size, residuals.size))
        for index, (value, low, high) in enumerate(zip(parameters.tolist(), *bounds, strict=True)):
            step = _RELATIVE_STEP * (max(1, value) if value >= 0 else min(-1, value))
            shifted_value = value + step if low <= value + step <= high else value - step
            shifted_parameters = parameters.copy()
            shifted_parameters[index] = shifted_value
            difference = compute_residuals(shifted_parameters) - residuals
            columns[index] = difference / (shifted_value - value)
        return columns.T

    initial = np.array(start, float)
    if is_unimodal and evaluate_model(initial).size >= initial.size:
        with suppress(_OutOfBoundsError):
            solution, *_, status = leastsq(  # type: ignore[call-overload]
                lambda parameters: evaluate_model(parameters).copy(),  # MINPACK writes to it
                initial,
                Dfun=compute_jacobian,
                full_output=True,
            )
            if status in _CONVERGED_STATUSES:
                return ProfileFit(solution, evaluate_model(solution), compute_jacobian(solution))
    result = least_squares(evaluate_model, start, compute_jacobian, bounds)
    return ProfileFit(result.x, result.fun, np.asarray(result.jac))
