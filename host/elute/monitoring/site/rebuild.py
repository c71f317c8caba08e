"""Rebuilds trends and alarms from stored results, with the outcome of storing them in order.

A rebuild starts at the checkpoint before the first changed cycle. It ends at the first checkpoint
after the last changed cycle whose state it reproduces, as nothing later can then differ. On the
way, it skips the cycles that `fast_forward` shows to be unaffected.
"""

import math
from collections.abc import Iterable, Mapping

from elute.model.json_text import to_json
from elute.monitoring.site import alarms, checkpoints, cycles, flagged_spans, trends
from elute.monitoring.site.alarm_state import replay_cycle
from elute.monitoring.site.alarms import Alarm
from elute.monitoring.site.checkpoints import Snapshot
from elute.monitoring.site.database import Site
from elute.monitoring.site.fast_forward import Skip, skip_unchanged_cycles

type TimeSpan = tuple[float, float]


def rebuild_spans(site: Site, stale_spans: Mapping[str, TimeSpan]) -> dict[str, list[TimeSpan]]:
    """Rebuild for `stale_spans`: the times of the first and the last changed cycle, by place.

    Return the spans in which values may have changed, by place. Call it inside a transaction.
    """
    changed_spans: dict[str, list[TimeSpan]] = {}
    for place in stale_spans:
        if place in changed_spans:
            continue
        places = checkpoints.list_coupled_places(site, place)
        spans = [stale_spans[name] for name in places if name in stale_spans]
        first_s = min(span[0] for span in spans)
        last_s = max(span[1] for span in spans)
        changed_spans |= dict.fromkeys(places, _Rebuild(site, places).run(first_s, last_s))
    return changed_spans


def _get_next_float(time_s: float) -> float:
    return math.nextafter(time_s, math.inf)


