"""Groups the warnings of a batch, so that a repeated one is printed once with a count."""

import re
from collections.abc import Iterator, Sequence

lazy from elute.model.result import Result

_MAX_LISTED_FILES = 3
# A list of retention times, as `format_times` writes it; a window; or the range of an area.
_RUN_VALUES = re.compile(
    r"\bat -?[\d.]+ s(, -?[\d.]+ s)*( and \d+ more)?"
    r"|between [\d.]+ and [\d.]+ s"
    r"|could be -?\d+% to -?\d+%"
)


def summarize_batch_warnings(results: Sequence[Result]) -> Iterator[str]:
    """Yield one line for each distinct warning of `results`, naming the files that have it.

    Warnings that differ only in their times or area ranges count as the same.
    """
    warnings_by_pattern: dict[str, list[tuple[str, str]]] = {}
    for result in results:
        for warning in result.warnings:
            pattern = _RUN_VALUES.sub("", warning)
            warnings_by_pattern.setdefault(pattern, []).append((str(result.trace.file), warning))
    for occurrences in warnings_by_pattern.values():
        files = list(dict.fromkeys(file for file, _ in occurrences))
        if len(files) == 1:
            yield from (f"{file}: {warning}" for file, warning in dict.fromkeys(occurrences))
            continue
        file_list = ", ".join(files[:_MAX_LISTED_FILES])
        if len(files) > _MAX_LISTED_FILES:
            file_list += f" and {len(files) - _MAX_LISTED_FILES} more"
        first_warning = occurrences[0][1]
        line = f"{len(files)} of {len(results)} runs ({file_list}): {first_warning}"
        if any(warning != first_warning for _, warning in occurrences):
            line += " These values are from the first run; --out or --json lists those of each."
        yield line
