"""Builds and validates the plan of a run, without communicating with the board."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from elute.instrument.link.faults import describe_fault
from elute.instrument.planning.channels import ChannelPlan, plan_channels
from elute.instrument.planning.chopping import ChopCycle, choose_chopping
from elute.instrument.planning.converters import Converter, get_converter
from elute.instrument.planning.rates import Timing, choose_timing
from elute.model.board_config import BoardConfig
from elute.model.errors import InputError
from elute.model.method import MAX_POINTS, Method
from elute.model.method.control import (
    INJECT,
    Acquisition,
    Channel,
    OnInterval,
    compute_on_intervals,
)
from elute.model.method.multiplexing import MAX_RECORD_POINTS
from elute_shared import commands, faults, timetable
from elute_shared.limits import MAX_EDGES
from elute_shared.patterns import Pattern

_CONTACT_LATENCY_S = 0.05  # contact bounce, plus the latency of the board's main loop


@dataclass(frozen=True)
class Plan:
    """The ADC settings and output timetable of one run. Each edge is [time_us, output, level]."""

    chip: Converter
    channels: tuple[ChannelPlan, ...]
    timing: Timing
    rate_hz: float
    duration_s: float  # from time zero
    trigger: str = commands.BY_HOST
    zero_us: int = 0  # from the earliest event, which starts the timetable, to time zero
    edges: list[list[int]] = field(default_factory=list)
    pattern: dict[str, int] | None = None  # the arguments of the `pattern` command
    chop: ChopCycle | None = None

    @property
    def length_s(self) -> float:
        return self.zero_us / 1e6 + self.duration_s

    def build_prepare_arguments(self) -> dict[str, Any]:
        """Return the arguments of the `prepare` command."""
        chop = {"chop": list(self.chop)} if self.chop else {}
        return chop | {
            "mode": self.timing.mode.code,
            "channels": [channel.encode_settings() for channel in self.channels],
            "period_ns": round(self.timing.period_s * 1e9),
            "sample_us": round(1e6 / self.rate_hz),
        }

    def build_start_arguments(self) -> dict[str, Any]:
        """Return the arguments of the `start` command."""
        return {
            "edges": len(self.edges),
            "zero_us": self.zero_us,
            "by": self.trigger,
            "duration_us": round(self.duration_s * 1e6),
        }


def plan_sampling(
    acquisition: Acquisition, channels: list[Channel], config: BoardConfig, duration_s: float
) -> Plan:
    """Return a plan that samples `channels` for `duration_s`, and switches no output."""
    chip = get_converter(config.adc)
    channel_plans = plan_channels(channels, config)
    timing = choose_timing(chip, acquisition, len(channel_plans))
    return Plan(chip, channel_plans, timing, acquisition.rate_hz, duration_s)


def plan_live_signal(method: Method, config: BoardConfig, duration_s: float) -> Plan:
    """Return a plan that samples as `method` does, with its chopper but no valve events."""
    plan = plan_sampling(method.acquisition, method.channels, config, duration_s)
    if not method.chopper:
        return plan
    output_index = get_output_index(method.chopper.output, config)
    timing, chop = choose_chopping(plan.chip, method, output_index, config.outputs[output_index])
    # The offset is equal in the lit and dark phases, so it cancels.
    channels = (
        replace(channel, scale=channel.scale * chop.demodulation_gain, offset=0.0)
        for channel in plan.channels
    )
    return replace(plan, timing=timing, chop=chop, channels=tuple(channels))


def plan_run(method: Method, config: BoardConfig, duration_s: float) -> Plan:
    """Return the plan for a run of `method` lasting `duration_s` on a board with `config`.

    Raises InputError if the board cannot execute it.
    """
    plan = plan_live_signal(method, config, duration_s)
    injection = method.injection
    end_us = round(duration_s * 1e6)
    spans = [
        span._replace(off_us=min(span.off_us, end_us))  # a replay may end sooner than its method
        for span in compute_on_intervals(
            injection, method.list_output_events(), method.acquisition.duration_s
        )
        if span.on_us < end_us
    ]
    trigger = commands.BY_CONTACT if injection.start == "contact" else commands.BY_HOST
    if injection.kind == "external":
        trigger = commands.AT_CONTACT
        light_settling_s = (
            (plan.chop.skipped_count + 1) / plan.timing.conversions_hz if plan.chop else 0
        )
        _check_events_follow_contact(spans, config.start.debounce_s + light_settling_s)
    zero_us = -min([0, *(span.on_us for span in spans)])
    point_count = plan.timing.rate_hz * (1 + plan.chip.clock_error) * (duration_s + zero_us / 1e6)
    max_points = MAX_RECORD_POINTS if method.pattern else MAX_POINTS
    if point_count > max_points - 10:
        raise InputError(
            f"at the ADC's actual rate this run could reach {point_count:,.0f} points, and the "
            f"maximum is {max_points:,}. Lower rate_hz or duration_s."
        )
    edges = build_edges(spans, zero_us, config)
    pattern = _build_pattern_arguments(config, method.pattern) if method.pattern else None
    return replace(plan, trigger=trigger, zero_us=zero_us, edges=edges, pattern=pattern)


def build_edges(spans: list[OnInterval], zero_us: int, config: BoardConfig) -> list[list[int]]:
    """Return the sorted, validated edges of `spans`, with their times shifted by `zero_us`."""
    edges = []
    for name, on_us, off_us in spans:
        output_index = get_output_index(name, config)
        edges += [[zero_us + on_us, output_index, 1], [zero_us + off_us, output_index, 0]]
    edges.sort()
    if len(edges) > MAX_EDGES:
        raise InputError(
            f"the outputs switch {len(edges)} times, and the maximum is {MAX_EDGES}. Remove some "
            "timed events."
        )
    with _convert_faults(config):
        timetable.check(edges, [output.model_dump() for output in config.outputs])
    return edges


def _build_pattern_arguments(config: BoardConfig, pattern: Pattern) -> dict[str, int]:
    output_index = get_output_index(INJECT, config)
    with _convert_faults(config):
        pattern.check(config.outputs[output_index].model_dump())
    keys = ("slots", "slot_us", "deviation_us", "pulse_us")
    return {key: getattr(pattern, key) for key in keys} | {"output": output_index}


def get_output_index(name: str, config: BoardConfig) -> int:
    """Return the index of output `name` in `config`. Raise InputError if there is none."""
    index = config.find_output_index(name)
    if index is None:
        names = ", ".join(repr(output.name) for output in config.outputs) or "none"
        raise InputError(
            f"the board has no output called {name!r}; it has {names}. Correct the name, or "
            "add it to the board configuration (`elute init --board` writes one)."
        )
    return index


@contextmanager
def _convert_faults(config: BoardConfig) -> Iterator[None]:
    """Re-raise a Fault from the checks shared with the firmware as an InputError."""
    try:
        yield
    except faults.Fault as fault:
        raise InputError(describe_fault(fault.args[0], fault.args[1], config)) from None


def _check_events_follow_contact(spans: list[OnInterval], busy_s: float) -> None:
    earliest_s = round(busy_s + _CONTACT_LATENCY_S, 3)
    for span in spans:
        if span.on_us < round(earliest_s * 1e6):
            raise InputError(
                f"output {span.output!r} is scheduled at {span.on_us / 1e6:g} s, but the board "
                f"confirms an external injection only {earliest_s:g} s after it. Move the event to "
                "that time or later, or have the board inject: "
                'kind = "single", start = "contact".'
            )
