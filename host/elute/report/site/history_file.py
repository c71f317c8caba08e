"""Streams a site's history to a CSV or JSON file."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from elute.files.access import PathLike
from elute.files.output import write_atomically
from elute.model.arguments import convert_arguments
from elute.model.json_text import to_json
from elute.monitoring.site.database import open_for_reading
from elute.monitoring.site.history import (
    OptionalTime,
    build_cycle_clause,
    iter_history_entries,
    iter_value_entries,
)
from elute.monitoring.site.json_types import HistoryEntry
from elute.monitoring.site.summary_history import (
    SummaryEntry,
    iter_summary_entries,
    summarize_entry,
)
from elute.report.run.results_file import FORMAT_VERSION
from elute.report.site.geojson import GEOJSON_SUFFIX, write_geojson
from elute.report.site.peak_rows import COLUMNS, format_peak_rows
from elute.report.write import check_results_path

_BUFFER_BYTES = 1 << 20
_PROGRESS_INTERVAL_CYCLES = 1000


@convert_arguments
def write_history(lines: Iterable[HistoryEntry], path: PathLike, *, overwrite: bool = False) -> int:
    """Write a site's cycles to a file.

    Args:
        lines: The cycles, as `history` yields them.
        path: The path to write: .csv, with a row for each peak, .json, or .geojson, for a map.
        overwrite: Replace an existing file.

    Returns:
        The number of cycles written.
    """
    path = Path(path)
    if path.suffix.lower() == GEOJSON_SUFFIX:
        return write_geojson(lines, path, overwrite)
    check_results_path(path, overwrite)
    if path.suffix.lower() == ".csv":
        return _write_csv(map(summarize_entry, lines), path, overwrite)
    cycle_count = 0
    with (
        write_atomically(path, overwrite) as temporary_path,
        temporary_path.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        file.write(f'{{"format": {FORMAT_VERSION}, "runs": [')
        for cycle_count, cycle in enumerate(lines, 1):
            separator = ",\n" if cycle_count > 1 else "\n"
            file.write(separator + to_json(cycle))
        file.write("\n]}\n")
    return cycle_count


def _write_csv(cycles: Iterable[SummaryEntry], path: Path, overwrite: bool) -> int:
    cycle_count = 0
    with (
        write_atomically(path, overwrite) as temporary_path,
        temporary_path.open("wb", _BUFFER_BYTES) as file,
    ):
        file.write(",".join(COLUMNS).encode("utf-8-sig") + b"\r\n")
        for cycle in cycles:
            file.write(format_peak_rows(cycle).encode(errors="replace"))
            cycle_count += 1
    return cycle_count


def export_history(
    db: Path,
    path: Path,
    *,
    place: str | None,
    since: OptionalTime,
    until: OptionalTime,
    unfinished: bool,
    processing: int | None,
    last: int | None,
    overwrite: bool,
    on_progress: Callable[[int, int], None],
) -> int:
    """Write the same file as `write_history` of `history`, but read only what its format needs."""
    suffix = path.suffix.lower()
    with open_for_reading(db) as site:
        clause, values = build_cycle_clause(site, place, since, until, unfinished, processing, last)
        total_count = site.query_value(f"SELECT count(*) FROM cycle WHERE {clause}", *values)

        def track_progress[Entry](entries: Iterable[Entry]) -> Iterator[Entry]:
            for index, entry in enumerate(entries):
                if index % _PROGRESS_INTERVAL_CYCLES == 0:
                    on_progress(index, total_count)
                yield entry

        if processing is None and suffix == ".csv":
            check_results_path(path, overwrite)
            summaries = iter_summary_entries(site, clause, values)
            return _write_csv(track_progress(summaries), path, overwrite)
        if processing is None and suffix == GEOJSON_SUFFIX:
            entries = iter_value_entries(site, clause, values)
        else:
            entries = iter_history_entries(site, clause, values, processing)
        return write_history(track_progress(entries), path, overwrite=overwrite)
