"""Soak test: a simulated monitor with ten-minute cycles, under injected faults.

The faults are USB disconnects, board resets, monitor crashes and an MQTT broker outage.
"""

import json
import random
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import NamedTuple

from paho.mqtt.client import MQTTMessage

import elute
from elute.files.native.toml_file import parse_method
from elute.instrument.connection import build_simulator
from elute.instrument.simulator.board import VirtualBoard
from elute.monitoring.attended.board_connection import BoardConnection
from elute.monitoring.attended.loop import Listeners, Monitor
from elute.monitoring.mqtt.broker import parse_broker_url
from elute.monitoring.site import locations
from elute.monitoring.site.json_types import HistoryEntry
from elute.monitoring.site.processor import Processor
from elute.monitoring.site.writer import open_for_writing
from local_broker import Broker, wait_until

CYCLE_S = 600
DATABASE_NAME = "soak.db"
_METHOD = f"""
[acquisition]
rate_hz = 10
duration_s = 20
[monitor]
cycle_s = {CYCLE_S}
blank = {{ every = 12, output = "divert" }}
[[compound]]
name = "first"
rt_s = 7
[[compound]]
name = "second"
rt_s = 14
"""
_FAULT_INTERVAL_SLOTS = 24
_START_TIME_S = 1_772_323_200  # 2026-03-01 00:00 UTC
_INJECT_GPIO = 2


class SoakTestResult(NamedTuple):
    fault_counts: Counter[str]
    status_counts: Counter[str]  # stored cycles, by status
    injection_count: int  # rising edges at the injection valve's pin
    undelivered_count: int  # history rows that the subscriber never received
    duplicate_count: int  # complete cycles that it received under two message IDs


class _SimulatedCrash(BaseException):
    """Ends the monitor without being caught by its error handling."""


class _CountingBroker(Broker):
    """Stores only hashed message IDs, so that its memory use does not mask the monitor's."""

    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        self.id_hashes: dict[int, int] = {}
        self.duplicate_count = 0

    def on_message(self, message: MQTTMessage) -> None:
        if message.topic.endswith("result"):
            payload = json.loads(message.payload)
            id_hash = hash(payload["id"])
            first_id_hash = self.id_hashes.setdefault(payload["cycle"], id_hash)
            if id_hash != first_id_hash and payload["status"] == "complete":
                self.duplicate_count += 1


def _schedule_action(board: VirtualBoard, delay_slots: float, action: Callable[[], object]) -> None:
    due_ns = board.clock.now_ns + round(delay_slots * CYCLE_S * 1e9)
    board.clock.call_at(due_ns, action)  # type: ignore[arg-type]


def _schedule_faults(board: VirtualBoard, slot_count: int, crash: Event) -> Counter[str]:
    """Schedule each kind of fault alternately during and between runs, and return their counts."""
    rng = random.Random(0)
    fault_counts = Counter[str]()

    def disconnect() -> None:
        board.serial.is_plugged_in = False

    def reconnect() -> None:
        board.serial.is_plugged_in = True

    slots = range(3, slot_count - _FAULT_INTERVAL_SLOTS // 2, _FAULT_INTERVAL_SLOTS)
    for index, slot in enumerate(slots):
        is_during_run = index // 3 % 2 == 0
        offset_s = rng.uniform(8, 16) if is_during_run else rng.uniform(60, 590)
        delay_slots = slot + offset_s / CYCLE_S
        kind = ("disconnects", "resets", "crashes")[index % 3]
        fault_counts[kind] += 1
        if kind == "disconnects":
            _schedule_action(board, delay_slots, disconnect)
            _schedule_action(board, delay_slots + rng.choice((0.02, 0.5, 4, 8)), reconnect)
        elif kind == "resets":
            _schedule_action(board, delay_slots, lambda: board.machine.reset(1))
        else:
            _schedule_action(board, delay_slots, crash.set)
    return fault_counts


def run_soak_test(
    directory: Path, slot_count: int, on_cycle: Callable[[HistoryEntry], None]
) -> SoakTestResult:
    """Monitor for `slot_count` cycle periods of simulated time, restarting after each crash."""
    method = parse_method(_METHOD, "soak.toml")
    db = directory / DATABASE_NAME
    board = build_simulator(method, None)
    clock_offset_s = _START_TIME_S - board.now_s()
    edge_counts = Counter[bool]()
    board.machine.Pin[_INJECT_GPIO].listeners.append(lambda is_high: edge_counts.update([is_high]))
    crash = Event()
    stop = Event()
    fault_counts = _schedule_faults(board, slot_count, crash)
    _schedule_action(board, slot_count - 0.5, stop.set)

    original_read = board.read

    def read_or_crash() -> bytes:
        if crash.is_set():
            crash.clear()
            raise _SimulatedCrash
        return original_read()

    board.read = read_or_crash  # type: ignore[method-assign]
    with _CountingBroker(directory) as broker:
        _schedule_action(board, 0.4 * slot_count, broker.stop)
        _schedule_action(board, 0.6 * slot_count, broker.start)
        while not stop.is_set():
            connection = BoardConnection(board, method, is_simulated=True)
            connection.clock_s = lambda: board.now_s() + clock_offset_s  # type: ignore[method-assign]
            with suppress(_SimulatedCrash), open_for_writing(db) as site:
                place = locations.register_place(site, "well", None, is_simulated=True)
                processor = Processor(method, None)
                listeners = Listeners(lambda _: None, on_cycle)
                address = parse_broker_url(broker.url)
                Monitor(site, place, connection, processor, address, listeners).run(None, stop)

        status_counts = Counter[str]()
        cycle_numbers = set()
        for row in elute.history(db, unfinished=True):
            status_counts[row["status"]] += row["count"]
            cycle_numbers.add(row["cycle"])
        with suppress(AssertionError):  # A timeout is reported as `undelivered_count`.
            wait_until(lambda: cycle_numbers <= set(broker.id_hashes), 20)
    return SoakTestResult(
        fault_counts=fault_counts,
        status_counts=status_counts,
        injection_count=edge_counts[True],
        undelivered_count=len(cycle_numbers - set(broker.id_hashes)),
        duplicate_count=broker.duplicate_count,
    )
