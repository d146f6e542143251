"""Works out how a play must change to deliver some steps. It changes nothing: the dispatcher does that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from safepulse.dispatch.entries import scheduled
from safepulse.dispatch.forecaster import Forecaster, Window
from safepulse.dispatch.ledger import Ledger
from safepulse.dispatch.promises import during
from safepulse.dispatch.records import LIVE, OUT, Aim, Entry, Fate, Kind, Play, Stage
from safepulse.planning.limits import Wishes
from safepulse.planning.model import FleetModel
from safepulse.planning.moves import Curve
from safepulse.planning.planner import RESERVES
from safepulse.planning.redraft import FINE_S, QUICK_FINE_S, Draft, Situation, redraft
from safepulse.planning.steps import steps_of
from safepulse.planning.timeline import LEAD_IN_S, Times
from safepulse.results.metrics import Floats
from safepulse.scenario.goal import Step
from safepulse.scenario.model import PLAN_VERSION, Plan

# Of the fleet's time
DUE_S = 3600  # a play begins this long before its first step, so that steering can learn the meter's level
_GAP_S = 6 * 3600  # steps that lie closer are planned together
_LONGEST_S = 12 * 3600  # of steps in one draft, and of a play's life
_QUICK_RESERVES = (0.4, 0.15, 0)


@dataclass(frozen=True)
class Lesson:
    """What is known of a play beyond its model, from the meter or from a trial."""

    mix: Sequence[float] = (1,)  # the weights of the model and its rivals
    more_kw: Curve | None = None  # against Unix time
    is_short: bool = False  # steering has run out of reserve, so no large one can be kept


@dataclass(frozen=True)
class Revision:
    play: Play  # as it will be. It has no id yet if it is a new one
    entries: list[Entry]
    dropped: list[Entry]
    withdrawn: list[Entry]
    ledger: Ledger  # as it will be
    draft: Draft | None = None
    window: Window | None = None
    plan: Plan | None = None


def next_run(steps: Sequence[Step], from_unix_s: float, speed: float) -> list[Step]:
    """The steps from then on that belong in one draft."""
    run: list[Step] = []
    for step in during(steps, from_unix_s):
        end_unix_s = (run or [step])[0].from_s + _LONGEST_S / speed
        if run and step.from_s >= min(run[-1].until_s + _GAP_S / speed, end_unix_s):
            break
        if step.kind != "plan":
            run.append(replace(step, until_s=min(step.until_s, end_unix_s)))
    return run


def follows_on(play: Play | None, run: Sequence[Step], ledger: Ledger) -> bool:
    """Whether the run comes soon enough after what the play has done to take over from it."""
    if not (play and play.aim.is_drafted and run):
        return False
    done_unix_s = [step.until_s for step in during(play.aim.steps, -math.inf, ledger.now_unix_s)]
    done_unix_s += [f.start_unix_s for f in ledger.out.frames if f.play is play and f.kind is Kind.PLANNED]
    return run[0].from_s < max(done_unix_s, default=math.inf) + _GAP_S / play.speed


def steps_in(play: Play, ledger: Ledger) -> list[Step]:
    """What the play aims at, in its own time. A ready-made plan has that in its goal."""
    if play.aim.is_drafted:
        return [
            replace(s, from_s=play.plan_s(s.from_s), until_s=play.plan_s(s.until_s)) for s in play.aim.steps
        ]
    goal, model = ledger.journal.plan_of(play).goal, ledger.model_of(play)
    owner = play.aim.steps[0].owner if play.aim.steps else ""
    return steps_of(goal, model.tracked_until_s, owner) if goal and model else []


def situation(ledger: Ledger, play: Play, model: FleetModel, from_s: int, lesson: Lesson) -> Situation:
    def more_kw(bounds_s: Times) -> Floats:
        bounds_unix_s = play.zero_unix_s + bounds_s / play.speed
        return lesson.more_kw.means_kw(bounds_unix_s) if lesson.more_kw else np.zeros(len(bounds_s) - 1)

    others_kw = partial(ledger.others_kw, play)
    mix = lesson.mix if len(lesson.mix) == len(model.menus) else (sum(lesson.mix),)
    return Situation(
        model, ledger.own(play), ledger.roster(play, model.cap, from_s), others_kw, more_kw, from_s, mix=mix
    )


def for_steps(
    forecaster: Forecaster,
    ledger: Ledger,
    old: Play | None,
    run: Sequence[Step],
    from_unix_s: float,
    lesson: Lesson,
    *,
    is_due: bool = True,
    is_quick: bool = False,
) -> Revision | None:
    """The old play revised, or a new one. None while the fleet's responses are being measured."""
    speed, now_unix_s, past = forecaster.speed, ledger.now_unix_s, []
    first_unix_s, old = run[0].from_s, old if follows_on(old, run, ledger) else None
    if old:
        past, early_s = during(old.aim.steps, -math.inf, now_unix_s), forecaster.prepare_s + LEAD_IN_S
        starts_unix_s = [f.start_unix_s + early_s / speed for f in ledger.out.frames if f.play is old]
        first_unix_s = min([first_unix_s, *starts_unix_s, *(step.from_s for step in past)])
    if not (is_revised := old and old.speed == speed and now_unix_s < first_unix_s + _LONGEST_S / speed):
        first_unix_s, past, lesson = run[0].from_s, [], Lesson()
    if not (found := forecaster.window(first_unix_s, run[-1].until_s, (*past, *run), with_rivals=is_due)):
        return None
    window, zero_unix_s = found
    reach_unix_s = min(run[-1].until_s + _GAP_S / speed, run[0].from_s + _LONGEST_S / speed)
    fine_s = QUICK_FINE_S if is_quick else FINE_S
    is_longer = run[-1].until_s > run[0].from_s + fine_s / speed
    renew_unix_s = run[0].from_s + fine_s / 2 / speed if is_longer else math.inf
    aim = Aim((*past, *run), reach_unix_s, renew_unix_s, is_drafted=True)
    play = Play("", zero_unix_s, speed, forecaster.is_steered, aim=aim, model=window.model)
    play.id = old.id if old and is_revised else 0
    revision = cleared(ledger, old, play, from_unix_s)

    steps, step_s = steps_in(play, ledger), window.scenario.step_s if speed == 1 else window.minute_s
    from_s = max(math.ceil(play.plan_s(from_unix_s) / step_s) * step_s, 0)
    wishes = forecaster.wishes(window, zero_unix_s, steps)
    play.aim = replace(aim, home_by_unix_s=wishes.home_by_s and play.unix_s(wishes.home_by_s))
    reserves = _QUICK_RESERVES if is_quick else RESERVES[-2:] if lesson.is_short else RESERVES
    now = replace(
        situation(revision.ledger, play, window.model, from_s, lesson),
        minute_s=window.minute_s,
        fine_s=fine_s,
    )
    draft = redraft(now, steps, wishes, reserves if wishes.is_steered else (0,), is_tried=True)
    goal = {"time_s": (0, steps[-1].until_s), "change_kw": (0, 0), "rebound_kw": wishes.rebound_limit_kw}
    plan = Plan.model_validate({"version": PLAN_VERSION, "goal": goal, "model": window.stored})
    return replace(_with(revision, draft, Kind.PLANNED), window=window, plan=plan)


