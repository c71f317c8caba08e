"""Noise estimation on a trace that contains peaks."""

import math

import numpy as np

from elute.model.trace import Floats
from elute.processing.signal.statistics import compute_quantile
from elute.processing.signal.windows import compute_running_sum, pad_by_reflection

_RMS_WINDOW_POINTS = 24
_NORMAL_GEOMETRIC_MEAN = 0.53  # of the absolute value of a standard normal variable
_LOCAL_WINDOW_POINTS = 48
_MIN_LOCAL_RATIO = 1.3  # to the baseline's noise; local noise counts fully from 1 above this
_MAX_RMS_RATIO = 2.2  # windows of pure noise stay within this factor of their median


def estimate_quantization_step(signal: Floats) -> float:
    """Return the step of the ADC or of the printed digits; near 0 if `signal` is not quantised."""
    steps = np.diff(np.sort(signal[:: signal.size // 20_000 + 1]))
    steps = steps[steps > 1e-9 * np.ptp(signal)]
    if not steps.size:
        return 0.0
    # A few synthetic levels, as in a test pattern, are not quantisation steps.
    changes_often = np.count_nonzero(np.diff(signal)) > 0.1 * signal.size
    return float(steps.min()) if changes_often or steps.min() < 0.4 * np.ptp(signal) else 0.0


def estimate_baseline_rms(window_rms: Floats) -> float:
    """Return the median of the lowest cluster of `window_rms`, which is that of the baseline."""
    ordered = np.sort(window_rms)
    level = lowest = float(np.interp(0.03 * (ordered.size - 1), np.arange(ordered.size), ordered))
    for _ in range(8):
        count = int(ordered.searchsorted(_MAX_RMS_RATIO * level, "right"))
        level = float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    return min(level, 3 * lowest)  # a crowded trace has no baseline cluster


def estimate_point_noise(signal: Floats) -> float:
    """Return the SD of the point-to-point noise, from third differences, which suppress peaks."""
    differences = np.diff(signal, 3) / np.sqrt(20)
    window_size = min(_RMS_WINDOW_POINTS, differences.size)
    window_rms = np.sqrt(
        (
            differences[: differences.size // window_size * window_size].reshape(-1, window_size)
            ** 2
        ).mean(axis=1)
    )
    window_rms = window_rms[window_rms > 1e-12 * np.ptp(signal)]
    return estimate_baseline_rms(window_rms) if window_rms.size else 0.0


def estimate_local_noise(signal: Floats, baseline_sd: float) -> Floats:
    """Return the white-noise SD at each point of `signal`, or 0 where it is near `baseline_sd`.

    Eighth differences suppress resolved peaks, and their geometric mean is robust to spikes.
    """
    signal_range = float(np.ptp(signal))
    if signal.size < 3 * _LOCAL_WINDOW_POINTS or not signal_range:
        return np.zeros(signal.size)
    magnitudes = np.abs(np.diff(signal, 8))
    magnitudes /= math.sqrt(math.comb(16, 8)) * _NORMAL_GEOMETRIC_MEAN
    log_magnitudes = pad_by_reflection(np.log(magnitudes + 1e-9 * signal_range), 4)
    padded = pad_by_reflection(log_magnitudes, _LOCAL_WINDOW_POINTS // 2)
    log_sds = compute_running_sum(padded[1:], _LOCAL_WINDOW_POINTS) / _LOCAL_WINDOW_POINTS
    baseline_sd = max(baseline_sd, 1e-300)
    is_raised = log_sds > math.log(_MIN_LOCAL_RATIO * baseline_sd)
    local_sd = np.exp(log_sds, out=np.zeros(signal.size), where=is_raised)
    local_sd = np.maximum(local_sd, _estimate_shot_noise(signal, log_magnitudes, baseline_sd))
    return local_sd * np.clip(local_sd / baseline_sd - _MIN_LOCAL_RATIO, 0, 1)


def _estimate_shot_noise(
    signal: Floats, log_magnitudes: Floats, baseline_sd: float
) -> Floats | float:
    """Return the SD at each point for a variance proportional to the signal, or 0 if unknown.

    Points are pooled by signal level, so this also works on peaks of few points.
    """
    levels = (signal - compute_quantile(signal[:: signal.size // 2000 + 1], 0.1)).clip(0)
    is_high = levels > max(10 * baseline_sd, 1e-9 * levels.max())
    bands = (np.log(levels.max() / levels[is_high]) / math.log(4)).astype(int)
    counts = np.bincount(bands)
    if (is_populated := counts >= 10).sum() < 2:
        return 0.0
    mean_logs, means = (
        np.bincount(bands, values[is_high])[is_populated] / counts[is_populated]
        for values in (log_magnitudes, levels)
    )
    slopes = (np.exp(2 * mean_logs) - baseline_sd**2) / means
    gain = 2 * slopes.min()
    if gain * levels.max() < baseline_sd**2 / 2:  # it would not count as local noise
        return 0.0
    return np.sqrt(baseline_sd**2 + gain * levels)
