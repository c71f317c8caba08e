"""The calibration data model.

Field names are the file's JSON keys: see docs/reference/stored-files.md.
"""

from statistics import median
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, computed_field, model_validator

from elute.model.decisions import Decisions
from elute.model.digest import cache_digest
from elute.model.display import (
    Axes,
    Displayable,
    format_count,
    format_names,
    format_repr,
    load_renderer,
)
from elute.model.errors import InputError
from elute.model.method import Compound, Method
from elute.model.method.compound import DEFAULT_WINDOW_FRACTION
from elute.model.method.integration import Integration
from elute.model.method.joining import DetectorFile
from elute.model.method.ranges import Range, RangeBaseline
from elute.model.section import Name
from elute.processing.calibration.curve import CalibrationPoints, Curve
from elute.processing.calibration.profile import Profile
from elute.processing.calibration.record import CalibrationModel
from elute.processing.calibration.regression import Regression, compute_regression

# 2 added `response`; 3 `binding`; 4 `integrator_version`, `series` and `other_channels`;
# and 5 `injection_volume_ul`, `volume_ratio` and each compound's `by`, `regression` and `range`.
FORMAT_VERSION = 5
QuantitationBasis = Literal["area", "height", "width"]


def compute_load(amount: float, volume_ratio: float) -> float:
    """Return amount * volume_ratio, rounded so that equal loads compare equal as one level."""
    if volume_ratio == 1:
        return amount
    return float(f"{amount * volume_ratio:.12g}")


class CalibrationSource(CalibrationModel):
    """An input file of the calibration: a standard's run, or the standards table."""

    file: str
    sha256: str | None
    injection_volume_ul: float | None = Field(default=None, gt=0)  # of a standard


class ShapeMetrics(CalibrationModel):
    """The purity tests' metrics. A standard's are measured against the other standards."""

    spread_percent: float | None = None
    shape_index: float | None = None
    low_shape_index: float | None = None
    excess_percent: float | None = None
    impurity_percent: float | None = None
    impurity_sd_percent: float | None = None


@cache_digest
class Standard(CalibrationModel):
    """The peak of one compound in one standard injection."""

    source: int = Field(ge=0)  # index into `Calibration.sources`
    amount: float = Field(gt=0)
    volume_ratio: float = Field(1.0, gt=0)  # its injection volume ÷ the reference volume
    # of the internal standard, relative to its mean
    recovery: float = Field(1.0, gt=0)
    area: float
    area_sd: float
    height: float
    height_sd: float
    # back-calculation error; None if not on the curve
    error_percent: float | None = None
    suspect: bool = False
    shape: ShapeMetrics = ShapeMetrics()
    profile: Profile

    @property
    def load(self) -> float:
        """The amount that would give the same peak at the reference injection volume."""
        return compute_load(self.amount, self.volume_ratio)

    @property
    def injected(self) -> float:
        """The load, corrected for internal standard recovery: the curve's x value."""
        return self.load * self.recovery

    def get_response(self, by: str) -> tuple[float, float]:
        """Return the sign-corrected height if `by` is "height", or else the area, and its SD."""
        return (self.height, self.height_sd) if by == "height" else (self.area, self.area_sd)


class WidthParameters(CalibrationModel):
    """The parameters of quantitation by width, in addition to the standards' profiles."""

    # Upper limit of the detector's linear range; None if no non-linearity was observed.
    linear_height: float | None = Field(default=None, gt=0)
    scatter: float | None = Field(default=None, ge=0)  # relative SD between injections
    degrees_of_freedom: int = Field(default=0, ge=0)


class InternalStandard(CalibrationModel):
    name: Name
    amount: float | None = Field(gt=0)  # None if it differed between standards
    response_per_amount: float = Field(gt=0)


class CompoundWindow(CalibrationModel):
    """A compound's name, amount unit and retention window."""

    name: Name
    unit: str
    rt_s: float = Field(gt=0)
    window_s: float = Field(gt=0)
    reference: bool = False

    def as_compound(self) -> Compound:
        return Compound.model_validate(
            self.model_dump(include=set(CompoundWindow.model_fields) - {"unit"})
        )


