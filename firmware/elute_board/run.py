"""The state machine of one run: prepared, optionally waiting for a contact, recording, ended."""

import gc

from elute_board.link import arguments
from elute_board.link.outbox import Outbox
from elute_board.running_sum import RunningSum
from elute_board.sampler import Sampler
from elute_board.ticks import ticks_add, ticks_diff
from elute_shared import commands, faults, limits, messages, patterns
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from elute_board.devices import Devices

PREPARED = "prepared"
WAITING = "waiting"
RECORDING = "recording"
ENDED = "ended"
IDLE_WAIT_MS = 200
_WAIT_MS = {WAITING: 5, RECORDING: 50}
_TABLE_START_DELAY_US = const(10_000)  # leaves time to arm the timer
_BLOCK_US = const(250_000)
_MAX_INTERVAL_US = const(60_000_000)  # ticks comparisons are valid for only 8.9 minutes
_MAX_DURATION_US = limits.MAX_DURATION_S * 1_000_000
_MAX_CHOP_CONVERSIONS = const(20_000)
_COUNT_RANGE = (-messages.FULL_SCALE_COUNTS, messages.FULL_SCALE_COUNTS - 1)


class Run:
    def __init__(self, command: "dict[str, Any]", devices: "Devices") -> None:
        # Validate a PREPARE `command`. `devices` are not touched until `prepare` is called.
        adc = devices.adc
        valves = devices.valves
        self.id = arguments.get_int(command, "run", 1, commands.MAX_NUMBER)
        self._mode = arguments.get_int(command, "mode", 0, 0xFFFF)
        if self._mode not in adc.modes:
            raise faults.Fault(faults.BAD_COMMAND, "mode")
        bounds = [(0, adc.max_input), (0, adc.max_gain), _COUNT_RANGE, _COUNT_RANGE]
        self._channels = arguments.get_rows(command, "channels", limits.MAX_CHANNELS, bounds)
        self._period_ns = arguments.get_int(command, "period_ns", 100_000, 150_000_000)
        self._sample_us = arguments.get_int(
            command, "sample_us", round(1e6 / limits.MAX_RATE_HZ), round(1e6 / limits.MIN_RATE_HZ)
        )
        self._chop = None
        if "chop" in command:  # the light's output index, then `kept` and `skipped`: see `prepare`
            bounds = [
                (0, len(valves.wiring) - 1),
                (1, _MAX_CHOP_CONVERSIONS),
                (1, _MAX_CHOP_CONVERSIONS),
            ]
            self._chop = arguments.get_row(command, "chop", bounds)
            # `coil_us` is the pulse length of a two-coil output, and 0 for a level-driven one.
            # Chopping only sets a pin's level, so it cannot drive the former.
            if valves.outputs[self._chop[0]].coil_us:
                raise faults.Fault(faults.BAD_COMMAND, "chop")
        self._devices = devices
        self._adc = adc
        self._valves = valves
        self._contact = devices.contact
        self._clock = devices.clock
        self._sampler = Sampler(adc, devices.clock)
        self._table = valves.table
        self.state = PREPARED

    def prepare(self, full_blocks: bool = False) -> None:
        """Start the ADC, which verifies that it works before any output can switch.

        If `full_blocks`, blocks have the maximum size whatever the sampling rate.
        """
        self._valves.clear()
        self._adc.configure(self._mode, [(row[0], row[1]) for row in self._channels])
        ranges = [(row[2], row[3]) for row in self._channels]
        self.running_sum = RunningSum(self._devices.ring, ranges, self._clock.ticks_us())
        # The output that switches the detector's light source on and off, if chopping.
        light = self._valves.outputs[self._chop[0]] if self._chop else None
        measured_ns = self._sampler.start(self.running_sum, self._period_ns // 1000, light)
        # Use the measured period only if it differs by over 0.5%, so that jitter has no effect.
        is_period_different = abs(measured_ns - self._period_ns) * 200 > self._period_ns
        scan_ns = len(ranges) * (measured_ns if is_period_different else self._period_ns)
        per_cycle = 1  # conversions per chopper cycle; a sample is a whole number of cycles
        if self._chop:
            # A chopper cycle is `kept` conversions lit, 2 * `kept` dark and `kept` lit; the dark
            # ones are subtracted. After each of its two switches, `skipped` conversions are
            # discarded while the detector settles.
            _, kept, skipped = self._chop
            self.running_sum.set_chopping(kept, skipped)
            per_cycle = 4 * kept + 2 * skipped
            self._settle_us = (skipped + 1) * scan_ns // 1000
        cycle_ns = per_cycle * scan_ns
        per_sample = per_cycle * max(1, (self._sample_us * 1000 + cycle_ns // 2) // cycle_ns)
        per_block = limits.MAX_BLOCK_SAMPLES
        if not full_blocks:  # short blocks keep the host's live signal current
            per_block = max(1, min(_BLOCK_US // self._sample_us, per_block))
        self.running_sum.configure(measured_ns // 1000, per_sample, per_block)
        self.outbox = Outbox(self.id, self.running_sum, self._valves)
        self.settings = {
            "period_ns": measured_ns,
            "conversions_per_sample": per_sample,
            "samples_per_block": per_block,
        }
        self._devices.set_pin_preemption(self._adc.is_preemptive)

    def add_edges(self, command: "dict[str, Any]") -> None:
        """Append the edges in `command` to the table. A repeated command is ignored."""
        bounds = [(0, 2 * _MAX_DURATION_US), (0, len(self._valves.wiring) - 1), (0, 1)]
        first_index = arguments.get_int(command, "at", 0, self._table.size)
        edges = arguments.get_rows(command, "edges", limits.MAX_EDGES - first_index, bounds)
        if self.state == PREPARED and first_index == self._table.size:
            for edge in edges:
                self._table.add(*edge)

    def set_pattern(self, command: "dict[str, Any]") -> None:
        """Set the multiplexed injection pattern from `command`, unless the run has started.

        If `deviation_us` is 0, only the slots whose bit is 1 inject (PRBS). Otherwise every slot
        injects, and is that much longer for a 1 and shorter for a 0 (frequency modulation).
        """
        slots = arguments.get_int(command, "slots", 0, 0xFFFF)
        if slots not in patterns.FEEDBACK_STAGES:
            raise faults.Fault(faults.BAD_COMMAND, "slots")
        slot_us = arguments.get_int(
            command, "slot_us", round(1e6 * limits.MIN_SLOT_S), 1_000_000 * limits.MAX_SLOT_S
        )
        deviation_us = arguments.get_int(command, "deviation_us", 0, slot_us // 2)
        pulse_us = arguments.get_int(command, "pulse_us", 1000, slot_us - deviation_us - 1000)
        output = arguments.get_int(command, "output", 0, len(self._valves.wiring) - 1)
        if self.state == PREPARED:
            pattern = patterns.Pattern(slots, slot_us, deviation_us, pulse_us)
            self._valves.set_pattern(pattern, output)

    def start(self, command: "dict[str, Any]", unrecorded_us: int = 0) -> None:
        """Start the run, or wait for its trigger.

        A repeated `command` is ignored, and cannot reinject. The first `unrecorded_us` are not
        recorded: a standalone board has no memory for a warm-up.
        """
        if self.state != PREPARED:
            return
        # Called only to validate: it raises Fault unless the sender's edge count is the table's.
        arguments.get_int(command, "edges", self._table.size, self._table.size)
        # Time zero of the chromatogram and the end of the run, both from the edge table's origin.
        self._zero_us = arguments.get_int(command, "zero_us", 0, _MAX_DURATION_US)
        self._length_us = self._zero_us + arguments.get_int(
            command, "duration_us", 1, _MAX_DURATION_US
        )
        self._trigger = command.get("by")
        self._unrecorded_us = unrecorded_us
        if self._trigger not in (commands.BY_HOST, commands.BY_CONTACT, commands.AT_CONTACT):
            raise faults.Fault(faults.BAD_COMMAND, "by")
        if self._chop and self._valves.has_edges(self._chop[0]):
            raise faults.Fault(faults.BAD_COMMAND, "edges")
        self._valves.load(self._zero_us, self._length_us - self._zero_us)
        gc.collect()  # avoids a collection between the trigger and the first edge
        self._sampler.check()
        if self._trigger == commands.BY_HOST:
            self._begin()
        else:
            self._contact.listen()
            self.state = WAITING

    def get_status(self, command: "dict[str, Any]") -> "dict[str, Any]":
        """Resend from the position in `command`, and return the state and oldest buffered
        blocks.
        """
        return {"oldest": self.outbox.rewind(command), "state": self.state}

    def get_wait_ms(self) -> int:
        """Return how long the main loop may sleep."""
        return _WAIT_MS.get(self.state, IDLE_WAIT_MS)

    def has_injected(self) -> bool:
        """Return True if the run is recording and injects, rather than only monitoring the
        signal.
        """
        return self.state == RECORDING and bool(
            self._table.size or self._valves.pattern or self._trigger != commands.BY_HOST
        )

    def check(self, has_host: bool) -> None:
        """Advance the state machine. The ready output is asserted only if `has_host`."""
        if self.state == ENDED:
            return
        self._sampler.check()
        if self.state == WAITING:
            # Signal ready only while a host is recording, so that an autosampler wastes no sample.
            self._contact.set_ready(has_host)
            if self._contact.closed_ticks >= 0:
                self._contact.stop()
                self._begin()
        elif self.state == RECORDING and self._unrecorded_us:
            self._skip()
        elif self.running_sum.is_done() and not self._valves.is_playing:
            self.finish(messages.COMPLETE)

    def finish(self, outcome: str, detail: str = "") -> None:
        """Stop the run and put the outputs at rest.

        Report `outcome`, with `detail`, to the host.
        """
        if self.state == ENDED:
            return
        self._contact.stop()
        if self._chop:
            self.running_sum.end()  # first, so that the interrupt cannot switch the light on again
        self._valves.return_to_rest()
        self.state = ENDED
        self.running_sum.end()
        self.outbox.outcome = (outcome, detail)
        self._adc.stop()
        if outcome in (messages.COMPLETE, messages.STOPPED):
            try:
                self._adc.verify()  # a disconnected data line still gives counts, but fails this
            except faults.Fault as fault:
                self.outbox.outcome = (fault.args[0], fault.args[1])

    def _begin(self) -> None:
        if self._chop and not self._unrecorded_us:
            self._sampler.enable_light(self._settle_us)
        # `origin_ticks` is the edge table's origin. With AT_CONTACT, another device injected as the
        # contact closed, so that instant is the origin. With BY_CONTACT, the closure only requests
        # a start, as the host's command does with BY_HOST, and the table starts shortly after now.
        if self._trigger == commands.AT_CONTACT:
            origin_ticks = self._contact.closed_ticks
        else:
            origin_ticks = ticks_add(self._clock.ticks_us(), _TABLE_START_DELAY_US)
        self.state = RECORDING
        self._origin_ticks = origin_ticks
        if not self._unrecorded_us:
            self._record()
        self._valves.play(origin_ticks, self._adc.busy_us)

    def _skip(self) -> None:
        # Count down the unrecorded time, and start recording when it has elapsed.
        interval_us = min(self._unrecorded_us, _MAX_INTERVAL_US)
        if ticks_diff(self._clock.ticks_us(), self._origin_ticks) >= interval_us:
            self._origin_ticks = ticks_add(self._origin_ticks, interval_us)
            self._unrecorded_us -= interval_us
            self._zero_us -= interval_us
            self._length_us -= interval_us
            if not self._unrecorded_us:
                if self._chop:
                    self._sampler.enable_light(self._settle_us)
                self._record()

    def _record(self) -> None:
        # `table_us` is the edge table's origin on the run's clock, which counts from the last
        # conversion before recording. The outbox takes time zero on that clock too.
        table_us = self.running_sum.begin(self._origin_ticks, self._length_us)
        self.outbox.open(table_us, table_us + self._zero_us)
