"""Contract tests for every ADC, through the host, the real driver and the virtual chip."""

from typing import NamedTuple

import numpy as np
import pytest

import elute
from elute.instrument.simulator.bands import Band
from elute.instrument.simulator.chromatograph import Chromatograph
from elute.instrument.simulator.inputs import DetectorConnection
from support.rigs import RampDetector, acquire_trace, call_once_at, make_simulated_board


class Chip(NamedTuple):
    name: str
    step_v: float  # one count at gain 1, by the data sheet
    max_v: float
    max_gain: int
    clock_error: float
    leads: tuple = ((0, 1), (2, 3))
    other_input: tuple = ("AIN1-AIN3", 1, 3)


CHIPS = [
    Chip("ads1220", 2.048 / 2**23, 2.048, 4, -0.02),
    Chip("ads1256", 5 / 2**23, 2.75, 64, 0.0001),
    Chip("ads1115", 125e-6, 3.3, 16, 0.1),
    Chip("onchip", 3.3 / 4096, 3.3, 1, 0, ((0, None), (1, None)), ("GP28", 2, None)),
]
TWO_CHANNELS = '[[channel]]\nname = "a"\n[[channel]]\nname = "b"\nunit = "mAU"\nunits_per_v = 500\n'


@pytest.fixture(params=CHIPS, ids=lambda chip: chip.name)
def chip(request):
    return request.param


@pytest.fixture(params=CHIPS[:3], ids=lambda chip: chip.name)
def external_chip(request):
    """Each chip but the Pico's on-chip ADC."""
    return request.param


def make_chip_board(chip, *detectors, leads=None, **options):
    connections = (
        DetectorConnection(detector, *pins)
        for detector, pins in zip(detectors, leads or chip.leads, strict=False)
    )
    options.setdefault("oscillator_error", chip.clock_error)
    return make_simulated_board(*connections, config={"adc": {"chip": chip.name}}, **options)


def record_checked(board, tmp_path, duration_s=2, **settings):
    trace = acquire_trace(board, tmp_path / "r.elute", duration_s=duration_s, **settings)
    assert board.adc.violations == {}
    return trace


def format_channel(**keys):
    return '[[channel]]\nname = "a"\n' + "".join(
        f"{key} = {value!r}\n" for key, value in keys.items()
    )


@pytest.mark.parametrize("rate_hz", [1, 20, 100, 800])
def test_ramp_is_recorded_with_correct_voltage_and_time(chip, tmp_path, rate_hz):
    """At 1 V in 4 s, 50 us of error in time is 12 uV."""
    trace = record_checked(
        make_chip_board(chip, RampDetector(0.5, 0.25)), tmp_path, rate_hz=rate_hz, duration_s=4
    )
    is_settled = trace.time_s > 1.5 / rate_hz + 0.1
    error_v = trace.signal[is_settled] - (0.5 + 0.25 * trace.time_s[is_settled])
    assert np.abs(error_v).max() < chip.step_v / 2 + 25e-6
    assert trace.suspect == ()
    assert trace.gaps == ()


@pytest.mark.parametrize("rate_hz", [2, 10, 100, 250])
def test_two_channels_have_separate_signal_time_unit_and_sum(chip, tmp_path, rate_hz):
    board = make_chip_board(chip, RampDetector(0.5, 0.25), RampDetector(1.5, -0.25))
    record_checked(board, tmp_path, rate_hz=rate_hz, duration_s=4, more=TWO_CHANNELS)
    for name, unit, scale, start_v, slope in (
        ("a", "V", 1, 0.5, 0.25),
        ("b", "mAU", 500, 1.5, -0.25),
    ):
        trace = elute.read(tmp_path / "r.elute", channel=name)
        is_settled = trace.time_s > 1.5 / rate_hz + 0.1
        error_v = trace.signal[is_settled] / scale - (start_v + slope * trace.time_s[is_settled])
        assert np.abs(error_v).max() < chip.step_v / 2 + 75e-6
        assert trace.signal_unit == unit
        assert trace.suspect == ()
        assert "equal to the host's" in trace.origin["Board's running sum"]


def test_ads1115_records_two_channels_with_inverted_alert_polarity(tmp_path):
    board = make_chip_board(CHIPS[2], RampDetector(1.0), RampDetector(0.5))
    board.adc.rises_when_done = False
    assert record_checked(board, tmp_path, more=TWO_CHANNELS).signal == pytest.approx(1, abs=1e-4)


