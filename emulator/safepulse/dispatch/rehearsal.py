"""The dispatcher, knowing only its plan and a meter, against a fleet that may differ from the model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC

import numpy as np

from safepulse.dispatch import ready_made
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.readings import Readings
from safepulse.fleet.workers import Workers
from safepulse.planning.request import parsed
from safepulse.planning.target import Target
from safepulse.results.metrics import Floats
from safepulse.results.result import Result
from safepulse.running.stepping import Fleet, numbered_by_sending
from safepulse.running.whole import run_with
from safepulse.scenario.command import Command
from safepulse.scenario.files import on_clock_of
from safepulse.scenario.model import Plan, Scenario
from safepulse.tables.series import read_power
from safepulse.tables.source import Source
from safepulse.units import format_duration, parse_duration_s, parse_power_kw
from safepulse_device import frame
from safepulse_device.errors import InputError

_TICK_S = 10
_MOST_NOTES = 12
_TELLING = ("Following", "Steering", "Out of reserve", "Giving")
_ZERO_UNIX_S = 1_800_000_000


@dataclass(frozen=True)
class Meter:
    """Each reading is the mean over an interval, and arrives `delay_s` after that interval's end."""

    interval_s: int = 4
    delay_s: int = 4
    noise_kw: float = 0
    other_load_kw: Floats | None = None  # in each step


def read_meter(
    interval: str, delay: str, noise: str, baseline_kw: float, other_load_kw: Floats | None
) -> Meter:
    interval_s = parsed("--meter-interval", parse_duration_s, interval)
    if not interval_s:
        raise InputError("--meter-interval: must be 1s or more")
    is_quiet = not noise.strip(" 0.%kMWmw")
    noise_kw = 0 if is_quiet else parsed("--meter-noise", parse_power_kw, noise, baseline_kw)
    return Meter(interval_s, parsed("--meter-delay", parse_duration_s, delay), noise_kw, other_load_kw)


def read_other_load(source: Source, truth: Scenario) -> tuple[Floats, str]:
    """In each step, by straight lines between the rows, and what was read. Dated rows begin at time 0."""
    series = read_power(source)
    time_s = (np.arange(truth.steps) + 0.5) * truth.step_s
    if series.time_s[-1] + np.diff(series.time_s)[-1:].sum() < truth.duration_s:
        raise InputError(
            f"{source.file}: ends after {format_duration(int(series.time_s[-1]))}, and the run lasts "
            f"{format_duration(truth.duration_s)}; add rows, or shorten the run"
        )
    return np.interp(time_s, series.time_s, series.values), series.note


def check_covers(truth: Scenario, model: Scenario, target: Target) -> None:
    """Before the planning, which takes a while."""
    if target.active_s[1] > truth.duration_s and not target.is_by_clock:
        raise InputError(
            f"--truth: lasts {format_duration(truth.duration_s)}, and ends before the target; lengthen it"
        )
    check_firmware(truth, model)


def check_firmware(truth: Scenario, model: Scenario) -> None:
    if min(model.newest_firmware, frame.LATEST_VERSION) > truth.newest_firmware:
        raise InputError(
            "--truth: no group has the model's firmware, so the plan would be refused; "
            f"set firmware = {model.newest_firmware} in a [[fleet]] group"
        )


@dataclass(frozen=True)
class Rehearsal:
    plan: Plan
    closed: Result  # steered by the meter
    open: Result  # the plan alone
    notes: list[tuple[int, str]]  # what the dispatcher said, and when

    @property
    def runs(self) -> dict[str, Result]:
        return {"steered by the meter": self.closed, "plan alone": self.open}

    @property
    def account(self) -> list[str]:
        """How much steering was needed, and when the dispatcher fell back on the plan."""
        corrections = len(self.closed.commands) - len(self.open.commands)
        changes = [(at_s, text) for at_s, text in self.notes if text.startswith(_TELLING)]
        changes = (
            changes[2:] if changes[1:] and changes[0][0] == 0 else changes
        )  # the wait for a first reading
        lines = [f"{self.closed.scenario.spell_time(at_s)}: {text}" for at_s, text in changes[:_MOST_NOTES]]
        return [f"Steering sent {max(corrections, 0):,} corrections", *lines]


