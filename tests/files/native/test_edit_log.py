"""The stored log is of two Gaussians, with areas of 10 and 4 and a sigma of 2 s."""

from pathlib import Path

import pytest
from scipy.stats import norm

import elute
from elute.files.native import edit_log
from elute.files.native.edit_log import read_log

FIXTURE_DIRECTORY = Path(__file__).parent


def test_format_1_log_is_applied(tmp_path):
    run = tmp_path / "run.csv"
    run.write_bytes((FIXTURE_DIRECTORY / "edited-1.csv").read_bytes().replace(b"\r\n", b"\n"))
    result = elute.audit(run, edits=FIXTURE_DIRECTORY / "edits-1.jsonl")
    assert result.intact
    assert len(result.entries) == 7
    peaks = elute.analyze(elute.read(run), edits=FIXTURE_DIRECTORY / "edits-1.jsonl").peaks
    areas = [10 * norm.cdf(1), 10 * norm.sf(1), 4 * norm.cdf(1)]
    assert [peak.area for peak in peaks] == pytest.approx(areas, rel=0.01)
    assert peaks[2].name == "late"


def test_newer_log_format_is_not_applied(tmp_path):
    log = tmp_path / "later.jsonl"
    log.write_text(
        (FIXTURE_DIRECTORY / "edits-1.jsonl").read_text().replace('"format": 1', '"format": 3')
    )
    assert "format 3" in elute.audit(log).faults[0]


@pytest.fixture
def log_lines():
    return (FIXTURE_DIRECTORY / "edits-1.jsonl").read_bytes().splitlines(keepends=True)


def test_append_parses_only_new_lines(tmp_path, log_lines):
    path = tmp_path / "log.jsonl"
    path.write_bytes(b"".join(log_lines[:4]))
    earlier = read_log(path)
    path.write_bytes(b"".join(log_lines))
    log = read_log(path)
    assert log.faults == ()
    assert log.entries[3] is earlier.entries[3]
    assert len(log.find_entries([log.entries[0].sha256])) == 7
    assert len(earlier.find_entries([log.entries[0].sha256])) == 4


def test_alteration_of_a_parsed_line_is_detected_after_an_append(tmp_path, log_lines):
    path = tmp_path / "log.jsonl"
    path.write_bytes(b"".join(log_lines[:4]))
    assert read_log(path).faults == ()
    log_lines[1] = log_lines[1].replace(b'"when": "2', b'"when": "1')
    path.write_bytes(b"".join(log_lines))
    assert read_log(path).faults == ("line 2 has been changed",)


def test_growing_log_equals_a_log_that_is_read_once(tmp_path, log_lines):
    data = b"".join([*log_lines[:2], b"note\n", *log_lines[3:], b"note\n"])
    line_ends = [index + 1 for index, byte in enumerate(data) if byte == ord("\n")]
    growing_path = tmp_path / "growing.jsonl"
    for size in sorted({end - offset for end in line_ends for offset in (0, 1, 3)}):
        new_path = tmp_path / f"{size}.jsonl"
        new_path.write_bytes(data[:size])
        growing_path.write_bytes(data[:size])
        assert read_log(growing_path)._replace(path=new_path) == read_log(new_path)


def test_own_append_is_not_read_back_and_a_later_alteration_is_detected(
    tmp_path, log_lines, monkeypatch
):
    path = tmp_path / "log.jsonl"
    path.write_bytes(b"".join(log_lines))
    read_paths = []

    def record_read(path, *_):
        read_paths.append(path)
        return path.read_bytes()

    first_entry = read_log(path).entries[0]
    monkeypatch.setattr(edit_log, "read_bytes", record_read)
    entry = edit_log.append_entry(path, first_entry)
    assert read_log(path).entries[7:] == (entry,)
    assert path not in read_paths
    path.write_bytes(path.read_bytes().replace(b'"reason": "', b'"reason": "x', 1))
    assert read_log(path).faults == ("line 1 has been changed",)
