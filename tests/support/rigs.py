"""Simulated boards, and fault injection on the link between board and host."""

import json
import math
import os
import select
import threading
import time
from contextlib import closing, contextmanager
lazy import tty

import elute
from elute.files.native.run_file import RunWriter
from elute.files.native.toml_file import parse_method
from elute.instrument.acquisition import AcquisitionSource, record
from elute.instrument.link.frames import decode_frame
from elute.instrument.simulator.bands import Band
from elute.instrument.simulator.board import VirtualBoard
from elute.instrument.simulator.chromatograph import Chromatograph
from elute.instrument.simulator.detectors import FilteredSwitch
from elute.instrument.simulator.inputs import AnalogInputs, DetectorConnection
from elute.model.board_config import BoardConfig
from elute_shared import commands, messages

PREPARE_ARGUMENTS = {
    "mode": 0,
    "channels": [[0, 0, -(2**23), 2**23 - 1]],
    "period_ns": 49_992_187,
    "sample_us": 50_000,
}
PUBLISHED_BITS = "1111100110100100001010111011000"  # Villalanti: 5-stage LFSR, taps 2 and 5
TWO_COILS = {"name": "inject", "pin": 2, "return_pin": 3, "coil_s": 0.2}


def format_method(rate_hz=20, duration_s=10, pulse_s=0.1, acquisition="", more=""):
    """Return a method as TOML. `acquisition` is appended to [acquisition], `more` to
    [injection].
    """
    return (
        f"[acquisition]\nrate_hz = {rate_hz}\nduration_s = {duration_s}\n{acquisition}\n"
        f"[injection]\npulse_s = {pulse_s}\n{more}\n"
    )


def format_event(at_s, output, **keys):
    """Return an [[event]] table as TOML."""
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    return f'[[event]]\nat_s = {at_s}\noutput = "{output}"\n{lines}'


class RampDetector:
    """A noise-free detector: a constant voltage, plus a linear ramp from the injection."""

    def __init__(self, volts, slope_v_per_s=0.0):
        self.volts = volts
        self.slope_v_per_s = slope_v_per_s
        self.injected_s = None

    def inject(self, time_s):
        self.injected_s = time_s

    def read_mean_v(self, start_s, end_s):
        elapsed_s = 0 if self.injected_s is None else (start_s + end_s) / 2 - self.injected_s
        return self.volts + self.slope_v_per_s * elapsed_s


def make_simulated_board(*connections, config=None, **options):
    """Return a simulated board that logs each output edge as (time_s, is_high) in `pins[gpio]`.

    `edges` is the log of the injection valve, GP2.
    """
    board = VirtualBoard(
        AnalogInputs(list(connections)), BoardConfig.model_validate(config or {}), **options
    )
    board.pins = {gpio: [] for gpio in (2, 3, 6, 7, 9)}
    for gpio, changes in board.pins.items():
        board.machine.Pin[gpio].listeners.append(
            lambda is_high, changes=changes: changes.append((board.now_s(), is_high))
        )
    board.edges = board.pins[2]
    board.valve = board.machine.Pin[2]
    return board


def make_gaussian_board(area_v_s=1.0, rt_s=5.0, **options):
    return make_simulated_board(
        DetectorConnection(Chromatograph([Band(rt_s, 0.4, 0, area_v_s)])), **options
    )


def is_every_output_low(board):
    return not any(board.machine.Pin[gpio].level for gpio in board.pins)


def acquire_trace(port, path, stop=None, on_progress=None, on_notice=None, **settings):
    """Record a run to `path`, and return its trace. `settings` are keywords for the method."""
    method = parse_method(format_method(**settings), "m.toml")
    with closing(RunWriter(path)) as writer:
        source = AcquisitionSource(port, method.acquisition.duration_s)
        record(source, method, writer, stop or threading.Event(), on_progress, on_notice)
    return elute.read(path, channel="1")


def call_once_at(time_s, action):
    """Return an `on_progress` callback that calls `action` once, when the run reaches `time_s`."""
    has_fired = False

    def on_progress(progress):
        nonlocal has_fired
        if progress.time_s >= time_s and not has_fired:
            action()
            has_fired = True

    return on_progress


def disconnect_usb(board, seconds):
    """Disconnect the board's USB for the specified number of seconds."""
    board.serial.is_plugged_in = False
    reconnect_ns = board.clock.now_ns + round(seconds * 1e9)
    board.clock.call_at(reconnect_ns, lambda: setattr(board.serial, "is_plugged_in", True))


