"""One named output: a level-driven pin, or the two pulsed coils of a latching actuator."""

from elute_board.ticks import ticks_diff
from elute_shared import faults, timetable
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from elute_board.hardware import Clock, Machine, Wiring


class Output:
    def __init__(self, machine: "Machine", wiring: "Wiring") -> None:
        self._rest = 1 if wiring["rest"] == "high" else 0
        gpios = [gpio for gpio in (wiring["pin"], wiring["return_pin"]) if gpio is not None]
        self._pins = [machine.Pin(gpio, machine.Pin.OUT, value=self._rest) for gpio in gpios]
        self._drive = [pin.off if self._rest else pin.on for pin in self._pins]
        self._release = [pin.on if self._rest else pin.off for pin in self._pins]
        self.coil_us = timetable.get_coil_us(wiring)
        self.max_on_us = 1000 * round(wiring["max_on_s"] * 1000)
        self.is_held = False

    def get_actions(self, time_us: int, on: int) -> "list[tuple[int, Callable[[], None]]]":
        """Return the (time, pin function) pairs for an edge to level `on` at `time_us`."""
        if not self.coil_us:
            return [(time_us, self._drive[0] if on else self._release[0])]
        coil = 0 if on else 1
        return [(time_us, self._drive[coil]), (time_us + self.coil_us, self._release[coil])]

    def get_switches(self) -> "tuple[Callable[[], None], Callable[[], None]]":
        """Return the (off, on) functions, for an interrupt to call."""
        return self._release[0], self._drive[0]

    def release(self) -> bool:
        """Set the pins to rest, unless held.

        Return True if that interrupted a return coil's pulse.
        """
        if self.is_held:
            return False
        was_returning = bool(self.coil_us) and self._pins[1]() != self._rest
        for action in self._release:
            action()
        return was_returning

    def hold(self) -> None:
        """Switch on, and ignore `release` until `is_held` is cleared."""
        self.is_held = True
        self._drive[0]()

    def drive_return_coil(self) -> None:
        self._drive[1]()


class HeldOutput:
    """Holds an alarm output on across runs, until `max_on_s` after the last `begin`."""

    def __init__(self, clock: "Clock", outputs: "list[Output]") -> None:
        self._clock = clock
        self._outputs = outputs
        self.index = -1

    def begin(self, index: int) -> None:
        if self._outputs[index].coil_us:
            raise faults.Fault(faults.BAD_COMMAND, "output")
        if index != self.index:
            self.end()
        self._remaining_us = self._outputs[index].max_on_us
        self._ticks = self._clock.ticks_us()
        self.index = index
        self._outputs[index].hold()

    def end(self) -> None:
        if self.index >= 0:
            output = self._outputs[self.index]
            output.is_held = False
            output.release()
            self.index = -1

    def check(self) -> None:
        if self.index >= 0:
            previous_ticks = self._ticks
            self._ticks = self._clock.ticks_us()
            self._remaining_us -= ticks_diff(self._ticks, previous_ticks)
            if self._remaining_us <= 0:
                self.end()


def pulse_return_coils(outputs: "list[Output]", clock: "Clock") -> None:
    """Pulse the return coil of each latching actuator in `outputs`, and block until done."""
    latching = sorted(
        (output for output in outputs if output.coil_us), key=lambda output: output.coil_us
    )
    try:
        for output in latching:
            output.drive_return_coil()
        waited_us = 0
        for output in latching:
            clock.sleep_us(output.coil_us - waited_us)
            waited_us = output.coil_us
            output.release()
    finally:
        for output in latching:
            output.release()
