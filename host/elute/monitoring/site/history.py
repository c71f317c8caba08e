"""Reads a site's cycles back, as the history entries that `history` yields."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import batched
from typing import Any, cast

from elute.files.access import PathLike
from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.warnings import (
    Code,
    CodedWarning,
    make_flag_warning,
    serialize_warnings,
)
from elute.monitoring.site import alarms, cycles, history_batches, locations, validity
from elute.monitoring.site.cycle_variables import load_variables
from elute.monitoring.site.cycles import COMPLETE, Cycle
from elute.monitoring.site.database import Site, decompress_json, open_for_reading
from elute.monitoring.site.json_types import (
    AlarmEntry,
    ChannelJson,
    HistoryEntry,
    ResultJson,
    TrendValue,
)
from elute.monitoring.site.result_records import parse_warnings
from elute.monitoring.site.times import format_iso_time
from elute.monitoring.site.trends import TrendSeries
lazy from elute.monitoring.site.fleet import detect_silent_boards
lazy from elute.monitoring.site.liveness import detect_silence
lazy from elute.monitoring.site.site_clock import parse_site_time_s

OptionalTime = str | datetime | None
type _SeriesValues = Sequence[tuple[TrendSeries, validity.SiteValue]]
_CROSS_CYCLE_FLAG_MEANINGS = {
    "instrument_fault": "the instrument failed its health check, so the value is invalid",
    "check_failed": "a check standard failed, in this cycle or in one that brackets it",
    "carry_over": "a bracketing blank failed, or carry-over from the previous stream is too high",
    "drift": "a bracketing standard was rejected, so its calibration may be out of date",
    "may_have_moved": "retention has drifted, so a peak may be missed or misidentified",
    validity.INVALIDATED: "an operator invalidated it; see `elute invalidate --list`",
}


@convert_arguments
def history(
    db: PathLike,
    *,
    place: str | None = None,
    since: OptionalTime = None,
    until: OptionalTime = None,
    last: int | None = None,
    unfinished: bool = False,
    processing: int | None = None,
) -> Iterator[HistoryEntry]:
    """Read a site's cycles in order of time.

    See docs/how-to/sites.md.

    Args:
        db: The site database.
        place: Select one sampling location.
        since: The start of the time range: ISO 8601 text or a `datetime`, by default in site time.
        until: The end of the time range, exclusive.
        last: Select only this many of the latest cycles.
        unfinished: Include cycles that have no result.
        processing: The number of an earlier processing, whose results to read.

    Returns:
        An iterator of dictionaries: the JSON lines of `elute history`.
    """
    with open_for_reading(db) as site:
        clause, values = build_cycle_clause(site, place, since, until, unfinished, processing, last)
        yield from iter_history_entries(site, clause, values, processing)


def build_cycle_clause(
    site: Site,
    place: str | None,
    since: OptionalTime,
    until: OptionalTime,
    unfinished: bool,
    processing: int | None = None,
    last: int | None = None,
) -> tuple[str, list[Any]]:
    """Return the SQL condition, and its values, for the cycles that `history` selects."""
    clause, values = build_filter_clause(site, "time_s", place, since, until)
    if processing is not None:
        _check_processing(site, processing)
        clause += " AND id IN (SELECT cycle FROM result WHERE processing = ?)"
        values.append(processing)
    elif not unfinished:
        clause += f" AND status = '{COMPLETE}'"
    if last is not None:
        latest_ids_query = (
            f"SELECT id FROM cycle WHERE {clause} ORDER BY time_s DESC, id DESC LIMIT ?"
        )
        clause = f"id IN ({latest_ids_query})"
        values.append(min(max(last, 0), 1 << 62))
    return clause, values


def iter_history_entries(
    site: Site,
    clause: str,
    values: Sequence[Any],
    processing: int | None = None,
    with_results: bool = True,
) -> Iterator[HistoryEntry]:
    """Yield the entry of each cycle that matches the SQL `clause`, in order of time."""
    selected_cycles = cycles.select_cycles(site, f"{clause} ORDER BY time_s, id", *values)
    for batch in batched(selected_cycles, history_batches.BATCH_CYCLE_COUNT, strict=False):
        values_by_cycle = validity.load_values_by_cycle(site, [cycle.id for cycle in batch])
        results_by_cycle = (
            history_batches.load_compressed_results(site, batch) if with_results else {}
        )
        yield from _build_entries(site, batch, values_by_cycle, results_by_cycle, processing)


def iter_value_entries(site: Site, clause: str, values: Sequence[Any]) -> Iterator[HistoryEntry]:
    """Yield the entries of `history` with their values and variables, but decode no result."""
    variables_by_cycle = load_variables(site, clause, *values)
    for entry in iter_history_entries(site, clause, values, with_results=False):
        entry["variables"] = variables_by_cycle.get(entry["cycle"], {})
        yield entry


@convert_arguments
def alarm_history(
    db: PathLike,
    *,
    place: str | None = None,
    since: OptionalTime = None,
    until: OptionalTime = None,
) -> list[AlarmEntry]:
    """List a site's alarms in the order that they were raised.

    Args:
        db: The site database.
        place: Select one sampling location.
        since: Select alarms raised from this time, as in `history`.
        until: Select alarms raised before this time.

    Returns:
        A dictionary for each alarm, with the JSON keys in docs/how-to/sites.md.
    """
    with open_for_reading(db) as site:
        clause, values = build_filter_clause(site, "raised_s", place, since, until)
        matches = alarms.select_alarms(site, f"{clause} ORDER BY raised_s, id", *values)
        for unstored in filter(None, [detect_silence(site), *detect_silent_boards(site)]):
            if until is None and (
                not place or unstored.place == locations.get_stored_name(site, place)
            ):
                matches.append(unstored)
        return [alarm.to_dict() for alarm in matches]


def parse_time_range(site: Site, since: OptionalTime, until: OptionalTime) -> tuple[float, float]:
    """Return the Unix times of `since` and `until`, which are infinite where None."""
    if since is None and until is None:
        return -math.inf, math.inf
    latest_place = site.query_value("SELECT place FROM cycle ORDER BY time_s DESC LIMIT 1")
    start_s = -math.inf if since is None else parse_site_time_s(site, latest_place, since)
    end_s = math.inf if until is None else parse_site_time_s(site, latest_place, until)
    if end_s <= start_s:
        raise InputError(
            f"the time range is empty: {format_parameter('until')} ({until}) must be later than "
            f"{format_parameter('since')} ({since})."
        )
    return start_s - 0.5, end_s - 0.5  # times are shown to the second


def build_filter_clause(
    site: Site, column: str, place: str | None, since: OptionalTime, until: OptionalTime
) -> tuple[str, list[Any]]:
    clause = f"{column} >= ? AND {column} < ?"
    values = list[Any](parse_time_range(site, since, until))
    if place is not None:
        return f"{clause} AND place = ?", [*values, locations.get_stored_name(site, place)]
    return clause, values


def _check_processing(site: Site, processing_id: int) -> None:
    max_id = site.query_value("SELECT max(id) FROM processing") or 0
    if not 1 <= processing_id <= max_id:
        raise InputError(
            f"{site.path} has no processing {processing_id}. "
            f"Specify {format_parameter('processing')} from 1 to {max_id}."
        )


def load_result(site: Site, cycle: Cycle, processing: int | None = None) -> ResultJson | None:
    """Return the JSON of the cycle's result under `processing`, by default the current one."""
    statement = "SELECT json FROM result WHERE cycle = ? AND processing = ?"
    data = site.query_value(statement, cycle.id, processing or cycle.processing)
    return data and decompress_json(data)


