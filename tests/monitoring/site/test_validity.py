"""Which values are valid, the operator's log, and the republication of changed results."""

import json
import math
import struct
from contextlib import contextmanager
from datetime import UTC, datetime

import numpy as np
import pytest

import elute
from elute.monitoring.modbus.register_map import list_served_values
from elute.monitoring.modbus.registers import Registers
from elute.monitoring.mqtt import outbox
from elute.monitoring.site import cycles, locations, raw, trends
from elute.monitoring.site.alarm_state import mark_stale
from elute.monitoring.site.database import open_for_reading
from elute.monitoring.site.ingest import rebuild_stale_alarms, store_cycle
from elute.monitoring.site.processor import Processor
from elute.monitoring.site.recalibration import Correction
from elute.monitoring.site.schema import SUSPECT_POINT_CLAUSE
from elute.monitoring.site.validity import INVALIDITY_BY_FLAG, select_plot_values
from elute.monitoring.site.writer import open_for_writing
from support.sites_rig import MARCH_S, format_site_method, parse_site_method

CHECKS = '[monitor.blank]\nevery = 9\noutput = "x"\n[monitor.check]\nevery = 9\noutput = "y"\n'
DERIVED = (
    '[[group]]\nname = "both"\ncompounds = ["a", "b"]\n'
    '[[formula]]\nname = "twice b"\nexpression = \'2 * area("b")\'\n'
)
METHOD = format_site_method(CHECKS + DERIVED, a="check_area = 1\nalarm.max_area = 2")
STEP_S = 600


def make_trace(a_area, b_area=1.0, ceiling=math.inf):
    """Return Gaussians with these areas at 4 s and 8 s, cut off at `ceiling`."""
    time_s = np.arange(0, 12, 0.05)
    signal = np.random.default_rng(1).normal(0, 1e-3, time_s.size)
    for rt_s, area in ((4, a_area), (8, b_area)):
        signal += area * np.exp(-0.5 * ((time_s - rt_s) / 0.2) ** 2) / (0.2 * math.tau**0.5)
    return elute.Trace(time_s, np.minimum(signal, ceiling), "V", channel="signal")


def store_traces(site, rows, text=METHOD, first_index=0, place="well", calibration=None):
    """Store and publish a cycle for each kind and trace of `rows`."""
    processor = Processor(parse_site_method(text), calibration)
    correction = Correction()
    for index, (kind, trace) in enumerate(rows, first_index):
        with site.transaction():
            place = locations.register_place(site, place, None, True)
            time_s = MARCH_S + STEP_S * index
            cycle = cycles.Cycle(f"{place} {index}", time_s, 0, place, cycles.MONITOR, kind)
            outcome = processor([trace], correction=correction)
            if kind == cycles.STANDARD:
                outcome, correction = processor.recalibrate(outcome, correction, cycle)
            store_cycle(site, cycle, raw.serialize_trace(trace), outcome, publish=True)


def build_site(db, rows, text=METHOD, **options):
    with open_for_writing(db) as site:
        store_traces(site, rows, text, **options)
    return db


def get_time(index):
    return datetime.fromtimestamp(MARCH_S + STEP_S * index, UTC)


def list_values(db, label, **options):
    return [
        value
        for entry in elute.history(db, **options)
        for value in entry["values"]
        if value["compound"] == label and entry["kind"] == "sample"
    ]


def list_null_codes(db, label, **options):
    return [value["null_code"] for value in list_values(db, label, **options)]


def load_results(db):
    with open_for_reading(db) as site:
        messages = outbox.list_pending_messages(site, 0, 1000)
    return [json.loads(message.json) for message in messages if message.kind == outbox.RESULT]


@contextmanager
def expect_revisions(db, expected_cycles):
    """Assert that the block queues exactly `expected_cycles` again, each as a new message."""
    before = load_results(db)
    yield
    after = load_results(db)
    revisions = [message for message in after[len(before) :] if message["revision"] > 1]
    assert [message["cycle"] for message in revisions] == expected_cycles
    assert len({message["id"] for message in after}) == len(after)
    values_by_cycle = {entry["cycle"]: entry["values"] for entry in elute.history(db)}
    for message in revisions:
        assert message["values"] == values_by_cycle[message["cycle"]]


