"""Planning while the dispatcher runs: a model placed on the wall clock, and a thread to do the work."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self, TypeVar

from safepulse.dispatch.journal import OUT, Fate, Journal
from safepulse.fleet.workers import Workers
from safepulse.planning.findings import as_plan, describe_forecast, forecast_cautions
from safepulse.planning.planner import make_plan
from safepulse.planning.request import parsed, read_wishes
from safepulse.planning.responses import measure_baseline_by_step_kw
from safepulse.planning.target import LONGEST_S, Target
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Plan, Scenario
from safepulse.units import parse_duration_s, parse_power_kw
from safepulse_device.controller import DAY_S

_Result = TypeVar("_Result")
_STEADY_S = 3 * DAY_S + LONGEST_S  # room for a day's history and any target, at any time of day
_FIRST_COMMAND_AFTER_S, _CLOSING_S = 1, 20  # of the wall clock


@dataclass(frozen=True)
class WishTexts:
    rebound: str = "5%"
    prepare: str = "0s"
    prepare_ceiling: str | None = None
    home_by: str | None = None


@dataclass(frozen=True)
class Placed:
    """The model, with its time 0 on the wall clock."""

    scenario: Scenario
    zero_unix_s: float
    now_s: int  # the present, in whole steps; or 0, if that is yet to come


@dataclass(frozen=True)
class Planned:
    plan: Plan
    zero_unix_s: float
    active_s: tuple[int, int]  # of its target
    account: tuple[str, ...] = ()  # the forecast, in words
    shortfall: str | None = None  # why it misses its target, if it does

    def playable_zero_unix_s(self, now_unix_s: float, speed: float) -> float:
        """Later than planned, if planning took so long that the first command would be overdue."""
        first_s = min((command.at_s for command in self.plan.commands), default=math.inf)
        return max(self.zero_unix_s, now_unix_s + _FIRST_COMMAND_AFTER_S - first_s / speed)


def later(target: Target, by_s: int) -> Target:
    return replace(target, time_s=target.time_s + by_s)


class Planner:
    """Does one job at a time. Leaving it abandons the job in hand."""

    def __init__(
        self, model: Scenario, wishes: WishTexts, speed: float, threads: int | None, is_steered: bool
    ) -> None:
        self.model, self.speed = model.replace(command=[], goal=None), speed
        self.prepare_s = parsed("--prepare", parse_duration_s, wishes.prepare)
        for flag, text in (("--rebound", wishes.rebound), ("--prepare-ceiling", wishes.prepare_ceiling)):
            if text is not None:
                parsed(flag, parse_power_kw, text, 1.0)  # now, and not when the first event comes
        self._wishes, self._is_steered, self._started_unix_s = wishes, is_steered, time.time()
        self._workers = Workers(threads)
        self._job: Future[Any] | None = None
        self._baseline_kw: Floats | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._workers.__exit__()
        wait([self._job] if self._job else [], _CLOSING_S)

    def start(self, work: Callable[[Workers], _Result]) -> Future[_Result]:
        job: Future[_Result] = Future()
        self._job, self._workers = job, Workers(self._workers.threads)

        def run(workers: Workers) -> None:
            try:
                with workers:
                    result = work(workers)
                job.set_result(result)
            except Exception as error:
                job.set_exception(error)

        threading.Thread(target=run, args=(self._workers,), daemon=True).start()
        return job

    def place(self, now_unix_s: float, from_unix_s: float = 0, day_unix_s: float = 0) -> Placed:
        """A steady model begins at `from_unix_s`, and one with no year covers `day_unix_s`; or else now."""
        model, clock = self.model, self.model.clock
        zero_unix_s = max(now_unix_s, from_unix_s)
        if model.is_steady:
            start = f"{datetime.fromtimestamp(zero_unix_s):%H:%M:%S}"
            model = model.replace(start=start, duration=f"{_STEADY_S // model.step_s * model.step_s}s")
        elif clock is None or self.speed != 1:  # as for a live fleet that was started with the service
            zero_unix_s = self._started_unix_s
        elif clock.has_year:
            zero_unix_s = clock.zero.timestamp()
        else:
            day_unix_s = max(now_unix_s, day_unix_s)
            since_s = (datetime.fromtimestamp(day_unix_s) - clock.zero).total_seconds() % DAY_S
            zero_unix_s = day_unix_s - since_s + DAY_S * (since_s >= model.duration_s)
        steps = math.ceil(max(now_unix_s - zero_unix_s, 0) * self.speed / model.step_s)
        return Placed(model, zero_unix_s, steps * model.step_s)

    def baseline_kw(self, placed: Placed, workers: Workers) -> Floats:
        """One value for each step."""
        if self._baseline_kw is None:
            self._baseline_kw = measure_baseline_by_step_kw(self.model, workers)
            if self.model.is_steady:
                self._baseline_kw = self._baseline_kw.mean(keepdims=True).repeat(placed.scenario.steps)
        return self._baseline_kw

    def plan(self, placed: Placed, aim: Callable[[Floats], Target], journal: Journal) -> Future[Planned]:
        """`aim` makes the target from the baseline. The journal is read at once, on the caller's thread."""
        earlier = journal.earlier(placed.zero_unix_s, self.speed)
        for entry in journal.entries(Fate.WAITING, *OUT, rested_after_unix_s=self._day_before(placed)):
            if entry.command.protocol == "cancel":  # it keeps nobody busy, but it moves the power
                at_s = round((entry.start_unix_s - placed.zero_unix_s) * self.speed)
                earlier.append(entry.command.model_copy(update={"at_s": at_s}))
        earlier.sort(key=lambda command: command.at_s)
        return self.start(lambda workers: self._plan(placed, aim, earlier, workers))

    def _day_before(self, placed: Placed) -> float:
        return placed.zero_unix_s - DAY_S / self.speed

    def _plan(
        self, placed: Placed, aim: Callable[[Floats], Target], earlier: list[Command], workers: Workers
    ) -> Planned:
        scenario, asked, baseline_kw = placed.scenario, self._wishes, self.baseline_kw(placed, workers)
        target = aim(baseline_kw)
        texts = asked.rebound, asked.prepare, asked.prepare_ceiling, asked.home_by
        wishes = read_wishes(scenario, target, baseline_kw, *texts)

        # The planner allows for the power of earlier commands only from its time 0 on.
        back_s = 0
        if scenario.is_steady and (clock := scenario.clock):
            busy_s = [c.at_s for c in earlier if c.protocol != "cancel" and (c.rested_s or 0) > 0]
            back_s = -(max(min([0, *busy_s]), -DAY_S) // scenario.step_s * scenario.step_s)
            scenario = scenario.replace(start=clock.as_start(-back_s))
        target, now_s = later(target, back_s), placed.now_s + back_s
        earlier = [command.moved(back_s) for command in earlier]
        if now_s:  # no cohort can be had in the past
            past = Command.model_validate({"at": "0s", "protocol": "sp1", "direction": "down"})
            earlier.append(past.model_copy(update={"at_s": -2 * DAY_S, "rested_s": now_s}))
        wishes = replace(
            wishes,
            prepare_s=min(wishes.prepare_s, max(target.active_s[0] - now_s, 0)),
            home_by_s=wishes.home_by_s and wishes.home_by_s + back_s,
            is_steered=self._is_steered,
        )
        forecast = make_plan(scenario, target, wishes, workers, earlier)
        account = *describe_forecast(forecast), *(f"warning: {each}" for each in forecast_cautions(forecast))
        zero_unix_s = placed.zero_unix_s - back_s / self.speed
        return Planned(as_plan(forecast), zero_unix_s, target.active_s, account, forecast.shortfall_cause)
