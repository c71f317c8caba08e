import threading

import numpy as np
import pytest

import elute
from elute.files.native.toml_file import parse_method
from elute.instrument.planning.plan import plan_run
from elute.instrument.simulator.inputs import DetectorConnection
from elute.model.board_config import BoardConfig
from support.rigs import (
    ChoppedLight,
    acquire_trace,
    call_once_at,
    format_method,
    is_every_output_low,
    make_simulated_board,
)

CHOPPER = '[chopper]\noutput = "load"\n'
TWO_CHANNELS = '[[channel]]\nname = "a"\n[[channel]]\nname = "b"\n'


def build_chopped_board(chip="ads1220", channels=1):
    light = ChoppedLight()
    pins = [(0, None), (1, None)] if chip == "onchip" else [(0, 1), (2, 3)]
    board = make_simulated_board(
        *(DetectorConnection(light, *pair) for pair in pins[:channels]),
        config={"adc": {"chip": chip}},
        oscillator_error=0.0,
    )
    board.add_output_listener("load", light.lamp.switch)
    return board, light


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("chip", ["ads1220", "ads1256", "ads1115", "onchip"])
def test_chopping_rejects_drifting_background(tmp_path, chip, channels):
    board, light = build_chopped_board(chip, channels)
    extra_toml = CHOPPER + TWO_CHANNELS if channels == 2 else CHOPPER
    acquire_trace(board, tmp_path / "r.elute", rate_hz=10, duration_s=3, more=extra_toml)
    trace = elute.read(tmp_path / "r.elute", channel=str(channels))
    assert light.compute_rejection_ratio(trace) > (20 if chip == "onchip" else 200)
    assert is_every_output_low(board)
    assert board.adc.violations == {}
    other_warnings = [warning for warning in trace.warnings if warning.code != "adc_timing"]
    expected_codes = ["board"] if chip == "onchip" else []  # the on-chip ADC always gets one
    assert [warning.code for warning in other_warnings] == expected_codes


def test_chopped_photometer_gives_true_areas_in_stray_light(tmp_path):
    text = format_method(10, 40) + '[[channel]]\nname = "a"\ndetector.kind = "absorbance"\n'
    text += '[[compound]]\nname = "x"\nrt_s = 20\n[simulation]\nstray_light_v = 0.15\n'
    text += '[[simulation.analyte]]\nname = "x"\narea = 0.2\n'
    unchopped, chopped = (
        elute.run(
            parse_method(text + extra_toml, "m"), tmp_path / f"{len(extra_toml)}.elute", port="sim"
        )
        for extra_toml in ("", CHOPPER)
    )
    baseline_ranges = [np.ptp(trace.signal[trace.time_s < 15]) for trace in (unchopped, chopped)]
    assert baseline_ranges[0] > 20 * baseline_ranges[1]
    (peak,) = elute.analyze(chopped).peaks
    assert peak.area == pytest.approx(0.2, rel=0.01)
    assert peak.rt_s == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize("stop_s", [0.5, 0.83, 1.27])
def test_light_is_off_after_run_is_stopped(tmp_path, stop_s):
    board, _ = build_chopped_board()
    stop = threading.Event()
    acquire_trace(board, tmp_path / "r.elute", stop, call_once_at(stop_s, stop.set), more=CHOPPER)
    board.run_alone(1)
    assert is_every_output_low(board)
    assert len(board.pins[3]) > 10


@pytest.mark.parametrize(
    ("chip", "max_rate_hz"), [("ads1220", 165), ("ads1256", 469), ("ads1115", 143), ("onchip", 333)]
)
def test_max_chopping_rates_match_documentation(chip, max_rate_hz):
    def plan_at_rate(rate_hz):
        method = parse_method(
            format_method(10, more=f"{CHOPPER}rate_hz = {rate_hz}\nsettle_s = 0"), "m"
        )
        return plan_run(method, BoardConfig.model_validate({"adc": {"chip": chip}}), 10)

    plan = plan_at_rate(max_rate_hz)
    assert plan.timing.conversions_hz / plan.chop.conversions == pytest.approx(max_rate_hz, abs=1)
    with pytest.raises(elute.InputError, match=rf"\b{max_rate_hz}\b.*lock-in"):
        plan_at_rate(1.1 * max_rate_hz)
