"""Finds the method, sample table and calibration that lie in a project's directory."""

import json
import os
from contextlib import suppress
from pathlib import Path

from elute.files.access import read_bytes
from elute.model.errors import InputError
from elute.model.method import Method
lazy from elute.files.native.toml_file import load_method, read_toml_text

METHOD_NAME = "method.toml"
TABLE_NAME = "samples.csv"
CALIBRATION_NAME = "calibration.json"
_RESULTS_SUFFIX = "-results"
_TABLE_STEMS = ("samples", "sequence")  # `elute init` writes the second
_TABLE_SUFFIXES = (".csv", ".xlsx")
_MAX_CALIBRATION_MB = 200
_MAX_TABLE_MB = 10


def find_method_path(directory: Path) -> Path:
    """Return method.toml, or else the only method in `directory`. The file may not exist."""
    default_path = directory / METHOD_NAME
    if os.path.lexists(default_path):
        return default_path
    paths = list_method_paths(directory)
    return paths[0] if len(paths) == 1 else default_path


def list_method_paths(directory: Path) -> list[Path]:
    """Return the TOML files in `directory` that are valid methods, or have compounds."""
    paths = []
    for path in sorted(directory.glob("[!.]*.toml")):
        with suppress(InputError):
            # An invalid method is listed too, so that its error is shown.
            if "[[compound]]" not in read_toml_text(path, Method):
                load_method(path)
            paths.append(path)
    return paths


def find_table_path(directory: Path) -> Path:
    """Return the sample table of `directory`, which may not exist.

    A table is recognised by its name, or by the output directory that `elute sequence` made for
    it. Its content is no evidence: exported results have the same columns.
    """
    stems = [
        path.name.removesuffix(_RESULTS_SUFFIX) for path in directory.glob(f"*{_RESULTS_SUFFIX}")
    ]
    candidates = (
        directory / f"{stem}{suffix}"
        for stem in (*_TABLE_STEMS, *(stems if len(stems) == 1 else ()))
        for suffix in _TABLE_SUFFIXES
    )
    return next(filter(os.path.isfile, candidates), directory / TABLE_NAME)


def has_project_files(directory: Path) -> bool:
    """Return True if `directory` has a method or a sample table."""
    return find_method_path(directory).exists() or find_table_path(directory).exists()


def get_results_directory(table_path: Path) -> Path:
    """Return the directory that holds the runs recorded for the table `table_path`."""
    return table_path.with_name(f"{table_path.stem}{_RESULTS_SUFFIX}")


def find_independent_calibration(table_path: Path) -> Path | None:
    """Return the calibration.json beside `table_path`, unless it was derived from that table.

    A derived calibration is an output only, as it may be older than the table.
    """
    path = table_path.with_name(CALIBRATION_NAME)
    if not os.path.lexists(path) or is_derived_from(path, table_path):
        return None
    return path


def is_derived_from(calibration_path: Path, table_path: Path) -> bool:
    """Return True if the calibration names `table_path`, and a standard in that table or directory.

    The second condition distinguishes a calibration that was copied from another project.
    """
    with suppress(InputError, ValueError, LookupError, TypeError, RecursionError):
        fields = json.loads(read_bytes(calibration_path, _MAX_CALIBRATION_MB, as_input=False))
        if fields["table"]["file"] != table_path.name:
            return False
        names = {Path(source["file"]).name for source in fields["sources"]}
        table_text = read_bytes(table_path, _MAX_TABLE_MB, as_input=False).decode(errors="replace")
        return any(name in table_text for name in names) or any(
            path.name in names for path in table_path.parent.rglob("*")
        )
    return False
