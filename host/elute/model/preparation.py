"""Sample preparation: dilution, weight, internal standard amount and injection volume."""

from dataclasses import dataclass

from elute.model.errors import InputError
from elute.model.parameters import format_parameter


@dataclass(frozen=True)
class Preparation:
    dilution: float = 1.0
    normaliser: float | None = None
    normaliser_unit: str | None = None
    internal_standard_amount: float | None = None
    waited_s: float | None = None  # longer than the standards, before the reagent was added
    injection_volume_ul: float | None = None  # overrides the file's header
    # By case-folded name. Each overrides internal_standard_amount for that internal standard.
    internal_standard_amounts: tuple[tuple[str, float], ...] = ()

    def __post_init__(self) -> None:
        for key in ("dilution", "normaliser", "internal_standard_amount"):
            value = getattr(self, key)
            if value is not None and not 1e-30 < value < 1e30:
                label = key.replace("_", " ").replace("normaliser", "sample weight")
                raise InputError(f"the {label} is {value:g}. It must be above 0.")
        if self.injection_volume_ul is not None and not 1e-30 < self.injection_volume_ul < 1e30:
            raise InputError(
                f"the injection volume is {self.injection_volume_ul:g} µL. It must be above 0."
            )
        if self.waited_s is not None and not 0 <= self.waited_s < 1e9:
            raise InputError(
                f"{format_parameter('waited_s')} is {self.waited_s:g}. It must be 0 or more."
            )
        if self.normaliser_unit and self.normaliser is None:
            raise InputError(
                f"{format_parameter('normaliser_unit')} is set without a sample weight. Specify "
                f"{format_parameter('normaliser')} too."
            )

    @property
    def factor(self) -> float:
        return self.dilution / (self.normaliser or 1)

    def get_internal_standard_amount(self, name: str) -> float | None:
        amounts = dict(self.internal_standard_amounts)
        return amounts.get(name.casefold(), self.internal_standard_amount)

    def format_amount_unit(self, calibrated: str) -> str:
        if self.normaliser is None:
            return calibrated
        return f"{calibrated} per {self.normaliser_unit or 'unit of normaliser'}"

    def __str__(self) -> str:
        amounts = [amount for _, amount in self.internal_standard_amounts]
        if self.internal_standard_amount:
            amounts.append(self.internal_standard_amount)
        steps = {
            "dilution": self.dilution != 1 and f"{self.dilution:g}",
            "sample weight": self.normaliser
            and f"{self.normaliser:g} {self.normaliser_unit or ''}",
            "internal standard": " and ".join(f"{amount:g}" for amount in amounts),
            "waited": self.waited_s and f"{self.waited_s:g} s",
        }
        return ", ".join(f"{key} {value}".strip() for key, value in steps.items() if value)
