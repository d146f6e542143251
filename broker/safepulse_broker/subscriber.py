"""The fleet's end of the channel."""

import time
from collections.abc import Callable, Iterator
from queue import Empty, Full, Queue

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from safepulse_broker.connection import AT_LEAST_ONCE, TIMEOUT_S, Connection
from safepulse_device import handover

MAX_WAITING_MESSAGES = 10_000
MAX_MESSAGE_BYTES = 4096  # far more than a frame; with the limit above, a flood holds at most 41 MB


class Subscriber(Connection):
    """Receives one fleet's topic. Entering returns once the broker has confirmed the subscription."""

    def __init__(
        self, url: str, fleet: str, timeout_s: float = TIMEOUT_S, with_handovers: bool = False
    ) -> None:
        super().__init__(url, fleet, timeout_s)
        self._topics = [*([handover.topic(fleet, "+")] if with_handovers else []), self.topic]
        self._unsubscribed: list[str] = []
        self.dropped = 0  # messages that found the queue full
        self._messages: Queue[bytes] = Queue(MAX_WAITING_MESSAGES)
        self._client.on_subscribe = self._on_subscribe
        self._client.on_message = self._on_message

    def receive(self, timeout_s: float = 0) -> bytes | None:
        """The oldest waiting message, cut to MAX_MESSAGE_BYTES, or None if none comes in time."""
        try:
            return self._messages.get(timeout=max(timeout_s, 0))
        except Empty:
            return None

    def receive_for(self, span_s: float) -> Iterator[bytes]:
        deadline_s = time.monotonic() + span_s
        while (left_s := deadline_s - time.monotonic()) > 0:
            if (data := self.receive(left_s)) is not None:
                yield data

    def await_message(self, data: bytes, on_other: Callable[[bytes], None] = lambda _: None) -> None:
        """Mosquitto acknowledges a message that its access list discards, so only hearing it is proof."""
        for heard in self.receive_for(self.timeout_s):
            if heard == data:
                return
            on_other(heard)
        mend = f"Check --fleet, and that this user may publish to {self.topic}."
        raise self.error(f"took the frame but did not pass it on. {mend}")

    def _begin_session(self) -> None:
        # One at a time, so that the retained hand-overs are here before the last answer makes us ready.
        first, *self._unsubscribed = self._topics
        self._client.subscribe(first, AT_LEAST_ONCE)

    def _on_subscribe(
        self, _client: Client, _user: object, _id: int, reasons: list[ReasonCode], _properties: object
    ) -> None:
        if any(reason.is_failure for reason in reasons):
            self._set_failed(f"refused the subscription to {self.topic}. Check its access list.")
        elif self._unsubscribed:
            self._client.subscribe(self._unsubscribed.pop(0), AT_LEAST_ONCE)
        else:
            self._set_ready()

    def _on_message(self, _client: Client, _user: object, message: MQTTMessage) -> None:
        if message.retain and message.topic == self.topic:  # stored earlier: an old command, not a broadcast
            return
        try:
            self._messages.put_nowait(bytes(message.payload[:MAX_MESSAGE_BYTES]))
        except Full:
            self.dropped += 1
