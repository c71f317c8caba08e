"""A real FFT for long convolutions, by the four-step method.

The signal is reshaped into a matrix, whose columns and then rows are transformed. Many short
transforms fit the CPU's cache and use its vector instructions, so they take about half the time of
a long one. A convolution only multiplies spectra, so the bins are not sorted by frequency.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from elute.model.trace import Floats

type Spectra = NDArray[np.complexfloating]

_MIN_FOUR_STEP_SIZE = 30_000  # below this, a single transform is faster
_COLUMN_COUNT_MULTIPLE = 16  # a whole number of SIMD vectors
_FAST_ROW_COUNTS = (96, 100, 108, 120, 128, 144, 160, 180, 192, 200, 216, 240, 256)


class _Twiddles(NamedTuple):
    """The phase factors that are applied between the transforms of the columns and the rows."""

    forward: Spectra
    inverse: Spectra


class FourStepFft:
    """Transforms arrays along their last axis, in their own precision."""

    def __init__(self, min_size: int) -> None:
        """Choose a fast `size` of at least `min_size` points."""
        self._row_count = fft.next_fast_len(min_size, real=True)
        self._column_count = 1
        if min_size >= _MIN_FOUR_STEP_SIZE:
            shapes = [(count, _choose_column_count(min_size / count)) for count in _FAST_ROW_COUNTS]
            self._row_count, self._column_count = min(shapes, key=math.prod)
        self.size = self._row_count * self._column_count
        self._twiddles_by_dtype: dict[np.dtype, _Twiddles] = {}

    def _get_twiddles(self, dtype: np.dtype) -> _Twiddles:
        if dtype not in self._twiddles_by_dtype:
            forward = self._compute_twiddles().astype(dtype, copy=False)
            self._twiddles_by_dtype[dtype] = _Twiddles(forward, forward.conj())
        return self._twiddles_by_dtype[dtype]

    def _compute_twiddles(self) -> Spectra:
        radians_per_column = -2 * np.pi / self.size * np.arange(self._row_count // 2 + 1)
        # An outer product of two short tables takes far fewer exponentials.
        coarse_columns = np.arange(0, self._column_count, _COLUMN_COUNT_MULTIPLE)
        coarse = np.exp(1j * np.outer(radians_per_column, coarse_columns))
        fine = np.exp(1j * np.outer(radians_per_column, np.arange(_COLUMN_COUNT_MULTIPLE)))
        twiddles: Spectra = coarse[:, :, None] * fine[:, None, :]
        return twiddles.reshape(-1, self._column_count)

    def compute_spectra(self, signals: Floats) -> Spectra:
        """Return the spectra of `signals`, which are padded with zeros to `size` points."""
        if self._column_count == 1:
            return fft.rfft(signals, self.size)
        batch_shape = signals.shape[:-1]
        padded = signals
        if signals.shape[-1] < self.size:
            padded = np.zeros((*batch_shape, self.size), signals.dtype)
            padded[..., : signals.shape[-1]] = signals
        spectra = fft.rfft(padded.reshape(*batch_shape, self._row_count, -1), axis=-2)
        spectra *= self._get_twiddles(spectra.dtype).forward
        return fft.fft(spectra, overwrite_x=True).reshape(*batch_shape, -1)

    def compute_signals(self, spectra: Spectra) -> Floats:
        """Return the inverse of `compute_spectra`. This may overwrite `spectra`."""
        if self._column_count == 1:
            return fft.irfft(spectra, self.size)
        batch_shape = spectra.shape[:-1]
        matrices = fft.ifft(spectra.reshape(*batch_shape, -1, self._column_count), overwrite_x=True)
        matrices *= self._get_twiddles(matrices.dtype).inverse
        return fft.irfft(matrices, self._row_count, axis=-2).reshape(*batch_shape, -1)


def _choose_column_count(min_count: float) -> int:
    multiples = math.ceil(min_count / _COLUMN_COUNT_MULTIPLE)
    return _COLUMN_COUNT_MULTIPLE * fft.next_fast_len(multiples, real=True)
