"""The start input, which an external contact pulls low, and the ready output."""

from elute_board.ticks import ticks_add
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.hardware import Clock, Machine, Wiring

_POLL_US = const(1000)


class StartContact:
    """Debounces the start input by polling on a timer, because bounce would flood a pin
    interrupt.

    A closure is accepted once it has lasted the debounce time, and is timestamped at its first
    edge. The contact must have been open first, so that a valve left at inject does not start a
    run.
    """

    def __init__(self, machine: "Machine", clock: "Clock", wiring: "Wiring") -> None:
        pin = machine.Pin
        self.is_open = pin(wiring["pin"], pin.IN, pin.PULL_UP)
        self._not_ready = 1 if wiring["ready_rest"] == "high" else 0
        self._ready = pin(wiring["ready_pin"], pin.OUT, value=self._not_ready)
        self._polls = round(wiring["debounce_s"] * 1_000_000 / _POLL_US)
        self._timer = machine.Timer(-1)
        self._ticks_us = clock.ticks_us
        self._sleep_us = clock.sleep_us
        self._was_open = False
        self.is_ready_enabled = True
        self.closed_ticks = -1

    def listen(self) -> None:
        """Start polling. `closed_ticks` is -1 until a closure is accepted."""
        self._open_polls = self._closed_polls = 0
        self._was_open = False
        self._edge_ticks = self.closed_ticks = -1
        timer = self._timer
        timer.init(  # type: ignore[call-overload]  # the stubs lack tick_hz and hard
            mode=timer.PERIODIC, period=_POLL_US, tick_hz=1_000_000, callback=self._poll, hard=True
        )

    def set_ready(self, is_ready: bool) -> None:
        """Assert the ready output if `is_ready` and a closure would now be accepted."""
        self._ready(
            self._not_ready ^ (1 if is_ready and self._was_open and self.is_ready_enabled else 0)
        )

    def has_closed(self) -> bool:
        """Poll once, update the ready output, and return True on a debounced closure.

        This replaces `listen` on a board that sleeps between polls.
        """
        if self.is_open() or not self._was_open:
            self._was_open = self._was_open or self._is_stable(1)
            self.set_ready(True)
        elif self._is_stable(0):
            self.stop()
            return True
        return False

    def _is_stable(self, level: int) -> bool:
        # Return True if the input stays at `level` for the debounce time.
        for _ in range(self._polls):
            if self.is_open() != level:
                return False
            self._sleep_us(_POLL_US)
        return True

    def stop(self) -> None:
        self._was_open = False
        self.set_ready(False)
        self._timer.deinit()

    @micropython.native
    def _poll(self, _timer: object) -> None:
        if self.closed_ticks >= 0:
            return
        if self.is_open():
            self._closed_polls = 0
            if self._open_polls < self._polls:
                self._open_polls += 1
            else:
                self._was_open = True
                self._edge_ticks = -1
            return
        self._open_polls = 0
        if self._was_open:
            if self._edge_ticks < 0:
                self._edge_ticks = ticks_add(self._ticks_us(), -_POLL_US // 2)
            self._closed_polls += 1
            if self._closed_polls >= self._polls:
                self.closed_ticks = self._edge_ticks
