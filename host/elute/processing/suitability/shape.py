"""Measures a peak's widths, symmetry and moments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elute.model.flags import SATURATED
from elute.model.trace import Floats
from elute.processing.integration.measure import MeasuredPeak
from elute.processing.signal.gaussian import AREA_HEIGHT_WIDTHS
from elute.processing.signal.widths import find_level_crossings

_FLANK_FRACTIONS = np.linspace(0.35, 0.85, 11)  # of the height
_HEIGHT_FRACTIONS = np.array([0.5, 0.1, 0.05, *_FLANK_FRACTIONS])
# Maps a flank's distances d from the apex, at those heights h, through a cubic fit to the baseline
# intercept of each tangent: d - h d'.
_CUBIC_TANGENT_MATRIX = (np.vander(_FLANK_FRACTIONS[1:-1], 4) * [-2, -1, 0, 1]) @ np.linalg.pinv(
    np.vander(_FLANK_FRACTIONS, 4)
)
# Noise biases the smallest of those intercepts inwards, so a weak peak uses one straight line.
_LINEAR_TANGENT_MATRIX = np.linalg.pinv(np.vander(_FLANK_FRACTIONS, 2))[1:]
_MIN_CUBIC_SIGNAL_TO_NOISE = 500
_MIN_MOMENT_SIGNAL_TO_NOISE = 100

# The front and tail distance from the apex at each of _HEIGHT_FRACTIONS; None if it is not crossed.
type _HalfWidths = list[tuple[float, float] | None]


@dataclass(frozen=True)
class PeakShape:
    """A peak's shape metrics. Each is None if it cannot be measured."""

    width: float | None = None  # at half height, in points
    asymmetry: float | None = None
    tailing: float | None = None
    peak_to_valley: float | None = None
    base_width: float | None = None  # between the tangents, in points
    moments: tuple[float, float, float] | None = None  # the centroid, variance and skewness
    foot_widths: tuple[float, float] | None = None  # at 10% and 5% of the height, in points


def measure_peak_shapes(peaks: Sequence[MeasuredPeak]) -> list[PeakShape]:
    """Return the shape metrics of each of `peaks`, with widths and positions in samples."""
    return list(map(_build_shape, peaks, _measure_half_widths(peaks), strict=True))


def _build_shape(peak: MeasuredPeak, half_widths: _HalfWidths) -> PeakShape:
    height = abs(peak.height)
    if peak.flags & SATURATED or not height:  # its true height is unknown
        return PeakShape()
    if "buried" in peak.flags:  # modelled as a Gaussian, so only its width is known
        return PeakShape(width=peak.area / height / AREA_HEIGHT_WIDTHS)
    widths_50, widths_10, widths_5, *flank_widths = half_widths
    ends = zip((peak.profile[:3], peak.profile[-3:]), peak.code, strict=True)
    valley = max(
        (sorted(end.tolist())[len(end) // 2] for end, code in ends if code == "V"), default=0
    )
    tangent_matrix = (
        _CUBIC_TANGENT_MATRIX
        if height > _MIN_CUBIC_SIGNAL_TO_NOISE * peak.noise
        else _LINEAR_TANGENT_MATRIX
    )
    return PeakShape(
        width=widths_50 and widths_50[0] + widths_50[1],
        asymmetry=widths_10 and widths_10[1] / widths_10[0],
        tailing=widths_5 and (widths_5[0] + widths_5[1]) / (2 * widths_5[0]),
        peak_to_valley=height / valley if valley > 2 * peak.noise else None,
        base_width=None
        if None in flank_widths
        else float((tangent_matrix @ np.array(flank_widths)).min(axis=0).sum()),
        moments=_compute_moments(peak)
        if widths_5 and height > _MIN_MOMENT_SIGNAL_TO_NOISE * peak.noise
        else None,
        foot_widths=widths_10 and widths_5 and (sum(widths_10), sum(widths_5)),
    )


def _compute_moments(peak: MeasuredPeak) -> tuple[float, float, float] | None:
    """Return the centroid, variance and skewness of a fitted or baseline-resolved peak.

    Returns None for any other peak, because moments depend strongly on the tails.
    """
    if not peak.shape and (peak.code != "BB" or peak.flags & {"fused", "truncated"}):
        return None
    total = peak.profile.sum()
    offsets = np.arange(peak.profile.size, dtype=float)
    centroid = float(peak.profile @ offsets / total)
    offsets -= centroid
    weighted_offsets = peak.profile * offsets
    if not (variance := float(weighted_offsets @ offsets / total)) > 0:
        return None
    third_moment = float(weighted_offsets @ (offsets * offsets) / total)
    return peak.first + centroid, variance, third_moment / variance**1.5


def _measure_half_widths(peaks: Sequence[MeasuredPeak]) -> list[_HalfWidths]:
    if not peaks:
        return []
    flanks: list[Floats] = []
    rows = []
    for peak in peaks:
        apex = peak.apex - peak.first
        top_index = round(apex)
        flanks += (peak.profile[top_index::-1], peak.profile[top_index:])
        rows.append((apex, top_index, abs(peak.height), 0 if peak.shape else 2 * peak.noise))
    apexes, top_indices, heights, min_levels = np.array(rows).T[..., None]
    levels = heights * _HEIGHT_FRACTIONS
    distances = find_level_crossings(flanks, levels.repeat(2, axis=0))
    fronts = distances[::2] + apexes - top_indices
    tails = distances[1::2] + top_indices - apexes
    is_measurable = (fronts > 0) & (tails > 0) & (levels >= min_levels)
    return [
        [(front, tail) if is_valid else None for front, tail, is_valid in zip(*row, strict=True)]
        for row in zip(fronts.tolist(), tails.tolist(), is_measurable.tolist(), strict=True)
    ]
