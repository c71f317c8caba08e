"""Distinguishes a row of similar peaks from ripple."""

import math
from collections.abc import Iterator, Sequence
from enum import Enum, auto

import numpy as np

from elute.model.trace import Floats
from elute.model.warnings import Code, CodedWarning
from elute.processing.signal.grid import Grid
from elute.processing.signal.statistics import compute_quantile

_MAX_QUIET_RATIO = 0.15  # curvature beside a row, over that inside; ripple fades more slowly
# Edge curvature of a row over that inside is 15 at 2.4 SDs' spacing. More is a tall neighbour.
_MAX_EDGE_RATIO = 20
# A row raises the mean by over half its SD, up to a spacing of 15 SDs. Ripple has zero mean.
_MIN_STEP_SDS = 0.5
_MAX_CREST_RATIO = 4  # top curvature over the upper quartile; under 3 for similar peaks
_MIN_SD_FRACTION = 0.25  # SD over range: 0.35 for a sinusoid, and far less for sparse peaks
_MIN_END_DEPTH = 0.03  # of a row's range, by which a baseline must lie under its valleys
_MAX_TEST_POINTS = 4000  # bounds the cost of a test that nearly every trace fails
_MIN_CYCLES = 8  # fewer are indistinguishable from wander
_MIN_PERIOD_POINTS = 5  # the narrowest peaks that can be resolved
_BANDWIDTH = 0.15  # relative; allows for uneven spacing
_MIN_POWER_FRACTION = 0.6  # in that band; white, filtered and 1/f² noise have under 0.4


class Oscillation(Enum):
    """What a persistent oscillation is."""

    RIPPLE = auto()
    PEAKS = auto()
    AMBIGUOUS = auto()


class _Edge(Enum):
    """How an oscillation begins or ends."""

    HIDDEN = auto()  # beyond an end of the trace
    NEIGHBOUR = auto()  # at a much taller peak
    RIPPLE = auto()  # gradually, or about the baseline
    PEAK = auto()  # abruptly, and to one side of the baseline


def classify_oscillation(
    smooth: Floats, curvature: Floats, first: int, end: int, block: int
) -> Oscillation:
    """Return the kind of the oscillation between the indices `first` and `end`.

    `smooth` and `curvature` are one wavelet scale, and `block` points hold a few periods.
    """
    magnitudes = np.abs(curvature[first:end])
    amplitude = compute_quantile(magnitudes, 0.75)
    is_convex = curvature[first:end][magnitudes > amplitude / 2] < 0
    if np.count_nonzero(is_convex[1:] != is_convex[:-1]) < 2 * _MIN_CYCLES:
        return Oscillation.RIPPLE
    size = smooth.size
    edges = {
        _classify_onset(smooth, curvature, first, end, block),
        _classify_onset(smooth[::-1], curvature[::-1], size - end, size - first, block),
    }
    if edges == {_Edge.PEAK}:
        is_uniform = compute_quantile(magnitudes, 0.98) < _MAX_CREST_RATIO * amplitude
        return Oscillation.PEAKS if is_uniform else Oscillation.RIPPLE
    if _Edge.PEAK not in edges or _Edge.RIPPLE in edges:
        return Oscillation.RIPPLE
    # One edge is weak evidence, because any peak next to ripple looks the same.
    if not find_dominant_period(curvature[first:end].clip(-2 * amplitude, 2 * amplitude)):
        return Oscillation.RIPPLE
    if _Edge.HIDDEN in edges:
        return Oscillation.AMBIGUOUS
    return Oscillation.PEAKS


def _classify_onset(smooth: Floats, curvature: Floats, first: int, end: int, block: int) -> _Edge:
    magnitudes = np.abs(curvature)
    amplitude = compute_quantile(magnitudes[first:end], 0.75)
    onset = first + int((magnitudes[first:end] > amplitude / 2).argmax())
    quiet_end = onset - block // 2
    quiet_first = max(0, quiet_end - block)
    if quiet_end - quiet_first < block // 4:
        return _Edge.HIDDEN
    inside = np.arange(onset + block // 2, min(end, onset + 3 * block))
    if inside.size < block or magnitudes[onset : inside[-1]].max() > _MAX_EDGE_RATIO * amplitude:
        return _Edge.NEIGHBOUR
    quiet = np.arange(quiet_first, quiet_end)
    if magnitudes[quiet].mean() > _MAX_QUIET_RATIO * amplitude:
        return _Edge.RIPPLE
    # Both lines are extrapolated to the onset, so that a gradient that begins there is no step.
    quiet_level = np.polyfit(quiet - onset, smooth[quiet], 1)[1]
    weights = np.sin(np.linspace(0, np.pi, inside.size))  # partial periods would tilt the line
    inside_line = np.polyfit(inside - onset, smooth[inside], 1, w=weights)
    oscillation_sd = np.std(smooth[inside] - np.polyval(inside_line, inside - onset))
    if inside_line[1] - quiet_level > _MIN_STEP_SDS * oscillation_sd:
        return _Edge.PEAK
    return _Edge.RIPPLE


def is_row_without_baseline(signal: Floats) -> bool:
    """Return True if a row of equal peaks fills `signal`, with only its feet at the ends.

    Both ends then lie below every valley, which they cannot do in ripple.
    """
    values = signal[:: signal.size // _MAX_TEST_POINTS + 1]
    heights = values - np.linspace(signal[0], signal[-1], values.size)
    margin = values.size // _MIN_CYCLES
    inside = heights[margin : values.size - margin]
    height_range = float(np.ptp(inside))
    if inside.min() <= _MIN_END_DEPTH * height_range:
        return False
    if inside.std() < _MIN_SD_FRACTION * height_range:
        return False
    if not (period := find_dominant_period(inside)):
        return False
    # An arched background is lower at the ends too, but it spans more than one period does.
    return bool(np.ptp(inside[: math.ceil(period)]) > height_range / 2)


def generate_row_warnings(grid: Grid, ranges: Sequence[tuple[int, int]]) -> Iterator[CodedWarning]:
    """Yield a warning if there are index `ranges` of `grid` that may be peaks or ripple."""
    if ranges:
        start_s = grid.get_time_s(min(first for first, _ in ranges))
        end_s = grid.get_time_s(min(max(end for _, end in ranges), grid.signal.size - 1))
        yield Code.PERIODIC_SIGNAL(
            f"The signal oscillates from {start_s:.0f} to {end_s:.0f} s. That may be ripple, or "
            "a row of small peaks that an end of the trace cuts off, so peaks there may be missing "
            "or false. Record for longer, or compare with a blank."
        )


def find_dominant_period(signal: Floats) -> float | None:
    """Return the period, in points, of an oscillation that dominates `signal`, or None."""
    highest_bin = signal.size // _MIN_PERIOD_POINTS
    if highest_bin <= _MIN_CYCLES:
        return None
    indices = np.arange(signal.size)
    detrended = signal - np.linspace(signal[0], signal[-1], signal.size)
    window = np.sin(np.pi * indices / signal.size) ** 2
    power = np.abs(np.fft.rfft((detrended - detrended.mean()) * window)) ** 2
    # Weighted by frequency, so that drift does not hide the line.
    bins = np.arange(_MIN_CYCLES, highest_bin)
    line = int(bins[(power[bins] * bins).argmax()])
    half_band = round(_BANDWIDTH * line)
    band_power = power[line - half_band : line + half_band + 1].sum()
    if band_power <= _MIN_POWER_FRACTION * power[line // 3 :].sum():
        return None
    return signal.size / line
