"""Finding and opening a board's serial port."""

import errno
import os
import sys
import time
from contextlib import suppress
from typing import Protocol

import serial
from serial.tools import list_ports

from elute.model.errors import BoardError, PortDisconnectedError
from elute.model.parameters import format_parameter

if sys.platform == "win32":
    PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:  # on a brief disconnect pyserial can raise termios.error, which is not an OSError
    import termios

    PORT_ERRORS: tuple[type[Exception], ...] = (OSError, termios.error)
OPEN_ERRORS: tuple[type[Exception], ...] = (*PORT_ERRORS, ValueError)

_RASPBERRY_PI_VID = 0x2E8A
_MICROPYTHON_PID = 0x0005
_POLL_S = 0.05
_REOPEN_INTERVAL_S = 0.25
_WRITE_TIMEOUT_S = 1

MICROPYTHON_INSTALL_HINT = (
    "A new Pico needs MicroPython first (1.30, or any from 1.27): download the .uf2 file for your "
    "board from https://micropython.org/download/, hold BOOTSEL while you plug the Pico in, copy "
    "the file to the drive that appears, then run `elute flash`."
)


class Port(Protocol):
    """A serial port, or the simulator, whose clock runs faster than real time."""

    name: str

    def read(self) -> bytes:
        """Return the bytes received, blocking briefly if there are none."""

    def reopen(self) -> None:
        """Try once to reconnect to the same board. On failure, wait briefly and raise PortLost."""

    def write(self, data: bytes) -> None: ...
    def now_s(self) -> float: ...
    def close(self) -> None: ...


def find_board_port() -> str:
    """Return the port of the only connected Pico. Raise BoardError if there are none or several."""
    port_names = sorted(
        port.device
        for port in list_ports.comports()
        if (port.vid, port.pid) == (_RASPBERRY_PI_VID, _MICROPYTHON_PID)
    )
    if not port_names:
        raise BoardError(
            "no board found. Connect the Pico with a USB data cable, or specify "
            f"{format_parameter('port')}. To try Elute without a board, specify "
            f"{format_parameter('port', 'sim')}.\n{MICROPYTHON_INSTALL_HINT}"
        )
    if len(port_names) > 1:
        raise BoardError(
            f"several boards found: {', '.join(port_names)}. Select one with "
            f"{format_parameter('port')}."
        )
    return port_names[0]


class SerialPort:
    def __init__(self, name: str) -> None:
        self.name = name
        try:
            self._serial = _open_serial(name)
        except OPEN_ERRORS as error:
            raise BoardError(_describe_open_error(name, error)) from None
        names = (name.casefold(), os.path.realpath(name).casefold())
        matching_ports = (port for port in list_ports.comports() if port.device.casefold() in names)
        self._usb_serial_number = next((port.serial_number for port in matching_ports), None)

    def reopen(self) -> None:
        """Reconnect by USB serial number, as the port's name may change after a replug."""
        self.close()
        names = [self.name]
        if serial_number := self._usb_serial_number:
            names = [
                port.device for port in list_ports.comports() if port.serial_number == serial_number
            ]
        for name in names:
            with suppress(*OPEN_ERRORS):
                self._serial = _open_serial(name)
                return
        time.sleep(_REOPEN_INTERVAL_S)
        raise self._build_port_lost_error()

    def read(self) -> bytes:
        try:
            return self._get_open_port().read(max(1, self._serial.in_waiting))
        except PORT_ERRORS:
            raise self._build_port_lost_error() from None

    def write(self, data: bytes) -> None:
        try:
            self._get_open_port().write(data)
        except serial.SerialTimeoutException:
            pass  # the caller times out, as for any lost command
        except PORT_ERRORS:
            raise self._build_port_lost_error() from None

    def now_s(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        with suppress(*PORT_ERRORS):  # a port that has vanished may not close cleanly
            self._serial.close()

    def _get_open_port(self) -> serial.Serial:
        if not self._serial.is_open:
            raise self._build_port_lost_error()
        return self._serial

    def _build_port_lost_error(self) -> PortDisconnectedError:
        return PortDisconnectedError(
            f"lost the board on {self.name}: it was unplugged or reset, or another program is "
            "reading the port. Check the USB cable."
        )


def _open_serial(name: str) -> serial.Serial:
    return serial.Serial(
        name, 115200, timeout=_POLL_S, write_timeout=_WRITE_TIMEOUT_S, exclusive=True
    )


def _describe_open_error(name: str, error: Exception) -> str:
    error_number = getattr(error, "errno", None)
    # Windows gives no errno, and denies access to a port that is in use.
    if error_number in (errno.EBUSY, errno.EAGAIN) or "PermissionError(13" in str(error):
        return (
            f"port {name} is busy: another program has it open. "
            "Close Thonny, mpremote, a serial terminal or another Elute, and try again."
        )
    if error_number == errno.EACCES:
        return (
            f"no permission to use port {name}. On Linux, run "
            "`sudo usermod -aG dialout $USER`, then log out and in again."
        )
    if error_number == errno.ENOENT or "FileNotFoundError" in str(error):
        return (
            f"no board on {name}: there is no such port. Check the cable, or omit "
            f"{format_parameter('port')} to detect the board.\n{MICROPYTHON_INSTALL_HINT}"
        )
    return (
        f"cannot open {name} as a serial port ({error}). "
        f"Omit {format_parameter('port')} to detect the board."
    )
