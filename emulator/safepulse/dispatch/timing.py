"""Where commands fall on the wall clock, and which of them get in each other's way."""

import bisect
import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from safepulse.dispatch.journal import Entry, Kind, Play
from safepulse.planning.cohorts import slice_of
from safepulse.scenario.command import DEFAULT_LIFE_S, Command
from safepulse_device.command import POSITIONS

LATE_SHARE = 0.25  # of the time to the next start: cohorts keep at least three quarters of their spacing
JITTER_S = 0.5  # a busy machine is this late without any fault
_ROUNDING_S = 2  # of plan time: how far a start may move to fall on a whole second, as a frame needs
_CORRECTION_LIFE_S = 30  # it answers a reading, which is soon out of date


def spell_moment(unix_s: float) -> str:
    return f"{datetime.fromtimestamp(unix_s).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def entry_at(play: Play, kind: Kind, command: Command, start_unix_s: float, room_s: float) -> Entry:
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
        entries.append(entry_at(play, kind, command, start_unix_s, LATE_SHARE * gap_s))
    return entries


def starting_now(play: Play, commands: Sequence[Command], now_unix_s: float) -> list[Entry]:
    now_s = max(int(play.plan_s(now_unix_s)), 0)
    moved = (command.moved(now_s - command.at_s) for command in commands)
    return [entry_at(play, Kind.CORRECTION, command, now_unix_s, _CORRECTION_LIFE_S) for command in moved]


def home_unix_s(entry: Entry) -> float:
    """When its cohort is no longer held, if nothing cancels it."""
    command = entry.command
    if command.hold_s is None:
        return entry.rested_unix_s
    return entry.start_unix_s + (command.hold_s + (command.within_s or 0)) / entry.play.speed


def fleet_home_unix_s(entries: Sequence[Entry]) -> float:
    """When the last hold ends or is cancelled."""
    home = np.zeros(POSITIONS)
    for entry in sorted(entries, key=lambda entry: entry.start_unix_s):
        cohort = slice(*slice_of(entry.command))
        if entry.command.protocol == "cancel":
            home[cohort] = np.minimum(home[cohort], entry.start_unix_s)
        else:
            home[cohort] = home_unix_s(entry)
    return float(home.max())


def withdrawable(out: Sequence[Entry], now_unix_s: float) -> list[Entry]:
    """A cancel also ends what its cohort is running, so only commands to idle cohorts can be taken back."""
    is_held = np.zeros(POSITIONS, bool)
    ahead = []
    for entry in out:
        if entry.command.protocol == "cancel":
            continue
        if entry.start_unix_s > now_unix_s + JITTER_S:
            ahead.append(entry)
        elif home_unix_s(entry) > now_unix_s:
            is_held[slice(*slice_of(entry.command))] = True
    return [entry for entry in ahead if not is_held[slice(*slice_of(entry.command))].any()]


def most_waiting(command: Command, waiting: Sequence[Entry]) -> int:
    """The most slots in use on any board that the command addresses."""
    low, high = slice_of(command)
    others = [(a, b) for a, b in (slice_of(entry.command) for entry in waiting) if a < high and b > low]
    return max((sum(a <= max(edge, low) < b for a, b in others) for edge, _ in others), default=0)


def too_early_s(entries: Sequence[Entry], earlier: Sequence[Entry]) -> tuple[float, float]:
    """How much later the entries must start to find their cohorts rested, and when the last of those is."""
    rested_unix_s = np.full(POSITIONS, -np.inf)
    for entry in earlier:
        cohort = slice(*slice_of(entry.command))
        rested_unix_s[cohort] = np.maximum(rested_unix_s[cohort], entry.rested_unix_s)
    early_s = last_unix_s = 0.0
    for entry in entries:
        free_unix_s = float(rested_unix_s[slice(*slice_of(entry.command))].max())
        short_s = free_unix_s - entry.start_unix_s
        if entry.command.protocol != "cancel" and short_s * entry.play.speed > 2 * _ROUNDING_S + 1:
            early_s, last_unix_s = max(early_s, short_s), max(last_unix_s, free_unix_s)
    return early_s, last_unix_s
