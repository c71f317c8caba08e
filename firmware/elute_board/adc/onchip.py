"""The Pico's own 12-bit ADC, read on a timer. docs/reference/converters.md states its limits."""

from elute_board.adc.converter import Converter
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from elute_board.hardware import Machine

_FIRST_GPIO = const(26)


class OnChip(Converter):
    modes = (500,)  # microseconds between conversions
    max_input = 2
    max_gain = 0
    busy_us = 100

    def __init__(self, machine: "Machine") -> None:
        super().__init__()
        self._machine = machine
        self._timer = machine.Timer(-1)
        self.read = self._read

    def configure(self, mode: int, channels: "list[tuple[int, int]]") -> None:
        self._period_us = mode
        self._inputs = [self._machine.ADC(_FIRST_GPIO + number) for number, _ in channels]
        self._toggle_mask = len(channels) - 1
        self._channel = 0

    def start(self, on_ready: "Callable[[Any], None]") -> None:
        timer = self._timer
        timer.init(  # type: ignore[call-overload]  # the stubs lack tick_hz and hard
            mode=timer.PERIODIC,
            period=self._period_us,
            tick_hz=1_000_000,
            callback=on_ready,
            hard=True,
        )

    def stop(self) -> None:
        self._timer.deinit()

    @micropython.native
    def _read(self, data: memoryview) -> None:
        code = self._inputs[self._channel].read_u16() >> 4
        data[0] = code >> 5
        data[1] = code << 3 & 0xFF
        self.result[3] = self._channel
        self._channel ^= self._toggle_mask
