"""Calibrates from a sequence's standards, and quantifies its rows."""

from bisect import bisect_left, insort
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from threading import Event

from elute.model.errors import InputError
from elute.model.method import Method
from elute.model.preparation import Preparation
from elute.model.result import Result, combine_results
from elute.model.trace import Trace
from elute.model.units import is_same_unit
from elute.processing.calibration.calibration import Calibration
from elute.processing.derived.factors import get_amount_unit
from elute.processing.pipeline.analysis import match_calibrations
from elute.processing.pipeline.edited import finalize_result, warn_if_edits_change_verdict
from elute.processing.pipeline.prepare import PreparedChannel
from elute.workflows.analysis.context import AnalysisContext, Stage
from elute.workflows.analysis.run import IntegratedRun, analyze_run
from elute.workflows.calibration.channels import Calibrator, StandardRuns
from elute.workflows.calibration.standard_amount import StandardAmount
from elute.workflows.sequence.brackets import Bracket
from elute.workflows.sequence.cache import Computation, SequenceCache
from elute.workflows.sequence.integration import RowIntegrator
from elute.workflows.sequence.outcome import Injection
from elute.workflows.sequence.table import BLANK, CHECK, SAMPLE_KINDS, SPIKE, STANDARD, SequenceRow


class SequenceEvaluator:
    """Holds the integrated rows of a sequence, and caches their calibrations."""

    def __init__(
        self, calibrator: Calibrator, context: AnalysisContext, cache: SequenceCache
    ) -> None:
        self._cache = cache
        self._run_context = context
        self._integrator = RowIntegrator(context, cache)
        self._blank_numbers: list[int] = []  # of those in `prepared` that are not excluded
        self._calibrator = calibrator
        # Formulas are evaluated later, once the sequence's checks have flagged the peaks.
        self._context = replace(context, last_stage=Stage.QUANTITATION)
        self.prepared: dict[int, list[PreparedChannel]] = {}  # integrated channels, by row number

    def prefetch_integrations(self, rows: Sequence[SequenceRow], stop: Event) -> None:
        """Prepare, on all cores, what `integrate_row` needs for each of `rows`."""
        self._integrator.prefetch_rows(rows, stop)

    def prefetch_results(self, brackets: Sequence[Bracket]) -> None:
        """Prepare, on all cores, the calibrations of `brackets` and the results of their rows."""
        if not self._context.calibration:
            standard_sets = [
                standards
                for _, opening, closing in brackets
                for standards in ([*opening, *closing], opening)
                if standards
            ]
            self._cache.prefetch(list(map(self._describe_calibration, standard_sets)), ())
        computations = []
        calibrations: list[Calibration] = []
        for rows, opening, closing in brackets:
            with suppress(InputError):  # the evaluation reports it
                calibration = self.calibrate_from([*opening, *closing])
                calibrations += calibration.channels if calibration else ()
                computations += [
                    self._describe_analysis(row, calibration)
                    for row in rows
                    if row.number in self.prepared
                ]
        self._cache.prefetch(computations, [self._context, *calibrations])

    def integrate_row(self, row: SequenceRow) -> None:
        """Read and integrate the run of `row`, with its current edits, into `prepared`."""
        self.prepared[row.number] = self._integrator.integrate_row(row)
        if row.kind == BLANK and row.is_control:
            insort(self._blank_numbers, row.number)

    def integrate_together(self, rows: Sequence[SequenceRow]) -> None:
        """Integrate all rows that are not excluded again, with common decisions."""
        included = [row for row in rows if row.number in self.prepared and not row.excluded]
        self.prepared |= self._integrator.integrate_together(included)

    def fill_header_volumes(self, rows: Sequence[SequenceRow]) -> list[SequenceRow]:
        """Give each standard that has no typed injection volume that of its file's header."""
        filled_rows = list(rows)
        for index, row in enumerate(rows):
            if row.kind == STANDARD and not row.injection_volume_ul:
                channels = self.prepared.get(row.number, ())
                volumes_ul = {channel.trace.provenance.injection_volume_ul for channel in channels}
                if len(volumes_ul) == 1:
                    filled_rows[index] = replace(row, injection_volume_ul=volumes_ul.pop())
        return filled_rows

    def calibrate_from(self, standards: Sequence[SequenceRow]) -> Calibration | None:
        """Return the user's calibration, or else that of `standards`, or else None."""
        if self._context.calibration or not standards:
            return self._context.calibration
        calibration = self._cache.get_or_compute(self._describe_calibration(standards))
        # A change to another row alters only the table's hash. Updating it in place keeps the
        # calibration's identity, and so the cached results of every row.
        for channel_calibration in calibration.channels:
            vars(channel_calibration)["table"] = self._calibrator.table
        return calibration

    def _describe_calibration(self, standards: Sequence[SequenceRow]) -> Computation[Calibration]:
        row_numbers = tuple(row.number for row in standards)
        entries = [entry for row in standards for entry in row.build_standard_amounts()]
        runs = {row.file: self.prepared[row.number] for row in standards}
        return Computation(
            ("calibration", row_numbers),
            [channel for number in row_numbers for channel in self.prepared[number]],
            (entries, self._calibrator.table.file),
            partial(_calibrate_rows, self._calibrator, entries, runs, row_numbers),
        )

    def build_row_context(
        self, row: SequenceRow, calibration: Calibration | None
    ) -> AnalysisContext:
        """Return a context that gives the run of `row` the same peaks and amounts on its own."""
        return replace(
            self._run_context,
            calibration=calibration,
            preparation=self._build_preparation(row, calibration),
            variable_table=None,
            variable_values=row.variables,
            row_decisions={
                channel.trace.channel or "": channel.runs.series
                for channel in self.prepared[row.number]
            },
        )

    def _match_calibrations(
        self, row: SequenceRow, calibration: Calibration | None
    ) -> Sequence[Calibration | None]:
        names = [channel.trace.channel for channel in self.prepared[row.number]]
        return match_calibrations(calibration, names)

    def _list_internal_names(self, row: SequenceRow, calibration: Calibration | None) -> set[str]:
        """Return the case-folded names of the internal standards on the row's channels."""
        return {
            internal.name.casefold()
            for part in self._match_calibrations(row, calibration)
            if part
            for internal in part.internal_standards
        }

    def _build_preparation(self, row: SequenceRow, calibration: Calibration | None) -> Preparation:
        internal_names = self._list_internal_names(row, calibration)
        internal_amounts = tuple(
            (name.casefold(), amount)
            for name, (amount, _) in row.amounts.items()
            if amount and name.casefold() in internal_names
        )
        return replace(
            row.preparation,
            injection_volume_ul=row.injection_volume_ul,
            internal_standard_amounts=internal_amounts,
        )

    def _find_noise_blanks(self, row: SequenceRow) -> list[Trace | None]:
        """Return the blank that supplies the noise for S/N, for each of the row's channels.

        That is the last blank before `row`, or else the first after it.
        """
        channels = self.prepared[row.number]
        numbers = self._blank_numbers
        if row.kind == BLANK or not numbers:
            return [None] * len(channels)
        blank_channels = self.prepared[numbers[max(0, bisect_left(numbers, row.number) - 1)]]
        if len(blank_channels) == len(channels) == 1:  # a plain table's is named by its heading
            return [blank_channels[0].trace]
        blanks = {blank.channel_name: blank.trace for blank in blank_channels}
        return [blanks.get(channel.channel_name) for channel in channels]

    def _describe_analysis(
        self, row: SequenceRow, calibration: Calibration | None
    ) -> Computation[Result]:
        channels = self.prepared[row.number]
        noise_blanks = self._find_noise_blanks(row)
        preparation = self._build_preparation(row, calibration)
        objects = [calibration, *channels, *noise_blanks]
        return Computation(
            ("quantitation", row.file),
            objects,
            None,
            partial(
                _analyze_row, row, channels, noise_blanks, calibration, preparation, self._context
            ),
            # The row's number and name appear only in errors, which are not cached.
            variant=(*map(id, objects), row.kind, preparation, *row.amounts.items()),
        )

    def quantify_row(self, row: SequenceRow, calibration: Calibration | None) -> Injection:
        """Return the injection of `row`, quantified with `calibration`. It has no formulas yet."""
        result = self._cache.get_or_compute(self._describe_analysis(row, calibration))
        internal_names = self._list_internal_names(row, calibration)
        preparation = self._build_preparation(row, calibration)
        expected = {
            name: amount
            for name, (amount, _) in row.amounts.items()
            if row.kind in (STANDARD, CHECK) or name.casefold() not in internal_names
        }
        injection = Injection(
            row.number,
            row.kind,
            row.name,
            {} if row.kind == SPIKE else expected,
            result,
            calibration,
            row.notes,
            row.preparation.normaliser,
            preparation=preparation,
            excluded=row.excluded,
            parent=row.parent,
            parent_rows=row.parent_numbers,
            added=expected if row.kind == SPIKE else {},
        )
        self._reuse_view(injection)
        return injection

    def finalize_injection(self, injection: Injection, variables: Mapping[str, float]) -> None:
        """Evaluate the groups and formulas of `injection`, once its peaks have all their flags."""
        result = injection.result
        injection.result = self._cache.get_or_compute(
            Computation(
                ("formulas", id(result)),
                [result],
                variables,
                partial(_add_formulas, result, variables, injection.type in SAMPLE_KINDS),
            )
        )
        self._reuse_view(injection)

    def _reuse_view(self, injection: Injection) -> None:
        """Give `injection` the view of the previous evaluation, if its result is the same."""
        result = injection.result  # which is specific to a row's type and preparation
        injection.view = self._cache.get_or_compute(
            Computation(("view", id(result)), [result], None, lambda: injection.view)
        )


