"""Runs the fleet's model on another thread: to measure its responses ahead of need, and to try drafts."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from safepulse.dispatch.observer import LEARNING_S
from safepulse.dispatch.wall_clock import ModelClock
from safepulse.fleet.typical import chance_kw
from safepulse.fleet.workers import Workers
from safepulse.planning.cohorts import daily_cap
from safepulse.planning.limits import Wishes
from safepulse.planning.menu import measure_menus
from safepulse.planning.model import FleetModel
from safepulse.planning.moves import Curve
from safepulse.planning.request import WishTexts
from safepulse.planning.responses import in_long_steps, left_alone_kw
from safepulse.planning.target import Target
from safepulse.planning.timeline import Timeline, lay_out, whole_minute_s
from safepulse.planning.trial import Trial
from safepulse.results.metrics import Floats
from safepulse.results.swings import smoothed
from safepulse.scenario.command import Command
from safepulse.scenario.goal import Step
from safepulse.scenario.model import Scenario
from safepulse.scenario.responses import Model
from safepulse_device.command import DIRECTION_NAMES
from safepulse_device.controller import DAY_S

_Result = TypeVar("_Result")
_HOUR_S = 3600
# Responses are measured for starts over this many hours. A steady fleet answers alike at any time.
_LEAST_HOURS, _STEADY_HOURS = 5, 28
_FRESH_S = 2 * _HOUR_S  # how far into a window its steps may begin
_MOST_WINDOWS = 16
_BASELINE_DEVICE_STEPS = 4e9
_CLOSING_S = 20


@dataclass(frozen=True)
class Window:
    """The fleet's responses over some hours. Before those it has time to read the meter, and to prepare."""

    zero_s: int  # in the model's time
    hours: int
    scenario: Scenario
    model: FleetModel
    stored: Model

    @property
    def minute_s(self) -> int:
        return whole_minute_s(self.scenario)


