import pytest

import elute
from support.scheduled_sites import CycleSpec, select_rows, store_specs
from support.sites_rig import format_site_method

SCHEDULE = '[monitor]\ncycle_s = 600\n[monitor.blank]\nevery = 12\noutput = "divert"\n'


def describe_episodes(db, place="well"):
    """Return each episode's start, duration in minutes, extreme, limit and cause of its end."""
    return [
        (row["start"][11:16], row["duration_s"] / 60, row["extreme"], row["limit"], row["ended_by"])
        for row in select_rows(elute.site_statistics(db)["episodes"], place=place)
    ]


def test_episode_spans_a_blank_but_not_missing_data(tmp_path):
    specs = [
        CycleSpec(0, 5.0),
        CycleSpec(10, 11.0),
        CycleSpec(20, None, kind="blank"),
        CycleSpec(30, 14.0),
        CycleSpec(40, 10.0),
        CycleSpec(50, 12.0),
        CycleSpec(600, 13.0),
        CycleSpec(610, status="failed"),
        CycleSpec(620, 15.0),
        CycleSpec(630, 99.0, flags=("device_fault",)),
        CycleSpec(640, 16.0),
    ]
    db = store_specs(tmp_path / "s.db", format_site_method(SCHEDULE, "alarm.max_area = 10"), specs)
    assert describe_episodes(db) == [
        ("00:10", 30, 14, 10, "within_limit"),
        ("00:50", 10, 12, 10, "no_valid_data"),
        ("10:00", 10, 13, 10, "no_valid_data"),
        ("10:20", 10, 15, 10, "no_valid_data"),
        ("10:40", 10, 16, 10, "end_of_data"),
    ]
    (summary,) = select_rows(elute.site_statistics(db)["summaries"])
    assert (summary["above"], summary["invalid_beyond_limit"]) == (6, 1)


def test_samples_are_compared_with_the_limit_of_their_time(tmp_path):
    db = tmp_path / "s.db"
    for limit, minutes in ((10, (0, 10)), (5, (20, 30)), (20, (40, 50))):
        text = format_site_method(SCHEDULE, f"alarm.max_area = {limit}")
        store_specs(db, text, [CycleSpec(minute, 7.0) for minute in minutes])
    assert describe_episodes(db) == [("00:20", 20, 7, 5, "limit_changed")]
    (period,) = select_rows(elute.site_statistics(db)["statistics"])
    assert period["above"] == 2


@pytest.mark.parametrize(
    ("last_cycle", "ended_by"),
    [
        (CycleSpec(20, None, kind="blank"), "end_of_data"),
        (CycleSpec(20, status="failed"), "no_valid_data"),
        (CycleSpec(200, None, kind="blank"), "no_valid_data"),
    ],
)
def test_final_blank_does_not_end_an_episode(tmp_path, last_cycle, ended_by):
    specs = [CycleSpec(0, 5.0), CycleSpec(10, 11.0), last_cycle]
    db = store_specs(tmp_path / "s.db", format_site_method(SCHEDULE, "alarm.max_area = 10"), specs)
    (episode,) = elute.site_statistics(db)["episodes"]
    assert episode["ended_by"] == ended_by


def test_non_detect_below_a_minimum_states_its_upper_limit(tmp_path):
    specs = [CycleSpec(0, 3.0), CycleSpec(10, None), CycleSpec(20, 1.0), CycleSpec(30, 3.0)]
    db = store_specs(tmp_path / "s.db", format_site_method(SCHEDULE, "alarm.min_area = 2"), specs)
    (episode,) = elute.site_statistics(db)["episodes"]
    assert (episode["bound"], episode["duration_s"]) == ("low", 1200)
    assert (episode["extreme_relation"], episode["extreme"]) == ("<", 0.4)


def test_each_stream_has_its_own_limit_and_interval(tmp_path):
    streams = """
        [[monitor.stream]]
        place = "well"
        [[monitor.stream]]
        place = "outlet"
        outputs = ["load"]
        alarm.a.max_area = 3
    """
    specs = [CycleSpec(10 * n, 4.0, place="outlet" if n % 2 else "well") for n in range(6)]
    text = format_site_method("[monitor]\ncycle_s = 600" + streams)
    db = store_specs(tmp_path / "s.db", text, specs)
    assert describe_episodes(db) == []
    assert describe_episodes(db, "outlet") == [("00:10", 60, 4, 3, "end_of_data")]
    elute.write_site_report(db, tmp_path / "r.html")
    figure = (tmp_path / "r.html").read_text("utf-8").split("<figure")[1].split("</figure>")[0]
    well_panel, outlet_panel = figure.split('id="axes_2"')
    assert ">well<" in well_panel
    assert "maximum" not in well_panel
    assert ">maximum 3<" in outlet_panel
