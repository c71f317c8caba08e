"""Decodes PRBS injections: sums the periods, and correlates by a fast Hadamard transform.

Ordered by shift register state, the pattern at each lag is a row of a Hadamard matrix (Cohn and
Lempel, 1977). Each phase within a slot has its own transform.
"""

from array import array

from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from elute_board.standalone.recording import Recording
    from elute_shared.patterns import Pattern

_SUBSAMPLES = const(256)  # subdivisions of a sample
_CHUNK_SAMPLES = const(256)
_VALUE_BITS = const(29)  # in a word, leaving one bit for the drift correction


def decode(
    recording: "Recording",
    pattern: "Pattern",
    periods: int,
    phases: int,
    feed: "Callable[[], None]",
) -> None:
    """Replace `recording` with the decoded chromatogram of one injection.

    It sums `periods` periods of `pattern`, with `phases` points per slot. The first recorded period
    only fills the column, and is skipped. `feed` feeds the watchdog.
    """
    slots = pattern.slots
    size = pattern.slots * phases
    low, high = _find_range(recording)
    shift = 0  # low bits to drop from each level, so that the transform cannot overflow
    while (high - low) * periods * (slots + 1) >> shift + _VALUE_BITS:
        shift += 1
    # The samples per decoded point, and the sample position at which the second period starts.
    width = pattern.slot_us / 1e6 / phases / recording.step_s
    start = (pattern.period_us / 1e6 + recording.zero_s) / recording.step_s
    rows = [array("i", bytes(4 * (slots + 1))) for _ in range(phases)]
    half_sums = []  # for each period, the sums of its first and second halves
    for period in range(periods):
        half_sums.append([0, 0])
        levels = _resample(recording, start + period * size * width, width, low)
        for index, (row, state) in enumerate(_iter_cells(pattern, rows, feed)):
            level = next(levels) >> shift
            row[state] += level
            half_sums[-1][2 * index // size] += level
    # Estimate the drift's slope and curvature from the last period minus the first.
    early, late = (half_sums[-1][half] - half_sums[0][half] for half in (0, 1))
    slope = periods * (early + late) * size
    curvature = 2 * periods * (late - early)
    for index, (row, state) in enumerate(_iter_cells(pattern, rows, feed)):
        row[state] -= index * (slope + curvature * (index - size)) // ((periods - 1) * size**3)
    for row in rows:
        feed()
        _transform(row)
    divisor = periods * (slots + 1) // 2
    decoded = ((-row[lag] << shift) // divisor for lag in _iter_lag_masks(pattern) for row in rows)
    recording.replace(decoded, width * recording.step_s, recording.get_flags(0, recording.size))


def _find_range(recording: "Recording") -> "tuple[int, int]":
    # Return the minimum and maximum level in `recording`.
    low = high = recording.get_level(0, 1)
    for first in range(0, recording.size, _CHUNK_SAMPLES):
        levels = recording.get_levels(first, 1, min(_CHUNK_SAMPLES, recording.size - first))
        low = min(low, min(levels))
        high = max(high, max(levels))
    return low, high


def _resample(recording: "Recording", start: float, width: float, low: int) -> "Iterator[int]":
    # Yield successive means of `width` samples from `start`, minus `low`. `width` is fractional,
    # because the ADC has its own clock.
    position = round(start * _SUBSAMPLES)
    count = 0
    last = recording.size - 1
    while True:
        count += 1
        first = position
        end = round((start + count * width) * _SUBSAMPLES)
        total = 0
        while position < end:
            part_end = min(end, (position | _SUBSAMPLES - 1) + 1)
            total += (recording.get_level(min(position // _SUBSAMPLES, last), 1) - low) * (
                part_end - position
            )
            position = part_end
        yield total // (end - first)


def _iter_cells(
    pattern: "Pattern", rows: "list[array[int]]", feed: "Callable[[], None]"
) -> "Iterator[tuple[array[int], int]]":
    # Yield the (row, register state) of each point in one period of `pattern`.
    state = pattern.slots
    for _ in range(pattern.slots):
        feed()
        for row in rows:
            yield row, state
        state = pattern.get_next_state(state)


def _iter_lag_masks(pattern: "Pattern") -> "Iterator[int]":
    # Yield, for each lag, the mask of state bits whose parity is that earlier slot's bit.
    mask = 1
    for _ in range(pattern.slots):
        yield mask
        mask = (mask ^ pattern.taps | pattern.slots + 1) >> 1 if mask & 1 else mask >> 1


def _transform(row: "array[int]") -> None:
    # Apply the fast Walsh-Hadamard transform to `row`, in place.
    stride = 1
    while stride < len(row):
        for first in range(0, len(row), 2 * stride):
            for index in range(first, first + stride):
                left = row[index]
                right = row[index + stride]
                row[index] = left + right
                row[index + stride] = left - right
        stride *= 2