class FaultInjectingPort:
    """A port that applies `change` to one frame from the board, or one command to it.

    The message is selected by its zero-based index. `change` returns a list of (delay_s, data)
    replacements. A persistent fault also applies to every retransmission of that frame.
    """

    name = "tampered"

    def __init__(self, board, change, frame=None, command=None, is_persistent=False):
        self.board = board
        self.change = change
        self.frame = frame
        self.command = command
        self.is_persistent = is_persistent
        self.now_s = board.now_s
        self.close = board.close
        self.reopen = board.reopen
        self.frame_kinds = []
        self.commands = 0
        self._target_frame = None
        self._host_queue = []
        self._board_queue = []

    def read(self):
        self.board.write(self._pop_due_messages(self._board_queue))
        for encoded in filter(None, self.board.read().split(b"\0")):
            delimited = b"\0" + encoded + b"\0"
            if len(self.frame_kinds) == self.frame:
                self._target_frame = delimited
            is_target = len(self.frame_kinds) == self.frame or (
                self.is_persistent and delimited == self._target_frame
            )
            self._enqueue(self._host_queue, delimited, is_target)
            self.frame_kinds.append(decode_frame(encoded)[0])
        return self._pop_due_messages(self._host_queue)

    def write(self, data):
        self._enqueue(self._board_queue, data, self.commands == self.command)
        self.commands += 1

    def deliver_delayed_messages(self, seconds):
        """Keep reading for the specified time, so that delayed messages are delivered."""
        end_s = self.now_s() + seconds
        while self.now_s() < end_s:
            self.read()

    def _enqueue(self, queue, data, is_target):
        transform = self.change if is_target else keep_message
        queue += [(self.now_s() + delay_s, message) for delay_s, message in transform(data)]

    def _pop_due_messages(self, queue):
        due = [data for due_s, data in queue if due_s <= self.now_s()]
        queue[:] = [(due_s, data) for due_s, data in queue if due_s > self.now_s()]
        return b"".join(due)


def keep_message(data):
    return [(0, data)]


def drop_message(data):
    return []


def repeat_message(data):
    return [(0, data * 2)]


def corrupt_message(data):
    middle = len(data) // 2
    return [(0, data[:middle] + bytes([data[middle] ^ 0x40]) + data[middle + 1 :])]


def delay_message(data):
    return [(1.5, data)]


def delay_until_after_run(data):
    return [(8, data)]


def repeat_after_run(data):
    return [(0, data), (8, data)]


def read_frames(board, seconds):
    """Return the decoded frames that the board sends during the specified time."""
    received = b""
    end_s = board.now_s() + seconds
    while board.now_s() < end_s:
        received += board.read()
    return [decode_frame(encoded) for encoded in received.split(b"\0") if encoded]


def send_command(board, verb, **arguments):
    """Send a command, and return the board's reply."""
    board.write(commands.encode(1, verb, arguments))
    return next(
        json.loads(body) for kind, _, body in read_frames(board, 0.3) if kind == messages.REPLY
    )


def start_run(
    board, run=5, edges=((0, 0, 1), (5_000_000, 0, 0)), duration_us=10_000_000, by="host"
):
    """Start a run with raw commands. Return the first reply with a fault, or else the last
    reply.
    """
    steps = (
        ("prepare", PREPARE_ARGUMENTS),
        ("edges", {"at": 0, "edges": edges}),
        ("start", {"edges": len(edges), "zero_us": 0, "duration_us": duration_us, "by": by}),
    )
    for verb, arguments in steps:
        if "fault" in (reply := send_command(board, verb, run=run, **arguments)):
            break
    return reply


@contextmanager
def serve_board_on_pty(board, link=None):
    """Serve `board` in real time on a pty, and yield the port name.

    `link` is the path of a symlink to the pty, for a port name that is stable across reconnections.
    """
    master_fd, slave_fd = os.openpty()
    tty.setraw(slave_fd)
    os.set_blocking(master_fd, False)
    stop = threading.Event()

    def serve():
        clock_offset_s = board.now_s() - time.monotonic()
        while not stop.is_set():
            if select.select(
                [master_fd], [], [], max(0, board.now_s() - time.monotonic() - clock_offset_s)
            )[0]:
                board.write(os.read(master_fd, 1024))
            try:
                os.write(master_fd, board.read())
            except BlockingIOError:
                continue  # the host is not reading

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    if link:
        link.symlink_to(os.ttyname(slave_fd))
    try:
        yield str(link or os.ttyname(slave_fd))
    finally:
        stop.set()
        thread.join(5)
        if link:
            link.unlink()
        os.close(master_fd)
        os.close(slave_fd)


class ChoppedLight:
    """A 0.5 V beam on a background that varies by 0.5 V with a period of about three seconds."""

    def __init__(self, time_constant_s=1e-4):
        self.lamp = FilteredSwitch(time_constant_s)

    def inject(self, time_s):
        pass

    def read_mean_v(self, start_s, end_s):
        return (
            0.5 * self.lamp.compute_mean_level(start_s, end_s)
            + 0.6
            + 0.25 * math.sin(start_s + end_s)
        )

    def compute_rejection_ratio(self, trace):
        """Return the background's range over the residual in `trace`, including any beam error."""
        return 0.5 / (2 * abs(trace.signal - 0.5).max())
