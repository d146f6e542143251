"""`send --plan`: one plan, by the wall clock, to its end or until it is stopped."""

import math
import threading
import time
from collections.abc import Callable
from pathlib import Path

from safepulse.dispatch.broadcasting import Broadcaster
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.journal import OUT, Fate, Journal, digest_of, spell_counts
from safepulse.dispatch.timing import spell_moment
from safepulse.scenario.clock import plan_zero_unix_s
from safepulse.scenario.model import Plan
from safepulse.units import format_duration
from safepulse_device.errors import InputError, SafepulseError

_TICK_S, _LEAST_TICK_S = 0.1, 0.002


def zero_for(plan: Plan, speed: float, now_unix_s: float) -> float:
    """Its own time of day, or else as soon as every lead allows. A fast plan skips to its first command."""
    if speed == 1 and plan.clock:
        return plan_zero_unix_s(plan, now_unix_s)
    if speed == 1:
        return now_unix_s + max([0, *(-command.sent_s for command in plan.commands)])
    first_s = min((command.at_s for command in plan.commands), default=0) if plan.clock else 0
    return now_unix_s - first_s / speed


def begin(
    dispatcher: Dispatcher,
    plan: Plan,
    name: str,
    speed: float,
    now_unix_s: float,
    *,
    wait_s: float = 0,
    steer: bool = False,
) -> float:
    """Starts a plan by the wall clock, no sooner than `wait_s` from now, and returns its time 0."""
    zero_unix_s = zero_for(plan, speed, now_unix_s + wait_s)
    last_unix_s = zero_unix_s + max((command.at_s for command in plan.commands), default=math.inf)
    if plan.clock and speed == 1 and last_unix_s < now_unix_s:
        raise InputError(
            f"{name}: its last command was at {spell_moment(last_unix_s)}; plan it for a day to come"
        )
    dispatcher.play(plan, zero_unix_s, steer=steer, name=name, now_unix_s=now_unix_s)
    return zero_unix_s


def _spell_times(plan: Plan, zero_unix_s: float, speed: float) -> str:
    starts_s = [command.at_s / speed for command in plan.commands] or [0]
    if not plan.clock:
        return format_duration(round(max(starts_s)))
    span = format_duration(round(max(starts_s) - min(starts_s)))
    return f"{span}, the first at {spell_moment(zero_unix_s + min(starts_s))}"


def play_to_the_end(
    plan: Plan,
    name: str,
    url: str,
    fleet: str,
    key_path: Path,
    speed: float,
    stop: threading.Event,
    say: Callable[[str], None],
) -> None:
    with (
        Journal.beside_key(key_path, fleet) as journal,
        Broadcaster(url, fleet, key_path, journal, say) as broadcaster,
    ):
        dispatcher = Dispatcher(journal, broadcaster, speed=speed, say=say)
        play = dispatcher.under_way(time.time())
        if play and play.digest == digest_of(plan) and journal.entries(*OUT, play=play):
            dispatcher.resume()
        else:
            broadcaster.connect()  # a plan that is under way waits for its broker; a new one does not
            times = _spell_times(plan, begin(dispatcher, plan, name, speed, time.time()), speed)
            say(f"Playing {len(plan.commands):,} commands over {times}. Ctrl-C winds it down.")
        try:
            while not dispatcher.is_done:
                if stop.is_set():
                    dispatcher.stop(time.time())
                dispatcher.tick(time.time())
                until_next_s = (dispatcher.next_unix_s or math.inf) - time.time()
                is_held_up = until_next_s < 0 and not dispatcher.status()["broker_trouble"]
                time.sleep(
                    _LEAST_TICK_S if is_held_up else until_next_s if 0 < until_next_s < _TICK_S else _TICK_S
                )
        except KeyboardInterrupt:
            say("Stopped at once. What was sent will run; the same command takes up the rest.")
            raise
        counts = dispatcher.status()["commands"]
    say(f"Done: {spell_counts(counts)}.")
    if not (counts[Fate.SENT] or stop.is_set()) and plan.commands:
        raise SafepulseError(
            f"{name}: none of its commands is known to have gone out; the lines above say why"
        )
