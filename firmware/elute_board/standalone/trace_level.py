"""Finds a buried peak, or else an upper limit, for each window with no integrated peak.

A buried peak is too small to integrate, but a matched filter detects it.
"""

from elute_board.standalone.matched_filter import Match, Search
from elute_board.standalone.recording import LEVEL_SCALE
from elute_shared import records
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from elute_board.standalone.recording import Recording

_FWHM_SIGMAS = const(2.355)  # standard deviations in the width at half height
# Defaults for values that the plan omits.
_FALSE_PEAKS = const(0.001)  # allowed false detections per run
_DEFAULT_SCALES = const(4)  # the number of widths to try, each twice the previous one


def find_buried(
    recording: "Recording",
    plan: "dict[str, Any]",
    times_s: "dict[int, float]",
    peak_ranges: "list[tuple[int, int]]",
    feed: "Callable[[], None]",
) -> "dict[int, list[Any]]":
    """Return a peak record for each window index in `times_s`, which holds the expected times.

    `peak_ranges` holds the limits of integrated peaks, and `feed` feeds the watchdog. Weak peaks
    inflate the noise estimate, so a likely one is searched for again with the others subtracted.
    """
    entries: dict[int, list[Any]] = {}
    likely: dict[int, Match] = {}
    to_repeat = set()
    false_peaks = plan.get("false_peaks", _FALSE_PEAKS) / len(plan["windows"])
    for window_index in sorted(times_s) * 2:  # the second pass only repeats likely peaks
        window = plan["windows"][window_index]
        first, last = (
            recording.get_position(times_s[window_index] + offset_s)
            for offset_s in window["span_s"]
        )
        others = [
            match
            for other_index, match in likely.items()
            if plan["windows"][other_index]["sign"] == window["sign"]
            and other_index != window_index
            if not first <= match.position <= last
        ]
        if window_index not in entries or (others and window_index in to_repeat):
            feed()
            recording.sign = window["sign"]
            sigma = window["width_s"] / _FWHM_SIGMAS / recording.step_s
            search = Search(
                recording,
                (first, last),
                sigma,
                window.get("scales", _DEFAULT_SCALES),
                plan["quantum"] * LEVEL_SCALE,
                peak_ranges,
                others,
                false_peaks,
            )
            entries[window_index] = _make_entry(
                recording, search, window["reference"], plan["duration_s"]
            )
            likely.pop(window_index, None)
            if match := search.detected or search.likely:
                likely[window_index] = match
            if search.likely:
                to_repeat.add(window_index)
    return entries


def _make_entry(
    recording: "Recording", search: Search, is_reference: bool, duration_s: float
) -> "list[Any]":
    # Return the record fields for `search`. A buried reference peak is reported as absent, because
    # no window was shifted by it.
    entry = list(records.ABSENT)
    match = search.detected
    area_scale = recording.step_s / LEVEL_SCALE
    if search.is_covered:
        entry[0] = records.FUSED
    elif match and not is_reference:
        positions = (
            match.position,
            match.position - 3 * match.sigma,
            match.position + 3 * match.sigma,
        )
        entry[:5] = [records.FOUND] + recording.to_fractions(
            positions, _FWHM_SIGMAS * match.sigma, duration_s
        )
        entry[records.AREA : records.AREA + 2] = [match.area * area_scale, match.sd * area_scale]
    elif not search.upper_limit:  # the run ends within the window
        entry[0] = records.TRUNCATED
    else:
        entry[records.MAX_AREA] = max(search.upper_limit, match.area if match else 0) * area_scale
    return entry
