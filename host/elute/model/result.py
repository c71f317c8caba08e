"""The result of an analysis: peaks, checks, groups, formulas and warnings."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

from elute.model.decisions import Decisions
from elute.model.digest import cache_digest
from elute.model.display import Axes, Displayable, format_count, format_repr, load_renderer
from elute.model.distribution import Distribution
from elute.model.flags import sort_flags
from elute.model.method import Method
from elute.model.method.derived import Group
from elute.model.method.ranges import Range
from elute.model.plan import INTEGRATOR_VERSION, Plan
from elute.model.preparation import Preparation
from elute.model.trace import Floats, Trace
from elute.model.warnings import Code, CodedWarning, serialize_warnings
from elute_shared import __version__
lazy from elute.model.gas import GasProperties

_PERIOD_KEYS = ("warnings", "warning_codes", "peaks", "upper_limits")


@dataclass(frozen=True, kw_only=True)
class Peak:
    """An integrated peak.

    Its attributes match the JSON keys of a peak, except `purity`. Times are in seconds, heights in
    the signal's unit, and areas in that unit times s. An unknown value is None.
    """

    name: str | None
    rt_s: float
    start_s: float
    end_s: float
    height: float
    area: float
    area_sd: float | None
    area_percent: float | None
    baseline_code: str
    flags: tuple[str, ...]
    amount: float | None = None
    amount_sd: float | None = None
    # System suitability: docs/how-to/suitability.md defines each. None where it cannot be measured.
    width_s: float | None = None
    k: float | None = None
    selectivity: float | None = None
    plates: float | None = None
    plate_height_um: float | None = None
    resolution: float | None = None
    asymmetry: float | None = None
    tailing: float | None = None
    peak_to_valley: float | None = None
    signal_to_noise: float | None = None
    noise_source: str | None = None  # of signal_to_noise: "blank" or "run"
    amount_unit: str | None = None
    amount_by: str | None = None  # area, height or width; or factor or like, with no standards
    volume_correction: float | None = None  # reference volume ÷ injection volume, if applied
    impurity_percent: float | None = None
    fit_shape: str | None = None
    step_height: float | None = None  # in the running integral, so an area
    improvement_factor: float | None = None
    plates_before: float | None = None  # the instrument's response was removed
    instrument_variance_percent: float | None = None
    area_low: float | None = None  # over the baselines that the trace allows
    area_high: float | None = None
    amount_percent: float | None = None
    retention_index: float | None = None
    relative_rt: float | None = None
    effective_plates: float | None = None
    base_width_s: float | None = None
    base_resolution: float | None = None
    centroid_s: float | None = None
    variance_s2: float | None = None
    skewness: float | None = None
    edited: bool = False  # by hand
    automatic_area: float | None = None  # what it had before that
    automatic_amount: float | None = None

    def __repr__(self) -> str:
        return format_repr(
            self,
            self.name,
            f"rt_s={self.rt_s:.2f}",
            f"area={self.area:.6g}",
            ""
            if self.amount is None
            else f"amount={self.amount:.6g} {self.amount_unit or ''}".strip(),
            f"flags={self.flags}" if self.flags else "",
            "edited" if self.edited else "",
        )


def update_peak(peak: Peak, **changes: object) -> Peak:
    """Return the same as `dataclasses.replace`, which is ten times slower for this many fields."""
    if unknown_names := changes.keys() - vars(peak).keys():
        raise TypeError(f"a peak has no field {min(unknown_names)!r}")
    updated_peak = object.__new__(Peak)
    vars(updated_peak).update(vars(peak), **changes)
    return updated_peak


def add_flags(peak: Peak, flags: Iterable[str]) -> Peak:
    return update_peak(peak, flags=sort_flags([*peak.flags, *flags]))


@dataclass(frozen=True, kw_only=True)
class Check:
    """One of the method's limits, evaluated on one peak or on the run. An unknown value fails.

    Attributes:
        subject: The peak, group, formula or run that was checked.
        key: The limit's key in the method, such as `min_plates`.
        limit: The limit's value.
        value: The measured value, or None.
        passed: Whether the limit is met.
    """

    subject: str
    key: str
    limit: float
    value: float | None
    passed: bool

    @property
    def failure_warning(self) -> CodedWarning:
        """The warning to give if the check failed."""
        return Code.OUTSIDE_LIMITS(f"Outside the limits: {self}")

    def __str__(self) -> str:
        if self.key == "found":
            return f"{self.subject} was not found, so its limits cannot be met."
        bound, _, metric = self.key.partition("_")
        value = "could not be measured" if self.value is None else f"is {self.value:.4g}"
        return f"{self.subject}: {metric} {value}, and the {bound}imum is {self.limit:g}."


@cache_digest
@dataclass(frozen=True, eq=False)
class Outline:
    """A peak's geometry: its area lies between `baseline` and `top`."""

    time_s: Floats
    baseline: Floats
    top: Floats
    noise: float  # the SD of one point
    slow_noise: float  # the SD of white noise with the same power at the peak's width


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredRange:
    """One of the method's ranges in a run. `reason` explains a missing area."""

    name: str
    area: float | None = None  # it may be negative
    errors: Mapping[Hashable, float] = field(default_factory=dict)  # of `area`, by source
    peak: Peak | None = None  # the range as one peak, with its amount and flags
    outline: Outline | None = None
    reason: str | None = None


