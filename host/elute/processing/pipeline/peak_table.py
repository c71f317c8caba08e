"""Builds the peak table from an integration: times in seconds, names, flags and metrics."""

import math
from collections.abc import Sequence

import numpy as np

from elute.model.flags import sort_flags
from elute.model.ladder import Ladder
from elute.model.memo import memoize
from elute.model.method import Method
from elute.model.result import Outline, Peak, add_flags, update_peak
from elute.model.trace import Span, Trace
from elute.processing.identification.identify import identify_measured_peaks
from elute.processing.identification.result import Identification
from elute.processing.integration.flags import compute_flags
from elute.processing.integration.integrate import Integration
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.integration.shape_outliers import find_shape_outliers
from elute.processing.signal.grid import Grid
from elute.processing.suitability.baseline import Baseline
from elute.processing.suitability.blank_noise import measure_blank_noise
from elute.processing.suitability.column_metrics import add_column_metrics
from elute.processing.suitability.shape import measure_peak_shapes


def build_peak_table(
    integration: Integration,
    baseline: Baseline,
    noise_blank: Grid | None,
    trace: Trace,
    method: Method,
) -> tuple[list[Peak], Identification]:
    """Return a `Peak` for every peak of `integration`, reported or not, and the identification.

    Noise for S/N is measured in `noise_blank` if possible, and otherwise in `baseline`. `trace`
    supplies the suspect spans, and `method` the compounds and column parameters.
    """
    identification = identify_measured_peaks(integration, method.compounds)
    manual_indices = _apply_manual_names(identification, integration, method)
    peaks = list(_measure_peaks(integration, baseline, noise_blank, trace.suspect, method._ladder))
    for index, name in identification.name_by_peak.items():
        peaks[index] = update_peak(peaks[index], name=name)
    for flag, indices in ("ambiguous", identification.ambiguous_peaks), ("manual", manual_indices):
        for index in indices:
            peaks[index] = add_flags(peaks[index], [flag])
    return add_column_metrics(peaks, method), identification


@memoize
def _measure_peaks(
    integration: Integration,
    baseline: Baseline,
    noise_blank: Grid | None,
    suspect_spans: Sequence[Span],
    ladder: Ladder | None,
) -> list[Peak]:
    """Return the peaks of `integration`, with the fields that do not depend on their names."""
    grid = integration.grid
    rt_s = np.array([grid.get_time_s(peak.apex) for peak in integration.peaks])
    areas = np.array([peak.area * grid.step_s for peak in integration.peaks])
    is_reported = np.array([peak.is_reported for peak in integration.peaks], dtype=bool)
    total_area = areas[is_reported & (areas > 0)].sum()
    shapes = measure_peak_shapes(integration.peaks)
    flag_sets = [
        compute_flags(peak, shape.width, grid, integration.spikes, suspect_spans)
        for peak, shape in zip(integration.peaks, shapes, strict=True)
    ]
    for index in find_shape_outliers(integration.peaks, shapes, flag_sets):
        flag_sets[index].add("unresolved")
    peaks = []
    for index, peak in enumerate(integration.peaks):
        shape = shapes[index]
        flags = flag_sets[index]
        noise, noise_source = _measure_noise(peak.apex, shape.width, grid, baseline, noise_blank)
        area = areas.item(index)
        signed_step_s = math.copysign(grid.step_s, area) if area else 0.0
        # A fitted component has the range of its parent, which may exceed its own area.
        inner_area = area - signed_step_s * min(peak.less, abs(peak.area))
        area_low, area_high = sorted((inner_area, area + signed_step_s * peak.more))
        peaks.append(
            Peak(
                name=None,
                rt_s=float(rt_s[index]),
                start_s=grid.get_time_s(peak.limits[0]),
                end_s=grid.get_time_s(peak.limits[1]),
                height=peak.height,
                area=area,
                area_sd=float(peak.area_sd * grid.step_s),
                area_low=float(area_low),
                area_high=float(area_high),
                area_percent=float(100 * area / total_area)
                if is_reported[index] and area > 0
                else None,
                baseline_code=peak.code,
                flags=sort_flags(flags),
                width_s=shape.width and shape.width * grid.step_s,
                asymmetry=shape.asymmetry,
                tailing=shape.tailing,
                peak_to_valley=shape.peak_to_valley,
                signal_to_noise=2 * abs(peak.height) / noise if noise else None,
                noise_source=noise_source,
                fit_shape=peak.shape,
                base_width_s=shape.base_width and shape.base_width * grid.step_s,
                centroid_s=shape.moments and grid.get_time_s(shape.moments[0]),
                variance_s2=shape.moments and shape.moments[1] * grid.step_s**2,
                skewness=shape.moments and shape.moments[2],
                retention_index=ladder.compute_index(float(rt_s[index])) if ladder else None,
            )
        )
    return peaks


def _measure_noise(
    apex_index: float,
    width_points: float | None,
    grid: Grid,
    baseline: Baseline,
    noise_blank: Grid | None,
) -> tuple[float | None, str | None]:
    """Return the peak-to-peak noise for a peak's S/N, and its source: "blank" or "run"."""
    if not width_points:
        return None, None
    if noise_blank:
        rt_s = grid.get_time_s(apex_index)
        if noise := measure_blank_noise(noise_blank, rt_s, width_points * grid.step_s):
            return noise, "blank"
    if noise := baseline.measure_noise_near(apex_index, width_points):
        return noise, "run"
    return None, None


def _apply_manual_names(
    identification: Identification, integration: Integration, method: Method
) -> set[int]:
    """Apply the manual naming edits to `identification`, and return the affected peak indices."""
    canonical_names = {compound.name.casefold(): compound.name for compound in method.compounds}
    manual_indices = set()
    for naming in integration.namings:
        sample_index = integration.grid.get_index(naming.at_s)
        candidates = [
            index
            for index, peak in enumerate(integration.peaks)
            if peak.is_reported and peak.first <= sample_index <= peak.last
        ]
        if candidates:
            manual_indices.add(
                peak_index := min(
                    candidates, key=lambda index: abs(integration.peaks[index].apex - sample_index)
                )
            )
            identification.assign_manually(
                peak_index, naming.name and canonical_names.get(naming.name.casefold(), naming.name)
            )
    return manual_indices


@memoize
def build_outlines(integration: Integration, grid: Grid) -> tuple[Outline, ...]:
    """Return the outline of each reported peak of `integration`."""
    return tuple(build_outline(peak, grid) for peak in integration.peaks if peak.is_reported)


def build_outline(peak: MeasuredPeak, grid: Grid) -> Outline:
    """Return the times, baseline and signal of `peak`, whose indices refer to `grid`."""
    time_s = grid.start_s + grid.step_s * np.arange(peak.first, peak.last + 1, dtype=float)
    top = peak.baseline + np.sign(peak.area) * peak.profile
    return Outline(time_s, peak.baseline, top, peak.noise, peak.slow_noise)
