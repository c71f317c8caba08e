"""Extracts a command's arguments, raising Fault for a wrong type or an out-of-range value."""

from elute_shared import faults
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


def _require(is_valid: bool, key: str) -> None:
    if not is_valid:
        raise faults.Fault(faults.BAD_COMMAND, key)


def _is_row(row: object, bounds: "list[tuple[int, int]]") -> bool:
    return (
        isinstance(row, list)
        and len(row) == len(bounds)
        and all(
            isinstance(value, int) and low <= value <= high
            for value, (low, high) in zip(row, bounds)
        )
    )


def get_int(command: "dict[str, Any]", key: str, low: int, high: int) -> int:
    """Return `command[key]`, an integer from `low` to `high` inclusive."""
    _require(_is_row([command.get(key)], [(low, high)]), key)
    return int(command[key])


def get_row(command: "dict[str, Any]", key: str, bounds: "list[tuple[int, int]]") -> "list[int]":
    """Return `command[key]`, a list with one integer within each (min, max) of `bounds`."""
    _require(_is_row(command.get(key), bounds), key)
    return list(command[key])


def get_rows(
    command: "dict[str, Any]", key: str, max_count: int, bounds: "list[tuple[int, int]]"
) -> "list[list[int]]":
    """Return `command[key]`, a list of 1 to `max_count` rows that are each within `bounds`."""
    table = command.get(key)
    _require(
        isinstance(table, list)
        and 0 < len(table) <= max_count
        and all(_is_row(item, bounds) for item in table),
        key,
    )
    return list(command[key])
