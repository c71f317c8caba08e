"""A directory's edit log: an append-only file of JSON lines, chained by their hashes."""

import errno
import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

from pydantic import ValidationError

from elute.files.access import EDIT_LOG_NAME, read_bytes
from elute.files.directories import is_run_directory
from elute.files.output import LockFileError, hold_file_lock
from elute.model.edit import LOG_FORMAT, EditLogEntry
from elute.model.errors import EluteError, InputError
from elute.model.json_text import replace_non_finite
from elute.model.parameters import format_parameter

MAX_LOG_MB = 100
_LOCK_TIMEOUT_S = 10
_CANONICAL_ENCODER = json.JSONEncoder(sort_keys=True, separators=(",", ":"), check_circular=False)
_NOT_FOUND_ERRNOS = (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG, errno.EINVAL)


class EntryIndex(NamedTuple):
    """Finds the entries of one run without a pass over the whole log."""

    indices_by_key: Mapping[str, tuple[int, ...]] = frozendict()  # see `EditLog.find_entries`
    format_1_file_hashes: frozenset[str] = frozenset()  # of entries that have no `samples_sha256`
    last_format_1_hash: str = ""

    def add_entries(self, entries: Sequence[EditLogEntry], start_index: int) -> EntryIndex:
        """Return a copy that includes `entries`, of which the first is at `start_index`."""
        new_indices = defaultdict[str, list[int]](list)
        for index, entry in enumerate(entries, start_index):
            path = entry.path or entry.file
            for key in (entry.sha256, entry.samples_sha256, path, entry.target, entry.source):
                if key is not None:
                    new_indices[key].append(index)
        indices_by_key = dict(self.indices_by_key)
        for key, indices in new_indices.items():
            indices_by_key[key] = (*indices_by_key.get(key, ()), *indices)
        format_1_entries = [entry for entry in entries if not entry.samples_sha256]
        return EntryIndex(
            indices_by_key,
            self.format_1_file_hashes | {entry.sha256 for entry in format_1_entries},
            format_1_entries[-1].hash if format_1_entries else self.last_format_1_hash,
        )


class EditLog(NamedTuple):
    """The entries of an edit log, and the result of verifying them."""

    path: Path
    entries: tuple[EditLogEntry, ...] = ()
    faults: tuple[str, ...] = ()  # evidence of alteration, or a read error
    altered_hashes: frozenset[str] = frozenset()  # of the entries that fail their own hash
    fragment_size: int = 0  # in bytes, of an unfinished last line
    missing_head: str = ""  # the hash of the last entry that was written, if that is gone
    entry_index: EntryIndex = EntryIndex()

    def find_entries(self, keys: Iterable[str]) -> list[EditLogEntry]:
        """Return the entries, in order, that have one of `keys` in an indexed field.

        Those are `sha256`, `samples_sha256`, `target`, `source`, and `path` or else `file`.
        """
        indices = {index for key in keys for index in self.entry_index.indices_by_key.get(key, ())}
        return [self.entries[index] for index in sorted(indices)]

    @property
    def fault_message(self) -> str:
        suffix = f", and {len(self.faults) - 1} more fault(s)" if len(self.faults) > 1 else ""
        return f"{self.path} was altered or damaged: {self.faults[0]}{suffix}."


def list_logs_for_run(run: Path) -> list[Path]:
    """Return the logs beside `run` and beside its target, if it is a symbolic link.

    New entries go in the last: the target's, which every link shares, unless that is read-only.
    """
    link_log = _locate_log(Path(os.path.abspath(run)))  # noqa: PTH100 (it must not follow a link)
    target_log = _locate_log(resolve_path(run))
    if link_log == target_log:
        return [target_log]
    if os.access(target_log.parent, os.W_OK):
        return [link_log, target_log]
    return [target_log, link_log]


def _locate_log(run: Path) -> Path:
    """Return the log path for `run`. A log is never inside a vendor's run directory."""
    directory = run.parent.parent if is_run_directory(run.parent) else run.parent
    return resolve_path(directory / EDIT_LOG_NAME)


def resolve_path(path: Path) -> Path:
    """Return `path` as an absolute path with no symbolic links."""
    try:
        return path.resolve()
    except OSError, ValueError:
        return path.absolute()


def format_run_path(run: Path, log: Path) -> str:
    """Return an entry's `path`: that of the run's file, relative to the log's directory."""
    run = resolve_path(run)
    with suppress(ValueError):  # on another drive
        run = run.relative_to(log.parent, walk_up=True)
    return run.as_posix()


def resolve_log_path(path: Path) -> Path:
    """Return the log file for `path`, which names either a log or its directory."""
    is_directory = os.path.isdir(path) or not (path.suffix or os.path.exists(path))  # noqa: PTH110, PTH112
    return path / EDIT_LOG_NAME if is_directory else path


def read_log(path: Path) -> EditLog:
    """Return the log at `path`, which is empty if it does not exist. A failure is not cached."""
    try:
        return _get_reader(path).read_log()
    except InputError as error:
        return EditLog(path, faults=(str(error).rstrip("."),))
    except OSError as error:
        return EditLog(path, faults=(f"it cannot be read ({error.strerror})",))


