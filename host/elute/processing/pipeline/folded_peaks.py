"""Merges the two lobes of a calibrated compound's folded (M or W) peak into one peak."""

from collections.abc import Sequence
from dataclasses import replace

from elute.model.memo import memoize
from elute.processing.integration.folds import Fold, find_folded_peak
from elute.processing.integration.integrate import Integration
from elute.processing.integration.measure import MeasuredPeak


@memoize
def search_for_fold(integration: Integration, fold: Fold) -> MeasuredPeak | None:
    """Return the folded peak in `integration` that `fold` describes, or None.

    The search is centred on the expected retention time and then, because retention drifts, on the
    nearest valley.
    """
    expected_index = integration.grid.get_index(fold.rt_s)
    valleys = [
        (peak.last, peak.last - peak.first)
        for peak in integration.peaks
        if peak.code[1] == "V" and fold.sign * peak.height >= fold.min_lobe_height
    ]
    nearby_valleys = sorted(
        (
            center_index
            for center_index, width_points in valleys
            if abs(center_index - expected_index) < width_points / 2
        ),
        key=lambda index: abs(index - expected_index),
    )
    for index, is_valley in [
        (round(expected_index), False),
        *((index, True) for index in nearby_valleys[:1]),
    ]:
        if peak := find_folded_peak(
            integration.grid.signal,
            integration.signal_range,
            index,
            expected_index,
            fold,
            is_valley,
        ):
            return peak
    return None


def merge_folded_peaks(
    integration: Integration, folds: Sequence[Fold], expected_rt_s: Sequence[float]
) -> Integration:
    """Return `integration` with the lobes of each of `folds` replaced by a single peak.

    Lobes that span more than one of `expected_rt_s` are separate compounds, and are not merged.
    """
    for fold in folds:
        merged_peak = search_for_fold(integration, fold)
        if merged_peak is None:
            continue
        upper_indices = (merged_peak.profile >= 0.3 * abs(merged_peak.height)).nonzero()[0]
        start_s, end_s = (
            integration.grid.get_time_s(merged_peak.first + int(index))
            for index in upper_indices[[0, -1]]
        )
        if sum(start_s <= rt_s <= end_s for rt_s in expected_rt_s) > 1:
            continue
        other_peaks = [
            peak
            for peak in integration.peaks
            if not merged_peak.first <= peak.apex <= merged_peak.last
        ]
        peaks = sorted([*other_peaks, merged_peak], key=lambda peak: peak.apex)
        integration = replace(
            integration,
            peaks=peaks,
            busy=[*integration.busy, (merged_peak.first, merged_peak.last)],
        )
    return integration
