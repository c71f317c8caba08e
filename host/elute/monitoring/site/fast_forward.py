"""Lets a rebuild skip the cycles that it would evaluate just as they are stored.

Two effects of a changed cycle can last indefinitely: other initial plate counts, and another id of
an open alarm. No finding depends on an id, and a plate count matters only if it is below its limit.
If a rebuild's state differs from a checkpoint in no other way, the later checkpoints are therefore
amended, until a cycle's plate count could raise an alarm.
"""

import math
from collections.abc import Mapping
from functools import cache, partial
from typing import NamedTuple

from elute.monitoring.site import alarms, checkpoints, cycles
from elute.monitoring.site.alarm_checks import INITIAL_CYCLE_COUNT, compute_min_plate_count
from elute.monitoring.site.checkpoints import Snapshot
from elute.monitoring.site.database import Site
from elute.monitoring.site.place_state import METHOD_KEY, PLATES_KEY
from elute.monitoring.site.processings import load_rules
from elute.monitoring.site.result_summaries import get_peak_number, iter_summaries
from elute.monitoring.site.rules import Rules, hash_method_settings

type _PlateCounts = Mapping[str, list[float]]  # the initial ones, by compound label


class Skip(NamedTuple):
    end_s: float  # the time of the last checkpoint that was amended
    stored_alarm_ids: dict[int, int]  # by the id of each alarm that is open at the start


def skip_unchanged_cycles(
    site: Site,
    places: list[str],
    start_s: float,
    snapshots: list[Snapshot],
    stored_snapshots: list[Snapshot],
) -> Skip | None:
    """Amend the checkpoints after `start_s` as a replay would. Return None if none can be.

    At `start_s`, the rebuild's state is `snapshots`, and the checkpoint was `stored_snapshots`.
    """
    try:
        differences = list(
            map(partial(_StateDifference, site), places, snapshots, stored_snapshots, strict=True)
        )
    except _NotEquivalentError:
        return None
    end_s = start_s
    while (
        next_s := checkpoints.find_next_time_s(site, places, math.nextafter(end_s, math.inf))
    ) is not None:
        stored = [checkpoints.load_snapshot(site, place, next_s) for place in places]
        pairs = list(zip(differences, stored, strict=True))
        if not all(item.is_unobservable(end_s, next_s, snapshot) for item, snapshot in pairs):
            break
        amended = [item.apply_to(snapshot) for item, snapshot in pairs]
        if amended == stored:  # the rebuild ends there
            break
        for place, snapshot in zip(places, amended, strict=True):
            checkpoints.save_snapshot(site, place, next_s, snapshot)
        end_s = next_s
    if end_s == start_s:
        return None
    stored_alarm_ids = {
        alarm_id: stored_id
        for item in differences
        for stored_id, alarm_id in item.alarm_id_by_stored_id.items()
    }
    return Skip(end_s, stored_alarm_ids)


class _NotEquivalentError(Exception):
    """Two snapshots differ in more than their initial plate counts and their alarm ids."""


class _StateDifference:
    """How the rebuilt `snapshot` of `place` differs from the `stored` one."""

    def __init__(self, site: Site, place: str, snapshot: Snapshot, stored: Snapshot) -> None:
        self._site = site
        self._place = place
        self._method_digest = snapshot.state.get(METHOD_KEY)
        self._plates: _PlateCounts = snapshot.state.get(PLATES_KEY, {})
        self._stored_plates: _PlateCounts = stored.state.get(PLATES_KEY, {})
        self._get_min_plates = cache(self._compute_min_plates)
        alarm_ids = self._load_alarm_ids(snapshot)
        stored_ids = self._load_alarm_ids(stored)
        has_efficiency_alarm = any(kind == alarms.EFFICIENCY for kind, _ in alarm_ids)
        if (
            snapshot.state | {PLATES_KEY: None} != stored.state | {PLATES_KEY: None}
            or alarm_ids.keys() != stored_ids.keys()
            or (has_efficiency_alarm and self._plates != self._stored_plates)
        ):
            raise _NotEquivalentError
        self.alarm_id_by_stored_id = {stored_ids[key]: alarm_ids[key] for key in alarm_ids}

    def _load_alarm_ids(self, snapshot: Snapshot) -> dict[tuple[str, str], int]:
        """Return the id of each open alarm, by its kind and subject."""
        return {
            (alarm.kind, alarm.subject): alarm.id
            for alarm_id in snapshot.open_alarm_ids
            for alarm in alarms.select_alarms(self._site, "id = ?", alarm_id)
        }

    def apply_to(self, stored: Snapshot) -> Snapshot:
        state = stored.state
        if self._plates != self._stored_plates:
            state = state | {PLATES_KEY: self._plates}
        alarm_ids = [self.alarm_id_by_stored_id.get(id_, id_) for id_ in stored.open_alarm_ids]
        return Snapshot(state, sorted(alarm_ids))

    def is_unobservable(self, start_s: float, end_s: float, stored: Snapshot) -> bool:
        """Return True if it cannot affect the cycles after `start_s`, up to `end_s` inclusive.

        `stored` is the checkpoint at `end_s`.
        """
        if self._plates == self._stored_plates:
            return True
        if stored.state.get(PLATES_KEY, {}) != self._stored_plates:
            return False
        rows = self._site.execute(
            "SELECT id, processing FROM cycle "
            "WHERE place = ? AND time_s > ? AND time_s <= ? AND status IN (?, ?)",
            *(self._place, start_s, end_s, cycles.COMPLETE, cycles.FAILED),
        )
        processing_by_cycle = dict(rows.fetchall())
        for cycle_id, summary in iter_summaries(self._site, list(processing_by_cycle)):
            min_plates = self._get_min_plates(processing_by_cycle[cycle_id])
            if min_plates is None:
                return False
            for channel in (summary, *summary.get("other_channels", ())):
                for peak in channel["peaks"]:
                    limit = min_plates.get(peak["name"] or "")
                    if limit and 0 < get_peak_number(peak, "plates") <= limit:
                        return False
        return True

    def _compute_min_plates(self, processing: int) -> dict[str, float] | None:
        """Return the plate count above which both states give the same findings, by peak name.

        Return None if `processing` has another method, which resets the initial plate counts.
        """
        rules = load_rules(self._site, processing).apply_stream_limits(self._place)
        if hash_method_settings(rules.method_text) != self._method_digest:
            return None
        min_plates: dict[str, float] = {}
        for compound in rules.compounds:
            counts = [
                plates.get(compound.label, []) for plates in (self._plates, self._stored_plates)
            ]
            if counts[0] != counts[1]:
                limits = (_compute_final_limit(rules, item) for item in counts)
                min_plates[compound.name] = max(min_plates.get(compound.name, 0), *limits)
        return min_plates


def _compute_final_limit(rules: Rules, initial_counts: list[float]) -> float:
    """Return the least plate count, or infinity if any peak could still change it."""
    if len(initial_counts) < INITIAL_CYCLE_COUNT:
        return math.inf
    return compute_min_plate_count(rules, initial_counts)
