"""Driver for the TI ADS1115. Page numbers refer to ZHCS311E, the Chinese edition of SBAS444."""

from elute_board.adc.converter import FAILED, Converter, compare, make_ready_pin, open_i2c
from elute_shared import faults
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from elute_board.hardware import Machine, Wiring

_IDLE_POLLS = const(1300)  # each takes 110 us or more, and the slowest conversion 140 ms

# Registers and bits, p24-26.
_SELECT_RESULT = const(b"\x00")
_CONFIGURATION = const(1)
_LOW_THRESHOLD = const(2)
_HIGH_THRESHOLD = const(3)
_START_CONVERSION = const(0x8000)
_SINGLE_SHOT = const(0x0100)
_ALERT_HIGH = const(0x0008)
# Setting this bit in the high threshold and clearing it in the low makes ALERT a ready pin, p17.
_TOP_BIT = const(0x8000)


def _encode_write(register: int, value: int) -> bytes:
    # Return the I2C message that writes `value` to `register`.
    return bytes((register, value >> 8, value & 0xFF))


class Ads1115(Converter):
    modes = tuple(range(8))
    max_input = 7
    max_gain = 5

    def __init__(self, machine: "Machine", wiring: "Wiring") -> None:
        super().__init__(data_bytes=2)
        self._i2c = open_i2c(machine, wiring)
        self._address = wiring["address"]
        self._ready = make_ready_pin(machine, wiring)
        self._settings = [0]

    def configure(self, mode: int, channels: "list[tuple[int, int]]") -> None:
        self._settings = [input_code << 12 | gain << 9 | mode << 5 for input_code, gain in channels]
        self._channel = 0
        self.read, self.busy_us = (
            (self._read_and_switch, 400) if channels[1:] else (self._read, 160)
        )
        self._transfer(_encode_write(_LOW_THRESHOLD, 0))
        self._transfer(_encode_write(_HIGH_THRESHOLD, _TOP_BIT))
        self._transfer(_encode_write(_CONFIGURATION, self._settings[0] | _SINGLE_SHOT))
        self.verify()

    def verify(self) -> None:
        read_back = [self._transfer(bytes((register,)), 2) for register in range(1, 4)]
        read_back[0] &= ~_START_CONVERSION
        compare((self._settings[0] | _SINGLE_SHOT, 0, _TOP_BIT), read_back, _CONFIGURATION)

    def start(self, on_ready: "Callable[[Any], None]") -> None:
        if self._settings[1:]:
            self._set_alert_polarity()
            # In continuous mode, the conversion under way would finish on the old input (p18).
            self._start_messages = [self._encode_start(setting) for setting in self._settings]
            self._transfer(self._start_messages[0])
        else:
            self._transfer(_encode_write(_CONFIGURATION, self._settings[0]))
            self._transfer(_SELECT_RESULT)
        self._ready.irq(on_ready, self._ready.IRQ_FALLING, hard=True)

    def stop(self) -> None:
        self._ready.irq(None)
        try:
            self._transfer(_encode_write(_CONFIGURATION, self._settings[0] | _SINGLE_SHOT))
        except faults.Fault:
            pass  # `verify` reports the fault

    @micropython.native
    def _read(self, data: memoryview) -> None:
        try:
            self._i2c.readfrom_into(self._address, data)
            self.result[3] = 0
        except OSError:
            self.result[3] = FAILED

    @micropython.native
    def _read_and_switch(self, data: memoryview) -> None:
        i2c, address = self._i2c, self._address
        if self._ready():
            self.result[3] = FAILED
            return
        try:
            i2c.writeto(address, _SELECT_RESULT)
            i2c.readfrom_into(address, data)
            self.result[3] = self._channel
            self._channel ^= 1
            if i2c.writeto(address, self._start_messages[self._channel]) != 3:
                self.result[3] = FAILED
        except OSError:
            self.result[3] = FAILED

    def _set_alert_polarity(self) -> None:
        # Detect ALERT's polarity, and configure it to fall when a single-shot conversion ends. The
        # data sheet specifies a falling edge, but users have measured a rising one.
        self._wait_until_idle()  # a start is ignored until the last conversion is over
        self._transfer(self._encode_start(self._settings[0]))
        self._wait_until_idle()
        if self._ready():
            self._settings = [setting | _ALERT_HIGH for setting in self._settings]

    def _encode_start(self, setting: int) -> bytes:
        # Return the message that starts a single-shot conversion with `setting`.
        return _encode_write(_CONFIGURATION, setting | _START_CONVERSION | _SINGLE_SHOT)

    def _wait_until_idle(self) -> None:
        for _ in range(_IDLE_POLLS):
            if self._transfer(bytes((_CONFIGURATION,)), 2) & _START_CONVERSION:
                return

    def _transfer(self, message: bytes, reply_bytes: int = 0) -> int:
        # Write `message`, and return a big-endian reply of `reply_bytes`. Raise Fault on an I2C
        # error.
        reply = bytearray(reply_bytes)
        try:
            self._i2c.writeto(self._address, message)
            if reply:
                self._i2c.readfrom_into(self._address, reply)
        except OSError:
            detail = f"nothing at address 0x{self._address:02x}"
            raise faults.Fault(faults.ADC_READBACK, detail)  # noqa: B904 (MicroPython has no `from`)
        return int.from_bytes(reply, "big")
