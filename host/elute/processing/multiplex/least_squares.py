"""Joint least-squares solution for chromatogram and drift, by FFT-based conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import LinearOperator, cg

from elute.model.trace import Floats
from elute.processing.multiplex.normal_equations import NormalEquations
from elute.processing.multiplex.record import MultiplexRecord
from elute.processing.signal.bandwidth import estimate_bandwidth

_MAX_ITERATIONS = 400
_MIN_COARSE_LAGS = 8000
_MIN_SINGLE_PRECISION_TOLERANCE = 1e-5  # relative to the initial residual; 100 rounding errors


@dataclass(frozen=True)
class Solution:
    chromatogram: Floats  # with its baseline at zero
    level: float  # baseline level subtracted from `chromatogram`
    first: int  # `first` and `end` are the half-open index range used
    end: int
    drift: Floats  # over that range
    residual: Floats
    residual_dof: int  # usable points minus unknowns
    power: float  # chromatogram noise = record noise / sqrt(power)
    converged: bool

    @property
    def residual_sum_of_squares(self) -> float:
        return float(self.residual @ self.residual)


def solve_chromatogram(record: MultiplexRecord, first: int, end: int) -> Solution:
    """Return the least-squares chromatogram and drift for points `first` to `end` of `record`."""
    initial_guess = _solve_coarse(record, first, end)
    equations = NormalEquations(record, first, end, is_refinement=initial_guess is not None)
    signal = record.signal[first:end]
    right_hand_side = equations.correlate_signal(signal)
    tolerance = max(
        1e-9 * float(np.linalg.norm(right_hand_side)),
        (0.003 if initial_guess is None else 0.03)
        * record.noise
        * np.sqrt(equations.low_frequency_power * record.lags),
    )
    estimate, is_converged = _solve_iteratively(
        equations.apply_matrix,
        equations.apply_preconditioner,
        right_hand_side,
        initial_guess,
        tolerance,
    )
    unexplained = signal - equations.convolution.apply_forward(estimate)
    level = estimate_baseline_level(estimate)
    drift = equations.drift
    return Solution(
        estimate - level,
        level,
        first,
        end,
        drift.fit_drift(unexplained),
        drift.remove_drift(unexplained),
        int(record.usable[first:end].sum()) - record.lags - drift.term_count,
        equations.low_frequency_power,
        is_converged,
    )


def _solve_iteratively(
    apply_matrix: Callable[[Floats], Floats],
    apply_preconditioner: Callable[[Floats], Floats],
    right_hand_side: Floats,
    initial_guess: Floats | None,
    tolerance: float,
) -> tuple[Floats, bool]:
    """Return the conjugate-gradient solution, and whether its residual is within `tolerance`.

    A small correction to `initial_guess` is computed in single precision, which is twice as fast.
    """
    residual = right_hand_side
    dtype: type[np.floating] = np.float64
    if initial_guess is not None:
        residual = right_hand_side - apply_matrix(initial_guess)
        if tolerance > _MIN_SINGLE_PRECISION_TOLERANCE * np.linalg.norm(residual):
            dtype = np.float32
    shape = (residual.size, residual.size)
    scale = max(float(np.abs(residual).max()), 1e-300)  # for the range of single precision
    correction, cg_status = cg(
        LinearOperator(shape, apply_matrix, dtype=dtype),
        (residual / scale).astype(dtype),
        rtol=0,
        atol=tolerance / scale,
        maxiter=_MAX_ITERATIONS,
        M=LinearOperator(shape, apply_preconditioner, dtype=dtype),
    )
    estimate = scale * correction.astype(float)
    if initial_guess is not None:
        estimate += initial_guess
    return estimate, not cg_status


def _solve_coarse(record: MultiplexRecord, first: int, end: int) -> Floats | None:
    """Return an initial guess from a block-averaged `record`, or None unless it is oversampled."""
    if record.lags < 2 * _MIN_COARSE_LAGS:
        return None
    bandwidth = estimate_bandwidth(record.signal[first:end], record.noise)
    block = min(int(0.1 / bandwidth), record.lags // _MIN_COARSE_LAGS)
    if block < 2:
        return None
    size = (end - first) // block
    signal = record.signal[first:][: size * block].reshape(size, block)
    usable = record.usable[first:][: size * block].reshape(size, block)
    injections = (record.injections - first + 0.5) / block - 0.5
    coarse = MultiplexRecord(
        signal.mean(axis=1), usable.min(axis=1), injections, record.lags // block
    )
    solution = solve_chromatogram(coarse, 0, size)
    spline = CubicSpline(block * np.arange(coarse.lags), solution.chromatogram + solution.level)
    return spline(np.arange(record.lags).clip(max=block * (coarse.lags - 1)))


def estimate_baseline_level(chromatogram: Floats) -> float:
    """Return the mode of `chromatogram`. The record confounds this with the detector offset."""
    values = np.sort(chromatogram)
    span = max(2, values.size // 4)
    densest_start = int((values[span:] - values[:-span]).argmin())
    level = values[densest_start + span // 2]
    tolerance = 4 * (values[densest_start + span] - values[densest_start])
    for _ in range(5):
        level = np.median(values[np.abs(values - level) <= tolerance])
    return float(level)
