"""The hardware watchdog. After its reset the pins float, and resistors hold the outputs at rest."""

from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.hardware import Machine

_TIMEOUT_MS = const(6000)  # a stalled USB write and a two-coil return can each take 2 s
_CONTROL_RP2040 = const(0x40058000)
_CONTROL_RP2350 = const(0x400D8000)
_ENABLE = const(1 << 30)
# Copying a UF2 also reboots by the watchdog. Only a real expiry leaves this in scratch register 4.
_SCRATCH_4 = const(0x1C)
_EXPIRED = const(0x6AB73121)


class Watchdog:
    def __init__(self, machine: "Machine", board_name: str) -> None:
        self._machine = machine
        self._control = _CONTROL_RP2350 if "RP2350" in board_name else _CONTROL_RP2040
        was_running = machine.mem32[self._control + _SCRATCH_4] == _EXPIRED
        self.caused_reset = was_running and machine.reset_cause() == machine.WDT_RESET

    def start(self) -> None:
        self._timer = self._machine.WDT(timeout=_TIMEOUT_MS)

    def feed(self) -> None:
        self._timer.feed()

    def stop(self) -> None:
        """Disable the watchdog, so that it cannot reset the board during an update.

        MicroPython has no API for this.
        """
        self._machine.mem32[self._control] &= _ENABLE - 1
        self._machine.mem32[self._control + _SCRATCH_4] = 0
