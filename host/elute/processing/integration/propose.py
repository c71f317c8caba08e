"""Builds a plan of limits, baselines, drops and skims from detected apexes. It measures no area."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from elute.model.decisions import Decision, Decisions
from elute.model.method.integration import Integration as Settings
from elute.model.trace import Floats
from elute.processing.integration.apexes import Apex
from elute.processing.integration.baseline import Baseline, compute_baseline
from elute.processing.integration.combine import combine_baselines
from elute.processing.integration.drops import MIN_SHOULDER_FRACTION, find_drop
from elute.processing.integration.estimates import PeakEstimator
from elute.processing.integration.extent import Extent, FootOffsets, measure_extents
from elute.processing.integration.isolation import RemovalHistory, isolate_peaks
from elute.processing.integration.plan import PeakPlan, Plan
from elute.processing.integration.polarity import classify_apexes
from elute.processing.integration.riders import classify_riders, has_local_maximum
from elute.processing.integration.series import match_decisions
from elute.processing.signal.grid import Grid
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.windows import WindowMeans

_FUSED_HALF_WIDTHS = 2.5  # times the sum of the facing half-widths; a closer peak and dip overlap

# Following a series
_WIDTH_TOLERANCE = 1.1  # a peak up to this factor wider than in the series keeps its limits
_TAIL_GROWTH_EXPONENT = 3  # an overloaded peak's tail grows faster than its width
_MIN_OFFSET_HALF_WIDTHS = 3  # the series' limits must still enclose nearly all of the peak
_SPLIT_GROWTH_FACTOR = 2  # a peak that has grown by more is split at a valley despite the series


@dataclass
class _PeakSegment:
    """The range of the trace, in samples, that is assigned to one reported peak."""

    extent: Extent  # of the tallest apex in the range
    start: float
    end: float
    code: str = "BB"
    flags: set[str] = field(default_factory=set)


class _ExtentSet(NamedTuple):
    """The peaks of one sign, which point upwards in `signal`."""

    signal: Floats
    history: RemovalHistory
    extents: list[Extent]  # with no series


class Candidates(NamedTuple):
    """The measured peaks and dips of `signal`, before their baselines are chosen."""

    signal: Floats
    filled: Floats  # `signal`, with each dip replaced by its baseline
    peaks: _ExtentSet
    dips: _ExtentSet | None
    estimator: PeakEstimator


def measure_candidates(
    apexes: dict[int, list[Apex]], signal: Floats, noise: NoiseModel
) -> Candidates:
    """Return the peaks and dips among `apexes`, which are keyed by sign."""

    def measure_set(members: Sequence[Apex], upward_signal: Floats) -> _ExtentSet:
        history = isolate_peaks(members, upward_signal, noise)
        extents = measure_extents(history, upward_signal, noise, {})
        return _ExtentSet(upward_signal, history, extents)

    peaks, dips, filled, peak_signal = classify_apexes(apexes, signal, noise)
    dip_set = measure_set(dips, filled - signal) if dips else None
    peak_set = measure_set(peaks, peak_signal)
    return Candidates(signal, filled, peak_set, dip_set, PeakEstimator(signal))


class Proposer:
    """Plans one run. It follows `series` for matching peaks, and records its `decisions`."""

    def __init__(
        self, grid: Grid, noise: NoiseModel, settings: Settings, series: Decisions
    ) -> None:
        self._grid = grid
        self._noise = noise
        self._settings = settings
        self._series = series
        self._series_decisions: dict[Apex, Decision] = {}  # by detected apex
        self._extents: Sequence[Extent] = ()  # of the positive peaks, which are planned last
        self._skim_flags: dict[Extent, bool] = {}
        self._total_area = 0.0  # approximated as the sum of height times width
        self._split_flags: dict[Extent, bool] = {}
        self._dip_edges: Floats = np.empty(0)  # positions that no peak may extend across
        self.decisions: Decisions = ()  # for the positive peaks

    def propose(self, candidates: Candidates) -> Plan:
        """Return the plan for `candidates`. Riders come last."""
        signal, filled, peaks, dips, estimator = candidates
        plan = []
        if dips:
            self._dip_edges = np.flatnonzero(np.diff(filled != signal)).astype(float) + 0.5
            # Plan the dips as positive peaks of the inverted signal, then invert their baselines.
            for dip in self._plan_peaks(dips, ()):
                levels = filled[dip.first : dip.last + 1].copy()
                # A foot may lie just outside the filled range, so use the adjacent level.
                for end, inner in ((0, 1), (-1, -2)):
                    if dip.code[end] == "B":
                        levels[end] = levels[inner]
                plan.append(replace(dip, baseline=levels - dip.baseline))
        plan += self._plan_peaks(peaks, self._series)
        fixed = {
            extent.apex
            for extent in self._extents
            if extent.detected_apex in self._series_decisions
        }
        combined = combine_baselines(_flag_fused_dips(plan), estimator, fixed)
        geometric = {peak.apex: peak for peak in plan}
        shifts = {
            peak.apex: (
                peak.start - geometric[peak.apex].start,
                peak.end - geometric[peak.apex].end,
            )
            for peak in combined
        }
        self.decisions = self._build_decisions(self._extents, shifts)
        return combined

    def _plan_peaks(self, peaks: _ExtentSet, series: Decisions) -> Plan:
        """Return the plan for `peaks`.

        Riders are planned first and removed from the signal, so that they do not affect their
        parents' baselines.
        """
        signal, history, extents = peaks
        if series:
            matches = match_decisions(self._build_decisions(extents, {}), series)
            self._series_decisions = {
                extents[index].detected_apex: decision for index, decision in matches.items()
            }
            series_offsets = {
                extents[index].detected_apex: self._compute_series_offsets(extents[index], decision)
                for index, decision in matches.items()
            }
            extents = measure_extents(history, signal, self._noise, series_offsets)

        skim_flags = classify_riders(extents, signal)
        for extent in skim_flags:
            decision = self._series_decisions.get(extent.detected_apex)
            if decision and decision.is_rider is not None:
                skim_flags[extent] = decision.is_rider
            if not self._settings.shoulders:
                skim_flags[extent] &= has_local_maximum(extent, signal, self._noise)
        riders = [extent for extent in extents if skim_flags.get(extent)]
        parents = [extent for extent in extents if not skim_flags.get(extent)]
        skimmed = self._plan_layer(riders, signal)
        remainder = signal.copy()
        for peak in skimmed:
            remainder[peak.first : peak.last + 1] = peak.baseline

        plan = self._plan_layer(parents, remainder)
        self._extents = extents
        self._skim_flags = skim_flags
        return plan + [
            replace(peak, code="TT", flags=peak.flags | {"rider"}, is_raised=True)
            for peak in skimmed
        ]

    def _compute_series_offsets(self, extent: Extent, decision: Decision) -> FootOffsets:
        """Return the foot offsets of `decision`, scaled up for a wider, overloaded peak."""
        apex = extent.apex
        step_s = self._grid.step_s
        widening = max(1.0, apex.width * step_s / decision.width_s / _WIDTH_TOLERANCE)
        front = widening * decision.front_s / step_s
        tail = widening * decision.tail_s / step_s
        tail = max(tail, min(tail * widening**_TAIL_GROWTH_EXPONENT, extent.foot_offsets[1]))
        return (
            -max(front, _MIN_OFFSET_HALF_WIDTHS * apex.left),
            max(tail, _MIN_OFFSET_HALF_WIDTHS * apex.right),
        )

    def _build_decisions(
        self, extents: Sequence[Extent], foot_shifts: Mapping[Apex, FootOffsets]
    ) -> Decisions:
        """Return a decision for each of `extents`, and store their total area.

        `foot_shifts` are the distances by which the network's estimate moved a peak's limits.
        """
        step_s = self._grid.step_s
        self._total_area = sum(extent.apex.height * extent.apex.width for extent in extents)
        decisions = []
        for extent in extents:
            apex = extent.apex
            front_shift, tail_shift = foot_shifts.get(apex, (0, 0))
            decision = Decision(
                rt_s=self._grid.get_time_s(apex.at),
                width_s=apex.width * step_s,
                share=apex.height * apex.width / self._total_area,
                front_s=max(0, -extent.foot_offsets[0] - min(0, front_shift)) * step_s,
                tail_s=max(0, extent.foot_offsets[1] + max(0, tail_shift)) * step_s,
                is_rider=self._skim_flags.get(extent),
                is_split=self._split_flags.get(extent),
            )
            decisions.append(decision)
        return tuple(decisions)

    def _plan_layer(self, extents: Sequence[Extent], signal: Floats) -> Plan:
        """Return the plan for peaks on one baseline: either the riders, or all the others."""
        if not extents:
            return []
        means = WindowMeans.from_values(signal)
        is_common = self._settings.baseline == "drop"
        baseline = compute_baseline(extents, means, self._noise, is_common)
        return [
            _build_peak_plan(segment, baseline)
            for segment in self._build_segments(extents, baseline, means)
            if round(segment.end) - round(segment.start) > 1
        ]

    def _build_segments(
        self, extents: Sequence[Extent], baseline: Baseline, means: WindowMeans
    ) -> list[_PeakSegment]:
        """Return the peaks' segments. Each ends where `baseline` meets the trace, or at a drop."""
        limits = np.sort(np.append(baseline.positions[baseline.is_on_trace], self._dip_edges))
        apex_positions = [extent.apex.at for extent in extents]
        end_indices = limits.searchsorted(apex_positions).clip(1, limits.size - 1)
        segments: list[_PeakSegment] = []
        for extent, end_index in zip(extents, end_indices.tolist(), strict=True):
            segment = _PeakSegment(extent, float(limits[end_index - 1]), float(limits[end_index]))
            is_separate = not segments or segments[-1].end <= segment.start
            if is_separate or self._split_or_merge(segments[-1], segment, baseline, means):
                segments.append(segment)
        return segments

    def _split_or_merge(
        self, before: _PeakSegment, after: _PeakSegment, baseline: Baseline, means: WindowMeans
    ) -> bool:
        """Return True if a drop separates the segments; otherwise merge `after` into `before`.

        The segments' limits, codes and flags are updated in place.
        """
        earlier = before.extent.apex
        later = after.extent.apex
        first = max(before.start, earlier.at - earlier.left)
        last = min(after.end, later.at + later.right)
        points = np.arange(int(first), int(max(first, last)) + 1.0)
        box = min(earlier.box(self._noise), later.box(self._noise))
        trace = means.compute_means(points, box)
        levels = baseline.interpolate_levels(points)
        heights = np.interp((earlier.at, later.at), points, trace - levels)
        major = before if heights[1] < heights[0] else after
        minor = after if major is before else before
        minor_apex = minor.extent.apex
        noise_sd = self._noise.estimate_sd_of_mean(box, minor_apex.at)
        drop = find_drop(major.extent.apex, minor_apex, points, trace, levels, noise_sd)
        self._split_flags[minor.extent] = drop.is_split

        is_split = drop.is_split
        decision = self._series_decisions.get(minor.extent.detected_apex)
        if decision and decision.is_split is not None and not drop.is_deep:
            max_area = _SPLIT_GROWTH_FACTOR * decision.share * self._total_area
            has_grown = minor_apex.height * minor_apex.width > max_area
            is_split = decision.is_split or (is_split and has_grown and not drop.is_shoulder)
        is_split &= self._settings.shoulders or not drop.is_shoulder
        position = drop.position
        if is_split and position is not None and before.start + 1 < position < after.end - 1:
            before.end = position
            before.code = before.code[0] + "V"
            after.start = position
            after.code = "VB"
            if drop.is_shoulder:
                minor.flags.add("shoulder")
            return True
        if minor_apex.height > MIN_SHOULDER_FRACTION * heights.max():
            before.flags.add("unresolved")
        if minor is before:
            before.extent = after.extent
            before.flags.discard("shoulder")
        return False


def _flag_fused_dips(plan: Plan) -> Plan:
    """Return `plan` with each overlapping peak and dip flagged `fused`, as they partly cancel."""
    peaks_by_end = {peak.end: peak for peak in plan}
    fused: set[PeakPlan] = set()
    for after in plan:
        before = peaks_by_end.get(after.start)
        if before and before.sign != after.sign:
            separation = (after.apex.at - before.apex.at) / (before.apex.right + after.apex.left)
            if separation < _FUSED_HALF_WIDTHS:
                fused |= {before, after}
    return [replace(peak, flags=peak.flags | {"fused"}) if peak in fused else peak for peak in plan]


def _build_peak_plan(segment: _PeakSegment, baseline: Baseline) -> PeakPlan:
    points = np.arange(round(segment.start), round(segment.end) + 1.0)
    return PeakPlan(
        start=segment.start,
        end=segment.end,
        baseline=baseline.interpolate_levels(points),
        apex=segment.extent.apex,
        code=segment.code,
        flags=frozenset(segment.flags),
        level_sd=segment.extent.level_sd / np.sqrt(2),  # the mean of two feet
    )
