"""Reads Waters MassLynx .raw directories."""

import re
from pathlib import Path
from typing import Any

lazy from rainbow.waters import masslynx

from elute.files.access import read_bytes
from elute.files.injection_volume import parse_injection_volume_ul
from elute.files.source import Channel, decode_bytes, decode_label, translate_parse_errors
from elute.files.vendors import rainbow_files
from elute.model.errors import InputError
from elute.model.trace import Provenance

_ANALOG_HEADER_BYTES = 0x84
_ANALOG_RECORD_BYTES = 0x55
_INJECTION_VOLUME = re.compile(
    r"^\s*(Injection Volume *\(.*?\))[ \t]*[-:]?[ \t]+(.*)", re.MULTILINE
)


def list_directory_channels(directory: Path) -> list[Channel]:
    """Return the channels of the .raw run `directory`."""
    sha256 = rainbow_files.validate_and_hash_directory(directory)
    headers = (file for file in directory.iterdir() if file.name.upper() == "_HEADER.TXT")
    text = "".join(decode_bytes(read_bytes(file, 10)) for file in headers)
    fields = {key: value.strip() for key, value in re.findall(r"^\$\$ ([^:\n]+):(.*)", text, re.M)}
    provenance = Provenance(
        format="Waters MassLynx",
        sample=fields.get("Sample Description") or fields.get("Acquired Name"),
        injected=f"{fields.get('Acquired Date', '')} {fields.get('Acquired Time', '')}".strip(),
        sha256=sha256,
        injection_volume_ul=_read_injection_volume_ul(directory),
    )
    try:
        with translate_parse_errors("MassLynx directory"):
            files = masslynx.parse_spectrum(str(directory)) + _read_analog_files(directory)
    except InputError:
        files = []
    if not (files := [file for file in files if len(file.xlabels) > 1]):
        raise InputError(
            "this Waters MassLynx directory holds no trace that Elute can read: it is damaged, "
            "or holds high-resolution spectra. Export it with Databridge as netCDF, or convert "
            "it to mzML."
        )
    return rainbow_files.build_channels(files, provenance)


def _read_analog_files(run_directory: Path) -> list[Any]:
    """Return the analog signals that `_CHROMS.INF` lists.

    rainbow-api reads that file in the locale's encoding, and in UTF-8 fails on the unit °C.
    """
    paths = {path.name.upper(): path for path in run_directory.iterdir()}
    if "_CHROMS.INF" not in paths:
        return []
    table = read_bytes(paths["_CHROMS.INF"], 10)
    offsets = range(_ANALOG_HEADER_BYTES, len(table), _ANALOG_RECORD_BYTES)
    files = []
    for number, offset in enumerate(offsets, 1):
        record = table[offset : offset + _ANALOG_RECORD_BYTES]
        text = decode_label(re.sub(rb"[\0-\x1f]|\$CC\$|\(\d*\)", b"", record))
        # The name is followed by four numbers and the unit, if the signal has a unit.
        name, *fields = text.rsplit(",", 5)
        unit = fields[4].strip() if len(fields) == 5 else None
        if path := paths.get(f"_CHRO{number:03}.DAT"):
            files.append(masslynx.parse_chrodat(str(path), name, unit))
    return [file for file in files if file]


def _read_injection_volume_ul(run_directory: Path) -> float | None:
    """Return the volume that the autosampler logged in `_INLET.INF`, or None."""
    for path in run_directory.iterdir():
        if path.name.upper() != "_INLET.INF":
            continue
        if match := _INJECTION_VOLUME.search(decode_bytes(read_bytes(path, 10))):
            return parse_injection_volume_ul(match[2], match[1])
    return None
