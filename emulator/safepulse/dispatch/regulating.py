"""Follows a regulation signal that arrives on a topic, for as long as the service runs."""

import math
from typing import Any

from safepulse.dispatch import ready_made
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.duties import Duty
from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.meter import Feed
from safepulse.dispatch.records import LIVE, Play
from safepulse.fleet.workers import Workers
from safepulse.planning.cohorts import daily_cap
from safepulse.planning.follower import Follower, measure_models
from safepulse.planning.request import parsed
from safepulse.planning.responses import measure_baseline_kw
from safepulse.scenario.model import Plan
from safepulse.units import format_power, parse_power_kw
from safepulse_device.controller import DAY_S

_SILENT_AFTER_S, _FADE_S = 30, 300  # of the fleet's time
_LEAST_SILENCE_S = 2  # of the wall clock's


class Regulate(Duty):
    def __init__(
        self, dispatcher: Dispatcher, forecaster: Forecaster, signal: Feed, capacity: str, slack: float
    ) -> None:
        parsed("--capacity", parse_power_kw, capacity, 1.0)
        ready_made.check_free(dispatcher)
        self._dispatcher, self._forecaster, self._signal = dispatcher, forecaster, signal
        self._follower: Follower | None = None
        self._wanted_kw, self._decided_step, self._renew_unix_s = 0.0, -1, -math.inf
        self._zero_unix_s, self._capacity_kw, self._singles_seen = 0.0, 0.0, -1
        model = forecaster.model

        def measure(workers: Workers) -> tuple[Follower, float]:
            capacity_kw = parsed("--capacity", parse_power_kw, capacity, measure_baseline_kw(model, workers))
            return Follower(measure_models(model, workers), model, slack * capacity_kw), capacity_kw

        dispatcher.say("Measuring the fleet's responses")
        self.doing, self._job = "planning", forecaster.start(measure)

    def step(self) -> None:
        dispatcher, model, now_unix_s = self._dispatcher, self._forecaster.model, self._dispatcher.clock()
        if self._follower is None:
            if not self._job.done():
                return
            self._follower, self._capacity_kw = self._job.result()
            since_s = 0 if model.is_steady else self._forecaster.clock.model_s(now_unix_s)
            self._zero_unix_s = now_unix_s - (since_s if since_s >= 0 else since_s % DAY_S) / dispatcher.speed
            dispatcher.say(f"Regulating within ±{format_power(self._capacity_kw, self._capacity_kw)}")
        follower, axis = self._follower, Play("", self._zero_unix_s, dispatcher.speed)
        is_released = dispatcher.current and dispatcher.current.stage not in LIVE
        if is_released or now_unix_s >= self._renew_unix_s:  # a new play lets the journal forget old ones
            self._renew_unix_s = now_unix_s + DAY_S
            ready_made.play(dispatcher, Plan.model_validate({}), now_unix_s, "regulation")
        if self._singles_seen != dispatcher.singles_seen:
            self._singles_seen = dispatcher.singles_seen
            follower.avoid(dispatcher.ledger.roster(axis, daily_cap(model), 0))
        if (step := int(axis.plan_s(now_unix_s) // model.step_s)) <= self._decided_step:
            return
        self._decided_step, self._wanted_kw = step, -self._capacity_kw * self._heard(now_unix_s)
        if self._signal.is_ready:  # or the follower would count on commands that cannot go out
            follower.skip_to(step)
            commands = follower.decide(self._wanted_kw)
            dispatcher.add(
                [each.model_copy(update={"rested_s": follower.rested_s(each)}) for each in commands]
            )

    def _heard(self, now_unix_s: float) -> float:
        """The newest value, fading to zero once the signal has fallen silent."""
        at_unix_s, value = self._signal.newest or (-math.inf, 0.0)
        speed = self._dispatcher.speed
        silent_s = abs(now_unix_s - at_unix_s) * speed - max(_SILENT_AFTER_S, _LEAST_SILENCE_S * speed)
        doing = "waiting for the signal" if silent_s > 0 else "following the signal"
        if doing != self.doing:
            self.doing = doing
            self._dispatcher.say(
                "The signal is silent, and fades to zero."
                if silent_s > 0 and value
                else f"{doing.capitalize()}."
            )
        return value * min(max(1 - silent_s / _FADE_S, 0), 1)

    def figures(self) -> dict[str, Any]:
        return {"wanted_kw": self._wanted_kw}
