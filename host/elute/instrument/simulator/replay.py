"""Plays a recorded trace into the virtual ADC."""

import math

import numpy as np

from elute.model.errors import InputError
from elute.model.trace import Trace

_RANGE_FRACTION = 0.88  # of the ADC's range that the trace spans


class Replay:
    """Plays a trace from the injection onward. The original signal is `volts * scale + offset`."""

    def __init__(self, trace: Trace, min_v: float, max_v: float) -> None:
        is_finite = np.isfinite(trace.signal)
        self._time_s = trace.time_s[is_finite]
        signal = trace.signal[is_finite]
        if signal.size < 2 or self._time_s[-1] < 2:
            raise InputError("the trace to replay must last 2 s or more. Check its time unit.")
        self.end_s = float(self._time_s[-1])
        self.scale = float(np.ptp(signal)) / (max_v - min_v) / _RANGE_FRACTION or 1.0
        self.offset = float(signal.max() + signal.min() - (max_v + min_v) * self.scale) / 2
        self._volts = (signal - self.offset) / self.scale
        trapezoid_areas = np.diff(self._time_s) * (self._volts[1:] + self._volts[:-1]) / 2
        self._cumulative_area_v_s = np.concatenate(([0], np.cumsum(trapezoid_areas)))
        self._injected_s = math.inf

    def inject(self, time_s: float) -> None:
        self._injected_s = time_s

    def read_mean_v(self, start_s: float, end_s: float) -> float:
        zero_s = min(self._injected_s, end_s)
        return (self._integrate_to(end_s - zero_s) - self._integrate_to(start_s - zero_s)) / (
            end_s - start_s
        )

    def _integrate_to(self, time_s: float) -> float:
        index = max(0, int(self._time_s.searchsorted(time_s)) - 1)
        elapsed_s = time_s - self._time_s[index]
        volts = self._volts[index]
        if elapsed_s > 0 and index + 1 < self._time_s.size:
            step_s = self._time_s[index + 1] - self._time_s[index]
            volts += (self._volts[index + 1] - volts) * elapsed_s / step_s / 2
        return float(self._cumulative_area_v_s[index] + volts * elapsed_s)
