"""The first pass through runs that are integrated together."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import replace

from elute.model.decisions import Decisions
from elute.model.memo import Memo
from elute.model.result import Result
from elute.processing.integration.automatic import detect_features
from elute.processing.integration.series import merge_decisions
from elute.workflows.analysis.context import AnalysisContext, Stage
lazy from elute.processing.pipeline.blank_alignment import align_blank


def create_feature_memo() -> Memo:
    """Return a memo for both passes through one run, so that its features are detected once."""
    return Memo(sys.maxsize, only=(align_blank, detect_features))


def add_series_decisions(
    context: AnalysisContext, analyze_series: Callable[[AnalysisContext], Iterable[Result]]
) -> AnalysisContext:
    """Return `context` with the integration decisions that the majority of a series' runs make.

    `analyze_series` analyses every run with the context that it receives, which only integrates.
    """
    decisions_by_channel: dict[str, list[Decisions]] = {}
    for run_result in analyze_series(replace(context, last_stage=Stage.INTEGRATION)):
        for result in run_result.channels:
            channel_name = result.trace.channel or ""
            decisions_by_channel.setdefault(channel_name, []).append(result.details.decisions)
    majority_decisions = {
        channel_name: merge_decisions(decisions, context.series_decisions.get(channel_name, ()))
        for channel_name, decisions in decisions_by_channel.items()
    }
    return replace(context, series_decisions=context.series_decisions | majority_decisions)
