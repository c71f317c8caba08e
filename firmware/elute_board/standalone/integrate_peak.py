"""Integrates one peak in integer arithmetic, above a straight baseline anchored on each side."""

from elute_board.standalone.find_peak import measure_noise
from elute_shared import messages, records
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.standalone.find_peak import Candidate
    from elute_board.standalone.recording import Recording

_MAX_SEGMENTS = const(150)  # enough to cross about 16 barely resolved peaks
# The number of consecutive straight segments that count as baseline.
_MIN_STRAIGHT = const(2)
_MAX_STRAIGHT = const(4)
_CURVATURE_DIVISOR = const(5000)  # curvature below the peak's rise divided by this is baseline
_CURVATURE_SDS = const(7)  # in SDs of a level, or 3 SDs of a second difference
_SKIM_RATIO = const(5)  # a peak on the flank of one this many times taller is skimmed
_RIDER_VALLEY_DIVISOR = const(4)  # skim only if the valley is above the rise divided by this
_RESOLVED_DIVISOR = const(100)  # a valley under 1% of the height has a negligible effect on area
_MIN_WIDTH_SAMPLES = const(5)


class Flank:
    """One side of `peak`: half-width segments from the apex in `direction`, until straight."""

    def __init__(
        self, recording: "Recording", peak: "Candidate", direction: int, noise: int
    ) -> None:
        self._apex = peak.apex
        self._direction = direction
        self.step = step = max(peak.half_widths[direction > 0], max(peak.half_widths) // 2)
        self.tolerance = max(_CURVATURE_SDS * noise, peak.rise // _CURVATURE_DIVISOR)
        self.levels: list[int] = []
        levels = self.levels
        self.neighbour = 0  # the segment that holds the next peak's top, if the walk crosses one
        self.parent = 0  # the first segment that is far above this peak's top
        self.is_truncated = False
        straight_count = 0
        has_inflected = False
        while len(levels) < _MAX_SEGMENTS and straight_count < _MAX_STRAIGHT:
            first = self._get_start(len(levels))
            self.is_truncated = not recording.contains(first, step)
            if self.is_truncated:
                break
            level = recording.get_level(first, step)
            curvature = levels[-2] - 2 * levels[-1] + level if len(levels) > 1 else 0
            if straight_count >= _MIN_STRAIGHT and abs(curvature) > self.tolerance:
                if straight_count > _MIN_STRAIGHT:  # the next peak may have lifted the last segment
                    levels.pop()
                    straight_count -= 1
                break
            if levels and not self.parent and level > levels[0] + _SKIM_RATIO * peak.rise:
                self.parent = len(levels)
            levels.append(level)
            if curvature < -self.tolerance and has_inflected and not self.neighbour:
                self.neighbour = len(levels) - 2
            has_inflected = has_inflected or curvature > self.tolerance
            straight_count = (
                straight_count + 1 if abs(curvature) <= self.tolerance and len(levels) > 4 else 0
            )
        self.is_straight = straight_count >= _MIN_STRAIGHT
        if self.is_straight:
            self.set_anchor(len(levels) - 1 - straight_count, straight_count)
        elif levels:
            self.set_anchor(levels.index(min(levels)), 1)

    def set_anchor(self, segment: int, count: int) -> None:
        """Anchor the baseline at the mean of `count` segments from `segment`."""
        self.anchor = segment
        self.is_on_baseline = count > 1
        self.middle = (
            2 * self.get_edge(segment) + self._direction * count * self.step
        )  # in half samples
        self.level = sum(self.levels[segment : segment + count]) // count

    def get_edge(self, segment: int) -> int:
        """Return the sample position of the end of `segment` that is nearer to the apex."""
        return self._apex + self._direction * segment * self.step

    def _get_start(self, segment: int) -> int:
        return self.get_edge(segment + (self._direction < 0))


class Peak:
    """The integrated `candidate`.

    Levels are in 1/`recording.LEVEL_SCALE` counts, and positions in samples.
    """

    def __init__(self, recording: "Recording", candidate: "Candidate") -> None:
        self._recording = recording
        self._candidate = candidate
        self._noise = min(candidate.noise, measure_noise(recording, max(candidate.half_widths)))
        self._flanks = [
            Flank(recording, candidate, direction, self._noise) for direction in (-1, 1)
        ]
        self.flags = records.AMBIGUOUS if candidate.has_second_peak else 0
        self.area = self.area_sd = 0
        if not all(flank.levels for flank in self._flanks):
            return
        self._adjust_baseline()
        self.first = self._find_limit(0)
        self.end = self._find_limit(1)
        if self.end <= self.first:
            return
        span = self.end - self.first
        self.area = self._get_height(self.first, span) * span
        # The noise of the sum and of the baseline, plus half of the baseline's possible curvature.
        self.area_sd = span * (self._noise + self._measure_curvature() // 6)
        sample_flags = recording.get_flags(self.first, self.end)
        self.flags |= records.CLIPPED if sample_flags & messages.CLIPPED else 0
        self.flags |= records.MISTIMED if sample_flags & messages.MISTIMED else 0
        self._measure_apex()

    def get_baseline(self) -> "tuple[int, int]":
        """Return the baseline's level at the peak's start and end."""
        return self._interpolate(2 * self.first), self._interpolate(2 * self.end)

    def _interpolate(self, half_samples: int) -> int:
        # Return the baseline's level at position `half_samples` / 2.
        left, right = self._flanks
        offset = half_samples - left.middle
        return left.level + (right.level - left.level) * offset // (right.middle - left.middle)

    def _get_height(self, first: int, count: int) -> int:
        # Return the mean height above the baseline of `count` samples from `first`.
        first = max(0, min(first, self._recording.size - count))
        return self._recording.get_level(first, count) - self._interpolate(2 * first + count)

    def _get_excess(self, flank: Flank, segment: int) -> int:
        # Return the height above the baseline of `segment` of `flank`.
        return flank.levels[segment] - self._interpolate(
            flank.get_edge(segment) + flank.get_edge(segment + 1)
        )

    def _adjust_baseline(self) -> None:
        # Move the anchors inward so that the baseline never passes above the trace, and set flags.
        for flank in self._flanks:
            if 1 < flank.parent < flank.anchor:
                valley, valley_segment = min(
                    (self._get_excess(flank, segment), segment)
                    for segment in range(1, flank.parent)
                )
                if valley * _RIDER_VALLEY_DIVISOR > self._candidate.rise:
                    self.flags |= records.FUSED
                    flank.set_anchor(valley_segment, 1)
        for flank in self._flanks * 2:  # two passes, as moving one anchor tilts the baseline
            inner = [
                (self._get_excess(flank, segment), segment) for segment in range(1, flank.anchor)
            ]
            if inner and min(inner)[0] < -flank.tolerance:
                self._flag_if_fused(-min(inner)[0])
                flank.set_anchor(min(inner)[1], 1)
        left, right = self._flanks
        for flank in self._flanks:
            if flank.is_truncated and flank.anchor < 3:
                self.flags |= records.TRUNCATED
            elif not flank.is_straight:
                # A baseline error applies across the whole peak, so it is weighted by 3.
                is_valley = flank.neighbour and not flank.is_truncated
                self._flag_if_fused((3 if is_valley else 1) * abs(left.level - right.level))
                if flank.anchor < 3 or not (
                    left.is_straight or right.is_straight or flank.is_truncated
                ):
                    self.flags |= records.FUSED

    def _flag_if_fused(self, level: int) -> None:
        if level > self._candidate.rise // _RESOLVED_DIVISOR + 3 * self._noise:
            self.flags |= records.FUSED

    def _find_limit(self, side: int) -> int:
        # Return the peak's start (`side` 0) or end (1): the anchor, or the valley before a
        # neighbour.
        flank = self._flanks[side]
        candidate = self._candidate
        apex = candidate.apex
        valley_position = candidate.valleys[side]
        step = max(1, flank.step // 4)
        max_distance = abs(
            flank.get_edge(flank.neighbour + 1 if flank.neighbour else flank.anchor) - apex
        )
        if valley_position and abs(valley_position - apex) < min(
            max_distance, abs(flank.get_edge(flank.anchor) - apex)
        ):
            ends = [valley_position - candidate.step - step // 2, valley_position + candidate.step]
        elif 0 < flank.neighbour < flank.anchor:
            ends = sorted((flank.get_edge(1), flank.get_edge(flank.neighbour + 1)))
        else:
            return flank.get_edge(flank.anchor)
        valley, first = min(
            (self._get_height(position, step), position)
            for position in range(ends[0], ends[1], step)
        )
        self._flag_if_fused(valley)
        return first + step // 2

    def _measure_curvature(self) -> int:
        # Return the summed deviation from the baseline of the outermost segments.
        flanks = (flank for flank in self._flanks if flank.is_on_baseline)
        return sum(abs(self._get_excess(flank, len(flank.levels) - 1)) for flank in flanks)

    def _measure_apex(self) -> None:
        # Set the apex and height from a parabola, measure the width, and flag a flat top.
        candidate = self._candidate
        step = max(1, min(candidate.half_widths) // 3)
        first = candidate.apex - step // 2
        for _ in range(6):
            before, centre, after = (
                self._get_height(first + offset * step, step) for offset in (-1, 0, 1)
            )
            if centre >= max(before, after):
                break
            first += step if after > before else -step
        shift = max(-1, min(1, (after - before) / (2 * max(1, 2 * centre - before - after))))
        self.apex = first + step * (0.5 + shift)
        self.height = centre + round((after - before) * shift / 4)
        front, back = (self._find_crossing(first, direction, step) for direction in (-1, 1))
        self.width = back - front
        if self.width < _MIN_WIDTH_SAMPLES:
            self.flags |= records.UNDERSAMPLED
        elif self.height > 200 * candidate.noise:  # so that noise cannot imitate a flat top
            # A Gaussian is 1/8 below its apex at these positions. Within 2%, the top is flat.
            shoulders = (
                self._get_height(int(front + fraction * self.width), 1) for fraction in (0.29, 0.71)
            )
            if min(shoulders) * 50 > self.height * 49:
                self.flags |= records.CLIPPED
        if self.flags & records.CLIPPED:
            self.apex = (front + back) / 2

    def _find_crossing(self, first: int, direction: int, step: int) -> float:
        # Return the half-height position, searching from `first` in `direction` by `step`.
        half_height = self.height // 2
        previous_level = self._get_height(first, step)
        while self.first <= first <= self.end:
            level = self._get_height(first + direction * step, step)
            if level <= half_height < previous_level:
                return first + step * (
                    0.5 + direction * (previous_level - half_height) / (previous_level - level)
                )
            first = first + direction * step
            previous_level = level
        return first
