"""A bug keeps its traceback, and a long-running command keeps a log file."""

import logging
import re
import threading
import urllib.error
import urllib.request

import pytest

import elute
from elute.cli import logs
from elute.workflows.analysis.run import analyze_run
from support.browser import serve_in_thread
from support.chromatograms import TruePeak, write_csv

TRACEBACK = "Traceback (most recent call last)"
SITE_METHOD = '[acquisition]\nduration_s = 20\n[[compound]]\nname = "x"\nrt_s = 10\n'


def raise_injected_bug(*args, **kwargs):
    raise ZeroDivisionError("injected bug")


@pytest.fixture
def broken_analysis(monkeypatch):
    monkeypatch.setattr("elute.workflows.analysis.run.prepare_channel", raise_injected_bug)


@pytest.fixture
def run_path(tmp_path):
    write_csv(tmp_path / "run.csv", [TruePeak(30, 1, 5)], duration_s=60)
    return tmp_path / "run.csv"


@pytest.fixture
def method_path(tmp_path):
    (tmp_path / "site.toml").write_text(SITE_METHOD)
    return tmp_path / "site.toml"


def test_bug_in_analysis_prints_traceback_and_source_line(elute_cli, run_path, broken_analysis):
    process = elute_cli("analyze", run_path)
    assert process.returncode == 1
    assert "in raise_injected_bug" in process.stderr
    assert re.search(r"ZeroDivisionError.*elute/workflows/analysis/run\.py:\d+", process.stderr)


def test_bug_in_monitor_is_logged_and_monitor_continues(elute_cli, method_path, monkeypatch):
    target = "elute.monitoring.site.processor.analyze_run"

    def fail_once(*args):
        monkeypatch.setattr(target, analyze_run)
        raise_injected_bug()

    monkeypatch.setattr(target, fail_once)
    elute_cli("monitor", method_path, "--port", "sim", "--db", "site.db", "--cycles", 2)
    log_text = method_path.with_name("site.db.log").read_text("utf-8")
    assert "in raise_injected_bug" in log_text
    assert "cycle 2" in log_text
    cycles = list(elute.history("site.db", unfinished=True))
    assert cycles[-1]["status"] == "complete"
    assert re.search(r"elute/monitoring/site/\w+\.py:\d+", cycles[0]["warnings"][0])


def test_unhandled_bug_reaches_log_file(elute_cli, method_path, log_directory, monkeypatch):
    monkeypatch.setattr(elute, "run", raise_injected_bug)
    assert elute_cli("run", method_path, "--port", "sim").returncode == 1
    assert "in raise_injected_bug" in (log_directory / "run.log").read_text("utf-8")


def test_bug_in_background_thread_is_logged(capsys):
    with logs.log_to_stderr():
        thread = threading.Thread(target=raise_injected_bug)
        thread.start()
        thread.join()
    assert "in raise_injected_bug" in capsys.readouterr().err


def test_bug_in_dashboard_is_logged_but_not_served(method_path, monkeypatch, caplog):
    site_path = method_path.with_name("site.db")
    elute.monitor(method_path, site_path, port="sim", cycles=1)
    monkeypatch.setattr("starlette.staticfiles.StaticFiles.get_response", raise_injected_bug)
    with (
        serve_in_thread(elute.serve, site_path, port=0) as address,
        pytest.raises(urllib.error.HTTPError) as raised,
    ):
        urllib.request.urlopen(f"{address}page.js")
    with raised.value as response:
        assert response.status == 500
        assert b"injected bug" not in response.read()
    assert "in raise_injected_bug" in caplog.text


@pytest.mark.parametrize("command", ["analyze --verbose", "--verbose analyze"])
def test_verbose_adds_traceback_to_input_error(elute_cli, command):
    assert TRACEBACK not in elute_cli("analyze", "absent.csv").stderr
    process = elute_cli(*command.split(), "absent.csv")
    assert process.returncode == 2
    assert TRACEBACK in process.stderr


def test_worker_log_records_reach_parent(elute_cli, tmp_path, monkeypatch):
    monkeypatch.setattr("os.process_cpu_count", lambda: 2)
    for index in range(6):
        write_csv(tmp_path / f"{index}.csv", [TruePeak(30, 1, 5)], duration_s=60)
    stderr = elute_cli("analyze", ".", "--json", "--verbose").stderr
    assert re.findall(r"DEBUG.*Analysing (\d)\.csv", stderr) == list("012345")


def test_log_file_rotates_and_keeps_newest_records(tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "MAX_LOG_BYTES", 1000)
    with logs.log_to_stderr():
        logs.start_log_file(tmp_path / "a.log", "monitor")
        for index in range(500):
            logging.getLogger("elute.test").info("record %d", index)
    sizes = {path.name: path.stat().st_size for path in tmp_path.iterdir()}
    assert set(sizes) == {"a.log", "a.1.log", "a.2.log", "a.3.log", "a.4.log"}
    assert max(sizes.values()) <= 1000
    assert (tmp_path / "a.log").read_text().endswith("record 499\n")


def test_unwritable_log_directory_does_not_stop_run(elute_cli, method_path, monkeypatch):
    monkeypatch.setenv("ELUTE_LOG_DIR", str(method_path / "logs"))
    process = elute_cli("run", method_path, "--port", "sim", "--out", "a.elute")
    assert process.returncode == 0
    assert "cannot write the log file" in process.stderr
