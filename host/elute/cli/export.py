from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

import elute
from elute.cli import options
from elute.cli.option_groups import EditOptions, ReadOptions, expand_option_groups
from elute.cli.output import print_message, print_warnings
from elute.model.errors import InputError
lazy from elute.processing.pipeline.validation import MIN_POINTS


class Format(StrEnum):
    csv = "csv"
    cdf = "cdf"
    asm = "asm"


@expand_option_groups
def export(
    *,
    file: options.DataFile,
    to: Annotated[
        Format,
        Option(
            case_sensitive=False,
            help="Format: CSV; or ANDI netCDF or Allotrope JSON, which include the peak table.",
        ),
    ],
    out: Annotated[Path, Option(help="File to write.")],
    method: Annotated[Path | None, Option(help="Method for the peak table.")] = None,
    reading: ReadOptions,
    units: Annotated[
        bool, Option("--units", help="Include the signal's unit in the CSV header.")
    ] = False,
    edit_options: EditOptions,
    force: options.Force = False,
) -> None:
    """Export a trace for other software."""
    trace = elute.read(file, **reading._asdict())
    if method and to == Format.csv:
        raise InputError(
            "--method does not apply to --to csv, which has no peak table. Use `elute analyze "
            "--out`."
        )
    is_long_enough = trace.time_s.size >= MIN_POINTS
    has_peaks = to != Format.csv and is_long_enough
    edit_source = edit_options.resolve_source()
    data = elute.analyze(trace, method, edits=edit_source) if has_peaks else trace
    format_warnings = elute.export(data, out, to=to, units=units, overwrite=force)
    print_warnings([*data.warnings, *format_warnings])
    print_message(f"Wrote {out}.")
