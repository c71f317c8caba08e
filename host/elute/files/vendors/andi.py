"""Reads ANDI (AIA) netCDF files: chromatograms (ASTM E1947) and mass spectra (ASTM E2077)."""

import io
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
lazy from scipy.io import netcdf_file

from elute.files.injection_volume import parse_injection_volume_ul
from elute.files.source import Channel, SourceFile, decode_label, translate_parse_errors
from elute.files.text.labels import parse_time_unit
from elute.files.text.time_axis import normalize_time_order
from elute.model.errors import InputError
from elute.model.trace import Floats, Provenance, Trace, VendorPeak
from elute.model.units import get_conversion_factor

NULL_VALUE = -9999
_FILL_VALUE_THRESHOLD = 9.9e36  # netCDF's fill value
TIMESTAMP_FORMAT = "%Y%m%d%H%M%S%z"
_MIN_UNITLESS_VOLUME_UL = 0.1
NAME_FIELDS = ("sample", "detector", "operator")  # of Provenance, stored as `sample_name` and so on


def can_read(source: SourceFile) -> bool:
    return source.data[:4] in (b"CDF\x01", b"CDF\x02")


def list_channels(source: SourceFile) -> list[Channel]:
    file: Any
    with (
        translate_parse_errors("netCDF file"),
        netcdf_file(io.BytesIO(source.data), mmap=False) as file,
    ):
        if "total_intensity" in file.variables:
            trace = _read_total_ion_current(file)
            return [Channel("TIC", lambda: trace)]
        trace = _read_chromatogram(file)
    return [Channel(trace.provenance.detector or "signal", lambda: trace)]


def _read_text_attribute(file: Any, name: str) -> str:
    value = getattr(file, name, b"")
    return decode_label(value) if isinstance(value, bytes) else ""


def _read_array(file: Any, name: str) -> Floats:
    if name not in file.variables:
        return np.empty(0)
    with np.errstate(invalid="ignore"):
        return np.array(file.variables[name].data, dtype=float).ravel()


def _read_scalar(file: Any, name: str) -> float | None:
    """Return the scalar variable `name`, or None if it is absent, null or unwritten."""
    values = _read_array(file, name)
    if values.size != 1 or values[0] == NULL_VALUE or not abs(values[0]) < _FILL_VALUE_THRESHOLD:
        return None
    if file.variables[name].typecode() != "f":
        return float(values[0])
    # Read float32 0.2 as 0.2, not 0.20000000298; likewise the next float32, which Elute writes.
    float32_value = np.float32(values[0])
    rounded = round(float(values[0]), 3)
    return (
        rounded
        if abs(values[0] - rounded) <= abs(np.spacing(float32_value))
        else float(str(float32_value))
    )


def _read_chromatogram(file: Any) -> Trace:
    signal = _read_array(file, "ordinate_values")
    if signal.size < 2:
        raise InputError(
            "the netCDF file holds no chromatogram (no ordinate_values). Export the raw data as "
            "ANDI/AIA."
        )
    # -9999 is ANDI's null, unless other samples are within 10% of it.
    is_null = signal == NULL_VALUE
    if not (np.abs(signal[~is_null] - NULL_VALUE) < 0.1 * -NULL_VALUE).any():
        signal[is_null] = np.nan
    signal[np.abs(signal) > _FILL_VALUE_THRESHOLD] = np.nan

    times = _read_array(file, "raw_data_retention")
    if times.size != signal.size or not (np.diff(times) > 0).all():
        interval = _read_scalar(file, "actual_sampling_interval")
        if not interval or interval < 0:
            raise InputError("the netCDF file states no sampling interval. Export it again.")
        times = (_read_scalar(file, "actual_delay_time") or 0) + interval * np.arange(signal.size)
    unit = (
        parse_time_unit(_read_text_attribute(file, "retention_unit")) or "s"
    )  # the standard's own unit

    names: dict[str, Any] = {
        field: _read_text_attribute(file, f"{field}_name") or None for field in NAME_FIELDS
    }
    to_s = get_conversion_factor(unit, "s")
    provenance = Provenance(
        format="ANDI netCDF",
        injected=_read_timestamp(file, "injection"),
        vendor_peaks=_read_peaks(file, to_s),
        injection_volume_ul=_read_injection_volume_ul(file),
        **names,
    )
    return Trace(
        times * to_s,
        signal,
        _read_text_attribute(file, "detector_unit") or None,
        provenance=provenance,
    )


def _read_total_ion_current(file: Any) -> Trace:
    times_s, totals = (
        _read_array(file, name) for name in ("scan_acquisition_time", "total_intensity")
    )
    if (totals == NULL_VALUE).all():  # they were not stored
        cumulative_sums = np.append(0, np.cumsum(_read_array(file, "intensity_values")))
        totals = np.diff(
            cumulative_sums[np.append(_read_array(file, "scan_index").astype(int), -1)]
        )
        totals *= getattr(file.variables["intensity_values"], "scale_factor", 1)
    time_s, signal, warnings = normalize_time_order(times_s, totals)
    provenance = Provenance(
        format="ANDI-MS",
        sample=_read_text_attribute(file, "sample_name")
        or _read_text_attribute(file, "experiment_title"),
        injected=_read_timestamp(file, "experiment"),
        operator=_read_text_attribute(file, "operator_name"),
    )
    return Trace(time_s, signal, provenance=provenance, warnings=tuple(warnings))


def _read_injection_volume_ul(file: Any) -> float | None:
    """Return `sample_injection_volume`, which is a number or a text, in µL."""
    name = "sample_injection_volume"
    text = _read_text_attribute(file, name) or str(getattr(file, name, ""))
    volume_ul = parse_injection_volume_ul(text)
    has_unit = text.lower().endswith("l") or _read_text_attribute(
        file, "dataset_origin"
    ).startswith("Elute")
    # Instruments write µL, but some readers expect mL: a smaller number could be in either unit.
    if volume_ul and volume_ul < _MIN_UNITLESS_VOLUME_UL and not has_unit:
        return None
    return volume_ul


def _read_timestamp(file: Any, event: str) -> str | None:
    with suppress(ValueError):
        timestamp = datetime.strptime(
            _read_text_attribute(file, f"{event}_date_time_stamp"), TIMESTAMP_FORMAT
        )
        return timestamp.isoformat(" ") if timestamp.year > 1900 else None
    return None


def _read_peaks(file: Any, to_s: float) -> tuple[VendorPeak, ...]:
    """Return the stored peaks. Their areas are often in an unstated unit, not the trace's."""
    times = _read_array(file, "peak_retention_time")
    areas = _read_array(file, "peak_area")
    name_rows = file.variables["peak_name"].data if "peak_name" in file.variables else ()
    names = [decode_label(row.tobytes()) for row in name_rows] + [""] * times.size
    return tuple(
        VendorPeak(float(time * to_s), float(area), name, is_in_units=False)
        for time, area, name in zip(times, areas, names, strict=False)
        if NULL_VALUE not in (time, area) and abs(time) < _FILL_VALUE_THRESHOLD
    )
