import numpy as np
import pytest
from scipy.special import expit

import elute
from elute.files.native.toml_file import parse_method
from support.chromatograms import THREE_PEAKS, TruePeak, analyze_signal, get_areas, simulate_signal

NAMED = parse_method('[[compound]]\nname = "a"\nrt_s = 100\nwindow_s = 4', "m.toml")


def list_codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("seed", range(3))
def test_the_baseline_does_not_climb_through_a_broad_cluster(seed):
    cluster = [TruePeak(200 + 34 * n, 12, area, 1) for n, area in enumerate((40, 70, 50, 60, 20))]
    result = analyze_signal(*simulate_signal(cluster, 700, seed=seed))
    assert sum(get_areas(result)) == pytest.approx(240, rel=0.01)
    assert np.abs(result.plan.baselines[0].signal).max() < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_a_small_resolved_peak_between_tall_clusters_is_kept(seed):
    tall = [TruePeak(at_s, 1.5, 60) for at_s in (20, 25, 30, 76, 82)]
    result = analyze_signal(*simulate_signal([*tall, TruePeak(55, 2.5, 4)], 120, seed=seed))
    assert result.peaks[3].area == pytest.approx(4, rel=0.02)


def test_a_rise_that_is_in_no_peak_is_warned_of_unless_integration_is_off_there():
    """So wide and low beside a tall peak, it is taken for background."""
    trace = simulate_signal([TruePeak(100, 1, 10), TruePeak(112, 4, 1.6)])
    result = analyze_signal(*trace)
    assert len(result.peaks) == 1
    assert list_codes(result) == ["unassigned_signal"]
    off = '[[integration.event]]\nkind = "off"\nstart_s = 106\nend_s = 130'
    assert list_codes(analyze_signal(*trace, parse_method(off, "m.toml"))) == []


