"""The ADC driver interface. The host chooses the register codes, and a driver only writes them."""

from elute_shared import faults
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from machine import I2C, SPI, Pin

    from elute_board.hardware import Machine, Wiring

FAILED = 0xFF  # stored instead of the channel number if a read fails


class Converter:
    """Base class of the drivers. With two channels, it switches input after each read.

    `read(data)` is called in the interrupt, and allocates nothing. It writes to `result` a 24-bit
    signed big-endian count, followed by the channel number. When switching, it checks the ready
    line first, because a result that is read twice would be assigned to the wrong channel.
    """

    read: "Callable[[memoryview], object]"
    modes: "tuple[int, ...]"  # the valid rate codes
    max_input: int
    max_gain: int
    busy_us = 0  # the extra time for which its interrupt can delay a valve's timer
    is_preemptive = False  # True if its interrupt is short and must preempt timer interrupts

    def __init__(self, data_bytes: int = 3) -> None:
        self.result = bytearray(4)
        self.data = memoryview(self.result)[:data_bytes]
        self._channel = 0

    def configure(self, mode: int, channels: "list[tuple[int, int]]") -> None:
        """Configure rate code `mode` and each (input code, gain code) in `channels`, and verify
        them.
        """
        raise NotImplementedError

    def start(self, on_ready: "Callable[[Any], None]") -> None:
        """Start converting at channel 0, and call `on_ready` in a hard interrupt for each
        result.
        """
        raise NotImplementedError

    def stop(self) -> None:
        raise NotImplementedError

    def sleep(self) -> None:
        """Enter low-power mode until `configure`, if `stop` does not. Call only when stopped."""

    def verify(self) -> None:
        """Raise Fault unless the chip's registers match its configuration.

        Call only when stopped.
        """


def make_ready_pin(machine: "Machine", wiring: "Wiring") -> "Pin":
    return machine.Pin(wiring["ready_pin"], machine.Pin.IN, machine.Pin.PULL_UP)


def open_i2c(machine: "Machine", wiring: "Wiring") -> "I2C":
    """Return the I2C bus in `wiring`.

    Each call reinitialises it, so all chips share these settings.
    """
    return machine.I2C(  # type: ignore[call-overload, no-any-return]  # the stubs lack timeout
        wiring["sda_pin"] >> 1 & 1,
        scl=machine.Pin(wiring["scl_pin"]),
        sda=machine.Pin(wiring["sda_pin"]),
        freq=400_000,
        timeout=2000,  # in µs; the default of 50 ms is too long for an interrupt
    )


def open_spi(machine: "Machine", wiring: "Wiring", clock_hz: int) -> "tuple[SPI, Pin]":
    """Return the SPI bus in `wiring`, in mode 1 at `clock_hz`, and its chip select pin."""
    pin = machine.Pin
    select = pin(wiring["select_pin"], pin.OUT, value=1)
    spi = machine.SPI(
        wiring["sck_pin"] >> 3 & 1,
        baudrate=clock_hz,
        polarity=0,
        phase=1,
        sck=pin(wiring["sck_pin"]),
        mosi=pin(wiring["mosi_pin"]),
        miso=pin(wiring["miso_pin"]),
    )
    return spi, select


def compare(written: "Any", read_back: "Any", first_register: int = 0) -> None:
    """Raise Fault if `read_back` differs from `written`. Both start at `first_register`."""
    for register, (expected, actual) in enumerate(zip(written, read_back)):
        if actual != expected:
            raise faults.Fault(
                faults.ADC_READBACK,
                f"wrote 0x{expected:02x} to register {register + first_register}, "
                f"read back 0x{actual:02x}",
            )
