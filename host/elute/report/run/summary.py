"""Summary tables of several runs."""

from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from pathlib import Path

from elute.model.result import Peak, Result
from elute.processing.suitability.replicates import (
    ReplicateSeries,
    group_by_channel,
    has_single_signal_unit,
)
from elute.report.run.amounts import build_amount_matrix
from elute.report.run.tables import (
    UNKNOWN,
    TableColumn,
    TextTable,
    format_channel_suffix,
    format_number,
    get_result_area_unit,
)

_MAX_WARNINGS = 12
FOOTNOTE = "* The peak is flagged: see its run. A dash means no peak at that time."


def build_run_names(results: Sequence[Result]) -> list[str]:
    """Return each result's file path relative to the directory that all have in common."""
    paths = [
        Path(result.trace.file or f"Chromatogram {number}").absolute()
        for number, result in enumerate(results, 1)
    ]
    path_levels = zip(*(path.parent.parts for path in paths), strict=False)
    common_depth = len(list(takewhile(lambda names: len(set(names)) == 1, path_levels)))
    return [
        Path(*path.parts[common_depth:]).as_posix() + format_channel_suffix(result)
        for path, result in zip(paths, results, strict=True)
    ]


def summarize_warnings(results: Sequence[Result], detailed_run_count: int) -> Iterator[str]:
    """Yield the warnings of the summary.

    The first `detailed_run_count` runs list their warnings in their own sections, so only the later
    runs' warnings are quoted here.
    """
    if not all(map(has_single_signal_unit, group_by_channel(results).values())):
        yield "The runs are in different units, so their areas cannot be compared."
    if warned_run_count := sum(bool(result.warnings) for result in results):
        yield f"{warned_run_count} of the {len(results)} runs have warnings."
    run_names_by_warning: dict[str, list[str]] = {}  # by warning, for runs that have no section
    for result, name in list(zip(results, build_run_names(results), strict=True))[
        detailed_run_count:
    ]:
        for warning in result.warnings:
            run_names_by_warning.setdefault(warning, []).append(name)
    for text, names in islice(run_names_by_warning.items(), _MAX_WARNINGS):
        yield f"{names[0]}{f' and {len(names) - 1} more' if names[1:] else ''}: {text}"
    if len(run_names_by_warning) > _MAX_WARNINGS:
        omitted_count = len(run_names_by_warning) - _MAX_WARNINGS
        yield f"There are {omitted_count} more warnings. The results file lists them all."


def _format_area(peak: Peak | None) -> str:
    return format_number(peak.area) + ("*" if peak.flags else "") if peak else UNKNOWN


def build_amount_summary_table(results: Sequence[Result], names: Sequence[str]) -> TextTable:
    """Return a row for each of `results` and a column for each compound in `names`."""
    return build_amount_matrix(results, build_run_labels(results), names)


def build_run_labels(results: Sequence[Result], links: Sequence[str] = ()) -> TextTable:
    """Return a one-column table of run names. `links` are the anchors of its rows."""
    return TextTable(
        [TableColumn("Run", is_number=False)], [[name] for name in build_run_names(results)], links
    )


def build_area_table(results: Sequence[Result], series: Sequence[ReplicateSeries]) -> TextTable:
    """Return a row for each of `results`, all of one channel, and a column for each of `series`."""
    unit = get_result_area_unit(results[0]) if has_single_signal_unit(results) else ""
    columns = [
        TableColumn("Run", is_number=False),
        TableColumn("Peaks"),
        TableColumn("Total area", unit),
    ]
    columns += [TableColumn(peak_series.name, unit) for peak_series in series]
    columns += [
        TableColumn("Warnings"),
        TableColumn("Limits", is_number=False),
        TableColumn("Unit", is_number=False),
    ]
    rows = [
        [
            name,
            str(len(result.peaks)),
            format_number(sum(peak.area for peak in result.peaks if peak.area > 0)),
            *(_format_area(peak_series.peaks[index]) for peak_series in series),
            str(len(result.warnings)),
            {True: "pass", False: "FAIL", None: UNKNOWN}[result.passed],
            UNKNOWN if unit else get_result_area_unit(result),
        ]
        for index, (result, name) in enumerate(zip(results, build_run_names(results), strict=True))
    ]
    return TextTable(columns, rows).drop_empty_columns(start_index=3 + len(series))


def build_repeatability_table(
    results: Sequence[Result], series: Sequence[ReplicateSeries]
) -> TextTable:
    """Return the means and RSDs of each of `series`. Areas need one unit in all `results`."""
    has_common_unit = has_single_signal_unit(results)
    columns = [
        TableColumn("Peak", is_number=False),
        TableColumn("Runs"),
        TableColumn("Mean RT", "s"),
        TableColumn("RT RSD", "%"),
        TableColumn("Mean area", get_result_area_unit(results[0]) if has_common_unit else ""),
        TableColumn("Area RSD", "%"),
        TableColumn("Height RSD", "%"),
        TableColumn("Amount RSD", "%"),
    ]
    rows = [
        [
            peak_series.name,
            str(len(peak_series.list_values("area"))),
            format_number(peak_series.compute_mean("rt_s")),
            format_number(peak_series.compute_rsd_percent("rt_s"), 3),
            format_number(peak_series.compute_mean("area") if has_common_unit else None),
            *(
                format_number(
                    peak_series.compute_rsd_percent(metric) if has_common_unit else None, 3
                )
                for metric in ("area", "height")
            ),
            format_number(peak_series.compute_rsd_percent("amount"), 3),
        ]
        for peak_series in series
    ]
    return TextTable(columns, rows).drop_empty_columns(start_index=7)


def add_channel_to_title(title: str, channel: str) -> str:
    return f"{title}: {channel}" if channel else title
