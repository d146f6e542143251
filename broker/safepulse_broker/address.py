"""Broker URLs. No message here quotes one, because a mistyped URL can hold a password in any part."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from safepulse_device.errors import InputError

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
PASSWORD_VARIABLE = "SAFEPULSE_BROKER_PASSWORD"  # other users of a machine can read a command line
MAX_URL_CHARACTERS = 8192  # keeps each part within MQTT's 65,535-byte strings


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    uses_tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_broker_url(url: str) -> BrokerAddress:
    if len(url) > MAX_URL_CHARACTERS or not url.strip().isprintable():
        raise _malformed(f"has control characters or more than {MAX_URL_CHARACTERS} characters")
    try:
        parts = urlsplit(url.strip())
        host = parts.hostname or ""
        host.encode("idna")
    except ValueError:
        raise _malformed("has a host that is no name or address") from None
    if parts.scheme not in DEFAULT_PORTS:
        raise _malformed("does not start with mqtt:// or mqtts://")
    if not host or " " in host:
        raise _malformed("has no valid host")
    if parts.path not in ("", "/") or parts.fragment:
        raise _malformed("has a path or a fragment (in a password, write / ? # as %2F %3F %23)")
    try:
        port = parts.port
    except ValueError:
        port = 0
    if port == 0:
        raise _malformed("has a port that is not from 1 to 65535 (an IPv6 host needs [brackets])")
    if parts.password is not None and not parts.username:
        raise _malformed("has a password but no user")
    uses_tls = parts.scheme == "mqtts"
    password = os.environ.get(PASSWORD_VARIABLE) if parts.password is None else unquote(parts.password)
    return BrokerAddress(
        host=host,
        port=port or DEFAULT_PORTS[parts.scheme],
        uses_tls=uses_tls,
        username=unquote(parts.username) if parts.username else None,
        password=password if parts.username else None,
        ca_file=_ca_file(parts.query, uses_tls),
    )


def _ca_file(query: str, uses_tls: bool) -> Path | None:
    if not query:
        return None
    name, _, value = query.partition("=")
    if name != "ca" or not value or "&" in value or not unquote(value).isprintable():
        raise _malformed("has an option other than one ca=FILE")
    if not uses_tls:
        raise _malformed("names a CA, which needs mqtts://")
    return Path(unquote(value))


def _malformed(cause: str) -> InputError:
    return InputError(f"The broker URL {cause}.\nWrite mqtt[s]://[USER:PASSWORD@]HOST[:PORT][?ca=FILE].")
