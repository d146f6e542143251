"""`dispatch` and `send --plan`: a duty and the dispatcher, with the wall clock, a broker and a meter."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safepulse.dispatch import monitoring, ready_made
from safepulse.dispatch.broadcasting import Broadcaster
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.duties import Duty, PlayPlan
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.meter import Channel, Feed
from safepulse.dispatch.overview import Overview
from safepulse.dispatch.readings import Readings
from safepulse.dispatch.records import Fate, Play, Stage, spell_counts
from safepulse.scenario.model import Plan
from safepulse_device.errors import SafepulseError

_TICK_S, _LEAST_TICK_S = 0.1, 0.002
_LOOK_EVERY_S = 1
Say = Callable[[str], None]
# Serves what it is given to read, and yields its address. The server lies in a layer above this one.
Page = Callable[[Callable[[], monitoring.View]], AbstractContextManager[str]]


@dataclass(frozen=True)
class Options:
    broker: str
    fleet: str
    key: Path
    speed: float = 1
    meter: Channel | None = None
    metrics_port: int | None = None
    page: Page | None = None


class Service:
    def __init__(self, dispatcher: Dispatcher, duty: Duty, meter: Feed | None = None) -> None:
        self._dispatcher, self._duty, self._meter = dispatcher, duty, meter
        self._is_stopping = False
        self.overview: Overview | None = None  # whoever serves a page gives it one
        self.view: dict[str, Any] = {}  # replaced whole, so that other threads may read it
        dispatcher.outbox.is_closing = duty.is_over

    @property
    def is_over(self) -> bool:
        return (self._is_stopping or self._duty.is_over) and self._dispatcher.is_done

    def stop(self) -> None:
        if not self._is_stopping:
            self._is_stopping = True
            self._dispatcher.say("Stopping gently. A second Ctrl-C or SIGTERM stops at once.")
            self._duty.give_up()
            self._dispatcher.stop()

    def step(self) -> None:
        if not self._is_stopping:
            self._duty.step()
        for reading in self._meter.take() if self._meter else ():
            self._dispatcher.pilot.hear(*reading)
        self._dispatcher.tick()

    def look(self) -> None:
        view = self._dispatcher.status() | {"looked_unix_s": self._dispatcher.clock()}
        view["doing"] = "stopping" if self._is_stopping else self._duty.doing
        if meter := self._meter:
            at_unix_s, power_kw = meter.newest or (None, None)
            counts = {"readings": meter.readings, "ignored": meter.ignored}
            view["meter"] = {"at_unix_s": at_unix_s, "power_kw": power_kw, **counts}
        self.view = view | self._duty.figures()
        if self.overview:
            self.overview.look(self.view)

    def run(self, stop: threading.Event) -> None:
        """Until the duty is done, or the fleet has been wound down after `stop`."""
        dispatcher = self._dispatcher
        tick_s, looked_s = min(max(1 / dispatcher.speed, _LEAST_TICK_S), _TICK_S), -math.inf
        try:
            with monitoring.noticeboard(Path(dispatcher.journal.path)) as post:
                while not self.is_over:
                    if stop.is_set():
                        self.stop()
                    self.step()
                    if time.monotonic() >= looked_s + _LOOK_EVERY_S:
                        looked_s = time.monotonic()
                        self.look()
                        post(self.view)
                        if not self._is_stopping:
                            self._duty.get_ready()
                    until_next_s = (dispatcher.outbox.next_unix_s or math.inf) - time.time()
                    time.sleep(until_next_s if 0 < until_next_s < tick_s else tick_s)
        except KeyboardInterrupt:
            dispatcher.say("Stopped at once. What was sent will run; the same command takes up the rest.")
            raise
        dispatcher.say(f"Done: {spell_counts(dispatcher.status()['commands'])}.")


def _opened(options: Options, stack: ExitStack, say: Say) -> tuple[Dispatcher, Broadcaster, Readings | None]:
    journal = stack.enter_context(Journal.beside_key(options.key, options.fleet))
    send = stack.enter_context(Broadcaster(options.broker, options.fleet, options.key, journal, say))
    readings = (
        Readings(Path(f"{journal.path}.meter"), options.meter, options.speed) if options.meter else None
    )
    dispatcher = Dispatcher(journal, send, time.time, speed=options.speed, say=say, readings=readings)
    return dispatcher, send, readings


def _say_what_resumes(dispatcher: Dispatcher, play: Play | None) -> None:
    if play and play is dispatcher.current and not dispatcher.is_done:
        dispatcher.say(
            f"Resuming {play.name or 'the plan'}, "
            f"whose time 0 is {dispatcher.bulletin.spell(play.zero_unix_s)}: "
            f"{dispatcher.journal.counts(play)[Fate.SENT]:,} sent, {len(dispatcher.outbox.queue):,} to go"
            + f", at speed {play.speed:g}" * (play.speed != dispatcher.speed)
            + ("." if play.stage is Stage.PLAYING else ", to wind it down.")
        )


def serve(
    options: Options, duty_for: Callable[[Dispatcher, ExitStack], Duty], stop: threading.Event, say: Say
) -> None:
    with ExitStack() as stack:
        dispatcher, _, readings = _opened(options, stack, say)
        unfinished = dispatcher.current
        duty = duty_for(dispatcher, stack)
        meter = (
            stack.enter_context(Feed(options.broker, options.fleet, options.meter, say))
            if options.meter
            else None
        )
        service = Service(dispatcher, duty, meter)
        service.overview = Overview(dispatcher, readings, options.fleet) if options.page else None
        service.look()
        if options.page and service.overview:
            say(f"Page: {stack.enter_context(options.page(service.overview.read))}")
        if options.metrics_port is not None:
            url = stack.enter_context(monitoring.metrics(options.metrics_port, lambda: service.view))
            say(f"Metrics: {url}")
        path = dispatcher.journal.path
        say(f"Dispatching for fleet {options.fleet}, with the journal {path}. Ctrl-C winds it down.")
        _say_what_resumes(dispatcher, unfinished)
        service.run(stop)


def play_to_the_end(options: Options, plan: Plan, name: str, stop: threading.Event, say: Say) -> None:
    with ExitStack() as stack:
        dispatcher, broadcaster, _ = _opened(options, stack, say)
        if ready_made.is_resumed(dispatcher, plan):
            _say_what_resumes(dispatcher, dispatcher.current)
        else:
            broadcaster.connect()  # a plan that is under way waits for its broker; a new one does not
        Service(dispatcher, PlayPlan(dispatcher, plan, name)).run(stop)
        if plan.commands and not (dispatcher.status()["commands"][Fate.SENT] or stop.is_set()):
            raise SafepulseError(
                f"{name}: none of its commands is known to have gone out; the lines above say why"
            )
