"""The protocols: what a thermostat would like its relay to do.

docs/explanation/protocols.md has the state diagram.

Nothing here touches the relay. controller.py does, after the owner's and the equipment's vetoes.
"""

from safepulse_device import command as cmd
from safepulse_device import luck, scatter
from safepulse_device.band import (
    drift_when,
    edge_uc,
    half_step_uc,
    is_half_shifted,
    move_leading_edge,
    take_whole_band,
    within_comfort_uc,
)
from safepulse_device.compat import Ints, const
from safepulse_device.scatter import min_time_s
from safepulse_device.state import (
    ASKED_SHIFT_UC,
    DEBT_UC,
    FAVOURED,
    FIRMWARE,
    GIVE_UP_S,
    HALF_BAND_UC,
    HIGH_SHIFT_UC,
    IS_LATE,
    LAST_ON_S,
    LOCKED_UNTIL_S,
    LOW_SHIFT_UC,
    MARK_UC,
    MIN_OFF_S,
    OVERSHOOT_UC,
    PHASE,
    POSITION,
    RELAY,
    REPAYS_LEFT,
    RETURN_AT_S,
    RETURN_WITHIN_S,
    STARTED_S,
    TIMER_FROM_S,
    TIMER_LENGTH_S,
    WILL_SCATTER,
)
from safepulse_device.wake import due, reached

# Phases. Their numbers are only names.
IDLE = const(0)
SP1_START = const(1)  # switches to the favoured state as soon as the timers allow
SP1_OUT = const(2)  # on the way to the first edge
SP1_ACROSS = const(3)  # on the way to the other edge
SP1_BACK = const(4)  # on the way to the stored temperature
SP1_UNDO = const(5)  # cancelled on the way out: switches back at once
SP2_APPROACH = const(6)  # has yet to pass the old leading edge
SP2_OVERSTAY = const(7)  # between the old leading edge and the new
SP3_START = const(8)  # switches to the favoured state as soon as the timers allow
SP3_APPROACH = const(9)  # was in the favoured state already; on the way to its edge
SP3_HOLD = const(10)  # stays in the favoured state for the width
RETURNING = const(11)  # SP-2 back to the owner's band
SCATTER_APPROACH = const(12)  # on the way to a private mark
SCATTER_STAY = const(13)  # stays past it for a private time
SP3_KEPT = const(14)  # the owner has moved the band: favoured until GIVE_UP_S, with no switch back

# A device that never cycles, on a mild day or a scorching one, would otherwise stay busy for good.
LONGEST_PROTOCOL_S = const(21_600)
# Equipment whose every cycle is stretched by its timers would pass a debt on for ever.
_REPAYING_SWITCHES = const(2)


def _is_sp2(phase: int) -> bool:
    return phase == SP2_APPROACH or phase == SP2_OVERSTAY


def _is_sp3(phase: int) -> bool:
    return phase == SP3_START or phase == SP3_APPROACH or phase == SP3_HOLD


def is_shifting(state: Ints) -> bool:
    return _is_sp2(state[PHASE]) or state[PHASE] == RETURNING


def is_scattering(state: Ints) -> bool:
    return state[PHASE] == SCATTER_APPROACH or state[PHASE] == SCATTER_STAY


def is_pulsing(state: Ints) -> bool:
    return is_busy(state) and not is_shifting(state)


def is_busy(state: Ints) -> bool:
    if _is_sp2(state[PHASE]):
        return is_half_shifted(state)
    return state[PHASE] != IDLE and not is_scattering(state)


def event_ends_s(state: Ints, now_s: int) -> int:
    """`now_s` once the event is over. Where the temperature decides the end, the latest that it can be."""
    phase, ends_s = state[PHASE], now_s
    if phase == SP3_HOLD:
        ends_s = state[TIMER_FROM_S] + state[TIMER_LENGTH_S]
    elif phase == SP3_START:
        ends_s = state[LOCKED_UNTIL_S] + state[TIMER_LENGTH_S]
    elif is_pulsing(state) and phase != SP1_UNDO:
        ends_s = state[GIVE_UP_S]
    if state[ASKED_SHIFT_UC] or is_shifting(state):  # two shifts can add up to none
        ends_s = max(ends_s, state[RETURN_AT_S])
    return max(ends_s, now_s)


