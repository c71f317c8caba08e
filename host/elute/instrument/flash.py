"""Installs the firmware through mpremote."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import PurePosixPath

from mpremote.transport import TransportError
from mpremote.transport_serial import SerialTransport

from elute.files.access import PathLike
from elute.files.native.toml_file import load_board_config
from elute.instrument.firmware import CONFIG_FILE, MAIN_FILE, PACKAGES, compile_firmware_files
from elute.instrument.link.port import (
    MICROPYTHON_INSTALL_HINT,
    PORT_ERRORS,
    SerialPort,
    find_board_port,
)
from elute.instrument.link.protocol import (
    BoardFaultError,
    BoardTimeoutError,
    Link,
    has_open_logbook,
)
from elute.instrument.link.session import Session, check_micropython
from elute.instrument.planning.converters import get_converter
from elute.model.arguments import convert_arguments
from elute.model.board_config import BoardConfig
from elute.model.errors import BoardError, InputError
from elute.model.parameters import format_parameter
from elute_shared import commands
from elute_shared.limits import DEPLOYED_FILE, LOGBOOK_DIRECTORY

_MIN_MICROPYTHON = (1, 26)  # the first with hard timers
_MAIN_HEADER = b"# Elute firmware."
# Replaces main.py during an update. The host quotes the error to the user.
_PLACEHOLDER_MAIN = _MAIN_HEADER + b'\nraise ImportError("an update was interrupted")\n'
_PROMPT_ATTEMPTS = 8
_LOGBOOK_ATTEMPTS = 60  # a board does not answer while it integrates a run
_TIMEOUT_S = 60
_TEMPORARY_FILE = "elute.part"
_DEPLOYED_PATH = f"{LOGBOOK_DIRECTORY}/{DEPLOYED_FILE}"

_DESCRIBE = """
import json, os, sys, hashlib
def iter_hashes(path):
    try:
        is_directory = os.stat(path)[0] & 0x4000
    except OSError:
        return
    if is_directory:
        yield path, ""
        for name in os.listdir(path):
            yield from iter_hashes(path + "/" + name)
    else:
        digest = hashlib.sha256()
        with open(path, "rb") as file:
            while part := file.read(512):
                digest.update(part)
        yield path, digest.digest().hex()
def survey(paths):  # incrementally, as the heap may be fragmented
    comma = ""
    print("{")
    for path in paths:
        for name, digest in iter_hashes(path):
            print(comma, json.dumps(name), ":", json.dumps(digest))
            comma = ","
    print("}")
