"""Reports how a file is interpreted, with the reason for each inference."""

from pathlib import Path
from typing import Any

import numpy as np

from elute.files.access import PathLike
from elute.files.channels import select_channel
from elute.files.read import AxisOptions, apply_detector_units, guard_read, open_file
from elute.files.source import Channel
from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.model.warnings import serialize_warnings


@convert_arguments
def inspect(
    path: PathLike, *, time_unit: str | None = None, flow_ml_min: float | None = None
) -> dict[str, Any]:
    """Describe how a file is read, with the reason for each inference.

    Args:
        path: The file or run directory.
        time_unit: As for `read`.
        flow_ml_min: As for `read`.

    Returns:
        A dictionary of `file`, `format`, `sample`, `injected`, `injection_volume_ul` and
        `channels`. Each channel has `name`, `default`, `detector` and `error`, and if it is
        readable `points`, `missing`, `first_s`, `last_s`, `interval_s`, `signal_unit`,
        `vendor_peaks`, `reasons` and `warnings`.
    """
    with guard_read(path := Path(path)):
        opened_file = open_file(path, AxisOptions(time_unit, flow_ml_min))
    default_channel = select_channel(opened_file.channels, None)
    channels = [
        _describe_channel(channel, channel is default_channel) for channel in opened_file.channels
    ]
    primary_channel = min(
        channels, key=lambda channel: (bool(channel["error"]), not channel["default"])
    )
    file_metadata = {
        key: primary_channel.get(key)
        for key in ("format", "sample", "injected", "injection_volume_ul")
    }
    return {"file": str(path), **file_metadata, "channels": channels}


def _describe_channel(channel: Channel, is_default: bool) -> dict[str, Any]:
    description = {"name": channel.name, "default": is_default, "detector": channel.is_detector}
    try:
        trace = channel.load()
        trace = apply_detector_units(trace, trace.method)
    except InputError as error:
        return description | {"error": str(error)}
    time_s = trace.time_s
    provenance = trace.provenance
    reasons = [*provenance.reasons] or [
        "The file format defines the time unit and the signal unit."
    ]
    if channel.non_detector_reason:
        reasons.append(f"It is not treated as a detector, because {channel.non_detector_reason}.")
    return description | {
        "error": None,
        "format": provenance.format,
        "sample": provenance.sample or None,
        "injected": provenance.injected or None,
        "injection_volume_ul": provenance.injection_volume_ul,
        "points": time_s.size,
        "missing": int(np.isnan(trace.signal).sum()),
        "first_s": float(time_s[0]) if time_s.size else None,
        "last_s": float(time_s[-1]) if time_s.size else None,
        "interval_s": float(np.ptp(time_s) / (time_s.size - 1)) if time_s.size > 1 else None,
        "signal_unit": trace.signal_unit,
        "vendor_peaks": len(provenance.vendor_peaks),
        "reasons": reasons,
        **serialize_warnings(trace.warnings),
    }
