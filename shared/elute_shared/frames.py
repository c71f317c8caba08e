"""Board-to-host frames: a kind, run id, body and CRC-32, COBS-encoded between two zero bytes.

COBS is from Cheshire and Baker (1999). The leading zero separates a frame from any stray text.
"""

import struct
from binascii import crc32

from elute_shared.limits import MAX_FRAME_BYTES
from elute_shared.viper import const, micropython, ptr8

HEADER_FORMAT = "<BI"
_HEADER_BYTES = const(5)
_CRC_BYTES = const(4)
MAX_BODY_BYTES = MAX_FRAME_BYTES - _HEADER_BYTES - _CRC_BYTES - 3


@micropython.viper
def _encode_cobs(data: ptr8, size: int, out: ptr8) -> int:
    # COBS-encode `size` bytes of `data` into `out` from offset 1, and return the end offset.
    code_offset = 1
    end = 2
    for index in range(size):
        byte = int(data[index])
        if byte != 0:
            out[end] = byte
            end += 1
        if byte == 0 or end - code_offset == 255:
            out[code_offset] = end - code_offset
            code_offset = end
            end += 1
    out[code_offset] = end - code_offset
    return end


def encode(kind: int, run_id: int, body: bytes) -> bytes:
    """Return the frame of message `kind` for run `run_id`.

    Raise ValueError if `body` is too long.
    """
    if len(body) > MAX_BODY_BYTES:
        raise ValueError("frame too long")
    data = struct.pack(HEADER_FORMAT, kind, run_id) + body
    data += struct.pack("<I", crc32(data))
    frame = bytearray(len(data) + 5)
    return bytes(memoryview(frame)[: _encode_cobs(data, len(data), frame) + 1])
