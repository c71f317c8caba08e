"""Synthetic signals with known true values, for benchmarks and tests. Independent of Elute."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve, max_len_seq
from scipy.stats import exponnorm, norm

Floats = NDArray[np.float64]
PeakParameters = tuple[float, float, float]  # centre (s), sigma (s), area

# Synovec's test case (ch. 6): five peaks of equal area, in white noise, sampled at 1 Hz.
SYNOVEC_TIME_S = np.arange(1200.0)
SYNOVEC_RT_S = np.array([300.0, 450, 600, 750, 900])
SYNOVEC_SIGMA_S = np.sqrt(SYNOVEC_RT_S * (SYNOVEC_RT_S - 150) / 1500)
SYNOVEC_AREA = 5000
SYNOVEC_NOISE = 100
_SYNOVEC_SHAPES = norm.pdf(SYNOVEC_TIME_S[:, None], SYNOVEC_RT_S, SYNOVEC_SIGMA_S)
SYNOVEC_PEAKS = SYNOVEC_AREA * _SYNOVEC_SHAPES.sum(axis=1)
# The lower bound on each area's SD, which applies when the baseline and the width are known.
SYNOVEC_MIN_AREA_SD = SYNOVEC_NOISE * np.sqrt(2 * SYNOVEC_SIGMA_S * np.sqrt(np.pi))

_OVERSAMPLED_RATE_HZ = 2000


def generate_white_noise(seed: int, size: int, sd: float = 1.0) -> Floats:
    return np.random.default_rng(seed).normal(0, sd, size)


def generate_flicker_noise(seed: int, size: int) -> Floats:
    """Return 1/f noise, cropped from a longer record so that it is not periodic."""
    spectrum = np.fft.rfft(generate_white_noise(seed, 8 * size))
    return np.fft.irfft(spectrum / np.sqrt(np.arange(spectrum.size).clip(1)))[:size]


def _generate_flicker_baseline(seed: int) -> Floats:
    noise = generate_flicker_noise(seed, 1200)
    return noise / noise.std()


def _generate_drifting_baseline(seed: int) -> Floats:
    increments = 0.02 + generate_white_noise(seed + 10**6, 1200, 0.1)
    return generate_white_noise(seed, 1200) + increments.cumsum()


# Each function takes a seed and returns a blank of 1,200 points.
BASELINES: dict[str, Callable[[int], Floats]] = {
    "white": lambda seed: generate_white_noise(seed, 1200),
    "1/f": _generate_flicker_baseline,
    "drifting": _generate_drifting_baseline,
}


def make_tailing_pair(
    resolution: float, area_ratio: float = 1, tail_sigmas: float = 1, width_ratio: float = 1
) -> tuple[Floats, Floats, Floats]:
    """Return the times and two peaks, the first with an area of 1.

    The ratios are of the second peak to the first. `resolution` uses widths at half height.
    """
    time_s = np.arange(0, 200, 0.1)
    first = exponnorm.pdf(time_s, tail_sigmas, 90, 2)
    width_s = 0.1 * np.count_nonzero(first > first.max() / 2)
    second_centre_s = 90 + resolution * width_s * (1 + width_ratio) / 1.18
    second = area_ratio * exponnorm.pdf(time_s, tail_sigmas, second_centre_s, 2 * width_ratio)
    return time_s, first, second


def simulate_broadening(
    peaks: Sequence[PeakParameters],
    pulse_s: float,
    time_constant_s: float,
    rate_hz: int = 20,
    tail_sigmas: float = 1e-3,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Convolve `peaks` with a rectangular pulse and an RC filter.

    Return the times, the original signal, the broadened signal and the impulse response.
    """
    time_s = np.arange(0, 120, 1 / _OVERSAMPLED_RATE_HZ)
    original = np.zeros(time_s.size)
    for centre_s, sigma_s, area in peaks:
        original += area * exponnorm.pdf(time_s, tail_sigmas, centre_s, sigma_s)
    pulse = (time_s <= pulse_s).astype(float)
    response = fftconvolve(pulse, np.exp(-time_s / time_constant_s))[: time_s.size]
    broadened = fftconvolve(original, response / response.sum())[: time_s.size]
    stride = _OVERSAMPLED_RATE_HZ // rate_hz
    return time_s[::stride], original[::stride], broadened[::stride], response[::stride]


def compute_prbs_times_s(stage_count: int, slot_s: float, periods: float) -> Floats:
    """Return the injection times of a maximum-length sequence of 2**stage_count - 1 slots."""
    bits = np.resize(max_len_seq(stage_count)[0], int(periods * (2**stage_count - 1)))
    return slot_s * np.flatnonzero(bits).astype(float)


def simulate_multiplexing(
    injections_s: Floats,
    peaks: Sequence[PeakParameters],
    time_s: Floats,
    amounts: Floats | float = 1.0,
) -> Floats:
    """Return the sum of the Gaussian `peaks` after each injection, scaled by its amount."""
    signal = np.zeros(time_s.size)
    for injection_s, amount in zip(*np.broadcast_arrays(injections_s, amounts), strict=True):
        for rt_s, sigma_s, area in peaks:
            window = slice(*time_s.searchsorted(injection_s + rt_s + np.array([-7, 7]) * sigma_s))
            z = (time_s[window] - injection_s - rt_s) / sigma_s
            signal[window] += amount * area / sigma_s / np.sqrt(2 * np.pi) * np.exp(-z * z / 2)
    return signal
