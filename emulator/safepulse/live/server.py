"""Serves a page and its state, on loopback.

Any page open in the same browser can reach loopback. So the Host must be ours (against DNS rebinding), and no
other page may frame ours.
"""

import importlib.util
import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from safepulse_device.errors import SafepulseError

PAGES = Path(__file__).with_name("page")
_SCRIPT = "text/javascript; charset=utf-8"
_HEADERS = {
    # Plotly styles its charts inline.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
View = Callable[[], dict[str, Any]]


def _plotly_path(otherwise: str) -> Path:
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise SafepulseError(f"the dashboard needs the plotly package; install it, or {otherwise}")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


class Handler(BaseHTTPRequestHandler):
    """It only reads. A page that sends adds its own `do_POST`."""

    server: "Server"
    timeout = 10

    def log_message(self, *_: object) -> None:
        """The terminal is for the program's own log."""

    def _reply(self, status: HTTPStatus, body: bytes, kind: str) -> None:
        self.send_response(status)
        for name, value in {**_HEADERS, "Content-Type": kind, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def _json(self, status: HTTPStatus, /, **content: object) -> None:
        self._reply(status, json.dumps(content).encode(), "application/json")

    def _is_for_us(self) -> bool:
        # Any port: a tunnel may have moved it.
        return self.headers.get("Host", "").rsplit(":", 1)[0] in ("127.0.0.1", "localhost")

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if not self._is_for_us():
            self._json(HTTPStatus.FORBIDDEN, error="open this page as 127.0.0.1 or localhost")
        elif path == "/":
            self._reply(HTTPStatus.OK, self.server.page, "text/html; charset=utf-8")
        elif path == "/state":
            self._json(HTTPStatus.OK, **self.server.view())
        elif path in self.server.files:
            file, kind = self.server.files[path]
            self._reply(HTTPStatus.OK, file.read_bytes(), kind)
        else:
            self._json(HTTPStatus.NOT_FOUND, error="there is no such page")


class Server(ThreadingHTTPServer):
    """Port 0 takes a free one. Raises OSError if the port cannot be had."""

    handler = Handler
    to_go_without = "leave out the page"

    def __init__(self, port: int, page: bytes, script: str, view: View) -> None:
        self.page, self.view = page, view
        self.files = {
            f"/{script}": (PAGES / script, _SCRIPT),
            "/shared.js": (PAGES / "shared.js", _SCRIPT),
            "/dashboard.css": (PAGES / "dashboard.css", "text/css"),
            "/plotly.js": (_plotly_path(self.to_go_without), _SCRIPT),
        }
        super().__init__(("127.0.0.1", port), self.handler)

    def handle_error(self, *_: object) -> None:
        """A browser that hangs up in mid-reply is no reason for a traceback."""

    @contextmanager
    def running(self) -> Iterator[str]:
        """Yields the page's address."""
        with self:
            threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
            try:
                yield f"http://127.0.0.1:{self.server_port}/"
            finally:
                self.shutdown()
