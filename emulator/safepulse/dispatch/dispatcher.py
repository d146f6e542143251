"""The one loop. It compares what is promised with what is on the air, and plans the difference.

A new, changed or cancelled event, a lost frame, a stop and a restart are all that same case. It has no
sleep or socket of its own, so the service and a rehearsal run the same code.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import tzinfo
from typing import Any

from safepulse.dispatch import revising
from safepulse.dispatch.bulletin import Bulletin
from safepulse.dispatch.entries import JITTER_S, postpone, starting_now, withdrawal
from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.journal import KEPT_S, Journal
from safepulse.dispatch.ledger import Ledger
from safepulse.dispatch.outbox import Outbox, Send
from safepulse.dispatch.pilot import Pilot
from safepulse.dispatch.promises import Promises, during
from safepulse.dispatch.readings import Readings
from safepulse.dispatch.records import LIVE, OUT, OVER, Aim, Commitment, Fate, Kind, Play, Stage
from safepulse.dispatch.refining import Refiner
from safepulse.dispatch.revising import DUE_S, Lesson, Revision
from safepulse.scenario.command import Command
from safepulse.scenario.goal import Step
from safepulse.units import format_duration

# Of the wall clock
_CLOCK_STEP_S, _RETRY_S = 2, 60
_LEAST_DRAFTING_S, _MOST_DRAFTING_S = 2.0, 120


class Dispatcher:
    """For one thread. It takes up what the journal holds, so a new one goes on where a dead one left off."""

    def __init__(
        self,
        journal: Journal,
        send: Send,
        clock: Callable[[], float],
        *,
        speed: float = 1,
        say: Callable[[str], None] = lambda _: None,
        readings: Readings | None = None,
        zone: tzinfo | None = None,
    ) -> None:
        """With `readings` there is a meter, and new plays are steered."""
        self.journal, self.clock, self.speed, self.say = journal, clock, speed, say
        self.promises, self.current = Promises(journal), journal.last_play
        self.outbox, self.pilot = Outbox(journal, send, say), Pilot(journal, readings, say)
        self.readings_between = readings.between if readings else None
        self._history = readings.history if readings else None
        self.bulletin, self._refiner = Bulletin(self.promises, say, zone), Refiner()
        self.forecaster: Forecaster | None = None  # whoever follows events gives it one
        self.singles_seen, self._single_ids = 0, self.ledger.single_ids
        self._now_unix_s, self._has_looked, self._drafting_s = clock(), False, _LEAST_DRAFTING_S
        self._retry_unix_s = self._reckon_unix_s = -math.inf
        # The play must be drafted again although nothing else is promised: it is ending, or has gone astray.
        self._is_stale = bool(self.current and self.current.stage is Stage.WITHDRAWING)
        self._take_up()

    def tick(self) -> None:
        """Call it every few seconds of the fleet's time, or more often."""
        self.catch_up()
        self.outbox.skip_overdue(self._now_unix_s)
        self._notice_losses()
        if self._refiner.has_learnt() and during(self._aim.steps, self._now_unix_s):
            self._is_stale = True
        if self._now_unix_s >= self._reckon_unix_s:
            self._reckon()
        if self._now_unix_s >= self._retry_unix_s and (self._is_stale or self._differs()):
            self._plan_the_difference()
            if self.ledger.single_ids - self._single_ids:  # a release meanwhile must stop what is due
                self.catch_up()
        self.outbox.flush(self.clock())
        self._steer()
        self._move_on()
        self._mark_history()

    def promise(self, commitment: Commitment, revision: Revision | None = None) -> None:
        """A revision that keeps it may come with it, which saves drafting that again."""
        self.catch_up()
        self._reckon()
        self.promises.keep(replace(commitment, reckoned_unix_s=self._now_unix_s))
        self._reckon_unix_s = self._now_unix_s
        self._refiner.begin_again()
        if revision:
            self._adopt(revision)

    def wait(self, seconds_s: float) -> None:
        """Plan no difference for so long, in the fleet's time."""
        self._retry_unix_s = self.clock() + seconds_s / self.speed

    def stop(self) -> None:
        """Take back every promise, and bring the fleet home gently. Go on ticking until `is_done`."""
        self.outbox.is_closing, self._retry_unix_s = True, -math.inf
        self.catch_up()
        self._reckon()
        self.promises.keep(*self.promises.stopped(self._now_unix_s))
        if (play := self.current) and play.stage in LIVE:
            play.stage, self._is_stale = Stage.WITHDRAWING, True
            self.journal.save(play=play)
        elif not self._is_stale:
            self.bulletin.going_home("Nothing more is playing", self.ledger)
        self.tick()

    def add(self, commands: Sequence[Command]) -> None:
        """Commands that start now. They replace any such that could not be sent."""
        if commands and (play := self.current) and play.stage in LIVE:
            self.outbox.skip(lambda entry: entry.kind is Kind.CORRECTION, "a newer one takes its place")
            entries, play.stage = starting_now(play, commands, self.clock()), Stage.PLAYING
            self.journal.save(entries, play)
            self.outbox.put(entries)
            self.outbox.flush(self.clock())

    @property
    def ledger(self) -> Ledger:
        return Ledger.read(self.journal, self.clock(), self.speed)

    @property
    def lesson(self) -> Lesson:
        return self.pilot.lesson() or self._refiner.lesson

    @property
    def soonest_unix_s(self) -> float:
        """When a draft that is made now could begin."""
        return self.clock() + self._drafting_s

    @property
    def due_s(self) -> float:
        """How long before its first step a play begins, on the wall clock."""
        return (DUE_S + (self.forecaster.prepare_s if self.forecaster else 0)) / self.speed

    def is_due(self, run: Sequence[Step]) -> bool:
        return bool(run) and run[0].from_s < max(self._aim.reach_unix_s, self.clock() + self.due_s)

    @property
    def is_done(self) -> bool:
        """Nothing is left to send. Cohorts may still be holding or resting."""
        return not self.outbox.queue and (self.current is None or self.current.stage in OVER)

    def status(self) -> dict[str, Any]:
        """In values that JSON can hold. `commands` counts them by their fate."""
        play = self.current
        return {
            "state": str(play.stage) if play else "idle",
            "name": play.name if play else "",
            "zero_unix_s": play.zero_unix_s if play else None,
            "now_s": play.plan_s(self._now_unix_s) if play else None,
            "next_unix_s": self.outbox.next_unix_s,
            "commands": self.journal.counts(play),
            "broker_trouble": self.outbox.trouble,
            "shortfall": "; ".join(self.bulletin.shortfalls(self._now_unix_s).values()) or None,
        } | self.pilot.figures()

    def catch_up(self) -> None:
        """With the clock, and with what `safepulse send` has added to the journal."""
        before_unix_s, self._now_unix_s = self._now_unix_s, self.clock()
        if self._now_unix_s < before_unix_s - _CLOCK_STEP_S:
            self.say(f"The clock went back by {format_duration(round(before_unix_s - self._now_unix_s))}.")
            self.outbox.go_back(self._now_unix_s)
            self._retry_unix_s = self._reckon_unix_s = -math.inf
            self._make_up()
        single_ids = self.ledger.single_ids if self.journal.has_news() else set()
        if has_news := bool(single_ids - self._single_ids):
            self.singles_seen, self._single_ids = self.singles_seen + 1, single_ids
            self._take_up()
            self._make_up()
        if (has_news or not self._has_looked) and self.current and self.ledger.was_released(self.current):
            self._release(self.current)
        self._has_looked = True

    @property
    def _aim(self) -> Aim:
        return self.current.aim if self.current else Aim()

    def _differs(self) -> bool:
        aim, now_unix_s = self._aim, self._now_unix_s
        is_under_way = aim.steps and aim.steps[-1].until_s > now_unix_s
        until_unix_s = aim.reach_unix_s if is_under_way else max(aim.reach_unix_s, now_unix_s + self.due_s)
        promised, played = (
            [step for step in during(steps, now_unix_s, until_unix_s) if step.kind != "plan"]
            for steps in (self.promises.steps, aim.steps)
        )
        is_due_again = is_under_way and now_unix_s >= aim.renew_unix_s
        return bool(self.forecaster and (is_due_again or promised != played))

    def _plan_the_difference(self) -> None:
        play, forecaster, ledger, revision = self.current, self.forecaster, self.ledger, None
        run = revising.next_run(self.promises.steps, ledger.now_unix_s, self.speed) if forecaster else []
        run, is_under_way = run if self.is_due(run) else [], bool(during(self._aim.steps, ledger.now_unix_s))
        if not self._is_stale:
            self._refiner.begin_again()
        try:
            if forecaster and run and (not is_under_way or revising.follows_on(play, run, ledger)):
                revision = revising.for_steps(forecaster, ledger, play, run, self.soonest_unix_s, self.lesson)
            elif play:
                goes_on = is_under_way and play.stage in LIVE and not (forecaster and play.aim.is_drafted)
                revision = revising.by_its_own_model(ledger, play, self.soonest_unix_s, self.lesson, goes_on)
        except Exception as error:  # the frames that are waiting must still go out, and a stop must end
            self.say(f"No new plan was found, so an event or the rebound may miss its mark: {error}")
            self._retry_unix_s = ledger.now_unix_s + _RETRY_S
            if play and not run:
                revision = revising.cleared(ledger, play, revising.ended(play, ledger), self.soonest_unix_s)
        if revision:
            self._adopt(revision)

    def _adopt(self, revision: Revision) -> None:
        old, play, now_unix_s, is_new = self.current, revision.play, self.clock(), not revision.play.id
        took_s = now_unix_s - revision.ledger.now_unix_s
        is_overtaken = self.ledger.single_ids - revision.ledger.single_ids or abs(took_s) > _MOST_DRAFTING_S
        if revision.draft and is_overtaken:  # by a `send`, a suspend or the clock; the next tick drafts again
            return
        self._reckon()
        self.outbox.skip_overdue(revision.ledger.now_unix_s)
        self.bulletin.lost([entry for entry in self.outbox.lost if entry.kind is not Kind.CORRECTION])
        self.outbox.lost = []
        if revision.draft:
            self._drafting_s = min(max(_LEAST_DRAFTING_S, 1.2 * took_s), _MOST_DRAFTING_S / 6)
            postpone(revision.entries, now_unix_s)
        ahead = [each for each in revision.withdrawn if each.start_unix_s > now_unix_s + JITTER_S]
        dropped_ids = {entry.id for entry in revision.dropped}
        dropped = self.outbox.take(lambda entry: entry.id in dropped_ids, Fate.DROPPED)
        if revision.window:
            steps = during(play.aim.steps, revision.ledger.now_unix_s)
            play.name = self.promises.name_of(*(step.owner for step in steps))
        if old and is_new and old.stage not in OVER:
            old.stage = Stage.FINISHED if old.stage is Stage.PLAYING else Stage.STOPPED
            self.journal.save(play=old)
        withdrawals = [withdrawal(each, now_unix_s) for each in ahead]
        self.journal.save([*dropped, *withdrawals, *revision.entries], play, revision.plan)
        self.current, play.model, self._is_stale = play, None, len(ahead) < len(revision.withdrawn)
        if is_new:
            self.journal.forget(min(now_unix_s, (old or play).zero_unix_s) - KEPT_S, play)
            self._refiner = Refiner()
            self.pilot.rest()
        self._take_up()
        self.bulletin.revised(revision, old.aim.steps if old and not is_new else ())
        if revision.window:
            self.outbox.flush(self.clock())  # before the trial takes the cores
        needs_no_trial = self.pilot.lesson() or (self.outbox.is_closing and not revision.window)
        self._refiner.try_out(None if needs_no_trial else self.forecaster, revision)

    def _take_up(self) -> None:
        """A player may exit once its last frame is due. One that steers stays until all are rested."""
        self.outbox.load(self._now_unix_s)
        self.pilot.forget()
        play, ends_unix_s = self.current, []
        if play and play.stage is Stage.PLAYING:
            planned = self.journal.entries(Fate.WAITING, *OUT, play=play, only=f"kind = '{Kind.PLANNED}'")
            ends_unix_s = [entry.rested_unix_s if play.steers else entry.due_unix_s for entry in planned]
            ends_unix_s += [step.until_s for step in play.aim.steps if play.steers or play.aim.is_drafted]
        self._end_unix_s = max(ends_unix_s, default=-math.inf)

    def _make_up(self) -> None:
        """For frames that the play did not count on. A ready-made plan has only its steering for that."""
        self.pilot.forget()
        if (play := self.current) and (play.aim.is_drafted or play.stage not in LIVE):
            self._is_stale |= play.stage not in OVER or bool(during(play.aim.steps, self._now_unix_s))

    def _notice_losses(self) -> None:
        outbox = self.outbox
        if outbox.lost and not (outbox.trouble and outbox.queue):  # or more will be lost yet
            lost, outbox.lost = [entry for entry in outbox.lost if entry.kind is not Kind.CORRECTION], []
            self.bulletin.lost(lost)
            self.pilot.forget()
            if self.current and any(entry.play.id == self.current.id for entry in lost):
                self._make_up()

    def _release(self, play: Play) -> None:
        """A wind-down would shed homes again, to hide a rebound that the operator has chosen to have."""
        self._is_stale, owners = False, {step.owner for step in play.aim.steps}
        if play.stage is not Stage.STOPPED or self.outbox.queue:
            self.say(f"Ending {play.name or 'the plan'}: a cancel to the whole fleet released every home.")
            self.promises.keep(
                *(each for each in self.promises.stopped(self._now_unix_s) if each.id in owners)
            )
            self.current = replace(revising.ended(play, self.ledger), stage=Stage.STOPPED)
            self.journal.save(self.outbox.take(lambda entry: True, Fate.DROPPED), self.current)

    def _reckon(self) -> None:
        """With what was promised and not played, as when no dispatcher was running."""
        self.bulletin.missed(self.promises.reckon(self._aim.steps, self._now_unix_s), self.speed)
        ahead = during(self.promises.steps, self._now_unix_s)
        self._reckon_unix_s = ahead[0].until_s if ahead else math.inf

    def _steer(self) -> None:
        play, now_unix_s = self.current, self.clock()
        if not (play and play.stage is Stage.PLAYING and play.steers and now_unix_s >= play.zero_unix_s):
            self.pilot.rest()
        elif not any(entry.kind is Kind.CORRECTION for entry in self.outbox.queue):
            self.add(self.pilot.decide(play, now_unix_s))
            self._is_stale |= self.pilot.needs_a_new_draft()

    def _mark_history(self) -> None:
        """A ready-made plan's aim includes its wait for time 0, which is no part of an event."""
        play, now_unix_s = self.current, self._now_unix_s
        is_playing = play and play.zero_unix_s <= now_unix_s
        if self._history and is_playing and during(self._aim.steps, now_unix_s, now_unix_s + JITTER_S):
            self._history.mark(now_unix_s)

    def _move_on(self) -> None:
        if not (play := self.current) or self._is_stale or self.outbox.lost:
            return
        queue, stage = self.outbox.queue, play.stage
        if stage is Stage.WITHDRAWING and not any(entry.kind is Kind.WITHDRAWAL for entry in queue):
            stage = Stage.WINDING_DOWN
        if stage is Stage.WINDING_DOWN and not queue:
            stage = Stage.STOPPED
        if stage is Stage.PLAYING and not queue and self._now_unix_s >= self._end_unix_s:
            stage = Stage.FINISHED
        if stage is not play.stage:
            play.stage = stage
            self.journal.save(play=play)
