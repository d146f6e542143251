"""A daily schedule whose changes make no peak. Boards and the emulator both run this.

A change towards more power is made in two steps before its time, and any other in one step after it. Each
step comes at a private moment. docs/explanation/schedules.md has the measurements behind the fractions here.
"""

from safepulse_device import controller, luck
from safepulse_device.compat import Ints, const
from safepulse_device.state import (
    CHANGE,
    CLOCK_S,
    DITHER,
    DITHERS,
    PLAIN_UC,
    ROUTE_S,
    ROUTE_STEP,
    ROUTE_STEP_S,
    SETPOINT_UC,
)

# A timetable's fields. Dates are in minutes of Unix time, which stay small integers.
SIGN = const(0)  # the mode for which a setback is towards less power
RECOVERY_S = const(1)
ZERO_MINUTE = const(2)  # begins at the uptime CLOCK_S
RULE = const(3)  # the zone's offset on 1 March, then two changes of the clocks
RULE_FIELDS = const(9)
ENTRIES = const(12)  # a minute of the day and a setback: the weekdays', then the weekends'
MOST_CHANGES = const(8)  # in a day. A change's number is its day times this, plus its place in the day
UNUSED = const(-1)

# A change of the clocks comes on the first such weekday from a date on.
_DAYS_AFTER_1_MARCH = const(0)
_WEEKDAY = const(1)  # 0 is Thursday, as Unix time began on one
_UTC_MINUTE = const(2)
_NEW_OFFSET = const(3)

# The steps of a route
_FIRST = const(0)
_SECOND = const(1)
_LATE = const(2)

LOOK_BACK_S = const(172_800)  # long enough to hold a whole change, however a weekend differs


def _entry(change: int) -> int:
    is_weekend = (change // MOST_CHANGES + 3) % 7 >= 5
    return ENTRIES + 2 * (change % MOST_CHANGES + MOST_CHANGES * is_weekend)


def following(table: Ints, change: int) -> int:
    change += 1
    return change + MOST_CHANGES - change % MOST_CHANGES if table[_entry(change)] == UNUSED else change


def goal_uc(state: Ints, table: Ints, change: int) -> int:
    return state[PLAIN_UC] + table[SIGN] * table[_entry(change) + 1]


def change_s(state: Ints, table: Ints, change: int) -> int:
    """Its uptime. A time that the clocks show twice is the first, and one that they skip is the jump's."""
    day = change // MOST_CHANGES
    local_minute = day * 1_440 + table[_entry(change)]
    march_day = ((day - 59) * 4 // 1_461 * 1_461 + 2) // 4 + 59  # right until 2100
    minute = local_minute - table[RULE]
    for jump in range(RULE + 1, RULE + RULE_FIELDS, 4):
        day = march_day + table[jump + _DAYS_AFTER_1_MARCH]
        jump_minute = (day + (table[jump + _WEEKDAY] - day) % 7) * 1_440 + table[jump + _UTC_MINUTE]
        if minute >= jump_minute:
            minute = max(local_minute - table[jump + _NEW_OFFSET], jump_minute)
    return (minute - table[ZERO_MINUTE]) * 60 + state[CLOCK_S]


def _plan(state: Ints, table: Ints, step: int) -> None:
    change = state[CHANGE]
    at_s = change_s(state, table, change)
    share = (state[DITHER] + 79 * change) % DITHERS  # so that no home is always the last
    half_s = state[ROUTE_S] * 125 // 256  # what is left over lets the last homes get there
    if step == _FIRST:  # more homes go early, while their walls are cold and lose little
        at_s += luck.part_of(half_s, share * (5_836 + share) // 6_860) - state[ROUTE_S]
    elif step == _SECOND:
        at_s += half_s + luck.part_of(half_s, share) - state[ROUTE_S]
    else:
        state[ROUTE_S] = min(table[RECOVERY_S], change_s(state, table, following(table, change)) - at_s)
        at_s += luck.part_of(state[ROUTE_S] // 4, share)
    state[ROUTE_STEP] = step
    state[ROUTE_STEP_S] = at_s


def resume(state: Ints, table: Ints, from_s: int) -> None:
    """Hold the set point from this uptime until the next change, as after one by hand."""
    day = (table[ZERO_MINUTE] + (from_s - state[CLOCK_S]) // 60) // 1_440
    state[CHANGE] = (day - 2) * MOST_CHANGES
    while change_s(state, table, state[CHANGE]) <= from_s:
        _plan(state, table, _LATE)
        state[CHANGE] = following(table, state[CHANGE])
    _plan(state, table, _FIRST)
    at_s = change_s(state, table, state[CHANGE])
    if at_s - state[ROUTE_S] <= from_s:  # the owner has turned down this route
        state[ROUTE_STEP] = _SECOND
        state[ROUTE_STEP_S] = at_s


def follow(state: Ints, table: Ints, now_s: int, setpoint_uc: int) -> None:
    """Take every step that is due, from this set point. Nothing is due before ROUTE_STEP_S."""
    while now_s >= state[ROUTE_STEP_S]:
        step, to_uc = state[ROUTE_STEP], goal_uc(state, table, state[CHANGE])
        short_uc = table[SIGN] * (setpoint_uc - to_uc)
        if step == _LATE:
            state[CHANGE] = following(table, state[CHANGE])
        elif step == _FIRST:
            to_uc += table[SIGN] * (short_uc * 7 // 1_600_000 * 100_000)
        if step == _LATE or short_uc > 0:
            setpoint_uc = to_uc
        _plan(state, table, (step + 1) % 3)
    if setpoint_uc != state[SETPOINT_UC]:
        controller.move_setpoint(state, setpoint_uc)
