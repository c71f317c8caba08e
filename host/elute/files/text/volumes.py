"""Converts a volume axis to times, using the user's flow rate or the file's."""

import re

import numpy as np

from elute.files.text.blocks import NumericBlock
from elute.files.text.headings import Heading
from elute.files.text.labels import (
    get_flow_factor,
    has_bracketed_text,
    is_column_volumes,
    parse_signal_unit,
    parse_volume_unit,
)
from elute.files.text.numbers import parse_number
from elute.files.text.time_axis import ConvertedTimes
from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.trace import Floats
from elute.model.units import get_conversion_factor
from elute.model.warnings import Code

_FLOW_LINE = re.compile(r"(?i)\W*(?:system |column )?flow(?: ?rate)?\b(?! ?(?:cell|max|limit))")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_FLOW_UNIT = re.compile(r"(?i)[mµμu]?l/(?:min|hr?)")


def convert_to_times(
    volumes: Floats,
    unit: str | None,
    block: NumericBlock,
    heading: Heading,
    label: str,
    flow_columns: list[tuple[int, int]],
    requested_ml_min: float | None,
) -> ConvertedTimes:
    """Convert `volumes`, the axis headed `label` and in `unit`, to times. Volume 0 is time 0.

    The flow rate is `requested_ml_min` if that is set, else a flow curve of `block`, else a value
    in `heading`. `flow_columns` has the axis and value column indices of each flow curve.
    """
    if unit == "" and is_column_volumes(label):
        raise InputError(
            f"its axis, {label!r}, is in column volumes, which a flow rate cannot convert to "
            "time. Export it against time, or against mL."
        )
    if unit == "" and (has_bracketed_text(label) or not requested_ml_min):
        raise InputError(
            f"its axis, {label!r}, is a volume in an unknown unit. If it is in mL, name it "
            f"`Volume (mL)` and specify {format_parameter('flow_ml_min')}. Otherwise export it "
            "against time."
        )
    warnings = []
    if not unit:
        message = (
            "The volume axis states no unit, and was taken as mL because "
            f"{format_parameter('flow_ml_min')} is set."
        )
        warnings.append(Code.UNIT_ASSUMED(message))
    volumes_ml = volumes * get_conversion_factor(unit or "mL", "mL")
    if requested_ml_min:
        candidates = [(np.array(requested_ml_min), format_parameter("flow_ml_min"))]
    else:
        candidates = _interpolate_flow_curves(
            volumes_ml, block, heading, flow_columns
        ) or _find_header_flow_rates(heading)
    if len(candidates) != 1:
        raise InputError(
            f"its axis, {label!r}, is a volume, and it does not state a single flow rate. Specify "
            f"{format_parameter('flow_ml_min')}, or export it against time."
        )
    rates_ml_min, origin = candidates[0]
    minutes = np.cumsum(np.diff(volumes_ml, prepend=0) / rates_ml_min)
    rate_text = (
        "the flow rate at each point"
        if np.ptp(rates_ml_min)
        else f"{rates_ml_min.flat[0]:g} mL/min"
    )
    reason = f"Volumes were converted to times using {rate_text}, from {origin}."
    return ConvertedTimes(60 * minutes, reason, tuple(warnings))


def _interpolate_flow_curves(
    volumes_ml: Floats, block: NumericBlock, heading: Heading, flow_columns: list[tuple[int, int]]
) -> list[tuple[Floats, str]]:
    """Return each flow curve's rates at `volumes_ml`, in mL/min, with its quoted label."""
    curves = []
    for axis, column in flow_columns:
        positions = block.columns[axis].get_checked_values()
        rates = block.columns[column].get_checked_values()
        label = heading.labels[column]
        is_running = (rates > 0) & np.isfinite(positions)
        if (unit := parse_volume_unit(heading.labels[axis])) and is_running.any():
            positions_ml = positions * get_conversion_factor(unit, "mL")
            scale = get_flow_factor(parse_signal_unit(label) or "") or 1
            curves.append(
                (
                    np.interp(volumes_ml, positions_ml[is_running], scale * rates[is_running]),
                    repr(label),
                )
            )
    return curves


def _find_header_flow_rates(heading: Heading) -> list[tuple[Floats, str]]:
    """Return each distinct flow rate stated above the heading, in mL/min, with its line."""
    origins_by_rate = {}
    for row in heading.rows_above:
        text = ",".join(row.nonempty_cells)  # rejoins a number split at its decimal comma
        if (
            _FLOW_LINE.match(text)
            and (number := _NUMBER.search(text))
            and (unit := _FLOW_UNIT.search(text))
        ):
            origins_by_rate[parse_number(number[0]) * (get_flow_factor(unit[0]) or 0)] = (
                f"line {row.line}"
            )
    return [(np.array(rate), origin) for rate, origin in origins_by_rate.items() if rate]
