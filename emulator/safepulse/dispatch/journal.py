"""What was played to a fleet, in SQLite. Each change is on disk before anything is done about it."""

import hashlib
import json
import math
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from safepulse.planning.cohorts import rested_s
from safepulse.scenario.command import Command
from safepulse.scenario.model import Plan
from safepulse_broker.keys import journal_path
from safepulse_device.controller import DAY_S
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.frame import fleet_field

VERSION = 1
_KEPT_S = 30 * DAY_S
_SCHEMA = f"""
BEGIN;
CREATE TABLE plays (
    id INTEGER PRIMARY KEY, name TEXT, digest TEXT, zero_unix_s REAL, speed REAL, steers INTEGER, stage TEXT
);
CREATE TABLE plans (play INTEGER PRIMARY KEY, plan TEXT);
CREATE TABLE entries (
    id INTEGER PRIMARY KEY, play INTEGER, kind TEXT, command TEXT, start_unix_s REAL, late_s REAL,
    frame_life_s INTEGER, rested_unix_s REAL, fate TEXT, sent_unix_s REAL
);
CREATE INDEX by_fate ON entries (fate, rested_unix_s);
CREATE TABLE last_frame (id INTEGER PRIMARY KEY, label TEXT, frame BLOB);
PRAGMA user_version = {VERSION};
COMMIT;
"""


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


class Fate(StrEnum):
    WAITING = "waiting"
    SENDING = "sending"  # it may be out, and may still be repeated
    SENT = "sent"
    UNCONFIRMED = "unconfirmed"  # it may be out, so its cohort counts as busy
    SKIPPED = "skipped"
    WITHDRAWN = "withdrawn"
    DROPPED = "dropped"  # by a stop, before it was sent


UNSENT = (Fate.WAITING, Fate.SENDING)
OUT = (Fate.SENDING, Fate.SENT, Fate.UNCONFIRMED)


def spell_counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {fate}" for fate, count in counts.items() if count) or "nothing sent"


@dataclass
class Play:
    """One playing of a plan."""

    id: int
    name: str
    digest: str
    zero_unix_s: float
    speed: float
    steers: bool
    stage: Stage

    def unix_s(self, plan_s: float) -> float:
        return self.zero_unix_s + plan_s / self.speed

    def plan_s(self, unix_s: float) -> float:
        return (unix_s - self.zero_unix_s) * self.speed


@dataclass
class Entry:
    """A command, in its play's time, with its place on the wall clock."""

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
    def rested_unix_s(self) -> float:
        busy_s = 0 if self.command.protocol == "cancel" else rested_s(self.command) - self.command.at_s
        return self.start_unix_s + busy_s / self.play.speed

    @property
    def due_unix_s(self) -> float:
        """When the plan itself wants it sent."""
        has_lead = self.kind is Kind.PLANNED and self.play.speed == 1
        return self.start_unix_s - self.command.lead_s * has_lead


def digest_of(plan: Plan) -> str:
    """Of what is sent and when, with defaults left out so that a later release's new keys change nothing."""
    kept = plan.model_dump_json(include={"start", "commands"}, exclude_defaults=True)
    return hashlib.sha256(kept.encode()).hexdigest()


