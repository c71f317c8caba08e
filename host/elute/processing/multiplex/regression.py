"""Linear regression of a record segment on given signals, after drift removal."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import mahalanobis

from elute.model.trace import Floats
from elute.processing.multiplex.drift import DriftModel
from elute.processing.multiplex.record import MultiplexRecord
from elute.processing.signal.covariance import compute_covariance, estimate_variance_inflation
from elute.processing.signal.windows import compute_block_means

BLOCKS_PER_PEAK = 3
_MAX_ROWS = 60_000


class RegressionResult(NamedTuple):
    coefficients: Floats  # one per regressor
    covariance: Floats
    residual_mean_square: float

    def compute_significance(self, selection: slice) -> float:
        """Return the Mahalanobis distance from zero of the coefficients in `selection`."""
        coefficients = self.coefficients[selection]
        precision = np.linalg.pinv(self.covariance[selection, selection])
        return float(mahalanobis(coefficients, np.zeros(coefficients.size), precision))


class SegmentRegression:
    """A record segment averaged over `block` points, which must be narrower than the peaks."""

    def __init__(self, record: MultiplexRecord, first: int, end: int, block: int) -> None:
        self._drift = DriftModel(record.usable[first:end], record.lags)
        self._block = block
        self._is_fm = record.is_fm
        self._stride = (end - first) // block // _MAX_ROWS + 1
        self._signal = self.reduce_signal(record.signal[first:end])

    def reduce_signal(self, signal: Floats) -> Floats:
        """Return `signal` without drift, block-averaged and decimated.

        For PRBS it is also differenced over one peak width, or low-frequency noise would dominate.
        """
        means = compute_block_means(self._drift.remove_drift(signal), self._block)
        # the FM correction must also be accurate at low frequencies
        if not self._is_fm:
            means = (means[BLOCKS_PER_PEAK:] - means[:-BLOCKS_PER_PEAK]) / np.sqrt(2)
        return means[:: self._stride].copy()

    def fit_regressors(self, regressors: Iterable[Floats]) -> RegressionResult:
        """Regress the segment on `regressors`, each a result of `reduce_signal`."""
        design = np.column_stack(list(regressors))
        inverse = compute_covariance(design.T @ design, 1e-10)
        coefficients = inverse @ (design.T @ self._signal)
        residual = self._signal - design @ coefficients
        sum_of_squares = float(residual @ residual) + 1e-300
        residual_dof = max(1, residual.size - coefficients.size)
        variance = sum_of_squares / residual_dof * estimate_variance_inflation(residual)
        return RegressionResult(coefficients, variance * inverse, sum_of_squares / residual.size)
