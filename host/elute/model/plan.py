"""An integration's baselines, drops and skims. With the trace, they determine every area."""

from dataclasses import dataclass
from typing import Any, NamedTuple

INTEGRATOR_VERSION = 4  # increment it when the same trace and method would get another plan


class Line(NamedTuple):
    """A polyline, in the signal's unit."""

    time_s: tuple[float, ...]
    signal: tuple[float, ...]


@dataclass(frozen=True)
class Plan:
    """A peak lies over a baseline segment or a skim, between that line's ends or its drops.

    What lies over a skim is the rider's, and no part of the peak beneath.
    """

    baselines: tuple[Line, ...] = ()
    drops_s: tuple[float, ...] = ()
    skims: tuple[Line, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        def serialize_lines(lines: tuple[Line, ...]) -> list[dict[str, list[float]]]:
            return [{"time_s": list(line.time_s), "signal": list(line.signal)} for line in lines]

        drops_s = list(self.drops_s)
        return {
            "baselines": serialize_lines(self.baselines),
            "drops_s": drops_s,
            "skims": serialize_lines(self.skims),
        }
