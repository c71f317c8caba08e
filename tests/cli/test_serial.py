"""The commands on a real serial port, with the simulated board behind it."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing

import pytest

import elute
from elute.instrument.link.port import SerialPort
from support.rigs import format_method, make_gaussian_board, serve_board_on_pty

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs a pty")


@pytest.fixture(autouse=True)
def method(tmp_path):
    (tmp_path / "m.toml").write_text(format_method(duration_s=600, pulse_s=500))


def start_command(tmp_path, port):
    command = [sys.executable, "-m", "elute", "run", "m.toml", "--port", port, "--out", "r.elute"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*command, "--json"], cwd=tmp_path, **pipes)


def wait_until(board, process, run_s):
    while process.poll() is None and not (
        board.edges and board.now_s() > board.edges[0][0] + run_s
    ):
        time.sleep(0.02)


def test_killing_the_host_loses_under_two_seconds(tmp_path):
    board = make_gaussian_board()
    with serve_board_on_pty(board) as port, start_command(tmp_path, port) as process:
        wait_until(board, process, 4.4)
        process.kill()
        killed_s = board.now_s() - board.edges[0][0]
    trace = elute.read(tmp_path / "r.elute")
    print(f"lost {killed_s - trace.time_s[-1]:.2f} s")
    assert killed_s - trace.time_s[-1] < 2
    assert "incomplete" in trace.warnings[0]


@pytest.mark.parametrize("out", [["--out", "r.elute"], []], ids=["named", "unnamed"])
def test_killed_run_is_rejoined_by_the_same_command(tmp_path, out):
    (tmp_path / "m.toml").write_text(format_method(duration_s=14))
    board = make_gaussian_board(rt_s=3)
    with serve_board_on_pty(board) as port:
        command = [sys.executable, "-m", "elute", "run", "m.toml", "--port", port, "--json", *out]
        with subprocess.Popen(command, cwd=tmp_path) as process:
            wait_until(board, process, 1.5)
            process.kill()
        completed_process = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, check=True
        )
    result = json.loads(completed_process.stdout)
    assert len(board.edges) == 2
    assert len(list(tmp_path.glob("*.elute"))) == 1
    assert [peak["area"] for peak in result["peaks"]] == [pytest.approx(1, rel=0.003)]
    assert result["warning_codes"] == ["link"]


def test_host_reconnects_to_a_port_that_vanished_and_loses_nothing(tmp_path):
    (tmp_path / "m.toml").write_text(format_method(duration_s=20))
    board = make_gaussian_board(rt_s=10)
    link = tmp_path / "port"
    with serve_board_on_pty(board, link):
        process = start_command(tmp_path, link)
        wait_until(board, process, 1)
    with process:
        board.serial.is_plugged_in = False
        board.run_alone(18)
        board.serial.is_plugged_in = True
        assert "Lost the board" in process.stderr.readline()
        with serve_board_on_pty(board, link):
            printed, output = process.communicate(timeout=60)
    assert process.returncode == 0
    assert "reconnected" in output
    (peak,) = json.loads(printed)["peaks"]
    assert peak["area"] == pytest.approx(1, rel=0.003)
    assert peak["flags"] == []


def test_ctrl_c_stops_the_board_and_keeps_and_analyses_the_data(tmp_path):
    board = make_gaussian_board(rt_s=2.2)
    with serve_board_on_pty(board) as port, start_command(tmp_path, port) as process:
        wait_until(board, process, 5)
        process.send_signal(signal.SIGINT)
        result = json.loads(process.communicate(timeout=60)[0])
    assert process.returncode == 0
    assert not board.valve.level
    assert "stopped early" in result["warnings"][0]
    assert result["peaks"][0]["area"] == pytest.approx(1, rel=0.003)
    assert (tmp_path / result["file"]).exists()


@pytest.mark.parametrize("command", [["run", "m.toml"], ["flash"]])
def test_busy_port_error_names_port(elute_cli, command):
    with serve_board_on_pty(make_gaussian_board()) as port, closing(SerialPort(port)):
        process = elute_cli(*command, "--port", port)
    assert process.returncode == 1
    assert "is busy" in process.stderr


def test_unresponsive_adc_error_names_wiring(elute_cli):
    board = make_gaussian_board()
    board.adc.set_ready_line = lambda level: None
    with serve_board_on_pty(board) as port:
        process = elute_cli("run", "m.toml", "--port", port)
    assert process.returncode == 1
    assert "DRDY is on GP20" in process.stderr


def test_flash_says_how_to_get_micropython_when_none_answers(elute_cli, monkeypatch):
    monkeypatch.setattr("elute.instrument.flash._PROMPT_ATTEMPTS", 2)
    with serve_board_on_pty(make_gaussian_board()) as port:  # the simulator has no prompt
        process = elute_cli("flash", "--port", port)
    assert process.returncode == 1
    assert "micropython.org" in process.stderr
