"""Starts the workbench. API requests must carry its access token."""

import secrets
from collections.abc import Callable, Sequence
from pathlib import Path
from threading import Event, Thread

from starlette.requests import Request
from starlette.responses import Response

from elute.files.access import PathLike, to_path_list
from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.model.method import MethodSource
from elute.model.parameters import format_parameter, use_parameter_formatter
from elute.web.server import Guard, build_json_response, build_static_route, serve_routes
from elute.web.workbench.api import WorkbenchApi
from elute.web.workbench.control_names import format_control
from elute.workflows.analysis.options import Options
from elute.workflows.workbench.session import Session
lazy from elute.processing.calibration.calibration import Calibration


@convert_arguments
def open_workbench(
    paths: Sequence[PathLike] | PathLike = (),
    method: MethodSource | None = None,
    *,
    calibration: Calibration | PathLike | None = None,
    standards: PathLike | None = None,
    channel: str | None = None,
    time_unit: str | None = None,
    flow_ml_min: float | None = None,
    variables: PathLike | None = None,
    edits: PathLike | None = None,
    port: str | None = None,
    board: PathLike | None = None,
    http_port: int = 0,
    on_ready: Callable[[str], None] = print,
    stop: Event | None = None,
) -> None:
    """Serve the workbench on this computer until `stop` is set. See docs/how-to/workbench.md.

    Args:
        paths: A project's directory, its sample table, or runs.
        method: A `Method`, dict or path, instead of the directory's.
        calibration: A `Calibration` or its path.
        standards: A table of standards to import, if the directory has no sample table.
        channel: As for `read`.
        time_unit: As for `read`.
        flow_ml_min: As for `read`.
        variables: As for `analyze`.
        edits: An edit log outside the data's directory.
        port: Enables recording: a serial port, `"auto"` or `"sim"`.
        board: With `port="sim"`, the board configuration to simulate.
        http_port: The TCP port; 0 selects a free one.
        on_ready: Called with the page's URL.
        stop: A `threading.Event`.
    """
    if calibration and standards:
        raise InputError(
            f"{format_parameter('standards')} and {format_parameter('calibration')} cannot be "
            "combined. Specify one."
        )
    options = Options(
        method=method,
        channel=channel,
        time_unit=time_unit,
        calibration=calibration,
        flow_ml_min=flow_ml_min,
        variables=variables,
        edits=edits or True,
    )
    session = Session(to_path_list(paths), options, Path(standards) if standards else None)
    api = WorkbenchApi(session, port, Path(board) if board else None)
    token = secrets.token_urlsafe(16)
    shutdown_event = Event()

    def update_summaries() -> None:
        with use_parameter_formatter(format_control):
            session.update_summaries(shutdown_event)

    summary_thread = Thread(target=update_summaries, daemon=True)

    def handle_ready(url: str) -> None:
        on_ready(f"{url}?token={token}")
        summary_thread.start()

    try:
        routes = [build_static_route("/", "workbench.html"), *api.build_routes()]
        serve_routes(
            routes,
            _build_guard(token, session),
            "127.0.0.1",
            http_port,
            handle_ready,
            stop or Event(),
        )
    finally:
        shutdown_event.set()
        session.project.close()
        if api.recorder:
            api.recorder.stop(wait=True)


def _build_guard(token: str, session: Session) -> Guard:
    """Return a guard that requires `token` and the server's origin, except to read static files."""

    def check_request(request: Request) -> Response | None:
        is_read_request = request.method in ("GET", "HEAD")
        headers = request.headers
        if is_read_request and not request.scope["path"].startswith("/api/"):
            return None
        if not secrets.compare_digest(headers.get("x-elute-token", "").encode(), token.encode()):
            return build_json_response(
                {"error": "the access token is missing. Open the full URL that was printed."},
                403,
            )
        server_origin = f"http://{headers.get('host')}"
        if headers.get("origin", server_origin if is_read_request else None) != server_origin:
            return build_json_response({"error": "cross-origin requests are not accepted."}, 403)
        # A page that shows another project has other run numbers.
        if headers.get("x-elute-project") not in (None, str(session.project_number)):
            return build_json_response(
                {"error": "another project was opened.", "is_other_project": True}, 409
            )
        return None

    return check_request
