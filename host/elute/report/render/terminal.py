"""Prints results as tables in the terminal."""

from collections.abc import Sequence
from itertools import zip_longest

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from elute.model.errors import escape_control_characters
from elute.model.result import Result
from elute.model.study import Study
from elute.processing.suitability.replicates import (
    check_replicates,
    group_by_channel,
    match_replicate_peaks,
)
from elute.report.run import amounts, derived, edits, impurities
from elute.report.run.signal_recovery import (
    build_signal_recovery_tables,
    build_upper_limit_summary_table,
)
from elute.report.run.summary import (
    add_channel_to_title,
    build_amount_summary_table,
    build_area_table,
    build_repeatability_table,
    build_run_labels,
    build_run_names,
)
from elute.report.run.tables import (
    TextTable,
    build_check_table,
    build_peak_table,
    format_channel_suffix,
    get_run_title,
)
from elute.report.run.vendor_table import (
    TITLE,
    build_vendor_comparison_table,
    describe_vendor_comparison,
)
from elute.report.study.document import build_listing_table, build_quantity_table
lazy from elute.report.run.purity import build_purity_table

_COLUMN_GAP = "  "
_MAX_LISTED = 60
_MAX_DERIVED_COLUMNS = 6


def print_result(result: Result) -> None:
    """Print the peaks of each channel, then the amounts, derived values, edits and limits."""
    for channel_result in result.channels:
        suffix = (
            f": {channel_result.details.channel}"
            if result.other_channels
            else format_channel_suffix(channel_result)
        )
        _print_channel(channel_result, get_run_title(channel_result) + suffix)
    if (amount_table := amounts.build_amount_table(result)).rows:
        print_table("Amounts", amount_table)
    if (impurity_table := impurities.build_impurity_table(result)).rows:
        print_table(impurities.TITLE, impurity_table)
    if (derived_table := derived.build_derived_table(result)).rows:
        print_table(derived.format_title(result), derived_table)
    for heading, table in edits.build_edit_tables(result):
        print_table(heading, table)
    if checks := result.all_checks:
        print_table("Limits", build_check_table(checks))


def _print_channel(result: Result, heading: str) -> None:
    if result.peaks:
        print_table(heading, build_peak_table(result))
    else:
        print(f"{escape_control_characters(heading)}: no peaks")
    if detector := result.trace.provenance.detector:
        print(escape_control_characters(f"Detector: {detector}\n"))
    for name, table in build_signal_recovery_tables(result):
        print_table(name, table)
    if result.details.purities:
        print_table("Purity", build_purity_table(result))


def print_comparison(result: Result, is_named: bool) -> None:
    """Print the comparison with the vendor's peak table. `is_named` adds the run's title."""
    heading = f"{get_run_title(result)}: {TITLE}" if is_named else TITLE
    print_table(heading, build_vendor_comparison_table(result, result.details.comparison))
    print(describe_vendor_comparison(result.details.comparison), end="\n\n")


def print_summary(results: Sequence[Result], are_replicates: bool) -> None:
    """Print a summary of several runs. `are_replicates` adds repeatability statistics."""
    checks = check_replicates(results)
    channels = group_by_channel(results)
    for channel, channel_results in channels.items():
        heading = add_channel_to_title(f"Areas in {len(channel_results)} runs (* flagged)", channel)
        series = match_replicate_peaks(channel_results)
        print_table(heading, build_area_table(channel_results, series))
        if series and (are_replicates or checks):
            print_table(
                add_channel_to_title("Repeatability", channel),
                build_repeatability_table(channel_results, series),
            )
    if names := amounts.list_calibrated_names(results):
        print_table(
            "Amounts (* flagged, n.d. not found)", build_amount_summary_table(results, names)
        )
    print_derived(results, build_run_labels(results))
    for channel, channel_results in channels.items():
        if (
            limit_table := build_upper_limit_summary_table(
                channel_results, build_run_names(channel_results)
            )
        ).rows:
            print_table(add_channel_to_title("Upper limits (95%)", channel), limit_table)
    if checks:
        print_table("Limits on repeatability", build_check_table(checks))


def print_derived(results: Sequence[Result], first_columns: TextTable) -> None:
    """Print the groups and formulas of `results`, each row after that of `first_columns`."""
    for table in derived.build_derived_summary_tables(results, first_columns, _MAX_DERIVED_COLUMNS):
        print_table(f"{derived.TITLE} (* flagged)", table)


def print_study(study: Study) -> None:
    print_table(study.title, build_quantity_table(study))
    if (
        study._listing
        and (listing := build_listing_table(study))
        and len(listing.rows) <= _MAX_LISTED
    ):
        print_table(study._listing.title, listing)
    print(escape_control_characters(study._note))


def print_table(heading: str, text_table: TextTable) -> None:
    """Print `text_table` in aligned columns. A narrow window may wrap a row, but never cuts it.

    Rich's own table takes 0.1 ms a cell, which doubles the time for a run of many peaks.
    """
    columns = text_table.columns
    header = [f"{column.title}\n{column.unit}" for column in columns]
    header_lines = _split_lines(header)
    body_lines = [line for row in text_table.rows for line in _split_lines(row)]
    lines = [*header_lines, *body_lines]
    widths = [max(map(cell_len, cells)) for cells in zip_longest(*lines, fillvalue="")]

    def format_line(cells: Sequence[str]) -> str:
        padded_cells = []
        for cell, column, width in zip(cells, columns, widths, strict=False):
            padding = " " * (width - cell_len(cell))
            padded_cells.append(padding + cell if column.is_number else cell + padding)
        return _COLUMN_GAP.join(padded_cells)

    console = Console(soft_wrap=True)
    header_texts = list(map(format_line, header_lines))
    console.print(Text("\n".join([escape_control_characters(heading), *header_texts]), "bold"))
    rule = ("-" if console.options.ascii_only else "─") * cell_len(header_texts[0])
    print(rule, *map(format_line, body_lines), "", sep="\n")


def _split_lines(cells: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the cells of each line of a row, with control characters escaped."""
    cell_lines = (escape_control_characters(cell).split("\n") for cell in cells)
    return list(zip_longest(*cell_lines, fillvalue=""))
