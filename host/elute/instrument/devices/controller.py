"""Driver for an oven's temperature controller, over Modbus RTU.

The controller runs the feedback loop; the host sends only the setpoint.
"""

import logging
from collections.abc import Callable
from typing import Any

from pymodbus.client import ModbusSerialClient
from pymodbus.exceptions import ModbusException

from elute.instrument.devices.device import (
    CHARACTER_BITS,
    DeviceError,
    DeviceLine,
    DeviceState,
    OverheatError,
)
from elute.model.method.devices import SAVE_COMMANDS, Oven

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # its errors are raised as DeviceError

_MAX_UPDATE_GAP_S = 5  # after it a ramp lags, and a Eurotherm reverts to its local setpoint
_SILENCE_MARGIN_S = 0.0005  # a UART delivers a byte before its stop bit has ended


def compute_frame_gap_s(baud: int) -> float:
    """Return t3.5, the silence between frames (Modbus over Serial Line, 2.5.1.1)."""
    return 0.00175 if baud > 19_200 else 3.5 * CHARACTER_BITS / baud


class _ModbusClient(ModbusSerialClient):
    """A pymodbus client that uses a DeviceLine, which may be simulated."""

    def __init__(self, line: DeviceLine, baud: int) -> None:
        super().__init__("", retries=1)
        self._line = line
        self._silence_s = compute_frame_gap_s(baud) + _SILENCE_MARGIN_S

    def connect(self) -> bool:
        return True

    def send(self, request: bytes, addr: Any = None) -> int:
        self._line.wait_for_silence(self._silence_s)
        self._line.write(request)
        return len(request)

    def recv(self, size: int | None) -> bytes:
        return self._line.read()


