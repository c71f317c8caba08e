"""A sampling rate that changes within a run."""

import numpy as np
import pytest

from support.chromatograms import TruePeak, analyze_signal, get_areas

PEAKS = [TruePeak(90, 6, 3000), TruePeak(480, 10, 9000)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("steps_s", [(0.1, 0.5), (0.5, 0.1), (0.1, 2), (2, 0.1)])
def test_noise_at_the_lower_rate_is_not_integrated(steps_s, seed):
    time_s = np.r_[np.arange(0, 200, steps_s[0]), np.arange(200, 700, steps_s[1])]
    noise = np.random.default_rng(seed).normal(0, 0.5, time_s.size)
    signal = noise + sum(peak.compute_signal(time_s) for peak in PEAKS)
    assert get_areas(analyze_signal(time_s, signal)) == pytest.approx([3000, 9000], rel=0.02)
