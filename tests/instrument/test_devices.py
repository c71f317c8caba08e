"""The oven and actuator drivers, against simulated devices."""

import math
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing
from functools import partial
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import elute
from elute.files.native.run_file import RunWriter
from elute.instrument.acquisition import AcquisitionSource, record
from elute.instrument.connection import build_simulator
from elute.instrument.simulator.serial_devices import VirtualController, VirtualVici
from support.rigs import call_once_at, make_gaussian_board, serve_board_on_pty
from support.sites_rig import format_compound, parse_site_method
lazy from serve_device import serve_on_pty

ACQUISITION = "[acquisition]\nrate_hz = 10\nduration_s = 100\n"
RAMP = "hold_s = 10\n[[oven.ramp]]\nrate_c_per_min = 60\nto_c = 120\nhold_s = 5\n"
VALVE = '[[actuator]]\nname = "flush"\nport = "v"\nposition = "A"\n'
VALVE += '[[actuator.move]]\nat_s = 20\nposition = "B"\n'
PEAKS = format_compound("early", 15) + format_compound("late", 70)
PORT_ATTRIBUTES = ("name", "read", "write", "reopen", "close", "serial_devices")
requires_pty = pytest.mark.skipif(os.name == "nt", reason="needs a pty")


def build_oven_table(extra_toml=RAMP, make="eurotherm", port="o", start_c=50, decimals=1):
    return (
        f'[oven]\nport = "{port}"\nmake = "{make}"\ndecimals = {decimals}\nmax_c = 150\n'
        f"safe_c = 30\nstart_c = {start_c}\n{extra_toml}"
    )


class DeviceRig:
    def __init__(self, text, tmp_path):
        self.method = parse_site_method(text)
        self.path = tmp_path / "r.elute"
        self.board = build_simulator(self.method, None)
        self.notices = []
        self.injection_times_s = []
        self.serial_devices = self.board.serial_devices
        self.board.add_output_listener("inject", self._on_inject_edge)

    def _on_inject_edge(self, time_s, is_on):
        if is_on:
            self.injection_times_s.append(time_s)

    def run(self, on_progress=None, stop=None):
        source = AcquisitionSource(self.board, self.method.acquisition.duration_s)
        with closing(RunWriter(self.path)) as writer:
            record(source, self.method, writer, stop or Event(), on_progress, self.notices.append)
        return elute.analyze(elute.read(self.path))


def get_peak_flags(result):
    return {peak.name: peak.flags for peak in result.peaks if peak.name}


@pytest.mark.parametrize("make", ["eurotherm", "omron"])
def test_oven_program_is_followed_recorded_and_ends_at_safe_setpoint(tmp_path, make):
    formula = (
        "[[formula]]\nname = 'rise'\nexpression = 'var(\"oven_end_c\") - var(\"oven_start_c\")'\n"
    )
    rig = DeviceRig(ACQUISITION + build_oven_table(make=make) + PEAKS + formula, tmp_path)
    result = rig.run()
    time_s, celsius = result.trace.provenance.oven
    assert celsius == pytest.approx(np.interp(time_s, [10, 80], [50, 120]), abs=3)
    assert celsius[0] == pytest.approx(50, abs=0.2)
    assert result.formulas[0].value == pytest.approx(70, abs=0.3)
    assert get_peak_flags(result) == {"early": (), "late": ()}
    assert result.warnings == ()
    assert rig.serial_devices.oven.setpoint_c == 30
    assert rig.serial_devices.oven.stored_write_count <= 1
    assert rig.serial_devices.oven.stored_setpoint_c == 30
    assert rig.serial_devices.oven.framing_error_count == 0
    elute.write_report(result, tmp_path / "r.html")
    assert "Oven (°C)" in (tmp_path / "r.html").read_text("utf-8")


