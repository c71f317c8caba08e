"""Measure automatic integration on real runs, with default settings.

    python3 tools/dev.py python tools/bench_real_runs.py [DIRECTORY...] [--by-group]

The default directories are vendor/ and labs/ in ../shared/data. Each is searched recursively for
pairs of files:

    NAME.trace.csv   time_s,signal
    NAME.peaks.csv   the instrument's peak table: rt_s, area (signal unit x s), start_s, end_s

The runs in one directory form a group. An optional ARTEFACTS.tsv in the parent of that directory
excludes table rows that are not peaks. Its columns are `runs` (a regular expression, matched at
the start of GROUP/FILE), `from_s` and `to_s`.

docs/validation/integration.md defines the metrics.
"""

import argparse
import csv
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import exponnorm

import elute
from elute.model.trace import Floats

DATA_DIRECTORY = Path(__file__).resolve().parents[2] / "shared" / "data"
DEFAULT_DIRECTORIES = (DATA_DIRECTORY / "vendor", DATA_DIRECTORY / "labs")
MAIN_AREA_FRACTION = 0.01

_CROPPED_POINT_COUNTS = (1, 2, 5)
_ADDED_NOISE_FRACTION = 0.3
_SPIKES_PER_RUN = 4
_SPIKE_CANDIDATE_COUNT = 200
_SPIKE_TAIL_RANGE_SIGMAS = (0.3, 1.5)
_SPIKE_FRONT_SIGMAS = 8
_SPIKE_BACK_SIGMAS = 12
_MAX_BACKGROUND_FRACTION = 0.03  # of a spike's height, after a quadratic is subtracted
_SQRT_TAU = math.sqrt(math.tau)  # a Gaussian's area / (height x sigma)


class ReferencePeak(NamedTuple):
    """A row of an instrument's peak table. The limits are None if the table omits them."""

    rt_s: float
    area: float
    start_s: float | None
    end_s: float | None
    is_artefact: bool

    def has_overlap(self, start_s: float, end_s: float) -> bool:
        peak_start_s = self.rt_s if self.start_s is None else self.start_s
        peak_end_s = self.rt_s if self.end_s is None else self.end_s
        return peak_start_s < end_s and start_s < peak_end_s


class RealRun(NamedTuple):
    time_s: Floats
    signal: Floats
    table: list[ReferencePeak]


class PeakComparison(NamedTuple):
    area_error: float  # relative; infinite if the peak was not found
    is_flagged: bool


@dataclass(frozen=True)
class RunScore:
    comparisons: list[PeakComparison]
    perturbation_errors: list[float]
    spike_errors: list[float]


def get_table_path(trace_path: Path) -> Path:
    return trace_path.with_name(trace_path.name.removesuffix("trace.csv") + "peaks.csv")


def read_artefact_ranges(trace_path: Path) -> list[tuple[float, float]]:
    """Return the time ranges, in seconds, that ARTEFACTS.tsv excludes from this run's table."""
    path = trace_path.parent.parent / "ARTEFACTS.tsv"
    if not path.exists():
        return []
    run_name = "/".join(trace_path.parts[-2:])
    with path.open(encoding="utf-8", newline="") as file:
        return [
            (float(row["from_s"]), float(row["to_s"]))
            for row in csv.DictReader(file, delimiter="\t")
            if re.match(row["runs"], run_name)
        ]


def read_run(trace_path: Path) -> RealRun:
    """Read NAME.trace.csv and the rows of NAME.peaks.csv that have an area."""
    artefact_ranges = read_artefact_ranges(trace_path)
    table = []
    with get_table_path(trace_path).open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            if not row["area"]:
                continue
            rt_s = float(row["rt_s"])
            start_s = float(row["start_s"]) if row.get("start_s") else None
            end_s = float(row["end_s"]) if row.get("end_s") else None
            is_artefact = any(low_s <= rt_s <= high_s for low_s, high_s in artefact_ranges)
            table.append(ReferencePeak(rt_s, float(row["area"]), start_s, end_s, is_artefact))
    points = np.loadtxt(trace_path, delimiter=",", skiprows=1)
    return RealRun(points[:, 0], points[:, 1], table)


def _detect_peaks(time_s: Floats, signal: Floats) -> Sequence[elute.Peak]:
    return elute.analyze(elute.Trace(time_s, signal)).peaks


