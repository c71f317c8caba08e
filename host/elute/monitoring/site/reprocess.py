"""Analyses a site's cycles again. Earlier results are retained."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import batched
from typing import NamedTuple

from elute.files.access import PathLike
from elute.files.native.toml_file import resolve_method
from elute.model.arguments import convert_arguments
from elute.model.errors import EluteError, InputError
from elute.model.method import MethodSource
from elute.model.parameters import format_parameter
from elute.monitoring.mqtt.broker import parse_broker_url
from elute.monitoring.site import alarms, locations, publication, raw, sources
from elute.monitoring.site.alarm_state import mark_stale
from elute.monitoring.site.cycles import BOARD, COMPLETE, FAILED, STANDARD, get_cycle, select_cycles
from elute.monitoring.site.database import Site
from elute.monitoring.site.edit_collector import EditCollector
from elute.monitoring.site.history import OptionalTime, parse_time_range
from elute.monitoring.site.ingest import CycleOutcome, apply_stale_spans, store_result
from elute.monitoring.site.processings import load_rules, register_processing
from elute.monitoring.site.processor import Processor
from elute.monitoring.site.recalibration import Correction, select_correction
from elute.monitoring.site.relocation import SourceFinder
from elute.monitoring.site.renamed_invalidations import copy_renamed_invalidations
from elute.monitoring.site.result_records import parse_warnings
from elute.monitoring.site.standards import SiteStandards
from elute.monitoring.site.stored_run import StoredRun, load_stored_run
from elute.monitoring.site.writer import open_for_writing
from elute.processing.calibration.calibration import Calibration
from elute.workflows.edit_logs import Edits
from elute.workflows.variables import select_variable_warnings
lazy from elute.monitoring.standalone.requantitation import Requantifier

_BATCH_CYCLES = 200  # of a standalone board, in one transaction
_MAX_SAMPLED_CYCLES = 200  # evenly spaced, to decide the integration of a series


@dataclass
class ReprocessSummary:
    """The processing ID, cycle count, errors and warnings of `reprocess`."""

    processing: int
    cycles: int = 0
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@convert_arguments
def reprocess(
    db: PathLike,
    method: MethodSource,
    *,
    calibration: Calibration | PathLike | None = None,
    place: str | None = None,
    since: OptionalTime = None,
    until: OptionalTime = None,
    on_progress: Callable[[int, int], None] | None = None,
    together: bool = False,
    edits: Edits = True,
    interpolate: bool = False,
    recertified: bool = False,
    mqtt: str | None = None,
) -> ReprocessSummary:
    """Analyse a site's cycles again, and keep the earlier results.

    Trends and alarms switch over only at the end, so an interrupted call can be repeated. A
    standalone board's cycles keep their areas, and are quantified again.

    Args:
        db: The site database.
        method: A `Method`, dict or path.
        calibration: A `Calibration` or its path, for amounts.
        place: Select one sampling location.
        since: As in `history`.
        until: As in `history`.
        on_progress: Called with the completed and the total cycle count.
        together: Integrate the cycles as one series.
        edits: As in `analyze`.
        interpolate: Correct each cycle by the standards on both sides, not only the preceding one.
        recertified: Replace the standards' stored amounts with the method's.
        mqtt: The URL of a broker to send the changed results to now, if they were published.

    Returns:
        An object with the `processing` number, the count of `cycles`, `failures` and `warnings`.
    """
    processor = Processor(resolve_method(method), calibration, edits=edits)
    if interpolate and not processor.method.monitor.standard:
        raise InputError(
            f"{format_parameter('interpolate', True)} requires a method with [monitor.standard]."
        )
    broker = parse_broker_url(mqtt)
    with open_for_writing(db, create=False) as site:
        rows = site.execute(
            "SELECT id, source, processing FROM cycle WHERE status IN (?, ?) AND time_s >= ? "
            "AND time_s < ? AND place = coalesce(?, place) ORDER BY time_s",
            *(COMPLETE, FAILED, *parse_time_range(site, since, until)),
            place and locations.get_stored_name(site, place),
        ).fetchall()
        cycle_ids = [cycle_id for cycle_id, source, _ in rows if source != BOARD]
        board_cycle_ids = [
            cycle_id for cycle_id, source, processing in rows if source == BOARD and processing
        ]
        previous_processing_ids = {processing for _, _, processing in rows if processing}
        processor.set_detectors(
            name
            for processing_id in sorted(previous_processing_ids)
            for name in load_rules(site, processing_id).detectors
        )
        if together:
            sampled_ids = cycle_ids[:: len(cycle_ids) // _MAX_SAMPLED_CYCLES + 1]
            sampled_data = (raw.load_raw_data(site, cycle_id) for cycle_id in sampled_ids)
            processor.decide_series_integration(
                (partial(raw.deserialize_traces, data) for data in sampled_data if data),
                len(sampled_ids),
            )
        collector = EditCollector(site, edits)
        edit_warnings = _collect_edits(site, collector, cycle_ids)
        edits_digest = collector.compute_digest()
        standards = SiteStandards(site, processor, collector, cycle_ids, recertified)
        processor.rules = processor.rules.model_copy(
            update={
                "edits": edits_digest,
                "is_interpolated": interpolate,
                "standards": standards.digest,
            }
        )
        with site.transaction():
            summary = ReprocessSummary(
                register_processing(site, processor.rules), warnings=edit_warnings
            )
        if not calibration and any(
            load_rules(site, processing_id).calibration for processing_id in previous_processing_ids
        ):
            summary.warnings.append(
                "The earlier results had calibrated amounts. "
                f"To compute them again, specify {format_parameter('calibration')}."
            )
        summary.warnings += standards.generate_warnings()
        reprocessed_ids = _requantify_cycles(site, board_cycle_ids, processor, summary)
        alarms_before = _describe_open_alarms(site)
        for count, (cycle_id, has_result) in enumerate(
            _reprocess_cycles(site, cycle_ids, processor, summary, standards, collector), 1
        ):
            if has_result:
                reprocessed_ids.append(cycle_id)
            if on_progress:
                on_progress(count, len(cycle_ids))
        previous_revision_count = publication.count_revisions(site)
        with site.transaction():
            summary.warnings += copy_renamed_invalidations(site, reprocessed_ids, processor.rules)
            for cycle_id in reprocessed_ids:
                statement = "UPDATE cycle SET processing = ?, status = ?, note = '' WHERE id = ?"
                site.execute(statement, summary.processing, COMPLETE, cycle_id)
                cycle = get_cycle(site, cycle_id)
                mark_stale(site, cycle.place, cycle.time_s)
            apply_stale_spans(site)
        if cleared_alarms := sorted(alarms_before - _describe_open_alarms(site)):
            summary.warnings.append(
                f"{len(cleared_alarms)} open alarm(s) no longer apply: "
                f"{'; '.join(cleared_alarms[:5])}."
            )
        revision_count = publication.count_revisions(site) - previous_revision_count
        summary.warnings += publication.send_revisions(site, broker, revision_count)
    summary.cycles = len(reprocessed_ids)
    return summary


def _requantify_cycles(
    site: Site, cycle_ids: list[int], processor: Processor, summary: ReprocessSummary
) -> list[int]:
    """Store new results for the standalone cycles `cycle_ids`, and return those that have one."""
    if not cycle_ids:
        return []
    done_ids = []
    counts_by_reason = Counter[str]()
    try:
        requantifier = Requantifier(processor)
    except InputError as error:
        counts_by_reason[str(error)] = len(cycle_ids)
    else:
        for batch in batched(cycle_ids, _BATCH_CYCLES, strict=False):
            with site.transaction():
                for cycle_id in batch:
                    try:
                        if not _has_result(site, cycle_id, summary.processing):
                            requantifier.store_result(site, cycle_id, summary.processing)
                        done_ids.append(cycle_id)
                    except InputError as error:
                        counts_by_reason[str(error)] += 1
    for reason, count in counts_by_reason.items():
        summary.warnings.append(
            f"{count} cycle(s) from a standalone board keep their results: {reason.rstrip('.')}."
        )
    return done_ids


def _has_result(site: Site, cycle_id: int, processing: int) -> bool:
    statement = "SELECT 1 FROM result WHERE cycle = ? AND processing = ?"
    return bool(site.query_value(statement, cycle_id, processing))


def _describe_open_alarms(site: Site) -> set[str]:
    return {
        f"{alarm.kind} {alarm.subject}".strip() + f" at {alarm.place}"
        for alarm in alarms.list_all_open_alarms(site)
    }


def _collect_edits(site: Site, collector: EditCollector, cycle_ids: list[int]) -> list[str]:
    """Store the new edits of these cycles and of every standard, and return the warnings."""
    standard_ids = [
        cycle.id for cycle in select_cycles(site, "kind = ? AND source != ?", STANDARD, BOARD)
    ]
    finder = SourceFinder(site.path)
    missing_paths = []
    with site.transaction():
        for cycle_id in dict.fromkeys([*cycle_ids, *standard_ids]):
            paths = sources.list_paths(site, cycle_id)
            existing_paths = list(filter(os.path.exists, paths))
            if paths and not existing_paths:
                if moved_path := finder.find_source(get_cycle(site, cycle_id), paths):
                    paths.append(moved_path)
                    existing_paths.append(moved_path)
                else:
                    missing_paths.append(paths[-1])
            for path in existing_paths:
                sources.add_path(site, cycle_id, path)
            collector.collect_entries(cycle_id, paths)
    warnings: list[str] = [*collector.list_warnings()]
    if missing_paths:
        warnings.append(
            f"{len(missing_paths)} imported run(s) were moved or deleted, such as "
            f"{missing_paths[0]}. The stored edits still apply. To add later edits, import "
            "the runs from their new location, and reprocess again."
        )
    return warnings


class _CycleJob(NamedTuple):
    """All that the analysis of a stored cycle needs, so that a worker process can do it."""

    stored: StoredRun
    correction: Correction
    certified_amounts: dict[str, float] | None


def _reprocess_cycles(
    site: Site,
    cycle_ids: list[int],
    processor: Processor,
    summary: ReprocessSummary,
    standards: SiteStandards,
    collector: EditCollector,
) -> Iterator[tuple[int, bool]]:
    """Store the new results. Yield each cycle ID, and True if it has one from this processing."""

    def load_job(cycle_id: int) -> _CycleJob | None:
        cycle = get_cycle(site, cycle_id)
        if not (stored := load_stored_run(site, cycle, collector)):
            return None
        is_interpolated = processor.rules.is_interpolated and cycle.kind != STANDARD
        correction = select_correction(standards.accepted, cycle.time_s, is_interpolated)
        return _CycleJob(stored, correction, standards.certified_amounts.get(cycle_id))

    done_ids = {
        cycle_id for cycle_id in cycle_ids if _has_result(site, cycle_id, summary.processing)
    }
    jobs = (load_job(cycle_id) for cycle_id in cycle_ids if cycle_id not in done_ids)
    job_count = len(cycle_ids) - len(done_ids)
    with closing(processor.map_cycles(_analyze_cycle, jobs, job_count)) as outcomes:
        for cycle_id in cycle_ids:
            if cycle_id in done_ids:
                yield cycle_id, True
                continue
            outcome = next(outcomes)
            if isinstance(outcome, CycleOutcome):
                with site.transaction():
                    store_result(site, cycle_id, summary.processing, outcome)
            elif outcome:
                summary.failures.append(f"cycle {cycle_id} keeps its earlier result: {outcome}")
            yield cycle_id, isinstance(outcome, CycleOutcome)


def _analyze_cycle(processor: Processor, job: _CycleJob | None) -> CycleOutcome | str | None:
    """Return the new outcome or an error message, or None if there is no complete run."""
    if not job:
        return None
    stored, correction, certified_amounts = job
    cycle = stored.cycle
    previous_result = stored.result
    try:
        if cycle.status == FAILED and not raw.is_complete_run(stored.data):
            return None
        variables = previous_result.get("variables") if previous_result else None
        outcome = processor(stored.decode_traces(), variables, correction)
        if cycle.kind == STANDARD:
            outcome = processor.recalibrate(outcome, correction, cycle, certified_amounts)[0]
    except EluteError as error:
        return str(error)
    if variable_warnings := select_variable_warnings(
        parse_warnings(previous_result) if previous_result else ()
    ):
        first, *others = outcome.results  # the variables are kept, and so are their warnings
        first = replace(first, warnings=(*first.warnings, *variable_warnings))
        outcome = outcome._replace(results=(first, *others))
    return outcome
