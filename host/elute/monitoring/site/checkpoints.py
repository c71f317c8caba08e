"""The `checkpoint` table: snapshots of alarm state, from which a rebuild can start.

A place's row holds its state and its open alarms after all cycles up to `time_s`, inclusive. The
streams of one analyser affect each other, so their rows are saved and restored together.
"""

import json
import zlib
from typing import Any, NamedTuple

from elute.monitoring.site import alarms, locations
from elute.monitoring.site.cycles import Cycle
from elute.monitoring.site.database import Site, compress_json, decompress_json

_MEAN_INTERVAL_CYCLES = 32


class Snapshot(NamedTuple):
    state: dict[str, Any]  # the JSON object of a PlaceState
    open_alarm_ids: list[int]  # of those that a cycle raised


def is_due(cycle: Cycle) -> bool:
    """Return True if a checkpoint follows `cycle`. That is independent of any other cycle."""
    return zlib.crc32(cycle.key.encode(errors="replace")) % _MEAN_INTERVAL_CYCLES == 0


def list_coupled_places(site: Site, place: str) -> list[str]:
    """Return `place` and those that have shared an analyser with it, directly or not."""
    rows = site.execute("SELECT DISTINCT json_extract(json, '$.streams') FROM processing")
    stream_sets = [set(json.loads(text)) for (text,) in rows if text]
    keys = {place.casefold()}
    for _ in stream_sets:
        keys = keys.union(*(streams for streams in stream_sets if streams & keys))
    return [name for name in locations.list_place_names(site) if name.casefold() in keys] or [place]


def take_snapshot(site: Site, place: str) -> Snapshot:
    state_text = site.query_value("SELECT memory FROM place WHERE name = ?", place)
    alarm_ids = [
        alarm.id for alarm in alarms.list_open_alarms(site, place) if alarm.cycle is not None
    ]
    return Snapshot(json.loads(state_text or "{}"), alarm_ids)


def save_checkpoint(site: Site, places: list[str], time_s: float) -> None:
    for place in places:
        save_snapshot(site, place, time_s, take_snapshot(site, place))


def save_snapshot(site: Site, place: str, time_s: float, snapshot: Snapshot) -> None:
    data = compress_json(list(snapshot))
    site.execute("INSERT OR REPLACE INTO checkpoint VALUES (?, ?, ?)", place, time_s, data)


def load_snapshot(site: Site, place: str, time_s: float) -> Snapshot:
    """Return the snapshot of `place` at `time_s`, or the initial one if there is none."""
    statement = "SELECT json FROM checkpoint WHERE place = ? AND time_s = ?"
    data = site.query_value(statement, place, time_s)
    return Snapshot(*decompress_json(data)) if data else Snapshot({}, [])


def delete_checkpoints(site: Site, place: str, start_s: float, end_s: float) -> None:
    statement = "DELETE FROM checkpoint WHERE place = ? AND time_s >= ? AND time_s < ?"
    site.execute(statement, place, start_s, end_s)


def find_previous_time_s(site: Site, places: list[str], time_s: float) -> float | None:
    """Return the time of the last checkpoint of all `places` before `time_s`."""
    return _find_time_s(site, places, "time_s < ? ORDER BY time_s DESC", time_s)


def find_next_time_s(site: Site, places: list[str], time_s: float) -> float | None:
    """Return the time of the first checkpoint of all `places` at or after `time_s`."""
    return _find_time_s(site, places, "time_s >= ? ORDER BY time_s", time_s)


def _find_time_s(site: Site, places: list[str], clause: str, time_s: float) -> float | None:
    found_s: float | None = site.query_value(
        "SELECT time_s FROM checkpoint AS first WHERE place = ? AND ? = (SELECT count(*) FROM "
        f"checkpoint WHERE place IN ({', '.join('?' * len(places))}) AND time_s = first.time_s) "
        f"AND {clause} LIMIT 1",
        *(places[0], len(places), *places, time_s),
    )
    return found_s
