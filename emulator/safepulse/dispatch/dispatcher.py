"""Plays a plan, steers it and winds it down. It has no clock, sleep or socket: its caller gives the time."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from safepulse.dispatch import timing
from safepulse.dispatch.journal import OUT, Entry, Fate, Journal, Kind, Play, Stage, digest_of
from safepulse.dispatch.outbox import AHEAD_S, Outbox, Send
from safepulse.dispatch.steering import Steering
from safepulse.dispatch.winding_down import wind_down
from safepulse.planning.cohorts import rested_s
from safepulse.scenario.command import Command
from safepulse.scenario.model import Plan
from safepulse.units import format_duration
from safepulse_device.errors import InputError, SafepulseError

_CLOCK_STEP_S = 2
_NO_PLAN = Plan.model_validate({})
_OVER = (Stage.FINISHED, Stage.STOPPED)


class Dispatcher:
    """For one thread. It takes up what the journal holds, so a new one goes on where a dead one left off."""

    def __init__(
        self, journal: Journal, send: Send, *, speed: float = 1, say: Callable[[str], None] = lambda _: None
    ) -> None:
        self._journal, self._speed, self._say = journal, speed, say
        self._outbox = Outbox(journal, send, say, self._on_lost)
        self.current = journal.last_play
        self.plan = journal.plan_of(self.current) if self.current else _NO_PLAN
        self.steering: Steering | None = None
        self._now_unix_s = -math.inf
        self._steering_state = "steering"
        self._fresh_wind_down: list[Entry] = []
        self._load()

    def play(
        self,
        plan: Plan,
        zero_unix_s: float,
        *,
        steer: bool = False,
        name: str = "",
        now_unix_s: float | None = None,
    ) -> None:
        """Raises InputError if an earlier plan is in the way. The present defaults to the last tick's."""
        if now_unix_s is not None:
            self._now_unix_s = now_unix_s
        # Up to a second later, so that the first start is a whole second and can be sent ahead.
        first_s = min((command.at_s for command in plan.commands), default=0) / self._speed
        zero_unix_s = math.ceil(zero_unix_s + first_s) - first_s
        play = Play(0, name, digest_of(plan), zero_unix_s, self._speed, steer, Stage.PLAYING)
        entries = timing.scheduled(play, Kind.PLANNED, plan.commands)
        self._make_way(entries, zero_unix_s, name or "this plan")
        self._journal.begin(play, plan, entries)
        self.current, self.plan = play, plan
        self._load()

    def under_way(self, now_unix_s: float) -> Play | None:
        """The journal's unfinished play. One whose cohorts have all rested since is only a relic."""
        if (play := self.current) is None or self.is_done:
            return None
        is_busy = self._journal.entries(Fate.WAITING, *OUT, play=play, rested_after_unix_s=now_unix_s)
        return play if is_busy else None

    def resume(self) -> bool:
        """Whether the journal holds an unfinished plan, which the next ticks go on with. It says so too."""
        if (play := self.current) is None or self.is_done:
            return False
        counts = self._journal.counts(play)
        self._say(
            f"Resuming {play.name or 'the plan'}, whose time 0 is {timing.spell_moment(play.zero_unix_s)}: "
            f"{counts[Fate.SENT]:,} sent, {len(self._outbox.queue):,} to go"
            + f", at speed {play.speed:g}" * (play.speed != self._speed)
            + ("." if play.stage is Stage.PLAYING else ", to wind it down.")
        )
        return True

    def add(self, commands: Sequence[Command], now_unix_s: float) -> None:
        """Commands that start now. They replace any such that could not be sent."""
        if not commands:
            return
        if self.current is None or self.current.stage not in (Stage.PLAYING, Stage.FINISHED):
            self.play(_NO_PLAN, math.floor(now_unix_s))
        assert self.current
        self.current.stage = Stage.PLAYING
        self._outbox.skip(lambda entry: entry.kind is Kind.CORRECTION, "a newer one takes its place")
        self._put(timing.starting_now(self.current, commands, now_unix_s))
        self._outbox.flush(now_unix_s)

    def hear(self, at_unix_s: float, power_kw: float) -> None:
        if self.steering and self.current:
            self.steering.read(self.current.plan_s(at_unix_s), power_kw)

    def tick(self, now_unix_s: float) -> None:
        """Call it every few seconds of plan time, or more often."""
        if now_unix_s < self._now_unix_s - _CLOCK_STEP_S:
            self._go_back(now_unix_s)
        self._now_unix_s = now_unix_s
        if (play := self.current) is None:
            return
        if self._fresh_wind_down:
            self._postpone_wind_down(now_unix_s)
        self._outbox.flush(now_unix_s)
        if play.stage is Stage.PLAYING:
            self._steer(play, now_unix_s)
            if not self._outbox.queue and now_unix_s >= self._end_unix_s:
                self._enter(play, Stage.FINISHED)
        elif play.stage is Stage.WITHDRAWING:
            if not any(entry.kind is Kind.WITHDRAWAL for entry in self._outbox.queue):
                self._wind_down(play, now_unix_s)
        elif play.stage is Stage.WINDING_DOWN and not self._outbox.queue:
            self._enter(play, Stage.STOPPED)

    def stop(self, now_unix_s: float) -> None:
        """Withdraw what can be, and bring the rest home gently. Go on ticking until `is_done`."""
        if (play := self.current) is None or play.stage not in (Stage.PLAYING, Stage.FINISHED):
            return
        dropped = self._outbox.take(lambda entry: entry.play is play, Fate.DROPPED)
        out = self._journal.entries(*OUT, rested_after_unix_s=now_unix_s)
        now_s = max(int(play.plan_s(now_unix_s)), 0)
        withdrawals = []
        for entry in timing.withdrawable(out, now_unix_s):
            if entry.play is play:
                keys = {"at": f"{now_s}s", "protocol": "cancel", "cohort": entry.command.cohort}
                room_s = (entry.start_unix_s - now_unix_s - 1) * play.speed  # later, it would cut it short
                cancel = Command.model_validate(keys)
                withdrawals.append(timing.entry_at(play, Kind.WITHDRAWAL, cancel, now_unix_s, room_s))
        play.stage, self.steering = Stage.WITHDRAWING, None
        self._put(withdrawals, also=dropped)
        self.tick(now_unix_s)

    @property
    def is_done(self) -> bool:
        """Nothing is left to send. Cohorts may still be holding or resting."""
        return not self._outbox.queue and (self.current is None or self.current.stage in _OVER)

    @property
    def next_unix_s(self) -> float | None:
        """The start of the next command to be sent."""
        return self._outbox.queue[0].start_unix_s if self._outbox.queue else None

    def status(self) -> dict[str, Any]:
        """As of the last tick, in values that JSON can hold. `commands` counts them by their fate."""
        play, has_ticked = self.current, math.isfinite(self._now_unix_s)
        return {
            "state": str(play.stage) if play else "idle",
            "name": play.name if play else "",
            "zero_unix_s": play.zero_unix_s if play else None,
            "now_s": play.plan_s(self._now_unix_s) if play and has_ticked else None,
            "next_unix_s": self.next_unix_s,
            "commands": self._journal.counts(play),
            "broker_trouble": self._outbox.trouble,
            "steering": self.steering.state if self.steering else None,
            "error_kw": self.steering.error_kw if self.steering else None,
        }

    def _load(self) -> None:
        self._outbox.load(self._now_unix_s)
        self.steering, self._end_unix_s = None, -math.inf
        if (play := self.current) is None:
            return
        commands = self.plan.commands
        end_s = max((c.sent_s if play.speed == 1 else c.at_s for c in commands), default=-math.inf)
        if play.steers and play.stage is Stage.PLAYING:
            self.steering = Steering(self.plan, self._journal.earlier(play.zero_unix_s, play.speed, but=play))
            made = self._journal.entries(Fate.WAITING, *OUT, play=play)
            self.steering.adopt([entry.command for entry in made if entry.kind is Kind.CORRECTION])
            for entry in self._journal.entries(Fate.SKIPPED, Fate.WITHDRAWN, play=play):
                if entry.kind is Kind.PLANNED:
                    self.steering.lost(entry.command)
            goal_s = self.plan.goal.time_s if self.plan.goal else ()
            end_s = max([end_s, *goal_s, *(rested_s(c) for c in commands if c.protocol != "cancel")])
        self._end_unix_s = play.unix_s(end_s)

    def _make_way(self, entries: Sequence[Entry], zero_unix_s: float, name: str) -> None:
        old, outbox = self.current, self._outbox
        first_unix_s = min((entry.due_unix_s for entry in entries), default=zero_unix_s)
        if old and old.stage is Stage.WITHDRAWING:
            self._wind_down(old, max(self._now_unix_s, min(zero_unix_s, first_unix_s) - AHEAD_S / old.speed))
        left = [entry for entry in outbox.queue if entry.play is old and entry.kind is Kind.PLANNED]
        last_unix_s = max((entry.start_unix_s for entry in left), default=-math.inf)
        if old and last_unix_s > self._now_unix_s and self._journal.entries(*OUT, play=old):
            raise InputError(
                f"{old.name or 'Another plan'} is unfinished until {timing.spell_moment(last_unix_s)}. "
                "Run it again to resume it, and Ctrl-C then winds it down."
            )
        busy = self._journal.entries(Fate.WAITING, *OUT, rested_after_unix_s=first_unix_s)
        busy = [entry for entry in busy if entry.fate in OUT or entry.kind is Kind.WIND_DOWN]
        early_s, rested_unix_s = timing.too_early_s(entries, busy)
        if early_s:
            raise InputError(
                f"{name}: needs cohorts that are busy until {timing.spell_moment(rested_unix_s)}. Play it "
                f"{format_duration(math.ceil(early_s))} later, or plan around them with `plan --after`."
                f"\nIf the fleet is a new emulated one, delete {self._journal.path}."
            )
        if old and old.stage is Stage.PLAYING:
            old.stage = Stage.FINISHED
            replaced = outbox.take(lambda entry: entry.play is old, Fate.DROPPED)
            self._journal.save(replaced, old)

    def _put(self, entries: Sequence[Entry], also: Sequence[Entry] = ()) -> None:
        self._journal.save([*also, *entries], self.current)
        self._outbox.put(entries)

    def _enter(self, play: Play, stage: Stage) -> None:
        play.stage, self.steering = stage, None
        self._journal.save(play=play)

    def _on_lost(self, entry: Entry) -> None:
        if self.steering and entry.play is self.current:
            self.steering.lost(entry.command)

    def _steer(self, play: Play, now_unix_s: float) -> None:
        if self.steering is None or now_unix_s < play.zero_unix_s:
            return
        self.add(self.steering.decide(int(play.plan_s(now_unix_s))), now_unix_s)
        if (state := self.steering.state) != self._steering_state:
            self._steering_state = state
            self._say("Steering by the meter." if state == "steering" else f"Following the plan: {state}")

    def _go_back(self, now_unix_s: float) -> None:
        """What was sent stays sent. What a clock that ran ahead made us skip gets its turn after all."""
        self._say(f"The clock went back by {format_duration(round(self._now_unix_s - now_unix_s))}.")
        self._now_unix_s = now_unix_s
        if (play := self.current) and play.stage not in _OVER:
            kind = Kind.PLANNED if play.stage is Stage.PLAYING else Kind.WIND_DOWN
            skipped = self._journal.entries(Fate.SKIPPED, play=play)
            revived = [entry for entry in skipped if entry.kind is kind and entry.start_unix_s > now_unix_s]
            for entry in revived:
                entry.fate = Fate.WAITING
            self._journal.save(revived)
        self._outbox.skip(lambda entry: entry.kind is Kind.CORRECTION, "the clock has changed")
        self._load()

    def _wind_down(self, play: Play, now_unix_s: float) -> None:
        out = self._journal.entries(*OUT, play=play)
        started = [entry for entry in out if entry.kind is not Kind.WITHDRAWAL]
        # After those that could not be withdrawn, which a staged cancel would otherwise catch waiting
        last_unix_s = max((entry.start_unix_s for entry in started), default=now_unix_s)
        from_unix_s = math.floor(min(max(now_unix_s, last_unix_s), now_unix_s + AHEAD_S)) + 1
        from_s = max(math.ceil(play.plan_s(from_unix_s)), 0)
        try:
            commands = wind_down(self.plan, [entry.command for entry in started], from_s) if started else []
        except SafepulseError as error:  # a stop must end, however it can
            commands = []
            self._say(f"No wind-down was found, so the rebound may pass its limit: {error}")
        play.stage, self._fresh_wind_down = (
            Stage.WINDING_DOWN,
            timing.scheduled(play, Kind.WIND_DOWN, commands),
        )
        self._put(self._fresh_wind_down)
        home_unix_s = timing.fleet_home_unix_s([*started, *self._fresh_wind_down])
        how = f"Winding down with {len(commands):,} commands" if commands else "Letting the holds run out"
        if home_unix_s > now_unix_s:
            self._say(f"{how}. The fleet will be home by {timing.spell_moment(home_unix_s)}.")
        else:
            self._say("Stopped. No cohort is held.")

    def _postpone_wind_down(self, now_unix_s: float) -> None:
        """Working it out took time, and its first commands must not be lost to that."""
        entries, self._fresh_wind_down = self._fresh_wind_down, []
        if (late_s := math.ceil(now_unix_s - min(entry.start_unix_s for entry in entries))) > 0:
            for entry in entries:
                entry.start_unix_s += late_s
                entry.command = entry.command.moved(round(late_s * entry.play.speed))
            self._journal.save(entries)
            self._outbox.load(now_unix_s)
