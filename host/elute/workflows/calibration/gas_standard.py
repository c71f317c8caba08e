"""Computes the mass of liquid to add to a cylinder, before it is filled, for a gas standard."""

from scipy.constants import R, bar, psi, zero_Celsius

from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.study import Quantity, Study
from elute.model.warnings import Code

DEFAULT_TEMPERATURE_C = 21.1  # 70 °F, at which Villalanti's (1980) constant is 354.85
_MAX_SATURATION = 0.7  # partial pressure as a fraction of the vapour pressure
_MAX_IDEAL_GAS_BAR = 100
_MAX_DENSITY_G_PER_ML = 14
_MAX_TEMPERATURE_C = 200
_MIN_MASS_G = 0.005


@convert_arguments
def gas_standard(
    ppm: float,
    molar_mass: float,
    litres: float,
    *,
    pressure_psi: float | None = None,
    pressure_bar: float | None = None,
    density_g_per_ml: float | None = None,
    vapour_pressure_kpa: float | None = None,
    temperature_c: float = DEFAULT_TEMPERATURE_C,
) -> Study:
    """Compute the mass of liquid to add to a cylinder for a gas standard.

    See docs/how-to/calibration.md.

    Args:
        ppm: Target concentration, in ppm by volume.
        molar_mass: Molar mass of the liquid, in g/mol.
        litres: Internal volume of the cylinder, in L.
        pressure_psi: Absolute filling pressure, in psi.
        pressure_bar: The same in bar. Specify exactly one of the two.
        density_g_per_ml: Density of the liquid, in g/mL, for its volume.
        vapour_pressure_kpa: Vapour pressure of the liquid, in kPa. A partial pressure above 70% of
            it raises `InputError`.
        temperature_c: Filling temperature, in °C.

    Returns:
        A `Study` with the values `grams`, `partial_pressure_kpa` and, with a density,
        `microlitres`.
    """
    if (pressure_psi is None) == (pressure_bar is None):
        raise InputError(
            f"specify exactly one of {format_parameter('pressure_psi')} and "
            f"{format_parameter('pressure_bar')}."
        )
    total_pa = psi * (pressure_psi or 0) + bar * (pressure_bar or 0)
    required_values = {"ppm": ppm, "molar mass": molar_mass, "volume": litres, "pressure": total_pa}
    required_values |= {"temperature in kelvin": temperature_c + zero_Celsius}
    optional_values = {"density": density_g_per_ml, "vapour pressure": vapour_pressure_kpa}
    for name, value in (required_values | optional_values).items():
        if value is not None and not 1e-15 < value < (1e6 if name == "ppm" else 1e15):
            raise InputError(f"the {name} is {value:g}, which is out of range. Correct it.")
    if (density_g_per_ml or 0) > _MAX_DENSITY_G_PER_ML or temperature_c > _MAX_TEMPERATURE_C:
        raise InputError(
            f"{format_parameter('density_g_per_ml')} must be at most {_MAX_DENSITY_G_PER_ML} "
            f"g/mL, and {format_parameter('temperature_c')} at most {_MAX_TEMPERATURE_C} °C. "
            "Check their units."
        )
    partial_kpa = ppm * 1e-9 * total_pa
    if vapour_pressure_kpa and partial_kpa > _MAX_SATURATION * vapour_pressure_kpa:
        raise InputError(
            f"the partial pressure would be {partial_kpa:.3g} kPa, over 70% of the vapour "
            "pressure, so the compound could condense. Use at most "
            f"{ppm * _MAX_SATURATION * vapour_pressure_kpa / partial_kpa:,.4g} ppm, or lower the "
            "filling pressure."
        )
    grams = partial_kpa * litres * molar_mass / (R * (temperature_c + zero_Celsius))
    quantities = {"grams": Quantity("Weigh in", grams, None, "g")}
    if density_g_per_ml:
        quantities["microlitres"] = Quantity(
            "Or inject", 1000 * grams / density_g_per_ml, None, "µL"
        )
    quantities["partial_pressure_kpa"] = Quantity("Partial pressure", partial_kpa, None, "kPa")
    warnings = []
    if not vapour_pressure_kpa:
        warnings.append(
            Code.CONDENSATION(
                f"Check that the vapour pressure exceeds {partial_kpa / _MAX_SATURATION:.3g} kPa "
                "at the cylinder's lowest temperature, or the compound could condense."
            )
        )
    if grams < _MIN_MASS_G:
        warnings.append(
            Code.IMPRECISE(
                f"The mass is below {1000 * _MIN_MASS_G:g} mg, too small to weigh precisely. "
                "Prepare a more concentrated standard, and dilute it."
            )
        )
    if total_pa > _MAX_IDEAL_GAS_BAR * bar:
        warnings.append(
            Code.NON_LINEAR(
                "Above 100 bar the gas deviates from the ideal gas law by several percent. Weigh "
                "the gas too."
            )
        )
    return Study(
        f"Gas standard of {ppm:g} ppm",
        quantities,
        warnings=tuple(warnings),
        _note=f"Then fill to {total_pa / bar:.4g} bar ({total_pa / psi:.4g} psi) absolute, at "
        f"{temperature_c:g} °C. Keep within the cylinder's rating.",
    )
