"""Van Deemter fits, and the plate count needed for a resolution."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar, nnls

from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.study import Plot, PlotSeries, Quantity, Study, StudyTable
from elute.model.trace import Floats
from elute.model.warnings import Code, CodedWarning
from elute.processing.column.points import StudyPoints, warn_if_imprecise
from elute.processing.signal.least_squares import (
    LeastSquaresFit,
    compute_mean_and_sd,
    fit_curve,
    fit_linear,
)

_OPTIMUM_SEARCH_FACTOR = 30  # the optimum is sought this many times beyond the measured velocities


class VanDeemterUnits(NamedTuple):
    velocity: str = ""
    height: str = ""

    def format_term_unit(self, power: float) -> str:
        """Return the unit of a plate height divided by a velocity to `power`."""
        if (self.velocity, power) == (f"{self.height}/s", 1):
            return "s"
        if (self.velocity, power) == (f"{self.height}/s", -1):
            return f"{self.height}²/s"
        suffix = {0: "", -1: f"·{self.velocity}", 1: f" per {self.velocity}"}[round(power)]
        return self.height + suffix if self.height and self.velocity else ""


def compute_injection_plate_height(
    velocity: Floats, k: Floats, length: Floats, injection_s: float
) -> Floats:
    """Return the plate height due to an injection of duration `injection_s`.

    Its variance is t²/36 (Villalanti 1980, app. A). `velocity` is in units of the column `length`
    per second, and `k` is the retention factor.
    """
    return (injection_s / 6 * velocity / (1 + k)) ** 2 / length


def _evaluate_van_deemter(terms: Floats, u: Floats) -> Floats:
    return terms[0] + terms[1] / u + terms[2] * u


def _evaluate_coupled(terms: Floats, u: Floats) -> Floats:
    a, b, c, c_m = terms
    return a / (1 + c_m / np.sqrt(u)) + b / u + c * u + c_m * np.sqrt(u)


def _fit_coupled(points: StudyPoints, column_heights: Floats) -> tuple[LeastSquaresFit, Floats]:
    """Return a fit of the coupled equation, and the scales by which to multiply its parameters.

    All terms but Cm are linear, so the starting values come from a scan over Cm.
    """
    u = points.x
    median_u = float(np.median(points.x))
    root = np.sqrt(points.x)
    scales = float(column_heights.min()) * np.array(
        [1, median_u, 1 / median_u, 1 / math.sqrt(median_u)]
    )
    trials = []
    for c_m in scales[3] * np.geomspace(1e-3, 1.5, 40):
        design = np.column_stack((1 / (1 + c_m / root), 1 / u, u)) * scales[:3]
        terms, residual_norm = nnls(design, column_heights - c_m * root)
        trials.append((residual_norm, [*np.maximum(terms, 1e-6), c_m / scales[3]]))
    starts = [start for _, start in sorted(trials)[:4]]
    fit = fit_curve(
        lambda parameters: _evaluate_coupled(parameters * scales, u),
        starts,
        column_heights,
        points.sds,
        (0, np.inf),
        allow_relative_errors=True,
    )
    return fit, scales


def fit_van_deemter(
    points: StudyPoints, units: VanDeemterUnits, coupled: bool, injection_heights: Floats | None
) -> Study:
    """Fit plate height (`points.y`) against velocity (`points.x`), both in `units`.

    `coupled` selects the coupled equation. `injection_heights`, if given, are subtracted first.
    """
    points.check_levels(4 if coupled else 3, "the velocity")
    u = points.x
    column_heights = points.y - (0 if injection_heights is None else injection_heights)
    if column_heights.min() <= 0:
        raise InputError(
            "the injection alone would be wider than the peak in "
            f"{points.labels[int(column_heights.argmin())]}. Check "
            f"{format_parameter('injection_s')}, the time that the sample takes to enter the "
            "column."
        )
    if coupled:
        fit, scales = _fit_coupled(points, column_heights)
    else:
        fit = fit_linear([1.0, 1 / u, u], column_heights, points.sds, allow_relative_errors=True)
        scales = np.ones(3)

    def predict_height(values: Floats, velocities: Floats) -> Floats:
        return (_evaluate_coupled if coupled else _evaluate_van_deemter)(
            values * scales, velocities
        )

    def estimate_term(index: int) -> tuple[float, float | None]:
        return fit.propagate_error(lambda values: values[index] * scales[index])

    quantities = {
        "a": Quantity("A, eddy diffusion", *estimate_term(0), units.format_term_unit(0)),
        "b": Quantity("B, longitudinal diffusion", *estimate_term(1), units.format_term_unit(-1)),
        "c": Quantity("C, mass transfer", *estimate_term(2), units.format_term_unit(1)),
    }
    if coupled:
        quantities["c_m"] = Quantity("Cm, mass transfer in the mobile phase", *estimate_term(3))
    optimum_u, min_height = _find_optimum(fit, predict_height, u, coupled)
    quantities["u_opt"] = Quantity("Optimum velocity", *optimum_u, units.velocity)
    quantities["h_min"] = Quantity("Minimum plate height", *min_height, units.height)
    curve_x = points.build_curve_x()
    terms = fit.values * scales
    series = [PlotSeries("measured", u, points.y, "points")]
    if injection_heights is not None:
        injection_percent = 100 * float((injection_heights / points.y).max())
        quantities["injection_percent"] = Quantity(
            "Maximum injection contribution", injection_percent, None, "%"
        )
        series.append(PlotSeries("corrected for injection", u, column_heights, "points"))
    series.append(PlotSeries("fitted", curve_x, predict_height(fit.values, curve_x)))
    if not coupled:
        parts = {
            "A": np.full(curve_x.size, terms[0]),
            "B/u": terms[1] / curve_x,
            "C u": terms[2] * curve_x,
        }
        series += [PlotSeries(label, curve_x, part, "dashed") for label, part in parts.items()]
    headings = {
        "velocity": ("Velocity", units.velocity),
        "plate_height": ("Plate height", units.height),
    }
    x_label, y_label = (f"{title} ({unit})" if unit else title for title, unit in headings.values())
    return Study(
        "Van Deemter",
        quantities,
        warnings=(
            *_generate_warnings(quantities, u),
            *fit.generate_warnings(points.labels, points.y),
            *warn_if_imprecise(
                [quantity for key, quantity in quantities.items() if key != "a" or coupled]
            ),
        ),
        _listing=points.build_listing(headings, points.y - fit.residuals),
        _plots=[Plot(x_label, y_label, series, from_zero=True)],
        _note="H = A/(1 + Cm/√u) + B/u + C u + Cm √u." if coupled else "H = A + B/u + C u.",
    )


def _find_optimum(
    fit: LeastSquaresFit,
    predict_height: Callable[[Floats, Floats], Floats],
    u: Floats,
    coupled: bool,
) -> tuple[tuple[float | None, float | None], tuple[float | None, float | None]]:
    """Return the optimum velocity and the minimum plate height, each with its SD, or Nones."""
    log_bounds = (
        math.log(u.min() / _OPTIMUM_SEARCH_FACTOR),
        math.log(u.max() * _OPTIMUM_SEARCH_FACTOR),
    )

    def find_best_velocity(values: Floats) -> float:
        if not coupled:
            return math.sqrt(values[1] / values[2]) if min(values[1:]) > 0 else math.nan

        def compute_height(log_u: float) -> float:
            return float(predict_height(values, np.exp([log_u]))[0])

        log_estimate = minimize_scalar(compute_height, bounds=log_bounds, method="bounded").x
        low, middle, high = (compute_height(log_estimate + step) for step in (-0.01, 0, 0.01))
        # A final parabolic step keeps the result smooth for finite-difference SDs.
        return math.exp(
            log_estimate + 0.005 * (low - high) / ((low - 2 * middle + high) or math.inf)
        )

    if not log_bounds[0] + 0.1 < math.log(find_best_velocity(fit.values)) < log_bounds[1] - 0.1:
        return (None, None), (None, None)
    return fit.propagate_error(find_best_velocity), fit.propagate_error(
        lambda parameters: float(
            predict_height(parameters, np.array([find_best_velocity(parameters)]))[0]
        )
    )


def _generate_warnings(quantities: dict[str, Quantity], u: Floats) -> Iterator[CodedWarning]:
    best_velocity = quantities["u_opt"].value
    a = quantities["a"]
    if not isinstance(best_velocity, float):
        yield Code.EXTRAPOLATED(
            "The plate height has no minimum near the measured velocities. Add runs at lower and "
            "higher flow rates."
        )
    elif not u.min() <= best_velocity <= u.max():
        side = "lower" if best_velocity < u.min() else "higher"
        yield Code.EXTRAPOLATED(
            "The optimum velocity is outside the measured range, so it is extrapolated. Add runs "
            f"at {side} flow rates."
        )
    min_height = quantities["h_min"].value
    if isinstance(a.value, float) and a.value < -2 * (a.sd or 0) - 1e-6 * abs(
        float(min_height or 0)
    ):
        yield (
            Code.LACK_OF_FIT(
                "The A term is negative, which is not physical. Extra-column broadening may "
                f"increase with the flow rate. Specify {format_parameter('injection_s')}, or try "
                f"{format_parameter('coupled', True)}."
            )
        )


class PeakPair(NamedTuple):
    """Two adjacent peaks. `relative_separation` is their time difference over the later time."""

    label: str | None
    relative_separation: float
    plates: float | None = None
    length_m: float | None = None
    resolution: float | None = None  # as measured


def compute_relative_separation(selectivity: float, k: float) -> float:
    """Return a pair's relative separation from `selectivity` and the later peak's `k`."""
    return (selectivity - 1) / selectivity * k / (1 + k)


def compute_plates_needed(pairs: Sequence[PeakPair], resolution: float) -> Study:
    """Return the plate count that gives `resolution`, averaged over the replicate `pairs`."""
    needed = [(4 * resolution / pair.relative_separation) ** 2 for pair in pairs]
    mean, sd = compute_mean_and_sd(needed)
    quantities = {
        "resolution": Quantity("Target resolution", resolution),
        "plates_needed": Quantity("Plates needed", mean, sd),
    }
    plates = mean * np.geomspace(0.05, 3, 100)
    series = [
        PlotSeries("calculated", plates, resolution * np.sqrt(plates / mean)),
        PlotSeries("needed", np.array([mean]), np.array([resolution]), "points"),
    ]
    if measured_pairs := [
        (pair, plates_needed)
        for pair, plates_needed in zip(pairs, needed, strict=True)
        if pair.plates
    ]:
        measured_plates = np.array([pair.plates for pair, _ in measured_pairs], dtype=float)
        measured_resolutions = np.array(
            [
                pair.resolution or math.sqrt(pair.plates or 0) / 4 * pair.relative_separation
                for pair, _ in measured_pairs
            ]
        )
        quantities["plates"] = Quantity(
            "Current plates", *compute_mean_and_sd(measured_plates.tolist())
        )
        quantities["resolution_now"] = Quantity(
            "Current resolution", *compute_mean_and_sd(measured_resolutions.tolist())
        )
        series.append(PlotSeries("current", measured_plates, measured_resolutions, "points"))
        if lengths_m := [
            pair.length_m * plates_needed / pair.plates
            for pair, plates_needed in measured_pairs
            if pair.length_m and pair.plates
        ]:
            quantities["length_m"] = Quantity("Length needed", *compute_mean_and_sd(lengths_m), "m")
    rows = [
        {"pair": pair.label, "plates": pair.plates, "plates_needed": plates_needed}
        for pair, plates_needed in zip(pairs, needed, strict=True)
    ]
    headings = {"pair": ("Pair", ""), "plates": ("Plates", ""), "plates_needed": ("Needed", "")}
    return Study(
        "Plates for a resolution",
        quantities,
        warnings=tuple(warn_if_imprecise(list(quantities.values()))),
        _listing=StudyTable("Pairs", headings, rows),
        _plots=[Plot("Plates", "Resolution", series, from_zero=True)],
        _note=(
            "Resolution = (√N/4) ((α − 1)/α) (k/(1 + k)), for Gaussian peaks. Tailing peaks need "
            "more plates. Both peaks are assumed to be as wide as the later one, which is "
            "conservative."
        ),
    )
