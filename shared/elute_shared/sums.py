"""Exact signed sums in 24-bit limbs, least significant first.

A hard interrupt must not allocate, and MicroPython allocates every integer of 2^30 or more. Limbs
stay far below that, so they also behave identically in 32-bit viper code and on CPython. A week of
full-scale 24-bit counts at 30,000 per second needs 59 bits; three limbs hold 72.
"""


def load(data: "bytes | bytearray", offset: int, limb_count: int) -> int:
    """Return the little-endian signed integer of `limb_count` limbs at `offset` in `data`.

    This allocates.
    """
    value = int.from_bytes(data[offset : offset + 3 * limb_count], "little")
    bits = 24 * limb_count
    return value - (1 << bits) if value >> (bits - 1) else value
