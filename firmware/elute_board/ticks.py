"""Arithmetic on `ticks_us` values, which wrap at 2^30, using only small integers."""

from elute_shared.viper import micropython


@micropython.viper
def ticks_add(ticks: int, delay_us: int) -> int:
    """Return the ticks value that is `delay_us` after `ticks`."""
    return (ticks + delay_us) & 0x3FFFFFFF


@micropython.viper
def ticks_diff(now: int, then: int) -> int:
    """Return the signed microseconds from `then` to `now`. Valid for up to 8.9 minutes."""
    return ((now - then + 0x20000000) & 0x3FFFFFFF) - 0x20000000
