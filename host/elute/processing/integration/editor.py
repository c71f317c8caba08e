"""Operations on an integration plan: force, split, merge, skim, drop and baseline changes."""

from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration.apex_measurement import find_tangent_points
from elute.processing.integration.apexes import Apex
from elute.processing.integration.baseline import compute_taut_string
from elute.processing.integration.plan import PeakPlan, Plan, join_peaks, split_by_drop
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.widths import count_points_above_half
from elute.processing.signal.windows import WindowMeans

MAX_LIMIT_HEIGHT_FRACTION = (
    0.05  # of a peak's height: a limit so far up its flank costs some 8% of its area
)
_MAX_NEGATIVE_AREA_FRACTION = (
    0.05  # of a forced peak's area, lying on the wrong side of its baseline
)
_RIDER_FOOT_FRACTION = 0.02  # of a rider's height


class PlanEditor:
    """Modifies `plan` in place. Positions are sample indices of `signal`."""

    def __init__(self, plan: Plan, signal: Floats, noise: NoiseModel) -> None:
        self.plan = list(plan)
        self._signal = signal
        self._noise = noise

    @cached_property
    def _means(self) -> WindowMeans:
        return WindowMeans.from_values(self._signal)

    def list_covered_peaks(self, first: int, last: int) -> Plan:
        """Return the peaks whose apex is between `first` and `last`."""
        return [peak for peak in self.plan if first <= peak.apex.at <= last]

    def force(self, first: int, last: int) -> bool:
        """Add a peak from `first` to `last`. Return False if its baseline does not fit the
        trace.
        """
        window = 2 * max(1, (last - first) // 20) + 1
        start, end = self._means.compute_means(np.array([first, last], float), window)
        baseline = np.linspace(start, end, last - first + 1)
        sign = 1 if (self._signal[first : last + 1] - baseline).sum() >= 0 else -1
        forced = PeakPlan(
            first,
            last,
            baseline,
            self._find_apex(first, baseline, sign),
            "MM",
            frozenset({"manual"}),
            self._noise.estimate_sd_of_mean(2 * window, first),
            is_raised=True,
            is_drawn=True,
            is_forced=True,
        )
        replaced = [
            peak
            for peak in self.list_covered_peaks(first, last)
            if not peak.is_drawn or (peak.first, peak.last) == (first, last)
        ]
        beneath = [p for p in self.plan if p not in replaced and p.first < last and first < p.last]
        for peak in replaced:
            self.plan.remove(peak)
        for peak in beneath:
            self._replace_peak(peak, peak.mark_edited())
        self.plan.append(forced)
        if self.cuts_trace(forced):
            return False
        noise = self._noise.estimate_sd_of_mean(forced.apex.box(self._noise), first)
        # A rider's limits are rightly on its parent's flank, but then it has its parent's sign.
        for peak in replaced + [lower_peak for lower_peak in beneath if lower_peak.sign != sign]:
            heights = self._compute_smoothed_heights(peak)
            limit_offsets = [
                index - peak.first for index in (first, last) if peak.first <= index <= peak.last
            ]
            if (
                heights[limit_offsets] > max(MAX_LIMIT_HEIGHT_FRACTION * heights.max(), 3 * noise)
            ).any():
                return False
        return True

    def cuts_trace(self, peak: PeakPlan) -> bool:
        """Return True if a significant part of `peak` is on the wrong side of its baseline."""
        heights = self._compute_smoothed_heights(peak)
        noise = max(
            self._noise.estimate_sd_of_mean(peak.apex.box(self._noise), peak.first), peak.level_sd
        )
        return bool(
            -heights.clip(max=0).mean()
            > max(_MAX_NEGATIVE_AREA_FRACTION * heights.clip(0).mean(), 3 * noise)
        )

    def split(self, index: int) -> bool:
        """Split the uppermost peak at `index`. Return False if that is impossible."""
        candidates = [peak for peak in self.plan[::-1] if peak.first <= index <= peak.last]
        is_clear = [
            not p.is_raised
            or self._measure_height(p, index) > _RIDER_FOOT_FRACTION * self._measure_height(p)
            for p in candidates
        ]
        peak = next(compress(candidates, is_clear), candidates[-1] if candidates else None)
        return peak is not None and self.split_peak(peak, index)

    def split_peak(self, peak: PeakPlan, index: int) -> bool:
        """Split `peak` at `index`. Return False if that is impossible.

        Near an existing drop, that drop is moved instead, so that no sliver is made.
        """
        if not peak.first <= index <= peak.last:
            return False
        is_early = index < peak.apex.at
        margin = index - peak.first if is_early else peak.last - index
        neighbour = self._find_neighbours(peak)[not is_early]
        if neighbour and margin < min(peak.apex.width / 2, abs(index - peak.apex.at)):
            sliver, remainder = split_by_drop(peak, index)[:: 1 if is_early else -1]
            self._replace_peak(neighbour, join_peaks(neighbour, sliver).mark_edited())
            self._replace_peak(peak, remainder.mark_edited())
        elif peak.first + 1 < index < peak.last - 1:
            forced_peak = replace(peak.mark_edited("unresolved", "shoulder"), is_forced=True)
            self._replace_peak(peak, *map(self._update_apex, split_by_drop(forced_peak, index)))
        else:
            return False
        return True

    def merge(self, first: int, last: int) -> None:
        """Return each rider in the range to its parent, then join adjacent peaks of the same
        sign.
        """
        for rider in self.list_covered_peaks(first, last):
            parent = None if rider.is_removed else self._find_parent(rider)
            if parent and not parent.is_removed and first <= parent.apex.at <= last:
                self.plan.remove(rider)
                self._replace_peak(parent, parent.mark_edited())
        for is_raised in (False, True):
            peaks = [
                peak for peak in self.list_covered_peaks(first, last) if peak.is_raised == is_raised
            ]
            removed = [p for p in peaks if p.is_removed]
            peaks = [p for p in peaks if not p.is_removed]
            peaks.sort(key=lambda peak: peak.first)
            for index in range(1, len(peaks)):
                pair = peaks[index - 1], peaks[index]
                if pair[0].sign == pair[1].sign and pair[0].last <= pair[1].first:
                    smaller, main = sorted(pair, key=self._measure_height)
                    peaks[index] = join_peaks(main, smaller).mark_edited("shoulder", "unresolved")
                    gap = np.arange(pair[0].last + 1, pair[1].first)  # which must add no area
                    peaks[index].baseline[gap - peaks[index].first] = self._signal[gap]
                    for removed_peak in [
                        p for p in removed if pair[0].first < p.apex.at < pair[1].last
                    ]:
                        self.plan.remove(removed_peak)
                        removed = [p for p in removed if p is not removed_peak]
                    lower, upper = sorted(pair, key=self.plan.index)
                    self.plan.remove(upper)
                    self._replace_peak(lower, peaks[index])

    def skim(self, first: int, last: int) -> None:
        """Separate each peak in the range from a taller fused neighbour by a tangent skim."""
        covered = [peak for peak in self.list_covered_peaks(first, last) if not peak.is_raised]
        pending = [peak.apex for peak in sorted(covered, key=self._measure_height, reverse=True)]
        while apex := next((candidate for candidate in pending if self.skim_peak(candidate)), None):
            pending.remove(apex)  # its parent now reaches further, perhaps to another

    def skim_peak(self, apex: Apex) -> bool:
        """Skim the peak at `apex` off its taller neighbour. Return False if there is no tangent."""
        peak = next(candidate for candidate in self.plan if candidate.apex is apex)
        parent = max(
            filter(None, self._find_neighbours(peak)), key=self._measure_height, default=peak
        )
        if self._measure_height(parent) <= self._measure_height(peak):
            return False
        # A shoulder's tangent touches a little beyond its drop, towards the parent's apex.
        extension = round(min(apex.width, abs(parent.apex.at - apex.at)) / 4)
        combined = join_peaks(parent, peak)
        first = max(combined.first, peak.first - extension * (parent.first < peak.first))
        last = min(combined.last, peak.last + extension * (parent.first > peak.first))
        smooth = self._smooth_signal(peak, first, last)
        if not first < apex.at < last:
            return False
        tangent_start, tangent_end = find_tangent_points(smooth, int(apex.at) - first, apex)
        if tangent_end - tangent_start <= 2:
            return False
        skim = peak.sign * np.linspace(
            smooth[tangent_start], smooth[tangent_end], tangent_end - tangent_start + 1
        )
        rider = replace(
            peak,
            start=first + tangent_start,
            end=first + tangent_end,
            baseline=skim,
            code="TT",
            is_raised=True,
        )
        self.plan.remove(peak)
        self._replace_peak(parent, combined.mark_edited())
        insert_index = sum(
            not candidate.is_raised for candidate in self.plan
        )  # under any riders of its own
        self.plan.insert(insert_index, replace(rider, flags=frozenset({"rider", "manual"})))
        return True

    def drop(self, first: int, last: int) -> None:
        """Replace each rider's skim with a drop, which gives the rider the flank beyond it."""
        for rider in self.list_covered_peaks(first, last):
            self.drop_rider(rider)

    def drop_rider(self, rider: PeakPlan) -> bool:
        """Replace the skim of `rider` with a drop. Return False if that is impossible."""
        parent = self._find_parent(rider)
        if not parent or parent.is_raised or "rider" not in rider.flags:
            return False
        apex = round(rider.apex.at)
        is_on_tail = parent.apex.at < apex
        search_range = (rider.first, apex) if is_on_tail else (apex, rider.last)
        smooth = self._smooth_signal(rider, *search_range)
        valley = search_range[0] + int(smooth.argmin())
        if abs(valley - apex) <= rider.apex.width / 4:
            valley = search_range[not is_on_tail]
        start, end = sorted((parent.apex.at, apex))
        if not max(parent.first + 1, start) < valley < min(parent.last - 1, end):
            return False
        parts = split_by_drop(parent.mark_edited(), valley)
        parent_part, rider_part = parts if is_on_tail else parts[::-1]
        self.plan.remove(rider)
        rider_part = replace(rider_part.mark_edited("unresolved"), apex=rider.apex)
        if self._measure_height(rider_part, valley) >= self._measure_height(rider_part):
            # Without this flag, its apex would be measured at the drop.
            rider_part = replace(rider_part, flags=rider_part.flags | {"shoulder"})
        self._replace_peak(parent, parent_part, rider_part)
        return True

    def valley(self, first: int, last: int) -> None:
        """Raise the baseline to the valleys on either side. A shoulder stays with its parent."""
        clusters: list[Plan] = []
        for peak in sorted(self.list_covered_peaks(first, last), key=lambda peak: peak.first):
            if not peak.is_raised and "V" in peak.code:
                previous = (
                    clusters[-1][-1] if clusters and clusters[-1][-1].last == peak.first else None
                )
                smaller = previous and min(previous, peak, key=self._measure_height)
                if not (smaller and "shoulder" in smaller.flags):
                    clusters.append([])
                clusters[-1].append(peak)
        for cluster in clusters:
            main = max(cluster, key=self._measure_height)
            positions = np.linspace(cluster[0].start, cluster[-1].end, 50)
            upper = main.sign * self._means.compute_means(positions, main.apex.box(self._noise))
            lower = np.full(positions.size, -np.inf)
            for end in (0, -1):
                is_foot = cluster[end].code[end] == "B"
                lower[end] = main.sign * cluster[end].baseline[end] if is_foot else upper[end]
            upper += 2 * self._noise.estimate_sd_of_mean(main.apex.box(self._noise), main.apex.at)
            upper[[0, -1]] = lower[[0, -1]]
            string = compute_taut_string(positions, lower, upper)
            touches = positions[
                string >= upper
            ]  # a foot that the line would cut through is left out
            for peak in cluster:
                start = float(touches[touches < peak.apex.at - 1].max(initial=peak.start))
                stop = float(touches[touches > peak.apex.at + 1].min(initial=peak.end))
                baseline = main.sign * np.interp(
                    np.arange(round(start), round(stop) + 1), positions, string
                )
                self._set_baseline(peak, start=start, end=stop, baseline=baseline)

    def horizontal(self, first: int, last: int) -> None:
        """Hold the baseline at the signal's level just before `first`."""
        for peak in self.list_covered_peaks(first, last):
            if not peak.is_raised:
                window = 1 + peak.apex.width / 4
                level = self._means.compute_means(np.array([first - window / 2 + 0.5]), window)[0]
                self._set_baseline(peak, baseline=np.full(peak.baseline.size, level), code="HH")

    def _set_baseline(self, peak: PeakPlan, **changes: Any) -> None:
        """Apply `changes` to `peak`. A chosen baseline has no range of alternatives."""
        self._replace_peak(peak, replace(peak, higher_by=0, lower_by=0, **changes).mark_edited())

    def _replace_peak(self, old: PeakPlan, *new: PeakPlan) -> None:
        index = self.plan.index(old)
        self.plan[index : index + 1] = new

    def _find_parent(self, peak: PeakPlan) -> PeakPlan | None:
        lower_peaks = self.plan[: self.plan.index(peak)] if peak.is_raised else []
        return next((p for p in lower_peaks[::-1] if p.first <= peak.apex.at <= p.last), None)

    def _find_neighbours(self, peak: PeakPlan) -> tuple[PeakPlan | None, PeakPlan | None]:
        """Return the peaks that share a limit with `peak`, before and after it, or None for
        each.
        """
        same_layer = [p for p in self.plan if (p.sign, p.is_raised) == (peak.sign, peak.is_raised)]
        return (
            next((neighbour for neighbour in same_layer if neighbour.last == peak.first), None),
            next((neighbour for neighbour in same_layer if neighbour.first == peak.last), None),
        )

    def _measure_height(self, peak: PeakPlan, index: int | None = None) -> float:
        index = min(max(round(peak.apex.at) if index is None else index, peak.first), peak.last)
        return float(
            self._smooth_signal(peak, index, index)[0]
            - peak.sign * peak.baseline[index - peak.first]
        )

    def _compute_smoothed_heights(self, peak: PeakPlan) -> Floats:
        return self._smooth_signal(peak, peak.first, peak.last) - peak.sign * peak.baseline

    def _smooth_signal(self, peak: PeakPlan, first: int, last: int) -> Floats:
        """Return the sign-corrected signal from `first` to `last`, smoothed as much as `peak`
        needs.
        """
        points = np.arange(first, last + 1.0)
        return peak.sign * self._means.compute_means(points, peak.apex.box(self._noise))

    def _update_apex(self, peak: PeakPlan) -> PeakPlan:
        return replace(peak, apex=self._find_apex(peak.first, peak.baseline, peak.sign))

    def _find_apex(self, first: int, baseline: Floats, sign: int) -> Apex:
        """Return the apex of the signal over `baseline`, which starts at index `first`."""
        heights = sign * (self._signal[first : first + baseline.size] - baseline)
        height = max(float(heights.max()), 1e-30)
        half_width = max(1.0, count_points_above_half(heights, height) / 2)
        return Apex(first + int(heights.argmax()), sign, height, half_width, half_width)
