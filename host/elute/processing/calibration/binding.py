"""Competitive 1:1 binding of an analyte to a reagent and a binder (Kadjo 2017, appendix C)."""

import math

import scipy  # submodules load on first use
from pydantic import Field

from elute.model.errors import InputError
from elute.model.method.binding import BindingChemistry
from elute.model.parameters import format_parameter
from elute.model.units import find_conversion_factor
from elute.processing.calibration.record import CalibrationModel


class Binding(CalibrationModel):
    """Concentrations and association constants, in the standards' amount unit.

    `constant` is the reagent's. `binder` is None if that concentration is fitted.
    """

    reagent: float = Field(gt=0)
    constant: float = Field(gt=0)
    binder: float | None = Field(ge=0)
    binder_constant: float = Field(ge=0)
    decay_per_s: float | None = None
    final_recovery: float = 0.0

    def compute_total(self, bound: float, binder: float) -> float:
        """Return the total analyte at which `bound` is bound to the reagent, given `binder`."""
        free = bound / (self.constant * (self.reagent - bound))
        return bound + free + binder * self._compute_occupancy(free)

    def compute_bound(self, total: float, binder: float) -> float:
        """Return the analyte bound to the reagent, given the `total` analyte and `binder`."""
        if total <= 0:  # a response slightly below the blank's: extrapolate linearly
            return total * self.compute_derivatives(0, binder)[0]
        max_bound = min(total, self.reagent * (1 - 1e-14))
        if self.compute_total(max_bound, binder) <= total:
            return max_bound
        return scipy.optimize.brentq(
            lambda bound: self.compute_total(bound, binder) - total,
            0,
            max_bound,
            xtol=1e-15 * max_bound,
        )

    def compute_derivatives(self, total: float, binder: float) -> tuple[float, float]:
        """Return the derivatives of the reagent-bound analyte by `total` and by `binder`."""
        bound = self.compute_bound(total, binder) if total > 0 else 0.0
        free = bound / (self.constant * (self.reagent - bound))
        reagent_term = self.reagent * self.constant / (1 + self.constant * free) ** 2
        binder_term = binder * self.binder_constant / (1 + self.binder_constant * free) ** 2
        total_derivative = reagent_term / (1 + reagent_term + binder_term)
        return total_derivative, -total_derivative * self._compute_occupancy(free)

    def compute_recovery(self, waited_s: float) -> float:
        """Return the fraction of the analyte that remains after `waited_s` of first-order decay."""
        decay_factor = math.exp(-(self.decay_per_s or 0) * waited_s)
        return self.final_recovery + (1 - self.final_recovery) * decay_factor

    def _compute_occupancy(self, free: float) -> float:
        """Return the fraction of the binder that is occupied at the `free` analyte
        concentration.
        """
        return self.binder_constant * free / (1 + self.binder_constant * max(free, 0))


def build_binding(chemistry: BindingChemistry | None, unit: str) -> Binding:
    """Return the molar parameters of `chemistry`, converted to the amount unit `unit`."""
    if not chemistry:
        raise InputError(
            "the binder model needs a [binding] section with reagent_molar and "
            f"constant_per_molar. Specify a {format_parameter('method')} that has one."
        )
    if not (molar_per_unit := find_conversion_factor(unit, "M")):
        raise InputError(
            f"the binder model needs molar amounts, and the unit is {unit or 'missing'}. Specify "
            "the concentrations in the reaction mixture, in M, mM, uM or nM."
        )
    binder_molar = chemistry.binder_molar
    if not chemistry.binder_constant_per_molar:
        binder_molar = 0.0
    return Binding(
        reagent=chemistry.reagent_molar / molar_per_unit,
        constant=chemistry.constant_per_molar * molar_per_unit,
        binder=binder_molar and binder_molar / molar_per_unit,
        binder_constant=(chemistry.binder_constant_per_molar or 0) * molar_per_unit,
        decay_per_s=chemistry.decay_per_s,
        final_recovery=chemistry.final_recovery,
    )
