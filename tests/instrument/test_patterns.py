"""Patterns of injections, through the firmware on the simulated board."""

import sys
import threading
import traceback
from itertools import count

import numpy as np
import pytest

import elute
from elute.files.native.toml_file import parse_method
from elute.instrument.simulator.inputs import DetectorConnection
from elute_shared import commands
from support.rigs import (
    PREPARE_ARGUMENTS,
    PUBLISHED_BITS,
    TWO_COILS,
    FaultInjectingPort,
    RampDetector,
    acquire_trace,
    call_once_at,
    disconnect_usb,
    drop_message,
    format_event,
    format_method,
    is_every_output_low,
    make_simulated_board,
    send_command,
)

PRBS = 'kind = "prbs"\nslots = 31\nslot_s = 0.5\n'
PLANNED_S = [0.5 * n for n, bit in enumerate(2 * PUBLISHED_BITS) if bit == "1"]
PATTERN = {"output": 0, "slots": 31, "slot_us": 500_000, "deviation_us": 0, "pulse_us": 100_000}


def get_injection_times_s(trace):
    return [edge.time_s for edge in trace.valve_edges if edge.on]


def test_recorded_pattern_edges_match_pin_with_other_events(tmp_path):
    board = make_simulated_board(DetectorConnection(RampDetector(0.1)))
    table = format_event(-2.5, "load", for_s=2) + format_event(1, "divert", for_s=7)
    trace = acquire_trace(board, tmp_path / "r.elute", duration_s=31, more=PRBS + table)
    assert get_injection_times_s(trace) == pytest.approx(PLANNED_S, abs=3e-4)
    pin_s = np.array([time_s for time_s, _ in board.edges])
    assert [edge.time_s for edge in trace.valve_edges] == pytest.approx(pin_s - pin_s[0], abs=3e-6)
    other_events = [
        (edge.output, round(edge.time_s, 3)) for edge in trace.events if edge.output != "inject"
    ]
    assert other_events == [("load", -2.5), ("load", -0.5), ("divert", 1), ("divert", 8)]
    assert is_every_output_low(board)


def test_latching_valve_pulses_each_coil_once_per_injection(tmp_path):
    board = make_simulated_board(
        DetectorConnection(RampDetector(0.1)), config={"output": [TWO_COILS | {"coil_s": 0.05}]}
    )
    acquire_trace(board, tmp_path / "r.elute", duration_s=31, more=PRBS)
    zero_s = board.pins[2][0][0]
    for gpio, offsets_s in ((2, (0, 0.05)), (3, (0.1, 0.15))):
        actual_s = [time_s - zero_s for time_s, _ in board.pins[gpio] if time_s >= zero_s]
        assert actual_s == pytest.approx(np.add.outer(PLANNED_S, offsets_s).ravel(), abs=1e-4)


@pytest.mark.parametrize("config", [{}, {"output": [TWO_COILS]}])
def test_stop_during_pulse_returns_valve_and_records_edge(tmp_path, config):
    board = make_simulated_board(DetectorConnection(RampDetector(0.1)), config=config)
    stop = threading.Event()
    slow_pattern = 'kind = "prbs"\nslots = 31\nslot_s = 3\n'
    trace = acquire_trace(
        board,
        tmp_path / "r.elute",
        stop,
        call_once_at(3.4, stop.set),
        duration_s=186,
        pulse_s=2,
        more=slow_pattern,
    )
    assert [edge.on for edge in trace.valve_edges] == [True, False, True, False]
    assert 3.4 < trace.valve_edges[-1].time_s < 4.5
    assert is_every_output_low(board)
    if config:
        assert board.pins[3][-1][0] > board.pins[2][-1][0]


