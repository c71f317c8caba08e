"""Multiscale curvature of a trace, with a noise estimate at each scale.

This is the undecimated B3-spline wavelet transform (the "à trous" algorithm of Holschneider and
others, 1989), which is shift-invariant. Only the coarsest scales are decimated, and they remain
heavily oversampled.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elute.model.trace import Floats
from elute.processing.signal.periodic import (
    Oscillation,
    classify_oscillation,
    is_row_without_baseline,
)
from elute.processing.signal.statistics import compute_quantile
from elute.processing.signal.windows import (
    compute_running_minimum,
    compute_running_sum,
    find_true_runs,
    pad_by_reflection,
)

_BLOCK_STEPS = 12  # a block then holds about 7 independent values
_MAX_BLOCKS = 4000  # shorter traces have a block starting at every point
# With less peak-free baseline, the noise is extrapolated from the finer scales.
_MIN_QUARTER_BLOCKS = 5
_MAX_STEP = 64
_JITTER_POINTS = 0.5  # sampling-time jitter
_MAX_RIPPLE_FRACTION = 5e-5  # of the signal range; larger ripple is treated as peaks
_MAX_RMS_RATIO = 3.5  # of pure noise to its lowest block RMS


class Scale(NamedTuple):
    """One level of the wavelet transform."""

    spacing: int  # decimation factor: trace points per point of this scale
    step: int  # approximate SD of the smoothing kernel, in points of this scale
    smooth: Floats
    curvature: Floats  # positive at an apex
    noise: Floats  # SD of `curvature` at each point


class SegmentNoise(NamedTuple):
    """The noise in the half-open range `first` to `end`, which has its own sampling rate."""

    first: int
    end: int
    densities: list[float]  # as in `NoiseModel`

    def get_level_density(self, level: int) -> float:
        """Return the density at `level`, or at the coarsest level that was estimated."""
        return self.densities[min(level, len(self.densities) - 1)]


@dataclass
class NoiseModel:
    """Noise by scale: `densities` holds the equivalent white-noise SD for steps of 1, 2, 4..."""

    local: Floats  # SD at each point where noise exceeds the baseline's; 0 elsewhere
    quantum: float
    densities: list[float] = field(default_factory=list)
    segments: Sequence[SegmentNoise] = ()
    # Where an oscillation that was treated as noise begins or ends like a row of peaks.
    ambiguous_ranges: list[tuple[int, int]] = field(default_factory=list)

    def get_density(self, width_points: float, index: float) -> float:
        """Return the equivalent white-noise SD for a feature of `width_points` at `index`."""
        level = min(max(0, int(math.log2(max(width_points, 1) / 4))), len(self.densities) - 1)
        local_sd = self.local.item(min(max(int(index), 0), self.local.size - 1))
        for segment in self.segments:
            if segment.first <= index < segment.end:
                local_sd = max(local_sd, segment.get_level_density(level))
        return max(self.densities[level], local_sd)

    def get_densities(self, widths_points: Floats, indices: Floats) -> Floats:
        """Return `get_density` for each of `widths_points`, whose last axis matches `indices`."""
        rows = widths_points.reshape(-1, indices.size).tolist()
        columns = indices.tolist()
        densities = [list(map(self.get_density, row, columns, strict=True)) for row in rows]
        return np.array(densities).reshape(widths_points.shape)

    def estimate_sd_of_mean(self, point_count: float, index: float) -> float:
        """Return the SD of the mean of `point_count` adjacent baseline points around `index`."""
        return self.get_density(point_count, index) / math.sqrt(max(point_count, 1))


def iterate_scales(
    signal: Floats,
    unfiltered: Floats,
    measured: NDArray[np.bool_],
    noise: NoiseModel,
    peak_sds: float,
) -> Iterator[Scale]:
    """Yield the scales of `signal` from fine to coarse, appending to `noise.densities`.

    Noise is estimated on `unfiltered`, because a filter may cover only part of the run, and only
    where the mask `measured` is True. Points whose curvature exceeds `peak_sds` noise SDs are
    excluded from the estimates at coarser scales.
    """
    signal_range = float(np.ptp(signal))
    min_density = max(0.3 * noise.quantum, 1e-7 * signal_range)
    max_noise = max(_estimate_max_noise(unfiltered), 0.002 * signal_range)
    is_baseline = measured.copy()
    has_baseline = not is_row_without_baseline(unfiltered)
    has_row = False
    growth = 1.3
    smooth = signal
    raw = unfiltered
    for level in range(max(1, int(math.log2(signal.size / 4)))):
        step = min(2**level, _MAX_STEP)
        white_gain = _get_white_noise_gain(level)
        if (spacing := 2**level // step) > 1:
            is_unfiltered = raw is smooth
            smooth = smooth[::2].copy()
            is_baseline = is_baseline[::2].copy()
            raw = smooth if is_unfiltered else raw[::2]
        coarser = _smooth_b3_spline(smooth, step)
        raw_coarser = coarser if raw is smooth else _smooth_b3_spline(raw, step)
        curvature = smooth - coarser
        raw_curvature = curvature if raw is smooth else raw - raw_coarser
        block = _BLOCK_STEPS * step
        stride = min(block // 4, raw_curvature.size // _MAX_BLOCKS + 1)
        block_rms, is_clean = _compute_block_rms(raw_curvature, is_baseline, block, stride)
        baseline_rms = (
            block_rms[is_clean & (block_rms > 0.01 * min_density * white_gain)] / white_gain
        )
        quarter_blocks = 4 * baseline_rms.size * stride / block
        if not level:
            density = (
                _estimate_typical_rms(baseline_rms, compute_quantile(baseline_rms, 0.1))
                if baseline_rms.size
                else min_density
            )
        else:
            previous_density = noise.densities[-1]
            density = previous_density * growth
            if (confidence := min(1.0, quarter_blocks / _MIN_QUARTER_BLOCKS - 1)) > 0:
                end_rms = [
                    _compute_rms(end) / white_gain
                    for end in (raw_curvature[: block // 2], raw_curvature[-block // 2 :])
                ]
                min_rms = min(
                    [
                        compute_quantile(baseline_rms, 0.01),
                        *(2 * end for end in end_rms if end > previous_density / 3),
                    ]
                )
                log_change = math.log(
                    _estimate_typical_rms(baseline_rms, max(min_rms, previous_density / 2))
                    / previous_density
                )
                # An estimate from few blocks is imprecise, so shrink small changes.
                log_change *= log_change**2 / (log_change**2 + 2.25 / quarter_blocks)
                # Limit the growth too: weak peaks in the blocks would inflate the estimate.
                log_change = min(log_change, math.log(growth) + quarter_blocks / 100)
                density = (
                    previous_density
                    * math.exp(confidence * log_change)
                    * growth ** (1 - confidence)
                )
                growth = min(max(density / previous_density, 1.0), 2.0)
        noise.densities.append(
            density := float(max(min(density, max_noise / white_gain), min_density))
        )

        # Sampling-time jitter gives an error proportional to the slope.
        sd = noise.local[::spacing].copy()
        for segment in noise.segments:
            segment_sd = sd[segment.first // spacing : segment.end // spacing + 1]
            np.maximum(segment_sd, segment.get_level_density(level), out=segment_sd)
        min_sd = max(density * white_gain, 0.06 * noise.quantum)
        jitter_sd = coarser[2:] - coarser[:-2]
        np.abs(jitter_sd, out=jitter_sd)
        jitter_sd *= _JITTER_POINTS / 2 / spacing
        np.maximum(sd[1:-1], jitter_sd, out=sd[1:-1])
        sd *= white_gain
        np.maximum(sd, min_sd, out=sd)
        if raw_curvature.size > 11 * block:  # persistent ripple, as on column bleed, is noise
            half_window = 3 * block // stride
            ripple = 1.5 * compute_running_minimum(
                pad_by_reflection(block_rms, half_window), 2 * half_window + 1
            )
            ripple = np.minimum(ripple, _MAX_RIPPLE_FRACTION * signal_range)
            if ripple.max() > 1.5 * min_sd:
                for first, end in _find_masked_runs(
                    block_rms, ripple, 1.5 * min_sd, 2 * half_window, peak_sds
                ):
                    span = (stride * first, min(stride * end + block, raw.size))
                    kind = classify_oscillation(raw, raw_curvature, *span, block)
                    if kind is Oscillation.PEAKS:
                        ripple[first:end] = 0
                        has_row = True
                    elif kind is Oscillation.AMBIGUOUS and not has_row:
                        noise.ambiguous_ranges.append((spacing * span[0], spacing * span[1]))
                np.maximum(sd, _interpolate_blocks(ripple, block, stride, sd.size), out=sd)
        yield Scale(spacing, step, smooth, curvature, sd)
        is_baseline &= np.abs(raw_curvature) < peak_sds * density * white_gain
        if not has_baseline:
            is_baseline[:] = False
        smooth = coarser
        raw = raw_coarser


def _interpolate_blocks(values: Floats, block: int, stride: int, size: int) -> Floats:
    """Return `size` points, interpolated between the centres of the sliding blocks of `values`."""
    first = block // 2
    last = first + stride * (values.size - 1)
    weights = np.arange(stride) / stride
    points = np.empty(max(size, last))
    points[:first] = values[0]
    points[last:] = values[-1]
    ends = np.array((values[:-1], values[1:] - values[:-1])).T
    np.matmul(ends, (np.ones(stride), weights), out=points[first:last].reshape(-1, stride))
    return points[:size]


def _find_masked_runs(
    block_rms: Floats, ripple: Floats, min_rms: float, min_size: int, peak_sds: float
) -> Iterator[tuple[int, int]]:
    """Yield the runs of `block_rms` above `min_rms` that `ripple`, as noise, would mostly hide.

    Runs of fewer than `min_size` values are skipped.
    """
    runs = find_true_runs(block_rms > min_rms)
    for first, end in runs[runs[:, 1] - runs[:, 0] >= min_size].tolist():
        max_ripple = ripple[first:end].max()
        hidden_count = np.count_nonzero(block_rms[first:end] < peak_sds * max_ripple)
        if max_ripple > min_rms and 2 * hidden_count > end - first:
            yield first, end


def _estimate_max_noise(signal: Floats) -> float:
    """Return an upper bound on the noise, from the spread of the lowest detrended points.

    Between crowded peaks the trace returns to one line more closely than noise would.
    """
    third = signal.size // 3
    first_minimum = int(signal[:third].argmin())
    last_minimum = signal.size - third + int(signal[-third:].argmin())
    indices = np.arange(0, signal.size, signal.size // 2000 + 1)
    detrended = (
        signal[indices]
        - (signal[last_minimum] - signal[first_minimum]) / (last_minimum - first_minimum) * indices
    )
    return 1.5 * (compute_quantile(detrended, 0.15) - float(detrended.min()))


def _estimate_typical_rms(block_rms: Floats, min_rms: float) -> float:
    """Return the median of `block_rms`, reduced if `min_rms` implies that most blocks hold
    peaks.
    """
    median_rms = compute_quantile(block_rms, 0.5)
    return min(1.05 * median_rms, min_rms * max(1.5, _MAX_RMS_RATIO**2 * min_rms / median_rms))


def _compute_rms(values: Floats) -> float:
    return math.sqrt(values @ values / values.size)


def _get_white_noise_gain(level: int) -> float:
    """Return the SD of the curvature at `level` for white noise of unit SD."""
    return (0.7235, 0.2854, 0.1779)[level] if level < 3 else 0.1222 / 2 ** ((level - 3) / 2)


def _compute_block_rms(
    values: Floats, is_baseline: NDArray[np.bool_], block: int, stride: int
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the RMS of `values` in each sliding block, and whether the block is all baseline."""
    stride_count = values.size // stride
    strides_per_block = round(block / stride)
    if stride_count < strides_per_block:
        return np.empty(0), np.empty(0, bool)
    strides = values[: stride_count * stride].reshape(stride_count, stride)
    squares = np.einsum("ij,ij->i", strides, strides)
    # einsum reduces short rows several times faster than `any` does.
    is_peak = ~is_baseline[: stride_count * stride].reshape(stride_count, stride)
    has_peak = np.einsum("ij->i", is_peak)
    mean_squares = compute_running_sum(squares, strides_per_block) / (strides_per_block * stride)
    return np.sqrt(mean_squares), compute_running_minimum(~has_peak, strides_per_block)


def _smooth_b3_spline(values: Floats, step: int) -> Floats:
    """Return `values` smoothed by the B3-spline kernel with taps `step` points apart.

    Each end is mirrored about its local slope; plain mirroring would turn drift into a peak.
    """
    padding = 2 * step
    lag = max(1, step // 2)
    distances = np.arange(1.0, 2 * padding, 2)  # between a point and its mirror image
    pads = []
    for oriented in (values, values[::-1]):
        edge_values = oriented[: max(10, 4 * step + 1) : lag].tolist()
        rises = sorted(after - before for before, after in pairwise(edge_values))
        slope = rises[len(rises) // 2] / lag
        pads.append(oriented[:padding] - slope * distances)
    padded = np.concatenate((pads[0][::-1], values, pads[1]))
    for _ in range(4):  # binomial weights 1, 4, 6, 4, 1
        padded = padded[step:] + padded[:-step]
    padded *= 1 / 16
    return padded
