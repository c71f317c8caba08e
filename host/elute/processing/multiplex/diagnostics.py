"""Tests of the decoding model: a record is a linear sum of copies of one chromatogram.

Each test models one violation and measures how much of the record it explains.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import fft
from scipy.ndimage import median_filter, uniform_filter1d

from elute.model.trace import Floats
from elute.processing.multiplex.downsampling import downsample_record
from elute.processing.multiplex.least_squares import Solution
from elute.processing.multiplex.main_peaks import PeakRegion, find_main_peaks
from elute.processing.multiplex.record import MultiplexRecord
from elute.processing.multiplex.regression import BLOCKS_PER_PEAK, SegmentRegression
from elute.processing.signal.windows import compute_block_means

_SIGNIFICANCE_SDS = 6.0
_MIN_SIZE_CHANGE = 0.05
_MIN_NONLINEARITY = 0.005  # fraction of the signal's SD
_MIN_INJECTION_DEFICIT = 0.02
_MIN_EXPLAINED_FRACTION = 0.4  # of the variance outside the main peaks
_TREND_DEGREE = 3


class Nonlinearity(NamedTuple):
    """The component of the record that is not proportional to the injected amount."""

    fraction: float  # of the signal's SD
    signal: Floats  # for FM, over the solution's points


class _PeakRegressors(NamedTuple):
    """Functions of the main peaks' predicted signals. The lists hold reduced signals."""

    total: Floats  # the sum of the predicted signals, not reduced
    trends: list[Floats]  # for each peak, its signal times each power of time
    linear: list[Floats]  # for each peak, its signal, shift and linear trend
    overload: list[Floats]


