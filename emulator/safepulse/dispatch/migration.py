"""The journal's tables, and the way to them from each earlier version."""

import ast
import json
import math
import re
import sqlite3
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

from safepulse.dispatch.records import Aim, Commitment, Play
from safepulse.dispatch.requests import Request
from safepulse.scenario.goal import Step
from safepulse_device.errors import InputError

VERSION = 2
_TABLES = (
    "plays (id INTEGER PRIMARY KEY, name TEXT, digest TEXT, zero_unix_s REAL, speed REAL, "
    "steers INTEGER, stage TEXT)",
    "plans (play INTEGER PRIMARY KEY, plan TEXT)",
    "entries (id INTEGER PRIMARY KEY, play INTEGER, kind TEXT, command TEXT, start_unix_s REAL, late_s REAL, "
    "frame_life_s INTEGER, rested_unix_s REAL, fate TEXT, sent_unix_s REAL)",
    "last_frame (id INTEGER PRIMARY KEY, label TEXT, frame BLOB)",
    "aims (play INTEGER PRIMARY KEY, aim TEXT)",
    "commitments (id TEXT PRIMARY KEY, commitment TEXT, end_unix_s REAL)",
)


def bring_up_to_date(database: sqlite3.Connection, path: str) -> None:
    if _version(database, path) == VERSION:
        return
    with database:
        database.execute("BEGIN IMMEDIATE")
        is_version_1 = _version(database, path) == 1  # again, as another program may have been first
        for table in _TABLES:
            database.execute(f"CREATE TABLE IF NOT EXISTS {table}")
        database.execute("CREATE INDEX IF NOT EXISTS by_fate ON entries (fate, rested_unix_s)")
        if is_version_1:
            _from_version_1(database)
        database.execute(f"PRAGMA user_version = {VERSION}")


def _version(database: sqlite3.Connection, path: str) -> int:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if not 0 <= version <= VERSION:
        raise InputError(f"{path}: is a journal of version {version}; upgrade safepulse")
    return int(version)


def _from_version_1(database: sqlite3.Connection) -> None:
    """It had no commitments: a play's name said which event or target it was for."""
    query = "SELECT id, name, digest, zero_unix_s, speed, stage, plan FROM plays JOIN plans ON play = id"
    for number, name, digest, zero_unix_s, speed, stage, text in database.execute(query).fetchall():
        plan, play = json.loads(text), Play(name, zero_unix_s, speed)
        goal, event = plan.get("goal"), re.fullmatch(r"event (.+), revision (.+)", name)
        if event and goal:
            event_id, revision = map(ast.literal_eval, event.groups())
            steps = tuple(_steps(goal, play, f"event {event_id}"))
            request = Request(event_id, revision, now_unix_s=play.unix_s(goal["time_s"][0]))
            commitment = Commitment(
                f"event {event_id}", name, math.inf, steps, request, answered_revision=revision
            )
        else:
            ((last_unix_s,),) = database.execute(
                "SELECT max(start_unix_s) FROM entries WHERE play = ? AND kind = 'planned'", (number,)
            )
            owner = name if name.startswith('the target "') else f"plan {digest}"
            until_unix_s = play.unix_s(goal["time_s"][-1]) if goal else last_unix_s or zero_unix_s
            steps = (Step(zero_unix_s, until_unix_s, "plan", owner=owner),)
            commitment = Commitment(owner, name, promised=steps)
        end_unix_s = steps[-1].until_s
        aim = Aim(steps, end_unix_s, is_drafted=bool(commitment.request))
        if stage not in ("playing", "finished"):
            commitment = replace(commitment, promised=(), stopped_until_unix_s=end_unix_s)
            aim = replace(
                aim, reach_unix_s=-math.inf, steps=tuple(replace(s, until_s=s.from_s) for s in steps)
            )
        commitment = replace(commitment, reckoned_unix_s=end_unix_s)
        database.execute("INSERT INTO aims VALUES (?, ?)", (number, json.dumps(asdict(aim))))
        row = commitment.id, json.dumps(asdict(commitment)), end_unix_s
        database.execute("REPLACE INTO commitments VALUES (?, ?, ?)", row)


def _steps(goal: dict[str, Any], play: Play, owner: str) -> Iterator[Step]:
    times_unix_s = [play.unix_s(time_s) for time_s in goal["time_s"]]
    if goal.get("ceiling_kw"):
        yield Step(times_unix_s[0], times_unix_s[-1], "ceiling", goal["ceiling_kw"], owner)
        return
    for (from_unix_s, until_unix_s), change_kw in zip(
        pairwise(times_unix_s), goal["change_kw"], strict=False
    ):
        if from_unix_s < until_unix_s and change_kw:
            yield Step(from_unix_s, until_unix_s, "change", change_kw, owner)
