import numpy as np
import pytest

import elute
from elute.processing.calibration.profile import build_profile
from elute.processing.calibration.shape import compute_local_sd_s, compute_shape_index
from support.standards import RT_S, SIGMA_S, TIME_S, StandardsFactory, find_named_peak, make_band

LEVELS = [2, 5, 10, 15, 20]


def get_purity(result):
    return max(result.to_dict()["peaks"], key=lambda peak: peak["area"])["purity"]


def analyze_without_standards(signal, noise=1e-4):
    noisy = signal + np.random.default_rng(0).normal(0, noise, TIME_S.size)
    return elute.analyze(elute.Trace(TIME_S, noisy), purity=True)


@pytest.mark.parametrize(
    ("widths", "index"),
    [
        ((0.3648, 0.2589, 0.1248), 0.4699),
        ((0.3666, 0.2593, 0.1263), 0.4814),
        ((0.3789, 0.2655, 0.1264), 0.4792),
        ((0.3812, 0.2585, 0.1231), 0.5236),
        ((0.4848, 0.2624, 0.1265), 0.8414),
        ((0.5173, 0.2634, 0.1274), 0.9292),
    ],
)
def test_shape_indices_match_kadjo_table_10_1(widths, index):
    assert compute_shape_index(*widths) == pytest.approx(index, abs=1e-4)


def test_gaussian_has_kadjo_width_ratio_and_constant_local_sd():
    result = analyze_without_standards(make_band(0))
    profile = build_profile(result.peaks[0], result.details.outlines[0])
    height_fractions = (0.2, 0.4, 0.8)
    widths_s = profile.measure_widths_s(height_fractions)
    assert widths_s[0] / widths_s[2] == pytest.approx(2.686, rel=0.003)
    assert compute_local_sd_s(widths_s / 2, np.array(height_fractions)) == pytest.approx(
        SIGMA_S, rel=0.003
    )
    index = next(
        test["value"] for test in get_purity(result)["tests"] if test["test"] == "shape index"
    )
    logs = np.log(-np.log(height_fractions))
    assert index == pytest.approx((logs[0] - logs[1]) / (logs[1] - logs[2]), abs=0.002)


def test_two_sided_fit_recovers_exponents_and_scales():
    from_apex_s = TIME_S - RT_S
    powers = np.where(
        from_apex_s < 0, np.abs(from_apex_s / 2.5) ** 2.3, np.abs(from_apex_s / 4) ** 1.5
    )
    purity = get_purity(analyze_without_standards(np.exp(-powers)))
    actual = [
        purity[f"{side}_{key}"] for side in ("front", "back") for key in ("scale_s", "exponent")
    ]
    assert actual == pytest.approx([2.5, 2.3, 4, 1.5], rel=0.005)
    assert purity["verdict"] == "plain"


@pytest.mark.parametrize("tail_sigmas", [0, 1])
def test_1_percent_impurity_is_detected_and_pure_peaks_pass(tmp_path, tail_sigmas):
    """The impurity is 2 SDs from the apex. The peak height is 1,000 noise SDs."""
    impure = []
    pure = []
    for seed in range(4):
        standards_factory = StandardsFactory(
            tmp_path, noise=0.01, injection_sd=0.01, seed=seed, shape=make_band(tail_sigmas)
        )
        calibration = standards_factory.calibrate(LEVELS)
        for direction in (1, -1) * 5:
            impurity = 0.1 * make_band(tail_sigmas, RT_S + direction * 2 * SIGMA_S)
            impure.append(standards_factory.measure(calibration, 10, impurity))
            pure.append(standards_factory.measure(calibration, 10))
    assert np.mean(["impure" in peak.flags for peak in impure]) >= 0.9
    assert np.mean(["impure" in peak.flags for peak in pure]) <= 0.05
    assert np.median([peak.impurity_percent or 0 for peak in impure]) == pytest.approx(1, abs=0.25)


def test_shift_and_broadening_are_not_flagged(tmp_path):
    standards_factory = StandardsFactory(tmp_path)
    calibration = standards_factory.calibrate(LEVELS)
    standards_factory.shape = make_band(rt_s=RT_S + 1.73, sigma_s=1.05 * SIGMA_S)
    assert standards_factory.measure(calibration, 10).flags == ()


def test_large_impurity_fails_every_test_and_warns(tmp_path):
    standards_factory = StandardsFactory(tmp_path, shape=make_band(0))
    trace = standards_factory.inject(10, 0.4 * make_band(0, RT_S + 2.4 * SIGMA_S))
    result = elute.analyze(trace, calibration=standards_factory.calibrate(LEVELS))
    purity = get_purity(result)
    assert [test["passed"] for test in purity["tests"]] == [False] * 5
    assert purity["impurity_offset_s"] == pytest.approx(2.4 * SIGMA_S, abs=0.5)
    assert find_named_peak(result).impurity_percent == pytest.approx(100 * 0.4 / 10.4, rel=0.15)
    assert result.warnings[-1].code == "impurity"


@pytest.mark.parametrize("tail_sigmas", [0, 0.5, 2])
def test_tailing_is_not_flagged_without_standards(tail_sigmas):
    assert get_purity(analyze_without_standards(make_band(tail_sigmas)))["verdict"] == "plain"


def test_shoulder_is_flagged_without_standards():
    result = analyze_without_standards(make_band(0) + 0.04 * make_band(0, RT_S + 2.8 * SIGMA_S))
    (peak,) = result.peaks
    assert "doubtful_shape" in peak.flags
    assert 2 < peak.impurity_percent < 4.5


@pytest.mark.parametrize(
    ("signal", "noise", "reason"),
    [
        (np.minimum(make_band(), 0.5), 1e-4, "saturated"),
        (make_band(), 0.05, "noise"),
        (make_band(0, sigma_s=0.4), 1e-4, "few"),
    ],
)
def test_untestable_peak_reports_reason(signal, noise, reason):
    assert reason in get_purity(analyze_without_standards(signal, noise))["reason"]
