"""Plays a table of output edges on hard timers, and records the actual time of each."""

import gc
from array import array

from elute_board.outputs.exact_timer import ExactTimer
from elute_board.outputs.output import Output, pulse_return_coils
from elute_board.ticks import ticks_add, ticks_diff
from elute_shared import timetable
from elute_shared.limits import MAX_EDGES
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from elute_board.hardware import Clock, Machine, Wiring

# Longer waits are split: ticks comparisons are valid for 8.9 minutes.
_MAX_INTERVAL_US = const(240_000_000)
_MAX_STEPS = 2 * MAX_EDGES  # a coil is driven and then released


class EdgeTable:
    """Edges packed into a preallocated array, because lists would fragment the heap."""

    def __init__(self) -> None:
        self._packed = array("q", bytes(8 * MAX_EDGES))
        self.size = 0

    def add(self, time_us: int, output: int, on: int) -> None:
        self._packed[self.size] = time_us << 4 | output << 1 | on
        self.size += 1

    def get_edge(self, index: int) -> tuple[int, int, int]:
        """Return (time_us, output, on) of edge `index`."""
        packed = self._packed[index]
        return packed >> 4, packed >> 1 & 7, packed & 1

    def iter_edges(self) -> "Iterator[tuple[int, int, int]]":
        return (self.get_edge(index) for index in range(self.size))


class TablePlayer(ExactTimer):
    def __init__(
        self, machine: "Machine", clock: "Clock", outputs: "list[Output]", wiring: "list[Wiring]"
    ) -> None:
        super().__init__(machine, clock, self._on_time)
        self._outputs = outputs
        self._wiring = wiring
        self._clock = clock
        self.table = EdgeTable()
        self._actions: list[tuple[Callable[[], None], ...]] = [()] * _MAX_STEPS
        self._intervals = array("H", bytes(2 * _MAX_STEPS))
        self._delays_us = array("i", bytes(4 * _MAX_STEPS))
        self._late_us = array("i", bytes(4 * _MAX_STEPS))
        self._edge_steps = array("H", bytes(2 * MAX_EDGES))
        self.clear()
        self.pending_return = list(self._outputs)  # a reset may have left any actuator switched
        self.return_to_rest()

    def clear(self) -> None:
        self.table.size = self._step_count = self._step = self._edge_count = 0
        self._abort_edges: list[tuple[int, int, int, int]] = []

    def load(self) -> None:
        """Validate the table, and convert it to timer steps. No pin changes."""
        timetable.check(self.table.iter_edges(), self._wiring)
        if hasattr(gc, "mem_free"):  # MicroPython only: avoids heap fragmentation
            gc.collect()
        self._step_count = self._last_step_us = 0
        self._action_cache: dict[object, tuple[Callable[[], None], ...]] = {}
        releases: list[tuple[int, Callable[[], None]]] = []
        for index, (time_us, output_index, on) in enumerate(self.table.iter_edges()):
            while releases and releases[0][0] <= time_us:
                self._add_step(*releases.pop(0))
            actions = self._outputs[output_index].get_actions(time_us, on)
            self._add_step(*actions[0])
            self._edge_steps[index] = self._step_count - 1
            releases = sorted(releases + actions[1:], key=lambda release: release[0])
        for release in releases:
            self._add_step(*release)

    def _add_step(self, time_us: int, action: "Callable[[], None]") -> None:
        if self._step_count and time_us == self._last_step_us:
            actions = self._actions[self._step_count - 1] + (action,)
        else:
            intervals, delay_us = divmod(time_us - self._last_step_us, _MAX_INTERVAL_US)
            self._intervals[self._step_count] = intervals
            self._delays_us[self._step_count] = delay_us
            self._step_count = self._step_count + 1
            self._last_step_us = time_us
            actions = (action,)
        self._actions[self._step_count - 1] = self._action_cache.setdefault(actions, actions)

    def play(self, origin_ticks: int, busy_us: int) -> None:
        if self._step_count:
            self._intervals_left = self._intervals[0]
            self._begin(ticks_add(origin_ticks, self._delays_us[0]), busy_us)

    def return_to_rest(self) -> None:
        """Cancel the remaining steps and return the outputs to rest.

        An edge is recorded for each output that this switches off.
        """
        was_playing = self.is_playing
        self.is_playing = False
        self.pending_return += [output for output in self._outputs if output.release()]
        now_ticks = self._ticks_us()
        self._cancel()
        if was_playing and self._step < self._step_count:
            steps = range(self._step + 1)
            now_us = sum(
                self._delays_us[step] + self._intervals[step] * _MAX_INTERVAL_US for step in steps
            )
            now_us -= self._intervals_left * _MAX_INTERVAL_US
            now_us += ticks_diff(now_ticks, self._due_ticks)
            levels = {
                output_index: on
                for _, output_index, on in map(self.table.get_edge, range(self.count()))
            }
            self._abort_edges = [
                (now_us, output_index, 0, 0)
                for output_index in sorted(levels)
                if levels[output_index]
            ]
            self.pending_return += [self._outputs[edge[1]] for edge in self._abort_edges]
        pulse_return_coils(self.pending_return, self._clock)
        self.pending_return = []  # cleared last, so that a call after Ctrl-C repeats the pulse

    def count(self) -> int:
        """Return the number of edges so far."""
        while (
            self._edge_count < self.table.size and self._edge_steps[self._edge_count] < self._step
        ):
            self._edge_count += 1
        return self._edge_count + len(self._abort_edges)

    def get_edge(self, index: int) -> "tuple[int, int, int, int]":
        """Return (actual time_us, output, level, late_us) of edge `index`."""
        if index >= self._edge_count:
            return self._abort_edges[index - self._edge_count]
        time_us, output_index, on = self.table.get_edge(index)
        late_us = self._late_us[self._edge_steps[index]]
        return time_us + late_us, output_index, on, late_us

    @micropython.native
    def _on_time(self, _timer: object) -> None:
        if not self.is_playing:
            return
        if self._intervals_left:
            self._intervals_left -= 1
            self._due_ticks = ticks_add(self._due_ticks, _MAX_INTERVAL_US)
        else:
            step = self._step
            self._late_us[step] = self._execute(self._actions[step])
            self._step = step = step + 1
            if step == self._step_count:
                self.is_playing = False
                return
            self._due_ticks = ticks_add(self._due_ticks, self._delays_us[step])
            self._intervals_left = self._intervals[step]
        self._arm()
