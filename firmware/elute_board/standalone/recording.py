"""One channel of a finished run in the ring, converted to a running sum for fast averaging."""

import struct
from array import array

from elute_shared import faults, records
from elute_shared.viper import const, micropython, ptr8, ptr32

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

    from elute_board.running_sum import RunningSum

LEVEL_SCALE = 64  # a level is an integer in units of 1/64 count
# The block layout of elute_shared.messages. Viper inlines only constants of its own module.
_HEADER_BYTES = const(22)
_SAMPLE_BYTES = const(7)
_BLOCK_BYTES = const(246)  # with 32 samples
_SIGN = const(0x800000)


@micropython.viper
def _accumulate(ring: ptr8, size: int, conversions: int):  # type: ignore[no-untyped-def]  # noqa: ANN202
    # Replace `size` samples in `ring` with the cumulative sum of their levels. Each sample is the
    # sum of `conversions` conversions. Long division keeps values within 32 bits.
    # A sum is stored as two 24-bit limbs, `low` and `high`. A block holds 32 samples.
    low = high = remainder = 0
    for index in range(size):
        offset = (index >> 5) * _BLOCK_BYTES + _HEADER_BYTES + (index & 31) * _SAMPLE_BYTES
        low_limb = ring[offset] | ring[offset + 1] << 8 | ring[offset + 2] << 16
        dividend = (
            (ring[offset + 3] | ring[offset + 4] << 8 | ring[offset + 5] << 16) ^ _SIGN
        ) - _SIGN
        level = dividend // conversions
        dividend = dividend % conversions << 12 | low_limb >> 12
        level = (level << 12) + dividend // conversions
        dividend = dividend % conversions << 12 | low_limb & 0xFFF
        level = (level << 12) + dividend // conversions
        dividend = (dividend % conversions << 6) + remainder
        remainder = dividend % conversions
        low += (level << 6) + dividend // conversions
        high += low >> 24
        low &= 0xFFFFFF
        for byte in range(3):
            ring[offset + byte] = low >> 8 * byte & 0xFF
            ring[offset + byte + 3] = high >> 8 * byte & 0xFF


@micropython.viper
def _compute_levels(  # type: ignore[no-untyped-def]  # noqa: ANN202
    ring: ptr8, out: ptr32, size: int, first: int, count: int, stride: int, sign: int
):
    # Write `size` means of `count` samples to `out`, times `sign`, from `first` at every `stride`.
    for out_index in range(size):
        low = high = 0
        index = first + count - 1
        term_sign = sign
        while index >= 0:  # the running sum at the last sample, minus that before the first
            offset = (index >> 5) * _BLOCK_BYTES + _HEADER_BYTES + (index & 31) * _SAMPLE_BYTES
            low += term_sign * (ring[offset] | ring[offset + 1] << 8 | ring[offset + 2] << 16)
            high_limb = ring[offset + 3] | ring[offset + 4] << 8 | ring[offset + 5] << 16
            high += term_sign * ((high_limb ^ _SIGN) - _SIGN)
            index = first - 1 if term_sign == sign else -1
            term_sign = 0 - sign
        high += low >> 24
        dividend = high % count << 12 | low >> 12 & 0xFFF
        level = (high // count << 12) + dividend // count
        out[out_index] = (level << 12) + (dividend % count << 12 | low & 0xFFF) // count
        first += stride


@micropython.viper
def _combine_flags(ring: ptr8, first: int, end: int) -> int:
    # Return the union of the flags of samples `first` to `end`, exclusive.
    flags = 0
    for index in range(first, end):
        flags |= ring[
            (index >> 5) * _BLOCK_BYTES + _HEADER_BYTES + (index & 31) * _SAMPLE_BYTES + 6
        ]
    return flags


class Recording:
    """A channel's signal. A `position` is a position in samples: sample n spans n to n + 1."""

    def __init__(
        self, running_sum: "RunningSum", channel: int, conversions: int, zero_us: float
    ) -> None:
        if running_sum.get_oldest(channel):
            raise faults.Fault(faults.INTERNAL, "the run outgrew the ring")
        self._ring, self.size, length_us = running_sum.get_data(channel)
        self.step_s = length_us / self.size / 1e6
        self.zero_s = zero_us / 1e6
        self.sign = 1  # -1 inverts the levels
        self._buffer = array("i", (0,))
        _accumulate(self._ring, self.size, conversions)

    def replace(self, levels: "Iterable[int]", step_s: float, flags: int) -> None:
        """Replace the signal with `levels`, `step_s` apart from time zero, each with `flags`.

        There must be no more levels than there were samples.
        """
        for index, level in enumerate(levels):
            offset = (index >> 5) * _BLOCK_BYTES + _HEADER_BYTES + (index & 31) * _SAMPLE_BYTES
            struct.pack_into("<ihB", self._ring, offset, level, -(level < 0), flags)
        self.size = index + 1
        self.step_s = step_s
        self.zero_s = 0
        _accumulate(self._ring, self.size, LEVEL_SCALE)

    def get_position(self, time_s: float) -> int:
        """Return the sample position nearest to `time_s`."""
        return round((time_s + self.zero_s) / self.step_s)

    def get_time_s(self, position: float) -> float:
        return position * self.step_s - self.zero_s

    def to_fractions(
        self, positions: "tuple[float, ...]", width: float, duration_s: float
    ) -> "list[Any]":
        """Return `positions` and `width` as fractions of `duration_s`, scaled to TIME_SCALE."""
        times_s = [self.get_time_s(position) for position in positions] + [width * self.step_s]
        scale = records.TIME_SCALE
        return [max(0, min(scale, round(time_s / duration_s * scale))) for time_s in times_s]

    def contains(self, first: int, count: int) -> bool:
        """Return True if `count` samples from `first` are all within the recording."""
        return 0 <= first <= self.size - count

    def get_level(self, first: int, count: int) -> int:
        """Return the mean of `count` samples from `first`, from two values of the running sum."""
        if not 0 <= first <= self.size - count:  # viper would read beyond the ring
            raise IndexError(first)
        _compute_levels(self._ring, self._buffer, 1, first, count, 0, self.sign)
        return self._buffer[0]

    def get_levels(self, first: int, count: int, size: int, stride: int = 0) -> "array[int]":
        """Return `size` means of `count` samples from `first`: adjacent, or `stride` apart if
        nonzero.
        """
        stride = stride or count
        means = array("i", bytes(4 * max(0, size)))
        if means and not self.contains(first, (size - 1) * stride + count):
            raise IndexError(first)
        _compute_levels(self._ring, means, size, first, count, stride, self.sign)
        return means

    def get_flags(self, first: int, end: int) -> int:
        return _combine_flags(self._ring, max(0, first), min(end, self.size))

    def downsample(self, points: int, duration_s: float) -> "tuple[int, int, bytes]":
        """Downsample `duration_s` to `points` bytes, and return (minimum count, maximum count,
        bytes).

        The square-root encoding preserves small peaks.
        """
        self.sign = 1
        first = self.get_position(0)
        counts = array("i")
        span = self.get_position(duration_s) - first
        last = self.size - 1
        for point in range(points):
            start = max(0, min(first + span * point // points, last))
            count = max(1, min(first + span * (point + 1) // points, last) - start)
            counts.append(self.get_level(start, count) // LEVEL_SCALE)
        low = min(counts)
        high = max(counts)
        return (
            low,
            high,
            bytes(round(255 * ((value - low) / (high - low or 1)) ** 0.5) for value in counts),
        )
