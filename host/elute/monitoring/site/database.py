"""A connection to a site database, and how it is opened for reading."""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from pydantic_core import from_json

from elute.files.access import PathLike, format_sqlite_uri
from elute.model.errors import EluteError, InputError
from elute.model.json_text import to_json
from elute.monitoring.site.schema import APPLICATION_ID, FORMAT_VERSION

BUSY_TIMEOUT_S = 30
_READER_CACHE_KIB = 32_000  # at most; each series and level visits the same pages of `point`


def build_sidecar_path(db: Path, suffix: str) -> Path:
    """Return the path of a working file next to `db`, with symbolic links resolved."""
    resolved_path = db.resolve()
    return resolved_path.with_name(f"{resolved_path.name}-{suffix}")


class Site:
    """An open site database."""

    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        self.path = path
        self._db = db

    def execute(self, statement: str, *values: Any) -> sqlite3.Cursor:
        return self._db.execute(statement, values)

    def query_value(self, statement: str, *values: Any) -> Any:
        """Return the first column of the first row, or None if there is no row."""
        rows = self.execute(statement, *values).fetchall()
        return rows[0][0] if rows else None

    def get_metadata(self, name: str, default: Any = None) -> Any:
        """Return the value of `name` in the `fact` table, or `default` if it is absent."""
        text = self.query_value("SELECT json FROM fact WHERE name = ?", name)
        return default if text is None else json.loads(text)

    def set_metadata(self, name: str, value: Any) -> None:
        """Store `value` as JSON under `name` in the `fact` table."""
        self.execute("INSERT OR REPLACE INTO fact VALUES (?, ?)", name, to_json(value))

    def get_sidecar_path(self, suffix: str) -> Path:
        return build_sidecar_path(self.path, suffix)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.execute("BEGIN IMMEDIATE")
        with self._db:
            yield
        self.execute(
            "PRAGMA wal_checkpoint(PASSIVE)"
        ).fetchall()  # so that the main file is complete


def compress_json(value: Any) -> bytes:
    return zlib.compress(to_json(value, compact=True).encode())


def decompress_json(data: bytes) -> Any:
    return parse_json(zlib.decompress(data))


def parse_json(text: str | bytes) -> Any:
    try:
        return from_json(text)  # twice as fast as the standard library
    except ValueError:  # it rejects the lone surrogates of an undecodable file name
        return json.loads(text)


@contextmanager
def open_for_reading(path: PathLike) -> Iterator[Site]:
    """Yield a read-only snapshot of the site at `path`, which concurrent writes do not change."""
    path = Path(path)
    check_site_exists(path)
    with translate_errors(path), closing(_connect_reader(path)) as db:
        site = Site(path, db)
        site.execute("PRAGMA query_only = ON")
        site.execute(f"PRAGMA cache_size = -{_READER_CACHE_KIB}")
        site.execute("BEGIN")
        if is_new_site(site):
            raise InputError(
                f"{path} is empty. Add cycles with `elute monitor`, `elute sync` or `elute import`."
            )
        yield site


def check_site_exists(path: Path) -> None:
    try:
        if not path.is_file():
            raise InputError(f"there is no site database {path}. Check the path.")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None


def _connect_reader(path: Path) -> sqlite3.Connection:
    # Mode "rw" removes the write-ahead log on closing, and falls back to read-only.
    db = sqlite3.connect(
        f"{format_sqlite_uri(path)}?mode=rw",
        timeout=BUSY_TIMEOUT_S,
        uri=True,
        isolation_level=None,
    )
    try:
        db.execute("PRAGMA user_version")
    except sqlite3.Error as error:
        db.close()
        if (
            not isinstance(error, sqlite3.OperationalError)
            or Path(f"{path.resolve()}-wal").exists()
        ):
            raise
        # If no write-ahead log can be created in the directory, there can be no writer either.
        return sqlite3.connect(
            f"{format_sqlite_uri(path)}?immutable=1", uri=True, isolation_level=None
        )
    return db


def is_new_site(site: Site) -> bool:
    """Return True if the database is empty. Raise InputError if it is not a supported site."""
    application_id = site.query_value("PRAGMA application_id")
    if not application_id and not site.query_value("SELECT count(*) FROM sqlite_master"):
        if site.path.stat().st_size == 1:  # SQLite takes any one byte for an empty database
            raise InputError(f"{site.path} is not a site database. Check the path.")
        return True
    if application_id != APPLICATION_ID:
        raise InputError(
            f"{site.path} is not a site database. If it is a run, `elute analyze` reads it, and "
            "`elute import` adds it to a site."
        )
    if (version := site.query_value("PRAGMA user_version")) > FORMAT_VERSION:
        raise InputError(f"{site.path} is in site format {version}. Update Elute to open it.")
    return False


@contextmanager
def translate_errors(path: Path | str) -> Iterator[None]:
    """Convert SQLite and zlib errors into errors that name `path` and a remedy."""
    try:
        yield
    except sqlite3.OperationalError as error:
        raise EluteError(
            f"cannot use {path}: {error}. Check the free disk space, and the write permissions "
            "of the file and its directory."
        ) from None
    except (sqlite3.DatabaseError, zlib.error) as error:
        raise InputError(
            f"{path} is not a site database, or is damaged ({error}). Check the path, or restore "
            "it from a backup."
        ) from None
