"""The page's two tables, in words: events with their answers, and what past ones delivered."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from safepulse.dispatch import revising
from safepulse.dispatch.history import History, Proof, delivered
from safepulse.dispatch.ledger import Ledger
from safepulse.dispatch.promises import Promises, during
from safepulse.dispatch.records import Aim, Commitment, Play
from safepulse.dispatch.requests import Interval
from safepulse.estimation.delivery import PREPARE_S
from safepulse.scenario.goal import Step
from safepulse.units import format_power
from safepulse_device.controller import DAY_S

Row = tuple[str, str, str, str]
_MOST_ROWS, _MOST_LETTERS = 50, 300  # a server decides how many events there are, and how long their ids
_PAUSE_S = 60  # steps that lie further apart are estimated one by one, as each day of an event that repeats
_FORMS = {
    "change": "{}",
    "share": "{}",
    "ceiling": "at most {}",
    "offset": "set points moved {}",
    "plan": "as planned",
}


@dataclass(frozen=True)
class Run:
    name: str
    from_unix_s: float
    until_unix_s: float
    asked: str


def _cut(rows: list[Row]) -> list[Row]:
    return rows[:_MOST_ROWS] + [(f"And {len(rows) - _MOST_ROWS:,} more", "", "", "")] * (
        len(rows) > _MOST_ROWS
    )


def _short(text: str) -> str:
    return text if len(text) <= _MOST_LETTERS else text[:_MOST_LETTERS] + "…"


def _name(promises: Promises, owner: str) -> str:
    request = promises.by_id[owner].request if owner in promises.by_id else None
    return _short(request.id if request else promises.name_of(owner))


def _spell_span(from_unix_s: float, until_unix_s: float) -> str:
    try:
        first = datetime.fromtimestamp(from_unix_s)
        if until_unix_s == math.inf:
            return f"{first:%Y-%m-%d %H:%M}, until told"
        last = datetime.fromtimestamp(until_unix_s)
    except (OverflowError, OSError, ValueError):  # a server may name any year
        return ""
    return f"{first:%Y-%m-%d %H:%M} to {last:{'%H:%M' if last.date() == first.date() else '%Y-%m-%d %H:%M'}}"


def _spell_value(kind: str, value: float) -> str:
    if kind == "ceiling":
        return format_power(value, value)
    if kind in ("change", "share"):
        size = format_power(abs(value), abs(value)) if kind == "change" else f"{100 * abs(value):.3g}%"
        return f"{size} {'less' if value < 0 else 'more'}"
    if kind == "offset":  # its sign is the load's, which a reader would take for the temperature's
        return f"{abs(value):g} °C" + f" for {'less' if value < 0 else 'more'} load" * bool(value)
    return f"{value:g}"


def _spell_asked(parts: Iterable[Interval | Step]) -> str:
    """The range of each kind. A kind that is not known here is given by its name."""
    values = defaultdict[str, list[float]](list)
    for part in parts:
        if isinstance(part, Step) and part.kind == "price":  # a step keeps only how prices compare
            return "prices"
        values[part.kind].append(part.value)
    words = []
    for kind, some in values.items():
        ends = dict.fromkeys(_spell_value(kind, end(some)) for end in (min, max))
        words.append(_FORMS.get(kind, kind + " {}").format(" to ".join(ends)))
    return ", ".join(words)


def _answer(commitment: Commitment, promises: Promises, now_unix_s: float) -> str:
    request, ahead = commitment.request, during(commitment.promised, now_unix_s)
    if request and request.is_cancelled:
        return "Cancelled"
    if request and commitment.answered_revision != request.revision:
        return "Being planned"
    if commitment.refusal:
        return f"Declined: {_short(commitment.refusal)}." + " What was accepted before goes on." * bool(ahead)
    if not ahead:
        return "Stopped" if commitment.stopped_until_unix_s > now_unix_s else "Accepted; nothing left to do"
    if ahead[0].from_s > now_unix_s:
        return "Accepted"
    owner = during(promises.steps, now_unix_s)[0].owner
    return "Under way" if owner == commitment.id else f"Accepted; {_name(promises, owner)} comes first now"


def coming(promises: Promises, now_unix_s: float) -> list[Row]:
    """Soonest first. An event whose times could not be read is listed for a day after its answer."""
    found = []
    for each in promises.by_id.values():
        asked = each.request.intervals if each.request else ()
        spans = [(part.start_unix_s, part.end_unix_s) for part in asked]
        spans = spans or [(step.from_s, step.until_s) for step in each.promised]
        ahead = [start for start, end in spans if end > now_unix_s]
        if ahead or (each.refusal and not spans and now_unix_s < each.reckoned_unix_s + DAY_S):
            when = _spell_span(min(spans)[0], max(end for _, end in spans)) if spans else ""
            what, answer = _spell_asked(asked or each.promised), _answer(each, promises, now_unix_s)
            if each.request and each.request.warning and not (each.refusal or each.request.is_cancelled):
                answer += f". Warning: {each.request.warning}."
            found.append((min(ahead, default=math.inf), (_name(promises, each.id), when, what, answer)))
    return _cut([row for _, row in sorted(found)])


class Played:
    """The journal's plays, as one run of steps for each time that an event was played."""

    def __init__(self) -> None:
        self._steps: dict[tuple[int, Aim], list[Step]] = {}

    def runs(self, promises: Promises, ledger: Ledger) -> list[Run]:
        """Oldest first. The last may be under way."""
        steps: list[Step] = []
        known, self._steps = self._steps, {}
        for play in ledger.journal.plays():
            key = play.id, play.aim
            own = self._steps[key] = known[key] if key in known else _aimed_at(play, ledger)
            if own:  # it took over from the one before
                steps = during(steps, -math.inf, own[0].from_s) + own
        runs: list[list[Step]] = []
        for step in steps:
            last = runs[-1][-1] if runs else None
            if last and last.owner == step.owner and step.from_s - last.until_s <= _PAUSE_S:
                runs[-1].append(step)
            else:
                runs.append([step])
        return [
            Run(_name(promises, run[0].owner), run[0].from_s, run[-1].until_s, _spell_asked(run))
            for run in runs
            if run[0].from_s < ledger.now_unix_s
        ]


