"""Runs the network on a trace's apexes, and converts its output to points and signal units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration.apexes import Apex
from elute.processing.integration.network.model import Prediction, Weights, predict_baselines
from elute.processing.integration.network.windows import (
    NODES,
    Windows,
    extract_windows,
)
from elute.processing.signal.statistics import integrate_trapezoid

_MIN_FOOT_WIDTHS = 0.5
_MIN_AREA_ERROR = -0.9  # keeps the upper end of a range finite
_BATCH_SIZE = 64  # so that the layers' values stay in the processor's cache


@dataclass(frozen=True, eq=False)
class PeakEstimate:
    """The network's estimate for one apex. Its arrays have a row for `DROP` and one for `SKIM`."""

    apex: Apex
    nodes: Floats  # in points
    baselines: Floats  # at the nodes
    area_errors: Floats  # 5% and 95% points of the area's relative error
    front: float  # points from the apex to the peak's start
    tail: float
    is_rider: bool

    def interpolate_baseline(self, points: Floats, kind: int) -> Floats:
        return np.interp(points, self.nodes, self.baselines[kind])

    def measure_area(self, signal: Floats, limits: tuple[float, float], kind: int) -> float:
        """Return the sign-corrected area of `signal` over the baseline of `kind`."""
        first, last = map(round, limits)
        baseline = self.interpolate_baseline(np.arange(first, last + 1.0), kind)
        return self.apex.sign * integrate_trapezoid(signal[first : last + 1] - baseline)


@cache
def _load_weights() -> Weights:
    resource = resources.files("elute.processing.integration.network") / "weights.npz"
    with resource.open("rb") as stream, np.load(stream) as file:
        return {name: values.astype(np.float32) for name, values in file.items()}


class PeakEstimator:
    """Caches the estimates in `signal`, as each plan of a run needs nearly the same ones."""

    def __init__(self, signal: Floats) -> None:
        self.signal = signal
        self._estimates: dict[tuple[float, float, int], PeakEstimate] = {}

    def estimate_peaks(self, apexes: Sequence[Apex]) -> dict[Apex, PeakEstimate]:
        new_apexes = [apex for apex in apexes if _get_geometry(apex) not in self._estimates]
        for estimate in estimate_peaks(new_apexes, self.signal):
            self._estimates[_get_geometry(estimate.apex)] = estimate
        return {apex: self._estimates[_get_geometry(apex)] for apex in apexes}


def _get_geometry(apex: Apex) -> tuple[float, float, int]:
    """Return all that the network receives of `apex`."""
    return apex.at, apex.width, apex.sign


def estimate_peaks(apexes: Sequence[Apex], signal: Floats) -> list[PeakEstimate]:
    """Return the baseline and the limits of each of `apexes` in `signal`."""
    if not apexes:
        return []
    geometry = np.array(list(map(_get_geometry, apexes))).T
    windows = extract_windows(np, signal, signal.size, *geometry)
    batches = [
        predict_baselines(
            np, _load_weights(), Windows(*(rows[start : start + _BATCH_SIZE] for rows in windows))
        )
        for start in range(0, len(apexes), _BATCH_SIZE)
    ]
    prediction = Prediction(*map(np.concatenate, zip(*batches, strict=True)))
    baselines = windows.offsets[:, None] + windows.scales[:, None] * prediction.baselines
    foot_distances = windows.widths[:, None] * np.exp(prediction.log_foot_distances).clip(
        _MIN_FOOT_WIDTHS, NODES[-1]
    )
    area_errors = np.maximum(np.sinh(prediction.error_quantiles) / 100, _MIN_AREA_ERROR)
    return [
        PeakEstimate(
            apex=apex,
            nodes=apex.at + apex.width * NODES,
            baselines=baselines[index],
            area_errors=area_errors[index],
            front=float(foot_distances[index, 0]),
            tail=float(foot_distances[index, 1]),
            is_rider=bool(prediction.rider_logits[index] > 0),
        )
        for index, apex in enumerate(apexes)
    ]
