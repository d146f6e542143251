"""HTTP to a VTN. No error quotes a reply, because a server may echo a secret."""

import ssl
import time
from collections.abc import Callable
from email.utils import parsedate_to_datetime
from typing import Any

import httpx

from safepulse.dispatch.openadr import Account
from safepulse.dispatch.openadr.values import moment_s
from safepulse_device.errors import InputError, SafepulseError

_PATIENCE_S = 10
_LARGEST_REPLY_BYTES = 16_000_000
_LONGEST_PAUSE_S = 3600  # or one wrong header would hide every cancellation


class StatusError(SafepulseError):
    def __init__(self, url: str, status: int, is_pausing: bool = False) -> None:
        mend = "; check the account's name and its secret or certificate" * (status in (400, 401, 403))
        mend += "; check the URL" * (status == 404 or 300 <= status < 400)
        mend += "; waiting as long as it asks" * is_pausing
        super().__init__(f"the VTN answered HTTP {status} at {url}{mend}")
        self.status = status


def is_loopback(url: str) -> bool:
    return httpx.URL(url).host in ("127.0.0.1", "::1", "localhost")


def url_problem(url: str) -> str | None:
    try:
        parts = httpx.URL(url)
    except httpx.InvalidURL:
        return "is not a URL"
    if parts.scheme not in ("http", "https") or not parts.host:
        return "must begin with https:// and a host"
    if parts.userinfo:
        return "must not hold a name or a password, which would be logged"
    if parts.scheme == "http" and not is_loopback(url):
        return "must use https, or anyone on the way could command the fleet; http is for 127.0.0.1"
    return None


def _pause_s(retry_after: str, now_unix_s: float) -> float:
    """The header is a number of seconds, or a date."""
    try:
        if retry_after.isdecimal():
            return min(int(retry_after), _LONGEST_PAUSE_S)
        return min((moment_s(parsedate_to_datetime(retry_after)) or 0) - now_unix_s, _LONGEST_PAUSE_S)
    except (ValueError, OverflowError):
        return 0


class Link:
    def __init__(self, url: str, account: Account, clock: Callable[[], float] = time.time) -> None:
        if problem := url_problem(url) or ("?" in url and "must not have a ? part"):
            raise InputError(f"the VTN's URL {problem}")
        self.url, self._clock = url.rstrip("/"), clock
        self._pauses: dict[bool, tuple[float, str, int]] = {}  # until when, and the reply that asked
        file, wanted = account.ca_file, "certificates"
        try:
            context = ssl.create_default_context(cafile=file)
            if account.certificate:
                file, wanted = account.certificate, "a certificate and its unencrypted key"
                context.load_cert_chain(file, password="")  # or OpenSSL would prompt for one
        except OSError as error:
            cause = "cannot be used" if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"{file}: {cause}; give a PEM file with {wanted}") from None
        self._client = httpx.Client(verify=context, timeout=_PATIENCE_S, trust_env=not is_loopback(url))

    def ask(self, method: str, url: str, **options: Any) -> bytes:
        # A VTN that has had enough of our reports must still be asked for events.
        is_report = url.endswith(("/reports", "/EiReport"))
        if (pause := self._pauses.get(is_report)) and 0 < pause[0] - self._clock() <= _LONGEST_PAUSE_S:
            raise StatusError(pause[1], pause[2], is_pausing=True)
        body, deadline_s = bytearray(), time.monotonic() + 2 * _PATIENCE_S
        try:
            with self._client.stream(method, url, **options) as reply:
                if not reply.is_success:
                    now_unix_s, status = self._clock(), reply.status_code
                    pause_s = _pause_s(reply.headers.get("Retry-After", ""), now_unix_s)
                    if is_pausing := pause_s > 0 and (status == 429 or status >= 500):
                        self._pauses[is_report] = now_unix_s + pause_s, url, status
                    raise StatusError(url, status, is_pausing)
                for chunk in reply.iter_bytes():
                    body += chunk
                    if len(body) > _LARGEST_REPLY_BYTES or time.monotonic() > deadline_s:
                        raise SafepulseError(f"the VTN's reply at {url} does not end")
        except httpx.HTTPError as error:
            cause = "it hung up or did not speak HTTP, as it may if it wants a certificate"
            if isinstance(error, httpx.ConnectError | httpx.TimeoutException):
                cause = str(error) or "timed out"
            raise SafepulseError(f"no answer from the VTN at {url}: {cause}") from None
        return bytes(body)

    def close(self) -> None:
        self._client.close()
