"""A connection to a board, with its identity and configuration."""

from pydantic import ValidationError

from elute.instrument.link.port import MICROPYTHON_INSTALL_HINT, Port
from elute.instrument.link.protocol import Link
from elute.model.board_config import BoardConfig
from elute.model.errors import BoardError
from elute_shared import commands

_UNSUPPORTED_MICROPYTHON = "MicroPython 1.26.0"
_UNSUPPORTED_MESSAGE = (
    f"has {_UNSUPPORTED_MICROPYTHON}, which can hang when USB is unplugged. "
    "Install MicroPython 1.30."
)


def check_micropython(version: str) -> None:
    """Raise BoardError if `version` is the MicroPython release that hangs on a USB disconnect."""
    if version == _UNSUPPORTED_MICROPYTHON:
        raise BoardError(f"the board {_UNSUPPORTED_MESSAGE}\n{MICROPYTHON_INSTALL_HINT}")


class Session:
    def __init__(self, port: Port, *, for_sync: bool = False) -> None:
        """Read the board's identity and configuration without changing its state.

        With `for_sync`, other firmware builds are accepted if their logbook is open.
        """
        self.port = port
        self.link = Link(port)
        self.board_info = self.link.perform_handshake(for_sync=for_sync)
        self.config = self.link.config = self._read_config()
        self.warnings: list[str] = []
        if (
            self.board_info["python"] == _UNSUPPORTED_MICROPYTHON
        ):  # only a warning, so that sync still works
            self.warnings.append(f"The board {_UNSUPPORTED_MESSAGE}")

    def stop_orphaned_run(self) -> None:
        """Stop any run in progress. This session has the port, so no other host is recording it."""
        if run_id := self.board_info["running"]:
            self.link.send_command(commands.STOP, {"run": run_id})
            self.board_info["running"] = 0
            if self.board_info["injected"]:
                self.warnings.append(
                    "An earlier run was still in progress on the board with no host recording it, "
                    "and was stopped. Late peaks of that injection may still elute."
                )

    def _read_config(self) -> BoardConfig:
        text = ""
        while len(text) < self.board_info["wiring_characters"]:
            text += self.link.send_command(commands.WIRING, {"at": len(text)})["text"]
        try:
            return BoardConfig.model_validate_json(text)
        except ValidationError:
            raise BoardError(
                "the configuration on the board is not valid for this Elute version. Reinstall it "
                "with `elute flash --board FILE`."
            ) from None
