"""Preprocesses and integrates one channel's trace, and builds its result."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from elute.model.decisions import Decisions
from elute.model.edit import EditLogEntry, describe_edit
from elute.model.memo import memoize
from elute.model.method import DEFAULT_METHOD, Method
from elute.model.plan import Plan
from elute.model.result import Details, Result
from elute.model.trace import Floats, Trace
from elute.model.warnings import Code, CodedWarning
from elute.processing.identification.candidates import RetentionWindow
from elute.processing.integration.folds import Fold
from elute.processing.integration.integrate import Integration, Proposal, propose
from elute.processing.integration.lines import build_plan
from elute.processing.integration.series import merge_decisions
from elute.processing.pipeline.blank import (
    describe_blank,
    generate_blank_warnings,
    interpolate_blank,
    prepare_noise_grid,
)
from elute.processing.pipeline.folded_peaks import merge_folded_peaks
from elute.processing.pipeline.peak_table import build_outlines, build_peak_table
from elute.processing.pipeline.peak_warnings import (
    generate_filter_warnings,
    generate_periodic_warnings,
    generate_trace_warnings,
    generate_undecoded_warnings,
)
from elute.processing.pipeline.validation import build_grid
from elute.processing.signal.grid import Grid
from elute.processing.suitability.baseline import Baseline
from elute.processing.suitability.limits import check_run
lazy from elute.processing.calibration.calibration import Calibration
lazy from elute.processing.pipeline.blank_alignment import align_blank
lazy from elute.processing.pipeline.extra_column import (
    compare_with_unsharpened,
    remove_instrument_response,
)
lazy from elute.processing.pipeline.fit_and_trace_level import (
    add_refinement_details,
    refine_integration,
)
lazy from elute.processing.pipeline.multiplexed import demultiplex_trace


class AuxiliaryRuns(NamedTuple):
    """The inputs to an analysis that come from runs other than the sample."""

    blank: Trace | None = None
    response: Trace | None = None  # the instrument response, recorded without a column
    fit_standard: Trace | None = None  # supplies the peak shape for `[fit]`
    series: Decisions = ()  # shared by the runs that are integrated together
    noise_blank: Trace | None = None  # a sequence's blank injection, for S/N; never subtracted


NO_AUXILIARY_RUNS = AuxiliaryRuns()


@dataclass(frozen=True)
class PreparedChannel:
    """One channel's integrated trace, before calibration.

    A calibration may still merge its folded peaks or supply peak shapes for fitting.
    """

    trace: Trace
    explicit_method: Method | None  # None if the default method applies
    runs: AuxiliaryRuns
    grid: Grid
    integration: Integration
    background: Floats | float
    channel_name: str = ""  # the method's name for this channel
    edits: tuple[EditLogEntry, ...] = ()  # the active manual edits
    log_warnings: tuple[CodedWarning, ...] = ()
    # large, so retained only for a run that is edited
    proposal: Proposal | None = None
    blank_warnings: tuple[CodedWarning, ...] = ()  # from aligning the blank

    def apply_series_decisions(self, series: Decisions) -> PreparedChannel:
        """Return a copy that is integrated with the shared decisions `series`."""
        proposal = propose(self.grid, self.method, self.background, series)
        updated = replace(self, runs=self.runs._replace(series=series), proposal=proposal)
        return replace(
            updated._integrate_with_edits(self.edits), proposal=self.proposal and proposal
        )

    def with_edits(self, entries: Sequence[EditLogEntry]) -> PreparedChannel:
        """Return this channel with the edits `entries` applied in place of its current edits."""
        return self if tuple(entries) == self.edits else self._integrate_with_edits(entries)

    def _integrate_with_edits(self, entries: Sequence[EditLogEntry]) -> PreparedChannel:
        proposal = self.proposal or propose(
            self.grid, self.method, self.background, self.runs.series
        )
        integration = proposal([entry.edit for entry in entries if entry.edit])
        return replace(self, integration=integration, edits=tuple(entries), proposal=proposal)

    @property
    def edit_warnings(self) -> list[CodedWarning]:
        """The edit log's warnings, and warnings for applied and inapplicable edits."""
        edit_errors = self.integration.misfits
        warnings = list(self.log_warnings)
        if applied := [entry for index, entry in enumerate(self.edits) if index not in edit_errors]:
            authors = ", ".join(dict.fromkeys(entry.who for entry in applied))
            count_text = "1 manual edit" if len(applied) == 1 else f"{len(applied)} manual edits"
            warnings.append(
                Code.EDITED(f"The run has {count_text} ({authors}). `elute audit` lists them.")
            )
        return warnings + [
            Code.EDIT_MISFIT(f'The edit "{describe_edit(edit)}" no longer fits, and {reason}.')
            for index, reason in edit_errors.items()
            if (edit := self.edits[index].edit)
        ]

    @property
    def method(self) -> Method:
        return self.explicit_method or DEFAULT_METHOD

    def build_result(
        self, folds: Sequence[Fold] = (), calibration: Calibration | None = None
    ) -> Result:
        """Return the result without amounts.

        `folds` are the folded peaks to merge. `calibration` may supply peak shapes for fitting.
        """
        method = self.method
        integration = merge_folded_peaks(
            self.integration, folds, list(method.compute_nominal_rts_s().values())
        )
        if not method.fit and not method.trace:
            return _build_result(self, integration)[0]
        shape_calibration = None if self.trace.provenance.sharpening else calibration
        refinement = refine_integration(
            integration, method, self.runs.fit_standard, shape_calibration
        )
        result, absent = _build_result(self, refinement.integration)
        return add_refinement_details(result, refinement, absent)