class _Rebuild:
    """One rebuild of `places`, which are the streams of an analyser."""

    def __init__(self, site: Site, places: list[str]) -> None:
        self._site = site
        self._places = places
        self._place_clause = f"place IN ({', '.join('?' * len(places))})"
        self._original_alarms: dict[int, Alarm] = {}  # as they were before the rebuild, by id

    def run(self, first_s: float, last_s: float) -> list[TimeSpan]:
        """Rebuild for changes from `first_s` to `last_s`, inclusive. Return the affected spans."""
        site = self._site
        places = self._places
        final_snapshots = self._take_snapshots()
        checkpoint_s = checkpoints.find_previous_time_s(site, places, first_s)
        start_s = -math.inf if checkpoint_s is None else _get_next_float(checkpoint_s)
        self._restore_checkpoint(
            final_snapshots, -math.inf if checkpoint_s is None else checkpoint_s
        )
        changed_spans_s = []
        affected_spans_s: list[TimeSpan] = []  # by the cycles replayed since `start_s`
        end_s = start_s
        while end_s < math.inf:
            segment_start_s = end_s
            checkpoint_s = checkpoints.find_next_time_s(site, places, max(last_s, end_s))
            end_s = math.inf if checkpoint_s is None else _get_next_float(checkpoint_s)
            affected_spans_s += self._replay(segment_start_s, end_s)
            if checkpoint_s is None:
                break
            snapshots = self._take_snapshots()
            stored_snapshots = self._load_snapshots(checkpoint_s)
            if snapshots == stored_snapshots:
                self._restore_final_state(snapshots, final_snapshots, checkpoint_s)
                break
            checkpoints.save_checkpoint(site, places, checkpoint_s)
            skip = skip_unchanged_cycles(site, places, checkpoint_s, snapshots, stored_snapshots)
            if skip:
                changed_spans_s.append(self._complete_points(start_s, end_s, affected_spans_s))
                self._resume_after_skip(skip)
                affected_spans_s = []
                start_s = _get_next_float(skip.end_s)
                end_s = start_s
        changed_spans_s.append(self._complete_points(start_s, end_s, affected_spans_s))
        return changed_spans_s

    def _complete_points(
        self, start_s: float, end_s: float, affected_spans_s: list[TimeSpan]
    ) -> TimeSpan:
        """Set the later flags and the levels after a replay, and return the affected span."""
        site = self._site
        flagged_start_s = min(span_s[0] for span_s in affected_spans_s)
        flagged_end_s = max(span_s[1] for span_s in affected_spans_s)
        for place in self._places:
            flagged_spans.reapply_spans(site, place, flagged_start_s, flagged_end_s)
            for series in trends.list_place_series(site, place):
                trends.assign_levels(site, series.id, start_s, end_s)
                trends.copy_latest_limits(site, series.id)
        return flagged_start_s, flagged_end_s

    def _resume_after_skip(self, skip: Skip) -> None:
        """End the open alarms as their stored counterparts ended, and restore the checkpoint."""
        for alarm in self._select_open_alarms(self._take_snapshots()):
            (stored,) = alarms.select_alarms(self._site, "id = ?", skip.stored_alarm_ids[alarm.id])
            stored = self._original_alarms.get(stored.id, stored)
            ended = alarm._replace(cleared_s=stored.cleared_s, is_superseded=stored.is_superseded)
            self._update_alarm(alarm, ended)
        self._restore_checkpoint([], skip.end_s)

    def _take_snapshots(self) -> list[Snapshot]:
        return [checkpoints.take_snapshot(self._site, place) for place in self._places]

    def _load_snapshots(self, time_s: float) -> list[Snapshot]:
        return [checkpoints.load_snapshot(self._site, place, time_s) for place in self._places]

    def _restore_checkpoint(self, final_snapshots: list[Snapshot], checkpoint_s: float) -> None:
        """Replace the state in `final_snapshots` with that at `checkpoint_s`."""
        for alarm in self._select_open_alarms(final_snapshots):
            self._update_alarm(alarm, alarm._replace(is_superseded=True))
        snapshots = self._load_snapshots(checkpoint_s)
        for alarm in self._select_open_alarms(snapshots):
            self._update_alarm(alarm, alarm._replace(is_superseded=False, cleared_s=None))
        self._save_states(snapshots)

    def _restore_final_state(
        self, snapshots: list[Snapshot], final_snapshots: list[Snapshot], checkpoint_s: float
    ) -> None:
        """Restore the effects of the cycles after `checkpoint_s`, whose state is `snapshots`."""
        for alarm in self._select_open_alarms([*snapshots, *final_snapshots]):
            self._update_alarm(alarm, self._original_alarms.get(alarm.id, alarm))
        self._save_states(final_snapshots)

    def _select_open_alarms(self, snapshots: Iterable[Snapshot]) -> list[Alarm]:
        return [
            alarms.select_alarms(self._site, "id = ?", alarm_id)[0]
            for snapshot in snapshots
            for alarm_id in snapshot.open_alarm_ids
        ]

    def _update_alarm(self, alarm: Alarm, updated: Alarm) -> None:
        self._original_alarms.setdefault(alarm.id, alarm)
        statement = "UPDATE alarm SET cleared_s = ?, is_superseded = ? WHERE id = ?"
        self._site.execute(statement, updated.cleared_s, updated.is_superseded, alarm.id)

    def _save_states(self, snapshots: list[Snapshot]) -> None:
        for place, snapshot in zip(self._places, snapshots, strict=True):
            statement = "UPDATE place SET memory = ? WHERE name = ?"
            self._site.execute(statement, to_json(snapshot.state), place)

    def _replay(self, start_s: float, end_s: float) -> list[TimeSpan]:
        """Replace the effects of the cycles from `start_s` up to `end_s`.

        Return the time spans that they affected, before or now.
        """
        site = self._site
        previous_spans_s = self._list_affected_spans_s(start_s, end_s)
        for place in self._places:
            flagged_spans.delete_spans(site, place, start_s, end_s)
            last_s = math.nextafter(end_s, -math.inf)  # `run` compares with this checkpoint
            checkpoints.delete_checkpoints(site, place, start_s, last_s)
            for series in trends.list_place_series(site, place):
                trends.delete_points(site, series.id, start_s, end_s)
        # An alarm that is raised again keeps its id.
        clause = f"raised_s >= ? AND raised_s < ? AND cycle IS NOT NULL AND {self._place_clause}"
        for alarm in alarms.select_alarms(site, clause, start_s, end_s, *self._places):
            self._update_alarm(alarm, alarm._replace(is_superseded=True))
        due_s = math.inf
        for cycle in cycles.select_cycles(
            site,
            f"{self._place_clause} AND time_s >= ? AND time_s < ? AND status IN (?, ?) "
            "ORDER BY time_s, id",
            *(*self._places, start_s, end_s, cycles.COMPLETE, cycles.FAILED),
        ):
            if cycle.time_s > due_s:  # a checkpoint includes every cycle that has its time
                checkpoints.save_checkpoint(site, self._places, due_s)
                due_s = math.inf
            replay_cycle(site, cycle)
            if checkpoints.is_due(cycle):
                due_s = cycle.time_s
        return previous_spans_s + self._list_affected_spans_s(start_s, end_s)

    def _list_affected_spans_s(self, start_s: float, end_s: float) -> list[TimeSpan]:
        return [
            flagged_spans.find_affected_span_s(self._site, place, start_s, end_s)
            for place in self._places
        ]
