"""Timed events, two-coil valves and the start contact, checked against the simulated pins."""

import threading

import pytest

import elute
from elute.instrument.simulator.inputs import DetectorConnection
from support.rigs import (
    TWO_COILS,
    RampDetector,
    acquire_trace,
    format_event,
    is_every_output_low,
    make_gaussian_board,
    make_simulated_board,
)

EXTERNAL = 'kind = "external"\n'


def compute_relative_times_s(changes, zero_s):
    return [time_s - zero_s for time_s, _ in changes]


def test_outputs_follow_timetable_and_are_recorded(tmp_path):
    board = make_gaussian_board()
    table = (
        format_event(-3, "Load", for_s=2.5)
        + format_event(7, "backflush")
        + format_event(0, "divert")
        + format_event(2.25, "divert", state="off")
    )
    trace = acquire_trace(board, tmp_path / "r.elute", more=table)
    planned = {"inject": [0, 0.1], "load": [-3, -0.5], "backflush": [7, 10], "divert": [0, 2.25]}
    for gpio, (name, expected_s) in zip((2, 3, 6, 7), planned.items(), strict=True):
        assert compute_relative_times_s(board.pins[gpio], board.edges[0][0]) == pytest.approx(
            expected_s, abs=1e-5
        )
        output_edges = [edge for edge in trace.events if edge.output == name]
        assert [edge.time_s for edge in output_edges] == pytest.approx(expected_s, abs=1e-5)
        assert [edge.on for edge in output_edges] == [True, False]
    assert [edge.on for edge in trace.valve_edges] == [True, False]
    assert (trace.time_s[0], trace.time_s[-1]) == pytest.approx((-3, 10), abs=0.06)
    assert elute.analyze(trace).peaks[0].rt_s == pytest.approx(5, abs=0.003)
    assert trace.warnings == ()


def test_two_coil_valve_pulses_each_coil(tmp_path):
    board = make_gaussian_board(config={"output": [TWO_COILS]})
    trace = acquire_trace(board, tmp_path / "r.elute", pulse_s=10)
    zero_s = board.edges[0][0]
    assert compute_relative_times_s(board.pins[2], zero_s) == pytest.approx([0, 0.2], abs=1e-5)
    assert compute_relative_times_s(board.pins[3][2:], zero_s) == pytest.approx(
        [10, 10.2], abs=1e-5
    )
    assert [edge.time_s for edge in trace.valve_edges] == pytest.approx([0, 10], abs=1e-5)


def test_active_low_output_goes_low_to_inject(tmp_path):
    board = make_gaussian_board(config={"output": [{"name": "Inject", "pin": 2, "rest": "HIGH"}]})
    trace = acquire_trace(board, tmp_path / "r.elute")
    assert [high for _, high in board.edges] == [False, True]
    assert elute.analyze(trace).peaks[0].rt_s == pytest.approx(5, abs=0.003)


def test_external_injection_is_timed_from_first_contact_edge(tmp_path):
    board = make_gaussian_board()
    notices = []
    board.add_autosampler(injects=True)
    extra_toml = EXTERNAL + format_event(1, "divert", for_s=1)
    trace = acquire_trace(board, tmp_path / "r.elute", on_notice=notices.append, more=extra_toml)
    (ready_s, _), (busy_s, _) = board.pins[9]
    assert 2.02 < busy_s - ready_s < 2.04
    assert compute_relative_times_s(board.pins[7], ready_s + 2) == pytest.approx([1, 2], abs=6e-4)
    assert board.edges == []
    assert elute.analyze(trace).peaks[0].rt_s == pytest.approx(5, abs=0.003)
    assert "GP8 to close" in notices[0]


def test_start_contact_triggers_injection_by_board(tmp_path):
    board = make_gaussian_board()
    board.add_autosampler(injects=False)
    trace = acquire_trace(
        board, tmp_path / "r.elute", more='start = "contact"\n' + format_event(-1, "load")
    )
    assert board.edges[0][0] - board.pins[9][0][0] == pytest.approx(3.04, abs=0.01)
    assert elute.analyze(trace).peaks[0].rt_s == pytest.approx(5, abs=0.003)


