"""Finds exceedance episodes: consecutive valid samples beyond the limit that applied to them."""

from collections.abc import Iterator

import numpy as np

from elute.model.trace import Floats
from elute.monitoring.site.selection import ScheduledTrend
from elute.monitoring.site.trend_values import Mask, PlacedTrendIdentity


class Episode(PlacedTrendIdentity):
    """It lasts from its first sample until the next sample was due after its last."""

    bound: str  # "high" or "low"
    limit: float
    start: str  # ISO 8601
    end: str
    duration_s: float
    count: int  # of samples
    extreme: float  # the value furthest beyond the limit
    extreme_time: str
    extreme_relation: str  # of the true value to `extreme`: "=", "<" or ">"
    ended_by: str  # "within_limit", "limit_changed", "no_valid_data" or "end_of_data"


def find_episodes(scheduled: ScheduledTrend) -> list[Episode]:
    """Return the episodes above the maximum and below the minimum, in order of time."""
    trend = scheduled.trend
    if not trend.has_limits:
        return []
    ends_s = scheduled.schedule.find_sample_ends_s(trend.time_s)
    timed_episodes = [
        *_iter_episodes(scheduled, ends_s, "high", trend.is_above_limit, trend.max_limit),
        *_iter_episodes(scheduled, ends_s, "low", trend.is_below_limit, trend.min_limit),
    ]
    return [episode for _, episode in sorted(timed_episodes, key=lambda pair: pair[0])]


def _is_last_sample_due(scheduled: ScheduledTrend, ends_s: Floats, index: int) -> bool:
    """Return True if only blanks, checks or standards follow the sample at `index`."""
    if index < ends_s.size - 1:
        return False
    due_count = scheduled.count_due_samples(float(ends_s[index]), scheduled.end_s)
    return due_count is not None and due_count < 0.5


def _iter_episodes(
    scheduled: ScheduledTrend, ends_s: Floats, bound: str, is_beyond: Mask, limits: Floats
) -> Iterator[tuple[int, Episode]]:
    """Yield the index of the first sample of each episode, and the episode."""
    trend = scheduled.trend
    format_time = scheduled.clock.format_time
    is_member = is_beyond & trend.is_valid
    has_valid_successor = np.append((ends_s[:-1] >= trend.time_s[1:]) & trend.is_valid[1:], False)
    has_same_limit = np.append(limits[:-1] == limits[1:], False)
    is_continued = is_member & has_valid_successor & has_same_limit & np.roll(is_member, -1)
    first_indices = np.flatnonzero(is_member & ~np.roll(is_continued, 1)).tolist()
    last_indices = np.flatnonzero(is_member & ~is_continued).tolist()
    for first, last in zip(first_indices, last_indices, strict=True):
        estimates = trend.estimate[first : last + 1]
        extreme_index = first + int(estimates.argmax() if bound == "high" else estimates.argmin())
        extreme = trend.low[extreme_index]
        relation = "="
        if trend.is_non_detect[extreme_index]:
            extreme = trend.high[extreme_index]
            relation = "<"
        elif trend.is_lower_bound[extreme_index]:
            relation = ">"
        if has_valid_successor[last]:
            ended_by = "within_limit" if has_same_limit[last] else "limit_changed"
        elif ends_s[last] >= scheduled.end_s or _is_last_sample_due(scheduled, ends_s, last):
            ended_by = "end_of_data"
        else:
            ended_by = "no_valid_data"
        start_s = float(trend.time_s[first])
        end_s = float(ends_s[last])
        episode: Episode = {
            **scheduled.identity,
            "bound": bound,
            "limit": float(limits[first]),
            "start": format_time(start_s),
            "end": format_time(end_s),
            "duration_s": round(end_s) - round(start_s),
            "count": last + 1 - first,
            "extreme": float(extreme),
            "extreme_time": format_time(float(trend.time_s[extreme_index])),
            "extreme_relation": relation,
            "ended_by": ended_by,
        }
        yield first, episode
