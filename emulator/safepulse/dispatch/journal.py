"""The ledger's file, in SQLite. Each change is on disk before anything is done about it."""

import json
import math
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout
from pydantic import TypeAdapter

from safepulse.dispatch import migration
from safepulse.dispatch.records import OUT, Aim, Commitment, Entry, Fate, Kind, Play, Stage
from safepulse.scenario.command import Command
from safepulse.scenario.model import Plan
from safepulse_broker.keys import journal_path
from safepulse_device.command import covers
from safepulse_device.controller import DAY_S
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.frame import fleet_field

KEPT_S = 30 * DAY_S
_SINGLE = "single"  # the stage of a play that is one `send`
_AIM, _COMMITMENT = TypeAdapter(Aim), TypeAdapter(Commitment)


@lru_cache(maxsize=8192)
def _command(text: str, path: str) -> Command:
    return Command.checked(json.loads(text), path)


class Journal:
    """A file is locked while it is open, so that one player runs for a fleet. A guest only adds to it."""

    def __init__(self, path: Path | str = ":memory:", *, is_guest: bool = False) -> None:
        self.path = path
        self._plays: dict[int, Play] = {}
        self._lock = None
        if path != ":memory:" and not is_guest:
            self._lock = FileLock(f"{path}.lock", timeout=0, thread_local=False)
            try:
                self._lock.acquire()
            except Timeout:
                raise SafepulseError(
                    f"{path}: another player is running for this fleet; stop it, or let it finish"
                ) from None
        try:
            with self._errors_named():
                self._database = sqlite3.connect(path, check_same_thread=False)
                # The usual setting leaves the last commit to a power cut, and macOS's fsync leaves them all.
                self._database.executescript("PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON")
                migration.bring_up_to_date(self._database, str(path))
            self._seen = self._read("PRAGMA data_version")
        except BaseException:
            self.close()
            raise

    @classmethod
    def beside_key(cls, key_path: Path, fleet: str, *, is_guest: bool = False) -> Self:
        fleet_field(fleet)
        return cls(journal_path(key_path, fleet), is_guest=is_guest)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if hasattr(self, "_database"):
            self._database.close()
        if self._lock:
            self._lock.release()

    def has_news(self) -> bool:
        """Whether a guest has written since this was last asked."""
        before, self._seen = self._seen, self._read("PRAGMA data_version")
        return before != self._seen

    @property
    def last_play(self) -> Play | None:
        ((number,),) = self._read("SELECT max(id) FROM plays WHERE stage != ?", _SINGLE)
        return number and self._play(number)

    def plays(self) -> list[Play]:
        """Oldest first, without single sends."""
        rows = self._read("SELECT id FROM plays WHERE stage != ? ORDER BY id", _SINGLE)
        return [self._play(number) for (number,) in rows]

    def _play(self, number: int) -> Play:
        if number not in self._plays:
            columns = "name, zero_unix_s, speed, steers, stage, aim, digest"
            ((name, zero_unix_s, speed, steers, stage, aim, digest),) = self._read(
                f"SELECT {columns} FROM plays LEFT JOIN aims ON play = id WHERE id = ?", number
            )
            stage = Stage.FINISHED if stage == _SINGLE else Stage(stage)
            aim = _AIM.validate_python(json.loads(aim or "{}"))
            self._plays[number] = Play(name, zero_unix_s, speed, bool(steers), stage, aim, digest, number)
        return self._plays[number]

    def plan_of(self, play: Play) -> Plan:
        rows = self._read("SELECT plan FROM plans WHERE play = ?", play.id)
        return Plan.checked(json.loads(rows[0][0]) if rows else {}, str(self.path))

    def commitments(self) -> list[Commitment]:
        rows = self._read("SELECT commitment FROM commitments ORDER BY rowid")
        return [_COMMITMENT.validate_python(json.loads(text)) for (text,) in rows]

    def entries(
        self, *fates: Fate, play: Play | None = None, rested_after_unix_s: float = -math.inf, only: str = "1"
    ) -> list[Entry]:
        """Those with one of the fates, oldest first. `only` is a further condition, in SQL."""
        rows = self._read(
            "SELECT play, kind, command, start_unix_s, late_s, frame_life_s, fate, sent_unix_s, id "
            f"FROM entries WHERE fate IN ({', '.join('?' * len(fates))}) "
            f"AND play = coalesce(?, play) AND rested_unix_s > ? AND ({only}) ORDER BY id",
            *fates,
            play and play.id,
            rested_after_unix_s,
        )
        return [
            Entry(
                self._play(of),
                Kind(kind),
                _command(text, str(self.path)),
                start,
                late,
                life,
                Fate(fate),
                *rest,
            )
            for of, kind, text, start, late, life, fate, *rest in rows
        ]

    def shifts(self, since_unix_s: float) -> list[Entry]:
        """And the cancels that may have ended them. A day of regulation has thousands of others."""
        only = """command LIKE '%"shift_c"%' OR kind != 'correction'"""
        return self.entries(*OUT, rested_after_unix_s=since_unix_s, only=only)

    def first_start_unix_s(self, play: Play | None = None, rested_after_unix_s: float = -math.inf) -> float:
        """Of the frames that are out, without reading them. Infinity if there is none."""
        ((start_unix_s,),) = self._read(
            f"SELECT min(start_unix_s) FROM entries WHERE fate IN ({', '.join('?' * len(OUT))}) "
            "AND play = coalesce(?, play) AND rested_unix_s > ?",
            *OUT,
            play and play.id,
            rested_after_unix_s,
        )
        return math.inf if start_unix_s is None else float(start_unix_s)

    def counts(self, play: Play | None) -> dict[str, int]:
        """How many of the play's commands have each fate."""
        rows = self._read("SELECT fate, count(*) FROM entries WHERE play = ? GROUP BY fate", play and play.id)
        return dict.fromkeys(map(str, Fate), 0) | dict(rows)

    def save(
        self,
        entries: Iterable[Entry] = (),
        play: Play | None = None,
        plan: Plan | None = None,
        commitments: Iterable[Commitment] = (),
    ) -> None:
        """Whatever is new or has changed, all or none."""
        with self._errors_named(), self._database as database:
            if play:
                self._write_play(play, play.stage)
                database.execute("REPLACE INTO aims VALUES (?, ?)", (play.id, json.dumps(asdict(play.aim))))
            if play and plan:
                database.execute("REPLACE INTO plans VALUES (?, ?)", (play.id, json.dumps(plan.to_dict())))
            self._write(entries)
            for each in commitments:
                last_unix_s = max((step.until_s for step in each.promised), default=each.reckoned_unix_s)
                row = (
                    each.id,
                    json.dumps(asdict(each)),
                    max(last_unix_s, each.request.end_unix_s if each.request else 0),
                )
                database.execute("REPLACE INTO commitments VALUES (?, ?, ?)", row)

    def note_sent(self, entry: Entry, now_unix_s: float) -> list[Entry]:
        """Returns what a cancel withdraws: as on a board, the older commands under it that are waiting."""
        entry.fate, withdrawn = Fate.SENT, []
        if entry.is_cancel:
            fields, from_unix_s = entry.command.encode(), max(entry.start_unix_s, now_unix_s)
            later = self.entries(
                *OUT, rested_after_unix_s=from_unix_s, only=f"start_unix_s > {from_unix_s!r}"
            )
            withdrawn = [other for other in later if covers(fields, other.command.encode())]
        for other in withdrawn:
            other.fate = Fate.WITHDRAWN
        self.save([entry, *withdrawn])
        return withdrawn

    def add_single(self, command: Command, start_unix_s: float, now_unix_s: float, speed: float) -> Entry:
        """Before it is sent, so that no cohort is ever busy without the ledger's knowing."""
        play = Play("", start_unix_s, speed)
        entry = Entry(
            play, Kind.SINGLE, command, start_unix_s, 0, command.life_s, Fate.UNCONFIRMED, now_unix_s
        )
        with self._errors_named(), self._database:
            self._write_play(play, _SINGLE)
            self._write([entry])
        return entry

    def forget(self, before_unix_s: float, but: Play) -> None:
        with self._errors_named(), self._database as database:
            database.execute("DELETE FROM entries WHERE rested_unix_s < ?", (before_unix_s,))
            database.execute("DELETE FROM commitments WHERE end_unix_s < ?", (before_unix_s,))
            kept = {but.id} | {of for (of,) in self._read("SELECT DISTINCT play FROM entries")}
            for (number,) in self._read("SELECT id FROM plays"):
                for table, column in (("plays", "id"), ("plans", "play"), ("aims", "play")) * (
                    number not in kept
                ):
                    database.execute(f"DELETE FROM {table} WHERE {column} = ?", (number,))
        self._plays = {number: play for number, play in self._plays.items() if number in kept}

    def _write_play(self, play: Play, stage: str) -> None:
        row = (play.id or None, play.name, play.digest, play.zero_unix_s, play.speed, play.steers, stage)
        play.id = (
            self._database.execute("REPLACE INTO plays VALUES (?, ?, ?, ?, ?, ?, ?)", row).lastrowid or 0
        )
        self._plays[play.id] = play

    def _write(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            row = (entry.id or None, entry.play.id, entry.kind, json.dumps(entry.command.to_dict()))
            times = (entry.start_unix_s, entry.late_s, entry.frame_life_s, entry.rested_unix_s)
            cursor = self._database.execute(
                "REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (*row, *times, entry.fate, entry.sent_unix_s),
            )
            entry.id = cursor.lastrowid or 0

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
