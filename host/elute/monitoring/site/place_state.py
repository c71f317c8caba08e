"""The state that alarm evaluation keeps between the cycles of one place.

It is stored as JSON in the column `place.memory`. Only this module knows the keys.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

from elute.model.json_text import to_json

METHOD_KEY = "method"
PLATES_KEY = "plates"


class Exceedance(NamedTuple):
    """The last sample in which a compound was above one of its maxima."""

    area: float  # absolute
    limit_area: float  # the area that corresponds to the maximum
    unnamed_peak_count: int  # of unnamed peaks that were saturated or larger than `limit_area`


class StreamCycle(NamedTuple):
    stream: str
    values: Mapping[str, float]  # by compound label


class StreamVisit(NamedTuple):
    """A stream's latest values, and the cycle that preceded them."""

    values: Mapping[str, float]
    previous: StreamCycle


class ProvisionalReading(NamedTuple):
    """A reading that was evaluated with an assumed carry-over. It is stored as a list, in order."""

    stream: str
    time_s: float
    previous_value: float
    value: float
    max_percent: float


class HealthState(TypedDict):
    """An analyser's state for the health check."""

    history: dict[str, Any]  # of `elute_shared.health.check_cycle`
    streams: dict[str, str]  # the latest key in `history`, by cycle kind and place
    acceptances: int  # the number that have been applied
    overrides_board: bool  # a board's continuing fault has been accepted as normal


class PlaceState:
    """Typed access to the stored JSON object. A key is added when it is first needed."""

    def __init__(self, json_text: str = "{}") -> None:
        self._data: dict[str, Any] = json.loads(json_text)

    def serialize(self) -> str:
        return to_json(self._data)

    @property
    def last_time_s(self) -> float:
        return float(self._data.get("time_s", 0))

    @property
    def last_source(self) -> str | None:
        return self._data.get("source")

    def record_cycle(self, time_s: float, source: str) -> None:
        self._data.update(time_s=time_s, source=source)

    @property
    def method_digest(self) -> str | None:
        return self._data.get(METHOD_KEY)

    def record_method_change(self, method_digest: str) -> None:
        """Store `method_digest`, and discard the initial plate counts of the previous method."""
        self._data.update({METHOD_KEY: method_digest, PLATES_KEY: {}})

    def get_initial_plate_counts(self, label: str) -> Sequence[float]:
        return tuple(self._data.get(PLATES_KEY, {}).get(label, ()))

    def add_initial_plate_count(self, label: str, plate_count: float) -> None:
        self._data.setdefault(PLATES_KEY, {}).setdefault(label, []).append(plate_count)

    def get_sample_area(self, label: str) -> float | None:
        """Return the compound's absolute area in the last sample that had its peak."""
        area: float | None = self._data.get("areas", {}).get(label)
        return area

    def set_sample_area(self, label: str, area: float) -> None:
        self._data.setdefault("areas", {})[label] = area

    def copy_sample_areas(self, source: PlaceState) -> None:
        self._data["areas"] = source._data.get("areas", {})

    def get_exceedance(self, subject: str) -> Exceedance | None:
        stored = self._data.get("over", {}).get(subject)
        return Exceedance(stored["area"], stored["least"], stored["unnamed"]) if stored else None

    def set_exceedance(self, subject: str, exceedance: Exceedance) -> None:
        self._data.setdefault("over", {})[subject] = {
            "area": exceedance.area,
            "least": exceedance.limit_area,
            "unnamed": exceedance.unnamed_peak_count,
        }

    def replace_evaluation_time_s(self, alarm_kind: str, subject: str, time_s: float) -> float:
        """Store when a blank, check or standard was evaluated. Return the previous time, or 0."""
        times_s: dict[str, float] = self._data.setdefault(f"{alarm_kind}_s", {})
        previous_time_s = times_s.get(subject, 0)
        times_s[subject] = time_s
        return previous_time_s

    # An analyser keeps the remaining state at the place of its first stream.

    def get_health_state(self) -> HealthState:
        """Return the state of the health check. Changes to it are stored."""
        initial = HealthState(history={}, streams={}, acceptances=0, overrides_board=False)
        state: HealthState = self._data.setdefault("health", initial)
        return state

    def replace_last_cycle(self, cycle: StreamCycle) -> StreamCycle | None:
        """Store `cycle` as the analyser's last cycle, and return the previous one."""
        self._data.setdefault("visits", {})
        stored = self._data.get("before")
        self._data["before"] = _serialize_stream_cycle(cycle)
        return _parse_stream_cycle(stored) if stored else None

    def replace_last_visit(self, stream: str, visit: StreamVisit) -> StreamVisit | None:
        """Store `visit` as the last visit to `stream`, and return the previous one."""
        visits = self._data.setdefault("visits", {})
        stored = visits.get(stream)
        visits[stream] = {"values": visit.values, "after": _serialize_stream_cycle(visit.previous)}
        if not stored:
            return None
        return StreamVisit(stored["values"], _parse_stream_cycle(stored["after"]))

    def list_carry_over_labels(self) -> list[str]:
        return list(self._data.get("shares", {}))

    def get_carry_over_fractions(self, label: str) -> dict[str, list[float]]:
        """Return the compound's estimates by stream. Changes to the dictionary are stored."""
        fractions: dict[str, list[float]]
        fractions = self._data.setdefault("shares", {}).setdefault(label, {})
        return fractions

    def add_provisional_reading(
        self, label: str, reading: ProvisionalReading, max_count: int
    ) -> None:
        """Store `reading`, unless the compound has `max_count` of them already."""
        stored = self._data.setdefault("unsure", {}).setdefault(label, [])
        if len(stored) < max_count:
            stored.append(list(reading))

    def pop_provisional_readings(self, label: str) -> list[ProvisionalReading]:
        return [ProvisionalReading(*row) for row in self._data.get("unsure", {}).pop(label, ())]


def _parse_stream_cycle(stored: dict[str, Any]) -> StreamCycle:
    return StreamCycle(stored["stream"], stored["values"])


def _serialize_stream_cycle(cycle: StreamCycle) -> dict[str, Any]:
    return {"stream": cycle.stream, "values": cycle.values}
