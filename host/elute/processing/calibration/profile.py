"""A peak's baseline-corrected signal, and its width as a function of height."""

import math
from functools import cached_property

import numpy as np
from pydantic import Field

from elute.model.digest import cache_digest
from elute.model.flags import SATURATED
from elute.model.memo import memoize
from elute.model.result import Outline, Peak
from elute.model.trace import Floats
from elute.processing.calibration.record import CalibrationModel
from elute.processing.signal.widths import find_level_crossings
from elute.processing.signal.windows import compute_block_means

_MAX_POINTS = 600
_TOP_FRACTION = 0.9
_LEVEL_COUNT = 80
_MIN_LEVEL_SDS = 5


@cache_digest
class Profile(CalibrationModel):
    """A peak's signal above its baseline, inverted if the peak is negative.

    `top` is the peak's height. If the peak is saturated, it does not indicate the amount.
    """

    start_s: float
    step_s: float = Field(gt=0)
    apex_s: float
    top: float = Field(gt=0)
    saturated: bool
    # front and back valley heights; 0 if baseline-resolved
    valleys: tuple[float, float]
    noise: float = Field(gt=0)  # the SD of one point
    slow_noise: float = Field(gt=0)  # SD of equivalent white noise at the peak's width
    baseline_sd: float = Field(ge=0)
    heights: list[float] = Field(min_length=2, max_length=2 * _MAX_POINTS)

    @cached_property
    def values(self) -> Floats:
        return np.array(self.heights)

    @cached_property
    def times_s(self) -> Floats:
        return self.start_s + self.step_s * np.arange(len(self.heights), dtype=float)

    @property
    def level_sd(self) -> float:
        """The uncertainty in a height at which both flanks are crossed."""
        return math.hypot(self.noise / math.sqrt(2), self.baseline_sd)

    def find_crossings_s(self, levels: Floats) -> tuple[Floats, Floats]:
        """Return the times at which the front and back flanks cross `levels`; NaN if they do
        not.
        """
        front = back = int(np.abs(self.times_s - self.apex_s).argmin())
        if (
            self.saturated
            and (top_indices := np.flatnonzero(self.values >= _TOP_FRACTION * self.top)).size
        ):
            front = int(top_indices[0])
            back = int(top_indices[-1])
        flanks = (self.values[front::-1], self.values[back:])
        distances_s = self.step_s * find_level_crossings(flanks, np.array((levels, levels)), True)
        return self.times_s[front] - distances_s[0], self.times_s[back] + distances_s[1]

    def measure_widths_s(self, height_fractions: tuple[float, ...]) -> Floats:
        """Return the peak's width at each of `height_fractions`."""
        front_s, back_s = self.find_crossings_s(self.top * np.array(height_fractions))
        return back_s - front_s

    @cached_property
    def half_height_width_s(self) -> float:
        return float(self.measure_widths_s((0.5,))[0])

    @cached_property
    def crossing_table(self) -> tuple[Floats, Floats, Floats]:
        """Heights from near the top down to the noise, and their front and back crossing times."""
        top_fraction = _TOP_FRACTION - 0.01 if self.saturated else _TOP_FRACTION
        highest = top_fraction * self.top
        lowest = max(_MIN_LEVEL_SDS * self.level_sd, 1e-5 * self.top)
        levels = np.geomspace(highest, min(lowest, highest / 2), _LEVEL_COUNT)
        return levels, *self.find_crossings_s(levels)

    @cached_property
    def width_tables(self) -> dict[tuple[tuple[int, ...], float], tuple[Floats, Floats]]:
        """The cache of `WidthCalibration`: squared widths and log heights, by flanks and apex."""
        return {}


def build_profile(peak: Peak, outline: Outline) -> Profile:
    """Return the profile of `peak` from its `outline`, block-averaged to at most 600 points."""
    is_saturated = bool(SATURATED & set(peak.flags))
    baseline_sd = (peak.area_sd or 0) / (peak.end_s - peak.start_s)
    return _build_profile(
        outline, peak.rt_s, peak.height, peak.baseline_code, is_saturated, baseline_sd
    )


@memoize
def _build_profile(
    outline: Outline,
    rt_s: float,
    height: float,
    baseline_code: str,
    is_saturated: bool,
    baseline_sd: float,
) -> Profile:
    values = np.sign(height) * (outline.top - outline.baseline)
    step_s = float(outline.time_s[1] - outline.time_s[0])
    block_size = math.ceil(values.size / _MAX_POINTS)
    means = compute_block_means(values, block_size)
    top = abs(height) or 1e-300
    ends = zip((means[:3], means[-3:]), baseline_code, strict=True)
    front, back = (max(0.0, float(np.median(end))) if code == "V" else 0.0 for end, code in ends)
    return Profile(
        start_s=float(outline.time_s[0]) + (block_size - 1) / 2 * step_s,
        step_s=block_size * step_s,
        apex_s=rt_s,
        top=top,
        saturated=is_saturated,
        valleys=(front, back),
        noise=max(outline.noise / math.sqrt(block_size), 1e-7 * top),
        slow_noise=max(outline.slow_noise / math.sqrt(block_size), 1e-7 * top),
        baseline_sd=baseline_sd,
        heights=[float(f"{value:.7g}") for value in means.tolist()],
    )


def measure_response(peak: Peak, profile: Profile, by: str) -> tuple[float, float]:
    """Return the absolute response of `peak` and its SD: the height if `by` is "height", else
    area.
    """
    if by == "height":
        return abs(peak.height), _estimate_height_sd(profile)
    return abs(peak.area), peak.area_sd or 0.0


def _estimate_height_sd(profile: Profile) -> float:
    """Return the height's SD. The apex is a fit to the top points, so is noisier than their
    mean.
    """
    top_point_count = max(1, int(np.count_nonzero(profile.values > 0.8 * profile.top)))
    return math.hypot(profile.noise * min(1, 1.5 / math.sqrt(top_point_count)), profile.baseline_sd)
