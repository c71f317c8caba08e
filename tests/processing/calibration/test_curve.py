import numpy as np
import pytest
from scipy import stats

from elute.processing.calibration.curve import (
    CalibrationPoints,
    Curve,
    CurveForm,
    compute_rse_percent,
    fit_curve,
)
from elute.processing.calibration.curve_choice import CurveOptions, choose_form, estimate_blank_sd

AMOUNTS = np.array([1.0, 2, 5, 10, 20, 50])
RESPONSES = np.array([3.4, 6.1, 15.9, 29.6, 61.8, 148.0])
ZERO_SDS = np.zeros(6)


def test_rse_matches_nelac_institute_example():
    true_amounts = np.array([0.05, 0.5, 2.5, 5, 10])
    measured_amounts = np.array([0.0582, 0.4396, 2.304, 4.876, 10.34])
    assert compute_rse_percent(true_amounts, measured_amounts, 2) == pytest.approx(12.83, abs=0.01)


@pytest.mark.parametrize(("weight", "power"), [("1", 0), ("1/x", 1), ("1/x2", 2)])
@pytest.mark.parametrize(("model", "degree"), [("line", 1), ("quadratic", 2)])
def test_fit_and_covariance_match_numpy_polyfit(model, degree, weight, power):
    curve = fit_curve(CalibrationPoints(AMOUNTS, RESPONSES, ZERO_SDS), CurveForm(model, weight))
    terms, covariance = np.polyfit(AMOUNTS, RESPONSES, degree, w=AMOUNTS ** (-power / 2), cov=True)
    np.testing.assert_allclose(curve.coefficients[: degree + 1], terms[::-1])
    actual_covariance = np.array(curve.covariance)[: degree + 1, : degree + 1]
    np.testing.assert_allclose(actual_covariance, covariance[::-1, ::-1], rtol=1e-4)
    assert curve.compute_amount(np.polyval(terms, 7.7)) == pytest.approx(7.7)


@pytest.mark.parametrize(
    ("form", "slope"),
    [
        (CurveForm("factor"), np.mean(RESPONSES / AMOUNTS)),
        (CurveForm("line", "1/x", True), RESPONSES.sum() / AMOUNTS.sum()),
        (CurveForm("line", "1", True), RESPONSES @ AMOUNTS / (AMOUNTS @ AMOUNTS)),
    ],
)
def test_curves_through_zero_have_textbook_slopes(form, slope):
    assert fit_curve(CalibrationPoints(AMOUNTS, RESPONSES, ZERO_SDS), form).coefficients == (
        0,
        pytest.approx(slope),
        0,
    )


def test_unweighted_line_has_textbook_interval_and_detection_limit():
    points = CalibrationPoints(AMOUNTS, RESPONSES, ZERO_SDS)
    line = stats.linregress(AMOUNTS, RESPONSES)
    residual_sd = np.sqrt(np.sum((RESPONSES - line.intercept - line.slope * AMOUNTS) ** 2) / 4)
    leverage = 1 / 6 + (30 - AMOUNTS.mean()) ** 2 / np.sum((AMOUNTS - AMOUNTS.mean()) ** 2)
    curve = fit_curve(points, CurveForm("line", "1"))
    half_interval = stats.t.ppf(0.975, 4) * residual_sd / line.slope * np.sqrt(1 + leverage)
    assert 1.96 * curve.compute_amount_sd(30, 0) == pytest.approx(half_interval, rel=1e-3)
    assert estimate_blank_sd(curve, points) == pytest.approx(residual_sd / line.slope, rel=1e-3)


@pytest.mark.parametrize(
    ("amounts", "curvature", "model", "reason"),
    [
        (AMOUNTS[:2], 0, "factor", "two levels"),
        (AMOUNTS[2:], 0.004, "line", "5 or more levels"),
        (AMOUNTS, 0, "line", "not significantly better"),
        (AMOUNTS, 0.004, "quadratic", "a line's RSE would be"),
    ],
)
def test_automatic_model_selection_reports_its_reason(amounts, curvature, model, reason):
    scatter = 1 + np.random.default_rng(0).normal(0, 0.003, amounts.size)
    points = CalibrationPoints(
        amounts, (amounts - curvature * amounts**2) * scatter, np.zeros(amounts.size)
    )
    form, description = choose_form(points, points.level_count, CurveOptions())
    assert form.model == model
    assert form.weight == "1/x2"
    assert reason in description


@pytest.mark.parametrize(("noise", "relative"), [(0.01, 0), (0.001, 0.02), (0.02, 0.005)])
def test_95_percent_intervals_have_nominal_coverage(noise, relative):
    random = np.random.default_rng(0)
    covered_count = 0
    trials = 2000
    for _ in range(trials):
        true_amounts = np.append(AMOUNTS, 50 ** random.uniform())
        responses = true_amounts * random.normal(1, relative, 7) + random.normal(0, noise, 7)
        points = CalibrationPoints(AMOUNTS, responses[:6], np.full(6, noise))
        curve = fit_curve(points, choose_form(points, 6, CurveOptions())[0])
        amount = curve.compute_amount(responses[6])
        covered_count += abs(amount - true_amounts[6]) < 1.96 * curve.compute_amount_sd(
            amount, noise
        )
    assert 0.92 <= covered_count / trials <= 0.98


def test_r_and_r_squared_match_anscombe_first_set():
    """Anscombe 1973: y = 3 + 0.5 x, with an R² of 0.667."""
    amounts = np.array([10.0, 8, 13, 9, 11, 14, 6, 4, 12, 7, 5])
    responses = np.array([8.04, 6.95, 7.58, 8.81, 8.33, 9.96, 7.24, 4.26, 10.84, 4.82, 5.68])
    line = Curve.model_construct(weight="1", coefficients=(3, 0.5, 0))
    assert line.compute_correlation(amounts, responses) == pytest.approx((0.816, 0.667), abs=0.001)
    assert line.compute_correlation(amounts[:2], responses[:2]) is None
