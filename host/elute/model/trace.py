"""A detector's signal against time, with its provenance."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import datetime
from pathlib import PurePath
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from elute.model.arrays import convert_to_floats
from elute.model.display import Axes, Displayable, format_count, format_repr, load_renderer
from elute.model.edit import EditLogEntry
from elute.model.errors import InputError
from elute.model.method import MAX_POINTS, Method
from elute.model.method.control import Channel
from elute.model.method.devices import OVEN_VARIABLES
from elute.model.samples import Samples
from elute.model.warnings import Code, CodedWarning
lazy from elute.model.dates import parse_stated_time

Floats = NDArray[np.float64]


class ValveEdge(NamedTuple):
    time_s: float
    on: bool


class OutputEdge(NamedTuple):
    time_s: float
    output: str
    on: bool


class Gap(NamedTuple):
    """Lost samples, from where the first began to where the last ended."""

    start_s: float
    end_s: float
    area: float  # of the raw signal, exact, from the board's running sum


class Span(NamedTuple):
    """A time range whose peaks get `flag`."""

    start_s: float
    end_s: float
    flag: str


class Period(NamedTuple):
    """A segment of a multiplexed record, decoded by itself."""

    start_s: float
    end_s: float
    trace: Trace


class VendorPeak(NamedTuple):
    """A row of the peak table that the instrument's software stored in the file."""

    rt_s: float
    area: float
    name: str = ""
    is_in_units: bool = True  # True if `area` is in signal unit x s; False if its unit is unknown


class VendorCompound(NamedTuple):
    """A compound that the instrument's software searched for, with its expected time."""

    rt_s: float
    name: str


class Conversion(NamedTuple):
    """A conversion from volts to a detector's unit."""

    volts: Trace
    channel: Channel
    settings: object  # every input of the conversion


class Decoding(NamedTuple):
    record: Trace
    description: str


class OvenLog(NamedTuple):
    """The temperatures read from the oven's controller during a run."""

    time_s: Floats
    celsius: Floats

    def compute_variables(self) -> dict[str, float]:
        temperatures_c = np.round(
            [self.celsius.mean(), self.celsius[0], self.celsius[-1]], 3
        ).tolist()
        return dict(zip(OVEN_VARIABLES, temperatures_c, strict=True))


class UnsharpenedPeak(NamedTuple):
    """A peak as it was recorded, before the instrument's response was removed."""

    start_s: float
    rt_s: float
    end_s: float
    height: float
    is_sharpenable: bool  # neither weak nor saturated
    plate_count: float | None


class Sharpening(NamedTuple):
    """The removal of the instrument's response."""

    before: Trace
    response_variance_s2: float
    response_delay_s: float
    description: str
    peaks: tuple[UnsharpenedPeak, ...]  # of `before`


