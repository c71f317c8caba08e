"""An ordered map over worker processes, for all work that uses several cores."""

import logging
import os
import pickle
import signal
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from pathlib import Path
from queue import SimpleQueue
from threading import Lock, Thread
from types import ModuleType
from typing import Any, NamedTuple
lazy import multiprocessing
lazy from concurrent.futures import Future, wait
lazy from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
lazy from logging.handlers import QueueHandler
lazy from tempfile import NamedTemporaryFile

from elute.files.access import list_inputs, register_inputs, track_inputs
from elute.model.errors import EluteError
from elute.model.parameters import (
    ParameterFormatter,
    get_parameter_formatter,
    use_parameter_formatter,
)
from elute.workflows.process_setup import configure_process

type _Pools = dict[int, ProcessPoolExecutor]  # by their number of workers

_MAX_WORKER_COUNT = 60  # the limit on Windows
_PENDING_JOBS_PER_WORKER = 4
_MIN_SAVING_FOR_POOL_S = 2.5  # twice the time that a worker takes to import the analysis
_MIN_SAVING_FOR_STARTED_POOL_S = 1.0  # its workers may still lack some modules
_MIN_TIMED_JOB_COUNT = 2
_main_module_lock = Lock()
_shared_pools = ContextVar[_Pools | None]("shared_pools", default=None)
_worker_log_records = SimpleQueue[logging.LogRecord]()
_logger = logging.getLogger(__name__)


class _Reply[Output](NamedTuple):
    """The return value of a job, and the side effects that the parent process repeats."""

    output: Output
    log_records: list[logging.LogRecord]
    input_paths: list[Path]


