"""Periodic injection patterns from a feedback shift register (Villalanti, ch. 2 and 4)."""

from elute_shared import timetable
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

# The feedback stages that give a maximum-length sequence, by number of slots.
FEEDBACK_STAGES = {
    31: (2, 5),
    63: (5, 6),
    127: (6, 7),
    255: (4, 5, 6, 8),
    511: (5, 9),
    1023: (7, 10),
    2047: (9, 11),
    4095: (4, 10, 11, 12),
}


class Pattern:
    """A pattern of `slots` slots of `slot_us` each, with injections that last `pulse_us`.

    If `deviation_us` is 0 it is PRBS: a slot injects if its bit is 1. Otherwise it is FM: every
    slot injects, and is `deviation_us` longer for a 1 and shorter for a 0.

    A `state` is the register's value, whose lowest bit is the current slot's. The initial state is
    `slots`, which is all ones. Methods that take a `state` are called from an interrupt, so they
    allocate nothing, and are native code, in which Ctrl-C is not raised.
    """

    def __init__(self, slots: int, slot_us: int, deviation_us: int, pulse_us: int) -> None:
        self.slots = slots
        self.slot_us = slot_us
        self.deviation_us = deviation_us
        self.pulse_us = pulse_us
        stages = FEEDBACK_STAGES[slots][-1]
        self.taps = sum(1 << stages - stage for stage in FEEDBACK_STAGES[slots])
        self._top_bit = stages - 1
        # A period has one more 1 than it has 0s.
        self.period_us = slots * slot_us + deviation_us
        self.injections_per_period = slots if deviation_us else (slots + 1) // 2

    @micropython.native
    def get_next_state(self, state: int) -> int:
        """Return the register state after `state`."""
        parity = state & self.taps
        parity ^= parity >> 8
        parity ^= parity >> 4
        return state >> 1 | (0x6996 >> (parity & 15) & 1) << self._top_bit

    @micropython.native
    def has_injection(self, state: int) -> int:
        """Return nonzero if the slot with `state` has an injection."""
        return self.deviation_us or state & 1

    @micropython.native
    def get_length_us(self, state: int) -> int:
        """Return the duration of the slot with `state`."""
        return self.slot_us + (self.deviation_us if state & 1 else -self.deviation_us)

    def iter_starts_us(self, first: int = 0) -> "Iterator[int]":
        """Yield the start time of every injection from index `first` on, indefinitely."""
        periods, skip_count = divmod(first, self.injections_per_period)
        state = self.slots
        time_us = periods * self.period_us
        while True:
            if self.has_injection(state):
                if skip_count <= 0:
                    yield time_us
                skip_count -= 1
            time_us += self.get_length_us(state)
            state = self.get_next_state(state)

    def count_within(self, duration_us: int) -> int:
        """Return the number of injections that end within `duration_us`."""
        latest_us = duration_us - self.pulse_us
        count = max(0, latest_us) // self.period_us * self.injections_per_period
        for time_us in self.iter_starts_us(count):
            if time_us > latest_us:
                break
            count += 1
        return count

    def check(self, output: "dict[str, Any]") -> None:
        """Raise Fault if the two closest injections break a timetable rule of `output`."""
        next_us = self.slot_us - self.deviation_us
        pulse_us = self.pulse_us
        edges = ((0, 0, 1), (pulse_us, 0, 0), (next_us, 0, 1), (next_us + pulse_us, 0, 0))
        timetable.check(edges, [output])
