"""Switches pins at an exact time, using a hard timer that fires early and then busy-waits."""

from elute_board.ticks import ticks_diff
from elute_shared import faults
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from elute_board.hardware import Clock, Machine

_TIMER_LATENCY_US = const(60)  # the timer is set this much early
# The end of the wait; any longer and a fast ADC would miss a conversion.
_IRQ_DISABLED_US = const(50)
_WAIT_OVERHEAD_US = const(25)
_OVERDUE_US = const(50_000)


class ExactTimer:
    """Base class. The `on_time` callback calls `_execute`, sets `_due_ticks`, and calls `_arm`."""

    def __init__(
        self, machine: "Machine", clock: "Clock", on_time: "Callable[[object], None]"
    ) -> None:
        # Two timers alternate, so that neither is rearmed inside its own callback.
        self._timers = (machine.Timer(-1), machine.Timer(-1))
        self._ticks_us = clock.ticks_us
        self._sleep_us = clock.sleep_us
        self._disable_irq = machine.disable_irq
        self._enable_irq = machine.enable_irq
        self._callback = on_time
        self._timer_index = 0
        self.is_playing = False

    def check(self) -> None:
        """Raise Fault if the timer is overdue."""
        if self.is_playing:
            now_ticks = self._ticks_us()
            late_us = ticks_diff(now_ticks, self._due_ticks)
            if late_us > _OVERDUE_US and self.is_playing:
                raise faults.Fault(faults.VALVE_OVERDUE, f"{late_us // 1000} ms late")

    def _begin(self, due_ticks: int, busy_us: int) -> None:
        # Arm the timer for `due_ticks`. `busy_us` is how long another interrupt can delay it.
        self._early_us = _TIMER_LATENCY_US + busy_us
        self._due_ticks: int = due_ticks
        self.is_playing = True
        self._arm()

    def _cancel(self) -> None:
        for timer in self._timers:
            timer.deinit()

    @micropython.native
    def _arm(self) -> None:
        self._timer_index ^= 1
        wait_us = ticks_diff(self._due_ticks, self._ticks_us()) - self._early_us
        self._timers[self._timer_index].init(  # type: ignore[call-overload]  # the stubs lack two keys
            mode=0,  # one shot
            period=wait_us if wait_us > 1 else 1,
            tick_hz=1_000_000,
            callback=self._callback,
            hard=True,
        )

    @micropython.native
    def _execute(self, actions: "tuple[Callable[[], None], ...]") -> int:
        # Call `actions` at `_due_ticks`, and return the lateness in microseconds.
        due_ticks, ticks_us = self._due_ticks, self._ticks_us
        sleep_us, enable_irq = self._sleep_us, self._enable_irq
        while ticks_diff(due_ticks, ticks_us()) > _IRQ_DISABLED_US:
            sleep_us(1)
        irq_state = self._disable_irq()
        wait_us = ticks_diff(due_ticks, ticks_us()) - _WAIT_OVERHEAD_US
        if wait_us > 0:
            sleep_us(wait_us)
        for action in actions:
            action()
        now_ticks = ticks_us()
        enable_irq(irq_state)
        return ticks_diff(now_ticks, due_ticks)
