"""What the service has been told to do. A duty hands plans or commands to the dispatcher."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.journal import Journal, Stage, digest_of
from safepulse.dispatch.planning import Placed, Planned, Planner
from safepulse.dispatch.playing import begin
from safepulse.dispatch.timing import spell_moment
from safepulse.planning import target as targets
from safepulse.results.metrics import Floats
from safepulse.scenario.model import Plan
from safepulse.tables.source import Source
from safepulse.units import format_duration
from safepulse_device.controller import DAY_S
from safepulse_device.errors import InputError


@dataclass(frozen=True)
class Desk:
    """What every duty works with."""

    dispatcher: Dispatcher
    journal: Journal
    speed: float
    has_meter: bool
    say: Callable[[str], None]

    def check_free(self, now_unix_s: float) -> None:
        if (
            (play := self.dispatcher.under_way(now_unix_s))
            and play.stage is Stage.PLAYING
            and self.dispatcher.plan.commands
        ):
            raise InputError(
                f"{play.name or 'Another plan'} is unfinished. Run it again to resume it, "
                "or end it with `safepulse dispatch --wind-down`."
            )

    def play(self, planned: Planned, name: str, now_unix_s: float) -> None:
        zero_unix_s = planned.playable_zero_unix_s(now_unix_s, self.speed)
        self.dispatcher.play(
            planned.plan, zero_unix_s, steer=self.has_meter, name=name, now_unix_s=now_unix_s
        )
        for line in planned.account:
            self.say(line)
        first, last = (spell_moment(zero_unix_s + at_s / self.speed) for at_s in planned.active_s)
        late_s = round((zero_unix_s - planned.zero_unix_s) * self.speed)
        late = f"; planning made that {format_duration(late_s)} late" * bool(late_s)
        self.say(f"Playing {name} from {first} to {last}{late}.")


class Duty:
    doing = "playing"
    is_over = False  # it will hand over nothing more

    def step(self, now_unix_s: float) -> None:
        """Called before each tick. It must not wait."""

    def give_up(self) -> None:
        """The service is stopping, and `step` will not be called again."""

    def figures(self) -> dict[str, Any]:
        """For the status and the metrics."""
        return {}


class WindDown(Duty):
    """Ends what a dead dispatcher left."""

    doing = "stopping"

    def __init__(self, desk: Desk) -> None:
        self._desk = desk

    def step(self, now_unix_s: float) -> None:
        if not self.is_over:
            self._desk.dispatcher.stop(now_unix_s)
            self.is_over = True


class PlayPlan(Duty):
    is_over = True

    def __init__(self, desk: Desk, plan: Plan, name: str, now_unix_s: float) -> None:
        if desk.has_meter and not plan.model:
            raise InputError(
                f"{name}: does not record its fleet's responses, so it cannot be steered; "
                "make it again with `safepulse plan`, or leave out --meter-topic"
            )
        if (play := desk.dispatcher.under_way(now_unix_s)) and play.digest == digest_of(plan):
            return
        desk.check_free(now_unix_s)
        zero_unix_s = begin(
            desk.dispatcher, plan, name, desk.speed, now_unix_s, wait_s=1, steer=desk.has_meter
        )
        desk.say(
            f"Playing {name}: {len(plan.commands):,} commands, with time 0 at {spell_moment(zero_unix_s)}."
        )


class MeetTarget(Duty):
    def __init__(self, desk: Desk, planner: Planner, text: str, now_unix_s: float) -> None:
        self._desk, self._text, self._name = desk, text, f'the target "{text}"'
        self._asked_unix_s = now_unix_s
        if (play := desk.dispatcher.under_way(now_unix_s)) and play.name == self._name:
            self.is_over = True
            return
        desk.check_free(now_unix_s)
        placed = planner.place(now_unix_s)
        target = self._read(placed, 1.0)  # so that a slip in the sentence shows at once
        if target.is_by_clock and target.active_s[0] < placed.now_s:
            if desk.speed != 1 or (placed.scenario.clock and placed.scenario.clock.has_year):
                raise InputError(f"target {text!r}: has begun already; give one that lies ahead")
            placed = replace(
                placed, zero_unix_s=placed.zero_unix_s + DAY_S, now_s=max(placed.now_s - DAY_S, 0)
            )
        self._counts_from_ready = planner.model.is_steady and not target.is_by_clock
        desk.say(f"Planning {self._name}")
        self.doing = "planning"
        self._job: Future[Planned] = planner.plan(placed, lambda kw: self._read(placed, kw), desk.journal)

    def _read(self, placed: Placed, baseline_kw: Floats | float) -> targets.Target:
        """A target that is not by the clock counts from the present."""

        def read(at_s: int) -> targets.Target:
            if targets.is_shorthand(self._text):
                return targets.from_sentence(self._text, placed.scenario, baseline_kw, at_s)
            return targets.from_table(
                Source(file=Path(self._text)), baseline_kw, at_s, False, placed.scenario
            )

        return target if (target := read(0)).is_by_clock else read(placed.now_s)

    def step(self, now_unix_s: float) -> None:
        if not self.is_over and self._job.done():
            planned = self._job.result()
            if self._counts_from_ready:
                planned = replace(planned, zero_unix_s=planned.zero_unix_s + now_unix_s - self._asked_unix_s)
            self._desk.play(planned, self._name, now_unix_s)
            self.doing, self.is_over = "playing", True