# The label of each provenance field in `Trace.origin`.
_LABELS = {
    "format": "Format",
    "sample": "Sample",
    "injected": "Injected",
    "operator": "Operator",
    "running_sum": "Board's running sum",
    "simulation": "Simulated",
    "sha256": "SHA-256",
    "detector": "Detector",
}
_INJECTION_VOLUME_LABEL = "Injection volume (µL)"


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """A trace's source, and the processing applied to it since."""

    format: str | None = None
    sha256: str | None = None
    samples: Samples | None = field(default=None, compare=False, repr=False)  # as they were read
    channel_names: tuple[str, ...] = field(default=(), repr=False)  # of its file, if known
    is_joined: bool = False  # if so, `channel_names` are of all the files of its injection
    time_unit: str | None = None  # that the user gave for its file
    flow_ml_min: float | None = None  # likewise
    reasons: tuple[str, ...] = ()  # for each decision made in reading it
    vendor_peaks: tuple[VendorPeak, ...] = ()
    vendor_compounds: tuple[VendorCompound, ...] = ()  # that no row of `vendor_peaks` names
    sample: str | None = None
    injected: str | None = None  # as its file spells the time
    operator: str | None = None
    detector: str | None = None
    injection_volume_ul: float | None = None  # from the file's header, or a table's column
    running_sum: str | None = None  # whether a board's agrees with the samples
    simulation: str | None = None
    is_replay: bool = False
    notes: Mapping[str, str] = field(default_factory=dict)  # by label, for display only
    delay_s: float = 0.0  # the shift applied to align it with the first channel
    beam_imbalance: float | None = None  # of a CD detector
    oven: OvenLog | None = None
    sensor_variables: Mapping[str, float] = field(default_factory=dict)  # wind and position
    conversion: Conversion | None = None
    decoding: Decoding | None = None
    sharpening: Sharpening | None = None
    edits: tuple[EditLogEntry, ...] | None = (
        None  # a site's stored entries, used in place of any log
    )

    @classmethod
    def from_labels(cls, labels: Mapping[str, str]) -> Self:
        """Parse a `Trace.origin`, as a script gives it or a site stores it."""
        fields: dict[str, Any] = {key: labels.get(label) for key, label in _LABELS.items()}
        notes = {label: text for label, text in labels.items() if label not in _LABELS.values()}
        if volume_text := notes.pop(_INJECTION_VOLUME_LABEL, None):
            fields["injection_volume_ul"] = _parse_injection_volume_ul(volume_text)
        return cls(**fields, notes=notes)

    def to_labels(self) -> dict[str, str]:
        """Return the fields that have a value, as text by label."""
        fields = [(label, getattr(self, key)) for key, label in _LABELS.items()]
        labels = dict([*fields[:4], *self.notes.items(), *fields[4:]])
        if self.injection_volume_ul:
            labels[_INJECTION_VOLUME_LABEL] = f"{self.injection_volume_ul:.12g}"
        shift_text = f"moved {self.delay_s:g} s earlier, for its delay behind the first channel"
        labels |= {"Aligned": shift_text} if self.delay_s else {}
        labels |= {"Decoded": self.decoding.description} if self.decoding else {}
        labels |= {"Response removed": self.sharpening.description} if self.sharpening else {}
        return {label: text for label, text in labels.items() if text}


def _parse_injection_volume_ul(text: str) -> float:
    with suppress(ValueError):
        if 0 < (volume_ul := float(text)) < math.inf:
            return volume_ul
    raise InputError(f"origin[{_INJECTION_VOLUME_LABEL!r}] is {text!r}. Specify a number above 0.")


_UNKNOWN = Provenance()


