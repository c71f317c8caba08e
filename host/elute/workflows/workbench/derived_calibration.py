"""Keeps a project's calibration file equal to the calibration that its sample table gives."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from elute.files.access import track_inputs
from elute.files.directories import read_file_state
from elute.model.digest import hash_content
from elute.model.errors import EluteError, InputError
from elute.workflows.sequence.project_files import (
    CALIBRATION_NAME,
    find_independent_calibration,
    is_derived_from,
)
from elute.workflows.workbench.tracked_file import is_writable
lazy from elute.files.native.calibration_file import load_calibration, write_calibration
lazy from elute.processing.calibration.calibration import Calibration

# These differ between two fits of the same standards, and are no reason to rewrite the file.
_STAMP_FIELDS = {"created": True, "elute_version": True, "format": True}


class _KnownFile(NamedTuple):
    """A calibration file that was written or verified, and need not be parsed again."""

    path: Path
    table_path: Path
    file_states: object
    content_digest: bytes


class CalibrationWriter:
    """Writes the derived calibration. It never replaces one that another command made."""

    def __init__(self) -> None:
        self._saved: tuple[Calibration, object] | None = None
        self._known_file: _KnownFile | None = None
        self._error = ""

    def save(self, calibration: Calibration, table_path: Path, may_create: bool) -> None:
        """Update the file if it is outdated. A missing one is written only if `may_create`."""
        state = (table_path, calibration.table, may_create)
        if self._saved and self._saved[0] is calibration and self._saved[1] == state:
            return
        self._saved = calibration, state
        self._error = ""
        known_file = self._get_known_file(table_path)
        path = known_file.path if known_file else _select_path(table_path)
        if not (may_create or path.exists()) or not is_writable(path):
            return
        digest = _hash_without_stamps(calibration)
        if known_file and known_file.content_digest == digest:
            return
        if known_file or not _has_content(path, calibration):
            may_overwrite = bool(known_file) or is_derived_from(path, table_path)
            try:
                with track_inputs():
                    write_calibration(_copy_channels(calibration), path, overwrite=may_overwrite)
            except EluteError as error:
                self._error = f"The calibration was not saved: {error}"
                return
        self._known_file = _KnownFile(path, table_path, _read_states(path), digest)

    def list_notices(self, table_path: Path) -> list[str]:
        notices = [self._error] if self._error else []
        known_file = self._get_known_file(table_path)
        path = known_file.path if known_file else _select_path(table_path)
        if path.name != CALIBRATION_NAME:
            notices.append(
                f"{CALIBRATION_NAME} is not from {table_path.name}, so it is neither used nor "
                f"replaced; {path.name} is written instead. Move it away to end this."
            )
        return notices

    def _get_known_file(self, table_path: Path) -> _KnownFile | None:
        """Return the file of the last `save`, unless another program has changed it since."""
        file = self._known_file
        if file and file.table_path == table_path and file.file_states == _read_states(file.path):
            return file
        return None


def _read_states(path: Path) -> object:
    """Return the states of `path` and of the file whose origin decided that `path` is written."""
    return read_file_state(path), read_file_state(path.with_name(CALIBRATION_NAME))


def _copy_channels(calibration: Calibration) -> Calibration:
    """Return a copy of `calibration` for writing, which changes each channel's display name."""
    other_channels = [channel.model_copy() for channel in calibration.other_channels]
    return calibration.model_copy(update={"other_channels": other_channels})


def _hash_without_stamps(calibration: Calibration) -> bytes:
    omitted_names = {*_STAMP_FIELDS, "other_channels"}
    return hash_content(
        [
            [value for name, value in channel if name not in omitted_names]
            for channel in calibration.channels
        ]
    )


def _select_path(table_path: Path) -> Path:
    if find_independent_calibration(table_path):
        return table_path.with_name(f"{table_path.stem}-{CALIBRATION_NAME}")
    return table_path.with_name(CALIBRATION_NAME)


def _has_content(path: Path, calibration: Calibration) -> bool:
    excluded_fields: dict[str, Any] = _STAMP_FIELDS | {"other_channels": {"__all__": _STAMP_FIELDS}}
    with suppress(InputError):
        saved_fields = load_calibration(path).model_dump(exclude=excluded_fields)
        return saved_fields == calibration.model_dump(exclude=excluded_fields)
    return False
