"""A ring-disk conductance probe: how deep the liquid must be, and its cell constant.

Kadjo (2017) app. A. Laplace's equation is solved on the cylinder under the probe, whose side and
floor are insulators, by Galerkin's method on its Bessel modes.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.study import Plot, PlotSeries, Quantity, Study, StudyTable
from elute.model.trace import Floats
from elute.model.warnings import Code
from elute.processing.signal.least_squares import fit_curve

_PANELS = 24
_MODES = 6000
_MAX_DIMENSION_RATIO = 30
_SAFE_CONDUCTANCE_FRACTION = 0.99
_UM_PER_CM = 1e4


class RingDiskProbe:
    """A probe model, with lengths in outer radii. Electrodes are meshed finer towards their
    edges.
    """

    def __init__(self, disk: float, gap: float) -> None:
        """`disk` is the disk's radius, and `gap` the width of the insulator around it."""
        graded_mesh = np.sin(np.linspace(0, math.pi / 2, _PANELS + 1))
        edges = disk * graded_mesh, 1 - (1 - disk - gap) * graded_mesh[::-1]
        self._roots = jn_zeros(1, _MODES)
        mode_integrals = (
            np.diff(radii[:, None] * j1(np.outer(radii, self._roots)), axis=0) for radii in edges
        )
        areas = np.concatenate([np.diff(radii**2) / 2 for radii in edges])
        self._means = np.concatenate(list(mode_integrals)) / self._roots / areas[:, None]

    def compute_conductance(self, depth: float) -> float:
        """Return the conductance in liquid of `depth` and unit conductivity."""
        roots = self._roots
        size = 2 * _PANELS
        mode_resistances = 1 / (math.pi * roots * j0(roots) ** 2 * np.tanh(roots * depth))
        system = np.ones((size + 1, size + 1))  # the last row conserves current
        system[:size, :size] = self._means * mode_resistances @ self._means.T
        system[size, size] = 0
        currents = np.linalg.solve(system, np.arange(size + 1) < _PANELS)
        return float(currents[:_PANELS].sum())


def model_probe_geometry(
    disk_um: float, gap_um: float, ring_um: float, us_per_cm: float | None
) -> Study:
    """Return the safe depth and cell constant calculated from a probe's dimensions.

    `disk_um` is the disk's radius; `gap_um` and `ring_um` are widths. With the liquid's
    conductivity `us_per_cm`, also return the conductance.
    """
    sizes_um = disk_um, gap_um, ring_um
    if max(sizes_um) > _MAX_DIMENSION_RATIO * min(sizes_um):
        raise InputError(
            f"the disk, gap and ring must be within {_MAX_DIMENSION_RATIO}-fold of each other. "
            "Check their units."
        )
    radius_um = sum(sizes_um)
    probe = RingDiskProbe(disk_um / radius_um, gap_um / radius_um)
    deep_conductance = probe.compute_conductance(math.inf)
    depth = brentq(
        lambda trial_depth: (
            probe.compute_conductance(trial_depth) - _SAFE_CONDUCTANCE_FRACTION * deep_conductance
        ),
        1e-3,
        5,
        xtol=1e-6,
    )
    per_cm = _UM_PER_CM / (deep_conductance * radius_um)
    quantities = {
        "safe_depth_um": Quantity("Safe depth, for 99%", depth * radius_um, None, "µm"),
        "cell_constant_per_cm": Quantity("Cell constant", per_cm, None, "1/cm"),
    }
    if us_per_cm:
        quantities["conductance_us"] = Quantity(
            "Limiting conductance", us_per_cm / per_cm, None, "µS"
        )
    depths = depth * np.linspace(0.02, 1.6, 40)
    percentages = np.array(
        [100 * probe.compute_conductance(trial_depth) / deep_conductance for trial_depth in depths]
    )
    series = [
        PlotSeries("calculated", depths * radius_um, percentages),
        PlotSeries(
            "safe depth",
            np.array([depth * radius_um]),
            np.array([100 * _SAFE_CONDUCTANCE_FRACTION]),
            "points",
        ),
    ]
    return Study(
        "Ring-disk probe",
        quantities,
        _plots=[
            Plot(
                "Depth under the probe (µm)", "Conductance (% of limiting)", series, from_zero=True
            )
        ],
        _note=(
            "The model omits the liquid beside the probe, so calibrate the cell constant with a "
            "standard."
        ),
    )


