"""Reads Agilent ChemStation and OpenLab signal files (.ch)."""

import hashlib
import struct
from functools import partial
from pathlib import Path

import numpy as np
lazy from rainbow.agilent.chemstation import parse_ch

from elute.files.source import Channel, SourceFile, decode_label
from elute.files.vendors import openlab
from elute.files.vendors.agilent_volume import read_injection_volume_ul
from elute.files.vendors.status_signals import is_status_signal
from elute.model.errors import InputError
from elute.model.trace import Floats, Provenance, Trace
from elute.model.warnings import Code, CodedWarning

_VERSIONS = ("30", "81", "130", "179", "181")
_TIME_RANGE_OFFSET = 0x11A
_EXTENT_OFFSET = 0x116
_ABSOLUTE_VALUE_MARKER = 0x7FFF
# Byte offsets of the fields in the older header, with 8-bit text, and in the newer, with UTF-16.
_LEGACY_LAYOUT = {
    "data": 0x400,
    "scale": 0x284,
    "unit": 0x244,
    "sample": 0x18,
    "injected": 0xB2,
    "description": 0x254,
}
_UTF16_LAYOUT = {
    "data": 0x1800,
    "scale": 0x127C,
    "unit": 0x104C,
    "sample": 0x35A,
    "injected": 0x957,
    "description": 0x1075,
}


def _read_version(data: bytes) -> str:
    return data[1 : 1 + data[0]].decode("latin-1")


def can_read(source: SourceFile) -> bool:
    return _read_version(source.data) in _VERSIONS


def list_channels(source: SourceFile) -> list[Channel]:
    if openlab.is_instrument_trace(source.data):
        return [openlab.read_instrument_trace(source.data)]
    load = partial(parse_signal_file, source.path, source.data)
    channel = Channel(source.path.stem, load, not is_status_file(source.data))
    return add_injection_volume([channel], source.path.parent)


def is_status_file(header: bytes) -> bool:
    """Return True if `header` describes a status signal, such as a GC's oven temperature."""
    if not header or _read_version(header) not in _VERSIONS:
        return False
    layout = _LEGACY_LAYOUT if len(_read_version(header)) == 2 else _UTF16_LAYOUT
    if len(header) < layout["data"]:
        return False
    return is_status_signal(
        _read_header_string(header, layout, "description"),
        _read_header_string(header, layout, "unit"),
    )


def add_injection_volume(channels: list[Channel], directory: Path) -> list[Channel]:
    """Return `channels` with the volume from the reports in `directory`, if that is a run's."""
    if directory.absolute().suffix.lower() != ".d":
        return channels
    volume_ul = read_injection_volume_ul(directory)
    return [channel.with_provenance(injection_volume_ul=volume_ul) for channel in channels]


def _build_damage_error() -> InputError:
    return InputError("the Agilent file is truncated or damaged. Copy it again.")


def parse_signal_file(path: Path, data: bytes) -> Trace:
    """Return the trace in `data`, the contents of the .ch file `path`."""
    if not data or (version := _read_version(data)) not in _VERSIONS:
        raise InputError(f"{path.name} is empty, or of an unknown version. Export it as AIA.")
    layout = _LEGACY_LAYOUT if len(version) == 2 else _UTF16_LAYOUT
    if len(data) < layout["data"] + 16:
        raise _build_damage_error()
    try:
        # rainbow-api has no version 81, and miscounts the points of 181.
        is_double_delta = version in ("81", "181")
        signal = (
            _decode_double_delta(data, layout) if is_double_delta else _decode_with_rainbow(path)
        )
    except struct.error, ValueError, ArithmeticError, AttributeError, IndexError:
        raise _build_damage_error() from None
    first_ms, last_ms = struct.unpack_from(
        ">ii" if version.endswith("30") else ">ff", data, _TIME_RANGE_OFFSET
    )
    if signal.size < 2 or not 0 < last_ms - first_ms < 1e10:
        raise _build_damage_error()
    unit = _read_header_string(data, layout, "unit")
    # The header gives only the first and last time, so truncation would stretch the time axis.
    warnings = _check_truncation(
        data, version, signal.size, (last_ms - first_ms) / (signal.size - 1), unit
    )
    provenance = Provenance(
        format=f"Agilent .ch, version {version}",
        sample=_read_header_string(data, layout, "sample"),
        injected=_read_header_string(data, layout, "injected"),
        sha256=hashlib.sha256(data).hexdigest(),
    )
    time_s = np.linspace(first_ms, last_ms, signal.size) / 1000
    return Trace(time_s, signal, unit or None, provenance=provenance, warnings=warnings)


def _read_header_string(data: bytes, layout: dict[str, int], key: str) -> str:
    offset = layout[key]
    if layout is _LEGACY_LAYOUT:
        return decode_label(data[offset + 1 : offset + 1 + data[offset]])
    return data[offset + 1 : offset + 1 + 2 * data[offset]].decode("utf-16-le", "replace").strip()


def _decode_with_rainbow(path: Path) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(parse_ch(str(path)).data[:, 0], dtype=float)


def _decode_double_delta(data: bytes, layout: dict[str, int]) -> Floats:
    """Decode 16-bit second differences. A marker word precedes each 48-bit absolute value."""
    words = np.frombuffer(data, ">i2", offset=layout["data"]).tolist()
    if layout is _UTF16_LAYOUT and words.pop() != 0:  # version 181 ends with a zero
        raise ValueError("no end mark")
    values: list[int] = []
    value = 0
    slope = 0
    index = 0
    while index < len(words):
        if words[index] == _ABSOLUTE_VALUE_MARKER:
            high, middle, low = words[index + 1 : index + 4]
            value = (high << 32) + ((middle & 0xFFFF) << 16) + (low & 0xFFFF)
            slope = 0
            index += 4
        else:
            slope += words[index]
            value += slope
            index += 1
        values.append(value)
    return np.array(values, dtype=float) * struct.unpack_from(">d", data, layout["scale"])[0]


def _check_truncation(
    data: bytes, version: str, point_count: int, step_ms: float, unit: str
) -> tuple[CodedWarning, ...]:
    """Raise InputError if the file is truncated. Return a warning if it only may be."""
    (extent,) = struct.unpack_from(">I", data, _EXTENT_OFFSET)  # in points, or in 512-byte blocks
    if version.endswith("30"):
        is_complete = data.endswith(b"\0\0")
    else:
        is_complete = extent == point_count or extent <= len(data) // 512 + 1
    if not is_complete or (version == "179" and len(data) % 8):
        raise _build_damage_error()
    # Agilent's GCs sample at 1, 2 or 5 times a power of ten.
    mantissa = step_ms / 10 ** np.floor(np.log10(step_ms * 1.01))
    is_gc = version in ("81", "181") or unit == "pA" or unit.startswith("25 ")
    tolerance = (1.5 if version == "81" else 0.5) / point_count + 2e-5
    if (
        not is_gc
        or extent == point_count
        or min(abs(mantissa / nominal - 1) for nominal in (1, 2, 5)) < tolerance
    ):
        return ()
    if version == "81":  # this version has no other length check
        raise _build_damage_error()
    return (
        Code.FILE_TRUNCATED(
            f"The sampling interval, {step_ms:.5g} ms, matches no data rate of an Agilent GC. The "
            "file may be truncated, in which case its times and areas are too large."
        ),
    )
