"""Smoothing filters of the method. All are symmetric, so retention times do not shift."""

import math
from collections.abc import Sequence

import numpy as np
lazy from scipy.ndimage import median_filter
lazy from scipy.signal import oaconvolve, savgol_coeffs, windows

from elute.model.errors import InputError
from elute.model.method import Filter
from elute.model.trace import Floats
from elute.processing.signal.gaussian import WIDTH_SDS
from elute.processing.signal.grid import Grid


def apply_filters(grid: Grid, filters: Sequence[Filter]) -> Floats:
    """Return a copy of the signal of `grid` with `filters` applied in order, each in its span."""
    signal = grid.signal.copy()
    for spec in filters:
        width_points = spec.width_s / grid.step_s
        if width_points > signal.size / 8:
            raise InputError(
                f"the filter's width_s of {spec.width_s:g} s is over an eighth of the trace's "
                "duration. Reduce width_s."
            )
        first, end = grid.find_index_range(*spec.span_s)
        signal[first:end] = _smooth_signal(signal, spec.kind, width_points)[first:end]
    return signal


def _smooth_signal(signal: Floats, kind: str, width_points: float) -> Floats:
    """Return `signal` smoothed by a filter of type `kind`.

    `width_points` is the window length or, for a Gaussian, the width at half height.
    """
    half_window = math.ceil((1.7 if kind == "gaussian" else 0.5) * width_points - 0.5)
    if half_window < 1:
        return signal
    if kind == "median":
        return median_filter(signal, 2 * half_window + 1, mode="nearest")
    offsets = np.arange(-half_window, half_window + 1)
    if kind == "gaussian":
        weights = windows.gaussian(offsets.size, width_points / WIDTH_SDS)
    elif kind == "hamming":
        weights = windows.hamming(offsets.size)
    elif kind == "savitzky_golay":
        weights = savgol_coeffs(offsets.size, 2)
    else:
        # Fractional end weights give the exact width, and so an exact notch for mains hum.
        weights = np.clip(width_points / 2 + 0.5 - np.abs(offsets), 0, 1)
    offset = np.median(signal)
    padded = np.pad(signal - offset, half_window, "reflect")
    return offset + oaconvolve(padded, weights / weights.sum(), "valid")