class RangeSettings(CalibrationModel):
    """How a range was measured in the standards. The fields are those of `[[range]]`."""

    start_s: float
    end_s: float
    start_carbons: float | None = None
    end_carbons: float | None = None
    baseline: RangeBaseline | None = None
    baseline_s: float | None = None
    exclude: list[CompoundWindow] = Field(default_factory=list)

    def as_range(self, name: str) -> Range:
        fields = self.model_dump(include={"start_s", "end_s", "baseline", "baseline_s"})
        excluded_names = [window.name for window in self.exclude]
        section = Range.model_validate(fields | {"name": name, "exclude": excluded_names})
        return section.model_copy(update=self.model_dump(include={"start_carbons", "end_carbons"}))

    def is_equivalent(self, section: Range) -> bool:
        """Return True if `section` has this baseline and, allowing for drift, these ends."""
        ends = (
            (self.start_carbons, section.start_carbons, self.start_s, section.span_s[0]),
            (self.end_carbons, section.end_carbons, self.end_s, section.span_s[1]),
        )
        return self.baseline == section.baseline and all(
            carbons == other_carbons
            if carbons and other_carbons
            else abs(other_s - time_s) <= DEFAULT_WINDOW_FRACTION * abs(time_s)
            for carbons, other_carbons, time_s, other_s in ends
        )

    @model_validator(mode="after")
    def _validate_range(self) -> Self:
        self.as_range("range")
        return self


class ProfiledCompound(CompoundWindow):
    """A compound with its peak in each standard. Internal standards are stored in this form."""

    widths: WidthParameters = WidthParameters()
    standards: list[Standard] = Field(min_length=1)

    @property
    def lowest_standard(self) -> Standard:
        return min(self.standards, key=lambda standard: standard.load)

    @property
    def width_s(self) -> float | None:
        """The half-height width of the lowest standard, or None if it is not measurable."""
        width_s = self.lowest_standard.profile.half_height_width_s
        return width_s if width_s > 0 else None


@cache_digest
class CalibratedCompound(ProfiledCompound):
    """A compound with its calibration curve, limits and fit statistics."""

    by: QuantitationBasis
    sign: Literal[1, -1]  # -1 for a negative peak
    chosen: str  # a description of the fitted model and the reason for it
    rse_percent: float | None
    lod: float
    loq: float
    native_amount: float | None = None  # by standard addition
    native_amount_sd: float | None = None
    internal_standard: InternalStandard | None = None
    errors_percent: dict[QuantitationBasis, float | None]  # RMS leave-one-level-out error
    curve: Curve | None  # None for quantitation by width
    range: RangeSettings | None = None  # if it is a range, and not a peak

    @computed_field  # type: ignore[prop-decorator]
    @property
    def regression(self) -> Regression | None:
        """The curve's least-squares statistics.

        None for standard addition, whose amounts are derived from the fit itself.
        """
        if not self.curve or self.native_amount:
            return None
        rows = [
            (standard.injected, *standard.get_response(self.by))
            for standard in self.standards
            if not standard.profile.saturated
        ]
        return compute_regression(self.curve, CalibrationPoints(*np.reshape(rows, (-1, 3)).T))

    @model_validator(mode="before")
    @classmethod
    def _discard_regression(cls, fields: Any) -> Any:
        """Discard a file's `regression`, which is computed from the standards on access."""
        if not isinstance(fields, dict):
            return fields
        return {key: value for key, value in fields.items() if key != "regression"}

    @property
    def median_area(self) -> float:
        """The median area of the standards, negative for a negative peak."""
        return self.sign * median(abs(standard.area) for standard in self.standards)


class RemovedResponse(CalibrationModel):
    """The instrument response that was removed from the standards."""

    delay_s: float
    variance_s2: float = Field(ge=0)


