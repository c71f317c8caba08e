"""Driver for the TI ADS1220 with its internal reference. Page numbers refer to SBAS501B."""

from elute_board.adc.converter import FAILED, Converter, compare, make_ready_pin, open_spi
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from elute_board.hardware import Clock, Machine, Wiring

_SPI_HZ = const(2_000_000)  # a third of the limit (p8), for the sake of jumper wires

# Commands, p35.
_POWER_DOWN = const(b"\x02")
_RESET = const(b"\x06")
_START = const(b"\x08")
_READ_REGISTERS = const(b"\x23")
_WRITE_REGISTERS = const(b"\x43")
_WRITE_REGISTER_0 = const(b"\x40")
_RESET_US = const(100)  # 50 us and 32 clocks, p35

# Register bits, p39-42.
_BYPASS_AMPLIFIER = const(0x01)  # lets the inputs go down to ground
_MAX_BYPASSED_GAIN = const(2)  # the code of gain 4
_CONTINUOUS = const(0x04)
_REJECT_50_AND_60_HZ = const(0x10)  # allowed at 20 SPS only


class Ads1220(Converter):
    modes = (0x00, 0x10, 0x20, 0x40, 0x60, 0x70, 0x80, 0x90, 0xA0, 0xC0)  # register 1
    max_input = 14
    max_gain = 7

    def __init__(self, machine: "Machine", clock: "Clock", wiring: "Wiring") -> None:
        super().__init__()
        self._spi, self._select = open_spi(machine, wiring, _SPI_HZ)
        self._ready = make_ready_pin(machine, wiring)
        self._clock = clock

    def configure(self, mode: int, channels: "list[tuple[int, int]]") -> None:
        self._spi.init(baudrate=_SPI_HZ)  # sleep changes the SPI source clock
        register_0_values = [
            input_code << 4 | gain << 1 | (_BYPASS_AMPLIFIER if gain <= _MAX_BYPASSED_GAIN else 0)
            for input_code, gain in channels
        ]
        others = (mode | _CONTINUOUS, 0 if mode else _REJECT_50_AND_60_HZ, 0)
        self._registers = [bytes((register_0,) + others) for register_0 in register_0_values]
        self._switches = [
            _WRITE_REGISTER_0 + bytes((register_0,)) for register_0 in register_0_values
        ]
        self._channel = self.result[3] = 0
        self.read, self.busy_us = (self._read_and_switch, 120) if channels[1:] else (self._read, 80)
        self._send(_RESET)
        self._clock.sleep_us(_RESET_US)
        self._send(_WRITE_REGISTERS + self._registers[0])
        self.verify()

    def verify(self) -> None:
        """Read the registers back.

        They are never all zeros or all ones, unlike a disconnected bus.
        """
        read_back = bytearray(4)
        for _ in range(2):  # a conversion that ends during the read can corrupt one attempt
            self._select(0)
            self._spi.write(_READ_REGISTERS)
            self._spi.readinto(read_back)
            self._select(1)
            if read_back == self._registers[self._channel]:
                return
        compare(self._registers[self._channel], read_back)

    def start(self, on_ready: "Callable[[Any], None]") -> None:
        self._send(_START)
        self._ready.irq(on_ready, self._ready.IRQ_FALLING, hard=True)

    def stop(self) -> None:
        self._ready.irq(None)
        self._send(_POWER_DOWN)

    @micropython.native
    def _read(self, data: memoryview) -> None:
        # Read the latest conversion into `data`. This needs no command (p36).
        select = self._select
        select(0)
        self._spi.readinto(data)
        select(1)

    @micropython.native
    def _read_and_switch(self, data: memoryview) -> None:
        # Read into `data`, and select the other channel. Writing a register restarts the
        # conversion, and the filter settles in one cycle (p31).
        if self._ready():
            self.result[3] = FAILED
            return
        self.result[3] = self._channel
        self._channel ^= 1
        self._select(0)
        self._spi.readinto(data)
        self._spi.write(self._switches[self._channel])
        self._select(1)

    def _send(self, data: bytes) -> None:
        self._select(0)
        self._spi.write(data)
        self._select(1)
