"""Finds unnamed peaks that recur across cycles."""

from array import array
from collections import Counter, defaultdict
from functools import cache, partial
from statistics import median
from string import ascii_uppercase
from typing import TypedDict

import numpy as np

from elute.model.trace import Floats
from elute.model.units import format_area_unit
from elute.monitoring.site.cycles import BOARD, COMPLETE, SAMPLE
from elute.monitoring.site.database import Site
from elute.monitoring.site.periods import Period
from elute.monitoring.site.processings import load_rules
from elute.monitoring.site.result_summaries import ChannelSummary, get_peak_number, iter_summaries
from elute.monitoring.site.rules import MonitoredCompound
from elute.monitoring.site.selection import SiteSelection
from elute.monitoring.site.site_clock import ROUNDING_S

_RT_TOLERANCE_FRACTION = 0.01  # either way; or half the peak's width, if that is larger
_MIN_AREA_TO_SD_RATIO = 5
_MIN_CYCLE_COUNT = 3
_MIN_CYCLE_FRACTION = 0.01  # in the group where the peak is most frequent
_MAX_UNKNOWN_COUNT = len(ascii_uppercase)
_MAX_SEARCHED_CYCLE_COUNT = 12_000  # of more, a random sample is searched
_MIN_SEARCHED_GROUP_CYCLE_COUNT = 1000
_ARTIFACT_FLAGS = frozenset({"ghost", "negative", "wrapped", "spike"})
_RT_S, _TOLERANCE_S, _AREA, _CYCLE, _GROUP = _COLUMNS = range(5)
_CYCLE_TYPE = np.dtype(
    [("id", np.intp), ("time_s", float), ("place", object), ("processing", object)]
)

GroupKey = tuple[str, str, str]  # place, period and unit of area


class UnknownOccurrence(TypedDict):
    """How often an unknown peak occurs at one place in one period."""

    place: str
    period: str
    cycles: int  # that have the peak
    of_cycles: int
    unit: str
    median_area: float | None


class _Cluster(TypedDict):
    rt_s: float
    cycles: int  # that have the peak
    of_cycles: int
    seen: list[UnknownOccurrence]


class UnknownPeak(_Cluster):
    name: str  # a letter
    channel: str | None


class UnknownPeakCollector:
    """Collects the unnamed peaks of one channel, and clusters them by retention time."""

    def __init__(self) -> None:
        self._rows = array("d")  # a flattened table of _COLUMNS
        self._group_indices: dict[GroupKey, int] = {}
        self._cycle_counts: Counter[int] = Counter()  # by group index
        self._total_cycle_count = 0

    def add_cycle(
        self, channel: ChannelSummary, compounds: list[MonitoredCompound], place: str, period: str
    ) -> None:
        """Add the unnamed peaks of `channel`, corrected for the retention drift of `compounds`."""
        key = (place, period, format_area_unit(channel["signal_unit"]))
        group_index = self._group_indices.setdefault(key, len(self._group_indices))
        self._cycle_counts[group_index] += 1
        self._total_cycle_count += 1
        unnamed_peaks = [
            peak
            for peak in channel["peaks"]
            if not peak["name"] and _ARTIFACT_FLAGS.isdisjoint(peak["flags"])
        ]
        if not unnamed_peaks:
            return
        nominal_rt_s = {compound.name: compound.rt_s for compound in compounds}
        rt_ratios = [
            nominal_rt_s[name] / rt_s
            for peak in channel["peaks"]
            if (name := peak["name"] or "") in nominal_rt_s
            and (rt_s := get_peak_number(peak, "rt_s")) > 0
        ]
        rt_scale = median(rt_ratios or [1])
        for peak in unnamed_peaks:
            area = get_peak_number(peak, "area")
            if area > _MIN_AREA_TO_SD_RATIO * get_peak_number(peak, "area_sd"):
                rt_s = get_peak_number(peak, "rt_s")
                tolerance_s = max(
                    _RT_TOLERANCE_FRACTION * abs(rt_s), get_peak_number(peak, "width_s") / 2
                )
                row = (rt_s * rt_scale, tolerance_s, area, self._total_cycle_count, group_index)
                self._rows.extend(row)

    def find_recurring_peaks(self, channel_name: str | None) -> list[UnknownPeak]:
        """Return the 26 most frequent peaks at most, lettered in order of elution."""
        rows = np.array(self._rows).reshape(-1, len(_COLUMNS))
        rows = rows[rows[:, _RT_S].argsort()]
        summaries = []
        for _ in range(4 * _MAX_UNKNOWN_COUNT):
            rt_s = rows[:, _RT_S]
            tolerance_s = rows[:, _TOLERANCE_S]
            starts = rt_s.searchsorted(rt_s - tolerance_s)
            ends = rt_s.searchsorted(rt_s + tolerance_s, "right")
            if not rt_s.size or (ends - starts).max() < _MIN_CYCLE_COUNT:
                break
            densest_index = (ends - starts).argmax()
            candidates = rows[starts[densest_index] : ends[densest_index]]
            # Take each cycle's largest peak. Other peaks in the window remain for a later cluster.
            by_area = np.argsort(-candidates[:, _AREA])
            member_indices = by_area[np.unique(candidates[by_area, _CYCLE], return_index=True)[1]]
            if summary := self._summarize_cluster(candidates[member_indices]):
                summaries.append(summary)
            rows = np.delete(rows, starts[densest_index] + member_indices, axis=0)
        summaries = sorted(summaries, key=lambda summary: -summary["cycles"])[:_MAX_UNKNOWN_COUNT]
        summaries.sort(key=lambda summary: summary["rt_s"])
        return [
            {"name": letter, **summary, "channel": channel_name}
            for letter, summary in zip(ascii_uppercase, summaries, strict=False)
        ]

    def _summarize_cluster(self, members: Floats) -> _Cluster | None:
        """Return the JSON summary of the rows `members`, or None if the peak is too rare."""
        areas = defaultdict(list)
        for area, group_index in members[:, [_AREA, _GROUP]].tolist():
            areas[int(group_index)].append(area)
        max_fraction = max(len(areas[index]) / self._cycle_counts[index] for index in areas)
        if len(members) < _MIN_CYCLE_COUNT or max_fraction < _MIN_CYCLE_FRACTION:
            return None
        return {
            "rt_s": float(np.median(members[:, _RT_S])),
            "cycles": len(members),
            "of_cycles": self._total_cycle_count,
            "seen": [
                {
                    "place": place,
                    "period": period,
                    "cycles": len(areas[index]),
                    "of_cycles": self._cycle_counts[index],
                    "unit": unit,
                    "median_area": median(areas[index]) if areas[index] else None,
                }
                for (place, period, unit), index in self._group_indices.items()
            ],
        }