@contextmanager
def lock_log(path: Path) -> Iterator[None]:
    """Hold the lock from reading the log until appending to it, to exclude other writers."""
    stack = ExitStack()
    try:
        if path.name == EDIT_LOG_NAME:
            path.parent.mkdir(exist_ok=True)
        busy_message = f"another program is writing {path}. Try again."
        stack.enter_context(
            hold_file_lock(path.with_name(f".{path.name}.lock"), busy_message, _LOCK_TIMEOUT_S)
        )
    except LockFileError as error:
        raise _explain_write_error(path, error.os_error) from None
    except OSError as error:
        raise _explain_write_error(path, error) from None
    try:
        yield
    finally:
        with suppress(OSError):  # the outcome of the edit is already decided
            stack.close()


def append_entry(path: Path, entry: EditLogEntry) -> EditLogEntry:
    """Append `entry` and return it with its hashes. If this raises, the log does not have it."""
    if (log := read_log(path)).faults:
        raise InputError(
            f"{log.fault_message} No edit can be appended to it. Restore it from a backup, or "
            f"specify a new log with {format_parameter('edits')}."
        )
    fields = replace_non_finite(entry.to_dict()) | {
        "previous": log.entries[-1].hash if log.entries else ""
    }
    fields["hash"] = _compute_entry_hash(fields)
    new_head = _get_head_path(path).with_suffix(".part")
    try:
        new_head.write_text(fields["hash"])
        _append_line(log, json.dumps(fields).encode(), new_head)
    except OSError as error:
        raise _explain_write_error(path, error) from None
    finally:
        with suppress(OSError):
            new_head.unlink(missing_ok=True)
    return EditLogEntry.model_validate(fields)


def _append_line(log: EditLog, line: bytes, new_head: Path) -> None:
    """Append `line` and install `new_head`, or truncate the log to its earlier size and raise."""
    flags = os.O_RDWR | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
    descriptor = os.open(log.path, flags, 0o666)
    try:
        old_status = os.fstat(descriptor)
        size = old_status.st_size - log.fragment_size
        if log.fragment_size:
            os.ftruncate(descriptor, size)
        os.lseek(descriptor, max(0, size - 1), os.SEEK_SET)
        if os.read(descriptor, 1) not in (b"", b"\n"):
            line = b"\n" + line
        remaining = line + b"\n"
        try:
            while remaining:
                remaining = remaining[os.write(descriptor, remaining) :]
            new_status = os.fstat(descriptor)
            os.fsync(descriptor)
            new_head.replace(_get_head_path(log.path))
        except OSError:
            try:
                os.ftruncate(descriptor, size)
            except OSError:
                # Readers skip an unfinished line and apply a complete one, even with an old head.
                if remaining in (b"", b"\n"):
                    return
            raise
        _get_reader(log.path).register_append(line + b"\n", old_status, new_status)
    finally:
        with suppress(OSError):  # the data is already synchronised or discarded
            os.close(descriptor)


def _explain_write_error(path: Path, error: OSError) -> EluteError:
    message = f"cannot write {path}: {error.strerror}. The edit was not applied."
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return EluteError(f"{message} Free some disk space, and repeat the edit.")
    return InputError(
        f"{message} If the directory is read-only or full, specify another log with "
        f"{format_parameter('edits')}."
    )


def _get_head_path(path: Path) -> Path:
    """Return the path of the file with the last entry's hash, which reveals a truncated log."""
    return path.with_name(f".{path.name}.head")


def _get_file_signature(path: Path) -> tuple[int, ...] | None:
    """Return the modification times and size of `path`, or None if it does not exist.

    Other errors propagate, so that an unreadable log is not mistaken for an empty one.
    """
    try:
        status = path.stat()
    except ValueError:
        return None
    except OSError as error:
        if error.errno in _NOT_FOUND_ERRNOS:
            return None
        raise
    return _build_signature(status)


def _build_signature(status: os.stat_result) -> tuple[int, ...]:
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size


def _compute_entry_hash(fields: dict[str, Any]) -> str:
    text = _CANONICAL_ENCODER.encode(fields | {"hash": ""})
    return hashlib.sha256(text.encode()).hexdigest()


class _ParsedLog(NamedTuple):
    """The bytes of a log, and the state from which the parser continues after them."""

    chunks: tuple[bytes, ...]  # not joined, so that an append copies no earlier line
    log: EditLog  # without the faults that depend on the end of the log
    line_count: int = 0
    unparsed_line_number: int | None = None  # a fault, unless a valid entry follows

    @property
    def ends_with_newline(self) -> bool:
        return bool(self.chunks) and self.chunks[-1].endswith(b"\n")


