"""A site's wide table: a row for each cycle or averaging period, and columns for each trend."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from elute.files.access import PathLike, to_path_list
from elute.files.output import check_output, write_output
from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.model.trace import Floats
from elute.monitoring.site import validity
from elute.monitoring.site.averages import Average, compute_means, list_averages, parse_average
from elute.monitoring.site.cycle_variables import load_variables
from elute.monitoring.site.cycles import COMPLETE, RUNNING, SAMPLE
from elute.monitoring.site.detection_limits import load_method_mdls
from elute.monitoring.site.history import OptionalTime
from elute.monitoring.site.result_records import AMOUNT
from elute.monitoring.site.selection import SiteSelection, open_selection
from elute.monitoring.site.site_clock import format_iso_times
from elute.monitoring.site.trend_values import Objects, Trend, TrendKey
from elute.report.run.results_file import serialize_csv_rows
from elute.report.run.samples import Rows
lazy from elute.report.run.workbook import serialize_sheets

TABLE_SUFFIXES = (".csv", ".xlsx")
INCOMPLETE_NULL_CODE = "AI"
QUALIFIERS = {
    "ND": "not detected: the value is between zero and its upper limit",
    "MD": "below the method's mdl",
    "SQ": "from the method's mdl to 3.18 times it",
    "EH": "above the measurable range: the true value is higher",
    "QX": "a quality-control failure was overridden by an operator",
}
_QUANTITATION_LIMIT_TO_MDL_RATIO = 3.18
_CYCLE_HEADINGS = ("cycle", "time", "local_time", "time_uncertain", "place", "kind", "status")
_VALUE_HEADINGS = ("upper limit", "null code", "qualifiers")
_MEAN_HEADINGS = ("low", "high", "capture (%)", "null code", "qualifiers")
_NULL_CODE_INDEX = 1 + _VALUE_HEADINGS.index("null code")
_NO_MEAN_CELLS = (None,) * (1 + len(_MEAN_HEADINGS))
_CYCLE_TYPE = np.dtype(
    [
        ("time_s", float),
        ("utc_offset_s", float),
        ("id", np.intp),
        ("is_uncertain", bool),
        ("place", object),
        ("kind", object),
        ("status", object),
        ("count", np.int64),
        ("note", object),
        ("processing", np.intp),
    ]
)


@convert_arguments
def write_site_table(
    dbs: PathLike | Sequence[PathLike],
    path: PathLike,
    *,
    average: str | None = None,
    place: str | None = None,
    since: OptionalTime = None,
    until: OptionalTime = None,
    overwrite: bool = False,
    on_progress: Callable[[int, int], None] | None = None,
) -> int:
    """Write a wide table of compounds, groups and formulas, with null codes and qualifiers.

    See docs/how-to/site-reports.md.

    Args:
        dbs: A site database or a list of them.
        path: The path to write: .csv or .xlsx.
        average: `"1h"`, `"8h"` or `"24h"`, for a row for each averaging period. By default there
            is a row for each cycle.
        place: Select one sampling location.
        since: As in `site_statistics`.
        until: As in `site_statistics`.
        overwrite: Replace an existing file.
        on_progress: Called with the completed and the total row count of an .xlsx file.

    Returns:
        The number of rows, without the heading.
    """
    path = Path(path)
    if path.suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(
            f"a site's table must be CSV or .xlsx. Name it {path.stem}.csv or {path.stem}.xlsx."
        )
    check_output(path, overwrite)
    average = None if average is None else parse_average(average)
    with open_selection(dbs, place, since, until) as selection:
        rows = build_average_rows(selection, average) if average else build_cycle_rows(selection)
    write_output(
        path, serialize_table(rows, path.suffix, on_progress), overwrite, to_path_list(dbs)
    )
    return len(rows) - 1


def serialize_table(
    rows: Rows, suffix: str, on_progress: Callable[[int, int], None] | None = None
) -> bytes:
    """Return `rows` as the content of a file with `suffix`, one of TABLE_SUFFIXES."""
    if suffix.lower() == ".csv":
        return serialize_csv_rows(rows).encode(errors="replace")
    null_codes = validity.NULL_CODES | {INCOMPLETE_NULL_CODE: "under 75% complete"}
    legend: Rows = [["code", "type", "meaning"]]
    legend += [[code, "null code", meaning] for code, meaning in sorted(null_codes.items())]
    legend += [[code, "qualifier", meaning] for code, meaning in QUALIFIERS.items()]
    return serialize_sheets({"Values": rows, "Codes": legend}, on_progress)


def _list_column_keys(selection: SiteSelection) -> list[TrendKey]:
    return [
        key
        for key, by_place in selection.trends.items()
        if not all(selection.is_redundant_area(key, place) for place in by_place)
    ]


def _build_headings(keys: Sequence[TrendKey], suffixes: Sequence[str]) -> Iterator[str]:
    """Yield for each of `keys` its value's heading, and then one for each of `suffixes`."""
    for key in keys:
        heading = f"{key.compound} ({key.unit})" if key.unit else key.compound
        yield heading
        yield from (f"{heading} {suffix}" for suffix in suffixes)


