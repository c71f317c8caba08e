"""Peak shape functions, of about unit height, with their derivatives.

Each takes `z`, which has a row for each peak in SDs from its centre, and each peak's shape
parameters. It returns a matrix for each peak. Its rows are the curve, and its derivatives by the
centre (in SDs), by the log SD and by each shape parameter.

A fit's arrays are small, so the number of NumPy calls sets its cost. Each peak's coefficients are
therefore computed as Python floats, and applied in a matrix product.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import erfc
lazy from scipy.interpolate import CubicSpline
lazy from scipy.ndimage import gaussian_filter1d

from elute.model.trace import Floats
from elute.processing.signal.gaussian import WIDTH_SDS
from elute.processing.signal.widths import count_points_above_half

type ShapeValues = Sequence[Sequence[float]]  # the shape parameters of each peak

_SQRT_HALF = math.sqrt(0.5)
_SQRT_HALF_PI = math.sqrt(math.pi / 2)
_MAX_EXPONENT = 700.0  # prevents overflow; the EMG is below 1e-80 wherever this applies


@dataclass(frozen=True)
class ShapeParameter:
    """A shape parameter, such as tailing, bounded to `midpoint` ± `half_range`."""

    midpoint: float
    half_range: float
    start: float
    scatter: float  # the SD of its difference between neighbouring peaks


@dataclass(frozen=True, eq=False)
class PeakShape:
    name: str
    evaluate: Callable[[Floats, ShapeValues], Floats]
    parameters: tuple[ShapeParameter, ...] = ()
    is_fronting: bool = False


class _TailCompensation(NamedTuple):
    """The map u = `scale` z + `shift`, which makes an EMG's apex and width nearly independent of
    its tail. The rates are derivatives by the log tail.
    """

    scale: float
    shift: float
    scale_rate: float
    shift_rate: float


def _evaluate_gaussian(z: Floats, _: ShapeValues) -> Floats:
    curves = np.exp(-0.5 * z * z)
    by_centre = z * curves
    return np.array([curves, by_centre, z * by_centre]).swapaxes(0, 1)


def _compensate_for_tail(tail: float) -> _TailCompensation:
    growth = 0.27 * tail**1.1
    lorentzian = 1 / (1 + tail * tail)
    excess_scale = growth * (1 - 0.4 * lorentzian)
    return _TailCompensation(
        1 + excess_scale,
        0.9 * math.log1p(tail),
        1.1 * excess_scale + 0.8 * growth * (tail * lorentzian) ** 2,
        0.9 * tail / (1 + tail),
    )


def _convolve_with_exponential(
    z: Floats, components: Sequence[tuple[float, float, float]]
) -> Floats:
    """Return a unit-height Gaussian convolved with a unit-area exponential, for each row of `z`.

    `components` has each one's scale, shift and tail. The Gaussian's argument is scale z + shift.
    The rows of each matrix are the curve, and its derivatives by the shift, scale and log tail.
    """
    coefficients: list[float] = []
    for scale, shift, tail in components:
        rate = 1 / tail
        norm = _SQRT_HALF_PI * rate
        # With u = scale z + shift, the curve is norm exp(rate²/2 - rate u) erfc((rate - u)/√2).
        slopes = (_SQRT_HALF * scale, -rate * scale, -_SQRT_HALF * scale)
        offsets = (_SQRT_HALF * shift, rate * (0.5 * rate - shift), _SQRT_HALF * (rate - shift))
        # The weights of the Gaussian, of the curve ÷ norm, and of z times each.
        curve = (0.0, norm, 0.0, 0.0)
        by_shift = (rate, -rate * norm, 0.0, 0.0)
        by_scale = (0.0, 0.0, rate, -rate * norm)
        by_log_tail = (rate**2, norm * (rate * (shift - rate) - 1), 0.0, norm * rate * scale)
        coefficients += slopes + offsets + curve + by_shift + by_scale + by_log_tail
    table = np.array(coefficients, float).reshape(len(components), -1)
    columns = table.T[:, :, None]
    # Operations on contiguous arrays are faster, so the component is the second axis.
    arguments = np.multiply(columns[:3], z, order="C")
    arguments += columns[3:6]
    gaussian_exponent = arguments[0]
    gaussian_exponent *= -gaussian_exponent
    terms = np.empty((4, *z.shape))
    np.exp(np.minimum(arguments[:2], _MAX_EXPONENT), out=terms[:2])
    terms[1] *= erfc(arguments[2])
    np.multiply(terms[:2], z, out=terms[2:])
    return table[:, 6:].reshape(-1, 4, 4) @ terms.swapaxes(0, 1)


def _list_component_weights(
    amplitude: float, amplitude_rate: float, tail_rate: float, compensation: _TailCompensation
) -> tuple[tuple[float, ...], ...]:
    """Return the chain rule's matrix from a component's rows to the first four of an EMG.

    The rates are the derivatives of the component's `amplitude` and log tail by the EMG's log tail.
    """
    scale, _, scale_rate, shift_rate = compensation
    return (
        (amplitude, 0.0, 0.0, 0.0),
        (0.0, -amplitude * scale, 0.0, 0.0),
        (0.0, 0.0, -amplitude * scale, 0.0),
        (amplitude_rate, amplitude * shift_rate, amplitude * scale_rate, amplitude * tail_rate),
    )


def _evaluate_emg(z: Floats, shape_values: ShapeValues) -> Floats:
    """Return an exponentially modified Gaussian. Its parameter is the log of its decay."""
    components = []
    weights = []
    for (log_tail,) in shape_values:
        tail = math.exp(log_tail)
        compensation = _compensate_for_tail(tail)
        components.append((compensation.scale, compensation.shift, tail))
        weights.append(_list_component_weights(1 + 0.4 * tail, 0.4 * tail, 1, compensation))
    return np.array(weights, float) @ _convolve_with_exponential(z, components)


def _evaluate_two_tailed_emg(z: Floats, shape_values: ShapeValues) -> Floats:
    """Return an EMG of which a fraction has a second, longer tail.

    Real peaks often have one, and its area would otherwise be assigned to the next peak.
    """
    components = []
    weights: list[float] = []
    for log_tail, log_longer, long_fraction in shape_values:
        tail = math.exp(log_tail)
        compensation = _compensate_for_tail(tail)
        amplitude = 1 + 0.4 * tail
        short_fraction = 1 - long_fraction
        components += [
            (compensation.scale, compensation.shift, tail),
            (compensation.scale, compensation.shift, (0.5 + tail) * math.exp(log_longer)),
        ]
        short_weights = _list_component_weights(
            short_fraction * amplitude, short_fraction * 0.4 * tail, 1, compensation
        )
        long_weights = _list_component_weights(
            long_fraction * amplitude, long_fraction * 0.4 * tail, tail / (0.5 + tail), compensation
        )
        by_log_longer = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, long_fraction * amplitude)
        by_long_fraction = (-amplitude, 0.0, 0.0, 0.0, amplitude, 0.0, 0.0, 0.0)
        for short_row, long_row in zip(short_weights, long_weights, strict=True):
            weights += short_row + long_row
        weights += by_log_longer + by_long_fraction
    rows = _convolve_with_exponential(z.repeat(2, axis=0), components)
    return np.array(weights, float).reshape(-1, 6, 8) @ rows.reshape(len(z), 8, -1)


def _evaluate_fronting_emg(z: Floats, shape_values: ShapeValues) -> Floats:
    rows = _evaluate_emg(-z, shape_values)
    rows[:, 1] *= -1
    return rows


def _evaluate_generalised(z: Floats, shape_values: ShapeValues) -> Floats:
    """Return Kadjo's generalised Gaussian: each side has its own half-width and exponent."""
    sides = [
        (
            (-2 / WIDTH_SDS / (1 - asymmetry), math.exp(log_front), -1 / (1 - asymmetry), 1, 0),
            (2 / WIDTH_SDS / (1 + asymmetry), math.exp(log_back), 1 / (1 + asymmetry), 0, 1),
        )
        for asymmetry, log_front, log_back in shape_values
    ]
    front, back = np.array(sides, float).transpose(1, 2, 0)[..., None]
    scale, exponent, log_width_rate, is_front, is_back = np.where(z > 0, back, front)
    distance = np.maximum(z * scale, 1e-100)  # from the centre, in half-widths
    log_distance = np.log(distance)
    log_curves = -math.log(2) * np.exp(exponent * log_distance)
    curves = np.exp(log_curves)
    by_log_sd = -exponent * log_curves * curves
    by_centre = by_log_sd * scale / distance
    by_asymmetry = by_log_sd * log_width_rate
    by_exponent = -by_log_sd * log_distance
    return np.array(
        [curves, by_centre, by_log_sd, by_asymmetry, by_exponent * is_front, by_exponent * is_back]
    ).swapaxes(0, 1)


