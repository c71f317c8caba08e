"""Builds the table that the trends page offers for download: its places, kind and time span."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from starlette.datastructures import QueryParams

from elute.monitoring.site import cycles
from elute.monitoring.site.selection import SiteSelection
from elute.monitoring.site.times import format_iso_time
from elute.report.run.samples import Rows
from elute.report.site.wide_table import build_cycle_rows, serialize_table
from elute.web.site.places import open_sites
from elute.web.site.trend_page import parse_selection

_QUALITY_CONTROL_HEADINGS = (
    *("cycle", "time", "place", "kind", "compound", "value", "upper limit", "unit"),
    *("null code", "flags", "reasons", "simulated"),
)

type _ColumnKey = tuple[str, int]  # a heading, and how many earlier columns have it too


def build_download(db_paths: Sequence[Path], query: QueryParams, suffix: str) -> tuple[str, bytes]:
    """Return the name and content of the file with `suffix` for the trends page's `query`."""
    with open_sites(db_paths) as site_set:
        selection = parse_selection(site_set, query)
        since, until = (
            format_iso_time(time_s, selection.utc_offset_s) for time_s in selection.view_s
        )
        tables = []
        for source in selection.sources:
            place = source.place
            place_selection = SiteSelection([place.site], place.name, since, until)
            if selection.kind == cycles.SAMPLE:
                rows = build_cycle_rows(place_selection)
            else:
                rows = _build_quality_control_rows(place_selection, selection.kind)
            if site_set.sites[1:]:
                site_name = site_set.site_names[place.site_index]
                rows = [["site", *rows[0]], *([site_name, *row] for row in rows[1:])]
            tables.append(rows)
    file_name = f"{selection.kind}s_{since[:10]}_{until[:10]}{suffix}"
    is_merged = len(tables) == 1 and selection.kind == cycles.SAMPLE  # already in order of time
    return file_name, serialize_table(tables[0] if is_merged else _merge_tables(tables), suffix)


def _build_quality_control_rows(selection: SiteSelection, kind: str) -> Rows:
    """Return a row for each value of cycles of `kind`. The wide table gives them only a code."""
    (site,) = selection.sites
    is_simulated = selection.is_simulated
    rows: Rows = [list(_QUALITY_CONTROL_HEADINGS)]
    for series, values in selection.iter_series_values(site, [kind]):
        for value in values:
            is_detected = value.is_valid and not value.is_non_detect
            row: list[Any] = [value.cycle, selection.clock.format_time(value.time_s)]
            row += [series.place, kind, series.compound, value.value if is_detected else None]
            row += [value.high if value.is_valid and value.is_non_detect else None, series.unit]
            row += [value.null_code, " ".join(value.flags), value.reason, is_simulated]
            rows.append(row)
    return rows


def _merge_tables(tables: Sequence[Rows]) -> Rows:
    """Return the rows of all `tables` in order of time, under the union of their headings."""
    merged_keys: list[_ColumnKey] = []
    records = []
    for headings, *rows in tables:
        counts = Counter[str]()
        keys = []
        insertion_index = 0
        for heading in headings:
            key = (heading, counts[heading])
            counts[heading] += 1
            if key not in merged_keys:
                merged_keys.insert(insertion_index, key)
            insertion_index = merged_keys.index(key) + 1
            keys.append(key)
        records += [dict(zip(keys, row, strict=True)) for row in rows]
    records.sort(key=lambda record: datetime.fromisoformat(record["time", 0]))
    return [
        [heading for heading, _ in merged_keys],
        *([record.get(key) for key in merged_keys] for record in records),
    ]
