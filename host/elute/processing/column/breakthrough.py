"""Breakthrough time of an ion-pairing reagent on an overloaded column (Kadjo 2017, app. G)."""

import math

import numpy as np
from scipy.ndimage import median_filter

from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.study import Plot, PlotSeries, Quantity, Study
from elute.model.trace import Floats
from elute.model.warnings import Code
from elute.processing.column.points import StudyPoints, warn_if_imprecise
from elute.processing.signal.grid import Grid
from elute.processing.signal.least_squares import fit_linear
from elute.processing.signal.noise import estimate_point_noise

_FOOT_HEIGHT_FRACTION = 0.05  # of the front's height
_MIN_DURATION_FRACTION = 0.15  # of the breakthrough time; sample peaks are shorter
_MAX_HALF_HEIGHT_TIME_RATIO = 1.5  # to the breakthrough time; drift rises more slowly
_MIN_HEIGHT_SDS = 60
_MIN_SAFETY_MARGIN = 0.03


def _find_broad_maximum(corrected: Floats) -> tuple[int, float]:
    """Return the index and height of the maximum after a wide median filter removes sample
    peaks.
    """
    smoothed = median_filter(corrected, max(3, corrected.size // 12), mode="nearest")
    return int(smoothed.argmax()), float(smoothed.max())


def _subtract_baseline(signal: Floats) -> Floats:
    """Return `signal` minus a line fitted before its steepest front, signed so the front rises."""
    half_window = max(2, signal.size // 24)
    smoothed = median_filter(signal, 2 * half_window + 1, mode="nearest")
    steps = smoothed[half_window:] - smoothed[:-half_window]
    front = int(np.abs(steps - np.median(steps)).argmax())
    early, late = np.array_split(np.arange(max(4, int(0.8 * front))), 2)
    slope = np.median(signal[late[: early.size]] - signal[early[: late.size]]) / early.size
    detrended = signal - slope * np.arange(signal.size)
    return (detrended - np.median(detrended[early])) * np.sign(steps[front] - np.median(steps))


def find_breakthrough_s(grid: Grid) -> float | None:
    """Return when the largest broad front in `grid` reaches 5% of its height, or None if absent."""
    corrected = _subtract_baseline(median_filter(grid.signal, 5, mode="nearest"))
    apex, height = _find_broad_maximum(corrected)
    if (
        height <= _MIN_HEIGHT_SDS * estimate_point_noise(grid.signal)
        or corrected[apex] < height / 2
    ):
        return None
    below = np.flatnonzero(corrected[:apex] < _FOOT_HEIGHT_FRACTION * height)
    if not below.size:
        return None
    first = int(below[-1])
    end = apex + int(np.append(corrected[apex:] < _FOOT_HEIGHT_FRACTION * height, True).argmax())
    normalised = corrected[first:end] / corrected[first:end].max()
    foot_index = int((normalised >= _FOOT_HEIGHT_FRACTION).argmax())
    above_half = first + np.flatnonzero(normalised >= 0.5)
    time_s = grid.get_time_s(
        first
        + foot_index
        - (normalised[foot_index] - _FOOT_HEIGHT_FRACTION)
        / (normalised[foot_index] - normalised[foot_index - 1])
    )
    is_broad = (
        above_half[-1] == corrected.size - 1
        or above_half.size * grid.step_s > _MIN_DURATION_FRACTION * time_s
    )
    is_steep = grid.get_time_s(int(above_half[0])) < _MAX_HALF_HEIGHT_TIME_RATIO * time_s
    return time_s if is_broad and is_steep else None


def fit_breakthrough(points: StudyPoints, nmol: float | None) -> Study:
    """Fit breakthrough time in minutes (`points.y`) to the log of the amount in nmol
    (`points.x`).

    If `nmol` is given, also predict its breakthrough time and a safe time to divert the flow.
    """
    points.check_levels(2, "the amount of reagent")
    fit = fit_linear([1.0, -np.log10(points.x)], points.y)
    if fit.values[1] <= 1e-3 * points.y.mean():
        raise InputError(
            "the breakthrough time does not decrease with the amount of reagent, so the column "
            "is not overloaded. Use larger amounts; with these, divert before "
            f"{points.y.min():.3g} min."
        )
    quantities = {
        "intercept_min": Quantity("Intercept", *fit.get_parameter(0), "min"),
        "slope_min": Quantity("Decrease per tenfold amount", *fit.get_parameter(1), "min"),
    }
    warnings = [
        *fit.generate_warnings(points.labels, points.y),
        *warn_if_imprecise([*quantities.values()]),
    ]
    if nmol:
        predicted_min, sd = fit.propagate_error(
            lambda values: values[0] - values[1] * math.log10(nmol)
        )
        if not 0.98 * points.x.min() <= nmol <= 1.02 * points.x.max():
            # A smaller amount may not overload the column, and so may elute no later.
            predicted_min = min(predicted_min, float(points.y.max()))
            warnings.append(
                Code.EXTRAPOLATED(
                    f"{nmol:g} nmol is outside the measured range, so its breakthrough time is "
                    "extrapolated. Confirm it with a run."
                )
            )
        scatter = math.sqrt(fit.residuals @ fit.residuals / max(1, fit.residual_dof))
        safe_min = predicted_min - max(
            3 * math.hypot(sd or 0, scatter), _MIN_SAFETY_MARGIN * predicted_min
        )
        if safe_min <= 0:
            raise InputError(
                f"{nmol:g} nmol of reagent could break through immediately. Reduce "
                f"{format_parameter('nmol')}."
            )
        quantities["breakthrough_min"] = Quantity(
            f"Breakthrough of {nmol:g} nmol", predicted_min, sd, "min"
        )
        quantities["divert_s"] = Quantity("Divert by", float(math.floor(60 * safe_min)), None, "s")
    curve_x = points.build_curve_x()
    series = [
        PlotSeries("measured", points.x, points.y, "points"),
        PlotSeries("fitted", curve_x, fit.values[0] - fit.values[1] * np.log10(curve_x)),
    ]
    headings = {"reagent_nmol": ("Reagent", "nmol"), "breakthrough_min": ("Breakthrough", "min")}
    return Study(
        "Reagent breakthrough",
        quantities,
        warnings=tuple(warnings),
        _listing=points.build_listing(headings, points.y - fit.residuals),
        _plots=[Plot("Reagent (nmol)", "Breakthrough (min)", series, "x")],
        _note="t = intercept − slope × log₁₀(nmol), from the sample's injection.",
    )
