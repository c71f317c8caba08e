"""Runs on the emulated Pico, where integers are 31 bits, and prints the frames it makes."""

import micropython

from elute_board.running_sum import RunningSum, add_conversion
from elute_shared import frames

TOTAL_FROM_END = 14  # the running sum of a single channel, in the state array


def print_frames(first_total, counts):
    running_sum = RunningSum(bytearray(2000), [(-(1 << 23), (1 << 23) - 1)], 0)
    running_sum.configure(1000, 150, 2)
    running_sum.begin(0, 1 << 40)
    state = running_sum.state
    ring = running_sum.ring
    now_ticks = 0
    for limb in range(3):
        limb_value = first_total >> 24 * limb
        state[limb - TOTAL_FROM_END] = limb_value & 0xFFFFFF if limb < 2 else limb_value
    results = [(count & 0xFFFFFF).to_bytes(3, "big") + b"\0" for count in counts]
    micropython.heap_lock()
    for result in results:
        for _ in range(150):
            now_ticks = (
                now_ticks + 9_000_000
                if now_ticks < 0x3FFFFFFF - 9_000_000
                else now_ticks - 0x3FFFFFFF + 8_999_999
            )
            add_conversion(state, ring, result, now_ticks)
    micropython.heap_unlock()
    running_sum.end()
    for number in range(running_sum.count(0)):
        block = running_sum.get_block(0, number)
        frame = frames.encode(2, 0xFFFFFFFE, block)
        print(frame.hex())
