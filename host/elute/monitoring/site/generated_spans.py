"""Entries of the validity log that Elute generates, to preserve those of an operator."""

import time

from elute.monitoring.site import validity_log
from elute.monitoring.site.database import Site
from elute.monitoring.site.json_types import ValidityLogEntry
from elute.monitoring.site.site_clock import load_clock
from elute.monitoring.site.validity_log import LoggedSpan
from elute.workflows.run_editor import get_user_name


def build_span(
    action: str,
    start_s: float,
    end_s: float,
    compounds: list[str],
    null_code: str,
    reason: str,
    operator: str = "",
) -> LoggedSpan:
    """Return a span whose entry's number, place and times are left to `append_place_span`.

    `operator` defaults to the current user.
    """
    entry = ValidityLogEntry(
        entry=0,
        action=action,
        since="",
        until="",
        places=[],
        compounds=compounds,
        null_code=null_code,
        overridden_flags=[],
        reason=reason,
        operator=operator or get_user_name() or "unknown",
        logged="",
    )
    return LoggedSpan(start_s, end_s, entry, [])


def append_place_span(site: Site, place: str, span: LoggedSpan) -> None:
    """Complete the entry of `span` in place, and log it for `place`."""
    clock = load_clock([site], place)
    span.entry.update(
        {
            "entry": validity_log.get_last_entry_number(site) + 1,
            "places": [place],
            "since": clock.format_time(span.start_s + 0.5),
            "until": clock.format_time(span.end_s + 0.5),
            "logged": clock.format_time(time.time()),
        }
    )
    validity_log.append_span(site, span)