def _calibrate_rows(
    calibrator: Calibrator,
    entries: Sequence[StandardAmount],
    runs: StandardRuns,
    row_numbers: Sequence[int],
) -> Calibration:
    calibration = calibrator(entries, runs)
    calibration._set_origin(f"rows {_format_ranges(row_numbers)} of {calibrator.table.file}")
    return calibration


def _analyze_row(
    row: SequenceRow,
    row_channels: Sequence[PreparedChannel],
    noise_blanks: Sequence[Trace | None],
    calibration: Calibration | None,
    preparation: Preparation,
    context: AnalysisContext,
) -> Result:
    parts = match_calibrations(calibration, [channel.trace.channel for channel in row_channels])
    channels = []
    for channel, noise_blank, part in zip(row_channels, noise_blanks, parts, strict=True):
        method = part.complete_method(channel.explicit_method) if part else channel.explicit_method
        runs = channel.runs._replace(noise_blank=noise_blank)
        channels.append(replace(channel, explicit_method=method, runs=runs))
        _validate_units(row, channels[-1].method, part)
    context = replace(context, calibration=calibration, preparation=preparation)
    result = analyze_run(IntegratedRun(channels), context)
    return _remove_peak_limits(result, channels) if row.kind == BLANK else result


def _add_formulas(result: Result, variables: Mapping[str, float], is_sample: bool) -> Result:
    formula_result = finalize_result(result, variables)
    if is_sample:
        return formula_result
    # Formula limits apply only to samples: a standard may lack compounds that they read.
    verdict_result = warn_if_edits_change_verdict(result, result.details.automatic)
    return replace(formula_result, checks=verdict_result.checks, warnings=verdict_result.warnings)


