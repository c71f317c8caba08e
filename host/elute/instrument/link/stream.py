"""Executes a plan on a board and receives its data, recovering from lost frames and reconnects."""

import math
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from threading import Event
from types import TracebackType
from typing import Any, Self

from elute.files.native.run_file import UnfinishedRun
from elute.instrument.link.faults import describe_fault
from elute.instrument.link.protocol import BoardFaultError, BoardTimeoutError
from elute.instrument.link.reorder_buffer import ReorderBuffer, RunMessage, RunStart
from elute.instrument.link.session import Session
from elute.instrument.planning.plan import Plan
from elute.model.errors import BoardError, PortDisconnectedError
from elute_shared import commands, faults, messages

_EDGES_PER_COMMAND = 8
_IDLE_POLL_INTERVAL_S = 2.0
_GAP_POLL_INTERVAL_S = 0.3
_CONNECTION_TIMEOUT_S = 10.0
_PREPARE_ATTEMPTS = 30  # a real board needs two at most; an emulated one is far slower
_RECONNECT_TIMEOUT_S = 60.0  # counted from the planned end of the run

MessageCallback = Callable[[str], None]


def generate_run_id() -> int:
    return 1 + secrets.randbelow(commands.MAX_NUMBER)


def is_run_on_board(session: Session, unfinished_run: UnfinishedRun) -> bool:
    """Return True if the board started `unfinished_run`, and has prepared no other run since."""
    # MAX_NUMBER requests no resend.
    request: dict[str, Any] = {
        "blocks": [commands.MAX_NUMBER for _ in unfinished_run.facts["channels"]]
    }
    request |= {"edges": commands.MAX_NUMBER, "run": unfinished_run.facts["on_board"]["run"]}
    try:
        return bool(session.link.send_command(commands.STATUS, request)["state"] != "prepared")
    except BoardFaultError:
        return False


