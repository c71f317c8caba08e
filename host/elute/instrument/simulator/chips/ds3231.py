"""A virtual DS3231 battery clock: its time, control and status registers, in 24-hour mode."""

from collections.abc import Callable
from datetime import datetime, timedelta

_ADDRESS = 0x68
_MAX_I2C_HZ = 400_000
_REGISTER_COUNT = 0x13
_TIME_REGISTER_COUNT = 7
_CONTROL = 0x0E
_STATUS = 0x0F
_OSCILLATOR_STOP_FLAG = 0x80
_CLEAR_ONLY_FLAGS = 0x83


class VirtualDs3231:
    """Starts as a new chip does: in the year 2000, with the oscillator stop flag set."""

    def __init__(self, now_s: Callable[[], float]) -> None:
        self._now_s = now_s
        self.is_connected = True
        self.remove_battery()

    def remove_battery(self) -> None:
        self.registers = bytearray(_REGISTER_COUNT)
        self.registers[_CONTROL] = 0x1C
        self.registers[_STATUS] = _OSCILLATOR_STOP_FLAG | 0x08
        self._date: datetime | None = datetime(2000, 1, 1)
        self._set_s = self._now_s()
        self._pointer = 0
        self._expects_pointer = False

    def get_datetime(self) -> datetime | None:
        """Return the current time, or None if the registers hold an invalid date."""
        return self._date and self._date + timedelta(seconds=int(self._now_s() - self._set_s))

    def address(self, address: int, clock_hz: float) -> bool:
        """Begin a transfer, which latches the time. Return True to acknowledge `address`."""
        if address != _ADDRESS or not self.is_connected or clock_hz > 1.05 * _MAX_I2C_HZ:
            return False
        if date := self.get_datetime():
            self.registers[:_TIME_REGISTER_COUNT] = bytes.fromhex(f"{date:%S%M%H0%u%d%m%y}")
        self._expects_pointer = True
        return True

    def receive(self, byte: int) -> None:
        if self._expects_pointer:
            self._pointer = byte % _REGISTER_COUNT
            self._expects_pointer = False
            return
        register = self._advance_pointer()
        self.registers[register] = (
            byte & (self.registers[register] | ~_CLEAR_ONLY_FLAGS) if register == _STATUS else byte
        )
        if register < _TIME_REGISTER_COUNT:
            digits = self.registers[:_TIME_REGISTER_COUNT].hex()
            self._set_s = self._now_s()
            try:
                self._date = datetime.strptime(
                    f"{digits[:6]} {digits[8:12]} 20{digits[12:]}", "%S%M%H %d%m %Y"
                )
            except ValueError:
                self._date = None

    def send(self) -> int:
        return self.registers[self._advance_pointer()]

    def _advance_pointer(self) -> int:
        register = self._pointer
        self._pointer = (self._pointer + 1) % _REGISTER_COUNT
        return register
