"""Turns a run and a context into a result. Every interface calls `analyze_run`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from elute.files.read import apply_detector_units
from elute.model.decisions import Decisions
from elute.model.method import DEFAULT_METHOD, Method
from elute.model.result import Details, Result, combine_results
from elute.model.trace import Trace
from elute.processing.integration.series import extend_decisions
from elute.processing.pipeline.analysis import analyze_channels, match_calibrations
from elute.processing.pipeline.edited import analyze_with_edits, finalize_result
from elute.processing.pipeline.prepare import AuxiliaryRuns, PreparedChannel, prepare_channel
from elute.workflows.analysis.context import AnalysisContext, Stage
from elute.workflows.channels import generate_channel_warnings, select_blank_channel
lazy from elute.processing.calibration.calibration import Calibration
lazy from elute.processing.integration.vendor_table import add_vendor_comparison


@dataclass(frozen=True)
class IntegratedRun:
    """The output of `integrate_channels`, for a caller that evaluates a run more than once."""

    channels: Sequence[PreparedChannel]
    unedited_result: Result | None = None  # from `quantify_without_edits`; computed if None


def analyze_run(run: Trace | IntegratedRun, context: AnalysisContext) -> Result:
    """Return the result of `run`, computed up to `context.last_stage`."""
    if isinstance(run, Trace):
        run = IntegratedRun(integrate_channels(run, context))
    if context.last_stage is Stage.INTEGRATION:
        return combine_results(map(_build_decisions_result, run.channels))
    options = context.options
    result = analyze_with_edits(
        run.channels, context.calibration, context.preparation, options.purity, run.unedited_result
    )
    result = replace(result, warnings=(*result.warnings, *context.calibration_warnings))
    if context.last_stage is Stage.QUANTITATION:
        return result
    variable_values = context.variable_values
    if context.variable_table:
        variable_values, warnings = context.variable_table.look_up(run.channels[0].trace)
        result = replace(result, warnings=(*result.warnings, *warnings))
    result = finalize_result(result, variable_values or {})
    if options.compare_vendor:
        result = combine_results(map(add_vendor_comparison, result.channels))
    return result.with_details(inputs=(*result.details.inputs, *context.loader.list_input_paths()))


def integrate_channels(
    run: Trace, context: AnalysisContext, keep_proposals: bool = False
) -> list[PreparedChannel]:
    """Integrate each channel of `run` with its part of the method and calibration, and edit it.

    `keep_proposals` retains the integrator's proposal, which is large, for unedited channels too.
    """
    run_method = context.method or run.method
    if run_method:
        run_method = context.loader.apply_ladder(run_method, run)
        run_method = context.loader.apply_size_standards(run_method, run)
    traces = list(run.channels)
    warnings = tuple(
        generate_channel_warnings(traces, run_method, context.calibration, context.options.channel)
    )
    if warnings:
        traces[0] = replace(traces[0], warnings=(*traces[0].warnings, *warnings))
    channel_names = [trace.channel for trace in traces]
    calibrations = match_calibrations(context.calibration, channel_names)
    channels = []
    for trace, calibration in zip(traces, calibrations, strict=True):
        # A sequence integrates its rows before its own standards give a calibration.
        is_calibrated_later = context.row_decisions is not None and not context.options.calibration
        method = select_channel_method(
            run_method, trace, channel_names, None if is_calibrated_later else calibration, context
        )
        name_in_method = run_method and run_method.resolve_channel_name(
            trace.channel, channel_names
        )
        calibration_decisions = calibration.series if calibration else ()
        channel = _integrate_channel(trace, method, traces, calibration_decisions, context)
        channel = replace(channel, channel_name=name_in_method or trace.channel or "")
        if calibration and is_calibrated_later:
            channel = replace(channel, explicit_method=calibration.complete_method(method))
        if context.last_stage is not Stage.INTEGRATION:
            channel = context.loader.apply_edits(channel)
        if not (keep_proposals or channel.edits):
            channel = replace(channel, proposal=None)
        channels.append(channel)
    return channels


def select_channel_method(
    run_method: Method | None,
    trace: Trace,
    channel_names: list[str | None],
    calibration: Calibration | None,
    context: AnalysisContext,
) -> Method | None:
    """Return the part of `run_method` for the channel `trace`, completed by its `calibration`."""
    method = run_method and run_method.select_channel(trace.channel, channel_names)
    if calibration:
        method = calibration.complete_method(method)
    return context.enable_method_sections(method)


def quantify_without_edits(channels: Sequence[PreparedChannel], context: AnalysisContext) -> Result:
    """Return the peaks and amounts of `channels` with automatic integration only."""
    unedited_channels = [replace(channel.with_edits(()), log_warnings=()) for channel in channels]
    return analyze_channels(
        unedited_channels, context.calibration, context.preparation, context.options.purity
    )


def _integrate_channel(
    trace: Trace,
    method: Method | None,
    run_traces: Sequence[Trace],
    calibration_decisions: Decisions,
    context: AnalysisContext,
) -> PreparedChannel:
    """Load the reference runs of `method`, and integrate `trace`, which is one of `run_traces`."""
    effective_method = method or DEFAULT_METHOD
    blank = context.loader.load_blank(effective_method, trace)
    if blank:
        blank, trace = select_blank_channel(trace, blank, run_traces)
    channel_name = trace.channel or ""
    decisions = (
        extend_decisions(calibration_decisions, context.series_decisions.get(channel_name, ()))
        if context.row_decisions is None
        else context.row_decisions.get(channel_name, ())
    )
    reference_runs = AuxiliaryRuns(
        blank and apply_detector_units(blank, method),
        context.loader.load_response(effective_method, trace),
        context.loader.load_fit_standard(effective_method, trace),
        decisions,
    )
    return prepare_channel(apply_detector_units(trace, method, run_traces), method, reference_runs)


def _build_decisions_result(channel: PreparedChannel) -> Result:
    """Return a result with no peaks, which holds only the integrator's decisions."""
    details = Details(decisions=channel.integration.decisions)
    return Result(channel.trace, channel.explicit_method, (), (), details=details)
