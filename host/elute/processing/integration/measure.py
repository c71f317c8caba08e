"""Measures a peak's retention time, height and area, and the area's standard deviation."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration import parameters
from elute.processing.integration.clipping import find_clipped_range
from elute.processing.integration.plan import PeakPlan
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.widths import count_points_above_half

_RAIL_FRACTION = 0.05  # of the height; a top this near the trace's extreme may be clipped
_NOISE_ALLOWANCE_SDS = 4  # a smaller change of the area is noise, not an uncertain baseline

# The polynomial at the apex. Its window grows with the noise, to balance bias and variance.
_WINDOW_FACTOR = 3
_WINDOW_EXPONENT = 0.4
_MAX_WINDOW_WIDTHS = 0.6
_MIN_QUARTIC_POINTS = 8
_MIN_QUARTIC_HEIGHT_SDS = 20
_MAX_APEX_SHIFT = 0.6  # of the half window, from the smoothed maximum
_FINE_GRID = np.linspace(-1, 1, 401)  # where the polynomial's maximum is searched for
_FINE_DESIGN = np.vander(_FINE_GRID, 5)


@dataclass
class MeasuredPeak:
    """A measured peak. Positions are sample indices; height and area have the peak's sign."""

    first: int
    last: int
    apex: float
    height: float
    area: float
    area_sd: float
    code: str
    flags: set[str]
    baseline: Floats  # under each point from first to last
    profile: Floats  # sign-corrected heights over the baseline, without any riders
    noise: float  # the SD of one point
    slow_noise: float  # the SD of white noise with the same power at the peak's width
    less: float = 0.0  # decrease in area with the highest baseline that the trace allows
    more: float = 0.0  # increase in area with the lowest
    overhang: tuple[float, float] = (0.0, 0.0)  # the limits' offsets from `first` and `last`
    is_raised: bool = False  # its baseline may lie on another peak
    is_reported: bool = True
    shape: str | None = None  # if its profile is a fitted curve, and not the trace

    @property
    def limits(self) -> tuple[float, float]:
        return self.first + self.overhang[0], self.last + self.overhang[1]

    @property
    def width(self) -> int:
        """The approximate width at half height, in samples."""
        return count_points_above_half(self.profile, abs(self.height))


def measure_peak(
    peak_plan: PeakPlan,
    profile: Floats,
    noise_model: NoiseModel,
    recorded: Floats,
    rails: tuple[float, float],
) -> MeasuredPeak:
    """Measure `peak_plan`, whose sign-corrected heights are `profile`.

    Clipping is detected in `recorded`, the signal before any blank or filter, whose minimum and
    maximum are `rails`.
    """
    sign = peak_plan.sign
    noise = noise_model.get_density(1, peak_plan.apex.at)
    flags = set(peak_plan.flags)
    recorded_heights = sign * recorded[peak_plan.first : peak_plan.last + 1]
    is_at_rail = sign * rails[sign > 0] - recorded_heights.max() < _RAIL_FRACTION * profile.max()
    if is_at_rail and (
        clipped_range := find_clipped_range(recorded_heights, profile, noise, noise_model.quantum)
    ):
        flags.add("clipped")
        apex, height = (
            sum(clipped_range) / 2,
            float(profile[clipped_range[0] : clipped_range[1] + 1].mean()),
        )
    else:
        apex, height = _fit_apex(profile, peak_plan, noise)

    span = peak_plan.last - peak_plan.first
    # Half of the mean at each foot is in the peak, which cancels the white noise over it.
    white_variance = (
        noise_model.get_density(peak_plan.apex.width / 2, peak_plan.apex.at) ** 2 / span
    )
    slow_variance = max(
        0.0,
        noise_model.estimate_sd_of_mean(span, peak_plan.apex.at) ** 2
        - white_variance * ("V" not in peak_plan.code),
    )
    end_correction = profile[0] * (peak_plan.first - peak_plan.start - 0.5) + profile[-1] * (
        peak_plan.end - peak_plan.last - 0.5
    )
    area = float(profile.sum() + end_correction)
    # The area that may lie beyond the limits.
    tail_area = min(span * peak_plan.lower_by, parameters.TAIL_FRACTION * abs(area))
    area_sd = math.sqrt(span**2 * (slow_variance + peak_plan.level_sd**2) + tail_area**2)
    less = min(span * peak_plan.higher_by, max(area, 0))
    more = span * peak_plan.lower_by
    if is_baseline_uncertain(area, area_sd, less, more):
        # Then all that is under its valleys may be background.
        chord = np.linspace(profile[0], profile[-1], profile.size)
        less = min(max(less, float(np.minimum(chord, profile).sum())), max(area, 0))
    slow_noise = max(noise, noise_model.get_density(peak_plan.apex.width, peak_plan.apex.at))
    return MeasuredPeak(
        peak_plan.first,
        peak_plan.last,
        peak_plan.first + apex,
        sign * height,
        sign * area,
        area_sd,
        peak_plan.code,
        flags,
        peak_plan.baseline.copy(),
        profile,
        noise,
        slow_noise,
        less=less,
        more=more,
        overhang=(peak_plan.start - peak_plan.first, peak_plan.end - peak_plan.last),
        is_raised=peak_plan.is_raised,
    )


