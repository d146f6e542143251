"""`safepulse dispatch`: the loop that joins a duty, the meter and the dispatcher to the wall clock."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safepulse.dispatch import monitoring
from safepulse.dispatch.broadcasting import Broadcaster
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.duties import Desk, Duty
from safepulse.dispatch.journal import Journal, spell_counts
from safepulse.dispatch.meter import Channel, Feed
from safepulse.dispatch.readings import Readings

_TICK_S, _LEAST_TICK_S = 0.1, 0.005
_LOOK_EVERY_S = 1


@dataclass(frozen=True)
class Options:
    broker: str
    fleet: str
    key: Path
    speed: float = 1
    meter: Channel | None = None
    metrics_port: int | None = None


class Service:
    def __init__(self, desk: Desk, duty: Duty, meter: Feed | None) -> None:
        self._desk, self._duty, self._meter = desk, duty, meter
        self._past = meter and Readings(Path(f"{desk.journal.path}.meter"), meter.channel, desk.speed)
        self._informed: object = None  # the steering that has been given the past
        self._is_stopping = False
        self.view: dict[str, Any] = {}  # replaced whole, so that other threads may read it

    @property
    def is_over(self) -> bool:
        return (self._is_stopping or self._duty.is_over) and self._desk.dispatcher.is_done

    def stop(self, now_unix_s: float) -> None:
        if not self._is_stopping:
            self._is_stopping = True
            self._desk.say("Stopping gently. A second Ctrl-C or SIGTERM stops at once.")
            self._duty.give_up()
            self._desk.dispatcher.stop(now_unix_s)

    def step(self, clock: Callable[[], float]) -> None:
        dispatcher = self._desk.dispatcher
        if not self._is_stopping:
            self._duty.step(clock())
        if self._meter and self._past:
            if dispatcher.steering is not self._informed:
                self._informed = dispatcher.steering
                for reading in self._past.recent(clock()):
                    dispatcher.hear(*reading)
            for reading in self._meter.take():
                self._past.keep(*reading)
                dispatcher.hear(*reading)
        dispatcher.tick(clock())

    def look(self, now_unix_s: float) -> None:
        view = self._desk.dispatcher.status() | {"looked_unix_s": now_unix_s}
        view["doing"] = "stopping" if self._is_stopping else self._duty.doing
        if meter := self._meter:
            at_unix_s, power_kw = meter.newest or (None, None)
            counts = {"readings": meter.readings, "ignored": meter.ignored}
            view["meter"] = {"at_unix_s": at_unix_s, "power_kw": power_kw, **counts}
        self.view = view | self._duty.figures()


def serve(
    options: Options,
    duty_for: Callable[[Desk, ExitStack], Duty],
    stop: threading.Event,
    say: Callable[[str], None],
) -> None:
    """Returns when the duty is done, or the fleet has been wound down after `stop`."""
    with ExitStack() as stack:
        journal = stack.enter_context(Journal.beside_key(options.key, options.fleet))
        send = stack.enter_context(Broadcaster(options.broker, options.fleet, options.key, journal, say))
        dispatcher = Dispatcher(journal, send, speed=options.speed, say=say)
        desk = Desk(dispatcher, journal, options.speed, options.meter is not None, say)
        duty = duty_for(desk, stack)
        meter = None
        if options.meter:
            meter = stack.enter_context(Feed(options.broker, options.fleet, options.meter, say))
        service = Service(desk, duty, meter)
        service.look(time.time())
        if options.metrics_port is not None:
            url = stack.enter_context(monitoring.metrics(options.metrics_port, lambda: service.view))
            say(f"Metrics: {url}")
        post = stack.enter_context(monitoring.noticeboard(Path(journal.path)))
        say(f"Dispatching for fleet {options.fleet}, with the journal {journal.path}. Ctrl-C winds it down.")
        dispatcher.resume()
        tick_s, looked_s = min(max(1 / options.speed, _LEAST_TICK_S), _TICK_S), -math.inf
        try:
            while not service.is_over:
                if stop.is_set():
                    service.stop(time.time())
                service.step(time.time)
                if time.monotonic() >= looked_s + _LOOK_EVERY_S:
                    looked_s = time.monotonic()
                    service.look(time.time())
                    post(service.view)
                until_next_s = (dispatcher.next_unix_s or math.inf) - time.time()
                time.sleep(until_next_s if 0 < until_next_s < tick_s else tick_s)
        except KeyboardInterrupt:
            say("Stopped at once. What was sent will run; the same command takes up the rest.")
            raise
        say(f"Done: {spell_counts(dispatcher.status()['commands'])}.")
