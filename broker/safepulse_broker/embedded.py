"""An MQTT broker inside this process: amqtt, on a thread, on loopback unless told otherwise."""

import asyncio
import logging
import os
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

from safepulse_device.errors import InputError, SafepulseError

LOOPBACK = "127.0.0.1"
START_WAIT_S = 30
STOP_WAIT_S = 2
LISTENER = "default"  # amqtt insists on this name


@contextmanager
def embedded_broker(port: int = 0, host: str = LOOPBACK) -> Iterator[str]:
    """Run a broker and yield its URL. Port 0 takes a free one."""
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    started: Future[None] = Future()
    stop: Future[None] = Future()
    with _listen(host, port) as listener:
        url = f"mqtt://{host}:{listener.getsockname()[1]}"
        thread = threading.Thread(target=_run, args=(listener, started, stop), name="broker", daemon=True)
        thread.start()
        try:
            try:
                started.result(START_WAIT_S)
            except Exception as error:
                raise SafepulseError(
                    f"The embedded broker did not start ({error!r}). Reinstall amqtt, or give a broker's URL."
                ) from error
            yield url
        finally:
            stop.set_result(None)
            thread.join(STOP_WAIT_S)


def _listen(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65_535:
        raise InputError(f"The embedded broker cannot use port {port}: give 1 to 65535, or 0 for a free one.")
    try:
        return socket.create_server((host, port))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        raise SafepulseError(
            f"The embedded broker cannot listen on {host}:{port} ({cause}). Choose another port."
        ) from None


def _run(listener: socket.socket, started: Future[None], stop: Future[None]) -> None:
    try:
        asyncio.run(_serve(listener, started, stop))
    except Exception as error:
        if not started.done():
            started.set_exception(error)
        elif not stop.done():
            raise


async def _serve(listener: socket.socket, started: Future[None], stop: Future[None]) -> None:
    from amqtt.broker import Broker  # type: ignore[import-untyped]

    class DiscreetBroker(Broker):  # type: ignore[misc]
        """amqtt would greet a new client with the retained messages of every other client's topics."""

        async def _publish_retained_messages_for_subscription(
            self, subscription: tuple[str, int], session: Any
        ) -> None:
            holders = self._subscriptions.get(subscription[0], ())
            if any(holder.client_id == session.client_id for holder, _qos in holders):
                await super()._publish_retained_messages_for_subscription(subscription, session)

    # A client that hangs up in mid-packet is no reason to print a traceback.
    asyncio.get_running_loop().set_exception_handler(
        lambda _loop, context: logging.getLogger(__name__).debug("%s", context)
    )
    broker = DiscreetBroker(
        {
            # We own the socket: amqtt neither reports a free port that it picked, nor drops idle clients.
            "listeners": {LISTENER: {"type": "external"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    writers: set[asyncio.StreamWriter] = set()

    async def serve_client(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writers.add(writer)
        try:
            writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await broker.stream_connected(reader, writer, LISTENER)
        finally:
            writers.discard(writer)
            writer.close()

    await broker.start()
    server = await asyncio.start_server(serve_client, sock=listener)
    started.set_result(None)
    await asyncio.wrap_future(stop)
    server.close()
    for writer in list(writers):
        writer.transport.abort()
    with suppress(TimeoutError):
        await asyncio.wait_for(broker.shutdown(), STOP_WAIT_S / 2)
