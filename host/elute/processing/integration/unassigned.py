"""Finds significant signal that is in no peak, so that it can be reported."""

import math
from collections.abc import Sequence

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.windows import WindowMeans, compute_running_minimum, find_true_runs

_WINDOW_WIDTHS = 10  # a longer rise is background
_NOISE_SDS = 10


def find_unassigned_rises(
    signal: Floats, peaks: Sequence[MeasuredPeak], noise: NoiseModel
) -> list[int]:
    """Return the index of the top of each rise that remains when peaks are replaced by
    baselines.
    """
    residual = signal.copy()
    is_free = np.ones(signal.size, bool)
    for peak in sorted(peaks, key=lambda peak: peak.last - peak.first):
        residual[peak.first : peak.last + 1] = peak.baseline
        is_free[peak.first : peak.last + 1] = False
    areas = np.array([abs(peak.area) for peak in peaks])
    width = peaks[int(areas.argmax())].width if peaks else signal.size / 50
    stride = max(1, int(width / 4))
    indices = np.arange(0, signal.size, stride)
    levels = WindowMeans.from_values(residual).compute_means(indices.astype(float), stride)
    half_window = max(1, int(_WINDOW_WIDTHS * width / stride / 2))
    background = levels
    for direction in (1, -1):  # a morphological opening
        background = direction * compute_running_minimum(
            np.pad(direction * background, half_window, "edge"), 2 * half_window + 1
        )
    rises = (levels - background) * is_free[indices]
    slow_noise_sd = math.hypot(
        *(2 * noise.estimate_sd_of_mean(4 * stride * 2**n, 0) for n in range(6))
    )
    threshold = max(_NOISE_SDS * slow_noise_sd, 3 * noise.quantum)
    max_height = max((abs(peak.height) for peak in peaks), default=0.0)
    threshold = max(threshold, parameters.NEGLIGIBLE_FRACTION * max_height)
    return [
        int(indices[first + rises[first:end].argmax()])
        for first, end in find_true_runs(rises > threshold)
        if first  # or it is the detector settling
        and stride * rises[first:end].sum() > parameters.NEGLIGIBLE_FRACTION * areas.sum()
    ]
