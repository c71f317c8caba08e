"""Checks a run against the method's limits."""

from collections.abc import Iterator, Mapping, Sequence

from elute.model.method import Compound, Method
from elute.model.result import Check, Peak
from elute.processing.suitability.column_metrics import (
    compute_base_resolution,
    compute_resolution,
    find_neighbour,
)

REPLICATE_LIMIT_KEYS = ("max_area_rsd_percent", "max_rt_rsd_percent")
_BASELINE_LIMIT_KEYS = ("max_noise", "max_drift_per_h")
_PAIR_METRICS = {
    "min_resolution": compute_resolution,
    "min_base_resolution": compute_base_resolution,
}
MIN_MAIN_PEAK_AREA_PERCENT = 1.0


def evaluate_limit(subject: str, key: str, limit: float, value: float | None) -> Check:
    """Return the check of `value` against `limit` for `subject`. A value of None fails.

    The limit is a minimum if `key` starts with "min_", and otherwise a maximum.
    """
    passed = value is not None and (value >= limit if key.startswith("min_") else value <= limit)
    return Check(subject=subject, key=key, limit=limit, value=value, passed=passed)


def get_compound_limits(compound: Compound | None, method: Method) -> dict[str, float]:
    """Return the peak limits for `compound`, whose limits override those of `method`.

    An impurity does not inherit the method's limits.
    """
    main_name = method.impurities and method.impurities.main.casefold()
    is_impurity = main_name and compound and compound.name.casefold() != main_name
    limits = {} if is_impurity else method.limits.to_dict()
    limits |= compound.limits.to_dict() if compound else {}
    return {key: limit for key, limit in limits.items() if key not in _BASELINE_LIMIT_KEYS}


def check_run(
    peaks: Sequence[Peak], noise: float | None, drift_per_h: float | None, method: Method
) -> tuple[Check, ...]:
    """Return the checks of `peaks`, `noise` and `drift_per_h` against the limits of `method`.

    Peak limits apply to the method's compounds or, if it has none, to every main peak.
    """
    baseline_metrics = zip(
        _BASELINE_LIMIT_KEYS, (noise, drift_per_h and abs(drift_per_h)), strict=True
    )
    method_limits = method.limits.to_dict()
    checks = [
        evaluate_limit("baseline", key, method_limits[key], value)
        for key, value in baseline_metrics
        if key in method_limits
    ]
    index_by_name = {peak.name: index for index, peak in enumerate(peaks)}
    subjects: list[tuple[str, int | None, Compound | None]] = [
        (compound.name, index_by_name.get(compound.name), compound) for compound in method.compounds
    ]
    if not subjects:
        main_indices = [
            index
            for index, peak in enumerate(peaks)
            if (peak.area_percent or 0) >= MIN_MAIN_PEAK_AREA_PERCENT
        ]
        subjects = [
            (f"peak at {peaks[index].rt_s:.1f} s", index, None) for index in main_indices
        ] or [("a peak", None, None)]
    for subject, index, compound in subjects:
        limits = get_compound_limits(compound, method)
        if index is not None:
            checks += _check_peak(subject, peaks, index, limits)
        elif limits:
            checks.append(Check(subject=subject, key="found", limit=1, value=0, passed=False))
    return tuple(checks)


def _check_peak(
    subject: str, peaks: Sequence[Peak], index: int, limits: Mapping[str, float]
) -> Iterator[Check]:
    peak = peaks[index]
    for key, limit in limits.items():
        if key in REPLICATE_LIMIT_KEYS:
            continue
        value = getattr(peak, key.partition("_")[2])
        if compute_pair_metric := _PAIR_METRICS.get(key):  # use the worse of the two neighbours
            pair_values = [
                compute_pair_metric(peak, other)
                for direction in (-1, 1)
                if (other := find_neighbour(peaks, index, direction))
            ]
            if "unresolved" in peak.flags:
                pair_values.append(None)
            if not pair_values:
                continue
            value = None if None in pair_values else min(filter(None, pair_values), default=0.0)
        elif value is None and (
            (key == "min_selectivity" and (peak.k or 0) > 0)
            or (
                key == "min_peak_to_valley" and not {"fused", "fitted", "clipped"} & set(peak.flags)
            )
        ):
            continue  # there is no earlier retained peak, or no valley
        yield evaluate_limit(subject, key, limit, value)
