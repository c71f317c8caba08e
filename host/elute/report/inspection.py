"""Prints the output of `elute inspect`."""

from collections import defaultdict
from typing import Any

from elute.model.errors import escape_control_characters
from elute.report.render.terminal import print_table
from elute.report.run.tables import UNKNOWN, TableColumn, TextTable

_MAX_LISTED_CHANNELS = 40
_COLUMNS = [
    TableColumn("#"),
    TableColumn("Channel", is_number=False),
    TableColumn("Points"),
    *(TableColumn(title, "s") for title in ("First", "Last", "Interval")),
    TableColumn("Unit", is_number=False),
    TableColumn("", is_number=False),
]


def print_inspection(inspection: dict[str, Any]) -> None:
    """Print the metadata, channels and messages of `inspection`, a result of `elute.inspect`."""
    for key in ("file", "format", "sample", "injected"):
        print(
            escape_control_characters(f"{key.capitalize() + ':':<10}{inspection[key] or 'unknown'}")
        )
    if volume_ul := inspection["injection_volume_ul"]:
        print(f"{'Volume:':<10}{volume_ul:g} µL")
    print()
    channels = list(enumerate(inspection["channels"], 1))
    listed_channels = (
        channels[: _MAX_LISTED_CHANNELS - 1] + channels[_MAX_LISTED_CHANNELS - 1 :][-1:]
    )
    heading = f"{len(channels)} channels" if len(channels) > 1 else f"{len(channels)} channel"
    if len(listed_channels) < len(channels):
        heading += f", of which {len(listed_channels)} are listed (the JSON output lists all)"
    print_table(
        heading,
        TextTable(
            _COLUMNS,
            [_build_channel_row(*numbered_channel) for numbered_channel in listed_channels],
        ),
    )
    channel_numbers_by_message: dict[str, list[int]] = defaultdict(list)
    for number, channel in listed_channels:
        errors = [f"error: {channel['error']}"] if channel["error"] else []
        warnings = [f"warning: {warning}" for warning in channel.get("warnings", ())]
        reasons = (
            reason
            for reason in channel.get("reasons", ())
            if not any(reason in warning for warning in warnings)
        )
        for message in (*errors, *reasons, *warnings):
            channel_numbers_by_message[message].append(number)
    for message, numbers in channel_numbers_by_message.items():
        prefix = (
            "" if len(numbers) == len(listed_channels) else f"#{', #'.join(map(str, numbers))}: "
        )
        print(escape_control_characters(prefix + message))


def _build_channel_row(number: int, channel: dict[str, Any]) -> list[str]:
    times = (channel.get(key) for key in ("first_s", "last_s", "interval_s"))
    remarks = {
        "the default": channel["default"],
        "no detector": not channel["detector"],
        "not read": channel["error"],
        f"{channel.get('missing')} missing": channel.get("missing"),
        f"a table of {channel.get('vendor_peaks')} peaks": channel.get("vendor_peaks"),
    }
    return [
        str(number),
        channel["name"],
        UNKNOWN if channel["error"] else f"{channel['points']:,}",
        *(UNKNOWN if time_s is None else f"{round(time_s, 6):.6g}" for time_s in times),
        channel.get("signal_unit") or UNKNOWN,
        ", ".join(remark for remark, applies in remarks.items() if applies),
    ]
