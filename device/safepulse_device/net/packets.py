"""MQTT 3.1.1 packets, with no I/O. Section numbers are the OASIS standard's."""

import os
from binascii import hexlify

from safepulse_device.compat import const
from safepulse_device.errors import SafepulseError

# First bytes (2.2). The low four bits of a PUBLISH are its flags.
CONNACK = const(0x20)
PUBLISH = const(0x30)
SUBACK = const(0x90)
PINGRESP = const(0xD0)
RETAIN = const(0x01)
PINGREQ = b"\xc0\x00"
KEEP_ALIVE_S = const(60)

_CONNECT = const(0x10)
_SUBSCRIBE = const(0x82)
_QOS_BITS = const(0x06)
_CLEAN_SESSION = const(0x02)
_RETAINED_WILL = const(0x24)
_HAS_PASSWORD = const(0x40)
_HAS_USER = const(0x80)
_MORE = const(0x80)  # in a byte of the length (2.2.3)
_LAST_SHIFT = const(21)
_AT_KIND = const(-1)
_IN_BODY = const(-2)
_MALFORMED = "malformed packet"


def field(text: str) -> bytes:
    data = text.encode()
    return len(data).to_bytes(2, "big") + data


def packet(kind: int, body: bytes, payload: bytes = b"") -> bytes:
    head, length = [kind], len(body) + len(payload)
    while length >= _MORE:
        head.append(length % _MORE | _MORE)
        length //= _MORE
    return bytes(head + [length]) + body + payload


def retained(topic: str, text: str) -> bytes:
    return packet(PUBLISH | RETAIN, field(topic), text.encode())


def connect(user: str | None, password: str | None, client_id: str = "", will_topic: str = "") -> bytes:
    """An empty client id asks the broker to make one up (3.1.3.1). The will is a retained `offline`."""
    flags, fields = _CLEAN_SESSION, field(client_id)
    if will_topic:
        flags |= _RETAINED_WILL
        fields += field(will_topic) + field("offline")
    if user:
        flags |= _HAS_USER
        fields += field(user)
        if password:
            flags |= _HAS_PASSWORD
            fields += field(password)
    return packet(_CONNECT, b"\x00\x04MQTT\x04" + bytes((flags, 0, KEEP_ALIVE_S)) + fields)


def with_random_id(login: bytes) -> bytes:
    """A CONNECT whose empty client id is replaced by 22 characters; brokers must take up to 23 (3.1.3.1)."""
    body = login[login.index(b"\x00\x04MQTT") :]
    if body[11]:
        return login
    return packet(_CONNECT, body[:11] + b"\x16" + hexlify(os.urandom(11)) + body[12:])


def subscribe(topics: list[str]) -> bytes:
    """At QoS 0, so that the board never acknowledges a message."""
    return packet(_SUBSCRIBE, b"\x00\x01" + b"".join([field(topic) + b"\x00" for topic in topics]))


def split_publish(kind: int, body: memoryview) -> tuple[bytes, memoryview]:
    """The topic and the payload. A QoS above the one subscribed to breaks the protocol (3.8.4)."""
    if len(body) >= 2 and not kind & _QOS_BITS:
        end = 2 + (body[0] << 8 | body[1])
        if end <= len(body):
            return bytes(body[2:end]), body[end:]
    raise SafepulseError(_MALFORMED)


class Parser:
    """Splits a stream into packets, in one fixed buffer.

    Put bytes at the start of `space`, which is never empty, and tell `advance` how many. When it returns
    True, `kind` and `body` hold a packet until the next bytes are put. Longer packets are only counted.
    """

    def __init__(self, buffer_bytes: int) -> None:
        self._buffer = memoryview(bytearray(buffer_bytes))
        self._one, self._empty = self._buffer[:1], self._buffer[:0]
        self.body = self._empty
        self.kind = self.skipped = self._length = self._left = 0
        self.reset()

    def reset(self) -> None:
        self.space = self._one
        self._shift = _AT_KIND  # or _IN_BODY, or the place of the length's next seven bits

    def advance(self, count: int) -> bool:
        """`count` is from 1 to `len(space)`. After a SafepulseError, reset."""
        byte = self._one[0]
        if self._shift == _AT_KIND:
            self.kind = byte
            self._length = self._shift = 0
            return False
        if self._shift == _IN_BODY:
            self._left -= count
        else:
            self._length |= byte % _MORE << self._shift
            if byte & _MORE:
                if self._shift == _LAST_SHIFT:
                    raise SafepulseError(_MALFORMED)
                self._shift += 7
                return False
            self._left, self._shift = self._length, _IN_BODY
        fits = self._length <= len(self._buffer)
        if self._left:
            start = self._length - self._left if fits else 0
            self.space = self._buffer[start : start + self._left]
            return False
        self.reset()
        if fits:
            self.body = self._buffer[: self._length] if self._length else self._empty
        else:
            self.skipped += 1
        return fits
