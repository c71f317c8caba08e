"""A matched filter that detects a peak below the noise, or bounds the area of an absent one.

The trace is averaged in bins one sigma wide, so that the weights 1 4 6 4 1 match a Gaussian. The
mean of the surrounding bins is subtracted, which also removes any linear baseline.
"""

from array import array
from math import exp, log

from elute_board.standalone.level_arrays import (
    average_within,
    compute_curvature,
    correlate,
    select_percentile,
)
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.standalone.recording import Recording

_WINGS = (3, 8)  # bins on each side; the shorter is less noisy on a wandering baseline
# By wing length: the sigma in bins of the Gaussian that best fits the baseline-corrected filter,
# and its area relative to that for a sigma of one bin.
_BEST_FIT = {3: (0.68, 0.764), 8: (0.9, 0.945)}
_MAX_BINS = const(140)
_MAX_WINDOW_BINS = const(60)
# The sum of the weights, and the sum of their squares.
_WEIGHT_SUM = const(16)
_SQUARED_WEIGHT_SUM = const(70)
_OVERLAP = const(4.353)  # dot product of the weights with a Gaussian of unit area
# The upper limit adds these SDs, and a margin for widths between those that were tried.
_LIMIT_SDS = const(2)
_LIMIT_MARGIN = const(1.2)
_LIMIT_SCALES = const(3)
_DIP_SDS = const(4)  # a neighbour in a wing makes the output negative
_GAUSSIAN_SIGMAS = const(2.507)  # area / (height * sigma)
# Thresholds in noise SDs.
_LIKELY_SDS = const(3.0)
_OBVIOUS_SDS = const(30)
_CORRELATION = const(0.6)  # adjacent outputs share bins, which reduces the degrees of freedom
# An unknown width scales the area's SD, and adds a relative error.
_UNKNOWN_WIDTH_FACTOR = const(1.4)
_WIDTH_ERROR = const(0.05)
_MAX_SMALL_INT = const(0x3FFFFFFF)  # the largest small integer, which is not allocated


class Match:
    """A filter maximum.

    `position` and `sigma` are in samples; `area` and `sd` in levels times samples.
    """

    def __init__(self, position: float, sigma: float, wing: int, area: float, sd: float) -> None:
        self.position = position
        self.sigma = sigma
        self.wing = wing
        self.area = area
        self.sd = sd


