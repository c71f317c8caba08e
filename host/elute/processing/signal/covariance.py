"""The covariance of least-squares parameters."""

import numpy as np

from elute.model.trace import Floats


def compute_covariance(information: Floats, ridge: float = 0.0) -> Floats:
    """Return the inverse of the `information` matrix (JᵀWJ plus any priors).

    The matrix is scaled to a unit diagonal first, so that the parameters' units cost no precision.
    `ridge` is added to that diagonal: the variance of collinear parameters is then inflated by
    about 1 / `ridge`.
    """
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale < 1e-140] = 1  # a parameter with no effect
    scaled = information / scale / scale[:, None]
    if ridge:
        scaled += ridge * np.eye(scale.size)
    try:
        inverse = np.linalg.inv(scaled)
    except np.linalg.LinAlgError:
        inverse = np.linalg.pinv(scaled)
    return inverse / scale / scale[:, None]


def estimate_variance_inflation(residuals: Floats) -> float:
    """Return the factor on a fit's variances for the lag-1 autocorrelation of its `residuals`."""
    sum_of_squares = float(residuals @ residuals) or 1.0
    autocorrelation = float(np.clip(residuals[1:] @ residuals[:-1] / sum_of_squares, 0, 0.95))
    return (1 + autocorrelation) / (1 - autocorrelation)
