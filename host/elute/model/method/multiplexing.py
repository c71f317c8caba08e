"""Builds a method's injection pattern, with defaults for what the method omits."""

from elute.model.method.control import Acquisition, Injection
from elute_shared import limits
from elute_shared.patterns import FEEDBACK_STAGES, Pattern

MAX_RECORD_POINTS = 5_000_000
MAX_INJECTIONS = 1_000_000
DEFAULT_PERIOD_COUNTS = {"prbs": 2, "fm": 3}  # FM's first, in which the column fills, is never used
_PERIOD_TO_LAST_RT_RATIO = 1.25
_MIN_DEFAULT_SLOT_S = 0.5  # safe for a valve of unknown speed
_MAX_DEFAULT_SLOTS = {"prbs": 511, "fm": 31}


def build_pattern(injection: Injection, acquisition: Acquisition, latest_rt_s: float) -> Pattern:
    """Return the pattern for `injection`, with times in whole milliseconds, as for events.

    Raises ValueError if it does not fit the run, or a peak at `latest_rt_s` would wrap around.
    """
    duration_s = acquisition.duration_s
    slot_s = injection.slot_s
    slots: int = injection.slots or 0
    period_s = max(
        duration_s / DEFAULT_PERIOD_COUNTS[injection.kind],
        min(_PERIOD_TO_LAST_RT_RATIO * latest_rt_s, duration_s),
    )
    if not slots:
        min_slot_s = slot_s or max(_MIN_DEFAULT_SLOT_S, 3 * injection.pulse_s)
        max_slots = max(FEEDBACK_STAGES) if slot_s else _MAX_DEFAULT_SLOTS[injection.kind]
        slots = max(
            [31, *(n for n in FEEDBACK_STAGES if n <= max_slots and n * min_slot_s <= period_s)]
        )
    slot_ms = round(1000 * slot_s) if slot_s else int(1000 * period_s / (slots + 0.5))
    deviation_ms = 0
    if injection.kind == "fm":
        deviation_ms = min(max(1, round(slot_ms * injection.deviation_percent / 100)), slot_ms // 2)
    pulse_ms = round(1000 * injection.pulse_s)
    if not limits.MIN_SLOT_S <= slot_ms / 1000 <= limits.MAX_SLOT_S:
        raise ValueError(
            f"{slots} slots in this run would each last {slot_ms / 1000:g} s, and a slot must "
            f"last {limits.MIN_SLOT_S:g} to {limits.MAX_SLOT_S} s. Set slot_s, or use `elute plan`"
        )
    if pulse_ms >= slot_ms - deviation_ms:
        raise ValueError(
            f"pulse_s leaves no time to refill the loop, as injections come as little as "
            f"{(slot_ms - deviation_ms) / 1000:g} s apart. Shorten it, or lengthen slot_s"
        )
    pattern = Pattern(slots, 1000 * slot_ms, 1000 * deviation_ms, 1000 * pulse_ms)
    _check_pattern(pattern, acquisition, latest_rt_s)
    return pattern


def _check_pattern(pattern: Pattern, acquisition: Acquisition, latest_rt_s: float) -> None:
    period_s = pattern.period_us / 1e6
    duration_s = acquisition.duration_s
    if period_s > duration_s:
        raise ValueError(
            f"one period of {pattern.slots} slots lasts {period_s:g} s, which is longer than "
            f"duration_s. Set duration_s to {2 * period_s:.0f} or more, or use `elute plan`"
        )
    if latest_rt_s >= period_s:
        raise ValueError(
            f"a compound is expected at {latest_rt_s:g} s, and would wrap around the pattern's "
            f"period of {period_s:g} s. Raise slots or slot_s, and duration_s with them"
        )
    injection_count = pattern.injections_per_period * duration_s / period_s
    if (
        injection_count > MAX_INJECTIONS
        or acquisition.rate_hz * duration_s > 0.9 * MAX_RECORD_POINTS
    ):
        raise ValueError(
            f"a multiplexed run holds {MAX_INJECTIONS:,} injections and "
            f"{0.9 * MAX_RECORD_POINTS:,.0f} points at most. Shorten it, or lower rate_hz"
        )
