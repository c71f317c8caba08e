"""The exponentially modified Gaussian (EMG)."""

import numpy as np
from scipy.special import log_ndtr

from elute.model.trace import Floats


def compute_log_emg(z: Floats | float, tail: float) -> Floats:
    """Return the log of `tail` times the unit-area EMG, at `z` SDs from the Gaussian's centre.

    `tail` is the exponential's time constant, in SDs. This is `scipy.stats.exponnorm.logpdf` plus
    log(`tail`), without the 0.9 s that `scipy.stats` takes to import.
    """
    return np.asarray(0.5 / tail**2 - z / tail + log_ndtr(z - 1 / tail))