def _aimed_at(play: Play, ledger: Ledger) -> list[Step]:
    """In Unix time. A ready-made plan's aim is its whole life, so its goal says more, if it has one."""
    whole = list(play.aim.steps)
    if play.aim.is_drafted or not whole or not (steps := revising.steps_in(play, ledger)):
        return whole
    placed = [
        replace(s, from_s=play.unix_s(s.from_s), until_s=play.unix_s(s.until_s)) for s in steps if s.value
    ]
    return during(placed, -math.inf, whole[-1].until_s)


def _spell_proof(proof: Proof) -> str:
    if not (delivery := proof.delivery):
        return f"No estimate: {proof.reason}."
    found = delivery.delivered_kw
    value, low, high = (_spell_value("change", -kw) for kw in (found.value, found.low, found.high))
    low = low.removesuffix(" less") if found.low > 0 else low
    words = f"{value} (90% range: {low} to {high})."
    if delivery.ten_in_ten_kw is not None:
        words += f" Ten-in-ten: {_spell_value('change', -delivery.ten_in_ten_kw)}."
    if delivery.rebound_kw:
        words += f" Afterwards: {_spell_value('change', delivery.rebound_kw.value)}."
    return words


def past(runs: Sequence[Run], history: History | None, now_unix_s: float, prepare_s: float) -> list[Row]:
    """Newest first. It needs nothing of the dispatcher's, so the estimates can be made on another thread."""
    events = [(run.name, run.from_unix_s, run.until_unix_s) for run in runs]
    proofs = (
        delivered(history, events, max(prepare_s, PREPARE_S))
        if history
        else [Proof(run.name, reason="there is no meter") for run in runs]
    )
    rows = [
        (run.name, _spell_span(run.from_unix_s, run.until_unix_s), run.asked, _spell_proof(proof))
        for run, proof in zip(runs, proofs, strict=True)
        if run.until_unix_s <= now_unix_s
    ]
    return _cut(rows[::-1])
