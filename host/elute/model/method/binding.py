"""The method's section for an analyte that is detected through a reagent that binds it."""

from typing import Self

from pydantic import Field, model_validator

from elute.model.section import Section


class BindingChemistry(Section):
    """Equilibria for the calibration model `binder`. Concentrations are those in the reaction
    mixture. See docs/how-to/calibration.md.
    """

    reagent_molar: float = Field(ge=1e-15, le=1)
    """Reagent concentration, up to 1 M."""
    constant_per_molar: float = Field(ge=1e-3, le=1e18)
    """1:1 binding constant of the analyte with the reagent."""
    binder_molar: float | None = Field(None, ge=0, le=1)
    """Concentration of the competing binder. If omitted, fitted to the standards."""
    binder_constant_per_molar: float | None = Field(None, ge=1e-3, le=1e18)
    """Binding constant with the binder. Omit it if nothing competes."""
    decay_per_s: float | None = Field(None, gt=0, le=10)
    """Rate at which recovery falls before the reagent is added, up to 10."""
    final_recovery: float = Field(0.0, ge=0, lt=1)
    """The fraction that recovery decays to, 0 to below 1."""

    @model_validator(mode="after")
    def _validate_dependent_keys(self) -> Self:
        if self.binder_molar and not self.binder_constant_per_molar:
            raise ValueError("a binder needs binder_constant_per_molar. Add it")
        if self.final_recovery and not self.decay_per_s:
            raise ValueError("final_recovery needs decay_per_s. Add it")
        return self