python = sys.implementation
print(json.dumps([sys.platform, python.version[:3], getattr(python, "_mpy", 0)]))
"""


@dataclass(frozen=True)
class FlashResult:
    port: str
    firmware: str
    copied: tuple[str, ...]
    unchanged: tuple[str, ...]
    kept_as: str | None  # the new name of a main.py that was not Elute's
    adc: str = ""


@convert_arguments
def flash(
    port: str | None = None,
    *,
    board: PathLike | None = None,
    on_copy: Callable[[str], None] | None = None,
) -> FlashResult:
    """Install or update the firmware, verify it, and start it.

    Only changed files are copied, and obsolete ones are removed. A deployment and its logbook are
    kept. Raises `InputError` if the restart would lose the timestamps of unsynced cycles.

    Args:
        port: A serial port, or `None` to detect the board.
        board: The path of a board configuration to install. `None` keeps the installed one, or
            installs the default.
        on_copy: Called with each file's name before it is copied.

    Returns:
        An object with `port`, `firmware`, `adc`, the file names `copied` and `unchanged`, and
        `kept_as`: the new name of a `main.py` that was not Elute's, or `None`.
    """
    if port == "sim":
        raise InputError("the simulator needs no flashing. Use `elute run METHOD --port sim`.")
    config = load_board_config(board)
    port = port or find_board_port()
    with closing(SerialPort(port)) as serial:
        _check_cycle_times_survive_restart(Link(serial))
    _interrupt_to_repl(port)
    with _open_raw_repl(port) as pico:
        files = compile_firmware_files(_read_mpy_abi(pico))
        installed_hashes = _read_file_hashes(pico, [*PACKAGES, MAIN_FILE, CONFIG_FILE])
        if board is None and CONFIG_FILE in installed_hashes:
            config = _read_installed_config(pico)
        elif board is not None and pico.fs_exists(_DEPLOYED_PATH) and _is_rewired(pico, config):
            raise InputError(
                "the board is deployed, and its method would switch the wrong pins under another "
                "configuration. First run `elute sync`, then "
                f"`elute flash` without {format_parameter('board')}, then `elute deploy --stop`."
            )
        files = {CONFIG_FILE: config.to_json().encode(), **files}
        has_other_main = installed_hashes.get(MAIN_FILE) not in (
            None,
            _compute_sha256(files[MAIN_FILE]),
        )
        kept_as = _back_up_foreign_main(pico) if has_other_main else None
        copied = _install_files(pico, files, installed_hashes, on_copy or (lambda _: None))
    with closing(SerialPort(port)) as serial:
        session = Session(serial)
        _restore_clock(session)
    unchanged = tuple(name for name in files if name not in copied)
    adc = get_converter(config.adc).name
    return FlashResult(port, session.board_info["firmware"], tuple(copied), unchanged, kept_as, adc)


def _check_cycle_times_survive_restart(link: Link) -> None:
    """Raise InputError if unsynced cycles can be dated only from the board's present uptime."""
    board_info = link.poll_board_info()
    if not board_info or not has_open_logbook(board_info):
        return
    try:
        status = link.send_command(commands.LOGBOOK, {}, _LOGBOOK_ATTEMPTS)
    except (
        BoardTimeoutError,
        BoardFaultError,
    ):  # it cannot be synced either, and flashing may repair it
        return
    # A boot's number is that of its first cycle.
    cycle_count = status["next"] - max(status["boot"], status["synced"] + 1)
    if status["time_s"] is None and cycle_count > 0:
        raise InputError(
            f"the board has logged {cycle_count} cycle(s) since it lost power, and flashing would "
            "lose their times. Keep it powered, run `elute sync --db SITE.db`, then `elute flash`."
        )


def _restore_clock(session: Session) -> None:
    """Set a deployed board's clock, which the restart has cleared unless it has a DS3231."""
    if not session.board_info["deployed"]:
        return
    if session.link.send_command(commands.LOGBOOK, {}, _LOGBOOK_ATTEMPTS)["time_s"] is None:
        session.link.send_command(commands.CLOCK, {"time_s": round(time.time())}, _LOGBOOK_ATTEMPTS)


def _install_files(
    board: SerialTransport,
    files: dict[str, bytes],
    installed_hashes: dict[str, str],
    on_copy: Callable[[str], None],
) -> list[str]:
    """Update the board to `files`, and return the names copied.

    main.py is disabled meanwhile, so an interrupted update cannot run a mixture of releases.
    """
    directories = {
        str(directory) for name in files for directory in PurePosixPath(name).parents[:-1]
    }
    obsolete = [
        name
        for name, digest in installed_hashes.items()
        if name.partition("/")[0] in PACKAGES and name not in (files if digest else directories)
    ]
    stale = [
        name
        for name in files
        if name != MAIN_FILE and installed_hashes.get(name) != _compute_sha256(files[name])
    ]
    has_new_modules = bool(obsolete) or any(name != CONFIG_FILE for name in stale)
    if has_new_modules:
        _write_atomically(board, MAIN_FILE, _PLACEHOLDER_MAIN)
    for name in sorted(obsolete, reverse=True):  # frees space first; children before parents
        board.exec(f"os.{'remove' if installed_hashes[name] else 'rmdir'}({name!r})")
    for directory in sorted(directories):
        if installed_hashes.get(directory) != "":
            board.fs_mkdir(directory)
    _copy_and_verify(board, {name: files[name] for name in stale}, on_copy)
    if has_new_modules or installed_hashes.get(MAIN_FILE) != _compute_sha256(files[MAIN_FILE]):
        _copy_and_verify(board, {MAIN_FILE: files[MAIN_FILE]}, on_copy)
        stale.append(MAIN_FILE)
    return stale


