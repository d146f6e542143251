"""The board's connection to its owner's own broker: its state out, and the owner's choices in."""

import json
from binascii import hexlify

import machine

from safepulse_device.compat import const
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.memory import forget
from safepulse_device.net import packets
from safepulse_device.net.dns import look_up
from safepulse_device.net.mqtt import Client
from safepulse_device.state import SENSOR_STEP_UC

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Iterator
    from typing import Any

    from safepulse_device.net.sntp import Clock
    from safepulse_device.net.station import Station, Steps

_MESSAGE_BYTES = const(128)
_LOOK_EVERY_S = const(2)  # the sensor's period
_NEWS_UC = const(65_000)  # with half a sensor's step: so far under 0.1 °C that noise cannot hide that
_SMALL_NEWS_EVERY_S = const(120)
# One board cannot swamp its own broker. With these times it is back within 15 s of that broker's restart.
_LONGEST_PAUSE_S = const(2)
_CONNECT_WAIT_S = const(9)
_PING_EVERY_S = const(3)
_DOUBT_AFTER_S = const(2)
_LONGEST_GRACE_S = const(12)
_SILENCE_S = const(40)  # a stall of 20 s, and TCP's next try after it
_SAME_BROKER = "ha_host is the operator's broker: use your own"


def _is_private(ip: str) -> bool:
    first, second = [int(part) for part in ip.split(".")[:2]]
    return first in (10, 127) or (first, second) == (192, 168) or (first == 172 and 16 <= second < 32)


