"""The method's sections for serial devices on the host: actuators and an oven."""

from itertools import pairwise
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from elute.model.method.region import Positive
from elute.model.section import Name, Section
from elute_shared.limits import MAX_DURATION_S

OVEN_VARIABLES = ("oven_c", "oven_start_c", "oven_end_c")  # its mean, first and last readings


def _parse_position(value: object) -> object:
    text = str(value).strip().upper() if type(value) in (int, str) else ""
    if text not in ("A", "B") and not (text.isdecimal() and 0 < int(text[:9]) < 100):
        raise ValueError(f'position must be "A", "B", or 1 to 99, not {str(value)[:20]!r}')
    return text.lstrip("0")


Position = Annotated[str, BeforeValidator(_parse_position)]
Celsius = Annotated[float, Field(ge=-200, le=1000)]
Seconds = Annotated[float, Field(ge=0, le=MAX_DURATION_S)]
Register = Annotated[int, Field(ge=0, le=0xFFFF)]
Write = Annotated[list[Register], Field(min_length=2, max_length=2)]  # a register and its value


class SerialDevice(Section):
    """A device on a serial port of the host."""

    port: Name
    """Serial port."""
    baud: int = Field(9600, ge=300, le=921_600)
    """300 to 921,600."""


class Move(Section):
    """A timed move of an actuator, which returns to its `position` after the run. Up to 100, in
    time order.
    """

    at_s: Seconds
    """Time from the injection."""
    position: Position
    """`"A"`, `"B"` or 1 to 99."""


class Actuator(SerialDevice):
    """A VICI two-position or multi-position actuator. See docs/how-to/devices.md."""

    name: Name
    """The name by which a monitor's `selector` refers to it."""
    id: Annotated[str, StringConstraints(pattern=r"^(/?[0-9A-Za-z])?$")] = ""
    """Device ID, if any, with a leading `/` on RS-485. Actuators with IDs and the same `baud` may
    share a port.
    """
    position: Position | None = None
    """Position before each injection: `"A"`, `"B"` or 1 to 99."""
    settle_s: Seconds = 0.0
    """Time at `position` before the injection."""
    moves: list[Move] = Field([], alias="move", max_length=100)
    """Moves during the run."""

    def get_position(self, time_s: float | None) -> str | None:
        """Return the position at `time_s`, or that before the injection if it is None."""
        past_moves = (move for move in self.moves if time_s is not None and move.at_s <= time_s)
        return [self.position, *(move.position for move in past_moves)][-1]

    @model_validator(mode="after")
    def _validate_moves(self) -> Self:
        if self.moves and not self.position:
            raise ValueError("its moves need an initial position. Set position")
        if any(later.at_s <= move.at_s for move, later in pairwise(self.moves)):
            raise ValueError("its moves are out of order. List them by increasing at_s")
        return self


class Registers(Section):
    """Holding registers of a controller with no preset, numbered from 0 as on the wire."""

    temperature: Register
    """Measured temperature."""
    setpoint: Register
    """Setpoint."""
    decimals: Register | None = None
    """Holds the controller's number of decimal places."""
    fallback: Register | None = None
    """The setpoint that applies when `setpoint` is no longer written. It is set to `safe_c`."""
    on_start: list[Write] = Field([], max_length=10)
    """Up to 10 `[register, value]` pairs to write at the start."""
    on_end: list[Write] = Field([], max_length=10)
    """Up to 10 pairs to write at the end."""


# A ramp would wear out their stored setpoints. So the Eurotherm 3200 gets its remote one (HA028651,
# 15.5), and the Omron E5CC has writing switched on, and to RAM (H175, 4-4-3 and 5-1).
PRESETS = {
    "eurotherm": Registers.model_construct(
        temperature=1, setpoint=26, decimals=525, fallback=2, on_start=[[276, 1]], on_end=[[276, 0]]
    ),
    "omron": Registers.model_construct(
        temperature=0x2000, setpoint=0x2103, decimals=0x2410, on_start=[[0, 0x0001], [0, 0x0401]]
    ),
}


