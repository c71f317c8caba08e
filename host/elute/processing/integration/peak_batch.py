"""Isolated peaks as arrays, so that one NumPy call measures them all.

The last axis of each array is the peak. An axis of two before it is the front, then the tail.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.isolation import IsolatedPeak, RemovalHistory
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.windows import WindowMeans

SIDE_SIGNS = np.array([[-1.0], [1.0]])
TRIAL_HALF_WIDTHS = 2.0 * 1.08 ** np.arange(44)  # distances from an apex to a foot: 2 to 55
_WINDOW_FACTOR = 2.3  # times a trial distance; covers its second difference and the averaging
_MAX_WINDOW_HALF_WIDTHS = _WINDOW_FACTOR * float(TRIAL_HALF_WIDTHS[-1])
_MAX_BATCH_SAMPLES = 300_000  # bounds the memory of the windows
_MAX_BATCH_SIZE = 128  # so that the arrays stay in the processor's cache


class PeakBatch:
    """`peaks`, each with the `means` of the residual trace around it."""

    def __init__(
        self,
        peaks: Sequence[IsolatedPeak],
        means: WindowMeans,
        history: RemovalHistory,
        noise: NoiseModel,
    ) -> None:
        self.peaks = peaks
        self.means = means
        self.history = history
        self.noise = noise
        apexes = [peak.apex for peak in peaks]
        table = np.array([(apex.at, apex.height, apex.left, apex.right) for apex in apexes]).T
        self.positions: Floats = table[0]
        self.heights: Floats = table[1]
        self.half_widths: Floats = table[2:]
        self.widths: Floats = table[2] + table[3]
        self.boxes = np.array([apex.box(noise) for apex in apexes])
        self.bounds: Floats = np.array([peak.bounds for peak in peaks], float).T
        self.ranks = np.array([peak.rank for peak in peaks])

    def find_remnants(self, positions: Floats) -> Floats:
        """Return the maximum signal that earlier removals may have left at `positions`.

        A removed feature that is far wider and lower than the peak is background, and gives 0.
        """
        history = self.history
        ranks = history.find_covering_ranks(positions, self.ranks)
        is_narrow = history.widths[ranks] < parameters.BACKGROUND_RATIO * self.widths
        is_tall = parameters.BACKGROUND_RATIO * history.heights[ranks] > self.heights
        return history.remnants[ranks] * (is_narrow | is_tall)


def iterate_batches(
    peaks: Sequence[IsolatedPeak], history: RemovalHistory, signal: Floats, noise: NoiseModel
) -> Iterator[PeakBatch]:
    """Yield `peaks`, which are in order of rank, in batches of bounded size."""
    windows: list[WindowMeans] = []
    sample_count = 0
    residuals = history.iterate_residuals(signal, [peak.rank for peak in peaks])
    for count, (peak, residual) in enumerate(zip(peaks, residuals, strict=True), 1):
        apex = peak.apex
        front_length = _WINDOW_FACTOR * (apex.at - peak.bounds[0]) + apex.width
        tail_length = _WINDOW_FACTOR * (peak.bounds[1] - apex.at) + apex.width
        start = max(0, int(apex.at - min(_MAX_WINDOW_HALF_WIDTHS * apex.left, front_length)))
        end = int(apex.at + min(_MAX_WINDOW_HALF_WIDTHS * apex.right, tail_length)) + 2
        windows.append(WindowMeans.from_values(residual[start:end], start))
        sample_count += end - start
        is_full = sample_count > _MAX_BATCH_SAMPLES or len(windows) == _MAX_BATCH_SIZE
        if is_full or count == len(peaks):
            members = peaks[count - len(windows) : count]
            yield PeakBatch(members, WindowMeans.stack(windows), history, noise)
            windows = []
            sample_count = 0
