"""Validation of a table of output edges. Both the host and the board apply it."""

from elute_shared import faults
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence
    from typing import Any


def get_coil_us(output: "dict[str, Any]") -> int:
    """Return the coil pulse length of a two-coil `output`, or 0 for a level-driven one."""
    return 0 if output["return_pin"] is None else 1000 * round(output["coil_s"] * 1000)


def check(edges: "Iterable[Sequence[int]]", outputs: "list[dict[str, Any]]") -> None:
    """Raise Fault if `edges` are out of order or break a timing limit of `outputs`.

    Each edge is (time in microseconds, output index, 1 for on or 0 for off).
    """
    last_edge_by_output: dict[int, tuple[int, int]] = {}
    previous_us = 0
    for time_us, output_index, on in edges:
        last_edge_us, was_on = last_edge_by_output.get(output_index, (-1, 0))
        if time_us < previous_us or time_us == last_edge_us or on != 1 - was_on:
            raise faults.Fault(faults.BAD_COMMAND, "edges")
        output = outputs[output_index]
        if was_on and time_us - last_edge_us > 1000 * round(output["max_on_s"] * 1000):
            raise _make_fault(
                faults.ON_TOO_LONG, output, "max_on_s", was_on, time_us - last_edge_us
            )
        if last_edge_us >= 0 and time_us - last_edge_us <= get_coil_us(output):
            raise _make_fault(
                faults.COILS_OVERLAP, output, "coil_s", was_on, time_us - last_edge_us
            )
        last_edge_by_output[output_index] = (time_us, on)
        previous_us = time_us
    if any(on for _, on in last_edge_by_output.values()):
        raise faults.Fault(faults.BAD_COMMAND, "edges")


def _make_fault(
    code: str, output: "dict[str, Any]", key: str, on: int, duration_us: int
) -> faults.Fault:
    # Return a Fault that compares the `duration_us` with the limit `output[key]`.
    description = f"{output['name']!r} {'on' if on else 'off'} for {duration_us / 1e6:g} s"
    return faults.Fault(code, f"{description}, against {output[key]:g} s")
