"""The rules that a method and a calibration set for each cycle.

They are stored as JSON, so that alarms can be rebuilt without either file. Field names are
therefore part of the stored format.
"""

import hashlib
import json
import math
import tomllib
from collections.abc import Iterator, Sequence
from functools import lru_cache

from pydantic import BaseModel

from elute.model.channels import find_channel_name, is_unnamed_channel
from elute.model.decisions import Decisions
from elute.model.errors import InputError
from elute.model.method import Compound, Method
from elute.model.method.derived import LARGEST_UNKNOWN, TOTAL, Formula, Group
from elute.model.method.expression import FORMULA, VARIABLE
from elute.model.method.ranges import Range
from elute.model.parameters import format_parameter
from elute.processing.derived.factors import get_amount_unit
from elute_shared import __version__
lazy from elute.files.read import read
lazy from elute.processing.calibration.calibration import Calibration
lazy from elute.processing.pipeline.analysis import match_calibrations

_RT_ALARM_WINDOW_FRACTION = 0.7  # so that the alarm precedes the peak's leaving its window


class MonitoredCompound(BaseModel):
    name: str
    channel: str  # empty, unless the method has two
    rt_s: float
    max_rt_shift_percent: float | None
    reference: bool
    amount_unit: str | None
    limits: dict[str, float]
    check_amount: float | None
    check_area: float | None
    lowest_area: float | None  # among its standards
    lod: float | None = None  # of its calibration
    standard_amount: float | None = None
    is_plain: bool = False  # True if its label omits the channel
    sources: list[str] = []  # labels of its `like` compound and its internal standard

    @property
    def label(self) -> str:
        return f"{self.name} ({self.channel})" if self.channel and not self.is_plain else self.name

    @property
    def is_marker(self) -> bool:
        """True for a compound that is only a retention reference, which a blank may contain."""
        return self.reference and not self.limits and self.amount_unit is None

    def is_required(self, runs_checks: bool) -> bool:
        """Return True if the compound's absence raises an alarm.

        `runs_checks` is True if check standards are scheduled.
        """
        is_checked = runs_checks and bool(self.check_amount or self.check_area)
        return (
            self.reference
            or is_checked
            or bool(self.standard_amount)
            or any(key.startswith("min") for key in self.limits)
        )


class DerivedQuantity(BaseModel):
    """A group or a formula."""

    label: str
    limits: dict[str, float]
    members: list[str] = []
    inputs: list[str] | None = None  # the names that a formula reads; None if it may be any

    def depends_on(self, label: str) -> bool:
        """Return True if the value may be computed from the compound or quantity `label`."""
        names = self.members or self.inputs
        if names is None:
            return True
        key = label.casefold()
        return any(key == name or key.startswith(f"{name} (") for name in map(str.casefold, names))


