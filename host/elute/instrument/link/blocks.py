"""Unpacks the board's blocks of samples."""

import struct

from elute.files.native.run_file import SampleBlock
from elute_shared import messages, sums


def unpack_block(body: bytes) -> SampleBlock:
    """Decode the `body` of a BLOCK frame. Raise ValueError if it is malformed."""
    sample_count, extra_bytes = divmod(
        len(body) - messages.BLOCK_HEADER_BYTES, messages.SAMPLE_BYTES
    )
    sample_offsets = range(messages.BLOCK_HEADER_BYTES, len(body), messages.SAMPLE_BYTES)
    samples_so_far = sums.load(body, messages.SAMPLES_OFFSET, 2)
    running_sum = sums.load(body, messages.SUM_OFFSET, 3)
    if extra_bytes or not 0 < sample_count <= samples_so_far or abs(running_sum) >= 1 << 63:
        raise ValueError("malformed sample block")
    return SampleBlock(
        body[messages.CHANNEL_OFFSET],
        samples_so_far,
        sums.load(body, messages.TIME_OFFSET, 2),
        running_sum,
        struct.pack(
            f"<{sample_count}q", *(sums.load(body, offset, 2) for offset in sample_offsets)
        ),
        bytes(body[offset + messages.SAMPLE_BYTES - 1] for offset in sample_offsets),
    )
