"""What the service has been told to do. A duty hands plans, promises or commands to the dispatcher."""

import math
from typing import Any

from safepulse.dispatch import ready_made
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.wall_clock import plan_zero_unix_s
from safepulse.scenario.model import Plan
from safepulse.units import format_duration
from safepulse_device.errors import InputError


class Duty:
    doing = "playing"
    is_over = False  # it will hand over nothing more
    is_busy = False  # it has work in hand for its next step

    def step(self) -> None:
        """Called before each tick. It must not wait."""

    def get_ready(self) -> None:
        """The service has time to spare. A rehearsal has no need of this, as its clock waits."""

    def give_up(self) -> None:
        """The service is stopping, and `step` will not be called again."""

    def figures(self) -> dict[str, Any]:
        """For the status and the metrics."""
        return {}


class WindDown(Duty):
    """Ends what a dead dispatcher left."""

    doing = "stopping"

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    def step(self) -> None:
        if not self.is_over:
            self._dispatcher.stop()
            self.is_over = True


class PlayPlan(Duty):
    is_over = True

    def __init__(self, dispatcher: Dispatcher, plan: Plan, name: str, wait_s: float = 0) -> None:
        if dispatcher.pilot.has_meter and not plan.model:
            raise InputError(
                f"{name}: does not record its fleet's responses, so it cannot be steered; "
                "make it again with `safepulse plan`, or leave out --meter-topic"
            )
        if ready_made.is_resumed(dispatcher, plan):
            return
        now_unix_s, speed = dispatcher.clock(), dispatcher.speed
        zero_unix_s = plan_zero_unix_s(plan, now_unix_s + wait_s, speed)
        starts_s = [command.at_s / speed for command in plan.commands]
        last_unix_s = zero_unix_s + max(starts_s, default=math.inf)
        if plan.clock and speed == 1 and last_unix_s < now_unix_s:
            raise InputError(
                f"{name}: its last command was at {dispatcher.bulletin.spell(last_unix_s)}; "
                "plan it for a day to come"
            )
        ready_made.play(dispatcher, plan, zero_unix_s, name)
        first_s, last_s = min(starts_s, default=0), max(starts_s, default=0)
        span = format_duration(round(last_s - first_s * bool(plan.clock)))
        first = f", the first at {dispatcher.bulletin.spell(zero_unix_s + first_s)}" * bool(plan.clock)
        dispatcher.say(f"Playing {len(plan.commands):,} commands over {span}{first}. Ctrl-C winds it down.")
