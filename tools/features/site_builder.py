"""Builds a long site quickly, by storing one day of simulated cycles and copying it in SQL."""

import math
from itertools import cycle
from pathlib import Path

import numpy as np

import elute
from elute.files.native.toml_file import parse_method
from elute.monitoring.site import cycles, locations, raw, trends
from elute.monitoring.site.database import Site
from elute.monitoring.site.ingest import store_cycle
from elute.monitoring.site.processor import Processor
from elute.monitoring.site.recalibration import Correction
from elute.monitoring.site.writer import open_for_writing

START_S = 1_735_689_600  # 2025-01-01 00:00 UTC
CYCLE_S = 300
DAY_S = 86_400
_CYCLES_PER_DAY = DAY_S // CYCLE_S
_RTS_S = {"benzene": 8, "toluene": 15, "xylene": 22}
METHOD = f"""
[acquisition]
rate_hz = 10
duration_s = 30
[monitor]
cycle_s = {CYCLE_S}
standard = {{ every = {_CYCLES_PER_DAY}, output = "divert" }}
""" + "".join(
    f'[[compound]]\nname = "{name}"\nrt_s = {rt_s}\nresponse_factor = 1\nunit = "ppb"\n'
    "standard_amount = 5\n"
    for name, rt_s in _RTS_S.items()
)


def build_trace(seed: int) -> elute.Trace:
    """Return a trace of 30 s whose peaks have areas near 5."""
    rng = np.random.default_rng(seed)
    time_s = np.arange(300) / 10
    signal = rng.normal(0, 0.005, time_s.size)
    for rt_s in _RTS_S.values():
        signal += rng.normal(5, 0.05) * np.exp(-2 * (time_s - rt_s) ** 2) / math.sqrt(math.pi / 2)
    return elute.Trace(time_s, signal, "V")


def build_site(db: Path, day_count: int) -> None:
    """Store `day_count` days of cycles, with a daily standard.

    Copied samples have no raw data, so only the first and the last day can be reprocessed.
    """
    with open_for_writing(db) as site, site.transaction():
        place = locations.register_place(site, "well", None, is_simulated=True)
        _store_day(site, place, 0)
        for day_index in range(1, day_count - 1):
            _copy_first_day(site, day_index)
        for series in trends.list_series(site):
            trends.assign_levels(site, series.id, -math.inf, math.inf)
        _store_day(site, place, day_count - 1)


def _store_day(site: Site, place: str, day_index: int) -> None:
    processor = Processor(parse_method(METHOD, "site.toml"), None)
    traces = [build_trace(seed) for seed in range(11)]
    runs = cycle([(raw.serialize_trace(trace), processor([trace])) for trace in traces])
    for index in range(_CYCLES_PER_DAY):
        time_s = START_S + DAY_S * day_index + CYCLE_S * index
        kind = cycles.SAMPLE if index else cycles.STANDARD
        stored = cycles.Cycle(str(time_s), time_s, 0, place, cycles.MONITOR, kind)
        data, outcome = next(runs)
        if kind == cycles.STANDARD:
            outcome = processor.recalibrate(outcome, Correction(), stored)[0]
        store_cycle(site, stored, data, outcome)


def _copy_first_day(site: Site, day_index: int) -> None:
    id_offset = day_index * _CYCLES_PER_DAY
    offset_s = day_index * DAY_S
    shifted_columns = {
        "id": f"id + {id_offset}",
        "cycle": f"cycle + {id_offset}",
        "key": f"key || ' {day_index}'",
        "time_s": f"time_s + {offset_s}",
    }
    for table, clause in (
        ("cycle", f"id <= {_CYCLES_PER_DAY}"),
        ("result", f"cycle <= {_CYCLES_PER_DAY}"),
        ("summary", f"cycle <= {_CYCLES_PER_DAY}"),
        ("point", f"cycle <= {_CYCLES_PER_DAY}"),
        ("raw", "cycle = 1"),
    ):
        names = [row[1] for row in site.execute(f"PRAGMA table_info({table})")]
        columns = ", ".join(shifted_columns.get(name, name) for name in names)
        site.execute(f"INSERT INTO {table} SELECT {columns} FROM {table} WHERE {clause}")
