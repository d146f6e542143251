"""Follows a grid operator's events: answers each, plays it when it is due, and ends it when told."""

import math
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Self

from safepulse.dispatch.duties import Desk, Duty
from safepulse.dispatch.journal import OUT, Fate, Play, Stage
from safepulse.dispatch.planning import Placed, Planned, Planner
from safepulse.dispatch.requests import Interval, Request, RequestSource, to_target
from safepulse.dispatch.timing import spell_moment
from safepulse.planning.target import Target
from safepulse.results.metrics import Floats
from safepulse_device.errors import InputError, SafepulseError

_AHEAD_S = 3600  # of plan time: steering learns the baseline from the meter before a shed
_CLOSING_S = 5
_NAMED = "event "


class Poller:
    """Talks to the server on a thread of its own, since the server may be slow."""

    def __init__(self, source: RequestSource, every_s: float, say: Callable[[str], None]) -> None:
        self.source, self._every_s, self._say = source, every_s, say
        self.trouble: str | None = "not yet polled"
        self.news: SimpleQueue[list[Request]] = SimpleQueue()
        self._answers: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._answers.put(None)
        self._thread.join(_CLOSING_S)

    def answer(self, request: Request, refusal: str | None) -> None:
        source = self.source
        self._answers.put(
            partial(source.decline, request, refusal) if refusal else partial(source.accept, request)
        )

    def _run(self) -> None:
        while True:
            self._poll()
            try:
                while answer := self._answers.get(timeout=self._every_s):
                    answer()
            except Empty:
                continue
            self.source.close()
            return

    def _poll(self) -> None:
        trouble = None
        try:
            self.news.put(self.source.poll())
        except Exception as error:  # if this thread died, a cancellation would never be heard
            trouble = str(error) if isinstance(error, SafepulseError) else repr(error)
        if trouble != self.trouble:
            self._say(f"No events: {trouble}. Trying again." if trouble else "Listening for events.")
        self.trouble = trouble


@dataclass
class _Event:
    request: Request
    from_unix_s: float = -math.inf  # what it asks before then has been played
    is_accepted: bool = False

    def start_unix_s(self, now_unix_s: float) -> float:
        return min(
            (each.start_unix_s for each in _asked(self.request, max(now_unix_s, self.from_unix_s))),
            default=math.inf,
        )


def _name(request: Request) -> str:
    return f"{_NAMED}{request.id!r}, revision {request.revision!r}"


def _is_of(play: Play, request: Request) -> bool:
    return play.name.startswith(f"{_NAMED}{request.id!r},")


def _asked(request: Request, from_unix_s: float, until_unix_s: float = math.inf) -> list[Interval]:
    """The intervals that ask for something, cut to that span."""
    cut = (
        replace(
            each,
            start_unix_s=max(each.start_unix_s, from_unix_s),
            end_unix_s=min(each.end_unix_s, until_unix_s),
        )
        for each in (() if request.is_cancelled else request.intervals)
        if each.value or each.kind == "ceiling"
    )
    return [each for each in cut if each.start_unix_s < each.end_unix_s]


