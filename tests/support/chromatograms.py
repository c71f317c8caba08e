"""Synthetic traces with known peak areas, built from SciPy's distributions."""

from typing import NamedTuple

import numpy as np
from scipy.stats import exponnorm, norm

import elute


class TruePeak(NamedTuple):
    centre_s: float
    sigma_s: float
    area: float
    tail_sigmas: float = 0

    def compute_signal(self, time_s):
        if self.tail_sigmas:
            return self.area * exponnorm.pdf(time_s, self.tail_sigmas, self.centre_s, self.sigma_s)
        return self.area * norm.pdf(time_s, self.centre_s, self.sigma_s)


THREE_PEAKS = [TruePeak(60, 1.5, 4), TruePeak(130, 2, 3, 1), TruePeak(220, 3, 6, 0.5)]


def simulate_signal(peaks, duration_s=300, rate_hz=10, noise=1e-3, seed=0):
    """Return the times and the sum of `peaks` with white noise of SD `noise`."""
    time_s = np.arange(0, duration_s, 1 / rate_hz)
    signal = np.random.default_rng(seed).normal(0, noise, time_s.size)
    return time_s, signal + sum(peak.compute_signal(time_s) for peak in peaks)


def analyze_signal(time_s, signal, method=None):
    return elute.analyze(elute.Trace(time_s, signal), method)


def get_areas(result):
    return [peak.area for peak in result.peaks]


def write_csv(path, peaks=THREE_PEAKS, **options):
    points = np.column_stack(simulate_signal(peaks, **options))
    np.savetxt(path, points, "%.6f", ",", header="time_s,signal", comments="")
    return path
