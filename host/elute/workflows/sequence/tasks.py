"""Runs the independent stages of a sequence's evaluation, in worker processes if they are slow."""

import io
import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import is_dataclass
from functools import partial
from typing import Any, NamedTuple

from elute.model.errors import EluteError
from elute.model.memo import Memo, MemoEntry, get_active_memo, record_entries
from elute.workflows.pool import map_adaptively


class Task(NamedTuple):
    compute: Callable[[], Any]  # picklable
    inputs: Sequence[object]  # that its output may refer to, or whose attributes it may
    memo_entries: Sequence[MemoEntry]  # from an earlier version of this task


class TaskOutcome(NamedTuple):
    output: Any
    memo_entries: Sequence[MemoEntry]  # see `record_entries`


def run_task(compute: Callable[[], Any]) -> TaskOutcome:
    with record_entries() as entries:
        return TaskOutcome(compute(), entries)


def run_tasks(
    tasks: Sequence[Task], shared_inputs: Sequence[object]
) -> Generator[TaskOutcome | None]:
    """Yield the outcome of each of `tasks`, or None if it raised EluteError.

    A worker receives `shared_inputs` only once. An output refers to the caller's inputs, and not to
    copies. The active memo, if any, gains the entries that the workers compute.
    """
    memo = get_active_memo()
    pending_inputs = deque[list[object]]()

    def generate_jobs() -> Iterator[_Message]:
        for task in tasks:
            inputs = _add_attributes([*task.inputs, *task.memo_entries])
            pending_inputs.append(inputs)
            yield _Message((task, inputs), shared_inputs)

    function = partial(_run_job, shared_inputs, memo is not None)
    with closing(map_adaptively(function, generate_jobs(), len(tasks))) as replies:
        for reply in replies:
            outcome, worker_entries = reply.load([*shared_inputs, *pending_inputs.popleft()])
            if memo:
                memo.add_entries(worker_entries)
            yield outcome


def _run_job(shared_inputs: Sequence[object], has_memo: bool, job: _Message) -> _Message:
    task, inputs = job.load(shared_inputs)
    worker_memo = Memo()
    needs_memo = has_memo and not get_active_memo()
    with worker_memo.activate() if needs_memo else nullcontext():
        if needs_memo:
            worker_memo.add_entries(task.memo_entries)
        try:
            outcome = run_task(task.compute)
        except EluteError:
            outcome = None
    return _Message((outcome, worker_memo.list_entries()), [*shared_inputs, *inputs])


def _add_attributes(objects: Sequence[object]) -> list[object]:
    """Return `objects`, and the attributes of those that are dataclasses."""
    attributes = (value for item in objects if is_dataclass(item) for value in vars(item).values())
    return [*objects, *attributes]


class _Message:
    """A value for another process, which has its own copy of each of `references`.

    It is pickled with their indices in place of them.
    """

    def __init__(self, value: object, references: Sequence[object]) -> None:
        self._value = value
        self._references = references

    def load(self, references: Sequence[object]) -> Any:
        """Return the value, with this process's `references` in place of the sender's."""
        return self._value

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        index_by_id = {id(reference): index for index, reference in enumerate(self._references)}
        file = io.BytesIO()
        pickler = pickle.Pickler(file, pickle.HIGHEST_PROTOCOL)
        pickler.persistent_id = lambda value: index_by_id.get(id(value))  # type: ignore[method-assign]
        pickler.dump(self._value)
        return _ReceivedMessage, (file.getvalue(),)


class _ReceivedMessage(_Message):
    def __init__(self, data: bytes) -> None:
        self._data = data

    def load(self, references: Sequence[object]) -> Any:
        unpickler = pickle.Unpickler(io.BytesIO(self._data))
        unpickler.persistent_load = references.__getitem__  # type: ignore[method-assign]
        return unpickler.load()
