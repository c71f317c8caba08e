"""Link errors, host stalls, resets and a full disk, checked against the simulated ADC and pins."""

import json
import sqlite3
import threading
from collections import namedtuple
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import elute
from elute.instrument.link.frames import Frame, decode_frame
from elute.instrument.link.protocol import Link
from elute.instrument.link.reorder_buffer import ReorderBuffer
from elute.instrument.simulator.bands import Band
from elute.instrument.simulator.board import VirtualBoard
from elute.instrument.simulator.chromatograph import Chromatograph
from elute.instrument.simulator.inputs import DetectorConnection
from elute_shared import frames, messages
from support.rigs import (
    FaultInjectingPort,
    acquire_trace,
    call_once_at,
    corrupt_message,
    delay_message,
    delay_until_after_run,
    disconnect_usb,
    drop_message,
    format_event,
    is_every_output_low,
    keep_message,
    make_gaussian_board,
    make_simulated_board,
    repeat_after_run,
    repeat_message,
)

VOLTS_PER_COUNT = 2.048 / 2**23


def log_conversions(board):
    """Append each of the ADC's conversions to `board.conversions`, and return `board`."""
    board.conversions = []
    board.adc.on_conversion = board.conversions.append
    return board


def get_logged_signal(board, positive=0):
    """Return the logged conversions of pin `positive`: seconds since the injection, and volts."""
    conversions = [
        conversion for conversion in board.conversions if conversion.positive == positive
    ]
    time_s = np.array([conversion.middle_s for conversion in conversions]) - board.edges[0][0]
    return time_s, np.array([conversion.value for conversion in conversions]) * VOLTS_PER_COUNT


def assert_samples_match_conversions(trace, board, positive=0):
    """Assert that each point of `trace` is one logged conversion, and return their indices.

    The noise makes each conversion differ from its neighbours.
    """
    time_s, volts = get_logged_signal(board, positive)
    indices = np.searchsorted(time_s, trace.time_s - 2e-4)
    np.testing.assert_allclose(trace.time_s, time_s[indices], atol=2e-4)
    np.testing.assert_allclose(trace.signal, volts[indices], atol=1e-9)
    return indices


SHORT_RUN = {
    "rate_hz": 10,
    "duration_s": 1.5,
    "more": '[[channel]]\nname = "a"\n[[channel]]\nname = "b"\n'
    + "".join(format_event(0.2 * n - 0.3, "load", for_s=0.1) for n in range(4))
    + format_event(1, "divert"),
}


def create_two_detector_board():
    chromatographs = [Chromatograph([Band(0.7, 0.2, 0, 0.3)], seed) for seed in (0, 1)]
    return log_conversions(
        make_simulated_board(
            DetectorConnection(chromatographs[0]),
            DetectorConnection(chromatographs[1], 2, 3),
            noise_seed=0,
        )
    )


@pytest.mark.parametrize(
    "change",
    [
        drop_message,
        corrupt_message,
        repeat_message,
        delay_message,
        delay_until_after_run,
        repeat_after_run,
    ],
)
def test_single_message_fault_loses_no_sample_or_edge(tmp_path, change):
    clean_link = FaultInjectingPort(create_two_detector_board(), keep_message)
    acquire_trace(clean_link, tmp_path / "clean.elute", **SHORT_RUN)
    targets = [{"frame": index} for index in range(len(clean_link.frame_kinds))]
    targets += [{"command": index} for index in range(clean_link.commands)]
    assert len(targets) > 40
    for target_index, target in enumerate(targets):
        board = create_two_detector_board()
        path = tmp_path / f"{target_index}.elute"
        link = FaultInjectingPort(board, change, **target)
        acquire_trace(link, path, **SHORT_RUN)
        link.deliver_delayed_messages(12)
        assert [len(board.pins[gpio]) for gpio in (2, 3, 6, 7)] == [2, 8, 0, 2], target
        assert is_every_output_low(board), target
        for name, positive in (("a", 0), ("b", 2)):
            trace = elute.read(path, channel=name)
            assert (np.diff(assert_samples_match_conversions(trace, board, positive)) == 1).all()
            assert (trace.time_s[0], trace.time_s[-1]) == pytest.approx((-0.3, 1.5), abs=0.13)
            assert len(trace.events) == 12, target
            assert trace.gaps == (), target
            assert trace.suspect == (), target


@pytest.mark.parametrize(
    ("change", "phrase"),
    [(drop_message, "lost"), (corrupt_message, "corrupt"), (repeat_message, "repeated")],
)
def test_recovered_link_fault_warns(tmp_path, change, phrase):
    trace = acquire_trace(
        FaultInjectingPort(make_gaussian_board(), change, frame=25), tmp_path / "r.elute"
    )
    assert any(phrase in warning for warning in trace.warnings if warning.code == "link")


