import gc
import io
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest
from hypothesis import settings

from elute.cli import main
from elute.workflows.process_setup import configure_process

configure_process()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=80, database=None)
settings.register_profile(
    "fuzz", derandomize=False, deadline=None, max_examples=2000, database=None
)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_collection_finish():
    """The simulated firmware collects garbage at each run, and need not look at our libraries."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI") and sys.platform == "linux":
        report.outcome = "failed"
        report.longrepr = f"No test may skip in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def log_directory(tmp_path_factory):
    """Keep the commands' log files out of the user's own log directory."""
    directory = tmp_path_factory.mktemp("logs")
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("ELUTE_LOG_DIR", str(directory))
        yield directory


@pytest.fixture(scope="session", autouse=True)
def cache_directory(tmp_path_factory):
    """Keep the workbench's summaries out of the user's own cache directory."""
    directory = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("ELUTE_CACHE_DIR", str(directory))
        yield directory


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the real instrument files are not in ../shared/data")
    return DATA


@pytest.fixture
def elute_cli(tmp_path, monkeypatch):
    """Runs the command in the test's own folder. To save imports, it is in this process."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["elute", *map(str, arguments)])
        out, errors = io.StringIO(), io.StringIO()
        with redirect_stdout(out), redirect_stderr(errors), pytest.raises(SystemExit) as ended:
            main()
        return subprocess.CompletedProcess(
            sys.argv, ended.value.code, out.getvalue(), errors.getvalue()
        )

    return call
