"""The public functions that analyse traces."""

from collections.abc import Iterable, Iterator

from elute.files.access import PathLike
from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.model.method import MethodSource
from elute.model.preparation import Preparation
from elute.model.result import Result
from elute.model.trace import Trace
from elute.workflows.analysis.build import build_context
from elute.workflows.analysis.context import AnalysisContext
from elute.workflows.analysis.options import Options
from elute.workflows.analysis.run import analyze_run
from elute.workflows.analysis.series import add_series_decisions, create_feature_memo
from elute.workflows.edit_logs import Edits
lazy from elute.processing.calibration.calibration import Calibration
lazy from elute.processing.derived.factor_volumes import FactorVolumeCheck
lazy from elute.workflows.variables import Variables


@convert_arguments
def analyze(
    trace: Trace,
    method: MethodSource | None = None,
    *,
    blank: Trace | PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    dilution: float = 1.0,
    normaliser: float | None = None,
    normaliser_unit: str | None = None,
    internal_standard_amount: float | None = None,
    purity: bool = False,
    fit: bool = False,
    buried: bool = False,
    waited_s: float | None = None,
    compare_vendor: bool = False,
    variables: Variables = None,
    edits: Edits = True,
    injection_volume_ul: float | None = None,
) -> Result:
    """Detect, integrate, identify and quantify the peaks of a trace, and check the method's limits.

    A multiplexed run is decoded first, and the result's `trace` is the decoded one. The channels
    that the method or the calibration names are read too, unless one was selected.

    Args:
        trace: The `Trace` to analyse.
        method: A `Method`, dict or path; by default, the run's own.
        blank: A `Trace` or path to subtract first; overrides the method's blank.
        calibration: A `Calibration` or its path. Its compounds are quantified and tested for
            purity.
        dilution: Dilution factor, above 0.
        normaliser: Sample weight, above 0. Amounts are divided by it.
        normaliser_unit: Unit of `normaliser`, such as `"g"`.
        internal_standard_amount: Amount in this sample, if it differs from the standards'.
        purity: Test the other main peaks for purity too.
        fit: Separate overlapping peaks by curve fitting.
        buried: Search for peaks below the noise.
        waited_s: With a binding curve: seconds longer than the standards that the sample stood
            before the reagent was added.
        compare_vendor: Compare with the instrument's peak table, if the file has one.
        variables: Inputs of formulas: numbers by name, or a table's path.
        edits: `False` to ignore logged edits, or the path of an additional edit log.
        injection_volume_ul: Injection volume in µL; overrides the file's header.

    Returns:
        A `Result`.
    """
    if not isinstance(trace, Trace):
        raise InputError("analyze takes a Trace. For a file, use elute.analyze(elute.read(path)).")
    options = Options(
        method=method,
        blank=blank,
        calibration=calibration,
        preparation=Preparation(
            dilution=dilution,
            normaliser=normaliser,
            normaliser_unit=normaliser_unit,
            internal_standard_amount=internal_standard_amount,
            waited_s=waited_s,
            injection_volume_ul=injection_volume_ul,
        ),
        purity=purity,
        fit=fit,
        buried=buried,
        compare_vendor=compare_vendor,
        variables=variables,
        edits=edits,
    )
    context = build_context(options)
    return analyze_run(context.read_missing_channels(trace), context)


@convert_arguments
def analyze_together(
    traces: Iterable[Trace],
    method: MethodSource | None = None,
    *,
    blank: Trace | PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    variables: Variables = None,
    edits: Edits = True,
) -> list[Result]:
    """Analyse a series of traces, deciding each peak boundary, skim and split once for all.

    Args:
        traces: The `Trace` of each run.
        method: As for `analyze`.
        blank: As for `analyze`.
        calibration: As for `analyze`.
        variables: As for `analyze`.
        edits: As for `analyze`.

    Returns:
        A list with a `Result` for each trace.
    """
    traces = list(traces) if isinstance(traces, Iterable) else []
    if not traces or not all(isinstance(trace, Trace) for trace in traces):
        raise InputError(
            "analyze_together takes a list of Traces. For each file, use elute.read(path)."
        )
    context = build_context(
        Options(
            method=method, blank=blank, calibration=calibration, variables=variables, edits=edits
        )
    )
    traces = list(map(context.read_missing_channels, traces))
    memos = [create_feature_memo() for _ in traces]

    def analyze_traces(pass_context: AnalysisContext) -> Iterator[Result]:
        for trace, memo in zip(traces, memos, strict=True):
            with memo.activate():
                result = analyze_run(trace, pass_context)
            yield result

    results = analyze_traces(add_series_decisions(context, analyze_traces))
    return list(map(FactorVolumeCheck().add_warnings, results))