class SaveCommand(NamedTuple):
    """How a controller copies its RAM setpoint to non-volatile memory."""

    register: int
    value: int
    status_register: int
    unsaved_mask: int  # set in the status while RAM and non-volatile memory differ


# Omron E5CC: operation command 05, Save RAM Data (H175, 4-4-3), and bit 21 of the status.
SAVE_COMMANDS = {"omron": SaveCommand(0, 0x0500, 0x2407, 1 << 5)}


class Ramp(Section):
    """A step of the temperature program. Up to 50; the last temperature holds to the end of the
    run.
    """

    rate_c_per_min: float = Field(ge=0.001, le=6000)
    """Ramp rate, 0.001 to 6,000."""
    to_c: Celsius
    """Final temperature."""
    hold_s: Seconds = 0.0
    """Hold time at `to_c`."""


class Oven(SerialDevice):
    """A Modbus RTU temperature controller on its own port, and its program. Temperatures are -200
    to 1,000 °C. See docs/how-to/devices.md.
    """

    make: Literal["eurotherm", "omron"] | None = None
    """`"eurotherm"` (3200 series) or `"omron"` (E5CC)."""
    registers: Registers | None = None
    """Register map, in place of `make`."""
    address: int = Field(1, ge=1, le=247)
    """Modbus address, 1 to 247."""
    parity: Literal["none", "even", "odd"] | None = None
    """`"none"`, `"even"` or `"odd"`. If omitted, that of `make`."""
    decimals: int = Field(ge=0, le=2)
    """Decimal places in the controller's registers, 0 to 2."""
    max_c: Celsius
    """A program above this is refused. A reading above it ends the run and sets `safe_c`."""
    safe_c: Celsius = 25.0
    """Setpoint on exit and after a power cut."""
    start_c: Celsius
    """Initial temperature."""
    hold_s: Seconds = 0.0
    """Hold time at `start_c` after the injection."""
    ramps: list[Ramp] = Field([], alias="ramp", max_length=50)
    """The temperature program."""
    ready_within_c: Positive = 1.0
    """Tolerance around `start_c` before the injection."""
    settle_s: Seconds = 10.0
    """Time that it must stay within that tolerance."""
    wait_s: Seconds = 1800.0
    """Timeout for settling, after which nothing is injected."""
    max_error_c: Positive = 5.0
    """Maximum deviation from the program during the run."""

    @property
    def map(self) -> Registers:
        return self.registers or PRESETS[self.make or ""]

    def compute_program(self) -> list[tuple[float, float]]:
        """Return the program's vertices as (seconds from the injection, °C). The last value
        holds.
        """
        vertices = [(0.0, self.start_c), (self.hold_s, self.start_c)]
        for ramp in self.ramps:
            time_s, celsius = vertices[-1]
            time_s += 60 * abs(ramp.to_c - celsius) / ramp.rate_c_per_min
            vertices += [(time_s, ramp.to_c), (time_s + ramp.hold_s, ramp.to_c)]
        return vertices

    def compute_setpoint_c(self, time_s: float) -> float:
        vertices = self.compute_program()
        for (first_s, first_c), (last_s, last_c) in pairwise(vertices):
            if first_s <= time_s < last_s:
                return first_c + (last_c - first_c) * (time_s - first_s) / (last_s - first_s)
        return self.start_c if time_s < 0 else vertices[-1][1]

    @model_validator(mode="after")
    def _validate_program(self) -> Self:
        if bool(self.make) == bool(self.registers):
            raise ValueError("set either make or [oven.registers]")
        hottest_c = max(self.safe_c, *(celsius for _, celsius in self.compute_program()))
        if hottest_c > self.max_c:
            raise ValueError(
                f"the program or safe_c reaches {hottest_c:g} °C, which is over max_c. Lower that "
                "temperature"
            )
        if hottest_c * 10**self.decimals > 0x7FFF:
            raise ValueError(f"{hottest_c:g} °C does not fit a register. Check decimals")
        return self
