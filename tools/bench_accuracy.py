"""Measure the integrator on seeded simulations, and on a series of real ChemStation runs.

python3 tools/dev.py python tools/bench_accuracy.py [--hp6890 ../shared/data/series/hp6890]
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from scipy.stats import exponnorm

import elute

_COVERAGE_TRIAL_COUNT = 100


def measure_false_peaks() -> None:
    """Count the peaks that are detected in pure white noise."""
    rng = np.random.default_rng(1)
    for point_count, run_count in ((1000, 1000), (6000, 500), (72_000, 100)):
        time_s = np.arange(point_count) / 20
        blanks = (elute.Trace(time_s, rng.normal(size=point_count)) for _ in range(run_count))
        peak_count = sum(len(elute.analyze(blank).peaks) for blank in blanks)
        print(f"white noise, {point_count} points: {peak_count} false peaks in {run_count} runs")


def measure_coverage() -> None:
    """Print how often the true area is within two `area_sd` of the reported area."""
    rng = np.random.default_rng(2)
    time_s = np.arange(0, 450, 0.1)
    for tail_sigmas in (0.01, 1, 2):
        shapes = [
            exponnorm.pdf(time_s, tail_sigmas, centre_s, sigma_s)
            for centre_s, sigma_s in ((60, 1), (170, 2), (320, 3))
        ]
        true_areas = [1 / shape.max() for shape in shapes]
        clean_signal = sum(shape / shape.max() for shape in shapes) + 1e-4 * time_s
        cells = []
        for height_noise_sds in (20, 100, 1000, 10_000):
            covered_count = 0
            for _ in range(_COVERAGE_TRIAL_COUNT):
                noise = rng.normal(0, 1 / height_noise_sds, time_s.size)
                peaks = elute.analyze(elute.Trace(time_s, clean_signal + noise)).peaks
                if len(peaks) == len(true_areas):
                    for peak, true_area in zip(peaks, true_areas, strict=True):
                        covered_count += abs(peak.area - true_area) < 2 * (peak.area_sd or 0)
            coverage = covered_count / (_COVERAGE_TRIAL_COUNT * len(true_areas))
            cells.append(f"{coverage:.0%} at {height_noise_sds} noise SDs")
        print(f"true area within two area_sd, tail of {tail_sigmas} sigma: {', '.join(cells)}")


def measure_series_precision() -> None:
    """Compare separate and joint integration, of 20 replicates and of seven standards."""
    rng = np.random.default_rng(3)
    time_s = np.arange(0, 300, 0.1)

    def simulate_run(amount: float, shoulder_fraction: float) -> elute.Trace:
        centre_s = 100 * rng.normal(1, 0.005)
        body = exponnorm.pdf(time_s, 0.5, centre_s, 2)
        tail = 0.15 * exponnorm.pdf(time_s, 12, centre_s, 2)
        shoulder = shoulder_fraction * exponnorm.pdf(time_s, 0.5, centre_s - 5.9, 2)
        noise = rng.normal(0, 1e-3, time_s.size)
        return elute.Trace(time_s, amount * (body + tail + shoulder) + noise)

    for label, amounts, shoulder_fraction in (
        ("replicates with a borderline shoulder", np.full(20, 10.0), 0.27),
        ("standards of a tailing peak, over a 64-fold range", 2.0 ** np.arange(7), 0),
    ):
        runs = [simulate_run(amount, shoulder_fraction * rng.normal(1, 0.03)) for amount in amounts]
        rsds = []
        for results in ([elute.analyze(run) for run in runs], elute.analyze_together(runs)):
            areas = np.array([max(peak.area for peak in result.peaks) for result in results])
            responses = areas / amounts
            rsds.append(responses.std(ddof=1) / responses.mean())
        print(f"{label}: response RSD {rsds[0]:.1%} separately, {rsds[1]:.1%} with --together")


def compare_with_reports(series_directory: Path) -> None:
    """Compare areas with ChemStation's reports, for peaks with at least 1% of their run's area."""
    area_errors = []
    for report in sorted(series_directory.glob("*.D/REPORT0[12].CSV")):
        with report.open(encoding="utf-16") as file:
            table = [(60 * float(row[1]), float(row[4])) for row in csv.reader(file) if row[5:]]
        peaks = elute.analyze(elute.read(report.parent, channel=report.stem[-1])).peaks
        total_area = sum(area for _, area in table)
        for rt_s, area in table:
            if area >= 0.01 * total_area:
                nearest = peaks[int(np.argmin([abs(peak.rt_s - rt_s) for peak in peaks]))]
                is_found = abs(nearest.rt_s - rt_s) <= max(1.5, 0.005 * rt_s)
                area_errors.append(abs(nearest.area / area - 1) if is_found else np.inf)
    errors = np.array(area_errors)
    print(
        f"{errors.size} main peaks: found {np.isfinite(errors).mean():.0%}, within 2% "
        f"{(errors <= 0.02).mean():.0%}, within 5% {(errors <= 0.05).mean():.0%}, "
        f"median error {np.median(errors):.1%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hp6890", type=Path, help="a directory of ChemStation runs with reports")
    if series_directory := parser.parse_args().hp6890:
        compare_with_reports(series_directory)
    measure_false_peaks()
    measure_coverage()
    measure_series_precision()


if __name__ == "__main__":
    main()
