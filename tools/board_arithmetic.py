"""Run the firmware's standalone integration under CPython, on a signal placed in its ring
buffer.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from elute.model.method import Method
from elute.monitoring.standalone import windows
from elute_board.standalone import results
from elute_board.standalone.recording import Recording
from elute_shared import messages
from elute_shared.limits import MAX_BLOCK_SAMPLES
from scenarios import Floats


def build_ring_buffer(counts: list[int]) -> bytearray:
    """Return `counts` in the firmware's ring layout. The unread block headers are zeros."""
    ring = bytearray()
    for index, count in enumerate(counts):
        if index % MAX_BLOCK_SAMPLES == 0:
            ring += bytes(messages.BLOCK_HEADER_BYTES)
        ring += count.to_bytes(6, "little", signed=True) + b"\0"
    return ring


def build_recording(counts: list[int], conversions: int = 1) -> Recording:
    """Return a recording of `counts` at 1 Hz, starting at time 0."""
    running_sum: Any = SimpleNamespace(
        get_oldest=lambda _: 0,
        get_data=lambda _: (build_ring_buffer(counts), len(counts), 1_000_000 * len(counts)),
    )
    return Recording(running_sum, 0, conversions, 500_000)


def measure_peaks(
    signal: Floats, method: Method, signal_per_count: float = 0.01
) -> list[list[Any]]:
    """Return the peaks of the logbook record for `signal`, with areas in count seconds."""
    counts = np.rint(signal / signal_per_count).astype(int).tolist()
    plan: dict[str, Any] = {"quantum": 1, "duration_s": len(counts)}
    plan["windows"] = windows.build_windows(method, None, signal_per_count)[0]
    if method.trace:
        plan["false_peaks"] = method.trace.false_peaks_per_run
    return results.measure(build_recording(counts), plan, lambda: None)