class HomeAssistant:
    def __init__(
        self,
        station: "Station",
        clock: "Clock",
        settings: "dict[str, Any]",
        owner: "Any",
        operator: Client | None,
    ) -> None:
        self._station, self._settings, self._owner, self._operator = station, settings, owner, operator
        self._clock = clock
        self._id = "safepulse" + hexlify(machine.unique_id()).decode()
        self._base = base = "safepulse-home/" + self._id
        self._refusal: str | None = None
        self._look_at_s = 0
        # With a fixed id the broker ends the old session first, so a late will cannot follow `online`.
        login = packets.connect(
            settings.get("ha_user"), settings.get("ha_password"), self._id, base + "/availability"
        )
        port = settings.get("ha_port") or 1_883
        self.client = Client(station, "home_assistant", settings["ha_host"], port, login, _MESSAGE_BYTES)
        self.client.connect_wait_s, self.client.ping_every_s = _CONNECT_WAIT_S, _PING_EVERY_S
        self.client.silence_s, self.client.outlasts_wifi = _SILENCE_S, True
        self._offer("setpoint", owner.set_setpoint)
        self._offer("mode", owner.set_mode)
        self._offer("optout", owner.set_opt_out)
        self._offer("skip", owner.set_skip)
        self.client.optional.append(self.client.subscriptions.pop())  # an older access list may forbid it

    def _offer(self, name: str, setter: "Callable[[str], None]") -> None:
        def take(payload: memoryview) -> None:
            try:
                setter("".join([chr(byte) if byte < 128 else "?" for byte in payload]))
                self._refusal = None
            except InputError as error:
                self._refusal = str(error)
            self._look_at_s = 0

        self.client.subscriptions.append((f"{self._base}/{name}/set", take, False))

    def _own_broker(self) -> "Steps[str]":
        """The port is no evidence: one broker often listens on both 8883 and 1883."""
        operator, host = self._operator, self.client.host
        if operator and operator.host.lower().rstrip(".") == host.lower().rstrip("."):
            raise SafepulseError(_SAME_BROKER)
        ip = yield from look_up(self._station, host)
        if operator and not operator.ip:
            try:
                operator.ip = yield from look_up(self._station, operator.host)
            except (SafepulseError, OSError):
                if not _is_private(ip):  # a broker in the house still serves when the internet is down
                    raise SafepulseError("cannot tell ha_host from the operator's broker yet") from None
        return ip

    def run(self) -> "Steps[None]":
        return self._station.keep_trying("home_assistant", self._connect, _LONGEST_PAUSE_S)

    def _connect(self) -> "Steps[None]":
        client, operator = self.client, self._operator
        ip = yield from self._own_broker()
        connection, messages, doubt = client.run_at(ip), self._messages(), None
        try:
            while not (operator and operator.ip == ip):
                next(connection)
                if client.is_subscribed and not client.unsent:
                    client.unsent = next(messages)
                if client.pinged_s and self._station.now_s >= client.pinged_s + _DOUBT_AFTER_S:
                    doubt = doubt or self._doubt(ip, client.pinged_s)
                    if next(doubt):
                        return
                elif doubt:
                    doubt.close()
                    doubt = None
                yield
        finally:
            connection.close()
            if doubt:
                doubt.close()
        raise SafepulseError(_SAME_BROKER)

    def _doubt(self, ip: str, since_s: int) -> "Generator[bool | None]":
        """Yields True once the broker has forgotten the connection. In a mere stall, nothing gets through."""
        station, settings = self._station, self._settings
        login = packets.connect(settings.get("ha_user"), settings.get("ha_password"))
        second = Client(station, "", ip, self.client.port, login, 2)
        second.connect_wait_s = 0  # until the next second begins
        while not second.parser.kind:  # even a refusal shows that the broker is there
            again_s = station.now_s + 1
            try:
                yield from second.run_at(ip)
            except (SafepulseError, OSError):
                yield from station.wait(again_s - station.now_s)
        # TCP doubles its waits, so what a stall held up may take as long again.
        silent_s = station.now_s - since_s
        yield from station.wait(min(silent_s, _LONGEST_GRACE_S, _SILENCE_S - _PING_EVERY_S - 1 - silent_s))
        yield True

    def _announcement(self, number: int) -> bytes:
        """Empty after the last. Not in the generator, whose frame would keep the code alive."""
        from safepulse_device.net.discovery import announcement

        message = announcement(number, self._id, self._base, self._settings, self._owner.setpoint_range_c)
        if not message:
            forget("net.discovery")
        return message

    def _messages(self) -> "Iterator[bytes]":
        """What one connection publishes; empty while there is nothing to say."""
        owner, number = self._owner, 0
        while message := self._announcement(number):
            number += 1
            yield message
        yield b""  # a pass of its own for the first state, once the heap has that code's room back
        sent_digest, news_uc = None, _NEWS_UC + owner.state[SENSOR_STEP_UC] // 2
        sent_s = sent_uc = before_uc = self._look_at_s = 0
        while True:
            now_s = self._station.now_s
            if now_s >= self._look_at_s:
                self._look_at_s = now_s + _LOOK_EVERY_S
                digest, now_uc = owner.digest() ^ hash(self._refusal), owner.reading_uc * owner.has_reading
                moved_uc = abs((now_uc + before_uc) // 2 - sent_uc)  # the mean of two has less noise
                before_uc, least_uc = now_uc, news_uc if now_s - sent_s < _SMALL_NEWS_EVERY_S else 0
                if digest != sent_digest or moved_uc > least_uc:
                    yield self._state()
                    if sent_digest is None:  # only now, so that a stale state is never shown as available
                        yield packets.retained(self._base + "/availability", "online")
                    sent_digest, sent_s, sent_uc = digest, now_s, now_uc
            yield b""

    def _state(self) -> bytes:
        state, unix_s = self._owner.status(), self._clock.unix_s()
        if state["relay"]:
            state["action"] = state["serving"] + "ing"
        else:
            # "Idle" would say that the room needs nothing, and Home Assistant ignores an unknown action.
            state["action"] = "off" if state["mode"] == "off" or state["temperature_c"] is None else "idle"
        state["refusal"] = self._refusal
        # The broker retains this, and a countdown would go stale there.
        for name in ("next_event", "next_change"):
            in_s = state[name + "_in_s"]
            state[name + "_unix_s"] = None if in_s is None else unix_s and unix_s + in_s
        return packets.retained(self._base + "/state", json.dumps(state))
