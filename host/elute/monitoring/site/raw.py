"""Stores each cycle's raw data, from which every result can be recomputed."""

import json
import tempfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from elute.files.access import PathLike
from elute.files.channels import select_channel
from elute.files.export import export
from elute.files.native.run_trace import list_run_channels
from elute.files.output import write_output
from elute.files.read import read
from elute.files.source import Channel
from elute.model.arguments import convert_arguments
from elute.model.edit import EditLogEntry, replay_entries
from elute.model.errors import EluteError, InputError
from elute.model.json_text import to_json
from elute.model.parameters import format_parameter
from elute.model.samples import Samples
from elute.model.trace import Gap, Span, Trace
from elute.model.warnings import Code, CodedWarning, deserialize_warnings, serialize_warnings
from elute.monitoring.site import cycles
from elute.monitoring.site.database import Site, open_for_reading
lazy from elute.monitoring.site.edit_store import copy_to_log, get_entries

RUN = "run"
TRACE = "trace"
RECORD = "record"
_TRACE_FIELDS = (
    "signal_unit",
    "channel",
    "channel_count",
    "file",
    "origin",
    "gaps",
    "suspect",
)


class RawData(NamedTuple):
    kind: str
    data: bytes


def serialize_trace(trace: Trace) -> RawData:
    """Return `trace` as, for each channel, a line of JSON, the times and the signal."""
    data = b""
    for channel in trace.channels:
        metadata = {key: getattr(channel, key) for key in _TRACE_FIELDS} | serialize_warnings(
            channel.warnings
        )
        data += to_json(metadata | {"points": channel.time_s.size}).encode() + b"\n"
        data += np.array([channel.time_s, channel.signal], "<f8").tobytes()
    return RawData(TRACE, data)


def read_run_channels(run: Path) -> list[Trace]:
    return [read(run, channel=name) for name in list_run_channels(run)]


def deserialize_traces(raw: RawData) -> list[Trace]:
    """Return a trace for each channel of `raw`."""
    if raw.kind == RUN:
        try:
            with tempfile.TemporaryDirectory() as directory:
                run = Path(directory) / "cycle.elute"
                run.write_bytes(raw.data)
                return [replace(trace, file=None) for trace in read_run_channels(run)]
        except OSError as error:
            raise EluteError(f"cannot write a temporary file: {error.strerror}.") from None
    traces = []
    remaining = raw.data
    while remaining:
        line, _, remaining = remaining.partition(b"\n")
        metadata = json.loads(line)
        metadata["suspect"] = tuple(Span(*span) for span in metadata["suspect"])
        metadata["gaps"] = tuple(Gap(*gap) for gap in metadata["gaps"])
        byte_count = 16 * metadata.get("points", len(remaining))
        (time_s, signal) = np.frombuffer(remaining[:byte_count], "<f8").reshape(2, -1)
        remaining = remaining[byte_count:]
        fields = {key: metadata[key] for key in _TRACE_FIELDS}
        trace = Trace(time_s, signal, warnings=deserialize_warnings(metadata), **fields)
        traces.append(trace.with_provenance(samples=Samples.from_arrays(time_s, trace.signal)))
    return traces


def is_complete_run(raw: RawData) -> bool:
    return not any(
        warning.code == Code.RUN_INCOMPLETE
        for trace in deserialize_traces(raw)
        for warning in trace.warnings
    )


def store_raw_data(site: Site, cycle_id: int, raw: RawData) -> None:
    site.execute("INSERT INTO raw VALUES (?, ?, ?)", cycle_id, raw.kind, zlib.compress(raw.data))


def load_raw_data(site: Site, cycle_id: int) -> RawData | None:
    rows = site.execute("SELECT kind, data FROM raw WHERE cycle = ?", cycle_id).fetchall()
    return RawData(rows[0][0], zlib.decompress(rows[0][1])) if rows else None


@convert_arguments
def export_cycle(
    db: PathLike, cycle: int, out: PathLike, *, overwrite: bool = False, channel: str | None = None
) -> list[CodedWarning]:
    """Write one cycle's raw data to a file, and its edits to that directory's edit log.

    Args:
        db: The site database.
        cycle: The cycle number.
        out: The path to write: .elute for a board's run, or .csv or .cdf for one trace.
        overwrite: Replace an existing file.
        channel: The channel to write as .csv or .cdf.

    Returns:
        The warnings.
    """
    out = Path(out)
    with open_for_reading(db) as site:
        raw = load_raw_data(site, cycles.get_cycle(site, cycle).id)
        entries = get_entries(site, cycle)
    if not raw or raw.kind == RECORD:
        reason = (
            "a standalone board stores only a downsampled copy" if raw else "nothing was recorded"
        )
        raise InputError(f"cycle {cycle} has no trace: {reason}.")
    suffix = out.suffix.lower()
    if suffix == ".elute" and raw.kind == RUN:
        write_output(out, raw.data, overwrite)
        return _export_edits(entries, {name: name for name in entries}, out)
    if suffix in (".csv", ".cdf"):
        channels = [
            Channel(trace.channel or "", partial(replace, trace))
            for trace in deserialize_traces(raw)
        ]
        selected = select_channel(channels, channel)
        channel_warning = Code.CHANNEL_ASSUMED(
            f"Channel {selected.name!r} was exported. "
            f"To select another, specify {format_parameter('channel')}."
        )
        warnings = export(selected.load(), out, to=suffix[1:], overwrite=overwrite)
        warnings += _export_edits(entries, {selected.name: None}, out)
        if len(channels) > 1 and not channel:
            warnings.append(channel_warning)
        return warnings
    formats = ".elute, .csv or .cdf" if raw.kind == RUN else ".csv or .cdf"
    raise InputError(f"cannot write cycle {cycle} to {out}. Use the extension {formats}.")


def _export_edits(
    entries: dict[str, list[EditLogEntry]], channels: Mapping[str, str | None], out: Path
) -> list[CodedWarning]:
    """`channels` maps each exported channel's name in the site to its name in `out`."""
    copied_count = sum(
        copy_to_log(entries[name], read(out, channel=exported_name))
        for name, exported_name in channels.items()
        if replay_entries(entries.get(name, ()))[0]
    )
    if not copied_count:
        return []
    return [Code.EDITED(f"{copied_count} edit(s) were copied to the log beside {out}.")]
