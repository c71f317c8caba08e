import numpy as np
import pytest
from scipy.stats import exponnorm, norm

import elute
from scenarios import generate_white_noise, simulate_broadening


def analyze_sharpened(time_s, broadened_signal, signal_to_noise=1000, **options):
    noisy = (
        broadened_signal
        + 0.2
        + time_s / 1e4
        + generate_white_noise(0, broadened_signal.size, broadened_signal.max() / signal_to_noise)
    )
    return elute.analyze(elute.deconvolve(elute.Trace(time_s, noisy), **options))


def get_main_peaks(result):
    return [peak for peak in result.peaks if "ghost" not in peak.flags]


@pytest.mark.parametrize("signal_to_noise", [300, 1e9])
@pytest.mark.parametrize(("pulse_s", "time_constant_s"), [(1, 1), (3, 2)])
def test_gaussian_is_recovered_after_square_pulse_and_filter(
    pulse_s, time_constant_s, signal_to_noise
):
    time_s, original_signal, broadened_signal, kernel = simulate_broadening(
        [(50, 1, 2)], pulse_s, time_constant_s
    )
    result = analyze_sharpened(
        time_s, broadened_signal, signal_to_noise, response=elute.Trace(time_s[:800], kernel[:800])
    )
    (peak,) = get_main_peaks(result)
    assert peak.height == pytest.approx(original_signal.max(), rel=0.03)
    assert peak.area == pytest.approx(2, rel=0.01)
    assert peak.rt_s == pytest.approx(50, abs=0.05)
    assert peak.plates == pytest.approx(50**2, rel=0.05)
    width_s = np.count_nonzero(broadened_signal > broadened_signal.max() / 2) / 20
    assert peak.plates_before == pytest.approx(
        5.54 * (time_s[broadened_signal.argmax()] / width_s) ** 2, rel=0.04
    )
    added_s2 = pulse_s**2 / 12 + time_constant_s**2
    assert peak.instrument_variance_percent == pytest.approx(
        100 * added_s2 / (1 + added_s2), abs=1.5
    )


def test_response_may_differ_in_rate_scale_sign_and_baseline():
    time_s, original_signal, broadened_signal, _ = simulate_broadening(
        [(50, 1, 1), (54.5, 1.1, 0.5)], 2, 1.5, tail_sigmas=0.5
    )
    response_time_s, _, _, kernel = simulate_broadening([], 2, 1.5, rate_hz=500)
    signal = (
        7
        - 30 * np.pad(kernel[:15_000] / kernel.max(), (2500, 0))
        + generate_white_noise(1, 17_500, 0.01)
    )
    result = analyze_sharpened(
        time_s, broadened_signal, response=elute.Trace(response_time_s[:17_500] - 5, signal)
    )
    assert (
        np.abs(result.trace.signal - 0.2 - time_s / 1e4 - original_signal).max()
        < 0.02 * original_signal.max()
    )
    assert len(get_main_peaks(result)) == 2


def test_time_constant_removes_exponential_tail():
    time_s = np.arange(0, 120, 0.05)
    result = analyze_sharpened(time_s, exponnorm.pdf(time_s, 2, 50, 1), time_constant_s=2)
    (peak,) = get_main_peaks(result)
    assert peak.height == pytest.approx(norm.pdf(0), rel=0.02)
    assert peak.area == pytest.approx(1, rel=0.02)
    assert peak.asymmetry == pytest.approx(1, rel=0.02)


def test_too_wide_response_warns():
    time_s = np.arange(0, 120, 0.05)
    result = analyze_sharpened(time_s, exponnorm.pdf(time_s, 0.5, 50, 1), time_constant_s=3)
    assert "response_too_wide" in [warning.code for warning in result.warnings]


def test_clipped_peak_stays_flagged():
    time_s = np.arange(0, 120, 0.05)
    signal = (exponnorm.pdf(time_s, 1, 50, 1) + generate_white_noise(0, time_s.size, 1e-4)).clip(
        max=0.2
    )
    result = elute.analyze(elute.deconvolve(elute.Trace(time_s, signal), time_constant_s=1))
    assert "clipped" in get_main_peaks(result)[0].flags


def test_response_with_time_offset_is_rejected():
    time_s, _, broadened_signal, kernel = simulate_broadening([(30, 1, 1)], 1, 1)
    with pytest.raises(elute.InputError, match=r"delay of 6\d"):
        analyze_sharpened(
            time_s, broadened_signal, response=elute.Trace(time_s[:600] + 60, kernel[:600])
        )


TIME_S = np.arange(0, 30, 0.05)


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (generate_white_noise(0, TIME_S.size), "no peak"),
        (np.exp(-TIME_S / 40), "level baseline"),
        (norm.pdf(TIME_S, 5, 0.4) + norm.pdf(TIME_S, 20, 0.5), "more than one peak"),
    ],
)
def test_response_without_single_complete_peak_is_rejected(signal, message):
    time_s, _, broadened_signal, _ = simulate_broadening([(50, 1, 1)], 1, 1)
    with pytest.raises(elute.InputError, match=message):
        analyze_sharpened(time_s, broadened_signal, response=elute.Trace(TIME_S, signal))
