"""Diagnostics of an oversampled record, which run on its block means."""

from dataclasses import replace

import numpy as np
import pytest

import scenarios
from elute.processing.multiplex.decoding import decode_record
from elute.processing.multiplex.downsampling import downsample_record
from elute.processing.multiplex.main_peaks import PeakRegion
from elute.processing.multiplex.record import MultiplexRecord

RATE_HZ = 1000
PERIOD_S = 63.5
INJECTIONS_S = scenarios.compute_prbs_times_s(7, 0.5, 4)
TIME_S = np.arange(round(4 * PERIOD_S * RATE_HZ)) / RATE_HZ


def simulate_record(peaks, amounts=1.0):
    signal = scenarios.simulate_multiplexing(INJECTIONS_S, peaks, TIME_S, amounts)
    signal += scenarios.generate_white_noise(0, TIME_S.size, 0.1)
    usable = np.ones(signal.size, bool)
    return MultiplexRecord(signal, usable, INJECTIONS_S * RATE_HZ, round(PERIOD_S * RATE_HZ))


def test_size_change_is_reported_at_the_original_index():
    record = simulate_record([(10, 0.1, 10)], 1 + 0.1 * INJECTIONS_S / INJECTIONS_S[-1])

    [(region, fraction)] = decode_record(record, record.lags).size_changes

    assert region.apex == pytest.approx(10 * RATE_HZ, abs=10)
    assert fraction == pytest.approx(0.08, abs=0.015)  # the test omits 15% of the record


def test_scattered_missing_points_prevent_downsampling():
    record = simulate_record([])
    chromatogram = np.zeros(record.lags)
    regions = [PeakRegion(9000, 11_000, 10_000, 240)]
    scattered = replace(record, usable=np.arange(TIME_S.size) % 10 > 0)
    one_gap = replace(record, usable=np.abs(TIME_S - 100) > 10)

    assert downsample_record(one_gap, chromatogram, regions).factor == 2
    assert downsample_record(scattered, chromatogram, regions).factor == 1
