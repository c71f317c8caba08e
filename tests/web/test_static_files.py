"""Static files of the dashboard and the workbench."""

import mimetypes
from importlib import resources
from urllib.parse import urljoin
from urllib.request import urlopen

import pytest

import elute
from support.browser import serve_in_thread
from support.sites_rig import format_site_method, store_cycles


@pytest.fixture(autouse=True)
def wrong_media_types():
    """Simulate a Windows registry that maps scripts and style sheets to text/plain."""
    for suffix in (".js", ".css"):
        mimetypes.add_type("text/plain", suffix)
    yield
    mimetypes.init()


def assert_serves_file(url, file_name, media_type):
    with urlopen(url) as response:
        assert response.read() == resources.read_binary("elute.web", "static", file_name)
        assert response.headers["Content-Type"] == f"{media_type}; charset=utf-8"
        assert response.headers["X-Content-Type-Options"] == "nosniff"
        assert response.headers["Cache-Control"] == "no-store"


def test_dashboard_serves_static_files_with_correct_media_types(tmp_path):
    db = tmp_path / "site.db"
    store_cycles(db, format_site_method(), [[("a", 4, 1)]])
    with serve_in_thread(elute.serve, db, port=0) as url:
        assert_serves_file(urljoin(url, "/page.js"), "page.js", "text/javascript")
        assert_serves_file(urljoin(url, "/page.css"), "page.css", "text/css")
        assert_serves_file(urljoin(url, "/static/page.js"), "page.js", "text/javascript")


def test_workbench_serves_page_and_scripts_with_correct_media_types():
    with serve_in_thread(elute.open_workbench) as url:
        assert_serves_file(url, "workbench.html", "text/html")
        assert_serves_file(urljoin(url, "/static/api.js"), "api.js", "text/javascript")
