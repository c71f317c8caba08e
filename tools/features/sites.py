"""Sites, variable logs, and monitoring on the simulator."""

import os
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from queue import Queue
from shutil import which
from threading import Thread
from urllib.parse import urljoin
from urllib.request import urlopen

import numpy as np
from playwright.sync_api import sync_playwright

import elute
from elute.workflows.variables import VariableTable
from features.case import Action, Case
from features.site_builder import CYCLE_S, DAY_S, METHOD, START_S, build_site, build_trace

_DB = "site.db"
_METHOD_FILE = "site.toml"
_LOG = "log.csv"
_SITE_DAY_COUNT = 36.5  # a year at scale 10
_RUN_COUNT = 30
_LOG_ROW_COUNT = 10_000
_SIMULATED_CYCLE_COUNT = 3
_SIMULATOR_METHOD = """
[acquisition]
rate_hz = 10
duration_s = 20
[monitor]
cycle_s = 30
[[compound]]
name = "first"
rt_s = 7
[[compound]]
name = "second"
rt_s = 14
"""

type Work = list[str] | Action


def format_time(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def prepare_site(work: Work, directory: Path, scale: int) -> Work:
    build_site(directory / _DB, round(_SITE_DAY_COUNT * scale))
    return work


def write_new_method(directory: Path) -> None:
    (directory / _METHOD_FILE).write_text(METHOD.replace("factor = 1", "factor = 1.02"))


def prepare_reprocess_since(is_command: bool, directory: Path, scale: int) -> Work:
    """The last 11 cycles."""
    day_count = round(_SITE_DAY_COUNT * scale)
    build_site(directory / _DB, day_count)
    write_new_method(directory)
    since = format_time(START_S + day_count * DAY_S - 11 * CYCLE_S)
    if is_command:
        return ["reprocess", _DB, "--method", _METHOD_FILE, "--since", since]
    return partial(elute.reprocess, _DB, _METHOD_FILE, since=since)


def prepare_import(work: Work, directory: Path, scale: int) -> Work:
    (directory / _METHOD_FILE).write_text(METHOD)
    (directory / "runs").mkdir()
    for index in range(_RUN_COUNT * scale):
        trace = build_trace(index)
        path = directory / "runs" / f"{index}.csv"
        columns = np.c_[trace.time_s, trace.signal]
        np.savetxt(path, columns, "%.5f", ",", header="time_s,signal", comments="")
        time_s = START_S + CYCLE_S * index
        os.utime(path, (time_s, time_s))
    return work


def prepare_reprocess(work: Work, directory: Path, scale: int) -> Work:
    prepare_import(work, directory, scale)
    elute.import_runs("runs", _DB, _METHOD_FILE)
    write_new_method(directory)
    return work


def format_log_row(index: int) -> str:
    return f"{format_time(START_S + 60 * index)},{index % 30}.5,101.3,{index % 90}\n"


def prepare_log(work: Work, directory: Path, scale: int) -> Work:
    rows = map(format_log_row, range(_LOG_ROW_COUNT * scale))
    # Logs are cached by content, so this one must differ from that of the warm-up.
    (directory / _LOG).write_text(f"time,T,p,{directory.name}\n" + "".join(rows))
    trace = build_trace(0).with_provenance(injected=format_time(START_S + 3600))
    elute.export(trace, directory / "run.cdf", to="cdf")
    return work


def prepare_log_reload(directory: Path, scale: int) -> Work:
    """What a monitor does in each cycle, after the logger has appended a row."""
    prepare_log([], directory, scale)
    table = VariableTable(_LOG)
    with (directory / _LOG).open("a") as file:
        file.write(format_log_row(_LOG_ROW_COUNT * scale))
    return table.reload_file


def serve_site(directory: Path, scale: int) -> str:
    """Serve a site until this process exits, and return the URL of its trend page."""
    prepare_site([], directory, scale)
    urls = Queue[str]()
    options = {"port": 0, "on_ready": urls.put}
    Thread(target=elute.serve, args=[directory / _DB], kwargs=options, daemon=True).start()
    url = urls.get(timeout=60)
    urlopen(url).read()  # loads the modules and templates
    return url


def prepare_response(path: str, directory: Path, scale: int) -> Work:
    url = urljoin(serve_site(directory, scale), path)
    return lambda: urlopen(url).read()


def prepare_trend_page(directory: Path, scale: int) -> Work:
    url = serve_site(directory, scale)
    browser = sync_playwright().start().chromium.launch(executable_path=which("chromium"))
    return partial(browser.new_page().goto, url)


def prepare_simulator(function_name: str, is_command: bool, directory: Path, scale: int) -> Work:
    (directory / _METHOD_FILE).write_text(_SIMULATOR_METHOD)
    cycle_count = _SIMULATED_CYCLE_COUNT * scale
    deploy = partial(elute.deploy, _METHOD_FILE, port="sim", cycles=cycle_count)
    arguments = [function_name, _METHOD_FILE, "--port", "sim", "--cycles", str(cycle_count)]
    if function_name == "deploy":
        return arguments if is_command else deploy
    if function_name == "monitor":
        if is_command:
            return [*arguments, "--db", _DB]
        return partial(elute.monitor, _METHOD_FILE, _DB, port="sim", cycles=cycle_count)
    deploy()
    if is_command:
        return ["sync", "--port", "sim", "--db", _DB]
    return partial(elute.sync, _DB, port="sim")


def build_cases(
    name: str, prepare: Callable[[Work, Path, int], Work], command: str, action: Action
) -> list[Case]:
    return [
        Case(name, "command", partial(prepare, command.split())),
        Case(name, "Python", partial(prepare, action)),
    ]


CASES = [
    *build_cases(
        "import",
        prepare_import,
        f"import runs --db {_DB} --method {_METHOD_FILE}",
        lambda: elute.import_runs("runs", _DB, _METHOD_FILE),
    ),
    *build_cases(
        "reprocess",
        prepare_reprocess,
        f"reprocess {_DB} --method {_METHOD_FILE}",
        lambda: elute.reprocess(_DB, _METHOD_FILE),
    ),
    Case("reprocess --since", "command", partial(prepare_reprocess_since, True)),
    Case("reprocess --since", "Python", partial(prepare_reprocess_since, False)),
    *build_cases(
        "history --out",
        prepare_site,
        f"history {_DB} --out history.csv",
        lambda: elute.write_history(elute.history(_DB), "history.csv"),
    ),
    *build_cases(
        "history --out, JSON",
        prepare_site,
        f"history {_DB} --out history.json",
        lambda: elute.write_history(elute.history(_DB), "history.json"),
    ),
    Case(
        "wide table, .xlsx", "command", partial(prepare_site, ["history", _DB, "--out", "t.xlsx"])
    ),
    Case("site report, PDF", "command", partial(prepare_site, ["report", _DB, "--out", "r.pdf"])),
    Case(
        "site report --average",
        "command",
        partial(prepare_site, ["report", _DB, "--average", "1h"]),
    ),
    *build_cases(
        "wide table",
        prepare_site,
        f"history {_DB} --layout samples --out table.csv",
        lambda: elute.write_site_table(_DB, "table.csv"),
    ),
    *build_cases(
        "site report",
        prepare_site,
        f"report {_DB} --out site.html",
        lambda: elute.write_site_report(_DB, "site.html"),
    ),
    *build_cases(
        "invalidate",
        prepare_site,
        f"invalidate {_DB} --since 2025-01-01T10:00 --until 2025-01-01T16:00 --reason leak",
        lambda: elute.invalidate(_DB, "leak", since="2025-01-01T10:00", until="2025-01-01T16:00"),
    ),
    *(
        Case(f"dashboard, {path}", "page", partial(prepare_response, path))
        for path in ("/", "/alarms", "/fleet", "/cycle/2", "/download.csv")
    ),
    Case("trend page, in Chromium", "page", prepare_trend_page),
    *build_cases(
        "variable log",
        prepare_log,
        f"analyze run.cdf --variables {_LOG} --json",
        lambda: elute.analyze(elute.read("run.cdf"), variables=_LOG),
    ),
    Case("variable log, new row", "Python", prepare_log_reload),
    *(
        Case(name, interface, partial(prepare_simulator, name, interface == "command"))
        for name in ("monitor", "deploy", "sync")
        for interface in ("command", "Python")
    ),
]
