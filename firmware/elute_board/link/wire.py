"""The board's end of the serial link: receives commands and sends frames."""

import json

from elute_shared import commands, frames
from elute_shared.limits import MAX_COMMAND_BYTES
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from elute_board.hardware import Serial

_WRITE_BYTES = const(256)  # one FIFO, so that a slow host cannot block a write for long


class Link:
    def __init__(self, serial: "Serial") -> None:
        self._serial = serial
        # Reused for every command, because a new buffer each time would fragment the heap.
        self._line = bytearray(MAX_COMMAND_BYTES)
        self._line[:] = b""
        self._unsent = b""
        self.can_write = False  # True if the last write was complete and more data is queued

    def receive(self) -> "dict[str, Any] | None":
        """Return the next valid command, or None.

        A corrupt one gets no reply, so the host resends it.
        """
        for _ in range(MAX_COMMAND_BYTES):  # bounded, so that a flood cannot starve the run
            byte = self._serial.read_byte()
            if byte < 0:
                break
            if byte == commands.END_BYTE:
                line = bytes(self._line)
                self._line[:] = b""
                try:
                    return commands.decode(line)
                except ValueError:
                    continue
            if byte == commands.START_BYTE or len(self._line) == MAX_COMMAND_BYTES:
                self._line[:] = b""
            self._line.append(byte)
        return None

    def flush(self) -> bool:
        """Write as much queued data as the port accepts. Return True if the queue is empty."""
        written_bytes = self._serial.write(self._unsent[:_WRITE_BYTES]) if self._unsent else 0
        if written_bytes:
            self._unsent = self._unsent[written_bytes:]
        self.can_write = written_bytes == _WRITE_BYTES and bool(self._unsent)
        return not self._unsent

    def send(self, kind: int, run_id: int, body: bytes) -> None:
        # Drop the frame if the queue is full. Only replies can accumulate, and the host retries
        # those.
        if len(self._unsent) < 2 * frames.MAX_BODY_BYTES:
            self._unsent += frames.encode(kind, run_id, body)
        self.flush()

    def send_fields(self, kind: int, run_id: int, fields: "dict[str, Any]") -> None:
        self.send(kind, run_id, json.dumps(fields).encode())
