import numpy as np
import pytest
from scipy.stats import exponnorm, lognorm, norm, skewnorm

import elute
from elute.files.native.toml_file import load_method, parse_method
from scenarios import generate_white_noise, make_tailing_pair

TIME_S = np.arange(0, 200, 0.1)


def analyze_with_fit(signal, method=None, seed=0, signal_to_noise=200, time_s=TIME_S):
    noisy = signal + generate_white_noise(seed, signal.size, np.abs(signal).max() / signal_to_noise)
    return elute.analyze(elute.Trace(time_s, noisy), method, fit=True)


def get_areas(result):
    return [peak.area for peak in result.peaks]


@pytest.mark.parametrize("resolution", [0.6, 0.8, 1.0])
@pytest.mark.parametrize(("ratio", "tail_sigmas"), [(1, 1), (0.5, 0.5), (2, 2)])
def test_tailing_pairs_give_every_area_within_3_percent(resolution, ratio, tail_sigmas):
    _, first, second = make_tailing_pair(resolution, ratio, tail_sigmas)
    result = analyze_with_fit(first + second)
    assert get_areas(result) == pytest.approx([1, ratio], rel=0.03)
    for peak, true_curve, area in zip(result.peaks, (first, second), (1, ratio), strict=True):
        assert set(peak.flags) - {"inferred"} == {"fitted"}
        assert peak.rt_s == pytest.approx(TIME_S[true_curve.argmax()], abs=0.15)
        assert abs(peak.area - area) < 3 * peak.area_sd


def test_fit_is_invariant_to_sign_and_scale():
    _, first, second = make_tailing_pair(0.8, 0.5)
    result = analyze_with_fit(5 - 1e-3 * (first + second), signal_to_noise=1e7)
    assert get_areas(result) == pytest.approx([-1e-3, -5e-4], rel=0.01)


SINGLE_PEAKS = {
    "gaussian": norm.pdf(TIME_S, 90, 2),
    "tailing": exponnorm.pdf(TIME_S, 3, 90, 2),
    "fronting": exponnorm.pdf(-TIME_S, 1, -90, 2),
    "skew": skewnorm.pdf(TIME_S, 4, 90, 3),
    "log-normal": lognorm.pdf(TIME_S, 0.3, 82, 8),
    "overloaded": np.convolve(
        np.interp(TIME_S, (85, 85.1, 100), (0, 1, 0)), norm.pdf(np.arange(-40, 41), 0, 8), "same"
    ),
}


@pytest.mark.parametrize("name", SINGLE_PEAKS)
@pytest.mark.parametrize("signal_to_noise", [200, 20_000])
def test_single_peak_of_any_shape_is_not_split(name, signal_to_noise):
    (peak,) = analyze_with_fit(SINGLE_PEAKS[name], signal_to_noise=signal_to_noise).peaks
    assert "fitted" not in peak.flags


def test_real_single_peaks_are_not_split(data):
    for file in sorted((data / "calibration" / "lactose").rglob("*.csv"))[::3]:
        trace = elute.read(file, time_unit="min")
        assert get_areas(elute.analyze(trace, fit=True)) == get_areas(elute.analyze(trace))


def test_long_cluster_is_fitted_in_batches():
    expected_areas = [1, 2, 1.5, 0.7, 1, 2, 0.8, 1.2, 1, 0.6]
    cluster = sum(
        area * exponnorm.pdf(TIME_S, 1, 50 + 7.5 * index, 1.5)
        for index, area in enumerate(expected_areas)
    )
    result = analyze_with_fit(cluster, signal_to_noise=500)
    assert get_areas(result) == pytest.approx(expected_areas, rel=0.02)
    assert {peak.flags for peak in result.peaks} == {("fitted",)}


def test_count_and_width_bounds_resolve_ambiguous_cluster():
    cluster = sum(area * norm.pdf(TIME_S, rt_s, 2) for rt_s, area in ((90, 1), (93, 2), (96, 1)))
    assert len(analyze_with_fit(cluster, signal_to_noise=300).peaks) < 3
    group = "start_s = 80\nend_s = 110\ncount = 3\nmin_width_s = 4.65\nmax_width_s = 4.75"
    method = parse_method(f'[fit]\nshape = "gaussian"\n[[fit.group]]\n{group}', "m.toml")
    result = analyze_with_fit(cluster, method, signal_to_noise=3000)
    assert get_areas(result) == pytest.approx([1, 2, 1], rel=0.05)
    assert all(4.6 < peak.width_s < 4.8 for peak in result.peaks)


def test_standard_shape_resolves_real_peak_pair(data, tmp_path):
    file = sorted((data / "calibration" / "lactose").rglob("*6.csv"))[0]
    trace = elute.read(file, time_unit="min")
    single_peak = np.pad(trace.signal - np.linspace(*trace.signal[[0, -1]], trace.signal.size), 300)
    time_s = np.arange(single_peak.size) / 2
    width = np.count_nonzero(single_peak > single_peak.max() / 2)
    elute.export(
        elute.Trace(time_s, single_peak + generate_white_noise(0, single_peak.size, 0.1)),
        tmp_path / "s.csv",
        to="csv",
    )
    (tmp_path / "m.toml").write_text('[fit]\nstandard = "s.csv"')
    pair = single_peak + 0.5 * np.roll(single_peak, round(0.6 * 2 * width / 1.18))
    result = analyze_with_fit(pair, load_method(tmp_path / "m.toml"), time_s=time_s)
    assert {peak.fit_shape for peak in result.peaks} == {"standard"}
    assert get_areas(result) == pytest.approx(single_peak.sum() / 2 * np.array([1, 0.5]), rel=0.03)


@pytest.mark.parametrize(
    ("signal", "detail"),
    [
        ((norm.pdf(TIME_S, 90, 2) + norm.pdf(TIME_S, 99, 2) / 3).clip(max=0.12), "saturated"),
        (
            np.convolve(
                (abs(TIME_S - 80) < 10) + 0.8 * (abs(TIME_S - 103) < 10),
                norm.pdf(np.arange(-60, 61), 0, 12),
                "same",
            ),
            "77.9 s",
        ),
    ],
)
def test_poor_fit_keeps_integrated_areas_and_warns(signal, detail):
    trace = elute.Trace(TIME_S, signal + generate_white_noise(0, TIME_S.size, signal.max() / 1e4))
    method = parse_method("[[fit.group]]\nstart_s = 60\nend_s = 120\ncount = 2", "m.toml")
    result = elute.analyze(trace, method)
    assert get_areas(result) == get_areas(elute.analyze(trace))
    assert all("poor_fit" in peak.flags for peak in result.peaks)
    (warning,) = (warning for warning in result.warnings if warning.code == "fit_not_used")
    assert detail in warning


def test_too_small_count_discards_no_peak():
    method = parse_method("[[fit.group]]\nstart_s = 60\nend_s = 160\ncount = 1", "m.toml")
    result = analyze_with_fit(norm.pdf(TIME_S, 80, 2) + norm.pdf(TIME_S, 140, 2) / 2, method)
    assert [peak.flags for peak in result.peaks] == [("poor_fit",)] * 2


def test_hidden_peak_is_flagged_inferred():
    _, first, second = make_tailing_pair(0.5, 1)
    assert sum("inferred" in peak.flags for peak in analyze_with_fit(first + second).peaks) == 1


def test_standard_shape_without_standard_is_rejected():
    with pytest.raises(elute.InputError, match="`calibration`"):
        analyze_with_fit(
            SINGLE_PEAKS["gaussian"], parse_method('[fit]\nshape = "standard"', "m.toml")
        )
