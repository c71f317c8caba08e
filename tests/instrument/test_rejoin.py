"""Resuming a run whose host was killed, while the simulated board still buffers it."""

from contextlib import suppress
from functools import partial
from threading import Event

import numpy as np
import pytest

import elute
from elute.instrument.acquisition import AcquisitionSource, resume_run
from elute.instrument.connection import build_simulator
from elute.instrument.devices.devices import DeviceGroup
from elute.instrument.link.stream import RunStream
from support.rigs import acquire_trace, call_once_at, format_method, make_gaussian_board
from support.sites_rig import (
    format_site_method,
    get_areas_by_name,
    parse_site_method,
    run_site_monitor,
)


class HostKilled(BaseException):
    pass


def kill_host():
    raise HostKilled


@pytest.fixture(autouse=True)
def disable_stop_on_exit(monkeypatch):
    """A host that is killed cannot tell the board to stop."""
    monkeypatch.setattr(RunStream, "__exit__", lambda *_: None)


def record_until_killed(board, path, time_s, **settings):
    with suppress(HostKilled):
        acquire_trace(board, path, None, call_once_at(time_s, kill_host), **settings)
    return parse_site_method(format_method(**settings))


def resume_recording(board, method, path):
    return resume_run(
        AcquisitionSource(board, method.acquisition.duration_s), method, path, Event()
    )


@pytest.mark.parametrize("downtime_s", [0, 3, 900])
def test_resumed_run_equals_uninterrupted_run(tmp_path, downtime_s):
    two_channels = '[[channel]]\nname = "a"\n[[channel]]\nname = "b"\n'
    settings = {"pulse_s": 4, "more": two_channels}
    expected = acquire_trace(make_gaussian_board(), tmp_path / "whole.elute", **settings)
    board = make_gaussian_board()
    path = tmp_path / "r.elute"
    method = record_until_killed(board, path, 2, **settings)
    board.run_alone(downtime_s)
    assert resume_recording(board, method, path)
    trace = elute.read(path, channel="a")
    assert np.array_equal(trace.signal, expected.signal)
    assert trace.events == expected.events
    assert len(board.edges) == 2
    assert [warning.code for warning in trace.warnings] == ["link"]


def test_overwritten_samples_become_gap_with_exact_area(tmp_path):
    board = make_gaussian_board()
    path = tmp_path / "r.elute"
    method = record_until_killed(board, path, 1, rate_hz=1000, duration_s=25)
    board.run_alone(30)
    assert resume_recording(board, method, path)
    (gap,) = elute.read(path).gaps
    baseline = 0.02 * (gap.end_s - gap.start_s) + 1.5e-5 * (gap.end_s**2 - gap.start_s**2) / 2
    assert gap.area - baseline == pytest.approx(1, rel=0.001)


@pytest.mark.parametrize("interruption", ["power cut", "another run", "another method"])
def test_unresumable_run_file_is_unchanged(tmp_path, interruption):
    board = make_gaussian_board()
    path = tmp_path / "r.elute"
    method = record_until_killed(board, path, 2)
    original_bytes = path.read_bytes()
    if interruption == "power cut":
        board.cut_power(1)
    elif interruption == "another run":
        acquire_trace(board, tmp_path / "other.elute")
    else:
        method = parse_site_method(format_method(duration_s=11))
    assert not resume_recording(board, method, path)
    assert path.read_bytes() == original_bytes


def test_monitor_resumes_interrupted_cycle(tmp_path):
    text = format_site_method()
    db = tmp_path / "s.db"
    injections = []
    board = build_simulator(parse_site_method(text), None)
    board.add_output_listener("inject", lambda _, is_on: injections.append(1) if is_on else None)
    with suppress(HostKilled):
        run_site_monitor(board, text, db, 1, on_progress=call_once_at(3, kill_host))
    board.run_alone(4)
    run_site_monitor(board, text, db, 2)
    first, second = elute.history(db, unfinished=True)
    assert first["status"] == "complete"
    assert len(injections) == 2
    assert get_areas_by_name(first) == pytest.approx(get_areas_by_name(second), rel=0.005)


@pytest.mark.parametrize("downtime_s", [2, 500])
def test_sequence_resumes_interrupted_row(tmp_path, monkeypatch, downtime_s):
    method = parse_site_method(format_site_method("", *['response_factor = 0.1\nunit = "ppm"'] * 2))
    injections = []
    board = build_simulator(method, None)
    table = tmp_path / "t.csv"
    kill = call_once_at(3, kill_host)
    table.write_text("name,type\nw,sample\nx,sample\ny,sample\n")
    monkeypatch.setattr("elute.workflows.sequence.recording.open_real_port", lambda *_: board)
    board.add_output_listener("inject", lambda _, is_on: injections.append(1) if is_on else None)
    run = partial(elute.run_sequence, table, method, tmp_path / "out", port="COM9")
    with suppress(HostKilled):
        run(on_progress=lambda progress: injections[1:] and kill(progress))
    board.run_alone(downtime_s)
    areas = [injection.result.peaks[0].area for injection in run().injections]
    assert len(injections) == 3
    assert areas == pytest.approx([areas[0]] * 3, rel=0.005)


@pytest.mark.parametrize("is_buffered", [True, False])
def test_oven_left_hot_by_killed_host_is_made_safe(tmp_path, monkeypatch, is_buffered):
    oven = '[oven]\nport = "o"\nmake = "omron"\ndecimals = 1\nmax_c = 99\nstart_c = 60\n'
    method = parse_site_method(format_method(duration_s=30, more=oven))
    path = tmp_path / "r.elute"
    board = build_simulator(method, None)
    with suppress(HostKilled), monkeypatch.context() as patch:
        patch.setattr(DeviceGroup, "close", lambda _: None)
        acquire_trace(board, path, None, call_once_at(10, kill_host), duration_s=30, more=oven)
    (board.run_alone if is_buffered else board.cut_power)(60)
    assert board.serial_devices.oven.setpoint_c == 60
    assert resume_recording(board, method, path) == is_buffered
    assert board.serial_devices.oven.setpoint_c == 25
    trace = elute.read(path)
    assert ("device" in [warning.code for warning in trace.warnings]) == is_buffered
    assert trace.provenance.oven.time_s[-1] < 11
