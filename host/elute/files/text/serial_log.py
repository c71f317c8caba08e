"""Turns a serial logger's text into a plain table: NUL bytes, and `label:value` lines."""

import re
from collections import Counter
from typing import NamedTuple

from elute.files.text.clock import is_clock
from elute.files.text.labels import is_signal_unit, normalize_time_unit
from elute.model.errors import InputError
from elute.model.warnings import Code, CodedWarning

_PAIR = re.compile(
    r"[\s,;|>]*+([^\W\d][^:=,;|\t]{0,40}?) *[:=]\s*"
    r"([-+]?(?:\d+(?::\d\d){0,2}(?:[.,]\d+)?(?:[eE][-+]?\d+)?|\.\d+|(?i:nan|inf|ovf)\b))"
    r"(?: ?([^\W\d_]+)(?=\s*(?:[,;|\t]|$)))?"
)
_STAMP_END = " -> "  # after the time stamp of Arduino's serial monitor
_SAMPLE_CHARACTERS = 1 << 15
_SAMPLE_LINE_COUNT = 30
_MAX_LINE_CHARACTERS = 2000
_MIN_LABEL_FRACTION = 0.02  # of the lines: a rarer label is a damaged one, or a setting


class LabelledTable(NamedTuple):
    text: str  # tab-separated values, each row on its original line
    labels: list[str]
    warnings: list[CodedWarning]


def format_line_numbers(line_numbers: list[int]) -> str:
    """Return the first five of `line_numbers`, for a message."""
    listed = ", ".join(map(str, line_numbers[:5]))
    return f"{listed}, ..." if line_numbers[5:] else listed


def remove_nul_bytes(text: str) -> tuple[str, list[CodedWarning]]:
    """Return `text` without NUL characters, and with the lines that they interrupt left empty.

    NULs stand where a power cut lost text, so the digits beside them may be part of a number.
    """
    text = text.rstrip("\0")
    if "\0" not in text:
        return text, []
    lines = text.split("\n")
    indices = [index for index, line in enumerate(lines) if "\0" in line]
    are_terminators = len(indices) > len(lines) / 2
    skipped_lines = []
    for index in indices:
        line = lines[index].strip("\0")
        is_heading = re.fullmatch(r"[^\W\d][^:=]*", line) and not re.search(r"[,;\t]-?\d", line)
        is_intact = are_terminators or is_heading
        if "\0" in line or not is_intact:
            line = ""
            skipped_lines.append(index + 1)
        lines[index] = line
    if not skipped_lines:
        return "\n".join(lines), []
    warning = Code.TABLE_PART_UNUSED(
        f"Line {format_line_numbers(skipped_lines)} has NUL bytes, as after a power cut, and was "
        "skipped."
    )
    return "\n".join(lines), [warning]


def parse_labelled_values(text: str) -> LabelledTable | None:
    """Return `text` as a table with a column for each label, or None unless it is `label:value`."""
    sample = text[:_SAMPLE_CHARACTERS].split("\n")
    sample = [line for line in sample if line.strip()][-_SAMPLE_LINE_COUNT:]
    if sum(bool(_parse_pairs(line)) for line in sample) <= len(sample) / 2:
        return None
    lines = text.split("\n")
    counts = Counter(label for line in lines for label in _parse_pairs(line))
    min_count = max(3, _MIN_LABEL_FRACTION * counts.total() / len(counts))
    labels = [label for label, count in counts.items() if count >= min_count]
    if len(labels) < 2 or max(counts.values()) < sum(map(bool, lines)) / 4:
        return None
    names = Counter(label.partition(" (")[0] for label in counts if label.endswith(")"))
    for label in labels:
        if names[name := label.partition(" (")[0]] > 1:
            raise InputError(f"its values of {name!r} are in several units. Use one unit.")

    skipped_lines = []
    has_started = False
    for index, line in enumerate(lines):
        pairs = _parse_pairs(line)
        if pairs and pairs.keys() <= set(labels):
            lines[index] = "\t".join(pairs.get(label, "") for label in labels)
            has_started = True
        elif has_started and line.strip():
            lines[index] = ""
            skipped_lines.append(index + 1)
        else:
            lines[index] = line.replace("\t", " ")
    warnings = []
    if skipped_lines:
        listed = format_line_numbers(skipped_lines)
        warnings.append(
            Code.TABLE_PART_UNUSED(f"Line {listed} is not a data point, and was skipped.")
        )
    return LabelledTable("\n".join(lines), labels, warnings)


def _parse_pairs(line: str) -> dict[str, str]:
    """Return the values of `line` by label. It is empty unless the line holds only such pairs."""
    if len(line) > _MAX_LINE_CHARACTERS:
        return {}
    pairs = {}
    stamp, _, rest = line.partition(_STAMP_END)
    if rest and is_clock(stamp):
        pairs["timestamp"] = stamp
        line = rest
    line = line.rstrip(" \t,;|")
    position = 0
    while position < len(line):
        if not (match := _PAIR.match(line, position)):
            return {}
        label, value, unit = match.groups()
        if unit and not (is_signal_unit(unit) or normalize_time_unit(unit)):
            return {}
        if unit:
            label = f"{label} ({unit})"
        if label in pairs:  # a line ending was lost
            return {}
        pairs[label] = "nan" if value.lstrip("+-").isalpha() else value
        position = match.end()
    return pairs
