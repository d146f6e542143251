"""A real MQTT connection for each of many emulated thermostats, speaking through the board's own packets.

They share one asyncio loop. paho's own uses `select`, which cannot watch a descriptor above 1,024.
"""

import asyncio
import random
import threading
import time
from contextlib import suppress
from typing import Self

from safepulse_broker.address import parse_broker_url
from safepulse_broker.connection import tls_context
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.frame import command_topic
from safepulse_device.net import packets

_SPARE_FILES = 256
_CONNECTING_AT_ONCE = 50  # within a broker's queue of unaccepted connections
_CONNECT_WAIT_S = 10
_PING_EVERY_S = packets.KEEP_ALIVE_S / 2
_BUFFER_BYTES = 640


def allow_open_files(count: int) -> None:
    """Programs started from here on inherit the limit."""
    try:
        import resource
    except ImportError:  # Windows, which has no such limit on sockets
        return

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < count + _SPARE_FILES:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count + _SPARE_FILES, hard))
        except (ValueError, OSError):
            raise InputError(
                f"--connections: needs {count + _SPARE_FILES:,} open files, and the limit is {hard:,}; "
                "raise it with `ulimit -Hn`, or ask for fewer"
            ) from None


class Connections:
    def __init__(self, url: str, fleet: str, count: int) -> None:
        self._address, self._topic, self.wanted = parse_broker_url(url), command_topic(fleet), count
        self._tls = tls_context(self._address) if self._address.uses_tls else None
        self._subscribed: set[asyncio.StreamWriter] = set()
        self._newest = b""
        self.arrivals_s: list[float] = []  # of the newest frame, by time.monotonic
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)
        self._stop = threading.Event()

    def __enter__(self) -> Self:
        allow_open_files(2 * self.wanted)  # an embedded broker holds the other end of each
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join(5)

    def status(self) -> dict[str, float]:
        arrivals_s = self.arrivals_s
        spread_ms = 1000 * (arrivals_s[-1] - arrivals_s[0]) if arrivals_s else 0
        counts = {"wanted": self.wanted, "connected": len(self._subscribed), "received": len(arrivals_s)}
        return {**counts, "spread_ms": round(spread_ms)}

    async def _serve(self) -> None:
        turns = asyncio.Semaphore(_CONNECTING_AT_ONCE)
        tasks = [asyncio.create_task(self._stay_connected(turns)) for _ in range(self.wanted)]
        ping_at_s = time.monotonic() + _PING_EVERY_S
        while not self._stop.is_set():
            await asyncio.sleep(0.1)
            if time.monotonic() >= ping_at_s:
                ping_at_s = time.monotonic() + _PING_EVERY_S
                for writer in self._subscribed:
                    writer.write(packets.PINGREQ)
        for task in tasks:
            task.cancel()

    async def _stay_connected(self, turns: asyncio.Semaphore) -> None:
        while True:
            with suppress(OSError, EOFError, SafepulseError):
                await self._converse(turns)
            await asyncio.sleep(random.uniform(1, 5))

    async def _converse(self, turns: asyncio.Semaphore) -> None:
        address, parser, writer = self._address, packets.Parser(_BUFFER_BYTES), None

        async def next_packet() -> int:
            while True:
                data = await reader.readexactly(len(parser.space))
                parser.space[:] = data
                if parser.advance(len(data)):
                    return parser.kind

        try:
            async with turns, asyncio.timeout(_CONNECT_WAIT_S):
                reader, writer = await asyncio.open_connection(address.host, address.port, ssl=self._tls)
                for request, answer in (
                    (packets.connect(address.username, address.password), packets.CONNACK),
                    (packets.subscribe([self._topic]), packets.SUBACK),
                ):
                    writer.write(request)
                    if await next_packet() != answer or bytes(parser.body[-1:]) != b"\0":
                        raise SafepulseError("refused")
            self._subscribed.add(writer)
            while True:
                if await next_packet() == packets.PUBLISH:
                    if parser.body != self._newest:
                        self._newest, self.arrivals_s = bytes(parser.body), []
                    self.arrivals_s.append(time.monotonic())
                    del self.arrivals_s[self.wanted :]  # the same bytes, published again
        finally:
            if writer:
                self._subscribed.discard(writer)
                writer.transport.abort()
