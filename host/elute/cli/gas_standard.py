from typing import Annotated

from typer import Option

import elute
from elute.cli.studies import wrap_study_command


@wrap_study_command
def gas_standard(
    ppm: Annotated[float, Option(help="Target concentration, by volume.")],
    molar_mass: Annotated[float, Option(help="Molar mass of the liquid, in g/mol.")],
    litres: Annotated[float, Option(help="Internal volume of the cylinder.")],
    pressure_psi: Annotated[float | None, Option(help="Final absolute pressure.")] = None,
    pressure_bar: Annotated[
        float | None, Option(help="Final absolute pressure, instead of --pressure-psi.")
    ] = None,
    density_g_per_ml: Annotated[
        float | None, Option(help="Density of the liquid, for the volume to inject.")
    ] = None,
    vapour_pressure_kpa: Annotated[
        float | None,
        Option(help="Vapour pressure, to check for condensation."),
    ] = None,
    temperature_c: Annotated[float, Option(help="Temperature during filling.")] = 21.1,
) -> elute.Study:
    """Calculate the recipe for a gas standard in a cylinder."""
    return elute.gas_standard(
        ppm,
        molar_mass,
        litres,
        pressure_psi=pressure_psi,
        pressure_bar=pressure_bar,
        density_g_per_ml=density_g_per_ml,
        vapour_pressure_kpa=vapour_pressure_kpa,
        temperature_c=temperature_c,
    )
