"""Formats the peaks of a history entry as CSV, several times faster than a `csv.writer`."""

import csv
import io
from collections.abc import Sequence
from functools import lru_cache

from elute.monitoring.site.json_types import TrendValue
from elute.monitoring.site.result_records import AMOUNT, AREA
from elute.monitoring.site.result_summaries import ChannelSummary, PeakSummary, summarize_peak
from elute.monitoring.site.summary_history import SummaryEntry
from elute.monitoring.site.validity import NOT_FOUND
from elute.report.run.results_file import to_csv_cell

COLUMNS = (
    *("cycle", "time", "time_uncertain", "place", "kind", "status", "count", "channel", "name"),
    *("rt_s", "height", "area", "area_sd", "signal_unit", "amount", "amount_sd", "amount_unit"),
    *("flags", "plates", "processing", "simulated", "warnings", "area_low", "area_high"),
    *("area_limit", "amount_limit", "null_code", "reason"),
)  # new columns go last

_EMPTY_PEAK = summarize_peak({})


def format_peak_rows(cycle: SummaryEntry) -> str:
    """Return a row for each peak and each compound not found, or else one row for `cycle`."""
    leading_cells = (
        f"{cycle['cycle']},{cycle['time']},{cycle['time_uncertain']},"
        f"{_format_text(cycle['place'])},{cycle['kind']},{cycle['status']},{cycle['count']}"
    )
    processing_cells = (
        f"{_format_optional(cycle['processing'])},{_format_optional(cycle['simulated'])}"
    )

    def format_row(
        channel: ChannelSummary, peak: PeakSummary, value: TrendValue | None, limit_cells: str = ","
    ) -> str:
        rt_s, height, area, area_sd, amount, amount_sd, plates, area_low, area_high, _ = peak[
            "numbers"
        ].split(",")
        flags = _format_text("; ".join(peak["flags"])) if peak["flags"] else ""
        warnings = _format_text("; ".join(channel["warnings"])) if channel["warnings"] else ""
        validity_cells = f"{value['null_code']},{_format_text(value['reason'])}" if value else ","
        return (
            f"{leading_cells},{_format_text(channel['channel'])},{_format_text(peak['name'])},"
            f"{rt_s},{height},{area},{area_sd},{_format_text(channel['signal_unit'])},"
            f"{amount},{amount_sd},{_format_text(peak['amount_unit'])},{flags},{plates},"
            f"{processing_cells},{warnings},{area_low},{area_high},{limit_cells},"
            f"{validity_cells}\r\n"
        )

    values_by_label = {value["compound"]: value for value in reversed(cycle["values"])}
    channels = [cycle, *cycle.get("other_channels", ())]
    rows = []
    for channel in channels:
        for peak in channel["peaks"]:
            value = None
            if values_by_label:
                name = peak["name"]
                value = values_by_label.get(f"{name} ({channel['channel']})")
                value = value or values_by_label.get(name or "")
            rows.append(format_row(channel, peak, value))
    for label, value in reversed(values_by_label.items()):
        if NOT_FOUND in value["flags"]:
            channel, name = _locate_absent_compound(channels, label)
            amount_unit, limit_cells = _describe_upper_limits(cycle, label)
            peak = _EMPTY_PEAK | {"name": name, "flags": value["flags"], "amount_unit": amount_unit}
            rows.append(format_row(channel, peak, value, limit_cells))
    return "".join(rows) or format_row(cycle, _EMPTY_PEAK, None)


def _format_optional(value: object) -> str:
    return "" if value is None else str(value)


@lru_cache(maxsize=1024)
def _format_text(text: str | None) -> str:
    """Return `text` as a cell: escaped if it resembles a formula, and quoted if necessary."""
    if not text:
        return ""
    buffer = io.StringIO()
    csv.writer(buffer).writerow([to_csv_cell(text)])
    return buffer.getvalue().removesuffix("\r\n")


def _describe_upper_limits(cycle: SummaryEntry, label: str) -> tuple[str | None, str]:
    """Return the amount unit of the non-detect `label`, and the cells of its two upper limits."""
    area_limit = None
    amount_limit = None
    amount_unit = None
    for value in cycle["values"]:
        if value["compound"] != label:
            continue
        if value["figure"] == AREA:
            area_limit = value["high"]
        elif value["figure"] == AMOUNT:
            amount_limit = value["high"]
            amount_unit = value["unit"]
    return amount_unit, f"{_format_optional(area_limit)},{_format_optional(amount_limit)}"


def _locate_absent_compound(
    channels: Sequence[ChannelSummary], label: str
) -> tuple[ChannelSummary, str]:
    """Return the channel on which the compound `label` was sought, and the compound's name.

    For a group of several channels, the channel has no name and no unit.
    """
    for channel in channels:
        if label.endswith(suffix := f" ({channel['channel']})"):
            return channel, label.removesuffix(suffix)
    for channel in channels:
        if len(channels) == 1 or label in channel["absent"]:
            return channel, label
    return {**channels[0], "channel": None, "signal_unit": None}, label