def _select_main_peaks[T: (ReferencePeak, elute.Peak)](peaks: Sequence[T]) -> list[T]:
    min_area = MAIN_AREA_FRACTION * sum(abs(peak.area) for peak in peaks)
    return [peak for peak in peaks if abs(peak.area) >= min_area]


def _compute_rt_tolerance_s(rt_s: float) -> float:
    return max(1.5, 0.005 * rt_s)


def _match_peak(peaks: Sequence[elute.Peak], rt_s: float, tolerance_s: float) -> elute.Peak | None:
    """Return the peak nearest to `rt_s`, or None if there is none within `tolerance_s`."""
    if not peaks:
        return None
    offsets_s = np.abs([peak.rt_s - rt_s for peak in peaks])
    return peaks[int(offsets_s.argmin())] if offsets_s.min() <= tolerance_s else None


def _compute_area_error(peak: elute.Peak | None, expected_area: float) -> float:
    """Return the relative error of the area's magnitude, as tables may list dips as positive."""
    if peak is None:
        return math.inf
    return abs(abs(peak.area) - abs(expected_area)) / abs(expected_area)


def compare_with_table(run: RealRun, peaks: Sequence[elute.Peak]) -> Iterator[PeakComparison]:
    """Match the table's main peaks to `peaks`, one to one and largest first."""
    unmatched = list(peaks)
    for reference in sorted(_select_main_peaks(run.table), key=lambda row: -abs(row.area)):
        match = _match_peak(unmatched, reference.rt_s, _compute_rt_tolerance_s(reference.rt_s))
        is_flagged = False
        if match is not None:
            unmatched.remove(match)
            is_flagged = "uncertain_baseline" in match.flags
        if not reference.is_artefact:
            yield PeakComparison(_compute_area_error(match, reference.area), is_flagged)


def measure_perturbation_errors(run: RealRun, peaks: Sequence[elute.Peak]) -> Iterator[float]:
    """Yield each main peak's largest area change when the trace is cropped or noise is added."""
    # The second difference of white noise has six times its variance. 1.4826 scales a MAD to an SD.
    noise_sd = 1.4826 * float(np.median(np.abs(np.diff(run.signal, n=2)))) / math.sqrt(6)
    rng = np.random.default_rng(run.signal.size)
    added_noise = rng.normal(scale=_ADDED_NOISE_FRACTION * noise_sd, size=run.signal.size)
    variants = [_detect_peaks(run.time_s, run.signal + added_noise)]
    for count in _CROPPED_POINT_COUNTS:
        variants.append(_detect_peaks(run.time_s[count:], run.signal[count:]))

    cropped_start_s = run.time_s[max(_CROPPED_POINT_COUNTS)]
    for peak in _select_main_peaks(peaks):
        if peak.start_s <= cropped_start_s or "truncated" in peak.flags:
            continue
        tolerance_s = max(_compute_rt_tolerance_s(peak.rt_s), (peak.end_s - peak.start_s) / 10)
        matches = [_match_peak(variant, peak.rt_s, tolerance_s) for variant in variants]
        yield max(_compute_area_error(match, peak.area) for match in matches)


def estimate_typical_sigma_s(run: RealRun, main_peaks: Sequence[ReferencePeak]) -> float:
    """Return the median Gaussian sigma of `main_peaks`, and at least three sampling intervals."""
    baseline_level = np.quantile(run.signal, 0.1)
    sigmas_s = []
    for peak in main_peaks:
        height = np.interp(peak.rt_s, run.time_s, run.signal) - baseline_level
        sigma_s = peak.area / (_SQRT_TAU * max(height, 1e-30))
        if peak.end_s is not None:
            sigma_s = min(sigma_s, (peak.end_s - (peak.start_s or 0)) / 6)
        sigmas_s.append(sigma_s)
    return float(max(np.median(sigmas_s), 3 * np.median(np.diff(run.time_s))))


def _is_empty_region(run: RealRun, centre_s: float, sigma_s: float, area: float) -> bool:
    """Return True if neither the table nor the signal has a peak where a spike would elute."""
    start_s = centre_s - _SPIKE_FRONT_SIGMAS * sigma_s
    end_s = centre_s + _SPIKE_BACK_SIGMAS * sigma_s
    if start_s < run.time_s[0] or end_s > run.time_s[-1]:
        return False
    if any(peak.has_overlap(start_s, end_s) for peak in run.table):
        return False
    is_inside = (start_s < run.time_s) & (run.time_s < end_s)
    trend = np.polynomial.Polynomial.fit(run.time_s[is_inside], run.signal[is_inside], 2)
    residual_range = np.ptp(run.signal[is_inside] - trend(run.time_s[is_inside]))
    return bool(residual_range <= _MAX_BACKGROUND_FRACTION * area / (_SQRT_TAU * sigma_s))


