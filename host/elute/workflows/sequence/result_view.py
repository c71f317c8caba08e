"""The lookups that a sequence's checks and reports derive from one row's result."""

from functools import cached_property

from elute.model.preparation import Preparation
from elute.model.result import CompoundRef, Result
from elute.processing.calibration.calibration import CalibratedCompound
from elute.processing.suitability.replicates import has_replicate_limits
from elute.workflows.sequence.reported_amounts import ChannelReporter


class ResultView:
    """Computes each lookup of `result` once. It is reused for as long as `result` is unchanged."""

    def __init__(self, result: Result, preparation: Preparation, is_blank: bool) -> None:
        self.result = result
        self._preparation = preparation
        self._is_blank = is_blank

    @cached_property
    def references(self) -> dict[str, CompoundRef]:
        return self.result.build_compound_lookup()

    @cached_property
    def reporters(self) -> dict[Result, ChannelReporter]:
        return {
            channel: ChannelReporter(channel, self._preparation, self._is_blank)
            for channel in self.result.channels
        }

    @cached_property
    def units(self) -> dict[str, str]:
        """The unit of each quantifiable compound by label, calibrated compounds first."""
        units = {label: compound.unit for label, compound in self.calibrated_compounds.items()}
        for label, reference in self._analytes.items():
            if (unit := reference.result.details.amount_units.get(reference.name)) is not None:
                units.setdefault(label, unit)
        return units

    @cached_property
    def calibrated_compounds(self) -> dict[str, CalibratedCompound]:
        """The calibration of each calibrated compound, by label."""
        labels = {
            (reference.result, reference.name.casefold()): label
            for label, reference in self._analytes.items()
        }
        return {
            labels[channel_result, compound.name.casefold()]: compound
            for channel_result in self.result.channels
            for compound in getattr(channel_result.details.calibration, "compounds", ())
        }

    @cached_property
    def has_replicate_limits(self) -> bool:
        return has_replicate_limits(self.result)

    @cached_property
    def _analytes(self) -> dict[str, CompoundRef]:
        return self.result.locate_analytes()