@dataclass(frozen=True, kw_only=True)
class UpperLimit:
    """The 95% upper limit of a compound that was not found. `reason` explains a missing value."""

    name: str
    width_s: float | None = None  # the assumed width of its peak
    area: float | None = None
    amount: float | None = None
    amount_unit: str | None = None
    reason: str | None = None


@dataclass(frozen=True, kw_only=True)
class GroupSum:
    """The sum of a group's peaks. `reason` explains a missing or incomplete value."""

    name: str
    area: float | None
    area_sd: float | None
    signal_unit: str | None
    amount: float | None
    amount_sd: float | None
    amount_unit: str | None
    flags: tuple[str, ...]  # of its members
    reason: str | None


@dataclass(frozen=True, kw_only=True)
class FormulaValue:
    name: str
    value: float | None
    sd: float | None
    unit: str | None
    flags: tuple[str, ...]  # of its inputs
    reason: str | None


@dataclass(frozen=True, kw_only=True)
class Impurity:
    """A row of an impurity profile. A named impurity is listed even if it is not found."""

    name: str | None
    rt_s: float | None = None
    relative_rt: float | None = None
    relative_response: float | None = None
    percent: float | None = None
    reported: str  # rounded, or "n.d.", or "≤" and the threshold
    limit: str | None = None
    flags: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class GroupFit:
    """A fit of overlapping peaks, for plotting. `curves` are sign-corrected heights over
    `baseline`.
    """

    time_s: Floats
    signal: Floats
    baseline: Floats
    curves: Floats
    sign: int
    shape: str
    misfit: float  # RMS residual in excess of the noise, as a fraction of the tallest peak
    failure: str  # the reason that the fit was rejected; empty if it was used

    @property
    def height(self) -> float:
        return float(abs(self.signal - self.baseline).max())

    @property
    def apex_s(self) -> float:
        return float(self.time_s[abs(self.signal - self.baseline).argmax()])


class Step(NamedTuple):
    """A peak's step in a running integral: the end points of the lines through its two plateaus.

    The inner ends are at the apex.
    """

    times_s: tuple[float, ...]
    totals: tuple[float, ...]

    @property
    def height(self) -> float:
        return self.totals[2] - self.totals[1]


@dataclass(frozen=True, eq=False)
class RunningIntegral:
    time_s: Floats
    total: Floats
    steps: tuple[Step | None, ...]  # by peak
    window: int  # the points over which the noise was compared
    noise_increase_s: float | None


