"""Driver for the TI ADS1256 with a 7.68 MHz crystal. Page numbers refer to SBAS288K."""

from elute_board.adc.converter import FAILED, Converter, compare, make_ready_pin, open_spi
from elute_board.ticks import ticks_diff
from elute_shared import faults
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from elute_board.hardware import Clock, Machine, Wiring

_SPI_HZ = const(1_850_000)  # the limit is a quarter of the crystal, p6

# Commands, p34.
_WAKE = const(b"\x00")
_READ_DATA = const(b"\x01")
_READ_CONTINUOUSLY = const(b"\x03")
_STOP_CONTINUOUS = const(b"\x0f")
_READ_REGISTERS = const(0x10)
_WRITE_REGISTERS = const(0x50)
_SELF_CALIBRATE = const(b"\xf0")
_SYNC = const(b"\xfc")
_STANDBY = const(b"\xfd")
_RESET = const(b"\xfe")

# SPI timing requirements, p6.
_BEFORE_REPLY_US = const(7)  # t6
_AFTER_COMMAND_US = const(2)  # t10 and t11
_AFTER_SYNC_US = const(4)  # t11
_MAX_ATTEMPTS = const(4)
_RESET_US = const(2000)  # a reset ends with a calibration of 0.6 ms, p25
_SLOWEST_CONVERSION_US = const(110_000)
_SLOWEST_CALIBRATION_US = const(500_000)

_BUFFER_ON = const(0x02)  # without it the input is only 150 kohm, but may go under ground (p3-4)
_WRITABLE_STATUS = const(0x0E)


class Ads1256(Converter):
    modes = (0x23, 0x33, 0x43, 0x53, 0x63, 0x72, 0x82, 0x92, 0xA1, 0xB0, 0xC0, 0xD0)  # register 3
    max_input = 0x88
    max_gain = 6

    def __init__(self, machine: "Machine", clock: "Clock", wiring: "Wiring") -> None:
        super().__init__()
        self._spi, self._select = open_spi(machine, wiring, _SPI_HZ)
        self._ready = make_ready_pin(machine, wiring)
        self._clock = clock
        self._sleep_us = clock.sleep_us
        self._is_continuous = False
        self._status = _BUFFER_ON if wiring["buffer"] else 0

    def configure(self, mode: int, channels: "list[tuple[int, int]]") -> None:
        self._spi.init(baudrate=_SPI_HZ)  # sleep changes the SPI source clock
        self._send(_WAKE)  # in case it was left in standby
        for _ in range(_MAX_ATTEMPTS):  # a reset of the Pico may have left it in continuous mode
            self._stop_continuous()
        self._send(_RESET)
        self._sleep_us(_RESET_US)
        self._registers = [
            bytes((self._status, input_code, gain, mode)) for input_code, gain in channels
        ]
        self._switches = [b""] * len(channels)
        for channel in range(len(channels) - 1, -1, -1):
            self._channel = channel
            self._send(bytes((_WRITE_REGISTERS, 3)) + self._registers[channel])
            self.verify()
            self._send(_SELF_CALIBRATE)
            self._wait_until_ready(_SLOWEST_CALIBRATION_US)
            # Each gain has its own calibration registers, which are rewritten on each switch.
            self._switches[channel] = bytes((_WRITE_REGISTERS | 1, 9)) + self._read_registers(1, 10)
        self.result[3] = 0
        self.read, self.busy_us = (
            (self._read_and_switch, 300) if channels[1:] else (self._spi.readinto, 200)
        )
        self.is_preemptive = len(channels) == 1

    def verify(self) -> None:
        for _ in range(_MAX_ATTEMPTS):
            read_back = self._read_registers(0, 4)
            read_back[0] &= _WRITABLE_STATUS
            if read_back == self._registers[self._channel]:
                return
            self._stop_continuous()
        compare(self._registers[self._channel], read_back)

    def start(self, on_ready: "Callable[[Any], None]") -> None:
        self._select(0)  # stays low until `stop`
        self._restart()
        if len(self._switches) == 1:
            self._wait_until_ready(_SLOWEST_CONVERSION_US)
            self._is_continuous = True
            self._spi.write(_READ_CONTINUOUSLY)
            self._sleep_us(_BEFORE_REPLY_US)
            self._spi.readinto(self.data)
        self._ready.irq(on_ready, self._ready.IRQ_FALLING, hard=True)

    def stop(self) -> None:
        self._ready.irq(None)
        if self._is_continuous:
            self._is_continuous = False
            self._stop_continuous()
        self._sleep_us(_AFTER_COMMAND_US)
        self._select(1)

    def sleep(self) -> None:
        self._send(_STANDBY)

    @micropython.native
    def _read_and_switch(self, data: memoryview) -> None:
        spi, sleep_us = self._spi, self._sleep_us
        if self._ready():
            self.result[3] = FAILED
            return
        self._restart()  # so that the next result cannot overwrite this one during the read
        self.result[3] = self._channel
        self._channel ^= 1
        spi.write(_READ_DATA)
        sleep_us(_BEFORE_REPLY_US)
        spi.readinto(data)
        sleep_us(_AFTER_COMMAND_US)
        spi.write(self._switches[self._channel])
        sleep_us(_AFTER_COMMAND_US)
        self._restart()

    @micropython.native
    def _restart(self) -> None:
        # Restart the conversion, so that the next result is fully settled (p21).
        self._spi.write(_SYNC)
        self._sleep_us(_AFTER_SYNC_US)
        self._spi.write(_WAKE)

    def _stop_continuous(self) -> None:
        # Leave continuous read mode. The chip accepts the command only while a result is ready, and
        # not if the next result arrives during the byte (p35).
        self._is_ready_within(_SLOWEST_CONVERSION_US)
        self._send(_STOP_CONTINUOUS)

    def _read_registers(self, first: int, count: int) -> bytearray:
        read_back = bytearray(count)
        self._select(0)
        self._spi.write(bytes((_READ_REGISTERS | first, count - 1)))
        self._sleep_us(_BEFORE_REPLY_US)
        self._spi.readinto(read_back)
        self._sleep_us(_AFTER_COMMAND_US)
        self._select(1)
        return read_back

    def _send(self, data: bytes) -> None:
        self._select(0)
        self._spi.write(data)
        self._sleep_us(_AFTER_COMMAND_US)
        self._select(1)

    def _is_ready_within(self, timeout_us: int) -> bool:
        start_ticks = self._clock.ticks_us()
        while self._ready():
            waited_us = ticks_diff(self._clock.ticks_us(), start_ticks)
            if waited_us > timeout_us:
                return False
            self._sleep_us(1000 if waited_us > 2000 else 20)
        return True

    def _wait_until_ready(self, timeout_us: int) -> None:
        self._sleep_us(20)  # wait for the ready line to rise first
        if not self._is_ready_within(timeout_us):
            raise faults.Fault(faults.ADC_SILENT, f"not ready after {timeout_us // 1000} ms")
