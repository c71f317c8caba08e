"""The results of the two-eluent method."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from elute.model.flags import FLAGS as PEAK_FLAGS
from elute.model.trace import Floats
from elute.model.warnings import CodedWarning, serialize_warnings
from elute.processing.two_eluent.solve import Calibrants, invert_lorentz_lorenz
from elute.workflows.two_eluent.measured import Area, Measurements
from elute_shared import __version__

FORMAT_VERSION = 1
PROPERTIES = {
    "ri": "refractive index",
    "absorbance": "absorptivity",
    "conductivity": "equivalent conductance",
    None: "property",
}
TWO_ELUENT_FLAGS = {
    "pairing_uncertain": "its pairing between the eluents is ambiguous, so its amount may be wrong",
    "third_uncertain": "its peak in the third eluent is ambiguous",
    "vanished": "has no peak in one eluent, so an area of 0 was used; it may be co-eluting",
    "ill_conditioned": "its amount is over 10 times as uncertain as the areas",
    "misaligned": "the two time axes are misaligned, so only the total of the slices is reliable",
    "needs_alignment": "its amount depends on alignment; split at valleys, or set feature times",
    "no_baseline": "a run does not begin and end on the baseline, so the amount may be wrong",
    "not_physical": "its amount is not above 0, or its property is physically impossible",
}
FLAGS = TWO_ELUENT_FLAGS | PEAK_FLAGS
FLAGS["clipped"] = "it is saturated, so its amount and its property are wrong"
_MAX_ERROR_GAIN = 10


@dataclass(frozen=True, kw_only=True)
class Component:
    """A peak, or a region of an unresolved sample. Lists are by eluent."""

    name: str
    amount: float
    amount_sd: float | None
    property: float | None
    property_sd: float | None
    flags: list[str]
    areas: list[float]
    rt_s: list[float | None]
    numbers: list[int | None] = field(default_factory=list)  # of its peak, from 1
    fraction: float | None = None
    start_s: float | None = None
    end_s: float | None = None
    moles: float | None = None


def solve_component(
    name: str, areas: list[Area], calibrants: Calibrants, detector: str | None, flags: set[str]
) -> Component:
    """Return the amount and property that give `areas` in the first two eluents."""
    sds = [area.sd for area in areas[:2]]
    pair = np.array([area.area for area in areas[:2]])
    solution = calibrants.solve(pair, None if None in sds else np.array(sds))
    value = solution.value
    sd = solution.value_sd
    is_physical = solution.amount > 0
    if value is not None and detector == "ri":
        value, sd = invert_lorentz_lorenz(value, sd)
        is_physical = is_physical and value is not None
    if solution.amount_sd and abs(solution.amount) < 3 * solution.amount_sd:  # under 3 SDs
        value = sd = None
    flags = flags | {flag for area in areas[:2] for flag in area.flags}
    if solution.gain > _MAX_ERROR_GAIN:
        flags.add("ill_conditioned")
    if not is_physical:
        flags.add("not_physical")
    return Component(
        name=name,
        amount=solution.amount,
        amount_sd=solution.amount_sd,
        property=value,
        property_sd=sd,
        flags=[flag for flag in FLAGS if flag in flags],
        areas=[area.area for area in areas],
        rt_s=[area.rt_s for area in areas],
    )


@dataclass(frozen=True, eq=False)
class SliceResults:
    """Values by slice, on the first eluent's time axis. NaN marks a slice that is too small."""

    time_s: Floats
    width_s: float
    signals: list[Floats]
    amounts: Floats
    properties: Floats
    molar_volumes_ml: Floats | None
    moles: Floats | None

    def rows(self) -> list[dict[str, float | None]]:
        columns = {"time_s": self.time_s, "amount": self.amounts, "property": self.properties}
        if self.moles is not None and self.molar_volumes_ml is not None:
            columns |= {"molar_volume_ml": self.molar_volumes_ml, "moles": self.moles}
        rows = np.column_stack(list(columns.values())).tolist()
        return [
            {
                key: None if np.isnan(value) else value
                for key, value in zip(columns, row, strict=True)
            }
            for row in rows
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoEluentResult:
    table: str
    detector: str | None
    peaks: list[Component]
    calibrants: list[Component]
    eluent_properties: list[float | None]
    warnings: list[CodedWarning]
    matching: dict[str, Any] | None = None
    total: Component | None = None
    alignment: dict[str, Any] | None = None
    size_calibration: dict[str, float] | None = None
    _measured: Measurements = field(repr=False)
    _sliced: SliceResults | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON-serialisable data."""
        return {
            "format": FORMAT_VERSION,
            "elute_version": __version__,
            "table": self.table,
            "detector": self.detector,
            "eluents": self._measured.eluents,
            "eluent_properties": self.eluent_properties,
            "amount_unit": self._measured.unit,
            **serialize_warnings(self.warnings),
            "peaks": [asdict(peak) for peak in self.peaks],
            "calibrants": [asdict(calibrant) for calibrant in self.calibrants],
            "matching": self.matching,
            "total": self.total and asdict(self.total),
            "alignment": self.alignment,
            "size_calibration": self.size_calibration,
            "slices": self._sliced and self._sliced.rows(),
        }
