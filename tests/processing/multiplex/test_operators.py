"""The decoder's linear operators, against direct computation."""

import numpy as np
import pytest
from scipy.interpolate import make_lsq_spline
from scipy.signal import convolve, correlate

from elute.processing.multiplex.drift import DriftModel
from elute.processing.multiplex.record import Convolution

LAGS = 50


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
@pytest.mark.parametrize("point_count", [49, 150, 151, 1013])
def test_convolution_and_its_transpose_equal_the_direct_sums(point_count, dtype, tolerance):
    generator = np.random.default_rng(0)
    train = generator.normal(size=LAGS + point_count)
    chromatogram = generator.normal(size=LAGS).astype(dtype)
    signal = generator.normal(size=point_count).astype(dtype)
    matrix = train[LAGS + np.subtract.outer(np.arange(point_count), np.arange(LAGS))]
    convolution = Convolution(train, LAGS)

    forward = convolution.apply_forward(chromatogram)
    partial = convolution.apply_to_range(chromatogram, 7, 19)
    transposed = convolution.apply_transpose(signal)

    assert forward == pytest.approx(matrix @ chromatogram, abs=tolerance)
    assert partial == pytest.approx(matrix[:, 7:19] @ chromatogram[7:19], abs=tolerance)
    assert transposed == pytest.approx(signal @ matrix, abs=tolerance)


@pytest.mark.parametrize("lags", [100, 1600, 20_011])
def test_drift_is_the_least_squares_spline_of_the_usable_points(lags):
    generator = np.random.default_rng(0)
    size = 3 * lags + 7
    positions = np.arange(size) + 0.5
    signal = np.sin(8 * positions / size) + generator.normal(0, 0.1, size)
    usable = generator.random(size) > 0.2
    signal[~usable] = 1000
    knots = np.pad(np.linspace(0, size, 4), 3, "edge")
    expected = make_lsq_spline(positions[usable], signal[usable], knots)(positions)
    model = DriftModel(usable, lags)

    assert np.abs(model.fit_drift(signal) - expected).max() < 1e-7
    assert np.abs(model.remove_drift(signal) - usable * (signal - expected)).max() < 1e-7


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_long_convolution_and_its_transpose_equal_those_of_scipy(dtype, tolerance):
    generator = np.random.default_rng(0)
    lags = 12_345
    train = generator.normal(size=6 * lags)
    chromatogram = generator.normal(size=lags).astype(dtype)
    signal = generator.normal(size=5 * lags).astype(dtype)
    convolution = Convolution(train, lags)

    forward = convolution.apply_forward(chromatogram)
    transposed = convolution.apply_transpose(signal)

    assert forward.dtype == dtype
    assert np.abs(forward - convolve(train[1:], chromatogram, "valid")).max() < tolerance
    assert np.abs(transposed - correlate(train[1:], signal, "valid")[::-1]).max() < tolerance
