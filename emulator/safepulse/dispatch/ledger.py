"""Which cohorts are held or resting, and what their power is doing: from every frame, whoever sent it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np

from safepulse.dispatch.journal import KEPT_S, Journal
from safepulse.dispatch.records import OUT, Entry, Fate, Kind, Play
from safepulse.planning.burden import degree_hours, turns
from safepulse.planning.cohorts import Roster, slice_of
from safepulse.planning.model import FleetModel
from safepulse.planning.timeline import Times
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse_device.command import POSITIONS, covers
from safepulse_device.controller import DAY_S

_ROUNDING_S = 5  # of plan time: two starts may each have moved to fall on a whole second
_RELEASING_LEAD_S = 900  # a cancel that lies further ahead is only planned around


def _overlap(first: Entry, second: Entry) -> bool:
    (low, high), (other_low, other_high) = first.command.cohort, second.command.cohort
    return low < other_high and other_low < high


@dataclass(frozen=True)
class Ledger:
    """The frames that are out or waiting. A copy with other frames answers "what if"."""

    journal: Journal
    frames: Sequence[Entry]
    now_unix_s: float

    @classmethod
    def read(cls, journal: Journal, now_unix_s: float, speed: float = 1) -> Self:
        """With those of the last two days: they count against `events_per_day`, or cut a long hold short."""
        frames = journal.entries(Fate.WAITING, *OUT, rested_after_unix_s=now_unix_s - 2 * DAY_S / speed)
        # A `send cancel` that may have failed must not pass for one that freed its cohort.
        is_doubtful = [f.kind is Kind.SINGLE and f.is_cancel and f.fate is not Fate.SENT for f in frames]
        return cls(journal, frames, now_unix_s).without(compress(frames, is_doubtful))

    @property
    def single_ids(self) -> set[int]:
        return {frame.id for frame in self.frames if frame.kind is Kind.SINGLE}

    def without(self, gone: Iterable[Entry]) -> Self:
        gone = set(gone)
        return replace(self, frames=[frame for frame in self.frames if frame not in gone])

    @property
    def out(self) -> Self:
        return self.without(frame for frame in self.frames if frame.fate not in OUT)

    def commands(self, play: Play) -> list[Command]:
        """All of them, in that play's time."""
        return [frame.command_in(play) for frame in self.frames]

    def own(self, play: Play) -> list[Command]:
        """A play's commands and the single cancels that cut them short."""
        return [
            frame.command_in(play)
            for frame in self.frames
            if frame.play is play or (frame.kind is Kind.SINGLE and frame.is_cancel)
        ]

    def model_of(self, play: Play) -> FleetModel | None:
        play.model = play.model or FleetModel.of(self.journal.plan_of(play))
        return play.model

    def roster(self, play: Play, cap: int, from_s: int) -> Roster:
        """When each position is rested, in that play's time, and whose turn it is."""
        roster = Roster(cap).after(self.commands(play), from_s)
        past = self.journal.shifts(self.now_unix_s - KEPT_S / play.speed)
        day = math.floor(play.unix_s(from_s) * play.speed / DAY_S)
        roster.turn = turns(degree_hours(frame.command_in(play) for frame in past), day)
        return roster

    def others_kw(self, play: Play, bounds_s: Times) -> Floats:
        """What the other plays change between these times of `play`, each by its own model."""
        change_kw, bounds_unix_s = np.zeros(len(bounds_s) - 1), play.zero_unix_s + bounds_s / play.speed
        for other in dict.fromkeys(f.play for f in self.frames if f.rested_unix_s > bounds_unix_s[0]):
            if other is not play and (model := self.model_of(other)):
                own_bounds_s = np.rint((bounds_unix_s - other.zero_unix_s) * other.speed).astype(int)
                change_kw += replace(model, menus=model.menus[:1]).replay(self.own(other), own_bounds_s)[0]
        return change_kw

    def _home_unix_s(self, before_unix_s: float = math.inf) -> Floats:
        """For each position: when the frames that start before then will have let it go."""
        home_unix_s = np.zeros(POSITIONS)
        for frame in sorted(self.frames, key=lambda frame: frame.start_unix_s):
            command, cohort = frame.command, slice(*slice_of(frame.command))
            if frame.start_unix_s >= before_unix_s:
                break
            if frame.is_cancel:
                home_unix_s[cohort] = np.minimum(home_unix_s[cohort], frame.start_unix_s)
            elif held_s := (command.hold_s or command.width_s):
                until_unix_s = frame.start_unix_s + (held_s + (command.within_s or 0)) / frame.play.speed
                home_unix_s[cohort] = np.maximum(home_unix_s[cohort] * (not command.hold_s), until_unix_s)
            else:
                home_unix_s[cohort] = np.maximum(home_unix_s[cohort], frame.rested_unix_s)
        return home_unix_s

    @property
    def home_unix_s(self) -> float:
        return float(self._home_unix_s().max())

    @property
    def rested_unix_s(self) -> float | None:
        """When every cohort will be, or None if they are now."""
        play = Play("", math.floor(self.now_unix_s))
        rested_s = int(Roster(0).after(self.commands(play)).rested_s.max())
        return play.unix_s(rested_s) if rested_s else None

    def busy_shares(self) -> tuple[float, float]:
        """Of the fleet, now: what a command holds, and what has been let go and is not yet rested."""
        begun = self.out.without(frame for frame in self.frames if frame.start_unix_s > self.now_unix_s)
        play = Play("", self.now_unix_s)
        is_held = begun._home_unix_s() > self.now_unix_s
        is_busy = Roster(0).after(begun.commands(play)).rested_s > 0
        return float(is_held.mean()), float((is_busy & ~is_held).mean())

    def withdrawable(self, play: Play, from_unix_s: float) -> list[Entry]:
        """Of the play's frames from then on. A cancel would also end whatever its cohort is running."""
        is_held, out = self.out._home_unix_s(from_unix_s) > self.now_unix_s, self.out.frames
        kept = [f for f in out if f.start_unix_s > self.now_unix_s and f.play is not play]
        return [
            frame
            for frame in out
            if frame.play is play and frame.start_unix_s >= from_unix_s and not frame.is_cancel
            if not is_held[slice(*slice_of(frame.command))].any()
            if not any(covers(frame.command.encode(), other.command.encode()) for other in kept)
        ]

    def early_s(self, entries: Sequence[Entry]) -> tuple[float, float]:
        """How much later one play's entries must start to find their cohorts rested, and when that is."""
        early_s, until_unix_s, starts = 0.0, 0.0, [entry for entry in entries if not entry.is_cancel]
        if starts and self.frames:
            play = starts[0].play
            origin_s = min(entry.command_in(play).at_s for entry in starts)
            rested_s = (
                Roster(0).after(each.moved(-origin_s) for each in self.commands(play)).rested_s + origin_s
            )
            for entry in starts:
                free_s = int(rested_s[slice(*slice_of(entry.command))].max())
                if (short_s := free_s - play.plan_s(entry.start_unix_s)) > _ROUNDING_S:
                    early_s, until_unix_s = (
                        max(early_s, short_s / play.speed),
                        max(until_unix_s, play.unix_s(free_s)),
                    )
        return early_s, until_unix_s

    def was_released(self, play: Play) -> bool:
        """Whether a single cancel has gone to the whole fleet since the play was drafted and began."""
        own = self.journal.entries(*OUT, Fate.WAITING, Fate.WITHDRAWN, play=play)
        drafted_id = max((each.id for each in own if each.kind is not Kind.CORRECTION), default=math.inf)
        first_unix_s = min((each.sent_unix_s for each in own if each.sent_unix_s), default=math.inf)
        return any(
            frame.id > drafted_id
            and first_unix_s <= frame.start_unix_s + 1 <= self.now_unix_s + _RELEASING_LEAD_S
            for frame in self.frames
            if frame.kind is Kind.SINGLE and frame.is_cancel and frame.command.cohort == (0, 1)
        )


def finds_cohort_busy(journal: Journal, entry: Entry) -> bool:
    """Asked just before it is sent. Its plan knew nothing of a later `send`, or of a cancel that was lost."""
    command, is_as_written = entry.command, entry.kind is Kind.PLANNED and not entry.play.aim.is_drafted
    if entry.is_cancel or entry.kind is Kind.CORRECTION or command.rested_s is None:
        return False

    def is_in_the_way(other: Entry) -> bool:
        if other.start_unix_s > entry.start_unix_s or not _overlap(entry, other):
            return False
        if other.is_cancel:
            return True
        if other.play is entry.play:
            return not (is_as_written or (command.hold_s and other.command.protocol == command.protocol))
        return other.id > entry.id or other.command.rested_s is not None

    ledger = Ledger.read(journal, entry.start_unix_s, entry.play.speed).out
    return (
        ledger.without(other for other in ledger.frames if not is_in_the_way(other)).early_s([entry])[0] > 0
    )
