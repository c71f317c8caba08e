"""Upgrades a site database from format 1, which had edits and file names only in its results."""

import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from elute.model.edit import EditLogEntry
from elute.monitoring.site import raw, sources, trends
from elute.monitoring.site.cycle_variables import store_variables
from elute.monitoring.site.cycles import COMPLETE, IMPORT, select_cycles
from elute.monitoring.site.database import Site, decompress_json
from elute.monitoring.site.edit_store import HAD_FORMAT_1_EDITS, add_entries
from elute.monitoring.site.format_1_points import complete_cycle_points
from elute.monitoring.site.history import list_channels
from elute.monitoring.site.json_types import ResultJson
from elute.monitoring.site.publication import record_publication
from elute.monitoring.site.result_summaries import store_summary
from elute.monitoring.site.rules import hash_method_settings, hash_text
from elute.monitoring.site.schema import FORMAT_2_STATEMENTS


def migrate_format_1(site: Site) -> None:
    """Migrate in one transaction, so that a failure leaves the site in format 1."""
    with site.transaction():
        for statement in FORMAT_2_STATEMENTS:
            site.execute(statement)
        processings_with_logs = {
            processing
            for processing, text in site.execute("SELECT id, json FROM processing").fetchall()
            if json.loads(text).get("edits", "") not in ("", "none")
        }
        for cycle_id, source in site.execute("SELECT id, source FROM cycle").fetchall():
            if source == IMPORT or processings_with_logs:
                _migrate_results(site, cycle_id, processings_with_logs)
            if source == IMPORT:
                _migrate_samples(site, cycle_id)
        for cycle_id, processing, data in site.execute(
            "SELECT cycle, processing, json FROM result"
        ):
            with suppress(zlib.error):  # one damaged result must not make the site unusable
                result = decompress_json(data)
                store_variables(site, cycle_id, processing, result)
                store_summary(site, cycle_id, processing, result)
        _migrate_points(site)
        _migrate_method_digests(site)
        site.execute("PRAGMA user_version = 2")
        _migrate_publications(site)


def _migrate_points(site: Site) -> None:
    """Store the limits that a reader of format 1 derives from the results."""
    statement = (
        "UPDATE point SET flags = ?, upper_limit = ?, min_limit = ?, max_limit = ? "
        "WHERE cycle = ? AND series = ?"
    )
    for (cycle_id,) in site.execute("SELECT DISTINCT cycle FROM point").fetchall():
        series_points = trends.list_cycle_points(site, cycle_id)
        for series, point in complete_cycle_points(site, series_points):
            limits = (point.upper_limit, point.min_limit, point.max_limit)
            site.execute(statement, point.flags, *limits, cycle_id, series.id)


def _migrate_method_digests(site: Site) -> None:
    """Replace each place's hash of the method's text with that of its settings."""
    rows = site.execute("SELECT DISTINCT json_extract(json, '$.method_text') FROM processing")
    for (text,) in rows.fetchall():
        statement = "UPDATE place SET memory = replace(memory, ?, ?)"
        site.execute(statement, hash_text(text), hash_method_settings(text))


def _migrate_publications(site: Site) -> None:
    """If the site has ever published, assume that it published each cycle that was not imported."""
    if site.query_value("SELECT seq FROM sqlite_sequence WHERE name = 'outbox'"):
        for cycle in select_cycles(site, "source != ? AND status = ?", IMPORT, COMPLETE):
            record_publication(site, cycle, revision=1)


def _migrate_results(site: Site, cycle_id: int, processings_with_logs: set[int]) -> None:
    """Store the cycle's file name, and the edits that were in force when a log was last read.

    The current result may lack them: format 1 returned to an earlier result once a log was gone.
    """
    statement = "SELECT processing, json FROM result WHERE cycle = ? ORDER BY rowid"
    edits_by_channel: dict[str | None, list[dict[str, Any]]] = {}
    for processing, data in site.execute(statement, cycle_id).fetchall():
        result: ResultJson = decompress_json(data)
        if file := result.get("file"):
            sources.insert_path(site, cycle_id, file, is_anchored=Path(file).is_absolute())
        for channel in list_channels(result):
            edits = channel.get("edits", [])
            if edits:
                site.set_metadata(HAD_FORMAT_1_EDITS, True)
            if edits or processing in processings_with_logs:
                edits_by_channel[channel.get("channel")] = edits
    for name, edits in edits_by_channel.items():
        add_entries(site, cycle_id, name, map(EditLogEntry.model_validate, edits))


def _migrate_samples(site: Site, cycle_id: int) -> None:
    with suppress(zlib.error):  # one damaged trace must not make the site unusable
        data = raw.load_raw_data(site, cycle_id)
        if data and data.kind == raw.TRACE:
            sources.add_samples_hash(
                site, cycle_id, sources.hash_samples(raw.deserialize_traces(data))
            )
