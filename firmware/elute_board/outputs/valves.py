"""Controls all outputs, and merges the edges of the table and the pattern into one sequence."""

from array import array

from elute_board.outputs.output import HeldOutput, Output
from elute_board.outputs.pattern_player import PatternPlayer
from elute_board.outputs.table_player import TablePlayer
from elute_shared import faults
from elute_shared.limits import MAX_EDGES, MAX_OUTPUTS
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.hardware import Clock, Machine, Wiring
    from elute_shared.patterns import Pattern


class Valves:
    def __init__(
        self, machine: "Machine", clock: "Clock", wiring: "list[Wiring]", timestamp_count: int
    ) -> None:
        self.wiring = wiring
        self.outputs = [Output(machine, output) for output in wiring]
        self._table_player = TablePlayer(machine, clock, self.outputs, wiring)
        self._pattern_player = PatternPlayer(machine, clock, timestamp_count)
        self.hold = HeldOutput(clock, self.outputs)
        self.table = self._table_player.table
        # The index of each table edge in the merged sequence. Pattern edges take the other indices.
        self._indices = array("i", bytes(4 * (MAX_EDGES + MAX_OUTPUTS)))
        self._is_stopping = False
        self.clear()

    @property
    def is_playing(self) -> bool:
        return self._table_player.is_playing or self._pattern_player.is_playing

    def clear(self) -> None:
        self._table_player.clear()
        self._pattern_player.clear()
        self.pattern: Pattern | None = None
        self._pattern_output = self._table_count = self._count = 0

    def set_pattern(self, pattern: "Pattern", output: int) -> None:
        pattern.check(self.wiring[output])
        self.pattern = pattern
        self._pattern_output = output

    def has_edges(self, output: int) -> bool:
        """Return True if the table or the pattern switches `output`."""
        is_injecting = bool(self.pattern) and self._pattern_output == output
        return is_injecting or any(edge[1] == output for edge in self.table.iter_edges())

    def load(self, zero_us: int = 0, duration_us: int = 0) -> None:
        """Validate and prepare the table and pattern, raising Fault if invalid.

        No edge is played. The pattern starts at `zero_us` and lasts for `duration_us`.
        """
        self._table_player.load()
        if self.hold.index >= 0 and self.has_edges(self.hold.index):
            self.hold.end()
        if self.pattern:
            if any(
                output_index == self._pattern_output
                for _, output_index, _ in self.table.iter_edges()
            ):
                raise faults.Fault(faults.BAD_COMMAND, "edges")
            output = self.outputs[self._pattern_output]
            self._pattern_player.load(self.pattern, output, zero_us, duration_us)

    def play(self, origin_ticks: int, busy_us: int) -> None:
        self._table_player.play(origin_ticks, busy_us)
        self._pattern_player.play(origin_ticks, busy_us)

    def check(self) -> None:
        self.hold.check()
        self._table_player.check()
        self._pattern_player.check()

    def return_to_rest(self) -> None:
        """Stop both players, and return every output that is not held to rest."""
        was_interrupted = self._is_stopping
        self._is_stopping = True
        if self._pattern_player.stop():
            self._table_player.pending_return.append(self.outputs[self._pattern_output])
        if was_interrupted:  # Ctrl-C interrupted the last call, so any output may still be switched
            self._table_player.pending_return = list(self.outputs)
        self._table_player.return_to_rest()
        self._is_stopping = False

    def count(self) -> int:
        """Return the number of edges so far, and fix their indices in the merged sequence."""
        while self._table_count < self._table_player.count():
            self._indices[self._table_count] = self._count
            self._table_count += 1
            self._count += 1
        self._count = self._table_count + self._pattern_player.count()
        return self._count

    def get_edge(self, index: int) -> "tuple[int, int, int, int | None]":
        """Return (actual time_us, output, level, late_us) of edge `index`.

        `late_us` may be None.
        """
        table_count = min(self._table_count, index + 1)
        while table_count and self._indices[table_count - 1] > index:
            table_count -= 1
        if table_count and self._indices[table_count - 1] == index:
            return self._table_player.get_edge(table_count - 1)
        time_us, level, late_us = self._pattern_player.get_edge(index - table_count)
        return time_us, self._pattern_output, level, late_us
