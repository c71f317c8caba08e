"""Pairs Elute's peaks with those in the instrument's peak table."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from elute.model.result import Peak, Result
from elute.model.trace import VendorPeak
from elute.model.warnings import Code
from elute.processing.signal.pairing import match_nearest_first

_MAIN_PEAK_FRACTION = 0.01  # of the total area
_AGREEMENT_TOLERANCE = 0.05
_TIME_FACTORS = (1, 60)


class PeakPair(NamedTuple):
    vendor: VendorPeak | None
    elute_peak: Peak | None

    @property
    def difference_percent(self) -> float | None:
        if not (self.vendor and self.elute_peak and abs(self.vendor.area) > 0):
            return None
        return 100 * (abs(self.elute_peak.area / self.vendor.area) - 1)


@dataclass(frozen=True)
class VendorComparison:
    pairs: list[PeakPair]  # in order of time, with those of Elute's main peaks that the table lacks
    area_factor: float  # applied to the table's areas, if their unit is unknown
    is_factor_fitted: bool

    def count_agreeing(self) -> tuple[int, int]:
        """Return how many of the table's main peaks agree within 5%, and how many it has."""
        areas = np.nan_to_num([abs(pair.vendor.area) if pair.vendor else 0 for pair in self.pairs])
        main_pairs = [
            p
            for p, a in zip(self.pairs, areas, strict=True)
            if a > _MAIN_PEAK_FRACTION * areas.sum()
        ]
        differences = (pair.difference_percent for pair in main_pairs)
        return sum(
            difference is not None and abs(difference) <= 100 * _AGREEMENT_TOLERANCE
            for difference in differences
        ), len(main_pairs)

    def to_dict(self) -> dict[str, Any]:
        peaks = [
            {
                "name": (vendor and vendor.name) or (peak and peak.name),
                "vendor_rt_s": vendor and vendor.rt_s,
                "vendor_area": vendor and vendor.area,
                "rt_s": peak and peak.rt_s,
                "area": peak and peak.area,
                "difference_percent": PeakPair(vendor, peak).difference_percent,
            }
            for vendor, peak in self.pairs
        ]
        return {"area_factor": self.area_factor, "fitted": self.is_factor_fitted, "peaks": peaks}


def add_vendor_comparison(result: Result) -> Result:
    if not (table := result.trace.provenance.vendor_peaks):
        warning = Code.OPTION_IGNORED(
            "The file holds no peak table for this channel to compare with."
        )
        return replace(result, warnings=(*result.warnings, warning))
    peaks = result.peaks
    times_s = np.array([peak.rt_s for peak in peaks])
    tolerances_s = np.array([peak.width_s or (peak.end_s - peak.start_s) / 6 for peak in peaks])
    partners = match_nearest_first(
        (abs(times_s[peak_index] - row.rt_s) / tolerances_s[peak_index], row_index, peak_index)
        for row_index, row in enumerate(table)
        for peak_index in np.flatnonzero(np.abs(times_s - row.rt_s) < tolerances_s).tolist()
    )
    factor = 1.0
    is_fitted = False
    area_pairs = [
        (abs(peaks[peak_index].area), abs(table[row_index].area))
        for row_index, peak_index in partners.items()
    ]
    if not table[0].is_in_units and (largest := sorted(s for s in area_pairs if s[1] > 0)[-5:]):
        factor, is_fitted = _round_unit_factor(float(np.median([a / b for a, b in largest])))
    pairs = [
        PeakPair(
            row._replace(area=row.area * factor),
            peaks[partners[row_index]] if row_index in partners else None,
        )
        for row_index, row in enumerate(table)
    ]
    min_area = _MAIN_PEAK_FRACTION * sum(abs(peak.area) for peak in peaks)
    paired = set(partners.values())
    pairs += [
        PeakPair(None, p)
        for peak_index, p in enumerate(peaks)
        if peak_index not in paired and abs(p.area) > min_area
    ]
    pairs.sort(key=lambda pair: next(member.rt_s for member in pair if member))
    return result.with_details(comparison=VendorComparison(pairs, factor, is_fitted))


def _round_unit_factor(ratio: float) -> tuple[float, bool]:
    """Return the unit factor for area `ratio`, and whether it is fitted.

    It is a power of 1000, for seconds or minutes, if one is within 20%; otherwise `ratio` itself.
    """
    candidates = (time * 1000.0 ** round(math.log(ratio / time, 1000)) for time in _TIME_FACTORS)
    nearest = min(candidates, key=lambda candidate: abs(math.log(candidate / ratio)))
    return (nearest, False) if abs(nearest / ratio - 1) < 0.2 else (ratio, True)
