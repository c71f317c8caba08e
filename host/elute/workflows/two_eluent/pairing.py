"""Matches the peaks of each compound across the eluents, and solves each pair."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.warnings import Code
from elute.processing.two_eluent.elution_order import pair_by_elution_order
from elute.processing.two_eluent.matching import NO_PEAK, FixedPeaks, MatchResult, match_peaks
from elute.processing.two_eluent.solve import Calibrants
from elute.workflows.two_eluent.measured import MAX_PEAKS, Area, Measurements
from elute.workflows.two_eluent.outcome import Component, solve_component

Pair = Sequence[int | None]  # numbers from 1; 0 for no peak, and None to leave it open


def solve_peak_pairs(
    measurements: Measurements, calibrants: Calibrants, detector: str | None, pairs: Sequence[Pair]
) -> dict[str, Any]:
    """Return the fields of `TwoEluentResult`. Appends to `measurements.warnings`."""
    peak_counts = [len(eluent_peaks) for eluent_peaks in measurements.peaks]
    match_result = None
    ambiguous_thirds = set[int]()
    if not any(peak_counts):
        raise InputError("there is no unknown peak. Add the sample's rows, with amount empty.")
    if measurements.rows and len(peak_counts) == 2:
        if pairs:
            raise InputError(
                f"{format_parameter('pairs')} does not apply, as each row of this table is "
                "already a pair. Move the areas between rows instead."
            )
        rows = measurements.rows
        ambiguous_pairs = set[int]()
    elif max(peak_counts) > MAX_PEAKS or not min(peak_counts):
        raise InputError(
            f"the eluents have {' and '.join(map(str, peak_counts))} peaks, and each needs 1 to "
            f"{MAX_PEAKS}. Check the runs, or reject small peaks with min_area in a "
            f"{format_parameter('method')}."
        )
    elif len(peak_counts) == 2:
        fixed_pairs = _collect_fixed_pairs(measurements, pairs)
        rows, ambiguous_pairs = pair_by_elution_order(
            [np.array([peak.rt_s for peak in eluent_peaks]) for eluent_peaks in measurements.peaks],
            fixed_pairs,
        )
        if len(rows) > len(fixed_pairs) + 1:
            measurements.warnings.append(
                Code.PAIRING(
                    "The elution order was assumed to be the same in both eluents. If that is "
                    "not certain, add a third eluent."
                )
            )
    else:
        match_result = _match_three_eluents(
            measurements, calibrants, _collect_fixed_pairs(measurements, pairs)
        )
        rows = match_result.ranking[0].peaks
        ambiguous_pairs = match_result.ambiguous_pairs
        ambiguous_thirds = match_result.ambiguous_thirds
    if len(set(peak_counts)) > 1:
        measurements.warnings.append(
            Code.PAIRING(
                f"The eluents have unequal numbers of peaks: {', '.join(map(str, peak_counts))}. "
                "A compound may have no response in one eluent, or may co-elute with another, "
                "which would make both amounts wrong."
            )
        )
    order = [row_index for row_index, row in enumerate(rows) if max(row) != NO_PEAK]
    if not measurements.rows or match_result:
        order.sort(
            key=lambda row_index: [
                peak_index if peak_index != NO_PEAK else math.inf for peak_index in rows[row_index]
            ]
        )
    peaks: list[Component] = []
    for row_index in order:
        flags = set()
        if row_index in ambiguous_pairs:
            flags.add("pairing_uncertain")
        elif row_index in ambiguous_thirds:
            flags.add("third_uncertain")
        peaks.append(
            _solve_row(measurements, rows[row_index], len(peaks) + 1, calibrants, detector, flags)
        )
    return {"peaks": peaks, "matching": _serialize_match(match_result) if match_result else None}


def _collect_fixed_pairs(measurements: Measurements, pairs: Sequence[Pair]) -> list[FixedPeaks]:
    """Return the user's `pairs`, and peaks with the same name in several eluents, as indices."""
    eluent_count = len(measurements.peaks)
    fixed_pairs = list[FixedPeaks]()
    for pair in pairs:
        peaks = (
            *(None if number is None else number - 1 for number in pair),
            *[None] * (eluent_count - len(pair)),
        )
        text = ":".join("" if number is None else str(number) for number in pair)
        specified_indices = [peak_index for peak_index in peaks if peak_index is not None]
        if (
            len(pair) > eluent_count
            or len(specified_indices) < 2
            or max(specified_indices) == NO_PEAK
        ):
            raise InputError(
                f"the pair {text} needs peak numbers in at least two of the {eluent_count} "
                "eluents, and no further entries."
            )
        for eluent_index, peak_index in enumerate(peaks):
            if peak_index is not None and not NO_PEAK <= peak_index < len(
                measurements.peaks[eluent_index]
            ):
                raise InputError(
                    f"eluent {measurements.eluents[eluent_index]} has no peak {peak_index + 1}. "
                    f"Check the pair {text}."
                )
            if peak_index not in (None, NO_PEAK) and any(
                other[eluent_index] == peak_index for other in fixed_pairs
            ):
                raise InputError(f"the pair {text} shares a peak with another pair. Remove one.")
        fixed_pairs.append(peaks)
    indices_by_name = [
        {
            (peak.name or "").casefold(): peak_index
            for peak_index, peak in enumerate(eluent_peaks)
            if peak.name
        }
        for eluent_peaks in measurements.peaks
    ]
    for name in sorted(set().union(*indices_by_name)) if measurements.runs else ():
        peaks = tuple(indices.get(name) for indices in indices_by_name)
        is_unassigned = not any(
            peak_index is not None and peak_index == fixed_pair[eluent_index]
            for fixed_pair in fixed_pairs
            for eluent_index, peak_index in enumerate(peaks)
        )
        if is_unassigned and sum(peak_index is not None for peak_index in peaks) > 1:
            fixed_pairs.append(peaks)
    return fixed_pairs