class Bench:
    """A dispatcher on a virtual clock. With a meter, the true fleet runs beside it and is read."""

    def __init__(self, truth: Scenario, meter: Meter | None, zero_unix_s: float, workers: Workers) -> None:
        self._truth, self._meter, self._zero_unix_s, self._workers = truth, meter, zero_unix_s, workers
        self.time_s = 0
        self.sent: list[Command] = []
        self.notes: list[tuple[int, str]] = []
        self._journal, self._readings = Journal(), Readings() if meter else None
        self._fleet = Fleet(numbered_by_sending(truth, []), workers.threads) if meter else None
        self.restart()

    def restart(self) -> None:
        """A new dispatcher, which knows only what its files hold."""
        self.dispatcher = Dispatcher(
            self._journal,
            self._send,
            lambda: self._zero_unix_s + self.time_s,
            say=lambda text: self.notes.append((self.time_s, text)),
            readings=self._readings,
            zone=UTC,
        )

    def _send(self, command: Command, start_unix_s: float, now_unix_s: float) -> None:
        step_s = self._truth.step_s
        at_s = max(math.ceil((start_unix_s - self._zero_unix_s) / step_s) * step_s, self.time_s)
        self.sent.append(command.moved(at_s - command.at_s).model_copy(update={"lead_s": at_s - self.time_s}))
        if self._fleet:
            self._fleet.add(self.sent[-1])

    def run(self, before_tick: Callable[[], None] = lambda: None) -> None:
        truth, step_s, meter = self._truth, self._truth.step_s, self._meter or Meter()
        shown_kw = np.zeros(truth.steps) + (0 if meter.other_load_kw is None else meter.other_load_kw)
        steps_each, chance = -(-meter.interval_s // step_s), np.random.default_rng(truth.seed)
        end = steps_each  # the step after the next reading's interval
        while (first := self.time_s // step_s) < truth.steps:
            while self._fleet and end * step_s + meter.delay_s <= self.time_s:
                reading_kw = shown_kw[end - steps_each : end].mean() + meter.noise_kw * chance.normal()
                self.dispatcher.pilot.hear(self._zero_unix_s + (end - steps_each / 2) * step_s, reading_kw)
                end += steps_each
            before_tick()
            self.dispatcher.tick()
            steps = min(max(_TICK_S // step_s, 1), truth.steps - first)
            if self._fleet:
                shown_kw[first : first + steps] += self._fleet.take_steps(steps)[0].sum(axis=0) / 1000
            self.time_s += steps * step_s
            self._workers.reached(self.time_s / truth.duration_s)


def steer(
    plan: Plan, truth: Scenario, meter: Meter, workers: Workers
) -> tuple[list[Command], list[tuple[int, str]]]:
    """The commands that the dispatcher sent, in order, and what it said."""
    bench = Bench(truth, meter, _ZERO_UNIX_S, workers)
    ready_made.play(bench.dispatcher, plan, _ZERO_UNIX_S, "the plan")
    bench.run()
    return bench.sent, bench.notes


def rehearse(plan: Plan, truth: Scenario, meter: Meter, workers: Workers) -> Rehearsal:
    """`truth`'s own commands are left out. Nothing of it reaches the dispatcher but the meter's readings."""
    plan = on_clock_of(truth, plan)
    planned = truth.replace(command=[c for c in plan.commands if c.at_s < truth.duration_s], goal=plan.goal)
    with workers.stage(0.6):
        sent, notes = steer(plan, planned, meter, workers)
    # The same commands again give the same watts, and with them the usual results.
    results = []
    for scenario in (numbered_by_sending(planned, sent), planned):
        with workers.stage(0.2):
            results.append(run_with(scenario, workers))
    return Rehearsal(plan, results[0], results[1], notes)
