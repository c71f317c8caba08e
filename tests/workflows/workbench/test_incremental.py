"""After any change, a session shows what a new session shows for the same directory."""

import json
import pickle
import re
from contextvars import Context
from threading import Event

import pytest

import elute
from elute.web.workbench import views
from elute.workflows.analysis.options import Options
from elute.workflows.run_editor import build_signature
from elute.workflows.sequence import tasks
from elute.workflows.workbench.editing import SessionEditor
from elute.workflows.workbench.method_draft import MethodChange
from elute.workflows.workbench.session import Session
from support.chromatograms import TruePeak, write_csv

METHOD = """
[[compound]]
name = "a"
rt_s = 20

[[compound]]
name = "b"
rt_s = 40
"""
TABLE = """type,name,file,dilution,a (mM),b (mM)
blank,water,blank.csv,,,
standard,low,low.csv,,1,2
standard,middle,middle.csv,,2,4
standard,high,high.csv,,4,8
sample,well,well.csv,10,,
check,control,check.csv,,3,6
"""
AREAS = {"blank": 0, "low": 1, "middle": 2, "high": 4, "well": 3, "check": 2.9}
TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d")


def write_run(path, area, seed):
    peaks = [TruePeak(20, 1, area), TruePeak(30, 1, 0.3), TruePeak(40, 1, 2 * area)]
    write_csv(path, peaks if area else [], duration_s=60, rate_hz=5, noise=2e-4, seed=seed)


@pytest.fixture
def directory(tmp_path):
    directory = tmp_path / "project"
    directory.mkdir()
    for seed, (name, area) in enumerate(AREAS.items()):
        write_run(directory / f"{name}.csv", area, seed)
    (directory / "method.toml").write_text(METHOD)
    (directory / "samples.csv").write_text(TABLE)
    return directory


def serialize_session(session):
    """Return the page's data for each run, and the sequence's checks, without timestamps."""
    result, error = session.project.evaluate()
    assert not error
    session._last_request_s = 0
    session.refresh_summaries(Event())
    summaries = {summary.pop("name"): summary for summary in session.list_summaries(0, 0)[1]}
    fields = {"checks": list(map(repr, result.checks)), "warnings": result.warnings}
    for name in (f"{stem}.csv" for stem in AREAS):
        number = summaries[name].pop("number")
        with session.run(number) as editor:
            fields[name] = views.serialize_run(editor, session.get_results(number, editor))
            fields[name]["editor_peaks"] = list(map(vars, editor.result.peaks))
        fields[name]["summary"] = summaries[name]
    return json.loads(TIMESTAMP.sub("", json.dumps(fields)))


def change_method(key_path, value):
    def apply_change(session):
        session.project.change_method([MethodChange(key_path, value)], session.project.revision)

    return apply_change


def change_table(old_text, new_text):
    def apply_change(session):
        table = session.project.read_table().replace(old_text.encode(), new_text.encode())
        session.project.write_table(table, session.project.revision)

    return apply_change


def edit_standard(session):
    number = session.runs.find_number(session.project.directory / "high.csv")
    request = {"kind": "split", "at_s": 18.5}
    SessionEditor(session).apply_edit(number, 0, request, build_signature("A", "a reason"), 0)


CHANGES = {
    "name": change_method(["compound", 0, "name"], "nitrate"),
    "unit": change_table("b (mM)", "b (ppm)"),
    "limit": change_method(["limits", "min_resolution"], 50),
    "window": change_method(["compound", 1, "window_s"], 12),
    "curve": change_method(["compound", 1, "model"], "factor"),
    "dilution": change_table("well.csv,10", "well.csv,20"),
    "standard's amount": change_table("low.csv,,1,", "low.csv,,1.1,"),
    "check's amount": change_table("check.csv,,3,", "check.csv,,9,"),
    "inserted row": change_table("sample,well", "sample,first,well.csv,5,,\nsample,well"),
    "row type": change_table("blank,water", "sample,water"),
    "edit": edit_standard,
    "replaced run": lambda session: write_run(session.project.directory / "low.csv", 1.2, 9),
    "event": change_method(
        ["integration", "event", -1], {"kind": "off", "start_s": 27, "end_s": 34}
    ),
    "filter": change_method(["integration", "filter", -1], {"kind": "gaussian", "width_s": 1}),
}


def test_each_change_equals_a_new_session(directory):
    session = Session([directory], Options())
    previous_fields = serialize_session(session)
    for name, apply_change in CHANGES.items():
        apply_change(session)
        fields = serialize_session(session)
        calibration_data = (directory / "calibration.json").read_bytes()
        assert fields != previous_fields, name
        assert fields == serialize_session(Session([directory], Options())), name
        # The new session would have replaced an outdated file.
        assert (directory / "calibration.json").read_bytes() == calibration_data, name
        previous_fields = fields


def test_workers_give_the_same_results_and_fill_the_memo(directory, monkeypatch):
    elute.edit(directory / "high.csv", {"kind": "split", "at_s": 18.5}, "a reason", who="A")
    expected_fields = serialize_session(Session([directory], Options()))

    def map_in_workers(function, jobs, job_count):
        """Pickle what the pool pickles, without the seconds that its processes take to start."""
        worker_function = pickle.loads(pickle.dumps(function))
        for job in jobs:
            reply = Context().run(worker_function, pickle.loads(pickle.dumps(job)))
            yield pickle.loads(pickle.dumps(reply))

    session = Session([directory], Options())
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "map_adaptively", map_in_workers)
        result, _ = session.project.evaluate()
    assert all(
        injection.result.details.calibration is result.calibrations[0]
        for injection in result.injections
    )
    monkeypatch.delattr("elute.processing.integration.automatic.Proposer")
    monkeypatch.delattr("elute.processing.pipeline.purity.assess_purity")
    assert serialize_session(session) == expected_fields
    CHANGES["name"](session)
    assert serialize_session(session)["well.csv"]["editor_peaks"][0]["name"] == "nitrate"


def test_closing_cancels_the_evaluation(directory):
    project = Session([directory], Options()).project
    project.close()
    result, error = project.evaluate()
    assert result is None
    assert error
