"""The `summary` table: a copy of each result's main fields, for readers of many cycles.

A summary is read ten times faster than its result, as it is short and uncompressed. Its numbers
are text, so that an export neither parses nor formats them.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NotRequired, TypedDict

from elute.model.json_text import to_json
from elute.monitoring.site.database import Site, decompress_json, parse_json
from elute.monitoring.site.trends import is_format_1

PEAK_NUMBER_KEYS = (
    *("rt_s", "height", "area", "area_sd", "amount", "amount_sd", "plates", "area_low"),
    *("area_high", "width_s"),
)


class PeakSummary(TypedDict):
    name: str | None
    flags: list[str]
    amount_unit: str | None
    numbers: str  # of PEAK_NUMBER_KEYS, separated by commas; None is empty


class ChannelSummary(TypedDict):
    channel: str | None
    signal_unit: str | None
    warnings: list[str]
    absent: list[str]  # the compounds that have an upper limit, or were not measured
    peaks: list[PeakSummary]
    other_channels: NotRequired[list[ChannelSummary]]  # only in the first channel


def summarize_result(result: Mapping[str, Any]) -> ChannelSummary:
    """Return the summary of `result`, a stored JSON object or a history entry."""
    summary = ChannelSummary(
        channel=result.get("channel"),
        signal_unit=result["signal_unit"],
        warnings=result["warnings"],
        absent=[
            *(limit["name"] for limit in result.get("upper_limits", ())),
            *result.get("unmeasured", ()),
        ],
        peaks=[summarize_peak(peak) for peak in result["peaks"]],
    )
    if other_channels := result.get("other_channels"):
        summary["other_channels"] = list(map(summarize_result, other_channels))
    return summary


def summarize_peak(peak: Mapping[str, Any]) -> PeakSummary:
    numbers = to_json(list(map(peak.get, PEAK_NUMBER_KEYS)), compact=True)
    return {
        "name": peak.get("name"),
        "flags": peak.get("flags", []),
        "amount_unit": peak.get("amount_unit"),
        "numbers": numbers.strip("[]").replace("null", ""),
    }


def get_peak_number(peak: PeakSummary, key: str) -> float:
    """Return the number that `key` of PEAK_NUMBER_KEYS names, or 0 if it is None."""
    return float(peak["numbers"].split(",")[PEAK_NUMBER_KEYS.index(key)] or 0)


def store_summary(site: Site, cycle_id: int, processing: int, result: Mapping[str, Any]) -> None:
    """Store the summary of `result`, the JSON object for `cycle_id` and `processing`."""
    text = to_json(summarize_result(result), compact=True)
    site.execute("INSERT OR REPLACE INTO summary VALUES (?, ?, ?)", cycle_id, processing, text)


def iter_summaries(site: Site, cycle_ids: list[int]) -> Iterator[tuple[int, ChannelSummary]]:
    """Yield each of `cycle_ids` that has a current result, in that order, with its summary."""
    condition = "WHERE cycle = cycle.id AND processing = cycle.processing"
    column = f"(SELECT json FROM result {condition})"
    if not is_format_1(site):
        column = f"coalesce((SELECT json FROM summary {condition}), {column})"
    statement = f"SELECT cycle.id, {column} FROM json_each(?) CROSS JOIN cycle ON cycle.id = value"
    for cycle_id, data in site.execute(statement, to_json(cycle_ids)):
        if isinstance(data, str):
            yield cycle_id, parse_json(data)
        elif data:
            yield cycle_id, summarize_result(decompress_json(data))