class Rules(BaseModel):
    elute_version: str
    method_file: str
    method_text: str
    calibration: str | None
    other_runs: list[str]  # the SHA-256 of each that the method names
    channels: list[str]
    compounds: list[MonitoredCompound]
    hysteresis_percent: float
    max_plate_loss_percent: float
    max_blank_percent: float | None
    max_check_error_percent: float | None
    series: dict[str, Decisions] = {}  # by channel, if its runs are integrated together
    figures: list[DerivedQuantity] = []  # groups and formulas
    detectors: list[str] = []  # of other instruments' runs, if they have several
    edits: str = ""  # a digest of the edits, if cycles were reprocessed with them
    is_by_name: bool = False  # True if channels are matched by a file's detector names
    streams: dict[str, dict[str, dict[str, float]]] = {}  # limits by place and compound
    max_carry_over_percent: float | None = None
    uncorrected: list[str] = []  # labels of the quantified compounds that no standard corrects
    uncorrected_ranges: list[str] = []  # likewise
    is_interpolated: bool = False  # between standards
    standards: str = ""  # a digest of the standards' amounts, if cycles were reprocessed

    def apply_stream_limits(self, place: str) -> Rules:
        """Return the rules with the limits of the stream at `place` overriding the defaults."""
        if not (overrides := self.streams.get(place.casefold())):
            return self
        compounds = [
            compound.model_copy(
                update={"limits": compound.limits | overrides.get(compound.name.casefold(), {})}
            )
            for compound in self.compounds
        ]
        return self.model_copy(update={"compounds": compounds})

    def list_compounds(self, channel: str | None) -> list[MonitoredCompound]:
        """Return the compounds on `channel`. An unmatched trace is taken as the first channel.

        That does not apply to a named trace if channels are matched by name.
        """
        is_first = not self.is_by_name or is_unnamed_channel(channel)
        name = find_channel_name(channel, self.channels) or (self.channels[0] if is_first else None)
        return [compound for compound in self.compounds if compound.channel == name]

    def list_dependent_labels(self, label: str) -> list[str]:
        """Return the labels of the compounds that are quantified by the compound `label`."""
        return [compound.label for compound in self.compounds if label in compound.sources]

    def list_coverage_warnings(self) -> list[str]:
        """Return warnings of maxima below the limit of detection, and of uncorrected compounds."""
        warnings = [
            f"The maximum of {compound.label} is below its limit of detection, "
            f"{compound.lod:.2g} {compound.amount_unit}."
            for compound in self.compounds
            if compound.lod and compound.limits.get("max_amount", math.inf) < compound.lod
        ]
        if uncorrected := self.uncorrected:
            warnings.append(
                f"No standard recalibrates {', '.join(uncorrected)}. Add a standard_amount."
            )
        if uncorrected := self.uncorrected_ranges:
            warnings.append(
                f"No standard recalibrates {', '.join(uncorrected)}, so drift of the detector "
                "biases it. Make each range `like` a compound that has a standard_amount."
            )
        return warnings

    def list_unguarded_labels(self, runs_checks: bool) -> list[str]:
        """Return the compounds that have limits, unless an empty run would violate some rule.

        `runs_checks` is True if check standards are scheduled.
        """
        if any(compound.is_required(runs_checks) for compound in self.compounds):
            return []
        return [compound.label for compound in self.compounds if compound.limits]


