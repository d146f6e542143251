"""Follows a regulation signal that arrives on a topic, for as long as the service runs."""

import math
from typing import Any

from safepulse.dispatch.duties import Desk, Duty
from safepulse.dispatch.meter import Feed
from safepulse.dispatch.planning import Planner
from safepulse.fleet.workers import Workers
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
        self, desk: Desk, planner: Planner, signal: Feed, capacity: str, slack: float, now_unix_s: float
    ) -> None:
        parsed("--capacity", parse_power_kw, capacity, 1.0)
        desk.check_free(now_unix_s)
        self._desk, self._planner, self._signal = desk, planner, signal
        self._follower: Follower | None = None
        self._wanted_kw, self._decided_step, self._renew_unix_s = 0.0, -1, -math.inf
        self._zero_unix_s = self._capacity_kw = 0.0
        model = planner.model

        def measure(workers: Workers) -> tuple[Follower, float]:
            capacity_kw = parsed("--capacity", parse_power_kw, capacity, measure_baseline_kw(model, workers))
            return Follower(measure_models(model, workers), model, slack * capacity_kw), capacity_kw

        desk.say("Measuring the fleet's responses")
        self.doing, self._job = "planning", planner.start(measure)

    def step(self, now_unix_s: float) -> None:
        desk, step_s = self._desk, self._planner.model.step_s
        if self._follower is None:
            if not self._job.done():
                return
            self._follower, self._capacity_kw = self._job.result()
            self._zero_unix_s = self._planner.place(now_unix_s).zero_unix_s
            self._zero_unix_s -= DAY_S * math.ceil(max(self._zero_unix_s - now_unix_s, 0) / DAY_S)
            self._follower.avoid(desk.journal.earlier(self._zero_unix_s, desk.speed))
            desk.say(f"Regulating within ±{format_power(self._capacity_kw, self._capacity_kw)}")
        if now_unix_s >= self._renew_unix_s:  # a new play lets the journal forget old ones
            self._renew_unix_s = now_unix_s + DAY_S
            desk.dispatcher.play(
                Plan.model_validate({}), now_unix_s, name="regulation", now_unix_s=now_unix_s
            )
        step = int((now_unix_s - self._zero_unix_s) * desk.speed // step_s)
        if step <= self._decided_step:
            return
        self._decided_step, follower = step, self._follower
        self._wanted_kw = -self._capacity_kw * self._heard(now_unix_s)
        if self._signal.is_ready:  # or the follower would count on commands that cannot go out
            follower.skip_to(step)
            commands = follower.decide(self._wanted_kw)
            desk.dispatcher.add(
                [each.model_copy(update={"rested_s": follower.rested_s(each)}) for each in commands],
                now_unix_s,
            )

    def _heard(self, now_unix_s: float) -> float:
        """The newest value, fading to zero once the signal has fallen silent."""
        at_unix_s, value = self._signal.newest or (-math.inf, 0.0)
        speed = self._desk.speed
        silent_s = abs(now_unix_s - at_unix_s) * speed - max(_SILENT_AFTER_S, _LEAST_SILENCE_S * speed)
        doing = "waiting for the signal" if silent_s > 0 else "following the signal"
        if doing != self.doing:
            self.doing = doing
            self._desk.say(
                "The signal is silent, and fades to zero."
                if silent_s > 0 and value
                else f"{doing.capitalize()}."
            )
        return value * min(max(1 - silent_s / _FADE_S, 0), 1)

    def figures(self) -> dict[str, Any]:
        return {"wanted_kw": self._wanted_kw}
