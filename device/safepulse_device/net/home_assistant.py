"""A climate entity, an opt-out switch and a problem sensor, announced on the owner's own broker."""

import json
from binascii import crc32, hexlify

import machine

from safepulse_device.compat import const
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.net import packets
from safepulse_device.net.dns import look_up
from safepulse_device.net.mqtt import Client

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

    from safepulse_device.net.station import Station, Steps

_MESSAGE_BYTES = const(128)
_LOOK_EVERY_S = const(2)  # the sensor's period
_NEWS_MC = const(70)  # over a DS18B20's step, and so far under 0.1 °C that noise does not hide such a change
_SMALL_NEWS_EVERY_S = const(120)
_END_MOVED_S = const(60)
# One board cannot swamp its own broker. Giving up and pausing take under 15 s together.
_LONGEST_PAUSE_S = const(4)
_PING_EVERY_S = const(4)
_PATIENCE_S = const(9)
_SAME_BROKER = "ha_host is the operator's broker: use your own"


def _retained(topic: str, text: str) -> bytes:
    return packets.packet(packets.PUBLISH | packets.RETAIN, packets.field(topic) + text.encode())


def _is_private(ip: str) -> bool:
    first, second = [int(part) for part in ip.split(".")[:2]]
    return first in (10, 127) or (first, second) == (192, 168) or (first == 172 and 16 <= second < 32)


class HomeAssistant:
    def __init__(
        self, station: "Station", settings: "dict[str, Any]", owner: "Any", operator: Client | None
    ) -> None:
        self._station, self._settings, self._owner, self._operator = station, settings, owner, operator
        self._id = "safepulse" + hexlify(machine.unique_id()).decode()
        self._base = base = "safepulse-home/" + self._id
        self._refusal: str | None = None
        self._report_at_s = 0
        # With a fixed id the broker ends the old session first, so a late will cannot follow `online`.
        login = packets.connect(
            settings.get("ha_user"), settings.get("ha_password"), self._id, base + "/availability"
        )
        port = settings.get("ha_port") or 1_883
        self.client = Client(station, "home_assistant", settings["ha_host"], port, login, _MESSAGE_BYTES)
        self.client.ping_every_s = _PING_EVERY_S
        self.client.connect_wait_s = self.client.silence_s = _PATIENCE_S
        self._offer("setpoint", owner.set_setpoint)
        self._offer("mode", owner.set_mode)
        self._offer("optout", owner.set_opt_out)

    def _offer(self, name: str, setter: "Callable[[str], None]") -> None:
        def take(payload: memoryview) -> None:
            try:
                setter("".join([chr(byte) if byte < 128 else "?" for byte in payload]))
                self._refusal = None
            except InputError as error:
                self._refusal = str(error)
            self._report_at_s = 0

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
        connection, messages = client.run_at(ip), self._messages()
        try:
            while not (operator and operator.ip == ip):
                next(connection)
                if client.is_subscribed and not client.unsent:
                    client.unsent = next(messages)
                yield
        finally:
            connection.close()
        raise SafepulseError(_SAME_BROKER)

    def _messages(self) -> "Iterator[bytes]":
        """What one connection publishes; empty while there is nothing to say."""
        yield self._announce("climate", self._climate())
        yield self._flag("switch", "opted_out", {"name": "Opt out", "command_topic": "~/optout/set"})
        yield self._flag("binary_sensor", "problem", {"name": "Problem", "device_class": "problem"})
        sent_digest = None
        sent_s = sent_mc = sent_left_s = before_mc = self._report_at_s = 0
        while True:
            now_s = self._station.now_s
            if now_s >= self._report_at_s:
                self._report_at_s = now_s + _LOOK_EVERY_S
                message, now_mc, left_s, digest = self._state()
                moved_mc = min(abs(now_mc - sent_mc), abs(before_mc - sent_mc))  # noise seldom strays twice
                before_mc, age_s = now_mc, now_s - sent_s
                if (
                    digest != sent_digest
                    or moved_mc > (_NEWS_MC if age_s < _SMALL_NEWS_EVERY_S else 0)
                    or abs(left_s - max(0, sent_left_s - age_s)) > _END_MOVED_S
                ):
                    yield message
                    if sent_digest is None:  # only now, so that a stale state is never shown as available
                        yield _retained(self._base + "/availability", "online")
                    sent_digest, sent_s, sent_mc, sent_left_s = digest, now_s, now_mc, left_s
                message = b""  # lets the heap have it back
            yield b""

    def _flag(self, platform: str, key: str, config: "dict[str, Any]") -> bytes:
        config["state_topic"] = "~/state"
        config["value_template"] = "{{ 'ON' if value_json." + key + " else 'OFF' }}"
        return self._announce(platform, config)

    def _announce(self, platform: str, config: "dict[str, Any]") -> bytes:
        config["~"] = self._base
        config["unique_id"] = f"{self._id}-{platform}"
        config["availability_topic"] = "~/availability"
        config["device"] = {"identifiers": [self._id], "name": self._settings.get("ha_name") or "safepulse"}
        return _retained(f"homeassistant/{platform}/{self._id}/config", json.dumps(config))

    def _climate(self) -> "dict[str, Any]":
        least_c, most_c = self._owner.status()["setpoint_range_c"]
        config = {
            "name": None,
            "modes": ["off", self._settings["equipment"]],
            "mode_command_topic": "~/mode/set",
            "temperature_command_topic": "~/setpoint/set",
            "temperature_unit": "C",
            # From °F, the dial's end can come out as 0.9999999999999984.
            "temperature_command_template": "{{ value | round(3) }}",
            "temp_step": 0,  # a step is never converted to °F; with none, the dial picks one for its units
            "precision": 0.1,  # whole °F would round the dial's ends outside the board's range
            "min_temp": least_c,
            "max_temp": most_c,
            "json_attributes_topic": "~/state",
        }
        for subject, key in (
            ("current_temperature", "temperature_c"),
            ("temperature_state", "setpoint_c"),
            ("mode_state", "mode"),
            ("action", "action"),
        ):
            config[subject + "_topic"] = "~/state"
            config[subject + "_template"] = "{{ value_json." + key + " }}"
        return config

    def _state(self) -> tuple[bytes, int, int, int]:
        """The message, its temperature and its countdown, and a checksum of all else in it."""
        state = self._owner.status()
        if state["relay"]:
            state["action"] = self._settings["equipment"] + "ing"
        else:
            # "Idle" would say that the room needs nothing, and Home Assistant ignores an unknown action.
            state["action"] = "off" if state["mode"] == "off" or state["temperature_c"] is None else "idle"
        state["refusal"] = self._refusal
        message = _retained(self._base + "/state", json.dumps(state))
        now_c, left_s = state["temperature_c"], state.pop("event_ends_in_s")
        state["temperature_c"] = now_c is None
        return message, round((now_c or 0) * 1_000), left_s or 0, crc32(json.dumps(state).encode())
