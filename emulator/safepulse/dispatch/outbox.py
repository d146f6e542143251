"""Sends journalled commands in order: ahead where it can, never twice, and never crowded together."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from safepulse.dispatch.entries import LATE_SHARE
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.ledger import finds_cohort_busy
from safepulse.dispatch.records import UNSENT, Entry, Fate, Kind, Stage
from safepulse.planning.cohorts import slice_of
from safepulse.scenario.command import Command
from safepulse.units import format_duration
from safepulse_device import agenda
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.frame import MAX_LEAD_S

AHEAD_S = 300  # of plan time
_LEAST_AHEAD_S = 20  # of wall time, so that a fast fleet rides out a broker's restart too
_MOST_WAITING = agenda.SLOTS // 2  # the rest is for corrections and cancels
# After an outage boards take minutes to connect again, and would miss whatever was sent early.
_RETURN_S, _LEAST_RETURN_S, _AHEAD_WHILE_RETURNING_S = 240, 6, 1
_URGENT = (Kind.CORRECTION, Kind.WITHDRAWAL)

Send = Callable[[Command, float, float], None]
"""Takes a command, its start and the present, in Unix time. The command's `life_s` is in wall time.

Called again with the same command and start, it must not make a second frame. It raises one of the
errors below, or any other SafepulseError if nothing went out.
"""


class UnconfirmedError(SafepulseError):
    """The frame may have gone out."""


class OvertakenError(SafepulseError):
    """The frame may have gone out, and boards would drop a repeat because a later one has."""


class StaleError(SafepulseError):
    """Nothing went out, because the present that was given is no longer the present."""


def words(command: Command) -> str:
    return f"at {format_duration(command.at_s)}: {command.describe()}"


def _most_waiting(command: Command, waiting: Sequence[Entry]) -> int:
    """The most slots in use on any board that the command addresses."""
    low, high = slice_of(command)
    others = [(a, b) for a, b in (slice_of(entry.command) for entry in waiting) if a < high and b > low]
    return max((sum(a <= max(edge, low) < b for a, b in others) for edge, _ in others), default=0)


class Outbox:
    def __init__(self, journal: Journal, send: Send, say: Callable[[str], None]) -> None:
        self._journal, self._send, self._say = journal, send, say
        self.lost: list[Entry] = []  # skipped, until the dispatcher has made up for them
        self.is_closing = False  # a wind-down then goes out all at once, so that the player can exit
        self.queue: list[Entry] = []
        self._ahead: list[Entry] = []  # out, and yet to start
        self.trouble: str | None = None  # why the last send failed
        self._back_unix_s = -math.inf
        self._last: dict[int, Entry] = {}  # for each play, its latest scheduled command that is out

    @property
    def next_unix_s(self) -> float | None:
        """The start of the next command to be sent."""
        return self.queue[0].start_unix_s if self.queue else None

    def load(self, now_unix_s: float) -> None:
        out = self._journal.entries(Fate.SENT, Fate.UNCONFIRMED, rested_after_unix_s=now_unix_s - AHEAD_S)
        self.queue, self._ahead, self._last = [], [], {}
        self._back_unix_s = min(self._back_unix_s, now_unix_s)
        for entry in sorted(out, key=lambda entry: entry.start_unix_s):
            self._note_out(entry)
        self.put(self._journal.entries(*UNSENT))

    def go_back(self, now_unix_s: float) -> None:
        """What was sent stays sent. What a clock that ran ahead made us skip gets its turn after all."""
        play = self._journal.last_play
        kinds = {Stage.PLAYING: Kind.PLANNED, Stage.WINDING_DOWN: Kind.WIND_DOWN}
        skipped = self._journal.entries(Fate.SKIPPED, play=play) if play else []
        revived = [e for e in skipped if e.kind is kinds.get(e.play.stage) and e.start_unix_s > now_unix_s]
        for entry in revived:
            entry.fate = Fate.WAITING
        self._journal.save(revived)
        self.skip(lambda entry: entry.kind in _URGENT, "the clock has changed")
        self.load(now_unix_s)

    def put(self, entries: Iterable[Entry]) -> None:
        """Entries that are in the journal. One in doubt stays first: a later frame would void its repeat."""
        self.queue += entries
        self.queue.sort(
            key=lambda entry: (
                entry.fate is not Fate.SENDING,
                entry.kind not in _URGENT,
                entry.due_unix_s,
                entry.id,
            )
        )

    def take(self, is_wanted: Callable[[Entry], bool], fate: Fate) -> list[Entry]:
        """Out of the queue, with that fate unless they may be out. The caller saves them."""
        taken = [entry for entry in self.queue if is_wanted(entry)]
        self.queue = [entry for entry in self.queue if not is_wanted(entry)] if taken else self.queue
        for entry in taken:
            entry.fate = Fate.UNCONFIRMED if entry.fate is Fate.SENDING else fate
            if entry.fate is Fate.UNCONFIRMED:
                self._note_out(entry)
        return taken

    def skip(self, is_wanted: Callable[[Entry], bool], reason: str) -> None:
        if taken := self.take(is_wanted, Fate.SKIPPED):
            self._journal.save(taken)
        for entry in taken:
            if entry.fate is Fate.SKIPPED:
                self._say(f"Skipped {words(entry.command)}; {reason}")
                self.lost.append(entry)
            else:
                self._say(f"Unconfirmed {words(entry.command)}; it may have gone out, and is not sent again")

    def skip_overdue(self, now_unix_s: float) -> None:
        if self.queue and (self.queue[0].due_unix_s <= now_unix_s or self.queue[0].fate is Fate.SENDING):
            self.skip(
                lambda entry: now_unix_s > entry.start_unix_s + entry.late_s,
                "its time passed" + " while the broker was away" * bool(self.trouble),
            )

    def flush(self, now_unix_s: float) -> None:
        self.skip_overdue(now_unix_s)
        self._ahead = [entry for entry in self._ahead if entry.start_unix_s > now_unix_s]
        while self.queue and self._is_time_for(self.queue[0], now_unix_s):
            if self.queue[0].fate is Fate.WAITING and finds_cohort_busy(self._journal, self.queue[0]):
                self.skip(partial(operator.is_, self.queue[0]), "its cohort is busy")
            elif not self._try(self.queue[0], now_unix_s):
                return

    def _is_time_for(self, entry: Entry, now_unix_s: float) -> bool:
        if any(first.kind in _URGENT for first in self.queue[:2]):  # behind one in doubt, it hurries that too
            return True
        if (last := self._last.get(entry.play.id)) and entry.start_unix_s > last.start_unix_s:
            # After one that went late, the next ones close the gap little by little.
            late_s = (last.sent_unix_s or 0) - last.start_unix_s
            late_s -= LATE_SHARE * (entry.start_unix_s - last.start_unix_s)
            if late_s > 0 and now_unix_s < entry.start_unix_s + late_s:
                return False
        if now_unix_s >= entry.start_unix_s:
            return True
        speed, lead_s = entry.play.speed, entry.start_unix_s - now_unix_s
        # A frame names a whole second, so any other start is kept by sending at that very moment.
        if not entry.start_unix_s.is_integer() or lead_s > MAX_LEAD_S / max(speed, 1):
            return False
        is_last_word = entry.kind is Kind.WIND_DOWN and self.is_closing
        ahead_s = math.inf if is_last_word else min(max(AHEAD_S / speed, _LEAST_AHEAD_S), AHEAD_S)
        if self.trouble or now_unix_s < self._back_unix_s + max(_RETURN_S / speed, _LEAST_RETURN_S):
            ahead_s = _AHEAD_WHILE_RETURNING_S
        return now_unix_s >= entry.due_unix_s - ahead_s and _most_waiting(entry.command, self._ahead) < (
            agenda.SLOTS - 1 if is_last_word or now_unix_s >= entry.due_unix_s else _MOST_WAITING
        )

    def _try(self, entry: Entry, now_unix_s: float) -> bool:
        before, entry.fate, entry.sent_unix_s = entry.fate, Fate.SENDING, now_unix_s
        self._journal.save([entry])
        try:
            command = entry.command.model_copy(update={"life_s": entry.frame_life_s})
            self._send(command, entry.start_unix_s, now_unix_s)
        except OvertakenError:
            self.skip(lambda other: other is entry, "")
            return True
        except SafepulseError as error:
            if not isinstance(error, UnconfirmedError):
                entry.fate = before
                self._journal.save([entry])
            if isinstance(error, InputError):
                raise
            if not isinstance(error, StaleError):
                if not self.trouble:
                    self._say(f"{error} Trying again.")
                self.trouble = str(error)
            return False
        if self.trouble:
            self._back_unix_s = now_unix_s
            self._say("The broker is back.")
        self.trouble = None
        withdrawn = {other.id: other for other in self._journal.note_sent(self.queue.pop(0), now_unix_s)}
        self._ahead = [other for other in self._ahead if other.id not in withdrawn]
        self._note_out(entry)
        for other in withdrawn.values():
            self._say(f"Withdrew {words(other.command)}")
        return True

    def _note_out(self, entry: Entry) -> None:
        self._ahead.append(entry)
        if entry.kind in (Kind.PLANNED, Kind.WIND_DOWN):
            self._last[entry.play.id] = entry
