"""What every network task shares: the Wi-Fi link, the uptime, sockets and the rule for trying again."""

import select
import socket
from random import randint
from time import ticks_add, ticks_diff, ticks_ms

import network

from safepulse_device.compat import const
from safepulse_device.errors import SafepulseError
from safepulse_device.memory import SHORTAGE, is_shortage

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator
    from typing import Any, TypeVar

    Answer = TypeVar("Answer")
    Steps = Generator[None, None, Answer]

_REJOIN_S = const(30)
_JOINS_PER_RESTART = const(3)
_RADIO_OFF_S = const(2)
_REPLY_WAIT_S = const(5)
_DATAGRAM_BYTES = const(512)
_FIRST_PAUSE_S = const(4)
_LONGEST_PAUSE_S = const(256)
_STABLE_S = const(120)  # longer than any time-out, so only an attempt that worked lasts so long


def address(ip: str, port: int) -> "Any":
    """Given digits, getaddrinfo asks nobody. Each port of MicroPython has its own form of address."""
    return socket.getaddrinfo(ip, port)[0][-1]


class Station:
    def __init__(self, ssid: str | None, password: str | None) -> None:
        self.now_s = 0
        self.is_up = False
        self.errors: dict[str, str] = {}  # by task, until it next succeeds
        self.wlan: Any = network.WLAN(network.STA_IF)
        self._login = (ssid, password)
        self._second_ms = ticks_ms()
        self._join_at_s = self._joins = 0

    def tick(self) -> int:
        whole_s = ticks_diff(ticks_ms(), self._second_ms) // 1_000
        self._second_ms = ticks_add(self._second_ms, whole_s * 1_000)
        self.now_s += whole_s
        return self.now_s

    def poll(self) -> None:
        now_s = self.tick()
        self.is_up = self.wlan.isconnected()
        if self.is_up:
            self._join_at_s = now_s + _REJOIN_S  # the driver's own reconnection comes first
            self._joins = 0
            self.errors.pop("wifi", None)
        elif self._login[0] and now_s >= self._join_at_s:
            if self._join_at_s and self.wlan.active():
                self.errors["wifi"] = f"cannot join (status {self.wlan.status()})"
            if self._joins == _JOINS_PER_RESTART:  # a driver can stay at "connecting" until it is stopped
                self._joins, self._join_at_s = 0, now_s + _RADIO_OFF_S
                self.wlan.active(False)
                return
            self._joins += 1
            self._join_at_s = now_s + _REJOIN_S
            self.wlan.active(True)
            self.wlan.disconnect()  # the ESP32 refuses to connect while it is still trying
            self.wlan.connect(self._login[0], self._login[1])

    def check(self, deadline_s: int) -> None:
        if not self.is_up:
            raise SafepulseError("Wi-Fi was lost")
        if self.now_s > deadline_s:
            raise SafepulseError("no answer")

    def wait(self, span_s: int) -> "Steps[None]":
        until_s = self.now_s + span_s
        while self.now_s < until_s:
            yield

    def keep_trying(
        self, name: str, attempt: "Callable[[], Steps[None]]", limit_s: int = _LONGEST_PAUSE_S
    ) -> "Steps[None]":
        """Pauses are random, and double, so that a fleet does not come back all at once."""
        longest_s, start_s = min(_FIRST_PAUSE_S, limit_s), 0
        while True:
            while not self.is_up or self.now_s < start_s:
                yield
            start_s = self.now_s
            try:
                yield from attempt()
                continue  # it has done its own waiting
            except (SafepulseError, OSError, ValueError) as error:  # ValueError: a refused certificate
                self.errors[name] = SHORTAGE if is_shortage(error) else str(error).strip()
            except MemoryError:
                self.errors[name] = SHORTAGE
                raise  # Python's own heap is short, so the whole network pauses
            if self.now_s - start_s > _STABLE_S:
                longest_s = min(_FIRST_PAUSE_S, limit_s)
            start_s = self.now_s + randint(max(1, longest_s // 4), longest_s)
            longest_s = min(2 * longest_s, limit_s)

    def ask(
        self, ip: str, port: int, request: bytes, decode: "Callable[[bytes, bytes], Answer | None]"
    ) -> "Steps[Answer]":
        """Send a datagram, and return the first reply of which `decode(request, reply)` makes something."""
        deadline_s = self.now_s + _REPLY_WAIT_S
        link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            link.setblocking(False)
            link.connect(address(ip, port))  # so that no other sender is heard
            link.write(request)
            poller = select.poll()
            poller.register(link, select.POLLIN)
            while True:
                yield
                self.check(deadline_s)
                for _ in poller.ipoll(0):
                    answer = decode(request, link.recv(_DATAGRAM_BYTES))  # readinto would join datagrams
                    if answer is not None:
                        return answer
        finally:
            link.close()
