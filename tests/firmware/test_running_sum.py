import struct
from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from elute.instrument.link.blocks import unpack_block
from elute_board import running_sum as module
from elute_board.running_sum import RunningSum, add_conversion
from elute_shared import messages

MAX_COUNT = 2**23 - 1
counts = st.integers(-MAX_COUNT - 1, MAX_COUNT)


def accumulate_blocks(conversions, per_sample, ring_bytes=8000, intervals_us=None, limbs=()):
    running_sum = RunningSum(bytearray(ring_bytes), [(-MAX_COUNT - 1, MAX_COUNT)], 0)
    running_sum.configure(1000, per_sample, 4)
    running_sum.begin(0, 10**12)
    for offset, limb in limbs:
        running_sum.state[module._CHANNEL_BASE + offset] = limb
    ticks = accumulate(intervals_us or [1000] * len(conversions))
    for count, now_ticks in zip(conversions, ticks, strict=True):
        add_conversion(
            running_sum.state, running_sum.ring, count.to_bytes(3, signed=True) + b"\0", now_ticks
        )
    running_sum.end()
    buffered = range(running_sum.get_oldest(0), running_sum.count(0))
    assert not buffered.start or running_sum.get_block(0, buffered.start - 1) == b""
    return [unpack_block(running_sum.get_block(0, number)) for number in buffered]


@given(st.lists(counts, min_size=7, max_size=200), st.integers(1, 7))
def test_samples_and_running_sum_are_exact_for_any_run_length(conversions, per_sample):
    sample_count = len(conversions) // per_sample
    blocks = accumulate_blocks(conversions, per_sample)
    samples = struct.unpack(f"<{sample_count}q", b"".join(block.counts for block in blocks))
    assert list(samples) == [
        sum(conversions[i * per_sample :][:per_sample]) for i in range(sample_count)
    ]
    assert blocks[-1].samples_so_far == sample_count
    assert blocks[-1].time_us == sample_count * per_sample * 1000
    assert blocks[-1].running_sum == sum(samples)


@pytest.mark.parametrize("count", [MAX_COUNT, -MAX_COUNT - 1])
def test_counts_and_sums_carry_after_a_week_at_full_scale(count):
    week_total = count * 7500 * 7 * 86_400
    total = [week_total & 0xFFFFFF, week_total >> 24 & 0xFFFFFF, week_total >> 48]
    limbs = [(module._SAMPLES, 2**24 - 2), *enumerate(total, module._TOTAL)]
    (block,) = accumulate_blocks([count] * 4, 1, limbs=limbs)
    assert block.samples_so_far == 2**24 + 2
    assert block.running_sum == week_total + 4 * count


def test_ring_overflow_drops_oldest_blocks_and_keeps_running_sum():
    blocks = accumulate_blocks(list(range(400)), 1, ring_bytes=300)
    assert blocks[0].samples_so_far > 4
    assert blocks[-1].samples_so_far == 400
    assert blocks[-1].running_sum == 399 * 400 // 2


def test_clipped_or_missed_conversion_flags_its_sample():
    (block,) = accumulate_blocks([0, MAX_COUNT, 0, 0, 0, 0], 2, intervals_us=[1000] * 5 + [2000])
    assert list(block.flags) == [messages.CLIPPED, 0, messages.MISTIMED]


@pytest.mark.parametrize(
    ("intervals_us", "is_mistimed"),
    [
        ([1000, 1650, 350, 1000], False),  # one late interrupt, then a short interval
        ([1000, 1450, 1550, 1000], True),  # two late, with a missed conversion between
        ([1000, 300, 700, 1000], True),  # a glitch on the ready line
    ],
)
def test_late_interrupt_is_distinguished_from_missed_conversion(intervals_us, is_mistimed):
    (block,) = accumulate_blocks([0] * 4, 1, intervals_us=intervals_us)
    assert any(block.flags) == is_mistimed
