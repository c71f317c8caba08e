"""Caches the stages of a sequence's evaluation, so that a change repeats only what it affects."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import closing
from operator import is_
from threading import Event
from typing import Any, NamedTuple, cast

from elute.model.memo import MemoEntry
from elute.workflows.sequence.tasks import Task, TaskOutcome, run_task, run_tasks


class Computation[T](NamedTuple):
    """One stage of one row, or of a set of rows, and everything that its output depends on."""

    key: Hashable
    objects: Sequence[object]  # the inputs that are compared by identity
    values: object  # those that are compared by equality
    compute: Callable[[], T]  # picklable, if it is prefetched
    variant: Hashable = None  # distinguishes the outputs of `key` that one evaluation needs
    is_required: bool = False  # if True, an error ends the evaluation


class _Entry(NamedTuple):
    objects: Sequence[object]
    values: object
    output: Any


class SequenceCache:
    """Holds the latest output of each computation, with the inputs that it was computed from.

    `before_compute` is called before each cache miss, and may raise to cancel the evaluation.
    `on_progress` receives the completed and the total count of each `prefetch`.
    """

    def __init__(
        self,
        before_compute: Callable[[], None] = lambda: None,
        on_progress: Callable[[int, int], None] | None = None,
    ) -> None:
        self._before_compute = before_compute
        self._on_progress = on_progress or (lambda _completed, _total: None)
        self._entries: dict[tuple[Hashable, Hashable], _Entry] = {}
        self._used_keys: set[tuple[Hashable, Hashable]] = set()
        # Held so that they outlast the memo's size limit, which a large table exceeds.
        self._memo_entries: dict[Hashable, Sequence[MemoEntry]] = {}

    def get_or_compute[T](self, computation: Computation[T]) -> T:
        """Return the stored output of `computation` if its inputs are unchanged, or compute it."""
        key = (computation.key, computation.variant)
        self._used_keys.add(key)
        if not self._is_current(computation):
            self._before_compute()
            self._store_outcome(computation, run_task(computation.compute))
        return cast("T", self._entries[key].output)

    def prefetch(
        self,
        computations: Sequence[Computation[Any]],
        shared_inputs: Sequence[object],
        stop: Event | None = None,
    ) -> None:
        """Store the outputs of `computations`, using all cores if that is faster.

        An error is left for `get_or_compute` to raise. `shared_inputs` are the large objects that
        many of them use. `stop` ends it early.
        """
        unique = {(item.key, item.variant): item for item in computations}
        missing = [item for item in unique.values() if not self._is_current(item)]
        if not missing:
            return
        tasks = [
            Task(item.compute, item.objects, self._memo_entries.get(item.key, ()))
            for item in missing
        ]
        self._on_progress(0, len(tasks))
        with closing(run_tasks(tasks, shared_inputs)) as outcomes:
            for count, computation in enumerate(missing, 1):
                self._before_compute()
                if stop and stop.is_set():
                    return
                if outcome := next(outcomes):
                    self._store_outcome(computation, outcome)
                elif computation.is_required:
                    return
                self._on_progress(count, len(tasks))

    def evict_unused(self) -> None:
        """Remove the entries that were not requested since the previous call."""
        self._entries = {
            key: entry for key, entry in self._entries.items() if key in self._used_keys
        }
        self._memo_entries = {key: self._memo_entries[key] for key, _ in self._entries}
        self._used_keys = set()

    def _is_current(self, computation: Computation[Any]) -> bool:
        entry = self._entries.get((computation.key, computation.variant))
        return (
            entry is not None
            and len(entry.objects) == len(computation.objects)
            and all(map(is_, entry.objects, computation.objects, strict=True))
            and entry.values == computation.values
        )

    def _store_outcome(self, computation: Computation[Any], outcome: TaskOutcome) -> None:
        entry = _Entry(computation.objects, computation.values, outcome.output)
        self._entries[computation.key, computation.variant] = entry
        self._memo_entries[computation.key] = outcome.memo_entries
