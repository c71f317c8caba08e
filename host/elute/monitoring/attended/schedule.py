"""Decides when the next cycle is due, and what it injects."""

from elute.model.method import Method
from elute.model.method.monitoring import Monitor
from elute.monitoring.site.cycles import SAMPLE, STANDARD
from elute.monitoring.site.database import Site

_MAX_GRACE_S = 60
_ROUND_COUNT = 8  # the second is reversed: carry-over is measurable only if the order changes


def build_stream_order(monitor: Monitor) -> list[int]:
    """Return the sample streams' indices for several rounds, with each stream spread evenly."""
    turns = sorted(
        ((turn + 0.5) / stream.share, index)
        for index, stream in enumerate(monitor.sample_streams)
        for turn in range(stream.share)
    )
    single_round = [index for _, index in turns] or [0]
    return [
        index
        for round_index in range(_ROUND_COUNT)
        for index in (single_round[::-1] if round_index == 1 else single_round)
    ]


def compute_max_interval_cycles(monitor: Monitor) -> int:
    """Return the largest number of cycles from one sample of a stream to its next."""
    order = 2 * build_stream_order(monitor)
    gap = max(
        order.index(stream_index, position + 1) - position
        for position, stream_index in enumerate(order[: len(order) // 2])
    )
    return gap + sum(
        -(-gap // (stream.every - 1)) for stream in monitor.get_periodic_streams().values()
    )


class Schedule:
    """It is stored with each cycle, so that a restarted monitor resumes it."""

    def __init__(self, site: Site, place: str, method: Method, cycle_s: float) -> None:
        self._site = site
        self._metadata_key = f"schedule {place}"
        self.cycle_s = cycle_s
        self._streams = method.monitor.get_periodic_streams()
        self._order = build_stream_order(method.monitor)
        self.is_fixed = method.monitor.cycle_s is not None  # otherwise cycles run back to back
        self.grace_s = min(_MAX_GRACE_S, cycle_s / 4)  # after which a cycle is missed
        stored = site.get_metadata(self._metadata_key, {})
        self.due_s: float | None = stored.get("due_s")
        self._cycles_since: dict[str, int] = stored.get(
            "since", {}
        )  # by kind: cycles since its last run
        self._sample_count: int = stored.get("turn", 0)

    def prioritize_standard(self) -> None:
        if STANDARD in self._streams:
            self._cycles_since[STANDARD] = 2 * self._streams[STANDARD].every

    def get_next_kind(self) -> str:
        overdue = {
            kind: self._cycles_since.get(kind, 0) + 1 - stream.every
            for kind, stream in self._streams.items()
        }
        due_kinds = (kind for kind in overdue if overdue[kind] >= 0)
        return max(due_kinds, key=overdue.__getitem__, default=SAMPLE)

    def get_next_stream_index(self) -> int:
        """Return the index of the stream for the next sample."""
        return self._order[self._sample_count % len(self._order)]

    def count_cycle(self, kind: str) -> None:
        """Advance past a cycle of `kind`. Interrupted cycles are not counted, so they repeat."""
        self._cycles_since = {
            key: 0 if key == kind else self._cycles_since.get(key, 0) + 1 for key in self._streams
        }
        if kind == SAMPLE:
            self._sample_count += 1

    def set_due_time(self, due_s: float) -> None:
        """Set the next cycle's time to `due_s`, and store the schedule."""
        self.due_s = due_s
        self._site.set_metadata(
            self._metadata_key,
            {"due_s": due_s, "since": self._cycles_since, "turn": self._sample_count},
        )
