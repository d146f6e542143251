"""Plans that come whole, from a file or for a target. They are played as they were written."""

import math
from collections.abc import Sequence

from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.entries import scheduled
from safepulse.dispatch.promises import during
from safepulse.dispatch.records import OUT, Aim, Commitment, Entry, Fate, Kind, Play, Stage, digest_of
from safepulse.dispatch.revising import Revision
from safepulse.scenario.goal import Step
from safepulse.scenario.model import Plan
from safepulse.units import format_duration
from safepulse_device.errors import InputError


def play(dispatcher: Dispatcher, plan: Plan, zero_unix_s: float, name: str, owner: str = "") -> None:
    """`owner` is its commitment's id. Raises InputError if an earlier plan is in the way."""
    dispatcher.catch_up()
    now_unix_s, speed, promises = dispatcher.clock(), dispatcher.speed, dispatcher.promises
    # Up to a second later, so that the first start is a whole second and can be sent ahead.
    first_s = min((command.at_s for command in plan.commands), default=0) / speed
    new = Play(name, math.ceil(zero_unix_s + first_s) - first_s, speed, digest=digest_of(plan))
    new.steers, owner = dispatcher.pilot.has_meter and bool(plan.model), owner or f"plan {new.digest}"
    times_s = [*(plan.goal.time_s if plan.goal else ()), *(command.at_s for command in plan.commands)]
    if times_s:
        new.aim = Aim(
            (Step(now_unix_s, end_unix_s := new.unix_s(max(times_s)), "plan", 0, owner),), end_unix_s
        )
    entries = scheduled(new, Kind.PLANNED, plan.commands)
    revision = Revision(new, entries, _make_way(dispatcher, entries, name), [], dispatcher.ledger, plan=plan)
    for each in list(promises.by_id.values()):
        if during(each.promised, now_unix_s, new.aim.reach_unix_s if each.request else math.inf):
            promises.keep(each.unpromised())
            if each.request:
                dispatcher.say(f"warning: {name} takes the place of {each.name}, which had been accepted.")
    dispatcher.promise(Commitment(owner, name, promised=new.aim.steps), revision)


def under_way(dispatcher: Dispatcher) -> Play | None:
    """The journal's unfinished play. One whose cohorts have all rested since is only a relic."""
    if (last := dispatcher.current) is None or dispatcher.is_done:
        return None
    busy = dispatcher.journal.entries(Fate.WAITING, *OUT, play=last, rested_after_unix_s=dispatcher.clock())
    return last if busy else None


def is_resumed(dispatcher: Dispatcher, plan: Plan) -> bool:
    """One that has sent nothing, and is overdue, begins afresh."""
    if not ((last := under_way(dispatcher)) and last.digest == digest_of(plan)):
        return False
    is_ahead = (dispatcher.outbox.next_unix_s or 0) > dispatcher.clock()
    return is_ahead or bool(dispatcher.journal.entries(*OUT, play=last))


def check_free(dispatcher: Dispatcher) -> None:
    dispatcher.catch_up()
    if not (last := dispatcher.current) or last.stage is not Stage.PLAYING:
        return
    left = [entry for entry in dispatcher.outbox.queue if entry.play is last and entry.kind is Kind.PLANNED]
    until_unix_s = max((entry.start_unix_s for entry in left), default=-math.inf)
    if until_unix_s > dispatcher.clock() and dispatcher.journal.entries(*OUT, play=last):
        raise InputError(
            f"{last.name or 'Another plan'} is unfinished until {dispatcher.bulletin.spell(until_unix_s)}. "
            "Run it again to resume it, or end it with `safepulse dispatch --wind-down`."
        )


def _make_way(dispatcher: Dispatcher, entries: Sequence[Entry], name: str) -> list[Entry]:
    """Returns the frames that the new plan replaces."""
    if dispatcher.current and dispatcher.current.stage is Stage.WITHDRAWING:
        dispatcher.tick()  # the new plan must know of the wind-down
    check_free(dispatcher)
    ledger, spell = dispatcher.ledger, dispatcher.bulletin.spell
    dropped = [
        f for f in ledger.frames if f.fate is Fate.WAITING and f.kind in (Kind.PLANNED, Kind.CORRECTION)
    ]
    ledger = ledger.without(dropped)
    sure = ledger.without(f for f in ledger.frames if f.command.rested_s is None and not f.is_cancel)
    early_s, until_unix_s = sure.early_s([entry for entry in entries if entry.command.rested_s is not None])
    if early_s:
        raise InputError(
            f"{name}: needs cohorts that are busy until {spell(until_unix_s)}. Play it "
            f"{format_duration(math.ceil(early_s))} later, or plan around them with `plan --after`."
            f"\nIf the fleet is a new emulated one, delete {dispatcher.journal.path}."
        )
    if until_unix_s := ledger.early_s(entries)[1]:
        dispatcher.say(
            f"warning: {name} needs cohorts that may be busy until {spell(until_unix_s)}, and a busy home "
            "declines. It plays all the same, because the commands do not record their rest."
        )
    return dropped