def test_simulated_retention_follows_oven_temperature(tmp_path):
    analyte = '[[simulation.analyte]]\nname = "a"\nk = 400\nenthalpy_kj_per_mol = -50\n'
    result = DeviceRig(
        ACQUISITION + build_oven_table() + "[column]\ndead_time_s = 5\n" + analyte, tmp_path
    ).run()

    def compute_velocity(time_s, _):
        kelvin = 273.15 + np.interp(time_s, *result.trace.provenance.oven)
        return 1 / 5 / (1 + 400 * math.exp(50_000 / 8.314 * (1 / kelvin - 1 / 298.15)))

    solution = solve_ivp(
        compute_velocity, (0, 100), [0], events=lambda _, position: position[0] - 1, max_step=0.5
    )
    assert result.peaks[0].rt_s == pytest.approx(solution.t_events[0][0], abs=0.5)


def test_recorded_temperatures_give_vant_hoff_enthalpy(tmp_path):
    analyte = '[[simulation.analyte]]\nname = "a"\nk = 12\nenthalpy_kj_per_mol = -25\n'
    for celsius in (35, 50, 65):
        text = (
            ACQUISITION
            + build_oven_table("", start_c=celsius)
            + "[column]\ndead_time_s = 5\n"
            + analyte
        )
        (tmp_path / "m.toml").write_text(text)
        elute.run(tmp_path / "m.toml", tmp_path / f"{celsius}.elute", port="sim")
    study = elute.vant_hoff(sorted(tmp_path.glob("*.elute")))
    assert study.values["enthalpy_kj_per_mol"] == pytest.approx(-25, rel=0.01)


def disable_replies(device):
    device.handle_request = lambda _: b""


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda devices: disable_replies(devices.oven), "controller does not answer"),
        (lambda devices: setattr(devices.oven, "heating_c_per_s", 0.01), "should be at 50.0 after"),
        (lambda devices: devices.oven.registers.update({525: 0}), r"has 0 decimal\(s\)"),
        (lambda devices: disable_replies(devices.actuators["flush"]), "'flush' does not answer"),
        (
            lambda devices: vars(devices.actuators["flush"]).update(is_stuck=True, _position=2),
            r"position B.* A\b",
        ),
    ],
)
def test_device_not_ready_prevents_injection(tmp_path, fault, message):
    rig = DeviceRig(ACQUISITION + build_oven_table("wait_s = 60\n") + VALVE, tmp_path)
    fault(rig.serial_devices)
    with pytest.raises(elute.BoardError, match=message):
        rig.run()
    assert rig.injection_times_s == []
    assert rig.serial_devices.oven.setpoint_c <= 30


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda devices: disable_replies(devices.oven), "oven.*no valid response"),
        (lambda devices: setattr(devices.oven, "heating_c_per_s", 0.7), "oven is at"),
        (lambda devices: devices.oven.cut_power(), "oven.*setpoint"),
        (lambda devices: setattr(devices.actuators["flush"], "is_stuck", True), "should be at B"),
    ],
)
def test_device_fault_flags_later_peaks(tmp_path, fault, message):
    late = format_compound("late", 70, "window_s = 25")
    rig = DeviceRig(
        ACQUISITION + build_oven_table() + VALVE + format_compound("early", 15) + late, tmp_path
    )
    result = rig.run(call_once_at(19, lambda: fault(rig.serial_devices)))
    assert get_peak_flags(result)["early"] == ()
    assert all("device_fault" in peak.flags for peak in result.peaks[1:])
    (warning,) = get_device_warnings(result)
    assert re.search(message, warning)
    is_unresponsive = "response" in message
    assert any("safe state" in notice for notice in rig.notices) == is_unresponsive


def test_actuator_moves_on_time_and_returns(tmp_path):
    rig = DeviceRig(ACQUISITION + VALVE, tmp_path)
    positions = []
    valve = rig.serial_devices.actuators["flush"]
    assert (
        rig.run(lambda progress: positions.append((progress.time_s, valve.position))).warnings == ()
    )
    assert next(time_s for time_s, position in positions if position == "B") == pytest.approx(
        20.4, abs=0.3
    )
    rig.board.run_alone(1)
    assert valve.position == "A"