def fit_probe_measurements(
    labels: list[str], depths_um: Floats, measured_us: Floats, us_per_cm: float | None
) -> Study:
    """Return the safe depth fitted to conductances `measured_us` at `depths_um`.

    `labels` names the points. With the conductivity `us_per_cm`, also return the cell constant.
    """
    if np.unique(depths_um).size < 3:
        raise InputError("a probe needs conductances at 3 or more depths. Add more depths.")
    max_us = float(measured_us.max())
    max_depth_um = float(depths_um.max())

    def predict_conductance(values: Floats, trial_depths_um: Floats) -> Floats:
        return -values[0] * max_us * np.expm1(-values[1] * trial_depths_um / max_depth_um)

    fit = fit_curve(
        lambda parameters: predict_conductance(parameters, depths_um),
        [(1, 2), (1, 10)],
        measured_us,
        None,
        (1e-3, 1e3),
    )
    safe_um, safe_sd = fit.propagate_error(
        lambda parameters: -math.log(1 - _SAFE_CONDUCTANCE_FRACTION) * max_depth_um / parameters[1]
    )
    per_cm, per_cm_sd = (
        fit.propagate_error(lambda parameters: us_per_cm / (parameters[0] * max_us))
        if us_per_cm
        else (None, None)
    )
    quantities = {
        "safe_depth_um": Quantity("Safe depth, for 99%", safe_um, safe_sd, "µm"),
        "cell_constant_per_cm": Quantity("Cell constant", per_cm, per_cm_sd, "1/cm"),
        "conductance_us": Quantity(
            "Limiting conductance",
            *fit.propagate_error(lambda parameters: parameters[0] * max_us),
            "µS",
        ),
    }
    warnings = [*fit.generate_warnings(labels, np.full(depths_um.size, max_us), tolerance=0.015)]
    if safe_um > 1.5 * max_depth_um:
        warnings.append(
            Code.EXTRAPOLATED(
                "The conductance has not reached a plateau, so all values are extrapolated. Add "
                "measurements at greater depths."
            )
        )
    elif safe_um < 1.5 * depths_um.min():
        warnings.append(
            Code.EXTRAPOLATED(
                "The conductance is constant at all depths, so the safe depth is extrapolated. "
                "Add measurements at smaller depths."
            )
        )
    curve_depths_um = np.linspace(0, max_depth_um, 200)
    rows = [
        {
            "depth_um": depth_um,
            "conductance_us": conductance_us,
            "fitted": conductance_us - residual,
        }
        for depth_um, conductance_us, residual in zip(
            depths_um, measured_us, fit.residuals, strict=True
        )
    ]
    headings = {
        "depth_um": ("Depth", "µm"),
        "conductance_us": ("Conductance", "µS"),
        "fitted": ("Fitted", "µS"),
    }
    series = [
        PlotSeries("measured", depths_um, measured_us, "points"),
        PlotSeries("fitted", curve_depths_um, predict_conductance(fit.values, curve_depths_um)),
    ]
    note = "G = G∞ (1 − exp(−k D)), and the safe depth is 4.605/k."
    if not us_per_cm:
        note += f" For the cell constant, specify {format_parameter('conductivity_us_per_cm')}."
    return Study(
        "Ring-disk probe",
        quantities,
        warnings=tuple(warnings),
        _listing=StudyTable("Points", headings, rows),
        _plots=[Plot("Depth under the probe (µm)", "Conductance (µS)", series, from_zero=True)],
        _note=note,
    )
