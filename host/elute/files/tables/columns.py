"""Declares the columns of user tables, and matches headings to them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from elute.model.names import make_name_key
from elute.model.units import find_conversion_factor, normalize_unit

_WORD_SEPARATOR = r"[\s_()\[\]#.-]*"
_DELIMITED_UNIT_SUFFIX = re.compile(
    r"\.?[\s_,]*(?:[(\[]([^;|\t]*)[)\]]|/ *([^\s;|]+)|in +([^\s;|]+))"
)
_BARE_UNIT_SUFFIX = re.compile(r"\.?[\s_,-]+(.+)")
BARE_UNIT = r"(?i:[uµμcmnp]?(?:[gmlns]|mol)(?:/(?:[uµμmdk]?[lg]|s|min))?|pp[mbt]|%)"
_UNIT_ALIASES = {
    "sec": "s",
    "secs": "s",
    "seconds": "s",
    "mins": "min",
    "minutes": "min",
    "°c": "c",
}
_RATIO_UNITS = ("", "1", "x", "×", "fold", "1:x", "1:n", "n")
_TO_CELSIUS = {"c": (1.0, 0.0), "k": (1.0, -273.15), "f": (5 / 9, -160 / 9)}


@dataclass(frozen=True)
class ColumnSpec:
    """The declaration of a column.

    `ColumnSpec("rt_s", unit="s")` matches `rt_s`, `RT (min)` or a synonym, and gives seconds.
    """

    key: str
    synonyms: tuple[str, ...] = ()
    unit: str | None = None  # the unit that values are converted to; the suffix of `key`
    is_unit_optional: bool = False  # a heading with no unit is then in `unit`
    has_any_unit: bool = False  # the heading's unit is kept, without conversion
    is_ratio: bool = False  # dimensionless: bracketed text such as `log` is not a valid unit
    is_text: bool = False
    choices: tuple[str, ...] = ()  # valid values, which distinguish a data row from a note

    @property
    def names(self) -> tuple[str, ...]:
        return self.key.rpartition("_")[0] if self.unit else self.key, *self.synonyms

    def get_conversion(self, unit: str) -> tuple[float, float] | None:
        """Return the scale and offset that convert from `unit`, or None if it is not accepted."""
        if self.is_ratio and unit.lower() not in _RATIO_UNITS:
            return None
        if not self.unit:
            return (1.0, 0.0) if self.has_any_unit or "%" not in unit else None
        if self.is_unit_optional and not unit:
            return 1.0, 0.0
        symbol = _UNIT_ALIASES.get(normalize_unit(unit).lower(), normalize_unit(unit))
        if self.unit == "°C":
            return _TO_CELSIUS.get(symbol.lower().strip("°"))
        scale = find_conversion_factor(symbol, self.unit) or find_conversion_factor(
            symbol.lower(), self.unit, ignore_case=True
        )
        return (scale, 0.0) if scale else None


def declare_text_column(key: str, *synonyms: str, choices: tuple[str, ...] = ()) -> ColumnSpec:
    """Return a text column headed `key` or one of `synonyms`, with the valid values `choices`."""
    return ColumnSpec(key, synonyms, is_text=True, choices=choices)


FILE = declare_text_column("file", "file_name", "data_file", "path")
COMPOUND = declare_text_column("compound", "compound_name", "analyte", "component")
UNIT = declare_text_column("unit", "units")
AMOUNT = ColumnSpec("amount", ("concentration", "conc"), has_any_unit=True)
RT = ColumnSpec("rt_s", ("tr", "t_r", "ret_time", "retention_time", "retention"), unit="s")
INJECTION_VOLUME = ColumnSpec(
    "injection_volume_ul",
    ("injection_vol", "inj_volume", "inj_vol", "injected_volume", "volume_injected", "vol_inj"),
    unit="uL",
    is_unit_optional=True,
)
REMARK_HEADINGS = ("comment", "comments", "note", "notes", "remarks", "vial", "level")


class HeadingMatch(NamedTuple):
    column: ColumnSpec
    unit: str  # as written
    is_synonym: bool


def match_heading(heading: str, columns: Sequence[ColumnSpec]) -> HeadingMatch | None:
    """Return the column of `columns` with the longest name that matches `heading`, or None.

    The unit is not validated: see `ColumnSpec.get_conversion`.
    """
    return _match_heading(heading, tuple(columns))


@lru_cache(maxsize=4096)
def _match_heading(heading: str, columns: tuple[ColumnSpec, ...]) -> HeadingMatch | None:
    candidates = ((name, column) for column in columns for name in column.names)
    for name, column in sorted(candidates, key=lambda pair: -len(pair[0])):
        if name_match := _compile_name_pattern(name).match(heading):
            unit = _parse_unit_suffix(heading[name_match.end() :].strip(":"), column)
            if unit is not None:
                return HeadingMatch(column, unit, name != column.names[0])
    return None


@lru_cache(maxsize=4096)
def _compile_name_pattern(name: str) -> re.Pattern[str]:
    pattern = _WORD_SEPARATOR + _WORD_SEPARATOR.join(map(re.escape, name.split("_")))
    return re.compile(pattern, re.IGNORECASE)


def _parse_unit_suffix(suffix: str, column: ColumnSpec) -> str | None:
    """Return the unit in `suffix`, "" if it is empty, or None if it is not a unit."""
    if not suffix.strip(" _.)]#"):
        return ""
    if bracketed := _DELIMITED_UNIT_SUFFIX.fullmatch(suffix):
        return next(filter(None, bracketed.groups()), "").strip(" -")
    if bare := _BARE_UNIT_SUFFIX.fullmatch(suffix):
        unit = bare[1].replace("_", "/")
        is_generic_unit = column.has_any_unit and re.fullmatch(BARE_UNIT, unit)
        return unit if is_generic_unit or (column.unit and column.get_conversion(unit)) else None
    return None


def is_remark(heading: str) -> bool:
    """Return True if `heading` names a free-text column, which is ignored without a warning."""
    return make_name_key(heading) in REMARK_HEADINGS
