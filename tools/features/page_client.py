"""A client that sends the requests of the workbench's page."""

import json
import multiprocessing
import os
import time
from functools import partial
from http.client import HTTPConnection
from pathlib import Path
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any
from urllib.parse import urlsplit

from elute.web.workbench.app import open_workbench

_POLL_INTERVAL_S = 0.25


class PageClient:
    """Serves the workbench for `directory` in a thread, and sends it the page's requests."""

    def __init__(self, directory: Path) -> None:
        os.environ["ELUTE_CACHE_DIR"] = str(directory.with_name("cache"))
        urls = SimpleQueue[str]()
        self._stop = Event()
        serve = partial(open_workbench, directory, on_ready=urls.put, stop=self._stop)
        self._thread = Thread(target=serve, daemon=True)
        self._thread.start()
        url = urlsplit(urls.get(timeout=120))
        self._host = url.netloc
        self._headers = {
            "x-elute-token": url.query.removeprefix("token="),
            "origin": f"http://{url.netloc}",
        }

    def send_request(self, path: str, body: object = None) -> Any:
        return json.loads(self.download_data(path, body))

    def download_data(self, path: str, body: object = None) -> bytes:
        connection = HTTPConnection(self._host)
        if body is None:
            connection.request("GET", f"/api/{path}", headers=self._headers)
        else:
            connection.request("POST", f"/api/{path}", json.dumps(body), self._headers)
        response = connection.getresponse()
        data = response.read()
        connection.close()
        if response.status != 200:
            raise RuntimeError(f"{path}: {data!r}")
        return data

    def wait_for_summaries(self) -> list[dict[str, Any]]:
        """Return the run list, once every run has its flags."""
        summaries: dict[int, dict[str, Any]] = {}
        version = 0
        while True:
            state = self.send_request(f"state?since={version}&known={len(summaries)}")
            if state["problem"]:
                raise RuntimeError(state["problem"])
            version = state["version"]
            summaries |= {summary["number"]: summary for summary in state["lines"]}
            if all("entries" in summary for summary in summaries.values()):
                return list(summaries.values())
            time.sleep(_POLL_INTERVAL_S)

    def change_method(self, key_path: list[str | int], value: object) -> Any:
        """Set one key of the method, and return the first run with its new results."""
        revision = self.send_request("method")["revision"]
        body = {"run": 0, "changes": [[key_path, value]], "revision": revision}
        self.send_request("method", body)
        return self.send_request("runs/0")

    def wait_for_results(self) -> Any:
        """Return the results of the sample table, once they are not pending."""
        while (results := self.send_request("samples/results")).get("is_pending"):
            time.sleep(_POLL_INTERVAL_S)
        return results

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        while multiprocessing.active_children():  # their CPU time counts once they have ended
            time.sleep(0.01)
