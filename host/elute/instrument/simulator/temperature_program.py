"""A solute in a temperature-programmed column, with retention by the van 't Hoff equation."""

import math
from collections.abc import Callable

import numpy as np
from scipy.constants import R, zero_Celsius
lazy from scipy.optimize import brentq

from elute.model.method.devices import Oven

DEFAULT_ENTHALPY_KJ_PER_MOL = -40.0
_STEP_S = 0.25
_ELUTED_POSITION = 1.5  # column lengths


class ProgrammedSolute:
    """A Gaussian band moving along the column. `temperature_c` returns the oven's temperature."""

    def __init__(self, dead_time_s: float, enthalpy_kj_per_mol: float, area_v_s: float) -> None:
        self._dead_time_s = dead_time_s
        self._area_v_s = area_v_s
        self._slope_k = -1000 * enthalpy_kj_per_mol / R
        self.log_k = 0.0  # at 25 °C
        self.spread = 1 / math.sqrt(6000)  # standard deviation, in column lengths
        self.temperature_c: Callable[[], float] = lambda: 25.0
        # Each is a time, an amount, and the band's position at each step.
        self._injections: list[tuple[float, float, list[float]]] = []

    def fit_retention(self, rt_s: float, sigma_s: float, oven: Oven) -> None:
        """Set `log_k` and `spread` so that the program of `oven` gives `rt_s` and `sigma_s`."""
        program_c = np.array(
            [oven.compute_setpoint_c(time_s) for time_s in np.linspace(0, rt_s, 400)]
        )

        def compute_remaining_length(log_k: float) -> float:
            self.log_k = log_k
            return 1 - rt_s * float(np.mean(list(map(self._compute_velocity, program_c))))

        self.log_k = brentq(compute_remaining_length, -40, 40)
        self.spread = sigma_s * self._compute_velocity(program_c[-1])

    def inject(self, time_s: float, amount: float) -> None:
        self._injections = [
            injection for injection in self._injections if injection[2][-1] < _ELUTED_POSITION
        ]
        self._injections.append((time_s, amount, [0.0]))

    def integrate(self, start_s: float, end_s: float) -> float:
        return self._area_v_s * sum(
            amount
            * (
                self._compute_eluted_fraction(positions, end_s - injected_s)
                - self._compute_eluted_fraction(positions, start_s - injected_s)
            )
            for injected_s, amount, positions in self._injections
        )

    def _compute_velocity(self, celsius: float) -> float:
        inverse_temperature_change = 1 / (celsius + zero_Celsius) - 1 / (25 + zero_Celsius)
        return (
            1
            / self._dead_time_s
            / (1 + math.exp(min(50, self.log_k + self._slope_k * inverse_temperature_change)))
        )

    def _compute_eluted_fraction(self, positions: list[float], time_s: float) -> float:
        step, fraction = divmod(max(0, time_s) / _STEP_S, 1)
        while len(positions) < step + 2 and positions[-1] < _ELUTED_POSITION:
            positions.append(positions[-1] + _STEP_S * self._compute_velocity(self.temperature_c()))
        if len(positions) < step + 2:
            return 1.0
        position = positions[int(step)] + fraction * (
            positions[int(step) + 1] - positions[int(step)]
        )
        return 0.5 * math.erfc((1 - position) / self.spread / math.sqrt(2))
