"""The whole network, as the main loop sees it. docs/reference/firmware.md describes its behaviour."""

from safepulse_device import handover
from safepulse_device.compat import const
from safepulse_device.errors import SafepulseError
from safepulse_device.frame import command_topic, kept_topic
from safepulse_device.memory import forget
from safepulse_device.net import packets
from safepulse_device.net.mqtt import Client
from safepulse_device.net.sntp import Clock
from safepulse_device.net.station import Station

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from safepulse_device.net.home_assistant import HomeAssistant
    from safepulse_device.net.station import Steps

_MESSAGE_BYTES = const(640)  # a topic, and a payload of up to 600 bytes


class Uplink:
    def __init__(
        self, settings: "dict[str, Any]", on_frame: "Callable[[memoryview], object]", owner: "Any"
    ) -> None:
        """The view that `on_frame` gets is valid only during the call."""
        get = settings.get
        self._station = station = Station(get("wifi_ssid"), get("wifi_password"))
        self.wlan = station.wlan
        self._clock = Clock(station, get("ntp_host") or "", get("ntp_port") or 123)
        self._fleet: str = get("fleet") or "default"
        self._owner = owner
        self._told_unix_s: int | None = None  # the clock's start, as the owner last heard it
        self._operator: Client | None = None
        self._home: HomeAssistant | None = None
        self._tasks: list[list[Any]] = []  # a name, an attempt, and the generator that repeats it
        if get("ntp_host"):
            self._tasks.append(["time", self._clock.synchronise, None])
        if get("broker_host"):
            is_tls = get("broker_tls") is not False
            port = get("broker_port") or (8_883 if is_tls else 1_883)
            login = packets.connect(get("broker_user"), get("broker_password"))
            self._operator = client = Client(
                station, "broker", settings["broker_host"], port, login, _MESSAGE_BYTES
            )
            if is_tls:
                client.ca_file = get("broker_ca_file") or ""
            client.subscriptions.append((command_topic(self._fleet), on_frame, False))
            client.optional.append((kept_topic(self._fleet, "+"), self._on_kept, True))
            self._tasks.append(["broker", self._listen, None])
        if get("ha_host"):
            from safepulse_device.net.home_assistant import HomeAssistant as Entity

            self._home = Entity(station, self._clock, settings, owner, self._operator)
            self._tasks.append(["home_assistant", self._home.run, None])

    def _listen(self) -> "Steps[None]":
        while self._clock.start_unix_s is None:  # neither a certificate nor a frame can be judged yet
            yield
        if self._operator:
            key_topic = handover.topic(self._fleet, self._owner.key_id)
            self._operator.subscriptions[1:] = [(key_topic, self._on_handover, True)]
            yield from self._operator.run()

    def _on_kept(self, data: memoryview) -> None:
        self._owner.inbox.recall(data, self.unix_s())

    def _on_handover(self, data: memoryview) -> None:
        is_taken = self._owner.hand_over(data)
        forget("handover")
        if is_taken:
            raise SafepulseError("the operator has a new key")  # connects again, to that key's topic

    def poll(self) -> None:
        self._station.poll()
        for task in self._tasks:
            # Put back only after a clean step: a generator that has raised is finished, and is made anew.
            steps, task[2] = task[2] or self._station.keep_trying(task[0], task[1]), None
            next(steps)
            task[2] = steps
        if self._clock.start_unix_s != self._told_unix_s:
            self._told_unix_s = self._clock.start_unix_s
            self._owner.inbox.set_clock(self.unix_s())

    def close(self) -> None:
        for task in self._tasks:
            if task[2]:
                task[2].close()

    def unix_s(self) -> int | None:
        return self._clock.unix_s()

    def status(self) -> "dict[str, Any]":
        operator = self._operator
        return {
            "wifi": self._station.is_up,
            "unix_s": self.unix_s(),
            "broker": operator.is_subscribed if operator else None,
            "catches_up": operator.is_subscribed and not operator.lacks_optional if operator else None,
            "connections": operator.connections if operator else 0,
            "oversize": operator.parser.skipped if operator else 0,
            "home_assistant": self._home.client.is_subscribed if self._home else None,
            "errors": self._station.errors.copy(),
        }
