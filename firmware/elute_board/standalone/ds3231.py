"""Driver for the DS3231 battery-backed clock, set to UTC.

It may share the ADC's I2C bus, so use it only between runs.
"""

from elute_board.adc.converter import open_i2c
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.hardware import Machine, Wiring

_ADDRESS = const(0x68)
_TIME = const(0x00)
_CONTROL = const(0x0E)
_STATUS = const(0x0F)
# The power-on default: the oscillator runs on the battery, with no square wave output.
_KEEP_RUNNING = const(0x1C)
_OSCILLATOR_STOPPED = const(0x80)
_TWELVE_HOUR_MODE = const(0x40)
_Y2000_S = const(946_684_800)
_DAY_S = const(86_400)
_CENTURY_DAYS = const(36_525)
_MONTH_DAYS = const(b"\x1f\x1c\x1f\x1e\x1f\x1e\x1f\x1f\x1e\x1f\x1e\x1f")


class Ds3231:
    """`read` and `set` raise OSError if the chip does not respond."""

    def __init__(self, machine: "Machine", wiring: "Wiring") -> None:
        self._i2c = open_i2c(machine, wiring)

    def read(self) -> int:
        """Return the Unix time, or 0 if the oscillator has stopped since `set` or the date is
        invalid.
        """
        data = bytearray(_STATUS + 1)
        self._write([_TIME])
        self._i2c.readfrom_into(_ADDRESS, data)
        if data[_STATUS] & _OSCILLATOR_STOPPED or data[2] & _TWELVE_HOUR_MODE:
            return 0
        second, minute, hour, _, day, month, year = (
            10 * (bcd >> 4) + (bcd & 15) for bcd in data[:7]
        )
        if max(second, minute) > 59 or hour > 23 or year > 99 or not 0 < month <= 12:
            return 0
        if not 0 < day <= _count_days(month, year):
            return 0
        days = (
            365 * year
            + (year + 3) // 4
            + sum(_count_days(earlier_month, year) for earlier_month in range(1, month))
        )
        return _Y2000_S + (days + day - 1) * _DAY_S + 3600 * hour + 60 * minute + second

    def set(self, time_s: int) -> None:
        """Set the Unix time `time_s`.

        The oscillator-stopped flag is cleared last, so that a power loss leaves no false date.
        """
        days, seconds = divmod(time_s - _Y2000_S, _DAY_S)
        if not 0 <= days < _CENTURY_DAYS:
            self._write([_TIME, 0, 0, 0, 1, 0, 0, 0])  # an invalid date
            return
        weekday = (days + 5) % 7 + 1  # Monday is 1, and 2000-01-01 was a Saturday
        year = 0
        month = 1
        while days >= _count_days(month, year):
            days -= _count_days(month, year)
            year = year + month // 12
            month = month % 12 + 1
        fields = (seconds % 60, seconds // 60 % 60, seconds // 3600, weekday, days + 1, month, year)
        self._write([_TIME] + [field // 10 << 4 | field % 10 for field in fields])
        self._write([_CONTROL, _KEEP_RUNNING, 0])  # the 0 clears the next register, _STATUS

    def _write(self, data: "list[int]") -> None:
        if self._i2c.writeto(_ADDRESS, bytes(data)) != len(data):
            raise OSError


def _count_days(month: int, year: int) -> int:
    return _MONTH_DAYS[month - 1] + (month == 2 and year % 4 == 0)
