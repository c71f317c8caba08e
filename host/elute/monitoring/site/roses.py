"""Divides a site's valid values by wind direction, for pollution roses.

The sectors, the treatment of calms and the conditional probability follow the R package openair.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from statistics import fmean
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from elute.model.method.sensors import MAX_CALM_M_S, WIND_DIRECTION, WIND_SPEED
from elute.model.names import make_name_key
from elute.monitoring.site.cycle_variables import load_variables
from elute.monitoring.site.database import Site
from elute.monitoring.site.selection import SiteSelection
from elute.monitoring.site.trend_values import Trend, TrendKey

SECTOR_DEG = 30
SECTOR_COUNT = 360 // SECTOR_DEG
_CALM_INDEX = SECTOR_COUNT
_NO_WIND_INDEX = -1
_THRESHOLD_PERCENTILE = 90
_MAX_BREAK_COUNT = 5
_make_key = lru_cache(maxsize=256)(make_name_key)
_SPEED_KEY = make_name_key(WIND_SPEED)
_DIRECTION_KEY = make_name_key(WIND_DIRECTION)
_OBSERVATION_TYPE = np.dtype(
    [("sector_index", int), ("low", float), ("high", float), ("is_detected", bool)]
)

type _Observations = NDArray[np.void]  # of _OBSERVATION_TYPE


class RoseSector(TypedDict):
    """The values of one wind sector, or of the calms."""

    direction_deg: int | None  # the sector's centre; None for the calms
    count: int
    percent: float  # of the rose's `count`
    mean: float | None  # with non-detects at 0
    mean_high: float | None  # with non-detects at their upper limits
    contribution_percent: float | None  # to the mean of the whole rose
    above_threshold_percent: float | None
    not_found: int
    class_counts: list[int]  # of the detected values, divided at the rose's `breaks`


class Rose(TypedDict):
    """One trend's valid sample values at one place, by wind direction."""

    place: str
    compound: str
    figure: str
    unit: str
    count: int  # including the calms
    no_wind: int
    breaks: list[float]  # each is the inclusive upper bound of a class
    threshold: float
    sectors: list[RoseSector]
    calm: RoseSector


def compute_roses(selection: SiteSelection) -> list[Rose]:
    """Return a rose for each sample trend of `selection` that has a valid value with wind."""
    parts: dict[tuple[TrendKey, str], list[_Observations]] = defaultdict(list)
    sector_indices = [_load_sector_indices(selection, site) for site in selection.sites]
    if not any(sector_indices):
        return []
    for index_by_cycle, site_trends in zip(sector_indices, selection.trends_by_site, strict=True):
        for placed_key, trend in site_trends.items():
            if not selection.is_redundant_area(*placed_key):
                parts[placed_key].append(_build_observations(trend, index_by_cycle))
    observations = {placed_key: np.concatenate(arrays) for placed_key, arrays in parts.items()}
    return [
        _build_rose(key, place, trend_observations)
        for (key, place), trend_observations in observations.items()
        if (trend_observations["sector_index"] != _NO_WIND_INDEX).any()
    ]


def _find_sector_index(variables: Mapping[str, float]) -> int | None:
    """Return the index of the wind's sector, SECTOR_COUNT for a calm, or None if it is unknown."""
    values = {_make_key(name): value for name, value in variables.items()}
    speed_m_s = values.get(_SPEED_KEY, math.nan)
    direction_deg = values.get(_DIRECTION_KEY, math.nan)
    has_direction = 0 <= direction_deg <= 360  # a logger may write 999 for none
    if speed_m_s == 0 or (0 < speed_m_s < MAX_CALM_M_S and not has_direction):
        return _CALM_INDEX
    if speed_m_s < 0 or not has_direction:
        return None
    return math.ceil(direction_deg / SECTOR_DEG - 0.5) % SECTOR_COUNT


def _load_sector_indices(selection: SiteSelection, site: Site) -> dict[int, int]:
    """Return the sector index of each selected cycle of `site` that has wind, by cycle id."""
    variables_by_cycle = load_variables(site, selection.clause, *selection.clause_values)
    return {
        cycle_id: index
        for cycle_id, variables in variables_by_cycle.items()
        if (index := _find_sector_index(variables)) is not None
    }


def _build_observations(trend: Trend, index_by_cycle: Mapping[int, int]) -> _Observations:
    """Return a record for each valid sample of `trend`."""
    observations = np.empty(trend.cycle.size, _OBSERVATION_TYPE)
    observations["sector_index"] = [
        index_by_cycle.get(cycle_id, _NO_WIND_INDEX) for cycle_id in trend.cycle.tolist()
    ]
    observations["low"] = trend.low
    observations["high"] = trend.high
    observations["is_detected"] = ~trend.is_non_detect
    return observations[trend.is_valid]


def _build_rose(key: TrendKey, place: str, observations: _Observations) -> Rose:
    with_wind = observations[observations["sector_index"] != _NO_WIND_INDEX]
    values = with_wind["low"].tolist()
    threshold = float(np.percentile(values, _THRESHOLD_PERCENTILE))
    total = math.fsum(values)
    breaks = _choose_breaks(with_wind["low"][with_wind["is_detected"]].tolist())

    def summarize_sector(index: int) -> RoseSector:
        sector = with_wind[with_wind["sector_index"] == index]
        class_indices = np.searchsorted(breaks, sector["low"][sector["is_detected"]])
        class_counts = np.bincount(class_indices, minlength=len(breaks) + 1).tolist()
        lows = sector["low"].tolist()
        above_count = int((sector["low"] > threshold).sum())
        return RoseSector(
            direction_deg=None if index == _CALM_INDEX else index * SECTOR_DEG,
            count=len(sector),
            percent=100 * len(sector) / len(values),
            mean=fmean(lows) if lows else None,
            mean_high=fmean(sector["high"].tolist()) if lows else None,
            contribution_percent=100 * math.fsum(lows) / total if total > 0 else None,
            above_threshold_percent=100 * above_count / len(sector) if lows else None,
            not_found=len(sector) - sum(class_counts),
            class_counts=class_counts,
        )

    return Rose(
        place=place,
        compound=key.compound,
        figure=key.figure,
        unit=key.unit,
        count=len(values),
        no_wind=len(observations) - len(values),
        breaks=breaks,
        threshold=threshold,
        sectors=list(map(summarize_sector, range(SECTOR_COUNT))),
        calm=summarize_sector(_CALM_INDEX),
    )


def _choose_breaks(values: list[float]) -> list[float]:
    """Return evenly spaced round numbers, from the least of `values` to their 90th percentile."""
    if not values:
        return []
    lowest = min(values)
    highest = float(np.percentile(values, _THRESHOLD_PERCENTILE))
    if math.isclose(lowest, highest, rel_tol=1e-4):
        highest = max(values)
    if math.isclose(lowest, highest, rel_tol=1e-4):
        return []
    min_step = (highest - lowest) / _MAX_BREAK_COUNT
    decade = 10.0 ** math.floor(math.log10(min_step))
    step = next(factor * decade for factor in (1, 2, 2.5, 5, 10) if factor * decade >= min_step)
    multiples = range(math.floor(lowest / step) + 1, math.floor(highest / step) + 1)
    return [float(f"{multiple * step:.10g}") for multiple in multiples][:_MAX_BREAK_COUNT]
