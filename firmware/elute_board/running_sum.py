"""Accumulates ADC conversions into blocks of samples. `add_conversion` runs in a hard interrupt.

At 7,500 conversions per second there is no time for a call or an attribute lookup, so the
interrupt's work is one viper function on one array. Wide integers are stored as 24-bit limbs: see
elute_shared.sums.
"""

from array import array

from elute_board.ticks import ticks_diff
from elute_shared import messages
from elute_shared.viper import const, micropython, ptr8, ptr32

# Indices in the state array.
_PHASE = const(0)
_LAST_TICKS = const(1)
_ORIGIN_TICKS = const(2)  # of the last conversion before recording began
_WARM_UP_COUNT = const(3)
_LATE_US = const(4)
_PERIOD_US = const(5)
_EARLIEST_US = const(6)
_LATEST_US = const(7)
_CLOCK = const(8)  # 2 limbs
_END = const(10)  # 2 limbs
_PER_SAMPLE = const(12)
_BLOCK_BYTES = const(13)
_STEPS = const(14)  # conversions per chopper cycle, or 0 if not chopping
_STEP = const(15)
_KEPT = const(16)
_SKIPPED = const(17)
LIGHT = const(18)  # 1 if the chopped light should be on
_CHANNEL_BASE = const(19)
# Offsets in each channel's part of the array. The first seven words are a block's header.
_SAMPLES = const(0)  # 2 limbs
_TIME = const(2)  # 2 limbs
_TOTAL = const(4)  # 3 limbs
_SAMPLE = const(7)  # 2 limbs
_CONVERSIONS = const(9)
_FLAGS = const(10)
_MIN_COUNT = const(11)
_MAX_COUNT = const(12)
_RING_START = const(13)
_RING_END = const(14)
_BLOCK_OFFSET = const(15)
_FILLED_BYTES = const(16)
_BLOCKS_WRITTEN = const(17)
_STRIDE = const(18)

_READING_US = const(52)  # after the ready edge; a read that overlaps the next edge is corrupt

_WARMING_UP = const(0)
_RECORDING = const(1)
_DONE = const(2)

# Copied from elute_shared.messages, because viper needs literals.
_HEADER_BYTES = const(22)
_SAMPLE_BYTES = const(7)
_CLIPPED = const(1)
_MISTIMED = const(2)