def _remove_peak_limits(result: Result, channels: Sequence[PreparedChannel]) -> Result:
    """Return a blank's `result` without checks and peak warnings: it should have no peaks."""
    return combine_results(
        replace(
            channel_result,
            warnings=(*channel_result.trace.warnings, *channel.edit_warnings),
            checks=(),
        )
        for channel_result, channel in zip(result.channels, channels, strict=True)
    )


def _validate_units(row: SequenceRow, method: Method, calibration: Calibration | None) -> None:
    """Raise InputError if an amount in `row` is not in its compound's unit."""
    calibrated_units = (
        {compound.name.casefold(): compound.unit for compound in calibration.list_all_compounds()}
        if calibration
        else {}
    )
    for name, (_, unit) in row.amounts.items():
        expected_unit = calibrated_units.get(name.casefold()) or get_amount_unit(
            name, method, calibration
        )
        if (
            unit
            and expected_unit
            and not any(
                is_same_unit(unit, candidate)
                for candidate in (expected_unit, row.preparation.format_amount_unit(expected_unit))
            )
        ):
            source = "the standards" if name.casefold() in calibrated_units else "the method"
            raise InputError(
                f"mixed units: {name} is in {unit} in {row}, and in {expected_unit} in {source}. "
                "Enter all its amounts in one unit."
            )


def _format_ranges(numbers: Sequence[int]) -> str:
    """Return `numbers` as ranges, such as "1-3, 7"."""
    starts = [number for number in numbers if number - 1 not in numbers]
    ends = [number for number in numbers if number + 1 not in numbers]
    return ", ".join(
        f"{start}" if start == end else f"{start}-{end}"
        for start, end in zip(starts, ends, strict=True)
    )