def measure_spike_errors(run: RealRun) -> list[float]:
    """Return the area errors of tailing peaks added, one at a time, to empty regions of `run`.

    A spike has the typical width of the table's main peaks and a third of their median area.
    """
    main_peaks = [peak for peak in _select_main_peaks(run.table) if peak.area > 0]
    if not main_peaks:
        return []
    sigma_s = estimate_typical_sigma_s(run, main_peaks)
    area = float(np.median([peak.area for peak in main_peaks])) / 3
    rng = np.random.default_rng(run.signal.size)
    errors: list[float] = []
    for centre_s in rng.uniform(run.time_s[0], run.time_s[-1], _SPIKE_CANDIDATE_COUNT):
        if not _is_empty_region(run, centre_s, sigma_s, area):
            continue
        tail_sigmas = rng.uniform(*_SPIKE_TAIL_RANGE_SIGMAS)
        spike = area * exponnorm.pdf(run.time_s, tail_sigmas, loc=centre_s, scale=sigma_s)
        peaks = _detect_peaks(run.time_s, run.signal + spike)
        match = _match_peak(peaks, run.time_s[np.argmax(spike)], sigma_s)
        errors.append(_compute_area_error(match, area))
        if len(errors) == _SPIKES_PER_RUN:
            break
    return errors


def score_run(run: RealRun) -> RunScore:
    peaks = _detect_peaks(run.time_s, run.signal)
    return RunScore(
        comparisons=list(compare_with_table(run, peaks)),
        perturbation_errors=list(measure_perturbation_errors(run, peaks)),
        spike_errors=measure_spike_errors(run),
    )


def print_summary(title: str, scores: Sequence[RunScore]) -> None:
    comparisons = [comparison for score in scores for comparison in score.comparisons]
    errors = np.array([comparison.area_error for comparison in comparisons])
    is_flagged = np.array([comparison.is_flagged for comparison in comparisons])
    perturbation_errors = np.concatenate([score.perturbation_errors for score in scores])
    spike_errors = np.concatenate([score.spike_errors for score in scores])
    outcomes_by_label = {
        "Main peaks found": np.isfinite(errors),
        "Area within 5% of the table": errors <= 0.05,
        "Flagged, of peaks over 10% off": is_flagged[np.isfinite(errors) & (errors > 0.1)],
        "Flagged, of peaks within 2%": is_flagged[errors <= 0.02],
        "Area stable to 1%": perturbation_errors <= 0.01,
        "Area stable to 5%": perturbation_errors <= 0.05,
        "Spiked peaks within 2%": spike_errors <= 0.02,
    }
    print(f"{title}: {len(scores)} runs")
    for label, outcomes in outcomes_by_label.items():
        percentage = f"{outcomes.mean():.1%}" if outcomes.size else "n/a"
        print(f"  {label:32}{percentage:>7}  ({np.count_nonzero(outcomes)} of {outcomes.size})")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("directories", nargs="*", type=Path, metavar="DIRECTORY")
    parser.add_argument("--by-group", action="store_true", help="also summarize each group")
    options = parser.parse_args()

    paths: list[Path] = []
    for directory in options.directories or DEFAULT_DIRECTORIES:
        trace_paths = sorted(directory.resolve().rglob("*.trace.csv"))
        if not trace_paths:
            parser.error(f"no *.trace.csv files in {directory}")
        for path in trace_paths:
            if not get_table_path(path).exists():
                parser.error(f"missing peak table {get_table_path(path)}")
        paths += trace_paths

    scores_by_group: dict[str, list[RunScore]] = defaultdict(list)
    for path in paths:
        scores_by_group[path.parent.name].append(score_run(read_run(path)))
    if options.by_group:
        for group, scores in scores_by_group.items():
            print_summary(group, scores)
    print_summary("Total", [score for scores in scores_by_group.values() for score in scores])


if __name__ == "__main__":
    main()
