"""A climate entity and an opt-out switch, announced by MQTT discovery on the owner's own broker."""

import json
from binascii import hexlify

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
_REPORT_EVERY_S = const(10)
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
        switch = {"name": "Opt out", "command_topic": "~/optout/set", "state_topic": "~/state"}
        switch["value_template"] = "{{ 'ON' if value_json.opted_out else 'OFF' }}"
        yield self._announce("switch", switch)
        reported, self._report_at_s = None, 0
        while True:
            if self._station.now_s >= self._report_at_s:
                self._report_at_s = self._station.now_s + _REPORT_EVERY_S
                state = self._state()
                if state != reported:
                    yield _retained(self._base + "/state", state)
                    if reported is None:  # only now, so that a stale state is never shown as available
                        yield _retained(self._base + "/availability", "online")
                    reported = state
            yield b""

    def _announce(self, platform: str, config: "dict[str, Any]") -> bytes:
        config["~"] = self._base
        config["unique_id"] = f"{self._id}-{platform}"
        config["availability_topic"] = "~/availability"
        config["device"] = {"identifiers": [self._id], "name": self._settings.get("ha_name") or "safepulse"}
        return _retained(f"homeassistant/{platform}/{self._id}/config", json.dumps(config))

    def _climate(self) -> "dict[str, Any]":
        setpoint_c = round(self._owner.status()["setpoint_c"])
        config = {
            "name": None,
            "modes": ["off", self._settings["equipment"]],
            "mode_command_topic": "~/mode/set",
            "temperature_command_topic": "~/setpoint/set",
            "temperature_unit": "C",
            "temp_step": 0.5,
            "min_temp": min(7, setpoint_c - 5),  # a room's range, widened for a freezer or a water heater
            "max_temp": max(35, setpoint_c + 5),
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

    def _state(self) -> str:
        state = self._owner.status()
        if state["relay"]:
            state["action"] = self._settings["equipment"] + "ing"
        else:
            state["action"] = "off" if state["mode"] == "off" else "idle"
        state["refusal"] = self._refusal
        return json.dumps(state)