def list_channels(result: ResultJson) -> list[ChannelJson]:
    return [result, *result.get("other_channels", ())]


def build_history_entry(site: Site, cycle: Cycle, processing: int | None = None) -> HistoryEntry:
    """Return the history entry of `cycle`, with the result of `processing`."""
    values_by_cycle = {cycle.id: validity.load_cycle_values(site, cycle.id)}
    results_by_cycle = history_batches.load_compressed_results(site, [cycle])
    return next(_build_entries(site, [cycle], values_by_cycle, results_by_cycle, processing))


def _build_entries(
    site: Site,
    batch: Sequence[Cycle],
    values_by_cycle: Mapping[int, _SeriesValues],
    results_by_cycle: Mapping[int, Mapping[int, bytes]],
    processing: int | None,
) -> Iterator[HistoryEntry]:
    is_simulated = site.get_metadata("simulated")
    for cycle in batch:
        results = results_by_cycle.get(cycle.id, {})
        is_current = processing in (None, cycle.processing)
        cycle_fields = {
            "cycle": cycle.id,
            "time": format_iso_time(cycle.time_s, cycle.utc_offset_s),
            "time_uncertain": bool(cycle.time_doubt),
            "place": cycle.place,
            "kind": cycle.kind,
            "status": cycle.status,
            "count": cycle.count,
            "source": cycle.source,
            "simulated": is_simulated,
            "processing": processing or cycle.processing,
            "processings": list(results),
            "values": serialize_values(values_by_cycle.get(cycle.id, ())) if is_current else [],
        }
        result: ResultJson = {"signal_unit": None, "warnings": [], "peaks": []}
        if data := results.get(processing or cycle.processing or 0):
            result = decompress_json(data)
        entry = cast(HistoryEntry, {**cycle_fields, **result})
        for channel in list_channels(entry):
            if "warning_codes" not in channel:  # old results lack them
                _set_warnings(channel, parse_warnings(channel))
        add_cycle_warnings(entry, cycle.note, cycle.time_doubt)
        yield entry