SAMPLE = ("sample", make_trace(1.5))
PASSING_CHECK = ("check", make_trace(1))
FAILING_CHECK = ("check", make_trace(0.5))
BRACKETED_ROWS = [SAMPLE, PASSING_CHECK, SAMPLE, FAILING_CHECK, SAMPLE, PASSING_CHECK, SAMPLE]


@pytest.fixture
def db(tmp_path):
    return tmp_path / "s.db"


def test_failed_check_invalidates_from_the_last_passing_check_to_the_next(db):
    build_site(db, BRACKETED_ROWS[:3])
    with expect_revisions(db, [3]):
        build_site(db, BRACKETED_ROWS[3:], first_index=3)
    assert list_null_codes(db, "a") == ["", "EC", "EC", ""]
    assert list_null_codes(db, "both") == ["", "EC", "EC", ""]
    assert list_null_codes(db, "b") == [""] * 4
    assert list_null_codes(db, "twice b") == [""] * 4


def test_failed_blank_invalidates_detections_but_not_non_detects(db):
    build_site(db, [SAMPLE, ("sample", make_trace(0)), ("blank", make_trace(0.5, 0))])
    assert list_null_codes(db, "a") == ["AS", ""]


@pytest.mark.parametrize(
    ("passing", "failing", "null_code"),
    [
        (PASSING_CHECK, FAILING_CHECK, "EC"),
        (("blank", make_trace(0, 0)), ("blank", make_trace(0.5, 0)), "AS"),
        (("standard", make_trace(1)), ("standard", make_trace(0.1)), "AS"),
    ],
)
def test_failure_invalidates_compounds_quantified_like_it(db, passing, failing, null_code):
    text = format_site_method(
        f'{CHECKS}[monitor.standard]\nevery = 9\noutput = "z"\n{DERIVED}',
        a='check_area = 1\nstandard_amount = 1\nresponse_factor = 1\nunit = "ppm"',
        b='like = "A"',
    )
    build_site(db, [SAMPLE, passing, SAMPLE, failing, SAMPLE, passing, SAMPLE], text)
    for label in ("b", "twice b"):
        assert list_null_codes(db, label) == ["", null_code, null_code, ""]


def test_failed_check_of_an_internal_standard_invalidates_its_compounds(db, tmp_path):
    rows = ["file,compound,amount,unit"]
    for amount in (1, 2, 3):
        elute.export(make_trace(1, amount), tmp_path / f"{amount}.cdf", to="cdf")
        rows += [f"{amount}.cdf,a,1,ppm", f"{amount}.cdf,b,{amount},ppm"]
    (tmp_path / "standards.csv").write_text("\n".join(rows))
    method = parse_site_method(METHOD)
    calibration = elute.calibrate(tmp_path / "standards.csv", method=method, internal_standard="a")
    build_site(db, BRACKETED_ROWS, calibration=calibration)
    assert list_null_codes(db, "b") == ["", "EC", "EC", ""]


@pytest.mark.parametrize("source", [cycles.MONITOR, cycles.BOARD])
@pytest.mark.parametrize(
    "time_indices",
    [
        (10, 11, 18, 12, 13, 14, 15, 16),  # set back before the failed check
        (10, 11, 12, 1, 2, 3, 4, 5),  # to before the last passing check
        (10, 11, 12, 13, 14, 1, 2, 3),  # after the failed check
        (10, 11, 12, 13, 14, 18, 15, 16),  # just before the next passing check
    ],
)
def test_failed_check_invalidates_its_bracket_if_the_clock_is_set_back(db, source, time_indices):
    rows = [*BRACKETED_ROWS[:3], SAMPLE, *BRACKETED_ROWS[3:]]
    processor = Processor(parse_site_method(METHOD), None)

    def list_invalid_cycles():
        return {
            entry["cycle"]
            for entry in elute.history(db)
            if any(value["null_code"] == "EC" for value in entry["values"])
        }

    with open_for_writing(db) as site:
        with site.transaction():
            place = locations.register_place(site, "well", None, True)
            for number, ((kind, trace), index) in enumerate(zip(rows, time_indices, strict=True)):
                time_s = MARCH_S + STEP_S * index
                cycle = cycles.Cycle(f"serial 1 {number}", time_s, 0, place, source, kind)
                store_cycle(site, cycle, None, processor([trace]))
        assert list_invalid_cycles() == {3, 4, 6}
        mark_stale(site, place, MARCH_S)
        mark_stale(site, place, MARCH_S + 20 * STEP_S)
        rebuild_stale_alarms(site)
    assert list_invalid_cycles() >= {3, 4, 6}


