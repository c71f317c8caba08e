"""Finds the most prominent peak in a retention window, and estimates its width.

A level is the mean signal over consecutive samples, in units of 1/`recording.LEVEL_SCALE` ADC
count. A maximum's base on each side is the minimum level before a higher one, and its prominence
is its height above the higher base.
"""

from elute_board.standalone.level_arrays import compute_curvature, select_percentile
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from array import array

    from elute_board.standalone.recording import Recording

_MIN_PROMINENCE_SDS = const(8)  # 200 points of pure noise span nearly 6 SDs
_MAX_NOISE_POINTS = const(64)
_MAX_LEVELS = const(120)  # on each side of the window's centre
_NEGLIGIBLE_DIVISOR = const(20)  # a neighbour under 1/20 of the height is ignored
_SECOND_PEAK_DIVISOR = const(5)  # a second peak over 1/5 as prominent is significant
_HIGH_VALLEY_DIVISOR = const(5)  # beyond a valley over 1/5 of the height, no neighbour is ignored


class Candidate:
    """A local maximum at sample `apex`, `rise` above its base.

    `half_widths` are before and after the apex. `noise` is the SD of a mean of `step` samples.
    """

    def __init__(self, apex: int, rise: int, step: int, noise: int, has_second_peak: bool) -> None:
        self.apex = apex
        self.rise = rise
        self.step = step
        self.noise = noise
        self.has_second_peak = has_second_peak
        self.half_widths = [step, step]
        self.valleys = [0, 0]  # the valley before a distinct neighbour on each side, or 0


def measure_noise(recording: "Recording", count: int) -> int:
    """Return the SD of a mean of `count` samples, from a low quantile of the second differences."""
    point_count = min(_MAX_NOISE_POINTS, recording.size // count - 2)
    if point_count < 1:
        return 0
    stride = max(count, (recording.size - 3 * count) // point_count)
    differences, middle, after = (
        recording.get_levels(n * count, count, point_count, stride) for n in range(3)
    )
    compute_curvature(differences, middle, after, point_count)
    # `select_percentile` returns the 40th percentile of the magnitudes, which peaks barely affect.
    # For Gaussian noise that is 0.524 SD of a second difference, whose SD is sqrt(6) times that of
    # a level: 1.28 SDs of a level in all. Adding 1 keeps the result nonzero.
    return 1 + select_percentile(differences, point_count) * 100 // 128


def find_peak(
    recording: "Recording", first: int, last: int, width: int, quantum: int
) -> "Candidate | None":
    """Return the most prominent peak with its apex in samples `first` to `last`, or None.

    `width` is the expected width at half height, in samples. `quantum` is the ADC's resolution.
    """
    margin = max(4 * width, (last - first) // 2)
    step = max(1, width // 6, ((last - first) // 2 + margin) // _MAX_LEVELS)
    for trial_step in (step, 4 * step):  # a low, broad peak needs longer averaging
        candidate = _find_prominent(
            recording, first, last, max(margin, 6 * trial_step), trial_step, quantum
        )
        if candidate:
            return candidate
    return None


def _find_prominent(
    recording: "Recording", first: int, last: int, margin: int, step: int, quantum: int
) -> "Candidate | None":
    # Search means of `step` samples, from `margin` before `first` to `margin` after `last`.
    start = max(0, first - margin)
    positions = range(start, min(recording.size, last + margin) - step + 1, step)
    levels = recording.get_levels(start, step, len(positions))
    noise = measure_noise(recording, step)
    threshold = max(_MIN_PROMINENCE_SDS * noise, 2 * quantum)
    maxima = []
    if len(levels) < 3 or max(levels) - min(levels) <= threshold:
        return None
    for n in range(1, len(levels) - 1):
        if not levels[n - 1] < levels[n] >= levels[n + 1]:
            continue
        end = n  # the end of a flat top, whose apex may be anywhere in it
        while end + 1 < len(levels) and levels[end + 1] == levels[n]:
            end += 1
        if first - step < positions[end] and positions[n] <= last:
            bases = (_find_base(levels, n, -1), _find_base(levels, n, 1))
            if levels[n] - max(bases) > threshold:
                maxima.append((levels[n] - max(bases), (n + end) // 2, min(bases)))
    if not maxima:
        return None
    maxima.sort()
    prominence, n, lower_base = maxima.pop()
    # Measure from the lower base, since the higher may be a valley before a neighbour. The cap
    # keeps a small peak on a slope from including the slope's height in its own.
    rise = min(levels[n] - lower_base, 2 * prominence)
    has_second_peak = bool(maxima) and maxima[-1][0] * _SECOND_PEAK_DIVISOR > prominence
    candidate = Candidate(positions[n] + step // 2, rise, step, noise, has_second_peak)
    candidate.half_widths = [
        _find_half_width(levels, n, direction, rise, threshold, step) for direction in (-1, 1)
    ]
    for side, direction in enumerate((-1, 1)):
        valley = _find_valley(levels, n, direction, rise, threshold)
        candidate.valleys[side] = positions[valley] + step // 2 if valley else 0
    return candidate


def _find_valley(levels: "array[int]", top: int, direction: int, rise: int, threshold: int) -> int:
    # Return the index of the valley before the next peak from `top` in `direction`, or 0. The
    # neighbour must rise by over `threshold`. A negligible peak far down the tail is ignored.
    valley_index = top
    index = top + direction
    while 0 <= index < len(levels):
        valley_index = index if levels[index] < levels[valley_index] else valley_index
        is_valley_high = levels[valley_index] > levels[top] - rise + rise // _HIGH_VALLEY_DIVISOR
        if valley_index != top and levels[index] - levels[valley_index] > max(
            threshold, 0 if is_valley_high else rise // _NEGLIGIBLE_DIVISOR
        ):
            return valley_index
        index += direction
    return 0


def _find_base(levels: "array[int]", top: int, direction: int) -> int:
    # Return the minimum level from index `top`, in `direction`, before a higher level.
    min_level = levels[top]
    index = top + direction
    # An equal level ends the search only to the left, so that of two equal maxima only the first
    # has the full prominence. Levels are integers, so subtracting 1 makes the comparison strict.
    max_level = levels[top] - (direction < 0)
    while 0 <= index < len(levels) and levels[index] <= max_level:
        min_level = min(min_level, levels[index])
        index += direction
    return min_level


def _find_half_width(
    levels: "array[int]", top: int, direction: int, rise: int, threshold: int, step: int
) -> int:
    # Return the samples from `top`, in `direction`, to half height or to a valley above it.
    half_level = levels[top] - rise // 2
    valley_index = top
    index = top + direction
    while 0 <= index < len(levels) and levels[index] < levels[valley_index] + threshold:
        if levels[index] <= half_level:
            overshoot = (
                step * (half_level - levels[index]) // (levels[index - direction] - levels[index])
            )
            return max(1, abs(index - top) * step - overshoot)
        if levels[index] < levels[valley_index]:
            valley_index = index
        index += direction
    return max(1, abs(valley_index - top) * step)