@pytest.mark.parametrize("end", ["too hot", "stopped", "board lost", "interrupted"])
def test_oven_gets_safe_setpoint_however_run_ends(tmp_path, end):
    rig = DeviceRig(ACQUISITION + build_oven_table(make="omron"), tmp_path)
    stop = Event()

    def raise_interrupt():
        raise KeyboardInterrupt

    ends = {
        "too hot": (lambda: setattr(rig.serial_devices.oven, "_celsius", 400), "max_c"),
        "board lost": (lambda: rig.board.cut_power(1), "restarted"),
        "interrupted": (raise_interrupt, None),
    }
    if end == "stopped":
        rig.run(call_once_at(40, stop.set), stop)
    else:
        with pytest.raises((elute.BoardError, KeyboardInterrupt), match=ends[end][1]):
            rig.run(call_once_at(40, ends[end][0]))
    assert rig.serial_devices.oven.setpoint_c == 30
    assert elute.read(rig.path).time_s[-1] < 45


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (build_oven_table(RAMP.replace("120", "151")), "over max_c"),
        (build_oven_table().replace("max_c = 150\n", ""), "max_c"),
        (build_oven_table().replace('make = "eurotherm"\n', ""), "either make or"),
        (VALVE.replace('"A"', '"C"'), "position.*'C'"),
        (VALVE + build_oven_table(port="v"), "same port"),
        (VALVE.replace("20", "200"), "at_s.*duration_s"),
    ],
)
def test_unsafe_or_ambiguous_method_is_rejected(text, message):
    with pytest.raises(elute.InputError, match=message):
        parse_site_method(ACQUISITION + text)


def test_custom_register_map_is_used(tmp_path):
    registers_table = "[oven.registers]\ntemperature = 0x1000\nsetpoint = 0x1001\n"
    rig = DeviceRig(
        ACQUISITION + build_oven_table(registers_table).replace('make = "eurotherm"\n', ""),
        tmp_path,
    )
    assert rig.run().variables["oven_c"] == pytest.approx(50, abs=0.1)


@requires_pty
@pytest.mark.skipif(not shutil.which("mbpoll"), reason="needs mbpoll")
def test_simulated_controller_works_with_mbpoll():
    controller = VirtualController(time.time, "eurotherm")
    with serve_on_pty(controller) as port:
        command = ["mbpoll", "-m", "rtu", "-b", "9600", "-P", "none", "-0", "-1", "-r"]
        assert "220" in subprocess.run([*command, "1", port], capture_output=True, text=True).stdout
        subprocess.run([*command, "2", port, "455"], capture_output=True, check=True)
    assert controller.setpoint_c == 45.5


@requires_pty
@pytest.mark.parametrize("end", ["SIGTERM", "SIGHUP"])
def test_commands_on_serial_ports_leave_oven_safe_after_signal(tmp_path, elute_cli, end):
    controller = VirtualController(time.time, "eurotherm")
    valve = VirtualVici(time.time, "3", 16)
    board = make_gaussian_board()
    with (
        serve_board_on_pty(board) as port,
        serve_on_pty(controller) as oven_port,
        serve_on_pty(valve) as valve_port,
    ):
        text = "[acquisition]\nduration_s = 600\n" + build_oven_table(
            "settle_s = 0\n", port=oven_port, start_c=25
        )
        text += f'[[actuator]]\nname = "selector"\nport = "{valve_port}"\nid = "3"\nposition = 4\n'
        (tmp_path / "m.toml").write_text(text)
        output = elute_cli("doctor", "m.toml", "--port", port).stdout
        assert "at 22 °C" in output
        assert "at position 1" in output
        assert controller.setpoint_c == 0
        command = [sys.executable, "-m", "elute", "run", "m.toml", "--port", port]
        restore_sighup = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)  # even under nohup
        with subprocess.Popen(command, cwd=tmp_path, preexec_fn=restore_sighup) as process:
            while not board.edges and process.poll() is None:
                time.sleep(0.05)
            time.sleep(2)
            assert controller.setpoint_c == 25
            assert valve.position == "4"
            process.send_signal(getattr(signal, end))
        assert process.returncode == 0
        assert controller.setpoint_c == 30
        assert controller.framing_error_count == 0
        (tmp_path / "m.toml").write_text(text.replace('id = "3"', 'id = "4"'))
        result = elute_cli("doctor", "m.toml", "--port", port)
    assert result.returncode == 1
    assert "NOT WORKING" in result.stdout