def test_ads1256_stop_command_is_retried(tmp_path):
    board = make_chip_board(CHIPS[1], RampDetector(1.0))
    exchange = board.adc.exchange
    missed = []

    def drop_first_stop(byte, *bus):
        is_missed = byte == 0x0F and board.edges and not missed
        if is_missed:
            missed.append(byte)
        return exchange(0 if is_missed else byte, *bus)

    board.adc.exchange = drop_first_stop
    assert acquire_trace(board, tmp_path / "r.elute", duration_s=1).warnings == ()
    assert missed == [0x0F]


def test_peak_area_is_correct_on_both_channels(chip, tmp_path):
    columns = [Chromatograph([Band(rt_s, 0.4, 0, 1)], offset_v=0.1) for rt_s in (4, 5)]
    record_checked(
        make_chip_board(chip, *columns, noise_seed=1), tmp_path, duration_s=10, more=TWO_CHANNELS
    )
    for name, rt_s, area in (("a", 4, 1), ("b", 5, 500)):
        peaks = elute.analyze(elute.read(tmp_path / "r.elute", channel=name)).peaks
        peak = max(peaks, key=lambda candidate: candidate.area)
        assert peak.area == pytest.approx(area, rel=0.01 if chip.name == "onchip" else 0.002)
        assert peak.rt_s == pytest.approx(rt_s, abs=0.005)


def test_gain_and_input_are_configured(chip, tmp_path):
    name, *pins = chip.other_input
    board = make_chip_board(chip, RampDetector(0.0456), leads=[pins])
    trace = record_checked(
        board, tmp_path, more=format_channel(input=name.lower(), gain=chip.max_gain)
    )
    assert trace.signal == pytest.approx(0.0456, abs=chip.step_v / chip.max_gain)


def test_gain_is_per_channel(external_chip, tmp_path):
    board = make_chip_board(external_chip, RampDetector(0.0456), RampDetector(1.2))
    record_checked(
        board,
        tmp_path,
        more=format_channel(gain=external_chip.max_gain) + '[[channel]]\nname = "b"',
    )
    for name, volts, gain in (("a", 0.0456, external_chip.max_gain), ("b", 1.2, 1)):
        signal = elute.read(tmp_path / "r.elute", channel=name).signal
        assert signal == pytest.approx(volts, abs=external_chip.step_v / gain)


def test_offset_and_gain_errors_are_corrected(chip, tmp_path):
    reading_v = 1.0 * 0.98 + 0.003
    correction = format_channel(offset_v=0.003, gain_correction=1 / 0.98, unit="mV")
    trace = record_checked(
        make_chip_board(chip, RampDetector(reading_v)), tmp_path, more=correction
    )
    assert trace.signal == pytest.approx(1000, abs=1000 * chip.step_v)


@pytest.mark.parametrize(("fraction", "is_clipped"), [(0.97, False), (1.01, True)])
def test_saturation_below_full_scale_code_is_flagged(chip, tmp_path, fraction, is_clipped):
    trace = record_checked(make_chip_board(chip, RampDetector(fraction * chip.max_v)), tmp_path)
    assert [span.flag for span in trace.suspect] == (["clipped"] if is_clipped else [])


def test_negative_signal_on_single_ended_input_is_flagged(chip, tmp_path):
    name = "GP26" if chip.name == "onchip" else "AIN0"
    board = make_chip_board(chip, RampDetector(-0.15), leads=[(0, None)])
    assert (
        record_checked(board, tmp_path, more=format_channel(input=name)).suspect[0].flag
        == "clipped"
    )


@pytest.mark.parametrize("mains_hz", [50, 60])
@pytest.mark.parametrize("channels", ["", TWO_CHANNELS], ids=["one", "two"])
def test_mains_hum_is_rejected_twenty_fold_or_more(chip, tmp_path, mains_hz, channels):
    board = make_chip_board(chip, RampDetector(1.0), RampDetector(1.0))
    board.inputs.hum_v = 0.1
    board.inputs.mains_hz = mains_hz * 1.001
    settings = {"rate_hz": 5, "duration_s": 6, "acquisition": f"mains_hz = {mains_hz}"}
    trace = record_checked(board, tmp_path, more=channels, **settings)
    assert np.abs(trace.signal - 1).max() < 0.1 / 20


def test_missed_conversion_is_flagged_mistimed(external_chip, tmp_path):
    board = make_chip_board(external_chip, RampDetector(1.0))
    lost = []

    def block_interrupts():
        lost.append(board.adc.lost)
        board.machine.interrupt(lambda: board.clock.sleep_us(30_000))
        lost.append(board.adc.lost)

    trace = record_checked(
        board, tmp_path, rate_hz=100, on_progress=call_once_at(1, block_interrupts)
    )
    assert lost[1] > lost[0]
    assert {span.flag for span in trace.suspect} == {"mistimed"}


