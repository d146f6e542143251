"""Finds a host's IPv4 address (RFC 1035) without getaddrinfo, which blocks."""

import os

from safepulse_device.compat import const
from safepulse_device.errors import SafepulseError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from safepulse_device.net.station import Station, Steps

PORT = 53
_ONE_RECURSIVE_QUESTION = b"\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00"
_INTERNET_ADDRESS = b"\x00\x01\x00\x01"  # type A, class IN
_HEADER_BYTES = const(12)
_RECORD_BYTES = const(10)  # between a record's name and its data
_IS_REPLY = const(0x80)
_POINTER = const(0xC0)
_LONGEST_LABEL = const(63)


def query(host: str) -> bytes:
    name = b""
    for label in host.lower().encode().split(b"."):
        if not 1 <= len(label) <= _LONGEST_LABEL:
            raise SafepulseError("not a host name")
        name += bytes((len(label),)) + label
    return os.urandom(2) + _ONE_RECURSIVE_QUESTION + name + b"\x00" + _INTERNET_ADDRESS


def decode(request: bytes, reply: bytes) -> str | None:
    """The first address; "" if the server knows none; None if this is no reply to the request."""
    at = len(request)
    if reply[:2] != request[:2] or reply[_HEADER_BYTES:at] != request[_HEADER_BYTES:] or reply[2] < _IS_REPLY:
        return None
    try:
        for _ in range(reply[6] << 8 | reply[7]):
            while 0 < reply[at] < _POINTER:  # names are skipped, so a loop of pointers is harmless
                at += reply[at] + 1
            at += (2 if reply[at] else 1) + _RECORD_BYTES
            length = reply[at - 2] << 8 | reply[at - 1]
            if length == 4 and reply[at - _RECORD_BYTES : at].startswith(_INTERNET_ADDRESS):
                return ".".join([str(reply[at + place]) for place in range(4)])
            at += length
    except IndexError:
        return None
    return ""


def look_up(station: "Station", host: str) -> "Steps[str]":
    host = host.lower().rstrip(".")
    if host == "localhost":  # RFC 6761
        return "127.0.0.1"
    parts = host.split(".")
    if len(parts) == 4 and all(part.isdigit() and int(part) < 256 for part in parts):
        return ".".join([str(int(part)) for part in parts])
    ip = yield from station.ask(station.wlan.ifconfig()[3], PORT, query(host), decode)
    if not ip:
        raise SafepulseError("unknown host name")
    return ip