class FollowEvents(Duty):
    def __init__(self, desk: Desk, planner: Planner, poller: Poller, level_shares: tuple[float, ...]) -> None:
        self._desk, self._planner, self._poller, self._level_shares = desk, planner, poller, level_shares
        self._events: dict[str, _Event] = {}
        self._job: tuple[_Event, Future[Planned], bool] | None = None  # and whether it is to be played
        self._has_polled = False
        self._answers: Counter[str] = Counter(accepted=0, declined=0)

    def step(self, now_unix_s: float) -> None:
        while not self._poller.news.empty():
            self._read(self._poller.news.get(), now_unix_s)
        if self._job is None:
            self._begin_planning(now_unix_s)
        elif self._job[1].done():
            self._end_planning(now_unix_s)
        self.doing = "planning" if self._job else "listening for events"

    def give_up(self) -> None:
        for event in list(self._events.values()):
            if event.is_accepted:
                self._answer(event, "the dispatcher was stopped")

    def figures(self) -> dict[str, Any]:
        return {"events": dict(self._answers), "server_trouble": self._poller.trouble}

    @property
    def _held_until_unix_s(self) -> float:
        """The end of the target that is being played."""
        play, plan = self._desk.dispatcher.current, self._desk.dispatcher.plan
        if play is None or play.stage not in (Stage.PLAYING, Stage.FINISHED):
            return -math.inf
        times_s = plan.goal.time_s if plan.goal else [command.at_s for command in plan.commands]
        return play.unix_s(max(times_s, default=-math.inf))

    def _wind_down(self, why: str, now_unix_s: float) -> None:
        self._desk.say(f"Ending {self._desk.dispatcher.status()['name'] or 'the plan'}: {why}.")
        self._desk.dispatcher.stop(now_unix_s)

    def _read(self, news: list[Request], now_unix_s: float) -> None:
        play = self._desk.dispatcher.current
        is_playing = play and play.name.startswith(_NAMED) and now_unix_s < self._held_until_unix_s
        if play and is_playing and not self._has_polled and not any(_is_of(play, each) for each in news):
            self._wind_down("the server no longer lists it", now_unix_s)
        self._has_polled = True
        for request in news:
            self._note(request, now_unix_s)

    def _note(self, request: Request, now_unix_s: float) -> None:
        old, event = self._events.pop(request.id, None), self._recalled(request, now_unix_s)
        play, until_unix_s = self._desk.dispatcher.current, self._held_until_unix_s
        if play and _is_of(play, request) and now_unix_s < until_unix_s:
            span = now_unix_s, until_unix_s
            is_same = (
                _asked(old.request, *span) == _asked(request, *span) if old else play.name == _name(request)
            )
            if request.is_cancelled or request.problem or not is_same:
                self._wind_down("it was cancelled" if request.is_cancelled else "it was changed", now_unix_s)
                event = _Event(request)
            else:
                event.from_unix_s, event.is_accepted = until_unix_s, True
        elif request.is_cancelled and old:
            self._desk.say(f"Dropped {_name(request)}: it was cancelled.")
        self._events[request.id] = event
        if request.problem and not request.is_cancelled:
            self._answer(event, request.problem)
        elif event.is_accepted:
            self._answer(event, None)
        elif event.start_unix_s(now_unix_s) == math.inf:
            self._poller.answer(request, None)  # there is nothing to do, but 2.0b wants a reply
        elif rival := self._rival(event, now_unix_s):
            self._answer(event, rival)

    def _recalled(self, request: Request, now_unix_s: float) -> _Event:
        """With what the journal says was played of it before a restart."""
        journal = self._desk.journal
        if not request.asks_after(now_unix_s):
            return _Event(request)
        plays = {entry.play.id: entry.play for entry in journal.entries(Fate.WAITING, *OUT)}
        times_unix_s = [
            play.unix_s(time_s)
            for play in plays.values()
            if play.name == _name(request) and (goal := journal.plan_of(play).goal)
            for time_s in goal.time_s
        ]
        if not times_unix_s:
            return _Event(request)
        # An event that starts "now" seems to start afresh after each restart.
        moved_s = max(_asked(request, -math.inf)[0].start_unix_s - min(times_unix_s), 0)
        intervals = tuple(
            replace(each, start_unix_s=each.start_unix_s - moved_s, end_unix_s=each.end_unix_s - moved_s)
            for each in request.intervals
        )
        return _Event(replace(request, intervals=intervals), max(times_unix_s))

    def _rival(self, event: _Event, now_unix_s: float) -> str | None:
        asked = _asked(event.request, max(now_unix_s, event.from_unix_s))
        for other in self._events.values():
            if other is not event and any(_asked(other.request, i.start_unix_s, i.end_unix_s) for i in asked):
                return f"it overlaps event {other.request.id!r}"
        if not event.request.asks_after(until_unix_s := self._held_until_unix_s):
            return f"the fleet is committed until {spell_moment(until_unix_s)}"
        return None

    def _answer(self, event: _Event, refusal: str | None) -> None:
        request, event.is_accepted = event.request, not refusal
        self._poller.answer(request, refusal)
        self._answers["declined" if refusal else "accepted"] += 1
        self._desk.say(f"Declined {_name(request)}: {refusal}" if refusal else f"Accepted {_name(request)}.")
        if refusal:
            del self._events[request.id]

    def _begin_planning(self, now_unix_s: float) -> None:
        """An event is planned at once, for its answer. One that lies far ahead is planned again when due."""
        desk, planner = self._desk, self._planner
        self._events = {key: e for key, e in self._events.items() if e.request.asks_after(now_unix_s)}
        for event in sorted(self._events.values(), key=lambda event: event.start_unix_s(now_unix_s)):
            if (start_unix_s := event.start_unix_s(now_unix_s)) == math.inf:
                return
            due_unix_s = start_unix_s - (_AHEAD_S + planner.prepare_s) / desk.speed
            is_due = now_unix_s >= max(due_unix_s, self._held_until_unix_s)
            if event.is_accepted and not is_due:
                continue
            play = desk.dispatcher.current
            if is_due and play and play.stage is Stage.PLAYING:
                self._wind_down(f"{_name(event.request)} is due", now_unix_s)
            if play and play.stage is Stage.WITHDRAWING:  # the next plan must know of the wind-down
                return
            desk.say(f"Planning {_name(event.request)}")
            placed = planner.place(now_unix_s, due_unix_s, start_unix_s)
            job = planner.plan(placed, partial(self._target, event, placed), desk.journal)
            self._job = event, job, is_due
            return

    def _target(self, event: _Event, placed: Placed, baseline_kw: Floats) -> Target:
        speed, step_s = self._desk.speed, placed.scenario.step_s
        from_s = math.ceil(max((event.from_unix_s - placed.zero_unix_s) * speed, placed.now_s))
        stretch = partial(
            to_target,
            event.request,
            placed.zero_unix_s,
            from_s=from_s,
            speed=speed,
            level_shares=self._level_shares,
        )
        if (target := stretch(1.0)) and target.active_s[1] <= placed.scenario.duration_s:
            first_s, last_s = target.active_s
            target = stretch(float(baseline_kw[first_s // step_s : -(-last_s // step_s)].mean()))
        if target is None:
            raise InputError("it lies outside the time that the fleet's model covers")
        return target

    def _end_planning(self, now_unix_s: float) -> None:
        assert self._job
        (event, job, is_due), self._job = self._job, None
        if self._events.get(event.request.id) is not event:  # changed or cancelled meanwhile
            return
        try:
            planned = job.result()
            if planned.shortfall:
                raise InputError(f"the fleet cannot meet it: {planned.shortfall}")
            if not event.request.asks_after(now_unix_s):
                raise InputError("it was over before its plan was ready")
            if is_due:
                self._desk.play(planned, _name(event.request), now_unix_s)
                event.from_unix_s = self._held_until_unix_s
        except Exception as error:  # one event must not take down the service, and with it another's plan
            self._answer(
                event, str(error) if isinstance(error, SafepulseError) else f"planning failed: {error!r}"
            )
        else:
            if not event.is_accepted:
                self._answer(event, None)
