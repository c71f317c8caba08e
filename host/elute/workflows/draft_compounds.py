"""Selects the compounds of a draft method for one channel, and gives them the file's names."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from elute.model.names import normalize_nfc
from elute.model.result import Peak, Result
from elute.processing.signal.pairing import match_nearest_first

_MIN_AREA_FRACTION = 0.01  # of the total area, excluding the largest peak (maybe a solvent)
_MAX_SUMMED_PEAKS = 100  # in that total, or a crowded run would have no main peak
_MIN_SIGNAL_TO_NOISE = 10
_MAX_PEAKS = 30
_MAX_UNDETECTED_SHIFT = 0.01  # of the expected time, to a peak that the instrument did not report
_MAX_NAME_LENGTH = 190  # leaves room for a number within the method's limit
_PLACEHOLDER_NAMES = {"unknown", "unidentified", "n.a.", "n/a"}


class DraftCompound(NamedTuple):
    rt_s: float
    name: str  # the file's own, or empty
    peak: Peak | None  # None if Elute detected no peak for it


def select_compounds(result: Result) -> list[DraftCompound]:
    """Return, in order of time, each compound that the file names and each other main peak."""
    provenance = result.trace.provenance
    peaks = [peak for peak in result.peaks if peak.rt_s > 0]
    compounds = []
    unpaired_peaks = peaks
    # A compound that the instrument did not detect cannot have a peak that it reported as another.
    for table, max_shift in (
        (provenance.vendor_peaks, math.inf),
        (provenance.vendor_compounds, _MAX_UNDETECTED_SHIFT),
    ):
        rows = [row for row in table if 0 < row.rt_s < math.inf]
        peaks_by_row = _pair_peaks([row.rt_s for row in rows], unpaired_peaks, max_shift)
        unpaired_peaks = [peak for peak in unpaired_peaks if peak not in peaks_by_row.values()]
        for index, row in enumerate(rows):
            if name := _clean_name(row.name):
                peak = peaks_by_row.get(index)
                compounds.append(DraftCompound(peak.rt_s if peak else row.rt_s, name, peak))
    named_peaks = {compound.peak for compound in compounds}
    compounds += [
        DraftCompound(peak.rt_s, "", peak)
        for peak in _select_main_peaks(result)
        if peak not in named_peaks
    ]
    return sorted(compounds, key=lambda compound: compound.rt_s)


def _pair_peaks(
    times_s: Sequence[float], peaks: Sequence[Peak], max_shift: float
) -> dict[int, Peak]:
    """Return, by index in `times_s`, the nearest of `peaks` that is within its own width.

    `max_shift` also limits the distance, as a fraction of the time.
    """
    tolerances_s = [peak.width_s or (peak.end_s - peak.start_s) / 6 for peak in peaks]
    partners = match_nearest_first(
        (abs(peak.rt_s - time_s), time_index, peak_index)
        for time_index, time_s in enumerate(times_s)
        for peak_index, peak in enumerate(peaks)
        if abs(peak.rt_s - time_s) < min(tolerances_s[peak_index], max_shift * time_s)
    )
    return {time_index: peaks[peak_index] for time_index, peak_index in partners.items()}


def _clean_name(name: str) -> str:
    """Return `name` as a method stores it, or "" for a placeholder such as ChemStation's "?"."""
    name = (
        normalize_nfc(" ".join(name.split()))[:_MAX_NAME_LENGTH].encode(errors="replace").decode()
    )
    is_placeholder = name.casefold() in _PLACEHOLDER_NAMES or not any(map(str.isalnum, name))
    return "" if is_placeholder else name


def _select_main_peaks(result: Result) -> list[Peak]:
    peaks_by_area = sorted(result.peaks, key=lambda peak: -abs(peak.area))
    min_area = _MIN_AREA_FRACTION * sum(
        abs(peak.area) for peak in peaks_by_area[1:_MAX_SUMMED_PEAKS]
    )
    main_peaks = [
        peak
        for peak in peaks_by_area
        if peak.rt_s > 0
        and abs(peak.area) >= min_area
        and (peak.signal_to_noise or math.inf) >= _MIN_SIGNAL_TO_NOISE
    ]
    return main_peaks[:_MAX_PEAKS]
