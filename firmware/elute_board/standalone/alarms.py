"""Computes the alarm bits from a cycle's peaks: bit 0 if unreliable, then one bit per limit."""

from elute_shared import records
from elute_shared.hysteresis import is_beyond
from elute_shared.records import AMOUNT, AREA, MAX_AMOUNT, MAX_AREA
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

UNRELIABLE = 1


def update_bits(
    previous_bits: int,
    plan: "dict[str, Any]",
    kind: int,
    peaks: "list[list[Any]]",
    sample_areas: "dict[int, float]",
) -> int:
    """Return the alarm bits after a cycle of `kind` with `peaks`, given `previous_bits`.

    Each limit in `plan` applies to samples, blanks or checks, and only a cycle of that kind can
    clear it. `sample_areas` holds the last area found in a sample, by window index.
    Each of `peaks` is in the field order of `records.pack`, so `peak[0]` holds its flags.
    """
    bits = previous_bits
    is_unreliable = kind != records.BLANK and _is_unreliable(plan, peaks)
    for limit_index, row in enumerate(plan["limits"]):
        # `window_indices` is one index, or a list for a group, whose values are summed. An optional
        # fifth item is the kind of cycle: BLANK or CHECK. Kind 0 is a sample.
        window_indices, is_amount, is_upper, limit = row[:4]
        if (row[4] if row[4:] else 0) != kind:
            continue
        if limit is None:  # a blank's limit, relative to the previous sample's area
            if window_indices not in sample_areas:
                continue
            limit = plan["blank_share"] * sample_areas[window_indices]
        value = 0.0
        bit = 2 << limit_index
        is_hidden = False
        for window_index in (
            window_indices if isinstance(window_indices, list) else [window_indices]
        ):
            peak = peaks[window_index]
            is_unreliable |= bool(peak[0] & records.TRUNCATED) and not kind
            if kind == records.BLANK:  # a blank lacks the reference peaks that locate other windows
                masking_flags = 0 if peak[0] & records.FOUND else records.TRUNCATED | records.FUSED
                is_hidden |= bool(peak[0] & (masking_flags | records.CLIPPED))
            if peak[0] & records.AMBIGUOUS and previous_bits & bit:  # it may be another compound
                is_hidden |= bool(peak[0] & records.FOUND)
            if is_upper and not peak[0] and not kind:  # absent: use its upper limit
                value += peak[MAX_AMOUNT if is_amount else MAX_AREA]
            else:
                value += peak[AMOUNT if is_amount else AREA]
        was_beyond = bool(previous_bits & bit) and not kind
        is_violated = is_hidden or is_beyond(value, limit, is_upper, was_beyond, plan["hysteresis"])
        bits = bits | bit if is_violated else bits - (bits & bit)
    if is_unreliable:  # an unreliable cycle clears no bit
        return bits | previous_bits | UNRELIABLE
    return bits if kind else bits - (bits & UNRELIABLE)


def _is_unreliable(plan: "dict[str, Any]", peaks: "list[list[Any]]") -> bool:
    # Return True if a reference peak is missing, or a compound may be underestimated.
    for window, peak in zip(plan["windows"], peaks):
        if peak[0] & records.CLIPPED or (window["reference"] and not peak[0] & records.FOUND):
            return True
        if peak[0] and not peak[0] & records.FOUND:  # the window could not be searched
            return True
        if peak[0] and "curve" in window and not peak[0] & records.HAS_AMOUNT:
            return True
    return False
