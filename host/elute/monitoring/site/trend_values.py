"""One trend's values as arrays, for statistics and plots."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self, TypedDict

import numpy as np
from numpy.typing import NDArray

from elute.model.trace import Floats
from elute.monitoring.site import trends, validity, validity_log
from elute.monitoring.site.database import Site
from elute.monitoring.site.site_clock import ROUNDING_S, Indices
from elute.monitoring.site.trends import TrendPoint, TrendSeries
lazy from elute.monitoring.site import format_1_points

type Mask = NDArray[np.bool_]
type Objects = NDArray[np.object_]

_POINT_TYPE = np.dtype(
    list(zip(TrendPoint._fields, [np.intp, float, float, object, float, float, float], strict=True))
)


class TrendIdentity(TypedDict):
    compound: str
    figure: str  # the metric: area, amount, or a formula's value
    unit: str


class PlacedTrendIdentity(TrendIdentity):
    place: str


class TrendKey(NamedTuple):
    compound: str
    figure: str
    unit: str

    def to_dict(self) -> TrendIdentity:
        return {"compound": self.compound, "figure": self.figure, "unit": self.unit}


@dataclass(frozen=True)
class Trend:
    """The samples of one compound at one place, in order of time. NaN is an unknown number."""

    cycle: Indices
    time_s: Floats
    low: Floats
    high: Floats
    min_limit: Floats
    max_limit: Floats
    flags: Objects  # this and the following are as in `SiteValue`
    null_code: Objects
    reason: Objects
    is_valid: Mask
    is_non_detect: Mask
    is_lower_bound: Mask
    is_flagged: Mask  # other than as a non-detect

    @classmethod
    def merge(cls, parts: Sequence[Self]) -> Self:
        """Return the samples of all `parts`, of which there is at least one."""
        if len(parts) == 1:
            return parts[0]
        order = np.concatenate([part.time_s for part in parts]).argsort(kind="stable")
        columns = {
            field.name: np.concatenate([getattr(part, field.name) for part in parts])[order]
            for field in fields(cls)
        }
        return cls(**columns)

    @cached_property
    def estimate(self) -> Floats:
        """The midpoint of `low` and `high`: for a non-detect, half its upper limit."""
        return (self.low + self.high) / 2

    @cached_property
    def is_above_limit(self) -> Mask:
        return self.low > self.max_limit

    @cached_property
    def is_below_limit(self) -> Mask:
        return self.low < self.min_limit

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self.min_limit).any() or np.isfinite(self.max_limit).any())

    def count_lower_bounds(self) -> int:
        """Return the number of valid values whose true value is higher."""
        return int((self.is_valid & self.is_lower_bound & self.is_above_limit).sum())

    def find_span(self, start_s: float, end_s: float) -> slice:
        """Return the slice of the samples from `start_s` up to `end_s`."""
        return slice(*self.time_s.searchsorted([start_s - ROUNDING_S, end_s - ROUNDING_S]))


type TrendsByKey = dict[TrendKey, dict[str, Trend]]  # and then by place


def load_trend(site: Site, series: TrendSeries, start_s: float, end_s: float) -> Trend | None:
    """Return the same as `validity.load_values`, as arrays, or None if there are no values."""
    points = _load_points(site, series, start_s, end_s)
    time_s = points["time_s"]
    if not time_s.size:
        return None
    low = points["value"]
    has_value = ~np.isnan(low)
    has_upper_limit = ~np.isnan(points["upper_limit"])
    rulings = [validity.Ruling()] * time_s.size
    # The points of one group have the same flags and validity.
    group_keys = _index_distinct_items(points["flags"].tolist())
    if spans := validity_log.list_spans(site, time_s[0], time_s[-1]):
        last_cycle_id = int(points["cycle"][-1])
        rulings = validity.list_series_rulings(site, series, time_s.tolist(), last_cycle_id, spans)
        group_keys = time_s.size * group_keys + _index_distinct_items(rulings)
    for mask in (has_value, has_upper_limit, low > points["max_limit"]):
        group_keys = 2 * group_keys + mask
    _, first_indices, group_indices = np.unique(group_keys, return_index=True, return_inverse=True)
    group_values = [
        validity.assess_point(series, _get_point(points, index), rulings[index])
        for index in first_indices.tolist()
    ]

    def expand_groups(items: Iterable[object], dtype: type) -> NDArray[Any]:
        return np.fromiter(items, dtype)[group_indices]

    is_non_detect = expand_groups((value.is_non_detect for value in group_values), bool)
    return Trend(
        cycle=points["cycle"],
        time_s=time_s,
        low=low,
        high=np.where(has_value & (has_upper_limit | is_non_detect), points["upper_limit"], low),
        min_limit=points["min_limit"],
        max_limit=points["max_limit"],
        flags=expand_groups((value.flags for value in group_values), object),
        null_code=expand_groups((value.null_code for value in group_values), object),
        reason=expand_groups((value.reason for value in group_values), object),
        is_valid=expand_groups((value.is_valid for value in group_values), bool),
        is_non_detect=is_non_detect,
        is_lower_bound=expand_groups((value.is_lower_bound for value in group_values), bool),
        is_flagged=expand_groups(
            (any(flag != validity.NOT_FOUND for flag in value.flags) for value in group_values),
            bool,
        ),
    )


def _load_points(
    site: Site, series: TrendSeries, start_s: float, end_s: float
) -> dict[str, NDArray[Any]]:
    """Return an array for each field of `TrendPoint`, in order of time. NaN stands for None."""
    rows: Iterable[tuple[Any, ...]]
    if trends.is_format_1(site):
        points = trends.list_points(site, series.id, start_s, end_s)
        rows = format_1_points.complete_series_points(site, series, points)
    else:
        rows = trends.select_point_rows(site, series.id, -1, start_s, end_s)
    table = np.fromiter(rows, _POINT_TYPE)
    order = np.lexsort((table["cycle"], table["time_s"]))
    return {name: table[name][order] for name in TrendPoint._fields}


def _get_point(points: dict[str, NDArray[Any]], index: int) -> TrendPoint:
    items = [column.item(index) for column in points.values()]
    return TrendPoint._make(
        None if isinstance(item, float) and math.isnan(item) else item for item in items
    )


def _index_distinct_items(items: Sequence[Hashable]) -> Indices:
    """Return an index for each of `items`, which is the same for equal items."""
    index_by_item = {item: index for index, item in enumerate(set(items))}
    return np.fromiter(map(index_by_item.__getitem__, items), np.intp, len(items))


def to_optional_float(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def to_optional_floats(values: Floats) -> list[float | None]:
    """Return `values` as a list, with None for NaN."""
    return list(np.where(np.isfinite(values), values, np.array(None)).tolist())
