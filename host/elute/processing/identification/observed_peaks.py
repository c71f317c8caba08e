"""The properties of a run's peaks that identification uses."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from elute.model.flags import SATURATED
from elute.model.memo import memoize
from elute.model.trace import Floats
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.signal.grid import Grid

_EDGE_HEIGHT_FRACTION = 0.1  # as for the asymmetry factor
# A Gaussian's width at that height ÷ its width at half height.
_GAUSSIAN_WIDTH_RATIO = math.sqrt(math.log(_EDGE_HEIGHT_FRACTION) / math.log(0.5))
MIN_OVERLOAD_ASYMMETRY = 1.8  # below this, overload moves the apex by under half a peak width
_MIN_WIDTH_POINTS = 4  # at half height; fewer give neither a width nor an asymmetry
_MIN_EDGE_SIGNAL_TO_NOISE = 30  # puts the edge's level three SDs above the baseline
_SATURATED_TOP_FRACTION = 0.9  # of the height; the true apex may be anywhere above it


class ObservedPeak(NamedTuple):
    rt_s: float
    area: float
    width_s: float | None = None  # at half height
    edge_offset_s: float = 0.0  # from the apex to the stable edge; 0 unless it may be overloaded
    rt_sd_s: float = 0.0  # of the apex, if its top is saturated


class IntegratedPeaks(Protocol):
    """The part of an `Integration` that identification reads."""

    @property
    def peaks(self) -> Sequence[MeasuredPeak]: ...

    @property
    def grid(self) -> Grid: ...


@memoize
def observe_peaks(
    integration: IntegratedPeaks, nominal_rts_s: Sequence[float]
) -> dict[int, ObservedPeak]:
    """Return the reported peaks by index, or none if no compound has a nominal time."""
    if not nominal_rts_s:
        return {}
    return {
        index: _observe_peak(peak, integration.grid, nominal_rts_s)
        for index, peak in enumerate(integration.peaks)
        if peak.is_reported
    }


def _observe_peak(peak: MeasuredPeak, grid: Grid, nominal_rts_s: Sequence[float]) -> ObservedPeak:
    rt_s = grid.get_time_s(peak.apex)
    area = peak.area * grid.step_s
    height = abs(peak.height)
    if not peak.flags & SATURATED:
        width, edge_offset = measure_flanks(
            peak.profile, peak.apex - peak.first, height, peak.noise
        )
        return ObservedPeak(rt_s, area, width and width * grid.step_s, edge_offset * grid.step_s)
    top_indices = peak.first + np.flatnonzero(peak.profile >= _SATURATED_TOP_FRACTION * height)
    start_s = grid.get_time_s(top_indices[0] - 0.5)
    end_s = grid.get_time_s(top_indices[-1] + 0.5)
    covered_rts_s = [time_s for time_s in nominal_rts_s if start_s <= time_s <= end_s]
    if len(covered_rts_s) == 1:
        rt_s = covered_rts_s[0]
    return ObservedPeak(rt_s, area, rt_sd_s=(end_s - start_s) / math.sqrt(12))


def measure_flanks(
    profile: Floats, apex: float, height: float, noise: float
) -> tuple[float | None, float]:
    """Return the half-height width of `profile`, and the offset from `apex` to its stable edge.

    Both are in points. Overload steepens one flank and moves the apex towards it, while the other
    flank still ends where a dilute peak's would. The stable edge is that flank at a tenth of the
    height. Its offset is positive for tailing, negative for fronting, and 0 for a symmetric peak.
    """
    front, tail = _measure_half_widths(profile, apex, height / 2)
    if front + tail < _MIN_WIDTH_POINTS:
        return None, 0.0
    is_front_resolved = profile[0] < height / 2
    is_tail_resolved = profile[-1] < height / 2
    width = front + tail if is_front_resolved and is_tail_resolved else None
    if height < _MIN_EDGE_SIGNAL_TO_NOISE * noise:
        return width, 0.0
    # The steep flank is extrapolated from half height, because a neighbour often hides its base.
    front_base, tail_base = _measure_half_widths(profile, apex, _EDGE_HEIGHT_FRACTION * height)
    if is_front_resolved and tail_base > MIN_OVERLOAD_ASYMMETRY * _GAUSSIAN_WIDTH_RATIO * front:
        return width, tail_base
    if is_tail_resolved and front_base > MIN_OVERLOAD_ASYMMETRY * _GAUSSIAN_WIDTH_RATIO * tail:
        return width, -front_base
    return width, 0.0


def _measure_half_widths(profile: Floats, apex: float, level: float) -> tuple[float, float]:
    """Return the extent of `profile` above `level` before and after `apex`, to half a point."""
    split_index = max(0, math.ceil(apex))
    offset = apex - (split_index - 0.5)
    is_above = profile > level
    front_count = int(np.count_nonzero(is_above[:split_index]))
    tail_count = int(np.count_nonzero(is_above[split_index:]))
    return front_count + offset, tail_count - offset
