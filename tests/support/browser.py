"""Chromium pages, background servers and plot coordinates for the browser tests."""

import queue
import shutil
import threading
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")
XSS_PAYLOAD = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=60_000)


@contextmanager
def run_in_thread(function, *arguments, **options):
    """Run `function` in a thread, and yield the event that is passed as its `stop`."""
    stop = threading.Event()
    thread = threading.Thread(target=function, args=arguments, kwargs=options | {"stop": stop})
    thread.start()
    try:
        yield stop
    finally:
        stop.set()
        thread.join()


@contextmanager
def serve_in_thread(function, *arguments, **options):
    """Run the server `function` in a thread, and yield its URL."""
    urls = queue.Queue()
    with run_in_thread(function, *arguments, on_ready=urls.put, **options):
        yield urls.get(timeout=60)


@contextmanager
def launch_chromium():
    if not CHROMIUM:
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@contextmanager
def open_checked_page(browser, **options):
    """Yield a page that fails the test on a script error, a dialog or a non-local request."""
    page = browser.new_page(**options)
    violations = []

    def check_request(request):
        if urlsplit(request.url).hostname not in ("127.0.0.1", None):
            violations.append(request.url)

    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: violations.append(error))
    page.on("dialog", lambda dialog: violations.append(dialog.message))
    page.on("request", check_request)
    yield page
    page.close()
    assert violations == []


def get_view_range(page, plot="#plots .viewer"):
    """Return the plot's visible range: start (s), end (s), minimum and maximum signal."""
    page.locator(f"{plot} .plot-root[data-sharp=true]").first.wait_for(state="attached")
    text = page.locator(f"{plot} .plot-root").first.get_attribute("data-view")
    return [float(number) for number in text.split(",")]


def locate_plot_point(page, time_s, value=None, plot="#plots .viewer"):
    """Return the page coordinates, in pixels, of `time_s` and `value` on the plot."""
    start_s, end_s, low, high = get_view_range(page, plot)
    box = page.locator(f"{plot} .plot-overlay").first.bounding_box()
    y_fraction = 0.3 if value is None else (high - value) / (high - low)
    x_fraction = (time_s - start_s) / (end_s - start_s)
    return box["x"] + x_fraction * box["width"], box["y"] + y_fraction * box["height"]


def drag_mouse(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=4)
    page.mouse.up()


def locate_centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