def _enter(state: Ints, now_s: int, phase: int) -> None:
    state[PHASE] = phase
    state[STARTED_S] = now_s
    state[GIVE_UP_S] = now_s + LONGEST_PROTOCOL_S


def _finish_within(state: Ints, now_s: int) -> None:
    """A ramp is SP-2 that gives up at a private moment, and so takes its whole band by then."""
    if state[RETURN_WITHIN_S]:
        state[GIVE_UP_S] = now_s + luck.part_of(state[RETURN_WITHIN_S], luck.draw(state))
        # Moments that are spread over much less than a cycle leave the fleet in step.
        if not 0 < 2 * scatter.cycle_s(state) <= 3 * state[RETURN_WITHIN_S]:
            scatter.ask(state)


def _set_width(state: Ints, width_s: int) -> None:
    # Both branches of SP-3 must be delayed alike, and one of them cannot be shorter than its timer.
    state[TIMER_LENGTH_S] = max(width_s, min_time_s(state, state[FAVOURED]))


def protocol_for(state: Ints, command: Ints) -> int:
    if cmd.protocol_of(command) != cmd.HYBRID:
        return cmd.protocol_of(command)
    addressed = command[cmd.COHORT_HIGH] - command[cmd.COHORT_LOW]
    rank = state[POSITION] - command[cmd.COHORT_LOW]
    return cmd.SP1 if rank * cmd.WHOLE_SHARE < addressed * command[cmd.SP1_SHARE] else cmd.SP2


def begin(state: Ints, now_s: int, command: Ints) -> bool:
    """Start a protocol. False if it asks nothing of this device."""
    protocol = protocol_for(state, command)
    favoured = command[cmd.DIRECTION]
    must_switch = state[RELAY] != favoured
    if protocol == cmd.SP1 and not must_switch:
        return False
    state[FAVOURED] = favoured
    if cmd.is_scattered(command):
        scatter.ask(state)
    if protocol == cmd.SP1:
        _enter(state, now_s, SP1_START)
    elif cmd.takes_width(protocol):
        _enter(state, now_s, SP3_START if must_switch else SP3_APPROACH)
        _set_width(state, command[cmd.WIDTH_S])
        if protocol == cmd.NAIVE_SWITCH:  # SP-3, dropped at the end of the pulse
            state[GIVE_UP_S] = now_s + command[cmd.WIDTH_S]
    else:
        drift = drift_when(state, favoured)
        _enter(state, now_s, SP2_APPROACH)
        state[MARK_UC] = edge_uc(state, drift)
        state[TIMER_LENGTH_S] = command[cmd.HOLD_S]
        state[RETURN_AT_S] = now_s + command[cmd.HOLD_S]
        asked_uc = state[ASKED_SHIFT_UC] + drift * command[cmd.SHIFT_UC]
        state[ASKED_SHIFT_UC] = within_comfort_uc(state, asked_uc)
        state[RETURN_WITHIN_S] = command[cmd.WIDTH_S]
        move_leading_edge(state, drift)
        _finish_within(state, now_s)
        if protocol == cmd.NAIVE_SHIFT:  # SP-2, with no wait for the trailing edge
            drop(state)
    return True


def cancel(state: Ints, now_s: int) -> None:
    """End early, with every device of the fleet delayed alike or not at all."""
    phase = state[PHASE]
    elapsed_s = now_s - state[STARTED_S]
    state[RETURN_AT_S] = now_s
    if phase == SP1_START:
        state[PHASE] = IDLE
    elif phase == SP1_OUT:
        state[PHASE] = SP1_UNDO
    elif phase == SP3_KEPT:
        state[GIVE_UP_S] = now_s
    elif _is_sp2(phase):
        state[TIMER_LENGTH_S] = min(state[TIMER_LENGTH_S], elapsed_s)
    elif _is_sp3(phase):
        _set_width(state, min(state[TIMER_LENGTH_S], elapsed_s))
        state[GIVE_UP_S] = state[STARTED_S] + LONGEST_PROTOCOL_S


