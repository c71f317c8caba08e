"""Reads a site's cycles for an export of their peaks, several times faster than `history`."""

from collections.abc import Iterator, Sequence
from itertools import batched
from typing import Any, cast

import numpy as np

from elute.monitoring.site import history_batches, validity
from elute.monitoring.site.database import Site
from elute.monitoring.site.history import add_cycle_warnings, serialize_values
from elute.monitoring.site.json_types import HistoryEntry, TrendValue
from elute.monitoring.site.result_summaries import ChannelSummary, iter_summaries, summarize_result
from elute.monitoring.site.site_clock import format_iso_times


class SummaryEntry(ChannelSummary):
    """A `HistoryEntry` that has the summary of its result."""

    cycle: int
    time: str
    time_uncertain: bool
    place: str
    kind: str
    status: str
    count: int
    simulated: bool
    processing: int | None
    values: list[TrendValue]


def summarize_entry(entry: HistoryEntry) -> SummaryEntry:
    return cast(SummaryEntry, {**entry, **summarize_result(entry)})


def iter_summary_entries(site: Site, clause: str, values: Sequence[Any]) -> Iterator[SummaryEntry]:
    """Yield the entry of each cycle that matches the SQL `clause`, in order of time.

    Its `values` may be empty if all are valid and unflagged.
    """
    is_simulated = site.get_metadata("simulated")
    rows = site.execute(
        "SELECT id, time_s, utc_offset_s, place, kind, status, count, note, time_doubt, processing "
        f"FROM cycle WHERE {clause} ORDER BY time_s, id",
        *values,
    )
    for batch in batched(rows, history_batches.BATCH_CYCLE_COUNT, strict=False):
        cycle_ids, times_s, offsets_s, *_ = map(list, zip(*batch, strict=True))
        iso_times = format_iso_times(np.array(times_s), np.array(offsets_s))
        summaries = dict(iter_summaries(site, cycle_ids))
        flagged_ids = validity.select_flagged_cycles(site, cycle_ids, times_s)
        values_by_cycle = validity.load_values_by_cycle(site, flagged_ids)
        for row, iso_time in zip(batch, iso_times, strict=True):
            cycle_id, _, _, place, kind, status, count, note, time_doubt, processing = row
            series_values = values_by_cycle.get(cycle_id)
            entry: SummaryEntry = {
                "cycle": cycle_id,
                "time": iso_time,
                "time_uncertain": bool(time_doubt),
                "place": place,
                "kind": kind,
                "status": status,
                "count": count,
                "simulated": is_simulated,
                "processing": processing,
                "values": serialize_values(series_values) if series_values else [],
                **(
                    summaries.get(cycle_id)
                    or summarize_result({"signal_unit": None, "warnings": [], "peaks": []})
                ),
            }
            if series_values or note or time_doubt:
                add_cycle_warnings(cast(HistoryEntry, entry), note, time_doubt)
            yield entry
