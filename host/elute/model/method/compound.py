"""A method's compounds, and the limits on their peaks."""

from collections.abc import Sequence
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from elute.model.method.derived import Factor, PercentLimit
from elute.model.method.monitoring import AlarmLimits
from elute.model.method.region import Positive
from elute.model.section import Name, Section

DEFAULT_WINDOW_FRACTION = 0.05  # of the expected retention time


def normalize_weight(weight: str) -> str:
    """Return a regression weighting in its canonical spelling: "1/X^2" and "1/x²" give "1/x2"."""
    return weight.lower().replace("²", "2").replace("^", "").replace(" ", "")


class Limits(Section):
    """System suitability limits on a peak. Those of a compound add to or replace those under
    `[limits]`. See docs/how-to/suitability.md.
    """

    min_k: float | None = None
    """Minimum retention factor."""
    max_k: float | None = None
    """Maximum retention factor."""
    min_selectivity: Positive | None = None
    """Minimum ratio of k to that of the preceding peak."""
    min_plates: Positive | None = None
    """Minimum plate count, by the half-height formula."""
    min_effective_plates: Positive | None = None
    """Minimum effective plate count."""
    max_plate_height_um: Positive | None = None
    """Maximum plate height."""
    min_resolution: Positive | None = None
    """Minimum resolution from both neighbours, by half-height widths."""
    min_base_resolution: Positive | None = None
    """Minimum resolution by tangent widths."""
    min_asymmetry: Positive | None = None
    """Minimum asymmetry at 10% of the height."""
    max_asymmetry: Positive | None = None
    """Maximum asymmetry at 10% of the height."""
    min_tailing: Positive | None = None
    """Minimum tailing factor at 5% of the height."""
    max_tailing: Positive | None = None
    """Maximum tailing factor at 5% of the height."""
    min_peak_to_valley: Positive | None = None
    """Minimum peak-to-valley ratio."""
    min_signal_to_noise: Positive | None = None
    """Minimum S/N, 2H/h."""
    max_area_rsd_percent: Positive | None = None
    """Maximum %RSD of area over replicates."""
    max_rt_rsd_percent: Positive | None = None
    """Maximum %RSD of retention time over replicates."""

    def to_dict(self) -> dict[str, float]:
        """Return the limits that are set, by key."""
        return {key: limit for key, limit in vars(self).items() if limit is not None}


class RunLimits(Limits):
    """System suitability limits on the run, and on every named compound or, if there are none,
    every peak of 1% or more. See docs/how-to/suitability.md.
    """

    max_noise: Positive | None = None
    """Maximum peak-to-peak baseline noise, in signal units."""
    max_drift_per_h: Positive | None = None
    """Maximum baseline drift in either direction, in signal units per hour."""