def drop(state: Ints) -> None:
    """Leave the protocol where it stands, for plain hysteresis. A shift keeps its hold."""
    state[PHASE] = IDLE
    state[DEBT_UC] = state[REPAYS_LEFT] = 0
    take_whole_band(state)


def follow_owner(state: Ints, change_uc: int) -> bool:
    """Carry the event over to a set point that has just moved. False unless it moved the event's way.

    No switch that was planned for the old band is left: in the new one it could be against the owner.
    """
    phase, way = state[PHASE], 1 if change_uc > 0 else -1
    shift_uc = way * (state[ASKED_SHIFT_UC] or state[LOW_SHIFT_UC] + state[HIGH_SHIFT_UC])
    if phase == IDLE or is_shifting(state) or is_scattering(state):
        if phase != RETURNING:
            drop(state)
        return shift_uc > 0
    if shift_uc < 0 or phase == SP1_UNDO or way != drift_when(state, state[FAVOURED]):
        return False
    state[MARK_UC] = edge_uc(state, way)
    if phase == SP1_OUT:
        state[PHASE] = SP1_BACK
    elif phase == SP3_START or phase == SP3_HOLD:
        from_s = state[TIMER_FROM_S] if phase == SP3_HOLD else max(state[STARTED_S], state[LOCKED_UNTIL_S])
        state[PHASE] = SP3_KEPT
        state[GIVE_UP_S] = min(state[GIVE_UP_S], from_s + state[TIMER_LENGTH_S])
    return True


def _start_timer(state: Ints, now_s: int, phase: int) -> None:
    state[PHASE] = phase
    state[TIMER_FROM_S] = now_s


def move_without_switching(state: Ints, now_s: int, reading_uc: int) -> bool:
    """Take an arrow of the diagram that needs no switch. True if there was one."""
    phase = state[PHASE]
    drift = drift_when(state, state[RELAY])
    if phase == IDLE:
        if state[ASKED_SHIFT_UC] == 0 or not due(state, now_s, state[RETURN_AT_S]):
            return False
        homeward = -1 if state[ASKED_SHIFT_UC] > 0 else 1
        state[ASKED_SHIFT_UC] = 0
        move_leading_edge(state, homeward)
        _enter(state, now_s, RETURNING)
        _finish_within(state, now_s)
    elif due(state, now_s, state[GIVE_UP_S]):
        drop(state)
    elif phase == SP1_START and (
        reached(state, reading_uc, edge_uc(state, 1), 1) or reached(state, reading_uc, edge_uc(state, -1), -1)
    ):
        state[PHASE] = IDLE  # outside the band, hysteresis would undo the switch at once or make it anyway
    elif (
        phase == SP2_APPROACH
        and state[RELAY] == state[FAVOURED]
        and reached(state, reading_uc, state[MARK_UC], drift)
    ):
        _start_timer(state, now_s, SP2_OVERSTAY)
    elif phase == SP3_APPROACH and reached(state, reading_uc, _turning_point_uc(state, drift), drift):
        _start_timer(state, now_s + (scatter.extra_hold_s(state) if state[WILL_SCATTER] else 0), SP3_HOLD)
    elif phase == SCATTER_APPROACH and reached(state, reading_uc, state[MARK_UC], drift):
        _start_timer(state, max(now_s, state[TIMER_FROM_S]), SCATTER_STAY)
    else:
        return False
    return True


def _turning_point_uc(state: Ints, drift: int) -> int:
    is_heading_for_mark = state[PHASE] == SP1_BACK or state[PHASE] == SP1_UNDO
    planned_uc = state[MARK_UC] if is_heading_for_mark else edge_uc(state, drift)
    return planned_uc - drift * state[DEBT_UC]


