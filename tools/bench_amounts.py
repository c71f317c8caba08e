"""Measure amounts, their confidence intervals and the purity test, on simulated peaks.

With the default --trials it takes about ten minutes.
"""

import argparse
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
standards = import_module("support.standards")

_WIDE_RANGE_LEVELS = [1, 3, 10, 30, 100, 300, 1000]
_NARROW_RANGE_LEVELS = [1, 2, 5, 10, 20, 40]


def measure_width_calibration(directory: Path, trial_count: int) -> None:
    """Compare calibration by width, area and height on nonlinear detectors.

    The width error is for unknowns. The others are leave-one-out errors of the inner levels.
    """
    print("RMS error over a 1,000-fold range, %: by width | by area | by height")
    detectors = {
        "clipped at 3%": standards.make_clipping_detector(30),
        "gradual saturation": standards.apply_saturation,
        "M-shaped": standards.apply_quenching,
        "W-shaped": standards.apply_titration,
    }
    for label, detector in detectors.items():
        measured_amounts = []
        true_amounts = []
        cross_validation_errors = []
        for seed in range(trial_count // 20):
            factory = standards.StandardsFactory(directory, detector, noise=0.005, seed=seed)
            calibration = factory.calibrate(_WIDE_RANGE_LEVELS, by="width")
            cross_validation_errors.append(list(calibration.compounds[0].errors_percent.values()))
            for amount in (1000 ** factory.rng.uniform(size=20)).tolist():
                true_amounts.append(amount)
                measured_amounts.append(factory.measure(calibration, amount).amount)
        width_error = standards.compute_rms_error_percent(measured_amounts, true_amounts)
        area_error, height_error, *_ = np.array(cross_validation_errors, dtype=float).mean(axis=0)
        print(f"  {label}: {width_error:.2f} | {area_error:.1f} | {height_error:.1f}")


def measure_interval_coverage(directory: Path, trial_count: int) -> None:
    print("True amount within 1.96 amount_sd, %")
    for response, noise_sd, injection_rsd in (
        ("area", 0.01, 0),
        ("area", 0.01, 0.01),
        ("area", 0.002, 0.02),
        ("area", 0.03, 0.005),
        ("height", 0.01, 0.01),
        ("width", 0.01, 0.01),
    ):
        is_covered = []
        for seed in range(trial_count):
            factory = standards.StandardsFactory(
                directory, noise=noise_sd, injection_sd=injection_rsd, seed=seed
            )
            calibration = factory.calibrate(_NARROW_RANGE_LEVELS, by=response)
            for amount in 40 ** factory.rng.uniform(size=4):
                peak = factory.measure(calibration, amount)
                is_covered.append(abs(peak.amount - amount) < 1.96 * peak.amount_sd)
        label = f"by {response}, noise SD {noise_sd}, injection RSD {injection_rsd:.1%}"
        print(f"  {label}: {100 * np.mean(is_covered):.1f}", flush=True)


def measure_purity_test(directory: Path, trial_count: int) -> None:
    print("Flagged impure at S/N 1,000, %: 1% impurity at 2 sigma | pure | median estimate")
    for tail_sigmas in (0, 1):
        impure_peaks = []
        pure_peaks = []
        shape = standards.make_band(tail_sigmas)
        for seed in range(trial_count // 10):
            factory = standards.StandardsFactory(
                directory, noise=0.01, injection_sd=0.01, seed=seed, shape=shape
            )
            calibration = factory.calibrate([2, 5, 10, 15, 20])
            for offset_sigmas in (2, -2) * 5:
                impurity_rt_s = standards.RT_S + offset_sigmas * standards.SIGMA_S
                impurity = 0.1 * standards.make_band(tail_sigmas, impurity_rt_s)
                impure_peaks.append(factory.measure(calibration, 10, impurity))
                pure_peaks.append(factory.measure(calibration, 10))
        detected_percent = 100 * np.mean(["impure" in peak.flags for peak in impure_peaks])
        false_percent = 100 * np.mean(["impure" in peak.flags for peak in pure_peaks])
        estimate_percent = np.median([peak.impurity_percent or 0 for peak in impure_peaks])
        print(
            f"  tail of {tail_sigmas} sigma: {detected_percent:.1f} | {false_percent:.1f} | "
            f"{estimate_percent:.2f}"
        )


def main() -> None:
    benchmarks = {
        "width": measure_width_calibration,
        "intervals": measure_interval_coverage,
        "purity": measure_purity_test,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=benchmarks, help="run a single benchmark")
    parser.add_argument("--trials", type=int, default=200, help="at least 20")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        for name, run_benchmark in benchmarks.items():
            if options.only in (None, name):
                run_benchmark(Path(directory), options.trials)


if __name__ == "__main__":
    main()