@pytest.mark.parametrize("stuck_byte", [0x00, 0xFF])
def test_absent_chip_raises_before_outputs_switch(external_chip, tmp_path, stuck_byte):
    board = make_chip_board(external_chip, RampDetector(1.0))
    board.adc.exchange = lambda *_: stuck_byte
    board.adc.address = lambda *_: False
    with pytest.raises(elute.BoardError, match=f"no {external_chip.name.upper()}"):
        acquire_trace(board, tmp_path / "r.elute")
    assert board.edges == []


def test_disconnected_ready_line_raises_before_outputs_switch(external_chip, tmp_path):
    board = make_chip_board(external_chip, RampDetector(1.0))
    board.adc.set_ready_line = lambda level: None
    board.machine.Pin[20](1)
    with pytest.raises(elute.BoardError, match="GP20"):
        acquire_trace(board, tmp_path / "r.elute")
    assert board.edges == []


@pytest.mark.parametrize("channels", ["", TWO_CHANNELS], ids=["one", "two"])
def test_chip_failure_during_run_raises_board_error(external_chip, tmp_path, channels):
    board = make_chip_board(external_chip, RampDetector(1.0), RampDetector(1.0))

    def disconnect_chip():
        board.adc.exchange = lambda *_: 0
        board.adc.address = lambda *_: False

    with pytest.raises(elute.BoardError, match=external_chip.name.upper()):
        acquire_trace(
            board,
            tmp_path / "r.elute",
            on_progress=call_once_at(1, disconnect_chip),
            duration_s=2,
            more=channels,
        )
    assert "fault" in elute.read(tmp_path / "r.elute").warnings[0]


def test_chip_left_converting_by_reset_is_reconfigured(chip, tmp_path):
    board = make_chip_board(chip, RampDetector(1.0), RampDetector(0.5))
    with pytest.raises(elute.BoardError, match="restarted"):
        acquire_trace(
            board, tmp_path / "a.elute", on_progress=call_once_at(1, lambda: board.machine.reset(1))
        )
    assert record_checked(board, tmp_path, more=TWO_CHANNELS).signal == pytest.approx(
        1, abs=chip.step_v
    )


@pytest.mark.parametrize(
    ("name", "settings", "registers"),
    [
        ("ads1220", {"rate_hz": 20}, [0x01, 0x04, 0x10, 0]),
        (
            "ads1220",
            {"rate_hz": 1000, "more": format_channel(input="AIN2", gain=4)},
            [0xA5, 0xC4, 0, 0],
        ),
        (
            "ads1256",
            {
                "acquisition": "conversion_rate_hz = 7500",
                "more": format_channel(input="AIN5", gain=8),
            },
            [0x32, 0x58, 0x03, 0xD0],
        ),
        (
            "ads1115",
            {"rate_hz": 860, "more": format_channel(input="AIN1", gain=2)},
            [0x55E0, 0, 0x8000],
        ),
    ],
)
def test_registers_match_data_sheet(tmp_path, name, settings, registers):
    board = make_simulated_board(config={"adc": {"chip": name}})
    record_checked(board, tmp_path, duration_s=1, **settings)
    assert (board.adc.registers[1:] if name == "ads1115" else board.adc.registers[:4]) == registers


def test_ads1220_amplifier_is_rejected_for_input_near_ground(tmp_path):
    board = make_simulated_board(DetectorConnection(RampDetector(0.05)))
    with pytest.raises(elute.InputError, match=r"0\.05.*0\.00 V"):
        acquire_trace(board, tmp_path / "r.elute", more=format_channel(gain=16))
    assert board.edges == []


def test_ads1220_amplifier_is_linear_until_flagged(tmp_path):
    """With a bias of 0.9 V it saturates at 70% of its range, below the full-scale code."""
    board = make_simulated_board(DetectorConnection(RampDetector(0.0, 0.012), bias_v=0.9))
    trace = record_checked(board, tmp_path, duration_s=10, more=format_channel(gain=16))
    is_valid = (trace.time_s > 0.1) & (trace.time_s < trace.suspect[0].start_s)
    assert trace.signal[is_valid] == pytest.approx(0.012 * trace.time_s[is_valid], abs=2e-6)
    assert trace.signal[is_valid].max() > 0.075
    assert trace.signal[-1] < 0.11
