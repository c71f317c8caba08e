from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import elute
from elute.cli.options import Channel, TimeUnit
from elute.cli.studies import wrap_study_command

HELP = "Study a column, from a table or from runs. `elute demo column` creates example runs."

Sources = Annotated[list[Path], Argument(help="Table, runs, or directory of runs.")]
Compound = Annotated[
    str | None, Option(metavar="NAME", help="Compound to evaluate; the largest peak by default.")
]
Method = Annotated[Path | None, Option(help="Method for integrating the runs.")]
DeadTime = Annotated[float | None, Option(help="Dead time, for runs and rows without one.")]
Length = Annotated[
    float | None, Option(help="Column length, if the runs' methods do not state it.")
]


@wrap_study_command
def van_deemter(
    sources: Sources,
    coupled: Annotated[
        bool, Option("--coupled", help="Fit the coupled form, for liquids.")
    ] = False,
    injection_s: Annotated[
        float | None, Option(help="Injection duration, whose broadening is subtracted.")
    ] = None,
    length_m: Length = None,
    compound: Compound = None,
    method: Method = None,
    channel: Channel = None,
    time_unit: TimeUnit = None,
) -> elute.Study:
    """Find the optimum flow from plate height against velocity.

    A table has the columns velocity and plate_height, or file and dead_time_s.
    """
    return elute.van_deemter(
        sources,
        coupled=coupled,
        injection_s=injection_s,
        length_m=length_m,
        compound=compound,
        method=method,
        channel=channel,
        time_unit=time_unit,
    )


@wrap_study_command
def plates(
    sources: Annotated[list[Path] | None, Argument(help="Replicate runs, or a table.")] = None,
    resolution: Annotated[float, Option(help="Required resolution.")] = 1.5,
    selectivity: Annotated[
        float | None, Option(help="Selectivity of the peak pair, instead of runs.")
    ] = None,
    k: Annotated[float | None, Option("--k", help="Retention factor of the later peak.")] = None,
    length_m: Length = None,
    method: Method = None,
    channel: Channel = None,
    time_unit: TimeUnit = None,
) -> elute.Study:
    """Calculate the plate count and column length for a resolution.

    A table has the columns selectivity and k, or file.
    """
    return elute.plates_needed(
        sources or (),
        resolution=resolution,
        selectivity=selectivity,
        k=k,
        length_m=length_m,
        method=method,
        channel=channel,
        time_unit=time_unit,
    )


@wrap_study_command
def vant_hoff(
    sources: Sources,
    phase_ratio: Annotated[
        float | None, Option(help="Stationary / mobile phase volume, for the entropy.")
    ] = None,
    stationary_ml: Annotated[
        float | None, Option(help="Stationary phase volume, if the table has volume_ml.")
    ] = None,
    dead_time_s: DeadTime = None,
    compound: Compound = None,
    method: Method = None,
    channel: Channel = None,
    time_unit: TimeUnit = None,
) -> elute.Study:
    """Calculate enthalpy and entropy from several temperatures.

    A table has the column temperature_c, and k, rt_s, volume_ml or file.
    """
    return elute.vant_hoff(
        sources,
        phase_ratio=phase_ratio,
        stationary_ml=stationary_ml,
        dead_time_s=dead_time_s,
        compound=compound,
        method=method,
        channel=channel,
        time_unit=time_unit,
    )


@wrap_study_command
def isotherm(
    sources: Sources,
    dead_time_s: DeadTime = None,
    compound: Compound = None,
    method: Method = None,
    channel: Channel = None,
    time_unit: TimeUnit = None,
) -> elute.Study:
    """Fit the isotherm and capacity from several concentrations.

    Runs must use frequency-modulated injection (kind = "fm"), which keeps the column loaded.
    A table has the column concentration, and k, rt_s or file.
    """
    return elute.isotherm(
        sources,
        dead_time_s=dead_time_s,
        compound=compound,
        method=method,
        channel=channel,
        time_unit=time_unit,
    )


@wrap_study_command
def ion_charge(
    sources: Sources,
    eluent_charge: Annotated[int, Option(help="Charge of the eluent ion: 2 for carbonate.")] = 1,
    charge: Annotated[
        int | None, Option(help="Charge of the free ion, to fit its complexes.")
    ] = None,
    complexes: Annotated[int, Option(help="Number of stepwise constants to fit.")] = 0,
    dead_time_s: DeadTime = None,
    compound: Compound = None,
    method: Method = None,
    channel: Channel = None,
    time_unit: TimeUnit = None,
) -> elute.Study:
    """Determine an ion's charge and complexes from several eluent strengths.

    A table has the column eluent_mm (the eluent concentration in mmol/L), and k, rt_s or file.
    """
    return elute.ion_charge(
        sources,
        eluent_charge=eluent_charge,
        charge=charge,
        complexes=complexes,
        dead_time_s=dead_time_s,
        compound=compound,
        method=method,
        channel=channel,
        time_unit=time_unit,
    )


@wrap_study_command
def breakthrough(
    sources: Sources,
    nmol: Annotated[
        float | None,
        Option(
            help="Amount of reagent for which to predict the breakthrough time, and an earlier "
            "time at which to divert the flow from the detector."
        ),
    ] = None,
    channel: Channel = None,
    time_unit: TimeUnit = None,
) -> elute.Study:
    """Predict the breakthrough time of an ion-pairing reagent.

    A table has the column reagent_nmol, and breakthrough_min or file.
    """
    return elute.breakthrough(sources, nmol=nmol, channel=channel, time_unit=time_unit)


COMMANDS = (van_deemter, plates, vant_hoff, isotherm, ion_charge, breakthrough)