class OvenController:
    name = "the oven"

    def __init__(self, config: Oven, line: DeviceLine) -> None:
        self._config = config
        self._map = config.map
        self._client = _ModbusClient(line, config.baud)
        self._safe_word = self._encode_celsius(config.safe_c)
        self._is_safe_stored = False
        self._sent_words: set[int] = set()  # the last acknowledged setpoint, and any sent since
        self.settle_s = config.settle_s
        self.ready_timeout_s = config.wait_s
        self.event_times_s = list[float]()
        self._is_started = self._was_started = False
        self._overheat_message = ""  # once set, the oven is not heated again

    def describe(self) -> str:
        self._check_decimals()
        return f"at {self._read_celsius(self._map.temperature):g} °C"

    def update(self, time_s: float | None) -> DeviceState:
        config = self._config
        setpoint_c = config.compute_setpoint_c(-1 if time_s is None else time_s)
        # Cleared until this update succeeds: after an error, the controller may have been reset.
        is_started = self._is_started
        self._is_started = False
        if not is_started:
            self._check_decimals()
        if (
            celsius := self._read_celsius(self._map.temperature)
        ) > config.max_c and not self._overheat_message:
            self._was_started = True
            self._overheat_message = (
                f"the oven reached {celsius:g} °C, above its max_c of {config.max_c:g}, and was "
                f"set to {config.safe_c:g} °C. Check its sensor, its relay and the controller's "
                "tuning, and then restart Elute."
            )
        if self._overheat_message:
            self.make_safe(is_recovering=False)
            raise OverheatError(self._overheat_message)
        was_reset = self._detect_reset()
        if was_reset or not is_started:
            self._start()
        elif self._safe_word in self._sent_words - {self._encode_celsius(setpoint_c)}:
            # A power cut restores safe_c, so at that setpoint it may have gone undetected.
            self._write_registers(self._map.on_start)
        self._write_setpoint(setpoint_c)
        self._is_started = True
        if was_reset:
            return DeviceState(
                "lost its setpoint, after a power failure or a change at its panel", celsius
            )
        tolerance_c = config.ready_within_c if time_s is None else config.max_error_c
        if abs(celsius - setpoint_c) > tolerance_c:
            return DeviceState(f"is at {celsius:g} °C, and should be at {setpoint_c:.1f}", celsius)
        return DeviceState("", celsius)

    def check_gap(self, last_s: float, time_s: float) -> DeviceState:
        since_s = max(0, last_s)
        gap_s = time_s - since_s
        if gap_s > _MAX_UPDATE_GAP_S:
            return DeviceState(f"was not polled for {gap_s:.0f} s", None, since_s)
        return DeviceState("", None, since_s)

    def make_safe(self, is_recovering: bool) -> None:
        if not (self._was_started or is_recovering):
            return
        if not self._is_started:
            self._check_decimals()
            self._start()
        self._is_started = False
        self._write_setpoint(self._config.safe_c)
        self._write_registers(self._map.on_end)
        self._was_started = False
        self._sent_words = set()

    def _detect_reset(self) -> bool:
        """Return True if the setpoint is not the one last sent, so `on_start` may be undone."""
        if not (self._sent_words and self._map.on_start):
            return False
        word = self._read_register(self._map.setpoint)
        if word in self._sent_words:
            return False
        if word != self._safe_word:  # a setpoint entered at the panel is stored too
            self._is_safe_stored = False
        return True

    def _start(self) -> None:
        """Make the stored setpoint safe_c before any other is sent, and write `on_start`."""
        self._was_started = True
        fallback = self._map.fallback
        is_stored = self._is_safe_stored
        if (
            not is_stored
            and fallback is not None
            and self._read_register(fallback) != self._safe_word
        ):
            self._write_register(fallback, self._safe_word)
        self._write_registers(self._map.on_start)
        if not is_stored:
            self._save_safe_setpoint()
        self._is_safe_stored = True

    def _save_safe_setpoint(self) -> None:
        """Write non-volatile memory only if it does not hold safe_c, as each write wears it."""
        if command := SAVE_COMMANDS.get(self._config.make or ""):
            if self._read_register(self._map.setpoint) != self._safe_word:
                self._write_setpoint(self._config.safe_c)
            if self._read_register(command.status_register) & command.unsaved_mask:
                self._write_register(command.register, command.value)

    def _check_decimals(self) -> None:
        """Raise DeviceError if `decimals` differs from the controller's: it scales setpoints
        10-fold.
        """
        register = self._map.decimals
        expected = self._config.decimals
        if register is not None and (actual := self._read_register(register)) != expected:
            raise DeviceError(
                f"the oven's controller has {actual} decimal(s), but the method specifies "
                f"{expected}. Correct decimals under [oven]."
            )

    def _read_celsius(self, register: int) -> float:
        return float(
            ((self._read_register(register) ^ 0x8000) - 0x8000) / 10**self._config.decimals
        )

    def _encode_celsius(self, celsius: float) -> int:
        return int(round(celsius * 10**self._config.decimals) & 0xFFFF)

    def _write_setpoint(self, celsius: float) -> None:
        word = self._encode_celsius(celsius)
        self._sent_words.add(word)  # it may arrive though its reply is lost
        self._write_register(self._map.setpoint, word)
        self._sent_words = {word}

    def _write_registers(self, writes: list[list[int]]) -> None:
        for register, value in writes:
            self._write_register(register, value)

    def _read_register(self, register: int) -> int:
        return int(
            self._execute_request(self._client.read_holding_registers, register).registers[0]
        )

    def _write_register(self, register: int, value: int) -> None:
        self._execute_request(self._client.write_register, register, value)

    def _execute_request(self, request: Callable[..., Any], register: int, *values: int) -> Any:
        config = self._config
        try:
            reply = request(register, *values, device_id=config.address)
        except ModbusException:
            hint = " An E5CC must first be set to Modbus." if config.make == "omron" else ""
            raise DeviceError(
                f"the oven's controller does not answer on {config.port}. Check its cable, "
                f"address, baud and parity.{hint}"
            ) from None
        if reply.isError() or not (values or reply.registers):
            raise DeviceError(
                f"the oven's controller rejected register {register} (exception "
                f"{reply.exception_code}). Check its make, and its limits on the setpoint."
            )
        return reply