def wants_switch(state: Ints, now_s: int, reading_uc: int) -> bool:
    phase = state[PHASE]
    if phase == SP1_START or phase == SP1_UNDO or phase == SP3_START:
        return True
    if phase == SCATTER_APPROACH:
        return False
    if phase == SP3_KEPT:
        return state[RELAY] != state[FAVOURED]
    if phase == SP3_HOLD or phase == SP2_OVERSTAY or phase == SCATTER_STAY:
        if due(state, now_s, state[TIMER_FROM_S] + state[TIMER_LENGTH_S]):
            return True
        if phase != SP2_OVERSTAY:
            return False
    drift = drift_when(state, state[RELAY])
    return reached(state, reading_uc, _turning_point_uc(state, drift), drift)


def _note_debt(state: Ints, reading_uc: int, drift: int) -> None:
    """A switch some degrees late delays the cycle; the next, as many degrees early, restores it."""
    if state[PHASE] != IDLE and not is_scattering(state):
        state[REPAYS_LEFT] = _REPAYING_SWITCHES + 1
    held_back = state[IS_LATE] != 0 and min_time_s(state, state[RELAY]) > 0
    overshoot_uc = drift * (reading_uc - _turning_point_uc(state, drift))
    state[DEBT_UC] = 0
    if state[REPAYS_LEFT] > 0:
        state[REPAYS_LEFT] -= 1
        if overshoot_uc >= 0 and (held_back or state[PHASE] == SP1_UNDO):
            state[DEBT_UC] = min(overshoot_uc + half_step_uc(state), 2 * state[HALF_BAND_UC])


def _note_overshoot(state: Ints, reading_uc: int, drift: int) -> None:
    """At the end of a rest, unless it is the first after a boot. The worst of the last few counts."""
    if state[LAST_ON_S]:
        past_uc = min(drift * (reading_uc - edge_uc(state, drift)), 2 * state[HALF_BAND_UC])
        state[OVERSHOOT_UC] = max(past_uc, state[OVERSHOOT_UC] * 7 // 8)
        if state[PHASE] == IDLE and state[RETURN_WITHIN_S]:
            take_whole_band(state)


def _scatter(state: Ints, now_s: int, reading_uc: int, drift: int) -> None:
    # Inside its band a device is at no special point of its cycle, unless timers set that cycle's pace.
    if scatter.timers_s(state) or reached(state, reading_uc, edge_uc(state, drift), drift):
        state[WILL_SCATTER] = state[DEBT_UC] = state[REPAYS_LEFT] = 0
        _enter(state, now_s, SCATTER_APPROACH)
        scatter.plan_leg(state, now_s, drift)


def note_leg(state: Ints, now_s: int, reading_uc: int, drift: int) -> None:
    """Before an ordinary switch."""
    if state[FIRMWARE] >= 2:
        scatter.time_leg(state, now_s)
        if not state[RELAY] and state[MIN_OFF_S]:
            _note_overshoot(state, reading_uc, drift)


def before_switch(state: Ints, now_s: int, reading_uc: int) -> None:
    """Take the arrow of the diagram that goes with the switch that the controller is about to make."""
    phase = state[PHASE]
    drift = drift_when(state, state[RELAY])
    if state[FIRMWARE] >= 2 and phase == IDLE and state[REPAYS_LEFT] == 0 and not state[WILL_SCATTER]:
        scatter.time_leg(state, now_s)
    if state[FIRMWARE] >= 2 and not state[RELAY] and state[MIN_OFF_S] and (phase == IDLE or _is_sp2(phase)):
        _note_overshoot(state, reading_uc, drift)
    _note_debt(state, reading_uc, drift)
    if phase == SP1_START:
        state[MARK_UC] = reading_uc - drift * half_step_uc(state)
        state[PHASE] = SP1_OUT
    elif phase == SP1_OUT:
        state[PHASE] = SP1_ACROSS
    elif phase == SP1_ACROSS:
        state[PHASE] = SP1_BACK
    elif phase == SP3_START:
        _start_timer(state, now_s, SP3_HOLD)
    elif phase == SP2_APPROACH:
        take_whole_band(state)
    elif phase != IDLE and phase != SP3_KEPT:
        take_whole_band(state)
        state[PHASE] = IDLE
    if state[WILL_SCATTER] and state[PHASE] == IDLE:
        _scatter(state, now_s, reading_uc, drift)
