"""Resolves the injection volume of each standard, and the calibration's reference volume."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

import numpy as np

from elute.model.errors import InputError
from elute.model.warnings import Code, CodedWarning
from elute.processing.calibration.calibration import CalibratedCompound, Standard
from elute.processing.calibration.injection_volume import (
    compute_volume_ratio,
    is_on_column_unit,
    round_volume_ul,
)
from elute.processing.pipeline.prepare import PreparedChannel
from elute.workflows.calibration.standard_amount import StandardAmount

# For the range of ln(area ÷ load): its minimum, and its minimum ratio to that of ln(area ÷ amount).
_MIN_LOG_RANGE = 0.1
_MIN_RANGE_RATIO = 4


class StandardVolumes(NamedTuple):
    volumes_ul: dict[Path, float | None]  # by file
    reference_volume_ul: float | None
    warnings: list[CodedWarning]

    def assign_ratio(self, entry: StandardAmount, unit: str) -> StandardAmount:
        """Return `entry` with the volume ratio that applies to amounts in `unit`."""
        volume_ul = self.volumes_ul[entry.file]
        volume_ratio = compute_volume_ratio(volume_ul, self.reference_volume_ul, unit)
        return replace(entry, volume_ratio=volume_ratio or 1.0)

    def generate_unit_warnings(
        self, compounds: Sequence[CalibratedCompound]
    ) -> Iterator[CodedWarning]:
        """Yield a warning if the volumes differ, and a compound's unit keeps them from applying."""
        names = ", ".join(
            compound.name
            for compound in compounds
            if is_on_column_unit(compound.unit) and not compound.internal_standard
        )
        if names and len(set(self.volumes_ul.values()) - {None}) > 1:
            yield Code.VOLUME_NOT_APPLIED(
                f"The unit of {names} is not a concentration, so each amount was treated as an "
                "on-column amount, and was not scaled by the standards' injection volumes."
            )


def resolve_volumes(
    entries: Sequence[StandardAmount], prepared: Mapping[Path, PreparedChannel]
) -> StandardVolumes:
    """Take each file's volume from its table row, or else from its header."""
    table_volumes_ul = {entry.file: entry.injection_volume_ul for entry in entries}
    volumes_ul = {
        file: round_volume_ul(table_volumes_ul[file] or run.trace.provenance.injection_volume_ul)
        for file, run in prepared.items()
    }
    stated_volumes_ul = [volume_ul for volume_ul in volumes_ul.values() if volume_ul]
    if not stated_volumes_ul:
        return StandardVolumes(volumes_ul, None, [])
    reference_volume_ul = median_high(stated_volumes_ul)
    warnings = []
    if file_names := ", ".join(file.name for file in volumes_ul if not volumes_ul[file]):
        if len(set(stated_volumes_ul)) > 1:
            raise InputError(
                f"the standards were injected at {min(stated_volumes_ul):g} to "
                f"{max(stated_volumes_ul):g} µL, and no injection volume is known for "
                f"{file_names}. Enter it in a column injection_volume_ul."
            )
        warnings.append(
            Code.VOLUME_ASSUMED(
                f"No injection volume is known for {file_names}, and the other standards' "
                f"{reference_volume_ul:g} µL was assumed. Enter it in a column "
                "injection_volume_ul."
            )
        )
    return StandardVolumes(volumes_ul, reference_volume_ul, warnings)


def assign_volume_ratios(
    entries: Sequence[StandardAmount], volumes: StandardVolumes
) -> list[StandardAmount]:
    units = {entry.compound.casefold(): entry.unit for entry in entries if entry.unit}
    return [
        volumes.assign_ratio(entry, units.get(entry.compound.casefold(), "")) for entry in entries
    ]


def check_areas_follow_volumes(name: str, standards: Sequence[Standard]) -> None:
    """Refuse amounts that include the volume already, and volumes that were not those injected."""
    usable = [
        standard for standard in standards if standard.area > 0 and not standard.profile.saturated
    ]
    if not usable:
        return
    load_range = np.ptp(np.log([standard.area / standard.load for standard in usable]))
    amount_range = np.ptp(np.log([standard.area / standard.amount for standard in usable]))
    if load_range > max(_MIN_LOG_RANGE, _MIN_RANGE_RATIO * amount_range):
        raise InputError(
            f"the standards' injection volumes differ, but the areas of {name} are proportional "
            "to the amounts alone, and not to amount × volume. Enter each solution's "
            "concentration, not scaled by its volume. If the files' volumes are wrong, enter the "
            "correct ones in a column injection_volume_ul."
        )