class _LogReader:
    """Holds the latest version of one log. After an append, it parses only the new lines."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = Lock()
        self._signatures: object = (None, None)  # of the log and its head, for `_log`
        self._log = EditLog(path)
        self._parsed_signature: object = None  # of the log, for `_parsed`
        self._parsed = _ParsedLog((), self._log)

    def read_log(self) -> EditLog:
        with self._lock:
            head_path = _get_head_path(self._path)
            log_signature = _get_file_signature(self._path)
            head_signature = _get_file_signature(head_path)
            if (log_signature, head_signature) != self._signatures:
                head = read_bytes(head_path, 1, False) if head_signature else b""
                if log_signature != self._parsed_signature:
                    data = read_bytes(self._path, MAX_LOG_MB, False) if log_signature else b""
                    self._parsed = _parse_log(data.removeprefix(b"\xef\xbb\xbf"), self._parsed)
                    self._parsed_signature = log_signature
                self._log = _verify_log_end(
                    self._parsed, head.strip().decode("latin-1"), bool(log_signature)
                )
                self._signatures = (log_signature, head_signature)
            return self._log

    def register_append(
        self, data: bytes, old_status: os.stat_result, new_status: os.stat_result
    ) -> None:
        """Parse `data`, which this process appended, so that the whole log is not read again.

        It has no effect unless the two statuses show that nothing else has changed the log.
        """
        with self._lock:
            if (
                self._parsed.ends_with_newline
                and _build_signature(old_status) == self._parsed_signature
                and old_status.st_size + len(data) == new_status.st_size <= MAX_LOG_MB * 10**6
            ):
                self._parsed = _parse_lines(data, self._parsed)
                self._parsed_signature = _build_signature(new_status)


@lru_cache(maxsize=32)
def _get_reader(path: Path) -> _LogReader:
    return _LogReader(path)


def _parse_log(data: bytes, earlier: _ParsedLog) -> _ParsedLog:
    """Parse and verify `data`. The lines of `earlier` are reused if `data` starts with them."""
    earlier_data = b"".join(earlier.chunks)
    if earlier.ends_with_newline and data.startswith(earlier_data):
        return _parse_lines(data[len(earlier_data) :], earlier)._replace(chunks=(data,))
    return _parse_lines(data, _ParsedLog((), EditLog(earlier.log.path)))


def _parse_lines(data: bytes, earlier: _ParsedLog) -> _ParsedLog:
    """Parse and verify `data`, which follows the last newline of `earlier`."""
    # An unterminated last line is an interrupted write, which was never reported as applied.
    *lines, last_line = data.split(b"\n")
    line_count = earlier.line_count + len(lines)
    entries: list[EditLogEntry] = []
    faults = list(earlier.log.faults)
    previous_hash = earlier.log.entries[-1].hash if earlier.log.entries else ""
    unparsed_line_number = earlier.unparsed_line_number
    altered_hashes = set(earlier.log.altered_hashes)
    fragment_size = 0
    for line_number, line in enumerate([*lines, last_line], earlier.line_count + 1):
        parsed = _parse_line(line)
        if isinstance(parsed, str):
            faults.append(f"line {line_number} {parsed}")
        elif parsed is None:
            is_fragment = line_number > line_count and b'{"format":'.startswith(line[:10])
            if is_fragment:
                fragment_size = len(line)
            elif line.strip():
                unparsed_line_number = line_number
        else:
            entry, is_hash_valid = parsed
            if not is_hash_valid:
                faults.append(f"line {line_number} has been changed")
                altered_hashes.add(entry.hash)
            if entry.previous != previous_hash:
                faults.append(f"an entry before line {line_number} is missing, or out of order")
            entries.append(entry)
            previous_hash = entry.hash
            unparsed_line_number = None
    log = EditLog(
        earlier.log.path,
        earlier.log.entries + tuple(entries),
        tuple(faults),
        frozenset(altered_hashes),
        fragment_size,
        entry_index=earlier.log.entry_index.add_entries(entries, len(earlier.log.entries)),
    )
    return _ParsedLog((*earlier.chunks, data), log, line_count, unparsed_line_number)


def _verify_log_end(parsed: _ParsedLog, head_hash: str, has_file: bool) -> EditLog:
    """Return the log of `parsed`, with a fault if it ends in an invalid line or lacks its head."""
    log = parsed.log
    if line_number := parsed.unparsed_line_number:
        return log._replace(faults=(*log.faults, f"line {line_number} is not a valid entry"))
    has_head = not head_hash or any(entry.hash == head_hash for entry in reversed(log.entries))
    if has_head or log.faults:
        return log
    head_name = _get_head_path(log.path).name
    missing_message = f"it is missing (if it was deleted on purpose, delete {head_name} too)"
    fault = "its last entries are missing" if has_file else missing_message
    return log._replace(faults=(fault,), missing_head=head_hash)


def _parse_line(line: bytes) -> tuple[EditLogEntry, bool] | str | None:
    """Return the entry and whether its hash is valid, a fault message, or None if not JSON."""
    try:
        fields = json.loads(line)
    except ValueError, RecursionError:
        return None
    if (
        isinstance(fields, dict)
        and isinstance(version := fields.get("format"), int)
        and version > LOG_FORMAT
    ):
        return f"is in format {version}, which needs a newer Elute"
    try:
        return EditLogEntry.model_validate(fields), fields.get("hash") == _compute_entry_hash(
            fields
        )
    except ValidationError:
        return "is not a valid entry"
