"""The people in the homes: their schedules, and the owners who lose patience with an event."""

from typing import Any

import numpy as np

from safepulse.fleet import lanes
from safepulse.fleet.layout import NEVER_STEP, Record, Records, Table
from safepulse.fleet.noise import LOOK, OVERRIDE, Draws, chance
from safepulse.scenario.model import Scenario
from safepulse.scenario.schedule import as_text
from safepulse.units.zones import clock_rule
from safepulse_device import controller, protocols, schedule
from safepulse_device import state as st
from safepulse_device.band import drift_when
from safepulse_device.compat import Ints
from safepulse_device.timetable import new_timetable

LOOK_S = 300  # in an event, an owner notices the room this often
MOST_DEVIATIONS = 3  # of a home's times from the schedule's


def timetable_of(scenario: Scenario, group_index: int) -> Table | None:
    """None for homes with no people in them. Without a schedule, the table is never read."""
    group = scenario.groups[group_index]
    if not group.schedule:
        return np.zeros((1, 1), np.int32) if group.overrides_per_c_h else None
    weekends = as_text(group.weekend_schedule or group.schedule)
    rule = clock_rule(group.time_zone or "UTC")
    table = new_timetable(as_text(group.schedule), weekends, group.route_s, rule)
    table[schedule.SIGN], table[schedule.ZERO_MINUTE] = group.mode_sign, scenario.unix_s(group_index) // 60
    return np.array([table], np.int32)


def lateness_s(scenario: Scenario, group_index: int, draws: Draws) -> Any:
    """How much later than the schedule each home does everything."""
    spread_s = scenario.groups[group_index].schedule_spread_s or 0
    return np.rint(spread_s * draws.normal("schedule").clip(-MOST_DEVIATIONS, MOST_DEVIATIONS))


# Columns of the table that `start_schedules` takes, one row a device
PLAIN_UC, CLOCK_S, DITHER = range(3)


def start_schedules(blocks: Records, settings: Table, timetable: Table, now_s: int) -> None:
    """In the kernel. Give each home the set point that it has at this time, as a board's boot does."""
    width, table = len(blocks[0]["temp_c"]), lanes.row(timetable, 0)
    for device in range(len(settings)):
        state, given = (
            lanes.row(blocks[device // width]["state"], device % width),
            lanes.row(settings, device),
        )
        state[st.PLAIN_UC], state[st.CLOCK_S] = given[PLAIN_UC], given[CLOCK_S]
        state[st.DITHER] = given[DITHER]
        schedule.resume(state, table, now_s - schedule.LOOK_BACK_S)
        schedule.follow(state, table, now_s, given[PLAIN_UC])


def _discomfort_c(state: Ints, room_uc: float) -> float:
    """How far past its band the event has taken the home. Any further is the weather's doing."""
    way, most_uc = drift_when(state, state[st.FAVOURED]), state[st.COMFORT_UC]
    if state[st.ASKED_SHIFT_UC]:
        way, most_uc = 1 if state[st.ASKED_SHIFT_UC] > 0 else -1, abs(state[st.ASKED_SHIFT_UC])
    return min(way * (room_uc - state[st.SETPOINT_UC]) - state[st.HALF_BAND_UC], float(most_uc)) / 1e6


def _is_in_event(state: Ints, now_s: int) -> bool:
    return protocols.event_ends_s(state, now_s) > now_s


def live(block: Record, lane: int, shared: Record, timetable: Table, now_s: int) -> None:
    """In the kernel, before a home's frames and its tick."""
    state = lanes.row(block["state"], lane)
    if block["look_s"][lane] <= now_s and _is_in_event(state, now_s):
        room_uc = np.float64(block["temp_c"][lane]) * 1e6 + shared["setpoint_uc"]
        expected = max(_discomfort_c(state, room_uc), 0.0) * shared["overrides_per_c_look"]
        luck = chance(int(block["chance_key"][lane]), OVERRIDE, int(block["look_s"][lane]) // LOOK_S)
        if luck * (1 + expected / 2) < expected:  # 1 - exp(-x) as a ratio, which both engines round alike
            block["overrides"][lane] += 1
            if state[st.FIRMWARE] >= 3:
                controller.skip(state, now_s)
            else:  # the only way that those owners have
                controller.set_opt_out(state, True)
                controller.set_opt_out(state, False)
    if state[st.ROUTE_STEP_S] <= now_s and shared["has_schedule"]:
        schedule.follow(state, lanes.row(timetable, 0), now_s, state[st.SETPOINT_UC])


def next_doing_s(block: Record, lane: int, shared: Record, now_s: int) -> int:
    """In the kernel, after a home's tick: when `live` next has something to do."""
    state, look_s = lanes.row(block["state"], lane), int(block["look_s"][lane])
    if shared["overrides_per_c_look"] == 0 or not _is_in_event(state, now_s):
        look_s = NEVER_STEP
    elif not now_s < look_s < NEVER_STEP:
        own_s = int(chance(int(block["chance_key"][lane]), LOOK, 0) * LOOK_S)
        look_s = now_s + LOOK_S - (now_s + own_s) % LOOK_S
    block["look_s"][lane] = look_s
    return min(look_s, int(state[st.ROUTE_STEP_S])) if shared["has_schedule"] else look_s
