"""A project's files are the workbench's only state, and its numbers are those of a sequence."""

import csv
import io
import os
import shutil
from threading import Event

import pytest

import elute
from elute.model.errors import InputError
from elute.model.preparation import Preparation
from elute.processing.integration import automatic
from elute.web.workbench import views
from elute.web.workbench.exports import ExportOptions, export_file
from elute.workflows.analysis.options import Options
from elute.workflows.run_editor import RevisionConflictError
from elute.workflows.sequence import integration
from elute.workflows.workbench import evaluation
from elute.workflows.workbench.method_draft import MethodChange
from elute.workflows.workbench.recording import Recorder
from elute.workflows.workbench.sample_changes import CellsChange, SampleTableEditor
from elute.workflows.workbench.session import Session
from support.chromatograms import TruePeak, write_csv

METHOD = """# validated in May
[limits]
min_resolution = 0.1

[[compound]]
name = "a"  # the analyte
rt_s = 30
"""
TABLE = """type,name,file,dilution,a (mM),vial
blank,water,blank.csv,,,A1
standard,low,low.csv,,1,A2
standard,middle,middle.csv,,2,A3
standard,high,high.csv,,4,A4
sample,well,well.csv,10,,A5
"""
AREAS = {"blank": 0, "low": 1, "middle": 2, "high": 4, "well": 3}
SET_FACTOR = [MethodChange(["compound", 0, "model"], "factor")]
RECORDING_METHOD = '[acquisition]\nduration_s = 12\n[[compound]]\nname = "a"\nrt_s = 6\n'


def write_run(path, area, seed=0):
    peaks = [TruePeak(30, 1, area), TruePeak(35, 1, 1)] if area else []
    return write_csv(path, peaks, duration_s=60, rate_hz=5, noise=2e-4, seed=seed)


@pytest.fixture
def directory(tmp_path):
    directory = tmp_path / "project"
    directory.mkdir()
    for seed, (name, area) in enumerate(AREAS.items()):
        write_run(directory / f"{name}.csv", area, seed)
    (directory / "method.toml").write_text(METHOD)
    (directory / "samples.csv").write_text(TABLE)
    return directory


def open_session(directory, standards=None, **options):
    return Session([directory], Options(**options), standards)


def get_result(session, file_name):
    number = session.runs.find_number(session.project.directory / file_name)
    with session.run(number) as editor:
        return session.get_results(number, editor)[0]


def get_amount(session, file_name="well.csv"):
    named_peaks = [peak for peak in get_result(session, file_name).peaks if peak.name]
    return named_peaks[0].amount if named_peaks else None


