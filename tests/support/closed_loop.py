"""The controller against a small integer plant. Plain MicroPython, which CPython also runs."""

from array import array

from safepulse_device import controller, scatter
from safepulse_device.state import (
    LAST_OFF_S,
    LAST_ON_S,
    LUCK,
    MARK_UC,
    PHASE,
    RELAY,
    TIMER_LENGTH_S,
    new_state,
)

TICKS = 240
TICK_S = 30


def _simulate(case, state, command, cancel, trace):
    mode, setpoint_uc, deadband_uc, comfort_uc, min_off_s, min_on_s, step_uc = case[0]
    position, dither, uptime_s, command_tick, cancel_tick = case[1]
    controller.fit_equipment(state, min_off_s, min_on_s, step_uc)
    controller.enrol(state, position, dither, comfort_uc, 4)
    controller.set_band(state, mode, setpoint_uc, deadband_uc)
    controller.boot(state, uptime_s)
    temperature_uc = setpoint_uc
    for tick in range(TICKS):
        now_s = uptime_s + tick * TICK_S
        if tick == command_tick:
            controller.obey(state, now_s, command, True)
        if tick == cancel_tick:
            controller.obey(state, now_s, cancel, True)
        if tick == TICKS - 5:
            controller.set_opt_out(state, True)
        reading_uc = temperature_uc - temperature_uc % max(step_uc, 1)
        relay = controller.tick(state, now_s, reading_uc, 31 if tick == TICKS - 10 else 0)
        trace[tick] = 65 + 2 * state[PHASE] + relay
        ambient_uc = setpoint_uc + mode * deadband_uc * (-16 if relay else 12)
        temperature_uc += (ambient_uc - temperature_uc) // 256


def plan_legs(case, lock, unlock):
    """Scatter from given lengths of the last rest and run, over the range of draws. Returns a checksum."""
    state, total = new_state(), 0
    min_off_s, min_on_s, deadband_uc, state[LAST_OFF_S], state[LAST_ON_S] = case
    controller.fit_equipment(state, min_off_s, min_on_s, 0)
    controller.set_band(state, 1, 85_000_000, deadband_uc)
    try:
        lock()
        for luck in range(65_536, 0, -4_369):
            state[LUCK], state[RELAY] = luck, luck & 1
            scatter.plan_leg(state, 946_728_000, 1)
            total = (total + state[MARK_UC] + state[TIMER_LENGTH_S] + scatter.extra_hold_s(state)) % 999_983
    except MemoryError:
        total = "allocated"
    unlock()
    return str(total)


def run(case, lock, unlock):
    """A letter a tick, for its phase and relay, then the last state."""
    state, trace = new_state(case[3]), bytearray(TICKS)
    command, cancel = array("i", case[2]), array("i", [0, 0, 0, 65_536, 0, 0, 0, 0])
    try:
        lock()
        _simulate(case, state, command, cancel, trace)
    except MemoryError:
        unlock()
        return "allocated"
    unlock()
    return bytes(trace).decode() + " " + str(list(state))
