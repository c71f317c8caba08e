"""Integrates a peak with the limits and baseline anchors that the host chose in a reference run.

These are the peak's outline. `window["outline_s"]` holds the times of the left baseline anchor, the
peak's start, its end and the right anchor, relative to the apex, and then the duration over which
each anchor is averaged. It applies up to a height of `window["tallest"]` ADC counts: the tail of a
taller peak would extend beyond the limits.
"""

from elute_board.standalone.recording import LEVEL_SCALE
from elute_shared import records
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from elute_board.standalone.find_peak import Candidate
    from elute_board.standalone.integrate_peak import Peak
    from elute_board.standalone.recording import Recording

_MAX_WIDTH_RATIO = 1.3  # the maximum ratio between the peak's width and the reference's
# How far the trace may dip below the baseline: noise SDs, plus a fraction of the height.
_DIP_SDS = const(5)
_DIP_HEIGHT_DIVISOR = const(100)
_AREA_TOLERANCE_SDS = const(3)
_AREA_TOLERANCE_DIVISOR = const(50)


def apply(
    recording: "Recording", peak: "Peak", candidate: "Candidate", window: "dict[str, Any]"
) -> None:
    """Replace the limits and area of `peak` using the outline in `window`.

    `peak` is left unchanged if its width, height, neighbours or baseline differ from the
    reference's. `candidate` supplies its valleys and noise.
    """
    step_s = recording.step_s
    outline_s = window["outline_s"]
    left, first, end, right = (round(peak.apex + time_s / step_s) for time_s in outline_s[:4])
    anchor_samples = max(1, round(outline_s[4] / step_s))
    half_width = max(1, round(peak.width / 2))
    if (
        not 1 / _MAX_WIDTH_RATIO < peak.width * step_s / window["width_s"] < _MAX_WIDTH_RATIO
        or peak.height > LEVEL_SCALE * window["tallest"]
        or not recording.contains(left - anchor_samples, right - left + 2 * anchor_samples)
        or end <= first
        or any(
            valley and first + half_width < valley < end - half_width
            for valley in candidate.valleys
        )
    ):
        return
    # Move `left` and `right` from each anchor's centre to its first sample.
    left = left - anchor_samples // 2
    right = right - anchor_samples // 2
    left_level = recording.get_level(left, anchor_samples)
    right_level = recording.get_level(right, anchor_samples)

    def _get_height(position: int, length: int) -> int:
        # Return the mean height above the baseline of `length` samples from `position`. `offset` is
        # from the left anchor's centre to their centre, in half samples to keep it an integer.
        offset = 2 * (position - left) + length - anchor_samples
        baseline: int = left_level + (right_level - left_level) * offset // (2 * (right - left))
        return recording.get_level(position, length) - baseline

    positions = range(
        left + anchor_samples // 2, right + anchor_samples // 2 - half_width + 1, half_width
    )
    dip = -min([0] + [_get_height(position, half_width) for position in positions])
    if dip > _DIP_SDS * candidate.noise + peak.height // _DIP_HEIGHT_DIVISOR:
        return
    area = _get_height(first, end - first) * (end - first)
    # If the default integration gave another area, the result depends on where the limits and
    # baseline are drawn, as for an unresolved peak. FUSED reports that.
    if abs(area - peak.area) > _AREA_TOLERANCE_SDS * peak.area_sd + area // _AREA_TOLERANCE_DIVISOR:
        peak.flags |= records.FUSED
    peak.first = first
    peak.end = end
    peak.area = area
