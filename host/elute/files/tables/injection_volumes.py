"""Reads the injection volume column of a standards table or a sequence table."""

import re
from collections.abc import Container

from elute.files.tables.columns import INJECTION_VOLUME
from elute.files.tables.sheet import Sheet
from elute.model.errors import InputError
from elute.model.names import make_name_key

# Headings that the column does not match, though they probably mean it, or possibly do.
_PROBABLE_HEADING = re.compile(r"in[jy].*(vol|size|(?<![a-z])[uμnm]l\b)|vol.*in[jy]|einspritzvol")
_POSSIBLE_HEADING = re.compile(r"(loop )?(vol(ume)?|loop)\W*([uμn]l\W*)?")


def read_injection_volumes_ul(
    sheet: Sheet, blank_indices: Container[int] = (), used_headings: Container[str] = ()
) -> list[float | None]:
    """Return each row's volume, or None for an empty cell. A blank's 0 counts as empty.

    `used_headings` are those that the caller reads as something else, such as a compound.
    """
    for heading in sheet.undeclared_keys:
        if heading not in used_headings:
            _check_unused_heading(sheet, heading)
    volumes_ul = sheet.parse_numbers(INJECTION_VOLUME.key)
    for index, volume_ul in enumerate(volumes_ul):
        cell = sheet.rows[index].get(INJECTION_VOLUME.key, "")
        if volume_ul == 0 and index in blank_indices:
            volumes_ul[index] = None
        elif volume_ul is not None and not 1e-30 < volume_ul < 1e30:
            raise sheet.make_row_error(
                index,
                f"the injection volume is {cell!r}. Write a number above 0, or leave it empty.",
            )
    return volumes_ul


def _check_unused_heading(sheet: Sheet, heading: str) -> None:
    """Refuse a column that would leave amounts uncorrected if it holds the injection volumes."""
    key = make_name_key(heading)
    values = {cell for row in sheet.rows if re.match(r"[.,]?\d", cell := row.get(heading, ""))}
    is_probable = bool(values and _PROBABLE_HEADING.search(key))
    is_possible = bool(
        len(values) > 1
        and _POSSIBLE_HEADING.fullmatch(key)
        and INJECTION_VOLUME.key not in sheet.matches
    )
    if is_probable or is_possible:
        raise InputError(
            f"{sheet.path}: the column {heading!r} may hold injection volumes. If it does, name "
            "it injection_volume_ul, with values in µL. If not, rename it."
        )
