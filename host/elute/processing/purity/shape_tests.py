"""Peak purity tests: Kadjo's three shape tests, and a comparison of full profiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtri, stdtrit

from elute.processing.calibration.calibration import ShapeMetrics
from elute.processing.calibration.profile import Profile
from elute.processing.calibration.shape import (
    FlankExcess,
    TwoSidedShape,
    compute_emg_residual,
    compute_shape_index,
    fit_two_sided,
    measure_flank_excess,
)
from elute.processing.calibration.width import WidthCalibration
from elute.processing.purity.overlay import Overlay, fit_overlay

_MIN_SIGNAL_TO_NOISE = 50
_MIN_WIDTH_POINTS = 8  # across the width at half height
_SPREAD_HEIGHT_FRACTIONS = (0.1, 0.2, 0.4, 0.6, 0.8)
_NOISE_SDS = 4.0  # for the largest of many trial positions
_MIN_IMPURITY = 0.002
_DEFAULT_PURE_VARIATION = 0.005  # used when a single standard gives no estimate
_EMG_RESIDUAL_TOLERANCE = 0.002
_MAX_REFERENCE_STANDARDS = 6  # the nearest in height, because shape varies with load


class PurityTestResult(NamedTuple):
    """One test's `value` and its inclusive limits. There is no verdict if `high` is None."""

    test: str
    value: float
    low: float | None
    high: float | None

    @property
    def passed(self) -> bool | None:
        if self.high is None:
            return None
        return (self.low is None or self.low <= self.value) and self.value <= self.high


class ShapeMeasurement(NamedTuple):
    profile: Profile
    width_s: float
    metrics: ShapeMetrics
    excess: FlankExcess | None
    overlay: Overlay | None


@dataclass(frozen=True)
class PurityAssessment:
    """The purity tests of one peak.

    `verdict` is "pure" or "impure" with standards, and "plain" or "doubtful" without them.
    """

    verdict: str
    findings: tuple[PurityTestResult, ...]
    impurity_percent: float | None
    measurement: ShapeMeasurement
    fit: TwoSidedShape
    rms_residual: float

    def to_dict(self) -> dict[str, Any]:
        overlay_fit = self.measurement.overlay if self.verdict == "impure" else None
        return {
            "verdict": self.verdict,
            "impurity_percent": self.impurity_percent,
            "impurity_offset_s": overlay_fit and overlay_fit.offset_s,
            "front_exponent": self.fit.front.exponent,
            "back_exponent": self.fit.back.exponent,
            "front_scale_s": self.fit.front.scale_s,
            "back_scale_s": self.fit.back.scale_s,
            "tests": [finding._asdict() | {"passed": finding.passed} for finding in self.findings],
        }


def get_untestable_reason(peak: Profile) -> str:
    """Return the reason that `peak` cannot be tested for purity, or "" if it can."""
    width_s = peak.half_height_width_s
    if peak.saturated:
        return "it is saturated"
    if peak.top < _MIN_SIGNAL_TO_NOISE * peak.noise:
        return "its signal-to-noise ratio is too low"
    if math.isnan(width_s):
        return "it overlaps a neighbour"
    return "it has too few points" if width_s < _MIN_WIDTH_POINTS * peak.step_s else ""


def measure_shape(peak: Profile, width_calibration: WidthCalibration | None) -> ShapeMeasurement:
    """Return the shape metrics of `peak`, which must be testable.

    The metrics that need standards are omitted if `width_calibration` is None.
    """
    width_10_s, width_20_s, width_40_s, width_s, width_80_s = peak.measure_widths_s(
        (0.1, 0.2, 0.4, 0.5, 0.8)
    ).tolist()
    excesses = filter(None, (measure_flank_excess(peak, width_s, side) for side in (-1, 1)))
    excess = max(excesses, key=lambda candidate: candidate.fraction, default=None)
    reference = _select_reference_profile(peak, width_calibration) if width_calibration else None
    overlay_fit = fit_overlay(peak, reference, width_s) if reference else None
    metrics = {
        "spread_percent": _compute_spread_percent(peak, width_calibration)
        if width_calibration
        else None,
        "shape_index": compute_shape_index(width_20_s, width_40_s, width_80_s)
        if width_40_s > width_80_s
        else None,
        "low_shape_index": compute_shape_index(width_10_s, width_40_s, width_80_s)
        if width_40_s > width_80_s
        else None,
        "excess_percent": excess and 100 * excess.fraction,
        "impurity_percent": overlay_fit and 100 * overlay_fit.impurity,
        "impurity_sd_percent": overlay_fit and 100 * overlay_fit.impurity_sd,
    }
    finite_metrics = {
        key: value for key, value in metrics.items() if value is not None and math.isfinite(value)
    }
    return ShapeMeasurement(peak, width_s, ShapeMetrics(**finite_metrics), excess, overlay_fit)


def _select_reference_profile(peak: Profile, width_calibration: WidthCalibration) -> Profile | None:
    """Return the testable standard nearest in height, favouring a taller one for its lower
    noise.
    """

    def compute_distance(profile: Profile) -> float:
        return abs(math.log(profile.top / peak.top) - 0.3)

    usable = (
        standard.profile
        for standard in width_calibration.standards
        if not get_untestable_reason(standard.profile)
    )
    return min(usable, key=compute_distance, default=None)


