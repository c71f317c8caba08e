"""File access in the logbook directory.

A flash write blocks interrupts: never write during a run.
"""

from elute_shared.limits import LOGBOOK_DIRECTORY
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

    from elute_board.hardware import Files

_TEMPORARY_FILE = const("part")


class Storage:
    def __init__(self, files: "Files", opener: "Callable[[str, str], Any]") -> None:
        self._files = files
        self._opener = opener

    def listdir(self) -> "list[str]":
        try:
            return self._files.listdir(LOGBOOK_DIRECTORY)
        except OSError:
            return []

    def get_size(self, name: object) -> int:
        """Return the size of file `name` in bytes, or 0 if it does not exist."""
        try:
            return int(self._files.stat(_get_path(name))[6])  # st_size
        except OSError:
            return 0

    def get_free_bytes(self) -> int:
        volume = self._files.statvfs("/")
        return volume[0] * volume[3]  # the block size times the number of free blocks

    def read(self, name: object, offset: int, count: int) -> bytes:
        """Return up to `count` bytes from `offset` of file `name`."""
        with self._opener(_get_path(name), "rb") as file:
            file.seek(offset)
            return bytes(file.read(count))

    def read_first_line(self, name: str) -> bytes:
        if not self.get_size(name):
            return b""
        with self._opener(_get_path(name), "rb") as file:
            return bytes(file.readline())

    def write(self, name: object, parts: "Iterable[bytes | memoryview]", mode: str) -> None:
        with self._opener(_get_path(name), mode) as file:
            for part in parts:
                file.write(part)

    def replace(self, name: str, parts: "Iterable[bytes | memoryview]") -> None:
        """Atomically replace file `name` with the concatenated `parts`."""
        try:
            self._files.stat(LOGBOOK_DIRECTORY)
        except OSError:
            self._files.mkdir(LOGBOOK_DIRECTORY)
        self.write(_TEMPORARY_FILE, parts, "wb")
        self._files.rename(_get_path(_TEMPORARY_FILE), _get_path(name))

    def remove(self, name: object) -> None:
        try:
            self._files.remove(_get_path(name))
        except OSError:
            if self.get_size(name):
                raise


def _get_path(name: object) -> str:
    return f"{LOGBOOK_DIRECTORY}/{name}"
