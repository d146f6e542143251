"""The host's end of the serial console: numbered, checksummed requests, sent again until answered."""

import json
import secrets
import time
from typing import Any, Self

from serial import SerialTimeoutException

from safepulse_device import lines
from safepulse_device.errors import InputError, SafepulseError
from safepulse_hardware.ports import close_port, drop_unsent, open_port

PATIENCE_S = 5.0  # opening the port may reset the board, which then has to boot
_RESEND_AFTER_S = 0.3
_LONGEST_REPLY_BYTES = 4096


class NoReply(SafepulseError):
    """The port is open, but no thermostat answers."""


class Refusal(SafepulseError):
    """The board understood a request and turned it down."""

    def __init__(self, port: str, reason: str) -> None:
        super().__init__(f"{port}: the board says: {reason}")
        self.reason = reason


class Link:
    """Holds the port exclusively. For one thread at a time. Every failure is a SafepulseError."""

    def __init__(self, port: str, patience_s: float = PATIENCE_S) -> None:
        self.port = port
        self.resends = 0
        self._patience_s = patience_s
        self._serial = open_port(port)
        self._unread = b""
        # Random, or the board could take a new program's first request for a repeat of the last one's.
        self._number = secrets.randbelow(lines.NUMBERS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        close_port(self._serial)

    def hello(self) -> dict[str, Any]:
        hello = self.ask_json("hello")
        if hello.get("serial") != lines.VERSION:
            raise SafepulseError(f"{self.port}: the board's firmware is newer; upgrade safepulse")
        return hello

    def status(self) -> dict[str, Any]:
        return self.ask_json("status")

    def ask_json(self, request: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self.ask(request)))
        except (ValueError, TypeError):
            raise SafepulseError(f"{self.port}: the reply makes no sense; flash the board again") from None

    def ask(self, request: str) -> str:
        """The result that follows `ok`. Raises Refusal for an `error`, and NoReply."""
        self._number = (self._number + 1) % lines.NUMBERS
        printable = request.isascii() and request.isprintable()
        line = lines.encode(lines.REQUEST, self._number, request) if printable else b""
        if not 0 < len(line) <= lines.MAX_REQUEST_BYTES:
            raise InputError(f"{request[:40]!r} cannot be sent to a board: use a short line of plain ASCII")
        try:
            reply = self._exchange(line)
        except OSError:
            raise SafepulseError(f"{self.port}: the connection was lost; check the cable") from None
        verdict, _, result = reply.partition(" ")
        if verdict != "ok":
            raise Refusal(self.port, result)
        return result

    def _exchange(self, line: bytes) -> str:
        give_up_s = time.monotonic() + self._patience_s
        self._write(line)
        while (reply := self._read_reply(time.monotonic() + _RESEND_AFTER_S)) is None:
            if time.monotonic() > give_up_s:
                raise NoReply(
                    f"{self.port}: no thermostat answered in {self._patience_s:g} s; "
                    "check the port, press the board's reset button, or run `safepulse flash`"
                )
            self.resends += 1
            self._write(b"\n" + line)  # the newline ends whatever half line the board holds
        return reply

    def _write(self, data: bytes) -> None:
        try:
            self._serial.write(data)
        except SerialTimeoutException:  # a C3's or S3's own USB takes nothing until its firmware reads
            drop_unsent(self._serial)

    def _read_reply(self, until_s: float) -> str | None:
        while time.monotonic() < until_s:
            self._unread += self._serial.read(self._serial.in_waiting or 1)
            *whole, rest = self._unread.split(b"\n")
            self._unread = rest[-_LONGEST_REPLY_BYTES:]
            for line in whole:
                decoded = lines.decode(lines.REPLY, line)
                if decoded and decoded[0] == self._number:
                    return decoded[1]
        return None


def need_firmware_3(port: str, version: str, deed: str) -> None:
    """An older board would say only that it does not know the request."""
    if version.startswith(("1.", "2.")):
        raise SafepulseError(f"{port}: firmware {version} cannot {deed}; run `safepulse flash --upgrade`")
