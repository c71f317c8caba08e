"""Runs the real firmware under CPython on virtual hardware, with the interface of a Port."""

import platform
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from elute.instrument.firmware import compute_build_id
from elute.instrument.simulator.chips import build_virtual_chip
from elute.instrument.simulator.chips.chip import ChipEnvironment
from elute.instrument.simulator.chips.ds3231 import VirtualDs3231
from elute.instrument.simulator.clock import VirtualClock
from elute.instrument.simulator.flash import VirtualFlash
from elute.instrument.simulator.garbage_collector import disable_firmware_collections
from elute.instrument.simulator.inputs import AnalogInputs
from elute.instrument.simulator.machine import VirtualMachine
from elute.instrument.simulator.serial_devices import VirtualSerialLine
from elute.instrument.simulator.weather import VirtualWeather
from elute.model.board_config import BoardConfig, Output, Supply
from elute.model.errors import PortDisconnectedError
from elute.model.method.control import INJECT
from elute_board.board import Board
from elute_board.ring_size import get_ring_bytes

# Two seconds before the tick counter wraps, so that every simulated run crosses it.
_POWER_ON_NS = ((1 << 30) - 2_000_000) * 1000
_HOST_BUFFER_BYTES = 4096
_REPLY_LATENCY_MS = 10
_AUTOSAMPLER_DELAY_NS = 2_000_000_000  # from ready to its injection
_BOUNCES_US = (0, 300, 900, 1400, 2500)  # when its contact closes, opens, closes...
_CLOSED_US = 500_000


class _VirtualSerial:
    def __init__(self, clock: VirtualClock) -> None:
        self._clock = clock
        self.to_board: deque[int] = deque()
        self.to_host = bytearray()
        self.is_plugged_in = True
        self._has_received = False

    def read_byte(self) -> int:
        self._has_received |= bool(self.to_board)
        return self.to_board.popleft() if self.to_board else -1

    def write(self, data: bytes) -> int:
        """Return the number of bytes accepted.

        As in MicroPython, a slow host limits it, and data for a disconnected host is discarded.
        """
        if not self.is_plugged_in:
            return len(data)
        accepted = data[: _HOST_BUFFER_BYTES - len(self.to_host)]
        self.to_host += accepted
        return len(accepted)

    def wait(self, timeout_ms: int) -> None:
        """Advance the clock by `timeout_ms`, or by less after a command.

        The simulated host runs only after this returns, so a full wait would delay the reply.
        """
        if not self.to_board:
            self._clock.sleep_us(
                1000 * (min(timeout_ms, _REPLY_LATENCY_MS) if self._has_received else timeout_ms)
            )
        self._has_received = False