def prepare_channel(
    trace: Trace, method: Method | None, runs: AuxiliaryRuns = NO_AUXILIARY_RUNS
) -> PreparedChannel:
    """Decode, blank-correct, sharpen and integrate `trace` as `method` and `runs` specify.

    The trace and its blank must already be converted to the detector's unit.
    """
    effective_method = method or DEFAULT_METHOD
    decoder = effective_method.injection.decoder if effective_method.pattern else None
    trace = _decode_if_multiplexed(trace, decoder)
    blank = runs.blank and _decode_if_multiplexed(runs.blank, decoder)
    grid = build_grid(trace)
    background: Floats | float = 0.0
    blank_warnings: tuple[CodedWarning, ...] = ()
    if blank:
        compound_rts_s = list(effective_method.compute_nominal_rts_s().values())
        background, blank_warnings = align_blank(
            grid, interpolate_blank(grid, trace, blank), compound_rts_s
        )
    if effective_method.response and not trace.provenance.sharpening:
        if blank:  # subtract before sharpening, because the blank is broadened too
            trace = replace(trace, time_s=grid.get_times_s(), signal=grid.signal - background)
        response = runs.response or effective_method.response.time_constant_s or 0.0
        # Periods are excluded here, because each is prepared separately.
        sharpened = remove_instrument_response(replace(trace, periods=()), response)
        trace = replace(sharpened, periods=trace.periods)
        grid = build_grid(trace)
        background = 0.0
    proposal = propose(grid, effective_method, background, runs.series)
    runs = runs._replace(blank=blank)
    return PreparedChannel(
        trace,
        method,
        runs,
        grid,
        proposal(()),
        background,
        proposal=proposal,
        blank_warnings=blank_warnings,
    )


