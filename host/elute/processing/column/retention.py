"""Retention as a function of temperature, eluent strength and column load."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.constants import R, zero_Celsius
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp

from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.study import Plot, PlotSeries, Quantity, Study
from elute.model.trace import Floats
from elute.model.warnings import Code
from elute.processing.column.points import StudyPoints, warn_if_imprecise
from elute.processing.signal.least_squares import LeastSquaresFit, fit_curve, fit_linear

_MIN_CURVATURE = 0.02  # in ln k; less is negligible even if significant
_CHARGE_TOLERANCE = 0.25
_LOG_CONSTANT_BOUNDS = (-3, 8)
MAX_COMPLEXES = 6


def _has_curvature(x: Floats, y: Floats) -> bool:
    """Return True if `y` against `x` has a significant quadratic term."""
    if np.unique(x).size < 4:
        return False
    scaled = (2 * x - x.min() - x.max()) / np.ptp(x)
    curvature, sd = fit_linear([1.0, scaled, scaled**2], y).get_parameter(2)
    return abs(curvature) > max(_MIN_CURVATURE, 2 * (sd or 0))


def fit_vant_hoff(points: StudyPoints, is_volume: bool, phase_divisor: float | None) -> Study:
    """Fit enthalpy and entropy to retention (`points.y`) against temperature in K (`points.x`).

    Retention is the corrected volume if `is_volume`, else k. Divided by `phase_divisor` (the
    stationary phase's volume, or the phase ratio), it is the distribution constant.
    """
    points.check_levels(2, "the temperature")
    inverse = 1 / points.x
    log_y = np.log(points.y)
    fit = fit_linear([1.0, inverse], log_y)
    enthalpy = Quantity(
        "Enthalpy", *fit.propagate_error(lambda parameters: -R * parameters[1] / 1000), "kJ/mol"
    )
    entropy = fit.propagate_error(
        lambda parameters: R * (parameters[0] - math.log(phase_divisor or 1))
    )
    quantities = {
        "enthalpy_kj_per_mol": enthalpy,
        "entropy_j_per_mol_k": Quantity(
            "Entropy" if phase_divisor else "Entropy, apparent", *entropy, "J/(mol·K)"
        ),
    }
    warnings = [
        *fit.generate_warnings(points.labels, np.ones(log_y.size)),
        *warn_if_imprecise([enthalpy]),
    ]
    if _has_curvature(inverse, log_y):
        warnings.append(
            Code.LACK_OF_FIT(
                "The van 't Hoff plot is curved, so the enthalpy is a mean over the temperature "
                "range."
            )
        )
    name, unit = ("Corrected volume", "mL") if is_volume else ("k", "")
    phase_parameter = format_parameter("stationary_ml" if is_volume else "phase_ratio")
    series = [
        PlotSeries("measured", 1000 * inverse, log_y, "points"),
        PlotSeries(
            "fitted",
            1000 / points.build_curve_x(),
            fit.values[0] + fit.values[1] / points.build_curve_x(),
        ),
    ]
    headings = {
        "temperature_c": ("Temperature", "°C"),
        "volume_ml" if is_volume else "k": (name, unit),
    }
    note = "ln K = −ΔH/RT + ΔS/R, for transfer from the mobile to the stationary phase."
    if not phase_divisor:
        note += f" Without {phase_parameter}, the entropy is offset by R times its logarithm."
    in_celsius = points._replace(x=points.x - zero_Celsius)
    return Study(
        "Van 't Hoff",
        quantities,
        warnings=tuple(warnings),
        _listing=in_celsius.build_listing(headings, np.exp(log_y - fit.residuals)),
        _plots=[Plot("1000/T (1/K)", "ln (V′/mL)" if is_volume else "ln k", series)],
        _note=note,
    )


def _compute_log_species_ratios(log_constants: Floats, molar: Floats) -> Floats:
    """Return the log of each complex's ratio to the free ion (Kadjo 2017, eq. D1 and D2)."""
    overall = math.log(10) * np.cumsum([0, *log_constants])
    return overall[:, None] + np.arange(overall.size)[:, None] * np.log(molar)


def fit_ion_charge(
    points: StudyPoints, eluent_charge: int, charge: int | None, complexes: int
) -> Study:
    """Fit an ion's charge to k (`points.y`) against eluent concentration in mM (`points.x`).

    The eluent ion has `eluent_charge` and a singly charged counter-ion. Given the free ion's
    `charge`, also fit the formation constants of `complexes` successive complexes.
    """
    points.check_levels(2 + complexes, "the eluent's concentration")
    log_k = np.log(points.y)
    curve_x = points.build_curve_x()
    line = fit_linear([1.0, np.log(points.x)], log_k)
    apparent_charge, sd = line.propagate_error(lambda values: -eluent_charge * values[1])
    quantities = {"charge": Quantity("Mean charge" if complexes else "Charge", apparent_charge, sd)}
    fit = line
    curve = np.exp(line.values[0]) * curve_x ** line.values[1]
    plots = []
    warnings = []
    if complexes and charge:

        def predict_log_k(values: Floats, eluent_mm: Floats) -> Floats:
            """Return ln k. Its slope is -effective charge / `eluent_charge` (Kadjo eq. D3)."""
            log_total_species = logsumexp(
                _compute_log_species_ratios(values[1:], eluent_charge * eluent_mm / 1000), axis=0
            )
            return values[0] + (log_total_species - charge * np.log(eluent_mm)) / eluent_charge

        fit = _fit_complexes(predict_log_k, points, eluent_charge, complexes)
        curve = np.exp(predict_log_k(fit.values, curve_x))
        for step in range(1, complexes + 1):
            value, constant_sd = fit.get_parameter(step)
            quantities[f"log_k{step}"] = Quantity(f"log K{step}, per M", value, constant_sd)
            molar = eluent_charge * points.x / 1000
            if (constant_sd or 0) > 0.3 or not -1.5 < value + np.log10(
                molar.max()
            ) < 1.5 + np.log10(molar.max() / molar.min()):
                warnings.append(
                    Code.IMPRECISE(
                        f"log K{step} is poorly determined. Widen the eluent range, or fit "
                        "fewer complexes."
                    )
                )
        effective = -eluent_charge * np.gradient(np.log(curve), np.log(curve_x))
        plots.append(
            Plot("Eluent (mM)", "Effective charge", [PlotSeries("", curve_x, effective)], "x")
        )
    elif apparent_charge <= 0:
        warnings.append(
            Code.LACK_OF_FIT(
                "Retention does not decrease with eluent concentration, so the mechanism is not "
                "ion exchange."
            )
        )
    elif _has_curvature(np.log(points.x), log_k):
        warnings.append(
            Code.LACK_OF_FIT(
                "The log-log plot is curved, so the effective charge varies with eluent "
                f"concentration. Try {format_parameter('complexes')}."
            )
        )
    elif abs(apparent_charge - round(apparent_charge)) > max(_CHARGE_TOLERANCE, 2 * (sd or 0)):
        warnings.append(
            Code.LACK_OF_FIT(
                f"The charge is not an integer. Check {format_parameter('eluent_charge')} and the "
                "dead time. The ion may also be partly protonated or complexed."
            )
        )
    warnings += fit.generate_warnings(points.labels, np.ones(log_k.size))
    series = [
        PlotSeries("measured", points.x, points.y, "points"),
        PlotSeries("fitted", curve_x, curve),
    ]
    note = "The slope of log k against log eluent is minus the ion's charge over the eluent's."
    if complexes:
        note += " Each complex with the eluent's counter-ion reduces the charge by one."
    return Study(
        "Ion charge",
        quantities,
        warnings=(*warnings, *warn_if_imprecise([quantities["charge"]])),
        _listing=points.build_listing(
            {"eluent_mm": ("Eluent", "mM"), "k": ("k", "")}, np.exp(log_k - fit.residuals)
        ),
        _plots=[Plot("Eluent (mM)", "k", series, "xy"), *plots],
        _note=note,
    )


def _fit_complexes(
    model: Callable[[Floats, Floats], Floats], points: StudyPoints, eluent_charge: int, count: int
) -> LeastSquaresFit:
    """Fit `count` log formation constants to `points`, from a grid of starting values."""
    log_k = np.log(points.y)
    central_log_constant = -math.log10(eluent_charge * np.median(points.x) / 1000)
    starts = []
    for shift, step in itertools.product((-1, 0, 1, 2), (0.3, 1.2)):
        constants = central_log_constant + shift + step * ((count - 1) / 2 - np.arange(count))
        start = np.array(
            [0, *constants.clip(_LOG_CONSTANT_BOUNDS[0] + 0.1, _LOG_CONSTANT_BOUNDS[1] - 0.1)]
        )
        starts.append([float(np.mean(log_k - model(start, points.x))), *start[1:].tolist()])
    low, high = (
        [sign * np.inf, *[bound] * count]
        for sign, bound in zip((-1, 1), _LOG_CONSTANT_BOUNDS, strict=True)
    )
    return fit_curve(lambda values: model(values, points.x), starts, log_k, None, (low, high))


def fit_isotherm(points: StudyPoints, unit: str) -> Study:
    """Fit a Langmuir isotherm to k (`points.y`) against mean concentration (`points.x`, in
    `unit`).

    Under FM injection, k is the isotherm's slope at that concentration.
    """
    points.check_levels(2, "the load")
    max_concentration = float(points.x.max())
    max_k = float(points.y.max())
    if points.x.min() < 0:
        raise InputError(f"the concentration {points.x.min():g} is negative. Correct it.")

    def predict_k(values: Floats, concentrations: Floats) -> Floats:
        return values[0] * max_k / (1 + values[1] * concentrations / max_concentration) ** 2

    fit = fit_curve(
        lambda parameters: predict_k(parameters, points.x),
        [(1, 0.3)],
        points.y,
        None,
        ((0, -0.99), (np.inf, np.inf)),
        allow_relative_errors=True,
    )
    affinity = Quantity(
        "Affinity, b",
        *fit.propagate_error(lambda parameters: parameters[1] / max_concentration),
        f"per {unit}" if unit else "",
    )
    curvature, curvature_sd = fit.get_parameter(1)
    is_saturating = curvature > max(0.01, 2 * (curvature_sd or 0))
    capacity, capacity_sd = (
        fit.propagate_error(
            lambda parameters: parameters[0] * max_k * max_concentration / parameters[1]
        )
        if is_saturating
        else (None, None)
    )
    quantities = {
        "k0": Quantity(
            "k at zero load", *fit.propagate_error(lambda parameters: parameters[0] * max_k)
        ),
        "b": affinity,
        "capacity": Quantity("Capacity per dead volume", capacity, capacity_sd, unit),
    }
    warnings = [*fit.generate_warnings(points.labels, points.y, tolerance=0.015)]
    if is_saturating:
        warnings += warn_if_imprecise([quantities["capacity"]])
    elif curvature < -max(0.01, 2 * (curvature_sd or 0)):
        warnings.append(
            Code.LACK_OF_FIT(
                "Retention increases with the load, so the isotherm is not Langmuir and has no "
                "saturation capacity."
            )
        )
    elif np.ptp(points.y) > 0.1 * max_k:
        warnings.append(
            Code.IMPRECISE(
                "Saturation capacity cannot be estimated. Add runs at more concentrations, "
                "including low ones."
            )
        )
    else:
        warnings.append(
            Code.IMPRECISE(
                "Saturation capacity cannot be estimated, because retention is nearly constant. "
                "Add runs at higher concentrations."
            )
        )
    curve_x = np.linspace(0, max_concentration, 200)
    order = points.x.argsort()
    adsorbed = curve_x * fit.values[0] * max_k / (1 + fit.values[1] * curve_x / max_concentration)
    initial_adsorbed = float(np.interp(points.x[order[0]], curve_x, adsorbed))
    integrated = initial_adsorbed + cumulative_trapezoid(
        points.y[order], points.x[order], initial=0
    )
    unit_suffix = f" ({unit})" if unit else ""
    slopes = [
        PlotSeries("measured", points.x, points.y, "points"),
        PlotSeries("Langmuir", curve_x, predict_k(fit.values, curve_x)),
    ]
    amounts = [
        PlotSeries("integrated k", points.x[order], integrated, "points"),
        PlotSeries("Langmuir", curve_x, adsorbed),
    ]
    return Study(
        "Isotherm",
        quantities,
        warnings=tuple(warnings),
        _listing=points.build_listing(
            {"concentration": ("Concentration", unit), "k": ("k", "")}, points.y - fit.residuals
        ),
        _plots=[
            Plot(f"Concentration{unit_suffix}", "k", slopes, from_zero=True),
            Plot(
                f"Concentration{unit_suffix}",
                f"Adsorbed per dead volume{unit_suffix}",
                amounts,
                from_zero=True,
            ),
        ],
        _note="Adsorbed amount = k₀ c/(1 + b c). With FM injection, k is its slope: k₀/(1 + b c)².",
    )
