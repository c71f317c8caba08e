"""Viper inner loops on arrays of levels. Their machine code is never freed from the heap."""

from elute_shared.viper import const, micropython, ptr32

_MAX_SMALL_INT = const(0x3FFFFFFF)  # the largest small integer, which is not allocated
_ESTIMATE_SHIFT = const(10)


@micropython.viper
def compute_curvature(before: ptr32, middle: ptr32, after: ptr32, size: int):  # type: ignore[no-untyped-def]  # noqa: ANN201
    """Overwrite the first `size` items of `before` with `before - 2 * middle + after`."""
    for index in range(size):
        before[index] = (before[index] - middle[index]) + (after[index] - middle[index])


@micropython.viper
def select_percentile(values: ptr32, size: int) -> int:
    """Return the 40th percentile of the magnitudes of `size` `values`, by Hoare's quickselect.

    This replaces `values` with their magnitudes, reordered.
    """
    for index in range(size):
        if values[index] < 0:
            values[index] = 0 - values[index]
    rank = size * 2 // 5
    first = 0
    last = size - 1
    while first < last:
        pivot = values[rank]
        low = first
        high = last
        while low <= high:
            while values[low] < pivot:
                low += 1
            while values[high] > pivot:
                high -= 1
            if low <= high:
                swapped = values[low]
                values[low] = values[high]
                values[high] = swapped
                low += 1
                high -= 1
        if high < rank:
            first = low
        if rank < low:
            last = high
    return values[rank]


@micropython.viper
def average_within(values: ptr32, size: int, limit: int) -> int:
    """Return the mean of those of the `size` `values` that do not exceed `limit`.

    No value may be negative, and at least one must qualify.
    """
    low = high = count = 0  # the low 12 bits and the rest are summed separately, to avoid overflow
    for index in range(size):
        if values[index] <= limit:
            low += values[index] & 0xFFF
            high += values[index] >> 12
            count += 1
    return (high // count << 12) + ((high % count << 12) + low + (count >> 1)) // count


@micropython.viper
def correlate(levels: ptr32, out: ptr32, size: int, wing: int):  # type: ignore[no-untyped-def]  # noqa: ANN201
    """Write `size` filter outputs to `out`, the first centred on `levels[wing]`.

    The weights are 1 4 6 4 1 minus their mean over `2 * wing + 1` bins, multiplied by that width.
    """
    # `estimate` is the output scaled down by _ESTIMATE_SHIFT bits, to detect overflow of `exact`.
    width = 2 * wing + 1
    for index in range(size):
        estimate = exact = 0
        centre = index + wing
        for offset in range(width):
            weight = 6 if offset == wing else 0
            if offset == wing - 1 or offset == wing + 1:
                weight = 4
            elif offset == wing - 2 or offset == wing + 2:
                weight = 1
            level = levels[index + offset] - levels[centre]
            weight = weight * width - 16  # 16 is the sum of the weights
            exact += weight * level  # may overflow, but is correct if the total fits
            estimate += weight * (level >> _ESTIMATE_SHIFT)
        if estimate >= 1 << 29 - _ESTIMATE_SHIFT:
            exact = _MAX_SMALL_INT
        elif estimate <= 0 - (1 << 29 - _ESTIMATE_SHIFT):
            exact = 0 - _MAX_SMALL_INT
        out[index] = exact
