"""A simulated monitor that samples several streams."""

from collections import Counter

import pytest

import elute
from elute.instrument.connection import build_simulator
from elute.monitoring.attended import system_clock
from support.sites_rig import (
    format_site_method,
    get_areas_by_name,
    parse_site_method,
    run_site_monitor,
)

SELECTOR = '[monitor]\nselector = "v"\n[[actuator]]\nname = "v"\nport = "COM9"\n'


def format_stream(place, selection, extra_keys=""):
    return f'[[monitor.stream]]\nplace = "{place}"\n{selection}\npurge_s = 3\n{extra_keys}\n'


def run_monitor(tmp_path, text, count, board=None):
    board = board or build_simulator(parse_site_method(text), None)
    place = parse_site_method(text).monitor.sample_streams[0].place
    run_site_monitor(board, text, tmp_path / "s.db", count, place=place)
    return list(elute.history(tmp_path / "s.db", unfinished=True))


def track_rising_edges_s(board, output):
    """Return a list that receives each time at which `output` switches on."""
    times_s = []

    def record_edge(time_s, is_on):
        if is_on:
            times_s.append(time_s)

    board.add_output_listener(output, record_edge)
    return times_s


def list_flagged_names(line, flag="carry_over"):
    return [peak["name"] for peak in line["peaks"] if flag in peak["flags"]]


def test_sixteen_valve_streams_are_stored_under_separate_places(tmp_path):
    text = format_site_method(
        SELECTOR + "".join(format_stream(f"s{n}", f"position = {n}") for n in range(1, 17))
    )
    lines = run_monitor(tmp_path, text, 16)
    assert [line["place"] for line in lines] == [f"s{n}" for n in range(1, 17)]
    areas = [get_areas_by_name(line)["a"] for line in lines]
    assert areas == pytest.approx([areas[0] / n for n in range(1, 17)], rel=0.02)


def test_output_streams_keep_shares_purges_and_limits_across_restart(tmp_path):
    streams = format_stream("feed", "outputs = []", "share = 2\ndistance_m = 5")
    streams += format_stream("vent", 'outputs = ["load"]', "alarm.a.max_area = 0.01")
    streams += format_stream("stack", 'outputs = ["load", "divert"]').replace("= 3", "= 7")
    text = format_site_method(streams, "alarm.max_area = 99")
    board = build_simulator(parse_site_method(text), None)
    edges = {name: track_rising_edges_s(board, name) for name in ("divert", "inject")}
    run_monitor(tmp_path, text, 3, board)
    lines = run_monitor(tmp_path, text, 5, board)
    assert Counter(line["place"] for line in lines) == {"feed": 4, "vent": 2, "stack": 2}
    assert edges["inject"][2] - edges["divert"][0] == pytest.approx(7, abs=0.01)
    limits = [
        alarm["place"]
        for alarm in elute.alarm_history(tmp_path / "s.db")
        if alarm["kind"] == "limit"
    ]
    assert limits == ["vent"]


@pytest.mark.parametrize("percent", [0, 3])
def test_carry_over_is_estimated_and_flagged_above_limit(tmp_path, percent):
    simulation = f"[simulation]\nstream_amounts = [1, 0.2, 0.18]\ncarry_over_percent = {percent}\n"
    streams = "".join(format_stream(place, f"position = {n}") for n, place in enumerate("HLM", 1))
    lines = run_monitor(tmp_path, format_site_method(SELECTOR + streams + simulation), 9)
    assert "".join(line["place"] for line in lines) == "HLMMLHHLM"
    flagged_states = [bool(list_flagged_names(line)) for line in lines[6:]]
    assert flagged_states == [False, bool(percent), False]
    if percent:  # 3% of the 0.8 between them, in a reading of 0.224
        last = elute.alarm_history(tmp_path / "s.db", place="L")[-1]["message"]
        assert "by +11% of its reading, as about 3" in last


def test_large_step_is_flagged_before_first_estimate(tmp_path):
    streams = format_stream("H", "position = 1") + format_stream("L", "position = 2")
    text = format_site_method(SELECTOR + streams + "[simulation]\nstream_amounts = [1, 0.05]")
    assert [list_flagged_names(line) for line in run_monitor(tmp_path, text, 2)] == [[], ["a", "b"]]


def test_failed_check_flags_every_stream(tmp_path):
    check = "[monitor.check]\nevery = 3\nposition = 9\nflush_s = 2\n"
    streams = format_stream("one", "position = 1") + format_stream("two", "position = 2")
    lines = run_monitor(
        tmp_path, format_site_method(SELECTOR + check + streams, "check_area = 5"), 4
    )
    assert [(line["place"], line["kind"]) for line in lines][1:] == [
        ("two", "sample"),
        ("one", "check"),
        ("two", "sample"),
    ]
    assert [list_flagged_names(line, "check_failed") for line in lines] == [["a"]] * 4


