"""Distinguishes a table of peaks from a trace."""

import re

import numpy as np

from elute.files.source import NotATraceError
from elute.files.text.column import BlockColumn, ColumnKind
from elute.model.trace import Floats
from elute.processing.signal.statistics import compute_quantile

AREA_LABEL = re.compile(
    r"(?i)^\W*(peak\W?|rel\w*\W*)?(area|fläche|aire|área|面積|面积|площадь)"
    r"|\barea\W*$|(AU|V|pA|S) ?[*·.] ?(s|min)\b"
)
_PEAK_LABEL = re.compile(r"(?i)\b(peak|height|höhe|amount|compound|component|width|plates)\b")
_BASELINE_CODE = re.compile(r"[BVPHMF]{2}[ A-Z+]{0,3}")  # such as BB, VV or `BB S`
_MAX_PEAK_COUNT = 999


class PeakTableError(NotATraceError):
    """The file is a table of peaks, and not a trace."""


def check_not_peak_table(columns: list[BlockColumn], labels: list[str], axis_index: int) -> None:
    """Raise PeakTableError if the rows are peaks, by `labels` or, lacking those, by the values."""
    times = columns[axis_index].values
    steps = np.abs(np.diff(times[np.isfinite(times)][: _MAX_PEAK_COUNT + 1]))
    is_uneven = steps.size < 5 or _is_spread(steps, 1.5)
    is_short = steps.size < _MAX_PEAK_COUNT
    has_areas = any(map(AREA_LABEL.search, labels)) and (is_uneven or steps.size < 200)
    if has_areas or (is_short and is_uneven and any(map(_PEAK_LABEL.search, labels))):
        raise PeakTableError("it is a table of peaks, not a trace. Export the raw signal instead.")
    if any(labels) or not is_short or columns[axis_index].kind == ColumnKind.CLOCK:
        return
    if any(map(_has_baseline_codes, columns)) or (is_uneven and _has_peak_times(columns, steps)):
        raise PeakTableError(
            "it has no heading, and its rows look like a table of peaks, not a trace. Export the "
            "raw signal instead or, if it is a trace, add the heading `time_s,signal`."
        )


def _has_baseline_codes(column: BlockColumn) -> bool:
    return (
        sum(bool(_BASELINE_CODE.fullmatch(word)) for word in column.words) > len(column.words) / 2
    )


def _has_peak_times(columns: list[BlockColumn], steps: Floats) -> bool:
    """Return True if few uneven `steps` repeat, as a sampling interval would."""
    if steps.size < 5:
        return sum(column.kind == ColumnKind.NUMBERS for column in columns) > 3
    return _is_spread(steps, 2) and np.unique(steps.round(9)).size > 0.6 * steps.size


def _is_spread(steps: Floats, ratio: float) -> bool:
    """Return True if the upper quartile of `steps` exceeds the lower one by more than `ratio`."""
    return compute_quantile(steps, 0.75) > ratio * compute_quantile(steps, 0.25)
