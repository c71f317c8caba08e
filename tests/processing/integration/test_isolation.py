"""The history of removed peaks, against a copy of the trace's state at each removal."""

import numpy as np

from elute.processing.integration.apexes import Apex
from elute.processing.integration.isolation import IsolatedPeak, RemovalHistory

SAMPLE_COUNT = 200
PEAK_COUNT = 30


def test_history_recalls_the_trace_and_its_covering_peaks_before_each_removal():
    generator = np.random.default_rng(0)
    signal = generator.normal(size=SAMPLE_COUNT)
    history = RemovalHistory(SAMPLE_COUNT, PEAK_COUNT)
    expected_ranks = np.full((PEAK_COUNT, SAMPLE_COUNT), -1)
    expected_residuals = np.tile(signal, (PEAK_COUNT, 1))
    for rank in range(PEAK_COUNT):
        first, end = sorted(generator.choice(SAMPLE_COUNT + 1, 2, replace=False).tolist())
        apex = Apex((first + end) / 2, 1, 1.0, 1.0, 1.0)
        tangent = generator.normal(size=end - first)
        history.add_peak(IsolatedPeak(rank, apex, apex, (0, 0), slice(first, end), tangent))
        expected_ranks[rank + 1 :, first:end] = rank
        expected_residuals[rank + 1 :, first:end] = tangent

    positions = np.tile(np.arange(SAMPLE_COUNT), (PEAK_COUNT, 1))
    covering_ranks = history.find_covering_ranks(positions, np.arange(PEAK_COUNT)[:, None])
    assert np.array_equal(covering_ranks, expected_ranks)
    ranks = [0, 3, 4, 29]
    residuals = [residual.copy() for residual in history.iterate_residuals(signal, ranks)]
    assert np.array_equal(residuals, expected_residuals[ranks])