_TAIL = ShapeParameter(midpoint=-0.4, half_range=2.4, start=-0.3, scatter=0.25)
# Exponents from 1.05 to 2.9. With a higher one, a flat top could fit two peaks.
_EXPONENT = ShapeParameter(midpoint=0.56, half_range=0.51, start=0.65, scatter=0.06)
GAUSSIAN = PeakShape("gaussian", _evaluate_gaussian)
EMG = PeakShape("emg", _evaluate_emg, (_TAIL,))
TWO_TAILED_EMG = PeakShape(
    "two-tailed emg",
    _evaluate_two_tailed_emg,
    (_TAIL, ShapeParameter(1.4, 0.9, 1.3, 0.15), ShapeParameter(0.2, 0.2, 0.08, 0.025)),
)
FRONTING_EMG = PeakShape("emg", _evaluate_fronting_emg, (_TAIL,), is_fronting=True)
GENERALISED = PeakShape(
    "generalised", _evaluate_generalised, (ShapeParameter(0, 0.9, 0.1, 0.06), _EXPONENT, _EXPONENT)
)


def build_measured_shape(heights: Floats) -> PeakShape:
    """Return the shape of a standard's peak, from positive `heights` on a uniform grid.

    A fit can scale it in width and height only.
    """
    width = count_points_above_half(heights)
    blurred = gaussian_filter1d(heights, width / 16, mode="nearest")
    # undo the broadening
    smooth = 2 * blurred - gaussian_filter1d(blurred, width / 16, mode="nearest")
    z = (np.arange(heights.size) - smooth.argmax()) / width * WIDTH_SDS
    spline = CubicSpline(z, smooth / smooth.max())
    return PeakShape("standard", partial(_evaluate_spline_shape, spline))


def _evaluate_spline_shape(spline: CubicSpline, z: Floats, _: ShapeValues) -> Floats:
    inside = np.clip(z, spline.x[0], spline.x[-1])
    overshoot = z - inside
    # The curve decays continuously beyond the ends.
    curves = spline(inside) * np.exp(-np.abs(overshoot))
    by_centre = np.where(overshoot, np.sign(overshoot) * curves, -spline(inside, 1))
    return np.array([curves, by_centre, z * by_centre]).swapaxes(0, 1)