def _compute_spread_percent(peak: Profile, width_calibration: WidthCalibration) -> float | None:
    """Return the RSD of the amounts by width at five heights, or None if under three are usable."""
    heights = [fraction * peak.top for fraction in _SPREAD_HEIGHT_FRACTIONS]
    comparisons = width_calibration.compare_at_heights(peak, heights)
    log_amounts = [comparison.solve(0.01)[0] for comparison in comparisons if comparison]
    return 100 * float(np.std(log_amounts, ddof=1)) if len(log_amounts) > 2 else None


def assess_purity(
    peak: Profile,
    width_calibration: WidthCalibration | None,
    standards: Sequence[tuple[float, ShapeMetrics]] = (),
) -> PurityAssessment:
    """Return the purity assessment of `peak`, against `width_calibration` if there is one.

    `standards` holds each standard's height and shape metrics. The full-profile comparison
    determines the verdict when it is available.
    """
    measurement = measure_shape(peak, width_calibration)
    tested_standards = [pair for pair in standards if pair[1] != ShapeMetrics()]
    nearest_metrics = [
        metrics
        for _, metrics in sorted(
            tested_standards, key=lambda standard: abs(math.log(standard[0] / peak.top))
        )[:_MAX_REFERENCE_STANDARDS]
    ]
    findings = _run_tests(measurement, nearest_metrics)
    fit, rms_residual = fit_two_sided(peak, measurement.width_s)
    passed = {finding.test: finding.passed for finding in findings}
    impurity_percent = None
    if measurement.overlay:
        verdict = "pure" if passed["whole profile"] else "impure"
        impurity_percent = measurement.metrics.impurity_percent if verdict == "impure" else None
    else:
        # A pure peak with an exponential tail also fails the straightness test.
        max_residual = math.hypot(1.3 * peak.slow_noise / peak.top, _EMG_RESIDUAL_TOLERANCE)
        fails_straightness = passed.get("straightness") is False
        verdict = (
            "doubtful"
            if fails_straightness and compute_emg_residual(peak, measurement.width_s) > max_residual
            else "plain"
        )
        impurity_percent = measurement.metrics.excess_percent if verdict == "doubtful" else None
    return PurityAssessment(
        verdict, tuple(findings), impurity_percent, measurement, fit, rms_residual
    )


def _run_tests(
    measurement: ShapeMeasurement, standards: list[ShapeMetrics]
) -> list[PurityTestResult]:
    """Return each test's result for `measurement`, with limits derived from `standards`."""

    def get_standard_values(metric: str) -> list[float]:
        return [value for standard in standards if (value := getattr(standard, metric)) is not None]

    metrics = measurement.metrics
    peak = measurement.profile
    noise = peak.level_sd / peak.top
    findings = []
    if measurement.overlay:
        limit = _compute_impurity_limit_percent(100 * measurement.overlay.impurity_sd, standards)
        findings.append(
            PurityTestResult("whole profile", metrics.impurity_percent or 0, None, limit)
        )
    if metrics.spread_percent is not None:
        spreads = get_standard_values("spread_percent")
        expected = math.hypot(_compute_rms(spreads), 100 * noise * 4) if spreads else 0
        high = expected * math.sqrt(fdtri(2, 2 * len(spreads), 0.95)) if spreads else None
        findings.append(
            PurityTestResult("amounts at five heights", metrics.spread_percent, None, high)
        )
    # `gain` is the SD of a Gaussian's shape index per unit of noise ÷ height.
    for test, metric, gain in (
        ("shape index", "shape_index", 4),
        ("low shape index", "low_shape_index", 6),
    ):
        if (value := getattr(metrics, metric)) is not None:
            findings.append(
                PurityTestResult(
                    test,
                    value,
                    *_compute_prediction_interval(get_standard_values(metric), gain * noise),
                )
            )
    if measurement.excess:
        sample_sd = 100 * measurement.excess.sd
        high = _compute_prediction_interval(get_standard_values("excess_percent"), sample_sd)[1]
        high = max(_NOISE_SDS * sample_sd, 100 * _MIN_IMPURITY) if high is None else high
        findings.append(
            PurityTestResult("straightness", 100 * measurement.excess.fraction, None, high)
        )
    return findings


def _compute_impurity_limit_percent(sample_sd: float, standards: list[ShapeMetrics]) -> float:
    """Return the highest apparent impurity, in percent, that is consistent with a pure peak.

    Pure peaks show some apparent impurity beyond noise; `standards` give its typical size.
    """
    beyond_noise = [
        math.sqrt(max(0, standard.impurity_percent**2 - (3 * standard.impurity_sd_percent) ** 2))
        for standard in standards
        if standard.impurity_percent is not None and standard.impurity_sd_percent is not None
    ]
    pure_variation = 100 * _DEFAULT_PURE_VARIATION
    if beyond_noise:
        pure_variation = float(stdtrit(len(beyond_noise), 0.98)) * _compute_rms(beyond_noise)
    return max(math.hypot(_NOISE_SDS * sample_sd, pure_variation), 100 * _MIN_IMPURITY)


def _compute_rms(values: list[float]) -> float:
    return math.sqrt(float(np.mean(np.square(values))))


def _compute_prediction_interval(
    values: list[float], sample_sd: float
) -> tuple[float | None, float | None]:
    """Return the 95% prediction interval for a pure peak, from the standards' `values`."""
    if len(values) < 2:
        return None, None
    spread = float(np.std(values, ddof=1)) * math.sqrt(1 + 1 / len(values))
    half_width = math.hypot(float(stdtrit(len(values) - 1, 0.975)) * spread, 1.96 * sample_sd)
    return float(np.mean(values)) - half_width, float(np.mean(values)) + half_width
