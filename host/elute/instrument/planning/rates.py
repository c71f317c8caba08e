"""Chooses the ADC's conversion mode and averaging for a method's sampling rate."""

from typing import NamedTuple

from elute.instrument.planning.converters import ConversionMode, Converter
from elute.model.errors import InputError
from elute.model.method.control import Acquisition

_RATE_TOLERANCE = 0.02
_MIN_RATE_FRACTION = 0.95
_MIN_HUM_REJECTION_CONVERSIONS = 12  # per sample, to span whole mains cycles within 4%


class Timing(NamedTuple):
    mode: ConversionMode
    period_s: float  # from one conversion to the next, whatever their channels
    conversions: int  # per sample
    rate_hz: float
    lag: float  # from mid-conversion to timestamp, as a fraction of the channel's interval

    @property
    def conversions_hz(self) -> float:
        """The conversion rate of one channel."""
        return self.rate_hz * self.conversions


def compute_timing(
    chip: Converter, mode: ConversionMode, channel_count: int, rate_hz: float
) -> Timing:
    """Return the timing nearest to `rate_hz` for `chip` in `mode` with `channel_count` channels."""
    period_s = mode.period_s if channel_count == 1 else mode.settling_s + chip.switching_s
    interval_s = channel_count * period_s
    conversions = max(1, round(1 / rate_hz / interval_s))
    lag = 0 if chip.is_sample_and_hold else mode.settling_s / 2 / interval_s
    return Timing(mode, period_s, conversions, 1 / (conversions * interval_s), lag)


def compute_max_rate_hz(chip: Converter, channel_count: int) -> float:
    """Return the highest sampling rate of `chip` with `channel_count` channels."""
    return compute_timing(chip, select_modes(chip, None)[-1], channel_count, 1e6).rate_hz


def _compute_rate_error(chip: Converter, timing: Timing, rate_hz: float) -> float:
    """Return the relative error of `timing` from `rate_hz`, including the chip's clock error.

    The board corrects a clock error by averaging more or fewer conversions, to within half of one.
    """
    clock_error = min(chip.clock_error, 0.5 / timing.conversions)
    return max(abs(rate_hz / timing.rate_hz - 1), clock_error, _RATE_TOLERANCE)


def _can_reject_hum(timing: Timing, rate_hz: float, mains_hz: int) -> bool:
    mains_cycles = mains_hz / rate_hz
    is_averaged_out = (
        abs(mains_cycles - round(mains_cycles)) < 1e-3
        and timing.conversions >= _MIN_HUM_REJECTION_CONVERSIONS
    )
    is_filtered_out = (
        mains_hz in timing.mode.notches_hz and abs(timing.rate_hz / rate_hz - 1) < 0.05
    )
    return is_averaged_out or is_filtered_out


def choose_timing(chip: Converter, acquisition: Acquisition, channel_count: int) -> Timing:
    """Return the timing of `chip` for `acquisition`. Raise InputError if no mode supports it.

    The slowest suitable mode is preferred, as it has the least noise and rejects hum best.
    """
    rate_hz = acquisition.rate_hz
    mains_hz = acquisition.mains_hz
    adc_description = f"the {chip.name}" + (" with two channels" if channel_count > 1 else "")
    modes = select_modes(chip, acquisition.conversion_rate_hz)
    max_rate_hz = compute_timing(chip, modes[-1], channel_count, 1e6).rate_hz
    if max_rate_hz < _MIN_RATE_FRACTION * rate_hz:
        qualifier = " at this conversion_rate_hz" if acquisition.conversion_rate_hz else ""
        raise InputError(
            f"{adc_description} gives at most {max_rate_hz:.0f} points a second{qualifier}, "
            f"but the method specifies {rate_hz:g}. Lower rate_hz."
        )

    def list_candidates(hz: float) -> list[Timing]:
        timings = (compute_timing(chip, mode, channel_count, hz) for mode in modes)
        return [
            timing for timing in timings if not mains_hz or _can_reject_hum(timing, hz, mains_hz)
        ]

    if not (timings := list_candidates(rate_hz)):
        supported_rates = [
            f"{hz}" for hz in (60, 50, 30, 25, 20, 15, 10, 5, 2, 1) if list_candidates(hz)
        ]
        raise InputError(
            f"{adc_description} cannot reject {mains_hz} Hz hum at {rate_hz:g} points a second. "
            + (
                f"Set rate_hz to one of {', '.join(supported_rates)}, or remove"
                if supported_rates
                else "Remove"
            )
            + " mains_hz."
        )
    return min(
        timings,
        key=lambda timing: (
            mains_hz is not None and mains_hz not in timing.mode.notches_hz,
            _compute_rate_error(chip, timing, rate_hz),
            -timing.period_s,
        ),
    )


def select_modes(chip: Converter, conversion_rate_hz: float | None) -> list[ConversionMode]:
    """Return the mode of `chip` at `conversion_rate_hz`, or all its default modes if None."""
    if conversion_rate_hz is None:
        return [mode for mode in chip.modes if not mode.is_opt_in]
    nearest = min(chip.modes, key=lambda mode: abs(conversion_rate_hz * mode.period_s - 1))
    if abs(conversion_rate_hz * nearest.period_s - 1) > _RATE_TOLERANCE:
        rates = ", ".join(f"{1 / mode.period_s:.0f}" for mode in chip.modes)
        raise InputError(
            f"Elute cannot run the {chip.name} at {conversion_rate_hz:g} conversions a second. "
            f"Set conversion_rate_hz to one of {rates}, or remove it."
        )
    return [nearest]
