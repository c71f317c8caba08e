"""The HTTP server (Starlette on uvicorn), with static files, security headers and a guard."""

import errno
import ipaddress
import mimetypes
import os
import socket
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from threading import Event, Thread
from typing import Any
from urllib.parse import urlsplit

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from elute.model.errors import InputError
from elute.model.internal_errors import log_internal_error
from elute.model.json_text import to_json
from elute.model.parameters import format_parameter

_RESPONSE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}
_STATIC_FILES = StaticFiles(packages=[("elute.web", "static")])
_SHUTDOWN_TIMEOUT_S = 2

# Returns an error response to reject the request, or None to allow it.
Guard = Callable[[Request], Response | None]


def is_loopback(host: str | None) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host or "").is_loopback
    return host == "localhost"


def build_json_response(value: Any, status: int = 200) -> Response:
    return Response(to_json(value, compact=True), status, media_type="application/json")


def build_static_route(path: str, file_name: str) -> Route:
    """Return a route that serves `file_name`, from the static directory, at the URL `path`."""

    async def serve_file(request: Request) -> Response:
        return await _STATIC_FILES.get_response(file_name, request.scope)

    return Route(path, serve_file)


def serve_routes(
    routes: Sequence[BaseRoute],
    guard: Guard,
    host: str,
    port: int,
    on_ready: Callable[[str], None],
    stop: Event,
) -> None:
    """Serve `routes` and /static on `host` and `port` until `stop` is set.

    `guard` is called before each request. `on_ready` is called with the server's URL.
    """
    # The Windows registry may map .js to text/plain, which browsers refuse to run as a module.
    for suffix, media_type in _MEDIA_TYPES.items():
        mimetypes.add_type(media_type, suffix)
    app = Starlette(
        routes=[Mount("/static", _STATIC_FILES), *routes],
        exception_handlers={Exception: _handle_internal_error},
    )
    config = uvicorn.Config(
        _wrap_with_guard(app, guard, is_loopback(host)),
        log_config=None,
        log_level="critical",
        access_log=False,
        lifespan="off",
        loop="asyncio",
        http="h11",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_SHUTDOWN_TIMEOUT_S,
    )
    server = uvicorn.Server(config)
    with closing(_open_listener(host, port)) as listener:
        url_host = (
            "localhost" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        )
        url = f"http://{url_host}:{listener.getsockname()[1]}/"
        # Outside the main thread, uvicorn installs no signal handlers: the caller gets Ctrl-C.
        thread = Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            on_ready(url)
            while thread.is_alive() and not stop.wait(0.2):
                pass
        finally:
            server.should_exit = True
            thread.join(2 * _SHUTDOWN_TIMEOUT_S)


def _handle_internal_error(request: Request, error: Exception) -> Response:
    log_internal_error(error, f"serving {request.url.path}")
    # The dashboard may be open to a network, so the details stay in the log.
    return PlainTextResponse("Internal error. The server's log has the traceback.", 500)


def _open_listener(host: str, port: int) -> socket.socket:
    if not host.strip():
        raise InputError(
            f"{format_parameter('host')} is empty. To listen on every network, specify 0.0.0.0."
        )
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    # asyncio sets TCP_NODELAY only if the socket's protocol is IPPROTO_TCP.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        if os.name != "nt":  # on Windows, SO_REUSEADDR lets two servers bind one port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
        listener.listen(128)
    except (OSError, OverflowError, UnicodeError, TypeError) as error:
        listener.close()
        is_port_in_use = getattr(error, "errno", None) == errno.EADDRINUSE
        cause = "the port is in use" if is_port_in_use else str(error)
        raise InputError(f"cannot serve on {host}, port {port}: {cause}. Choose another.") from None
    return listener


def _wrap_with_guard(app: ASGIApp, guard: Guard, is_local: bool) -> ASGIApp:
    """Wrap `app` to apply `guard`, add the response headers and, if `is_local`, check Host."""

    async def handle_request(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_RESPONSE_HEADERS)
            await send(message)

        # Prevents DNS rebinding: another site could resolve its host name to loopback.
        if is_local and not is_loopback(_parse_host_name(Headers(scope=scope))):
            error_response: Response | None = PlainTextResponse("Open this page as localhost.", 403)
        else:
            error_response = guard(Request(scope))
        await (error_response or app)(scope, receive, send_with_headers)

    return handle_request


def _parse_host_name(headers: Headers) -> str | None:
    with suppress(ValueError):
        return urlsplit(f"//{headers.get('host', 'localhost')}").hostname
    return None
