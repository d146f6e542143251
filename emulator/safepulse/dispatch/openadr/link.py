"""HTTP to a VTN. No error quotes a reply, because a server may echo a secret."""

import ssl
import time
from typing import Any

import httpx

from safepulse.dispatch.openadr import Account
from safepulse_device.errors import InputError, SafepulseError

_PATIENCE_S = 10
_LARGEST_REPLY_BYTES = 16_000_000


class StatusError(SafepulseError):
    def __init__(self, url: str, status: int) -> None:
        mend = "; check the account's name and its secret or certificate" * (status in (400, 401, 403))
        mend += "; check the URL" * (status == 404 or 300 <= status < 400)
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


class Link:
    def __init__(self, url: str, account: Account) -> None:
        if problem := url_problem(url) or ("?" in url and "must not have a ? part"):
            raise InputError(f"the VTN's URL {problem}")
        self.url = url.rstrip("/")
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
        body, deadline_s = bytearray(), time.monotonic() + 2 * _PATIENCE_S
        try:
            with self._client.stream(method, url, **options) as reply:
                if not reply.is_success:
                    raise StatusError(url, reply.status_code)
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
