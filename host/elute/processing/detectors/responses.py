"""Response equations for each kind of detector. docs/how-to/detectors.md gives their sources."""

import math

import numpy as np

from elute.model.errors import InputError
from elute.model.method.detector import Detector
from elute.model.trace import Floats

LN_10 = math.log(10)
MIN_LIGHT_FRACTION = 1e-3  # 3 AU; below this, the error in the dark level dominates


def compute_lorentz_lorenz(index: float) -> float:
    """Return the Lorentz-Lorenz function of the refractive `index`, which is additive by volume."""
    return (index**2 - 1) / (index**2 + 2)


def compute_units_per_v(detector: Detector) -> float | None:
    """Return the scale of `detector` in its default unit per volt.

    Returns None if its response is nonlinear or needs another channel.
    """
    if detector.us_per_v and detector.cell_constant_per_cm:
        us_per_cm = detector.us_per_v * detector.cell_constant_per_cm
        return us_per_cm / (detector.equivalent_conductance or 1)  # Wilson (1985) II, eq. 1
    if detector.riu_per_v and detector.solute_index and detector.eluent_index:
        # Synovec (1986) eq. 8
        solute = detector.solute_index
        eluent = detector.eluent_index
        per_volume = (compute_lorentz_lorenz(solute) - compute_lorentz_lorenz(eluent)) * (
            eluent**2 + 2
        ) ** 2
        return detector.riu_per_v * 6 * eluent / per_volume
    return detector.riu_per_v


def compute_light_fraction(detector: Detector, volts: Floats, baseline_v: float) -> Floats:
    """Return dark-corrected `volts` as a fraction of `detector.lit_v`, or else of `baseline_v`."""
    lit_v = baseline_v if detector.lit_v is None else detector.lit_v
    return (volts - detector.dark_v) / ((lit_v - detector.dark_v) or math.inf)


def convert_to_units(
    detector: Detector, volts: Floats, baseline_v: float, auxiliary: Floats | float = 0.0
) -> Floats:
    """Return `volts` in the default unit of `detector`, whose baseline is at `baseline_v`.

    `auxiliary` is the absorbance for CD, the offset in volts for FDCD, or the dark-fringe drift for
    a Michelson interferometer.
    """
    if scale := compute_units_per_v(detector):
        return scale * volts
    if detector.kind == "fdcd":  # Synovec eq. 106
        return auxiliary - volts / detector.lock_in_gain
    light_fraction = compute_light_fraction(detector, volts, baseline_v)
    if detector.kind == "cd":  # Synovec eq. 94
        return (
            light_fraction
            / detector.lock_in_gain
            / LN_10
            * (1 + LN_10 * (detector.absorbance + auxiliary))
        )
    if detector.kind == "absorbance":
        return -np.log10(np.maximum(light_fraction, MIN_LIGHT_FRACTION))
    baseline_fraction = float(compute_light_fraction(detector, np.array(baseline_v), baseline_v))
    if detector.kind == "michelson":
        return compute_michelson_absorbance(light_fraction - baseline_fraction - auxiliary)
    return _compute_index_change(detector, light_fraction, baseline_fraction)


def compute_michelson_absorbance(light_fraction: Floats) -> Floats:
    """Return the absorbance for `light_fraction`, by Wilson (1985) I, eq. 9.

    Negative values keep their sign, so that baseline noise is not rectified.
    """
    return -np.sign(light_fraction) * np.log10(
        np.maximum(1 - np.sqrt(np.abs(light_fraction)), MIN_LIGHT_FRACTION)
    )


def compute_incidence_rad(detector: Detector, transmitted: float) -> float:
    """Return the incidence angle at which a cell of pure eluent has transmittance `transmitted`.

    Raises InputError unless that is just inside the critical angle.
    """
    window = detector.window_index or 0
    eluent = detector.eluent_index or 0
    if not 0 < transmitted < 0.9:
        raise InputError(
            f"the cell's baseline is {transmitted:.0%} of lit_v, so it is not just inside the "
            "critical angle. Rotate the cell to about 10% transmittance, and check lit_v and "
            "dark_v."
        )
    ratio = _compute_cosine_ratio(detector, np.array(transmitted), eluent)
    return math.acos(math.sqrt((window**2 - eluent**2) / (1 - ratio**2)) / window)


def _compute_cosine_ratio(detector: Detector, transmitted: Floats, index: Floats | float) -> Floats:
    """Return n cos(angle) in the liquid over that in the window, by Fresnel's equations."""
    reflected = np.sqrt(1 - transmitted.clip(0, 1))
    ratio = (1 - reflected) / (1 + reflected)
    is_p_polarised = detector.polarisation == "p"
    return ratio * (index / (detector.window_index or 0)) ** 2 if is_p_polarised else ratio


def _compute_index_change(
    detector: Detector, transmitted: Floats, baseline_fraction: float
) -> Floats:
    """Return the refractive index change in a critical-angle cell at each `transmitted` value."""
    window = detector.window_index or 0
    eluent = detector.eluent_index or 0
    normal_squared = (window * math.cos(compute_incidence_rad(detector, baseline_fraction))) ** 2
    index = np.full(transmitted.shape, eluent)
    for _ in range(4):  # for p polarisation, the ratio depends weakly on the index
        index = np.sqrt(
            window**2
            - normal_squared * (1 - _compute_cosine_ratio(detector, transmitted, index) ** 2)
        )
    return index - eluent
