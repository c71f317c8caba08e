"""Which edits apply to a file. A split one sigma after the apex leaves 84.1% of a Gaussian."""

import hashlib
import os
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import elute
from support.chromatograms import TruePeak, get_areas, simulate_signal, write_csv
from support.sites_rig import parse_site_method

FIXTURES = Path(__file__).parents[1] / "files" / "native"
LOG = "elute-edits.jsonl"
PEAKS = [TruePeak(30, 2, 10), TruePeak(70, 2, 4)]
SPLIT = {"kind": "split", "at_s": 32}
AUTOMATIC_AREAS = pytest.approx([10, 4], rel=0.01)
SPLIT_AREAS = pytest.approx([10 * norm.cdf(1), 10 * norm.sf(1), 4], rel=0.01)
FORMAT_1_AREAS = pytest.approx([10 * norm.cdf(1), 10 * norm.sf(1), 4 * norm.cdf(1)], rel=0.01)
RESAVES = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "semicolon": lambda text: text.replace(",", ";").encode(),
    "decimal comma": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "no final line ending": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def run(tmp_path):
    (tmp_path / "runs").mkdir()
    return write_csv(tmp_path / "runs/run.csv", PEAKS, duration_s=100, noise=1e-4)


@pytest.fixture
def format_1_run(tmp_path):
    shutil.copy(FIXTURES / "edits-1.jsonl", tmp_path / LOG)
    run = tmp_path / "edited-1.csv"
    run.write_bytes((FIXTURES / "edited-1.csv").read_text().encode())
    return run


def analyze_file(path, **read_options):
    return elute.analyze(elute.read(path, **read_options))


def get_codes(result):
    return [warning.code for warning in result.warnings]


def rewrite_numbers(path, header="time_s,signal", scale=(1, 1)):
    points = np.loadtxt(path, delimiter=",", skiprows=1)
    np.savetxt(path, points * scale, "%.15g", ",", header=header, comments="")


@pytest.mark.parametrize("resave", RESAVES.values(), ids=RESAVES)
def test_edits_survive_a_resave(run, resave):
    elute.edit(run, SPLIT, "why")
    run.write_bytes(resave(run.read_text()))
    assert get_areas(analyze_file(run)) == SPLIT_AREAS
    assert get_codes(analyze_file(run)) == ["edited"]
    assert len(elute.audit(run).entries) == 1
    assert get_areas(elute.edit(run, "undo", "why")) == AUTOMATIC_AREAS


def test_edits_survive_other_headings_number_formats_and_file_names(run):
    elute.edit(run, SPLIT, "why")
    rewrite_numbers(run, "Time (min),FID", scale=(1 / 60, 1 + 1e-14))
    assert get_areas(analyze_file(run.rename(run.with_name("other.txt")))) == SPLIT_AREAS


def test_key_is_the_documented_hash(tmp_path):
    run = write_csv(tmp_path / "run.csv", PEAKS, duration_s=100, noise=1e-6)
    assert "-0.000000" in run.read_text()
    values = [float(line.split(",")[1]) + 0.0 for line in run.read_text().splitlines()[1:]]
    (entry,) = elute.edit(run, SPLIT, "why").edits
    expected = hashlib.sha256(struct.pack(f"<{len(values)}f", *values)).hexdigest()
    assert entry["samples_sha256"] == expected
    assert entry["time_range_s"] == [0, 99.9]


def test_samples_are_not_hashed_without_a_log(run):
    assert "sha256" not in vars(analyze_file(run).trace.provenance.samples)


@pytest.mark.parametrize("is_directory_link", [False, True])
@pytest.mark.parametrize("is_edited_through_link", [False, True])
def test_link_and_its_target_share_edits(run, tmp_path, is_directory_link, is_edited_through_link):
    link = tmp_path / "links/run.csv"
    if is_directory_link:
        link.parent.symlink_to(run.parent, target_is_directory=True)
    else:
        link.parent.mkdir()
        link.symlink_to(run)
    first, second = (link, run) if is_edited_through_link else (run, link)
    elute.edit(first, SPLIT, "why")
    assert get_areas(analyze_file(second)) == SPLIT_AREAS
    elute.edit(second, "undo", "why")
    assert get_areas(analyze_file(first)) == AUTOMATIC_AREAS
    assert len(elute.audit(first).entries) == 2


def test_link_to_read_only_directory_is_logged_in_link_directory(run, tmp_path, monkeypatch):
    elute.edit(run, SPLIT, "why")
    (link := tmp_path / "link.csv").symlink_to(run)
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # root may write anywhere
    assert get_areas(elute.edit(link, "undo", "why")) == AUTOMATIC_AREAS
    assert get_areas(analyze_file(link)) == AUTOMATIC_AREAS
    assert len(elute.audit(tmp_path / LOG).entries) == 1


def test_format_1_log_in_link_directory_still_applies(format_1_run, tmp_path):
    (tmp_path / "raw").mkdir()
    format_1_run.symlink_to(format_1_run.rename(tmp_path / "raw/data.csv"))
    assert get_areas(analyze_file(format_1_run)) == FORMAT_1_AREAS
    elute.edit(format_1_run, "undo", "why")
    assert get_areas(analyze_file(format_1_run)) == SPLIT_AREAS


