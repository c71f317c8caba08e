"""A Michelson interferometer's dark-fringe level, which is subtracted before the square root."""

import numpy as np
from numpy.typing import NDArray
lazy from numpy.polynomial import Polynomial

from elute.model.trace import Floats
from elute.processing.signal.windows import find_true_runs

_BLOCK_COUNT = 60
_DEGREE = 3
# In SDs of the dark level. 2500 in light is a ratio of 50 in absorbance.
_DETECTION_SDS = 6
_MIN_RELIABLE_SDS = 2500


def fit_dark_level(light_fraction: Floats) -> Floats:
    """Return a cubic baseline under the peaks of `light_fraction`, which are all positive."""
    finite_indices = np.flatnonzero(np.isfinite(light_fraction))
    blocks = np.array_split(finite_indices, min(_BLOCK_COUNT, finite_indices.size))
    positions, levels = np.array(
        [(np.mean(block), np.median(light_fraction[block])) for block in blocks]
    ).T
    is_baseline = levels <= np.quantile(levels, 0.6)
    for degree in (1, 1, 1, *[_DEGREE] * 5):
        curve = Polynomial.fit(
            positions[is_baseline], levels[is_baseline], min(degree, int(is_baseline.sum()) // 4)
        )
        residuals = levels - curve(positions)
        is_baseline = residuals <= 4 * np.median(np.abs(residuals[is_baseline]))
    return curve(np.arange(light_fraction.size))


def mark_near_dark_peaks(excess_light: Floats) -> NDArray[np.bool_]:
    """Return a mask of the apexes of peaks in `excess_light` whose feet are in the dark noise."""
    excess_light = np.nan_to_num(excess_light)
    dark_sd = (
        1.48 * float(np.median(-excess_light[excess_light < 0])) if excess_light.min() < 0 else 0.0
    )
    is_near_dark = np.zeros(excess_light.size, bool)
    for first, end in find_true_runs(excess_light > _DETECTION_SDS * dark_sd):
        if end - first > 4 and excess_light[first:end].max() < _MIN_RELIABLE_SDS * dark_sd:
            apex = first + int(excess_light[first:end].argmax())
            is_near_dark[apex : apex + 2] = True
    return is_near_dark
