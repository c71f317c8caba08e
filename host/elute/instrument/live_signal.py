"""Converts live samples to the channel's unit, and makes short unrecorded measurements."""

from contextlib import suppress
from dataclasses import dataclass, replace
from threading import Event
from typing import Any

import numpy as np

from elute.files.native.run_file import SampleBlock, compute_signal_per_count
from elute.instrument.link.reorder_buffer import RunMessage, RunStart
from elute.instrument.link.session import Session
from elute.instrument.link.stream import RunStream
from elute.instrument.planning.channels import DEFAULT_CHANNEL, ChannelPlan
from elute.instrument.planning.plan import Plan, plan_sampling
from elute.model.errors import InputError
from elute.model.method.control import Acquisition, Channel
from elute.processing.detectors.responses import convert_to_units
from elute_shared import messages

# The ADS1220's amplifier (SBAS501B p23), on 3.3 V.
_SUPPLY_V = 3.3
_HEADROOM_V = 0.2
_HIGHEST_MEASURABLE_V = 2.04


@dataclass(frozen=True)
class Progress:
    """The newest samples of one channel, the last of them at `time_s`."""

    time_s: float
    duration_s: float
    signal: list[float]
    signal_unit: str | None
    channel: str = "signal"
    clipped: bool = False
    number: int = 0  # the channel's index


def build_channel_metadata(channel: ChannelPlan) -> dict[str, Any]:
    """Return the settings of `channel` that are stored in a run file."""
    return {
        "name": channel.name,
        "unit": channel.unit,
        "scale": channel.scale,
        "offset": channel.offset,
        "range_v": channel.range_v,
        "input": channel.input_name,
        "gain": channel.gain,
    }


class BlockScaler:
    """Converts a stream's blocks of ADC counts to Progress."""

    def __init__(self, plan: Plan, conversions_per_sample: int) -> None:
        self._plan = plan
        self._signal_per_count = [
            compute_signal_per_count(build_channel_metadata(channel), conversions_per_sample)
            for channel in plan.channels
        ]
        self._zero_us = 0
        self._baseline_v: dict[int, float] = {}

    def __call__(self, message: RunMessage) -> Progress | None:
        if isinstance(message, RunStart):
            self._zero_us = message.time_us
        if not isinstance(message, SampleBlock):
            return None
        channel = self._plan.channels[message.channel]
        counts = np.frombuffer(message.counts, "<i8")
        signal = counts * self._signal_per_count[message.channel] + channel.offset
        unit = channel.unit
        if (
            (detector := channel.method_channel.detector)
            and unit == "V"
            and detector.kind != "fdcd"
        ):
            baseline_v = self._baseline_v.setdefault(message.channel, float(np.median(signal)))
            with suppress(InputError):  # reported by the analysis, after the run
                signal = channel.method_channel.default_unit_factor * convert_to_units(
                    detector, signal, baseline_v
                )
                unit = channel.method_channel.signal_unit
        return Progress(
            (message.time_us - self._zero_us) / 1e6,
            self._plan.duration_s,
            signal.tolist(),
            unit,
            channel.name,
            any(flags & messages.CLIPPED for flags in message.flags),
            message.channel,
        )


def measure_channels(session: Session, plan: Plan) -> list[list[Progress]]:
    """Execute `plan` and return each channel's blocks, without applying detector responses."""
    plan = replace(
        plan,
        channels=tuple(
            replace(channel_plan, method_channel=DEFAULT_CHANNEL) for channel_plan in plan.channels
        ),
    )
    blocks_by_channel: dict[str, list[Progress]] = {channel.name: [] for channel in plan.channels}
    with RunStream(session, plan) as stream:
        scaler = BlockScaler(plan, stream.settings["conversions_per_sample"])
        for batch in stream.receive_batches(Event()):
            for progress in filter(None, map(scaler, batch)):
                blocks_by_channel[progress.channel].append(progress)
    return list(blocks_by_channel.values())


def _measure_pin_voltages(session: Session, *pins: int | None) -> list[float]:
    """Return the voltage of each AIN pin in `pins`, relative to ground."""
    channels = [Channel.model_validate({"name": f"AIN{pin}", "input": f"AIN{pin}"}) for pin in pins]
    plan = plan_sampling(Acquisition.model_validate({}), channels, session.config, 0.2)
    return [
        float(np.mean([block.signal[-1] for block in blocks]))
        for blocks in measure_channels(session, plan)
    ]


def measure_lower_limit_v(session: Session, plan: Plan, channel: ChannelPlan) -> float:
    """Return the reading at which the positive pin of `channel` reaches the ADC's lower limit.

    A differential input may be biased, so its negative pin is measured.
    """
    negative = channel.input.negative
    return plan.chip.lowest_pin_v - (
        0 if negative is None else _measure_pin_voltages(session, negative)[0]
    )


def apply_amplifier_limits(session: Session, plan: Plan) -> Plan:
    """Return `plan` with saturation limits that suit the measured common-mode voltage.

    Near a supply rail, the ADS1220's amplifier distorts without returning a clipped code.
    """
    channels = (
        _limit_to_amplifier_swing(session, channel) if channel.needs_bias else channel
        for channel in plan.channels
    )
    return replace(plan, channels=tuple(channels))


def _limit_to_amplifier_swing(session: Session, channel: ChannelPlan) -> ChannelPlan:
    volts = _measure_pin_voltages(session, channel.input.positive, channel.input.negative)
    common_mode_v = sum(volts) / 2
    if common_mode_v < _SUPPLY_V / 4 or max(volts) > _HIGHEST_MEASURABLE_V:
        raise InputError(
            f"channel {channel.name!r}: above gain 4 the ADS1220 needs both inputs between "
            f"{_SUPPLY_V / 4:.2f} and 2 V, and {channel.input_name} are at {volts[0]:.2f} and "
            f"{volts[1]:.2f} V. Lower the gain to 4, or bias the signal to 1.65 V as in "
            "docs/how-to/wiring.md."
        )
    swing_v = 2 * (min(common_mode_v, _SUPPLY_V - common_mode_v) - _HEADROOM_V) / (channel.gain + 1)
    return replace(
        channel, lowest_v=max(channel.lowest_v, -swing_v), highest_v=min(channel.highest_v, swing_v)
    )
