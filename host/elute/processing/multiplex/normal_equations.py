"""The penalised normal equations of a multiplexed record, and their circulant preconditioner."""

import numpy as np
from scipy import fft

from elute.model.trace import Floats
from elute.processing.multiplex.drift import DriftModel
from elute.processing.multiplex.four_step_fft import FourStepFft
from elute.processing.multiplex.record import MultiplexRecord
from elute.processing.signal.bandwidth import estimate_bandwidth

_RIDGE = 1e-4  # fraction of the pattern's low-frequency power; bounds the relative bias
_MIN_PRECONDITIONER_POWER = 0.3  # likewise a fraction
# In chromatogram lengths. Without padding, the phase of each of a PRBS's spectral lines jumps where
# the preconditioner wraps around, and an oversampled record needs up to twice as many iterations.
_PADDED_LENGTH = 1.15


class NormalEquations:
    """The equations for the chromatogram, with the drift eliminated.

    The operators compute in the precision of their argument.
    """

    def __init__(self, record: MultiplexRecord, first: int, end: int, is_refinement: bool) -> None:
        """Build the equations for points `first` to `end` of `record`.

        `is_refinement` states that `record` is oversampled, and has been solved on a coarse grid.
        """
        usable = record.usable[first:end]
        self.convolution = record.build_convolution(first, end)
        self.drift = DriftModel(usable, record.lags)
        train = self.convolution.train
        autocorrelation = _compute_autocorrelation(train, record.lags) * (usable.sum() / train.size)
        self._fft_size = fft.next_fast_len(record.lags, real=True)
        power = _compute_circulant_spectrum(autocorrelation, self._fft_size)
        injection_count = _count_injections_per_length(record)
        self.low_frequency_power = float(np.median(power[1 : max(4, injection_count // 6)]))
        self._damping: Floats | None = None
        # FM barely excites some frequencies, at which noise would be amplified, so those above the
        # signal's band are penalised. PRBS has a flat spectrum, and needs only the ridge penalty.
        if record.is_fm:
            bandwidth = estimate_bandwidth(record.signal[first:end], record.noise)
            cutoff = max(bandwidth, 1.5 * injection_count / record.lags)
            rolloff = (fft.rfftfreq(self._fft_size) / cutoff) ** 8
            self._damping = self.low_frequency_power * rolloff / (1 + rolloff)
            power += self._damping
        elif is_refinement:
            self._fft_size = fft.next_fast_len(round(_PADDED_LENGTH * record.lags), real=True)
            power = _compute_circulant_spectrum(autocorrelation, self._fft_size)
        min_power = _MIN_PRECONDITIONER_POWER * self.low_frequency_power
        self._preconditioner_gains = 1 / np.maximum(power, min_power)

    def _apply_gains(self, values: Floats, gains: Floats) -> Floats:
        spectrum = fft.rfft(values, self._fft_size)
        spectrum *= gains.astype(values.dtype, copy=False)
        return fft.irfft(spectrum, self._fft_size)[: values.size]

    def correlate_signal(self, signal: Floats) -> Floats:
        """Return the correlation of `signal`, without its drift, with the injections."""
        return self.convolution.apply_transpose(self.drift.remove_drift(signal))

    def apply_matrix(self, chromatogram: Floats) -> Floats:
        """Return the product of the normal matrix and `chromatogram`."""
        centred = chromatogram - chromatogram.mean()
        product = self.correlate_signal(self.convolution.apply_forward(chromatogram))
        product += _RIDGE * self.low_frequency_power * centred
        if self._damping is not None:
            penalty = self._apply_gains(centred, self._damping)
            product += penalty - penalty.mean()
        return product

    def apply_preconditioner(self, residual: Floats) -> Floats:
        """Return the product of the normal matrix's approximate inverse and `residual`."""
        return self._apply_gains(residual, self._preconditioner_gains)


def _count_injections_per_length(record: MultiplexRecord) -> int:
    """Return the mean number of injections in one chromatogram length."""
    return round(
        record.lags
        * (record.injections.size - 1)
        / max(record.injections[-1] - record.injections[0], 1)
    )


def _compute_autocorrelation(train: Floats, lag_count: int) -> Floats:
    """Return the autocorrelation of `train` about its mean, at the first `lag_count` lags."""
    transform = FourStepFft(train.size + lag_count)
    spectrum = transform.compute_spectra(train - train.mean())
    spectrum *= spectrum.conj()
    return transform.compute_signals(spectrum)[:lag_count]


def _compute_circulant_spectrum(autocorrelation: Floats, size: int) -> Floats:
    """Return the spectrum of the circulant nearest to the normal equations (T. Chan, 1988)."""
    taper = np.linspace(1, 0, autocorrelation.size, endpoint=False)
    power = 2 * fft.rfft(autocorrelation * taper, size).real - autocorrelation[0]
    power[0] = power[1:4].mean()
    return np.maximum(power, 1e-12 * power.max() + 1e-300)