def _choose_block_size(regions: list[PeakRegion]) -> int:
    """Return the averaging block size, in points, for the narrowest of `regions`."""
    return max(1, min(region.width for region in regions) // BLOCKS_PER_PEAK)


def measure_relative_residual(
    record: MultiplexRecord, solution: Solution, regions: list[PeakRegion]
) -> float:
    """Return the RMS residual of `solution` in excess of noise, relative to the fitted signal.

    Both are measured at the width of the narrowest of `regions`. Returns 0 if not significant.
    """
    block = min((region.width for region in regions), default=max(2, record.lags // 200))
    size = solution.end - solution.first
    if solution.residual_dof < 12 * block:
        return 0.0

    def compute_difference_power(signal: Floats) -> float:
        return float(np.mean(np.diff(compute_block_means(signal, block)) ** 2))

    noise_power = 2 * record.noise**2 / block
    # Detector noise is seldom white, so also estimate it from residual components narrower than a
    # peak.
    fine_block = max(1, block // 4)
    fast_noise_power = (
        np.mean(np.diff(compute_block_means(solution.residual, fine_block), 2) ** 2)
        / 3
        * fine_block
        / block
    )
    noise_power = max(noise_power, float(fast_noise_power) * size / solution.residual_dof)
    # The baseline before the first peak elutes gives a third estimate.
    baseline_end = int(
        record.injections[0] + 0.5 * min((region.first for region in regions), default=0)
    )
    if baseline_end > 8 * block and not solution.first:
        noise_power = max(
            noise_power,
            min(compute_difference_power(record.signal[:baseline_end]), 100 * noise_power),
        )
    residual_power = compute_difference_power(solution.residual) * size / solution.residual_dof
    explained = record.signal[solution.first : solution.end] - solution.drift - solution.residual
    signal_power = compute_difference_power(
        np.where(record.usable[solution.first : solution.end], explained, 0)
    )
    return (
        float(np.sqrt((residual_power - noise_power) / max(signal_power, 1e-300)))
        if residual_power > 5 * noise_power
        else 0.0
    )


def find_wrapped_peaks(
    record: MultiplexRecord, solution: Solution, regions: list[PeakRegion], period: float
) -> list[PeakRegion]:
    """Return the `regions` whose peaks elute one `period` later than decoded.

    Such a peak is absent from the first period of `record`.
    """
    downsampled = downsample_record(record, solution.chromatogram, regions)
    record, chromatogram, factor = downsampled
    period /= factor
    converted_regions = downsampled.convert_regions(regions)
    end = min(record.signal.size, int(record.injections[0] + 4 * period))
    segment = SegmentRegression(record, 0, end, _choose_block_size(converted_regions))
    on_time = record.build_convolution(0, end)
    late = replace(record, injections=record.injections + period).build_convolution(0, end)
    rows = [
        segment.reduce_signal(convolution.apply_to_range(chromatogram, region.first, region.end))
        for region in converted_regions
        for convolution in (on_time, late)
    ]
    remainder = on_time.apply_forward(_zero_regions(chromatogram, converted_regions))
    regression = segment.fit_regressors([*rows, segment.reduce_signal(remainder)])
    return [
        region
        for index, region in enumerate(regions)
        if regression.coefficients[2 * index + 1] > max(0.5, regression.coefficients[2 * index])
        and regression.compute_significance(slice(2 * index + 1, 2 * index + 2)) > _SIGNIFICANCE_SDS
    ]


def find_late_peak(
    record: MultiplexRecord, solution: Solution, regions: list[PeakRegion], max_lag: int
) -> int | None:
    """Return the lag of a peak between `record.lags` and `max_lag` in the residual, or None."""
    extended = replace(record, lags=max_lag)
    coverage = extended.count_lag_coverage(solution.first, solution.end)
    if max_lag < record.lags + 20 or coverage[record.lags] < 4:
        return None
    correlation = extended.build_convolution(solution.first, solution.end).apply_transpose(
        solution.residual
    )
    block = min((region.width for region in regions), default=max(2, record.lags // 200))
    correlation = np.abs(uniform_filter1d(correlation / np.sqrt(np.maximum(coverage, 1)), block))[
        record.lags :
    ]
    correlation = correlation[coverage[record.lags :] >= 4]
    index = int(correlation.argmax())
    is_significant = correlation[index] > _SIGNIFICANCE_SDS * np.median(correlation) / 0.6745
    height = correlation[index] / np.sqrt(coverage[record.lags + index])
    return (
        record.lags + index
        if is_significant and height > 0.002 * solution.chromatogram.max()
        else None
    )


def find_ripple_period(solution: Solution, regions: list[PeakRegion]) -> float | None:
    """Return the period in points of a ripple outside `regions` of `solution`, or None.

    Ripple that is synchronous with the pattern, such as a pump's, survives decoding.
    """
    remainder = _zero_regions(solution.chromatogram, regions)
    power = np.abs(fft.rfft(remainder)) ** 2
    baseline_indices = np.flatnonzero(remainder)
    if baseline_indices.size < max(40, remainder.size / 3):
        return None
    frequency_bin = 4 + int(
        (power / (median_filter(power, 9) + 1e-300) * np.sqrt(power))[4:].argmax()
    )
    phases = 2 * np.pi * frequency_bin * baseline_indices / remainder.size
    design = np.column_stack((np.sin(phases), np.cos(phases), np.ones(baseline_indices.size)))
    smooth = uniform_filter1d(
        remainder[baseline_indices], max(1, remainder.size // frequency_bin // 6)
    )
    residual = smooth - design @ np.linalg.lstsq(design, smooth)[0]
    mad_before, mad_after = (
        np.median(np.abs(values - np.median(values))) for values in (smooth, residual)
    )
    is_negligible = mad_before < 1e-3 * np.abs(solution.chromatogram).max()
    return (
        remainder.size / frequency_bin if mad_after < mad_before / 2 and not is_negligible else None
    )


class LinearityTests:
    """Regressions of the record, from index `first`, on each main peak's predicted signal."""

    def __init__(
        self, record: MultiplexRecord, chromatogram: Floats, regions: list[PeakRegion], first: int
    ) -> None:
        minor_regions = find_main_peaks(_zero_regions(chromatogram, regions))
        downsampled = downsample_record(record, chromatogram, regions)
        self._record, self._chromatogram, factor = downsampled
        self._original_regions = regions
        self._regions = downsampled.convert_regions(regions)
        self._span = first // factor, self._record.signal.size
        block = _choose_block_size(self._regions)
        self._block_noise_variance = record.noise**2 / (block * factor)
        self._segment = SegmentRegression(self._record, *self._span, block)
        self._convolution = self._record.build_convolution(*self._span)
        self._scaled_time = np.linspace(-1, 1, self._span[1] - self._span[0])
        remainder = _zero_regions(self._chromatogram, self._regions)
        minor_signals = (
            self._convolution.apply_to_range(remainder, region.first, region.end)
            for region in downsampled.convert_regions(minor_regions)
        )
        self._minor_peak_rows = [self._segment.reduce_signal(signal) for signal in minor_signals]

    def _predict_peak_signals(self) -> Iterator[Floats]:
        """Return each main peak's predicted contribution to the record."""
        return (
            self._convolution.apply_to_range(self._chromatogram, region.first, region.end)
            for region in self._regions
        )

    def _generate_overload_terms(self, peak_signal: Floats) -> Iterator[Floats]:
        """Yield the signals that column overload would add to one peak's `peak_signal`."""
        signal = uniform_filter1d(
            peak_signal - peak_signal.mean(), _choose_block_size(self._regions)
        )
        yield np.gradient(signal**2)
        # FM subtracts these terms, so needs higher orders
        if self._record.is_fm:
            yield np.gradient(signal**3)
            yield np.gradient(np.gradient(signal**2))

    @cached_property
    def _peak_regressors(self) -> _PeakRegressors:
        """The regressors of all tests, from one prediction of each peak's signal."""
        reduce_signal = self._segment.reduce_signal
        regressors = _PeakRegressors(np.zeros(self._scaled_time.size), [], [], [])
        for signal in self._predict_peak_signals():
            regressors.total[:] += signal
            trends = [reduce_signal(signal)]
            product = signal.copy()
            for _ in range(_TREND_DEGREE):
                product *= self._scaled_time
                trends.append(reduce_signal(product))
            regressors.trends.extend(trends)
            regressors.linear.extend((trends[0], reduce_signal(np.gradient(signal)), trends[1]))
            regressors.overload.extend(map(reduce_signal, self._generate_overload_terms(signal)))
        return regressors

    def find_size_changes(self) -> Iterator[tuple[PeakRegion, float]]:
        """Yield each main peak whose size changed during the run, with its range over its mean."""
        segment = self._segment
        term_count = _TREND_DEGREE + 1
        (first, end) = self._span
        rows = self._peak_regressors.trends
        remainder = self._convolution.apply_forward(
            _zero_regions(self._chromatogram, self._regions)
        )
        regression = segment.fit_regressors([*rows, segment.reduce_signal(remainder)])
        for index, region in enumerate(self._regions):
            start_fraction = max(
                0, (self._record.injections[0] + region.end - first) / (end - first)
            )
            sample_times = np.linspace(2 * start_fraction - 1, 1, 20)[1:-1]
            sizes = polyval(
                sample_times, regression.coefficients[index * term_count : (index + 1) * term_count]
            )
            fraction = float(np.ptp(sizes) / max(np.abs(sizes).mean(), 1e-300))
            significance = regression.compute_significance(
                slice(index * term_count + 1, (index + 1) * term_count)
            )
            if fraction > _MIN_SIZE_CHANGE and significance > _SIGNIFICANCE_SDS:
                yield self._original_regions[index], fraction

    def fit_nonlinearity(self) -> Nonlinearity | None:
        """Return the nonlinear component of the record, or None if it is not significant.

        Detector nonlinearity adds the signal's square; column overload adds that square's
        derivative.
        """
        segment = self._segment
        regressors = self._peak_regressors
        total = regressors.total
        squared_total = (total - total.mean()) ** 2

        def generate_terms() -> Iterator[Floats]:
            yield squared_total
            for signal in self._predict_peak_signals():
                yield from self._generate_overload_terms(signal)

        # Model peak shifts and sample drift separately: neither is nonlinearity.
        coefficients = self._fit_candidate_terms(
            regressors.linear, [segment.reduce_signal(squared_total), *regressors.overload]
        )
        if coefficients is None:
            return None
        signal = sum(
            map(np.multiply, coefficients, generate_terms(), strict=True), np.zeros(total.size)
        )
        fraction = float(segment.reduce_signal(signal).std() / segment.reduce_signal(total).std())
        return Nonlinearity(fraction, signal) if fraction > _MIN_NONLINEARITY else None

    def measure_injection_deficit(self) -> float:
        """Return the fraction by which injections after the shortest gaps are smaller, or 0."""
        record = self._record
        gaps = np.diff(record.injections, prepend=-np.inf)
        is_short_gap = gaps < 1.5 * gaps.min()
        if record.is_fm or not 0.1 < is_short_gap.mean() < 0.9:
            return 0.0
        short_gap_convolution = record.build_convolution(*self._span, is_short_gap.astype(float))
        # The ghost peaks lie a few slots from each peak, so try narrow regions first.
        narrow_regions = [
            region._replace(
                first=max(region.first, region.apex - region.width),
                end=min(region.end, region.apex + 2 * region.width),
            )
            for region in self._regions
        ]
        for regions in (narrow_regions, self._regions):
            main_peaks = self._chromatogram - _zero_regions(self._chromatogram, regions)
            all_rows, short_gap_rows = (
                self._segment.reduce_signal(convolution.apply_forward(main_peaks))
                for convolution in (self._convolution, short_gap_convolution)
            )
            coefficients = self._fit_candidate_terms([all_rows], [short_gap_rows])
            if coefficients is not None and -coefficients[0] > _MIN_INJECTION_DEFICIT:
                return float(-coefficients[0])
        return 0.0

    def _fit_candidate_terms(
        self, base_rows: list[Floats], candidate_rows: list[Floats]
    ) -> Floats | None:
        """Return the coefficients of `candidate_rows` if they explain enough residual, else
        None.

        Minor peaks may be real rather than ghosts, so they are added to `base_rows` one at a time,
        tallest first.
        """
        threshold = _MIN_EXPLAINED_FRACTION
        coefficients = None
        for count in range(len(self._minor_peak_rows) + 1):
            peak_rows = base_rows + self._minor_peak_rows[:count]
            null_fit = self._segment.fit_regressors(peak_rows)
            regression = self._segment.fit_regressors(peak_rows + candidate_rows)
            fraction = (null_fit.residual_mean_square - regression.residual_mean_square) / max(
                null_fit.residual_mean_square - self._block_noise_variance, 1e-300
            )
            if (
                min(fraction, 1) > threshold
                and regression.compute_significance(slice(len(peak_rows), None)) > _SIGNIFICANCE_SDS
            ):
                threshold = 1.1 * min(fraction, 1)
                coefficients = regression.coefficients[len(peak_rows) :]
        return coefficients


def _zero_regions(chromatogram: Floats, regions: list[PeakRegion]) -> Floats:
    """Return a copy of `chromatogram` with `regions` set to zero."""
    remainder = chromatogram.copy()
    for region in regions:
        remainder[region.first : region.end] = 0
    return remainder
