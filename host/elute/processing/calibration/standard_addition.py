"""Standard addition: determines a sample's amount from spiked aliquots."""

import math

from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.trace import Floats
from elute.processing.calibration.calibration import CalibratedCompound
from elute.processing.calibration.curve import CalibrationPoints, CurveForm, count_levels, fit_curve
from elute.processing.calibration.curve_choice import CurveOptions
from elute.processing.signal.least_squares import compute_student_t_factor


def estimate_native_amount(
    name: str, added: Floats, responses: Floats, sds: Floats, options: CurveOptions
) -> float:
    """Return the amount of compound `name` in the unspiked sample, from the line's x-intercept.

    `added` holds each aliquot's spike, and `responses` and `sds` its response and SD. The weights
    in `options` depend on the result, so the fit is iterated.
    """
    if count_levels(added) < 3:
        raise InputError(
            f"too few levels: standard addition needs 3 added amounts of {name}, of which one may "
            "be 0. Add standards."
        )
    native = float(added.max())
    for _ in range(30):
        curve = fit_curve(
            CalibrationPoints(added + native, responses, sds),
            CurveForm("line", options.weight or "1/x2"),
        )
        if curve.compute_slope(0) <= 0:
            raise InputError(
                f"adding {name} does not increase its response. Check the amounts and rt_s."
            )
        native += curve.coefficients[0] / curve.compute_slope(0)
        if native <= 0:
            raise InputError(
                f"standard addition finds no {name} in the sample: the intercept gives an amount "
                f"of {native:.3g}. Remove its rows, or calibrate it without "
                f"{format_parameter('standard_addition')}."
            )
    return native


def apply_standard_addition(compound: CalibratedCompound, native: float) -> CalibratedCompound:
    """Return `compound` with the `native` amount and its SD, and a curve through zero.

    The standards' amounts include the native amount, so the intercept is zero by construction.
    """
    curve = compound.curve
    assert curve is not None
    slope_variance = curve.covariance[1][1]
    sd = math.sqrt(curve.covariance[0][0]) / curve.compute_slope(0)
    covariance = ((0.0, 0.0, 0.0), (0.0, slope_variance, 0.0), (0.0, 0.0, 0.0))
    lowest = compound.lowest_standard
    scatter_variance = curve.compute_scatter_variance(lowest.load)
    scatter_fraction = scatter_variance / ((scatter_variance + lowest.area_sd**2) or 1)
    return compound.model_copy(
        update={
            "native_amount": native,
            "native_amount_sd": sd
            * compute_student_t_factor(curve.degrees_of_freedom, scatter_fraction),
            "curve": curve.model_copy(
                update={
                    "coefficients": (0.0, curve.compute_slope(0), 0.0),
                    "covariance": covariance,
                }
            ),
            "chosen": (
                f"Standard addition, by {curve.form}. The amounts include the sample's native "
                "amount."
            ),
        }
    )
