"""Estimation of a signal's bandwidth."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from elute.model.trace import Floats


def estimate_bandwidth(signal: Floats, noise: float) -> float:
    """Return the bandwidth of `signal` in cycles per point.

    This is the frequency at which its spectrum falls to that of white noise of SD `noise` and stays
    there for an octave.
    """
    # `scipy.signal.periodogram` would add 0.4 s of imports to each multiplexed analysis.
    window = np.hanning(signal.size + 2)[1:-1]
    detrended = signal - np.linspace(signal[0], signal[-1], signal.size)
    power = np.abs(fft.rfft(window * (detrended - detrended.mean()))) ** 2 / (window @ window)
    edges = np.unique(np.geomspace(1, power.size, 120).astype(int))
    band_powers = uniform_filter1d(np.add.reduceat(power, edges[:-1]) / np.diff(edges), 3)
    counts = 3 * uniform_filter1d(np.diff(edges).astype(float), 3)
    highest_bin = 1
    for edge in edges[1:][band_powers > noise**2 * (1.5 + 6 / np.sqrt(counts))].tolist():
        if edge > 2 * max(highest_bin, 16):
            break
        highest_bin = edge
    return min(0.5, highest_bin / signal.size)
