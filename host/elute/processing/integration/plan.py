"""Each peak's limits and baseline, from which its area is measured. Events change only these."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from elute.model.trace import Floats
from elute.processing.integration.apexes import Apex


@dataclass(frozen=True, eq=False)
class PeakPlan:
    """One peak's limits and baseline. Positions are sample indices of the trace."""

    start: float  # a drop may lie between two points
    end: float
    baseline: Floats  # under each point from the first to the last
    apex: Apex
    code: str
    flags: frozenset[str]
    level_sd: float  # of the baseline
    higher_by: float = 0.0  # mean offset of the highest plausible baseline
    lower_by: float = 0.0
    is_raised: bool = False  # it may lie on other peaks, which are then cut off at its baseline
    is_drawn: bool = False  # by the analyst, so its baseline may pass anywhere
    is_forced: bool = False  # reported even if it is below the thresholds
    is_removed: bool = False  # not reported; its neighbours keep their areas

    @property
    def first(self) -> int:
        return round(self.start)

    @property
    def last(self) -> int:
        return round(self.end)

    @property
    def sign(self) -> int:
        return self.apex.sign

    def compute_heights(self, signal: Floats) -> Floats:
        return self.sign * (signal[self.first : self.last + 1] - self.baseline)

    def mark_edited(self, *removed: str) -> PeakPlan:
        """Return a copy flagged `manual`, without the flags in `removed`."""
        return replace(self, flags=self.flags - set(removed) | {"manual"})


Plan = list[PeakPlan]  # a raised peak lies on the peaks before it in the list


def compute_profiles(plan: Plan, signal: Floats) -> Iterator[Floats]:
    """Yield each peak's sign-corrected heights over its baseline.

    Under a raised peak they end at that peak's baseline, so that no area is counted twice.
    """
    raised = np.array([(index, p.first, p.last) for index, p in enumerate(plan) if p.is_raised])
    raised_indices, firsts, lasts = raised.reshape(-1, 3).astype(int).T
    for index, peak in enumerate(plan):
        profile = peak.compute_heights(signal)
        if not raised.size:
            yield profile
            continue
        is_above = (raised_indices > index) & (firsts < peak.last) & (peak.first < lasts)
        for upper_index in raised_indices[is_above][::-1]:
            upper = plan[upper_index]
            first = max(peak.first, upper.first)
            end = min(peak.last, upper.last) + 1
            overlap = slice(first - peak.first, end - peak.first)
            upper_baseline = upper.baseline[first - upper.first : end - upper.first]
            remaining = peak.sign * (upper_baseline - peak.baseline[overlap])
            if (
                upper.is_drawn
            ):  # a manual baseline can only reduce the peak below, and not past zero
                remaining = remaining.clip(
                    np.minimum(profile[overlap], 0), np.maximum(profile[overlap], 0)
                )
            profile[overlap] = remaining
        yield profile


def split_by_drop(peak: PeakPlan, index: int) -> tuple[PeakPlan, PeakPlan]:
    """Return the two parts of `peak` on either side of a drop at `index`."""
    offset = index - peak.first
    return (
        replace(peak, end=index, baseline=peak.baseline[: offset + 1], code=peak.code[0] + "V"),
        replace(peak, start=index, baseline=peak.baseline[offset:], code="V" + peak.code[1]),
    )


def join_peaks(main: PeakPlan, other: PeakPlan) -> PeakPlan:
    """Return `main` extended over `other`. A straight baseline bridges any gap between them."""
    front, back = sorted((main, other), key=lambda peak: peak.first)
    indices = np.arange(front.first, max(front.last, back.last) + 1)
    baseline = np.interp(indices, (front.last, back.first), (front.baseline[-1], back.baseline[0]))
    for part in (front, back):
        baseline[part.first - front.first : part.last - front.first + 1] = part.baseline
    return replace(
        main,
        start=front.start,
        end=max(front.end, back.end),
        baseline=baseline,
        code=front.code[0] + back.code[1],
        level_sd=max(main.level_sd, other.level_sd),
    )