def test_stuck_valve_fails_only_that_streams_cycles(tmp_path):
    text = format_site_method(
        SELECTOR + format_stream("one", "position = 1") + format_stream("two", "position = 2")
    )
    board = build_simulator(parse_site_method(text), None)
    board.serial_devices.actuators["v"].is_stuck = True
    lines = [line for line in run_monitor(tmp_path, text, 4, board) if line["status"] != "missed"]
    assert [line["status"] for line in lines] == ["complete", "failed", "failed", "complete"]
    (alarm,) = elute.alarm_history(tmp_path / "s.db")
    assert alarm["place"] == "two"
    assert "should be at 2" in alarm["message"]


def test_oven_stays_at_start_temperature_and_ends_at_safe_setpoint(tmp_path):
    oven = '[oven]\nport = "o"\nmake = "eurotherm"\ndecimals = 1\nmax_c = 99\nstart_c = 60\n'
    text = format_site_method("[monitor]\ncycle_s = 120\n" + oven)
    board = build_simulator(parse_site_method(text), None)
    injected_s = track_rising_edges_s(board, "inject")
    run_site_monitor(board, text, tmp_path / "s.db", 3)
    assert injected_s[2] - injected_s[1] == pytest.approx(120, abs=1)
    lines = list(elute.history(tmp_path / "s.db", unfinished=True))
    assert [line["variables"]["oven_c"] for line in lines] == pytest.approx([60] * 3, abs=0.2)
    assert board.serial_devices.oven.setpoint_c == 25


@pytest.mark.parametrize(
    ("sections", "expected_error"),
    [
        (format_stream("a", "position = 1"), "selector and"),
        (format_stream("a", "outputs = []") + format_stream("b", "outputs = []"), "same outputs"),
        (
            format_stream("a", "outputs = []") + format_stream("A", 'outputs = ["load"]'),
            "same place",
        ),
        (format_stream("a", "outputs = []", "alarm.z.max_area = 1"), "limit on 'z'"),
        (SELECTOR + "".join(format_stream(n, f"position = {n}") for n in range(1, 18)), "16"),
    ],
)
def test_indistinguishable_streams_are_rejected(sections, expected_error):
    with pytest.raises(elute.InputError, match=expected_error):
        parse_site_method(format_site_method(sections))


def test_times_are_uncertain_until_system_clock_is_set(tmp_path, monkeypatch):
    lines = []
    notices = []
    monkeypatch.setattr(system_clock, "is_synchronized", lambda: len(lines) > 1)
    options = {"on_cycle": lines.append, "on_notice": notices.append, "wait_for_clock_s": 30}
    elute.monitor(
        parse_site_method(format_site_method()), tmp_path / "s.db", port="sim", cycles=3, **options
    )
    assert [line["time_uncertain"] for line in lines] == [True, True, False]
    assert "clock is not set" in notices[0]


def test_oven_stays_at_safe_setpoint_after_overheating_between_cycles(tmp_path):
    oven = '[oven]\nport = "o"\nmake = "omron"\ndecimals = 1\nmax_c = 99\nstart_c = 60\n'
    text = format_site_method("[monitor]\ncycle_s = 200\n" + oven)
    setpoints_c = []
    board = build_simulator(parse_site_method(text), None)

    def on_cycle(line):
        setpoints_c.append(board.serial_devices.oven.setpoint_c)
        board.serial_devices.oven.temperature_c()
        if line["cycle"] == 1:
            board.serial_devices.oven._celsius += 60

    run_site_monitor(board, text, tmp_path / "s.db", 3, on_cycle)
    (alarm,) = elute.alarm_history(tmp_path / "s.db")
    assert setpoints_c == [60, 25, 25]
    assert alarm["cleared"] is None
    assert "max_c" in alarm["message"]


def test_provisional_readings_are_flagged_after_first_estimate(tmp_path):
    text = format_site_method(
        SELECTOR
        + format_stream("H", "position = 1")
        + format_stream("L", "position = 2")
        + "[simulation]\nstream_amounts = [1, 0.25]\ncarry_over_percent = 10"
    )
    board = build_simulator(parse_site_method(text), None)
    assert list_flagged_names(run_monitor(tmp_path, text, 2, board)[1]) == []
    assert list_flagged_names(run_monitor(tmp_path, text, 1, board)[1]) == ["a", "b"]


def test_oven_deviating_from_program_raises_alarm(tmp_path):
    oven = '[oven]\nport = "o"\nmake = "omron"\ndecimals = 1\nmax_c = 99\nstart_c = 30\n'
    text = format_site_method(oven + "[[oven.ramp]]\nrate_c_per_min = 600\nto_c = 90\n")
    run_site_monitor(build_simulator(parse_site_method(text), None), text, tmp_path / "s.db", 1)
    faults = [entry for entry in elute.alarm_history(tmp_path / "s.db") if entry["kind"] == "fault"]
    assert ["the oven is at" in alarm["message"] for alarm in faults] == [True]
