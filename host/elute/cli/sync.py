from functools import partial

import elute
from elute.cli import options
from elute.cli.output import exit_on_alarms, print_cycle, print_message
from elute.cli.stdout import defer_stdout_errors


def sync(
    db: options.IntoSite,
    port: options.Port = None,
    place: options.Place = None,
    mqtt: options.Mqtt = None,
    as_json: options.Json = False,
) -> None:
    """Collect a deployed board's logbook into a site database."""
    defer_stdout_errors()
    on_cycle = partial(print_cycle, as_json=as_json)
    summary = elute.sync(
        db, port=port, place=place, mqtt=mqtt, on_cycle=on_cycle, on_notice=print_message
    )
    state = "continues its cycles" if summary.is_cycling else "is idle"
    print_message(
        f"Collected {summary.added} cycle(s) into {db}. The board {state}, and its clock is set."
    )
    if summary.supply_v is not None:
        print_message(f"In its last complete cycle the supply was {summary.supply_v:g} V.")
    if summary.missed:
        print_message(
            f"warning: {summary.missed} cycle(s) were lost because the logbook was full. Sync "
            "more often."
        )
    if summary.uncertain:
        print_message(
            f"warning: {summary.uncertain} cycle(s) have uncertain times, as the board lost power."
        )
    exit_on_alarms(summary.alarms)
