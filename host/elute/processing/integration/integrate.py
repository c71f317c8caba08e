"""From an evenly sampled signal to its integrated peaks.

docs/reference/integration.md gives the rules.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from elute.model.decisions import Decisions
from elute.model.digest import cache_digest
from elute.model.edit import Edit, NameEdit
from elute.model.memo import memoize
from elute.model.method import Compound, Method
from elute.model.method.integration import Event
from elute.model.method.integration import Integration as Settings
from elute.model.trace import Floats
from elute.model.warnings import Code, CodedWarning
from elute.processing.identification.identify import identify_measured_peaks
from elute.processing.integration.automatic import propose_plan
from elute.processing.integration.events import apply_events, is_reported
from elute.processing.integration.measure import MeasuredPeak, is_retained, measure_peak
from elute.processing.integration.plan import compute_profiles
from elute.processing.integration.reference_editor import locate_namings
from elute.processing.integration.unassigned import find_unassigned_rises
from elute.processing.signal.grid import Grid
from elute.processing.signal.periodic import generate_row_warnings

_FLAT = "did nothing: the trace is flat"


@cache_digest
@dataclass(frozen=True)
class Integration:
    grid: Grid  # as integrated: less its blank and spikes, and filtered
    spikes: list[int]
    peaks: list[MeasuredPeak]  # with those that the method leaves out
    busy: list[tuple[float, float]]  # the ranges that are not baseline
    settings: Settings  # with each event at its times in this run
    warnings: list[CodedWarning]
    unassigned: Sequence[int] = ()  # the tops of sizeable rises that are in no peak
    decisions: Decisions = ()
    misfits: Mapping[int, str] = field(default_factory=dict)  # of edits, by index
    namings: Sequence[NameEdit] = ()

    @cached_property
    def signal_range(self) -> float:
        """The peak-to-peak range of the integrated signal."""
        return float(np.ptp(self.grid.signal))


@dataclass(frozen=True, eq=False)
class Proposal:
    """The automatic integrator's plan for `grid`, which is computed when it is first needed."""

    grid: Grid
    settings: Settings
    compounds: list[Compound]  # for the events that follow one
    blank: Floats | float
    series: Decisions

    @memoize
    def __call__(self, edits: Sequence[Edit]) -> Integration:
        """Apply the events and `edits` to the plan, and measure the peaks."""
        return self._measure_plan(edits)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Omit the plan, so that it is neither hashed nor sent to another process."""
        return Proposal, (self.grid, self.settings, self.compounds, self.blank, self.series)

    @cached_property
    def _measure_plan(self) -> Callable[[Sequence[Edit]], Integration]:
        return _run_integrator(self.grid, self.settings, self.compounds, self.blank, self.series)


def propose(grid: Grid, method: Method, blank: Floats | float, series: Decisions) -> Proposal:
    settings = method.integration
    needs_compounds = any(event.follows for event in settings.events)
    return Proposal(grid, settings, method.compounds if needs_compounds else [], blank, series)


def integrate(
    grid: Grid, method: Method, blank: Floats | float = 0.0, series: Decisions = ()
) -> Integration:
    return propose(grid, method, blank, series)(())


def _run_integrator(
    grid: Grid,
    settings: Settings,
    compounds: list[Compound],
    blank: Floats | float,
    series: Decisions,
) -> Callable[[Sequence[Edit]], Integration]:
    """Run the automatic integrator, and return a function that applies events and edits to its
    plan and measures the peaks.
    """
    # The other settings apply to the proposed plan, so a change to one of them can reuse it.
    plan_settings = Settings.model_construct(
        baseline=settings.baseline, shoulders=settings.shoulders, filters=settings.filters
    )
    clean, proposed, decisions = propose_plan(grid, plan_settings, blank, series)
    signal, smooth, offset, spikes, noise = clean
    if proposed is None:
        flat = Integration(replace(grid, signal=signal + offset), spikes, [], [], settings, [])
        return lambda edits: replace(flat, misfits=dict.fromkeys(range(len(edits)), _FLAT))
    recorded = signal + blank
    as_integrated = replace(grid, signal=smooth + offset)
    rails = float(recorded.min()), float(recorded.max())

    def measure_plan(
        settings: Settings, event_warnings: list[CodedWarning], edits: Sequence[Edit]
    ) -> Integration:
        plan, warnings, misfits = apply_events(proposed, settings, smooth, noise, grid, edits)
        peaks = []
        for planned, profile in zip(plan, compute_profiles(plan, smooth), strict=True):
            peak = measure_peak(planned, profile, noise, recorded, rails)
            peak.baseline += offset
            peak.is_reported = not planned.is_removed and (
                planned.is_forced or is_reported(peak, grid, settings)
            )
            if is_retained(planned, peak):
                peaks.append(peak)
        peaks.sort(key=lambda peak: peak.apex)
        busy: list[tuple[float, float]] = [(peak.first, peak.last) for peak in plan]
        return Integration(
            grid=as_integrated,
            spikes=spikes,
            peaks=peaks,
            busy=busy,
            settings=settings,
            warnings=[*event_warnings, *warnings],
            unassigned=find_unassigned_rises(as_integrated.signal, peaks, noise),
            decisions=decisions,
            misfits=misfits,
            namings=locate_namings(edits, misfits, peaks, grid),
        )

    row_warnings = list(generate_row_warnings(grid, noise.ambiguous_ranges))
    if not any(event.follows for event in settings.events):
        return partial(measure_plan, settings, row_warnings)
    fixed = [event for event in settings.events if not event.follows]
    unmoved = measure_plan(settings.model_copy(update={"events": fixed}), [], ())
    events, event_warnings = _shift_events(settings.events, unmoved, compounds)
    return partial(
        measure_plan, settings.model_copy(update={"events": events}), row_warnings + event_warnings
    )


def _shift_events(
    events: list[Event], integration: Integration, compounds: list[Compound]
) -> tuple[list[Event], list[CodedWarning]]:
    """Return `events`, each shifted by the retention drift of the compound that it follows, and
    warnings.
    """
    names = identify_measured_peaks(integration, compounds).name_by_peak
    found_s = {
        name.casefold(): integration.grid.get_time_s(integration.peaks[index].apex)
        for index, name in names.items()
    }
    moved, warnings = [], []
    for number, event in enumerate(events, 1):
        if event.follows and event.follows.casefold() not in found_s:
            warnings.append(
                Code.EVENT_MISPLACED(
                    f"Event {number} ({event.kind}) kept its written times, as {event.follows} "
                    "was not found on this channel."
                )
            )
        elif event.follows:
            event = event.shift_to_rt(found_s[event.follows.casefold()])
        moved.append(event)
    return moved, warnings
