"""Shifts a blank's peaks to their retention times in the sample, before the blank is subtracted.

Only the peaks move: the blank's gradient, steps and noise keep their times. A peak is never scaled,
so the area that is subtracted does not change.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from elute.model.digest import hash_content
from elute.model.memo import Memo, memoize
from elute.model.method import DEFAULT_METHOD
from elute.model.trace import Floats
from elute.model.warnings import Code, CodedWarning, format_times
from elute.processing.integration.clusters import find_clusters
from elute.processing.integration.integrate import integrate
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.pipeline.blank_fit import (
    COELUTING_SIZE_RATIO,
    OVERLAPPING_WIDTHS,
    Cluster,
    ClusterModel,
    ShiftFit,
)
from elute.processing.signal.grid import Grid
from elute.processing.signal.noise import estimate_point_noise

_MIN_HEIGHT_SDS = 10  # a lower peak leaves no residue that would be detected
_MIN_APEX_FRACTION = 0.1  # of a cluster's height; an analyte may coincide with a lower peak
_MAX_PRECISE_OVERLAP = 0.05  # with more, a shift can leave over 2% of the height
_MIN_REPORTED_SHIFT_WIDTHS = 0.1  # smaller shifts are ordinary repeatability

# The farther a peak is from the blank's, the more evidence its identity needs. Within half a width
# the column does not separate them. Up to one width the sizes must agree. Beyond, a second peak
# must show the same drift.
_COELUTING_WIDTHS = 0.5
_OVERLAPPING_SIZE_RATIO = 1.1
_DRIFTED_SIZE_RATIO = 1.25
_DRIFT_TOLERANCE_WIDTHS = 0.2
_DRIFT_NEIGHBOUR_COUNT = 10  # clusters on each side that may confirm a drift

_blank_memo = Memo(max_size_bytes=20_000_000)  # the runs of a batch usually share one blank


@memoize
def align_blank(
    grid: Grid, blank: Floats, compound_rts_s: Sequence[float]
) -> tuple[Floats, tuple[CodedWarning, ...]]:
    """Return `blank` with its peaks at their times in the sample `grid`, and any warnings.

    `blank` is sampled at the times of `grid`. No peak is moved from elsewhere onto one of
    `compound_rts_s`, the retention times of the method's compounds.
    """
    difference = grid.signal - blank
    blank_grid = replace(grid, signal=blank)
    peaks = _blank_memo.get_or_compute(
        hash_content(blank_grid), lambda: integrate(blank_grid, DEFAULT_METHOD).peaks
    )
    models = [
        ClusterModel(cluster, difference)
        for cluster in _build_clusters(peaks, estimate_point_noise(difference))
    ]
    compound_indices = np.array([grid.get_index(rt_s) for rt_s in compound_rts_s])
    candidates = {
        model: [
            fit
            for fit in model.find_shifts()
            if not _is_on_compound(model.cluster, fit, compound_indices)
        ]
        for model in models
    }
    aligned = blank.copy()
    shifted = {}
    fitted_models = [model for model in models if candidates[model]]
    for index, model in enumerate(fitted_models):
        cluster = model.cluster
        nearby_models = fitted_models[
            max(0, index - _DRIFT_NEIGHBOUR_COUNT) : index + _DRIFT_NEIGHBOUR_COUNT + 1
        ]
        nearby = {other: candidates[other] for other in nearby_models}
        identified = [fit for fit in candidates[model] if _is_identified(model, fit, grid, nearby)]
        if not identified:
            continue
        fit = shifted[model] = min(identified, key=lambda fit: abs(fit.shift))
        margin = int(abs(fit.shift)) + 2
        first = max(0, cluster.first - margin)
        end = min(blank.size, cluster.first + cluster.profile.size + margin)
        indices = np.arange(first, end, dtype=float)
        aligned[first:end] += model.compute_profile(indices, fit.shift)
        aligned[first:end] -= model.compute_profile(indices, 0)
    return aligned, tuple(_generate_warnings(grid, grid.signal - aligned, candidates, shifted))


def _build_clusters(peaks: Sequence[MeasuredPeak], noise_sd: float) -> Iterator[Cluster]:
    """Yield the groups of `peaks` that share a limit or overlap, if tall enough for `noise_sd`."""
    for cluster in find_clusters(peaks):
        group = sorted(cluster, key=lambda peak: peak.first)
        tallest = max(group, key=lambda peak: abs(peak.height))
        if abs(tallest.height) < _MIN_HEIGHT_SDS * noise_sd:
            continue
        first = group[0].first
        profile = np.zeros(max(peak.last for peak in group) + 1 - first)
        previous_last = -1
        for peak in group:
            skipped = int(peak.first == previous_last)  # both sides of a drop hold its point
            span = slice(peak.first + skipped - first, peak.last + 1 - first)
            profile[span] += np.sign(peak.height) * peak.profile[skipped:]
            previous_last = peak.last
        min_height = _MIN_APEX_FRACTION * abs(tallest.height)
        apexes = np.array([peak.apex for peak in group if abs(peak.height) >= min_height])
        yield Cluster(first, profile, apexes, tallest.apex, max(2, tallest.width))


def _is_on_compound(cluster: Cluster, fit: ShiftFit, compound_indices: Floats) -> bool:
    """Return True if `fit` moves `cluster` from a distinct time to one of `compound_indices`."""
    if abs(fit.shift) <= _COELUTING_WIDTHS * cluster.width:
        return False
    targets = cluster.apexes + fit.shift
    return bool((np.abs(targets[:, None] - compound_indices) < abs(fit.shift) / 2).any())


def _is_identified(
    model: ClusterModel, fit: ShiftFit, grid: Grid, candidates: dict[ClusterModel, list[ShiftFit]]
) -> bool:
    """Return True if the sample's peak at `fit` is the blank's, given nearby `candidates`."""
    cluster = model.cluster
    distance_widths = abs(fit.shift) / cluster.width
    if not model.has_unshifted_residue:  # analytes alone explain the sample too
        return distance_widths <= _COELUTING_WIDTHS and model.is_exact(fit)
    if distance_widths <= _COELUTING_WIDTHS and fit.has_similar_size(COELUTING_SIZE_RATIO):
        return True
    if distance_widths <= OVERLAPPING_WIDTHS and fit.has_similar_size(_OVERLAPPING_SIZE_RATIO):
        return True
    if not fit.has_similar_size(_DRIFTED_SIZE_RATIO):
        return False
    other_fits = chain.from_iterable(
        ((other.cluster, other_fit) for other_fit in fits)
        for other, fits in candidates.items()
        if other is not model
    )
    for other, other_fit in other_fits:
        # Drift lies between a constant delay and one in proportion to the retention time.
        time_ratio = grid.get_time_s(cluster.apex) / max(grid.get_time_s(other.apex), grid.step_s)
        low, high = sorted((other_fit.shift, other_fit.shift * time_ratio))
        tolerance = _DRIFT_TOLERANCE_WIDTHS * cluster.width
        is_same_drift = low - tolerance <= fit.shift <= high + tolerance
        if is_same_drift and other_fit.has_similar_size(_DRIFTED_SIZE_RATIO):
            return True
    return False


def _is_precise(model: ClusterModel, fit: ShiftFit) -> bool:
    """Return True if `fit` is exact, and no analyte is close enough to bias its shift."""
    return model.is_exact(fit) and fit.overlap < _MAX_PRECISE_OVERLAP


def _generate_warnings(
    grid: Grid,
    difference: Floats,
    candidates: dict[ClusterModel, list[ShiftFit]],
    shifted: dict[ClusterModel, ShiftFit],
) -> Iterator[CodedWarning]:
    """Yield warnings for the `shifted` clusters, and for residues in the aligned `difference`."""
    if shifted_rts_s := [
        grid.get_time_s(model.cluster.apex)
        for model, fit in shifted.items()
        if abs(fit.shift) > _MIN_REPORTED_SHIFT_WIDTHS * model.cluster.width
    ]:
        max_shift_s = grid.step_s * max(abs(fit.shift) for fit in shifted.values())
        yield Code.BLANK_ALIGNED(
            f"The blank's peak at {format_times(shifted_rts_s)} was shifted by up to "
            f"{max_shift_s:.2g} s to match this run, and then subtracted."
        )
    if residue_rts_s := [
        grid.get_time_s(model.cluster.apex)
        for model, fits in candidates.items()
        if model.has_residue(difference)
        or (not _is_precise(model, shifted[model]) if model in shifted else fits)
    ]:
        yield Code.BLANK_RESIDUE(
            f"The blank's peak at {format_times(residue_rts_s)} differs from this run's in time, "
            "size or shape. Peaks near it may be residues of the subtraction, or have wrong "
            "areas. Use a blank that was recorded next to this run."
        )
