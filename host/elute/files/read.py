"""Detects a file's format from its content, and reads its channels."""

import hashlib
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from elute.files.access import SQLITE_MAGIC, PathLike, read_bytes, register_inputs, to_path_list
from elute.files.channels import ChannelNotFoundError, format_channel_names, select_channel
from elute.files.damaged_runs import diagnose_damaged_run
from elute.files.directories import is_run_directory
from elute.files.file_patterns import RunFile
from elute.files.source import MAX_FILE_MB, Channel, NotATraceError, SourceFile
from elute.files.text import trace_table
from elute.files.vendors import (
    agilent,
    agilent_runs,
    allotrope,
    andi,
    chromeleon,
    empower,
    ezchrom,
    fusion,
    masslynx,
    mzml,
    peaksimple,
    shimadzu,
    shimadzu_binary,
    spreadsheet,
    text_exports,
    unsupported_formats,
)
from elute.model.arguments import convert_arguments
from elute.model.channels import selects_all_channels
from elute.model.errors import InputError
from elute.model.method import Method
from elute.model.parameters import format_parameter
from elute.model.samples import Samples
from elute.model.trace import Trace, combine_traces
from elute.model.warnings import Code, CodedWarning
from elute.processing.detectors.channel import apply_channel_settings, find_required_channel
lazy from elute.files.joining import join_files
lazy from elute.files.native.run_trace import list_run_channels, read_run

_logger = logging.getLogger(__name__)
TIME_UNITS = ("s", "min", "ms", "h")
MAX_DETECTORS = 16
# In order of precedence: the most specific format first.
_READERS = (
    andi,
    agilent,
    agilent_runs,
    shimadzu_binary,
    spreadsheet,
    peaksimple,
    mzml,
    unsupported_formats,
    ezchrom,
    chromeleon,
    shimadzu,
    empower,
    allotrope,
    fusion,
    text_exports,
    trace_table,
)


class AxisOptions(NamedTuple):
    """The user's options for interpreting a file's time or volume axis."""

    time_unit: str | None = None
    flow_ml_min: float | None = None


class OpenedFile(NamedTuple):
    """A file whose channels have been listed but not loaded."""

    path: Path
    data: bytes  # empty for a run directory
    axis: AxisOptions
    channels: list[Channel]

    def load_trace(self, channel: Channel, warnings: Sequence[CodedWarning] = ()) -> Trace:
        """Load `channel`, adding the file's provenance and `warnings`."""
        trace = channel.load()
        _logger.debug(
            "Read %s as %s: channel %r, %d points",
            self.path,
            trace.provenance.format,
            channel.name,
            trace.time_s.size,
        )
        sha256 = trace.provenance.sha256 or hashlib.sha256(self.data).hexdigest()
        provenance = replace(
            trace.provenance,
            sha256=sha256,
            samples=Samples.from_arrays(trace.time_s, trace.signal),
            channel_names=tuple(other.name for other in self.channels),
            **self.axis._asdict(),
        )
        return replace(
            trace,
            file=str(self.path),
            channel=channel.name,
            channel_count=max(1, sum(other.is_detector for other in self.channels)),
            warnings=(*trace.warnings, *warnings),
            provenance=provenance,
        )


@convert_arguments
def read(
    path: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
    *,
    channel: str | float | None = None,
    time_unit: str | None = None,
    flow_ml_min: float | None = None,
) -> Trace:
    """Read a trace from a run, or from another instrument's file or run directory.

    See docs/reference/files.md.

    Args:
        path: The file or run directory. A list of files that hold one detector each, or a
            dictionary of them by channel name, is joined as one injection with all its channels.
        channel: A name, part of a name, a wavelength, or a number from 1. By default the first
            detector; `"all"` puts the rest in `other_channels`.
        time_unit: `"s"`, `"min"`, `"ms"` or `"h"`, for a file that states none.
        flow_ml_min: The flow rate that converts a volume axis to times.

    Returns:
        A `Trace`.
    """
    selector = channel if channel is None else str(channel)
    axis = AxisOptions(time_unit, flow_ml_min)
    if isinstance(path, Mapping):
        files = [RunFile(Path(file), str(name)) for name, file in path.items()]
    else:
        files = list(map(RunFile, to_path_list(path)))
    if len(files) == 1 and not files[0].channel:
        return read_channels(files[0].path, [selector], axis)
    return read_joined_files(files, selector, axis)


def read_joined_files(files: Sequence[RunFile], selector: str | None, axis: AxisOptions) -> Trace:
    """Read `files` as one injection: all its channels, or the one that matches `selector`."""
    if not 1 <= len(files) <= MAX_DETECTORS:
        raise InputError(
            f"cannot join {len(files):,} files. Specify one for each detector of one injection, "
            f"up to {MAX_DETECTORS}."
        )
    return join_files(files, selector, lambda path, name: read_channels(path, [name], axis))


def read_channels(path: Path, selectors: Sequence[str | None], axis: AxisOptions) -> Trace:
    """Read the channels of `path` that match `selectors`, in file order, as one run.

    The selector None means the default channel. A selector with no match is ignored unless none
    matches. `axis` has the options for the time axis.
    """
    with guard_read(path):
        opened = open_file(path, axis, with_spectra=False)
        selected, not_found_error = _select_channels(opened, selectors)
        if not_found_error and path.is_dir():
            opened = open_file(path, axis)
            selected, not_found_error = _select_channels(opened, selectors)
        if not_found_error and not selected:
            raise not_found_error
        warnings = (
            _warn_of_other_channels(opened.channels, selected[0])
            if list(selectors) == [None]
            else ()
        )
        traces = [opened.load_trace(channel, warnings) for channel in selected]
    if run_method := traces[0].method:  # reanalysis needs the runs that it references
        register_inputs(*(run_method.directory / name for name in run_method.list_input_files()))
    return combine_traces([apply_detector_units(trace, run_method, traces) for trace in traces])


