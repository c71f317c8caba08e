"""Tells readers of a site whether its monitor is running, and shares the live trace."""

import json
import time
from contextlib import suppress
from typing import NotRequired, TypedDict

from elute.model.json_text import to_json
from elute.monitoring.site import alarms
from elute.monitoring.site.alarms import Alarm
from elute.monitoring.site.database import Site
from elute.monitoring.site.times import format_clock_time, get_local_utc_offset_s

_MONITOR_STATE_KEY = "monitor"  # in the site's metadata
_MAX_LIVE_AGE_S = 30


class MonitorState(TypedDict):
    """The state that the last monitor stored in the site's metadata."""

    place: str
    heard_s: float  # the Unix time of the last finished cycle, or else of the monitor's start
    silence_s: float | None  # the timeout of the silence alarm
    is_running: bool  # remains True after a crash
    stopped_s: NotRequired[float | None]


class LiveTrace(TypedDict):
    """One channel of the running cycle, downsampled to `bin_count` equal time bins."""

    unit: str | None
    duration_s: float
    bins: dict[str, tuple[float, float]]  # the minimum and maximum, by bin index
    time_s: float  # of the latest sample
    value: float
    bin_count: int


class LiveStatus(TypedDict):
    place: str
    doing: str  # the monitor's current activity
    strips: dict[str, LiveTrace]  # by channel
    written_s: NotRequired[float]  # set by `write_live_status`


def load_monitor_state(site: Site) -> MonitorState | None:
    return site.get_metadata(_MONITOR_STATE_KEY)


def save_monitor_state(site: Site, state: MonitorState) -> None:
    site.set_metadata(_MONITOR_STATE_KEY, state)


def format_silence_message(last_cycle_s: float) -> str:
    time_text = format_clock_time(last_cycle_s, get_local_utc_offset_s(last_cycle_s))
    return f"No cycle has finished since {time_text}."


def detect_silence(site: Site) -> Alarm | None:
    """Return an unstored silence alarm if a cycle is overdue, which a dead monitor cannot raise."""
    state = load_monitor_state(site)
    if not state or not state["is_running"] or not state["silence_s"]:
        return None
    due_s = state["heard_s"] + state["silence_s"]
    if time.time() < due_s or any(
        alarm.kind == alarms.SILENCE for alarm in alarms.list_open_alarms(site, state["place"])
    ):
        return None
    message = f"{format_silence_message(state['heard_s'])} Check that the monitor is running."
    return Alarm(
        0, state["place"], alarms.SILENCE, "", due_s, message, get_local_utc_offset_s(due_s)
    )


def write_live_status(site: Site, live: LiveStatus | None) -> None:
    """Write `live` to a sidecar file, or delete the file if `live` is None.

    The file is not synced to disk, to limit wear on a memory card.
    """
    path = site.get_sidecar_path("live")
    temporary_path = site.get_sidecar_path("live.part")
    with suppress(OSError):  # as on Windows, while a reader has it open
        if live is None:
            path.unlink()
        else:
            temporary_path.write_text(to_json(live | {"written_s": time.time()}))
            temporary_path.replace(path)


def read_live_status(site: Site) -> LiveStatus | None:
    """Return the monitor's live status, or None if it is absent or out of date."""
    try:
        live: LiveStatus = json.loads(site.get_sidecar_path("live").read_text())
    except OSError, ValueError:
        return None
    return live if abs(time.time() - live["written_s"]) < _MAX_LIVE_AGE_S else None