class Compound(Factor):
    """A compound to identify. It requires one of `rt_s`, `relative_rt` with `relative_to`, or
    `retention_index`.

    A peak gets at most one name, and compounds keep their elution order. All names are assigned
    together, under one smooth drift, and only to peaks in their windows. A peak is flagged
    `ambiguous` if another assignment fits nearly as well. A compound that is not found gives a
    warning. See docs/reference/identification.md.
    """

    name: Name
    """Unique on its channel."""
    rt_s: Positive | None = None
    """Expected retention time."""
    relative_rt: Positive | None = None
    """Ratio to the time at which `relative_to` was found."""
    relative_to: Name | None = None
    """Another compound, which has an `rt_s`."""
    retention_index: Positive | None = None
    """Expected index on the ladder of `[retention_index]`."""
    window_index: Positive | None = None
    """Half-width of the window in index units; 10 if no window is set."""
    window_s: Positive | None = None
    """Half-width of the retention window. If no window is set, 5% and at least 1 s."""
    window_percent: float | None = Field(None, gt=0, lt=100)
    """The same, as a percentage of the expected time, below 100."""
    width_s: Positive | None = None
    """Expected width at half height: evidence for identification, the width for the upper limit of
    an undetected peak, and a hint to a deployed board.
    """
    expected_area: float | None = None
    """Typical area, negative for a negative peak. It is weak evidence for identification."""
    edge_offset_s: float | None = None
    """If `rt_s` is from an overloaded peak, the time from its apex to its stable edge: positive for
    tailing, negative for fronting. A less loaded peak may elute anywhere between the two.
    """
    reference: bool = False
    """Use as a retention reference: the largest peak in its window, so make that wide. Other
    expected times are corrected proportionally between references, and by the last one's ratio
    beyond it. A shift that is due to overload is not applied to them.
    """
    by: Literal["area", "height", "width"] = "area"
    """The response to calibrate: `"area"`, `"height"` or `"width"`. This and the next four keys
    apply when a curve is fitted, unless the command has the option of the same name.
    See docs/how-to/calibration.md.
    """
    model: Literal["factor", "line", "quadratic", "binder"] | None = None
    """`"factor"`, `"line"`, `"quadratic"` or `"binder"`. If omitted, selected from the standards.
    """
    weight: Literal["1", "1/x", "1/x2"] | None = None
    """Regression weighting: `"1"`, `"1/x"` or `"1/x2"` (the default)."""
    through_zero: bool = False
    """Force the curve through zero."""
    internal_standard: Name | None = None
    """The compound that is its internal standard."""
    mdl: Positive | None = None
    """Method detection limit, in the calibration's unit, before any dilution.
    See docs/how-to/detection-limits.md.
    """
    reporting_limit: Positive | None = None
    """Lowest amount that a sequence reports without a qualifier, in the calibration's unit, before
    any dilution. See docs/how-to/sequences.md.
    """
    limits: Limits = Limits.model_construct()
    """System suitability limits for this compound."""
    max_percent: PercentLimit = None
    """Its limit as an impurity. Write it as text, `"0.10"`, to set its decimals.
    See docs/how-to/impurities.md.
    """
    alarm: AlarmLimits = AlarmLimits.model_construct()
    """Alarm limits for monitoring."""
    check_amount: Positive | None = None
    """Its amount in a monitor's check stream."""
    check_area: Positive | None = None
    """Its area in the check stream, used if there is no calibration."""
    standard_amount: Positive | None = None
    """Its amount in the standard stream, for recalibration. See docs/how-to/streams.md."""

    def compute_tolerance_s(self, expected_s: float) -> float:
        """Return the half-width of the retention window around `expected_s`."""
        if self.window_percent:
            return self.window_percent / 100 * expected_s
        return self.window_s or max(DEFAULT_WINDOW_FRACTION * expected_s, 1.0)

    @field_validator("by", "model", "weight", mode="before")
    @classmethod
    def _normalize_curve_key(cls, value: object) -> object:
        if type(value) is int:  # weight = 1
            return str(value)
        return normalize_weight(value) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _validate_curve(self) -> Self:
        if self.by == "width" and (self.model or self.weight or self.through_zero):
            raise ValueError(
                'by = "width" has no curve. Remove model, weight and through_zero, or calibrate '
                "by area"
            )
        if self.model == "factor" and self.weight not in (None, "1/x2"):
            raise ValueError(
                'model = "factor" has no weight. Remove weight, or use a line through zero'
            )
        if self.model == "binder" and self.internal_standard:
            raise ValueError('model = "binder" takes no internal_standard. Keep one')
        if self.mdl and self.reporting_limit and self.reporting_limit < self.mdl:
            raise ValueError(
                f"reporting_limit ({self.reporting_limit:g}) is below mdl ({self.mdl:g}). Raise "
                "reporting_limit"
            )
        return self

    @model_validator(mode="after")
    def _validate_retention(self) -> Self:
        relative_key_count = (self.relative_rt is not None) + (self.relative_to is not None)
        if self.retention_index and (self.rt_s or relative_key_count):
            raise ValueError("it has both a retention_index and a time. Keep one")
        if self.window_index and (self.window_s or self.window_percent or not self.retention_index):
            raise ValueError(
                "window_index requires retention_index, and excludes window_s and window_percent"
            )
        if not (self.rt_s or self.retention_index) and relative_key_count < 2:
            raise ValueError("rt_s is missing. Add it, or set both relative_rt and relative_to")
        if self.rt_s and relative_key_count:
            raise ValueError("it has both rt_s and a relative retention. Keep one")
        if self.reference and relative_key_count:
            raise ValueError("a reference needs an rt_s of its own")
        if self.standard_amount and self.like:
            raise ValueError(f"it is recalibrated with {self.like!r}. Remove standard_amount")
        if self.expected_area == 0:
            raise ValueError("expected_area is 0. Set it to a typical peak's area, or remove it")
        if self.window_s and self.window_percent:
            raise ValueError("it has both window_s and window_percent. Keep one")
        return self


def compute_nominal_rts_s(compounds: Sequence[Compound]) -> dict[str, float]:
    """Return the retention time without drift of each of `compounds` that has one, by name."""
    absolute_rts_s = {compound.name: compound.rt_s for compound in compounds if compound.rt_s}
    return {
        compound.name: compound.rt_s
        or absolute_rts_s[compound.relative_to or ""] * (compound.relative_rt or 1)
        for compound in compounds
        if compound.rt_s or compound.relative_to in absolute_rts_s
    }


def check_internal_standards(compounds: list[Compound]) -> None:
    """Raise ValueError unless each `internal_standard` is another compound, which has none."""
    keys = {compound.name.casefold() for compound in compounds}
    analyte_keys = {
        compound.name.casefold() for compound in compounds if compound.internal_standard
    }
    for compound in compounds:
        if not (name := compound.internal_standard):
            continue
        if name.casefold() not in keys:
            raise ValueError(
                f"the internal_standard of {compound.name!r} is {name!r}, and no [[compound]] on "
                "its channel has that name. Check the spelling"
            )
        if name.casefold() in analyte_keys:
            raise ValueError(
                f"{name!r} is an internal standard, so it cannot have one. Remove its "
                "internal_standard"
            )


def check_names(compounds: list[Compound]) -> None:
    """Raise ValueError for a duplicate name, or a `relative_to` that has no `rt_s`."""
    timed_names = {compound.name for compound in compounds if compound.rt_s}
    unique_names: set[str] = set()
    for compound in compounds:
        if compound.relative_to and compound.relative_to not in timed_names:
            raise ValueError(
                f"{compound.name!r} is relative to {compound.relative_to!r}, which is not a "
                "compound with an rt_s on its channel. Check the spelling"
            )
        if compound.name.casefold() in unique_names:
            raise ValueError(f"two compounds are called {compound.name!r}. Rename one")
        unique_names.add(compound.name.casefold())