@micropython.viper
def add_conversion(state: ptr32, ring: ptr8, result: ptr8, now: int):  # type: ignore[no-untyped-def]  # noqa: ANN201
    """Add the conversion in `result`, made at ticks `now`, to `state`; write full samples to
    `ring`.
    """
    channel = int(result[3])
    if channel > 1 or state[_PHASE] == _DONE:
        return
    interval_us = (now - state[_LAST_TICKS]) & 0x3FFFFFFF
    state[_LAST_TICKS] = now
    if state[_PHASE] == _WARMING_UP:
        state[_ORIGIN_TICKS] = now
        state[_WARM_UP_COUNT] = (state[_WARM_UP_COUNT] + 1) & 0xFFFFFF
        return
    base = _CHANNEL_BASE + channel * _STRIDE
    low = state[_CLOCK] + interval_us
    state[_CLOCK] = low & 0xFFFFFF
    state[_CLOCK + 1] += low >> 24

    # A late interrupt is followed by a short interval. If not, a conversion was missed.
    late_us = state[_LATE_US] + interval_us
    if late_us < state[_EARLIEST_US] or late_us > state[_LATEST_US]:
        state[base + _FLAGS] |= _MISTIMED
        late_us = 0
    late_us -= state[_PERIOD_US]
    state[_LATE_US] = late_us if late_us > 0 else 0

    count = ((int(result[0]) << 16 | int(result[1]) << 8 | int(result[2])) ^ 0x800000) - 0x800000
    if count <= state[base + _MIN_COUNT] or count >= state[base + _MAX_COUNT]:
        state[base + _FLAGS] |= _CLIPPED
    if state[_STEPS]:
        # The sequence lit, skipped, dark, dark, skipped, lit also cancels a sloping background.
        step = state[_STEP]
        kept = state[_KEPT]
        dark_start = kept + state[_SKIPPED]
        dark_end = dark_start + 2 * kept
        if step >= dark_start and step < dark_end:
            count = 0 - count
        elif step >= kept and step < state[_STEPS] - kept:
            count = 0
        step = step + 1 if step + 1 < state[_STEPS] else 0
        state[_STEP] = step
        state[LIGHT] = 1 if step < kept or step >= dark_end else 0
    low = state[base + _SAMPLE] + count
    high = state[base + _SAMPLE + 1] + (low >> 24)
    low &= 0xFFFFFF
    conversions = state[base + _CONVERSIONS] + 1
    if conversions < state[_PER_SAMPLE]:
        state[base + _SAMPLE] = low
        state[base + _SAMPLE + 1] = high
        state[base + _CONVERSIONS] = conversions
        return

    block_offset = state[base + _BLOCK_OFFSET]
    filled_bytes = state[base + _FILLED_BYTES]
    offset = block_offset + filled_bytes
    ring[offset] = low & 0xFF
    ring[offset + 1] = low >> 8 & 0xFF
    ring[offset + 2] = low >> 16
    ring[offset + 3] = high & 0xFF
    ring[offset + 4] = high >> 8 & 0xFF
    ring[offset + 5] = high >> 16 & 0xFF
    ring[offset + 6] = state[base + _FLAGS]
    state[base + _SAMPLE] = 0
    state[base + _SAMPLE + 1] = 0
    state[base + _CONVERSIONS] = 0
    state[base + _FLAGS] = 0

    low += state[base + _TOTAL]
    high += state[base + _TOTAL + 1] + (low >> 24)
    state[base + _TOTAL] = low & 0xFFFFFF
    state[base + _TOTAL + 1] = high & 0xFFFFFF
    state[base + _TOTAL + 2] += high >> 24
    low = state[base + _SAMPLES] + 1
    state[base + _SAMPLES] = low & 0xFFFFFF
    state[base + _SAMPLES + 1] += low >> 24
    low = state[_CLOCK]
    high = state[_CLOCK + 1]
    state[base + _TIME] = low
    state[base + _TIME + 1] = high
    if high > state[_END + 1] or (high == state[_END + 1] and low >= state[_END]):
        state[_PHASE] = _DONE
        state[LIGHT] = 0

    filled_bytes += _SAMPLE_BYTES
    if filled_bytes < state[_BLOCK_BYTES]:
        state[base + _FILLED_BYTES] = filled_bytes
        return
    offset = block_offset + 1
    for limb in range(base, base + _SAMPLE):
        low = state[limb]
        ring[offset] = low & 0xFF
        ring[offset + 1] = low >> 8 & 0xFF
        ring[offset + 2] = low >> 16 & 0xFF
        offset += 3
    block_offset += filled_bytes
    state[base + _BLOCK_OFFSET] = (
        block_offset if block_offset < state[base + _RING_END] else state[base + _RING_START]
    )
    state[base + _FILLED_BYTES] = _HEADER_BYTES
    state[base + _BLOCKS_WRITTEN] += 1


