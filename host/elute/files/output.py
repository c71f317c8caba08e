"""Writes output files atomically, and never over an input or raw data."""

import errno
import logging
import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path

lazy import filelock

from elute.files.access import EDIT_LOG_NAME, SQLITE_MAGIC, PathLike, is_input
from elute.model.errors import EluteError, InputError
from elute.model.parameters import format_parameter

InputPaths = Sequence[PathLike | None]
_DATABASE_SIDECAR_SUFFIX = re.compile(r"-(wal|shm|journal|lock)$")
_RAW_DATA_SIGNATURE = re.compile(SQLITE_MAGIC + rb'|\{"format": \d+, "who"')
_LOCK_POLL_INTERVAL_S = 0.02
_logger = logging.getLogger(__name__)
_locked_directories: ContextVar[frozenset[Path]] = ContextVar(
    "locked_directories", default=frozenset()
)


class LockFileError(EluteError):
    """A lock file cannot be created or locked, for a reason other than contention."""

    def __init__(self, path: Path, os_error: OSError) -> None:
        super().__init__(
            f"cannot access {path}: {os_error.strerror}. Check the free disk space, and the write "
            "permission on it and its directory."
        )
        self.os_error = os_error


def validate_output_path(path: Path) -> None:
    """Raise InputError unless a regular file can exist at `path`."""
    with _translate_os_errors(path):
        if path.is_dir():
            raise InputError(f"{path} is a directory. Specify a file name.")
        if not path.parent.is_dir():
            raise InputError(
                f"the directory {path.parent} does not exist. Create it, or choose another path."
            )
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a device or a pipe. Specify a file name.")


def check_output(path: Path, overwrite: bool, inputs: InputPaths = ()) -> None:
    """Raise InputError if `path` is an input or raw data, or exists and `overwrite` is False.

    `inputs` are protected in addition to the registered inputs. Call this before a long computation
    too, to fail early.
    """
    validate_output_path(path)
    with _translate_os_errors(path):
        if is_input(path, *inputs):
            raise InputError(
                f"{path} is an input file, so even {format_parameter('overwrite', True)} does not "
                "replace it. Choose another name."
            )
        if _is_raw_data(path):
            raise InputError(
                f"{path} is a run, a site database or an edit log, or part of one, so even "
                f"{format_parameter('overwrite', True)} does not replace it. Choose another name."
            )
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or specify "
            f"{format_parameter('overwrite', True)} to replace it."
        )


def _is_raw_data(path: Path) -> bool:
    """Return True if `path` is a database or an edit log, or a sidecar file of a database.

    The name is checked as well as the content, since a damaged run may still be repairable.
    """
    for candidate in {path, Path(_DATABASE_SIDECAR_SUFFIX.sub("", str(path)))}:
        if candidate.is_file():
            with candidate.open("rb") as file:
                has_raw_data_name = (
                    candidate.suffix.lower() == ".elute" or candidate.name == EDIT_LOG_NAME
                )
                if has_raw_data_name or _RAW_DATA_SIGNATURE.match(file.read(32)):
                    return True
    return False


@contextmanager
def write_atomically(path: Path, overwrite: bool, inputs: InputPaths = ()) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the context exits without an error.

    `overwrite` and `inputs` are as for `check_output`.
    """
    check_output(path, overwrite, inputs)
    temporary_path = path.with_name(f".elute-{os.urandom(4).hex()}.part")
    with _translate_os_errors(path):
        try:
            yield temporary_path
            with temporary_path.open("rb+") as file:
                os.fsync(file.fileno())
            check_output(path, overwrite, inputs)  # inputs and files may have changed
            temporary_path.replace(path)
            _logger.debug("Wrote %s", path)
        finally:
            temporary_path.unlink(missing_ok=True)


def write_output(
    path: Path, data: str | bytes, overwrite: bool = False, inputs: InputPaths = ()
) -> None:
    """Write `data` to `path` atomically, text as UTF-8. See `check_output` for the rest."""
    with write_atomically(path, overwrite, inputs) as temporary_path:
        temporary_path.write_bytes(
            data if isinstance(data, bytes) else data.encode(errors="replace")
        )


def remove_output(path: Path) -> None:
    """Delete the earlier output `path`, unless it is an input or raw data."""
    check_output(path, overwrite=True)
    with _translate_os_errors(path):
        path.unlink(missing_ok=True)


def create_directory(path: Path) -> None:
    """Create the directory `path` and its parents, if they do not exist."""
    with _translate_os_errors(path):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Specify a directory.")
        path.mkdir(parents=True, exist_ok=True)


@contextmanager
def hold_file_lock(path: Path, busy_message: str, timeout_s: float = 0) -> Iterator[None]:
    """Hold an exclusive lock on the file `path`, which the system releases if the process dies.

    Raises EluteError with `busy_message` if it is still held after `timeout_s`, and LockFileError
    if the file cannot be used.
    """
    deadline_s = time.monotonic() + timeout_s
    with ExitStack() as stack:
        # Not FileLock: it creates missing directories, and can keep the lock after an I/O error.
        try:
            descriptor = stack.enter_context(path.open("ab")).fileno()
            while not filelock.lock_descriptor(descriptor, blocking=False):
                if time.monotonic() >= deadline_s:
                    raise EluteError(busy_message)
                time.sleep(_LOCK_POLL_INTERVAL_S)
        except OSError as error:
            raise LockFileError(path, error) from None
        stack.callback(filelock.unlock_descriptor, descriptor)
        if not path.exists():  # the previous holder has just removed it
            raise EluteError(busy_message)
        yield


@contextmanager
def lock_output_directory(directory: Path) -> Iterator[None]:
    """Hold a reentrant lock on `directory` that excludes other processes.

    A missing directory is created, and removed again if it is still empty on exit.
    """
    if directory in _locked_directories.get():
        yield
        return
    is_new = not os.path.lexists(directory)
    lock_path = directory / ".elute-lock"
    create_directory(directory)
    token = _locked_directories.set(_locked_directories.get() | {directory})
    try:
        with hold_file_lock(
            lock_path,
            f"another sequence is using {directory}. Wait for it to finish, or change "
            f"{format_parameter('out')}.",
        ):
            try:
                yield
            finally:
                with suppress(OSError):  # Windows cannot delete an open file
                    lock_path.unlink()
    except LockFileError as error:
        cause = error.os_error.strerror
        raise InputError(
            f"cannot write in {directory}: {cause}. Choose another directory."
        ) from None
    finally:
        _locked_directories.reset(token)
        with suppress(OSError):
            if is_new:
                directory.rmdir()


@contextmanager
def _translate_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise build_write_error(path, error) from None


def build_write_error(path: Path, error: OSError) -> EluteError:
    """Return the user-facing error for `error`, which occurred while writing `path`."""
    if error.errno == errno.ENOSPC:
        return EluteError(f"cannot write {path}: the disk is full. Free some space.")
    return InputError(
        f"cannot write {path}: {error.strerror}. Close any program that has it open, or write to "
        "another directory."
    )


def find_unused_path(path: Path) -> Path:
    """Return `path`, or the first of name-2, name-3 and so on that does not exist."""
    candidates = (
        path.with_stem(f"{path.stem}-{number}") if number > 1 else path for number in count(1)
    )
    return next(candidate for candidate in candidates if not candidate.exists())