class Calibration(Displayable, CalibrationModel):
    """The calibration of one or more channels, as `calibrate` and `load_calibration` return it.

    The attributes are the keys of its file. See docs/reference/stored-files.md.

    Attributes:
        format: The file format version.
        elute_version: The version of Elute that made it.
        created: The time that it was made, in ISO 8601.
        by: The first compound's quantitation basis: `"area"`, `"height"` or `"width"`.
        signal_unit: The standards' signal unit, or `None`.
        channel: The standards' channel, or `None`.
        injection_volume_ul: The reference injection volume in µL, or `None`.
        integration: The method's `[integration]` section.
        integrator_version: The version of the integrator.
        series: The integration decisions for the standards, which samples reuse.
        response: The instrument response removed from the standards, or `None`.
        warnings: The warnings about the standards.
        table: The standards table's `file` and `sha256`.
        sources: Each standard's `file`, `sha256` and `injection_volume_ul`.
        internal_standards: Each internal standard's `name`, `unit`, `rt_s` and `standards`.
        compounds: The same for each compound, with `by`, `curve`, `rse_percent`, `lod`, `loq` and
            `regression` (standard errors and confidence intervals).
        other_channels: A `Calibration` for each channel after the first.

    Methods:
        plot(ax=None, compound=None): Draw the curve of `compound`, or all curves, on the Matplotlib
            axes `ax`, or on a new figure, and return the axes.
    """

    format: int = 1
    elute_version: str
    created: str
    by: QuantitationBasis
    signal_unit: str | None
    channel: str | None
    injection_volume_ul: float | None = Field(default=None, gt=0)  # the reference volume
    integration: Integration
    integrator_version: int = 1
    series: Decisions = ()  # the standards' integration decisions, reused for samples
    response: RemovedResponse | None = None
    warnings: list[str]
    table: CalibrationSource
    sources: list[CalibrationSource]
    internal_standards: list[ProfiledCompound]
    compounds: list[CalibratedCompound] = Field(min_length=1)
    # The method's `[[file]]` sections, which join samples that are analysed without that method.
    files: list[DetectorFile] = Field(default_factory=list, exclude_if=lambda files: not files)
    other_channels: list[Calibration] = Field(default_factory=list)  # of the same standards

    _name: str = PrivateAttr("a calibration given from Python")
    _directory: str = PrivateAttr("")  # the directory of the file that it was loaded from

    def __str__(self) -> str:
        return f"{self._name}, by {self.describe_bases()}, made {self.created}"

    def __repr__(self) -> str:
        names = [compound.name for channel in self.channels for compound in channel.compounds]
        return format_repr(
            self,
            None,
            format_names(names, "compound"),
            f"by {self.describe_bases()}",
            format_count(len(self.sources), "standard"),
            format_count(len(self.warnings), "warning"),
        )

    def plot(self, ax: Axes | None = None, *, compound: str | None = None) -> Axes:
        """Draw the curve of `compound`, or all curves, on the Matplotlib axes `ax`.

        Returns the axes, which are those of a new figure if `ax` is None.
        """
        return load_renderer().plot_subject(self, ax, compound_name=compound)

    def describe_bases(self) -> str:
        """Return the quantitation bases of all compounds as text, such as "area and height"."""
        bases = (compound.by for channel in self.channels for compound in channel.compounds)
        return " and ".join(dict.fromkeys(bases))

    @property
    def channels(self) -> list[Calibration]:
        return [self, *self.other_channels]

    def _set_origin(self, name: str, directory: str = "") -> None:
        """Set the display `name` of every channel, and its `directory` unless that is empty."""
        for channel in self.channels:
            channel._name = name
            channel._directory = directory or channel._directory

    def complete_method(self, method: Method | None) -> Method:
        """Return `method` with the calibration's compounds, ranges, peak widths and areas.

        If `method` is None, the standards' integration settings are used, without their blank.
        """
        if method is None:
            without_blank = self.integration.model_copy(update={"blank": None})
            method = Method.model_validate({}).model_copy(update={"integration": without_blank})
        if self.files and not method.files:
            method = method.model_copy(update={"files": self.files})
        # The method's windows take precedence: they may have been updated for an aged column.
        method_names = {compound.name.casefold() for compound in method.compounds}
        windows: list[CompoundWindow] = [*self.list_peak_compounds()]
        ranges = list(method.ranges)
        for entry in self.compounds:
            is_method_range = bool(method.get_range(entry.name))
            if entry.name.casefold() in method_names if entry.range else is_method_range:
                raise InputError(
                    f"{entry.name} is a [[range]] in only one of the method and the calibration. "
                    "Calibrate again with this method."
                )
            if entry.range and not is_method_range:
                ranges.append(entry.range.as_range(entry.name))
                windows += entry.range.exclude
        added_compounds = []
        for window in windows:
            if window.name.casefold() not in method_names:
                method_names.add(window.name.casefold())
                added_compounds.append(window.as_compound())
        widths_s = {entry.name.casefold(): entry.width_s for entry in self.list_all_compounds()}
        areas = {entry.name.casefold(): entry.median_area for entry in self.compounds}
        compounds = [
            entry.model_copy(
                update={
                    "width_s": entry.width_s or widths_s.get(entry.name.casefold()),
                    "expected_area": entry.expected_area or areas.get(entry.name.casefold()),
                }
            )
            for entry in (*method.compounds, *added_compounds)
        ]
        return method.model_copy(update={"compounds": compounds, "ranges": ranges})

    def get_compound(self, name: str) -> CalibratedCompound | None:
        """Return the calibrated compound `name`, ignoring case, or None."""
        return next(
            (
                compound
                for compound in self.compounds
                if compound.name.casefold() == name.casefold()
            ),
            None,
        )

    def get_standard_volume_ul(self, sha256: str | None) -> float | None:
        """Return the injection volume of the standard whose file has that hash, if there is one."""
        volumes_ul = {
            source.injection_volume_ul
            for source in self.sources
            if sha256 and source.sha256 == sha256
        }
        return volumes_ul.pop() if len(volumes_ul) == 1 else None

    def applies_to_channel(self, channel: str | None, method: Method) -> bool:
        """Return True if the calibration covers `channel`, one of the two channels of `method`."""
        names = [method_channel.name for method_channel in method.channels]
        return not names[1:] or any(
            (channel == names[1]) == (calibration.channel == names[1])
            for calibration in self.channels
        )

    def list_all_compounds(self) -> list[ProfiledCompound]:
        """Return the calibrated compounds, followed by the internal standards."""
        return [*self.compounds, *self.internal_standards]

    def list_peak_compounds(self) -> list[ProfiledCompound]:
        """Return those of `list_all_compounds` that are not ranges."""
        compounds = (compound for compound in self.compounds if not compound.range)
        return [*compounds, *self.internal_standards]

    @model_validator(mode="before")
    @classmethod
    def _fill_compound_bases(cls, fields: Any) -> Any:
        """Give the calibration's `by` to each compound that has none, as in formats 1 to 4."""
        if not (isinstance(fields, dict) and isinstance(fields.get("compounds"), list)):
            return fields
        compounds = [
            {"by": fields.get("by")} | compound if isinstance(compound, dict) else compound
            for compound in fields["compounds"]
        ]
        return fields | {"compounds": compounds}

    @model_validator(mode="after")
    def _validate_consistency(self) -> Self:
        if any(other.other_channels for other in self.other_channels):
            raise ValueError("an entry of other_channels has other_channels itself")
        if self.by != self.compounds[0].by:
            raise ValueError(f"{self.compounds[0].name} is inconsistent with by = {self.by!r}")
        for compound in self.compounds:
            if (compound.curve is None) != (compound.by == "width"):
                raise ValueError(
                    f"the curve of {compound.name} is inconsistent with by = {compound.by!r}"
                )
            if compound.curve and (compound.curve.model == "binder") != bool(
                compound.curve.binding
            ):
                raise ValueError(f"the binding of {compound.name} is inconsistent with its model")
            if any(standard.source >= len(self.sources) for standard in compound.standards):
                raise ValueError(f"a standard of {compound.name} has no source")
        return self