def _select_channels(
    opened: OpenedFile, selectors: Sequence[str | None]
) -> tuple[list[Channel], ChannelNotFoundError | None]:
    """Return the channels that match `selectors`, and the error of the last with no match."""
    channels = opened.channels
    selected = []
    not_found_error = None
    for selector in selectors:
        if selects_all_channels(selector) and not any(
            selects_all_channels(channel.name) for channel in channels
        ):
            selected += [
                select_channel(channels, None),
                *(channel for channel in channels if channel.is_detector),
            ]
            continue
        try:
            selected.append(select_channel(channels, selector))
        except ChannelNotFoundError as error:
            not_found_error = error
    names = {channel.name for channel in selected}
    if len(names) > MAX_DETECTORS:
        raise InputError(
            f"it has {len(names):,} channels, and at most {MAX_DETECTORS} can be analysed "
            "together. Set each compound's channel in a method, or select one with "
            f"{format_parameter('channel')}."
        )
    return [channel for channel in channels if channel.name in names], not_found_error


@contextmanager
def guard_read(path: Path) -> Iterator[None]:
    """Add `path` to the message of any read error, and register it as an input."""
    try:
        yield
    except InputError as error:
        _logger.debug("Cannot read %s", path, exc_info=True)
        if isinstance(error, NotATraceError):
            error = diagnose_damaged_run(path, str(error)) or error
        if not isinstance(error, NotATraceError):  # a non-trace may be an earlier output
            register_inputs(path)
        if str(path) in str(error)[: len(str(path)) + 12]:
            raise error from None
        raise type(error)(f"cannot read {path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check its permissions.") from None
    register_inputs(path)


def open_file(path: Path, axis: AxisOptions, with_spectra: bool = True) -> OpenedFile:
    """List the channels of `path`, after validating the options in `axis`.

    Spectra are slow to read: if `with_spectra` is False, those of a run directory that has stored
    signals are skipped.
    """
    if axis.time_unit not in (None, *TIME_UNITS):
        raise InputError(
            f"{format_parameter('time_unit')} must be s, min, ms or h, not {axis.time_unit!r}."
        )
    if axis.flow_ml_min is not None and not 0 < axis.flow_ml_min < math.inf:
        raise InputError(
            f"{format_parameter('flow_ml_min')} is {axis.flow_ml_min:g}. It must be above 0."
        )
    if not is_run_directory(path):
        data = read_bytes(path, MAX_FILE_MB, as_input=False)
        return OpenedFile(path, data, axis, _list_channels(SourceFile(path, data, *axis)))
    if path.suffix.lower() == ".d":
        return OpenedFile(path, b"", axis, agilent_runs.list_directory_channels(path, with_spectra))
    return OpenedFile(path, b"", axis, masslynx.list_directory_channels(path))


def _warn_of_other_channels(channels: list[Channel], selected: Channel) -> list[CodedWarning]:
    others = [
        channel
        for channel in channels
        if channel is not selected and (channel.is_detector or channel.non_detector_reason)
    ]
    message = (
        f"The file has {len(others) + 1} channels, and {selected.name!r} was used. Set "
        f"{format_parameter('channel')} to 'all' or to one of: {format_channel_names(others)}."
    )
    return [Code.CHANNEL_ASSUMED(message)] if others else []


def apply_detector_units(
    trace: Trace, method: Method | None, loaded_traces: Sequence[Trace] = ()
) -> Trace:
    """Return `trace` converted to the detector units that `method` defines.

    If the conversion needs a second channel that is not in `loaded_traces`, it is read from the
    file.
    """
    name = find_required_channel(trace, method)
    other_trace = None
    if name and trace.channel_count > 1:
        other_trace = next((loaded for loaded in loaded_traces if loaded.channel == name), None)
        if not other_trace and trace.file:
            axis = AxisOptions(trace.provenance.time_unit, trace.provenance.flow_ml_min)
            with suppress(InputError):  # the trace then stays in volts, with a warning
                other_trace = read(trace.file, channel=name, **axis._asdict())
    return apply_channel_settings(trace, method, other_trace)


def read_preferred_channel(
    path: Path, channel: str | None, preferred: str | None, axis: AxisOptions
) -> Trace:
    """Read `channel` of `path` if it is set, else `preferred` if readable, else the default."""
    if channel is None and preferred:
        with suppress(InputError):
            return read(path, channel=preferred, **axis._asdict())
    return read(path, channel=channel, **axis._asdict())


def _list_channels(source: SourceFile) -> list[Channel]:
    if not source.data or source.data.isspace():
        raise InputError("the file is empty. Copy or export it again.")
    if source.data.startswith(SQLITE_MAGIC):
        names = enumerate(list_run_channels(source.path))
        return [Channel(name, partial(read_run, source.path, number)) for number, name in names]
    for reader in _READERS:
        if reader.can_read(source) and (channels := list(reader.list_channels(source))):
            return channels
    raise NotATraceError(
        "its format is not recognised. Export it from the instrument's software as ANDI/AIA "
        "(.cdf) or as text."
    )