@dataclass(frozen=True, eq=False)
class Trace(Displayable):
    """A detector's signal against time: `Trace(time_s, signal, signal_unit=None)`.

    It takes lists, arrays or pandas Series. Times may be durations, or dates, which count from the
    first. A masked value is missing.

    Attributes:
        time_s: Increasing times from the injection, as a read-only array.
        signal: A read-only array, with NaN for a missing value.
        signal_unit: The signal's unit, or None.
        channel: The channel's name.
        other_channels: A `Trace` for each further channel that was read.
        file: The path that it was read from.
        sample: The sample name in its file, or None.
        injection_time: A `datetime`, which is naive unless the file states its time zone. It is
            None if the file has no time, or an ambiguous date such as 02/08/2023.
        warnings: Strings, each with a `code`.
        method: The `Method` that it was recorded with, or None.
        valve_edges: The injection valve's edges, each with `time_s` and `on`.
        events: Every output's edges, each with `time_s`, `output` and `on`.
        gaps: Lost samples, each with `start_s`, `end_s` and `area`.
        is_multiplexed: True for a multiplexed run until it is decoded.
        periods: Once decoded, each with `start_s`, `end_s` and `trace`.
        origin: Provenance for display. Its wording may change.

    Methods:
        plot(ax=None, **line_style): Draw the signal on the Matplotlib axes `ax`, or on a new
            figure, and return the axes. `line_style` is as for `Axes.plot`.
    """

    time_s: Floats
    signal: Floats
    signal_unit: str | None = None
    _: KW_ONLY
    channel: str | None = None
    channel_count: int = 1  # of detectors, in its file
    file: str | None = None
    origin: Mapping[str, str] = field(default_factory=dict)  # the provenance, for a reader
    method: Method | None = None  # the one it was recorded with
    valve_edges: tuple[ValveEdge, ...] = ()
    events: tuple[OutputEdge, ...] = ()  # of every output, the injection valve included
    gaps: tuple[Gap, ...] = ()
    suspect: tuple[Span, ...] = ()
    warnings: tuple[CodedWarning, ...] = ()
    periods: tuple[Period, ...] = ()  # of a long multiplexed record, once decoded
    other_channels: tuple[Trace, ...] = ()  # of the same injection, if they were asked for
    provenance: Provenance = field(default=_UNKNOWN, repr=False)

    @property
    def is_multiplexed(self) -> bool:
        """Whether it is a board's record of a pattern of injections, not yet decoded."""
        return bool(self.method and self.method.pattern and self.valve_edges)

    @property
    def channels(self) -> tuple[Trace, ...]:
        """Every channel of the injection, each without `other_channels`."""
        others = self.other_channels
        return (replace(self, other_channels=()), *others) if others else (self,)

    @property
    def file_name(self) -> str | None:
        return self.file and PurePath(self.file).name

    @property
    def sample(self) -> str | None:
        return self.provenance.sample or None

    @property
    def injection_time(self) -> datetime | None:
        return parse_stated_time(self.provenance.injected)

    def plot(self, ax: Axes | None = None, **line_style: Any) -> Axes:
        """Draw the signal on the Matplotlib axes `ax`, or on a new figure, and return the axes."""
        return load_renderer().plot_subject(self, ax, **line_style)

    def __repr__(self) -> str:
        return format_repr(
            self,
            self.file_name,
            format_count(self.time_s.size, "point"),
            f"{self.time_s[0]:g} to {self.time_s[-1]:g} s" if self.time_s.size else "",
            self.signal_unit or "",
            f"channel {self.channel!r}" if self.channel else "",
            format_count(len(self.other_channels), "other channel") if self.other_channels else "",
            format_count(len(self.warnings), "warning") if self.warnings else "",
        )

    def with_provenance(self, **fields: Any) -> Self:
        return replace(self, provenance=replace(self.provenance, **fields))

    def __post_init__(self) -> None:
        if self.provenance is _UNKNOWN:
            object.__setattr__(self, "provenance", Provenance.from_labels(self.origin))
        object.__setattr__(self, "origin", {**self.origin, **self.provenance.to_labels()})
        object.__setattr__(self, "warnings", tuple(map(CodedWarning, self.warnings)))
        for name in ("time_s", "signal"):
            values, was_dates = convert_to_floats(getattr(self, name), name)
            if was_dates:
                zero = Code.TIME_ZERO_ASSUMED("The first date was taken as the injection.")
                object.__setattr__(self, "warnings", (*self.warnings, zero))
            values.setflags(write=False)
            object.__setattr__(self, name, values)
        if self.time_s.ndim != 1 or self.time_s.shape != self.signal.shape:
            raise InputError("a trace needs one signal value for each time.")
        if self.time_s.size > MAX_POINTS:
            raise InputError(f"a trace holds {MAX_POINTS:,} points at most. Split it.")
        if not np.isfinite(self.time_s).all() or (np.diff(self.time_s) <= 0).any():
            raise InputError("a trace's times must be finite and strictly increasing.")
        names = [self.channel, *(other.channel for other in self.other_channels)]
        if len(set(names)) < len(names):
            raise InputError("each trace of one injection needs a distinct `channel`.")


def combine_traces(traces: Sequence[Trace]) -> Trace:
    """Return the first of `traces`, with the rest as its `other_channels`."""
    return replace(traces[0], other_channels=tuple(traces[1:])) if traces[1:] else traces[0]
