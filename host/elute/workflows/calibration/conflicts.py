"""Refuses rows that give one compound conflicting units or retention times."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median_low

from elute.model.errors import InputError
from elute.model.result import Peak, Result
from elute.model.units import is_same_unit
from elute.workflows.calibration.standard_amount import StandardAmount

# The drift from the median retention time that is accepted: twice a compound's default window.
_MAX_DRIFT_FRACTION = 0.1
_MAX_DRIFT_FLOOR_S = 2.0
_MIN_HEIGHT_FRACTION = 0.02  # of a compound's peak, for another peak to be confused with it


def check_entries(entries: Sequence[StandardAmount]) -> None:
    """Check each compound on each channel, as two detectors may be on different columns."""
    groups: dict[tuple[str, str], list[StandardAmount]] = {}
    for entry in entries:
        groups.setdefault((entry.compound.casefold(), entry.channel.casefold()), []).append(entry)
    for group in groups.values():
        check_same_unit(group)
        check_retention_times(group)


def check_same_unit(group: Sequence[StandardAmount]) -> None:
    """Raise InputError if the amounts in `group`, which are of one compound, differ in unit."""
    entries_with_unit = [entry for entry in group if entry.unit]
    for entry in entries_with_unit:
        if not is_same_unit(entry.unit, entries_with_unit[0].unit):
            raise InputError(
                f"mixed units: {entry.compound} is in {entries_with_unit[0].unit} for "
                f"{entries_with_unit[0].location}, and in {entry.unit} for {entry.location}. "
                "Enter all its amounts in one unit."
            )


def check_retention_times(group: Sequence[StandardAmount]) -> None:
    times_s = {entry: entry.rt_s for entry in group if entry.rt_s}
    if not times_s:
        return
    median_rt_s = median_low(times_s.values())
    max_drift_s = max(_MAX_DRIFT_FRACTION * median_rt_s, _MAX_DRIFT_FLOOR_S)
    outliers = [entry for entry, rt_s in times_s.items() if abs(rt_s - median_rt_s) > max_drift_s]
    if outliers:
        typical = [entry for entry, rt_s in times_s.items() if rt_s == median_rt_s]
        raise _build_conflict_error(
            [*outliers[:5], *typical[:3]],
            f"The difference exceeds the drift limit of {_MAX_DRIFT_FRACTION:.0%}",
        )


def check_same_peak(
    entry_peaks: Sequence[tuple[StandardAmount, Peak]], results: Mapping[Path, Result]
) -> None:
    """Refuse typed times that select different peaks, however close those are.

    Drift moves a run's peaks together. If two runs each have a second peak at the time of the
    other's selected peak, then they have the same pair of peaks, and a different one was selected.
    """
    pairs_with_rt = sorted(
        (pair for pair in entry_peaks if pair[0].rt_s), key=lambda pair: pair[1].rt_s
    )
    if not pairs_with_rt:
        return
    median_entry, median_peak = pairs_with_rt[len(pairs_with_rt) // 2]
    for entry, peak in pairs_with_rt:
        if (
            entry.rt_s != median_entry.rt_s
            and _has_other_peak(results[entry.file], peak, median_peak.rt_s)
            and _has_other_peak(results[median_entry.file], median_peak, peak.rt_s)
        ):
            raise _build_conflict_error(
                [entry, median_entry],
                "Both runs have a peak at each time, so these are different peaks",
            )


def _has_other_peak(result: Result, selected: Peak, rt_s: float) -> bool:
    """Return True if a peak other than `selected` lies at `rt_s`, within half its width."""
    nearest = min(result.peaks, key=lambda peak: abs(peak.rt_s - rt_s))
    width_s = nearest.width_s or (nearest.end_s - nearest.start_s) / 3
    return (
        nearest is not selected
        and abs(nearest.rt_s - rt_s) < width_s / 2
        and nearest.height / selected.height > _MIN_HEIGHT_FRACTION
    )


def _build_conflict_error(entries: Sequence[StandardAmount], reason: str) -> InputError:
    times = ", ".join(f"{entry.rt_s:g} s for {entry.location}" for entry in entries)
    return InputError(
        f"conflicting retention times: {entries[0].compound} is at {times}. {reason}. Correct "
        "rt_s or the compound's name, or enter rt_s in one row only."
    )