class Search:
    """The result of filtering one window.

    `detected` is the best match above the detection threshold. `likely` is the best match that is
    significant against white noise alone, and may be `detected`. `upper_limit` is 0 if the run ends
    within the window. `is_covered` is True if the output is far too large for a buried peak, so an
    unintegrated feature masks the window.
    """

    def __init__(
        self,
        recording: "Recording",
        span: "tuple[int, int]",
        sigma: float,
        scales: int,
        quantum: int,
        peak_ranges: "list[tuple[int, int]]",
        others: "list[Match]",
        false_peaks: float,
    ) -> None:
        # Search the samples in `span` at `scales` widths, doubling from `sigma`. `quantum` is the
        # ADC's resolution, and `false_peaks` the allowed false detection rate. `peak_ranges` holds
        # the limits of integrated peaks, and `others` the weak peaks to subtract.
        self._recording = recording
        self._span = span
        self._peak_ranges = peak_ranges
        self._others = others
        self._quantum = quantum
        self.detected: Match | None = None
        self.likely: Match | None = None
        self.upper_limit = 0.0
        self.is_covered = False
        length = span[1] - span[0]
        step = max(1, round(sigma), length // _MAX_WINDOW_BINS)
        self._margin = 2 * step  # a peak this far outside the window can still hide one inside
        # The detection threshold in SDs: the Gaussian tail for this many positions and widths.
        self._threshold = (2 * log((length / step + scales) / (4 * false_peaks) + 10)) ** 0.5
        self._best_sds = self._threshold
        self._likely_sds = _LIKELY_SDS
        self._matches: list[Match] = []
        previous_step = max(1, step // 2)
        levels = self._bin(previous_step)[1]
        for scale in range(scales):
            compute_curvature(levels, levels[1:], levels[2:], len(levels) - 2)
            # A bin's minimum SD: white noise, from the second differences (variance 6 times a
            # bin's) at `previous_step`, or else quantization noise (variance `quantum`**2 / 12).
            floor = max(
                _estimate_sd(levels[:-2]) * (previous_step / step / 6) ** 0.5,
                quantum / (12 * step) ** 0.5,
            )
            start, levels = self._bin(step)
            limits = [self._filter(levels, start, step, wing, floor) for wing in _WINGS]
            if scale < _LIMIT_SCALES and any(limits) and span[1] <= recording.size:
                self.upper_limit = max(self.upper_limit, min(filter(None, limits)))
            previous_step = step
            step = 2 * step
        if self.detected:
            self.detected = self._refine(self.detected)

    def _refine(self, best: Match) -> Match:
        # Return `best` refined by parabolic interpolation between the widths that were tried.
        nearby = [
            match
            for match in self._matches
            if match.wing == best.wing and abs(match.position - best.position) < 1.5 * best.sigma
        ]
        fits = {match.sigma: match.area / match.sigma**0.5 for match in nearby}
        sigma = max(
            (trial_sigma for trial_sigma in fits if 0.5 <= trial_sigma / best.sigma <= 2),
            key=lambda s: fits[s],
        )
        fit = fits[sigma]
        narrow = fits.get(sigma / 2)
        wide = fits.get(2 * sigma)
        if narrow and wide and fit > max(narrow, wide):
            shift = (wide - narrow) / (2 * (2 * fit - narrow - wide))
            sigma = sigma * 2**shift
            fit = fit + (wide - narrow) * shift / 4
        sigma_factor, area_factor = _BEST_FIT[best.wing]
        area = area_factor * fit * sigma**0.5
        sd = _UNKNOWN_WIDTH_FACTOR * area_factor * best.sd * (sigma / best.sigma) ** 0.5
        sd = (sd * sd + (_WIDTH_ERROR * area) ** 2) ** 0.5
        return Match(best.position, sigma_factor * sigma, best.wing, area, sd)

    def _bin(self, step: int) -> "tuple[int, array[int]]":
        # Return the start and means of bins of `step` samples around the window, minus `others`.
        size = self._recording.size
        count = min(_MAX_BINS, size // step)
        start = max(0, min(sum(self._span) // 2 - count * step // 2, size - count * step))
        levels = self._recording.get_levels(start, step, count)
        for other in self._others:
            middle = (other.position - start) / step - 0.5
            variance = (other.sigma / step) ** 2 + 1 / 12  # binning adds 1/12
            height = other.area / step / (6.283 * variance) ** 0.5  # 6.283 is 2 pi
            radius = 3.5 * variance**0.5 + 1
            for index in range(max(0, int(middle - radius)), min(count, int(middle + radius) + 1)):
                levels[index] -= round(height * exp(-((index - middle) ** 2) / variance / 2))
        return start, levels

    def _filter(
        self, levels: "array[int]", start: int, step: int, wing: int, floor: float
    ) -> float:
        # Filter `levels`, record any match, and return an upper limit, or 0 if the run is too
        # short. The bins are `step` samples wide from sample `start`. `floor` is a bin's minimum
        # SD.
        width = 2 * wing + 1
        span = self._span
        outputs = array("i", bytes(4 * max(0, len(levels) - 2 * wing)))
        correlate(levels, outputs, len(outputs), wing)
        start += wing * step + step // 2
        first = max(0, -((start + step + self._margin - span[0]) // step))
        end = min(len(outputs), (span[1] + self._margin + step - start) // step + 1)
        if first >= end:
            return 0
        free_indices = list(range(first, end))
        for low, high in self._peak_ranges:
            if low - 2 * step < start + end * step and start + first * step < high + 2 * step:
                free_indices = [
                    index
                    for index in free_indices
                    if not low - 2 * step < start + index * step < high + 2 * step
                ]
        max_index = max(free_indices, key=lambda n: outputs[n]) if free_indices else -wing - 2
        output = max(0, outputs[max_index]) if free_indices else 0
        white_noise_sd = (
            floor * (width * (width * _SQUARED_WEIGHT_SUM - _WEIGHT_SUM * _WEIGHT_SUM)) ** 0.5
        )
        noise_outputs = outputs[:]
        if output > _LIKELY_SDS * white_noise_sd:  # exclude the peak from the noise estimate
            noise_outputs = (
                outputs[: max(0, max_index - wing - 1)] + outputs[max_index + wing + 2 :]
            )
        # Inflate a noise estimate from few bins, as in Student's t.
        margin = 1 + _CORRELATION * (self._threshold**2 + 1) / (len(noise_outputs) + 1)
        sd = max(white_noise_sd, margin * _estimate_sd(noise_outputs))
        area_per_output = step / (_OVERLAP * width - _WEIGHT_SUM)
        if output > max(_OBVIOUS_SDS * sd, 4 * self._quantum * step / area_per_output):
            self.is_covered = True
        elif output and (peak := _fit_parabola(outputs, max_index, sd)):
            position = start + peak[0] * step
            if span[0] <= position <= span[1]:
                match = Match(position, step, wing, peak[1] * area_per_output, sd * area_per_output)
                self._add_match(match, peak[1] / white_noise_sd)
        covers_window = start <= span[0] and span[1] <= start + (len(outputs) - 1) * step
        is_clear = len(free_indices) == end - first and min(outputs[first:end]) > -_DIP_SDS * sd
        observed_area = (
            output * area_per_output if covers_window and is_clear else self._bound_area(step, wing)
        )
        return float((observed_area + _LIMIT_SDS * sd * area_per_output) * _LIMIT_MARGIN)

    def _add_match(self, match: Match, white_sds: float) -> None:
        # Record `match`, whose height is `white_sds` white noise SDs, and update the best matches.
        self._matches.append(match)
        if match.area / match.sd > self._best_sds:
            self.detected = match
            self._best_sds = match.area / match.sd
        if white_sds > self._likely_sds:
            self.likely = match
            self._likely_sds = white_sds

    def _bound_area(self, step: int, wing: int) -> float:
        # Return the largest area that fits under the trace in the window. This bound is used where
        # a neighbour or an end of the run invalidates the filter.
        recording = self._recording
        (first, last) = self._span
        first = max(0, first)
        last = min(last, recording.size)
        count = max(1, min(step, last - first))
        inside = recording.get_levels(first, count, (last - first - 1) // count)
        start = max(0, first - wing * step)
        end = min(last + wing * step, recording.size - step)
        surrounding = recording.get_levels(start, step, len(range(start, end, step)))
        highest = max(
            recording.get_level(max(0, last - count), count), max(inside or (-_MAX_SMALL_INT,))
        )
        return _GAUSSIAN_SIGMAS * step * max(0, highest - min(surrounding or (highest,)))


def _fit_parabola(outputs: "array[int]", top: int, sd: float) -> "tuple[float, float] | None":
    # Return the position and height of a parabola at `outputs[top]`. Return None for a baseline
    # step, which has an adjacent dip of similar size.
    if not 0 < top < len(outputs) - 1:
        return None
    before, output, after = outputs[top - 1 : top + 2]
    shift = (after - before) / (2 * max(1, 2 * output - before - after))
    if abs(shift) > 0.5 or min(outputs[max(0, top - 4) : top + 5]) < -0.55 * output - 2.5 * sd:
        return None
    return top + shift, output + (after - before) * shift / 4


def _estimate_sd(values: "array[int]") -> float:
    # Return the SD of `values` about zero, excluding outliers. This overwrites `values`.
    if not values:
        return 0
    clip_limit = min(7 * select_percentile(values, len(values)), 2 * _MAX_SMALL_INT)  # 3.7 SDs
    # For Gaussian noise the SD is 1.25 times the mean magnitude, and slightly more after clipping.
    return 1.26 * average_within(values, len(values), clip_limit)
