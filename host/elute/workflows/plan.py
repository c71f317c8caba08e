"""Proposes a pattern of injections, and checks that a board can run it."""

from typing import Literal

from elute.files.native.toml_file import parse_method
from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.processing.multiplex.planning import Proposal, propose_pattern


@convert_arguments
def plan(
    length_s: float,
    width_s: float,
    refill_s: float,
    *,
    kind: Literal["prbs", "fm"] = "prbs",
    pulse_s: float | None = None,
    periods: int | None = None,
    slots: int | None = None,
) -> Proposal:
    """Propose a multiplexed injection pattern.

    Raises `InputError` if a board cannot run it. See docs/how-to/multiplexing.md.

    Args:
        length_s: Length of one chromatogram, in seconds.
        width_s: Half-height width of the narrowest peak, in seconds.
        refill_s: Minimum time between injections, in seconds.
        kind: `"prbs"` (pseudo-random) or `"fm"` (frequency-modulated).
        pulse_s: Injection duration in seconds, to override the proposal.
        periods: Period count, likewise.
        slots: Slots per period, likewise.

    Returns:
        An object with `kind`, `slots`, `slot_s`, `pulse_s`, `period_s`, `periods`, `duration_s`,
        `rate_hz`, `valve_cycles`, `gain`, `gain_over_averaging`, `load`, `warnings`, `method_text`
        and `to_dict()`, in which `method_text` has the key `method`.
    """
    proposal = propose_pattern(length_s, width_s, refill_s, kind, pulse_s, periods, slots)
    try:
        parse_method(proposal.method_text, "plan")
    except InputError as error:
        raise InputError(
            f"a board cannot run this injection pattern: {str(error).partition(': ')[2]}"
        ) from None
    return proposal
