"""Encodes the limits that a standalone board compares with each cycle to switch its alarm.

A limit is the list `[windows, is_amount, is_maximum, value]`, where `windows` is a window index or
a list of them to sum. A limit for blanks or checks has that cycle flag as a fifth item.
"""

from collections.abc import Iterator
from typing import Any

from elute.model.errors import InputError
from elute.model.method import Method
from elute.model.method.derived import Group
from elute.monitoring.site.rules import MonitoredCompound
from elute.monitoring.standalone.deployment_metadata import DeploymentMetadata
from elute.monitoring.standalone.planning import USE_MONITOR_HINT
from elute_shared import records

BoardLimit = list[Any]


def encode_limits(method: Method, metadata: DeploymentMetadata) -> list[BoardLimit]:
    """Return the limits for each window in `metadata` and each group in `method`."""
    limits: list[BoardLimit] = []
    for window_index, window in enumerate(metadata.entries):
        compound_rules = metadata.get_compound_rules(window)
        signal_per_count = abs(metadata.scales[window.channel].signal_per_count)
        if compound_rules.amount_unit is None:  # it is calibrated on the other channel
            sample_limits = {
                key: limit for key, limit in compound_rules.limits.items() if key.endswith("area")
            }
        else:
            sample_limits = compound_rules.limits
        limits += _encode_sample_limits(window_index, sample_limits, signal_per_count)
        limits += _encode_blank_and_check_limits(
            window_index, compound_rules, metadata, signal_per_count
        )
    for group in method.groups:
        limits += _encode_group_limits(group, metadata)
    return limits


def _encode_sample_limits(
    window_indices: int | list[int], limits: dict[str, float], signal_per_count: float
) -> Iterator[BoardLimit]:
    """Yield `limits` for sample cycles, with areas converted to counts times seconds."""
    for key, limit in limits.items():
        is_amount = key.endswith("amount")
        yield [
            window_indices,
            is_amount,
            key.startswith("max"),
            limit if is_amount else limit / signal_per_count,
        ]


def _encode_blank_and_check_limits(
    window_index: int,
    compound_rules: MonitoredCompound,
    metadata: DeploymentMetadata,
    signal_per_count: float,
) -> Iterator[BoardLimit]:
    rules = metadata.rules
    if rules.max_blank_percent and not compound_rules.is_marker:
        area = compound_rules.lowest_area or compound_rules.check_area
        limit = area and rules.max_blank_percent / 100 * area / signal_per_count
        yield [window_index, False, True, limit, records.BLANK]
    is_amount = bool(compound_rules.check_amount and compound_rules.amount_unit is not None)
    expected = (
        compound_rules.check_amount
        if is_amount
        else compound_rules.check_area and compound_rules.check_area / signal_per_count
    )
    if rules.max_check_error_percent and expected:
        for direction in (-1, 1):
            limit = expected * (1 + direction * rules.max_check_error_percent / 100)
            yield [window_index, is_amount, direction > 0, limit, records.CHECK]


def _encode_group_limits(group: Group, metadata: DeploymentMetadata) -> Iterator[BoardLimit]:
    limits = group.limits.model_dump(exclude_none=True)
    index_by_label: dict[str, int] = {}
    for index, window in enumerate(metadata.entries):
        for label in (window.name, f"{window.name} ({metadata.scales[window.channel].channel})"):
            index_by_label.setdefault(label.casefold(), index)
    window_indices = [index_by_label[name.casefold()] for name in group.compounds]
    windows = [metadata.entries[index] for index in window_indices]
    if any(key.endswith("area") for key in limits) and any(
        (member.channel, member.sign) != (windows[0].channel, 1) for member in windows
    ):
        raise InputError(
            f"a standalone board cannot sum the areas in {group.name!r}, as some are negative or "
            f"on another channel. {USE_MONITOR_HINT}"
        )
    units = {metadata.get_compound_rules(member).amount_unit for member in windows}
    if any(key.endswith("amount") for key in limits) and (None in units or len(units) > 1):
        raise InputError(
            f"group {group.name!r} has an amount limit. "
            "Calibrate all its compounds, in the same unit."
        )
    return _encode_sample_limits(
        window_indices, limits, abs(metadata.scales[windows[0].channel].signal_per_count)
    )