BACKGROUNDS = {
    "hump": lambda t: 10 * np.exp(-(((t - 400) / 170) ** 2)),
    "S-shaped gradient": lambda t: 10 * expit((t - 400) / 70),
    "decay": lambda t: 30 * np.exp(-t / 150),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("background", BACKGROUNDS.values(), ids=BACKGROUNDS)
def test_peaks_on_a_bending_background_take_none_of_it(background, seed):
    time_s, signal = simulate_signal(
        [TruePeak(80 * n, 2.5, 6, 0.5) for n in range(1, 10)], 800, seed=seed
    )
    assert get_areas(analyze_signal(time_s, signal + background(time_s))) == pytest.approx(
        [6] * 9, rel=0.02
    )


@pytest.mark.parametrize("level", [0.05, 0.1, 0.25])
def test_a_tail_goes_on_past_a_shelf(level):
    time_s, signal = simulate_signal([TruePeak(100, 1.5, 10, 1)])
    shelf = level * signal.max() * expit((time_s - 100) / 0.7) * expit((122 - time_s) / 0.7)
    true_area = 10 + np.trapezoid(shelf, time_s)
    assert sum(get_areas(analyze_signal(time_s, signal + shelf))) == pytest.approx(
        true_area, rel=0.01
    )


def test_ripple_that_grows_with_bleed_is_no_row_of_peaks():
    time_s, signal = simulate_signal([TruePeak(60, 1, 5000), TruePeak(130, 2, 300)], 700)
    bleed = expit((time_s - 450) / 25)
    result = analyze_signal(time_s, signal + bleed * (20 + 0.05 * np.sin(time_s * 2)))
    assert get_areas(result) == pytest.approx([5000, 300], rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_shot_noise_does_not_split_peak(seed):
    time_s, rate = simulate_signal(
        [TruePeak(120, 3, 5e4), TruePeak(200, 4, 6e3)], rate_hz=2, noise=0
    )
    result = analyze_signal(time_s, np.random.default_rng(seed).poisson(rate + 10))
    assert get_areas(result) == pytest.approx([5e4, 6e3], rel=0.08)
    assert list_codes(result) == []


def test_noise_that_swells_is_not_taken_for_spikes():
    """As a Michelson detector's does, near its dark fringe."""
    time_s, signal = simulate_signal(THREE_PEAKS, noise=0)
    noise = np.random.default_rng(0).normal(
        0, 1e-3 * (1 + 30 * np.exp(-((time_s - 170) ** 2) / 200))
    )
    result = analyze_signal(time_s, signal + noise)
    assert get_areas(result) == pytest.approx([4, 3, 6], rel=0.02)
    assert list_codes(result) == []


ZEROS = {
    "every other point": lambda index: index % 2 == 1,
    "dropouts": lambda index: (index % 500 > 280) & (index % 500 < 286),
    "padding": lambda index: (index < 200) | (index > 2800),
}


@pytest.mark.parametrize("is_zero", ZEROS.values(), ids=ZEROS)
def test_zeros_that_stand_for_no_value_are_left_out_with_a_warning(is_zero):
    time_s, signal = simulate_signal(THREE_PEAKS)
    result = analyze_signal(time_s, np.where(is_zero(np.arange(time_s.size)), 0, signal + 20))
    assert get_areas(result) == pytest.approx([4, 3, 6], rel=0.02)
    assert "zeros_ignored" in list_codes(result)


def test_zeros_under_a_threshold_are_baseline():
    time_s, signal = simulate_signal([TruePeak(100, 3, 500), TruePeak(200, 4, 20)], noise=0.06)
    result = analyze_signal(time_s, np.where(signal > 0.15, signal, 0))
    assert [area for area in get_areas(result) if area > 1] == pytest.approx([500, 20], rel=0.05)
    assert "zeros_ignored" not in list_codes(result)


def test_a_trace_cropped_to_its_peak_still_has_it():
    assert get_areas(analyze_signal(*simulate_signal([TruePeak(7, 2, 5)], 14))) == pytest.approx(
        [5], rel=0.02
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_short_crowded_trace_of_narrow_peaks_is_not_taken_for_noise(seed):
    random = np.random.default_rng(seed)
    sigma_s, sizes = random.uniform(0.14, 0.3), random.uniform(1, 3, random.integers(1, 8))
    peaks = [TruePeak(sigma_s * (8 * n + 7), sigma_s, area) for n, area in enumerate(sizes)]
    result = analyze_signal(*simulate_signal(peaks, sigma_s * (8 * sizes.size + 8), seed=seed))
    assert get_areas(result) == pytest.approx(list(sizes), rel=0.02)


def test_the_valley_between_two_flat_tops_is_no_negative_peak():
    time_s, signal = simulate_signal([TruePeak(100, 2, 100), TruePeak(116, 2, 100)])
    assert [p.flags[-1] for p in analyze_signal(time_s, signal.clip(max=1)).peaks] == [
        "clipped"
    ] * 2


@pytest.mark.parametrize("area", [30, 100, 300, 1000, 3000])
@pytest.mark.parametrize("rt_s", [120, 140])
def test_a_rider_of_any_size_on_a_short_solvent_tail_is_skimmed(rt_s, area):
    peaks = [TruePeak(60, 1.5, 1e5, 10), TruePeak(rt_s, 1.5, area)]
    assert get_areas(analyze_signal(*simulate_signal(peaks, noise=0.01))) == pytest.approx(
        [1e5, area], rel=0.05
    )


@pytest.mark.parametrize("seed", range(10))
def test_negative_peaks_keep_their_tails_and_make_no_positive_ones(seed):
    dips = [TruePeak(100, 2, -100), TruePeak(250, 2, -100, 10), TruePeak(480, 3, -100)]
    result = analyze_signal(*simulate_signal(dips, 600, noise=0.01, seed=seed))
    assert get_areas(result) == pytest.approx([-100] * 3, rel=0.04)


@pytest.mark.parametrize("seed", range(5))
def test_no_valley_in_a_long_row_of_unlike_peaks_is_taken_for_a_dip(seed):
    random = np.random.default_rng(seed)
    peaks = [TruePeak(80 + 58 * n, 1.5 + n / 25, random.uniform(100, 1000), 1) for n in range(60)]
    result = analyze_signal(*simulate_signal(peaks, 3600, noise=0.05, seed=seed))
    assert get_areas(result) == pytest.approx([peak.area for peak in peaks], rel=0.02)


def test_a_peak_that_runs_into_a_dip_is_flagged():
    result = analyze_signal(*simulate_signal([TruePeak(96, 2, -50), TruePeak(100, 2, 100)]))
    assert ["fused" in peak.flags for peak in result.peaks] == [True, True]


def test_a_peak_on_the_corner_of_a_gradient_is_flagged():
    time_s, signal = simulate_signal([TruePeak(100, 3, 20), TruePeak(200, 3, 20)], noise=0.01)
    result = analyze_signal(time_s, signal + 0.3 * (time_s - 100).clip(0, 100))
    assert [peak.flags for peak in result.peaks] == [("uncertain_baseline",)] * 2


def test_a_peak_three_counts_high_is_found():
    time_s, signal = simulate_signal([TruePeak(100, 3, 100), TruePeak(200, 3, 20)], noise=0.1)
    sums = signal.round().reshape(2, -1).sum(axis=1) / 10
    assert get_areas(analyze_signal(time_s, signal.round())) == pytest.approx(list(sums), rel=0.01)


def test_a_clean_peak_has_a_narrow_range():
    for peak, true in zip(
        analyze_signal(*simulate_signal(THREE_PEAKS)).peaks, THREE_PEAKS, strict=True
    ):
        assert 0.98 * true.area < peak.area_low <= peak.area <= peak.area_high < 1.02 * true.area


def test_uncertain_baseline_gives_range_flag_and_warning():
    """What lies under the three may be theirs, or a hump of the background."""
    three = [TruePeak(at_s, 1.2, 3) for at_s in (91, 100, 109)]
    trace = simulate_signal([*three, TruePeak(100, 9, 8)])
    result = analyze_signal(*trace, NAMED)
    peak = result.peaks[1]
    assert "uncertain_baseline" in peak.flags
    assert peak.area_low < 3.3 < peak.area <= peak.area_high  # 3 is its own, without the hump
    assert list_codes(result) == ["uncertain_baseline"]
    assert list_codes(analyze_signal(*trace)) == []


def test_a_negative_peaks_range_is_in_order():
    (peak,) = analyze_signal(*simulate_signal([TruePeak(100, 2, -5)])).peaks
    assert peak.area_low <= peak.area <= peak.area_high < 0


def test_the_areas_follow_from_the_trace_and_the_plan_alone():
    peaks = [
        TruePeak(40, 2, 5),
        TruePeak(47, 2, 4),
        TruePeak(90, 2, -3),
        TruePeak(130, 1, 2000, 15),
        TruePeak(170, 1, 4),
    ]
    time_s, signal = simulate_signal(peaks, 400)
    signal += (time_s / 300) ** 2
    actual = analyze_signal(time_s, signal).to_dict()
    plan = actual["plan"]
    assert len(plan["baselines"]) == 3
    assert len(plan["drops_s"]) == 1
    assert len(plan["skims"]) == 1

    def integrate_above(line):
        inner = [
            drop_s for drop_s in plan["drops_s"] if line["time_s"][0] < drop_s < line["time_s"][-1]
        ]
        limits_s = [line["time_s"][0], *inner, line["time_s"][-1]]
        for fine_s in np.linspace(limits_s[:-1], limits_s[1:], 20_000).T:
            under = np.interp(fine_s, line["time_s"], line["signal"])
            yield np.trapezoid(np.interp(fine_s, time_s, signal) - under, fine_s)

    expected = [
        area for line in plan["baselines"] + plan["skims"] for area in integrate_above(line)
    ]
    expected[3] -= expected[4]
    assert [peak["area"] for peak in actual["peaks"]] == pytest.approx(expected, rel=1e-3)
    assert actual["integrator_version"] == 4


def test_a_report_shows_the_range(tmp_path):
    result = analyze_signal(
        *simulate_signal(
            [*(TruePeak(rt_s, 1.2, 3) for rt_s in (91, 100, 109)), TruePeak(100, 9, 8)]
        )
    )
    elute.write_report([result], tmp_path / "r.html")
    less = 100 * (1 - result.peaks[0].area_low / result.peaks[0].area)
    assert less > 1
    assert f"-{less:.0f}/+" in (tmp_path / "r.html").read_text("utf-8")
