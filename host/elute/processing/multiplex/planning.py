"""Design of an injection pattern for a given chromatogram and valve."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from elute.model.errors import InputError
from elute.model.method.multiplexing import DEFAULT_PERIOD_COUNTS
from elute.model.parameters import format_parameter
from elute.model.warnings import Code, CodedWarning, serialize_warnings
from elute_shared import limits
from elute_shared.patterns import FEEDBACK_STAGES, Pattern

_PERIOD_MARGIN_FACTOR = 1.1
_MIN_POINTS_PER_WIDTH = 15
_RATES_HZ = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
_DEVIATION_PERCENT = 12  # Villalanti found 10% to 20% best
# Minimum slot length, in widths of the narrowest peak. Closer PRBS injections raise the load while
# S/N grows only as its square root. FM injections must overlap to keep the load constant.
_SLOT_WIDTHS = {"prbs": 0.25, "fm": 0.5}


@dataclass(frozen=True)
class Proposal:
    """A proposed injection pattern, with its predicted S/N gain and column load."""

    kind: str
    slots: int
    slot_s: float
    pulse_s: float
    period_s: float
    periods: int
    duration_s: float
    rate_hz: float
    valve_cycles: int
    gain: float  # in S/N over one injection, for white noise, without the first period
    gain_over_averaging: float  # of single injections, for the same time
    load: float  # the mean signal, in heights of the narrowest peak
    warnings: tuple[CodedWarning, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | serialize_warnings(self.warnings) | {"method": self.method_text}

    @property
    def method_text(self) -> str:
        deviation = ""
        if self.kind == "fm":
            deviation = f"deviation_percent = {_DEVIATION_PERCENT}\n"
        return (
            f"[acquisition]\nrate_hz = {self.rate_hz:g}\nduration_s = {self.duration_s:.0f}\n\n"
            f'[injection]\nkind = "{self.kind}"\nslots = {self.slots}\n'
            f"slot_s = {self.slot_s:.3f}\npulse_s = {self.pulse_s:.3f}\n{deviation}"
        )


def propose_pattern(
    length_s: float,
    width_s: float,
    refill_s: float,
    kind: str,
    pulse_s: float | None,
    periods: int | None,
    slots: int | None,
) -> Proposal:
    """Return a pattern of `kind` ("prbs" or "fm") for a chromatogram of `length_s`.

    `width_s` is the narrowest peak's width and `refill_s` the valve's refill time. `pulse_s`
    (injection duration), `periods` (repeats of the pattern) and `slots` (per period) are chosen
    automatically if None. Raises InputError for a value out of range.
    """
    if kind not in DEFAULT_PERIOD_COUNTS:
        raise InputError(f"{format_parameter('kind')} is {kind!r}. Choose prbs or fm.")
    pulse_s = max(limits.MIN_PULSE_S, min(0.1, width_s / 4)) if pulse_s is None else pulse_s
    periods = DEFAULT_PERIOD_COUNTS[kind] if periods is None else periods
    _validate_inputs(length_s, width_s, refill_s, pulse_s, periods, slots)
    deviation = _DEVIATION_PERCENT / 100 if kind == "fm" else 0.0
    min_valve_slot_s = max(limits.MIN_SLOT_S, (pulse_s + refill_s + 0.002) / (1 - deviation))
    period_s = _PERIOD_MARGIN_FACTOR * length_s
    min_slot_s = max(min_valve_slot_s, _SLOT_WIDTHS[kind] * width_s)
    slots = slots or max(
        [31, *(slot_count for slot_count in FEEDBACK_STAGES if slot_count * min_slot_s <= period_s)]
    )
    slot_ms = math.ceil(1000 * max(min_valve_slot_s, period_s / slots))
    pattern = Pattern(
        slots, 1000 * slot_ms, 1000 * round(slot_ms * deviation), round(1e6 * pulse_s)
    )
    period_s = pattern.period_us / 1e6
    duration_s = math.ceil(periods * period_s)
    # Villalanti's (n + 1) / (2 sqrt(n)). The amplitude is the deviation for FM and 0.5 for PRBS.
    gain = (deviation or 0.5) * (slots + 1) / math.sqrt(slots) * math.sqrt(periods - 1)
    return Proposal(
        kind,
        slots,
        slot_ms / 1000,
        round(pulse_s, 3),
        period_s,
        periods,
        duration_s,
        next(
            (rate_hz for rate_hz in _RATES_HZ if rate_hz * width_s >= _MIN_POINTS_PER_WIDTH),
            limits.MAX_RATE_HZ,
        ),
        pattern.count_within(1_000_000 * duration_s),
        gain,
        gain / math.sqrt(duration_s / length_s),
        1.064 * width_s * pattern.injections_per_period / period_s,
        tuple(_collect_warnings(kind, pulse_s, width_s, slot_ms / 1000, period_s / length_s)),
    )


def _validate_inputs(
    length_s: float,
    width_s: float,
    refill_s: float,
    pulse_s: float,
    periods: int,
    slots: int | None,
) -> None:
    for name, value in (
        ("chromatogram length", length_s),
        ("peak width", width_s),
        ("pulse duration", pulse_s),
    ):
        if not limits.MIN_PULSE_S <= value <= limits.MAX_DURATION_S:
            raise InputError(f"the {name} is {value:g} s. It must be from 1 ms to a week.")
    if not 0 <= refill_s <= limits.MAX_SLOT_S:
        raise InputError(
            f"{format_parameter('refill_s')} is {refill_s:g}. It must be from 0 to "
            f"{limits.MAX_SLOT_S} s."
        )
    if width_s > length_s / 4:
        raise InputError(
            f"the peak width, {width_s:g} s, is over a quarter of the chromatogram length, "
            f"{length_s:g} s. Specify both in seconds."
        )
    if not 2 <= periods <= 100_000:
        raise InputError(
            f"{format_parameter('periods')} is {periods}. It must be from 2 to 100,000, because "
            "the column equilibrates during the first period."
        )
    if slots is not None and slots not in FEEDBACK_STAGES:
        raise InputError(
            f"a pattern cannot have {slots} slots. Choose from {list(FEEDBACK_STAGES)}."
        )


def _collect_warnings(
    kind: str, pulse_s: float, width_s: float, slot_s: float, period_ratio: float
) -> list[CodedWarning]:
    conditions = {
        Code.LONG_PULSE(
            "The pulse is over a third of the narrowest peak's width, and will widen it."
        ): (pulse_s > width_s / 3),
        Code.SLOW_VALVE(
            f"The valve is too slow for this many slots, so a period lasts {period_ratio:.1f} "
            "times as long as the chromatogram."
        ): period_ratio > 1.5,
        Code.SLOW_VALVE(
            "The injections will not overlap, so FM cannot keep the column load constant. Use a "
            "faster valve."
        ): kind == "fm" and slot_s > 1.5 * width_s,
    }
    return [warning for warning, applies in conditions.items() if applies]
