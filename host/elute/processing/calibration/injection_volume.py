"""Relates a run's injection volume to the reference volume of its calibration.

A curve's x-axis is the load: amount * injection volume / reference volume. It equals the amount
for an injection of the reference volume.
"""

import re
from collections.abc import Iterator

from elute.model.parameters import format_parameter
from elute.model.result import Result
from elute.model.units import normalize_unit
from elute.model.warnings import Code, CodedWarning
lazy from elute.processing.calibration.calibration import CalibratedCompound, Calibration

_ON_COLUMN_UNIT = re.compile(r"[munpf]?(g|mol|moles?|l)", re.IGNORECASE)


def describe_volume_remedy() -> str:
    """Return the sentence that ends a message about a missing injection volume."""
    return (
        "Specify it in a column injection_volume_ul, or with "
        f"{format_parameter('injection_volume_ul')}."
    )


def is_on_column_unit(unit: str) -> bool:
    """Return True for a unit such as ng or pmol, which includes the injection volume already."""
    return bool(_ON_COLUMN_UNIT.fullmatch(normalize_unit(unit)))


def round_volume_ul(volume_ul: float | None) -> float | None:
    """Round to 6 digits, so that a single-precision header value equals the same typed value."""
    return None if volume_ul is None else float(f"{volume_ul:.6g}")


def get_volume_ul(result: Result) -> float | None:
    return round_volume_ul(result.trace.provenance.injection_volume_ul)


def compute_volume_ratio(
    volume_ul: float | None, reference_volume_ul: float | None, unit: str
) -> float | None:
    """Return the ratio of the volumes; None if one is unknown or `unit` is an on-column unit."""
    if volume_ul is None or reference_volume_ul is None or is_on_column_unit(unit):
        return None
    return volume_ul / reference_volume_ul


def has_several_volumes(compound: CalibratedCompound) -> bool:
    return any(standard.volume_ratio != 1 for standard in compound.standards)


def generate_volume_warnings(result: Result, calibration: Calibration) -> Iterator[CodedWarning]:
    """Yield a warning if the volumes may differ and some amounts are not corrected for that."""
    volume_ul = get_volume_ul(result)
    reference_volume_ul = calibration.injection_volume_ul
    if volume_ul == reference_volume_ul:
        return
    compounds = [compound for compound in calibration.compounds if not compound.internal_standard]
    on_column_names = [compound.name for compound in compounds if is_on_column_unit(compound.unit)]
    if volume_ul and reference_volume_ul:
        if on_column_names:
            yield Code.VOLUME_NOT_APPLIED(
                f"The unit of {', '.join(on_column_names)} is not a concentration, so the amount "
                f"is that in the {volume_ul:g} µL injected. It is not corrected to the "
                f"standards' {reference_volume_ul:g} µL."
            )
        return
    names = ", ".join(
        compound.name
        for compound in compounds
        if compound.name not in on_column_names and not has_several_volumes(compound)
    )
    if names and volume_ul:
        yield Code.VOLUME_ASSUMED(
            f"The injection volume is {volume_ul:g} µL, but the calibration stores none. The "
            f"amounts of {names} are correct only if the standards had the same volume. Calibrate "
            "again, with a column injection_volume_ul if the standards' files state no volume."
        )
    elif names:
        yield Code.VOLUME_ASSUMED(
            f"The run states no injection volume. The amounts of {names} are correct only if it "
            f"was the standards' {reference_volume_ul:g} µL. {describe_volume_remedy()}"
        )
