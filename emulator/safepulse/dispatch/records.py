"""The three things that the journal holds: commitments, plays of plans, and an entry for each frame."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Self

from safepulse.dispatch.requests import Request
from safepulse.scenario.command import Command
from safepulse.scenario.goal import Step
from safepulse.scenario.model import Plan

if TYPE_CHECKING:
    from safepulse.planning.model import FleetModel


class Stage(StrEnum):
    PLAYING = "playing"
    WITHDRAWING = "withdrawing"
    WINDING_DOWN = "winding down"
    FINISHED = "finished"
    STOPPED = "stopped"


class Kind(StrEnum):
    PLANNED = "planned"
    CORRECTION = "correction"
    WITHDRAWAL = "withdrawal"
    WIND_DOWN = "wind-down"
    SINGLE = "single"  # from `safepulse send`


class Fate(StrEnum):
    WAITING = "waiting"
    SENDING = "sending"  # it may be out, and may still be repeated
    SENT = "sent"
    UNCONFIRMED = "unconfirmed"  # it may be out, so its cohort counts as busy
    SKIPPED = "skipped"
    WITHDRAWN = "withdrawn"
    DROPPED = "dropped"  # by a stop or a new draft, before it was sent


LIVE = (Stage.PLAYING, Stage.FINISHED)  # it has not been ended early
OVER = (Stage.FINISHED, Stage.STOPPED)
UNSENT = (Fate.WAITING, Fate.SENDING)
OUT = (Fate.SENDING, Fate.SENT, Fate.UNCONFIRMED)


def spell_counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {fate}" for fate, count in counts.items() if count) or "nothing sent"


@dataclass(frozen=True)
class Commitment:
    """An event, a target or a ready-made plan, and what has been promised of it. Times are Unix time."""

    id: str
    name: str
    priority: float = -math.inf
    promised: tuple[Step, ...] = ()
    request: Request | None = None  # for an event: what the server last asked, which may be more
    judge_unix_s: float = math.inf  # when the request needs a verdict: at once, or as its promise runs out
    answered_revision: str | None = None
    refusal: str | None = None
    stopped_until_unix_s: float = -math.inf  # what the operator stopped stays stopped
    reckoned_unix_s: float = -math.inf  # any part before this was played, or was said to be missed

    def unpromised(self) -> Self:
        """An event is then judged again, and its answer is news."""
        return replace(self, promised=(), judge_unix_s=-math.inf, answered_revision=None)

    @property
    def rank(self) -> tuple[bool, float]:
        """The lowest wins. Prices only advise, so they give way to any event that asks for something."""
        return bool(self.promised) and self.promised[0].kind == "price", self.priority


@dataclass(frozen=True)
class Aim:
    """What a play's frames are meant to deliver, in Unix time."""

    steps: tuple[Step, ...] = ()
    reach_unix_s: float = -math.inf  # it has taken in every promise up to here
    renew_unix_s: float = math.inf  # when it must be drafted again, for the part that lies further ahead
    is_drafted: bool = False  # by the dispatcher, for events. Otherwise the plan came ready-made
    home_by_unix_s: float | None = None


@dataclass(eq=False)
class Play:
    """A plan on the wall clock. One that the dispatcher drafted is revised as its events change."""

    name: str
    zero_unix_s: float
    speed: float = 1
    steers: bool = False
    stage: Stage = Stage.PLAYING
    aim: Aim = field(default_factory=Aim)
    digest: str = ""
    id: int = 0
    model: "FleetModel | None" = None  # read from its plan when first needed

    def unix_s(self, plan_s: float) -> float:
        return self.zero_unix_s + plan_s / self.speed

    def plan_s(self, unix_s: float) -> float:
        return (unix_s - self.zero_unix_s) * self.speed


@dataclass(eq=False)
class Entry:
    """A command, with its place on the wall clock."""

    play: Play
    kind: Kind
    command: Command
    start_unix_s: float
    late_s: float  # how long after its start it may still be sent
    frame_life_s: int
    fate: Fate = Fate.WAITING
    sent_unix_s: float | None = None
    id: int = 0

    @property
    def is_cancel(self) -> bool:
        return self.command.protocol == "cancel"

    @property
    def rested_unix_s(self) -> float:
        return self.start_unix_s + (self.command.free_s - self.command.at_s) / self.play.speed

    @property
    def due_unix_s(self) -> float:
        """When the plan itself wants it sent."""
        has_lead = self.kind is Kind.PLANNED and self.play.speed == 1
        return self.start_unix_s - self.command.lead_s * has_lead

    def command_in(self, play: Play) -> Command:
        """In that play's time. A cancel that went out late acts late."""
        start_unix_s = max(self.start_unix_s, self.sent_unix_s or 0) if self.is_cancel else self.start_unix_s
        at_s, free_s = round(play.plan_s(start_unix_s)), round(play.plan_s(self.rested_unix_s))
        is_recorded = self.command.rested_s is not None or play.speed != self.play.speed
        return self.command.model_copy(update={"at_s": at_s, "rested_s": free_s if is_recorded else None})


def digest_of(plan: Plan) -> str:
    """Of what is sent and when, with defaults left out so that a later release's new keys change nothing."""
    kept = plan.model_dump_json(include={"start", "commands"}, exclude_defaults=True)
    return hashlib.sha256(kept.encode()).hexdigest()
