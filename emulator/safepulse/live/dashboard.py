"""The live fleet's dashboard. A command needs our Origin, and a token that only our page can read."""

import hmac
import json
import secrets
from collections.abc import Callable
from contextlib import AbstractContextManager
from html import escape
from http import HTTPStatus

from safepulse.live.server import PAGES, Handler, Server, View
from safepulse.results.protocol_words import PROTOCOLS
from safepulse.scenario.command import Command, keys_taken_by
from safepulse_device.command import PROTOCOL_NAMES
from safepulse_device.errors import InputError, SafepulseError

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


def _fill_page(page: bytes, token: str) -> bytes:
    options = "".join(
        f'<option value="{name}" data-keys="{" ".join(keys_taken_by(name))}" '
        f'data-about="{escape(PROTOCOLS[name][1])}">'
        f"{_LABELS.get(name, name)}</option>"
        for name in dict.fromkeys([*_LABELS, *PROTOCOL_NAMES])
    )
    return page.replace(b"{token}", token.encode()).replace(b"{protocols}", options.encode())


class _Handler(Handler):
    server: "_Server"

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


class _Server(Server):
    handler = _Handler
    to_go_without = "give --no-dashboard"

    def __init__(self, port: int, view: View, send: Callable[[Command], int] | None) -> None:
        self.send, self.token = send, secrets.token_urlsafe(24)
        page = _fill_page((PAGES / "index.html").read_bytes(), self.token)
        super().__init__(port, page, "dashboard.js", lambda: view() | {"can_send": send is not None})


def dashboard(port: int, view: View, send: Callable[[Command], int] | None) -> AbstractContextManager[str]:
    """Entering gives the page's address. Port 0 takes a free one."""
    try:
        return _Server(port, view, send).running()
    except OSError as error:
        raise SafepulseError(
            f"the dashboard cannot use port {port} ({error.strerror}); give another --port"
        ) from None
