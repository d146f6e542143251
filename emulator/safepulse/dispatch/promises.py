"""What has been promised, as one row of steps. Where commitments overlap, the lowest priority number wins."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from safepulse.dispatch.journal import Journal
from safepulse.dispatch.records import Commitment
from safepulse.scenario.goal import Step


def during(steps: Sequence[Step], from_s: float, until_s: float = math.inf) -> list[Step]:
    """Those parts of the steps, which are in order and apart."""
    if until_s <= from_s:
        return []
    first = bisect_right(steps, from_s, key=lambda step: step.until_s)
    last = bisect_left(steps, until_s, key=lambda step: step.from_s)
    parts = (
        replace(step, from_s=max(step.from_s, from_s), until_s=min(step.until_s, until_s))
        for step in steps[first:last]
    )
    return [part for part in parts if part.from_s < part.until_s]


def outside(steps: Iterable[Step], taken: Sequence[Step]) -> Iterator[Step]:
    """The parts of the steps that none of `taken` covers."""
    for step in steps:
        from_s = step.from_s
        for other in during(taken, step.from_s, step.until_s):
            if from_s < other.from_s:
                yield replace(step, from_s=from_s, until_s=other.from_s)
            from_s = other.until_s
        if from_s < step.until_s:
            yield replace(step, from_s=from_s)


def merged(commitments: Iterable[Commitment]) -> list[Step]:
    steps: list[Step] = []
    for commitment in sorted(commitments, key=lambda commitment: commitment.rank):
        steps = sorted([*steps, *outside(commitment.promised, steps)], key=lambda step: step.from_s)
    return steps


class Promises:
    """The journal's commitments, kept at hand."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.by_id = {commitment.id: commitment for commitment in journal.commitments()}
        self.steps = merged(self.by_id.values())

    def keep(self, *commitments: Commitment) -> None:
        self._journal.save(commitments=commitments)
        self.by_id |= {commitment.id: commitment for commitment in commitments}
        self.steps = merged(self.by_id.values())

    def steps_with(self, commitment: Commitment) -> list[Step]:
        return merged((self.by_id | {commitment.id: commitment}).values())

    def name_of(self, *owners: str) -> str:
        return " and ".join(
            self.by_id[each].name if each in self.by_id else each for each in dict.fromkeys(owners)
        )

    def stopped(self, now_unix_s: float) -> list[Commitment]:
        """Each that still promises something, as a stop leaves it. What has begun awaits its next pause."""
        stopped = []
        for each in (each for each in self.by_id.values() if during(each.promised, now_unix_s)):
            spans, until_unix_s = [(step.from_s, step.until_s) for step in each.promised], now_unix_s
            if each.request:
                spans += [
                    (i.start_unix_s, i.end_unix_s)
                    for i in each.request.intervals
                    if i.value and i.kind != "price"
                ]
            for from_unix_s, end_unix_s in sorted(spans):
                until_unix_s = max(until_unix_s, end_unix_s) if from_unix_s <= until_unix_s else until_unix_s
            stopped.append(replace(each.unpromised(), stopped_until_unix_s=until_unix_s))
        return stopped

    def reckon(self, played: Sequence[Step], now_unix_s: float) -> list[Step]:
        """What was promised up to now and is not among the played steps. Each part is returned once."""
        open_ones = [
            each for each in self.by_id.values() if during(each.promised, each.reckoned_unix_s, now_unix_s)
        ]
        past = [
            step
            for each in open_ones
            for step in during(self.steps, each.reckoned_unix_s, now_unix_s)
            if step.owner == each.id
        ]
        if open_ones:
            self.keep(*(replace(each, reckoned_unix_s=now_unix_s) for each in open_ones))
        return list(outside(past, played))
