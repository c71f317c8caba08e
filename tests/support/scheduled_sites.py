"""Stores cycles at chosen times, with chosen values, for the tests of site statistics."""

from dataclasses import replace
from random import Random
from typing import NamedTuple

import elute
from elute.model.result import UpperLimit
from elute.monitoring.site import cycles, locations
from elute.monitoring.site.ingest import CycleOutcome, store_cycle
from elute.monitoring.site.processor import Processor
from elute.monitoring.site.writer import open_for_writing
from support.sites_rig import MARCH_S, format_site_method, make_site_result, parse_site_method

UPPER_LIMIT = 0.4  # of each compound that a cycle lacks
RETENTION_TIMES_S = {"a": 4, "b": 8}


class CycleSpec(NamedTuple):
    """A cycle `minute` minutes after MARCH_S. A compound whose value is None is not found."""

    minute: float
    a: float | None = 1.0
    b: float | None = None
    kind: str = "sample"
    status: str = "complete"
    place: str = "well"
    count: int = 1
    offset_s: int = 0
    flags: tuple[str, ...] = ()  # of compound a
    unnamed_peaks: tuple = ()  # each is (None, rt_s, area)
    variables: tuple[tuple[str, float], ...] = ()


def make_result(spec):
    """Return the result of `spec`. Amounts equal areas."""
    peaks = []
    upper_limits = []
    for name, rt_s in RETENTION_TIMES_S.items():
        value = getattr(spec, name)
        if value is None:
            upper_limits.append(UpperLimit(name=name, area=UPPER_LIMIT, amount=UPPER_LIMIT))
        else:
            flags = spec.flags if name == "a" else ()
            peaks.append((name, rt_s, value, {"amount": value, "flags": flags}))
    result = make_site_result([*peaks, *spec.unnamed_peaks])
    return replace(result, upper_limits=tuple(upper_limits), variables=dict(spec.variables))


def store_specs(db, text, specs, source=cycles.MONITOR):
    """Store a cycle for each of `specs`, analysed with the method `text`. Return `db`."""
    rules = Processor(parse_site_method(text), None).rules
    with open_for_writing(db) as site, site.transaction():
        for place in dict.fromkeys(spec.place for spec in specs):
            locations.register_place(site, place, None, True)
        for spec in specs:
            time_s = MARCH_S + 60 * spec.minute
            cycle = cycles.Cycle(
                f"{db.name} {spec.place} {time_s}",
                time_s,
                spec.offset_s,
                spec.place,
                source,
                spec.kind,
                spec.status,
                spec.count,
            )
            is_complete = spec.status == cycles.COMPLETE
            outcome = CycleOutcome([make_result(spec)], rules) if is_complete else None
            store_cycle(site, cycle, None, outcome)
    return db


def store_mixed_site(db, cycle_count=40):
    """Store valid, absent, saturated, faulty and invalidated values at two places. Return `db`."""
    rng = Random(0)
    specs = [
        CycleSpec(
            10 * index,
            rng.choice([None, 1.0, 2.0, 9.0, rng.random()]),
            rng.choice([None, 3.0, 3.0, 3.0]),
            kind=rng.choice(["blank", *["sample"] * 9]),
            status=rng.choice(["failed", *["complete"] * 9]),
            place=rng.choice(["well", "fence"]),
            flags=rng.choice([(), (), (), ("clipped",), ("device_fault",)]),
            unnamed_peaks=rng.choice([(), ((None, 10, 1 + rng.random()),)]),
            variables=(
                ("wind_speed_m_s", rng.randrange(3)),
                ("wind_direction_deg", rng.randrange(400)),
            ),
        )
        for index in range(cycle_count)
    ]
    a_keys = 'response_factor = 1\nunit = "ppb"\nmdl = 0.5\nalarm.max_amount = 5'
    store_specs(db, format_site_method(a=a_keys), specs)
    elute.invalidate(db, "leak", since="2026-03-01T01:00", until="2026-03-01T03:00")
    return db


def select_rows(rows, compound="a", place="well"):
    return [row for row in rows if (row["compound"], row["place"]) == (compound, place)]
