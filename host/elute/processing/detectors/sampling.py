"""Recommended sampling rate and filter for a peak, and the distortion due to a time constant."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtri

from elute.model.study import Plot, PlotSeries, Quantity, Study
from elute.model.trace import Floats
from elute.model.warnings import Code
from elute.processing.signal.emg import compute_log_emg
from elute.processing.signal.gaussian import WIDTH_SDS

# Kadjo (2017) app. F
_POINTS_PER_WIDTH = 15
_POINTS_PER_TIME_CONSTANT = 2
_TARGET_BROADENING_PERCENT = 2
_MAX_BROADENING_PERCENT = 5


class Distortion(NamedTuple):
    wider_percent: float
    lower_percent: float
    asymmetry_5: float
    asymmetry_10: float


def evaluate_filtered_gaussian(z: Floats | float, tail: float) -> Floats:
    """Return a Gaussian of unit height and SD at `z`, after an RC filter of `tail` SDs."""
    return np.asarray(math.sqrt(2 * math.pi) / tail * np.exp(compute_log_emg(z, tail)))


def compute_distortion(time_constant_widths: float) -> Distortion:
    """Return the distortion of a Gaussian by a time constant given in half-height widths."""
    tail = float(np.clip(time_constant_widths * WIDTH_SDS, 1e-3, 1e4))
    options = {"xatol": 1e-9}
    apex = minimize_scalar(
        lambda z: -evaluate_filtered_gaussian(z, tail),
        bounds=(0, 5),
        method="bounded",
        options=options,
    ).x  # type: ignore[call-overload]
    height = float(evaluate_filtered_gaussian(apex, tail))

    def find_half_widths(height_fraction: float) -> tuple[float, float]:
        def compute_excess_height(z: float) -> float:
            return float(evaluate_filtered_gaussian(z, tail)) - height_fraction * height

        return apex - brentq(compute_excess_height, -10, apex), brentq(
            compute_excess_height, apex, 10 + 10 * tail
        ) - apex

    ratios = (back / front for front, back in map(find_half_widths, (0.05, 0.1)))
    return Distortion(
        100 * (sum(find_half_widths(0.5)) / WIDTH_SDS - 1), 100 * (1 - height), *ratios
    )


def recommend_sampling(width_s: float, time_constant_s: float | None) -> Study:
    """Return the sampling rate and filters for a peak of half-height width `width_s`.

    If `time_constant_s` is given, also report the distortion that it causes.
    """
    quantities = {}
    for percent in (95, 99, 99.9):  # Kadjo's one-sided definition of bandwidth
        bandwidth_hz = float(ndtri(percent / 100)) * WIDTH_SDS / (2 * math.pi * width_s)
        key = f"bandwidth_{percent:g}_hz".replace(".", "_")
        quantities[key] = Quantity(
            f"Bandwidth for {percent:g}% of its spectrum", bandwidth_hz, None, "Hz"
        )
    max_time_constant_widths = brentq(
        lambda ratio: compute_distortion(ratio).wider_percent - _TARGET_BROADENING_PERCENT, 0.01, 1
    )
    gaussian_width_s = width_s * math.sqrt((1 + _TARGET_BROADENING_PERCENT / 100) ** 2 - 1)
    rate_hz = max(
        _POINTS_PER_WIDTH / width_s, _POINTS_PER_TIME_CONSTANT / (time_constant_s or math.inf)
    )
    min_rate_hz = 2 * float(quantities["bandwidth_99_9_hz"].value or 0)
    quantities |= {
        "min_rate_hz": Quantity("Minimum sampling rate, for areas", min_rate_hz, None, "Hz"),
        "rate_hz": Quantity("Recommended sampling rate (rate_hz)", rate_hz, None, "Hz"),
        "max_time_constant_s": Quantity(
            "Maximum RC time constant", max_time_constant_widths * width_s, None, "s"
        ),
        "filter_width_s": Quantity(
            "Maximum Gaussian filter width (width_s)", gaussian_width_s, None, "s"
        ),
    }
    tail_s = time_constant_s or max_time_constant_widths * width_s
    warnings = []
    if time_constant_s:
        effect = compute_distortion(time_constant_s / width_s)
        quantities |= {
            "wider_percent": Quantity("Width increase", effect.wider_percent, None, "%"),
            "lower_percent": Quantity("Height decrease", effect.lower_percent, None, "%"),
            "asymmetry_5": Quantity("Asymmetry at 5% height", effect.asymmetry_5),
            "asymmetry_10": Quantity("Asymmetry at 10% height", effect.asymmetry_10),
        }
        if effect.wider_percent > _MAX_BROADENING_PERCENT:
            warnings.append(
                Code.FILTER_TOO_WIDE(
                    f"The time constant widens the peak by {effect.wider_percent:.0f}%. Shorten "
                    "it, or remove its effect with `elute analyze --time-constant-s`."
                )
            )
    sigma_s = width_s / WIDTH_SDS
    tail = float(np.clip(tail_s / sigma_s, 1e-3, 1e4))
    z = np.linspace(-4, 4 + 5 * tail, 600)
    series = [
        PlotSeries("unfiltered", z * sigma_s, np.exp(-(z**2) / 2), "dashed"),
        PlotSeries(
            f"after an RC filter of {tail_s:.3g} s",
            z * sigma_s,
            evaluate_filtered_gaussian(z, tail),
        ),
    ]
    return Study(
        f"Sampling a peak {width_s:g} s wide",
        quantities,
        warnings=tuple(warnings),
        _plots=[Plot("Time (s)", "Height", series)],
        _note=(
            f"Either filter widens the peak by {_TARGET_BROADENING_PERCENT}%. An RC filter causes "
            "tailing; a Gaussian filter preserves symmetry and retention time."
        ),
    )