def _select_searched_cycles(
    selection: SiteSelection, site: Site, periods: list[Period]
) -> dict[int, tuple[str, str, int]]:
    """Return the place, period and processing of each sample to search, by the cycle's id.

    They are in order of time. A deployed board's cycles have no unnamed peaks, and are skipped.
    """
    rows = site.execute(
        "SELECT id, time_s, place, processing FROM cycle "
        f"WHERE status = ? AND kind = ? AND source != ? AND {selection.clause}",
        *(COMPLETE, SAMPLE, BOARD, *selection.clause_values),
    )
    cycles = np.fromiter(rows, _CYCLE_TYPE)
    starts_s = [period.start_s - ROUNDING_S for period in periods]
    period_indices = np.searchsorted(starts_s, cycles["time_s"], "right") - 1
    groups = defaultdict(list)
    for index, group_key in enumerate(zip(cycles["place"], period_indices.tolist(), strict=True)):
        groups[group_key].append(index)
    rng = np.random.default_rng(0)
    searched_indices: list[int] = []
    for group in groups.values():
        max_count = max(
            _MIN_SEARCHED_GROUP_CYCLE_COUNT, _MAX_SEARCHED_CYCLE_COUNT * len(group) // cycles.size
        )
        searched_indices += rng.permutation(group)[:max_count].tolist()
    indices = np.array(searched_indices, np.intp)
    indices = indices[np.lexsort((cycles["id"][indices], cycles["time_s"][indices]))]
    return {
        cycle_id: (place, periods[period_index].name, processing)
        for (cycle_id, _, place, processing), period_index in zip(
            cycles[indices].tolist(), period_indices[indices].tolist(), strict=True
        )
    }


def find_unknown_peaks(selection: SiteSelection, periods: list[Period]) -> list[UnknownPeak]:
    """Return the unnamed peaks that recur in the samples of `selection`."""
    collectors: dict[str | None, UnknownPeakCollector] = defaultdict(UnknownPeakCollector)
    for site in selection.sites:
        searched_cycles = _select_searched_cycles(selection, site, periods)
        get_rules = cache(partial(load_rules, site))
        for cycle_id, result in iter_summaries(site, list(searched_cycles)):
            place, period_name, processing = searched_cycles[cycle_id]
            rules = get_rules(processing)
            for channel in (result, *result.get("other_channels", ())):
                name = channel["channel"]
                collector = collectors[name if len(rules.channels) > 1 else ""]
                collector.add_cycle(channel, rules.list_compounds(name), place, period_name)
    return [
        peak
        for channel_name, collector in collectors.items()
        for peak in collector.find_recurring_peaks(channel_name or None)
    ]
