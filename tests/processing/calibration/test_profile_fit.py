import numpy as np
import pytest
from scipy.optimize import least_squares

from elute.processing.calibration.profile_fit import fit_bounded

TIME = np.linspace(0, 3, 40)


@pytest.mark.parametrize("max_rate", [5, 1.2])
def test_fit_agrees_with_the_bounded_solver_and_stays_in_bounds(max_rate):
    def compute_residuals(parameters):
        assert parameters[1] <= max_rate
        return parameters[0] * np.exp(-parameters[1] * TIME) + 2 * np.exp(-1.5 * TIME)

    bounds = ([-5, 0], [5, max_rate])
    solution = fit_bounded(compute_residuals, [0.5, 1], bounds)
    expected = least_squares(compute_residuals, [0.5, 1], bounds=bounds)
    assert solution.parameters[1] == pytest.approx(min(1.5, max_rate))
    assert solution.parameters == pytest.approx(expected.x, rel=1e-7)
    assert solution.jacobian == pytest.approx(expected.jac, rel=1e-5)
