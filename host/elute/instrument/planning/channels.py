"""Assigns a method's channels to the ADC's inputs and gains."""

import re
from dataclasses import dataclass

from elute.instrument.planning.converters import AdcInput, Converter, get_converter
from elute.model.board_config import BoardConfig
from elute.model.errors import InputError
from elute.model.method.control import Channel
from elute_shared.messages import FULL_SCALE_COUNTS

DEFAULT_CHANNEL = Channel.model_validate({"name": "signal"})
_MAX_BYPASSED_GAIN = 4  # with the ADS1220's amplifier bypassed


@dataclass(frozen=True)
class ChannelPlan:
    """The signal is `volts * scale + offset`. At `lowest_v` and `highest_v` it is saturated."""

    name: str
    unit: str | None
    scale: float
    offset: float
    input_name: str
    input: AdcInput
    gain: float
    gain_code: int
    range_v: float
    lowest_v: float
    highest_v: float
    needs_bias: bool
    method_channel: Channel

    def encode_settings(self) -> list[int]:
        """Return the input code, the gain code, and the saturation limits in counts."""
        limit_counts = (
            round(volts / self.range_v * FULL_SCALE_COUNTS)
            for volts in (self.lowest_v, self.highest_v)
        )
        return [self.input.code, self.gain_code, *limit_counts]


def plan_channels(channels: list[Channel], config: BoardConfig) -> tuple[ChannelPlan, ...]:
    """Return a plan for each of `channels`, or for the default channel, on a board with
    `config`.
    """
    chip = get_converter(config.adc)
    plans = tuple(
        _plan_channel(channel, channel.input or default_input, chip)
        for channel, default_input in zip(
            channels or [DEFAULT_CHANNEL], chip.default_inputs, strict=False
        )
    )
    if len({plan.input for plan in plans}) < len(plans):
        raise InputError(
            f"both channels are on {plans[0].input_name}. Set a different input for each."
        )
    for gpio, pin_use in config.get_pins():
        if f"GP{gpio}" in (plan.input_name for plan in plans):
            raise InputError(f"GP{gpio} is {pin_use} on this board. Choose another input.")
    return plans


def _plan_channel(channel: Channel, requested_input: str, chip: Converter) -> ChannelPlan:
    key = re.sub("[–−]", "-", re.sub(r"\s", "", requested_input)).casefold()
    name = next((name for name in chip.inputs if name.casefold() == key), None)
    if name is None:
        names = list(chip.inputs)
        choices = ", ".join(names if len(names) < 20 else [*names[:2], "...", *names[-9:]])
        raise InputError(
            f"channel {channel.name!r}: the board's {chip.name} has no input {requested_input!r}. "
            f"Choose from {choices}."
        )
    if channel.gain not in chip.gains:
        raise InputError(
            f"channel {channel.name!r}: the board's {chip.name} has no gain {channel.gain:g}. "
            f"Choose from {', '.join(map(str, chip.gains))}."
        )
    adc_input = chip.inputs[name]
    is_single_ended = adc_input.positive is not None and adc_input.negative is None
    is_amplified = chip.name == "ADS1220" and channel.gain > _MAX_BYPASSED_GAIN
    if is_amplified and is_single_ended:
        raise InputError(
            f"channel {channel.name!r}: the ADS1220 measures against ground only up to gain "
            f"{_MAX_BYPASSED_GAIN}. Lower the gain, or use a differential input."
        )
    range_v = chip.range_v / channel.gain
    return ChannelPlan(
        name=channel.name,
        unit="V" if channel.detector else channel.unit,
        scale=channel.scale,
        offset=-channel.offset_v * channel.scale,
        input_name=name,
        input=adc_input,
        gain=channel.gain,
        gain_code=chip.gains[channel.gain],
        range_v=range_v,
        lowest_v=max(-range_v, chip.lowest_pin_v if is_single_ended else -chip.highest_pin_v),
        highest_v=min(range_v * (1 - 2 ** (1 - chip.bits)), chip.highest_pin_v),
        needs_bias=is_amplified and adc_input.positive is not None,
        method_channel=channel,
    )
