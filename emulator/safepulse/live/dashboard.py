"""The dashboard's server, on loopback.

Any page open in the same browser can reach loopback. So the Host must be ours (against DNS rebinding), a
command needs our Origin and a token that only our page can read, and no other page may frame ours.
"""

import hmac
import importlib.util
import json
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from safepulse.scenario.command import Command, keys_taken_by
from safepulse_device.command import PROTOCOL_NAMES
from safepulse_device.errors import InputError, SafepulseError

_PAGE = Path(__file__).with_name("page")
_MAX_BODY_BYTES = 4096
_LABELS = {
    "sp3": "SP-3: a sharp pulse",
    "sp1": "SP-1: no net energy",
    "sp2": "SP-2: shift the band",
    "hybrid": "Hybrid: sharp, then level",
    "ramp": "Ramp: a shift with a deadline",
    "cancel": "Cancel",
    "naive-switch": "Naive switch (rings)",
    "naive-shift": "Naive shift (rings)",
}
_HEADERS = {
    # Plotly styles its charts inline.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _plotly_path() -> Path:
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise SafepulseError("the dashboard needs the plotly package; install it, or give --no-dashboard")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def _fill_page(page: bytes, token: str) -> bytes:
    options = "".join(
        f'<option value="{name}" data-keys="{" ".join(keys_taken_by(name))}">'
        f"{_LABELS.get(name, name)}</option>"
        for name in dict.fromkeys([*_LABELS, *PROTOCOL_NAMES])
    )
    return page.replace(b"{token}", token.encode()).replace(b"{protocols}", options.encode())


class _Server(ThreadingHTTPServer):
    def __init__(
        self, port: int, view: Callable[[], dict[str, Any]], send: Callable[[Command], int] | None
    ) -> None:
        self.view, self.send, self.token = view, send, secrets.token_urlsafe(24)
        self.files = {
            "/": (_PAGE / "index.html", "text/html; charset=utf-8"),
            "/dashboard.js": (_PAGE / "dashboard.js", "text/javascript; charset=utf-8"),
            "/dashboard.css": (_PAGE / "dashboard.css", "text/css"),
            "/plotly.js": (_plotly_path(), "text/javascript; charset=utf-8"),
        }
        super().__init__(("127.0.0.1", port), _Handler)

    def handle_error(self, *_: object) -> None:
        """A browser that hangs up in mid-reply is no reason for a traceback."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def log_message(self, *_: object) -> None:
        """The terminal is for the fleet's own log."""

    def _reply(self, status: HTTPStatus, body: bytes, kind: str) -> None:
        self.send_response(status)
        for name, value in {**_HEADERS, "Content-Type": kind, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def _json(self, status: HTTPStatus, **content: object) -> None:
        self._reply(status, json.dumps(content).encode(), "application/json")

    def _is_for_us(self) -> bool:
        # Any port: a tunnel may have moved it.
        return self.headers.get("Host", "").rsplit(":", 1)[0] in ("127.0.0.1", "localhost")

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if not self._is_for_us():
            self._json(HTTPStatus.FORBIDDEN, error="open this page as 127.0.0.1 or localhost")
        elif path == "/state":
            self._json(HTTPStatus.OK, **self.server.view(), can_send=self.server.send is not None)
        elif path in self.server.files:
            file, kind = self.server.files[path]
            body = file.read_bytes()
            self._reply(HTTPStatus.OK, _fill_page(body, self.server.token) if path == "/" else body, kind)
        else:
            self._json(HTTPStatus.NOT_FOUND, error="there is no such page")

    def _is_from_our_page(self) -> bool:
        return (
            self._is_for_us()
            and self.headers.get("Origin") == f"http://{self.headers['Host']}"
            and hmac.compare_digest(self.headers.get("X-Token", "").encode(), self.server.token.encode())
        )

    def _read_command(self) -> Command:
        try:
            length = int(self.headers.get("Content-Length", ""))
            keys = json.loads(self.rfile.read(length)) if 0 <= length <= _MAX_BODY_BYTES else None
        except (ValueError, RecursionError):
            keys = None
        if not isinstance(keys, dict):
            raise InputError(f"a command is a JSON object of at most {_MAX_BODY_BYTES} bytes")
        return Command.checked({**keys, "at": "0s"}, "Not sent")

    def do_POST(self) -> None:
        if self.path != "/send" or not self._is_from_our_page():
            self._json(HTTPStatus.FORBIDDEN, error="only the dashboard's own page may send; reload it")
        elif self.server.send is None:
            self._json(HTTPStatus.FORBIDDEN, error="this fleet has only the public key; start it with --key")
        else:
            try:
                command = self._read_command()
                self._json(HTTPStatus.OK, sent=command.describe(), sequence=self.server.send(command))
            except SafepulseError as error:
                status = HTTPStatus.BAD_REQUEST if isinstance(error, InputError) else HTTPStatus.BAD_GATEWAY
                self._json(status, error=str(error))


@contextmanager
def dashboard(
    port: int, view: Callable[[], dict[str, Any]], send: Callable[[Command], int] | None
) -> Iterator[str]:
    """Yields the page's address. Port 0 takes a free one."""
    try:
        server = _Server(port, view, send)
    except OSError as error:
        raise SafepulseError(
            f"the dashboard cannot use port {port} ({error.strerror}); give another --port"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()