def test_running_sum_mismatch_with_valid_crc_is_flagged(tmp_path):
    def toggle_sample_bit(encoded):
        kind, run_id, body = decode_frame(encoded[1:-1])
        offset = messages.BLOCK_HEADER_BYTES
        return keep_message(
            frames.encode(
                kind, run_id, body[:offset] + bytes([body[offset] ^ 1]) + body[offset + 1 :]
            )
        )

    trace = acquire_trace(
        FaultInjectingPort(make_gaussian_board(), toggle_sample_bit, frame=29), tmp_path / "r.elute"
    )
    assert "sum_mismatch" in elute.analyze(trace).peaks[0].flags
    assert trace.warnings[0].code == "data_corrupt"


def test_permanently_lost_frame_becomes_gap(tmp_path):
    link = FaultInjectingPort(make_gaussian_board(), corrupt_message, frame=29, is_persistent=True)
    trace = acquire_trace(link, tmp_path / "r.elute")
    (peak,) = elute.analyze(trace).peaks
    assert len(trace.gaps) == 1
    assert peak.flags == ("gap",)
    assert peak.area == pytest.approx(1, rel=0.002)


def test_permanently_lost_last_frame_warns(tmp_path):
    clean_link = FaultInjectingPort(make_gaussian_board(), keep_message)
    acquire_trace(clean_link, tmp_path / "clean.elute")
    link = FaultInjectingPort(
        make_gaussian_board(),
        drop_message,
        frame=len(clean_link.frame_kinds) - 2,
        is_persistent=True,
    )
    warning = acquire_trace(link, tmp_path / "r.elute").warnings[0]
    assert warning.code == "link"
    assert "last samples" in warning


@pytest.mark.parametrize("outage", [disconnect_usb, VirtualBoard.run_alone], ids=["cable", "stall"])
def test_outage_within_buffer_capacity_loses_nothing(tmp_path, outage):
    board = log_conversions(make_gaussian_board(rt_s=100, noise_seed=0))
    inject_fault = call_once_at(5, lambda: outage(board, 200))
    table = format_event(50, "backflush", for_s=20)
    trace = acquire_trace(
        board, tmp_path / "r.elute", on_progress=inject_fault, duration_s=240, more=table
    )
    assert (np.diff(assert_samples_match_conversions(trace, board)) == 1).all()
    assert [time_s - board.edges[0][0] for time_s, _ in board.pins[6]] == pytest.approx(
        [50, 70], abs=1e-5
    )
    assert [edge.time_s for edge in trace.events[2:]] == pytest.approx([50, 70], abs=1e-5)
    link_warnings = [warning for warning in trace.warnings if warning.code == "link"]
    assert any("1 time(s)" in warning for warning in link_warnings) == (outage is disconnect_usb)


@pytest.mark.parametrize("outage", [disconnect_usb, VirtualBoard.run_alone], ids=["cable", "stall"])
@pytest.mark.parametrize("duration_s", [30, 20], ids=["mid-run", "past-the-end"])
def test_outage_beyond_buffer_capacity_leaves_gap_with_exact_area(tmp_path, outage, duration_s):
    board = log_conversions(make_gaussian_board(rt_s=5, noise_seed=0))
    inject_fault = call_once_at(2, lambda: outage(board, 22))
    trace = acquire_trace(
        board, tmp_path / "r.elute", on_progress=inject_fault, rate_hz=1000, duration_s=duration_s
    )
    assert_samples_match_conversions(trace, board)
    (gap,) = trace.gaps
    time_s, volts = get_logged_signal(board)
    lost_volts = volts[(time_s > gap.start_s) & (time_s < gap.end_s)]
    assert lost_volts.max() > 0.9
    assert gap.area == pytest.approx(lost_volts.sum() * np.diff(time_s[9:]).mean(), rel=1e-7)
    assert min(24, duration_s) - gap.end_s > 12  # what the buffer held
    assert "missing_points" in [warning.code for warning in trace.warnings]


def test_reconnect_timeout_raises_and_keeps_data(tmp_path):
    board = make_gaussian_board()
    notices = []
    inject_fault = call_once_at(7, lambda: disconnect_usb(board, 1e6))
    with pytest.raises(elute.BoardError, match=r"(?s)unplugged.*r\.elute"):
        acquire_trace(
            board, tmp_path / "r.elute", on_progress=inject_fault, on_notice=notices.append
        )
    assert board.now_s() - board.edges[0][0] == pytest.approx(70, abs=1)
    result = elute.analyze(elute.read(tmp_path / "r.elute"))
    assert result.warnings[0].code == "run_incomplete"
    assert result.peaks[0].area == pytest.approx(1, rel=0.003)
    assert len(notices) == 1


def test_stop_ends_reconnect_wait(tmp_path):
    board = make_gaussian_board()
    stop = threading.Event()
    inject_fault = call_once_at(2, lambda: disconnect_usb(board, 1e6))
    with pytest.raises(elute.BoardError, match="timed events"):
        acquire_trace(
            board, tmp_path / "r.elute", stop, inject_fault, lambda _: stop.set(), duration_s=600
        )
    assert board.now_s() - board.edges[0][0] < 5


