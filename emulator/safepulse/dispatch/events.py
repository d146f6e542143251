"""Follows a grid operator's events: answers each, and turns a yes into a promise for the dispatcher."""

import math
from collections import Counter
from collections.abc import Generator
from dataclasses import replace
from typing import Any, Protocol

from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.duties import Duty
from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.promises import during, outside
from safepulse.dispatch.records import Commitment
from safepulse.dispatch.requests import Request, joined, steps_asked
from safepulse.dispatch.verdict import Verdict, judge
from safepulse.scenario.goal import Step
from safepulse_device.controller import DAY_S
from safepulse_device.errors import SafepulseError

# Of the fleet's time. A promise reaches this far, and is judged again when that much of it is left.
_OPEN_END_S, _OPEN_END_LEFT_S = 4 * 3600, 3 * 3600
_FURTHEST_S, _FURTHEST_LEFT_S = 14 * DAY_S, 7 * DAY_S
_READY_AHEAD_S, _READY_FOR_S = 1800, 3 * 3600
# A wind-down cannot be taken back. A server may post a cancelled event anew, or lose its list as it restarts.
_CANCELLED_GRACE_S, _VANISHED_GRACE_S = 15, 120
_AT_ONCE = -math.inf


class Server(Protocol):
    trouble: str | None

    def news(self) -> list[list[Request]]: ...

    def answer(self, request: Request, refusal: str | None) -> None: ...


