"""Carries a run's frames through a real broker, so that the fleet gets only what its subscription does."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext

from safepulse_broker.connection import TIMEOUT_S
from safepulse_broker.embedded import embedded_broker
from safepulse_broker.publisher import Publisher
from safepulse_broker.subscriber import Subscriber

EMBEDDED = "embedded"
BATCH_FRAMES = 500  # Mosquitto silently drops what passes 1,000 queued for one subscriber


def relay_frames(
    broker: str, fleet: str, frames: Sequence[bytes], *, timeout_s: float = TIMEOUT_S
) -> list[bytes]:
    """Publish the frames and return every message that the subscription received meanwhile, in order.

    `broker` is "embedded" or a URL. Others' messages on the topic are included, for the decoder to refuse.
    """
    received: list[bytes] = []
    with (
        embedded_broker() if broker == EMBEDDED else nullcontext(broker) as url,
        Subscriber(url, fleet, timeout_s) as subscriber,
        Publisher(url, fleet, timeout_s) as publisher,
    ):
        for first in range(0, len(frames), BATCH_FRAMES):
            batch = frames[first : first + BATCH_FRAMES]
            publisher.publish_all(batch)
            received += _receive_batch(subscriber, batch)
    return received


def _receive_batch(subscriber: Subscriber, batch: Sequence[bytes]) -> list[bytes]:
    received = []
    awaited = Counter(map(bytes, batch))
    missing = len(batch)
    deadline_s = time.monotonic() + subscriber.timeout_s
    while missing:
        left_s = deadline_s - time.monotonic()
        message = subscriber.receive(left_s) if left_s > 0 else None
        if message is None:
            raise subscriber.error(
                f"took {missing} frame(s) that it never delivered. "
                f"Check that its access list lets this user write and read {subscriber.topic}."
            )
        received.append(message)
        if awaited[message]:  # only our own frames extend the wait, so strays cannot make it endless
            awaited[message] -= 1
            missing -= 1
            deadline_s = time.monotonic() + subscriber.timeout_s
    return received
