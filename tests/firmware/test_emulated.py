"""The unmodified commands against real MicroPython on the emulated RP2040."""

import json
import os
import struct
import subprocess
import sys
from contextlib import closing, contextmanager
from itertools import accumulate
from pathlib import Path

import pytest

import elute
from elute.instrument.firmware import compile_firmware_files
from elute.instrument.flash import _interrupt_to_repl, _open_raw_repl
from elute.instrument.link.blocks import unpack_block
from elute.instrument.link.frames import decode_frame
from elute.instrument.link.port import SerialPort
from elute.instrument.link.protocol import Link
from support.rigs import PREPARE_ARGUMENTS, format_method

pytestmark = [pytest.mark.emulated, pytest.mark.skipif(os.name == "nt", reason="needs a pty")]
EMULATE = Path(__file__).parents[2] / "tools" / "emulate.py"
MAX_COUNT = 2**23 - 1


@contextmanager
def open_raw_repl(port):
    _interrupt_to_repl(port)
    with _open_raw_repl(port) as board:
        yield board


@pytest.fixture(scope="module")
def pico(tmp_path_factory):
    """An emulator process whose board had a user's main.py, and was then flashed."""
    config = tmp_path_factory.mktemp("pico") / "board.toml"
    config.write_text('[[output]]\nname = "inject"\npin = 2\nmax_on_s = 777')
    gaussian = ["--rt-s", "4", "--sigma-s", "0.4", "--area-v-s", "1", "--oscillator-error", "0.015"]
    with subprocess.Popen(
        [sys.executable, EMULATE, *gaussian], stdout=subprocess.PIPE, text=True
    ) as emulator:
        try:
            emulator.port = emulator.stdout.readline().strip()
            with open_raw_repl(emulator.port) as board:
                board.fs_writefile("main.py", b"mine = 1\n")
            with (
                closing(SerialPort(emulator.port)) as serial,
                pytest.raises(elute.BoardError) as error_info,
            ):
                Link(serial).perform_handshake()
            emulator.unflashed_error = str(error_info.value)
            emulator.flashed = elute.flash(emulator.port, board=config)
            yield emulator
        finally:
            emulator.kill()


def test_unflashed_board_error_suggests_flash(pico):
    assert "has MicroPython" in pico.unflashed_error
    assert "elute flash" in pico.unflashed_error


def test_gaussian_is_accurate_despite_oscillator_error(pico, elute_cli, tmp_path):
    (tmp_path / "m.toml").write_text(format_method(rate_hz=30, duration_s=8, pulse_s=0.25))
    process = elute_cli("run", "m.toml", "--port", pico.port, "--out", "r.elute", "--json")
    assert process.returncode == 0, process.stderr
    result = json.loads(process.stdout)
    (peak,) = result["peaks"]
    print(f"area {peak['area']:.5f} V s, retention time {peak['rt_s']:.4f} s")
    assert peak["area"] == pytest.approx(1, rel=0.003)
    assert peak["rt_s"] == pytest.approx(4, abs=1 / 30)
    assert result["warnings"] == []
    assert "equal to the host's" in process.stderr
    trace = elute.read(tmp_path / "r.elute")
    assert "+1.50% from nominal" in trace.origin["ADC"]
    on_s, off_s = (float(pico.stdout.readline().split()[-2]) for _ in range(2))
    assert off_s - on_s == pytest.approx(0.25, abs=1e-4)
    assert trace.valve_edges[1].time_s == pytest.approx(off_s - on_s, abs=2e-5)


def test_flash_on_running_board_copies_changed_files_and_keeps_config(pico, elute_cli, monkeypatch):
    def build_modified_files(mpy):
        files = compile_firmware_files(mpy)
        return files | {"main.py": files["main.py"] + b"# altered\n"}

    monkeypatch.setattr("elute.instrument.flash.compile_firmware_files", build_modified_files)
    with closing(SerialPort(pico.port)) as serial:
        link = Link(serial)
        link.perform_handshake()
        link.send_command("prepare", {"run": 9} | PREPARE_ARGUMENTS)
        link.send_command("edges", {"run": 9, "at": 0, "edges": [[0, 0, 1], [10**8, 0, 0]]})
        link.send_command(
            "start", {"run": 9, "edges": 2, "zero_us": 0, "duration_us": 10**9, "by": "host"}
        )
        assert pico.stdout.readline().startswith("GP2 high")
    process = elute_cli("flash", "--port", pico.port)
    assert process.returncode == 0, process.stderr
    assert process.stderr.split() == ["copying", "main.py"]
    assert pico.stdout.readline().startswith("GP2 low")
    with open_raw_repl(pico.port) as board:
        assert b'"max_on_s":777' in board.fs_readfile("elute.json")
        assert pico.flashed.kept_as == "main_before_elute.py"
        assert not board.fs_exists("main_before_elute1.py")
        assert board.fs_readfile(pico.flashed.kept_as) == b"mine = 1\n"


def test_limb_carries_are_exact_with_heap_locked(pico):
    cases = [
        (
            0,
            [MAX_COUNT, MAX_COUNT, -MAX_COUNT - 1, -MAX_COUNT - 1, -MAX_COUNT - 1],
        ),  # past 2^30 and 2^31, and down through zero
        (2**32 - 5, [1, -1]),
        (2**48 - 5, [MAX_COUNT, -MAX_COUNT - 1]),
        (-(2**57), [-MAX_COUNT - 1]),
    ]
    with open_raw_repl(pico.port) as board:
        board.exec(Path(__file__).with_name("on_board.py").read_text())
        printed = [
            board.exec(f"print_frames({first}, {counts})").split() for first, counts in cases
        ]
    for (first, counts), lines in zip(cases, printed, strict=True):
        decoded = [decode_frame(bytes.fromhex(line.decode())[1:-1]) for line in lines]
        assert {(frame.kind, frame.run_id) for frame in decoded} == {(2, 0xFFFFFFFE)}
        blocks = [unpack_block(frame.body) for frame in decoded]
        samples = [150 * count for count in counts]
        totals = list(accumulate(samples, initial=first))
        assert b"".join(block.counts for block in blocks) == struct.pack(
            f"<{len(samples)}q", *samples
        )
        assert [block.running_sum for block in blocks] == [
            totals[block.samples_so_far] for block in blocks
        ]
        assert blocks[-1].time_us == len(counts) * 150 * 9_000_000
