"""Deconvolution of the instrument response from a trace segment (Villalanti, ch. 6).

Spectral division amplifies noise along the whole baseline, which degrades areas. Instead the
segment is modelled as overlapping Gaussians, as wide as the noise allows. Iterative reweighting
shrinks each amplitude towards zero unless its neighbours indicate signal.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.linalg import lapack

from elute.model.trace import Floats
from elute.processing.signal.response import Kernel
from elute.processing.signal.windows import compute_block_means

_MAX_ROWS = 1500
_MAX_GAUSSIANS = 400
_SD_STEP_RATIO = 0.85
_SPACING_SDS = 0.7
_MIN_SD_POINTS = 0.7
_REWEIGHTINGS = 6
_PENALTY_PER_DOF = 7.0  # chi-squared penalty per effective degree of freedom
_NEIGHBOUR_WEIGHTS = np.exp(-0.5 * np.arange(-4, 5) ** 2)  # for smoothing the amplitudes
_NEIGHBOUR_WEIGHTS /= _NEIGHBOUR_WEIGHTS.sum()


class DeconvolvedSegment(NamedTuple):
    before: Floats  # before broadening, and so earlier by the response's delay
    after: Floats  # `before` convolved with the response
    height_rsd: float  # relative SD of the maximum height


class _BasisFit(NamedTuple):
    """A fit with Gaussians of one `sd`. A lower `score` is better."""

    score: float
    sd: float
    centres: Floats
    amplitudes: Floats
    covariance_factor: Floats  # F, where the amplitudes' covariance is F.T @ F


def deconvolve_segment(
    signal: Floats,
    kernel: Kernel,
    step_s: float,
    noise: float,
    widest_sd: float,
    output_range: range,
) -> DeconvolvedSegment:
    """Deconvolve `kernel` from `signal`, which has a step of `step_s` and a noise SD of `noise`.

    Gaussian SDs are tried from `widest_sd` points downwards, and the fits are averaged by score.
    Only Gaussians centred in `output_range` contribute. Both results are shifted by the kernel's
    delay, rounded to whole points, to align with `signal`.
    """
    block = max(1, int(widest_sd / 12), -(-signal.size // _MAX_ROWS))
    rows = compute_block_means(signal, block)
    basis = _GaussianBasis(kernel, step_s, signal.size, block)
    # The baseline is a free line, so it is projected out of the data and of each Gaussian.
    line_basis = np.linalg.qr(np.vander(np.linspace(-1, 1, rows.size), 2)).Q.T
    row_noise = noise / np.sqrt(block)
    weighted_rows = (rows - line_basis @ rows @ line_basis) / row_noise
    trials: list[_BasisFit] = []
    sd = widest_sd
    min_sd = max(_MIN_SD_POINTS * block, signal.size / _MAX_GAUSSIANS / _SPACING_SDS)
    while not trials or (sd >= min_sd and not _has_passed_optimum(trials)):
        sd = max(sd, min_sd)
        centres = np.arange(0, signal.size, _SPACING_SDS * sd)
        design = basis.evaluate_broadened(sd, centres)
        design -= design @ line_basis.T @ line_basis
        design /= row_noise
        trials.append(_fit_amplitudes(design, weighted_rows, sd, centres))
        sd *= _SD_STEP_RATIO
    scores = np.array([trial.score for trial in trials])
    weights = np.exp(-(scores - scores.min()) / 2)
    weighted_trials = [
        (trial_weight / weights[weights > 0.01].sum(), candidate)
        for trial_weight, candidate in zip(weights, trials, strict=True)
        if trial_weight > 0.01
    ]
    deconvolved_trials = []
    reconvolved = np.zeros(signal.size)
    for weight, trial in weighted_trials:
        amplitudes = np.where(
            (trial.centres >= output_range.start) & (trial.centres < output_range.stop),
            trial.amplitudes,
            0,
        )
        deconvolved, trial_reconvolved = basis.synthesize_signals(
            trial.sd, trial.centres, amplitudes
        )
        deconvolved_trials.append(deconvolved)
        reconvolved += weight * trial_reconvolved
    deconvolved = np.array([weight for weight, _ in weighted_trials]) @ np.array(deconvolved_trials)
    apex = int(np.abs(deconvolved).argmax())
    variance = 0.0
    for (weight, trial), trial_deconvolved in zip(weighted_trials, deconvolved_trials, strict=True):
        apex_weights = np.exp(-0.5 * ((apex - trial.centres) / trial.sd) ** 2)
        variance += weight * (
            (trial_deconvolved[apex] - deconvolved[apex]) ** 2
            + np.sum((trial.covariance_factor @ apex_weights) ** 2)
        )
    return DeconvolvedSegment(
        deconvolved, reconvolved, float(np.sqrt(variance) / max(abs(deconvolved[apex]), 1e-300))
    )


def _has_passed_optimum(trials: list[_BasisFit]) -> bool:
    """Return True if the last three `trials` did not improve on the best score."""
    return int(np.argmin([trial.score for trial in trials])) < len(trials) - 3


def _fit_amplitudes(design: Floats, rows: Floats, sd: float, centres: Floats) -> _BasisFit:
    """Fit the Gaussians' amplitudes by iterative reweighting.

    `design` has one Gaussian along each of its rows. It and `rows` are in units of the noise SD.
    """
    gram = design @ design.T
    right_hand_side = design @ rows
    max_response = max(design.max(), -design.min())
    next_prior_sds = np.full(centres.size, np.abs(rows).max() / max_response / 2)
    margin = _NEIGHBOUR_WEIGHTS.size // 2
    for _ in range(_REWEIGHTINGS):
        prior_sds = next_prior_sds
        information = gram * prior_sds
        information *= prior_sds[:, None]
        information.flat[:: centres.size + 1] += 1
        # The checks and copies of `cho_factor` and `cho_solve` would triple the time.
        factor, solution, status = lapack.dposv(
            information.T, prior_sds * right_hand_side, lower=True, overwrite_a=True
        )
        if status:
            raise np.linalg.LinAlgError(f"information is not positive definite: {status=}")
        amplitudes = prior_sds * solution
        next_prior_sds = np.abs(np.convolve(amplitudes, _NEIGHBOUR_WEIGHTS)[margin:-margin])
    inverse_factor = np.tril(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0])
    residual = rows - amplitudes @ design
    effective_dof = centres.size - np.vdot(inverse_factor, inverse_factor)
    score = float(residual @ residual + _PENALTY_PER_DOF * effective_dof)
    return _BasisFit(score, sd, centres, amplitudes, inverse_factor * prior_sds)


class _GaussianBasis:
    """Unit-height Gaussians, before and after convolution with the instrument response."""

    def __init__(self, kernel: Kernel, step_s: float, size: int, block: int) -> None:
        """Prepare for a segment of `size` points, which is fitted in means of `block` points."""
        self._size = size
        self._block = block
        self._fft_size = fft.next_fast_len(2 * size + int(2 * kernel.length_s / step_s), real=True)
        frequencies = fft.rfftfreq(self._fft_size)
        self._angular_frequencies = 2 * np.pi * frequencies
        delay_compensation = np.exp(1j * self._angular_frequencies * round(kernel.delay_s / step_s))
        self._response = kernel.compute_spectrum(self._fft_size, step_s) * delay_compensation
        self._block_response = self._response * np.sinc(frequencies * block) / np.sinc(frequencies)

    def _compute_gaussian_spectrum(self, sd: float) -> Floats:
        return sd * np.sqrt(2 * np.pi) * np.exp(-0.5 * (self._angular_frequencies * sd) ** 2)

    def evaluate_broadened(self, sd: float, centres: Floats) -> Floats:
        """Return the block means of a broadened Gaussian of `sd` points at each of `centres`."""
        oversampling = max(1, int(60 / sd))  # for accurate linear interpolation
        spectrum = self._compute_gaussian_spectrum(sd) * self._block_response
        curve = oversampling * fft.fftshift(fft.irfft(spectrum, oversampling * self._fft_size))
        # Each Gaussian samples `curve` at one stride, so it has a single interpolation weight.
        stride = oversampling * self._block
        starts = ((self._block - 1) / 2 - centres) * oversampling + curve.size // 2
        indices = starts.astype(int)
        window_size = (self._size // self._block - 1) * stride + 1
        windows = sliding_window_view(np.append(curve, curve[-1]), window_size)[:, ::stride]
        before = windows[indices]
        design = windows[indices + 1]
        design -= before
        design *= (starts - indices)[:, None]
        design += before
        return design

    def synthesize_signals(
        self, sd: float, centres: Floats, amplitudes: Floats
    ) -> tuple[Floats, Floats]:
        """Return the sum of the Gaussians, before and after convolution with the response."""
        margin = int(7 * sd) + 1
        indices = centres.astype(int)[:, None] + np.arange(-margin, margin + 1)
        gaussians = amplitudes[:, None] * np.exp(-0.5 * ((indices - centres[:, None]) / sd) ** 2)
        deconvolved = np.bincount(
            indices.ravel() % self._fft_size, gaussians.ravel(), self._fft_size
        )
        reconvolved = fft.irfft(fft.rfft(deconvolved) * self._response, self._fft_size)
        return deconvolved[: self._size], reconvolved[: self._size]
