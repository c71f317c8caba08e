"""Time the workbench in Chromium, on simulated runs. The memory measurement requires Linux.

python3 tools/dev.py python tools/bench_workbench.py

It includes the browser's work. tools/bench_features.py times the server's requests.
"""

import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from playwright.sync_api import Browser, Page, sync_playwright

from features.traces import write_trace
from features.workbench import write_runs

_RENDERED_PLOT = "#plots .plot-root[data-sharp=true]"
# Measures from the last input event to the first frame after `selector` matches.
_LATENCY_SCRIPT = """(selector) => {
  window.latencyMs = new Promise((resolve) => {
    let startMs = null;
    for (const kind of ["pointerup", "wheel"]) {
      addEventListener(kind, (event) => { startMs = event.timeStamp; },
                       {capture: true, once: true});
    }
    const poll = () => startMs && document.querySelector(selector)
      ? requestAnimationFrame(() => resolve(performance.now() - startMs))
      : requestAnimationFrame(poll);
    poll();
  });
}"""


class WorkbenchSession(NamedTuple):
    page: Page
    first_trace_s: float
    pid: int


@contextmanager
def open_workbench(browser: Browser, path: Path) -> Iterator[WorkbenchSession]:
    """Start `elute open` on `path`, and yield when the first trace is rendered."""
    page = browser.new_page(viewport={"width": 1400, "height": 900})
    page.set_default_timeout(300_000)
    command = [sys.executable, "-m", "elute", "open", str(path), "--no-browser"]
    start_s = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as server:
        try:
            assert server.stdout
            page.goto(server.stdout.readline())
            page.wait_for_function(f"() => document.querySelector('{_RENDERED_PLOT}')")
            yield WorkbenchSession(page, time.perf_counter() - start_s, server.pid)
        finally:
            page.close()
            server.terminate()


def measure_edit_latencies_ms(page: Page) -> list[float]:
    """Drag the end marker of ten peaks, and time each update of the peak table."""
    page.get_by_label("Editing as").fill("benchmark")
    page.get_by_label("Reason for your edits").fill("timing")
    latencies_ms = []
    for edit_count in range(1, 11):
        page.locator("#peaks tbody tr").nth(3 * edit_count).click()
        page.wait_for_timeout(600)
        box = page.locator("#close-up .limit.end").bounding_box()
        assert box
        page.mouse.move(box["x"] + 8, box["y"] + 30)
        page.mouse.down()
        page.mouse.move(box["x"] - 20, box["y"] + 30)
        page.evaluate(_LATENCY_SCRIPT, f'body[data-edits="{edit_count}"]')
        page.mouse.up()
        latencies_ms.append(page.evaluate("latencyMs"))
    return latencies_ms


def measure_zoom_latencies_ms(page: Page) -> list[float]:
    page.mouse.move(800, 300)
    latencies_ms = []
    for delta in [-100] * 3 + [-600] * 4 + [600] * 3:
        previous_view = page.locator(_RENDERED_PLOT).get_attribute("data-view")
        page.evaluate(_LATENCY_SCRIPT, f'{_RENDERED_PLOT}:not([data-view="{previous_view}"])')
        page.mouse.wheel(0, delta)
        latencies_ms.append(page.evaluate("latencyMs"))
        page.wait_for_timeout(200)
    return latencies_ms


def read_peak_memory_mb(pid: int) -> float:
    match = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(match[1]) / 1000 if match else float("nan")


def main() -> int:
    missed_targets = []

    def report_metric(label: str, values: list[float], target: float, unit: str) -> None:
        median = statistics.median(values)
        print(f"{label}: median {median:.3g} {unit}, max {max(values):.3g} (target {target:g})")
        if median > target:
            missed_targets.append(label)

    with tempfile.TemporaryDirectory() as directory_name, sync_playwright() as playwright:
        directory = Path(directory_name)
        os.environ["ELUTE_CACHE_DIR"] = str(directory / "cache")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        hour_path = write_trace(directory / "hour.csv")
        startup_times_s = []
        for repetition in range(3):
            with open_workbench(browser, hour_path) as session:
                startup_times_s.append(session.first_trace_s)
                edit_latencies_ms = (
                    measure_edit_latencies_ms(session.page) if repetition == 2 else []
                )
        report_metric("First trace, 1 h at 20 Hz", startup_times_s, 2, "s")
        report_metric("Edit, 60 peaks", edit_latencies_ms, 150, "ms")
        with open_workbench(browser, write_trace(directory / "long.csv", rate_hz=556)) as session:
            print(f"Open, 2 million points: {session.first_trace_s:.1f} s")
            session.page.wait_for_timeout(1000)
            report_metric(
                "Zoom to full resolution", measure_zoom_latencies_ms(session.page), 100, "ms"
            )
        batch_directory = directory / "batch"
        batch_directory.mkdir()
        write_runs(batch_directory, 1000)
        with open_workbench(browser, batch_directory) as session:
            report_metric(
                "First trace, 1,000 runs of 9,000 points",
                [session.first_trace_s],
                3,
                "s",
            )
            for _ in range(100):
                session.page.keyboard.press("ArrowDown")
                session.page.locator("body:not(.busy)").wait_for()
            report_metric(
                "Server memory after 100 runs", [read_peak_memory_mb(session.pid)], 500, "MB"
            )
            heap_mb = session.page.evaluate("performance.memory.totalJSHeapSize") / 1e6
            print(f"JavaScript heap: {heap_mb:.0f} MB")
    print(f"targets missed: {'; '.join(missed_targets)}" if missed_targets else "targets met")
    return 1 if missed_targets else 0


if __name__ == "__main__":
    sys.exit(main())
