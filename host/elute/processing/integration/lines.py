"""Converts measured peaks to a result's plan: simplified polylines, in seconds."""

from collections.abc import Sequence

import numpy as np

from elute.model.plan import Line, Plan
from elute.model.trace import Floats
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.signal.grid import Grid

_TOLERANCE = 1e-4  # of the area


def build_plan(peaks: Sequence[MeasuredPeak], grid: Grid) -> Plan:
    baselines: list[Line] = []
    skims: list[Line] = []
    drops_s = []
    for peak in sorted(peaks, key=lambda peak: peak.limits):
        vertex_indices = _simplify_polyline(
            peak.baseline, _TOLERANCE * abs(peak.area) / peak.baseline.size
        )
        times_s = [grid.get_time_s(peak.first + index) for index in vertex_indices]
        times_s[0], times_s[-1] = map(grid.get_time_s, peak.limits)
        line = Line(tuple(times_s), tuple(peak.baseline[vertex_indices].tolist()))
        lines = skims if peak.is_raised else baselines
        if lines and (lines[-1].time_s[-1], lines[-1].signal[-1]) == (times_s[0], line.signal[0]):
            drops_s.append(times_s[0])
            previous = lines.pop()
            line = Line(previous.time_s + line.time_s[1:], previous.signal + line.signal[1:])
        lines.append(line)
    return Plan(tuple(baselines), tuple(drops_s), tuple(skims))


def _simplify_polyline(values: Floats, tolerance: float) -> list[int]:
    """Return the indices of the vertices that the Ramer-Douglas-Peucker algorithm keeps."""
    vertex_indices = [0, values.size - 1]
    spans = [(0, values.size - 1)]
    ramp = np.arange(values.size, dtype=float)
    while spans:
        start, end = spans.pop()
        if end - start < 2:
            continue
        slope = (values.item(end) - values.item(start)) / (end - start)
        deviations = np.abs(values[start:end] - values.item(start) - slope * ramp[: end - start])
        if deviations.item(max_index := int(deviations.argmax())) > tolerance and max_index:
            vertex_indices.append(start + max_index)
            spans += [(start, start + max_index), (start + max_index, end)]
    return sorted(vertex_indices)
