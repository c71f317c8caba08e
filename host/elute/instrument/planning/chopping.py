"""Plans the chopping of a light source: the ADC's rate, and which conversions are used."""

import math
from typing import NamedTuple

from elute.instrument.planning.converters import ConversionMode, Converter
from elute.instrument.planning.rates import Timing, compute_timing, select_modes
from elute.model.board_config import Output
from elute.model.errors import InputError
from elute.model.method import Method

_SWITCHING_S = 200e-6  # from a result to the light's edge: the emulated Pico takes 50 to 165 us
_MAX_CONVERSION_RATE_HZ = 4000  # above it, the interrupt has no time to switch the light
_RATE_TOLERANCE = 0.04
_MIN_RATE_FRACTION = 0.95


class ChopCycle(NamedTuple):
    """A chopper cycle of six phases: lit, skipped, dark, dark, skipped, lit.

    Each lit or dark phase lasts `used_count` conversions, and each other `skipped_count`.
    """

    output: int
    used_count: int
    skipped_count: int

    @property
    def conversions(self) -> int:
        return 4 * self.used_count + 2 * self.skipped_count

    @property
    def demodulation_gain(self) -> float:
        """The ratio of the lit minus dark signal to the mean of a cycle's signed conversions."""
        return self.conversions / (2 * self.used_count)


def choose_chopping(
    chip: Converter, method: Method, output_index: int, output: Output
) -> tuple[Timing, ChopCycle]:
    """Return the timing and chopper cycle of `chip` for `method`, switching `output`.

    `output_index` is that output's index. The slowest suitable mode is preferred, as it has the
    least noise.
    """
    acquisition = method.acquisition
    chopper = method.chopper
    channel_count = len(method.channels) or 1
    assert chopper is not None
    rate_hz = acquisition.rate_hz
    chop_hz = chopper.rate_hz or rate_hz
    _validate_chopper(method, output, chop_hz)

    def plan_mode(mode: ConversionMode) -> tuple[Timing, ChopCycle]:
        unchopped = compute_timing(chip, mode, channel_count, rate_hz)
        unsettled_s = chopper.settle_s + _SWITCHING_S + mode.settling_s - mode.period_s
        skipped_count = math.ceil(unsettled_s * unchopped.conversions_hz * (1 + chip.clock_error))
        half_cycle_count = max(2 + skipped_count, round(unchopped.conversions_hz / chop_hz / 2))
        used_count = (half_cycle_count - skipped_count) // 2
        chop = ChopCycle(output_index, used_count, half_cycle_count - 2 * used_count)
        conversions_per_sample = chop.conversions * max(
            1, round(unchopped.conversions_hz / rate_hz / chop.conversions)
        )
        return unchopped._replace(
            conversions=conversions_per_sample,
            rate_hz=unchopped.conversions_hz / conversions_per_sample,
        ), chop

    def compute_chop_rate_hz(option: tuple[Timing, ChopCycle]) -> float:
        return option[0].conversions_hz / option[1].conversions

    def compute_rate_error(option: tuple[Timing, ChopCycle]) -> float:
        errors = option[0].rate_hz / rate_hz - 1, (compute_chop_rate_hz(option) / chop_hz - 1) / 3
        return max(*map(abs, errors), _RATE_TOLERANCE)

    modes = select_modes(chip, acquisition.conversion_rate_hz)
    options = [plan_mode(mode) for mode in modes if mode.period_s * _MAX_CONVERSION_RATE_HZ >= 1]
    if not options:
        raise InputError(
            f"a chopper supports up to {_MAX_CONVERSION_RATE_HZ:,} conversions a second. Lower "
            "conversion_rate_hz."
        )
    max_chop_hz = max(
        timing.conversions_hz / (4 + 2 * chop.skipped_count) for timing, chop in options
    )
    if max_chop_hz < _MIN_RATE_FRACTION * chop_hz:
        raise InputError(
            f"with these settings the {chip.name} chops at most {max_chop_hz:.3g} times a second, "
            f"but the method specifies {chop_hz:g}. Lower rate_hz or settle_s, or use an "
            "external lock-in."
        )
    return min(options, key=lambda option: (compute_rate_error(option), -option[0].period_s))


def _validate_chopper(method: Method, output: Output, chop_hz: float) -> None:
    if output.return_pin is not None:
        raise InputError(
            f"the chopper's output {output.name!r} has two coils. Use an output with no return_pin."
        )
    if chop_hz < method.acquisition.rate_hz:
        raise InputError(
            f"each point needs a whole cycle of the chopper, whose rate_hz is {chop_hz:g}. "
            f"Increase it to at least the acquisition rate of {method.acquisition.rate_hz:g} Hz, "
            "or omit it."
        )
    if output.max_on_s < 1 / chop_hz:
        raise InputError(
            f"output {output.name!r} may be on for {output.max_on_s:g} s, which is less than a "
            "cycle of the chopper. Increase rate_hz, or max_on_s in the board configuration."
        )
    if method.acquisition.mains_hz:
        raise InputError(
            "a chopped signal cannot also be synchronized to the mains. Remove mains_hz, and shade "
            "the detector from room lights."
        )