def get_device_warnings(result):
    return [str(warning) for warning in result.warnings if warning.code == "device"]


def test_stuck_valve_is_detected_between_close_moves(tmp_path):
    rig = DeviceRig(
        ACQUISITION + VALVE + '[[actuator.move]]\nat_s = 23\nposition = "A"\n' + PEAKS, tmp_path
    )
    rig.serial_devices.actuators["flush"].is_stuck = True
    result = rig.run()
    assert get_peak_flags(result) == {"early": (), "late": ("device_fault",)}
    (warning,) = get_device_warnings(result)
    assert re.search(r"At 20 s.*'flush'.*position A.* B\b", warning)


@pytest.mark.parametrize("clock_stops", [False, True], ids=["busy", "asleep"])
@pytest.mark.parametrize("stall_s", [40, 200])
@pytest.mark.parametrize(
    ("device", "fault"),
    [
        (VALVE, "At 20 s.*'flush'.*not moved"),
        (build_oven_table(), "At 12 s.*oven.*not polled"),
    ],
    ids=["actuator", "oven"],
)
def test_host_stall_reports_missed_updates(tmp_path, device, fault, stall_s, clock_stops):
    rig = DeviceRig(ACQUISITION + device + PEAKS, tmp_path)
    now_s = rig.board.now_s
    clock_lag_s = [0]
    port = SimpleNamespace(**{key: getattr(rig.board, key) for key in PORT_ATTRIBUTES})
    port.now_s = lambda: now_s() - clock_lag_s[0]
    board = rig.board
    rig.board = port

    def stall_host():
        board.run_alone(stall_s)
        clock_lag_s[0] = stall_s if clock_stops else 0

    warnings = get_device_warnings(rig.run(call_once_at(12, stall_host)))
    assert re.match(fault, warnings[0])


def test_host_stall_after_last_move_does_not_warn(tmp_path):
    rig = DeviceRig(ACQUISITION + VALVE + PEAKS, tmp_path)
    assert rig.run(call_once_at(30, lambda: rig.board.run_alone(30))).warnings == ()


def test_calibration_warns_of_standards_with_device_fault(tmp_path):
    for amount in (1, 2):
        rig = DeviceRig(
            ACQUISITION + VALVE + PEAKS + f"[simulation]\namount = {amount / 2}", tmp_path
        )
        rig.path = tmp_path / f"{amount}.elute"
        rig.serial_devices.actuators["flush"].is_stuck = True
        rig.run()
    rows = "file,compound,rt_s,amount,unit\n1.elute,late,70,1,ppm\n2.elute,late,70,2,ppm"
    (tmp_path / "s.csv").write_text(rows)
    warnings = elute.calibrate(tmp_path / "s.csv").warnings
    assert sum("device_fault" in warning for warning in warnings) == 2


@pytest.mark.parametrize("table", ["name,type\nx,sample", "name,type,oven_c\nx,sample,1"])
def test_sequence_formula_uses_recorded_oven_temperature(tmp_path, table):
    formula = "[[formula]]\nname = 'T'\nexpression = 'var(\"oven_c\")'\n"
    early = format_compound("early", 15, 'response_factor = 1\nunit = "ppm"')
    (tmp_path / "t.csv").write_text(table)
    method = parse_site_method(ACQUISITION + build_oven_table("") + early + formula)
    (injection,) = elute.run_sequence(
        tmp_path / "t.csv", method, tmp_path / "o", port="sim"
    ).injections
    assert injection.result.formulas[0].value == pytest.approx(50, abs=0.1)
    overridden = elute.analyze(injection.result.trace, variables={"Oven C": 1})
    assert overridden.formulas[0].value == injection.result.formulas[0].value
    assert [warning.code for warning in overridden.warnings] == ["table_part_unused"]
