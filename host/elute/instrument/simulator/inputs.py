"""The signals connected to a virtual ADC's pins."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol


class SignalSource(Protocol):
    def inject(self, time_s: float) -> None: ...
    def read_mean_v(self, start_s: float, end_s: float) -> float: ...


class DetectorConnection(NamedTuple):
    """A detector between two pins, or a pin and ground. `bias_v` is added to both pins."""

    detector: SignalSource
    positive: int = 0
    negative: int | None = 1
    bias_v: float = 0.0


@dataclass
class AnalogInputs:
    """An unconnected pin is at ground. Mains hum is added to every detector's signal."""

    connections: list[DetectorConnection]
    hum_v: float = 0.0  # amplitude
    mains_hz: float = 50.0

    def inject(self, time_s: float) -> None:
        for connection in self.connections:
            connection.detector.inject(time_s)

    def read_mean_v(
        self, pin: int | None, start_s: float, end_s: float, include_hum: bool = True
    ) -> float:
        """Return the mean voltage of `pin` from `start_s` to `end_s`. A `pin` of None is ground."""
        if pin is None:
            return 0.0
        for detector, positive, negative, bias_v in self.connections:
            if pin == positive:
                hum_v = (
                    self._compute_mean_hum_v(start_s, end_s) if include_hum and self.hum_v else 0.0
                )
                return bias_v + hum_v + detector.read_mean_v(start_s, end_s)
            if pin == negative:
                return bias_v
        return 0.0

    def _compute_mean_hum_v(self, start_s: float, end_s: float) -> float:
        start_phase, end_phase = (
            2 * math.pi * self.mains_hz * time_s for time_s in (start_s, end_s)
        )
        return (
            self.hum_v * (math.cos(start_phase) - math.cos(end_phase)) / (end_phase - start_phase)
        )
