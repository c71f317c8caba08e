"""An edit is applied if, and only if, it is reported as applied."""

import errno
import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest

import elute
from elute.workflows.analysis.build import build_context
from elute.workflows.analysis.options import Options
from elute.workflows.run_editor import RunEditor
from support.chromatograms import TruePeak, write_csv

LOG = "elute-edits.jsonl"
OS_FUNCTIONS = ("open", "fstat", "lseek", "read", "write", "fsync", "ftruncate", "close")
PATH_METHODS = ("mkdir", "stat", "read_bytes", "write_text", "replace", "unlink")
ELUTE = [sys.executable, "-c", "from elute.cli import main; main()"]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs rlimits and /dev/full")


class FailingDisk:
    """Fails file operation number `failing_index`, and each later one if `is_persistent`."""

    def __init__(self, patch, failing_index, is_persistent, max_write_size):
        self.call_count = 0
        self.failing_index = failing_index
        self.is_persistent = is_persistent
        write = os.write
        patch.setattr(os, "write", lambda fd, data: write(fd, data[: max_write_size(len(data))]))
        for owner, names in ((os, OS_FUNCTIONS), (Path, PATH_METHODS)):
            for name in names:
                patch.setattr(owner, name, self.wrap_function(getattr(owner, name)))

    def wrap_function(self, function):
        def call(*arguments, **options):
            index = self.call_count
            self.call_count += 1
            if index == self.failing_index or (self.is_persistent and index > self.failing_index):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return function(*arguments, **options)

        return call


@pytest.fixture
def run(tmp_path):
    peaks = [TruePeak(30, 2, 10), TruePeak(70, 2, 4)]
    return write_csv(tmp_path / "run.csv", peaks, duration_s=100, rate_hz=2, noise=1e-4)


def split_peak(run, at_s):
    return elute.edit(run, {"kind": "split", "at_s": at_s}, "test reason")


def count_edits(run):
    assert elute.audit(run).intact
    return len(elute.analyze(elute.read(run)).edits)


@pytest.mark.parametrize("prior_edit_count", [0, 1])
@pytest.mark.parametrize("is_persistent", [False, True])
@pytest.mark.parametrize(
    "max_write_size",
    [lambda size: min(size, 500), lambda size: max(1, size - 1)],
    ids=["in parts", "all but the line ending"],
)
def test_reported_outcome_matches_the_log_when_any_operation_fails(
    run, prior_edit_count, is_persistent, max_write_size
):
    if prior_edit_count:
        split_peak(run, 72)
    saved_files = {path: path.read_bytes() for path in run.parent.glob(f"*{LOG}*")}
    outcomes = set()
    for failing_index in itertools.count():
        for path in run.parent.glob(f"*{LOG}*"):
            path.unlink()
        for path, data in saved_files.items():
            path.write_bytes(data)
        editor = RunEditor(build_context(Options()), run)
        with pytest.MonkeyPatch.context() as patch:
            disk = FailingDisk(patch, failing_index, is_persistent, max_write_size)
            try:
                editor.apply_edit(0, {"kind": "split", "at_s": 32}, "test reason")
                is_applied = True
            except elute.EluteError:
                is_applied = False
        outcomes.add(is_applied)
        expected_count = prior_edit_count + is_applied
        assert count_edits(run) == expected_count
        assert len(editor.result.edits) == expected_count
        split_peak(run, 28)
        assert count_edits(run) == expected_count + 1
        if disk.call_count <= failing_index:
            break
    assert outcomes == {False, True}


def test_unfinished_lines_do_not_accumulate(run):
    split_peak(run, 72)
    log = run.with_name(LOG)
    line = log.read_bytes()
    log.write_bytes(line + line[:100])
    split_peak(run, 32)
    assert len(log.read_bytes().splitlines()) == 2


@linux_only
def test_a_file_size_limit_leaves_the_log_unchanged(run):
    split_peak(run, 72)
    before = run.with_name(LOG).read_bytes()
    command = ["prlimit", f"--fsize={len(before) + 100}", *ELUTE, "edit", run]
    process = subprocess.run(
        [*command, "--reason", "test reason", "--split", "32"], capture_output=True, check=False
    )
    assert process.returncode == 2
    assert os.strerror(errno.EFBIG).encode() in process.stderr
    assert run.with_name(LOG).read_bytes() == before


@linux_only
def test_a_full_standard_output_does_not_report_an_applied_edit_as_failed(run):
    with Path("/dev/full").open("w") as full:
        command = [*ELUTE, "edit", run, "--reason", "test reason", "--split", "32", "--json"]
        assert subprocess.run(command, stdout=full, check=False).returncode == 0
    assert count_edits(run) == 1