class FollowEvents(Duty):
    def __init__(
        self, dispatcher: Dispatcher, forecaster: Forecaster, server: Server, level_shares: tuple[float, ...]
    ) -> None:
        self._dispatcher, self._forecaster, self._server = dispatcher, forecaster, server
        self._promises, self._level_shares, self._say = dispatcher.promises, level_shares, dispatcher.say
        dispatcher.forecaster = forecaster
        self._judging: Generator[None] | None = None
        self._has_polled = self._is_ready = self._cannot_get_ready = False
        self._obstacles: set[object] = set()
        self._changes = 0  # to what had been promised
        self._answers: Counter[str] = Counter(accepted=0, declined=0)

    def step(self) -> None:
        now_unix_s = self._dispatcher.clock()
        for news in self._server.news():
            self._read(news, now_unix_s)
        self._reconsider(now_unix_s)
        waiting = [each for each in self._events() if each.judge_unix_s <= now_unix_s]
        if not self._has_polled:  # the server may have dropped them, so only what is running is renewed
            waiting = [each for each in waiting if during(each.promised, now_unix_s)]
        if self._judging is None and waiting:
            self._judging = self._judge(min(waiting, key=lambda each: _urgency(each, now_unix_s)), now_unix_s)
        if self._judging and next(self._judging, "over"):
            self._judging = None
        self.is_busy = bool(self._judging or waiting)
        self.doing = "planning" if self._judging else "listening for events"

    def get_ready(self) -> None:
        """For an event that starts now, or in a while."""
        now_unix_s, forecaster = self._dispatcher.clock(), self._forecaster
        times_unix_s = now_unix_s, now_unix_s + _READY_AHEAD_S / forecaster.speed
        if self.is_busy or self._cannot_get_ready or not forecaster.clock.covers(*times_unix_s):
            return
        try:
            is_ready = all(forecaster.window(at, at + _READY_FOR_S / forecaster.speed) for at in times_unix_s)
        except Exception as error:  # each event will try again, and what is playing must go on
            self._cannot_get_ready, is_ready = True, False
            self._say(f"The fleet's responses could not be measured ahead: {error}")
        if is_ready and not self._is_ready:
            self._is_ready = True
            self._say("Ready: the fleet's responses are measured.")

    def give_up(self) -> None:
        for each in self._events():
            if during(each.promised, self._dispatcher.clock()):
                answered = self._answered(replace(each, promised=()), "the dispatcher was stopped")
                self._promises.keep(replace(answered, promised=each.promised))  # for the stop to take back

    def figures(self) -> dict[str, Any]:
        return {"events": dict(self._answers), "server_trouble": self._server.trouble}

    def _events(self) -> list[Commitment]:
        return [
            each for each in self._promises.by_id.values() if each.request and not each.request.is_cancelled
        ]

    def _read(self, news: list[Request], now_unix_s: float) -> None:
        listed = {request.id for request in news}
        for each in () if self._has_polled else self._events():
            request, is_promised = each.request, bool(during(each.promised, now_unix_s))
            if request and request.id not in listed and (is_promised or request.asks_after(now_unix_s)):
                self._cancel(each, "the server no longer lists it", now_unix_s, _VANISHED_GRACE_S)
        self._has_polled = True
        for request in news:
            self._note(request, now_unix_s)

    def _note(self, request: Request, now_unix_s: float) -> None:
        key, name = f"event {request.id}", f"event {request.id!r}, revision {request.revision!r}"
        old, self._judging = self._promises.by_id.get(key), None
        if request.is_cancelled:
            if old and old.request and not old.request.is_cancelled:
                grace_s = _VANISHED_GRACE_S if request.has_vanished else _CANCELLED_GRACE_S
                self._cancel(old, "it was cancelled", now_unix_s, grace_s)
            return
        # "Now" would otherwise start afresh after each restart, and after each poll that missed the event.
        if old and (known := old.request) and known.now_unix_s is not None:
            is_posted_anew = known.is_cancelled and known.revision != request.revision
            request = request if is_posted_anew else request.starting_at(known.now_unix_s)
        old = old or Commitment(key, name, request.priority, reckoned_unix_s=now_unix_s)
        if old.request and old.request.revision != request.revision:
            old = replace(old, stopped_until_unix_s=-math.inf)
        if old.request == request and old.answered_revision == request.revision and not old.refusal:
            self._server.answer(request, None)
        else:
            if request.warning and request.asks_after(now_unix_s):
                self._say(f"WARNING about {name}: {request.warning}.")
            self._promises.keep(replace(old, name=name, request=request, judge_unix_s=_AT_ONCE))

    def _cancel(self, commitment: Commitment, why: str, now_unix_s: float, grace_s: int) -> None:
        assert commitment.request
        if ahead := during(commitment.promised, now_unix_s):
            self._say(
                f"{'Ending' if self._dispatcher.is_due(ahead) else 'Dropped'} {commitment.name}: {why}."
            )
            self._dispatcher.wait(grace_s)
        request, self._judging = replace(commitment.request, is_cancelled=True), None
        self._dispatcher.promise(replace(commitment, promised=(), request=request, answered_revision=None))

    def _reconsider(self, now_unix_s: float) -> None:
        """Each declined event, once anything that may have been in its way has changed or ended."""
        live = (each for each in self._promises.by_id.values() if each.promised)
        obstacles: set[object] = {self._dispatcher.singles_seen, self._changes}
        obstacles |= {each.id for each in live if each.promised[-1].until_s > now_unix_s}
        if self._obstacles - obstacles:
            declined = [
                e for e in self._events() if e.refusal and e.request and e.request.asks_after(now_unix_s)
            ]
            self._promises.keep(*(replace(each, judge_unix_s=_AT_ONCE) for each in declined))
        self._obstacles = obstacles

    def _judge(self, old: Commitment, now_unix_s: float) -> Generator[None]:
        assert old.request
        asked: list[Step] | None = None
        try:
            asked = steps_asked(old.request, old.id, self._level_shares)
            if old.promised and old.judge_unix_s > _AT_ONCE:  # the promise may have run out unrenewed
                lapsed = during(asked, old.promised[-1].until_s, now_unix_s)
                self._dispatcher.bulletin.missed(lapsed, self._dispatcher.speed)
            asked = during(asked, max(now_unix_s, old.stopped_until_unix_s))
            steps, renew_unix_s = _within_reach(asked, self._dispatcher.speed)
            new, verdict = (
                replace(old, priority=old.request.priority, promised=steps, judge_unix_s=renew_unix_s),
                Verdict(),
            )
            if old.stopped_until_unix_s > now_unix_s and not steps:
                verdict = Verdict("the operator stopped it")
            elif steps and (
                new.priority != old.priority
                or any(during(old.promised, s.from_s, s.until_s) != [s] for s in steps)
            ):
                if old.answered_revision != old.request.revision:
                    self._say(f"Planning {old.name}")
                verdict = yield from judge(self._dispatcher, self._forecaster, new)
        except Exception as error:  # one event must not take down the service, and with it another's plan
            verdict = Verdict(
                str(error) if isinstance(error, SafepulseError) else f"planning failed: {error!r}"
            )
        self._dispatcher.catch_up()
        if self._promises.by_id[old.id].stopped_until_unix_s != old.stopped_until_unix_s:
            return  # released meanwhile, so it is judged again
        if verdict.refusal:  # what was promised before stands, as far as it is still asked for
            kept = (
                old.promised
                if asked is None
                else [p for s in asked for p in during(old.promised, s.from_s, s.until_s)]
            )
            new = replace(old, promised=tuple(joined(kept)), judge_unix_s=math.inf)
        self._changes += bool(
            list(outside(during(old.promised, now_unix_s), new.promised))
            or (old.promised and not verdict.refusal)
        )
        self._dispatcher.promise(self._answered(new, verdict.refusal), verdict.revision)

    def _answered(self, commitment: Commitment, refusal: str | None) -> Commitment:
        request = commitment.request
        assert request
        self._server.answer(request, refusal)
        is_news = (commitment.answered_revision, bool(commitment.refusal)) != (
            request.revision,
            bool(refusal),
        )
        if is_news and (refusal or commitment.promised):
            self._answers["declined" if refusal else "accepted"] += 1
            goes_on = " What was accepted before goes on." * bool(
                during(commitment.promised, self._dispatcher.clock())
            )
            self._say(
                f"Declined {commitment.name}: {refusal}.{goes_on}"
                if refusal
                else f"Accepted {commitment.name}."
            )
        return replace(commitment, answered_revision=request.revision, refusal=refusal)


def _urgency(commitment: Commitment, now_unix_s: float) -> tuple[float, float]:
    assert commitment.request
    starts = (each.start_unix_s for each in commitment.request.intervals if each.end_unix_s > now_unix_s)
    return commitment.request.priority, max(min(starts, default=now_unix_s), now_unix_s)


def _within_reach(asked: list[Step], speed: float) -> tuple[tuple[Step, ...], float]:
    """As much as can be promised now, and when to judge the rest."""
    if not asked:
        return (), math.inf
    end_unix_s, left_s = asked[0].from_s + _FURTHEST_S / speed, _FURTHEST_LEFT_S
    if asked[-1].until_s == math.inf and asked[-1].from_s < end_unix_s:
        end_unix_s, left_s = math.ceil(asked[-1].from_s + _OPEN_END_S / speed), _OPEN_END_LEFT_S
    renew_unix_s = end_unix_s - left_s / speed if asked[-1].until_s > end_unix_s else math.inf
    return tuple(during(asked, -math.inf, end_unix_s)), renew_unix_s
