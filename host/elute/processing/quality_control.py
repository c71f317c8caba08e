"""Acceptance rules for blanks and check standards, shared by sequences and monitoring sites.

Areas are compared as absolute values, and a blank or check standard without a value fails.
"""

from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from elute.model.flags import SATURATED
from elute.processing.derived.not_found import REFERENCE_NOT_FOUND, UNDER_SATURATION

# A peak with any of these flags may have a larger true area than the reported one.
UNDERESTIMATE_FLAGS = frozenset(
    {*SATURATED, "truncated", "gap", "ambiguous", "device_fault", "near_limit"}
)
_MIN_AREA_TO_SD_RATIO = 1000  # of a carry-over source, if the compound has no standards


class Verdict(Enum):
    PASSED = auto()
    FAILED = auto()
    INCONCLUSIVE = auto()  # raises no failure, but does not end an earlier one


class IntegratedPeak(Protocol):
    """The fields of a peak that these rules read."""

    @property
    def area(self) -> float: ...
    @property
    def area_sd(self) -> float | None: ...
    @property
    def flags(self) -> Collection[str]: ...


@dataclass(frozen=True)
class BlankMeasurement:
    """One compound in a blank."""

    area: float | None  # absolute; 0 if the compound is absent, None if it cannot be measured
    unmeasured_reason: str = ""  # why `area` is None
    may_be_underestimated: bool = False


@dataclass(frozen=True)
class BlankReference:
    """The area that a blank is expressed as a percentage of."""

    description: str
    area: float
    volume_ratio: float = 1.0  # the blank's injection volume / the reference's


def measure_blank(peak: IntegratedPeak | None, unmeasured_reason: str) -> BlankMeasurement:
    """Return the measurement of one compound in a blank.

    `peak` is the compound's peak, or None if it was not found. `unmeasured_reason` says why an
    absent peak may have been missed, or is empty. A missing retention reference is ignored,
    because a clean blank lacks that peak too.
    """
    if unmeasured_reason and unmeasured_reason != REFERENCE_NOT_FOUND:
        return BlankMeasurement(None, unmeasured_reason)
    if peak is None:
        return BlankMeasurement(0.0)
    if not SATURATED.isdisjoint(peak.flags):
        return BlankMeasurement(None, UNDER_SATURATION)
    may_be_underestimated = not UNDERESTIMATE_FLAGS.isdisjoint(peak.flags)
    return BlankMeasurement(abs(peak.area), may_be_underestimated=may_be_underestimated)


def select_blank_reference(
    *,
    lowest_standard_area: float | None,
    check_area: float | None,
    previous_sample_area: float | None,
    volume_ratio: float | None,
) -> BlankReference | None:
    """Return the first of the three areas that is known, or None if none is.

    `volume_ratio` is the blank's injection volume over the calibration's reference volume, or None
    if unknown. It applies to the lowest standard, because contamination is a concentration.
    """
    if lowest_standard_area:
        return BlankReference("the lowest standard", lowest_standard_area, volume_ratio or 1.0)
    if check_area:
        return BlankReference("the check standard", check_area)
    if previous_sample_area:
        return BlankReference("the sample before", abs(previous_sample_area))
    return None


def select_carry_over_reference(
    previous_peak: IntegratedPeak | None, lowest_standard_area: float | None
) -> BlankReference | None:
    """Return the area of `previous_peak`, the compound's peak in the injection before a blank.

    Return None if it is absent or at trace level, where noise would be a large percentage of it.
    Trace level is up to half of `lowest_standard_area`, or up to 1000 SDs without standards.
    Carry-over is independent of the blank's injection volume.
    """
    if previous_peak is None:
        return None
    if lowest_standard_area:
        min_area = lowest_standard_area / 2
    else:
        min_area = _MIN_AREA_TO_SD_RATIO * (previous_peak.area_sd or 0)
    area = abs(previous_peak.area)
    return BlankReference("the injection before", area) if area > min_area else None


def compute_blank_percent(blank: BlankMeasurement, reference: BlankReference) -> float | None:
    """Return the area of `blank` as a percentage of `reference`, or None if it has no area."""
    if blank.area is None:
        return None
    return 100 * blank.area / reference.volume_ratio / reference.area


def evaluate_blank(
    blank: BlankMeasurement, reference: BlankReference, max_percent: float
) -> Verdict:
    """Return whether `blank` is within `max_percent` of `reference`."""
    if not _is_within_limit(compute_blank_percent(blank, reference), max_percent):
        return Verdict.FAILED
    return Verdict.INCONCLUSIVE if blank.may_be_underestimated else Verdict.PASSED


def compute_check_error_percent(measured: float | None, expected: float) -> float | None:
    """Return the absolute error of `measured` in percent of `expected`, or None without a value."""
    return None if measured is None else abs(100 * measured / expected - 100)


def evaluate_check_standard(
    measured: float | None, expected: float, max_error_percent: float
) -> Verdict:
    """Return whether `measured` is within `max_error_percent` of `expected`.

    `measured` is None if the compound was not found or has no value.
    """
    error_percent = compute_check_error_percent(measured, expected)
    return Verdict.PASSED if _is_within_limit(error_percent, max_error_percent) else Verdict.FAILED


def _is_within_limit(percent: float | None, max_percent: float) -> bool:
    return percent is not None and percent <= max_percent
