"""Detector drift as a spline that is too stiff to absorb chromatographic peaks."""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.sparse import bsr_array

from elute.model.trace import Floats

_MAX_SPLINE_SEGMENTS = 1000
_MIN_BLOCKS_PER_SEGMENT = 500  # a block that contains a knot is then a cubic to within 1e-9
_MAX_NODES_PER_BLOCK = 4  # which determine a cubic


class DriftModel:
    """A least-squares spline whose normal matrix is inverted once.

    The decoder fits it in every iteration, and `make_lsq_spline` takes ten times as long per fit.
    The basis is stored only at a few nodes in each block of points, and is interpolated between.
    """

    def __init__(self, usable: NDArray[np.bool_], lags: int) -> None:
        """Build the basis for the mask `usable` and a chromatogram of `lags` points.

        Drift is identifiable only from differences between periods, so short records get a constant
        or a line.
        """
        size = usable.size
        extra_periods = usable.size / lags - 1
        degree = 0 if extra_periods < 0.02 else 1 if extra_periods < 0.5 else 3
        segment_count = min(round(size / lags), _MAX_SPLINE_SEGMENTS) if degree == 3 else 1
        knots = np.pad(np.linspace(0, size, segment_count + 1), degree, "edge")
        block_size = max(1, size // (segment_count * _MIN_BLOCKS_PER_SEGMENT))
        block_count = -(-size // block_size)
        nodes = np.linspace(0, 1 - 1 / block_size, min(block_size, _MAX_NODES_PER_BLOCK))
        # The value at each point of a block, from the values at its nodes (Lagrange's weights).
        self._interpolation = np.linalg.solve(
            np.vander(nodes).T, np.vander(np.arange(block_size) / block_size, nodes.size).T
        )
        positions = block_size * np.add.outer(np.arange(block_count), nodes).ravel() + 0.5
        self._basis = BSpline.design_matrix(positions, knots, degree, extrapolate=True)
        self._basis_transpose = self._basis.T
        self._unusable_indices = np.flatnonzero(~usable)
        weights = np.pad(usable, (0, block_count * block_size - size)).reshape(block_count, -1)
        block_grams = np.einsum(
            "bp,ip,jp->bij", weights, self._interpolation, self._interpolation, optimize=True
        )
        node_gram = bsr_array((block_grams, np.arange(block_count), np.arange(block_count + 1)))
        gram = (self._basis_transpose @ (node_gram.tocsr() @ self._basis)).toarray()
        self._gram_inverse = np.linalg.inv(gram + 1e-11 * gram.max() * np.eye(len(gram)))
        self.term_count = len(gram)

    def fit_drift(self, signal: Floats) -> Floats:
        """Return the least-squares drift of `signal`, in the precision of `signal`."""
        interpolation = self._interpolation.astype(signal.dtype, copy=False)
        node_count, block_size = interpolation.shape
        masked = np.concatenate((signal, np.zeros(-signal.size % block_size, signal.dtype)))
        masked[self._unusable_indices] = 0
        node_sums = masked.reshape(-1, block_size) @ interpolation.T
        coefficients = self._gram_inverse @ (self._basis_transpose @ node_sums.ravel())
        node_values = (self._basis @ coefficients).astype(signal.dtype, copy=False)
        drift: Floats = node_values.reshape(-1, node_count) @ interpolation
        return drift.ravel()[: signal.size]

    def remove_drift(self, signal: Floats) -> Floats:
        """Return `signal` minus its drift, with unusable points set to zero."""
        drift = self.fit_drift(signal)
        residual = np.subtract(signal, drift, out=drift)
        residual[self._unusable_indices] = 0
        return residual