class VirtualBoard:
    name = "sim"

    def __init__(
        self,
        inputs: AnalogInputs,
        config: BoardConfig,
        oscillator_error: float = 0.004,
        noise_seed: int | None = None,
    ) -> None:
        disable_firmware_collections()
        self.clock = VirtualClock(_POWER_ON_NS)
        self.machine = VirtualMachine(self.clock)
        self.network = self.machine.network
        self.serial = _VirtualSerial(self.clock)
        # Keyed by the name of the host's serial port.
        self.serial_devices: dict[str, VirtualSerialLine] = {}
        self.weather = VirtualWeather(self.now_s)
        self.flash = VirtualFlash()
        self.inputs = inputs
        self.config = config
        self.identity = {
            "board": "simulated Pico",
            "serial": "none",
            "python": f"CPython {platform.python_version()}",
            "build_id": compute_build_id(),
        }
        self._firmware: Board | None = None
        self._real_time_offset_s: float | None = None
        pins = self.machine.Pin
        adc = config.adc
        set_ready_line = pins[adc.ready_pin] if "ready_pin" in adc.get_pins() else lambda level: 0
        environment = ChipEnvironment(
            self.clock,
            inputs,
            set_ready_line,  # type: ignore[arg-type]
            oscillator_error,
            noise_seed,
        )
        self.adc = self.machine.chip = build_virtual_chip(adc, environment)
        if "select_pin" in adc.get_pins():
            pins[adc.select_pin].listeners.append(lambda level: self.adc.select(not level))
        if config.clock:
            self.machine.battery_clock = VirtualDs3231(self.now_s)
        self.supply_v = 5.0
        supply = config.supply or Supply.model_construct()
        self.machine.supply_pins[supply.pin or 29] = lambda: self.supply_v / (supply.divider or 3)
        self.vbus = pins[24 if supply.usb_pin is None else supply.usb_pin]
        self.vbus(1)
        self.contact = pins[config.start.pin]
        self.contact(1)
        self._on_reset()
        self.machine.on_reset = self._on_reset
        self._is_on: dict[str, bool] = {}
        self._listeners: dict[str, list[Callable[[float, bool], None]]] = {}
        for output in config.outputs:
            pins[output.pin].listeners.append(partial(self._on_coil, output, True))
            if output.return_pin is not None:
                pins[output.return_pin].listeners.append(partial(self._on_coil, output, False))

    @property
    def firmware(self) -> Board:
        if self._firmware is None:
            wiring = self.config.to_json()
            ring = bytearray(get_ring_bytes(self.flash.open, self.machine, self.identity["board"]))
            system = self.flash, self.flash.open, self.network.import_module
            self._firmware = Board(
                self.machine, self.clock, self.serial, wiring, self.identity, ring, *system
            )
        return self._firmware

    def add_autosampler(self, injects: bool) -> None:
        """Close the start contact 2 s after the board signals ready, and inject if `injects`."""
        start = self.config.start

        def on_ready(level: bool) -> None:
            if level == (start.ready_rest == "low"):
                self.close_contact(self.clock.now_ns + _AUTOSAMPLER_DELAY_NS, injects)

        self.machine.Pin[start.ready_pin].listeners.append(on_ready)

    def close_contact(self, at_ns: int, injects: bool) -> None:
        """Close the start contact at `at_ns`, with bounce, and inject then if `injects`."""
        if injects:
            self.clock.call_at(at_ns, lambda: self.inputs.inject(at_ns / 1e9))
        for index, after_us in enumerate((*_BOUNCES_US, _CLOSED_US)):
            self.clock.call_at(
                at_ns + after_us * 1000, self.contact.on if index % 2 else self.contact.off
            )

    def is_on(self, output_name: str) -> bool:
        """Return True if the output is on: for a latching one, if its first coil was pulsed
        last.
        """
        return self._is_on.get(output_name.casefold(), False)

    def add_output_listener(self, output_name: str, on_edge: Callable[[float, bool], None]) -> None:
        """Call `on_edge` with the time and the new state whenever the output switches."""
        self._listeners.setdefault(output_name.casefold(), []).append(on_edge)

    def run_alone(self, duration_s: float) -> None:
        """Run the firmware for `duration_s` with USB disconnected."""
        end_ns = self.clock.now_ns + round(duration_s * 1e9)
        self.vbus(0)
        self.clock.call_at(end_ns, self.vbus.on)
        try:
            while self.clock.now_ns < end_ns:
                self.firmware.step()
        finally:
            self.vbus(1)

    def cut_power(self, duration_s: float) -> None:
        self.machine.reset(self.machine.PWRON_RESET)
        self.clock.advance(round(duration_s * 1e9))

    def throttle_to_real_time(self) -> None:
        self._real_time_offset_s = self.now_s() - time.monotonic()

    def read(self) -> bytes:
        self.firmware.step()
        if self._real_time_offset_s is not None:
            time.sleep(max(0, self.now_s() - time.monotonic() - self._real_time_offset_s))
        self._check_cable()
        data = bytes(self.serial.to_host)
        self.serial.to_host.clear()
        return data

    def write(self, data: bytes) -> None:
        self._check_cable()
        self.serial.to_board.extend(data)

    def reopen(self) -> None:
        self.read()

    def now_s(self) -> float:
        return self.clock.now_ns / 1e9

    def close(self) -> None:
        """Do nothing, as there is no port to release."""

    def _check_cable(self) -> None:
        if not self.serial.is_plugged_in:
            self.serial.to_host.clear()
            raise PortDisconnectedError("lost the simulated board: it was unplugged.")

    def _on_coil(self, output: Output, is_first_coil: bool, level: bool) -> None:
        is_driven = level == (output.rest == "low")
        name = output.name.casefold()
        if is_driven or output.return_pin is None:
            self._is_on[name] = is_driven and is_first_coil
            for on_edge in self._listeners.get(name, ()):
                on_edge(self.now_s(), self._is_on[name])
        if is_driven and is_first_coil and name == INJECT:
            self.inputs.inject(self.now_s())

    def _on_reset(self) -> None:
        """Discard the firmware's state. The pins float, so external resistors pull them to rest."""
        self._firmware = None
        self.serial.to_board.clear()
        pins = self.machine.Pin
        start = self.config.start
        pins[start.ready_pin](start.ready_rest == "high")
        for output in self.config.outputs:
            for gpio in (output.pin, output.return_pin):
                if gpio is not None:
                    pins[gpio](output.rest == "high")
