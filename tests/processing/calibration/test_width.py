import numpy as np
import pytest

import elute
from support.chromatograms import TruePeak, write_csv
from support.injections import list_codes
from support.standards import (
    RT_S,
    StandardsFactory,
    apply_quenching,
    apply_saturation,
    apply_titration,
    compute_rms_error_percent,
    find_named_peak,
    make_band,
    make_clipping_detector,
)

LEVELS = [1, 3, 10, 30, 100, 300, 1000]
UNKNOWNS = np.geomspace(1.3, 900, 10)


@pytest.mark.parametrize(
    ("detector", "limit_percent", "flag"),
    [
        (make_clipping_detector(30), 2, "clipped"),
        (apply_saturation, 2, None),
        (apply_quenching, 5, "folded"),
        (apply_titration, 5, "folded"),
    ],
    ids=["clipped", "non-linear", "M", "W"],
)
def test_width_quantifies_thousandfold_range_with_one_peak_per_band(
    tmp_path, detector, limit_percent, flag
):
    standards_factory = StandardsFactory(tmp_path, detector, noise=0.005)
    calibration = standards_factory.calibrate(LEVELS, by="width")
    results = [
        elute.analyze(standards_factory.inject(amount), calibration=calibration)
        for amount in UNKNOWNS
    ]
    assert [len(result.peaks) for result in results] == [1] * UNKNOWNS.size
    assert (
        compute_rms_error_percent([find_named_peak(result).amount for result in results], UNKNOWNS)
        < limit_percent
    )
    assert not any("other_flanks" in find_named_peak(result).flags for result in results)
    assert flag is None or flag in find_named_peak(results[-1]).flags
    errors = calibration.compounds[0].errors_percent
    assert 5 * errors["width"] < errors["area"]


@pytest.mark.parametrize("drift_s", [0, 1.2])
def test_shallow_m_shape_is_one_peak(tmp_path, drift_s):
    standards_factory = StandardsFactory(tmp_path, apply_quenching, noise=0.005)
    calibration = standards_factory.calibrate(LEVELS, by="width")
    standards_factory.shape = make_band(rt_s=RT_S + drift_s)
    for amount in range(20, 31):
        (peak,) = elute.analyze(standards_factory.inject(amount), calibration=calibration).peaks
        assert peak.amount == pytest.approx(amount, rel=0.02)


def test_calibrates_from_only_w_shaped_standards(tmp_path):
    standards_factory = StandardsFactory(tmp_path, apply_titration)
    assert standards_factory.measure(
        standards_factory.calibrate([30, 100, 300], by="width"), 60
    ).amount == pytest.approx(60, rel=0.03)


@pytest.mark.parametrize("by", ["area", "height"])
@pytest.mark.parametrize(
    "detector", [make_clipping_detector(12), apply_titration], ids=["clipped", "W"]
)
def test_saturated_peak_falls_back_to_width_with_warning(tmp_path, by, detector):
    standards_factory = StandardsFactory(tmp_path, detector)
    result = elute.analyze(
        standards_factory.inject(60), calibration=standards_factory.calibrate([1, 2, 4, 7], by=by)
    )
    peak = find_named_peak(result)
    assert peak.amount == pytest.approx(60, rel=0.02)
    assert peak.amount_by == "width"
    assert {"by_width", "above_range"} <= set(peak.flags)
    assert "amount_by_width" in list_codes(result.warnings)


def test_clipping_is_detected_under_added_noise(tmp_path):
    standards_factory = StandardsFactory(tmp_path, make_clipping_detector(12), noise=0.1)
    peak = standards_factory.measure(standards_factory.calibrate([3, 10, 100, 300]), 200)
    assert peak.amount == pytest.approx(200, rel=0.05)
    assert peak.flags == ("clipped", "by_width")


def test_saturated_standards_extend_area_calibration(tmp_path):
    standards_factory = StandardsFactory(tmp_path, make_clipping_detector(12))
    calibration = standards_factory.calibrate([1, 3, 10, 100, 1000])
    assert "2 standard" in calibration.warnings[0]
    low = standards_factory.measure(calibration, 5)
    high = standards_factory.measure(calibration, 500)
    assert (low.amount, high.amount) == pytest.approx((5, 500), rel=0.01)
    assert low.flags == ()
    assert high.flags == ("clipped", "by_width")