class RunStream:
    """A context manager for one run on the board.

    Entering configures the ADC without switching any output. Exiting stops the board, even after an
    error. With `unfinished_run`, that run is resumed from the end of its file.
    """

    def __init__(
        self,
        session: Session,
        plan: Plan,
        on_notice: MessageCallback | None = None,
        unfinished_run: UnfinishedRun | None = None,
    ) -> None:
        self._session = session
        self._link = session.link
        self._plan = plan
        self._notify = on_notice or (lambda _: None)
        self._unfinished_run = unfinished_run
        self._run_argument = {
            "run": unfinished_run.facts["on_board"]["run"] if unfinished_run else generate_run_id()
        }
        self._has_started = bool(unfinished_run)
        self._has_stopped = False
        self._is_disconnected = self._is_port_lost = False
        self._oldest_block_numbers: list[int] | None = None
        self._last_receive_s = self._last_progress_s = self._planned_end_s = 0.0

    def __enter__(self) -> Self:
        plan = self._plan
        unfinished_run = self._unfinished_run
        self.settings: dict[str, Any] = (
            unfinished_run.facts["on_board"] if unfinished_run else self._prepare_run()
        )
        output_count = len(self._session.config.outputs)
        self.reorder_buffer = ReorderBuffer(
            len(plan.channels), output_count, self.settings["samples_per_block"]
        )
        self._link.corrupt_frame_count = 0  # ignore a prompt or partial frame from before the run
        self._last_receive_s = self._link.port.now_s()
        if unfinished_run:
            self.reorder_buffer.skip_recorded(unfinished_run)
            self._link.frames.clear()
            self._last_progress_s = -math.inf
            self._planned_end_s = self._last_receive_s + plan.length_s
        return self

    def _prepare_run(self) -> dict[str, Any]:
        """Configure the ADC and upload the edges and pattern. Return the board's settings."""
        plan = self._plan
        self._session.stop_orphaned_run()
        prepare_arguments = self._run_argument | plan.build_prepare_arguments()
        settings = self._link.send_command(commands.PREPARE, prepare_arguments, _PREPARE_ATTEMPTS)
        for offset in range(0, len(plan.edges), _EDGES_PER_COMMAND):
            chunk = {"at": offset, "edges": plan.edges[offset : offset + _EDGES_PER_COMMAND]}
            self._link.send_command(commands.EDGES, self._run_argument | chunk)
        if plan.pattern:
            self._link.send_command(commands.PATTERN, self._run_argument | plan.pattern)
        return settings | self._run_argument

    def __exit__(
        self,
        error_type: type[BaseException] | None,
        error: BaseException | None,
        _: TracebackType | None,
    ) -> None:
        if not self.reorder_buffer.end:
            with suppress(BoardError):
                self._link.send_command(
                    commands.STOP,
                    self._run_argument,
                    max_attempts=1 if self._is_disconnected else 4,
                )

    @property
    def was_interrupted(self) -> bool:
        return (
            self.reorder_buffer.end is not None
            and self.reorder_buffer.end["outcome"] == faults.INTERRUPTED
        )

    def receive_batches(self, stop: Event) -> Iterator[list[RunMessage]]:
        """Yield batches of in-order messages, about once a second or faster, until the run ends.

        Setting `stop` ends the run early. Raises BoardError on a fault.
        """
        while not self.reorder_buffer.is_complete:
            try:
                self._poll_with_reconnect(stop)
            except BoardError:
                yield self._reorder_frames(is_final=True)
                raise
            yield self._reorder_frames()
        end = self.reorder_buffer.end or {}
        if end["outcome"] not in (messages.COMPLETE, messages.STOPPED):
            raise BoardError(describe_fault(end["outcome"], end["fact"], self._session.config))

    def _poll_with_reconnect(self, stop: Event) -> None:
        port = self._link.port
        try:
            if self._is_port_lost:
                port.reopen()
                self._is_port_lost = False
            self._poll_board(stop)
        except BoardFaultError as fault:
            if fault.code == faults.NO_SUCH_RUN:
                self.reorder_buffer.end = {"outcome": faults.INTERRUPTED, "fact": fault.detail}
            raise
        except (BoardTimeoutError, PortDisconnectedError) as error:
            self._is_port_lost = isinstance(error, PortDisconnectedError)
            if self._link.is_at_prompt:
                self.reorder_buffer.end = {"outcome": faults.INTERRUPTED, "fact": ""}
                raise BoardError(
                    describe_fault(faults.INTERRUPTED, "", self._session.config)
                ) from None
            if self._is_port_lost or port.now_s() - self._last_receive_s > _CONNECTION_TIMEOUT_S:
                self._handle_disconnect(error, stop)

    def _poll_board(self, stop: Event) -> None:
        """Stop or start the run, request a resend, or receive, whichever is due."""
        idle_s = self._link.port.now_s() - self._last_progress_s
        poll_interval_s = (
            _GAP_POLL_INTERVAL_S if self.reorder_buffer.has_gaps else _IDLE_POLL_INTERVAL_S
        )
        if stop.is_set() and not self._has_stopped:
            self._send_run_command(commands.STOP, {})
            self._has_started = self._has_stopped = True
        elif not self._has_started:
            self._start_run()
        elif self._is_disconnected or idle_s > poll_interval_s:
            self._oldest_block_numbers = self._send_run_command(
                commands.STATUS, self.reorder_buffer.build_resend_request()
            )["oldest"]
        else:
            self._link.receive_frames()

    def _start_run(self) -> None:
        plan = self._plan
        self._send_run_command(commands.START, plan.build_start_arguments())
        self._has_started = True
        if plan.trigger != commands.BY_HOST:
            is_closed = self._session.board_info["contact_closed"]
            self._notify(
                f"Ready. Waiting for the start contact on GP{self._session.config.start.pin} to "
                + ("open, as it is closed now, and then close." if is_closed else "close.")
            )

    def _send_run_command(self, verb: str, arguments: dict[str, Any]) -> dict[str, Any]:
        """Send a command without retries, so that data received meanwhile is stored promptly."""
        reply = self._link.send_command(verb, self._run_argument | arguments, max_attempts=1)
        self._last_receive_s = self._last_progress_s = self._link.port.now_s()
        if self._is_disconnected:
            self._is_disconnected = False
            self.reorder_buffer.incidents["reconnected"] += 1
            self._notify("The board reconnected. Downloading its buffered data.")
        return reply

    def _handle_disconnect(self, error: BoardError, stop: Event) -> None:
        """Notify once of a disconnect. Raise BoardError on timeout, or if `stop` is set."""
        now_s = self._link.port.now_s()
        remaining_s = max(self._planned_end_s, self._last_receive_s) + _RECONNECT_TIMEOUT_S - now_s
        if self._is_disconnected and (remaining_s < 0 or stop.is_set()):
            raise BoardError(
                f"{error} If the board has power it continues the timed events without the host."
            ) from None
        if not self._is_disconnected:
            self._is_disconnected = True
            self._notify(
                "Lost the board. If it has power, it continues sampling and switching outputs. "
                f"Trying to reconnect for {max(remaining_s, 0):.0f} s; press Ctrl-C to cancel."
            )

    def _reorder_frames(self, is_final: bool = False) -> list[RunMessage]:
        link = self._link
        now_s = self._link.port.now_s()
        while link.frames:
            frame = link.frames.popleft()
            if frame.run_id == self._run_argument["run"]:
                self.reorder_buffer.add(frame)
                self._last_receive_s = now_s
        self.reorder_buffer.incidents["corrupt"] += link.corrupt_frame_count
        link.corrupt_frame_count = 0
        if self._oldest_block_numbers:  # after the frames, which may fill the gap
            self.reorder_buffer.skip_unavailable(self._oldest_block_numbers)
            self._oldest_block_numbers = None
        run_messages = self.reorder_buffer.pop_messages(is_final)
        if run_messages:
            self._last_progress_s = now_s
            if isinstance(run_start := run_messages[0], RunStart):
                self._planned_end_s = (
                    now_s + (run_start.time_us - run_start.now_us) / 1e6 + self._plan.duration_s
                )
        return run_messages
