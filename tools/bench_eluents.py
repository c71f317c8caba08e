"""Measure the accuracy, flagging rate and speed of peak matching with a third eluent."""

import time

import numpy as np

from elute.processing.two_eluent.matching import MatchResult, match_peaks
from elute.processing.two_eluent.solve import Calibrants

# The refractive-index function F of toluene, butyl chloride and a mixture.
_ELUENT_PROPERTIES = np.array([0.291, 0.243, 0.212])[:, None]
_CALIBRANT_PROPERTIES = np.array([0.33, 0.227])


def match_shuffled_peaks(
    peak_count: int, rsd: float, seed: int, has_sds: bool = True
) -> tuple[MatchResult, list[list[int]]]:
    """Match random compounds whose elution order differs in each eluent.

    Return the result, and each compound's true peak index in the three eluents.
    """
    rng = np.random.default_rng(seed)
    amounts = rng.uniform(0.1, 1, peak_count)
    properties = rng.uniform(0.2, 0.34, peak_count)
    true_areas = amounts * (properties - _ELUENT_PROPERTIES)
    area_sds = rsd * np.hypot(true_areas, 0.002)
    calibrant_areas = _CALIBRANT_PROPERTIES - _ELUENT_PROPERTIES
    calibrant_sds = rsd * np.abs(calibrant_areas)
    measured_areas = rng.normal(true_areas, area_sds)
    orders = [np.arange(peak_count), rng.permutation(peak_count), rng.permutation(peak_count)]
    calibrants = Calibrants(
        rng.normal(calibrant_areas, calibrant_sds),
        calibrant_sds if has_sds else None,
        np.full(2, np.nan),
    )
    result = match_peaks(
        [areas[order] for areas, order in zip(measured_areas, orders, strict=True)],
        [sds[order] for sds, order in zip(area_sds, orders, strict=True)] if has_sds else None,
        calibrants,
        (),
    )
    return result, np.argsort(orders, axis=1).T.tolist()


def _run_trials(peak_count: int, rsd: float, trial_count: int, has_sds: bool = True) -> None:
    correct_count = 0
    flagged_count = 0
    unflagged_error_count = 0
    start_s = time.perf_counter()
    for seed in range(trial_count):
        result, expected = match_shuffled_peaks(peak_count, rsd, seed, has_sds)
        mismatched_rows = {
            index
            for index, row in enumerate(result.ranking[0].peaks)
            if row[:2] != expected[row[0]][:2]
        }
        correct_count += peak_count - len(mismatched_rows)
        flagged_count += len(result.ambiguous_pairs)
        unflagged_error_count += len(mismatched_rows - result.ambiguous_pairs)
    mean_time_s = (time.perf_counter() - start_s) / trial_count
    print(
        f"{peak_count} peaks, RSD {rsd:.4%}{'' if has_sds else ', no SDs'}: "
        f"of {peak_count * trial_count}, {correct_count} correct, {flagged_count} flagged, "
        f"{unflagged_error_count} incorrect and unflagged; {mean_time_s:.3f} s a trial",
        flush=True,
    )


def main() -> None:
    for peak_count, rsd in ((4, 1e-2), (8, 1e-2), (8, 1e-3), (30, 1e-4), (30, 1e-3), (30, 1e-2)):
        for has_sds in (True, False):
            _run_trials(peak_count, rsd, 100 if peak_count < 30 else 10, has_sds)
    for peak_count in (15, 30, 60, 120):
        _run_trials(peak_count, 1e-6, 3)


if __name__ == "__main__":
    main()