class Details(NamedTuple):
    """Intermediate data for reports and later steps. It is not part of the public interface."""

    outlines: tuple[Outline, ...] = ()  # by peak
    processed: Trace | None = None  # if a blank or a filter changed the trace
    fits: tuple[GroupFit, ...] = ()
    integral: RunningIntegral | None = None
    purities: Mapping[int, Any] = {}  # by peak index: its Purity, or the reason that it has none
    inputs: tuple[str, ...] = ()  # the input files, which no output may replace
    decisions: Decisions = ()
    comparison: Any = None  # with the instrument's own table, if that was asked for
    calibration: Any = None
    amount_units: Mapping[str, str] = {}  # of each compound that can have an amount
    unnamed_unit: str | None = None  # likewise
    min_amounts: Mapping[str, float] = {}  # by compound: the lower bound of a saturated peak
    channel: str = ""  # as the method calls it, or else as the file does
    impurity_basis: str = ""
    preparation: Preparation = Preparation()
    unmeasured: Mapping[str, str] | None = None  # a board's reasons, by compound
    automatic: Result | None = None  # if the run has edits: as it is without them
    ranges: Mapping[str, MeasuredRange] = {}  # of this channel, by case-folded name


class CompoundRef(NamedTuple):
    """The location of a compound's peak, in a run that may have several channels."""

    result: Result  # of the compound's channel
    name: str
    peak_index: int | None  # the index in `result.peaks`, or None if it was not found

    @property
    def measured_range(self) -> MeasuredRange | None:
        """The range, if `name` is that of a range and not of a compound."""
        return self.result.details.ranges.get(self.name.casefold())

    @property
    def peak(self) -> Peak | None:
        if self.peak_index is None and (measured := self.measured_range):
            return measured.peak
        return None if self.peak_index is None else self.result.peaks[self.peak_index]