def decide_together[Key](
    runs: Mapping[Key, Sequence[PreparedChannel]], reference_keys: Collection[Key] = ()
) -> dict[Key, list[Decisions]]:
    """Return the shared decisions for each channel of each run, separately for each channel.

    The runs in `reference_keys` determine the decisions for the peaks that they contain. All runs
    determine those for other peaks.
    """

    def merge_channel_decisions(example: PreparedChannel) -> Decisions:
        channels_by_run = {
            key: channel
            for key, run in runs.items()
            for channel in run
            if get_channel_name(channel) == get_channel_name(example)
        }
        reference_decisions = example.runs.series or merge_decisions(
            channels_by_run[key].integration.decisions
            for key in reference_keys
            if key in channels_by_run
        )
        return merge_decisions(
            (channel.integration.decisions for channel in channels_by_run.values()),
            reference_decisions,
        )

    def get_channel_name(channel: PreparedChannel) -> str:
        return channel.channel_name if is_multichannel else ""

    is_multichannel = any(run[1:] for run in runs.values())
    example_by_name = {
        get_channel_name(channel): channel for run in runs.values() for channel in run
    }
    decisions_by_name = {
        name: merge_channel_decisions(channel) for name, channel in example_by_name.items()
    }
    return {
        key: [decisions_by_name[get_channel_name(channel)] for channel in run]
        for key, run in runs.items()
    }


def _decode_if_multiplexed(trace: Trace, decoder: str | None) -> Trace:
    if not trace.is_multiplexed:
        return trace
    return demultiplex_trace(trace, None, None, decoder)


@memoize
def _build_plan(integration: Integration) -> Plan:
    return build_plan(integration.peaks, integration.grid)


def _build_result(
    prepared: PreparedChannel, integration: Integration
) -> tuple[Result, list[RetentionWindow]]:
    """Return the result for `integration`, and the method's compounds that were not found."""
    trace = prepared.trace
    method = prepared.method
    blank = prepared.runs.blank
    grid = prepared.grid
    baseline = Baseline(integration.grid, integration.busy)
    noise_blank = prepared.runs.noise_blank or blank
    noise_grid = (
        prepare_noise_grid(noise_blank, trace, grid.step_s, method) if noise_blank else None
    )
    # Unreported peaks are included, because they still affect their neighbours' resolution.
    all_peaks, identification = build_peak_table(integration, baseline, noise_grid, trace, method)
    uses_blank_noise = any(peak.noise_source == "blank" for peak in all_peaks)
    peaks = [
        peak
        for peak, measured_peak in zip(all_peaks, integration.peaks, strict=True)
        if measured_peak.is_reported
    ]
    outlines = build_outlines(integration, grid)
    peak_warnings = identification.warnings
    if trace.provenance.sharpening:
        peaks, sharpening_warnings = compare_with_unsharpened(
            peaks, outlines, trace.provenance.sharpening
        )
        peak_warnings = peak_warnings + sharpening_warnings
    noise = baseline.measure_noise()
    drift_per_h = baseline.measure_drift_per_h()
    checks = check_run(all_peaks, noise, drift_per_h, method)
    warnings = (
        *trace.warnings,
        *(generate_blank_warnings(blank, trace) if blank else ()),
        *prepared.blank_warnings,
        *generate_undecoded_warnings(trace, method),
        *generate_trace_warnings(trace, grid, integration, peaks),
        *generate_periodic_warnings(integration.grid, all_peaks, noise),
        *integration.warnings,
        *prepared.edit_warnings,
        *generate_filter_warnings(method, peaks),
        *peak_warnings,
        *(method._ladder.warnings if method._ladder else ()),
        *(check.failure_warning for check in checks if not check.passed),
    )
    is_signal_processed = blank or method.integration.filters
    result = Result(
        trace,
        prepared.explicit_method,
        tuple(peaks),
        warnings,
        noise=noise,
        drift_per_h=drift_per_h,
        checks=checks,
        blank=describe_blank(blank) if blank else None,
        noise_blank=describe_blank(noise_blank) if noise_blank and uses_blank_noise else None,
        plan=_build_plan(integration),
        together=bool(prepared.runs.series),
        details=Details(
            outlines,
            Trace(grid.get_times_s(), integration.grid.signal) if is_signal_processed else None,
            inputs=tuple(run.file for run in (trace, *prepared.runs[:3]) if run and run.file),
            decisions=integration.decisions,
        ),
    )
    return result, list(identification.absent_windows.values())