def test_decimated_plot_keeps_a_value_of_each_invalid_span(db):
    build_site(db, [SAMPLE])
    with open_for_writing(db) as site, site.transaction():
        series = trends.list_series(site)[0]
        for index in range(1, 2000):  # the values rise, so most are not extremes
            flags = "instrument_fault" if index == 501 else ""
            point = trends.TrendPoint(index + 1, MARCH_S + STEP_S * index, index, flags)
            trends.add_point(site, series, point)
        flagged_s = MARCH_S + STEP_S * 1001
        trends.flag_points(site, series.id, flagged_s, flagged_s + 1, "check_failed")
    elute.invalidate(db, "leak", since=get_time(1501), until=get_time(1502))
    with open_for_reading(db) as site:
        values, is_complete = select_plot_values(site, series.id, MARCH_S, MARCH_S + STEP_S * 2000)
    assert not is_complete
    invalid_values = {value.value: value.null_code for value in values if not value.is_valid}
    assert invalid_values == {501: "AN", 1001: "EC", 1501: "AL"}


@pytest.mark.parametrize("flag", INVALIDITY_BY_FLAG)
def test_suspect_point_index_covers_each_failure_flag(flag):
    assert f"'{flag}'" in SUSPECT_POINT_CLAUSE


def test_acceptance_reaches_a_running_writer(db):
    trace = make_trace(1.5)
    noise = np.random.default_rng(2).normal(0, 0.02, trace.signal.size)
    noisy_sample = (
        "sample",
        elute.Trace(trace.time_s, trace.signal + noise, "V", channel="signal"),
    )
    with open_for_writing(db) as site:
        store_traces(site, [SAMPLE] * 6 + [noisy_sample])
        elute.accept_instrument_state(db, "new lamp")
        store_traces(site, [noisy_sample], first_index=7)
    assert list_null_codes(db, "a")[-3:] == ["", "AN", ""]


def test_non_detect_is_an_interval_and_widens_its_group(db):
    build_site(db, [("sample", make_trace(0))])
    (entry,) = elute.history(db)
    a, _, both, _ = entry["values"]
    assert a["valid"]
    assert a["low"] == 0
    assert a["high"] == entry["upper_limits"][0]["area"]
    assert 1e-4 < a["high"] < 1e-2  # the noise is 1e-3 V, and the peak is 0.5 s wide
    assert both["valid"]
    assert both["low"] == pytest.approx(1, rel=0.01)
    assert both["high"] == pytest.approx(both["low"] + a["high"])


def test_each_value_keeps_the_limit_of_its_cycle(db):
    build_site(db, [SAMPLE])
    build_site(db, [SAMPLE], METHOD.replace("max_area = 2", "max_area = 1"), first_index=1)
    assert [value["max_limit"] for value in list_values(db, "a")] == [2, 1]


@pytest.mark.parametrize(("max_amount", "null_code"), [(10, ""), (1000, "DA")])
def test_saturated_amount_is_valid_only_if_it_proves_an_exceedance(db, max_amount, null_code):
    text = format_site_method(a=f"response_factor = 0.1\nalarm.max_amount = {max_amount}")
    text += f'[[group]]\nname = "sum"\ncompounds = ["a"]\nlimits.max_amount = {max_amount}\n'
    build_site(db, [("sample", make_trace(10, ceiling=5))], text)
    (value,) = list_values(db, "a")
    assert "clipped" in value["flags"]
    assert value["null_code"] == null_code
    (group,) = list_values(db, "sum")
    assert group["null_code"] == null_code
    assert group["value"] == value["value"]
    if not null_code:
        clipped_area = np.trapezoid(make_trace(10, 0, ceiling=5).signal, dx=0.05)
        assert value["value"] == pytest.approx(clipped_area / 0.1, rel=0.02)
    assert "a max_amount" in [alarm["subject"] for alarm in elute.alarm_history(db)]


def test_renamed_compound_keeps_the_invalidations_that_are_in_effect(db):
    text = format_site_method()
    build_site(db, [SAMPLE] * 5, text)
    elute.invalidate(db, "filter", since=get_time(1), compounds="b", null_code="BA")
    elute.restore(db, "it was clean", since=get_time(2), until=get_time(3))
    renamed_method = parse_site_method(text.replace('"b"', '"nitrite"'))
    summary = elute.reprocess(db, renamed_method)
    assert list_null_codes(db, "nitrite") == ["", "BA", "", "BA", "BA"]
    assert list_null_codes(db, "a") == [""] * 5
    assert sum("nitrite" in warning for warning in summary.warnings) == 2
    elute.restore(db, "another compound", since=get_time(4), compounds="nitrite")
    elute.reprocess(db, renamed_method)
    assert list_null_codes(db, "nitrite") == ["", "BA", "", "BA", ""]