class Journal:
    """A file is locked while it is open, so that only one player runs for a fleet."""

    def __init__(self, path: Path | str = ":memory:") -> None:
        self.path = path
        self._plays: dict[int, Play] = {}
        self._lock = None if path == ":memory:" else FileLock(f"{path}.lock", timeout=0, thread_local=False)
        try:
            if self._lock:
                self._lock.acquire()
        except Timeout:
            raise SafepulseError(
                f"{path}: another player is running for this fleet; stop it, or let it finish"
            ) from None
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        with self._errors_named():
            self._database = sqlite3.connect(self.path, check_same_thread=False)
            (version,) = self._database.execute("PRAGMA user_version").fetchone()
            if version == 0:
                self._database.executescript(_SCHEMA)
            elif version != VERSION:
                raise InputError(f"{self.path}: is a journal of version {version}; upgrade safepulse")
        for number, name, digest, zero_unix_s, speed, steers, stage in self._read("SELECT * FROM plays"):
            self._plays[number] = Play(number, name, digest, zero_unix_s, speed, bool(steers), Stage(stage))

    @classmethod
    def beside_key(cls, key_path: Path, fleet: str) -> Self:
        fleet_field(fleet)
        return cls(journal_path(key_path, fleet))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if hasattr(self, "_database"):
            self._database.close()
        if self._lock:
            self._lock.release()

    @property
    def last_play(self) -> Play | None:
        return self._plays[max(self._plays)] if self._plays else None

    @property
    def last_sent_unix_s(self) -> float:
        ((sent_unix_s,),) = self._read("SELECT max(sent_unix_s) FROM entries")
        return -math.inf if sent_unix_s is None else float(sent_unix_s)

    def plan_of(self, play: Play) -> Plan:
        ((text,),) = self._read("SELECT plan FROM plans WHERE play = ?", play.id)
        return Plan.checked(json.loads(text), str(self.path))

    def begin(self, play: Play, plan: Plan, entries: Iterable[Entry]) -> None:
        """Also forgets plays that have been over for a month."""
        with self._errors_named(), self._database as database:
            row = (play.name, play.digest, play.zero_unix_s, play.speed, play.steers, play.stage)
            play.id = (
                database.execute("INSERT INTO plays VALUES (NULL, ?, ?, ?, ?, ?, ?)", row).lastrowid or 0
            )
            database.execute("INSERT INTO plans VALUES (?, ?)", (play.id, json.dumps(plan.to_dict())))
            self._write(entries)
            forgotten_unix_s = min(play.zero_unix_s, (self.last_play or play).zero_unix_s) - _KEPT_S
            database.execute("DELETE FROM entries WHERE rested_unix_s < ?", (forgotten_unix_s,))
            for table, column in (("plays", "id"), ("plans", "play")):
                unused = f"{column} != ? AND {column} NOT IN (SELECT play FROM entries)"
                database.execute(f"DELETE FROM {table} WHERE {unused}", (play.id,))
        self._plays[play.id] = play

    def save(self, entries: Iterable[Entry] = (), play: Play | None = None) -> None:
        """New or changed entries and a play's stage, all or none."""
        with self._errors_named(), self._database as database:
            self._write(entries)
            if play:
                database.execute("UPDATE plays SET stage = ? WHERE id = ?", (play.stage, play.id))

    def _write(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            row = (entry.id or None, entry.play.id, entry.kind, json.dumps(entry.command.to_dict()))
            times = (entry.start_unix_s, entry.late_s, entry.frame_life_s, entry.rested_unix_s)
            cursor = self._database.execute(
                "REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (*row, *times, entry.fate, entry.sent_unix_s),
            )
            entry.id = cursor.lastrowid or 0

    def entries(
        self, *fates: Fate, play: Play | None = None, rested_after_unix_s: float = -math.inf
    ) -> list[Entry]:
        """Those with one of the fates, oldest first."""
        rows = self._read(
            "SELECT id, play, kind, command, start_unix_s, late_s, frame_life_s, fate, sent_unix_s "
            f"FROM entries WHERE fate IN ({', '.join('?' * len(fates))}) "
            "AND play = coalesce(?, play) AND rested_unix_s > ? ORDER BY id",
            *fates,
            play and play.id,
            rested_after_unix_s,
        )
        return [
            Entry(
                self._plays[of], Kind(kind), self._command(text), start, late, life, Fate(fate), sent, number
            )
            for number, of, kind, text, start, late, life, fate, sent in rows
        ]

    def _command(self, text: str) -> Command:
        return Command.checked(json.loads(text), str(self.path))

    def counts(self, play: Play | None) -> dict[str, int]:
        """How many of the play's commands have each fate."""
        rows = self._read("SELECT fate, count(*) FROM entries WHERE play = ? GROUP BY fate", play and play.id)
        return dict.fromkeys(map(str, Fate), 0) | dict(rows)

    def earlier(self, zero_unix_s: float, speed: float = 1, but: Play | None = None) -> list[Command]:
        """What keeps cohorts busy or counts against their cap, in the time of a plan that begins then."""
        commands = []
        for entry in self.entries(Fate.WAITING, *OUT, rested_after_unix_s=zero_unix_s - DAY_S / speed):
            if entry.play is not but and entry.command.protocol != "cancel":
                at_s = round((entry.start_unix_s - zero_unix_s) * speed)
                free_s = math.ceil((entry.rested_unix_s - zero_unix_s) * speed) or -1  # 0 would mean unknown
                commands.append(entry.command.model_copy(update={"at_s": at_s, "rested_s": free_s}))
        return commands

    def keep_frame(self, label: str, frame: bytes) -> None:
        """Only the newest, because boards would drop an older one."""
        with self._errors_named(), self._database as database:
            database.execute("REPLACE INTO last_frame VALUES (1, ?, ?)", (label, frame))

    def kept_frame(self, label: str) -> bytes | None:
        rows = self._read("SELECT frame FROM last_frame WHERE label = ?", label)
        return rows[0][0] if rows else None

    def _read(self, query: str, *values: object) -> list[Any]:
        with self._errors_named():
            return self._database.execute(query, values).fetchall()

    @contextmanager
    def _errors_named(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise SafepulseError(f"{self.path}: {error}; check its disk, then run this again") from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path}: is no whole journal ({error}); move it away once the fleet has rested"
            ) from None
