"""Integrates the rows of a sequence, alone and then together, and repeats only what changed."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event

from elute.files.directories import read_file_state
from elute.model.decisions import Decisions
from elute.processing.pipeline.analysis import match_calibrations
from elute.processing.pipeline.prepare import PreparedChannel, decide_together
from elute.workflows.analysis.context import AnalysisContext
from elute.workflows.analysis.run import integrate_channels, select_channel_method
from elute.workflows.edit_logs import read_edit_log_state
from elute.workflows.sequence.cache import Computation, SequenceCache
from elute.workflows.sequence.table import SequenceRow

# The method's keys that are read only after integration. Any other change integrates every run.
_LATER_COMPOUND_KEYS = {
    "by",
    "model",
    "weight",
    "through_zero",
    "internal_standard",
    "mdl",
    "reporting_limit",
    "limits",
}
_LATER_KEYS: dict[str, bool | dict[str, set[str]]] = {
    "format": True,
    "name": True,
    "limits": True,
    "sequence": True,
    "report": True,
    "compounds": {"__all__": _LATER_COMPOUND_KEYS},
}


class RowIntegrator:
    def __init__(self, context: AnalysisContext, cache: SequenceCache) -> None:
        self._context = context
        self._cache = cache
        # By row number. They have the method that they were integrated with, which may be older.
        self._integrated: dict[int, list[PreparedChannel]] = {}
        self._log_state: object = None  # if None, the edit logs are read for each row
        size_calibration = context.method._size_calibration if context.method else None
        self._settings = (
            context.method and context.method.model_dump(exclude=_LATER_KEYS),
            [(path, read_file_state(path)) for path in context.list_reference_paths()],
            context.calibration,
            size_calibration and size_calibration.sha256,
        )

    def prefetch_rows(self, rows: Sequence[SequenceRow], stop: Event) -> None:
        """Integrate the runs of `rows` on all cores, for later calls of `integrate_row`."""
        self._log_state = read_edit_log_state(
            [row.file for row in rows], self._context.options.edits
        )
        computations = list(map(self._describe_integration, rows))
        self._cache.prefetch(computations, [self._context, self._context.method], stop)

    def integrate_row(self, row: SequenceRow) -> list[PreparedChannel]:
        """Return the channels of the run of `row`, with its current edits."""
        channels = self._cache.get_or_compute(self._describe_integration(row))
        self._cache.get_or_compute(
            Computation(
                ("edits", row.file),
                [channels],
                self._log_state or object(),
                partial(self._update_edits, channels),
            )
        )
        self._integrated[row.number] = list(channels)
        return self._bind_current_method(("alone", row.file), list(channels))

    def integrate_together(self, rows: Sequence[SequenceRow]) -> dict[int, list[PreparedChannel]]:
        """Return the channels of `rows` with common decisions, by row number."""
        runs = {row.number: self._integrated[row.number] for row in rows}
        standard_numbers = [row.number for row in rows if row.is_calibrant]
        own_decisions = [
            (
                row.is_calibrant,
                channel.channel_name,
                channel.runs.series,
                channel.integration.decisions,
            )
            for row in rows
            for channel in runs[row.number]
        ]
        decisions = self._cache.get_or_compute(
            Computation(
                "decisions",
                (),
                (own_decisions, list(map(len, runs.values()))),
                lambda: list(decide_together(runs, standard_numbers).values()),
            )
        )
        computations = [
            Computation(
                ("integration together", row.file),
                runs[row.number],
                row_decisions,
                partial(_apply_decisions, runs[row.number], row_decisions),
            )
            for row, row_decisions in zip(rows, decisions, strict=True)
        ]
        self._cache.prefetch(computations, decisions[0] if decisions else ())
        return {
            row.number: self._bind_current_method(
                ("together", row.file), self._cache.get_or_compute(computation)
            )
            for row, computation in zip(rows, computations, strict=True)
        }

    def _update_edits(self, channels: list[PreparedChannel]) -> None:
        """Update the cached list `channels` in place. An unchanged channel keeps its identity."""
        for index, channel in enumerate(channels):
            edited = self._context.loader.apply_edits(channel)
            if (edited.edits, edited.log_warnings) != (channel.edits, channel.log_warnings):
                channels[index] = edited

    def _describe_integration(self, row: SequenceRow) -> Computation[list[PreparedChannel]]:
        return Computation(
            ("integration", row.file),
            (),
            (self._settings, self._context.read_run_state(row.file)),
            partial(_integrate_file, row.file, self._context),
            is_required=row.is_control,
        )

    def _bind_current_method(
        self, key: Hashable, channels: list[PreparedChannel]
    ) -> list[PreparedChannel]:
        """Return `channels` with the context's method in place of the one that integrated them."""
        context = self._context
        if not context.method:  # each run has its own
            return channels
        names = [channel.trace.channel for channel in channels]

        def bind_method() -> list[PreparedChannel]:
            calibrations = match_calibrations(context.calibration, names)
            return [
                replace(
                    channel,
                    explicit_method=select_channel_method(
                        context.method, channel.trace, names, calibration, context
                    ),
                )
                for channel, calibration in zip(channels, calibrations, strict=True)
            ]

        return self._cache.get_or_compute(
            Computation(("method", key), [context, *channels], None, bind_method)
        )


def _integrate_file(path: Path, context: AnalysisContext) -> list[PreparedChannel]:
    return integrate_channels(context.read_run(path), context)


def _apply_decisions(
    channels: Sequence[PreparedChannel], decisions: Sequence[Decisions]
) -> list[PreparedChannel]:
    return [
        channel.apply_series_decisions(series)
        for channel, series in zip(channels, decisions, strict=True)
    ]
