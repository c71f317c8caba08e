"""Modbus RTU timing and the stored setpoint, against the simulated controller."""

import os
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from elute.instrument.devices.controller import OvenController, compute_frame_gap_s
from elute.instrument.devices.device import DeviceError, SerialLine
from elute.instrument.simulator.serial_devices import VirtualController, VirtualSerialLine
from elute.model.method.devices import Oven
lazy from serve_device import serve_on_pty

READ_TEMPERATURE = bytes.fromhex("010300010001d5ca")  # register 1 of address 1
MAKES = ["omron", "eurotherm"]


def create_oven(make, **settings):
    """Return a program from 50 °C at 1 °C/s, with a safe_c of 30 °C."""
    ramp = {"rate_c_per_min": 60.0, "to_c": 140.0}
    defaults = {"port": "o", "decimals": 1, "max_c": 150, "safe_c": 30, "start_c": 50}
    return Oven.model_validate(defaults | {"make": make, "ramp": [ramp]} | settings)


def create_rig(make, **settings):
    """Return a simulated controller whose stored setpoint is 120 °C, and its driver."""
    rig = SimpleNamespace(time_s=0.0, oven=create_oven(make, **settings))
    rig.simulator = VirtualController(lambda: rig.time_s, make)
    rig.simulator.enter_setpoint(120)
    rig.simulator.stored_write_count = 0
    rig.bus = VirtualSerialLine(lambda: rig.time_s)
    rig.bus.serial_devices.append(rig.simulator)
    rig.controller = OvenController(rig.oven, rig.bus)
    return rig


def run_program(rig, start_s, end_s):
    faults = []
    for time_s in range(start_s, end_s):
        rig.time_s += 1
        try:
            faults.append(rig.controller.update(time_s).fault)
        except DeviceError:
            faults.append("no reply")
    return faults


@pytest.mark.parametrize(
    ("baud", "expected_ms"), [(1200, 32.08), (9600, 4.01), (19_200, 2.005), (38_400, 1.75)]
)
def test_frame_gap_is_required_by_the_simulator_and_computed_by_the_driver(baud, expected_ms):
    simulator = VirtualController(time.time, "eurotherm", baud=baud)
    assert simulator.receive(READ_TEMPERATURE, 0.99e-3 * expected_ms) == b""
    assert simulator.receive(READ_TEMPERATURE, 1.01e-3 * expected_ms)[3:5] == (220).to_bytes(2)
    assert simulator.framing_error_count == 1
    assert compute_frame_gap_s(baud) * 1000 == pytest.approx(expected_ms, rel=1e-3)


def test_simulated_bus_drops_request_sent_within_frame_gap():
    rig = create_rig("eurotherm")
    rig.bus.write(READ_TEMPERATURE)
    assert rig.bus.read()
    rig.bus.write(READ_TEMPERATURE)
    assert rig.bus.read() == b""


def test_frame_gap_follows_reply_of_another_device_on_same_port():
    rig = create_rig("omron")
    second_simulator = VirtualController(lambda: rig.time_s, "eurotherm", address=2)
    rig.bus.serial_devices.append(second_simulator)
    second = OvenController(create_oven("eurotherm", address=2, start_c=70), rig.bus)
    for controller in (rig.controller, second, rig.controller, second):
        controller.update(None)
    assert [simulator.setpoint_c for simulator in rig.bus.serial_devices] == [50, 70]
    assert [simulator.framing_error_count for simulator in rig.bus.serial_devices] == [0, 0]


@pytest.mark.skipif(os.name == "nt", reason="needs a pty")
@pytest.mark.parametrize("baud", [1200, 9600, 115_200])
def test_frame_gap_is_observed_on_serial_port_and_after_reopen(baud):
    simulator = VirtualController(time.time, "omron", baud=baud)
    with serve_on_pty(simulator) as port:
        for _ in range(2):
            with closing(SerialLine(port, baud, "none")) as line:
                OvenController(create_oven("omron", baud=baud), line).update(None)
    assert simulator.setpoint_c == 50
    assert simulator.framing_error_count == 0


@pytest.mark.parametrize("make", MAKES)
@pytest.mark.parametrize("is_finished", [True, False])
def test_power_cut_restores_the_safe_setpoint(make, is_finished):
    rig = create_rig(make)
    run_program(rig, 0, 20)
    if is_finished:
        rig.controller.make_safe(is_recovering=False)
    rig.simulator.cut_power()
    assert rig.simulator.setpoint_c == 30


@pytest.mark.parametrize("make", MAKES)
def test_many_runs_write_non_volatile_memory_once(make):
    rig = create_rig(make)
    for index in range(6):
        rig.controller = OvenController(rig.oven, rig.bus)
        run_program(rig, 0, 5)
        if index % 2:  # the other runs end as a killed process does
            rig.controller.make_safe(is_recovering=False)
    assert rig.simulator.stored_write_count == 1


def test_safe_setpoint_that_is_only_in_ram_is_saved():
    rig = create_rig("omron")
    rig.simulator.registers[0x2103] = 300
    run_program(rig, 0, 1)
    assert rig.simulator.stored_setpoint_c == 30


@pytest.mark.parametrize("make", MAKES)
@pytest.mark.parametrize("duration_s", [0, 3])
def test_program_resumes_in_ram_after_a_power_cut(make, duration_s):
    rig = create_rig(make)
    assert run_program(rig, 0, 30)[-1] == ""
    rig.simulator.cut_power(duration_s)
    assert run_program(rig, 30, 60)[0] != ""
    assert rig.simulator.setpoint_c == 109
    assert rig.simulator.stored_setpoint_c == 30
    assert rig.simulator.stored_write_count == 1


def test_power_cut_while_holding_the_safe_setpoint_leaves_the_ramp_in_ram():
    rig = create_rig("omron", start_c=30, hold_s=10)
    run_program(rig, 0, 5)
    rig.simulator.cut_power()
    run_program(rig, 5, 30)
    assert rig.simulator.setpoint_c == 49
    assert rig.simulator.stored_setpoint_c == 30


def test_setpoint_entered_at_the_panel_during_a_run_does_not_stay_stored():
    rig = create_rig("omron")
    run_program(rig, 0, 30)
    rig.simulator.enter_setpoint(145)
    run_program(rig, 30, 32)
    assert rig.simulator.setpoint_c == 81
    assert rig.simulator.stored_setpoint_c == 30
