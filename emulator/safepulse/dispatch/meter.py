"""Numbers that arrive on an MQTT topic: a feeder's meter, or a regulation signal."""

import json
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from safepulse_broker.connection import KEEPALIVE_S, Connection
from safepulse_device.errors import InputError

_KILOWATTS_IN = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "gw": 1e6}
_MOST_BYTES = 65_536
_MOST_WAITING = 10_000
_MOST_TOPIC_BYTES = 1000


def check_topic(flag: str, topic: str) -> str:
    if not (topic and topic.isprintable() and len(topic.encode()) <= _MOST_TOPIC_BYTES) or {*"+#"} & {*topic}:
        raise InputError(
            f"{flag}: {topic!r} is not one topic; write it like feeder/default/power, with no + or #"
        )
    if topic.startswith("safepulse/"):
        raise InputError(
            f"{flag}: topics under safepulse/ are the thermostats'; use one like feeder/default/power"
        )
    return topic


def kilowatts_in(unit: str) -> float:
    if unit.lower() not in _KILOWATTS_IN:
        raise InputError(f"--meter-unit: must be W, kW, MW or GW, found {unit!r}")
    return _KILOWATTS_IN[unit.lower()]


def _pick(content: Any, field: str) -> Any:
    """Dots lead into objects and lists, and a name may hold dots of its own, as "1.7.0" does."""
    if isinstance(content, list):
        content = {str(index): each for index, each in enumerate(content)}
    if not isinstance(content, dict):
        return None
    if field in content:
        return content[field]
    inner = (
        _pick(each, field[len(name) + 1 :]) for name, each in content.items() if field.startswith(f"{name}.")
    )
    return next((found for found in inner if found is not None), None)


def read_number(payload: bytes, field: str | None) -> float:
    """Raises ValueError, whose message says what the payload is instead."""
    if len(payload) > _MOST_BYTES:
        raise ValueError("is too long")
    try:
        text = payload.decode("utf-8-sig")
        content = json.loads(text) if field or text.lstrip().startswith(("{", "[", '"')) else text
    except (ValueError, RecursionError):
        raise ValueError("is neither a number nor JSON") from None
    if field and (content := _pick(content, field)) is None:
        raise ValueError(f"has no value at {field!r}")
    if isinstance(content, dict | list):
        raise ValueError("holds several values, and no field names one of them")
    try:
        value = math.nan if isinstance(content, bool) else float(content)
    except (ValueError, OverflowError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError("is not a number")
    return value


@dataclass(frozen=True)
class Channel:
    """Where a number comes from."""

    name: str  # for the log: "meter" or "signal"
    topic: str
    field: str | None = None
    scale: float = 1.0
    delay_s: float = 0.0  # of the wall clock: how old a value is when it arrives
    largest: float = math.inf


class Feed(Connection):
    """Listens to one channel. Entering does not wait for the broker, which may be away."""

    def __init__(self, url: str, fleet: str, channel: Channel, say: Callable[[str], None]) -> None:
        super().__init__(url, fleet)
        self.channel, self._say = channel, say
        self.readings = self.ignored = 0
        self.newest: tuple[float, float] | None = None
        self._waiting: deque[tuple[float, float]] = deque(maxlen=_MOST_WAITING)
        self._said: set[str] = set()
        self._client.on_subscribe = self._on_subscribe
        self._client.on_message = self._on_message

    def __enter__(self) -> Self:
        self._client.connect_async(self.address.host, self.address.port, KEEPALIVE_S)
        self._client.loop_start()
        return self

    def take(self) -> Iterator[tuple[float, float]]:
        """What has arrived since the last call: the Unix time that each value stands for, and the value."""
        while self._waiting:
            yield self._waiting.popleft()

    def _begin_session(self) -> None:
        self._client.subscribe(self.channel.topic)  # at most once: a reading sent again is a stale one

    def _set_failed(self, cause: str) -> None:
        if not (self._failure or self._is_closed):
            self._say(f"No {self.channel.name}: the broker at {self.address} {cause} Trying again.")
        super()._set_failed(cause)

    def _on_subscribe(
        self, _client: Client, _user: object, _id: int, reasons: list[ReasonCode], _properties: object
    ) -> None:
        if any(reason.is_failure for reason in reasons):
            self._set_failed(f"refused the subscription to {self.channel.topic}. Check its access list.")
        else:
            self._say(f"Listening for the {self.channel.name} on {self.channel.topic}")
            self._set_ready()

    def _on_message(self, _client: Client, _user: object, message: MQTTMessage) -> None:
        channel = self.channel
        try:
            if message.retain:
                raise ValueError("was retained by the broker, so its age is unknown")
            value = read_number(bytes(message.payload), channel.field) * channel.scale
            if abs(value) > channel.largest:
                raise ValueError(f"is outside ±{channel.largest:g}")
        except ValueError as error:
            self.ignored += 1
            if str(error) not in self._said:
                self._said.add(str(error))
                shown = message.payload[:80].decode(errors="replace")
                self._say(
                    f"Ignored a {channel.name} message that {error}: {shown!r}. Others are only counted."
                )
            return
        self.readings += 1
        self.newest = time.time() - channel.delay_s, value
        self._waiting.append(self.newest)