def count_workers(job_count: int, min_jobs_per_worker: int = 1) -> int:
    """Return the number of workers for `job_count` jobs.

    `min_jobs_per_worker` is the number of jobs that take as long as starting a worker.
    """
    cpu_count = os.process_cpu_count() or 1
    return max(1, min(cpu_count, job_count // min_jobs_per_worker, _MAX_WORKER_COUNT))


@contextmanager
def share_workers() -> Generator[None]:
    """Keep the workers of each `map_in_pool` in this block for the next one."""
    if _shared_pools.get() is not None:  # an enclosing block keeps them
        yield
        return
    pools: _Pools = {}
    try:
        with _shared_pools.set(pools):
            yield
    finally:
        _stop_pools(pools)


def map_in_pool[Job, Output](
    function: Callable[[Job], Output], jobs: Iterable[Job], worker_count: int
) -> Generator[Output]:
    """Yield `function(job)` for each of `jobs`, in order, from `worker_count` processes.

    `function` is pickled once, so bind shared data to it with `partial`. `jobs` is consumed
    lazily, a few jobs per worker ahead of the output. Exceptions, log records and registered
    inputs reach the caller. The jobs run in this process if `worker_count` is 1, or if `function`
    holds an object that a worker cannot load, such as a lambda or an instance of a script's class.
    """
    pickled_function = _pickle_function(function) if worker_count > 1 else None
    if pickled_function is None or multiprocessing.current_process().daemon:
        yield from map(function, jobs)
        return
    with ExitStack() as exit_stack:
        # Each worker reads this file once. Sending the function with every job would cost more.
        function_file = exit_stack.enter_context(NamedTemporaryFile(delete_on_close=False))
        function_file.write(pickled_function)
        function_file.close()
        pools = _shared_pools.get()
        if pools is None:
            pools = {}
            exit_stack.callback(_stop_pools, pools)
        worker_count = max(worker_count, *pools, 1)
        if worker_count not in pools:
            pools[worker_count] = ProcessPoolExecutor(
                worker_count,
                multiprocessing.get_context("spawn"),
                _start_worker,
                (_logger.getEffectiveLevel(),),
            )
        run_job = partial(_run_job, function_file.name)
        yield from _submit_jobs(pools[worker_count], run_job, jobs, worker_count)


def _stop_pools(pools: _Pools) -> None:
    for pool in pools.values():
        pool.shutdown()


def _submit_jobs[Job](
    pool: ProcessPoolExecutor,
    run_job: Callable[[Job], _Reply[Any]],
    jobs: Iterable[Job],
    worker_count: int,
) -> Generator[Any]:
    """Yield the output of each of `jobs`. No job is still running when this generator ends."""
    futures: deque[Future[_Reply[Any]]] = deque()
    try:
        for job in jobs:
            with _hide_main_module():  # any submission can start a worker
                futures.append(pool.submit(run_job, job))
            if len(futures) >= _PENDING_JOBS_PER_WORKER * worker_count:
                yield _receive_output(futures.popleft())
        while futures:
            yield _receive_output(futures.popleft())
    except BrokenProcessPool:
        raise EluteError(
            "a worker process was killed, probably for lack of memory. Close other programs, or "
            "process fewer files at a time."
        ) from None
    finally:
        wait([future for future in futures if not future.cancel()])


def map_adaptively[Job, Output](
    function: Callable[[Job], Output], jobs: Iterable[Job], job_count: int
) -> Generator[Output]:
    """Yield the same as `map_in_pool`, for `job_count` jobs of unknown cost.

    They run in this process until their mean CPU time shows that workers would finish the rest
    sooner. The first job is not timed, as it loads modules and caches.
    """
    pending_jobs = iter(jobs)
    min_saving_s = _MIN_SAVING_FOR_POOL_S
    if _shared_pools.get():
        min_saving_s = min(min_saving_s, _MIN_SAVING_FOR_STARTED_POOL_S)
    timed_s = 0.0
    for index, job in enumerate(pending_jobs):
        start_s = time.thread_time()
        output = function(job)
        if index:
            timed_s += time.thread_time() - start_s
        yield output
        if index < _MIN_TIMED_JOB_COUNT:
            continue
        remaining_count = job_count - index - 1
        worker_count = count_workers(remaining_count)
        saving_s = remaining_count * timed_s / index * (1 - 1 / worker_count)
        if worker_count > 1 and saving_s >= min_saving_s:
            yield from map_in_pool(function, pending_jobs, worker_count)
            return


@contextmanager
def _hide_main_module() -> Generator[None]:
    """Replace `__main__` with an empty module, so that a new worker does not import the script.

    Otherwise each worker would execute a script that has no `__name__` guard again.
    """
    with _main_module_lock:
        main_module = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            yield
        finally:
            sys.modules["__main__"] = main_module


def _pickle_function(function: Callable[[Any], Any]) -> bytes | None:
    """Return `function` and the parameter formatter pickled, or None if a worker cannot load it."""
    try:
        with _hide_main_module():
            return pickle.dumps((function, get_parameter_formatter()))
    except pickle.PicklingError, TypeError:
        _logger.debug("The jobs run in one process", exc_info=True)
        return None


def _receive_output[Output](future: Future[_Reply[Output]]) -> Output:
    reply = future.result()
    for record in reply.log_records:
        logging.getLogger(record.name).handle(record)
    register_inputs(*reply.input_paths)
    return reply.output


def _start_worker(log_level: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent process handles Ctrl-C
    configure_process()
    Thread(target=_exit_with_parent, daemon=True).start()
    package_logger = logging.getLogger("elute")
    package_logger.setLevel(log_level)
    package_logger.addHandler(QueueHandler(_worker_log_records))


def _exit_with_parent() -> None:
    """End this worker if its parent is killed, as it would otherwise wait for a job forever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@lru_cache(maxsize=1)
def _load_function(path: str) -> tuple[Callable[[Any], Any], ParameterFormatter]:
    return pickle.loads(Path(path).read_bytes())


def _run_job(function_path: str, job: object) -> _Reply[Any]:
    function, formatter = _load_function(function_path)
    with use_parameter_formatter(formatter), track_inputs():
        output = function(job)
        input_paths = list_inputs()
    log_records = [_worker_log_records.get() for _ in range(_worker_log_records.qsize())]
    return _Reply(output, log_records, input_paths)
