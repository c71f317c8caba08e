"""Memoizes costly stages of an analysis, for an interface that repeats it after small changes."""

import pickle
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from threading import Lock
from typing import Any, cast
from weakref import WeakValueDictionary

from elute.model.digest import PICKLE_PROTOCOL, hash_content

_MAX_SIZE_BYTES = 200_000_000  # an array counts once for each entry that shares it
_ENTRY_OVERHEAD_BYTES = 400
_active_memo = ContextVar["Memo | None"]("active_memo", default=None)
_recorded_entries = ContextVar["list[MemoEntry] | None"]("recorded_entries", default=None)


@dataclass(frozen=True, eq=False)
class MemoEntry:
    key: bytes
    output: Any
    size_bytes: int
    nested_keys: tuple[bytes, ...]  # of the memoized calls that computed `output`


class Memo:
    """The outputs of `memoize` functions. The least recently used ones are evicted first.

    An evicted entry is still found while a caller holds it: see `record_entries`.
    """

    def __init__(
        self, max_size_bytes: int = _MAX_SIZE_BYTES, only: Collection[Callable[..., object]] = ()
    ) -> None:
        """If `only` lists `memoize` functions, no other function uses this memo."""
        self.only = only
        self._max_size_bytes = max_size_bytes
        self._free_bytes = max_size_bytes
        self._recent_entries = OrderedDict[bytes, MemoEntry]()
        self._live_entries = WeakValueDictionary[bytes, MemoEntry]()
        self._lock = Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...], list[MemoEntry]]:
        return Memo, (self._max_size_bytes, self.only), self.list_entries()

    def __setstate__(self, entries: list[MemoEntry]) -> None:
        self.add_entries(entries)

    @contextmanager
    def activate(self) -> Iterator[None]:
        """Make `memoize` functions use this memo, in the current thread."""
        with _active_memo.set(self):
            yield

    def create_view(self) -> Memo:
        """Return a memo that finds this one's entries, and retains no new ones."""
        view = Memo(max_size_bytes=0)
        view._live_entries = self._live_entries
        return view

    def get_or_compute[T](self, key: bytes, compute: Callable[[], T]) -> T:
        if not (entry := self._live_entries.get(key)):
            with record_entries() as nested_entries:
                output = compute()
            nested_keys = (key for item in nested_entries for key in (*item.nested_keys, item.key))
            entry = MemoEntry(key, output, _measure_size_bytes(output), tuple(nested_keys))
        # The earlier stages count as used, as the next change to this stage's inputs needs them.
        self.add_entries([*filter(None, map(self._recent_entries.get, entry.nested_keys)), entry])
        if (recorded_entries := _recorded_entries.get()) is not None:
            recorded_entries.append(entry)
        return cast("T", entry.output)

    def add_entries(self, entries: Iterable[MemoEntry]) -> None:
        """Make `entries` the most recently used ones."""
        with self._lock:
            for entry in entries:
                if entry.key in self._recent_entries:
                    self._recent_entries.move_to_end(entry.key)
                else:
                    self._recent_entries[entry.key] = entry
                    self._live_entries.setdefault(entry.key, entry)
                    self._free_bytes -= entry.size_bytes
            while self._free_bytes < 0:
                self._free_bytes += self._recent_entries.popitem(last=False)[1].size_bytes

    def list_entries(self) -> list[MemoEntry]:
        """Return the entries that are not evicted."""
        with self._lock:
            return list(self._recent_entries.values())


def get_active_memo() -> Memo | None:
    return _active_memo.get()


@contextmanager
def record_entries() -> Iterator[list[MemoEntry]]:
    """Yield a list that receives the entry of each memoized call, except those inside another.

    These outputs are mostly parts of the caller's own output, so holding them costs little memory.
    """
    entries: list[MemoEntry] = []
    with _recorded_entries.set(entries):
        yield entries


def memoize[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Reuse the output of `function` for arguments of equal content, while a `Memo` is active.

    `function` must depend only on its arguments. They and its output must be picklable, and
    callers must not modify the output.
    """
    name = f"{function.__module__}.{function.__qualname__}"

    @wraps(function)
    def call_memoized(*args: P.args, **kwargs: P.kwargs) -> T:
        memo = _active_memo.get()
        if not memo or (memo.only and call_memoized not in memo.only):
            return function(*args, **kwargs)
        key = hash_content((name, args, kwargs))
        return memo.get_or_compute(key, lambda: function(*args, **kwargs))

    return call_memoized


def _measure_size_bytes(value: object) -> int:
    buffers: list[pickle.PickleBuffer] = []
    data = pickle.dumps(value, PICKLE_PROTOCOL, buffer_callback=buffers.append)
    return _ENTRY_OVERHEAD_BYTES + len(data) + sum(buffer.raw().nbytes for buffer in buffers)