def is_retained(peak_plan: PeakPlan, peak: MeasuredPeak) -> bool:
    """Return True if `peak`, measured from `peak_plan`, exceeds its noise or was requested."""
    is_significant = (
        peak_plan.sign * peak.area > parameters.AREA_SDS * peak.area_sd
        and peak_plan.sign * peak.height > 0
    )
    return is_significant or peak_plan.is_forced or "H" in peak_plan.code


def is_baseline_uncertain(
    area: float, area_sd: float, area_decrease: float, area_increase: float
) -> bool:
    """Return True if another allowed baseline changes `area` significantly, beyond its noise."""
    return (
        max(area_decrease, area_increase)
        > parameters.UNCERTAIN_AREA_FRACTION * abs(area) + _NOISE_ALLOWANCE_SDS * area_sd
    )


def _fit_apex(profile: Floats, peak_plan: PeakPlan, noise: float) -> tuple[float, float]:
    """Return the apex's index and height, from a polynomial over a window that grows with noise."""
    apex = peak_plan.apex
    width = 2 * min(apex.left, apex.right)
    window_fraction = min(
        _MAX_WINDOW_WIDTHS, _WINDOW_FACTOR * (noise / apex.height) ** _WINDOW_EXPONENT
    )
    half_window = max(1, round(window_fraction * width))
    radius = half_window // 2
    if "shoulder" in peak_plan.flags:
        top_index = min(max(round(apex.at) - peak_plan.first, 0), profile.size - 1)
        return top_index, float(profile[max(0, top_index - radius) : top_index + radius + 1].mean())
    top_index = int(_compute_box_means(profile, radius).argmax())
    first, last = max(0, top_index - half_window), min(profile.size - 1, top_index + half_window)
    if last - first < 2:
        return top_index, float(profile[top_index])
    is_weak = apex.height < _MIN_QUARTIC_HEIGHT_SDS * noise
    degree = 2 if last - first < _MIN_QUARTIC_POINTS or is_weak else 4
    pseudoinverse, positions, fine_design = _build_polynomial_fit(last - first + 1, degree)
    heights = fine_design @ (pseudoinverse @ profile[first : last + 1])
    is_near_top = np.abs(first + positions - top_index) <= _MAX_APEX_SHIFT * half_window
    best_index = int(np.where(is_near_top, heights, -np.inf).argmax())
    return float(first + positions[best_index]), float(heights[best_index])


def _compute_box_means(values: Floats, radius: int) -> Floats:
    """Return the mean of the `values` within `radius` points of each."""
    size = 2 * radius + 1
    totals = np.zeros(values.size + size)
    totals[radius + 1 : radius + 1 + values.size] = values
    totals.cumsum(out=totals)
    counts = np.minimum(np.arange(radius + 1.0, radius + 1 + values.size), size)
    return (totals[size:] - totals[:-size]) / (counts + counts[::-1] - size)


@lru_cache(maxsize=200)
def _build_polynomial_fit(size: int, degree: int) -> tuple[Floats, Floats, Floats]:
    """Return the pseudoinverse for `size` samples, 401 positions among them, and their design
    matrix.
    """
    design = np.vander(np.arange(size) * (2 / (size - 1)) - 1, degree + 1)
    pseudoinverse = np.linalg.solve(design.T @ design, design.T).astype(float)
    return pseudoinverse, (_FINE_GRID + 1) / 2 * (size - 1), _FINE_DESIGN[:, -degree - 1 :]
