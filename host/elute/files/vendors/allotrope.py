"""Reads the Allotrope Simple Model (ASM) for chromatography, a JSON format."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from elute.files.injection_volume import parse_injection_volume_ul
from elute.files.source import (
    Channel,
    NotATraceError,
    SourceFile,
    make_names_unique,
    translate_parse_errors,
)
from elute.files.text.labels import is_status_label
from elute.files.text.time_axis import normalize_time_order
from elute.model.errors import InputError
from elute.model.method import MAX_POINTS
from elute.model.parameters import format_parameter
from elute.model.trace import Floats, Provenance, Trace, VendorPeak
from elute.model.units import find_conversion_factor, get_conversion_factor

_FILE_KIND = "Allotrope file"
UNITLESS = "(unitless)"
LC_VOLUME_KEY = "autosampler injection volume setting (chromatography)"
# The schema requires a time. Converters write the Unix epoch when the source file has none.
UNKNOWN_TIME = "1970-01-01T00:00:00+00:00"
_GC_VOLUME_KEY = "injection volume setting"

AsmDocument = dict[str, Any]


def can_read(source: SourceFile) -> bool:
    is_json = source.head.lstrip().startswith("{")
    return is_json and bool(re.search(r'"\$asm\.manifest"|aggregate document"', source.head))


def list_channels(source: SourceFile) -> list[Channel]:
    with translate_parse_errors(_FILE_KIND):
        channels = [
            channel
            for cube, ancestors in _find_cubes(json.loads(source.text), ())
            for channel in _list_cube_channels(cube, ancestors, source.flow_ml_min)
        ]
    if not channels:
        raise NotATraceError("the Allotrope file holds results, but no chromatogram's data cube.")
    return make_names_unique(channels)


def _find_cubes(
    node: Any, ancestors: tuple[AsmDocument, ...]
) -> Iterator[tuple[AsmDocument, tuple[AsmDocument, ...]]]:
    """Yield each data cube under `node` with its enclosing documents, innermost first.

    The search is recursive because the nesting differs between versions of the model.
    """
    if isinstance(node, dict) and "cube-structure" in node:
        yield node, ancestors
    elif isinstance(node, dict):
        for child in node.values():
            yield from _find_cubes(child, (node, *ancestors))
    elif isinstance(node, list):
        for child in node:
            yield from _find_cubes(child, ancestors)


def _find_nested_value(node: Any, key: str) -> Any:
    """Return the first nonempty value of `key` in `node` or its descendants, or None.

    The contents of a data cube are not searched, because they include every sample.
    """
    if isinstance(node, dict) and node.get(key):
        return node[key]
    is_branch = isinstance(node, dict | list) and "cube-structure" not in node
    children = (node.values() if isinstance(node, dict) else node) if is_branch else ()
    return next(filter(None, (_find_nested_value(child, key) for child in children)), None)


def _list_cube_channels(
    cube: AsmDocument, ancestors: Sequence[AsmDocument], flow_ml_min: float | None
) -> Iterator[Channel]:
    axis, *other_dimensions = cube["cube-structure"]["dimensions"]
    is_supported_axis = find_conversion_factor(axis.get("unit"), "s") or find_conversion_factor(
        axis.get("unit"), "mL"
    )
    if (
        not is_supported_axis
        or "data" not in cube
        or [dimension.get("unit") for dimension in other_dimensions] not in ([], ["nm"])
    ):
        return
    sample, injection = (
        next((document[key] for document in ancestors if key in document), AsmDocument())
        for key in ("sample document", "injection document")
    )
    name = sample.get("written name") or sample.get("sample identifier")
    provenance = Provenance(
        format="Allotrope ASM",
        sample=name and str(name),
        injected=_get_injection_time(injection, ancestors[0]),
        injection_volume_ul=_read_injection_volume_ul(injection),
    )
    for measure_index, measure in enumerate(cube["cube-structure"]["measures"]):
        load = partial(_load_trace, cube, measure_index, provenance, ancestors[0], flow_ml_min)
        if other_dimensions:
            for column, wavelength in enumerate(_parse_array(cube["data"]["dimensions"][1])):
                yield Channel(f"{wavelength:g} nm", partial(load, column))
        else:
            # A cube has one label for all its measures. It names the first; the others are
            # named by their concept, so that the channel names differ.
            label = str((not measure_index and cube.get("label")) or measure["concept"])
            is_detector = not is_status_label(f"{measure['concept']} ({measure.get('unit')})")
            yield Channel(label, partial(load, None), is_detector)


def _get_injection_time(injection: AsmDocument, measurement: AsmDocument) -> str | None:
    """Return the injection time, else the measurement time, ignoring placeholders."""
    unknown_date = UNKNOWN_TIME.partition("T")[0]
    for time in (injection.get("injection time"), measurement.get("measurement time")):
        if time and not str(time).startswith(unknown_date):
            return str(time)
    return None


def _read_injection_volume_ul(injection: AsmDocument) -> float | None:
    volume = injection.get(LC_VOLUME_KEY) or injection.get(_GC_VOLUME_KEY)
    if not isinstance(volume, dict):
        return None
    return parse_injection_volume_ul(f"{volume.get('value')} {volume.get('unit', '')}")


def _parse_array(array: Any) -> Floats:
    """Return the values of `array`, which is a list or a description of a linear range."""
    if isinstance(array, dict):
        if array.get("type", "linear") != "linear" or not 0 < array["length"] <= MAX_POINTS:
            raise ValueError("not a range that can be a time axis")
        return array.get("start", 1) + array.get("incr", 1) * np.arange(float(array["length"]))
    return np.array(array, dtype=float)


def _load_trace(
    cube: AsmDocument,
    measure_index: int,
    provenance: Provenance,
    measurement: AsmDocument,
    flow_ml_min: float | None,
    column: int | None,
) -> Trace:
    with translate_parse_errors(_FILE_KIND):
        structure = cube["cube-structure"]
        data = cube["data"]
        axis = _parse_array(data["dimensions"][0])
        axis_unit = structure["dimensions"][0]["unit"]
        signal = _parse_array(data["measures"][measure_index]).reshape(axis.size, -1)
        if column is None and signal.shape[1] > 1:
            raise ValueError("more values than times")
        if find_conversion_factor(axis_unit, "mL") and not flow_ml_min:
            raise InputError(f"its axis is a volume. Specify {format_parameter('flow_ml_min')}.")
        to_s = find_conversion_factor(axis_unit, "s") or 60 * get_conversion_factor(
            axis_unit, "mL"
        ) / (flow_ml_min or 1)
        time_s, signal, warnings = normalize_time_order(axis * to_s, signal[:, column or 0])
        unit = str(structure["measures"][measure_index].get("unit") or UNITLESS)
    trace = Trace(
        time_s,
        signal,
        None if unit == UNITLESS else unit,
        provenance=provenance,
        warnings=tuple(warnings),
    )
    with suppress(InputError), translate_parse_errors(_FILE_KIND):  # the peak list is optional
        peaks = (
            column is None
            and _find_nested_value(_find_nested_value(measurement, "peak list"), "peak")
        ) or ()
        return trace.with_provenance(vendor_peaks=tuple(_parse_peak(peak, unit) for peak in peaks))
    return trace


def _parse_peak(peak: AsmDocument, signal_unit: str) -> VendorPeak:
    time = peak["retention time"]
    area = peak.get("peak area") or {"value": np.nan}
    # ASM writes a product of units with a period: "mAU.s" is mAU times seconds.
    height_unit, _, time_unit = area.get("unit", "").rpartition(".")
    to_signal = (
        1.0 if height_unit == signal_unit else find_conversion_factor(height_unit, signal_unit)
    )
    # `scale` converts the area to `signal_unit` times seconds. It is 0 if either unit cannot be
    # converted; the area is then kept as written, with `is_in_units` False.
    scale = (to_signal or 0) * (find_conversion_factor(time_unit, "s") or 0)
    rt_s = time["value"] * get_conversion_factor(time["unit"], "s")
    name = str(peak.get("written name") or "")
    return VendorPeak(rt_s, area["value"] * (scale or 1), name, is_in_units=bool(scale))
