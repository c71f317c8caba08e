"""Searches the baseline of an integrated trace for weak peaks and adds them to the result."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from elute.model.trace import Floats
from elute.processing.integration.events import is_reported
from elute.processing.integration.integrate import Integration
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.signal.gaussian import WIDTH_SDS
from elute.processing.signal.noise import estimate_point_noise, estimate_quantization_step
from elute.processing.signal.windows import compute_block_means, find_true_runs
from elute.processing.trace_level.matched_filters import MIN_SD_POINTS, Gaussians
from elute.processing.trace_level.search import PeakSearch
from elute.processing.trace_level.widths import PeakWidths, predict_log_width

_MAX_POINTS = 100_000  # a longer trace is block-averaged
_MIN_BASELINE_POINTS = 60
_MIN_BASELINE_FRACTION = 0.1
_WEAK_AREA_SDS = 15  # below this, a matched filter measures a peak better than integration does
_DEFAULT_PLATE_COUNT = 1000  # low, because a wider peak gives a conservative upper limit
_PEAK_EXTENT_SDS = 3.5


@dataclass(frozen=True)
class BaselineSearchResult:
    """The integration with detected peaks added, and the state needed for upper limits."""

    integration: Integration
    search: PeakSearch
    block_size: int
    widths: PeakWidths  # of the peaks that are present
    rejected_features: Gaussians  # significant features that were not accepted as peaks

    def estimate_width_s(self, rt_s: float) -> float:
        """Return a conservatively large half-height width for a peak at `rt_s`."""
        step_s = self.block_size * self.integration.grid.step_s
        prediction = predict_log_width(self.widths, rt_s / step_s)
        if prediction and prediction[1] < 0.7:
            return float(WIDTH_SDS * step_s * np.exp(sum(prediction)))
        return WIDTH_SDS * rt_s / _DEFAULT_PLATE_COUNT**0.5

    def compute_upper_limit(self, start_s: float, end_s: float, width_s: float) -> float | None:
        """Return the 95% upper limit on the area of a peak with its apex from `start_s` to
        `end_s`.

        `width_s` is its half-height width. Returns None if another feature could conceal the peak.
        """
        grid = self.integration.grid
        first, last = (grid.get_index(time_s) / self.block_size for time_s in (start_s, end_s))
        sd = max(MIN_SD_POINTS, width_s / WIDTH_SDS / grid.step_s / self.block_size)
        extents = 2 * (self.rejected_features.sds + sd)
        if (
            (self.rejected_features.centres + extents > first)
            & (self.rejected_features.centres - extents < last)
        ).any():
            return None  # the peak could be part of a rejected feature
        limit = self.search.compute_upper_limit(first, last, sd)
        return limit and limit * self.block_size * grid.step_s


def search_baseline(integration: Integration, false_peaks: float) -> BaselineSearchResult | None:
    """Search `integration` for peaks below the integrator's threshold.

    `false_peaks` is the allowed mean number of false detections per run. Returns None if there is
    too little baseline.
    """
    grid = integration.grid
    block = -(-integration.grid.signal.size // _MAX_POINTS)
    weak = [peak for peak in integration.peaks if _is_weak_peak(peak, block)]
    strong = [peak for peak in integration.peaks if not _is_weak_peak(peak, block)]
    masked = _build_peak_mask(strong, grid.missing)
    # The search cannot detect a weak peak that overlaps the mask, so keep it as integrated.
    overlapping = [peak for peak in weak if masked[peak.first : peak.last + 1].any()]
    strong = strong + overlapping
    masked = _build_peak_mask(strong, grid.missing)
    size = masked.size // block * block
    signal = compute_block_means(grid.signal, block)
    masked = masked[:size].reshape(-1, block).max(1)
    baseline_count = np.count_nonzero(~masked)
    if baseline_count < max(
        _MIN_BASELINE_POINTS, _MIN_BASELINE_FRACTION * masked.size
    ) or not np.ptp(signal[~masked]):
        return None
    baseline_range = float(np.ptp(signal[~masked]))
    min_noise = max(
        0.29 * estimate_quantization_step(grid.signal) / np.sqrt(block), 1e-7 * np.ptp(grid.signal)
    )
    interpolated = _interpolate_masked(signal, masked)
    search = PeakSearch(interpolated, masked, max(min_noise, 1e-7 * baseline_range), false_peaks)
    start = grid.start_s / grid.step_s / block
    reference_peaks = [
        peak
        for peak in strong
        if not peak.flags - {"fitted"} and peak.height > 20 * peak.noise and peak.width > 2
    ]
    reference_widths = PeakWidths(
        np.array([peak.apex / block + start for peak in reference_peaks]),
        np.log([peak.width / block / WIDTH_SDS for peak in reference_peaks]),
        np.full(len(reference_peaks), 0.05),
    )
    peaks, area_sds = search.measure_peaks(reference_widths, start)
    is_accepted = _has_straight_baseline(interpolated, peaks)
    for index, (centre, sd) in enumerate(zip(peaks.centres, peaks.sds, strict=True)):
        # reject glitches far narrower than a peak
        if prediction := predict_log_width(reference_widths, centre + start):
            is_accepted[index] &= np.log(2 * sd) > prediction[0] - 3 * prediction[1]
    peaks = peaks.select_peaks(is_accepted)
    area_sds = area_sds[is_accepted]
    centres = (peaks.centres + 0.5) * block - 0.5
    buried = _build_buried_peaks(
        grid.signal, centres, peaks.sds * block, peaks.areas * block, area_sds * block
    )
    for peak in buried:
        peak.is_reported = is_reported(peak, grid, integration.settings)
    features = search.features
    is_peak = (
        np.abs(features.centres - peaks.centres[:, None]) < features.sds + peaks.sds[:, None]
    ).max(axis=0, initial=False)
    rejected = features.select_peaks(~is_peak | (features.areas < 0))
    # Keep a weak integrated peak that coincides with a rejected positive feature.
    rejected_centres = block * rejected.centres[rejected.areas > 0]
    strong += [
        peak
        for peak in weak
        if ((peak.first < rejected_centres) & (rejected_centres < peak.last)).any()
        and not any(peak.first < buried_peak.apex < peak.last for buried_peak in buried)
    ]
    detected_widths = PeakWidths(peaks.centres + start, np.log(peaks.sds), area_sds / peaks.areas)
    return BaselineSearchResult(
        replace(
            integration,
            peaks=sorted(strong + buried, key=lambda peak: peak.apex),
            busy=[*integration.busy, *((peak.first, peak.last) for peak in buried)],
        ),
        search,
        block,
        PeakWidths(*map(np.concatenate, zip(reference_widths, detected_widths, strict=True))),
        rejected,
    )


def _is_weak_peak(peak: MeasuredPeak, block: int) -> bool:
    """Return True if a matched filter would measure `peak` better than integration did."""
    return (
        0 < peak.area < _WEAK_AREA_SDS * peak.area_sd
        and peak.height < 3 * _WEAK_AREA_SDS * peak.slow_noise
        and not peak.flags & {"manual", "rider", "clipped", "fitted"}
        and peak.width > 2 * MIN_SD_POINTS * block
    )


def _build_peak_mask(peaks: list[MeasuredPeak], missing: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the mask `missing` with `peaks` and a margin around each also set."""
    masked = missing.copy()
    for peak in peaks:
        # A tall peak's tail stays above the noise beyond its integration limits.
        margin = int(
            peak.width * np.clip(np.log10(abs(peak.height) / peak.slow_noise + 1) - 1, 0.3, 3)
        )
        masked[max(0, peak.first - margin // 2) : peak.last + margin + 1] = True
    return masked


def _interpolate_masked(signal: Floats, masked: NDArray[np.bool_]) -> Floats:
    """Return `signal` with each `masked` run replaced by a line between the adjacent means."""
    interpolated = signal.copy()
    for first, end in find_true_runs(masked):
        side_points = int(np.clip((end - first) // 8, 3, 60))
        sides = slice(max(0, first - side_points), first), slice(end, end + side_points)
        levels = [signal[side][~masked[side]].mean() for side in sides if (~masked[side]).any()]
        interpolated[first:end] = np.linspace(levels[0], levels[-1], end - first)
    return interpolated


def _has_straight_baseline(signal: Floats, peaks: Gaussians) -> NDArray[np.bool_]:
    """Return, for each of `peaks`, whether its height exceeds the baseline's local curvature."""
    residual = signal.copy()
    noise = estimate_point_noise(signal)
    index = np.arange(signal.size)
    heights = peaks.areas / peaks.sds / np.sqrt(2 * np.pi)
    for centre, sd, height in zip(peaks.centres, peaks.sds, heights, strict=True):
        window = index[max(0, int(centre - 6 * sd)) : int(centre + 6 * sd) + 1]
        residual[window] -= height * np.exp(-0.5 * ((window - centre) / sd) ** 2)
    is_straight = np.ones(heights.size, dtype=bool)
    for peak_index, (centre, sd) in enumerate(zip(peaks.centres, peaks.sds, strict=True)):
        window = index[max(0, int(centre - 4 * sd)) : int(centre + 4 * sd) + 2]
        curvature = Polynomial.fit(window, residual[window], 3)(window) - Polynomial.fit(
            window, residual[window], 1
        )(window)
        is_straight[peak_index] = np.ptp(curvature) < heights[peak_index] + 12 * noise / np.sqrt(
            window.size
        )
    return is_straight


def _build_buried_peaks(
    signal: Floats, centres: Floats, sds: Floats, areas: Floats, area_sds: Floats
) -> list[MeasuredPeak]:
    """Return each Gaussian as a peak flagged "buried". Positions and widths are in trace points."""
    residual = signal.copy()
    shapes = []
    for centre, sd, area in zip(centres, sds, areas, strict=True):
        extent = _PEAK_EXTENT_SDS * sd
        index = np.arange(max(0, int(centre - extent)), min(signal.size, int(centre + extent) + 2))
        height = float(area / sd / np.sqrt(2 * np.pi))
        shapes.append((index, height, height * np.exp(-0.5 * ((index - centre) / sd) ** 2)))
        residual[index] -= shapes[-1][2]
    noise = estimate_point_noise(signal)
    peaks = []
    for (index, height, profile), centre, sd, area, area_sd in zip(
        shapes, centres, sds, areas, area_sds, strict=True
    ):
        baseline = Polynomial.fit(index, residual[index], 1)(index)
        slow_noise = float(area_sd / np.sqrt(2 * sd * np.sqrt(np.pi)))
        peaks.append(
            MeasuredPeak(
                int(index[0]),
                int(index[-1]),
                float(centre),
                height,
                float(area),
                float(area_sd),
                "FF",
                {"buried"},
                baseline,
                profile,
                noise,
                slow_noise,
                shape="gaussian",
            )
        )
    return peaks
