"""The workbench, through its HTTP API, and the commands that use the edit log."""

import hashlib
import json
from functools import partial
from pathlib import Path
from typing import Any

import elute
from features.case import Action, Case
from features.page_client import PageClient
from features.traces import get_rt_s, write_trace

_EDITS_PER_RUN = 5
_STANDARD_COUNT = 6


def create_project_directory(directory: Path) -> Path:
    (directory / "project").mkdir()
    return directory / "project"


def write_method(directory: Path, compound_count: int) -> None:
    sections = (
        f'[[compound]]\nname = "C{index}"\nrt_s = {get_rt_s(index) + 1}\nwindow_s = 10\n'
        for index in range(compound_count)
    )
    (directory / "method.toml").write_text("\n".join(["format = 2\n", *sections]))


def write_runs(directory: Path, run_count: int, peak_count: int = 20) -> list[Path]:
    """Write runs of about 450 points for each peak."""
    paths = [directory / f"run {index}.cdf" for index in range(run_count)]
    for seed, path in enumerate(paths):
        text_path = write_trace(directory.with_name("run.csv"), peak_count, 7.25, seed=seed)
        elute.export(elute.read(text_path), path, to="cdf")
    return paths


def write_table(directory: Path, compound_count: int, paths: list[Path]) -> None:
    """Write a table of 6 standards, which are simulated here, and the samples `paths`."""
    headings = [f"C{index} (mg/L)" for index in range(compound_count)]
    rows = [["type", "name", "file", *headings]]
    for amount in range(1, _STANDARD_COUNT + 1):
        name = f"standard {amount}"
        write_trace(directory / f"{name}.csv", compound_count, 10, amount=amount / 3, seed=amount)
        rows.append(["standard", name, f"{name}.csv", *[str(amount)] * compound_count])
    rows += [["sample", path.stem, path.name, *[""] * compound_count] for path in paths]
    (directory / "samples.csv").write_text("".join(",".join(row) + "\n" for row in rows))


def write_edited_run(directory: Path, entry_count: int) -> Path:
    """Write a run with 60 peaks, and a log of its one edit and those of many other runs."""
    path = write_trace(directory / "run.csv")
    elute.edit(path, {"kind": "remove", "at_s": get_rt_s(0) + 1}, reason="noise", who="A")
    (log_path,) = directory.glob("*.jsonl")
    fields = json.loads(log_path.read_text())
    with log_path.open("a") as log:
        for index in range(entry_count - 1):
            name = f"run {index // _EDITS_PER_RUN}.csv"
            sha256 = hashlib.sha256(name.encode()).hexdigest()
            fields |= {"file": name, "path": name, "sha256": sha256, "samples_sha256": sha256}
            fields |= {"previous": fields["hash"], "hash": ""}
            text = json.dumps(fields, sort_keys=True, separators=(",", ":"))
            fields["hash"] = hashlib.sha256(text.encode()).hexdigest()
            log.write(json.dumps(fields) + "\n")
    log_path.with_name(f".{log_path.name}.head").write_text(fields["hash"])
    return path


def prepare_page_edit(directory: Path, scale: int) -> Action:
    """One edit, with 2,500 log entries for each unit of `scale`."""
    directory = create_project_directory(directory)
    write_edited_run(directory, 2500 * scale)
    client = PageClient(directory)
    client.wait_for_summaries()
    run = client.send_request("runs/0")

    def remove_peak() -> Any:
        change = {"kind": "remove", "at_s": run["channels"][0]["peaks"][0]["rt_s"]}
        body = {"channel": 0, "change": change, "revision": run["revision"]}
        run.update(client.send_request("runs/0/edits", body | {"reason": "noise", "who": "A"}))
        return run

    remove_peak()
    return remove_peak


def prepare_edit_command(directory: Path, scale: int) -> list[str]:
    path = write_edited_run(directory, 2500 * scale)
    return ["edit", str(path), "--remove", str(get_rt_s(1) + 1), "--reason", "noise", "--who", "A"]


def prepare_audit_command(directory: Path, scale: int) -> list[str]:
    write_edited_run(directory, 2500 * scale)
    return ["audit", str(directory), "--json"]


def prepare_method_change(
    key_path: list[str | int], value: object, directory: Path, scale: int
) -> Action:
    """An hour at 20 Hz with 60 peaks, for each unit of `scale`."""
    directory = create_project_directory(directory)
    write_trace(directory / "run.csv", 60 * scale)
    write_method(directory, 20)
    client = PageClient(directory)
    client.wait_for_summaries()
    client.send_request("runs/0")
    return partial(client.change_method, key_path, value)


def prepare_calibrated_change(
    key_path: list[str | int], value: object, directory: Path, scale: int
) -> Action:
    """A calibration from 6 standards, with 20 compounds for each unit of `scale`."""
    directory = create_project_directory(directory)
    write_method(directory, 20 * scale)
    write_table(directory, 20 * scale, [])
    client = PageClient(directory)
    client.change_method(["compound", 0, "name"], "methane")
    client.wait_for_summaries()
    return partial(client.change_method, key_path, value)


def open_and_wait(directory: Path) -> list[dict[str, Any]]:
    client = PageClient(directory)
    summaries = client.wait_for_summaries()
    client.close()
    return summaries


def prepare_flags(is_reopened: bool, directory: Path, scale: int) -> Action:
    """100 runs for each unit of `scale`."""
    directory = create_project_directory(directory)
    write_runs(directory, 100 * scale)
    if is_reopened:
        open_and_wait(directory)
    return partial(open_and_wait, directory)


