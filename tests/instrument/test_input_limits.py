"""Signals near an ADC's lower limit are flagged, and watchdog resets are reported correctly."""

import pytest

import elute
from elute.instrument.link.session import Session
from elute.instrument.simulator.bands import Band
from elute.instrument.simulator.chromatograph import Chromatograph
from elute.instrument.simulator.inputs import DetectorConnection
from support.rigs import acquire_trace, make_simulated_board
from support.sites_rig import deploy_method, format_compound, sync_board


def record_largest_peak(tmp_path, adc, offset_v, bias_v=0.0, negative=1):
    chromatograph = Chromatograph([Band(5, 0.4, 0, 0.05)], offset_v=offset_v)
    board = make_simulated_board(
        DetectorConnection(chromatograph, 0, negative, bias_v), config={"adc": adc}
    )
    result = elute.analyze(acquire_trace(board, tmp_path / "r.elute", rate_hz=25))
    return max(result.peaks, key=lambda peak: peak.area), result


def test_ads1256_buffer_distorts_signal_near_ground_and_flags_it(tmp_path):
    peak, result = record_largest_peak(tmp_path, {"chip": "ads1256"}, -0.01)
    assert peak.area < 0.045
    assert {"near_limit"} <= set(peak.flags)
    assert "out_of_range" in [warning.code for warning in result.warnings]


def test_unbuffered_ads1256_measures_signal_near_ground(tmp_path):
    peak, _ = record_largest_peak(tmp_path, {"chip": "ads1256", "buffer": False}, -0.01)
    assert peak.area == pytest.approx(0.05, rel=0.01)
    assert peak.flags == ()


@pytest.mark.parametrize("chip", ["ads1220", "ads1115"])
@pytest.mark.parametrize(("bias_v", "flags"), [(0, ("near_limit",)), (1.65, ())])
def test_negative_signal_is_flagged_unless_biased(tmp_path, chip, bias_v, flags):
    assert record_largest_peak(tmp_path, {"chip": chip}, -0.095, bias_v)[0].flags == flags


def test_onchip_adc_is_flagged_near_ground(tmp_path):
    assert (
        "near_limit"
        in record_largest_peak(tmp_path, {"chip": "onchip"}, 0.025, negative=None)[0].flags
    )


def test_standalone_board_flags_signal_below_limit_as_clipped(tmp_path):
    chromatograph = Chromatograph([Band(5, 0.4, 0, 0.05)], offset_v=-0.01)
    board = make_simulated_board(
        DetectorConnection(chromatograph), config={"adc": {"chip": "ads1256"}}
    )
    deploy_method(
        board, "[acquisition]\nrate_hz = 25\nduration_s = 10\n" + format_compound("a", 5)
    ).run_alone(12)
    sync_board(board, tmp_path / "s.db")
    assert "clipped" in next(iter(elute.history(tmp_path / "s.db")))["peaks"][0]["flags"]


@pytest.mark.parametrize(("buffer", "count"), [("true", 1), ("false", 0)])
def test_doctor_warns_of_buffered_input_at_ground(tmp_path, buffer, count):
    (tmp_path / "b.toml").write_text(f'[adc]\nchip = "ads1256"\nbuffer = {buffer}')
    warnings = elute.doctor(port="sim", board=tmp_path / "b.toml").warnings
    assert [warning.code for warning in warnings] == ["out_of_range"] * count
    assert all("buffer = false" in warning for warning in warnings)


def test_reboot_after_uf2_is_not_reported_as_watchdog_reset():
    board = make_simulated_board()
    board.machine.reset(board.machine.WDT_RESET)
    assert not Session(board).board_info["watchdog_reset"]
    Session(board).link.restart()
    assert not Session(board).board_info["watchdog_reset"]
    board.clock.advance(7 * 10**9)  # a hang
    assert Session(board).board_info["watchdog_reset"]
