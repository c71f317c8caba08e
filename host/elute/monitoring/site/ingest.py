"""Stores a cycle in a site. Monitors, board syncs and imports all go through this module."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from elute.model.result import Result
from elute.model.warnings import Code, serialize_warnings
from elute.monitoring.mqtt import outbox
from elute.monitoring.site import alarms, cycles, flagged_spans, publication, raw
from elute.monitoring.site.alarm_state import STALE_KEY, is_stale, load_stale_spans, update_alarms
from elute.monitoring.site.alarms import Alarm
from elute.monitoring.site.cycle_variables import store_variables
from elute.monitoring.site.cycles import Cycle
from elute.monitoring.site.database import Site, compress_json
from elute.monitoring.site.history import build_history_entry
from elute.monitoring.site.json_types import (
    HealthJson,
    HistoryEntry,
    PreviewJson,
    RecalibrationJson,
    ResultJson,
)
from elute.monitoring.site.processings import register_processing
from elute.monitoring.site.rebuild import rebuild_spans
from elute.monitoring.site.result_summaries import store_summary
from elute.monitoring.site.rules import Rules
from elute.processing.derived.not_found import find_unmeasured_compounds
from elute.processing.signal.downsampling import downsample_min_max

_PREVIEW_BIN_COUNT = 600
_PREVIEW_LEVEL_COUNT = 100_000  # quantization steps from the signal's minimum to its maximum


class CycleOutcome(NamedTuple):
    """A cycle's results, one for each channel, and the rules to evaluate them by."""

    results: Sequence[Result]
    rules: Rules
    unmeasured: Sequence[dict[str, str]] = ()  # by channel; by default derived from the results
    recalibration: RecalibrationJson | None = None
    health: HealthJson | None = None


class StoredCycle(NamedTuple):
    entry: HistoryEntry
    alarms: list[Alarm]  # that it raised or cleared


def store_cycle(
    site: Site,
    cycle: Cycle,
    data: raw.RawData | None = None,
    outcome: CycleOutcome | None = None,
    publish: bool = False,
) -> StoredCycle:
    """Store `cycle` with its raw `data` and its `outcome`, and update the trends and alarms.

    With `publish`, queue MQTT messages too. Call it inside a transaction, so that the cycle is
    stored atomically.
    """
    if outcome:
        cycle = replace(cycle, processing=register_processing(site, outcome.rules))
    cycle = cycles.save_cycle(site, cycle)
    if data:
        raw.store_raw_data(site, cycle.id, data)
    result = store_result(site, cycle.id, cycle.processing or 0, outcome) if outcome else None
    changed = update_alarms(site, cycle, result)
    stored = StoredCycle(build_history_entry(site, cycle), changed)
    if publish:
        if cycle.status in (cycles.COMPLETE, cycles.FAILED) and is_stale(site, cycle):
            publication.defer_result(site, cycle.id)
        else:
            publication.queue_result(site, stored.entry)
        queue_alarm_messages(site, stored.alarms)
    for span in flagged_spans.list_spans(
        site, cycle.time_s, math.nextafter(cycle.time_s, math.inf)
    ):
        publication.queue_revisions(site, span.place, span.start_s, span.end_s)
    return stored


def rebuild_stale_alarms(site: Site, publish: bool = False) -> list[Alarm]:
    """Call `apply_stale_spans` in a transaction, if any cycle is stale."""
    if not site.get_metadata(STALE_KEY):
        return []
    with site.transaction():
        return apply_stale_spans(site, publish)


def apply_stale_spans(site: Site, publish: bool = False) -> list[Alarm]:
    """Rebuild the trends and alarms of the stale cycles, and queue the published ones that change.

    Return the alarms that this opened or ended. They are queued for MQTT with `publish`, or if any
    result is. Call it inside a transaction.
    """

    def list_open_ids() -> set[int]:
        return {alarm.id for alarm in alarms.list_all_open_alarms(site)}

    previous_ids = list_open_ids()
    revision_count = 0
    for place, spans_s in rebuild_spans(site, load_stale_spans(site)).items():
        for span_s in spans_s:
            revision_count += publication.queue_revisions(site, place, *span_s)
    site.set_metadata(STALE_KEY, False)
    changed = [
        alarms.select_alarms(site, "id = ?", alarm_id)[0]
        for alarm_id in sorted(previous_ids ^ list_open_ids())
    ]
    if publish or revision_count:
        queue_alarm_messages(site, changed)
    return changed


def queue_alarm_messages(site: Site, changed: list[Alarm]) -> None:
    for alarm in changed:
        outbox.enqueue_message(site, alarm.place, outbox.ALARM, alarm.to_dict())


def store_result(site: Site, cycle_id: int, processing: int, outcome: CycleOutcome) -> ResultJson:
    """Insert `outcome` for `cycle_id` and `processing`, and return the stored JSON object."""
    results = outcome.results
    unmeasured = outcome.unmeasured or map(find_unmeasured_compounds, results)
    stored, *other_channels = map(serialize_result, results, unmeasured, strict=True)
    if outcome.recalibration:
        stored["recalibration"] = outcome.recalibration
    if outcome.health:
        stored["health"] = outcome.health
    if other_channels:
        stored["other_channels"] = other_channels
    previews = compress_json([_build_preview(result) for result in results])
    insert_result(site, cycle_id, processing, stored, previews)
    return cast(ResultJson, stored)


def insert_result(
    site: Site, cycle_id: int, processing: int, result: dict[str, Any], previews: bytes
) -> None:
    """Insert `result` with its compressed `previews`, and the copies of its fields."""
    statement = "INSERT INTO result VALUES (?, ?, ?, ?)"
    site.execute(statement, cycle_id, processing, compress_json(result), previews)
    store_variables(site, cycle_id, processing, result)
    store_summary(site, cycle_id, processing, result)


def serialize_result(result: Result, unmeasured: dict[str, str]) -> dict[str, Any]:
    warnings = [
        Code.NOT_MEASURED(f"{name} may be present, although it was not found: {reason}.")
        for name, reason in unmeasured.items()
    ]
    stored = (
        result.to_dict()
        | serialize_warnings([*result.warnings, *warnings])
        | {"unmeasured": unmeasured}
    )
    if result.details.min_amounts:
        stored["min_amounts"] = result.details.min_amounts
    return stored


def _build_preview(result: Result) -> PreviewJson:
    """Return a downsampled, quantized copy of the integrated trace, to plot without reanalysis."""
    trace = result.details.processed or result.trace
    finite_mask = np.isfinite(trace.signal)
    time_s = trace.time_s[finite_mask]
    signal = trace.signal[finite_mask]
    plot_indices = downsample_min_max(signal, _PREVIEW_BIN_COUNT)
    minimum = float(signal.min())
    step = float(np.ptp(signal)) / _PREVIEW_LEVEL_COUNT or 1.0
    return {
        "low": minimum,
        "step": step,
        "time_s": time_s[plot_indices].round(3).tolist(),
        "steps": ((signal[plot_indices] - minimum) / step).round().astype(int).tolist(),
    }