@pytest.mark.parametrize("resave", RESAVES.values(), ids=RESAVES)
def test_format_1_edits_survive_a_resave(format_1_run, resave):
    format_1_run.write_bytes(resave(format_1_run.read_text()))
    assert get_areas(analyze_file(format_1_run)) == FORMAT_1_AREAS
    assert len(elute.audit(format_1_run).entries) == 7


def test_format_1_edits_survive_new_line_endings_and_a_new_name(format_1_run):
    format_1_run.write_bytes(RESAVES["crlf"](format_1_run.read_text()))
    renamed = format_1_run.rename(format_1_run.with_name("other.csv"))
    assert get_areas(analyze_file(renamed)) == FORMAT_1_AREAS


def test_unmatched_format_1_edits_warn(format_1_run):
    rewrite_numbers(format_1_run)
    assert get_areas(analyze_file(format_1_run)) == AUTOMATIC_AREAS
    assert get_codes(analyze_file(format_1_run)) == ["edit_misfit"]


def test_log_of_both_formats_has_one_history_and_one_chain(format_1_run):
    assert get_areas(elute.edit(format_1_run, "undo", "why")) == SPLIT_AREAS
    rewrite_numbers(format_1_run)  # the new entry links the old ones to these samples
    assert get_areas(elute.edit(format_1_run, "redo", "why")) == FORMAT_1_AREAS
    audit = elute.audit(format_1_run)
    assert audit.intact
    assert [entry["format"] for entry in audit.entries] == [1] * 7 + [2] * 2
    assert audit.entries[7]["previous"] == audit.entries[6]["hash"]


def test_changed_samples_warn_until_edit_is_repeated(run, elute_cli):
    elute.edit(run, SPLIT, "why")
    write_csv(run, PEAKS, duration_s=100, noise=1e-4, seed=1)
    assert get_areas(analyze_file(run)) == AUTOMATIC_AREAS
    assert get_codes(analyze_file(run)) == ["edit_misfit"]
    assert [entry["applied"] for entry in elute.audit(run).entries] == [False]
    assert "warning" in elute_cli("audit", run).stderr
    assert "edit_misfit" in get_codes(elute.edit(run, {"kind": "split", "at_s": 72}, "why"))
    assert get_codes(elute.edit(run, SPLIT, "why")) == ["edited"]


def test_undone_edits_of_changed_samples_do_not_warn(run):
    elute.edit(run, SPLIT, "why")
    elute.edit(run, "undo", "why")
    write_csv(run, PEAKS, duration_s=100, noise=1e-4, seed=1)
    assert get_codes(analyze_file(run)) == []


def test_runs_of_one_name_can_share_a_log(run, tmp_path):
    other = write_csv(tmp_path / "run.csv", PEAKS, duration_s=100, noise=1e-4, seed=1)
    elute.edit(run, SPLIT, "why", edits=tmp_path / "shared.jsonl")
    assert get_codes(elute.analyze(elute.read(other), edits=tmp_path / "shared.jsonl")) == []


def test_edits_apply_only_on_original_time_axis(run):
    rewrite_numbers(run, "time,signal")
    elute.edit(run, SPLIT, "why", time_unit="s")
    run.write_bytes(RESAVES["crlf"](run.read_text()))
    assert get_areas(analyze_file(run, time_unit="s")) == SPLIT_AREAS
    assert len(elute.audit(run).entries) == 1
    in_minutes = analyze_file(run, time_unit="min")
    assert get_areas(in_minutes) == pytest.approx([600, 240], rel=0.01)
    assert get_codes(in_minutes) == ["edit_misfit"]


def test_channels_with_identical_values_have_separate_edits(tmp_path):
    time_s, signal = simulate_signal(PEAKS, duration_s=100, noise=1e-4)
    run = tmp_path / "run.csv"
    points = np.column_stack([time_s, signal, signal])
    np.savetxt(run, points, "%.6f", ",", header="time_s,FID,TCD", comments="")
    elute.edit(run, SPLIT, "why", channel="TCD")
    run.write_bytes(RESAVES["crlf"](run.read_text()))
    assert get_areas(analyze_file(run, channel="TCD")) == SPLIT_AREAS
    assert get_codes(analyze_file(run, channel="FID")) == []


def test_detector_conversion_does_not_change_the_key(run):
    method = parse_site_method('[[channel]]\nname = "UV"\ndetector.kind = "absorbance"')
    time_s, signal = simulate_signal(PEAKS, duration_s=100, noise=1e-4)
    points = np.column_stack([time_s, 1 - signal / 100])
    np.savetxt(run, points, "%.9f", ",", header="time_s,signal (V)", comments="")
    converted = elute.edit(run, SPLIT, "why", method=method)
    assert converted.signal_unit != "V"
    run.write_bytes(RESAVES["crlf"](run.read_text()))
    assert [-100 * area for area in get_areas(analyze_file(run))] == SPLIT_AREAS
