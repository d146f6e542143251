"""The operator's end of the channel."""

from collections.abc import Iterable

from safepulse_broker.connection import AT_LEAST_ONCE, TIMEOUT_S, Connection

MAX_IN_FLIGHT = 100


class Publisher(Connection):
    """Publishes to one fleet's topic. For use by one thread at a time."""

    def __init__(self, url: str, fleet: str, timeout_s: float = TIMEOUT_S) -> None:
        super().__init__(url, fleet, timeout_s)
        self._unconfirmed = 0
        self._client.max_inflight_messages_set(0)  # paho would rescan its queue at every acknowledgement
        self._client.on_publish = self._on_publish

    def publish(self, frame: bytes) -> None:
        """Return once the broker has acknowledged the frame."""
        self.publish_all([frame])

    def publish_all(self, frames: Iterable[bytes]) -> None:
        """Publish in order, and return once the broker has acknowledged every frame."""
        for frame in frames:
            self._await_confirmations(MAX_IN_FLIGHT - 1)
            with self._changed:
                self._unconfirmed += 1
            self._client.publish(self.topic, frame, AT_LEAST_ONCE)
        self._await_confirmations(0)

    def publish_retained(self, topic: str, data: bytes) -> None:
        with self._changed:
            self._unconfirmed += 1
        self._client.publish(topic, data, AT_LEAST_ONCE, retain=True)
        self._await_confirmations(0)

    def _await_confirmations(self, most_unconfirmed: int) -> None:
        while (unconfirmed := self._unconfirmed) > most_unconfirmed:
            if not self._wait(lambda: self._unconfirmed < unconfirmed):
                raise self.error(f"did not confirm a frame in {self.timeout_s:g} s. Check its log.")

    def _on_publish(self, *_acknowledgement: object) -> None:
        with self._changed:
            self._unconfirmed -= 1
            self._changed.notify_all()