def _list_variable_names(variables_by_site: list[dict[int, dict[str, float]]]) -> list[str]:
    names = (
        name
        for by_cycle in variables_by_site
        for variables in by_cycle.values()
        for name in variables
    )
    return list(dict.fromkeys(names))


def _parse_local_time(iso_time: str) -> datetime:
    """Return the clock reading of `iso_time`, as a spreadsheet's dates have no time zone."""
    return datetime.fromisoformat(iso_time[:19])


def build_cycle_rows(selection: SiteSelection) -> Rows:
    """Return a heading, and a row for each cycle. Consecutive missed cycles share one."""
    keys = _list_column_keys(selection)
    variables_by_site = [
        load_variables(site, selection.clause, *selection.clause_values) for site in selection.sites
    ]
    variable_names = _list_variable_names(variables_by_site)
    timed_rows: list[tuple[float, list[Any]]] = []
    for site_index, variables_by_cycle in enumerate(variables_by_site):
        timed_rows += _build_site_rows(
            selection, site_index, keys, variable_names, variables_by_cycle
        )
    timed_rows.sort(key=lambda timed_row: timed_row[0])
    heading = [
        *_CYCLE_HEADINGS,
        "count",
        *_build_headings(keys, _VALUE_HEADINGS),
        *variable_names,
        "flags",
        "reasons",
        "simulated",
    ]
    return [heading, *(row for _, row in timed_rows)]


def _build_site_rows(
    selection: SiteSelection,
    site_index: int,
    keys: Sequence[TrendKey],
    variable_names: Sequence[str],
    variables_by_cycle: dict[int, dict[str, float]],
) -> Iterator[tuple[float, list[Any]]]:
    """Return the time and the row of each selected cycle of one site."""
    site = selection.sites[site_index]
    is_simulated = site.get_metadata("simulated")
    cycle_rows = site.execute(
        "SELECT time_s, utc_offset_s, id, time_doubt != '', place, kind, status, count, note, "
        f"coalesce(processing, 0) FROM cycle WHERE {selection.clause} AND status != ? "
        "ORDER BY time_s, id",
        *selection.clause_values,
        RUNNING,
    )
    cycles = np.fromiter(cycle_rows, _CYCLE_TYPE)
    iso_times = format_iso_times(cycles["time_s"], cycles["utc_offset_s"])
    columns: list[Iterable[Any]] = [
        cycles["id"].tolist(),
        iso_times,
        map(_parse_local_time, iso_times),
        *(cycles[name].tolist() for name in ("is_uncertain", "place", "kind", "status", "count")),
    ]
    flags_by_row: list[list[str]] = [[] for _ in iso_times]
    reasons_by_row = [[note] if note else [] for note in cycles["note"]]
    absent_codes = list(map(_get_absent_null_code, cycles["kind"], cycles["status"], strict=True))
    id_order = cycles["id"].argsort()
    get_mdls = cache(partial(load_method_mdls, site))
    for key in keys:
        cells = np.full((1 + len(_VALUE_HEADINGS), cycles.size), None)
        cells[_NULL_CODE_INDEX] = absent_codes
        for place in selection.places:
            if not (trend := selection.trends_by_site[site_index].get((key, place))):
                continue
            row_indices = id_order[cycles["id"].searchsorted(trend.cycle, sorter=id_order)]
            processings, indices = np.unique(cycles["processing"][row_indices], return_inverse=True)
            mdls = [
                get_mdls(processing).get(key.compound) if key.figure == AMOUNT else None
                for processing in processings.tolist()
            ]
            cells[:, row_indices] = _build_value_columns(trend, np.array(mdls, float)[indices])
            for index in np.flatnonzero(trend.flags.astype(bool)).tolist():
                flag_text = f"{key.compound}: {' '.join(trend.flags[index])}"
                flags_by_row[row_indices[index]].append(flag_text)
            for index in np.flatnonzero(~trend.is_valid).tolist():
                reasons_by_row[row_indices[index]].append(f"{key.compound}: {trend.reason[index]}")
        columns += cells.tolist()
    variables = [variables_by_cycle.get(cycle_id, {}) for cycle_id in cycles["id"].tolist()]
    columns += ([by_name.get(name) for by_name in variables] for name in variable_names)
    for texts_by_row in (flags_by_row, reasons_by_row):
        columns.append(["; ".join(dict.fromkeys(texts)) for texts in texts_by_row])
    columns.append([is_simulated] * cycles.size)
    return zip(cycles["time_s"].tolist(), map(list, zip(*columns, strict=True)), strict=True)


