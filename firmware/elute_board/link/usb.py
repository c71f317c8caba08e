"""The USB serial port, non-blocking wherever MicroPython allows it."""

import select
import sys


class UsbSerial:
    def __init__(self) -> None:
        self._incoming = select.poll()
        self._incoming.register(sys.stdin, select.POLLIN)
        self._outgoing = select.poll()
        self._outgoing.register(sys.stdout, select.POLLOUT)
        self._byte = bytearray(1)

    def read_byte(self) -> int:
        """Return the next byte from the host, or -1 if there is none."""
        for _ in self._incoming.ipoll(0):
            sys.stdin.buffer.readinto(self._byte)  # type: ignore[union-attr]
            return self._byte[0]
        return -1

    def write(self, data: bytes) -> int:
        """Return the number of bytes of `data` written.

        A stalled host can block this for a second.
        """
        for _ in self._outgoing.ipoll(0):
            return sys.stdout.buffer.write(data) or 0
        return 0

    def wait(self, timeout_ms: int) -> None:
        """Sleep until the host sends data, or for `timeout_ms`."""
        self._incoming.ipoll(timeout_ms)
