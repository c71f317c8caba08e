"""Plays an injection pattern. The interrupt computes each edge, so no table limits its length."""

from array import array

from elute_board.outputs.exact_timer import ExactTimer
from elute_board.ticks import ticks_add, ticks_diff
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.hardware import Clock, Machine
    from elute_board.outputs.output import Output
    from elute_shared.patterns import Pattern

_MAX_LATENESS_US = const(32767)  # the largest int16


class PatternPlayer(ExactTimer):
    def __init__(self, machine: "Machine", clock: "Clock", timestamp_count: int) -> None:
        super().__init__(machine, clock, self._on_time)
        self._capacity = timestamp_count
        self._late_us = array("h", bytes(2 * timestamp_count))
        self.clear()

    def clear(self) -> None:
        self._total_edges = self._edge_count = self._injection = self._start_us = 0
        self._on_ticks = 0  # created here, because creating it in the interrupt would allocate
        self._abort_us = -1  # the length of the last pulse if it was interrupted, else -1

    def load(self, pattern: "Pattern", output: "Output", zero_us: int, duration_us: int) -> None:
        """Prepare to play `pattern` on `output` from `zero_us` for `duration_us`.

        No pin changes.
        """
        self._pattern = pattern
        self._zero_us = zero_us
        steps = output.get_actions(0, 1) + output.get_actions(pattern.pulse_us, 0)
        self._actions = [(action,) for _, action in steps]
        self._offsets_us = [time_us for time_us, _ in steps]
        self._steps_per_edge = len(steps) // 2  # 2 for a coil, which is driven and then released
        self._total_edges = 2 * pattern.count_within(duration_us)
        self._state = pattern.slots
        self._step = 0
        # The array converts to small integers. A long integer's quotient can stay long, and
        # allocate.
        self._lead_s, self._lead_us = array("i", divmod(zero_us, 1_000_000))
        self._seek(0)

    def play(self, origin_ticks: int, busy_us: int) -> None:
        if self._total_edges:
            self._begin(ticks_add(origin_ticks, self._lead_us), busy_us)

    def stop(self) -> bool:
        """Stop playing. Return True if the valve was left at inject."""
        self.is_playing = False
        self._cancel()
        if self._edge_count % 2 and self._abort_us < 0:
            self._abort_us = ticks_diff(self._ticks_us(), self._on_ticks)
            return True
        return False

    def count(self) -> int:
        """Return the number of edges so far."""
        return self._edge_count + (self._abort_us >= 0)

    def get_edge(self, index: int) -> "tuple[int, int, int | None]":
        """Return (time_us, level, late_us) of edge `index`.

        `late_us` is None if it was overwritten.
        """
        if index // 2 == self._injection + 1:
            self._injection = index // 2
            self._start_us = next(self._starts_us)
        elif index // 2 != self._injection:
            self._seek(index // 2)
        time_us = self._zero_us + self._start_us
        if index == self._edge_count and self._abort_us >= 0:
            return time_us + self._abort_us, 0, 0
        time_us += index % 2 * self._pattern.pulse_us
        late_us = self._late_us[index % self._capacity]
        # Checked after the read, as the interrupt may have overwritten the entry.
        if self._edge_count - index > self._capacity:
            return time_us, 1 - index % 2, None
        return time_us + late_us, 1 - index % 2, late_us

    def _seek(self, injection: int) -> None:
        self._starts_us = self._pattern.iter_starts_us(injection)
        self._injection = injection
        self._start_us = next(self._starts_us)

    @micropython.native
    def _on_time(self, _timer: object) -> None:
        if not self.is_playing:
            return
        if self._lead_s:  # ticks comparisons are valid for only 8.9 minutes
            self._lead_s -= 1
            delay_us = 1_000_000
        elif self._step or self._pattern.has_injection(self._state):
            delay_us = self._advance(self._execute(self._actions[self._step]))
        else:
            delay_us = self._end_slot()
        if self._edge_count == self._total_edges and not self._step:
            self.is_playing = False
            return
        self._due_ticks = ticks_add(self._due_ticks, delay_us)
        self._arm()

    @micropython.native
    def _advance(self, late_us: int) -> int:
        # Record a step's `late_us`, and return the microseconds until the next step.
        step, offsets_us = self._step, self._offsets_us
        if not step:
            self._on_ticks = self._due_ticks
        if not step % self._steps_per_edge:
            self._late_us[self._edge_count % self._capacity] = (
                late_us if late_us < _MAX_LATENESS_US else _MAX_LATENESS_US
            )
            self._edge_count += 1
        self._step = (step + 1) % len(offsets_us)
        return (offsets_us[step + 1] if self._step else self._end_slot()) - offsets_us[step]

    @micropython.native
    def _end_slot(self) -> int:
        # Advance the shift register, and return the length of the slot that it leaves.
        state = self._state
        self._state = self._pattern.get_next_state(state)
        return self._pattern.get_length_us(state)