def test_invalidation_is_logged_published_and_survives_reprocessing(db):
    build_site(db, [SAMPLE] * 4)
    build_site(db, [SAMPLE] * 4, place="other")
    span = {"since": get_time(1), "until": get_time(3)}
    with expect_revisions(db, [2, 3]):
        summary = elute.invalidate(
            db, "leak", **span, places="WELL", compounds=["B"], null_code="ba", operator="kim"
        )
    assert summary.changed == 6  # b, and the group and the formula that read it
    with expect_revisions(db, [1, 2, 3, 4]):
        elute.reprocess(db, parse_site_method(METHOD + "# new\n"), place="well")
    for label in ("b", "both", "twice b"):
        assert list_null_codes(db, label, place="well") == ["", "BA", "BA", ""]
    assert list_null_codes(db, "a") == [""] * 8
    assert list_null_codes(db, "b", place="other") == [""] * 4
    with expect_revisions(db, [3]):
        elute.restore(db, "it began earlier", since=get_time(2))
    assert list_null_codes(db, "both", place="well") == ["", "BA", "", ""]
    first, second = elute.list_validity_log(db)
    assert first == summary.entry
    assert first["operator"] == "kim"
    assert first["since"] == "2026-03-01T00:10:00+00:00"
    assert second["action"] == "restore"


def test_restoration_overrides_a_failure_only_when_no_invalidation_is_undone(db):
    build_site(db, BRACKETED_ROWS)
    span = {"since": get_time(0), "until": get_time(99)}
    elute.invalidate(db, "mistake", **span)
    elute.restore(db, "undo", **span)
    assert list_null_codes(db, "a") == ["", "EC", "EC", ""]
    summary = elute.restore(db, "the check cylinder was empty", **span)
    assert summary.entry["overridden_flags"] == ["check_failed"]
    assert list_null_codes(db, "a") == [""] * 4
    build_site(db, [FAILING_CHECK, SAMPLE], first_index=7)
    assert list_null_codes(db, "a") == ["", "", "", "EC", "EC"]


def test_invalidation_reaches_a_running_writer_and_its_registers(db):
    served = list_served_values(Processor(parse_site_method(METHOD), None))
    registers = Registers(served, lambda: MARCH_S + STEP_S, 10 * STEP_S)
    with open_for_writing(db) as site:
        store_traces(site, [SAMPLE])
        elute.invalidate(db, "service", since=get_time(1), until=get_time(2), compounds="a")
        store_traces(site, [SAMPLE], first_index=1)
        registers.refresh(site, ["well"])
    assert struct.unpack(">2H", registers.read(500, 2)) == (2, 1)
    assert registers.read(700, 2) == b"AL\0\0"


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"reason": " "}, "reason"),
        ({"null_code": "ZZ"}, "null_code"),
        ({"compounds": ["c"]}, "'c'"),
        ({"places": ["roof"]}, "'roof'"),
        ({"since": "2027-01-01"}, "since"),
        ({"until": "2025-01-01"}, "until"),
    ],
)
def test_bad_request_is_refused_and_not_logged(db, arguments, named):
    build_site(db, [SAMPLE])
    with pytest.raises(elute.InputError, match=named):
        elute.invalidate(db, **{"reason": "leak", "since": "2026-03-01"} | arguments)
    assert elute.list_validity_log(db) == []


def test_report_section_is_not_a_method_change(db):
    late_trace = make_trace(1.5)
    late_trace = elute.Trace(late_trace.time_s * 1.04, late_trace.signal, "V", channel="signal")
    text = format_site_method("[alarm]\nmax_rt_shift_percent = 1", a="window_s = 1")
    build_site(db, [("sample", late_trace)], text)
    build_site(db, [("sample", late_trace)], text + '[report]\ntitle = "x"\n', first_index=1)
    alarm_entries = elute.alarm_history(db)
    assert {alarm["cycle"] for alarm in alarm_entries} == {1}
    assert not any(alarm["superseded"] for alarm in alarm_entries)
