"""The board's side of `elute qualify`. Two spare pins replace the outputs, which cannot switch.

Neither pin is driven until the host has verified, using only weak pulls, that it is connected to
the test circuit.
"""

import gc
from array import array

from elute_board.link import arguments
from elute_board.outputs.output import Output
from elute_shared import faults
from elute_shared.viper import const, micropython

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from elute_board.devices import Devices
    from elute_board.hardware import Files, Wiring
    from elute_board.watchdog import Watchdog

_MAX_TIMESTAMPS = const(24)
_FILE = const("qualify.part")
_PAGES = const(16)


class Qualification:
    def __init__(
        self,
        command: "dict[str, Any]",
        wiring: "Wiring",
        devices: "Devices",
        watchdog: "Watchdog",
        files: "Files",
        opener: "Callable[[str, str], Any]",
    ) -> None:
        self._devices = devices
        self._watchdog = watchdog
        self._files = files
        self._opener = opener
        self._signal_pin, self._loop_pin = arguments.get_row(command, "pins", [(0, 28), (0, 28)])
        for output in wiring["output"]:
            if {self._signal_pin, self._loop_pin} & {output["pin"], output["return_pin"]}:
                raise faults.Fault(faults.BAD_COMMAND, "pins")
        valves = devices.valves
        self._start_pin = wiring["start"]["pin"]
        valves.hold.end()
        valves.clear()
        self._saved_outputs = valves.wiring[:], valves.outputs[:]
        valves.wiring[:] = []
        valves.outputs[:] = []
        devices.contact.is_ready_enabled = False  # so that an autosampler does not inject
        self._ticks_us = devices.clock.ticks_us
        self._timestamps = array("i", [0] * _MAX_TIMESTAMPS)
        self._count = 0
        self.starves_watchdog = False

    def execute(self, command: "dict[str, Any]") -> "dict[str, Any]":
        """Run the qualification step named in `command`, and return its reply fields."""
        if command.get("step") not in _STEPS:
            raise faults.Fault(faults.BAD_COMMAND, "step")
        return _STEPS[command["step"]](self, bool(command.get("on"))) or {}

    def end(self) -> None:
        """Restore the real outputs, the start input and the watchdog."""
        valves = self._devices.valves
        pin = self._devices.machine.Pin
        valves.clear()
        valves.wiring[:], valves.outputs[:] = self._saved_outputs
        self._devices.contact.is_open.irq(None)
        self._devices.contact.is_ready_enabled = True
        self._set_pull(True)
        pin(self._loop_pin, pin.IN)
        self._watchdog.start()

    def _get_info(self, _on: bool) -> "dict[str, Any]":
        # Return the free heap, whether interrupt priorities can be set, and the outputs not at
        # rest.
        devices = self._devices
        pin = self._devices.machine.Pin
        gc.collect()
        return {
            "free_bytes": gc.mem_free() if hasattr(gc, "mem_free") else None,
            "sets_priority": all(devices.set_pin_preemption(on) for on in (True, False)),
            "away": [
                output["name"]
                for output in self._saved_outputs[0]
                for gpio in (output["pin"], output["return_pin"])
                if gpio is not None and pin(gpio)() != (output["rest"] == "high")
            ],
        }

    def _get_ticks(self, _on: bool) -> "dict[str, Any]":
        return {"ticks_us": self._ticks_us()}

    def _set_pull(self, on: bool) -> None:
        pin = self._devices.machine.Pin
        pin(self._signal_pin, pin.IN, pin.PULL_DOWN if on else 0)
        self._devices.set_input_enabled(self._signal_pin, False)  # only the ADC reads this node

    def _find_loop(self, _on: bool) -> "dict[str, Any]":
        # Test whether the loop pin is wired to the start input. Only the start pin is driven,
        # because it has no valve.
        pin = self._devices.machine.Pin
        sleep_us = self._devices.clock.sleep_us
        read_levels = []
        loop = pin(self._loop_pin, pin.IN)
        sleep_us(1000)
        if self._devices.contact.is_open():  # never drive the pin against a closed contact
            pin(self._loop_pin, pin.IN, pin.PULL_DOWN)
            for level in (1, 0, 1):
                pin(self._start_pin, pin.OUT, value=level)
                sleep_us(1000)
                read_levels.append(loop())
        pin(self._start_pin, pin.IN, pin.PULL_UP)
        pin(self._loop_pin, pin.IN)
        return {"found": read_levels == [1, 0, 1]}

    def _select_signal(self, _on: bool) -> None:
        self._set_output(self._signal_pin, "low")

    def _select_loop(self, _on: bool) -> None:
        self._set_output(self._loop_pin, "high")

    def _set_output(self, gpio: int, rest: str) -> None:
        # Make `gpio` the only output, with rest level `rest`.
        wiring = {"name": "test", "pin": gpio, "return_pin": None, "rest": rest, "max_on_s": 10}
        valves = self._devices.valves
        valves.outputs[:] = [Output(self._devices.machine, wiring)]
        valves.wiring[:] = [wiring]

    def _switch(self, on: bool) -> None:
        self._devices.valves.outputs[0].get_switches()[on]()

    def _capture_edges(self, on: bool) -> "dict[str, Any]":
        # Start timestamping edges on the start input if `on`, else stop. Return the timestamps.
        contact = self._devices.contact.is_open
        if on:
            self._count = 0
            contact.irq(self._on_edge, contact.IRQ_FALLING | contact.IRQ_RISING, hard=True)
        else:
            contact.irq(None)
        return {"ticks_us": list(self._timestamps[: self._count])}

    @micropython.native
    def _on_edge(self, _pin: object) -> None:
        if self._count < _MAX_TIMESTAMPS:
            self._timestamps[self._count] = self._ticks_us()
            self._count += 1

    def _write_flash(self, _on: bool) -> "dict[str, Any]":
        page = bytes(range(256))
        try:
            with self._opener(_FILE, "wb") as file:
                for _ in range(_PAGES):
                    file.write(page)
            with self._opener(_FILE, "rb") as file:
                is_same = all(file.read(len(page)) == page for _ in range(_PAGES))
            self._files.remove(_FILE)
        except OSError:
            is_same = False
        volume = self._files.statvfs("/")
        return {"is_same": is_same, "free_bytes": volume[0] * volume[3]}

    def _stop_feeding(self, on: bool) -> None:
        # Stop feeding the watchdog. It is left enabled if `on`, else disabled as for an update.
        if on:
            self._watchdog.start()
        else:
            self._watchdog.stop()
        self.starves_watchdog = True
        self._watchdog.caused_reset = False


_STEPS: "dict[str, Callable[[Qualification, bool], dict[str, Any] | None]]" = {
    "facts": Qualification._get_info,
    "ticks": Qualification._get_ticks,
    "pull": Qualification._set_pull,
    "find_loop": Qualification._find_loop,
    "take_signal": Qualification._select_signal,
    "take_loop": Qualification._select_loop,
    "switch": Qualification._switch,
    "stamp_edges": Qualification._capture_edges,
    "write_flash": Qualification._write_flash,
    "starve": Qualification._stop_feeding,
}
