"""From commands to entries: when each starts on the wall clock, and how late it may still go out."""

import bisect
import math
from collections.abc import Sequence

from safepulse.dispatch.records import Entry, Kind, Play
from safepulse.scenario.command import DEFAULT_LIFE_S, Command
from safepulse_device.frame import MAX_LIFE_S

LATE_SHARE = 0.25  # of the time to the next start: cohorts keep at least three quarters of their spacing
JITTER_S = 0.5  # a busy machine is this late without any fault
_ROUNDING_S = 2  # of plan time: how far a start may move to fall on a whole second, as a frame needs
_CORRECTION_LIFE_S = 30  # it answers a reading, which is soon out of date


def _entry_at(play: Play, kind: Kind, command: Command, start_unix_s: float, room_s: float) -> Entry:
    """`room_s` is how late it could start, in plan time, without crowding another."""
    late_s = max(min(command.life_s, room_s) / play.speed, JITTER_S)
    life_s = math.ceil(late_s)
    if play.speed == 1:  # a life above the usual one is the plan's own choice
        life_s = command.life_s if command.life_s > DEFAULT_LIFE_S else min(life_s, command.life_s)
    return Entry(play, kind, command, start_unix_s, late_s, min(life_s, max(command.life_s, 1)))


def scheduled(play: Play, kind: Kind, commands: Sequence[Command]) -> list[Entry]:
    times_s = [*sorted({command.at_s for command in commands}), math.inf]
    entries = []
    for command in commands:
        start_unix_s = play.unix_s(command.at_s)
        if abs(round(start_unix_s) - start_unix_s) * play.speed <= _ROUNDING_S:
            start_unix_s = float(round(start_unix_s))
        gap_s = times_s[bisect.bisect_right(times_s, command.at_s)] - command.at_s
        entries.append(_entry_at(play, kind, command, start_unix_s, LATE_SHARE * gap_s))
    return entries


def starting_now(play: Play, commands: Sequence[Command], now_unix_s: float) -> list[Entry]:
    now_s = max(int(play.plan_s(now_unix_s)), 0)
    moved = (command.moved(now_s - command.at_s) for command in commands)
    return [_entry_at(play, Kind.CORRECTION, command, now_unix_s, _CORRECTION_LIFE_S) for command in moved]


def withdrawal(of: Entry, now_unix_s: float) -> Entry:
    """It lives until the frame would start, and so outlasts an outage. Any later, it would cut that short."""
    now_s = max(int(of.play.plan_s(now_unix_s)), 0)
    cancel = Command.model_validate({"at": f"{now_s}s", "protocol": "cancel", "cohort": of.command.cohort})
    late_s = min(max(of.start_unix_s - now_unix_s - 1, JITTER_S), MAX_LIFE_S)
    return Entry(of.play, Kind.WITHDRAWAL, cancel, now_unix_s, late_s, math.ceil(late_s))


def postpone(entries: Sequence[Entry], now_unix_s: float) -> None:
    """All together, if the first is overdue: drafting took time, and it must not be lost to that."""
    late_s = math.ceil(now_unix_s - min((entry.start_unix_s for entry in entries), default=now_unix_s))
    for entry in entries if late_s > 0 else ():
        entry.start_unix_s += late_s
        entry.command = entry.command.moved(round(late_s * entry.play.speed))
