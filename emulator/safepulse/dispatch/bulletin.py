"""What the dispatcher tells the operator: what it plays, what it missed, and what it will fall short of."""

from collections.abc import Callable, Sequence
from datetime import tzinfo

from safepulse.dispatch.ledger import Ledger
from safepulse.dispatch.promises import Promises, during
from safepulse.dispatch.records import LIVE, Entry, Play
from safepulse.dispatch.revising import Revision
from safepulse.dispatch.wall_clock import spell_moment
from safepulse.planning.redraft import Shortfall
from safepulse.scenario.goal import Step
from safepulse.units import format_power

_NOTICED_S = 120  # of the fleet's time: a shorter gap in an event is only its start


class Bulletin:
    def __init__(self, promises: Promises, say: Callable[[str], None], zone: tzinfo | None) -> None:
        self._promises, self.say, self._zone = promises, say, zone
        self._shortfalls: dict[str, str] = {}  # by commitment, in words

    def spell(self, unix_s: float) -> str:
        return spell_moment(unix_s, self._zone)

    def spell_miss(self, play: Play, short: Shortfall) -> str:
        missing = format_power(short.missing_kw, short.missing_kw)
        how = (
            f"leave out {short.missing_share:.0%} of the homes"
            if short.missing_share
            else f"miss by up to {missing}"
        )
        return f"{how}, at {self.spell(play.unix_s(short.at_s))}"

    def shortfalls(self, now_unix_s: float) -> dict[str, str]:
        """Of the commitments that are not over."""
        owners = {step.owner for step in during(self._promises.steps, now_unix_s)}
        return {owner: words for owner, words in self._shortfalls.items() if owner in owners}

    def revised(self, revision: Revision, before: Sequence[Step]) -> None:
        play, now_unix_s, known = revision.play, revision.ledger.now_unix_s, self._shortfalls
        ahead, count, self._shortfalls = during(play.aim.steps, now_unix_s), len(revision.entries), {}
        if play.stage not in LIVE:
            how = f"Winding down with {count:,} commands" if count else "Letting the holds run out"
            self.going_home(how, revision.ledger)
        elif revision.window and ahead != during(before, now_unix_s):
            self.say(f"Playing {play.name} {self._spell_span(ahead[0].from_s, ahead[-1].until_s)}.")
        for owner, short in revision.draft.shortfalls.items() if revision.draft else ():
            self._shortfalls[owner] = f"{self._promises.name_of(owner)} will {self.spell_miss(play, short)}"
            if owner not in known:
                self.say(f"Giving as much as the fleet can: {self._shortfalls[owner]}.")

    def going_home(self, how: str, ledger: Ledger) -> None:
        if (home_unix_s := ledger.home_unix_s) > ledger.now_unix_s:
            self.say(f"{how}. The fleet will be home by {self.spell(home_unix_s)}.")
        else:
            self.say("Stopped. No cohort is held.")

    def lost(self, entries: Sequence[Entry]) -> None:
        hit = (during(each.play.aim.steps, each.start_unix_s, each.start_unix_s + 1) for each in entries)
        if owners := [step.owner for steps in hit for step in steps if step.kind != "plan"]:
            self.say(
                f"Missed part of {self._promises.name_of(*owners)}: {len(owners):,} commands were skipped."
            )

    def missed(self, steps: Sequence[Step], speed: float) -> None:
        for step in steps:
            if (step.until_s - step.from_s) * speed > _NOTICED_S and step.kind != "plan":
                name, span = self._promises.name_of(step.owner), self._spell_span(step.from_s, step.until_s)
                self.say(f"Missed {name} {span}: it was accepted, and not played.")

    def _spell_span(self, from_unix_s: float, until_unix_s: float) -> str:
        return f"from {self.spell(from_unix_s)} to {self.spell(until_unix_s)}"