def _get_absent_null_code(kind: str, status: str) -> str | None:
    """Return the null code of a trend that has no value in a cycle of `kind` and `status`."""
    if kind != SAMPLE:
        return validity.NULL_CODE_BY_CYCLE_KIND[kind]
    if status != COMPLETE:
        return validity.NULL_CODE_BY_CYCLE_STATUS[status]
    return None  # the compound was not in that cycle's method


def _build_value_columns(trend: Trend, mdls: Floats) -> list[Objects]:
    """Return the cells of each sample. The first is empty unless it is valid and detected."""
    is_valid = trend.is_valid
    is_restored = np.array([validity.RESTORED in flags for flags in trend.flags])
    qualifiers = np.select(
        [
            trend.is_non_detect,
            trend.low < mdls,
            trend.low < _QUANTITATION_LIMIT_TO_MDL_RATIO * mdls,
        ],
        ["ND", "MD", "SQ"],
        "",
    )
    for qualifier, mask in (("EH", trend.is_lower_bound), ("QX", is_restored)):
        qualifiers = qualifiers + np.where(mask, f" {qualifier}", "")
    empty = np.array(None)
    return [
        np.where(is_valid & ~trend.is_non_detect, trend.low, empty),
        np.where(is_valid & (trend.is_non_detect | (trend.high != trend.low)), trend.high, empty),
        np.where(is_valid, empty, trend.null_code),
        np.where(is_valid, np.strings.lstrip(qualifiers), empty),
    ]


def build_average_rows(selection: SiteSelection, average: str) -> Rows:
    """Return a heading, and a row for each place in each period of `average`."""
    keys = _list_column_keys(selection)
    averages_by_row: dict[tuple[float, int], dict[TrendKey, Average]] = defaultdict(dict)
    for scheduled in selection.reported_trends:
        means = compute_means(scheduled, average)
        place_index = selection.places.index(scheduled.place)
        averages = list_averages(scheduled, means)
        for start_s, record in zip(means.start_s.tolist(), averages, strict=True):
            averages_by_row[start_s, place_index][scheduled.key] = record
    is_simulated = selection.is_simulated
    rows: Rows = [
        [
            "start",
            "end",
            "local_start",
            "place",
            *_build_headings(keys, _MEAN_HEADINGS),
            "simulated",
        ]
    ]
    for _, averages_by_key in sorted(averages_by_row.items()):
        first = next(iter(averages_by_key.values()))
        row = [first["start"], first["end"], _parse_local_time(first["start"]), first["place"]]
        for key in keys:
            row += _build_mean_cells(averages_by_key.get(key))
        rows.append([*row, is_simulated])
    return rows


def _build_mean_cells(average: Average | None) -> tuple[Any, ...]:
    """Return the cells of `average`. The first is empty unless it is valid and has a detection."""
    if not average:
        return _NO_MEAN_CELLS
    if not average["valid"]:
        return None, None, None, average["capture_percent"], INCOMPLETE_NULL_CODE, None
    is_non_detect = average["not_found"] == average["count"]
    return (
        None if is_non_detect else average["mean"],
        average["mean_low"],
        average["mean_high"],
        average["capture_percent"],
        None,
        "ND" if is_non_detect else None,
    )
