"""The emulated Pico, stepped from the caller's thread. It can serve as Elute's port."""

from collections.abc import Callable

from rp2040py.boards import BoardSpec
from rp2040py.device.base_device import BaseDevice
from rp2040py.memory_map import FLASH_START_ADDRESS

from emulator.image import fetch_micropython_image

_SLICE_NS = 2_000_000
_CYCLE_NS = 8
_PERIPHERAL_HZ = 48_000_000  # as MicroPython sets it. rp2040py would run SPI 2.6 times too fast
_SPARE_FLASH_OFFSET = 0x800000  # beyond the 2 MB that MicroPython knows of
_WRITE_FILE_CODE = """import os, uctypes
def write_file(name, data):  # in chunks, as the heap may have no large block
    with open(name, 'wb') as file:
        for offset in range(0, len(data), 2048):
            file.write(data[offset : offset + 2048])
"""


class EmulatedPico:
    name = "emulated"

    def __init__(self) -> None:
        self._device = BaseDevice(board=BoardSpec(image=fetch_micropython_image()))
        self.mcu = self._device.mcu
        self._clock = self._device.simulator.clock
        self._pause = self._clock.create_alarm(self._device.simulator.stop)
        self.to_board = bytearray()
        self.to_host = bytearray()
        self.connected = False
        self.resets = 0
        self.on_reset: Callable[[], None] = lambda: None
        self._out_buffer_bytes = 0
        # The firmware uses no PIO, and polling it after every instruction is much slower.
        self._pio = self.mcu.pio
        self.mcu.pio = ()
        self._patch_usb()
        self.mcu.clk_peri = _PERIPHERAL_HZ
        self.mcu.watchdog.on_watchdog_trigger = self._on_watchdog
        self.mcu.core.pc = FLASH_START_ADDRESS
        while not self.connected:
            self.step()

    @property
    def now_ns(self) -> int:
        return round(self._clock.nanos)

    @property
    def busy_ns(self) -> int:
        """The total time for which the processor has been awake."""
        return self.mcu.core.cycles * _CYCLE_NS

    def call_at(self, time_ns: int, action: Callable[[], None]) -> None:
        self._clock.create_alarm(action).schedule(max(0, time_ns - self._clock.nanos))

    def step(self) -> None:
        """Run for 2 ms of emulated time, or 5 ms of real time if that comes first."""
        self._deliver_packet()
        self._pause.schedule(_SLICE_NS)
        self._device.simulator.stopped = False
        self._device.simulator._execute_batch()

    def set_dtr(self, is_open: bool) -> None:
        """Set DTR and RTS, as when a host opens or closes the port."""
        self._device.cdc.set_control_lines(dtr=is_open, rts=is_open)

    def read(self) -> bytes:
        self.step()
        data = bytes(self.to_host)
        self.to_host.clear()
        return data

    def run_for(self, seconds: float) -> bytes:
        """Run for `seconds` of emulated time, and return the bytes that the board sent."""
        received = b""
        end_s = self.now_s() + seconds
        while self.now_s() < end_s:
            received += self.read()
        return received

    def write(self, data: bytes) -> None:
        self.to_board += data

    def now_s(self) -> float:
        return self.now_ns / 1e9

    def reopen(self) -> None:
        """Do nothing, as this port cannot be disconnected."""

    def close(self) -> None:
        """Do nothing, as there is no port to release."""

    def execute(self, code: str) -> str:
        """Stop the firmware, run `code` in the raw REPL, and return its output."""
        self.send_and_wait(b"\r\x03\x02", b">>> ")
        self.send_and_wait(b"\x01", b"exit\r\n>")
        stdout, stderr, _ = self.send_and_wait(code.encode() + b"\x04", b"\x04>")[2:].split(b"\x04")
        self.send_and_wait(b"\x02", b">>> ")
        if stderr:
            raise RuntimeError(stderr.decode())
        return stdout.decode()

    def install(self, files: dict[str, bytes]) -> None:
        """Write `files`, keyed by path, to the board, and soft-reset it.

        The data is staged in the emulator's flash, which is far faster than mpremote.
        """
        lines = [_WRITE_FILE_CODE]
        offset = _SPARE_FLASH_OFFSET
        for directory in sorted({name.rpartition("/")[0] for name in files} - {""}):
            lines.append(f"try: os.mkdir({directory!r})\nexcept OSError: pass")
        for name, data in files.items():
            self.mcu.flash[offset : offset + len(data)] = data
            source = f"uctypes.bytearray_at({FLASH_START_ADDRESS + offset}, {len(data)})"
            lines.append(f"write_file({name!r}, {source})")
            offset += len(data)
        self.execute("\n".join(lines))
        self.send_and_wait(b"\x04", b"soft reboot")

    def send_and_wait(self, data: bytes, terminator: bytes) -> bytes:
        """Send `data`, and return the bytes received once they contain `terminator`."""
        self.write(data)
        received = b""
        deadline_s = self.now_s() + 20
        while terminator not in received:
            received += self.read()
            if self.now_s() > deadline_s:
                raise RuntimeError(
                    f"timeout waiting for {terminator!r}; received {received[-200:]!r}"
                )
        return received

    def _on_watchdog(self) -> None:
        self.resets += 1
        self.reset()

    def reset(self) -> None:
        """Reset the board. RAM is cleared, and flash is kept."""
        self.connected = False
        self._out_buffer_bytes = 0
        self.mcu.pio = self._pio
        self._device._on_watchdog_trigger()
        self.mcu.pio = ()
        self.on_reset()

    def _patch_usb(self) -> None:
        """Stop rp2040py from answering reads with empty packets, which keep the CPU awake."""
        cdc = self._device.cdc
        usb = self.mcu.usb_ctrl
        original = usb.on_endpoint_read

        def on_endpoint_read(endpoint: int, size: int) -> None:
            if endpoint == cdc._out_endpoint:
                self._out_buffer_bytes = size
                self._deliver_packet()
            else:
                original(endpoint, size)

        def on_connected() -> None:
            self.connected = True

        usb.on_endpoint_read = on_endpoint_read
        cdc.on_serial_data = self.to_host.extend
        cdc.on_device_connected = on_connected

    def _deliver_packet(self) -> None:
        if self._out_buffer_bytes and self.to_board and self.connected:
            packet = self.to_board[: self._out_buffer_bytes]
            del self.to_board[: self._out_buffer_bytes]
            self._out_buffer_bytes = 0
            self.mcu.usb_ctrl.endpoint_read_done(self._device.cdc._out_endpoint, packet)
