"""Wires the emulated Pico to a virtual chip and valves, and models bus transfer times."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from rp2040py.gpio_pin import GPIOPinState

from elute.instrument.firmware import CONFIG_FILE, compile_firmware_files
from elute.instrument.simulator.chips import build_virtual_chip
from elute.instrument.simulator.chips.chip import ChipEnvironment
from elute.instrument.simulator.chips.ds3231 import VirtualDs3231
from elute.instrument.simulator.circuit import Circuit
from elute.instrument.simulator.inputs import AnalogInputs
from elute.instrument.simulator.machine import Drive
from elute.model.board_config import BoardConfig
from emulator.pico import EmulatedPico

_RP2040_MPY = 6 | 3 << 8 | 4 << 10
_VSYS_CHANNEL = 3
_DRIVES: dict[Any, Drive] = {
    GPIOPinState.LOW: "low",
    GPIOPinState.HIGH: "high",
    GPIOPinState.INPUT: "open",
    GPIOPinState.INPUT_PULL_UP: "up",
    GPIOPinState.INPUT_PULL_DOWN: "down",
}


class PinEdge(NamedTuple):
    time_s: float
    gpio: int
    high: bool


class Instrument:
    def __init__(
        self, pico: EmulatedPico, config: BoardConfig, inputs: AnalogInputs, oscillator_error: float
    ) -> None:
        self.pico = pico
        self.config = config
        self._inputs = inputs
        self.edges: list[PinEdge] = []  # measured at the output pins and the ready pin
        self.on_edge: Callable[[PinEdge], object] = lambda edge: None
        self._update_circuit: Callable[[], None] = lambda: None
        gpio = pico.mcu.gpio
        adc = config.adc
        self.set_contact = gpio[config.start.pin].set_input_value
        self.set_contact(True)
        if config.supply and config.supply.usb_pin is not None:
            self.set_vbus = gpio[config.supply.usb_pin].set_input_value
            self.set_vbus(True)
        pico.mcu.adc.channel_values[_VSYS_CHANNEL] = round(4.8 / 3 / 3.3 * 4096)
        ready = gpio[adc.ready_pin].set_input_value
        self.chip = build_virtual_chip(
            adc, ChipEnvironment(pico, inputs, ready, oscillator_error, 0)
        )
        self.battery_clock = VirtualDs3231(pico.now_s)
        if config.clock:
            self._connect_i2c(pico.mcu.i2c[config.clock.sda_pin >> 1 & 1])
        if adc.chip == "ads1115":
            self._connect_i2c(pico.mcu.i2c[adc.sda_pin >> 1 & 1])
        elif adc.chip == "onchip":
            self._connect_onchip(pico.mcu.adc)
        else:
            self._connect_spi(pico.mcu.spi[adc.sck_pin >> 3 & 1], gpio[adc.select_pin])
        output_pins = [
            pin
            for output in config.outputs
            for pin in (output.pin, output.return_pin)
            if pin is not None
        ]
        for pin in (*output_pins, config.start.ready_pin):
            gpio[pin].add_listener(partial(self._on_output, pin))
        pico.on_reset = self._record_released_pins

    def connect_circuit(self, circuit: Circuit, signal_pin: int, loop_pin: int) -> None:
        """Connect the test circuit of `elute qualify` to `signal_pin` and `loop_pin`."""
        pins = [self.pico.mcu.gpio[n] for n in (signal_pin, loop_pin, self.config.start.pin)]

        def update_circuit(*_: object) -> None:
            level = circuit.on_drive(*(_DRIVES[pin.value] for pin in pins))
            for pin in pins[1:]:
                pin.set_input_value(level)

        for pin in pins:
            pin.add_listener(update_circuit)
        self._update_circuit = update_circuit
        update_circuit()

    def _record_released_pins(self) -> None:
        """Record an edge for each pin that a reset released; rp2040py notifies no listener."""
        self._update_circuit()
        for pin, was_high in {edge.gpio: edge.high for edge in self.edges}.items():
            if was_high and self.pico.mcu.gpio[pin].value != GPIOPinState.HIGH:
                self.edges.append(PinEdge(self.pico.now_s(), pin, False))

    def build_files(self) -> dict[str, bytes]:
        """Return the files that `elute flash` would install, by path."""
        return compile_firmware_files(_RP2040_MPY) | {CONFIG_FILE: self.config.to_json().encode()}

    def install(self, main: str | None = None) -> None:
        """Install the firmware, with `main` as the source of main.py if it is set."""
        self.pico.install(self.build_files() | ({"main.py": main.encode()} if main else {}))

    def _on_output(self, pin: int, new: Any, old: Any) -> None:
        if GPIOPinState.HIGH not in (new, old):
            return
        self.edges.append(PinEdge(self.pico.now_s(), pin, new == GPIOPinState.HIGH))
        self.on_edge(self.edges[-1])
        output_index = self.config.find_output_index("inject")
        valve = None if output_index is None else self.config.outputs[output_index]
        if valve and pin == valve.pin and self.edges[-1].high == (valve.rest == "low"):
            self._inputs.inject(self.pico.now_s())

    def _call_after_bits(self, bits: int, clock_hz: float, action: Any, *arguments: Any) -> None:
        self.pico.call_at(
            self.pico.now_ns + round(bits * 1e9 / clock_hz), partial(action, *arguments)
        )

    def _connect_spi(self, spi: Any, select: Any) -> None:
        def on_transmit(byte: int) -> None:
            reply_byte = self.chip.exchange(byte, spi.spi_mode, spi.clock_frequency)
            self._call_after_bits(8, spi.clock_frequency, spi.complete_transmit, reply_byte)

        spi.on_transmit = on_transmit
        select.add_listener(lambda new, _: self.chip.select(new == GPIOPinState.LOW))

    def _connect_i2c(self, i2c: Any) -> None:
        def get_clock_hz() -> float:
            return self.pico.mcu.clk_sys / (i2c.scl_low_period + i2c.scl_high_period)

        def on_connect(address: int, _mode: Any) -> None:
            is_clock = self.battery_clock.address(address, get_clock_hz())
            self._addressed = self.battery_clock if is_clock else self.chip
            is_acknowledged = is_clock or self.chip.address(address, get_clock_hz())
            self._call_after_bits(10, get_clock_hz(), i2c.complete_connect, is_acknowledged)

        def finish_write(byte: int) -> None:
            self._addressed.receive(byte)
            i2c.complete_write(True)

        i2c.on_connect = on_connect
        i2c.on_write_byte = lambda byte: self._call_after_bits(
            9, get_clock_hz(), finish_write, byte
        )
        i2c.on_read_byte = lambda _: self._call_after_bits(
            9, get_clock_hz(), i2c.complete_read, self._addressed.send()
        )

    def _connect_onchip(self, adc: Any) -> None:
        convert = adc.on_adc_read

        def on_adc_read(channel: int) -> None:
            if channel != _VSYS_CHANNEL:
                adc.channel_values[channel] = self.chip.sample(channel)
            convert(channel)

        adc.on_adc_read = on_adc_read
