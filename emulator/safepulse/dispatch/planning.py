"""Planning while the dispatcher runs: a model placed on the wall clock, and a thread to do the work."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

from safepulse.fleet.workers import Workers
from safepulse.planning.planner import Forecast, make_plan
from safepulse.planning.request import parsed, read_wishes
from safepulse.planning.responses import measure_baseline_by_step_kw
from safepulse.planning.target import LONGEST_S, Target
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Plan, Scenario
from safepulse.scenario.units import parse_duration_s
from safepulse_device.controller import DAY_S

_Result = TypeVar("_Result")
_STEADY_S = 2 * DAY_S + LONGEST_S  # room for any target, at any time of day
_FIRST_COMMAND_AFTER_S = 2  # of the wall clock


def in_background(work: Callable[[], _Result]) -> Future[_Result]:
    """On a thread that does not hold up the program's exit, as an executor's would."""
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def playable_zero_unix_s(plan: Plan, zero_unix_s: float, now_unix_s: float, speed: float) -> float:
    """Later than wished, if planning took so long that the first command would be overdue."""
    first_s = min((command.at_s for command in plan.commands), default=math.inf)
    return max(zero_unix_s, now_unix_s + _FIRST_COMMAND_AFTER_S - first_s / speed)


@dataclass(frozen=True)
class WishTexts:
    rebound: str = "5%"
    prepare: str = "0s"
    prepare_ceiling: str | None = None
    home_by: str | None = None


class Planner:
    def __init__(
        self, model: Scenario, wishes: WishTexts, speed: float, threads: int | None, started_unix_s: float
    ) -> None:
        self.model, self.speed, self.threads = model.replace(command=[], goal=None), speed, threads
        self.prepare_s = parsed("--prepare", parse_duration_s, wishes.prepare)
        self._wishes, self._started_unix_s = wishes, started_unix_s
        self._baseline_kw: Floats | None = None

    def place(self, unix_s: float) -> tuple[Scenario, float]:
        """The model, and the Unix time of its time 0, for a plan that may act from `unix_s` on."""
        model, clock = self.model, self.model.clock
        if model.is_steady:
            start = f"{datetime.fromtimestamp(unix_s):%H:%M:%S}"
            duration = f"{_STEADY_S // model.step_s * model.step_s}s"
            return model.replace(start=start, duration=duration), math.floor(unix_s)
        if clock is None or self.speed != 1:  # beside a live fleet that was started with the service
            return model, self._started_unix_s
        if clock.has_year:
            return model, clock.zero.timestamp()
        now = datetime.fromtimestamp(math.floor(unix_s))
        since_s = (now - clock.zero).total_seconds() % DAY_S
        return model, math.floor(unix_s) - since_s + DAY_S * (since_s >= model.duration_s)

    def baseline_kw(self, placed: Scenario) -> Floats:
        """One value for each step."""
        if self._baseline_kw is None:
            with Workers(self.threads) as workers:
                self._baseline_kw = measure_baseline_by_step_kw(self.model, workers)
            if placed.is_steady:
                self._baseline_kw = self._baseline_kw.mean(keepdims=True).repeat(placed.steps)
        return self._baseline_kw

    def plan(self, placed: Scenario, target: Target, earlier: Sequence[Command]) -> Forecast:
        asked = self._wishes
        texts = asked.rebound, asked.prepare, asked.prepare_ceiling, asked.home_by
        wishes = read_wishes(placed, target, self.baseline_kw(placed), *texts)
        with Workers(self.threads) as workers:
            return make_plan(placed, target, wishes, workers, earlier)
