from enum import StrEnum
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Option

import elute
from elute.cli.option_groups import expand_option_groups
from elute.cli.options import Force, SummaryJson
from elute.cli.output import print_json, print_message, print_warnings
from elute.files.output import write_output


class Kind(StrEnum):
    prbs = "prbs"
    fm = "fm"


class PatternOptions(NamedTuple):
    """Overrides of the values that `plan` would propose."""

    pulse_s: Annotated[float | None, Option(help="Time that the valve stays at inject.")] = None
    periods: Annotated[
        int | None, Option(help="Number of periods; each adds gain and gives its own result.")
    ] = None
    slots: Annotated[
        int | None, Option(help="Number of slots; fewer reduce wear on the valve.")
    ] = None


@expand_option_groups
def plan(
    *,
    length_s: Annotated[float, Option(help="Length of one chromatogram, to its last peak's end.")],
    width_s: Annotated[float, Option(help="Half-height width of the narrowest peak.")],
    refill_s: Annotated[float, Option(help="Time that the loop needs to refill.")],
    kind: Annotated[
        Kind,
        Option(
            case_sensitive=False,
            help=(
                "Pseudo-random (prbs) for sensitivity; frequency-modulated (fm) for an "
                "overloaded column."
            ),
        ),
    ] = Kind.prbs,
    pattern: PatternOptions,
    out: Annotated[Path | None, Option(help="Write the method to this file.")] = None,
    as_json: SummaryJson = False,
    force: Force = False,
) -> None:
    """Propose a pattern of multiplexed injections."""
    proposal = elute.plan(length_s, width_s, refill_s, kind=kind.value, **pattern._asdict())
    if out:
        write_output(out, proposal.method_text, force)
    if as_json:
        print_json(proposal.to_dict())
    else:
        linear_range = "twice that level" if kind == Kind.prbs else "about that level"
        print(
            f"Pattern       {kind.upper()}, {proposal.slots:,} slots of {proposal.slot_s:g} s",
            f"Duration      {proposal.duration_s:,.0f} s: {proposal.periods} periods of "
            f"{proposal.period_s:.1f} s",
            f"Valve cycles  {proposal.valve_cycles:,}",
            f"Gain in S/N   {proposal.gain:.1f} times one injection; "
            f"{proposal.gain_over_averaging:.1f} times single injections averaged over that time",
            f"Mean signal   {proposal.load:.1f} times the narrowest peak's height, for each peak "
            "of that area.",
            f"              Detector, ADC and column must be linear up to {linear_range}.",
            sep="\n",
        )
        if not out:
            print(f"\n{proposal.method_text}")
    print_warnings(proposal.warnings)
    if out:
        print_message(f"Wrote {out}. Add your compounds, then try: elute run {out} --port sim")
