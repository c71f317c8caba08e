"""Stores the summaries of runs in the user's cache directory, so that reopening is immediate.

A summary is used only while its run, its edits, the project's inputs and the code are unchanged.
"""

import json
import logging
import os
import sqlite3
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cache
from importlib.resources import files
from pathlib import Path

lazy from platformdirs import user_cache_path

from elute.files.directories import read_file_state, read_source_state
from elute.model.digest import hash_content
from elute.workflows.edit_matching import find_related_entries
from elute.workflows.workbench.evaluation import Evaluation
from elute.workflows.workbench.run_summary import FileSummary, RunVersion

_DIRECTORY_VARIABLE = "ELUTE_CACHE_DIR"
_FILE_NAME = "run-summaries.sqlite"
_MAX_ROW_COUNT = 50_000
_MAX_VALUE_LENGTH = 2000  # a usual value has 500 characters
_WRITE_BATCH_SIZE = 100
_logger = logging.getLogger(__name__)


class SummaryCache:
    """The stored summaries for `evaluation`. A database error only makes the cache miss.

    The runs of a sample table depend on each other, and are not stored.
    """

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation
        context = evaluation.context
        paths = [*context.list_reference_paths(), *map(Path, context.loader.list_input_paths())]
        self._shared_inputs = set(paths)
        self._settings_hash = hash_content(
            (
                _hash_code(),
                (time.tzname, time.timezone, time.localtime().tm_year),  # for parsing dates
                (context.options, context.method, context.calibration, context.preparation),
                (context.calibration_warnings, evaluation.inputs.error, bool(evaluation.result)),
                [(path, read_source_state(path)) for path in paths],
            )
        )
        self._pending_rows: list[tuple[bytes, str]] = []

    def load_summaries(self, versions: Sequence[RunVersion]) -> dict[Path, FileSummary]:
        """Return the summaries that are stored for `versions`, by path."""
        summaries = {}
        with _suppress_database_errors(), _open_database() as database:
            for version in filter(self._is_cacheable, versions):
                query = "SELECT value FROM summary WHERE key = ?"
                if row := database.execute(query, [self._build_key(version)]).fetchone():
                    edits_hash, *values = json.loads(row[0])
                    summary = FileSummary(*values)
                    if edits_hash == self._hash_edits(version, summary):
                        summaries[version.path] = summary
        return summaries

    def add_summary(self, version: RunVersion, summary: FileSummary) -> None:
        """Queue `summary` for `flush_summaries`, unless its key would lack one of its inputs."""
        run_paths = self._evaluation.context.list_run_paths(version.path)
        has_known_inputs = summary.input_paths is not None and all(
            path in self._shared_inputs or any(map(path.is_relative_to, run_paths))
            for path in map(Path, summary.input_paths)
        )
        if not (has_known_inputs and self._is_cacheable(version)):
            return
        value = json.dumps(
            [
                self._hash_edits(version, summary),
                summary.fields,
                summary.file_hashes,
                summary.sample_hashes,
            ]
        )
        if len(value) <= _MAX_VALUE_LENGTH:
            self._pending_rows.append((self._build_key(version), value))
        if len(self._pending_rows) >= _WRITE_BATCH_SIZE:
            self.flush_summaries()

    def flush_summaries(self) -> None:
        """Write the queued summaries, and evict the oldest rows beyond the limit."""
        rows = self._pending_rows
        self._pending_rows = []
        if not rows:
            return
        with _suppress_database_errors(), _open_database() as database:
            database.executemany("INSERT OR REPLACE INTO summary VALUES (?, ?)", rows)
            database.execute(
                "DELETE FROM summary WHERE rowid <= (SELECT max(rowid) FROM summary) - ?",
                [_MAX_ROW_COUNT],
            )

    def _is_cacheable(self, version: RunVersion) -> bool:
        has_faults = any(log.faults for log in version.logs)
        return not has_faults and version.path not in self._evaluation.rows

    def _build_key(self, version: RunVersion) -> bytes:
        return hash_content((self._settings_hash, str(version.path), version.file_state))

    def _hash_edits(self, version: RunVersion, summary: FileSummary) -> str:
        """Return a digest of the log entries that may apply to the run of `version`."""
        paths = self._evaluation.context.list_run_paths(version.path)
        content_hashes = {*summary.file_hashes, *summary.sample_hashes}
        entries = find_related_entries(version.logs, content_hashes, paths)
        # An entry of format 1 may match by a variant of the file's text, which is not known here.
        entry_hashes = [log.entry_index.last_format_1_hash for log in version.logs]
        entry_hashes += [entry.hash for entry in entries]
        return hash_content(entry_hashes).hex()


def _get_database_path() -> Path:
    return Path(os.environ.get(_DIRECTORY_VARIABLE) or user_cache_path("elute", False), _FILE_NAME)


@contextmanager
def _open_database() -> Iterator[sqlite3.Connection]:
    """Yield a connection, and commit its transaction."""
    path = _get_database_path()
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE IF NOT EXISTS summary (key BLOB UNIQUE, value TEXT)")
        yield database


@contextmanager
def _suppress_database_errors() -> Iterator[None]:
    """Continue if the database is locked or inaccessible, and delete it if it is damaged."""
    try:
        yield
    except OSError, sqlite3.OperationalError:
        _logger.debug("The cache is unavailable", exc_info=True)
    except sqlite3.DatabaseError, json.JSONDecodeError:
        with suppress(OSError):
            _get_database_path().unlink()


@cache
def _hash_code() -> bytes:
    """Return a digest of the states of Elute's files, and of Python's and libraries' versions."""
    package_directories = [Path(str(files(name))) for name in ("elute", "elute_shared")]
    file_states = sorted(
        (str(directory / name), read_file_state(directory / name))
        for package_directory in package_directories
        for directory, _, names in package_directory.walk()
        if directory.name != "__pycache__"
        for name in names
    )
    distributions = {path.name for entry in sys.path for path in Path(entry).glob("*.dist-info")}
    return hash_content((sys.version, file_states, sorted(distributions)))
