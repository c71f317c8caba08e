"""The ADC's data-ready interrupt: timestamps, reads and accumulates each conversion."""

from elute_board.running_sum import LIGHT, add_conversion
from elute_board.ticks import ticks_diff
from elute_shared import faults
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.adc.converter import Converter
    from elute_board.hardware import Clock
    from elute_board.outputs.output import Output
    from elute_board.running_sum import RunningSum

_TIMEOUT_PERIODS = const(5)
_TIMEOUT_MARGIN_US = const(50_000)
_PERIOD_MEASUREMENT_US = const(20_000)  # timestamp jitter is 0.1% of this


class Sampler:
    def __init__(self, adc: "Converter", clock: "Clock") -> None:
        self._adc = adc
        self._clock = clock

    def start(
        self, running_sum: "RunningSum", nominal_period_us: int, light: "Output | None"
    ) -> int:
        """Start the ADC, and return its measured conversion period in nanoseconds.

        Conversions go to `running_sum`. `light` is the output to chop, or None.
        """
        adc = self._adc
        self._running_sum = running_sum
        self._timeout_us = _TIMEOUT_PERIODS * nominal_period_us + _TIMEOUT_MARGIN_US
        # The interrupt needs only one attribute lookup, and binds no method, which would allocate.
        self._parts = (
            self._clock.ticks_us,
            adc.read,
            adc.data,
            add_conversion,
            running_sum.state,
            running_sum.ring,
            adc.result,
        )
        if light:
            self._switches = light.get_switches()
        adc.start(self._on_ready_chopped if light else self._on_ready)
        first_count, first_ticks = self._wait_for_count(2)  # the first conversion may be stale
        last_count, last_ticks = self._wait_for_count(
            first_count + 1 + _PERIOD_MEASUREMENT_US // nominal_period_us
        )
        return ticks_diff(last_ticks, first_ticks) * 1000 // (last_count - first_count)

    def enable_light(self, settle_us: int) -> None:
        """Switch the light on and wait `settle_us`.

        A chopper cycle starts halfway through the on phase.
        """
        self._running_sum.state[LIGHT] = 1
        self._switches[1]()
        self._clock.sleep_us(settle_us)

    def check(self) -> None:
        """Raise Fault if the ADC has stopped converting."""
        # Read before the clock, as an interrupt may intervene.
        last_ticks = self._running_sum.get_latest()[1]
        silent_us = ticks_diff(self._clock.ticks_us(), last_ticks)
        if silent_us > self._timeout_us and not self._running_sum.is_done():
            raise faults.Fault(faults.ADC_SILENT, f"no conversion for {silent_us // 1000} ms")

    def _wait_for_count(self, count: int) -> "tuple[int, int]":
        # Wait for `count` conversions in total, and return `RunningSum.get_latest()`.
        while self._running_sum.get_latest()[0] < count:
            self.check()
            self._clock.sleep_us(2000)
        return self._running_sum.get_latest()

    @micropython.native
    def _on_ready(self, _source: object) -> None:
        ticks_us, read, data, accumulate, state, ring, result = self._parts
        now_ticks = ticks_us()
        read(data)
        accumulate(state, ring, result, now_ticks)

    @micropython.native
    def _on_ready_chopped(self, source: object) -> None:
        # Also switch the light, so that the chopper stays synchronised with the ADC.
        self._on_ready(source)
        self._switches[self._running_sum.state[LIGHT]]()
