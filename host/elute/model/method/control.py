"""The method's sections that control a board: acquisition, injection, channels and events."""

import re
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from elute.model.method.detector import Detector
from elute.model.section import Name, Section
from elute.model.units import find_conversion_factor, get_conversion_factor
from elute_shared import limits

MAX_POINTS = 20_000_000
INJECT = "inject"  # the name of the output that the injection switches
_EARLIEST_EVENT_S = -3600


class Acquisition(Section):
    """Sampling rate and run length.

    The board uses the slowest ADC rate that averages down to within 2% of `rate_hz`, or else the
    nearest. Times and areas use the measured rate; a difference over 5% gives a warning. A method
    that the board cannot run is refused before any output is switched.
    """

    rate_hz: float = Field(20.0, ge=limits.MIN_RATE_HZ, le=limits.MAX_RATE_HZ)
    """Points per second, 0.1 to 1,000. Aim for 15 or more across the narrowest peak at half height.
    """
    duration_s: float = Field(300.0, ge=limits.MIN_DURATION_S, le=limits.MAX_DURATION_S)
    """Run length: 1 s to a week, and at most 20 million points."""
    mains_hz: Literal[50, 60] | None = None
    """50 or 60: reject hum at this frequency, or refuse the method if the ADC cannot.
    See docs/reference/converters.md.
    """
    conversion_rate_hz: float | None = Field(None, gt=0)
    """The ADC's rate before averaging. Overrides the automatic choice."""

    @model_validator(mode="after")
    def _validate_point_count(self) -> Self:
        if self.rate_hz * self.duration_s > MAX_POINTS:
            raise ValueError(f"a run holds {MAX_POINTS:,} points at most. Lower rate_hz")
        return self


Decoder = Literal["least-squares", "correlation", "division"]


class Injection(Section):
    """How the sample is injected and the run started.

    An external injection is timed from the first closure of the start contact, within 0.5 ms. The
    trace begins once the contact has settled, about 25 ms later, and no event may precede 0.07 s
    (the board's `debounce_s` plus 0.05). A contact that is already closed must open first.
    `elute run` waits until Ctrl-C. See docs/how-to/wiring.md.
    """

    kind: Literal["single", "external", "prbs", "fm"] = "single"
    """`"single"`: the board switches the output `inject`. `"external"`: a manual valve or
    autosampler injects and closes the start contact. `"prbs"` or `"fm"`: multiplexed.
    See docs/how-to/multiplexing.md.
    """
    pulse_s: float = Field(0.1, ge=limits.MIN_PULSE_S, le=limits.MAX_PULSE_S)
    """Time that the valve stays at inject before it returns to load: 1 ms to an hour, and within
    the run.
    """
    start: Literal["host", "contact"] | None = None
    """`"host"`, unless `kind` is `"external"`. With `"contact"`, the board waits for the start
    contact and then injects.
    """
    slots: Literal[31, 63, 127, 255, 511, 1023, 2047, 4095] | None = None
    """Multiplexed: slots per period, 31, 63, 127, 255, 511, 1023, 2047 or 4095. If omitted, chosen
    to suit the run.
    """
    slot_s: float | None = Field(None, ge=limits.MIN_SLOT_S, le=limits.MAX_SLOT_S)
    """Multiplexed: slot length, 0.05 to 240 s; for FM, the carrier period. If omitted, chosen to
    suit the run.
    """
    deviation_percent: float = Field(12.0, ge=1, le=50)
    """FM: how much longer or shorter a slot is, 1 to 50. Best at 10 to 20."""
    decoder: Decoder = "least-squares"
    """Multiplexed: `"least-squares"`, `"correlation"` or `"division"`."""

    @property
    def is_multiplexed(self) -> bool:
        return self.kind in ("prbs", "fm")

    @model_validator(mode="after")
    def _validate_start(self) -> Self:
        if self.kind == "external" and self.start == "host":
            raise ValueError("an external injection is always started by the contact. Remove start")
        return self

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        keys = self.model_fields_set
        if "deviation_percent" in keys and self.kind != "fm":
            raise ValueError('deviation_percent is for kind = "fm". Remove it')
        if not self.is_multiplexed and (unexpected := keys & {"slots", "slot_s", "decoder"}):
            raise ValueError(f'{" and ".join(sorted(unexpected))}: only for kind = "prbs" or "fm"')
        return self


