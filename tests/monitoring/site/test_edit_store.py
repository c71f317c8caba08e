"""A site owns its edits. A split one sigma after the apex leaves 84.1% of a Gaussian."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import elute
from elute.instrument.connection import build_simulator
from elute.monitoring.site import migration
from support.chromatograms import TruePeak, simulate_signal, write_csv
from support.sites_rig import (
    format_compound,
    format_site_method,
    parse_site_method,
    run_site_monitor,
)

FIXTURES = Path(__file__).parents[2] / "files" / "native"
LOG = "elute-edits.jsonl"
PEAKS = [TruePeak(30, 2, 10), TruePeak(70, 2, 4)]
SPLIT = {"kind": "split", "at_s": 32}
METHOD_TEXT = format_compound("a", 30, "window_s = 1")
METHOD = parse_site_method(METHOD_TEXT)
AUTOMATIC = pytest.approx(10, rel=0.01)
EDITED = pytest.approx(10 * norm.cdf(1), rel=0.01)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "project/runs").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "project")
    return tmp_path / "project"


@pytest.fixture
def run():
    return write_run("runs/run.csv")


def write_run(path, seed=0):
    return write_csv(Path(path), PEAKS, duration_s=100, rate_hz=2, noise=1e-4, seed=seed)


def get_values(db="s.db"):
    return [value["value"] for line in elute.history(db) for value in line["values"]]


def reprocess_values(db="s.db", method=METHOD, **options):
    assert elute.reprocess(db, method, **options).failures == []
    return get_values(db)


def get_edit_codes():
    (line,) = elute.history("s.db")
    return [code for code in line["warning_codes"] if code.startswith("edit")]


def count_edits(db="s.db"):
    (line,) = elute.history(db)
    return [len(channel["edits"]) for channel in (line, *line.get("other_channels", ()))]


LOSSES = {
    "move": lambda: Path("runs").rename("archive"),
    "delete": lambda: shutil.rmtree("runs"),
    "delete the log": lambda: Path("runs", LOG).unlink(),
    "empty the log": lambda: Path("runs", LOG).write_text(""),
    "replace the run": lambda: write_run("runs/run.csv", seed=1),
}


@pytest.mark.parametrize("lose_source", LOSSES.values(), ids=LOSSES)
@pytest.mark.parametrize("is_edited_first", [False, True])
def test_edit_persists_after_source_is_lost(run, lose_source, is_edited_first):
    if is_edited_first:
        elute.edit(run, SPLIT, "why")
    elute.import_runs("runs", "s.db", METHOD)
    if not is_edited_first:
        elute.edit(run, SPLIT, "why")
        assert reprocess_values() == [EDITED]
    lose_source()
    assert reprocess_values() == [EDITED]
    assert get_edit_codes() == ["edited"]
    assert reprocess_values(edits=False) == [AUTOMATIC]
    assert reprocess_values(method=parse_site_method(METHOD_TEXT + "# changed")) == [EDITED]


def test_undo_persists_after_older_log_is_restored(run):
    elute.edit(run, SPLIT, "why")
    shutil.copytree("runs", "backup")
    elute.import_runs("runs", "s.db", METHOD)
    elute.edit(run, "undo", "why")
    assert reprocess_values() == [AUTOMATIC]
    shutil.rmtree("runs")
    assert reprocess_values() == [AUTOMATIC]
    Path("backup").rename("runs")
    assert reprocess_values() == [AUTOMATIC]


def test_unchanged_reprocessing_reuses_processing_id(run):
    elute.import_runs("runs", "s.db", METHOD)
    assert elute.reprocess("s.db", METHOD).processing == 1
    elute.edit(run, SPLIT, "why")
    assert [elute.reprocess("s.db", METHOD).processing for _ in range(2)] == [2, 2]


def test_later_edits_are_collected_from_any_directory_and_after_site_moves(
    run, project, tmp_path, monkeypatch
):
    elute.import_runs("runs", "s.db", METHOD)
    elute.edit(run, SPLIT, "why")
    monkeypatch.chdir(tmp_path)
    assert reprocess_values("project/s.db") == [EDITED]
    project.rename("moved")
    elute.edit("moved/runs/run.csv", "undo", "why")
    assert reprocess_values("moved/s.db") == [AUTOMATIC]
    Path("moved/s.db").rename("s.db")
    elute.edit("moved/runs/run.csv", "redo", "why")
    assert reprocess_values() == [EDITED]


@pytest.mark.parametrize("directory", ["archive", "archive/2026"])
def test_uncollected_edit_is_found_after_source_moves(run, directory):
    elute.import_runs("runs", "s.db", METHOD)
    elute.edit(run, SPLIT, "why")
    Path(directory).parent.mkdir(exist_ok=True)
    Path("runs").rename(directory)
    assert elute.reprocess("s.db", METHOD).warnings == []
    assert get_values() == [EDITED]


def test_moved_run_with_two_copies_warns(run):
    elute.import_runs("runs", "s.db", METHOD)
    elute.edit(run, SPLIT, "why")
    shutil.copytree(Path("runs").rename("first"), "second")
    assert len(elute.reprocess("s.db", METHOD).warnings) == 1
    assert get_values() == [AUTOMATIC]


def test_importing_a_moved_and_resaved_run_adds_its_edits_and_no_cycle(run):
    elute.import_runs("runs", "s.db", METHOD)
    moved = Path("runs").rename("archive") / "run.csv"
    moved.write_bytes(moved.read_text().replace("\n", "\r\n").encode())
    elute.edit(moved, SPLIT, "why")
    assert len(elute.reprocess("s.db", METHOD).warnings) == 1
    assert elute.import_runs("archive", "s.db", METHOD).repeated == 1
    assert elute.reprocess("s.db", METHOD).warnings == []
    assert get_values() == [EDITED]
    elute.edit(moved, "undo", "why")
    assert reprocess_values() == [AUTOMATIC]


def test_edits_from_explicit_log_persist_without_it(run):
    elute.edit(run, SPLIT, "why", edits="other.jsonl")
    elute.import_runs("runs", "s.db", METHOD, edits="other.jsonl")
    assert reprocess_values() == [EDITED]


def test_altered_entry_is_not_stored(run):
    elute.import_runs("runs", "s.db", METHOD)
    elute.edit(run, SPLIT, "why")
    log = Path("runs", LOG)
    original = log.read_text()
    log.write_text(original.replace('"at_s": 32', '"at_s": 33'))
    assert reprocess_values() == [AUTOMATIC]
    assert get_edit_codes() == ["edit_log"]
    log.write_text(original)
    assert reprocess_values() == [EDITED]


def test_edits_of_changed_source_warn_until_import(run):
    elute.import_runs("runs", "s.db", METHOD)
    elute.edit(write_run(run, seed=1), SPLIT, "why")
    assert [warning.code for warning in elute.reprocess("s.db", METHOD).warnings] == ["edit_misfit"]
    elute.import_runs("runs", "s.db", METHOD)
    assert elute.reprocess("s.db", METHOD).warnings == []
    assert get_values() == [AUTOMATIC, EDITED]


def test_each_channel_keeps_its_own_edits():
    time_s, first = simulate_signal(PEAKS, duration_s=100, noise=1e-4)
    points = np.column_stack([time_s, first, 2 * first])
    np.savetxt("runs/run.csv", points, "%.6f", ",", header="time_s,FID,TCD", comments="")
    elute.import_runs("runs", "s.db", METHOD, channel="all")
    elute.edit("runs/run.csv", SPLIT, "why", channel="TCD")
    elute.reprocess("s.db", METHOD)
    shutil.rmtree("runs")
    assert reprocess_values() == [AUTOMATIC, pytest.approx(20 * norm.cdf(1), rel=0.01)]


def test_edit_with_deleted_log_can_be_undone_in_export(run):
    elute.edit(run, SPLIT, "why")
    elute.import_runs("runs", "s.db", METHOD)
    shutil.rmtree("runs")
    for _ in range(2):
        elute.export_cycle("s.db", 1, "cycle.csv", overwrite=True)
    assert len(elute.audit("cycle.csv").entries) == 1
    assert elute.analyze(elute.read("cycle.csv")).peaks[0].area == EDITED
    assert reprocess_values() == [EDITED]
    assert count_edits() == [1]
    elute.edit("cycle.csv", "undo", "why")
    assert reprocess_values() == [AUTOMATIC]


def test_board_runs_keep_edits_after_channel_delay_changes():
    text = format_site_method('[[channel]]\nname = "uv"\n[[channel]]\nname = "cd"\ndelay_s = 0.5')
    method = parse_site_method(text)
    run_site_monitor(build_simulator(method, None), text, Path("monitor.db"), 1)
    elute.export_cycle("monitor.db", 1, "cycle.elute")
    shutil.copy("cycle.elute", "runs")
    elute.import_runs("runs", "s.db", method)
    elute.import_runs("runs", "one.db", method, channel="cd")
    at_s = elute.analyze(elute.read("cycle.elute", channel="cd")).peaks[0].rt_s
    for path in ("cycle.elute", "runs/cycle.elute"):
        elute.edit(path, {"kind": "remove", "at_s": at_s}, path, channel="cd")
    expected_counts = {"monitor.db": [0, 1], "s.db": [0, 1], "one.db": [1]}
    elute.reprocess("monitor.db", method)
    for path in Path().glob(f"*{LOG}*"):
        path.unlink()
    elute.reprocess("s.db", method)
    elute.reprocess("one.db", method)
    shutil.rmtree("runs")
    for db, expected in expected_counts.items():
        elute.reprocess(db, parse_site_method(text.replace("delay_s = 0.5", "delay_s = 0.6")))
        assert count_edits(db) == expected


@pytest.fixture
def format_1_site():
    with closing(sqlite3.connect("s.db")) as db:
        db.executescript((FIXTURES / "site_1_edited.sql").read_text(encoding="utf-8"))


@pytest.mark.usefixtures("format_1_site")
def test_format_1_site_recovers_its_edits_without_their_log():
    assert get_values() == [EDITED, AUTOMATIC, EDITED, AUTOMATIC]
    assert reprocess_values() == [EDITED, EDITED, AUTOMATIC, AUTOMATIC]
    assert [line["cycle"] for line in elute.history("s.db", processing=1)] == [1, 2, 3, 4]


@pytest.mark.usefixtures("format_1_site")
def test_format_1_site_finds_its_sources_from_another_directory(tmp_path, monkeypatch):
    elute.export_cycle("s.db", 4, "runs/plain.csv")
    elute.edit("runs/plain.csv", SPLIT, "why")
    monkeypatch.chdir(tmp_path)
    assert reprocess_values("project/s.db")[3] == EDITED
    assert elute.import_runs("project/runs", "project/s.db", METHOD).repeated == 1


@pytest.mark.usefixtures("format_1_site")
def test_interrupted_migration_leaves_the_site_in_format_1(monkeypatch):
    def raise_interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(migration, "_migrate_samples", raise_interrupt)
        with pytest.raises(KeyboardInterrupt):
            elute.reprocess("s.db", METHOD)
    with closing(sqlite3.connect("s.db")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)
    assert reprocess_values() == [EDITED, EDITED, AUTOMATIC, AUTOMATIC]
