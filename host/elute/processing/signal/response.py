"""An instrument's impulse response: measured without a column, or given as a time constant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft
lazy from scipy.interpolate import CubicSpline
lazy from scipy.ndimage import uniform_filter1d

from elute.model.trace import Floats
from elute.processing.signal.grid import Grid
from elute.processing.signal.noise import estimate_point_noise
from elute.processing.signal.widths import count_points_above_half

_LENGTH_TIME_CONSTANTS = 15
# An oversampled response is block-averaged to these limits.
_MAX_WEIGHTS = 2000
_MIN_POINTS_PER_WIDTH = 50


@dataclass(frozen=True)
class Kernel:
    """An impulse response of unit area. If `weights` is None, it is a single exponential."""

    delay_s: float  # first moment
    variance_s2: float
    length_s: float
    start_s: float = 0.0
    step_s: float = 0.0
    weights: Floats | None = None
    error: float = 0.0  # SD of the spectrum due to measurement noise

    @cached_property
    def _centred_spectrum(self) -> CubicSpline:
        """The spectrum of `weights` about their centroid, against the frequency in Hz.

        It is transformed at the kernel's step and interpolated, as the trace's step may differ.
        """
        assert self.weights is not None
        fft_size = fft.next_fast_len(max(32 * self.weights.size, 1024))
        kernel_hz = fft.rfftfreq(fft_size, self.step_s)
        centroid_s = self.delay_s - self.start_s
        centred = fft.rfft(self.weights, fft_size) * np.exp(2j * np.pi * kernel_hz * centroid_s)
        return CubicSpline(kernel_hz, centred, extrapolate=False)

    def compute_spectrum(self, size: int, step_s: float) -> NDArray[np.complex128]:
        """Return the transfer function at the real-FFT frequencies of `size` points `step_s`
        apart.
        """
        frequency_hz = fft.rfftfreq(size, step_s)
        if self.weights is None:
            return 1 / (1 + 2j * np.pi * frequency_hz * self.delay_s)
        interpolated = np.nan_to_num(self._centred_spectrum(frequency_hz))
        return interpolated * np.exp(-2j * np.pi * frequency_hz * self.delay_s)


def build_exponential_kernel(time_constant_s: float) -> Kernel:
    """Return the impulse response of a first-order lag of `time_constant_s`."""
    return Kernel(time_constant_s, time_constant_s**2, _LENGTH_TIME_CONSTANTS * time_constant_s)


def measure_kernel(grid: Grid) -> Kernel:
    """Return the impulse response recorded in `grid`.

    Raises ValueError with the reason unless the trace is one peak that returns to baseline.
    """
    signal = grid.signal
    size = grid.signal.size
    noise = estimate_point_noise(signal)
    edge_points = max(2, size // 10)
    head = signal[:edge_points]
    tail = signal[-edge_points:]
    corrected = signal - np.median(tail)
    if np.ptp(head) <= 8 * noise + 1e-3 * np.ptp(signal) and size >= 40:
        edge_centres = (edge_points - 1) / 2, size - (edge_points + 1) / 2
        slope = (np.median(tail) - np.median(head)) / (edge_centres[1] - edge_centres[0])
        if abs(slope) * size < 0.2 * np.ptp(signal):
            corrected -= slope * (np.arange(size) - edge_centres[1])
    corrected *= np.sign(corrected[np.abs(corrected).argmax()])
    height = float(corrected.max())
    if height <= 20 * noise or not height:
        raise ValueError("has no peak well above its noise")
    width = count_points_above_half(corrected)
    tail_drift = (
        abs(np.polyfit(np.arange(edge_points), corrected[-edge_points:], 1)[0]) * edge_points
    )
    if (
        tail_drift > 0.015 * height + 4 * noise
        or corrected[-edge_points:].max() > 0.1 * height + 4 * noise
    ):
        raise ValueError("does not return to a level baseline")
    first, end = _find_peak_extent(corrected, width, noise)
    outside = np.delete(corrected, slice(first, end))
    if outside.size and np.abs(outside).max() > 0.1 * height + 5 * noise:
        raise ValueError("has more than one peak")
    block_size = max(1, min((end - first) // _MAX_WEIGHTS, width // _MIN_POINTS_PER_WIDTH))
    weights = np.add.reduceat(corrected[first:end], np.arange(0, end - first, block_size))
    weights /= weights.sum()
    step_s = block_size * grid.step_s
    time_s = grid.get_time_s(first + (block_size - 1) / 2) + step_s * np.arange(weights.size)
    delay_s = float(weights @ time_s)
    return Kernel(
        delay_s,
        max(0.0, float(weights @ (time_s - delay_s) ** 2)),
        float(np.abs(time_s).max()),
        float(time_s[0]),
        step_s,
        weights,
        noise * np.sqrt(end - first) / corrected[first:end].sum(),
    )


def _find_peak_extent(corrected: Floats, width: int, noise: float) -> tuple[int, int]:
    """Return the half-open index range of the peak in the baseline-corrected signal.

    Each side is 1.5 times the distance to the baseline, to include the tail below `noise`.
    """
    block = max(1, width // 2)
    apex = int(corrected.argmax())
    is_baseline = (
        uniform_filter1d(corrected, block) <= noise / np.sqrt(block) + 1e-6 * corrected[apex]
    )
    before, after = (
        int(side.argmax()) if side.any() else side.size
        for side in (is_baseline[apex::-1], is_baseline[apex:])
    )
    return max(0, apex - int(1.5 * before) - 1), min(corrected.size, apex + int(1.5 * after) + 2)