def test_glitch_or_closed_contact_does_not_start_run(tmp_path):
    detector = RampDetector(0.5, 0.01)
    notices = []
    board = make_simulated_board(DetectorConnection(detector))
    board.contact(0)
    start_ns = board.clock.now_ns
    for at_s, level in ((3, 1), (3.005, 0), (4, 1), (5, 0), (5.015, 1), (6, 0), (6.001, 1)):
        board.clock.call_at(start_ns + round(at_s * 1e9), lambda level=level: board.contact(level))
    board.close_contact(start_ns + 1300 * 10**9, injects=True)  # past a wrap of the tick counter
    trace = acquire_trace(board, tmp_path / "r.elute", on_notice=notices.append, more=EXTERNAL)
    assert trace.signal[-1] == pytest.approx(0.5 + 0.01 * trace.time_s[-1], abs=6e-6)
    assert "closed now" in notices[0]


def test_stop_while_waiting_clears_ready_and_leaves_no_file(tmp_path):
    board = make_gaussian_board()
    stop = threading.Event()
    board.clock.call_at(board.clock.now_ns + 20 * 10**9, stop.set)
    with pytest.raises(elute.InputError, match="does not exist"):
        acquire_trace(board, tmp_path / "r.elute", stop, more=EXTERNAL)
    assert [high for _, high in board.pins[9]] == [True, False]


def test_late_edge_warns(tmp_path):
    board = make_gaussian_board()

    def block_interrupts(_):
        board.clock.call_at(
            board.clock.now_ns + 90_000_000,
            lambda: board.machine.interrupt(lambda: board.clock.sleep_us(20_000)),
        )

    board.valve.listeners.append(block_interrupts)
    trace = acquire_trace(board, tmp_path / "r.elute")
    (warning,) = trace.warnings
    assert warning.code == "board"
    assert "'inject'" in warning
    assert " 10 ms" in warning


def build_channel_table(name, **settings):
    return f'[[channel]]\nname = "{name}"\n' + "".join(
        f"{key} = {value!r}\n" for key, value in settings.items()
    )


@pytest.mark.parametrize(
    ("config", "settings", "message"),
    [
        ({}, {"more": format_event(1, "reagent")}, "'reagent'.*'inject'"),
        ({"output": []}, {}, "no output called 'inject'"),
        ({"output": [TWO_COILS]}, {}, "coil_s"),
        (
            {"output": [{"name": "inject", "pin": 2, "max_on_s": 2}]},
            {"pulse_s": 3},
            "'inject' on for 3 s, against 2 s",
        ),
        ({}, {"more": EXTERNAL + format_event(-1, "load")}, r"only 0\.07 s after"),
        ({}, {"more": build_channel_table("a", gain=3)}, "gain 3.*1, 2, 4"),
        ({}, {"more": build_channel_table("a", input="AIN7")}, "no input 'AIN7'"),
        ({}, {"more": build_channel_table("a", input="AIN0", gain=8)}, "gain 4"),
        (
            {},
            {"more": build_channel_table("a", input="AIN2-AIN3") + build_channel_table("b")},
            "both channels.*AIN2-AIN3",
        ),
        (
            {},
            {"rate_hz": 1000, "more": build_channel_table("a") + build_channel_table("b")},
            "two channels.*at most 4",
        ),
        ({}, {"rate_hz": 100, "acquisition": "mains_hz = 60"}, "cannot reject 60 Hz.*20, "),
        ({}, {"rate_hz": 1000, "duration_s": 20_000}, "20,000,000"),
        ({"adc": {"chip": "ads1115"}}, {"rate_hz": 1000}, "at most 860"),
        ({"adc": {"chip": "ads1256"}}, {"acquisition": "conversion_rate_hz = 30000"}, "7500"),
        ({"adc": {"chip": "onchip"}, "start": {"pin": 26}}, {}, "GP26 is the start input"),
    ],
)
def test_unsupported_method_is_rejected_before_outputs_switch(tmp_path, config, settings, message):
    board = make_gaussian_board(config=config)
    with pytest.raises(elute.InputError, match=message):
        acquire_trace(board, tmp_path / "r.elute", **settings)
    assert board.edges == board.pins[9] == []
    assert is_every_output_low(board)
    assert not (tmp_path / "r.elute").exists()
