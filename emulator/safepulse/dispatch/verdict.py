"""Whether the fleet can keep a promise, beside all the others: by drafting every play that it would touch."""

from collections.abc import Generator
from dataclasses import dataclass, replace

from safepulse.dispatch import revising
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.promises import during
from safepulse.dispatch.records import Commitment
from safepulse.dispatch.revising import DUE_S, Lesson, Revision
from safepulse_device.controller import DAY_S

_DRAFTS_A_TURN = 3  # then the loop gets its turn, to send what is due


@dataclass(frozen=True)
class Verdict:
    refusal: str | None = None
    revision: Revision | None = None  # for the play that is due, if it is still fresh


def judge(
    dispatcher: Dispatcher, forecaster: Forecaster, candidate: Commitment
) -> Generator[None, None, Verdict]:
    """It yields whenever it must wait, or has worked for long."""
    if refusal := _obstacle(dispatcher, forecaster, candidate):
        return Verdict(refusal)
    steps, speed = dispatcher.promises.steps_with(candidate), dispatcher.speed
    ledger, play, lesson = dispatcher.ledger, dispatcher.current, dispatcher.lesson
    first_unix_s, last_unix_s = candidate.promised[0].from_s, candidate.promised[-1].until_s
    from_unix_s, fresh, drafts = ledger.now_unix_s, None, 0
    # A day's rest frees every cohort, so plays that lie further off are not touched.
    while (run := revising.next_run(steps, from_unix_s, speed)) and run[
        0
    ].from_s < last_unix_s + DAY_S / speed:
        if run[-1].until_s > first_unix_s - DAY_S / speed:
            is_due = not drafts and dispatcher.is_due(run)
            while True:
                at_unix_s = (
                    dispatcher.clock() if is_due else max(run[0].from_s - dispatcher.due_s, from_unix_s)
                )
                ledger = dispatcher.ledger if is_due else replace(ledger, now_unix_s=at_unix_s)
                run = during(run, at_unix_s)
                if not run:
                    return Verdict("it was over before its plan was ready")
                start_unix_s = dispatcher.soonest_unix_s if is_due else at_unix_s
                old = dispatcher.current if is_due else play
                if made := revising.for_steps(
                    forecaster, ledger, old, run, start_unix_s, lesson, is_due=is_due, is_quick=True
                ):
                    break
                fresh = None
                yield
            if run[-1].until_s > first_unix_s and (refusal := _shortfall(dispatcher, candidate, made)):
                return Verdict(refusal)
            ledger, play, lesson, drafts = made.ledger, made.play, Lesson(), drafts + 1
            fresh = made if is_due else fresh
            if drafts % _DRAFTS_A_TURN == 0:
                fresh = None
                yield
        goes_on = (
            during(steps, run[-1].until_s, run[-1].until_s + 1)
            and run[-1].until_s - DUE_S / speed > from_unix_s
        )
        from_unix_s = run[-1].until_s - DUE_S / speed * bool(goes_on)
    return Verdict(revision=fresh)


def _obstacle(dispatcher: Dispatcher, forecaster: Forecaster, candidate: Commitment) -> str | None:
    if not all(forecaster.clock.covers(step.from_s, step.until_s) for step in candidate.promised):
        return "it lies outside the time that the fleet's model covers"
    for other in dispatcher.promises.by_id.values():
        if other.id == candidate.id or not any(
            during(other.promised, s.from_s, s.until_s) for s in candidate.promised
        ):
            continue
        if not other.request:
            until = dispatcher.bulletin.spell(other.promised[-1].until_s)
            return f"the fleet is committed to {other.name} until {until}"
        if other.rank == candidate.rank:
            return f"it overlaps event {other.request.id!r}, which came first and has the same priority"
    return None


def _shortfall(dispatcher: Dispatcher, candidate: Commitment, made: Revision) -> str | None:
    """One that is falling short already is no reason to refuse another."""
    for owner, short in made.draft.shortfalls.items() if made.draft else ():
        how = f"would {dispatcher.bulletin.spell_miss(made.play, short)}"
        if owner == candidate.id:
            return f"the fleet cannot meet it: the closest plan {how}"
        if owner not in dispatcher.bulletin.shortfalls(dispatcher.clock()):
            return f"the fleet cannot meet it beside {dispatcher.promises.name_of(owner)}, which {how}"
    return None
