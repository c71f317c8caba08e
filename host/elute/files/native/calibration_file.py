"""Reads and writes calibration files, which are JSON. See docs/reference/stored-files.md."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from elute.files.access import PathLike, read_bytes
from elute.files.output import check_output, write_output
from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.model.json_text import to_json
from elute.model.memo import memoize
from elute.processing.calibration.calibration import FORMAT_VERSION, Calibration, ProfiledCompound

_MAX_MB = 200
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+\d.e,\s]+\]")  # a real newline is never inside a string


def check_calibration_path(path: Path, overwrite: bool) -> None:
    """Raise InputError unless `path` is a .json file that may be written, given `overwrite`."""
    if path.suffix.lower() != ".json":
        raise InputError(f"a calibration is a JSON file. Name it {path.stem}.json.")
    check_output(path, overwrite)


@convert_arguments
def write_calibration(calibration: Calibration, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a calibration to a file.

    Args:
        calibration: A `Calibration`.
        path: A `.json` file.
        overwrite: Replace an existing file.
    """
    path = Path(path)
    check_calibration_path(path, overwrite)
    data = (_format_calibration(calibration) + "\n").encode(errors="replace")
    write_output(path, data, overwrite)
    calibration._set_origin(_format_identifier(path, data))


def _format_calibration(calibration: Calibration) -> str:
    """Return JSON in the current format, whichever format `calibration` was read from."""
    arrays = {
        "internal_standards": list(map(_format_compound, calibration.internal_standards)),
        "compounds": list(map(_format_compound, calibration.compounds)),
        "other_channels": list(map(_format_calibration, calibration.other_channels)),
    }
    fields = calibration.model_copy(update={key: [] for key in arrays}).model_dump(by_alias=True)
    fields["format"] = FORMAT_VERSION
    # As in a method's TOML, which has no null.
    fields["integration"] = calibration.integration.model_dump(by_alias=True, exclude_none=True)
    members = [
        f'"{key}": {_join_items("[", arrays[key], "]") if arrays.get(key) else _format_json(value)}'
        for key, value in fields.items()
    ]
    return _join_items("{", members, "}")


@memoize
def _format_compound(compound: ProfiledCompound) -> str:
    """Return `compound` as JSON. Compounds are most of a file, and usually change one at a time."""
    return _format_json(compound.model_dump(by_alias=True))


def _format_json(value: Any) -> str:
    """Return `value` as indented JSON, with each list of numbers on one line."""
    text = to_json(value, indent=1, as_ascii=False)
    return _LIST_OF_NUMBERS.sub(lambda match: "".join(match[0].split()), text)


def _join_items(opening: str, items: list[str], closing: str) -> str:
    indented_items = ",\n".join(items).replace("\n", "\n ")
    return f"{opening}\n {indented_items}\n{closing}"


@convert_arguments
def load_calibration(path: PathLike) -> Calibration:
    """Read a calibration file.

    Args:
        path: The `.json` file. Its standards' runs are not needed.

    Returns:
        A `Calibration`.
    """
    path = Path(path)
    data = read_bytes(path, _MAX_MB)
    remedy = "Create it with `elute calibrate`."
    try:
        fields = json.loads(data)
    except ValueError, RecursionError:
        raise InputError(f"{path} is not a calibration, or is truncated. {remedy}") from None
    if not isinstance(fields, dict) or not {"format", "compounds"} <= set(fields):
        raise InputError(f"{path} is JSON, but not a calibration. {remedy}")
    if isinstance(fields["format"], int) and fields["format"] > FORMAT_VERSION:
        raise InputError(
            f"{path} is in calibration format {fields['format']}. Update Elute to read it."
        )
    try:
        calibration = Calibration.model_validate(fields)
    except ValidationError as error:
        first_error = error.errors()[0]
        field_path = ".".join(map(str, first_error["loc"]))
        raise InputError(
            f"{path} is damaged ({field_path}: {first_error['msg']}). {remedy}"
        ) from None
    calibration._set_origin(_format_identifier(path, data), str(path.absolute().parent))
    return calibration


def resolve_calibration(calibration: Calibration | PathLike) -> Calibration:
    """Return `calibration`, loading it first if it is a path."""
    return calibration if isinstance(calibration, Calibration) else load_calibration(calibration)


def _format_identifier(path: Path, data: bytes) -> str:
    return f"{path.name} (SHA-256 {hashlib.sha256(data).hexdigest()[:16]})"
