import sqlite3
import threading
from contextlib import closing

import pytest

import elute
from support.rigs import acquire_trace, make_gaussian_board, start_run


@pytest.mark.parametrize("error", [-0.02, 0.015])
@pytest.mark.parametrize("rate_hz", [10, 50, 1000])
def test_area_and_time_are_independent_of_oscillator_error(tmp_path, error, rate_hz):
    trace = acquire_trace(
        make_gaussian_board(oscillator_error=error), tmp_path / "r.elute", rate_hz=rate_hz
    )
    (peak,) = elute.analyze(trace).peaks
    assert peak.area == pytest.approx(1, rel=0.002)
    assert peak.rt_s == pytest.approx(5, abs=0.003)
    assert trace.time_s[-1] == pytest.approx(10, abs=1 / rate_hz)
    assert trace.warnings == ()


@pytest.mark.parametrize("rate_hz", [0.1, 1, 2, 5, 10, 20, 25, 40, 50, 100, 200, 250, 500, 1000])
def test_common_rates_are_met_within_2_percent(tmp_path, rate_hz):
    board = make_gaussian_board(oscillator_error=0)
    trace = acquire_trace(board, tmp_path / "r.elute", rate_hz=rate_hz, duration_s=1 + 2 / rate_hz)
    assert 1 / (trace.time_s[1] - trace.time_s[0]) == pytest.approx(rate_hz, rel=0.02)


def test_stop_returns_valve_to_rest_and_keeps_data(tmp_path):
    board = make_gaussian_board()
    stop = threading.Event()
    trace = acquire_trace(
        board,
        tmp_path / "r.elute",
        stop,
        lambda progress: progress.time_s > 8 and stop.set(),
        duration_s=60,
        pulse_s=50,
    )
    assert not board.valve.level
    assert 8 < trace.time_s[-1] < 9
    assert trace.valve_edges[1].time_s == pytest.approx(
        board.edges[1][0] - board.edges[0][0], abs=1e-5
    )
    assert trace.warnings[0].code == "run_incomplete"
    assert "stopped" in trace.warnings[0]


def test_unresponsive_board_raises_and_keeps_data(tmp_path):
    board = make_gaussian_board()

    def discard_output(progress):
        if progress.time_s > 7:
            board.serial.write = len

    with pytest.raises(elute.BoardError, match=r"(?s)stopped answering.*r\.elute"):
        acquire_trace(board, tmp_path / "r.elute", on_progress=discard_output)
    assert elute.read(tmp_path / "r.elute").warnings[0].code == "run_incomplete"


def test_orphaned_run_is_stopped_with_warning(tmp_path):
    board = make_gaussian_board()
    start_run(board, duration_us=60_000_000)
    (warning,) = acquire_trace(board, tmp_path / "r.elute").warnings
    assert warning.code == "board"
    assert "earlier run" in warning


def test_adc_saturation_flags_peak(tmp_path):
    result = elute.analyze(
        acquire_trace(make_gaussian_board(area_v_s=2.1), tmp_path / "r.elute", rate_hz=10)
    )
    assert "clipped" in result.peaks[0].flags
    assert result.warnings[0].code == "out_of_range"


def test_samples_are_committed_during_run(tmp_path, monkeypatch):
    monkeypatch.setattr("elute.files.native.run_file._COMMIT_INTERVAL_S", 0)
    block_counts = []

    def count_blocks(progress):
        with closing(sqlite3.connect(tmp_path / "r.elute")) as db:
            block_counts.append(db.execute("SELECT count(*) FROM block").fetchone()[0])

    acquire_trace(make_gaussian_board(), tmp_path / "r.elute", on_progress=count_blocks)
    assert block_counts[20] >= 19
