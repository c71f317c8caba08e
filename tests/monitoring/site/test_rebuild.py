"""A partial rebuild must give the outcome of storing every cycle in order."""

import math
import random
from collections import defaultdict

import pytest

from elute.monitoring.site import alarms, checkpoints, cycles, locations, rebuild, trends, validity
from elute.monitoring.site.alarm_state import mark_stale
from elute.monitoring.site.ingest import CycleOutcome, apply_stale_spans, store_cycle
from elute.monitoring.site.processor import Processor
from elute.monitoring.site.writer import open_for_writing
from support.sites_rig import MARCH_S, format_site_method, make_site_result, parse_site_method

CHECKS = '[monitor.blank]\nevery = 9\noutput = "x"\n[monitor.check]\nevery = 9\noutput = "y"\n'
STREAMS = (
    '[[monitor.stream]]\nplace = "north"\noutputs = ["n"]\n'
    '[[monitor.stream]]\nplace = "south"\noutputs = ["s"]\n'
)


def build_rules(sections):
    text = format_site_method(sections, a="check_area = 1\nalarm.max_area = 2")
    return Processor(parse_site_method(text), None).rules


def generate_rows(rng, count, places):
    """Return each cycle's index, place, kind and area. Some checks, blanks and limits fail."""
    rows = []
    for index in range(count):
        kind = rng.choices(["sample", "check", "blank"], [14, 1, 1])[0]
        areas = {"sample": [1.1, 1.3, 1.5, 1.7, 30], "check": [1, 1, 0.5], "blank": [0, 0, 0.5]}
        place = rng.choice(places) if kind == "sample" else places[0]
        rows.append((index, place, kind, rng.choice(areas[kind])))
    return rows


def store_row(site, rules, row, is_late=False):
    index, place, kind, area = row
    place = locations.register_place(site, place, None, True)
    cycle = cycles.Cycle(f"board {index}", MARCH_S + 300 * index, 0, place, cycles.BOARD, kind)
    if is_late:
        mark_stale(site, place, cycle.time_s)
    peaks = [("a", 4, area), ("b", 8, 1 + index % 7)] if area else []
    store_cycle(site, cycle, None, CycleOutcome([make_site_result(peaks)], rules))


def describe_site(site):
    """Return the values and the alarms, without the ids that depend on the order of storage."""
    values = {
        series[:-1]: [
            value[1:] for value in validity.load_values(site, series.id, -math.inf, math.inf)
        ]
        for series in trends.list_series(site)
    }
    current_alarms = alarms.select_alarms(site, "NOT is_superseded")
    return values, sorted(alarm._replace(id=0, cycle=0) for alarm in current_alarms)


