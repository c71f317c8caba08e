from pathlib import Path
from typing import Annotated, Any

from typer import Option

import elute
from elute.cli import options
from elute.cli.output import print_json, print_message, print_warnings
from elute.cli.progress import show_progress, show_stages
from elute.model.errors import InputError


def report(
    sites: options.SitePaths = None,
    db: options.RepeatedDb = None,
    out: Annotated[
        Path | None,
        Option(
            help="Report (.html, .pdf), by default next to the first site; or table (.csv, .xlsx)."
        ),
    ] = None,
    average: Annotated[
        str | None,
        Option(
            metavar="1h|8h|24h",
            help="Hourly, rolling 8-hour or daily means; by default daily, or a table of cycles.",
        ),
    ] = None,
    period: Annotated[
        str | None,
        Option(metavar="day|week|month|year|all", help="Compare periods of this length."),
    ] = None,
    split: Annotated[
        list[str] | None,
        Option(metavar="DATE", help="Start of a period, instead of --period; may be repeated."),
    ] = None,
    place: options.OnlyPlace = None,
    since: options.Since = None,
    until: options.Until = None,
    as_json: options.SummaryJson = False,
    force: options.Force = False,
) -> None:
    """Report a site's means, data capture, exceedances and quality control."""
    site_paths = [*(sites or ()), *(db or ())] or [options.resolve_site_path(None, None)]
    selection: dict[str, Any] = {"average": average, "place": place, "since": since, "until": until}
    period_options: dict[str, Any] = selection | {
        "period": period and period.lower(),
        "splits": split or (),
    }
    is_table = bool(out and out.suffix.lower() in (".csv", ".xlsx"))
    if out and is_table:
        if period or split:
            raise InputError(
                "a table has a row for each cycle or --average, and compares no periods. "
                "Remove --period and --split, or write .html or .pdf."
            )
        with show_progress("Writing") as on_progress:
            row_count = elute.write_site_table(
                site_paths, out, overwrite=force, on_progress=on_progress, **selection
            )
        print_message(f"Wrote {row_count} row(s) to {out}.")
        if not (as_json or average):
            return
    if is_table or (as_json and not out):
        statistics = elute.site_statistics(site_paths, **period_options)
    else:
        out = out or site_paths[0].parent / f"{site_paths[0].stem}.html"
        with show_stages():
            statistics = elute.write_site_report(site_paths, out, overwrite=force, **period_options)
        print_message(f"Report: {out}")
    if as_json:
        print_json(statistics)
    print_warnings(statistics["warnings"])
