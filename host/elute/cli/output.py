"""Prints results on standard output, and all other messages on standard error.

Commands write their files before they print, so that a closed stream loses no result.
"""

import sys
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from typer import Exit

import elute
from elute.cli.logs import console_logger
from elute.cli.progress import show_stages
from elute.model.errors import InputError, escape_control_characters
from elute.model.json_text import to_json
lazy from elute.model.result import Result
lazy from elute.monitoring.site.alarms import METHOD_ALARM_KINDS
lazy from elute.monitoring.site.json_types import AlarmEntry, HistoryEntry
lazy from elute.processing.suitability.replicates import has_replicate_limits
lazy from elute.report.render.terminal import print_comparison, print_result
lazy from elute.report.site.tables import format_cycle_line, format_site_time
lazy from elute.report.write import check_report_path, check_results_path, parse_plot_range

EXIT_OUTSIDE_LIMITS = 3


class Outputs(NamedTuple):
    """The output options of a command: --out, --report and those that modify them."""

    out: Path | None
    report: Path | None
    force: bool
    summary_only: bool = False
    plot_range_s: str | None = None
    layout: str = "peaks"
    has_run_results: bool = False  # only run results can be written as .xlsx
    replicates: bool = False
    running_integral: bool = False

    def validate(self) -> Outputs:
        """Return self. Raises InputError if options conflict, or a path cannot be written."""
        if (self.summary_only or self.plot_range_s) and not self.report:
            raise InputError("--summary-only and --plot-range-s apply to a report. Add --report.")
        if self.running_integral and not self.report:
            raise InputError("--running-integral applies to a report. Add --report.")
        if self.layout != "peaks" and not self.out:
            raise InputError("--layout applies to a results file. Add --out, such as results.csv.")
        if self.out or self.report:
            if self.out:
                check_results_path(self.out, self.force, self.layout, self.has_run_results)
            if self.report:
                check_report_path(self.report, self.force)
                self._parse_plot_range_s()
        return self

    def _parse_plot_range_s(self) -> tuple[float, float] | None:
        return parse_plot_range(self.plot_range_s.split(":")) if self.plot_range_s else None

    def write(self, subject: Any, **options: Any) -> None:
        if self.out:
            elute.write_results(
                subject, self.out, overwrite=self.force, layout=self.layout, **options
            )
        if self.report:
            options |= {
                "summary_only": self.summary_only,
                "plot_range_s": self._parse_plot_range_s(),
                "running_integral": self.running_integral,
                "replicates": self.replicates,
            }
            with show_stages():
                elute.write_report(subject, self.report, overwrite=self.force, **options)

    def print_paths(self) -> None:
        for label, path in (("Results", self.out), ("Report", self.report)):
            if path:
                print_message(f"{label}: {path}")


def print_message(message: str) -> None:
    """Print `message` on standard error, and copy it to the command's log file."""
    console_logger.info("%s", escape_control_characters(message))
    with suppress(OSError):  # a closed standard error must not abort the command
        print(escape_control_characters(message), file=sys.stderr, flush=True)


def print_warnings(warnings: Iterable[str]) -> None:
    """Print each distinct one of `warnings` on standard error, with a count if it is repeated."""
    for warning, count in Counter(warnings).items():
        print_message(f"warning: {warning}" + (f" ({count} times)" if count > 1 else ""))


def print_json(value: Any) -> None:
    print(to_json(value), flush=True)


def print_run_result(result: Result, as_json: bool, in_batch: bool = False) -> None:
    """Print `result` and its warnings. In a batch, the peak table and warnings are omitted."""
    if as_json:
        print_json(result.to_dict())
    elif not in_batch:
        print_result(result)
    for channel in (
        channel for channel in result.channels if channel.details.comparison and not as_json
    ):
        print_comparison(channel, in_batch)
    if not in_batch:
        print_warnings(result.warnings)


def print_trace_written(trace: elute.Trace, output_path: Path) -> None:
    if trace.signal_unit:
        print_message(f"Wrote {output_path}, with the signal in {trace.signal_unit}.")
    else:
        print_message(f"Wrote {output_path}.")


def print_unchecked_limits_note(results: list[Result]) -> None:
    if len(results) == 1 and has_replicate_limits(results[0]):
        print_message(
            "note: limits on %RSD were not evaluated. Pass all the replicates to `elute analyze`."
        )


def print_cycle(cycle_summary: HistoryEntry, as_json: bool, with_place: bool = False) -> None:
    text = escape_control_characters(format_cycle_line(cycle_summary, with_place))
    console_logger.info("%s", text)
    print(to_json(cycle_summary) if as_json else text, flush=True)


def print_open_alarms(alarms: list[AlarmEntry]) -> None:
    for alarm in alarms:
        if not alarm["cleared"] and not alarm["superseded"]:
            since = format_site_time(alarm["raised"])
            print_message(
                f"ALARM ({alarm['kind']}) at {alarm['place']}, since {since}: {alarm['message']}"
            )


def exit_on_alarms(open_alarms: list[AlarmEntry]) -> None:
    """Print `open_alarms`, and exit with status 3 if one is for a limit of the method."""
    print_open_alarms(open_alarms)
    if any(alarm["kind"] in METHOD_ALARM_KINDS for alarm in open_alarms):
        raise Exit(EXIT_OUTSIDE_LIMITS)