def _match_three_eluents(
    measurements: Measurements, calibrants: Calibrants, fixed_pairs: list[FixedPeaks]
) -> MatchResult:
    areas = [np.array([peak.area for peak in values]) for values in measurements.peaks]
    if not all(values.any() for values in areas):
        raise InputError("every area in one eluent is 0, so the peaks cannot be matched.")
    sds = [np.array([peak.sd for peak in values], dtype=float) for values in measurements.peaks]
    has_sds = calibrants.sds is not None and all(np.isfinite(values).all() for values in sds)
    match_result = match_peaks(areas, sds if has_sds else None, calibrants, fixed_pairs)
    if not match_result.fits:
        measurements.warnings.append(
            Code.PAIRING(
                "No pairing predicts the third eluent's areas. A peak may be missing or contain "
                "two compounds, a fixed pair may be wrong, or the SDs may be too small."
            )
        )
    elif match_result.ambiguous_pairs:
        measurements.warnings.append(
            Code.PAIRING(
                f"The pairing of {len(match_result.ambiguous_pairs)} peak(s) is ambiguous. The "
                "best-scoring pairing is reported. Specify known pairs with "
                f"{format_parameter('pairs')}, or record more replicates."
            )
        )
    return match_result


def _solve_row(
    measurements: Measurements,
    row: list[int],
    number: int,
    calibrants: Calibrants,
    detector: str | None,
    flags: set[str],
) -> Component:
    areas = [
        eluent_peaks[peak_index] if peak_index != NO_PEAK else _build_zero_area(eluent_peaks)
        for eluent_peaks, peak_index in zip(measurements.peaks, row, strict=True)
    ]
    # With three eluents, a table's names go with its first column.
    names = [
        area.name for area in (areas[:1] if measurements.rows and areas[2:] else areas) if area.name
    ]
    if NO_PEAK in row[:2]:
        flags.add("vanished")
    solution = solve_component(
        names[0] if names else f"peak {number}", areas, calibrants, detector, flags
    )
    return replace(
        solution, numbers=[None if peak_index == NO_PEAK else peak_index + 1 for peak_index in row]
    )


def _build_zero_area(other_areas: list[Area]) -> Area:
    """Return the area of a missing peak: 0, with the smallest SD of `other_areas`."""
    return Area(0.0, min((area.sd for area in other_areas if area.sd), default=0.0))


def _serialize_match(match_result: MatchResult) -> dict[str, Any]:
    ranking = [
        {
            "peaks": [
                [None if peak_index == NO_PEAK else peak_index + 1 for peak_index in row]
                for row in candidate.peaks
                if max(row) != NO_PEAK
            ],
            "chi_squared": candidate.chi_squared,
            **candidate.score._asdict(),
        }
        for candidate in match_result.ranking
    ]
    return {
        "decided": not match_result.ambiguous_pairs,
        "third_decided": not match_result.ambiguous_thirds,
        "confidence": match_result.confidence,
        "ranking": ranking,
    }
