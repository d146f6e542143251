"""The serial port: plain words from an owner, and checksummed lines from a host."""

import json
import select
import sys

from safepulse_device import lines
from safepulse_device.compat import const
from safepulse_device.errors import InputError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_BYTES_PER_PASS = const(512)  # a flood must not hold up control
_LONGEST_KEPT_BYTES = const(300)  # a longer reply is a report, and asking for it again changes nothing
_OWNER_VERBS = ("status", "setpoint", "mode", "optout", "skip")
_HELP = (
    "Type one of: status | setpoint 21.5 | mode off, cool or heat | optout on or off | skip on or off | help"
)


class Console:
    def __init__(self, act: "Callable[[str, str], object]") -> None:
        """`act(verb, rest)` returns a dict, a text or None, or raises InputError."""
        self._act = act
        self._input = sys.stdin.buffer
        self._poller = select.poll()
        self._poller.register(sys.stdin, select.POLLIN)
        self._byte = bytearray(1)
        self._line = bytearray(lines.MAX_REQUEST_BYTES)
        self._length = 0  # stops at the buffer's size, which marks a line that is too long
        self._request: tuple[int, str] | None = None
        self._reply = b""

    def _has_input(self, wait_ms: int) -> bool:
        for _ in self._poller.ipoll(wait_ms):
            return bool(self._input.readinto(self._byte))
        return False

    def poll(self, wait_ms: int) -> None:
        """Answer at most one line. The wait for input is the main loop's only pause."""
        for count in range(_BYTES_PER_PASS):
            if not self._has_input(0 if count else wait_ms):
                return
            byte = self._byte[0]
            is_typed = (self._line[0] if self._length else byte) != lines.REQUEST[0]
            if byte in b"\r\n":
                length, self._length = self._length, 0
                if 0 < length < len(self._line):
                    self._answer(bytes(self._line[:length]))
                    return
                if length and is_typed:
                    print("\nThat line is too long.")
            elif byte in b"\b\x7f" and is_typed:
                if 0 < self._length < len(self._line):
                    self._length -= 1
                    print("\b \b", end="")
            elif self._length < len(self._line):
                # A stand-in for any other byte: dropping it could turn a damaged number into a good one.
                self._line[self._length] = byte = byte if 32 <= byte < 127 else ord("?")
                self._length += 1
                if is_typed:
                    print(chr(byte), end="")

    def _answer(self, line: bytes) -> None:
        if not line.startswith(lines.REQUEST):
            print()
        if lines.REQUEST not in line:
            self._answer_owner(line.decode())
            return
        request = lines.decode(lines.REQUEST, line)
        if request is None:
            return
        if request != self._request:
            verb, _, rest = request[1].partition(" ")
            try:
                result = self._act(verb, rest)
                text = (
                    "ok"
                    if result is None
                    else "ok " + (result if isinstance(result, str) else json.dumps(result))
                )
            except InputError as error:
                text = f"error {error}"
            self._request, self._reply = request, lines.encode(lines.REPLY, request[0], text)
        print(self._reply.decode(), end="")
        if len(self._reply) > _LONGEST_KEPT_BYTES:
            self._request, self._reply = None, b""

    def _answer_owner(self, line: str) -> None:
        verb, _, rest = line.strip().lower().partition(" ")
        try:
            result = self._act(verb, rest) if verb in _OWNER_VERBS else _HELP
        except InputError as error:
            result = str(error)
        if isinstance(result, dict):
            for key in sorted(result):
                print(f"{key:20}", json.dumps(result[key]))
        else:
            print(result or "ok")
