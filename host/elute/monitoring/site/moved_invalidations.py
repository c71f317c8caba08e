"""Moves an operator's log entries with the cycles whose times are corrected."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby

from elute.monitoring.site import cycles, publication, trends, validity, validity_log
from elute.monitoring.site.database import Site
from elute.monitoring.site.generated_spans import append_place_span, build_span
from elute.monitoring.site.validity import SiteValue
from elute.monitoring.site.validity_log import INVALIDATE, RESTORE, WITHDRAW, LoggedSpan


@contextmanager
def keep_invalidations(site: Site, places: Sequence[str], cause: str) -> Iterator[None]:
    """Keep the same cycles of `places` invalidated, after the block has changed their times.

    The log is append-only, so each place's entries are withdrawn and logged again at their new
    times, with `cause`.
    """
    logs = {place: spans for place in places if (spans := _list_spans_in_force(site, place))}
    old_times_s = {place: _load_times_s(site, place) for place in logs}
    old_values = {place: _load_values(site, place) for place in logs}
    yield
    for place, spans in logs.items():
        new_times_s = _load_times_s(site, place)
        shifts = sorted(
            (time_s, new_times_s[cycle_id] - time_s)
            for cycle_id, time_s in old_times_s[place].items()
        )
        start_s = min(span.start_s for span in spans)
        end_s = max(span.end_s for span in spans)
        append_place_span(site, place, build_span(WITHDRAW, start_s, end_s, [], "", cause))
        for span in spans:
            append_place_span(site, place, _move_span(span, shifts, cause))
        # A span may hold cycles that moved by different amounts.
        corrections = _find_corrections(old_values[place], _load_values(site, place))
        all_labels = {series.compound for series in trends.list_place_series(site, place)}
        for (null_code, reason, first_s, last_s), labels in sorted(corrections.items()):
            compounds = [] if set(labels) == all_labels else labels
            action = INVALIDATE if null_code else RESTORE
            reason = f"{cause}; {reason}" if reason else cause
            append_place_span(
                site, place, build_span(action, first_s, last_s + 0.5, compounds, null_code, reason)
            )
        publication.queue_revisions(site, place, -math.inf, math.inf)


def _list_spans_in_force(site: Site, place: str) -> list[LoggedSpan]:
    """Return the entries for `place` since its last withdrawal, which covered all before it."""
    spans: list[LoggedSpan] = []
    for span in validity_log.list_spans(site, -math.inf, math.inf):
        if span.covers_place(place):
            spans = [] if span.entry["action"] == WITHDRAW else [*spans, span]
    return spans


def _load_times_s(site: Site, place: str) -> dict[int, float]:
    return {cycle.id: cycle.time_s for cycle in cycles.select_cycles(site, "place = ?", place)}


def _load_values(site: Site, place: str) -> dict[tuple[str, int], SiteValue]:
    return {
        (series.compound, value.cycle): value
        for series in trends.list_place_series(site, place)
        for value in validity.load_values(site, series.id, -math.inf, math.inf)
    }


def _move_span(span: LoggedSpan, shifts: Sequence[tuple[float, float]], cause: str) -> LoggedSpan:
    """Return `span` moved as far as its first cycle was, or else as the nearest earlier one.

    `shifts` holds each cycle's old time and its change, in order.
    """
    index = bisect_left(shifts, (span.start_s, -math.inf))
    if index == len(shifts) or (index and shifts[index][0] >= span.end_s):
        index -= 1
    shift_s = shifts[index][1]
    entry = span.entry.copy()
    entry["reason"] += f" (entry {entry['entry']}, moved as {cause})"
    overrides = [
        override._replace(first_s=override.first_s + shift_s, last_s=override.last_s + shift_s)
        for override in span.overrides
    ]
    return LoggedSpan(span.start_s + shift_s, span.end_s + shift_s, entry, overrides)


def _find_corrections(
    before: Mapping[tuple[str, int], SiteValue], after: Mapping[tuple[str, int], SiteValue]
) -> dict[tuple[str, str, float, float], list[str]]:
    """Return the labels to invalidate or restore, by null code, reason, first and last time.

    `before` and `after` are keyed by label and cycle. An empty null code means a restoration.
    """

    def get_ruling(value: SiteValue) -> tuple[str, str]:
        return (value.null_code, value.reason) if validity.INVALIDATED in value.flags else ("", "")

    def get_run_key(key: tuple[str, int]) -> tuple[str, tuple[str, str], bool]:
        ruling = get_ruling(before.get(key, after[key]))
        return key[0], ruling, ruling[0] != get_ruling(after[key])[0]

    corrections = defaultdict(list)
    keys = sorted(after, key=lambda key: (key[0], after[key].time_s))
    for (label, ruling, is_changed), group in groupby(keys, key=get_run_key):
        if is_changed:
            times_s = [after[key].time_s for key in group]
            corrections[(*ruling, times_s[0], times_s[-1])].append(label)
    return corrections