def add_cycle_warnings(entry: HistoryEntry, note: str, time_doubt: str) -> None:
    """Add to `entry` the warnings of its cycle, and the flags that depend on other cycles."""
    warnings = []
    if note:
        warnings.append(Code.CYCLE_UNFINISHED(note[:1].upper() + note[1:]))
    if time_doubt:
        warnings.append(Code.TIME_UNCERTAIN(time_doubt))
    warnings += _flag_peaks(entry)
    if warnings:
        _set_warnings(entry, [*parse_warnings(entry), *warnings])


def _set_warnings(channel: ChannelJson, warnings: Iterable[CodedWarning]) -> None:
    serialized = serialize_warnings(warnings)
    channel["warnings"] = serialized["warnings"]
    channel["warning_codes"] = serialized["warning_codes"]


def load_trend_values(site: Site, cycle: Cycle) -> list[TrendValue]:
    return serialize_values(validity.load_cycle_values(site, cycle.id))


def serialize_values(series_values: _SeriesValues) -> list[TrendValue]:
    return [
        {
            "compound": series.compound,
            "figure": series.figure,
            "unit": series.unit,
            "value": value.value,
            "flags": list(value.flags),
            "low": value.low,
            "high": value.high,
            "valid": value.is_valid,
            "null_code": value.null_code,
            "reason": value.reason,
            "min_limit": value.min_limit,
            "max_limit": value.max_limit,
        }
        for series, value in series_values
    ]


def _flag_peaks(entry: HistoryEntry) -> Iterator[CodedWarning]:
    """Add to the peaks of `entry` the flags that depend on other cycles, and yield warnings."""
    present_flags = {flag for value in entry["values"] for flag in value["flags"]}
    for flag in filter(present_flags.__contains__, _CROSS_CYCLE_FLAG_MEANINGS):
        labels = list(
            dict.fromkeys(value["compound"] for value in entry["values"] if flag in value["flags"])
        )
        yield make_flag_warning(", ".join(labels), flag, _CROSS_CYCLE_FLAG_MEANINGS[flag])
        for channel in list_channels(entry):
            for peak in channel["peaks"]:
                if {peak["name"], f"{peak['name']} ({channel['channel']})"} & set(labels):
                    peak["flags"].append(flag)
