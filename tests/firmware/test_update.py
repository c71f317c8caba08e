"""`elute flash` on a board that an earlier release was deployed on.

released_files.txt lists what version 0.4.0 installed. Here those files have placeholder contents.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from base64 import b64decode
from contextlib import chdir, closing, contextmanager, redirect_stdout, suppress
from datetime import datetime
from functools import cache
from importlib import import_module
from io import StringIO
from itertools import count
from pathlib import Path

import pytest

import elute
from elute.instrument import firmware
from elute.instrument.firmware import BUILD_ID_FILE, PACKAGES, compile_firmware_files
from elute.instrument.link.port import SerialPort
from elute.instrument.link.session import Session
from elute.model.board_config import BoardConfig
from elute_shared import __version__
from support.rigs import make_gaussian_board
from support.sites_rig import make_clock, sync_board

flashing = import_module("elute.instrument.flash")

HERE = Path(__file__).parent
EMULATE = HERE.parents[1] / "tools" / "emulate.py"
LOGBOOK = json.loads((HERE.parent / "files/native/logbook_1.json").read_text())["flash"]
RP2040_MPY = 6 | 3 << 8 | 4 << 10
WIRING = BoardConfig.model_validate({"output": [{"name": "inject", "pin": 2, "max_on_s": 777}]})

RELEASED_FILES = dict.fromkeys((HERE / "released_files.txt").read_text().split(), b"released") | {
    "main.py": b"# Elute firmware.\n"
}
USER_FILES = {name: b64decode(data) for name, data in LOGBOOK.items() if data} | {
    "elute.json": WIRING.to_json().encode(),
    "notes.txt": b"well 7",
    "lib/elute_board/mine.py": b"mine = 1",
    "elute_board_backup/board.mpy": b"mine",
}


@cache
def build_firmware_files():
    return compile_firmware_files(RP2040_MPY)


def list_directories(files):
    return {directory.as_posix() for name in files for directory in Path(name).parents[:-1]}


class UnpluggedError(BaseException):
    pass


class DirectoryBoard:
    """mpremote's interface on the current directory. Write number `unplug_at` raises."""

    def __init__(self, unplug_at=None):
        self._steps = count()
        self._unplug_at = unplug_at
        self._globals = {}

    def exec(self, code):
        if code.startswith("os."):
            self._step()
        with redirect_stdout(StringIO()) as printed:
            exec(code.replace("os.rename", "os.replace"), self._globals)
        return printed.getvalue()

    def fs_writefile(self, name, data, chunk_size):
        Path(name).write_bytes(data[: len(data) // 2])
        self._step()
        Path(name).write_bytes(data)

    def fs_mkdir(self, name):
        self._step()
        Path(name).mkdir()

    def fs_readfile(self, name):
        return Path(name).read_bytes()

    def fs_exists(self, name):
        return Path(name).exists()

    def _step(self):
        if next(self._steps) == self._unplug_at:
            raise UnpluggedError


@pytest.fixture
def flash_directory(monkeypatch):
    def read_mpy_abi(board):
        board.exec(flashing._DESCRIBE.rpartition("python = ")[0])
        return RP2040_MPY

    def flash(directory, unplug_at=None, running=None, **options):
        """`running` is the simulated board on the port. It restarts from `directory`."""
        running = running or make_gaussian_board()

        @contextmanager
        def open_raw_prompt(_port):
            yield DirectoryBoard(unplug_at)
            running.flash.files = read_files(directory)
            running.identity["firmware"] = __version__
            running.identity["build_id"] = Path(BUILD_ID_FILE).read_text()
            running.cut_power(0)

        monkeypatch.setattr(flashing, "_open_raw_repl", open_raw_prompt)
        monkeypatch.setattr(flashing, "SerialPort", lambda _: running)
        with chdir(directory):
            return elute.flash("directory", **options)

    monkeypatch.setattr(flashing, "_interrupt_to_repl", lambda _: None)
    monkeypatch.setattr(flashing, "_read_mpy_abi", read_mpy_abi)
    monkeypatch.setattr(flashing, "compile_firmware_files", lambda _: build_firmware_files())
    return flash


def write_files(directory, files):
    for name, data in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(data)
    return directory


def read_files(directory):
    paths = (path for path in directory.rglob("*") if path.is_file())
    return {path.relative_to(directory).as_posix(): path.read_bytes() for path in paths}


def assert_updated(directory):
    expected = build_firmware_files() | USER_FILES
    assert read_files(directory) == expected
    actual = {
        path.relative_to(directory).as_posix() for path in directory.rglob("*") if path.is_dir()
    }
    assert actual == list_directories(expected)


def test_update_interrupted_at_any_step_never_boots_mixed_versions_and_resumes(
    tmp_path, flash_directory
):
    for step in count():
        directory = write_files(tmp_path / str(step), RELEASED_FILES | USER_FILES)
        with suppress(UnpluggedError):
            flash_directory(directory, unplug_at=step)
            break
        remaining = read_files(directory)
        assert USER_FILES.items() <= remaining.items()
        if not RELEASED_FILES.items() <= remaining.items():
            with pytest.raises(ImportError, match="update was interrupted"):
                exec(remaining["main.py"], {})
        assert flash_directory(directory).kept_as is None
        assert_updated(directory)
    assert step > 2 * len(build_firmware_files())
    assert_updated(directory)
    assert flash_directory(directory, unplug_at=0).copied == ()


@pytest.mark.parametrize(
    "stray_path",
    [
        "elute_board/board.py",  # it would hide board.mpy
        "elute_board/standalone/faint.mpy",  # a module that has since been renamed
        "elute_board/old/older/it's.mpy",
        "elute_board/link",  # a file where a directory belongs
        "elute_shared/sums.mpy/part",  # and the reverse
    ],
)
def test_obsolete_files_in_packages_are_removed(tmp_path, flash_directory, stray_path):
    flash_directory(write_files(tmp_path, USER_FILES | {stray_path: b"stray"}))
    assert_updated(tmp_path)


def test_build_id_depends_on_source_but_not_line_endings(tmp_path, monkeypatch):
    expected = firmware.compute_build_id()
    copies = {}
    for index, (name, source) in enumerate(firmware._find_sources().items()):
        copies[name] = tmp_path / str(index)
        copies[name].write_text(source.read_text("utf-8"), "utf-8", newline="\r\n")
    monkeypatch.setattr(firmware, "_find_sources", lambda: copies)
    assert firmware.compute_build_id.__wrapped__() == expected
    shutil.copy(copies["elute_board/ticks.py"], copies["elute_board/run.py"])
    assert firmware.compute_build_id.__wrapped__() != expected


@pytest.mark.parametrize("version", [[1, 26, 1], [1, 27, 0], [1, 30, 0]])
def test_supported_micropython_versions_get_compiled_modules(version):
    board = DirectoryBoard()
    board.exec = lambda _: json.dumps(["rp2", version, RP2040_MPY])
    assert flashing._read_mpy_abi(board) == RP2040_MPY
    assert "elute_board/board.mpy" in build_firmware_files()


def test_deployed_board_accepts_only_its_current_config(tmp_path, flash_directory):
    stored = json.loads(WIRING.to_json())
    del stored["clock"], stored["supply"], stored["adc"]["buffer"]  # as 0.7.0 wrote it
    directory = write_files(
        tmp_path / "board", USER_FILES | {"elute.json": json.dumps(stored).encode()}
    )
    config_path = tmp_path / "board.toml"
    config_path.write_text('[[output]]\nname = "inject"\npin = 3\nmax_on_s = 777')
    with pytest.raises(elute.InputError, match="the board is deployed"):
        flash_directory(directory, board=config_path)
    config_path.write_text('[[output]]\nname = "inject"\npin = 2\nmax_on_s = 777')
    flash_directory(directory, board=config_path)
    assert_updated(directory)


CYCLE_S = 600  # of each stored logbook
# By logbook format: a firmware that wrote it, and the number of cycles in its fixture.
STORED_LOGBOOKS = {1: ("0.4.0", 3), 2: ("0.7.0", 5), 3: ("0.7.0", 3)}


def boot_released_board(logbook_format):
    """Return a simulated board that has just started on a stored logbook, with no clock."""
    fixture = HERE.parent / f"files/native/logbook_{logbook_format}.json"
    stored = json.loads(fixture.read_text())["flash"]
    board = make_gaussian_board(area_v_s=0.4, rt_s=8 if logbook_format == 2 else 6)
    board.flash.files = {name: b64decode(data) for name, data in stored.items()}
    board.identity["firmware"] = STORED_LOGBOOKS[logbook_format][0]
    del board.identity["build_id"]
    if logbook_format == 1:  # whose replies lack these keys; a restart ends the substitution
        execute = board.firmware._execute
        board.firmware._execute = lambda command: {
            key: value
            for key, value in execute(command).items()
            if key not in ("thin", "clock_fault")
        }
    board.date_s = make_clock(board, time.time() - 2 * CYCLE_S)
    return board


def copy_logbook(board, directory):
    return write_files(directory, {name: data for name, data in board.flash.files.items() if data})


@pytest.mark.parametrize("logbook_format", STORED_LOGBOOKS)
def test_sync_then_flash_loses_no_cycle_or_time(logbook_format, tmp_path, flash_directory):
    board = boot_released_board(logbook_format)
    db = tmp_path / "site.db"
    board.run_alone(2 * CYCLE_S)
    with pytest.raises(elute.BoardError, match=r"elute flash.*first.*elute sync"):
        Session(board)
    with pytest.raises(elute.InputError, match=r"2 cycle.*elute sync.*then `elute flash`"):
        flash_directory(copy_logbook(board, tmp_path / "refused"), running=board)

    notices = []
    synced = sync_board(board, db, on_notice=notices.append)
    assert synced.added == STORED_LOGBOOKS[logbook_format][1] + 2
    assert any("elute flash" in notice for notice in notices)

    flash_directory(copy_logbook(board, tmp_path / "updated"), running=board)
    board.run_alone(CYCLE_S / 2)
    board.cut_power(1)  # so the next cycle has its time only if the update set the clock
    assert sync_board(board, db).added == 1
    injections_s = [time_s for time_s, is_high in board.edges if is_high]
    offset_s = board.date_s() - board.now_s()
    cycles = list(elute.history(db, unfinished=True))[-3:]
    assert [cycle["time_uncertain"] for cycle in cycles] == [False] * 3
    times_s = [datetime.fromisoformat(cycle["time"]).timestamp() for cycle in cycles]
    assert times_s == pytest.approx([offset_s + time_s for time_s in injections_s], abs=30)


@pytest.mark.parametrize("is_deployed", [True, False])
@pytest.mark.parametrize("logbook_format", STORED_LOGBOOKS)
def test_flash_then_sync_gives_the_same_cycles(
    logbook_format, is_deployed, tmp_path, flash_directory
):
    sync_board(boot_released_board(logbook_format), tmp_path / "expected.db")
    board = boot_released_board(logbook_format)
    if not is_deployed:
        del board.flash.files["logbook/on"]
        board.cut_power(0)
        with pytest.raises(elute.BoardError, match="Run `elute flash`"):
            sync_board(board, tmp_path / "actual.db")
    flash_directory(copy_logbook(board, tmp_path / "board"), running=board)
    synced = sync_board(board, tmp_path / "actual.db")
    assert synced.added == STORED_LOGBOOKS[logbook_format][1]
    assert synced.is_cycling == is_deployed
    expected = list(elute.history(tmp_path / "expected.db", unfinished=True))
    actual = list(elute.history(tmp_path / "actual.db", unfinished=True))
    for key in ("time", "time_uncertain", "status", "peaks"):
        assert [cycle.get(key) for cycle in actual] == [cycle.get(key) for cycle in expected]


@pytest.fixture
def emulated_port():
    """The stored logbook's method looks for 0.5 V s at 6 s."""
    gaussian = ["--rt-s", "6", "--area-v-s", "0.4"]
    with subprocess.Popen(
        [sys.executable, EMULATE, *gaussian], stdout=subprocess.PIPE, text=True
    ) as emulator:
        try:
            yield emulator.stdout.readline().strip()
        finally:
            emulator.kill()


def execute_on_board(port, code):
    flashing._interrupt_to_repl(port)
    with flashing._open_raw_repl(port) as board:
        board.exec(flashing._DESCRIBE)
        return board.exec(code)


@pytest.mark.emulated
@pytest.mark.skipif(os.name == "nt", reason="needs a pty")
def test_deployed_board_keeps_logbook_and_resumes_after_update(emulated_port, tmp_path):
    port = emulated_port
    db = tmp_path / "site.db"
    before = RELEASED_FILES | USER_FILES
    execute_on_board(
        port,
        f"for name in {sorted(list_directories(before))}: os.mkdir(name)\n"
        f"for name, data in {before}.items():\n"
        "    with open(name, 'wb') as file: file.write(data)",
    )

    def unplug(name):
        if name == "elute_shared/faults.mpy":
            raise UnpluggedError

    with pytest.raises(UnpluggedError):
        elute.flash(port, on_copy=unplug)
    with pytest.raises(elute.BoardError, match=r"update was interrupted.*elute flash"):
        elute.sync(db, port=port)
    elute.flash(port)

    with closing(SerialPort(port)) as serial:
        link = Session(serial).link
        deadline_s = time.monotonic() + 900
        while link.send_command("logbook", {}, 60)["next"] == 4:
            assert time.monotonic() < deadline_s, "no cycle followed the update"
            time.sleep(2)
    synced = elute.sync(db, port=port)
    assert synced.added == 4
    assert synced.missed == 0
    assert synced.is_cycling
    areas = [cycle["peaks"][0]["area"] for cycle in elute.history(db)]
    assert areas == pytest.approx([0.5, 0.5, 0.5, 0.4], rel=0.01)

    actual = json.loads(execute_on_board(port, "survey(os.listdir())"))
    installed = {name for name in actual if name.partition("/")[0] in (*PACKAGES, "main.py")}
    assert installed == {*build_firmware_files(), *list_directories(build_firmware_files())}
    for name in USER_FILES.keys() - {"logbook/1", "logbook/state"}:  # the sync has changed those
        assert actual[name] == flashing._compute_sha256(USER_FILES[name]), name
