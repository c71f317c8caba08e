"""Detects candidate peaks and dips: concave regions between two convex flanks, or the reverse.

Apexes are detected in the second derivative, as in Empower's ApexTrack and Chromeleon's Cobra, but
at every scale, so that the user does not have to specify a peak width.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from elute.processing.integration import parameters
from elute.processing.signal.scales import NoiseModel, Scale

_TIP_FRACTION = 0.393  # of a Gaussian's height lies above its inflection points
_MAX_WIDTH_STEPS = 10  # between inflection points; a wider apex is left to a coarser scale
_FLANK_SDS = 2.5  # smaller curvature is noise, and has no sign
_MIN_FLANK_CURVATURE = 0.05  # of the apex's curvature; rejects the corners of a step
_FLANK_GAP_STEPS = 2  # a flank may lie this much further from a region than the region's width
_EDGE_THRESHOLD_FACTOR = 3  # raises the threshold where an end of the trace replaces a flank
_MAX_BLURRED_FRACTION = 0.05  # of an apex's height; if finer apexes explain more, it is redundant

# The moving average around an apex
_TARGET_SNR = 100  # signal-to-noise ratio at which more smoothing only adds bias
_NOISE_HALF_WIDTHS = 4  # the noise is taken at the scale of the whole peak
_MIN_BOX_HALF_WIDTHS = 0.2  # too short to distort the peak

_get_position = attrgetter("at")


@dataclass(frozen=True, eq=False)
class Apex:
    """The top of a peak or the bottom of a dip. Positions and widths are in samples.

    The height and half-widths are estimates until `apex_measurement.measure_apex` refines them.
    """

    at: float  # sample index, possibly fractional
    sign: int  # 1 for a peak, -1 for a dip
    height: float  # positive for either sign
    left: float  # half-width before the apex
    right: float  # half-width after the apex

    @property
    def width(self) -> float:
        return self.left + self.right

    def box(self, noise: NoiseModel) -> float:
        """Return the length in samples of the shortest moving average that suppresses `noise`."""
        half_width = min(self.left, self.right)
        density = noise.get_density(_NOISE_HALF_WIDTHS * half_width, self.at)
        required_half_widths = (_TARGET_SNR * density / self.height) ** 2 / max(half_width, 1)
        return max(1.0, half_width * min(1.0, max(_MIN_BOX_HALF_WIDTHS, required_half_widths)))


def find_apexes(scales: Iterable[Scale]) -> dict[int, list[Apex]]:
    """Return the apexes in `scales` (finest first), keyed by sign and sorted by position.

    The negative apexes include the valleys between peaks.
    """
    apexes_by_sign: dict[int, list[Apex]] = {1: [], -1: []}
    for scale in scales:
        smooth = scale.smooth
        spacing = float(scale.spacing)
        for sign, first, last in _find_curved_regions(scale):
            apexes = apexes_by_sign[sign]
            start = bisect_left(apexes, spacing * first, key=_get_position)
            end = bisect_right(apexes, spacing * last, key=_get_position)
            finer_apexes = apexes[start:end]
            # Skip a region that is only a smoothed image of apexes from finer scales.
            blurred_height = 0.0
            for finer in finer_apexes:
                blurred_height += finer.height * math.sqrt(finer.width / (spacing * (last - first)))
            chord_level = (smooth.item(first) + smooth.item(last)) / 2
            tip_height = abs(smooth.item((first + last) // 2) - chord_level)
            if finer_apexes and blurred_height > _MAX_BLURRED_FRACTION * tip_height / _TIP_FRACTION:
                continue
            # Subtract the chord between the inflection points.
            tip = sign * smooth[first : last + 1]
            tip = tip - tip[0] - (tip[-1] - tip[0]) * np.arange(tip.size) / (tip.size - 1)
            offset = int(tip.argmax())
            if tip[offset] > scale.noise[first + offset]:
                apex = Apex(
                    at=spacing * (first + offset),
                    sign=sign,
                    height=float(tip[offset]) / _TIP_FRACTION,
                    left=spacing * max(offset, 0.5),
                    right=spacing * max(last - first - offset, 0.5),
                )
                apexes.insert(bisect_left(apexes, apex.at, key=_get_position), apex)
    return apexes_by_sign


def _find_curved_regions(scale: Scale) -> Iterator[tuple[int, int, int]]:
    """Return the sign and both inflection indices of each region of significant curvature.

    A region must lie between two flanks of the opposite curvature.
    """
    magnitudes = np.abs(scale.curvature)
    z_scores = magnitudes / scale.noise
    if z_scores.max() < parameters.APEX_SDS:
        return iter(())
    is_curved = z_scores > _FLANK_SDS
    magnitudes *= is_curved
    max_width = _MAX_WIDTH_STEPS * scale.step
    firsts, lasts, signs = _find_curved_runs(is_curved, scale.curvature > 0, max_width)
    run_z_scores = np.maximum.reduceat(z_scores, firsts)
    run_z_scores[[0, -1]] /= _EDGE_THRESHOLD_FACTOR
    curvatures = np.maximum.reduceat(magnitudes, firsts)

    # A convex sentinel run at each end of the trace can serve as a peak's flank.
    last_index = magnitudes.size - 1
    previous_lasts = np.concatenate(([0], lasts[:-1]))
    next_firsts = np.concatenate((firsts[1:], [last_index]))
    all_signs = np.concatenate(([-1], signs, [-1]))
    all_curvatures = np.concatenate(([np.inf], curvatures, [np.inf]))
    flank_gaps = np.maximum(firsts - previous_lasts, next_firsts - lasts)
    is_region = (run_z_scores > parameters.APEX_SDS) & (lasts - firsts < max_width)
    is_region &= flank_gaps <= lasts - firsts + _FLANK_GAP_STEPS * scale.step
    is_region &= (all_signs[:-2] != signs) & (all_signs[2:] != signs)
    flank_curvatures = np.minimum(all_curvatures[:-2], all_curvatures[2:])
    is_region &= flank_curvatures >= _MIN_FLANK_CURVATURE * curvatures
    left_inflections = (firsts + previous_lasts) // 2
    right_inflections = (lasts + next_firsts + 1) // 2
    columns = (signs, left_inflections, right_inflections)
    return zip(*(column[is_region].tolist() for column in columns), strict=True)


def _find_curved_runs(
    is_curved: NDArray[np.bool_], is_concave: NDArray[np.bool_], max_gap: int
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Return the first index, last index and sign of each run of curved points of one sign.

    A run continues across up to `max_gap` points, such as noise or a clipped top.
    """
    states = np.zeros(is_curved.size + 2, np.int8)  # 0: straight; 1: convex; 2: concave
    np.add(is_curved.view(np.int8), (is_curved & is_concave).view(np.int8), out=states[1:-1])
    edges = (states[1:] != states[:-1]).nonzero()[0]
    piece_states = states[edges[:-1] + 1]
    is_piece = piece_states != 0
    firsts = edges[:-1][is_piece]
    lasts = edges[1:][is_piece] - 1
    signs = np.where(piece_states[is_piece] == 2, 1, -1)
    is_break = np.ones(firsts.size + 1, bool)
    is_break[1:-1] = (signs[1:] != signs[:-1]) | (firsts[1:] - lasts[:-1] > max_gap)
    return firsts[is_break[:-1]], lasts[is_break[1:]], signs[is_break[:-1]]
