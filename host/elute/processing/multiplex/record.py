"""A multiplexed detector record, its injection times and the convolution that relates them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from elute.model.trace import Floats
from elute.processing.multiplex.four_step_fft import FourStepFft, Spectra
from elute.processing.signal.noise import estimate_point_noise, estimate_quantization_step

_SINC_HALF_WIDTH = 8  # points, of the windowed sinc for fractional injection positions
_IMPULSES_PER_CHUNK = 4096  # limits memory
_MAX_FM_GAP_RSD = 0.5  # the RSD is about 0.65 for PRBS, and equals the deviation for FM
_MAX_FFT_LAGS = 4  # chromatogram lengths in one FFT; longer FFTs use the CPU's cache poorly


def build_impulse_train(positions: Floats, size: int, amounts: Floats | float = 1.0) -> Floats:
    """Return `size` points with an impulse of area `amounts` at each of `positions`.

    The impulses are band-limited, so a fractional position neither broadens nor shifts a peak.
    """
    train = np.zeros(size)
    taps = np.arange(1 - _SINC_HALF_WIDTH, _SINC_HALF_WIDTH + 1)
    for start in range(0, positions.size, _IMPULSES_PER_CHUNK):
        chunk = slice(start, start + _IMPULSES_PER_CHUNK)
        indices = np.floor(positions[chunk]).astype(int) + taps[:, None]
        distances = indices - positions[chunk]
        window_phases = np.pi * distances / _SINC_HALF_WIDTH
        weights = np.sinc(distances) * (
            0.42 + 0.5 * np.cos(window_phases) + 0.08 * np.cos(2 * window_phases)
        )
        weights *= np.broadcast_to(amounts, positions.shape)[chunk] / weights.sum(axis=0)
        is_inside = (indices >= 0) & (indices < size)
        np.add.at(train, indices[is_inside], weights[is_inside])
    return train


@dataclass(frozen=True)
class MultiplexRecord:
    """A signal and its injections, in points. `lags` is the length of the chromatogram."""

    signal: Floats
    usable: NDArray[np.bool_]  # neither missing nor clipped
    injections: Floats  # ascending fractional indices, possibly negative
    lags: int

    @cached_property
    def noise(self) -> float:
        """The point-to-point noise SD, with a floor for quantisation."""
        step = estimate_quantization_step(self.signal)
        return max(
            estimate_point_noise(self.signal),
            0.29 * step,
            1e-7 * float(np.ptp(self.signal)),
            1e-300,
        )

    @cached_property
    def is_fm(self) -> bool:
        """Whether the injection intervals are regular enough to be FM rather than PRBS."""
        gaps = np.diff(self.injections)
        return gaps.size >= 6 and bool(gaps.std() < _MAX_FM_GAP_RSD * gaps.mean())

    @property
    def steady_state_index(self) -> int:
        """The first index that no injection before the first listed one can affect."""
        return max(0, int(np.ceil(self.injections[0])) + self.lags)

    def count_lag_coverage(self, first: int, end: int) -> NDArray[np.intp]:
        """Return, for each lag, the number of injections that sample it from `first` to `end`."""
        lags = np.arange(self.lags)
        return self.injections.searchsorted(end - lags) - self.injections.searchsorted(first - lags)

    def build_convolution(self, first: int, end: int, amounts: Floats | float = 1.0) -> Convolution:
        """Return the operator for points `first` to `end`, with injections scaled by `amounts`."""
        relevant = slice(
            *self.injections.searchsorted(
                (first - self.lags - _SINC_HALF_WIDTH, end + _SINC_HALF_WIDTH)
            )
        )
        positions = self.injections[relevant] + self.lags - first
        amounts = amounts[relevant] if isinstance(amounts, np.ndarray) else amounts
        return Convolution(
            build_impulse_train(positions, end - first + self.lags, amounts), self.lags
        )


class Convolution:
    """The linear operator from a chromatogram to a segment of the record.

    It uses the overlap-save method, and computes in the precision of its argument. The train's
    spectra are reused: `scipy.signal.oaconvolve` would take twice as long per call.
    """

    def __init__(self, train: Floats, lags: int) -> None:
        """Transform the impulse `train`, which begins `lags` points before the segment."""
        self.train = train
        self._lags = lags
        self._point_count = train.size - lags
        block_count = -(-self._point_count // ((_MAX_FFT_LAGS - 1) * lags))
        self._block_size = -(-self._point_count // block_count)
        self._fft = FourStepFft(lags + self._block_size)
        padded = np.pad(train, (0, block_count * self._block_size - self._point_count))
        blocks = sliding_window_view(padded, lags + self._block_size)[:: self._block_size]
        self._spectra = self._fft.compute_spectra(blocks)

    @cached_property
    def _single_precision_spectra(self) -> Spectra:
        return self._spectra.astype(np.complex64)

    def _get_spectra(self, operand: Floats) -> Spectra:
        return self._single_precision_spectra if operand.dtype == np.float32 else self._spectra

    def apply_forward(self, chromatogram: Floats) -> Floats:
        """Return the record segment that `chromatogram` would produce."""
        spectra = self._fft.compute_spectra(chromatogram) * self._get_spectra(chromatogram)
        blocks = self._fft.compute_signals(spectra)
        return blocks[:, self._lags :][:, : self._block_size].reshape(-1)[: self._point_count]

    def apply_to_range(self, chromatogram: Floats, first: int, end: int) -> Floats:
        """Return the segment that lags `first` to `end` of `chromatogram` alone would produce."""
        train = self.train[self._lags - end : self.train.size - first]
        return Convolution(train, end - first).apply_forward(chromatogram[first:end])

    def apply_transpose(self, signal: Floats) -> Floats:
        """Return the correlation of the segment `signal` with the impulse train, at each lag."""
        blocks = np.zeros((len(self._spectra), self._fft.size), signal.dtype)
        for block, start in zip(blocks, range(0, signal.size, self._block_size), strict=False):
            values = signal[start : start + self._block_size]
            block[self._lags : self._lags + values.size] = values
        spectra = self._fft.compute_spectra(blocks)
        # Conjugating in place, twice, is faster than a conjugated copy of the train's spectra.
        np.conjugate(spectra, out=spectra)
        spectra *= self._get_spectra(signal)
        spectrum = spectra.sum(axis=0)
        np.conjugate(spectrum, out=spectrum)
        return self._fft.compute_signals(spectrum)[: self._lags].copy()


def find_pattern_period(injections: Floats, tolerance: float) -> float | None:
    """Return the period of `injections`, or None if they do not repeat within `tolerance`."""
    gaps = np.diff(injections)
    first_gaps = gaps[: min(16, gaps.size // 2)]
    if first_gaps.size < 8:
        return None
    # Find where the first gaps recur; in a shift-register sequence that is once per period.
    starts = np.arange(1, gaps.size - first_gaps.size + 1)
    for offset, gap in enumerate(first_gaps):
        starts = starts[np.abs(gaps[starts + offset] - gap) <= tolerance]
    for count in starts[:50].tolist():
        periods = injections[count:] - injections[:-count]
        if np.ptp(periods) <= 2 * tolerance:
            return float(periods.mean())
    return None
