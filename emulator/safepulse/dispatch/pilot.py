"""Keeps a play's steering in step with the ledger, and tells the operator how it is going."""

from collections.abc import Callable
from typing import Any

from safepulse.dispatch import revising
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.ledger import Ledger
from safepulse.dispatch.observer import LEARNING_S, STEERING
from safepulse.dispatch.readings import Readings
from safepulse.dispatch.records import Fate, Kind, Play
from safepulse.dispatch.revising import Lesson
from safepulse.dispatch.steering import Steering
from safepulse.planning.moves import Curve
from safepulse.planning.steps import POWER_KINDS
from safepulse.scenario.command import Command
from safepulse.units import format_power


class Pilot:
    def __init__(self, journal: Journal, readings: Readings | None, say: Callable[[str], None]) -> None:
        self._journal, self._readings, self._say = journal, readings, say
        self.has_meter = readings is not None
        self._play: Play | None = None
        self._steering: Steering | None = None
        self._is_current, self._state, self._is_out_of_reserve = False, STEERING, False

    def hear(self, at_unix_s: float, power_kw: float) -> None:
        if self._readings:
            self._readings.keep(at_unix_s, power_kw)
        if self._steering and self._play:
            self._steering.read(self._play.plan_s(at_unix_s), power_kw)

    def forget(self) -> None:
        """The frames have changed. The steering is built again from the ledger and the meter's past."""
        self._is_current = False

    def rest(self) -> None:
        self._steering, self._is_current, self._is_out_of_reserve = None, False, False

    def decide(self, play: Play, now_unix_s: float) -> list[Command]:
        try:
            if not self._is_current:
                self._play, self._steering, self._is_current = play, self._built(play, now_unix_s), True
            if not (steering := self._steering):
                return []
            commands = steering.decide(int(play.plan_s(now_unix_s)))
        except (ArithmeticError, ValueError, RuntimeError) as error:  # the plan itself must go on
            self._steering, self._is_current, self._state = None, True, "failed"
            self._say(f"Following the plan: steering failed: {error!r}")
            return []
        if (state := steering.state) != self._state:
            self._state = state
            self._say("Steering by the meter." if state == STEERING else f"Following the plan: {state}")
        return commands

    def _built(self, play: Play, now_unix_s: float) -> Steering | None:
        ledger = Ledger.read(self._journal, now_unix_s, play.speed)
        model, goal, steps = (
            ledger.model_of(play),
            self._journal.plan_of(play).goal,
            revising.steps_in(play, ledger),
        )
        steps = [step for step in steps if step.kind in POWER_KINDS]
        if not (model and goal and goal.rebound_kw and steps):
            return None
        is_wrong = any(frame.play is play and frame.kind is Kind.CORRECTION for frame in ledger.frames)
        is_wrong |= bool(self._journal.entries(Fate.SKIPPED, play=play))
        now = revising.situation(ledger, play, model, int(play.plan_s(now_unix_s)), Lesson())
        steering = Steering(now, steps, goal.rebound_kw, is_wrong)
        from_unix_s = play.unix_s(min(steering.from_s, now.from_s) - LEARNING_S)
        for at_unix_s, power_kw in self._readings.between(from_unix_s, now_unix_s) if self._readings else ():
            steering.read(play.plan_s(at_unix_s), power_kw)
        return steering

    def lesson(self) -> Lesson | None:
        if not (self._steering and self._play and (learnt := self._steering.lesson())):
            return None
        mix, more = learnt
        bounds_unix_s = self._play.zero_unix_s + more.bounds_s / self._play.speed
        return Lesson(mix.tolist(), Curve(bounds_unix_s, more.power_kw), self._steering.is_helpless)

    def needs_a_new_draft(self) -> bool:
        """Steering has run out of reserve, and a draft for the fleet that the meter shows can do better."""
        if not (self._steering and self._play and self._steering.is_helpless):
            return False
        if self._steering.short_kw > 0 and not self._is_out_of_reserve:
            self._is_out_of_reserve, short = (
                True,
                format_power(self._steering.short_kw, self._steering.short_kw),
            )
            self._say(
                f"Out of reserve: {self._play.name} is {short} short, and is planned again with every cohort."
            )
        return True

    def figures(self) -> dict[str, Any]:
        steering = self._steering
        return {
            "steering": steering and steering.state,
            "error_kw": steering and steering.error_kw,
            "is_out_of_reserve": steering and self._is_out_of_reserve,
        }
