"""Estimate upper bounds on integration accuracy for real runs, using known integration limits.

python3 tools/dev.py python tools/bench_integration_bounds.py [DIRECTORY...]

Each run is a NAME.trace.csv with the instrument's peak table in NAME.peaks.csv. The default
directories are those of bench_real_runs.py.
"""

import csv
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import exponnorm

import elute
from bench_real_runs import DEFAULT_DIRECTORIES, MAIN_AREA_FRACTION, get_table_path
from elute.model.trace import Floats
from elute.processing.integration.baseline import compute_taut_string

_SPIKES_PER_RUN = 16
# The distance from a spike's centre to its start and the width of the baseline region on each
# side, both in sigmas, and the degree of the polynomial that is fitted to those regions.
_BASELINE_MODELS = ((3.5, 1, 1), (4, 1, 1), (4, 2, 2), (4.5, 2, 2))


class TablePeak(NamedTuple):
    rt_s: float
    area: float
    start_s: float
    end_s: float


def read_peak_table(path: Path) -> list[TablePeak]:
    """Return the rows that have an area and limits, sorted by retention time."""
    with path.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["area"] and row["end_s"]]
    return sorted(TablePeak(*(float(row[key]) for key in TablePeak._fields)) for row in rows)


def integrate_between_limits(
    peak: TablePeak, table: list[TablePeak], time_s: Floats, signal: Floats
) -> list[float]:
    """Return the area of `peak` valley to valley, and with drops to its cluster's baseline."""
    tolerance_s = 1.5 * (time_s[1] - time_s[0])
    cluster_start_s = peak.start_s
    for other in reversed(table):
        if other.start_s < cluster_start_s <= other.end_s + tolerance_s:
            cluster_start_s = other.start_s
    cluster_end_s = peak.end_s
    for other in table:
        if other.start_s - tolerance_s <= cluster_end_s < other.end_s:
            cluster_end_s = other.end_s

    limits_s = np.unique([(other.start_s, other.end_s) for other in table])
    limits_s = limits_s[(cluster_start_s <= limits_s) & (limits_s <= cluster_end_s)]
    levels = np.interp(limits_s, time_s, signal)
    lower_bounds = np.concatenate((levels[:1], np.full(levels.size - 2, -np.inf), levels[-1:]))
    grid_s = np.linspace(peak.start_s, peak.end_s, 2000)
    resampled = np.interp(grid_s, time_s, signal)
    valley_baseline = np.linspace(resampled[0], resampled[-1], resampled.size)
    cluster_baseline = np.interp(
        grid_s, limits_s, compute_taut_string(limits_s, lower_bounds, levels)
    )
    return [
        float(np.trapezoid(resampled - baseline, grid_s))
        for baseline in (valley_baseline, cluster_baseline)
    ]


def _integrate_with_known_shape(
    time_s: Floats, signal: Floats, offset_sigmas: Floats, tail_sigmas: float
) -> Iterator[float]:
    """Yield a spike's area above each of _BASELINE_MODELS."""
    for front, margin, degree in _BASELINE_MODELS:
        back = front - 0.5 + 1.2 * front * tail_sigmas
        is_peak = (offset_sigmas > -front) & (offset_sigmas < back)
        is_baseline = (offset_sigmas > -front - margin) & (offset_sigmas < back + margin) & ~is_peak
        coefficients = np.polyfit(offset_sigmas[is_baseline], signal[is_baseline], degree)
        baseline = np.polyval(coefficients, offset_sigmas[is_peak])
        yield float(np.trapezoid(signal[is_peak] - baseline, time_s[is_peak]))


def measure_spike_errors(
    main_peaks: list[TablePeak], table: list[TablePeak], time_s: Floats, signal: Floats
) -> Iterator[Floats]:
    """Yield each added peak's relative area errors: Elute's, then one for each baseline model."""
    rng = np.random.default_rng(0)
    apex_levels = np.interp([peak.rt_s for peak in main_peaks], time_s, signal)
    heights = apex_levels - np.quantile(signal, 0.1)
    sigmas_s = [
        min(peak.area / max(height, 1e-30) / 2.5, (peak.end_s - peak.start_s) / 6)
        for peak, height in zip(main_peaks, heights, strict=True)
    ]
    sigma_s = max(float(np.median(sigmas_s)), 3 * (time_s[1] - time_s[0]))
    true_area = float(np.median([peak.area for peak in main_peaks])) / 3
    if time_s[-1] - time_s[0] < 21 * sigma_s:
        return

    spike_count = 0
    for centre_s in rng.uniform(time_s[0] + 8 * sigma_s, time_s[-1] - 12 * sigma_s, 800):
        tail_sigmas = rng.uniform(0.3, 1.5)
        if any(row.start_s - 12 * sigma_s < centre_s < row.end_s + 8 * sigma_s for row in table):
            continue
        offset_sigmas = (time_s - centre_s) / sigma_s
        is_near = (offset_sigmas > -8) & (offset_sigmas < 12)
        trend = np.polyfit(offset_sigmas[is_near], signal[is_near], 2)
        residuals = signal[is_near] - np.polyval(trend, offset_sigmas[is_near])
        if np.ptp(residuals) > 0.012 * true_area / sigma_s:  # a peak that the table omits
            continue

        spiked = signal + true_area * exponnorm.pdf(time_s, tail_sigmas, centre_s, sigma_s)
        peaks = elute.analyze(elute.Trace(time_s, spiked)).peaks
        match = min(peaks, key=lambda peak: abs(peak.rt_s - centre_s - sigma_s / 2), default=None)
        areas = [match.area if match else 0]
        areas += _integrate_with_known_shape(time_s, spiked, offset_sigmas, tail_sigmas)
        yield np.abs(np.array(areas) / true_area - 1)
        spike_count += 1
        if spike_count == _SPIKES_PER_RUN:
            return


def main(directories: Iterable[Path]) -> None:
    agreement_by_group: dict[str, list[NDArray[np.bool]]] = defaultdict(list)
    spike_errors: list[Floats] = []
    for path in sorted(path for root in directories for path in root.rglob("*.trace.csv")):
        table = read_peak_table(get_table_path(path))
        total_area = sum(abs(peak.area) for peak in table)
        if main_peaks := [peak for peak in table if peak.area >= MAIN_AREA_FRACTION * total_area]:
            time_s, signal = np.loadtxt(path, delimiter=",", skiprows=1).T
            for peak in main_peaks:
                areas = np.array(integrate_between_limits(peak, table, time_s, signal))
                agreement_by_group[path.parent.name].append(np.abs(areas / peak.area - 1) <= 0.05)
            spike_errors += measure_spike_errors(main_peaks, table, time_s, signal)

    agreement_counts = np.array([np.sum(rows, axis=0) for rows in agreement_by_group.values()])
    peak_count = sum(map(len, agreement_by_group.values()))
    valley_fraction, drop_fraction = agreement_counts.sum(axis=0) / peak_count
    best_fraction = agreement_counts.max(axis=1).sum() / peak_count
    print(
        f"{peak_count} main peaks, with the tables' limits, within 5%: valley to valley "
        f"{valley_fraction:.0%}, drops {drop_fraction:.0%}, best for each group {best_fraction:.0%}"
    )
    elute_fraction, *model_fractions = (np.array(spike_errors) <= 0.02).mean(axis=0)
    print(
        f"{len(spike_errors)} spiked peaks, within 2%: Elute {elute_fraction:.1%}, "
        f"known limits {max(model_fractions):.1%}"
    )


if __name__ == "__main__":
    main([Path(argument) for argument in sys.argv[1:]] or DEFAULT_DIRECTORIES)
