"""In a directory, a damaged run is an error, and only an unrelated file is skipped."""

import json
import random

import pytest
from playwright.sync_api import expect

import elute
from support.browser import launch_chromium, open_checked_page, serve_in_thread
from support.chromatograms import write_csv

RANDOM_BYTES = random.Random(0).randbytes(3000)
DAMAGED_RUNS = {
    "zeroed.elute": bytes(4096),
    "overwritten.CDF": RANDOM_BYTES,
    "overwritten.ch": RANDOM_BYTES,
    "zeroed.csv": bytes(4096),
    "header-only.arw": b'"SampleName"\t"Channel"\r',
}
UNRELATED_FILES = {"notes.txt": b"Changed the septum.\n", "logo.bmp": RANDOM_BYTES}


@pytest.fixture
def run_directory(tmp_path):
    directory = tmp_path / "runs"
    directory.mkdir()
    write_csv(directory / "good.csv")
    for name, data in (DAMAGED_RUNS | UNRELATED_FILES).items():
        (directory / name).write_bytes(data)
    (directory / "aborted.D").mkdir()
    return directory


def find_named_files(stderr, prefix, directory):
    lines = [line for line in stderr.splitlines() if line.startswith(prefix)]
    return {path.name for path in directory.iterdir() if any(path.name in line for line in lines)}


def test_analyze_reports_damaged_runs_and_skips_other_files(elute_cli, run_directory):
    process = elute_cli("analyze", "runs", "--json")
    assert process.returncode == 2
    assert len(json.loads(process.stdout)["peaks"]) == 3
    assert find_named_files(process.stderr, "error", run_directory) == {*DAMAGED_RUNS, "aborted.D"}
    assert find_named_files(process.stderr, "note", run_directory) == set(UNRELATED_FILES)


def test_workbench_lists_damaged_runs_and_names_other_files(run_directory):
    with (
        launch_chromium() as browser,
        serve_in_thread(elute.open_workbench, run_directory) as address,
        open_checked_page(browser) as page,
    ):
        page.goto(address)
        expect(page.locator("#skipped li")).to_have_text(sorted(UNRELATED_FILES))
        unreadable_names = page.locator("#runs li", has_text="unreadable").locator("b")
        expect(unreadable_names).to_have_text(sorted([*DAMAGED_RUNS, "aborted.D"], key=str.lower))