class Forecaster:
    """Leaving it abandons the work in hand. In a rehearsal it works at once, on the caller's thread."""

    def __init__(
        self,
        clock: ModelClock,
        wishes: WishTexts,
        threads: int | None,
        is_steered: bool,
        at_once: bool = False,
    ) -> None:
        self.clock, self.texts, self.is_steered = clock, wishes, is_steered
        self.model, self.speed = clock.model.replace(command=[], goal=None), clock.speed
        # A wrong one is refused now, and not when the first event comes.
        self.prepare_s = wishes.read(1, 1, clock.local(clock.started_unix_s), 0, is_steered).prepare_s
        self._lead_s = -(-(LEARNING_S + self.prepare_s) // _HOUR_S) * _HOUR_S
        self._threads, self._at_once = Workers(threads).threads, at_once
        self._jobs: dict[Future[Any], Workers] = {}
        self._windows: list[Window] = []
        self._measuring: Future[Window] | None = None
        self._rises, self._offsets_c = False, set[float]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for workers in self._jobs.values():
            workers.__exit__()
        wait(self._jobs, _CLOSING_S)

    def start(self, work: Callable[[Workers], _Result]) -> Future[_Result]:
        job, workers = Future[_Result](), Workers(self._threads)
        self._jobs = {each: its for each, its in self._jobs.items() if not each.done()} | {job: workers}

        def run() -> None:
            try:
                with workers:
                    result = work(workers)
                job.set_result(result)
            except Exception as error:
                job.set_exception(error)

        run() if self._at_once else threading.Thread(target=run, daemon=True).start()
        return job

    def window(
        self, first_unix_s: float, last_unix_s: float, steps: Sequence[Step] = (), with_rivals: bool = True
    ) -> tuple[Window, float] | None:
        """One for steps between those times, and when its time 0 is. None while it is being measured."""
        if (job := self._measuring) and job.done():
            self._measuring = None
            self._windows = [job.result(), *self._windows][:_MOST_WINDOWS]
        rises = self._rises or any(step.kind == "change" and step.value > 0 for step in steps)
        offsets_c = self._offsets_c | {step.value for step in steps if step.kind == "offset"}
        if (rises, offsets_c) != (self._rises, self._offsets_c):  # moves that have not been measured
            if self._measuring:
                return None
            self._rises, self._offsets_c, self._windows = rises, offsets_c, []
        first_s, is_steady = self.clock.model_s(first_unix_s), self.model.is_steady
        length_s, with_rivals = (last_unix_s - first_unix_s) * self.speed, with_rivals and self.is_steered
        zero_s = int(first_s // _HOUR_S) * _HOUR_S - self._lead_s
        for window in self._windows:
            into_s = first_s - self._lead_s - (zero_s if is_steady else window.zero_s)
            is_whole = len(window.model.menus) > with_rivals
            if is_whole and 0 <= into_s < _FRESH_S and into_s + length_s <= (window.hours + 1) * _HOUR_S:
                return window, round(first_unix_s - (into_s + self._lead_s) / self.speed, 3)
        if not self._measuring:
            hours = math.ceil((first_s % _HOUR_S + length_s) / _HOUR_S)
            hours = max(hours, _STEADY_HOURS if is_steady else _LEAST_HOURS)
            self._measuring = self.start(lambda workers: self._measure(zero_s, hours, with_rivals, workers))
        return self.window(first_unix_s, last_unix_s, with_rivals=with_rivals) if self._at_once else None

    def _measure(self, zero_s: int, hours: int, with_rivals: bool, workers: Workers) -> Window:
        is_steady, span_s = self.model.is_steady, np.array([0, hours * _HOUR_S]) + self._lead_s
        scenario = self.model.part(0 if is_steady else zero_s, int(span_s[1]))
        line = lay_out(scenario, Target(span_s * 1.0, np.ones(2), is_by_clock=True), self.prepare_s)
        line, end_s = replace(line, interval_s=whole_minute_s(scenario)), int(line.bounds_s[-1])
        coarse = in_long_steps(scenario)
        power_kw = left_alone_kw(coarse, _BASELINE_DEVICE_STEPS, 6 * _HOUR_S if is_steady else end_s, workers)
        baseline = Curve(np.array([0, end_s]), power_kw.mean(keepdims=True))
        if not is_steady:
            baseline = Curve(
                np.arange(len(power_kw) + 1) * coarse.step_s, smoothed(power_kw, 600 // coarse.step_s | 1)
            )
        ways, offsets_c = DIRECTION_NAMES[: 1 + self._rises], sorted(self._offsets_c)
        menus = measure_menus(
            scenario, line, baseline, ways, workers, self.is_steered, with_rivals, offsets_c
        )
        model = FleetModel(menus, baseline, chance_kw(scenario), daily_cap(scenario), int(span_s[1]))
        return Window(zero_s, hours, scenario, model, model.stored(0))

    def wishes(self, window: Window, zero_unix_s: float, steps: Sequence[Step]) -> Wishes:
        """A percentage is of the baseline during the steps, or of the day's if that is lower."""
        baseline = window.model.baseline
        first_s, last_s = int(steps[0].from_s), math.ceil(steps[-1].until_s)
        during_kw, day_kw = (
            float(baseline.means_kw(np.array(span))[0]) for span in ((first_s, last_s), (0, DAY_S))
        )
        clock = self.clock.local(zero_unix_s)
        return self.texts.read(min(during_kw, day_kw), during_kw, clock, last_s, self.is_steered)

    def try_out(
        self, window: Window, line: Timeline, own: Sequence[Command], others: Sequence[Command]
    ) -> Future[Floats]:
        """In each interval, what the fleet does beyond the sum of the responses to `own`."""

        def missed_kw(workers: Workers) -> Floats:
            trial = Trial(in_long_steps(window.scenario), line, [*own, *others], workers, is_quick=True)
            summed_kw = replace(window.model, menus=window.model.menus[:1]).replay(own, line.bounds_s)[0]
            return trial.beyond_chance(trial.try_out([])[0] - summed_kw)

        return self.start(missed_kw)
