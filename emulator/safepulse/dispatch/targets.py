"""`dispatch --target`: a sentence or a table, planned in full as `safepulse plan` would, and then played."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from safepulse.dispatch import ready_made
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.duties import Duty
from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.records import Play
from safepulse.dispatch.wall_clock import zero_unix_s
from safepulse.fleet.workers import Workers
from safepulse.planning import target as targets
from safepulse.planning.findings import as_plan, describe_forecast, forecast_cautions
from safepulse.planning.forecast import Forecast
from safepulse.planning.planner import make_plan
from safepulse.planning.request import read_wishes
from safepulse.planning.responses import measure_baseline_by_step_kw
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse.tables.source import Source
from safepulse.units import format_duration
from safepulse_device.controller import DAY_S
from safepulse_device.errors import InputError

_STEADY_S = 3 * DAY_S + targets.LONGEST_S  # room for a day's history and any target, at any time of day
_FIRST_COMMAND_AFTER_S = 1  # of the wall clock


@dataclass(frozen=True)
class _Placed:
    """The model, with its time 0 on the wall clock."""

    scenario: Scenario
    play: Play
    now_s: int  # the present, in whole steps; or 0, if that is yet to come


class MeetTarget(Duty):
    def __init__(self, dispatcher: Dispatcher, forecaster: Forecaster, text: str) -> None:
        self._dispatcher, self._forecaster, self._text = dispatcher, forecaster, text
        self._name, self._asked_unix_s = f'the target "{text}"', dispatcher.clock()
        if (play := ready_made.under_way(dispatcher)) and any(
            step.owner == self._name for step in play.aim.steps
        ):
            self.is_over = True
            return
        ready_made.check_free(dispatcher)
        self._placed = self._place(self._asked_unix_s)
        earlier = dispatcher.ledger.commands(self._placed.play)
        dispatcher.say(f"Planning {self._name}")
        self.doing, self._job = "planning", forecaster.start(lambda workers: self._plan(earlier, workers))

    def _read(self, scenario: Scenario, now_s: int, baseline_kw: Floats | float) -> targets.Target:
        """A target that is not by the clock counts from the present."""

        def read(at_s: int) -> targets.Target:
            if targets.is_shorthand(self._text):
                return targets.from_sentence(self._text, scenario, baseline_kw, at_s)
            return targets.from_table(Source(file=Path(self._text)), baseline_kw, at_s, False, scenario)

        return target if (target := read(0)).is_by_clock else read(now_s)

    def _place(self, now_unix_s: float) -> _Placed:
        """It reads the target once already, so that a slip in the sentence shows at once."""
        scenario, clock, speed = self._forecaster.model, self._forecaster.clock, self._dispatcher.speed
        step_s, since_s = scenario.step_s, 0.0 if scenario.is_steady else clock.model_s(now_unix_s)
        has_year = bool(not scenario.is_steady and scenario.clock and scenario.clock.has_year)
        if scenario.is_steady:
            start = f"{clock.local(now_unix_s).zero:%H:%M:%S}"
            scenario = scenario.replace(start=start, duration=f"{_STEADY_S // step_s * step_s}s")
        elif since_s >= scenario.duration_s and scenario.clock and not has_year:
            since_s -= DAY_S
        target, origin_unix_s = (
            self._read(scenario, max(math.ceil(since_s), 0), 1.0),
            now_unix_s - since_s / speed,
        )
        self._counts_from_ready = scenario.is_steady and not target.is_by_clock
        if target.is_by_clock:
            has_begun = target.active_s[0] < since_s
            if has_begun and (speed != 1 or has_year):
                raise InputError(f"target {self._text!r}: has begun already; give one that lies ahead")
            if speed == 1:
                today = clock.local(now_unix_s)
                origin_unix_s = zero_unix_s(
                    replace(today, zero=today.moment(-round(since_s))),
                    target.active_s[0],
                    has_begun,
                    clock.zone,
                )
        now_s = math.ceil(max(now_unix_s - origin_unix_s, 0) * speed / step_s) * step_s
        return _Placed(scenario, Play("", origin_unix_s, speed), now_s)

    def _plan(self, earlier: list[Command], workers: Workers) -> tuple[Forecast, int]:
        """And how much earlier its time 0 is: the planner sees the power of commands only from then on."""
        scenario, texts, now_s = self._placed.scenario, self._forecaster.texts, self._placed.now_s
        baseline_kw = measure_baseline_by_step_kw(self._forecaster.model, workers)
        back_s = 0
        if scenario.is_steady:
            baseline_kw = baseline_kw.mean(keepdims=True).repeat(scenario.steps)
            busy_s = [command.at_s for command in earlier if command.free_s > 0]
            back_s = -(max(min([0, *busy_s]), -DAY_S) // scenario.step_s * scenario.step_s)
        target = self._read(scenario, now_s, baseline_kw)
        wishes = read_wishes(
            scenario, target, baseline_kw, texts.rebound, texts.prepare, texts.prepare_ceiling, texts.home_by
        )
        wishes = replace(
            wishes,
            prepare_s=min(wishes.prepare_s, max(target.active_s[0] - now_s, 0)),
            home_by_s=wishes.home_by_s and wishes.home_by_s + back_s,
            is_steered=self._forecaster.is_steered,
            not_before_s=now_s + back_s,
        )
        if back_s and (clock := scenario.clock):
            scenario = scenario.replace(start=clock.as_start(-back_s))
        target = replace(target, time_s=target.time_s + back_s)
        return make_plan(scenario, target, wishes, workers, [each.moved(back_s) for each in earlier]), back_s

    def step(self) -> None:
        if self.is_over or not self._job.done():
            return
        dispatcher, (forecast, back_s) = self._dispatcher, self._job.result()
        plan, now_unix_s, speed = as_plan(forecast), dispatcher.clock(), dispatcher.speed
        planned_unix_s = (
            self._placed.play.unix_s(-back_s) + (now_unix_s - self._asked_unix_s) * self._counts_from_ready
        )
        first_s = min((command.at_s for command in plan.commands), default=math.inf)
        origin_unix_s = max(planned_unix_s, now_unix_s + _FIRST_COMMAND_AFTER_S - first_s / speed)
        ready_made.play(dispatcher, plan, origin_unix_s, self._name, self._name)
        for line in (
            *describe_forecast(forecast),
            *(f"warning: {each}" for each in forecast_cautions(forecast)),
        ):
            dispatcher.say(line)
        first, last = (
            dispatcher.bulletin.spell(origin_unix_s + at_s / speed) for at_s in forecast.target.active_s
        )
        late_s = round((origin_unix_s - planned_unix_s) * speed)
        late = f"; planning made that {format_duration(late_s)} late" * bool(late_s)
        dispatcher.say(f"Playing {self._name} from {first} to {last}{late}.")
        self.doing, self.is_over = "playing", True