def _copy_and_verify(
    board: SerialTransport, files: dict[str, bytes], on_copy: Callable[[str], None]
) -> None:
    for name, data in files.items():
        on_copy(name)
        _write_atomically(board, name, data)
    hashes = _read_file_hashes(board, list(files))
    if mismatches := [
        name for name, data in files.items() if hashes.get(name) != _compute_sha256(data)
    ]:
        raise BoardError(
            f"{mismatches[0]} failed verification after it was written to the board. "
            "Run `elute flash` again; if it persists, the board's flash memory is worn."
        )


def _write_atomically(board: SerialTransport, name: str, data: bytes) -> None:
    """Write `data` to file `name`, so that a power cut leaves either the old or the new file."""
    board.fs_writefile(_TEMPORARY_FILE, data, chunk_size=1024)
    board.exec(f"os.rename({_TEMPORARY_FILE!r}, {name!r})")


def _compute_sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _interrupt_to_repl(port: str) -> None:
    """Interrupt the running program. mpremote alone times out if the board is streaming."""
    with closing(SerialPort(port)) as serial:
        for _ in range(_PROMPT_ATTEMPTS):
            serial.write(b"\r\x03\x02")
            tail = b""
            deadline_s = serial.now_s() + 1
            while serial.now_s() < deadline_s:
                received = serial.read()
                if not received and tail.endswith(b">>> "):
                    return
                tail = (tail + received)[-8:]
    raise BoardError(
        f"no MicroPython answered on {port}. Check the port.\n{MICROPYTHON_INSTALL_HINT}"
    )


@contextmanager
def _open_raw_repl(port: str) -> Iterator[SerialTransport]:
    try:
        board = SerialTransport(port, timeout=_TIMEOUT_S)
        try:
            board.enter_raw_repl(timeout_overall=_TIMEOUT_S)
            yield board
        finally:
            with suppress(*PORT_ERRORS):
                board.exit_raw_repl()
            with suppress(*PORT_ERRORS):  # a port with no modem lines refuses to drop them
                board.close()
            board.serial.close()
    except (TransportError, *PORT_ERRORS) as error:
        if "ENOSPC" in str(error) or getattr(error, "errno", None) == 28:
            raise BoardError("the board's flash is full. Delete some files from it.") from None
        raise BoardError(
            f"copying to the board on {port} failed ({str(error).strip()}). "
            "Check the cable and run `elute flash` again."
        ) from None


def _read_mpy_abi(board: SerialTransport) -> int:
    """Return `sys.implementation._mpy`. Raise BoardError if the board is unsupported."""
    platform, version, mpy = json.loads(board.exec(_DESCRIBE))
    if platform != "rp2":
        raise BoardError(f"this board is an {platform!r}. Elute needs a Raspberry Pi Pico.")
    version_text = ".".join(map(str, version))
    check_micropython(f"MicroPython {version_text}")
    if tuple(version[:2]) < _MIN_MICROPYTHON:
        raise BoardError(
            f"the board has MicroPython {version_text}, which is too old.\n"
            f"{MICROPYTHON_INSTALL_HINT}"
        )
    return int(mpy)


def _read_file_hashes(board: SerialTransport, paths: list[str]) -> dict[str, str]:
    """Return the hash of each file at or under `paths`; an empty string for a directory."""
    return dict(json.loads(board.exec(f"survey({paths!r})")))


def _read_installed_config(board: SerialTransport) -> BoardConfig:
    try:
        return BoardConfig.model_validate_json(bytes(board.fs_readfile(CONFIG_FILE)))
    except ValueError:
        raise BoardError(
            "the configuration on the board is damaged, or from a newer Elute version. Reinstall "
            "it with `elute flash --board FILE`."
        ) from None


def _is_rewired(board: SerialTransport, config: BoardConfig) -> bool:
    """Return True if `config` differs in value from a readable configuration on the board."""
    if not board.fs_exists(CONFIG_FILE):
        return False
    try:
        return _read_installed_config(board).to_json() != config.to_json()
    except BoardError:  # its remedy is to install `config`
        return False


def _back_up_foreign_main(board: SerialTransport) -> str | None:
    """Rename a main.py that is not Elute's, and return its new name."""
    if board.fs_readfile(MAIN_FILE).startswith(_MAIN_HEADER):
        return None
    names = (f"main_before_elute{index or ''}.py" for index in count())
    name = next(name for name in names if not board.fs_exists(name))
    board.exec(f"os.rename({MAIN_FILE!r}, {name!r})")
    return name
