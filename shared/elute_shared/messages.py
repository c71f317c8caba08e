"""Frame kinds and the binary block layout. docs/reference/protocol.md lists each frame's fields."""

PROTOCOL_VERSION = 2

# Kinds of frame. The body of a BLOCK is binary; the others are JSON objects.
REPLY = 1
BLOCK = 2
EDGE = 3
END = 4

# Outcomes of a run that ended without a fault.
COMPLETE = "complete"
STOPPED = "stopped"

# Byte offsets in a block's header, which holds its channel's state after the block's last sample.
CHANNEL_OFFSET = 0
SAMPLES_OFFSET = 1  # samples taken so far, 2 limbs
TIME_OFFSET = 7  # microseconds on the run's clock, 2 limbs
SUM_OFFSET = 13  # the running sum of every conversion, 3 limbs
BLOCK_HEADER_BYTES = 22

# A sample is the sum of its conversions in 2 limbs, then a byte of flags.
SAMPLE_BYTES = 7
CLIPPED = 1  # a conversion was at an end of the ADC's range
MISTIMED = 2  # a conversion came early or late: one was missed, or the ready line glitched

FULL_SCALE_COUNTS = 1 << 23  # every converter's result is widened to 24 bits