@pytest.mark.parametrize(("cause", "phrase"), [(1, "lost power"), (3, "watchdog")])
def test_reset_interrupts_run_and_keeps_data(tmp_path, cause, phrase):
    board = log_conversions(make_gaussian_board(noise_seed=0))
    inject_fault = call_once_at(8, lambda: (board.machine.reset(cause), disconnect_usb(board, 3)))
    with pytest.raises(elute.BoardError, match=f"restarted during the run.*{phrase}"):
        acquire_trace(
            board, tmp_path / "r.elute", on_progress=inject_fault, duration_s=60, pulse_s=50
        )
    trace = elute.read(tmp_path / "r.elute")
    assert_samples_match_conversions(trace, board)
    assert trace.time_s[-1] > 7.95
    assert trace.warnings[0].code == "run_incomplete"
    assert "interrupted at 8." in trace.warnings[0]
    assert [on for _, on in board.edges] == [True, False]


def test_disk_full_during_run_stops_board_and_leaves_readable_file(tmp_path, monkeypatch):
    def connect_with_page_limit(*arguments, **options):
        db = connect(*arguments, **options)
        db.execute("PRAGMA max_page_count = 20")
        return db

    connect = sqlite3.connect
    board = make_gaussian_board()
    monkeypatch.setattr("sqlite3.connect", connect_with_page_limit)
    monkeypatch.setattr("elute.files.native.run_file._COMMIT_INTERVAL_S", 0)
    with pytest.raises(elute.EluteError, match=r"(?s)disk is full.*r\.elute"):
        acquire_trace(board, tmp_path / "r.elute", rate_hz=100, duration_s=600, pulse_s=500)
    assert is_every_output_low(board)
    result = elute.analyze(elute.read(tmp_path / "r.elute"))
    assert result.warnings[0].code == "run_incomplete"
    assert result.peaks[0].area == pytest.approx(1, rel=0.003)


def test_insufficient_disk_space_is_rejected_before_injection(tmp_path, monkeypatch):
    usage = namedtuple("usage", "total free")(10**9, 10**6)
    monkeypatch.setattr("shutil.disk_usage", lambda _: usage)
    board = make_gaussian_board()
    with pytest.raises(elute.EluteError, match=r"too full.*1\.0 MB is free"):
        acquire_trace(board, tmp_path / "r.elute", rate_hz=100, duration_s=3600)
    assert board.edges == []


@pytest.mark.parametrize(
    "identity",
    [
        {"protocol": 1, "firmware": "0.1.0", "build_id": None},
        {"firmware": "0.7.0", "build_id": None},
        {"firmware": "9.9"},
        {"build_id": "0123456789ab"},
    ],
)
def test_other_firmware_is_rejected_before_injection(tmp_path, identity):
    board = make_gaussian_board()
    board.identity |= identity
    with pytest.raises(elute.BoardError, match="`elute flash`"):
        acquire_trace(board, tmp_path / "r.elute")
    assert board.edges == []
    assert not (tmp_path / "r.elute").exists()


class PlaybackPort:
    def __init__(self, chunks):
        self.read = iter(chunks).__next__


@given(st.lists(st.binary(max_size=700), min_size=4, max_size=4), st.integers(1, 300))
def test_frames_are_decoded_amid_noise_for_any_chunk_size(noise, chunk_bytes):
    bodies = [bytes([index]) * (index * 90) for index in range(4)]
    data = b"".join(
        prefix + frames.encode(2, 7, body) for prefix, body in zip(noise, bodies, strict=True)
    )
    link = Link(
        PlaybackPort(
            data[offset : offset + chunk_bytes] for offset in range(0, len(data), chunk_bytes)
        )
    )
    with suppress(StopIteration):
        while True:
            link.receive_frames()
    assert list(link.frames) == [(2, 7, body) for body in bodies]


FIELDS = st.dictionaries(
    st.sampled_from(
        [
            "index",
            "time_us",
            "now_us",
            "output",
            "level",
            "late_us",
            "edges",
            "blocks",
            "outcome",
            "fact",
        ]
    ),
    st.integers(-2, 3)
    | st.integers()
    | st.none()
    | st.floats()
    | st.lists(st.integers(0, 3), max_size=3),
    min_size=5,
)


@given(st.lists(st.tuples(st.integers(0, 5), st.binary(max_size=60) | FIELDS), max_size=20))
def test_reorder_buffer_accepts_arbitrary_frame_bodies(kinds_and_bodies):
    reorder_buffer = ReorderBuffer(channel_count=1, output_count=2, samples_per_block=1)
    for kind, body in kinds_and_bodies:
        reorder_buffer.add(
            Frame(kind, 1, body if isinstance(body, bytes) else json.dumps(body).encode())
        )
    for message in reorder_buffer.pop_messages(is_final=True):
        assert all(isinstance(field, int | bytes) for field in message)
        assert getattr(message, "channel", 0) == 0
        assert getattr(message, "output", 0) in (0, 1)
