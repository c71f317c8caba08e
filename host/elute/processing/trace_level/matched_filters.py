"""Gaussian matched filters for coloured noise, in the DCT domain. Lengths are in points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import brentq

from elute.model.trace import Floats
from elute.processing.signal.covariance import compute_covariance

MIN_SD_POINTS = 1.5
_MAX_SD_FRACTION = 1 / 25  # of the trace: anything wider is drift
_SD_STEP_RATIO = 1.25
_MIN_CLEARANCE_SDS = 2.5  # from the trace's ends, and from what is masked
_MIN_THRESHOLD_SDS = 2.0
# Floor on the effective trial count, relative to the narrowest filter's, because the noise is least
# well known at the widest scales.
_MIN_TRIALS_RATIO = 1 / 20
_BAND_SDS = 7  # a Gaussian's transform is negligible above the frequency _BAND_SDS / sd


class Gaussians(NamedTuple):
    """Gaussian peaks as parallel arrays."""

    centres: Floats
    sds: Floats
    areas: Floats

    def select_peaks(self, selection: object) -> Gaussians:
        """Return the peaks at `selection`: a slice, a mask or an index array."""
        return Gaussians(*(values[selection] for values in self))  # type: ignore[call-overload]

    def append_peaks(self, other: Gaussians) -> Gaussians:
        """Return a new collection of these peaks followed by `other`."""
        return Gaussians(*map(np.concatenate, zip(self, other, strict=True)))


NO_GAUSSIANS = Gaussians(np.empty(0), np.empty(0), np.empty(0))


ThresholdFunction = Callable[[Any], Floats]  # maps SDs to detection thresholds


class MatchedFilterBank:
    """Matched filters for a range of widths.

    In every method, `coefficients` is a signal's DCT and `weights` is each one's inverse variance.
    """

    def __init__(self, clearance: Floats) -> None:
        """`clearance` is each point's distance from the nearest trace end or masked point."""
        self.size = clearance.size
        self._clearance = clearance
        self._frequencies = np.pi * np.arange(clearance.size) / clearance.size
        self.slope = fft.dct(np.linspace(-1, 1, clearance.size), norm="ortho")
        self.max_sd = max(
            2 * MIN_SD_POINTS,
            min(_MAX_SD_FRACTION * clearance.size, clearance.max() / _MIN_CLEARANCE_SDS),
        )
        sd_count = int(np.log(self.max_sd / MIN_SD_POINTS) / np.log(_SD_STEP_RATIO)) + 2
        self._sds = np.geomspace(MIN_SD_POINTS, self.max_sd, sd_count)

    def _get_passband(self, sd: float) -> Floats:
        """Return the frequencies at which a Gaussian of `sd` is not negligible."""
        return self._frequencies[: int(_BAND_SDS / sd / self._frequencies[1]) + 2]

    def transform_peaks(self, peaks: Gaussians) -> Floats:
        """Return the DCT of the sum of `peaks`."""
        total = np.zeros(self.size)
        for centre, sd, area in zip(*peaks, strict=True):
            frequencies = self._get_passband(sd)
            total[: frequencies.size] += area * self._compute_basis(frequencies, centre, sd)[0]
        return total

    def _compute_basis(
        self, frequencies: Floats, centre: float, sd: float
    ) -> tuple[Floats, Floats]:
        """Return the DCT of a unit-area Gaussian and its sine counterpart.

        The transforms of the Gaussian's derivative and of a step follow from the latter.
        """
        envelope = np.sqrt(2 / self.size) * np.exp(-0.5 * (frequencies * sd) ** 2)
        return envelope * np.cos(frequencies * (centre + 0.5)), envelope * np.sin(
            frequencies * (centre + 0.5)
        )

    def has_clearance(self, centre: float, sd: float) -> bool:
        """Return True if `centre` is at least 2 `sd` from the trace ends and masked points."""
        return bool(self._clearance[int(np.clip(round(centre), 0, self.size - 1))] >= 2 * sd)

    def estimate_areas(
        self, coefficients: Floats, weights: Floats, sd: float
    ) -> tuple[Floats, float]:
        """Return the area estimate for a peak of `sd` at each point, and its SD given the
        baseline.
        """
        envelope = np.exp(-0.5 * (self._get_passband(sd) * sd) ** 2)
        weighted = weights[: envelope.size] * envelope
        precision = float(weighted @ envelope) / self.size
        correlation = fft.idct(weighted * coefficients[: envelope.size], n=self.size, norm="ortho")
        return correlation / precision, precision**-0.5

    def scan_widths(
        self, coefficients: Floats, weights: Floats, threshold: ThresholdFunction
    ) -> tuple[Floats, Floats]:
        """Return each point's best score over all widths, divided by `threshold`, and that
        width.
        """
        best_scores = np.zeros(self.size)
        widths = np.zeros(self.size)
        for sd in self._sds:
            areas, area_sd = self.estimate_areas(coefficients, weights, sd)
            area_sd *= float(threshold(sd))
            is_better = (np.abs(areas) > np.abs(best_scores) * area_sd) & (
                self._clearance >= _MIN_CLEARANCE_SDS * sd
            )
            best_scores[is_better] = areas[is_better] / area_sd
            widths[is_better] = sd
        return best_scores, widths

    def compute_threshold(self, weights: Floats, false_peaks: float) -> ThresholdFunction:
        """Return thresholds, in SDs, that noise exceeds `false_peaks` times per run.

        After Siegmund and Worsley (1995). Narrow filters make more independent trials and so get
        higher thresholds: each octave of width contributes a similar number of false peaks.
        """
        position_trials = []
        scale_trials = []
        for sd in self._sds:
            squares = (self._get_passband(sd) * sd) ** 2
            spectrum = weights[: squares.size] * np.exp(-squares)
            mean = float(spectrum @ squares / spectrum.sum())
            position_trials.append(
                np.count_nonzero(self._clearance >= _MIN_CLEARANCE_SDS * sd) * np.sqrt(mean) / sd
            )
            scale_trials.append(np.sqrt(spectrum @ (squares - mean) ** 2 / spectrum.sum()))
        log_sds = np.log(self._sds)
        threshold_reduction = 2 * np.log(
            max(position_trials[0], 1)
            / np.maximum(position_trials, position_trials[0] * _MIN_TRIALS_RATIO + 1e-9)
        )

        def compute_thresholds(max_threshold: float) -> Floats:
            return np.sqrt(
                np.maximum(max_threshold**2 - threshold_reduction, _MIN_THRESHOLD_SDS**2)
            )

        def count_excess_false_peaks(max_threshold: float) -> float:
            """Return the expected count of regions above the threshold, minus `false_peaks`."""
            tails = np.exp(-(compute_thresholds(max_threshold) ** 2) / 2) / (2 * np.pi)
            interior = (
                np.multiply(position_trials, compute_thresholds(max_threshold)) / np.sqrt(2 * np.pi)
                + 1
            )
            boundary = (position_trials[0] * tails[0] + position_trials[-1] * tails[-1]) / 2
            return float(
                np.trapezoid(interior * scale_trials * tails, log_sds) + boundary - false_peaks
            )

        max_threshold = (
            brentq(count_excess_false_peaks, _MIN_THRESHOLD_SDS, 20)
            if count_excess_false_peaks(_MIN_THRESHOLD_SDS) > 0
            else _MIN_THRESHOLD_SDS
        )
        thresholds = compute_thresholds(float(max_threshold))
        return lambda sds: np.asarray(np.interp(sds, self._sds, thresholds))

    def fit_peaks(
        self, coefficients: Floats, weights: Floats, peaks: Gaussians, max_iterations: int
    ) -> tuple[Gaussians, Floats]:
        """Return `peaks` refitted together with a baseline slope, and the SDs of their areas.

        If `max_iterations` is 0, the centres and widths are fixed.
        """
        centres = peaks.centres.copy()
        sds = peaks.sds.copy()
        count = peaks.sds.size
        if not count:
            return NO_GAUSSIANS, np.empty(0)
        frequencies = self._get_passband(0.7 * sds.min())
        root_weights = np.sqrt(weights[: frequencies.size])
        # The information on the slope from higher frequencies is one extra observation.
        weighted_high_slope = weights[frequencies.size :] * self.slope[frequencies.size :]
        slope_precision = np.sqrt(weighted_high_slope @ self.slope[frequencies.size :])
        observations = np.append(
            root_weights * coefficients[: frequencies.size],
            weighted_high_slope @ coefficients[frequencies.size :] / (slope_precision or 1),
        )
        slope = np.append(root_weights * self.slope[: frequencies.size], slope_precision)
        # A few damped Gauss-Newton steps. A SciPy solver would stop elsewhere, and so change the
        # areas and the false-peak rate, which is calibrated with this one.
        for iteration in range(max_iterations + 1):
            even, odd = self._compute_basis(frequencies, centres[:, None], sds[:, None])  # type: ignore[arg-type]
            linear = np.vstack((np.pad(root_weights * even, ((0, 0), (0, 1))), slope))
            amplitudes = _compute_design_covariance(linear) @ (linear @ observations)
            if not max_iterations:
                return Gaussians(centres, sds, amplitudes[:count]), np.sqrt(
                    np.diag(_compute_design_covariance(linear))[:count]
                )
            scale = root_weights * (amplitudes[:count] * sds)[:, None] * frequencies
            shape_jacobian = np.vstack((-scale * odd, -scale * even * frequencies * sds[:, None]))
            jacobian = np.vstack((np.pad(shape_jacobian, ((0, 0), (0, 1))), linear))
            covariance = _compute_design_covariance(jacobian)
            step = np.clip(
                (covariance @ (jacobian @ (observations - amplitudes @ linear)))[: 2 * count],
                -0.4,
                0.4,
            )
            if iteration == max_iterations or np.abs(step).max() < 0.01:
                break
            centres = np.clip(centres + 0.8 * step[:count] * sds, 0, self.size - 1)
            sds = np.clip(sds * np.exp(0.8 * step[count:]), MIN_SD_POINTS, self.max_sd)
        return Gaussians(centres, sds, amplitudes[:count]), np.sqrt(
            np.diag(covariance)[2 * count : -1]
        )

    def remove_slope(self, coefficients: Floats, weights: Floats) -> Floats:
        """Return `coefficients` minus the best-fitting linear baseline."""
        weighted = weights * self.slope
        return coefficients - self.slope * (weighted @ coefficients / (weighted @ self.slope))

    def is_baseline_step(
        self, coefficients: Floats, weights: Floats, centre: float, sd: float
    ) -> bool:
        """Return True if a baseline step or corner fits better than a peak of `sd` at `centre`."""
        frequencies = self._get_passband(sd / 2)[1:]
        band = slice(1, frequencies.size + 1)
        slope = self.slope[1 : frequencies.size + 1]

        def compute_score(shape: Floats) -> float:
            shape = shape - slope * (weights[band] @ (shape * slope)) / (weights[band] @ slope**2)
            return float(
                (weights[band] @ (shape * coefficients[band])) ** 2 / (weights[band] @ shape**2)
            )

        step_scores = []
        for position in centre + sd * np.linspace(-2, 2, 17):
            for width in (sd / 2, sd):
                even, odd = self._compute_basis(frequencies, position, width)
                step_scores += [
                    compute_score(odd / frequencies),
                    compute_score(even / frequencies**2),
                ]
        return max(step_scores) > compute_score(self._compute_basis(frequencies, centre, sd)[0])


def _compute_design_covariance(rows: Floats) -> Floats:
    return compute_covariance(rows @ rows.T, 1e-9)
