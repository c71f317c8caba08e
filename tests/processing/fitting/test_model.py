"""The fit's curves and analytic derivatives, against SciPy and finite differences."""

import numpy as np
import pytest
from scipy.stats import exponnorm

from elute.processing.fitting import shapes
from elute.processing.fitting.model import FitWindow, GroupModel

MEASURED_SHAPE = shapes.build_measured_shape(exponnorm.pdf(np.linspace(-3, 5, 200), 1))
SHAPES = [
    shapes.GAUSSIAN,
    shapes.EMG,
    shapes.FRONTING_EMG,
    shapes.TWO_TAILED_EMG,
    shapes.GENERALISED,
    MEASURED_SHAPE,
]


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.name)
def test_jacobian_equals_central_differences(shape, count):
    generator = np.random.default_rng(0)
    window = FitWindow(generator.random(120), 0.5, 0.2, (0.5, 24))
    model = GroupModel(window, shape, count, 1.2)
    peaks = generator.uniform(-1.2, 1.2, (count, 3 + len(shape.parameters)))
    peaks[:, 1] = generator.uniform(20, 100, count)
    parameters = np.append(peaks, (0.1, -0.2))
    step = 1e-5
    expected = [
        model.evaluate(parameters + offset).residuals
        - model.evaluate(parameters - offset).residuals
        for offset in step * np.eye(parameters.size)
    ]

    jacobian = model.evaluate(parameters).jacobian

    assert np.abs(jacobian - np.array(expected) / (2 * step)).max() < 1e-6


@pytest.mark.parametrize("log_tail", [-2.8, 0.0, 2.0])
def test_emg_is_proportional_to_that_of_scipy_even_far_from_its_apex(log_tail):
    z = np.linspace(-300, 300, 6001)
    tail = np.exp(log_tail)
    scale = 1 + 0.27 * tail**1.1 * (1 - 0.4 / (1 + tail**2))
    expected = exponnorm.pdf(scale * z + 0.9 * np.log1p(tail), tail)

    curve = shapes.EMG.evaluate(z[None], [[log_tail]])[0, 0]

    assert np.abs(curve / curve.max() - expected / expected.max()).max() < 1e-11
