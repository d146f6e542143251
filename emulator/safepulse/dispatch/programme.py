"""Days of a grid operator's programme, played on a virtual clock: `rehearse --events`."""

import json
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

import numpy as np

from safepulse.dispatch.events import FollowEvents
from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.openadr import Account, heats
from safepulse.dispatch.openadr.events3 import Json, Listing
from safepulse.dispatch.openadr.values import UnfitError, moment_s
from safepulse.dispatch.promises import during
from safepulse.dispatch.rehearsal import Bench, Meter
from safepulse.dispatch.requests import Request, joined, steps_asked
from safepulse.dispatch.wall_clock import ModelClock, check_schedules, spell_moment, zone_of
from safepulse.fleet.workers import Workers
from safepulse.planning.request import WishTexts
from safepulse.planning.responses import measure_baseline_by_step_kw
from safepulse.planning.steps import asked_at
from safepulse.results.metrics import Floats
from safepulse.results.result import Result
from safepulse.results.swings import smoothed
from safepulse.running.stepping import numbered_by_sending
from safepulse.running.whole import run_with
from safepulse.scenario.goal import Step
from safepulse.scenario.model import Scenario
from safepulse.tables.text import read_text
from safepulse_device.errors import InputError

MAX_BYTES = 16 * 2**20
_POLL_S = 3600  # besides each moment of the file: an event that repeats for ever is read a few days at a time
_REBOUND_MEAN_S = 300
_FORM = '{"at": "2030-07-15T09:00:00Z", "events": [...]}'


@dataclass(frozen=True)
class Moment:
    at_unix_s: float
    events: dict[str, Json] | None  # by id; None if the list stays as it was
    restarts: bool


@dataclass(frozen=True)
class Delivery:
    """An event's last answer, and its means over the time in which it was in force. Times are the run's."""

    id: str
    answer: str  # "accepted", "declined" or "cancelled"
    reason: str | None
    from_s: int | None = None
    until_s: int | None = None
    in_force_s: int = 0
    asked_kw: float | None = None  # the change from baseline; under a ceiling, the least that keeps to it
    delivered_kw: float | None = None
    over_ceiling_kw: float | None = None  # of the highest minute; negative if it stayed under


@dataclass(frozen=True)
class Played:
    result: Result
    asked_kw: Floats  # in each step
    deliveries: list[Delivery]
    rebound_kw: float  # the largest rise of a five-minute mean outside the events, once the first has begun
    log: list[str]


def read_programme(source: Path | Sequence[Any]) -> list[Moment]:
    name, listed = str(source) if isinstance(source, Path) else "events", source
    try:
        listed = json.loads(read_text(source, MAX_BYTES)) if isinstance(source, Path) else source
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{name}: is not JSON: {error}") from None
    if not (isinstance(listed, list | tuple) and listed):
        raise InputError(f"{name}: must be a list of moments, each like {_FORM}")
    moments = [_moment(keys, f"{name}, moment {number}") for number, keys in enumerate(listed, 1)]
    return sorted(moments, key=lambda moment: moment.at_unix_s)


def _moment(keys: Any, place: str) -> Moment:
    if not (isinstance(keys, dict) and "at" in keys and keys.keys() & {"events", "restart"}):
        raise InputError(f"{place}: must be like {_FORM}")
    if unknown := keys.keys() - {"at", "events", "restart"}:
        raise InputError(
            f"{place}: has the unknown key {min(unknown)!r}; the keys are at, events and restart"
        )
    try:
        at_unix_s, events = moment_s(keys["at"]), keys.get("events")
    except UnfitError:
        at_unix_s = None
    if at_unix_s is None:
        raise InputError(
            f'{place}, at: {keys["at"]!r:.60} is not a date and time like "2030-07-15T09:00:00Z"'
        )
    if not isinstance(keys.get("restart", False), bool):
        raise InputError(f"{place}, restart: must be true or false")
    if events is None:
        return Moment(at_unix_s, None, keys.get("restart", False))
    if not (
        isinstance(events, list)
        and all(isinstance(e, dict) and isinstance(e.get("id"), str | int) for e in events)
    ):
        raise InputError(f'{place}, events: must be a list of OpenADR events, each with an "id"')
    if len(by_id := {str(event["id"]): event for event in events}) < len(events):
        raise InputError(f"{place}, events: two have the same id")
    return Moment(at_unix_s, by_id, keys.get("restart", False))


def zero_unix_s(scenario: Scenario, first_unix_s: float) -> float:
    """Its `start`, in its zone or UTC. What that leaves out is taken from the programme's first moment."""
    if not (clock := scenario.clock):
        return first_unix_s
    zone = zone_of(scenario) or UTC
    day: date = datetime.fromtimestamp(first_unix_s, zone)
    if clock.has_date:
        day = date(clock.zero.year if clock.has_year else day.year, clock.zero.month, 1)
        day = date.fromordinal(day.toordinal() + clock.zero.day - 1)
    return datetime.combine(day, clock.zero.time(), zone).timestamp()


@dataclass
class _Server:
    """Lists what the programme says, and takes no answers, as in OpenADR 3.1."""

    listing: Listing
    waiting: list[list[Request]] = field(default_factory=list)
    trouble: str | None = None

    def news(self) -> list[list[Request]]:
        news, self.waiting = self.waiting, []
        return news

    def answer(self, request: Request, refusal: str | None) -> None:
        """The ledger has it."""