class RunningSum:
    """The main loop's interface to the state of `add_conversion`.

    Each channel has its own part of the ring. A sample is the exact sum of its conversions; the
    host divides. Sending a block does not free it, so the host can request it again until the ring
    wraps around.
    """

    def __init__(self, ring: bytearray, ranges: "list[tuple[int, int]]", now_ticks: int) -> None:
        # `ranges` holds each channel's minimum and maximum count, at which it is saturated.
        self.ring = ring
        self.channels = len(ranges)
        self.state = state = array("i", [0] * (_CHANNEL_BASE + _STRIDE * self.channels))
        state[_LAST_TICKS] = now_ticks
        for channel, (min_count, max_count) in enumerate(ranges):
            base = _CHANNEL_BASE + channel * _STRIDE
            state[base + _MIN_COUNT] = min_count
            state[base + _MAX_COUNT] = max_count

    def configure(
        self, period_us: int, conversions_per_sample: int, samples_per_block: int
    ) -> None:
        """Set the sample and block sizes. `period_us` is between conversions, of any channel."""
        state = self.state
        state[_EARLIEST_US] = period_us // 2
        if self.channels == 1:
            state[_LATEST_US] = 2 * period_us - max(_READING_US, period_us // 4)
            state[_PERIOD_US] = period_us + period_us // 32 + 1  # tolerates slow drift
        else:  # each conversion starts after the previous read, so none is lost or early
            state[_LATEST_US] = state[_PERIOD_US] = 2 * period_us + 1000
        state[_PER_SAMPLE] = conversions_per_sample
        block_bytes = messages.BLOCK_HEADER_BYTES + samples_per_block * messages.SAMPLE_BYTES
        state[_BLOCK_BYTES] = block_bytes
        self._capacity = len(self.ring) // self.channels // block_bytes
        for channel in range(self.channels):
            base = _CHANNEL_BASE + channel * _STRIDE
            state[base + _RING_START] = state[base + _BLOCK_OFFSET] = (
                channel * self._capacity * block_bytes
            )
            state[base + _RING_END] = (channel + 1) * self._capacity * block_bytes
            state[base + _FILLED_BYTES] = messages.BLOCK_HEADER_BYTES

    def set_chopping(self, kept: int, skipped: int) -> None:
        """Enable chopping, with `kept` conversions per quarter cycle and `skipped` after each
        switch.

        Both are per channel.
        """
        state = self.state
        state[_KEPT] = kept * self.channels
        state[_SKIPPED] = skipped * self.channels
        state[_STEPS] = 4 * state[_KEPT] + 2 * state[_SKIPPED]

    def get_latest(self) -> "tuple[int, int]":
        """Return the number of conversions before recording began, and the last conversion's
        ticks.
        """
        while True:
            count = self.state[_WARM_UP_COUNT]
            ticks = self.state[_LAST_TICKS]
            if count == self.state[_WARM_UP_COUNT]:
                return count, ticks

    def begin(self, ticks: int, length_us: int) -> int:
        """Record from now until `length_us` after `ticks`; return `ticks` on the run's clock."""
        state = self.state
        state[_END + 1] = 0xFFFFFF
        state[_PHASE] = _RECORDING  # this freezes the origin
        clock_us = ticks_diff(ticks, state[_ORIGIN_TICKS])
        high, state[_END] = divmod(max(0, clock_us + length_us), 1 << 24)
        state[_END + 1] = high
        return clock_us

    def end(self) -> None:
        self.state[_PHASE] = _DONE
        self.state[LIGHT] = 0

    def is_done(self) -> bool:
        return self.state[_PHASE] == _DONE

    def get_clock_us(self) -> int:
        """Return the run's clock, rereading it if an interrupt changed the high limb."""
        while True:
            high = self.state[_CLOCK + 1]
            low = self.state[_CLOCK]
            if high == self.state[_CLOCK + 1]:
                return high << 24 | low

    def get_data(self, channel: int) -> "tuple[memoryview, int, int]":
        """Return the ring data, sample count and end time in microseconds of a finished
        `channel`.
        """
        state = self.state
        base = _CHANNEL_BASE + channel * _STRIDE
        samples, time_us = (
            state[base + field + 1] << 24 | state[base + field] for field in (_SAMPLES, _TIME)
        )
        return memoryview(self.ring)[state[base + _RING_START] :], samples, time_us

    def get_oldest(self, channel: int) -> int:
        """Return the number of the oldest block of `channel` that has not been overwritten."""
        return max(
            0, self.state[_CHANNEL_BASE + channel * _STRIDE + _BLOCKS_WRITTEN] - self._capacity + 1
        )

    def count(self, channel: int) -> int:
        """Return the number of blocks of `channel` so far.

        A partial one counts once the run is done.
        """
        base = _CHANNEL_BASE + channel * _STRIDE
        is_done = self.is_done()
        has_partial_block = (
            is_done and self.state[base + _FILLED_BYTES] > messages.BLOCK_HEADER_BYTES
        )
        return self.state[base + _BLOCKS_WRITTEN] + (1 if has_partial_block else 0)

    def get_block(self, channel: int, number: int) -> bytes:
        """Return block `number` of `channel`, or b"" if it has been overwritten.

        `number` must be less than `count(channel)`.
        """
        state = self.state
        base = _CHANNEL_BASE + channel * _STRIDE
        start = state[base + _RING_START] + number % self._capacity * state[_BLOCK_BYTES]
        ring = memoryview(self.ring)
        if number < state[base + _BLOCKS_WRITTEN]:
            body = bytes(ring[start + 1 : start + state[_BLOCK_BYTES]])
        else:
            body = b"".join(
                (state[base + limb] & 0xFFFFFF).to_bytes(3, "little") for limb in range(_SAMPLE)
            )
            body += bytes(
                ring[start + messages.BLOCK_HEADER_BYTES : start + state[base + _FILLED_BYTES]]
            )
        return bytes((channel,)) + body if number >= self.get_oldest(channel) else b""
