"""A size-exclusion calibration, which turns retention times into molar masses or volumes."""

from dataclasses import dataclass

import numpy as np
lazy from numpy.polynomial import polynomial

from elute.model.warnings import CodedWarning
lazy from elute.model.trace import Floats  # that module imports the method, which imports this one

_MAX_LOG_SIZE = 30  # keeps the square of a size finite, however far it is extrapolated


@dataclass(frozen=True, kw_only=True)
class SizeCalibration:
    """log10 of the size as a polynomial in time, continued beyond the standards by its tangents.

    The polynomial's variable runs from -1 at the first standard to 1 at the last.
    """

    rt_s: tuple[float, ...]  # of the standards
    sizes: tuple[float, ...]  # their molar masses or molar volumes
    coefficients: tuple[float, ...]  # in ascending powers
    # For each independent error source, the change in `coefficients` per SD.
    coefficient_errors: tuple[tuple[float, ...], ...]
    residual_sd: float  # in log10 units; NaN if the fit has no degrees of freedom
    file: str = ""
    sha256: str = ""  # of the table and of the runs that it names
    warnings: tuple[CodedWarning, ...] = ()

    @property
    def curve(self) -> str:
        return "linear" if len(self.coefficients) == 2 else "cubic"

    @property
    def span_s(self) -> tuple[float, float]:
        return min(self.rt_s), max(self.rt_s)

    def compute_log_sizes(self, time_s: Floats) -> Floats:
        """Return log10 of the size at each of `time_s`."""
        log_sizes = self._evaluate_polynomial(self.coefficients, time_s)
        return log_sizes.clip(-_MAX_LOG_SIZE, _MAX_LOG_SIZE)

    def compute_sizes(self, time_s: Floats) -> Floats:
        return 10 ** self.compute_log_sizes(time_s)

    def compute_log_size_errors(self, time_s: Floats) -> list[Floats]:
        """Return, for each error source of the fit, the change in log10 size at `time_s` per SD."""
        return [self._evaluate_polynomial(errors, time_s) for errors in self.coefficient_errors]

    def compute_errors_percent(self) -> Floats:
        """Return how far the curve's size at each standard is above the stated size."""
        return 100 * (self.compute_sizes(np.array(self.rt_s)) / np.array(self.sizes) - 1)

    def _evaluate_polynomial(self, coefficients: tuple[float, ...], time_s: Floats) -> Floats:
        positions = scale_times(time_s, self.span_s)
        inner_positions = positions.clip(-1, 1)
        slopes = polynomial.polyval(inner_positions, polynomial.polyder(coefficients))
        values = polynomial.polyval(inner_positions, coefficients)
        return np.asarray(values + slopes * (positions - inner_positions))


def scale_times(time_s: Floats, span_s: tuple[float, float]) -> Floats:
    """Return `time_s` on a scale from -1 at the start of `span_s` to 1 at its end."""
    return 2 * (time_s - span_s[0]) / (span_s[1] - span_s[0]) - 1
