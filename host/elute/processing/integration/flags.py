"""Determines a measured peak's flags. `model.flags.FLAGS` describes each."""

from collections.abc import Sequence

from elute.model.trace import Span
from elute.processing.integration.measure import MeasuredPeak, is_baseline_uncertain
from elute.processing.signal.grid import Grid

_MIN_WIDTH_POINTS = 5
_APEX_ONLY_FLAGS = ("ghost", "wrapped")
_MAX_RESOLVED_VALLEY = 0.01  # below this fraction of the height, a valley moves negligible area


def compute_flags(
    peak: MeasuredPeak,
    width: float | None,
    grid: Grid,
    spikes: Sequence[int],
    suspect: Sequence[Span],
) -> set[str]:
    flags = set(peak.flags)
    height = abs(peak.height)
    span = slice(peak.first, peak.last + 1)
    valleys = [end for end, code in zip((0, -1), peak.code, strict=True) if code == "V"]
    ends = [peak.profile[:3], peak.profile[-3:]]
    if "rider" not in flags and any(
        ends[side].mean() > _MAX_RESOLVED_VALLEY * height + 2 * peak.noise for side in valleys
    ):
        flags.add("fused")
    if is_baseline_uncertain(peak.area, peak.area_sd, peak.less, peak.more):
        flags.add("uncertain_baseline")
    if peak.area < 0:
        flags.add("negative")
    if grid.missing[span].any():
        flags.add("gap")
    if any(peak.first <= spike <= peak.last for spike in spikes):
        flags.add("spike")
    if (width or peak.width) / grid.spacing[span].mean() < _MIN_WIDTH_POINTS:
        flags.add("undersampled")
    if "buried" not in flags and _is_truncated(peak, grid):
        flags.add("truncated")
    start_s = grid.get_time_s(peak.first)
    end_s = grid.get_time_s(peak.last)
    apex_s = grid.get_time_s(peak.apex)
    for suspect_span in suspect:
        first_s, last_s = (
            (apex_s, apex_s) if suspect_span.flag in _APEX_ONLY_FLAGS else (start_s, end_s)
        )
        if suspect_span.start_s < last_s and first_s < suspect_span.end_s:
            flags.add(suspect_span.flag)
    return flags


def _is_truncated(peak: MeasuredPeak, grid: Grid) -> bool:
    """Return True if the peak still slopes steeply where the trace begins or ends."""
    if min(peak.first, grid.signal.size - peak.last) > peak.profile.size:
        return False
    height = abs(peak.height)
    half_width = max(2, peak.width // 2)
    ends = ((peak.first, peak.profile), (grid.signal.size - 1 - peak.last, peak.profile[::-1]))
    return any(
        margin <= half_width // 2
        and profile[: half_width + 1].max() - profile[0] > 0.03 * height + 5 * peak.noise
        for margin, profile in ends
    )