def assert_levels_mark_extremes(site):
    for series in trends.list_series(site):
        statement = "SELECT time_s, coalesce(value, 9e999), level FROM point WHERE series = ?"
        rows = site.execute(statement, series.id).fetchall()
        for level in range(26):
            buckets = defaultdict(list)
            for time_s, value, point_level in rows:
                buckets[time_s // (16 << level)].append((value, point_level))
            for bucket in buckets.values():
                values = sorted(value for value, _ in bucket)
                marked = sorted(value for value, point_level in bucket if point_level >= level)
                assert marked == (values if len(values) < 3 else [values[0], values[-1]])


@pytest.mark.parametrize("seed", range(6))
def test_late_cycles_give_the_outcome_of_storage_in_order(tmp_path, seed):
    rng = random.Random(seed)
    places = ["north", "south"] if seed % 2 else ["north"]
    rules = build_rules(CHECKS + STREAMS if seed % 2 else CHECKS)
    rows = generate_rows(rng, 160, places)
    with open_for_writing(tmp_path / "ordered.db") as site, site.transaction():
        for place in places:
            locations.register_place(site, place, None, True)
        for row in rows:
            store_row(site, rules, row)
        expected = describe_site(site)
        assert_levels_mark_extremes(site)
    late_rows = rng.sample([row for row in rows if row[2] == "sample"], 3)
    late_rows += rng.sample([row for row in rows if row[2] != "sample"], 3)
    rng.shuffle(late_rows)
    with open_for_writing(tmp_path / "late.db") as site, site.transaction():
        for place in places:
            locations.register_place(site, place, None, True)
        for row in rows:
            if row not in late_rows:
                store_row(site, rules, row)
        assert describe_site(site) != expected
        for row in late_rows:
            store_row(site, rules, row, is_late=True)
            apply_stale_spans(site)
        assert describe_site(site) == expected
        assert_levels_mark_extremes(site)
        rebuild.rebuild_spans(site, dict.fromkeys(places, (-math.inf, math.inf)))
        assert describe_site(site) == expected
        assert_levels_mark_extremes(site)


@pytest.fixture
def replayed(monkeypatch):
    """The cycles that rebuilds have replayed."""
    replayed = []
    replay_cycle = rebuild.replay_cycle

    def record_replay(site, cycle):
        replayed.append(cycle)
        replay_cycle(site, cycle)

    monkeypatch.setattr(rebuild, "replay_cycle", record_replay)
    return replayed


def describe_checkpoints(site):
    """Return the checkpoints, with the content of each open alarm in place of its id."""
    snapshots = [
        checkpoints.load_snapshot(site, *row)
        for row in site.execute("SELECT place, time_s FROM checkpoint ORDER BY 1, 2").fetchall()
    ]
    return [
        (state, sorted(alarms.select_alarms(site, "id = ?", id_)[0][1:6] for id_ in alarm_ids))
        for state, alarm_ids in snapshots
    ]


@pytest.mark.parametrize("cleared_index", [25, 70, 999])
def test_lasting_effects_of_a_late_cycle_do_not_replay_the_site(
    tmp_path, monkeypatch, replayed, cleared_index
):
    """A cycle of another method resets the initial plate counts, and raises a lasting alarm."""
    monkeypatch.setattr(checkpoints, "is_due", lambda cycle: cycle.key.endswith(("0", "5")))
    rules = build_rules("")
    late_index = 8
    dip_index = 42

    def store_index(site, index):
        # The dip is a loss of 24% from the stored initial count, and of 37% from the later one.
        plate_count = 760 if index == dip_index else 1000 if index < late_index else 1200
        area = 3 + index / 1000 if late_index <= index < cleared_index else 1
        result = make_site_result([("a", 4, area, {"plates": plate_count})])
        cycle_rules = (
            build_rules("[integration]\nmin_area = 0.01") if index == late_index else rules
        )
        place = locations.register_place(site, "north", None, True)
        cycle = cycles.Cycle(str(index), MARCH_S + 300 * index, 0, place, cycles.IMPORT)
        store_cycle(site, cycle, None, CycleOutcome([result], cycle_rules))

    with open_for_writing(tmp_path / "ordered.db") as site, site.transaction():
        for index in range(90):
            store_index(site, index)
        expected = (describe_site(site), describe_checkpoints(site))
        assert alarms.select_alarms(site, "kind = ?", alarms.EFFICIENCY)
    with open_for_writing(tmp_path / "late.db") as site, site.transaction():
        for index in [*range(late_index), *range(late_index + 1, 90), late_index]:
            store_index(site, index)
        assert not alarms.select_alarms(site, "kind = ?", alarms.EFFICIENCY)
        apply_stale_spans(site)
        assert (describe_site(site), describe_checkpoints(site)) == expected
        assert_levels_mark_extremes(site)
    assert len(replayed) < 40


def test_late_cycle_replays_only_its_neighbours_at_its_place(tmp_path, replayed):
    rules = build_rules(CHECKS)
    rows = [(index, "north" if index % 4 else "south", "sample", 1.5) for index in range(600)]
    with open_for_writing(tmp_path / "s.db") as site, site.transaction():
        for row in rows[:301] + rows[302:]:
            store_row(site, rules, row)
        store_row(site, rules, rows[301], is_late=True)
        apply_stale_spans(site)
    assert "board 301" in [cycle.key for cycle in replayed]
    assert {cycle.place for cycle in replayed} == {"north"}
    assert len(replayed) < 150
