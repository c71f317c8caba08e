"""The fast reductions, against the NumPy functions that they stand for."""

import numpy as np
import pytest

from elute.processing.signal.statistics import compute_quantile, integrate_trapezoid
from elute.processing.signal.windows import WindowMeans, compute_running_sum, pad_by_reflection

VALUES = np.random.default_rng(0).normal(5, 1, 100)


@pytest.mark.parametrize("size", [1, 2, 7, 100])
def test_quantile_trapezoid_and_padding_equal_numpy(size):
    values = VALUES[:size]
    fractions = (0, 0.01, 0.5, 0.75, 1)
    quantiles = [compute_quantile(values, fraction) for fraction in fractions]
    assert quantiles == pytest.approx(np.quantile(values, fractions), rel=1e-14)
    assert integrate_trapezoid(values) == pytest.approx(np.trapezoid(values), rel=1e-14)
    for count in (0, 1, 6, 7):
        assert np.array_equal(pad_by_reflection(values, count), np.pad(values, count, "reflect"))


@pytest.mark.parametrize("size", [1, 2, 12, 31, 64, 100])
def test_running_sum_keeps_its_precision_after_a_large_value(size):
    values = np.append(1e20, VALUES)
    expected = np.convolve(values, np.ones(size), "valid")
    assert compute_running_sum(values, size) == pytest.approx(expected, rel=1e-14)


def test_stacked_window_means_stay_within_their_own_series():
    stack = WindowMeans.stack(
        [WindowMeans.from_values(VALUES[10:30], 10), WindowMeans.from_values(-VALUES[20:], 20)]
    )
    means = stack.compute_means(np.array([[15.0, 50.0], [28.0, 0.0]]), np.array([5.0, 4.0]))
    assert means[0, 0] == pytest.approx(VALUES[13:18].mean())
    assert means[0, 1] == pytest.approx(-np.average(VALUES[48:53], weights=[1, 2, 2, 2, 1]))
    assert means[1, 0] == pytest.approx(VALUES[27:30].mean())  # shrunk at the end of the first
    assert means[1, 1] == pytest.approx(-VALUES[20])  # clipped to the start of the second
