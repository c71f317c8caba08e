"""Sends a run's edges, blocks and outcome to the host in order, and resends them on request."""

from elute_board.link import arguments
from elute_shared import commands, messages
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from elute_board.link.wire import Link
    from elute_board.outputs.valves import Valves
    from elute_board.running_sum import RunningSum


class Outbox:
    """The send position of one run. Edge 0 is not an output edge: it marks time zero."""

    def __init__(self, run_id: int, running_sum: "RunningSum", valves: "Valves") -> None:
        self._run_id = run_id
        self._running_sum = running_sum
        self._valves = valves
        self._next_blocks = [0] * running_sum.channels
        self._next_edge = 0
        self._is_open = False
        self._end_sent = False
        self.outcome = ("", "")

    def open(self, table_us: int, zero_us: int) -> None:
        """Start sending edges. `table_us` and `zero_us` are the table's origin and time zero.

        Both are on the run's clock.
        """
        self._table_us = table_us
        self.zero_us = zero_us
        self._is_open = True

    def rewind(self, command: "dict[str, Any]") -> "list[int]":
        """Resend from the position in `command`, and return each channel's oldest buffered
        block.
        """
        channels = range(self._running_sum.channels)
        requested = arguments.get_row(
            command, "blocks", [(0, commands.MAX_NUMBER) for _ in channels]
        )
        self._next_edge = min(
            arguments.get_int(command, "edges", 0, commands.MAX_NUMBER), self._count_edges()
        )
        self._next_blocks = [
            min(requested[index], self._running_sum.count(index)) for index in channels
        ]
        self._end_sent = False
        return [self._running_sum.get_oldest(index) for index in channels]

    def send_next(self, link: "Link") -> bool:
        """Send one frame on `link`: edges first, then blocks, then END.

        Return False if none was sent.
        """
        if not link.flush():
            return False
        if self._next_edge < self._count_edges():
            link.send_fields(messages.EDGE, self._run_id, self._get_edge(self._next_edge))
            self._next_edge += 1
            return True
        running_sum = self._running_sum
        channel = len(self._next_blocks) - 1
        if self._next_blocks[0] <= self._next_blocks[channel]:
            # Start with the channel that is behind.
            channel = 0
        for _ in self._next_blocks:
            block_number = max(self._next_blocks[channel], running_sum.get_oldest(channel))
            if block_number < running_sum.count(channel):
                self._next_blocks[channel] = block_number + 1
                block = running_sum.get_block(channel, block_number)
                if block:
                    link.send(messages.BLOCK, self._run_id, block)
                return True
            channel = 1 - channel
        if self.outcome[0] and not self._end_sent:
            self._end_sent = True
            end_fields = {
                "outcome": self.outcome[0],
                "fact": self.outcome[1],
                "blocks": [running_sum.count(index) for index in range(running_sum.channels)],
                "edges": self._count_edges(),
            }
            link.send_fields(messages.END, self._run_id, end_fields)
            return True
        return False

    def _count_edges(self) -> int:
        return 1 + self._valves.count() if self._is_open else 0

    def _get_edge(self, index: int) -> "dict[str, int | None]":
        if index == 0:
            return {"index": 0, "time_us": self.zero_us, "now_us": self._running_sum.get_clock_us()}
        time_us, output, level, late_us = self._valves.get_edge(index - 1)
        return {
            "index": index,
            "time_us": self._table_us + time_us,
            "output": output,
            "level": level,
            "late_us": late_us,
        }