def test_peak_far_above_standards_has_no_amount(tmp_path):
    standards_factory = StandardsFactory(tmp_path, make_clipping_detector(12), noise=0.02)
    result = elute.analyze(
        standards_factory.inject(5000), calibration=standards_factory.calibrate([1, 2, 4])
    )
    assert find_named_peak(result).amount is None
    assert "no_amount" in list_codes(result.warnings)


@pytest.mark.parametrize(("amount", "neighbour_s"), [(8, 7.5), (8, -7.5), (60, 11.5)])
def test_resolved_flank_is_used_when_other_is_overlapped(tmp_path, amount, neighbour_s):
    standards_factory = StandardsFactory(tmp_path, make_clipping_detector(30), shape=make_band(0))
    calibration = standards_factory.calibrate([1, 3, 10, 30, 100], by="width")
    peak = standards_factory.measure(
        calibration, amount, interference=0.6 * amount * make_band(0, RT_S + neighbour_s * 0.85)
    )
    assert "half_width" in peak.flags
    assert peak.amount == pytest.approx(amount, rel=0.03)


def test_neighbour_under_clipped_top_is_flagged(tmp_path):
    standards_factory = StandardsFactory(tmp_path, make_clipping_detector(12), shape=make_band(0))
    peak = standards_factory.measure(
        standards_factory.calibrate([1, 3, 10, 100], by="width"), 30, 30 * make_band(0, RT_S + 3)
    )
    assert peak.amount > 50
    assert "other_flanks" in peak.flags


def test_two_compounds_under_one_clipped_top_have_no_amount(tmp_path):
    standards_factory = StandardsFactory(tmp_path, make_clipping_detector(12), shape=make_band(0))
    other = make_band(0, RT_S + 7)
    method = tmp_path / "m.toml"
    method.write_text(f'[[compound]]\nname = "y"\nrt_s = {RT_S + 7}\nwindow_s = 1')
    result = elute.analyze(
        standards_factory.inject(200, 100 * other),
        method,
        calibration=standards_factory.calibrate([1, 3, 10]),
    )
    assert [peak.amount for peak in result.peaks] == [None]
    assert "no_amount" in list_codes(result.warnings)


def test_equal_peaks_around_expected_time_have_no_amount(tmp_path):
    standards_factory = StandardsFactory(tmp_path, shape=make_band(0))
    equal_peaks = 10 * (make_band(0, RT_S - 2.7) + make_band(0, RT_S + 2.7))
    result = elute.analyze(
        standards_factory.inject(0, equal_peaks),
        calibration=standards_factory.calibrate([1, 3, 10]),
    )
    assert find_named_peak(result).amount is None
    assert "no_amount" in list_codes(result.warnings)


@pytest.mark.parametrize("early_s", [0, 1, -1])
def test_two_similar_peaks_are_not_merged_as_m_shape(tmp_path, early_s):
    standards_factory = StandardsFactory(tmp_path, shape=make_band(0))
    calibration = standards_factory.calibrate([1, 3, 10])
    standards_factory.shape = make_band(0, RT_S - early_s)
    peak = standards_factory.measure(calibration, 10, interference=10 * make_band(0, RT_S + 10))
    assert "folded" not in peak.flags
    assert peak.amount == pytest.approx(10, rel=0.02)


def test_peak_between_similar_neighbours_is_not_merged_as_m_shape(tmp_path):
    for load in (1, 5, 20):
        true_peaks = [
            TruePeak(66, 2, 0.9 * load),
            TruePeak(98, 2, load),
            TruePeak(125, 2, 0.85 * load),
        ]
        write_csv(tmp_path / f"{load}.csv", true_peaks, noise=1e-4)
    rows = "".join(f"{load}.csv,a,98,{load}\n" for load in (1, 5, 20))
    (tmp_path / "standards.csv").write_text("file,compound,rt_s,amount\n" + rows)
    calibration = elute.calibrate(tmp_path / "standards.csv")
    peaks = elute.analyze(elute.read(tmp_path / "20.csv"), calibration=calibration).peaks
    assert [(peak.amount, peak.flags) for peak in peaks][1:] == [
        (pytest.approx(20, rel=0.01), ()),
        (None, ()),
    ]
