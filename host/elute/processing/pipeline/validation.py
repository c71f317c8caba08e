"""Validates a trace for analysis and resamples it onto a uniform grid."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from elute.model.errors import InputError
from elute.model.memo import memoize
from elute.model.trace import Floats, Trace
from elute.processing.signal.grid import Grid, resample_to_grid
from elute.processing.signal.interleaving import find_interleaving, select_scans
from elute.processing.signal.noise import estimate_point_noise

MIN_POINTS = 12
_MIN_ZERO_DISTANCE_SDS = 30  # noise SDs between zero and the nearest non-zero value
_MAX_SIGNAL = 1e100  # the square of a larger value could overflow


def find_placeholder_zeros(signal: Floats) -> NDArray[np.bool_]:
    """Return a mask of the zeros in `signal` that represent missing values.

    Zeros are placeholders if they fill every second sample, or if all non-zero values are far from
    zero relative to the noise.
    """
    is_zero = signal == 0
    if not is_zero.any():
        return is_zero
    nonzero_values = signal[~is_zero & np.isfinite(signal)]
    if nonzero_values.size < max(MIN_POINTS, 0.3 * signal.size):
        return is_zero & False
    for phase in (0, 1):
        if is_zero[phase::2].all():
            return np.arange(signal.size) % 2 == phase
    return is_zero & bool(
        0
        < _MIN_ZERO_DISTANCE_SDS * estimate_point_noise(nonzero_values)
        < np.abs(nonzero_values).min()
    )


@memoize
def build_grid(trace: Trace) -> Grid:
    """Return the valid samples of `trace`, resampled onto a uniform time grid.

    Raises InputError if there are fewer than MIN_POINTS of them, or if a value is too large.
    """
    is_valid = np.isfinite(trace.signal) & ~find_placeholder_zeros(trace.signal)
    label = trace.file or "the trace"
    if is_valid.sum() < MIN_POINTS:
        raise InputError(
            f"{label} has {is_valid.sum()} usable point(s), and analysis needs {MIN_POINTS}. "
            "Record for longer, or at a higher rate."
        )
    if np.abs(trace.signal[is_valid]).max() > _MAX_SIGNAL:
        raise InputError(
            f"{label} has signal values above {_MAX_SIGNAL:g}, which are too large to analyse. "
            "Export it again."
        )
    time_s = trace.time_s[is_valid]
    signal = trace.signal[is_valid]
    # A board records each channel separately, so its samples are never interleaved.
    if not trace.method and (interleaving := find_interleaving(time_s, signal)):
        grid = resample_to_grid(*select_scans(time_s, signal, interleaving), trace.gaps)
        return replace(grid, scan_period=interleaving.period)
    return resample_to_grid(time_s, signal, trace.gaps)