def by_its_own_model(
    ledger: Ledger, old: Play, from_unix_s: float, lesson: Lesson, goes_on: bool
) -> Revision:
    """With all that is left of the fleet if it `goes_on`, and otherwise a wind-down.

    A plan that does not record its fleet's responses gets no commands, so its holds run out.
    """
    steps, model = [step for step in steps_in(old, ledger) if step.value], ledger.model_of(old)
    goal, from_s = ledger.journal.plan_of(old).goal, max(math.ceil(old.plan_s(from_unix_s) / 60) * 60, 0)
    if not goes_on:
        steps = [
            replace(step, from_s=min(step.from_s, from_s), until_s=min(step.until_s, from_s))
            for step in steps
        ]
    revision = cleared(ledger, old, replace(old) if goes_on else ended(old, ledger), from_unix_s)
    has_work = goes_on or any(frame.play is revision.play for frame in revision.ledger.frames)
    if not (model and goal and goal.rebound_kw and has_work):
        return revision
    now = situation(revision.ledger, revision.play, model, from_s, lesson)
    home_by_s = old.aim.home_by_unix_s and round(old.plan_s(old.aim.home_by_unix_s))
    draft = redraft(now, steps, Wishes(goal.rebound_kw, home_by_s=home_by_s or None), is_tried=False)
    return _with(revision, draft, Kind.PLANNED if goes_on else Kind.WIND_DOWN)


def ended(play: Play, ledger: Ledger) -> Play:
    past = during(play.aim.steps, -math.inf, ledger.now_unix_s)
    return replace(
        play,
        stage=Stage.WITHDRAWING,
        aim=replace(play.aim, steps=tuple(past), reach_unix_s=-math.inf, renew_unix_s=math.inf),
    )


def cleared(ledger: Ledger, old: Play | None, play: Play, from_unix_s: float) -> Revision:
    """Without the old play's unsent frames, and without those ahead if they serve steps that have changed."""
    own, withdrawn = [frame for frame in ledger.frames if frame.play is old], []
    dropped = [frame for frame in own if frame.fate is Fate.WAITING]
    if old:
        last_unix_s = max((frame.start_unix_s for frame in own if frame.fate in OUT), default=-math.inf)
        span = ledger.now_unix_s, last_unix_s + LEAD_IN_S / old.speed
        is_ending = {old.stage, play.stage} - {*LIVE}
        is_changed = during(old.aim.steps, *span) != during(play.aim.steps, *span)
        if is_ending or is_changed or any(frame.kind is Kind.WITHDRAWAL for frame in dropped):
            withdrawn = ledger.withdrawable(old, from_unix_s)
    frames = ledger.without([*dropped, *withdrawn]).frames
    if old and old.id == play.id:
        frames = [replace(frame, play=play) if frame.play is old else frame for frame in frames]
    return Revision(play, [], dropped, withdrawn, replace(ledger, frames=frames))


def _with(revision: Revision, draft: Draft, kind: Kind) -> Revision:
    entries = scheduled(revision.play, kind, draft.commands)
    ledger = replace(revision.ledger, frames=[*revision.ledger.frames, *entries])
    return replace(revision, entries=entries, ledger=ledger, draft=draft)
