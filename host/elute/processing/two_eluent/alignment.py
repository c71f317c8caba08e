"""Maps times in the first eluent onto the second (Synovec 1986, eq. 53)."""

from dataclasses import dataclass

import numpy as np

from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.trace import Floats


@dataclass(frozen=True)
class Alignment:
    """A linear relation between sqrt(t (t - t0)) in the first eluent and in the second."""

    slope: float = 1.0
    intercept_s: float = 0.0
    dead_time_s: float = 0.0
    flow_ratio: float = 1.0  # second eluent's flow over the first's
    r: float | None = None
    worst_miss_s: float | None = None

    def map_to_second_s(self, first_s: Floats) -> Floats:
        """Return the times in the second eluent that correspond to `first_s`."""
        dead_s = self.dead_time_s
        roots = np.maximum(self.slope * _linearise_time(first_s, dead_s) + self.intercept_s, 0)
        retained_s = (dead_s + np.sqrt(dead_s**2 + 4 * roots**2)) / 2
        return np.where(first_s > dead_s, retained_s, first_s) / self.flow_ratio


def _linearise_time(time_s: Floats, dead_time_s: float) -> Floats:
    return np.sqrt(np.maximum(time_s, 0) * np.maximum(time_s - dead_time_s, 0))


def fit_alignment(features_s: Floats, dead_time_s: float, flow_ratio: float) -> Alignment:
    """Fit an alignment to `features_s`, which has a row per feature and a column per eluent.

    `flow_ratio` is the second flow over the first, and `dead_time_s` is at the first flow. With
    fewer than three features, the intercept is zero.
    """
    first_s, second_s = features_s.reshape(-1, 2).T
    if not first_s.size:
        return Alignment(dead_time_s=dead_time_s, flow_ratio=flow_ratio)
    x = _linearise_time(first_s, dead_time_s)
    y = _linearise_time(second_s * flow_ratio, dead_time_s)
    if not (x * y > 0).all():
        raise InputError(
            f"a feature is not after the dead time, {dead_time_s:g} s. Check "
            f"{format_parameter('features')}."
        )
    slope = float(x @ y / (x @ x))
    intercept_s = 0.0
    r = None
    if np.unique(x).size > 2 and np.ptp(y):
        slope, intercept_s = np.polyfit(x, y, 1).tolist()
        r = float(np.corrcoef(x, y)[0, 1])
    if slope <= 0:
        raise InputError(
            "the features elute in opposite orders in the two eluents. Check "
            f"{format_parameter('features')}."
        )
    line = (slope, intercept_s, dead_time_s, flow_ratio)
    return Alignment(
        *line, r, float(np.abs(Alignment(*line).map_to_second_s(first_s) - second_s).max())
    )
