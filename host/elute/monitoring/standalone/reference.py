"""Copies the peak widths, integration limits and baselines of a reference run to a board's plan."""

from collections.abc import Iterator

import numpy as np

from elute.model.errors import InputError
from elute.model.flags import SATURATED
from elute.model.result import Peak, Result
from elute.monitoring.standalone.deployment_metadata import WindowMetadata
from elute.monitoring.standalone.windows import BoardWindow

_DISQUALIFYING_FLAGS = {
    *SATURATED,
    "truncated",
    "gap",
    "ambiguous",
    "buried",
    "ghost",
    "distorted",
    "wrapped",
}
# Averaging lengths for a baseline anchor, in peak widths. Longer reduces noise but biases a valley.
_ANCHOR_WIDTHS = (1, 0.5, 0.25, 0.1)
_MAX_HEIGHT_RATIO = 5  # to the reference peak; a taller peak's tail extends beyond the limits
_AREA_RELATIVE_TOLERANCE = 0.005


def apply_reference(
    windows: list[BoardWindow],
    window_metadata: list[WindowMetadata],
    reference: Result,
    channel_index: int,
    signal_per_count: float,
) -> Iterator[str]:
    """Update `windows` and `window_metadata` in place from the `reference` run, and yield
    warnings.

    Both lists are for the channel at `channel_index`, whose scale is `signal_per_count`.
    """
    if channel_index >= len(reference.channels):
        raise InputError(
            "the reference run lacks the method's second channel. Record one with this method."
        )
    result = reference.channels[channel_index]
    if window_metadata and not any(
        result.place_of(metadata.name) is not None for metadata in window_metadata
    ):
        raise InputError(
            "none of the compounds is in the reference run. Record a standard with this method."
        )
    skipped_names = []
    for window, metadata in zip(windows, window_metadata, strict=True):
        peak_index = result.place_of(metadata.name)
        peak = None if peak_index is None else result.peaks[peak_index]
        if not peak or not peak.width_s or _DISQUALIFYING_FLAGS & set(peak.flags):
            skipped_names.append(metadata.name)
            continue
        if peak.area * metadata.sign < 0 and not (metadata.curve or metadata.factor):
            metadata.sign = -metadata.sign
            window["sign"] = -window["sign"]
        window["width_s"] = peak.width_s
        window["scales"] = 2
        if outline := _compute_outline_s(peak, result):
            window["outline_s"] = outline
            window["tallest"] = _MAX_HEIGHT_RATIO * abs(peak.height / signal_per_count)
        else:
            skipped_names.append(metadata.name)
    if skipped_names:
        yield (
            f"The board will use its default integration for {', '.join(skipped_names)}: in the "
            "reference run the peak is absent, flagged, or not on a straight baseline."
        )
    if not channel_index:
        yield from (f"In the reference run: {warning}" for warning in reference.warnings)


def _compute_outline_s(peak: Peak, result: Result) -> list[float] | None:
    """Return `[first anchor, start, end, last anchor, anchor length]` for `peak`, in seconds.

    The four times are relative to the apex. Return None if no straight baseline between the anchors
    reproduces the host's area.
    """
    trace = result.details.processed or result.trace
    plan = result.plan
    anchors_s = peak.start_s, peak.end_s
    for line in (*plan.baselines, *plan.skims):  # for a rider, the skim takes precedence
        earlier_s = [time_s for time_s in line.time_s if time_s <= peak.start_s + 1e-6]
        later_s = [time_s for time_s in line.time_s if time_s >= peak.end_s - 1e-6]
        anchors_s = (earlier_s[-1], later_s[0]) if earlier_s and later_s else anchors_s

    def compute_mean_signal(start_s: float, end_s: float) -> float:
        return float(np.interp(np.linspace(start_s, end_s, 500), trace.time_s, trace.signal).mean())

    for length_s in (fraction * (peak.width_s or 0) for fraction in _ANCHOR_WIDTHS):
        levels = [
            compute_mean_signal(time_s - length_s / 2, time_s + length_s / 2)
            for time_s in anchors_s
        ]
        baseline_level = np.interp((peak.start_s + peak.end_s) / 2, anchors_s, levels)
        area = (compute_mean_signal(peak.start_s, peak.end_s) - baseline_level) * (
            peak.end_s - peak.start_s
        )
        if abs(area - peak.area) <= _AREA_RELATIVE_TOLERANCE * abs(peak.area) + (peak.area_sd or 0):
            times_s = anchors_s[0], peak.start_s, peak.end_s, anchors_s[1]
            return [*(round(time_s - peak.rt_s, 4) for time_s in times_s), round(length_s, 4)]
    return None