def hash_text(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


@lru_cache(maxsize=256)
def hash_method_settings(method_text: str) -> str:
    """Return a digest of the settings that can affect a result: not `[report]`, nor comments."""
    settings = tomllib.loads(method_text)
    settings.pop("report", None)
    return hash_text(json.dumps(settings, sort_keys=True, default=str))


def build_rules(
    method: Method, calibration: Calibration | None, detectors: Sequence[str] = ()
) -> Rules:
    """Return the rules of `method` and `calibration`, for imported runs with `detectors` if any."""
    names = method.list_channel_names()
    is_by_name = bool(not method.channels and (names or detectors))
    channels = names if names[1:] else [""]
    if is_by_name:
        channels = list(
            dict.fromkeys(
                [
                    *(method.resolve_channel_name(detector) or detector for detector in detectors),
                    *names,
                ]
            )
        )
    compounds: list[MonitoredCompound] = []
    for channel, channel_calibration in zip(
        channels, match_calibrations(calibration, channels), strict=True
    ):
        channel_method = method.select_channel(channel, channels)
        if channel_calibration:
            _check_names_match(channel_method, channel_calibration)
            channel_method = channel_calibration.complete_method(channel_method)
        nominal_s = channel_method.compute_nominal_rts_s()
        earlier_names = {earlier.name.casefold() for earlier in compounds}
        for compound in channel_method.compounds:
            compounds.append(
                _build_monitored_compound(
                    compound, nominal_s[compound.name], channel, channel_method, channel_calibration
                )
            )
            compounds[-1].is_plain = is_by_name and compound.name.casefold() not in earlier_names
        channel_compounds = [compound for compound in compounds if compound.channel == channel]
        for monitored in channel_compounds:
            source_names = _find_source_names(monitored.name, channel_method, channel_calibration)
            monitored.sources = [
                other.label for other in channel_compounds if other.name.casefold() in source_names
            ]
    blank = method.monitor.blank
    check = method.monitor.check
    rules = Rules(
        elute_version=__version__,
        method_file=method.file_name.encode(errors="replace").decode(),
        method_text=method.text,
        calibration=str(calibration).encode(errors="replace").decode() if calibration else None,
        other_runs=[
            read(method.directory / file_name).provenance.sha256 or ""
            for file_name in method.list_reference_runs()
        ]
        + ([method._size_calibration.sha256] if method._size_calibration else []),
        channels=channels,
        compounds=compounds,
        hysteresis_percent=method.alarm.hysteresis_percent,
        max_plate_loss_percent=method.alarm.max_plate_loss_percent,
        max_blank_percent=blank.max_percent if blank else None,
        max_check_error_percent=check.max_error_percent if check else None,
        figures=list(_build_derived_quantities(method)),
        detectors=list(detectors),
        is_by_name=is_by_name,
        streams={
            stream.place.casefold(): {
                name.casefold(): limits.to_dict() for name, limits in stream.alarm.items()
            }
            for stream in method.monitor.sample_streams
        },
        max_carry_over_percent=method.monitor.max_carry_over_percent,
        uncorrected=list(_list_uncorrected_labels(compounds, method)),
        uncorrected_ranges=list(_list_uncorrected_ranges(method, calibration)),
    )
    for place in ("", *rules.streams):
        _check_has_amounts(rules.apply_stream_limits(place).compounds, method)
    return rules


def _find_source_names(name: str, method: Method, calibration: Calibration | None) -> set[str]:
    """Return the case-folded names of the other compounds that quantify the compound `name`."""
    if calibration and (calibrated := calibration.get_compound(name)):  # it overrides `like`
        internal_standard = calibrated.internal_standard
        return {internal_standard.name.casefold()} if internal_standard else set()
    if like := method.get_factor(name).like:
        return {like.casefold(), *_find_source_names(like, method, calibration)}
    return set()


def _list_uncorrected_ranges(method: Method, calibration: Calibration | None) -> Iterator[str]:
    corrected_names = {
        compound.name.casefold() for compound in method.compounds if compound.standard_amount
    }
    calibrations = calibration.channels if calibration else []
    for section in method.ranges if method.monitor.standard else ():
        is_calibrated = any(channel.get_compound(section.name) for channel in calibrations)
        is_corrected = (section.like or "").casefold() in corrected_names
        if is_calibrated or (section.is_defined and not is_corrected):
            yield section.name


def _list_uncorrected_labels(compounds: list[MonitoredCompound], method: Method) -> Iterator[str]:
    corrected_names = {
        compound.name.casefold() for compound in compounds if compound.standard_amount
    }
    for compound in compounds:
        source = method.get_factor(compound.name).like or compound.name
        if (
            corrected_names
            and compound.amount_unit is not None
            and source.casefold() not in corrected_names
        ):
            yield compound.label


def _build_derived_quantities(method: Method) -> Iterator[DerivedQuantity]:
    sections: tuple[Group | Range | Formula, ...] = (*method.list_groups(), *method.formulas)
    for section in sections:
        members = section.compounds if isinstance(section, Group) else []
        limits = section.limits.model_dump(exclude_none=True)
        inputs = _list_inputs(section, method) if isinstance(section, Formula) else None
        yield DerivedQuantity(label=section.name, limits=limits, members=members, inputs=inputs)
    for name in (TOTAL, LARGEST_UNKNOWN) if method.impurities else ():
        yield DerivedQuantity(label=name, limits={})
    for value in method.list_section_values():  # last, so that no other Modbus address moves
        yield DerivedQuantity(
            label=value.name,
            limits=value.limits.model_dump(exclude_none=True),
            inputs=None if value.inputs is None else list(value.inputs),
        )


def _list_inputs(formula: Formula, method: Method) -> list[str] | None:
    """Return the names that `formula` reads at any depth, or None if it reads a time range."""
    groups = {group.name.casefold(): group for group in method.list_groups()}
    formulas = {other.name.casefold(): other for other in method.formulas}
    section_values = {value.name.casefold(): value for value in method.list_section_values()}
    names = []
    pending = list(formula.inputs)
    while pending:
        reader, name = pending.pop()
        if reader == FORMULA:
            if other := formulas.pop(name.casefold(), None):
                names.append(name)
                pending += other.inputs
            elif section_value := section_values.get(name.casefold()):
                if section_value.inputs is None:
                    return None
                names += [name, *section_value.inputs]
        elif reader != VARIABLE:
            group = groups.get(name.casefold())
            if group and not group.compounds:
                return None
            names += [name, *group.compounds] if group else [name]
    return sorted(set(names))


def _build_monitored_compound(
    compound: Compound, rt_s: float, channel: str, method: Method, calibration: Calibration | None
) -> MonitoredCompound:
    max_shift_percent = method.alarm.max_rt_shift_percent
    follows_reference = not compound.rt_s or (
        not compound.reference and any(other.reference for other in method.compounds)
    )
    if not max_shift_percent and not follows_reference:
        max_shift_percent = (
            100 * _RT_ALARM_WINDOW_FRACTION * compound.compute_tolerance_s(rt_s) / rt_s
        )
    calibrated = calibration.get_compound(compound.name) if calibration else None
    return MonitoredCompound(
        name=compound.name,
        channel=channel,
        rt_s=rt_s,
        max_rt_shift_percent=max_shift_percent,
        reference=compound.reference,
        amount_unit=get_amount_unit(compound.name, method, calibration),
        limits=compound.alarm.to_dict(),
        lod=calibrated.lod if calibrated else None,
        check_amount=compound.check_amount,
        check_area=compound.check_area,
        standard_amount=compound.standard_amount if method.monitor.standard else None,
        lowest_area=min(standard.area for standard in calibrated.standards) if calibrated else None,
    )


def _check_names_match(method: Method, calibration: Calibration) -> None:
    """Raise InputError if the method and the calibration give one peak two names.

    The peak would alternate between the names, and leave zeros in both trends.
    """
    nominal_s = method.compute_nominal_rts_s()
    calibration_targets = {
        target.name.casefold(): target for target in calibration.list_peak_compounds()
    }
    unmatched = [
        compound
        for compound in method.compounds
        if not calibration_targets.pop(compound.name.casefold(), None)
    ]
    for compound in unmatched:
        for target in calibration_targets.values():
            if abs(target.rt_s - nominal_s[compound.name]) < (target.width_s or 0):
                raise InputError(
                    f"the method's {compound.name!r} and the calibration's {target.name!r} have "
                    "the same retention time. Use the same name in both."
                )


def _check_has_amounts(compounds: list[MonitoredCompound], method: Method) -> None:
    calibrated = {compound.name for compound in compounds if compound.amount_unit is not None}
    for compound in compounds:
        keys = [key for key in compound.limits if key.endswith("amount")]
        if compound.check_amount and method.monitor.check:
            keys.append("check_amount")
        if compound.standard_amount and compound.name not in calibrated:
            raise InputError(
                f"{compound.name} has a standard_amount, but no calibration to correct. Specify a "
                f"{format_parameter('calibration')} that includes it, or set its response_factor."
            )
        if keys and compound.name not in calibrated:
            raise InputError(
                f"{compound.name} has {keys[0]}, but no calibration. Specify a "
                f"{format_parameter('calibration')} that includes it, set its response_factor, or "
                f"use {keys[0].replace('amount', 'area')}."
            )