@dataclass(frozen=True, eq=False)
class Result(Displayable):
    """The analysis of one injection.

    Attributes:
        peaks: Each `Peak`, in time order.
        warnings: Strings, each with a `code`. See docs/reference/warnings.md.
        signal_unit: The unit of heights, or None.
        noise: Peak-to-peak baseline noise, in the signal's unit.
        noise_blank: The blank that supplied the noise for S/N.
        drift_per_h: Baseline drift, in the signal's unit per hour.
        checks: A `Check` for each limit.
        passed: Whether all limits are met; None if there are none.
        blank: The blank that was subtracted.
        calibration: A description of the calibration used.
        plan: The baselines, drops and skims. See docs/reference/integration.md.
        integrator_version: The version of the integration algorithm.
        together: Whether it was integrated jointly with other runs.
        groups: The sum of each group, and then each range. See docs/how-to/calculations.md.
        formulas: The value of each formula.
        variables: The formulas' variables, by name.
        impurities: The impurity profile. See docs/how-to/impurities.md.
        gas: Natural gas properties, or None. See docs/how-to/natural-gas.md.
        distribution: Molar masses or boiling points, or None. See docs/how-to/gpc.md.
        edits: The manual edits in force. See docs/how-to/edits.md.
        other_channels: A `Result` for each further channel. See docs/how-to/channels.md.
        dilution: The dilution factor.
        upper_limits: Those of the compounds that were not found.
        periods: A `Result` for each period of the trace.
        trace: The `Trace` that was analysed.
        injection_time: That of the trace: a `datetime`, or None.
        method: The `Method` used, or None.

    Methods:
        place_of(name): The index of a compound in `peaks`, or None.
        limit_on(name): The upper limit of a compound, or None.
        plot(ax=None, **line_style): Draw the first channel's signal, baselines and peaks on the
            Matplotlib axes `ax`, or on a new figure, and return the axes.
        table(): The peaks as columns, for `pandas.DataFrame`. The first three are `file`, `sample`
            and `injection_time`.
        to_dict(): The result with the keys of the JSON output.
    """

    trace: Trace
    method: Method | None
    peaks: tuple[Peak, ...]
    warnings: tuple[CodedWarning, ...]
    _: KW_ONLY
    noise: float | None = None
    noise_blank: str | None = None  # the blank that gave the noise for S/N, and its SHA-256
    drift_per_h: float | None = None
    checks: tuple[Check, ...] = ()
    blank: str | None = None  # the file subtracted, and its SHA-256
    calibration: str | None = None  # the one used, and how the sample was prepared
    upper_limits: tuple[UpperLimit, ...] = ()
    periods: tuple[Result, ...] = ()  # of each of the trace's periods
    plan: Plan = field(default=Plan(), repr=False)
    integrator_version: int | None = INTEGRATOR_VERSION  # None if a board integrated it
    together: bool = False  # with other runs, whose decisions it follows
    groups: tuple[GroupSum, ...] = ()
    formulas: tuple[FormulaValue, ...] = ()
    variables: Mapping[str, float] = field(default_factory=dict)
    dilution: float = 1.0
    calibration_volume_ul: float | None = None  # the calibration's reference injection volume
    impurities: tuple[Impurity, ...] = ()
    gas: GasProperties | None = None
    distribution: Distribution | None = None
    edits: tuple[dict[str, Any], ...] = ()  # the log's entries that are in force
    other_channels: tuple[Result, ...] = ()  # of the same injection
    details: Details = field(default=Details(), repr=False)

    @property
    def passed(self) -> bool | None:
        """Whether the method's limits are met, on every channel; None if it has none."""
        return all(check.passed for check in self.all_checks) if self.all_checks else None

    @property
    def all_checks(self) -> list[Check]:
        return [*self.checks] + [
            replace(check, subject=f"{check.subject} ({other.details.channel})")
            for other in self.other_channels
            for check in other.checks
        ]

    @property
    def channels(self) -> tuple[Result, ...]:
        return (self, *self.other_channels)

    def locate_compounds(self) -> dict[str, CompoundRef]:
        """Return the method's compounds by label.

        A label is the name, or `name (channel)` if an earlier channel has that name too.
        """
        references: dict[str, CompoundRef] = {}
        for channel in self.channels:
            used_labels = set(map(str.casefold, references))
            peak_indices = {
                peak.name.casefold(): index for index, peak in enumerate(channel.peaks) if peak.name
            }
            for name in (
                compound.name for compound in (channel.method.compounds if channel.method else ())
            ):
                label = (
                    f"{name} ({channel.details.channel})"
                    if name.casefold() in used_labels
                    else name
                )
                references[label] = CompoundRef(channel, name, peak_indices.get(name.casefold()))
        return references

    def locate_analytes(self) -> dict[str, CompoundRef]:
        """Return the compounds and then the ranges, by label."""
        return self.locate_compounds() | {
            measured.name: CompoundRef(channel, measured.name, None)
            for channel in self.channels
            for measured in channel.details.ranges.values()
        }

    def list_group_sections(self) -> list[Group | Range]:
        """Return the method's groups and ranges, with any that a channel's calibration added."""
        methods = filter(None, (channel.method for channel in self.channels))
        sections = {section.name: section for method in methods for section in method.list_groups()}
        return list(sections.values())

    def build_compound_lookup(self) -> dict[str, CompoundRef]:
        """Return the compounds and ranges by every valid spelling of their label, case-folded."""
        references = self.locate_analytes()
        qualified = {
            f"{reference.name} ({reference.result.details.channel})": reference
            for reference in references.values()
        }
        return {
            label.casefold(): reference for label, reference in (qualified | references).items()
        }

    @property
    def signal_unit(self) -> str | None:
        return self.trace.signal_unit

    @property
    def injection_time(self) -> datetime | None:
        return self.trace.injection_time

    def plot(self, ax: Axes | None = None, **line_style: Any) -> Axes:
        """Draw the signal and peaks on the Matplotlib axes `ax`, or on a new figure.

        Returns the axes. Each of `other_channels` has its own plot.
        """
        return load_renderer().plot_subject(self, ax, **line_style)

    def __repr__(self) -> str:
        peaks = [peak for channel in self.channels for peak in channel.peaks]
        flagged_count = sum(bool(peak.flags) for peak in peaks)
        return format_repr(
            self,
            self.trace.file_name,
            format_count(len(self.channels), "channel") if self.other_channels else "",
            format_count(len(peaks), "peak"),
            f"{flagged_count:,} flagged" if flagged_count else "",
            format_count(len(self.warnings), "warning"),
            {True: "within limits", False: "outside limits", None: ""}[self.passed],
        )

    def with_details(self, **details: Any) -> Result:
        return replace(self, details=self.details._replace(**details))

    def place_of(self, name: str) -> int | None:
        """Return the index in `peaks` of compound `name`, ignoring letter case, or None."""
        return self._peak_indices_by_key.get(name.casefold())

    @cached_property
    def _peak_indices_by_key(self) -> dict[str, int]:
        indexed_peaks = reversed(list(enumerate(self.peaks)))  # so that the first of a name wins
        return {(peak.name or "").casefold(): index for index, peak in indexed_peaks}

    def limit_on(self, name: str) -> UpperLimit | None:
        """Return the upper limit of compound `name`, ignoring letter case, or None."""
        return next(
            (limit for limit in self.upper_limits if limit.name.casefold() == name.casefold()), None
        )

    def table(self) -> dict[str, list[Any]]:
        """Return the peaks as a list for each key, as in `pandas.DataFrame(result.table())`."""
        peaks = [peak for channel in self.channels for peak in channel.peaks]
        columns: dict[str, list[Any]] = {
            "file": [channel.trace.file for channel in self.channels for _ in channel.peaks],
            "sample": [self.trace.sample] * len(peaks),
            "injection_time": [self.injection_time] * len(peaks),
        }
        columns |= {
            column.name: [getattr(peak, column.name) for peak in peaks] for column in fields(Peak)
        }
        if self.other_channels:
            columns["channel"] = [
                channel.trace.channel for channel in self.channels for _ in channel.peaks
            ]
        for column in fields(Peak):
            if "float" in str(column.type):  # so that a column of None values is still numeric
                columns[column.name] = [
                    math.nan if value is None else value for value in columns[column.name]
                ]
        return columns | {"flags": [" ".join(peak.flags) for peak in peaks]}

    def to_dict(self) -> dict[str, Any]:
        """Return the result with the keys of the JSON output."""
        others = [other.to_dict() for other in self.other_channels]
        return {
            "file": self.trace.file,
            "sha256": self.trace.provenance.sha256,
            "channel": self.trace.channel,
            "method": self.method and (self.method.file_name or None),
            "elute_version": __version__,
            "integrator_version": self.integrator_version,
            "together": self.together,
            "signal_unit": self.signal_unit,
            "detector": self.trace.provenance.detector,
            "blank": self.blank,
            "noise": self.noise,
            "noise_blank": self.noise_blank,
            "drift_per_h": self.drift_per_h,
            "passed": self.passed,
            "checks": [_serialize_record(check) for check in self.checks],
            **serialize_warnings(self.warnings),
            "calibration": self.calibration,
            "injection_volume_ul": self.trace.provenance.injection_volume_ul,
            "calibration_volume_ul": self.calibration_volume_ul,
            "peaks": [
                _serialize_record(peak) | {"purity": self._serialize_purity(index)}
                for index, peak in enumerate(self.peaks)
            ],
            "groups": [_serialize_record(group) for group in self.groups],
            "formulas": [_serialize_record(formula) for formula in self.formulas],
            "impurities": [_serialize_record(impurity) for impurity in self.impurities],
            "gas": self.gas and self.gas.to_dict(),
            "distribution": self.distribution and self.distribution.to_dict(),
            "edits": list(self.edits),
            "variables": dict(self.variables),
            "plan": self.plan.to_dict(),
            "upper_limits": [_serialize_record(limit) for limit in self.upper_limits],
            "noise_increase_s": self.details.integral and self.details.integral.noise_increase_s,
            **({"vendor": self.details.comparison.to_dict()} if self.details.comparison else {}),
            "periods": [
                {"start_s": period.start_s, "end_s": period.end_s}
                | {
                    key: value
                    for key, value in period_result.to_dict().items()
                    if key in _PERIOD_KEYS
                }
                for period, period_result in zip(self.trace.periods, self.periods, strict=False)
            ],
            **({"other_channels": others} if others else {}),
        }

    def _serialize_purity(self, index: int) -> dict[str, Any] | None:
        purity = self.details.purities.get(index)
        if isinstance(purity, str):
            return {"verdict": "untested", "reason": purity}
        return purity and purity.to_dict()


def combine_results(channels: Iterable[Result]) -> Result:
    """Return the first of `channels`, with the rest as its `other_channels`."""
    first, *others = channels
    return replace(first, other_channels=tuple(others))


def _serialize_record(record: Any) -> dict[str, Any]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {
        name: list(value) if isinstance(value, tuple) else value for name, value in values.items()
    }
