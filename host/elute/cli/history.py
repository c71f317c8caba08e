from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Option

import elute
from elute.cli import options
from elute.cli.option_groups import CycleFilter, SiteArgument, expand_option_groups
from elute.cli.output import print_json, print_message, print_open_alarms, print_warnings
from elute.cli.progress import show_progress
from elute.model.errors import InputError
lazy from elute.monitoring.site.json_types import AlarmEntry, HistoryEntry
lazy from elute.report.render.terminal import print_table
lazy from elute.report.site.history_file import export_history
lazy from elute.report.site.tables import SYMBOL_LEGEND, build_alarm_table, build_cycle_table
lazy from elute.report.site.validity_tables import list_null_code_notes

_DEFAULT_ROW_COUNT = 40


class ListOptions(NamedTuple):
    """What `history` lists."""

    last: Annotated[
        int | None,
        Option(min=1, help=f"Number of latest cycles; {_DEFAULT_ROW_COUNT} by default in a table."),
    ] = None
    unfinished: Annotated[
        bool, Option("--all", help="Include missed, interrupted and failed cycles.")
    ] = False
    alarms: Annotated[bool, Option("--alarms", help="List alarms instead of cycles.")] = False
    processing: Annotated[
        int | None, Option(help="Number of an earlier processing, as `reprocess` prints it.")
    ] = None


@expand_option_groups
def history(
    *,
    site_argument: SiteArgument,
    cycle_filter: CycleFilter,
    listing: ListOptions,
    cycle: Annotated[
        int | None, Option(help="Export this cycle's trace to --out: .elute, .csv or .cdf.")
    ] = None,
    channel: options.Channel = None,
    out: Annotated[
        Path | None, Option(help="Write the cycles to this .csv, .json, .xlsx or .geojson file.")
    ] = None,
    layout: Annotated[
        str,
        Option(
            metavar="peaks|samples",
            help="Rows of the --out CSV: one per peak, or one per cycle as in .xlsx.",
        ),
    ] = "peaks",
    as_json: options.Json = False,
    force: options.Force = False,
) -> None:
    """List or export a site's cycles or alarms."""
    db = site_argument.resolve_path()
    last = listing.last
    if channel and cycle is None:
        raise InputError("--channel applies only to an exported trace. Add --cycle N.")
    if cycle is not None:
        if not out:
            raise InputError("--cycle writes a trace. Add --out FILE.")
        print_warnings(elute.export_cycle(db, cycle, out, overwrite=force, channel=channel))
        print_message(f"Wrote {out}.")
        return
    if listing.alarms:
        if out:
            raise InputError(
                "--out cannot be combined with --alarms. For alarms, use --alarms --json."
            )
        _print_alarms(elute.alarm_history(db, **cycle_filter._asdict())[-(last or 0) :], as_json)
        return
    if _is_wide_layout(layout, out):
        _write_wide_table(db, out, cycle_filter, listing, force)
        return
    if out:
        with show_progress("Writing") as on_progress:
            cycle_count = export_history(
                db,
                out,
                unfinished=listing.unfinished,
                processing=listing.processing,
                last=last,
                overwrite=force,
                on_progress=on_progress,
                **cycle_filter._asdict(),
            )
        print_message(f"Wrote {cycle_count} cycle(s) to {out}.")
        return
    is_table = not as_json
    max_cycles = last or (_DEFAULT_ROW_COUNT + 1 if is_table else None)
    summaries = elute.history(
        db,
        last=max_cycles,
        unfinished=listing.unfinished or is_table,
        processing=listing.processing,
        **cycle_filter._asdict(),
    )
    if as_json:
        for summary in summaries:
            print_json(summary)
    else:
        _print_cycles(db, list(summaries), last or _DEFAULT_ROW_COUNT)
        print_open_alarms(elute.alarm_history(db, place=cycle_filter.place))


def _is_wide_layout(layout: str, out: Path | None) -> bool:
    if layout.lower() not in ("peaks", "samples"):
        raise InputError(f"--layout is {layout!r}. Specify peaks or samples.")
    return layout.lower() == "samples" or bool(out and out.suffix.lower() == ".xlsx")


def _write_wide_table(
    db: Path, out: Path | None, cycle_filter: CycleFilter, listing: ListOptions, force: bool
) -> None:
    if not out:
        raise InputError("--layout applies only to a file. Add --out FILE.csv.")
    if listing.last or listing.processing is not None:
        raise InputError(
            "a table with a row for each cycle takes neither --last nor --processing. "
            "Select its cycles with --since and --until."
        )
    with show_progress("Writing") as on_progress:
        row_count = elute.write_site_table(
            db, out, overwrite=force, on_progress=on_progress, **cycle_filter._asdict()
        )
    print_message(f"Wrote {row_count} row(s) to {out}.")


def _print_cycles(db: Path, summaries: list[HistoryEntry], max_rows: int) -> None:
    if not summaries:
        print_message("No cycles match.")
        return
    simulated = ", simulated" if summaries[0]["simulated"] else ""
    print_table(f"{db.name}{simulated} ({SYMBOL_LEGEND})", build_cycle_table(summaries[-max_rows:]))
    for note in list_null_code_notes(summaries[-max_rows:]):
        print_message(note)
    if len(summaries) > max_rows:
        print_message(f"These are the latest {max_rows}. For more, use --last N, --json or --out.")


def _print_alarms(alarms: list[AlarmEntry], as_json: bool) -> None:
    if as_json:
        for alarm in alarms:
            print_json(alarm)
    elif alarms:
        print_table("Alarms", build_alarm_table(alarms))
    else:
        print_message("No alarms match.")