class _Player:
    def __init__(
        self,
        bench: Bench,
        forecaster: Forecaster,
        moments: Sequence[Moment],
        levels: tuple[float, ...],
        account: Account,
    ) -> None:
        self._bench, self._moments = bench, deque(moments)
        self._forecaster, self._levels, self._account = forecaster, levels, account
        self._events: dict[str, Json] = {}
        self._polled_unix_s = self._ticked_unix_s = bench.dispatcher.clock()
        self.in_force: list[Step] = []
        self._start()

    def _start(self) -> None:
        self._server = _Server(Listing(self._account))
        self._duty = FollowEvents(self._bench.dispatcher, self._forecaster, self._server, self._levels)

    def step(self) -> None:
        now_unix_s = self._bench.dispatcher.clock()
        passed = during(self._bench.dispatcher.promises.steps, self._ticked_unix_s, now_unix_s)
        self.in_force += passed
        self._ticked_unix_s = now_unix_s
        while self._moments and self._moments[0].at_unix_s <= now_unix_s:
            moment = self._moments.popleft()
            self._events = self._events if moment.events is None else moment.events
            if moment.restarts:
                self._bench.restart()
                self._bench.dispatcher.say("Restarted.")
                self._start()
            self._poll(now_unix_s)
        if now_unix_s >= self._polled_unix_s + _POLL_S:
            self._poll(now_unix_s)
        self._duty.step()
        while self._duty.is_busy:
            self._duty.step()

    def _poll(self, now_unix_s: float) -> None:
        self._polled_unix_s = now_unix_s
        self._server.waiting.append(self._server.listing.news(self._events, {}, now_unix_s))


def play_programme(
    model: Scenario,
    moments: Sequence[Moment],
    truth: Scenario | None,
    meter: Meter,
    wishes: WishTexts,
    levels: tuple[float, ...],
    positive_sheds: bool,
    workers: Workers,
) -> Played:
    """Without a true fleet there is no meter either, and the model's own fleet gets the commands."""
    check_schedules(model, "the model")
    check_schedules(truth or model, "--truth")
    fleet, first_unix_s = (truth or model).replace(command=[], goal=None), moments[0].at_unix_s
    origin_unix_s = zero_unix_s(fleet if fleet.clock else model, first_unix_s)
    if first_unix_s >= origin_unix_s + fleet.duration_s:
        raise InputError(
            f"--events: begins at {spell_moment(first_unix_s, UTC)}, after the run ends at "
            f"{spell_moment(origin_unix_s + fleet.duration_s, UTC)}; "
            "change the scenario's `start` or `duration`"
        )
    clock = ModelClock(model, 1, zero_unix_s(model, origin_unix_s), zone_of(model) or UTC, is_pinned=True)
    with (
        Forecaster(clock, wishes, workers.threads, bool(truth), at_once=True) as forecaster,
        workers.stage(0.8),
    ):
        bench = Bench(fleet, meter if truth else None, origin_unix_s, workers)
        player = _Player(
            bench, forecaster, moments, levels, Account(positive_sheds=positive_sheds, heats=heats(model))
        )
        bench.run(player.step)
    with workers.stage(0.2):
        result = run_with(numbered_by_sending(fleet, bench.sent), workers)
    steps, believed_kw = joined(player.in_force), result.baseline_kw.copy()
    if truth:  # a simple level is a share of the only baseline that the dispatcher knows
        model_kw = measure_baseline_by_step_kw(model, workers)
        for step in (step for step in steps if step.kind == "share"):
            inside = slice(*np.searchsorted(origin_unix_s + result.time_s, [step.from_s, step.until_s]))
            places = (
                (clock.model_s(step.from_s) + np.arange(inside.stop - inside.start) * fleet.step_s)
                // model.step_s
            ).astype(int)
            believed_kw[inside] = model_kw.mean() if model.is_steady else model_kw[places % len(model_kw)]
    asked = asked_at(steps, origin_unix_s + result.time_s + fleet.step_s / 2, believed_kw, 0, 0)
    owners, change_kw = (
        np.array([*(s.owner for s in steps), ""])[asked.step],
        result.power_kw - result.baseline_kw,
    )
    over_kw = smoothed(result.power_kw, 60 // fleet.step_s | 1) - asked.ceiling_kw
    deliveries = []
    for each in bench.dispatcher.promises.by_id.values():
        assert each.request
        answer = "cancelled" if each.request.is_cancelled else "declined" if each.refusal else "accepted"
        figures: tuple[Any, ...] = ()
        if (is_own := owners == each.id).any():
            time_s, is_ceiling = result.time_s[is_own], is_own & asked.is_ceiling
            figures = int(time_s[0]), int(time_s[-1]) + fleet.step_s, len(time_s) * fleet.step_s
            figures += float(asked.change_kw[is_own].mean()), float(change_kw[is_own].mean())
            is_inside = is_ceiling & (result.time_s >= time_s[0] + 60) & (result.time_s < time_s[-1] - 60)
            figures += (float(over_kw[is_inside].max()) if is_inside.any() else None,)
        reason = each.refusal if answer == "declined" else None
        if answer == "accepted" and not (figures or steps_asked(each.request, each.id, levels)):
            reason = "it asks for no change, as a flat price or a level of 0 does"
        deliveries.append(Delivery(each.request.id, answer, reason, *figures))
    is_after = (asked.step < 0) & np.maximum.accumulate(asked.step >= 0)
    rebound_kw = float(smoothed(change_kw * is_after, _REBOUND_MEAN_S // fleet.step_s | 1).max(initial=0))
    log = [f"{spell_moment(origin_unix_s + at_s, UTC)} {text}" for at_s, text in bench.notes]
    return Played(result, asked.change_kw, deliveries, rebound_kw, log)