def prepare_table(directory: Path, scale: int) -> Action:
    """100 rows for each unit of `scale`."""
    directory = create_project_directory(directory)
    write_method(directory, 20)
    write_table(directory, 20, write_runs(directory, 100 * scale - _STANDARD_COUNT))
    return partial(open_and_wait, directory)


def open_table(directory: Path, row_count: int, compound_count: int) -> PageClient:
    """Return a client of a project with 6 standards and `row_count` samples, all evaluated."""
    directory = create_project_directory(directory)
    write_method(directory, compound_count)
    write_table(directory, compound_count, write_runs(directory, row_count, compound_count))
    client = PageClient(directory)
    client.wait_for_summaries()
    client.wait_for_results()
    return client


def prepare_cell_change(directory: Path, scale: int) -> Action:
    """100 rows of 3 compounds for each unit of `scale`, until all results are shown."""
    client = open_table(directory, 100 * scale - _STANDARD_COUNT, 3)

    def change_cell(text: str) -> Any:
        change = {"kind": "set_cells", "cells": [[10, "dilution", text]]}
        table_hash = client.send_request("samples")["table_hash"]
        client.send_request("samples", {"change": change, "table_hash": table_hash})
        return client.wait_for_results()

    change_cell("2")
    return partial(change_cell, "5")


def prepare_export(body: dict[str, str], directory: Path, scale: int) -> Action:
    """10 sample rows of 3 compounds for each unit of `scale`."""
    return partial(open_table(directory, 10 * scale, 3).download_data, "export", body)


def prepare_curves(directory: Path, scale: int) -> Action:
    """20 compounds for each unit of `scale`."""
    return partial(open_table(directory, 0, 20 * scale).send_request, "calibration")


def prepare_mdl(directory: Path, scale: int) -> Action:
    """7 spiked samples and 7 blanks, with 3 compounds for each unit of `scale`."""
    directory = create_project_directory(directory)
    compound_count = 3 * scale
    write_method(directory, compound_count)
    write_table(directory, compound_count, [])
    with (directory / "samples.csv").open("a") as table:
        for seed in range(10, 24):
            kind, name, amount = ("check", "MDL", 1) if seed % 2 else ("blank", "water", 0)
            path = directory / f"{name} {seed}.csv"
            write_trace(path, compound_count, 10, amount=amount / 3, seed=seed)
            cells = [kind, path.stem, path.name, *[str(amount or "")] * compound_count]
            table.write(",".join(cells) + "\n")
    client = PageClient(directory)
    client.wait_for_summaries()
    return partial(client.send_request, "mdl", {"spikes": "MDL", "blanks": ""})


def prepare_run_opening(directory: Path, scale: int) -> Action:
    """An hour at 20 Hz with 60 peaks, for each unit of `scale`. It is the second to be opened."""
    directory = create_project_directory(directory)
    write_trace(directory / "run 0.csv", 3)
    write_trace(directory / "run 1.csv", 60 * scale)
    client = PageClient(directory)
    client.wait_for_summaries()
    client.send_request("runs/0")
    return lambda: [client.send_request(path) for path in ("runs/1", "runs/1/trace")]


def prepare_zoom(directory: Path, scale: int) -> Action:
    """Half of a run of 200,000 points for each unit of `scale`."""
    directory = create_project_directory(directory)
    write_trace(directory / "run.csv", 60, 56 * scale)
    client = PageClient(directory)
    client.wait_for_summaries()
    client.send_request("runs/0/trace")
    return partial(client.send_request, "runs/0/trace?start=900&end=2700")


_METHOD_CHANGES: dict[str, tuple[list[str | int], object]] = {
    "min_area": (["integration", "min_area"], 100),
    "the baseline mode": (["integration", "baseline"], "valley"),
    "shoulders": (["integration", "shoulders"], False),
    "an event": (["integration", "event", -1], {"kind": "off", "start_s": 200, "end_s": 400}),
    "a compound's window": (["compound", 0, "window_s"], 8),
}
_CALIBRATED_CHANGES: dict[str, tuple[list[str | int], object]] = {
    "name": (["compound", 1, "name"], "ethane"),
    "reporting limit": (["compound", 1, "reporting_limit"], 2),
    "window": (["compound", 1, "window_s"], 8),
}
_EXPORTS = {
    "export of amounts": {"kind": "csv"},
    "export of a workbook": {"kind": "xlsx"},
    "HTML report": {"kind": "html"},
    "PDF report": {"kind": "pdf"},
    "certificates": {"kind": "pdf", "content": "certificates"},
}
CASES = [
    Case("opening a run", "page", prepare_run_opening),
    Case("zoom", "page", prepare_zoom),
    Case("edit, long log", "page", prepare_page_edit),
    Case("edit, long log", "command", prepare_edit_command),
    Case("audit", "command", prepare_audit_command),
    *(
        Case(f"change of {name}", "page", partial(prepare_method_change, *change))
        for name, change in _METHOD_CHANGES.items()
    ),
    *(
        Case(f"a calibrated compound's {name}", "page", partial(prepare_calibrated_change, *change))
        for name, change in _CALIBRATED_CHANGES.items()
    ),
    Case("flags of all runs", "page", partial(prepare_flags, False)),
    Case("flags of all runs, reopened", "page", partial(prepare_flags, True)),
    Case("results of a sample table", "page", prepare_table),
    Case("change of a table's cell", "page", prepare_cell_change),
    Case("calibration curves", "page", prepare_curves),
    Case("mdl", "page", prepare_mdl),
    *(Case(name, "page", partial(prepare_export, body)) for name, body in _EXPORTS.items()),
]
