"""Synovec's running integration (ch. 6): in the baseline-corrected integral, a peak is a step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elute.model.result import RunningIntegral, Step
from elute.model.trace import Floats
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.signal.grid import Grid

_MIN_WINDOW_POINTS = 60  # Synovec's; three SDs of the median peak are used if that is longer
_MIN_PLATEAU_POINTS = 6
_BURIED_CUTOFF_FRACTION = 0.011  # relative height at three SDs, where Synovec's steps end
_CUTOFF_FRACTION = 0.003  # of the peak height; the area below it is negligible


class _Line(NamedTuple):
    mean_index: float
    mean: float
    slope: float

    def evaluate(self, indices: NDArray[np.intp] | float) -> Floats:
        return np.asarray(self.mean + self.slope * (indices - self.mean_index))


def _fit_line(indices: NDArray[np.intp], signal: Floats) -> _Line:
    """Return the least-squares line through `signal` at `indices`, of which there are several."""
    values = signal[indices]
    mean_index = float(indices.mean())
    mean = float(values.mean())
    offsets = indices - mean_index
    return _Line(mean_index, mean, float(offsets @ (values - mean) / (offsets @ offsets)))


def compute_running_integral(grid: Grid, peaks: Sequence[MeasuredPeak]) -> RunningIntegral | None:
    """Return the running integral of `grid` with a step for each of `peaks`.

    Returns None if there is too little baseline. For a board's run, the samples and interpolated
    gaps add up to the board's own sum.
    """
    size = grid.signal.size
    is_baseline = np.ones(size, bool)
    is_noise_valid = ~grid.missing
    modelled = np.zeros(size)
    spans = [_find_peak_span(peak) for peak in peaks]
    for peak, (first, last) in zip(peaks, spans, strict=True):
        is_baseline[first : last + 1] = False
        if "buried" in peak.flags:
            modelled[peak.first : peak.last + 1] += peak.profile
        else:
            is_noise_valid[peak.first : peak.last + 1] = False
    baseline_indices = np.flatnonzero(is_baseline)
    if baseline_indices.size < 2 * _MIN_PLATEAU_POINTS:
        return None
    baseline = _fit_line(baseline_indices, grid.signal)
    adjusted = grid.signal - baseline.evaluate(np.arange(size))
    integral = np.cumsum(adjusted) * grid.step_s
    window = max(_MIN_WINDOW_POINTS, round(1.27 * np.median([peak.width for peak in peaks] or [0])))
    span_table = np.array(spans, int).reshape(-1, 2)
    steps = [
        _measure_step(grid, integral, peak, spans[index], np.delete(span_table, index, 0), window)
        for index, peak in enumerate(peaks)
    ]
    noise = np.where(is_noise_valid, adjusted - modelled, np.nan)[: size // window * window]
    time_s = grid.get_times_s() + grid.step_s / 2
    return RunningIntegral(
        time_s, integral, tuple(steps), window, _measure_noise_increase(noise, window, grid.step_s)
    )


def compute_improvement_factor(area: float, height: float, noise_increase_s: float) -> float:
    """Return the S/N of the step (`area`) over that of the peak (`height`): Synovec's eq. 75.

    `noise_increase_s` is the ratio of the integrated noise to the original noise.
    """
    return area / height / noise_increase_s


def _find_peak_span(peak: MeasuredPeak) -> tuple[int, int]:
    """Return the first and last indices at which `peak` exceeds its cutoff height."""
    cutoff = _BURIED_CUTOFF_FRACTION if "buried" in peak.flags else _CUTOFF_FRACTION
    above = np.flatnonzero(peak.profile >= cutoff * peak.profile.max())
    first, last = above[[0, -1]].tolist() if above.size else (0, peak.profile.size - 1)
    return peak.first + first, peak.first + last


def _measure_noise_increase(noise: Floats, window: int, step_s: float) -> float | None:
    """Return the mean SD of integrated `noise` per `window`, over that of `noise` (eqs. 68-71)."""
    windows = noise.reshape(-1, window)
    windows = windows[np.isfinite(windows).all(axis=1)]
    noise_sd = windows.std(axis=1, ddof=1).mean() if len(windows) >= 2 else 0
    return (
        float(windows.cumsum(axis=1).std(axis=1, ddof=1).mean() * step_s / noise_sd)
        if noise_sd
        else None
    )


def _measure_step(
    grid: Grid,
    integral: Floats,
    peak: MeasuredPeak,
    span: tuple[int, int],
    other_spans: NDArray[np.intp],
    window: int,
) -> Step | None:
    """Return the step at the apex between lines fitted to the plateaus; None for a fused peak."""
    first, last = span
    plateau_points = max(window, (last - first) // 2)
    other_firsts, other_lasts = other_spans.T
    start = int(other_lasts[other_firsts <= first].max(initial=max(0, first - plateau_points)))
    max_stop = min(integral.size, last + plateau_points)
    stop = int(other_firsts[other_lasts >= last].min(initial=max_stop))
    if min(first - start, stop - last) < max(_MIN_PLATEAU_POINTS, peak.width / 4):
        return None
    before = _fit_line(np.arange(start, first), integral)
    after = _fit_line(np.arange(last, stop), integral)
    ends = [(before, start), (before, peak.apex), (after, peak.apex), (after, stop - 1)]
    return Step(
        tuple(grid.get_time_s(position + 0.5) for _, position in ends),
        tuple(float(line.evaluate(position)) for line, position in ends),
    )