def get_summaries(session):
    session._last_request_s = 0
    session.refresh_summaries(Event())
    return {summary["name"]: summary for summary in session.list_summaries(0, 0)[1]}


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_page_list_and_export_equal_the_sequence_command(directory, elute_cli):
    for seed, (name, area) in enumerate({"check": 3, "closing": 2.1, "extra": 2}.items(), 10):
        write_run(directory / f"{name}.csv", area, seed)
    table = TABLE + "check,control,check.csv,,2,A6\nstandard,middle,closing.csv,,2,A7\n"
    (directory / "samples.csv").write_text(table)
    elute.edit(directory / "low.csv", {"kind": "split", "at_s": 27.5}, "a reason", who="A")
    process = elute_cli("sequence", directory, "--summary-only")
    assert process.returncode == 3
    amounts_text = (directory / "samples-results/amounts.csv").read_text("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(amounts_text)))
    expected = elute.run_sequence(directory / "samples.csv", directory / "method.toml", directory)
    session = open_session(directory)
    summaries = get_summaries(session)
    for number, (injection, row) in enumerate(zip(expected.injections, rows, strict=True)):
        expected_result = injection.with_checks
        with session.run(number) as editor:
            fields = views.serialize_run(editor, session.get_results(number, editor))
            # Edits address the peaks of the editor, so they must be the displayed ones.
            assert [(peak.area, peak.amount) for peak in editor.result.peaks] == [
                (peak.area, peak.amount) for peak in expected_result.peaks
            ]
        (outcome,) = session.analyze_runs([number])
        assert outcome.result.peaks == expected_result.peaks
        for peak, expected_peak in zip(
            fields["channels"][0]["peaks"], expected_result.peaks, strict=True
        ):
            assert peak.items() >= vars(expected_peak).items()
        assert fields["warnings"] == expected_result.warnings
        assert summaries[session.runs.format_name(number)]["passed"] == expected_result.passed
        if peak := injection.peak("a"):
            assert float(row["amount"]) == pytest.approx(peak.amount, rel=1e-5)
    exported = export_file(session, None, ExportOptions("amounts", "csv"))[1]
    assert exported == (directory / "samples-results/amounts.csv").read_bytes()
    well = get_result(session, "well.csv")
    assert well.together
    assert well.dilution == 10
    assert get_amount(session) == pytest.approx(30, rel=0.03)
    assert "check_failed" in summaries["well.csv"]["flags"]
    assert summaries["check.csv"]["passed"] is False
    assert summaries["blank.csv"]["passed"] is not False
    assert summaries["extra.csv"]["is_in_no_row"]
    assert get_amount(session, "extra.csv") == pytest.approx(2, rel=0.03)


def test_opening_writes_nothing_and_reopening_shows_every_change(directory):
    files = read_files(directory)
    session = open_session(directory)
    assert get_amount(session) == pytest.approx(30, rel=0.01)
    assert read_files(directory) == files
    project = session.project
    project.change_method(SET_FACTOR, project.revision)
    project.write_table(TABLE.replace(",10,", ",20,").encode(), project.revision)
    amount = get_amount(session)
    assert amount == pytest.approx(60, rel=0.01)
    assert (directory / "method.toml").read_text() == METHOD + 'model = "factor"\n'
    assert elute.load_calibration(directory / "calibration.json").compounds[0].curve.model == (
        "factor"
    )
    files = read_files(directory)
    assert get_amount(open_session(directory)) == amount
    assert read_files(directory) == files


def test_outside_changes_are_reloaded_and_never_overwritten(directory):
    session = open_session(directory)
    project = session.project
    revision = project.revision
    outside_files = {
        "samples.csv": TABLE.replace(",10,", ",5,"),
        "method.toml": METHOD + "# checked\n",
    }
    for name, text in outside_files.items():
        (directory / name).write_text(text)
    with pytest.raises(RevisionConflictError):
        project.write_table(TABLE.encode(), revision)
    with pytest.raises(RevisionConflictError):
        project.change_method(SET_FACTOR, revision)
    assert {name: (directory / name).read_text() for name in outside_files} == outside_files
    assert get_amount(session) == pytest.approx(15, rel=0.01)


def test_change_is_refused_only_if_its_own_file_is_newer(directory):
    project = open_session(directory).project
    revision = project.revision
    project.write_table(TABLE.replace("A5", "B5").encode(), revision)
    project.change_method(SET_FACTOR, revision)
    with pytest.raises(RevisionConflictError):
        project.change_method(METHOD, revision)


@pytest.mark.parametrize(
    ("name", "text"),
    [("method.toml", METHOD + "[[compund]]"), ("samples.csv", TABLE.replace(",10,", ",ten,"))],
)
def test_invalid_file_gives_its_error_and_no_amounts(directory, name, text):
    valid_text = (directory / name).read_text()
    (directory / name).write_text(text)
    session = open_session(directory)
    project = session.project
    assert name in project.describe_problem()
    assert get_amount(session) is None
    assert get_result(session, "blank.csv").passed is None
    with pytest.raises(InputError, match=name):
        list(session.analyze_runs([0]))
    if name == "method.toml":
        with pytest.raises(InputError, match=name):
            project.change_method(METHOD, project.revision)
    else:
        project.change_method([MethodChange(["compound", 0, "window_s"], 2)], project.revision)
    assert (directory / name).read_text() == text
    (directory / name).write_text(valid_text)
    assert get_amount(session) == pytest.approx(30, rel=0.01)
    assert project.describe_problem() == ""


def test_replaced_vanished_and_new_runs_are_followed(directory):
    session = open_session(directory)
    session.project.change_method(SET_FACTOR, 0)
    assert get_amount(session) == pytest.approx(30, rel=0.01)
    for name in ("low", "middle", "high"):
        write_run(directory / f"{name}.csv", 2 * AREAS[name])
    assert get_amount(session) == pytest.approx(15, rel=0.01)
    saved = elute.analyze(
        elute.read(directory / "well.csv"), calibration=directory / "calibration.json"
    )
    assert saved.peaks[0].amount == pytest.approx(1.5, rel=0.01)
    (directory / "low.csv").rename(directory / "moved.csv")
    summaries = get_summaries(session)
    assert summaries["low.csv"]["is_hidden"]
    assert "error" not in summaries["moved.csv"]
    assert "low.csv" in session.project.describe_problem()
    assert get_amount(session) is None
    (directory / "moved.csv").rename(directory / "low.csv")
    assert get_amount(session) == pytest.approx(15, rel=0.01)


def test_only_runs_with_changed_inputs_are_integrated_again(directory, monkeypatch):
    integrated_files = []
    integrate_channels = integration.integrate_channels

    def record_call(trace, context):
        integrated_files.append(os.path.basename(trace.file))  # noqa: PTH119
        return integrate_channels(trace, context)

    monkeypatch.setattr(integration, "integrate_channels", record_call)
    project = open_session(directory).project
    project.evaluate()
    integrated_files.clear()
    elute.edit(directory / "high.csv", {"kind": "split", "at_s": 28}, "a reason", who="A")
    project.evaluate()
    project.change_method(SET_FACTOR, project.revision)
    project.evaluate()
    project.write_table(TABLE.replace(",10,", ",20,").encode(), project.revision)
    write_run(directory / "well.csv", 2)
    cached = project.evaluate()[0]
    assert integrated_files == ["well.csv"]
    expected = elute.run_sequence(directory, None, directory)
    assert [injection.result.peaks for injection in cached.injections] == [
        injection.result.peaks for injection in expected.injections
    ]
    assert cached.calibrations[0].table == expected.calibrations[0].table


def test_renaming_detects_no_peaks_again_and_equals_a_new_session(directory, monkeypatch):
    session = open_session(directory)
    get_result(session, "well.csv")
    with monkeypatch.context() as patch:
        patch.delattr(automatic, "Proposer")
        rename = MethodChange(["compound", 0, "name"], "nitrate")
        session.project.change_method([rename], session.project.revision)
        peaks = get_result(session, "well.csv").peaks
    assert peaks[0].name == "nitrate"
    assert peaks[0].amount == pytest.approx(30, rel=0.01)
    assert peaks == get_result(open_session(directory), "well.csv").peaks


def test_run_of_large_table_is_shown_before_the_others_are_integrated(directory, monkeypatch):
    monkeypatch.setattr(evaluation, "_MAX_BLOCKING_ROWS", 2)
    monkeypatch.setattr(evaluation, "_LARGE_TABLE_TIMEOUT_S", 0)
    session = open_session(directory)
    result = get_result(session, "well.csv")
    assert result.peaks[0].area == pytest.approx(3, rel=0.01)
    assert result.peaks[0].amount is None
    session.project.evaluate()
    assert session.project.revision == 1
    assert get_amount(session) == pytest.approx(30, rel=0.01)


def test_method_and_table_may_have_other_names(directory, tmp_path):
    (directory / "method.toml").rename(directory / "assay.toml")
    (directory / "samples.csv").rename(directory / "sequence.csv")
    assert get_amount(open_session(directory)) == pytest.approx(30, rel=0.01)
    (directory / "assay.toml").write_text(METHOD + "rt = 3")
    assert "assay.toml" in open_session(directory).project.describe_problem()
    (directory / "assay.toml").write_text(METHOD)
    (directory / "sequence.csv").rename(directory / "monday.csv")
    method_path = tmp_path / "shared.toml"
    method_path.write_bytes(METHOD.replace("\n", "\r\n").encode())
    session = open_session(directory / "monday.csv", method=method_path)
    session.project.change_method(SET_FACTOR, 0)
    assert get_amount(session) == pytest.approx(30, rel=0.01)
    assert method_path.read_bytes().endswith(b'rt_s = 30\r\nmodel = "factor"\r\n')
    assert (directory / "assay.toml").read_text() == METHOD


def test_imported_standards_keep_their_saved_quadratic(directory):
    (directory / "samples.csv").unlink()
    levels = {"s1": 1, "s2": 2, "s3": 3, "s4": 4}
    for seed, (name, level) in enumerate((levels | {"well": 2.5}).items()):
        write_run(directory / f"{name}.csv", 3 * level - 0.25 * level**2, seed)
    standards = directory / "standards.csv"
    text = "file,compound,amount,unit\n"
    text += "".join(f"{name}.csv,a,{level},mM\n" for name, level in levels.items())
    standards.write_text(text)
    calibration = elute.calibrate(standards, directory / "method.toml", model="quadratic")
    elute.write_calibration(calibration, directory / "calibration.json")
    standards.write_text(text + "\n")  # as after saving it in a spreadsheet
    files = read_files(directory)
    expected = pytest.approx(2.5, rel=0.003)  # a line gives over 2.6
    assert get_amount(open_session(directory)) == expected
    session = open_session(directory, standards)
    assert get_amount(session) == expected
    assert read_files(directory) == files
    session.project.change_method([MethodChange(["name"], "assay")], 0)
    for reopened in (session, open_session(directory), open_session(directory, standards)):
        assert reopened.project.evaluate()[0].calibrations[0].compounds[0].curve.model == (
            "quadratic"
        )
    for path in (standards, directory / "calibration.json"):
        assert path.read_bytes() == files[path]
    assert (directory / "samples-calibration.json").exists()


def test_calibration_of_another_project_is_used_with_the_rows_dilution(directory, tmp_path):
    project = open_session(directory).project
    project.change_method(SET_FACTOR, 0)
    project.evaluate()
    other_directory = tmp_path / "next day"
    other_directory.mkdir()
    shutil.copy(directory / "well.csv", other_directory)
    (other_directory / "samples.csv").write_text("type,file,dilution\nsample,well.csv,2\n")
    session = open_session(other_directory, calibration=directory / "calibration.json")
    assert get_amount(session) == pytest.approx(6, rel=0.01)
    shutil.copy(directory / "calibration.json", other_directory)
    assert get_amount(open_session(other_directory)) == pytest.approx(6, rel=0.01)
    (injection,) = elute.run_sequence(other_directory, None, tmp_path).injections
    assert injection.peak("a").amount == get_amount(session)


def test_read_only_project_is_shown_and_refuses_changes(directory, monkeypatch):
    # The tests may run as root, which ignores permissions.
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    files = read_files(directory)
    session = open_session(directory)
    with pytest.raises(InputError, match="read-only"):
        session.project.change_method(SET_FACTOR, 0)
    assert session.project.method.text == METHOD
    assert session.project.list_notices()
    assert get_amount(session) == pytest.approx(30, rel=0.01)
    assert read_files(directory) == files


def record_table(session):
    recorder = Recorder(session, "sim", None)
    recorder.sequence(False, lambda *_: None)
    recorder._thread.join()
    assert recorder.fault == ""


def test_recorded_rows_keep_their_runs_and_dilution(tmp_path, monkeypatch):
    monkeypatch.setattr("elute.workflows.workbench.recording.SIMULATED_SPEED", 1e9)
    (tmp_path / "method.toml").write_text(RECORDING_METHOD + 'model = "factor"\n')
    (tmp_path / "samples.csv").write_text("type,name,dilution,a\nsample,well,10,15\n")
    session = open_session(tmp_path)
    project = session.project
    record_table(session)  # before there is any standard
    recorded_table = project.read_table()
    assert recorded_table.endswith(b"sample,well,10,15,samples-results/well.elute\n")
    project.write_table(recorded_table + b"standard,s,,1,\nstandard,s,,1,\n", project.revision)
    assert project.evaluate()[0] is None
    record_table(session)
    assert project.read_table().endswith(b"s.elute\nstandard,s,,1,samples-results/s~2.elute\n")
    run_name = "samples-results/well.elute"
    assert get_amount(session, run_name) == pytest.approx(15, rel=0.03)
    (outcome,) = session.analyze_runs([session.runs.find_number(tmp_path / run_name)])
    assert outcome.result.dilution == 10
    # A further replicate is pending: it does not reuse the run of an earlier row.
    table = project.read_table().replace(b",10,", b",20,") + b"standard,s,,1,\n"
    project.write_table(table, project.revision)
    assert get_amount(session, run_name) == pytest.approx(30, rel=0.03)
    result = elute.run_sequence(tmp_path, None, tmp_path)
    assert len(result.injections) == 3
    assert not result.passed
    alone = open_session(tmp_path / "samples-results", calibration=tmp_path / "calibration.json")
    assert get_amount(alone, "well.elute") == pytest.approx(15, rel=0.03)


def test_corrected_row_keeps_the_run_that_a_sequence_recorded(tmp_path):
    (tmp_path / "assay.toml").write_text(RECORDING_METHOD + 'model = "factor"\n')
    table_path = tmp_path / "monday.csv"
    table_path.write_text("type,name,dilution,a\nstandard,s,,1\nsample,well,10,15\n")
    elute.run_sequence(table_path, tmp_path / "assay.toml", tmp_path / "monday-results", port="sim")
    session = open_session(tmp_path)
    run_name = "monday-results/well.elute"
    assert get_amount(session, run_name) == pytest.approx(15, rel=0.03)
    editor = SampleTableEditor(session)
    change = CellsChange(kind="set_cells", cells=[(1, "dilution", "20")])
    editor.apply_change(change, editor.load_table().compute_hash())
    assert get_amount(session, run_name) == pytest.approx(30, rel=0.03)


def test_first_table_has_the_preparation_that_runs_were_recorded_with(tmp_path):
    (tmp_path / "m.toml").write_text(RECORDING_METHOD + "response_factor = 1\n")
    (tmp_path / "t.csv").write_text(
        "type,name,dilution,sample_weight (g),injection_volume_ul\n"
        "blank,water,,,\nsample,well A,10,2.5,20\n"
    )
    elute.run_sequence(tmp_path / "t.csv", tmp_path / "m.toml", tmp_path / "runs", port="sim")
    session = open_session(tmp_path / "runs")
    session.project.write_table(SampleTableEditor(session).load_table().editor.serialize(), 0)
    blank, sample = session.project.inputs.sequence.rows
    assert blank.kind == "blank"
    assert sample.name == "well A"
    assert sample.preparation == Preparation(10, 2.5, "g")
    assert sample.injection_volume_ul == 20