def test_interrupt_at_any_line_of_stop_still_returns_latching_valve():
    for line in count(1):
        board = make_simulated_board(
            DetectorConnection(RampDetector(0.1)), config={"output": [TWO_COILS]}
        )
        slow_pattern = PATTERN | {"slot_us": 3_000_000, "pulse_us": 2_000_000}
        start = {"edges": 0, "zero_us": 0, "duration_us": 90_000_000, "by": "host"}
        for verb, arguments in (
            ("prepare", PREPARE_ARGUMENTS),
            ("pattern", slow_pattern),
            ("start", start),
        ):
            send_command(board, verb, run=5, **arguments)
        valves = board.firmware.valves
        lines = count(1)
        original_tracer = sys.gettrace()

        def raise_at_line(frame, kind, _, lines=lines, line=line):
            if "elute_board" not in frame.f_code.co_filename or "return_to_rest" not in (
                caller.name for caller in traceback.extract_stack(frame, 3)
            ):
                return None
            if kind == "line" and next(lines) == line:
                raise KeyboardInterrupt
            return raise_at_line

        sys.settrace(raise_at_line)
        try:
            valves.return_to_rest()
            break
        except KeyboardInterrupt:
            valves.return_to_rest()
        finally:
            sys.settrace(original_tracer)
        returns_s = [time_s for time_s, _ in board.pins[3] if time_s > board.pins[2][0][0]]
        assert max(np.diff(returns_s)[::2], default=0) >= 0.199, line
        assert is_every_output_low(board)
    assert line > 20


@pytest.mark.parametrize("lost", [{"frame": n} for n in range(8, 16)] + [{"command": 5}])
def test_lost_message_neither_drops_nor_repeats_edges(tmp_path, lost):
    board = make_simulated_board(DetectorConnection(RampDetector(0.1)))
    table = format_event(0.7, "divert", for_s=0.6)
    trace = acquire_trace(
        FaultInjectingPort(board, drop_message, **lost),
        tmp_path / "r.elute",
        rate_hz=4,
        duration_s=16,
        more=PRBS + table,
    )
    assert get_injection_times_s(trace) == pytest.approx(PLANNED_S[:17], abs=1e-4)
    assert len(board.edges) == 34
    assert len(trace.events) == 36


def test_long_outage_gives_planned_edge_times_and_warning(tmp_path):
    board = make_simulated_board(DetectorConnection(RampDetector(0.1)))
    fast_pattern = 'kind = "fm"\nslots = 31\nslot_s = 0.05\n'
    inject_fault = call_once_at(1, lambda: disconnect_usb(board, 55))
    trace = acquire_trace(
        board,
        tmp_path / "r.elute",
        None,
        inject_fault,
        duration_s=60,
        pulse_s=0.02,
        more=fast_pattern,
    )
    pin_s = np.array([time_s for time_s, _ in board.edges])
    assert [edge.time_s for edge in trace.valve_edges] == pytest.approx(pin_s - pin_s[0], abs=1e-4)
    assert sum("planned times" in warning for warning in trace.warnings) == 1


@pytest.mark.parametrize(
    "invalid_arguments",
    [
        {"slots": 32},
        {"slot_us": 1000},
        {"pulse_us": 500_000},
        {"deviation_us": 300_000},
        {"output": 9},
    ],
)
def test_board_rejects_invalid_pattern(invalid_arguments):
    board = make_simulated_board(DetectorConnection(RampDetector(0.1)))
    send_command(board, commands.PREPARE, run=5, **PREPARE_ARGUMENTS)
    assert (
        send_command(board, commands.PATTERN, run=5, **PATTERN | invalid_arguments)["fact"]
        in invalid_arguments
    )
    assert "fault" not in send_command(board, commands.PATTERN, run=5, **PATTERN)


def test_pattern_too_fast_for_coils_is_rejected(tmp_path):
    board = make_simulated_board(
        DetectorConnection(RampDetector(0.1)), config={"output": [TWO_COILS]}
    )
    with pytest.raises(elute.InputError, match="both coils"):
        acquire_trace(board, tmp_path / "r.elute", duration_s=31, pulse_s=0.35, more=PRBS)
    assert board.edges == []


@pytest.mark.parametrize(
    ("extra_toml", "message"),
    [
        ('kind = "prbs"\nslots = 100', "31, 63"),
        ('kind = "prbs"\nslots = 511\nslot_s = 1', "longer than duration_s"),
        ('kind = "prbs"\nslots = 31\nslot_s = 0.1', "refill"),
        ('kind = "prbs"\ndeviation_percent = 10', "fm"),
        ("slots = 31", "only for"),
        (PRBS + format_event(5, "inject", for_s=1), "event.*injection valve"),
        (PRBS + '[[compound]]\nname = "late"\nrt_s = 20', "wrap around"),
    ],
)
def test_invalid_multiplexing_method_is_rejected(extra_toml, message):
    with pytest.raises(elute.InputError, match=message):
        parse_method(format_method(duration_s=100, more=extra_toml), "m.toml")