class Channel(Section):
    """A detector input. Up to two, for detectors in series. With none, there is one called
    `signal`, in volts.
    """

    name: Name
    """The name by which the channel is selected."""
    input: Name | None = None
    """A differential pair, or one pin against ground, as `"AIN2"`. If omitted, `"AIN0-AIN1"`, then
    `"AIN2-AIN3"`. See docs/reference/converters.md.
    """
    gain: float = Field(1.0, gt=0)
    """Gain of the ADC's amplifier. It narrows the range; results need no rescaling."""
    unit: Name = "V"
    """Signal unit. Any but `V`, `mV` and `uV` requires `units_per_v` or `detector`."""
    units_per_v: float | None = None
    """Signal units per volt at the ADC, after any divider."""
    offset_v: float = Field(0.0, ge=-10, le=10)
    """The ADC reading that means zero, within ±10 V."""
    gain_correction: float = Field(1.0, ge=0.5, le=2)
    """Factor on the ADC reading, 0.5 to 2."""
    delay_s: float = Field(0.0, ge=-3600, le=3600)
    """Second channel only: its lag behind the first, within ±3,600 s. Its trace is shifted this
    much earlier.
    """
    detector: Detector | None = None
    """A detector model, in place of `units_per_v`."""

    @property
    def scale(self) -> float:
        """Recorded units per volt at the ADC. With a detector, the signal is recorded in volts."""
        per_v = 1 if self.detector else self.units_per_v or get_conversion_factor("V", self.unit)
        return per_v * self.gain_correction

    @property
    def signal_unit(self) -> str:
        if not self.detector:
            return self.unit
        if "unit" not in self.model_fields_set:
            return self.detector.units[0]
        return re.sub("^[uμ]", "µ", self.unit)

    @property
    def default_unit_factor(self) -> float:
        """The size of the detector's default unit in `signal_unit`."""
        return (
            get_conversion_factor(self.detector.units[0], self.signal_unit)
            if self.detector
            else 1.0
        )

    @model_validator(mode="after")
    def _validate_scale(self) -> Self:
        if self.detector:
            if self.units_per_v is not None:
                raise ValueError("detector defines the scale. Remove units_per_v")
            if self.signal_unit not in self.detector.units:
                raise ValueError(
                    f"unit must be {' or '.join(self.detector.units)} for this detector and its "
                    "keys"
                )
        elif self.units_per_v is None and not find_conversion_factor(self.unit, "V"):
            raise ValueError(
                f"units_per_v is missing. Set it to the number of {self.unit} per volt at the ADC"
            )
        if self.units_per_v is not None and not 1e-30 < abs(self.units_per_v) < 1e30:
            raise ValueError(f"units_per_v cannot be {self.units_per_v:g}. Check it")
        return self


class OutputEvent(Section):
    """Switches an output. Up to 100, in any order.

    The board times events itself and records each edge as it occurred. An output that is still on
    at the end of the run then returns to rest.
    """

    at_s: float = Field(ge=_EARLIEST_EVENT_S, le=limits.MAX_DURATION_S)
    """Time, to the millisecond. If negative, up to an hour before the injection; the trace then
    begins at the first event.
    """
    output: Name
    """An output of the board configuration: by default `inject`, `load`, `backflush` or `divert`.
    See docs/reference/board.md.
    """
    state: Literal["on", "off"] = "on"
    """`"on"` or `"off"`."""
    for_s: float | None = Field(None, ge=limits.MIN_PULSE_S, le=limits.MAX_DURATION_S)
    """Switch off again after this time, at least 1 ms."""

    @model_validator(mode="before")
    @classmethod
    def _reject_integration_event(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and "kind" in fields:
            raise ValueError(
                "an [[event]] switches an output, and has no kind. Write at_s and output, "
                "or put this under [[integration.event]]"
            )
        return fields

    @model_validator(mode="after")
    def _validate_duration(self) -> Self:
        if self.for_s and self.state == "off":
            raise ValueError('for_s applies only to state = "on". Remove for_s or state = "off"')
        return self


class OnInterval(NamedTuple):
    output: str
    on_us: int
    off_us: int


def compute_on_intervals(
    injection: Injection, events: list[OutputEvent], duration_s: float
) -> list[OnInterval]:
    """Return the intervals in which each output is on, timed from the injection.

    Raises ValueError if events conflict. Times are rounded to milliseconds, so that two edges
    either coincide or are far enough apart for the board.
    """
    end_us = round(duration_s * 1e6)
    switches: list[tuple[int, bool, str]] = []
    if injection.kind == "single":
        if injection.pulse_s > duration_s:
            raise ValueError("pulse_s is longer than duration_s. Shorten it, or lengthen the run")
        switches += [(0, True, INJECT), (round(injection.pulse_s * 1e6), False, INJECT)]
    for number, event in enumerate(events, 1):
        if injection.is_multiplexed and event.output.casefold() == INJECT:
            raise ValueError(
                f"event no. {number} switches the injection valve, which the multiplexed pattern "
                "controls. Remove it"
            )
        at_us = 1000 * round(event.at_s * 1000)
        switches.append((at_us, event.state == "on", event.output.casefold()))
        if event.for_s:
            switches.append((at_us + 1000 * round(event.for_s * 1000), False, switches[-1][2]))
        if switches[-1][0] + switches[-1][1] > end_us:
            raise ValueError(
                f"event no. {number} does not end within duration_s. Move it, or lengthen the run"
            )
    intervals = []
    on_since_us: dict[str, int] = {}
    # At one instant, on sorts before off: an output cannot be released and driven at once.
    for time_us, on, name in sorted(switches, key=lambda switch: (switch[0], not switch[1])):
        if on == (name in on_since_us) or on_since_us.get(name) == time_us:
            state = "on" if on else "off"
            remedy = "Check its events"
            if name == INJECT and injection.kind == "single":
                remedy = "[injection] holds it on from 0 s for pulse_s, so that needs no event"
            raise ValueError(
                f"output {name!r} is switched {state} at {time_us / 1e6:g} s, when it is {state} "
                f"already. {remedy}"
            )
        if on:
            on_since_us[name] = time_us
        else:
            intervals.append(OnInterval(name, on_since_us.pop(name), time_us))
    return intervals + [OnInterval(name, on_us, end_us) for name, on_us in on_since_us.items()]
