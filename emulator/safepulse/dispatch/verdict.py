"""Whether the fleet can keep a promise, beside all the others: by drafting every play that it would touch."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

from safepulse.dispatch import revising
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.ledger import Ledger
from safepulse.dispatch.promises import during
from safepulse.dispatch.records import Commitment, Play
from safepulse.dispatch.revising import DUE_S, Lesson, Revision
from safepulse.scenario.goal import Step
from safepulse_device.controller import DAY_S

_DRAFTS_A_TURN = 3  # then the loop gets its turn, to send what is due


@dataclass(frozen=True)
class Verdict:
    refusal: str | None = None
    revision: Revision | None = None  # for the play that is due, if it is still fresh


@dataclass(frozen=True)
class _Before:
    """What the drafts so far leave to the next."""

    ledger: Ledger
    play: Play | None
    lesson: Lesson


def judge(
    dispatcher: Dispatcher, forecaster: Forecaster, candidate: Commitment
) -> Generator[None, None, Verdict]:
    """It yields whenever it must wait, or has worked for long."""
    if refusal := _obstacle(dispatcher, forecaster, candidate):
        return Verdict(refusal)
    steps, speed = dispatcher.promises.steps_with(candidate), dispatcher.speed
    first_unix_s, last_unix_s = candidate.promised[0].from_s, candidate.promised[-1].until_s
    before, fresh, drafts = _Before(dispatcher.ledger, dispatcher.current, dispatcher.lesson), None, 0
    # A day's rest frees every cohort, so plays that lie further off are not touched.
    touched_unix_s = first_unix_s - DAY_S / speed, last_unix_s + DAY_S / speed
    for from_unix_s, run in _runs(steps, before.ledger.now_unix_s, *touched_unix_s, speed):
        is_due = not drafts and dispatcher.is_due(run)
        if not is_due:
            at_unix_s = max(run[0].from_s - dispatcher.due_s, from_unix_s)
            before = replace(before, ledger=replace(before.ledger, now_unix_s=at_unix_s))
        while not (made := _draft(dispatcher, forecaster, before, run, is_due)):
            if is_due and run[-1].until_s <= dispatcher.clock():
                return Verdict("it was over before its plan was ready")
            fresh = None
            yield
        if run[-1].until_s > first_unix_s and (refusal := _shortfall(dispatcher, candidate, made)):
            return Verdict(refusal)
        before, drafts = _Before(made.ledger, made.play, Lesson()), drafts + 1
        fresh = made if is_due else fresh
        if drafts % _DRAFTS_A_TURN == 0:
            fresh = None
            yield
    return Verdict(revision=fresh)


def _runs(
    steps: Sequence[Step], from_unix_s: float, first_unix_s: float, last_unix_s: float, speed: float
) -> Iterator[tuple[float, list[Step]]]:
    """The steps of each draft that reaches between those two times, and the soonest that it can be made."""
    while (run := revising.next_run(steps, from_unix_s, speed)) and run[0].from_s < last_unix_s:
        end_unix_s = run[-1].until_s
        if end_unix_s > first_unix_s:
            yield from_unix_s, run
        # Steps that go on are drafted again before this run ends.
        early_unix_s = end_unix_s - DUE_S / speed
        goes_on = during(steps, end_unix_s, end_unix_s + 1) and early_unix_s > from_unix_s
        from_unix_s = early_unix_s if goes_on else end_unix_s


def _draft(
    dispatcher: Dispatcher, forecaster: Forecaster, before: _Before, run: list[Step], is_due: bool
) -> Revision | None:
    """None while the responses are measured, or if the run is over. One that is due starts from now."""
    ledger, play = (dispatcher.ledger, dispatcher.current) if is_due else (before.ledger, before.play)
    if not (run := during(run, ledger.now_unix_s)):
        return None
    start_unix_s = dispatcher.soonest_unix_s if is_due else ledger.now_unix_s
    return revising.for_steps(
        forecaster, ledger, play, run, start_unix_s, before.lesson, is_due=is_due, is_quick=True
    )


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
