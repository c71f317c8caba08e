"""The virtual chips, checked against their data sheets without a driver."""

import numpy as np
import pytest

from elute.instrument.simulator.chips import build_virtual_chip
from elute.instrument.simulator.chips.chip import ChipEnvironment
from elute.instrument.simulator.clock import VirtualClock
from elute.instrument.simulator.inputs import AnalogInputs, DetectorConnection
from elute.model.board_config import Adc
from support.rigs import RampDetector


class ChipBench:
    def __init__(self, name, volts, seed=None, **connection):
        self.clock = VirtualClock()
        self.falling_edges_ns = []
        inputs = AnalogInputs([DetectorConnection(RampDetector(volts), **connection)])
        environment = ChipEnvironment(self.clock, inputs, self._on_ready, 0, seed)
        self.chip = build_virtual_chip(Adc(chip=name), environment)
        self.clock.sleep_us(1000)
        self.chip.select(True)

    def _on_ready(self, high):
        if not high:
            self.falling_edges_ns.append(self.clock.now_ns)

    def transfer_spi(self, *sent, mode=1, hz=1e6, then_us=10):
        received = []
        for byte in sent:
            received.append(self.chip.exchange(byte, mode, hz))
            self.clock.advance(round(8e9 / hz))
        self.clock.sleep_us(then_us)
        return bytes(received)

    def transfer_i2c(self, *sent):
        assert self.chip.address(0x48, 400_000)
        for byte in sent:
            self.chip.receive(byte)
        return self.chip.send() << 8 | self.chip.send() if len(sent) == 1 else None

    def measure_rate_hz(self):
        self.falling_edges_ns.clear()
        self.clock.sleep_us(100_000)
        return 1e9 / np.diff(self.falling_edges_ns).mean()


def test_ads1220_rate_and_scale_match_data_sheet():
    bench = ChipBench("ads1220", -1.024, bias_v=1.65)
    bench.transfer_spi(0x44, 0xC4, 0x08)
    assert bench.measure_rate_hz() == pytest.approx(988.417, abs=0.001)
    assert bench.transfer_spi(0, 0, 0) == b"\xc0\x00\x00"
    assert bench.transfer_spi(0x24, 0)[1] == 0xC4
    assert bench.chip.lost == len(bench.falling_edges_ns) - 1
    assert bench.chip.violations == {}


def test_ads1256_rate_and_scale_match_data_sheet():
    bench = ChipBench("ads1256", -2.5)
    bench.transfer_spi(0x53, 0, 0xD0)
    bench.transfer_spi(0xFC)
    bench.transfer_spi(0x00)
    assert bench.measure_rate_hz() == pytest.approx(7500, abs=0.01)
    bench.transfer_spi(0x01)
    assert bench.transfer_spi(0, 0, 0) == b"\xc0\x00\x00"
    assert bench.chip.lost > 700
    assert bench.chip.violations == {}


def test_ads1115_signals_ready_only_after_thresholds_are_set():
    bench = ChipBench("ads1115", -1.024)
    assert bench.transfer_i2c(1) == 0x8583
    bench.transfer_i2c(1, 0x04, 0xE0)
    bench.clock.sleep_us(10_000)
    assert bench.falling_edges_ns == []
    assert bench.transfer_i2c(0) == 0xC000
    bench.transfer_i2c(2, 0, 0)
    bench.transfer_i2c(3, 0x80, 0)
    bench.clock.sleep_us(2000)
    assert bench.measure_rate_hz() == pytest.approx(860, abs=0.01)
    assert bench.chip.lost > 80
    assert not bench.chip.address(0x49, 400_000)
    assert not bench.chip.address(0x48, 1_000_000)


def test_ads1115_finishes_conversion_on_previous_input():
    bench = ChipBench("ads1115", 1.024)
    bench.transfer_i2c(1, 0x04, 0xE0)
    bench.transfer_i2c(1, 0x34, 0xE0)
    results = []
    for _ in range(2):
        bench.clock.sleep_us(1200)
        results.append(bench.transfer_i2c(0))
    assert results == [0x4000, 0]


def test_onchip_adc_has_8_7_effective_bits_and_wide_codes():
    bench = ChipBench("onchip", 0, seed=0, negative=None)
    detector = bench.chip.inputs.connections[0].detector
    volts = np.linspace(0.05, 3.25, 60_000)
    samples = []
    for level_v in volts:
        detector.volts = level_v
        samples.append(bench.chip.sample(0))
    codes = np.array(samples)
    error = codes - np.polyval(np.polyfit(volts, codes, 1), volts)
    assert 12 - np.log2(error.std() * 12**0.5) == pytest.approx(8.7, abs=0.1)
    assert sorted(np.bincount(codes).argsort()[-4:]) == [512, 1536, 2560, 3584]


@pytest.mark.parametrize(
    ("name", "misuse", "violation"),
    [
        ("ads1220", lambda bench: bench.transfer_spi(0x24, mode=0), "SPI mode or clock"),
        ("ads1220", lambda bench: bench.transfer_spi(0x24, hz=7e6), "SPI mode or clock"),
        ("ads1220", lambda bench: bench.transfer_spi(0x06, 0x08), "wait after reset"),
        (
            "ads1220",
            lambda bench: (bench.transfer_spi(0x44, then_us=60_000), bench.transfer_spi(0)),
            "unfinished command",
        ),
        (
            "ads1220",
            lambda bench: bench.transfer_spi(0x45, 0xC4, 0x10, 0x08, then_us=2000),
            "mains filter above 20 SPS",
        ),
        ("ads1256", lambda bench: bench.transfer_spi(0x01, hz=2e6), "SPI mode or clock"),
        ("ads1256", lambda bench: bench.transfer_spi(0x01, 0), "t6 or t11"),
        (
            "ads1256",
            lambda bench: (bench.transfer_spi(0xFC, then_us=3), bench.transfer_spi(0)),
            "t6 or t11",
        ),
        (
            "ads1256",
            lambda bench: (bench.transfer_spi(0x00, then_us=1), bench.chip.select(False)),
            "t10",
        ),
        (
            "ads1256",
            lambda bench: (bench.transfer_spi(0xF0), bench.transfer_spi(0x01)),
            "command during calibration",
        ),
    ],
)
def test_timing_violation_is_detected(name, misuse, violation):
    bench = ChipBench(name, 1.0)
    misuse(bench)
    assert list(bench.chip.violations) == [violation]
