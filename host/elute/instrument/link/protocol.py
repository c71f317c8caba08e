"""The host side of the protocol: sends commands with retries, and decodes received frames."""

import json
import re
import secrets
from collections import deque
from contextlib import suppress
from typing import Any

from elute.files.native.toml_file import load_board_config
from elute.instrument.firmware import compute_build_id
from elute.instrument.link.faults import describe_fault
from elute.instrument.link.frames import Frame, decode_frame
from elute.instrument.link.port import MICROPYTHON_INSTALL_HINT, Port
from elute.model.errors import BoardError
from elute_shared import __version__, commands, messages
from elute_shared.limits import MAX_FRAME_BYTES

_REPLY_TIMEOUT_S = 1.0
_COMMAND_ATTEMPTS = 8
_BOOT_ATTEMPTS = 180  # a real board needs 1; an emulated one 30, or 90 on a busy machine
_BANNER = b'Type "help()"'
_PROMPT = b">>> "
_EXIT_RAW_REPL = b"\r\x02"
_SOFT_RESET = b"\r\x04"


class BoardTimeoutError(BoardError):
    """The board did not reply to a command."""


class BoardFaultError(BoardError):
    """The board rejected a command with a fault `code` and its `detail`."""

    code = detail = ""


def has_current_firmware(board_info: dict[str, Any]) -> bool:
    """Return True if the board runs the firmware that this host would flash."""
    return (
        board_info["firmware"] == __version__ and board_info.get("build_id") == compute_build_id()
    )


def has_open_logbook(board_info: dict[str, Any]) -> bool:
    """Return True if the board answers the logbook commands without a restart."""
    return board_info["protocol"] == messages.PROTOCOL_VERSION and bool(board_info.get("has_room"))


def describe_firmware_mismatch(board_info: dict[str, Any]) -> str:
    return (
        f"the board's firmware ({board_info['firmware']}) is not the build that this Elute "
        f"({__version__}) requires. Run `elute flash`, which keeps a deployment and its logbook."
    )


class Link:
    """A connection to the firmware over `port`."""

    def __init__(self, port: Port) -> None:
        self.port = port
        self.frames: deque[Frame] = deque()  # frames other than replies; the caller removes them
        self.corrupt_frame_count = 0
        self.config = load_board_config(None)  # names the pins in a fault's remedy
        self._command_number = secrets.randbelow(1 << 20)  # random, so stale replies do not match
        self._reply: dict[str, Any] | None = None
        self._partial_frame = b""

    @property
    def is_at_prompt(self) -> bool:
        return _PROMPT in self._partial_frame

    def perform_handshake(self, *, for_sync: bool = False) -> dict[str, Any]:
        """Return the reply to `hello`, or raise BoardError if the board has other firmware.

        Starts the firmware if mpremote or an editor left it stopped. With `for_sync`, any firmware
        that has its logbook open is accepted, as flashing resets the uptime that dates cycles.
        """
        board_info = self._request_board_info()
        if has_current_firmware(board_info) or (for_sync and has_open_logbook(board_info)):
            return board_info
        message = describe_firmware_mismatch(board_info)
        if has_open_logbook(board_info):
            message += " Download its cycles first, with `elute sync --db SITE.db`."
        raise BoardError(message)

    def poll_board_info(self) -> dict[str, Any] | None:
        """Return the reply to `hello`, unchecked, or None if no firmware is running."""
        for _ in range(_COMMAND_ATTEMPTS):
            with suppress(BoardTimeoutError):
                return self.send_command(commands.HELLO, {}, max_attempts=1)
            if self.is_at_prompt:
                break
            self.port.write(_EXIT_RAW_REPL)
        return None

    def send_command(
        self, verb: str, arguments: dict[str, Any], max_attempts: int = _COMMAND_ATTEMPTS
    ) -> dict[str, Any]:
        """Send `verb` with `arguments`, up to `max_attempts` times, and return the reply.

        Raises BoardFaultError if the board reports a fault, and BoardTimeoutError if it does not
        reply.
        """
        self._command_number += 1
        self._reply = None
        for _ in range(max_attempts):
            self.port.write(commands.encode(self._command_number, verb, arguments))
            deadline_s = self.port.now_s() + _REPLY_TIMEOUT_S
            while self.port.now_s() < deadline_s:
                if (reply := self.receive_frames()) is not None:
                    del reply["n"]
                    if "fault" in reply:
                        raise self._build_fault_error(reply["fault"], reply.get("fact", ""))
                    return reply
        raise BoardTimeoutError(
            f"the board on {self.port.name} stopped answering. Check its USB cable and power."
        )

    def receive_frames(self) -> dict[str, Any] | None:
        """Decode the bytes received. Return the reply to the latest command, if it has arrived."""
        *complete_frames, remainder = (self._partial_frame + self.port.read()).split(b"\0")
        self._partial_frame = remainder[
            -MAX_FRAME_BYTES - 1 :
        ]  # if truncated, it still fails as too long
        for encoded in filter(None, complete_frames):
            try:
                frame = decode_frame(encoded)
                if frame.kind != messages.REPLY:
                    self.frames.append(frame)
                elif (reply := json.loads(frame.body))["n"] == self._command_number:
                    self._reply = reply
            except ValueError, KeyError, TypeError:
                self.corrupt_frame_count += 1
        reply = self._reply
        self._reply = None
        return reply

    def _build_fault_error(self, code: str, detail: str) -> BoardFaultError:
        error = BoardFaultError(describe_fault(code, detail, self.config))
        error.code = code
        error.detail = detail
        return error

    def _request_board_info(self) -> dict[str, Any]:
        if board_info := self.poll_board_info():
            return board_info
        if self.is_at_prompt:
            return self._soft_reset()
        raise BoardError(
            f"no Elute board answered on {self.port.name}. Check that this is the Pico's port, "
            f"and run `elute flash`.\n{MICROPYTHON_INSTALL_HINT}"
        )

    def restart(self, with_room: bool = False) -> None:
        """Restart the firmware, with memory reserved for a deployment if `with_room`.

        The command is not retried, as a duplicate would restart it again. The caller must verify
        that it took effect.
        """
        self._command_number += 1
        self.port.write(
            commands.encode(self._command_number, commands.RESTART, {"with_room": with_room})
        )
        self.send_command(commands.HELLO, {}, _BOOT_ATTEMPTS)

    def _soft_reset(self) -> dict[str, Any]:
        """Start the firmware from the REPL prompt, and return the reply to `hello`."""
        self._partial_frame = b""
        self.port.write(_SOFT_RESET)
        for _ in range(_BOOT_ATTEMPTS):
            with suppress(BoardTimeoutError):
                return self.send_command(commands.HELLO, {}, max_attempts=1)
            if _BANNER in self._partial_frame:  # main.py is absent, or has ended
                break
        error_match = re.search(rb"^\w+Error\b[ -~]*", self._partial_frame, re.MULTILINE)
        cause = f" ({error_match[0].decode()})" if error_match else ""
        raise BoardError(
            f"the board on {self.port.name} has MicroPython, but Elute's firmware is not running "
            f"on it{cause}. Run `elute flash` to install it."
        )
