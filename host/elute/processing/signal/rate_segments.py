"""Noise in each part of a trace whose sampling rate changes."""

import math
from collections.abc import Iterator

import numpy as np

from elute.model.trace import Floats
from elute.processing.signal.grid import MAX_FULL_RATE_SPACING, Grid
from elute.processing.signal.scales import NoiseModel, SegmentNoise, iterate_scales


def estimate_segment_noise(
    grid: Grid, signal: Floats, quantum: float, peak_sds: float
) -> Iterator[SegmentNoise]:
    """Yield the noise of `signal` in each of the rate segments of `grid`.

    Each is estimated at its own sampling rate, because the detector's filter, and so the noise
    spectrum, may change with the rate. `quantum` is the quantisation step, and `peak_sds` is as
    for `iterate_scales`.
    """
    for indices in grid.rate_segments:
        samples = np.interp(indices, np.arange(signal.size), signal)
        spacing = float(np.median(np.diff(indices)))
        if not np.ptp(samples) or spacing < 1 / MAX_FULL_RATE_SPACING:  # finer than the grid
            continue
        noise = NoiseModel(np.zeros(samples.size), quantum)
        for _ in iterate_scales(samples, samples, np.ones(samples.size, bool), noise, peak_sds):
            pass
        segment_levels = np.arange(len(noise.densities)) + math.log2(spacing)
        grid_levels = np.arange(math.ceil(segment_levels[-1]) + 1)
        densities = math.sqrt(spacing) * np.interp(grid_levels, segment_levels, noise.densities)
        yield SegmentNoise(int(indices[0]), math.ceil(indices[-1]) + 1, densities.tolist())
