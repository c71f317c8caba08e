"""A cycle's traces and integration plans, for the chromatogram viewer."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from elute.model.errors import EluteError, InputError
from elute.model.trace import Floats, Trace
from elute.monitoring.site import cycles, raw
from elute.monitoring.site.database import Site, decompress_json
from elute.monitoring.site.history import build_history_entry, list_channels
from elute.monitoring.site.json_types import ChannelJson, PreviewJson

_MATCH_TOLERANCE_STEPS = 100  # in quantization steps, of which a preview trace spans 100,000


def load_cycle_channels(
    site: Site, cycle_number: int, processing: int | None
) -> list[dict[str, Any]]:
    """Return each channel's peaks and plan. A `processing` of None selects the current one."""
    results, previews = _load_results_and_previews(site, cycle_number, processing)
    return [
        {
            "name": result["channel"] or "signal",
            "unit": result["signal_unit"],
            "span_s": [preview["time_s"][0], preview["time_s"][-1]],
            "peaks": result["peaks"],
            "plan": _get_plan(result, preview),
        }
        for result, preview in zip(results, previews, strict=False)
    ]


def load_cycle_trace(
    site: Site, cycle_number: int, processing: int | None, channel_index: int
) -> tuple[Floats, Floats]:
    """Return the times and signal that were integrated for one channel of a cycle.

    That is the raw trace if it matches the stored preview. After blank subtraction or filtering it
    does not, and the preview is returned.
    """
    results, previews = _load_results_and_previews(site, cycle_number, processing)
    if channel_index >= len(previews):
        raise InputError(f"cycle {cycle_number} has no channel with index {channel_index}.")
    preview = previews[channel_index]
    raw_data = raw.load_raw_data(site, cycle_number)
    time_s = np.array(preview["time_s"])
    signal = preview["low"] + preview["step"] * np.array(preview["steps"])
    for trace in _decode_traces(raw_data) if raw_data and raw_data.kind != raw.RECORD else ():
        if trace.channel == results[channel_index]["channel"]:
            residuals = np.abs(np.interp(time_s, trace.time_s, trace.signal) - signal)
            tolerance = _MATCH_TOLERANCE_STEPS * preview["step"]
            if np.nanquantile(residuals, 0.9) < tolerance and np.nanmax(residuals) / 10 < tolerance:
                return trace.time_s, trace.signal
    return time_s, signal


@lru_cache(maxsize=2)
def _decode_traces(raw_data: raw.RawData) -> list[Trace]:
    with suppress(EluteError):
        return raw.deserialize_traces(raw_data)
    return []


def _load_results_and_previews(
    site: Site, cycle_number: int, processing: int | None
) -> tuple[list[ChannelJson], list[PreviewJson]]:
    cycle_record = build_history_entry(site, cycles.get_cycle(site, cycle_number), processing)
    statement = "SELECT sketch FROM result WHERE cycle = ? AND processing = ?"
    packed_previews = site.query_value(statement, cycle_number, cycle_record["processing"])
    return list_channels(cycle_record), decompress_json(packed_previews) if packed_previews else []


def _get_plan(result: ChannelJson, preview: PreviewJson) -> dict[str, Any]:
    if "baselines" not in preview:
        return result["plan"]
    # Results stored by older versions have no plan; their baselines are in the preview.
    baselines = [
        {"time_s": endpoints[::2], "signal": endpoints[1::2]} for endpoints in preview["baselines"]
    ]
    return {"baselines": baselines, "drops_s": [], "skims": []}
