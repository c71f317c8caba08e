from itertools import islice

import numpy as np
import pytest

from elute_shared.patterns import FEEDBACK_STAGES, Pattern
from support.rigs import PUBLISHED_BITS


def generate_bits(slots):
    bits = np.zeros(slots, int)
    bits[list(islice(Pattern(slots, 1, 0, 0).iter_starts_us(), (slots + 1) // 2))] = 1
    return bits


def test_31_slot_pattern_matches_villalanti():
    assert "".join(map(str, generate_bits(31))) == PUBLISHED_BITS


@pytest.mark.parametrize("slots", FEEDBACK_STAGES)
def test_autocorrelation_is_minus_one_at_every_nonzero_lag(slots):
    spectrum = np.fft.fft(2 * generate_bits(slots) - 1)
    correlation = np.fft.ifft(np.abs(spectrum) ** 2).real
    assert correlation == pytest.approx([slots] + [-1] * (slots - 1), abs=1e-6)


def test_fm_has_the_published_intervals_and_period():
    gaps_us = np.diff(list(islice(Pattern(31, 2_500_000, 625_000, 0).iter_starts_us(), 32)))
    assert gaps_us.tolist() == [3_125_000 if bit == "1" else 1_875_000 for bit in PUBLISHED_BITS]
    assert Pattern(31, 33, 4, 0).period_us == 1027


@pytest.mark.parametrize("deviation_us", [0, 7])
def test_start_times_and_count_within_agree_from_any_injection(deviation_us):
    pattern = Pattern(63, 50, deviation_us, 20)
    starts_us = list(islice(pattern.iter_starts_us(), 300))
    for first in (1, 31, 32, 63, 200):
        assert next(pattern.iter_starts_us(first)) == starts_us[first]
        assert pattern.count_within(starts_us[first] + 19) == first
        assert pattern.count_within(starts_us[first] + 20) == first + 1
