import numpy as np
import pytest
from scipy.stats import norm

import elute
from elute.files.native.toml_file import parse_method
from support.chromatograms import THREE_PEAKS, TruePeak, analyze_signal, get_areas, simulate_signal

PAIR = [TruePeak(90, 2, 5), TruePeak(98, 2, 5)]
WITH_A_DIP = [*THREE_PEAKS[:2], TruePeak(170, 2, -3), THREE_PEAKS[2]]


def make_method(section, **keys):
    return parse_method(
        section + "\n" + "".join(f"{key} = {value!r}\n" for key, value in keys.items()), "m"
    )


def format_event(**keys):
    return make_method("[[integration.event]]", **keys)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (format_event(kind="off", end_s=100), [3, -3, 6]),
        (format_event(kind="off", start_s=110, end_s=190), [4, 6]),
        (format_event(kind="min_area", area=5, start_s=100), [4, 6]),
        (format_event(kind="negative_off", start_s=150), [4, 3, 6]),
        (make_method("[integration]", min_area=3.5), [4, 6]),
        (make_method("[integration]\nnegative_peaks = false"), [4, 3, 6]),
        (
            make_method(
                "[integration]\nnegative_peaks = false\n[[integration.event]]",
                kind="negative_on",
                start_s=150,
            ),
            [4, 3, -3, 6],
        ),
    ],
)
def test_events_choose_the_peaks_and_leave_the_rest_alone(method, expected):
    assert get_areas(analyze_signal(*simulate_signal(WITH_A_DIP), method)) == pytest.approx(
        expected, rel=0.01
    )


def test_valley_to_valley_leaves_out_what_is_under_the_valley():
    time_s, signal = simulate_signal(PAIR, noise=0)
    first, second = analyze_signal(time_s, signal, format_event(kind="valley")).peaks
    inside = (time_s > first.start_s - 0.01) & (time_s < first.end_s + 0.01)
    under = (signal[inside][0] + 2 * PAIR[0].compute_signal(94)) / 2 * (94 - first.start_s)
    assert first.area == pytest.approx(
        np.trapezoid(signal[inside], time_s[inside]) - under, rel=0.01
    )
    assert second.area == pytest.approx(first.area, rel=0.01)
    assert first.area < 4
    assert "manual" in first.flags


def test_an_event_on_one_of_a_fused_pair_leaves_the_other_its_area():
    off = analyze_signal(*simulate_signal(PAIR), format_event(kind="off", end_s=93))
    forced = analyze_signal(*simulate_signal(PAIR), format_event(kind="peak", start_s=80, end_s=94))
    assert [off.peaks[0].area, forced.peaks[1].area] == pytest.approx([5, 5], rel=0.01)
    assert "fused" in off.peaks[0].flags


def test_a_filter_as_wide_as_a_peak_is_warned_of():
    method = make_method("[[integration.filter]]", kind="median", width_s=10)
    assert (
        "Narrow the filter"
        in analyze_signal(*simulate_signal([TruePeak(100, 2, 5)]), method).warnings[0]
    )


def test_a_horizontal_baseline_holds_the_level_at_its_start():
    time_s, signal = simulate_signal([TruePeak(100, 2, 5)])
    (peak,) = analyze_signal(
        time_s, signal + 0.001 * time_s, format_event(kind="horizontal", start_s=50)
    ).peaks
    ramp = 0.001 * ((peak.start_s + peak.end_s) / 2 - 50) * (peak.end_s - peak.start_s)
    assert peak.area == pytest.approx(5 + ramp, rel=0.01)
    assert peak.baseline_code == "HH"


def test_a_forced_peak_is_reported_even_under_the_noise():
    result = analyze_signal(
        *simulate_signal([TruePeak(100, 2, 0.02)], noise=0.01),
        format_event(kind="peak", start_s=92, end_s=108),
    )
    (peak,) = result.peaks
    assert peak.start_s == pytest.approx(92)
    assert peak.end_s == pytest.approx(108)
    assert peak.baseline_code == "MM"
    assert abs(peak.area - 0.02) < 3 * peak.area_sd


def test_a_split_divides_a_gaussian_as_its_integral_does():
    result = analyze_signal(
        *simulate_signal([TruePeak(100, 2, 5)]), format_event(kind="split", at_s=102)
    )
    assert get_areas(result) == pytest.approx([5 * norm.cdf(1), 5 * norm.sf(1)], rel=0.01)


@pytest.mark.parametrize("keys", [{"kind": "split", "at_s": 20}, {"kind": "off", "start_s": 900}])
def test_an_event_that_does_nothing_says_so(keys):
    assert (
        "nothing" in analyze_signal(*simulate_signal(THREE_PEAKS), format_event(**keys)).warnings[0]
    )


@pytest.mark.parametrize(
    "kind", ["moving_average", "gaussian", "hamming", "savitzky_golay", "median"]
)
def test_a_filter_keeps_areas_and_times_and_acts_only_in_its_region(kind):
    time_s, signal = simulate_signal(THREE_PEAKS, noise=5e-3)
    plain = analyze_signal(time_s, signal).peaks
    smooth = analyze_signal(
        time_s, signal, make_method("[[integration.filter]]", kind=kind, width_s=1.5, start_s=155)
    ).peaks
    assert [p.area for p in smooth] == pytest.approx([4, 3, 6], rel=0.02)
    assert smooth[2].rt_s == pytest.approx(plain[2].rt_s, abs=0.15)
    assert smooth[2].signal_to_noise > 1.5 * plain[2].signal_to_noise
    assert smooth[0].height == pytest.approx(plain[0].height, rel=1e-3)


def test_a_gaussian_filter_adds_its_width_in_quadrature():
    method = make_method("[[integration.filter]]", kind="gaussian", width_s=3.0)
    (peak,) = analyze_signal(
        *simulate_signal([TruePeak(100, 4 / 2.3548, 5)], noise=1e-4), method
    ).peaks
    assert peak.width_s == pytest.approx(5, rel=0.005)


def test_a_blank_takes_away_the_gradient_and_its_ghost_peak(tmp_path):
    def with_gradient(peaks, **options):
        time_s, signal = simulate_signal([*peaks, TruePeak(170, 3, 2)], **options)
        return elute.Trace(time_s, signal + np.tanh((time_s - 200) / 30), "mV")

    elute.export(with_gradient([], rate_hz=5, seed=1), tmp_path / "blank.csv", to="csv")
    (tmp_path / "m.toml").write_text('[integration]\nblank = "blank.csv"')
    result = elute.analyze(with_gradient(THREE_PEAKS), tmp_path / "m.toml")
    assert get_areas(result) == pytest.approx([4, 3, 6], rel=0.01)
    assert "in mV" in result.warnings[0]
    assert result.blank.startswith("blank.csv, SHA-256 ")


@pytest.mark.parametrize(
    ("duration_s", "unit", "message"), [(200, "mV", "as long as"), (300, "pA", "same detector")]
)
def test_a_blank_that_does_not_fit_is_refused(duration_s, unit, message):
    with pytest.raises(elute.InputError, match=message):
        elute.analyze(
            elute.Trace(*simulate_signal(THREE_PEAKS), "mV"),
            blank=elute.Trace(*simulate_signal([], duration_s), unit),
        )
