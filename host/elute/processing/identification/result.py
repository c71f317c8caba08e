"""The names that a run's peaks were given, and the warnings about them."""

from dataclasses import dataclass, field

from elute.model.warnings import Code, CodedWarning
from elute.processing.identification.candidates import RetentionWindow


@dataclass
class Identification:
    """Peaks are given by their index, and compounds by their name."""

    name_by_peak: dict[int, str] = field(default_factory=dict)
    ambiguous_peaks: set[int] = field(default_factory=set)
    absent_windows: dict[str, RetentionWindow] = field(default_factory=dict)
    drift_warnings: list[CodedWarning] = field(default_factory=list)
    warning_by_compound: dict[str, CodedWarning] = field(default_factory=dict)

    @property
    def warnings(self) -> list[CodedWarning]:
        return [*self.drift_warnings, *self.warning_by_compound.values()]

    def assign_manually(self, peak_index: int, name: str | None) -> None:
        """Give `name` to the peak at `peak_index` and to no other. None removes its name."""
        displaced_name = self.name_by_peak.pop(peak_index, None)
        self.ambiguous_peaks.discard(peak_index)
        if displaced_name and displaced_name != name:
            self.warning_by_compound[displaced_name] = Code.NOT_FOUND(
                f"{displaced_name} was not found: an edit took its peak."
            )
        if not name:
            return
        for index, other_name in list(self.name_by_peak.items()):
            if other_name.casefold() == name.casefold():
                del self.name_by_peak[index]
                self.ambiguous_peaks.discard(index)
        self.name_by_peak[peak_index] = name
        self.absent_windows.pop(name, None)
        self.warning_by_compound.pop(name, None)
