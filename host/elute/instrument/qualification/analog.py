"""The checks of the ADC. The area of a pulse through the RC network is proportional to its
duration.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elute.instrument.planning.rates import compute_max_rate_hz
from elute.instrument.qualification.bench import QualificationBench
from elute.instrument.qualification.outcome import CapturedSignal, CheckResult, check_upper_limit
from elute_shared.limits import MAX_RATE_HZ

CIRCUIT_CHECKS = ("noise", "drift", "linearity", "repeatability")
BIAS_RANGE_V = (0.15, 0.6)  # nominally 0.22 V driven low, 0.29 V pulled down, 0.41 V open
_BASELINE_DURATION_S = 20
_LINEARITY_PULSES_S = (0.05, 0.1, 0.2, 0.5, 1.0)
_REPEATABILITY_PULSES_S = (0.2,) * 6
_LEAD_S = 0.5
_TAIL_S = 3.0  # 13 time constants


class _Limits(NamedTuple):
    noise_uv: float
    linearity_percent: float
    rsd_percent: float


_LIMITS_BY_BITS = {24: _Limits(50, 0.5, 0.2), 16: _Limits(250, 1, 0.5), 13: _Limits(1500, 5, 2)}


def check_circuit(bench: QualificationBench) -> CheckResult:
    """Check that the test circuit is connected.

    The signal pin is only pulled down or left open, which cannot switch a valve on.
    """
    levels_v = []
    for is_pulled in (False, True) * 2:  # twice, as a detector that is settling falls too
        bench.send_command("pull", is_pulled)
        levels_v.append(bench.measure_level_v())
    open_v, pulled_v, open_again_v, pulled_again_v = levels_v
    is_repeatable = max(abs(open_again_v - open_v), abs(pulled_again_v - pulled_v)) < 0.05 * open_v
    return CheckResult(
        "test circuit",
        BIAS_RANGE_V[0] < pulled_v < 0.9 * open_v and open_v < BIAS_RANGE_V[1] and is_repeatable,
        f"{open_v:.3f} V with GP{bench.pins[0]} open, and {pulled_v:.3f} V with it pulled down",
        "Expected about 0.41 and 0.29 V. Disconnect the detector, and wire the circuit.",
    )


def check_baseline(bench: QualificationBench) -> Iterator[CheckResult]:
    """Yield the noise and drift checks."""
    bench.wait(_TAIL_S + 1)
    capture = bench.acquire(bench.build_plan(_BASELINE_DURATION_S))
    limit_uv = _LIMITS_BY_BITS[bench.chip.bits].noise_uv
    coefficients = np.polyfit(capture.time_s, capture.volts, 1)
    noise_uv = 1e6 * (capture.volts - np.polyval(coefficients, capture.time_s)).std(ddof=2)
    remedy = (
        "Shorten the wires, connect the grounds at one point, and try another USB port or cable."
    )
    yield check_upper_limit("noise", noise_uv, limit_uv, "µV RMS", remedy)
    remedy = (
        "Let the board warm up away from draughts. Use a low-leakage ceramic or film capacitor."
    )
    yield check_upper_limit(
        "drift", 60e6 * abs(coefficients[0]), 10 * limit_uv, "µV a minute", remedy
    )


def check_peaks(bench: QualificationBench) -> tuple[list[CheckResult], CapturedSignal]:
    """Return the linearity and repeatability checks, and the signal that they used."""
    lengths_s = np.array([*_LINEARITY_PULSES_S, *_REPEATABILITY_PULSES_S])
    limits = _LIMITS_BY_BITS[bench.chip.bits]
    starts_s = np.cumsum([_LEAD_S, *(lengths_s + _TAIL_S + _LEAD_S)])
    capture = bench.acquire(
        bench.build_plan(starts_s[-1], list(zip(starts_s, lengths_s, strict=False)))
    )

    def select_volts(first_s: float, last_s: float) -> np.ndarray:
        return capture.volts[(first_s < capture.time_s) & (capture.time_s <= last_s)]

    levels_v = [select_volts(start_s - _LEAD_S, start_s - 0.05).mean() for start_s in starts_s]
    areas = [
        (
            select_volts(start_s - 0.1, start_s + length_s + _TAIL_S)
            - np.mean(levels_v[index : index + 2])
        ).sum()
        for index, (start_s, length_s) in enumerate(zip(starts_s, lengths_s, strict=False))
    ]
    linearity_responses, replicate_responses = np.split(
        areas / lengths_s, [len(_LINEARITY_PULSES_S)]
    )
    with np.errstate(all="ignore"):  # with no peaks at all, both fail
        nonlinearity_percent = 100 * np.nan_to_num(
            np.abs(linearity_responses / np.median(linearity_responses) - 1).max(), nan=1, posinf=1
        )
        rsd_percent = 100 * np.nan_to_num(
            replicate_responses.std(ddof=1) / abs(replicate_responses.mean()), nan=1, posinf=1
        )
    linearity_remedy = (
        "Check the ADC's supply and reference, and that nothing else is on its input."
    )
    repeatability_remedy = "Check for a loose wire, or an intermittent load on the Pico's 3V3."
    return [
        check_upper_limit(
            "linearity",
            nonlinearity_percent,
            limits.linearity_percent,
            "% over a 20-fold range",
            linearity_remedy,
        ),
        check_upper_limit(
            "repeatability",
            rsd_percent,
            limits.rsd_percent,
            "% RSD of 6 areas",
            repeatability_remedy,
        ),
    ], capture


def check_max_rate(bench: QualificationBench) -> CheckResult:
    """Check that no conversion is lost at the maximum sampling rate."""
    rate_hz = min(compute_max_rate_hz(bench.chip, 1), MAX_RATE_HZ)
    lost_count = bench.acquire(bench.build_plan(2, rate_hz=rate_hz)).mistimed_count
    remedy = "Shorten the data-ready and bus wires. Until then, keep rate_hz well below this rate."
    return check_upper_limit(
        "lost conversions", lost_count, 0, f"in 2 s at {rate_hz:.0f} points a second", remedy
    )
