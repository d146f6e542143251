"""The thermostat: the only code that sets the relay, and the vetoes that no command can pass.

In order of rank: a bad reading, the equipment's timers, the frost floor, the owner's mode and comfort
limit, the protocol.
Integers only, no allocation, no I/O and no clock, so that MicroPython, CPython and Numba all run this file.
"""

from safepulse_device import command as cmd
from safepulse_device import protocols, scatter
from safepulse_device.band import comfort_limit_uc, drift_when, edge_uc
from safepulse_device.compat import Ints, const
from safepulse_device.state import (
    ASKED_SHIFT_UC,
    COMFORT_UC,
    COOL,
    DAY_ENDS_S,
    DEBT_UC,
    DITHER,
    DITHERS,
    EVENTS,
    EVENTS_PER_DAY,
    FIRMWARE,
    FROST_UC,
    HALF_BAND_UC,
    IS_LATE,
    LOCKED_UNTIL_S,
    MARK_UC,
    MIN_OFF_S,
    MIN_ON_S,
    MODE,
    OFF,
    OPTED_OUT,
    PHASE,
    POSITION,
    RELAY,
    REPAYS_LEFT,
    RETURN_AT_S,
    SENSOR_STEP_UC,
    SERVED_MODE,
    SETPOINT_UC,
    SKIP_UNTIL_S,
    WILL_SCATTER,
)
from safepulse_device.wake import NEVER_S, await_reading, due, open_window, reached, wake_now

# No room, fridge or tank is at or beyond these: such a reading is a broken sensor.
TOO_COLD_UC = const(-50_000_000)
TOO_HOT_UC = const(110_000_000)
NO_READING_UC = const(-273_000_000)
STALE_AFTER_S = const(30)  # rides out a few lost conversions; a room barely moves in this time
BOOT_STAGGER_S = const(300)  # spreads a street's starting currents after an outage
DAY_S = const(86_400)
_THAW_UC = const(1_000_000)  # a run goes on to this far above the frost floor
_CHANGEOVER_S = const(10)  # a reversing valve has travelled before its compressor starts

# What became of a command. New outcomes go at the end.
OBEYED = const(0)
NOT_ADDRESSED = const(1)
NOTHING_TO_DO = const(2)
BUSY = const(3)
OWNER_DECLINED = const(4)
CAPPED = const(5)
REFUSED = const(6)  # out of range, naive, or too new for this firmware
MISSED = const(7)  # it never came, it expired, or a power cut lost it
NO_ROOM = const(8)
WITHDRAWN = const(9)
WAITING = const(10)
OUTCOME_NAMES = (
    "obeyed",
    "not-addressed",
    "nothing-to-do",
    "busy",
    "owner-declined",
    "capped",
    "refused",
    "missed",
    "no-room",
    "withdrawn",
    "waiting",
)


def fit_equipment(state: Ints, min_off_s: int, min_on_s: int, sensor_step_uc: int) -> None:
    """Before `boot`."""
    state[MIN_OFF_S] = min_off_s
    state[MIN_ON_S] = min_on_s
    state[SENSOR_STEP_UC] = sensor_step_uc


def enrol(state: Ints, position: int, dither: int, comfort_uc: int, events_per_day: int) -> None:
    """Before `boot`."""
    state[POSITION] = position
    state[DITHER] = dither
    state[COMFORT_UC] = comfort_uc
    state[EVENTS_PER_DAY] = events_per_day


def set_frost_floor(state: Ints, frost_uc: int) -> None:
    """For a heater, before `boot`. 0 sets none."""
    state[FROST_UC] = frost_uc if state[FIRMWARE] >= 2 else 0


def _end_event(state: Ints) -> None:
    state[ASKED_SHIFT_UC] = state[WILL_SCATTER] = 0
    protocols.drop(state)
    wake_now(state)


def _end_skip(state: Ints) -> None:
    if state[SKIP_UNTIL_S] != NEVER_S:
        state[SKIP_UNTIL_S] = 0


def boot(state: Ints, now_s: int) -> None:
    """The compressor may have been running a moment before the power failed, so it rests first."""
    _end_event(state)
    _end_skip(state)
    state[RELAY] = state[IS_LATE] = 0
    state[LOCKED_UNTIL_S] = now_s + state[MIN_OFF_S] + BOOT_STAGGER_S * state[DITHER] // DITHERS
    if state[FIRMWARE] >= 2:
        scatter.after_boot(state)


def set_band(state: Ints, mode: int, setpoint_uc: int, deadband_uc: int) -> None:
    """An owner who changes the thermostat wants exactly that, so a change ends any event.

    The exception is a set point that moves the event's own way: ending the event would do the opposite.
    """
    half_band_uc, change_uc = deadband_uc // 2, setpoint_uc - state[SETPOINT_UC]
    is_reshaped = mode != state[MODE] or half_band_uc != state[HALF_BAND_UC]
    if is_reshaped or change_uc:
        state[MODE] = mode
        state[SETPOINT_UC] = setpoint_uc
        state[HALF_BAND_UC] = half_band_uc
        if is_reshaped or state[FIRMWARE] < 2 or not protocols.follow_owner(state, change_uc):
            _end_event(state)
        wake_now(state)


def move_setpoint(state: Ints, setpoint_uc: int) -> None:
    """For the schedule. An event rides on the set point, and so does the comfort limit."""
    change_uc = setpoint_uc - state[SETPOINT_UC]
    state[SETPOINT_UC] = setpoint_uc
    if state[PHASE] != protocols.IDLE:
        state[MARK_UC] += change_uc
    if protocols.is_pulsing(state):
        protocols.follow_owner(state, change_uc)
    wake_now(state)


def change_over(state: Ints, now_s: int, mode: int) -> bool:
    """Let the relay serve this mode, if the equipment has had its rest. Keep the mode off until then."""
    if state[RELAY] or now_s < state[LOCKED_UNTIL_S]:
        return False
    state[SERVED_MODE] = mode
    state[LOCKED_UNTIL_S] = now_s + _CHANGEOVER_S
    return True


def is_skipping(state: Ints, now_s: int) -> bool:
    return now_s < state[SKIP_UNTIL_S]


def skip(state: Ints, now_s: int) -> None:
    """End the event under way, or else decline the next. Its later commands are declined too."""
    if protocols.event_ends_s(state, now_s) > now_s:
        state[SKIP_UNTIL_S] = state[RETURN_AT_S] if state[ASKED_SHIFT_UC] else 0
        _end_event(state)
    elif not is_skipping(state, now_s):
        state[SKIP_UNTIL_S] = NEVER_S


def set_opt_out(state: Ints, opted_out: bool) -> None:
    state[OPTED_OUT] = 1 if opted_out else 0
    if opted_out:
        _end_event(state)


def events_today(state: Ints, now_s: int) -> int:
    return state[EVENTS] if now_s < state[DAY_ENDS_S] else 0


def readiness(state: Ints, now_s: int, protocol: int) -> int:
    """OBEYED if the device would take this protocol now, or else why not."""
    if state[OPTED_OUT] or state[MODE] == OFF or is_skipping(state, now_s):
        return OWNER_DECLINED
    if protocols.is_busy(state) and not (
        cmd.has(protocol, cmd.FOLLOWS_A_SHIFT) and protocols.is_shifting(state)
    ):
        return BUSY
    return CAPPED if events_today(state, now_s) >= state[EVENTS_PER_DAY] else OBEYED


def obey(state: Ints, now_s: int, command: Ints, allow_naive: bool) -> int:
    """Take a command, to act from the next `tick`. Returns what became of it."""
    protocol = cmd.protocol_of(command)
    if not cmd.in_range(command) or cmd.needed_firmware(command) > state[FIRMWARE]:
        return REFUSED
    if cmd.has(protocol, cmd.IS_NAIVE) and not allow_naive:
        return REFUSED
    if not cmd.addresses(command, state[POSITION]):
        return NOT_ADDRESSED
    if protocol == cmd.CANCEL:
        protocols.cancel(state, now_s)
        _end_skip(state)
    else:
        outcome = readiness(state, now_s, protocol)
        if state[SKIP_UNTIL_S] == NEVER_S:
            state[SKIP_UNTIL_S] = now_s + command[cmd.HOLD_S] + command[cmd.WIDTH_S]
        if outcome != OBEYED:
            return outcome
        if not protocols.begin(state, now_s, command):
            return NOTHING_TO_DO
        events = events_today(state, now_s)
        if events == 0:
            state[DAY_ENDS_S] = now_s + DAY_S
        state[EVENTS] = events + 1
    wake_now(state)
    return OBEYED


def _switch(state: Ints, now_s: int) -> None:
    state[RELAY] = 1 - state[RELAY]
    state[IS_LATE] = 0
    # At least a second, so that even an ideal relay switches once a tick.
    state[LOCKED_UNTIL_S] = now_s + max(scatter.min_time_s(state, state[RELAY]), 1)


def _is_freezing(state: Ints, reading_uc: int) -> bool:
    if state[FROST_UC] == 0 or state[MODE] == COOL:
        return False
    return reached(state, reading_uc, state[FROST_UC] + state[RELAY] * _THAW_UC, -1)


def _advance(state: Ints, now_s: int, reading_uc: int) -> bool:
    """Make the next change that is due. False when there is none."""
    open_window(state, TOO_COLD_UC, TOO_HOT_UC)
    wanted = 0
    if state[MODE] != OFF:
        if protocols.move_without_switching(state, now_s, reading_uc):
            return True
        if state[IS_LATE] and state[PHASE] == protocols.IDLE and not due(state, now_s, state[LOCKED_UNTIL_S]):
            return False  # no reading can matter until the timer ends, so none need wake the controller
        wanted = 1 - state[RELAY] if protocols.wants_switch(state, now_s, reading_uc) else state[RELAY]
        drift = drift_when(state, wanted)
        if reached(state, reading_uc, comfort_limit_uc(state, drift), drift):
            if state[PHASE] != protocols.IDLE:
                protocols.drop(state)
                return True
            wanted = 1 - wanted
    if not wanted and _is_freezing(state, reading_uc):
        if state[PHASE] != protocols.IDLE:
            protocols.drop(state)
            return True
        wanted = 1
        state[WILL_SCATTER] = 0  # its mark would lie in a band that is not in charge
    if wanted == state[RELAY]:
        state[IS_LATE] = 0
        return False
    if not due(state, now_s, state[LOCKED_UNTIL_S]):
        is_news = state[IS_LATE] == 0
        state[IS_LATE] = 1
        return is_news
    protocols.before_switch(state, now_s, reading_uc)
    _switch(state, now_s)
    return True


def _is_ordinary(state: Ints, now_s: int) -> bool:
    """Whether nothing but the band and the timers can matter."""
    is_special = state[PHASE] | state[REPAYS_LEFT] | state[DEBT_UC] | state[WILL_SCATTER] | state[FROST_UC]
    is_shift_over = state[ASKED_SHIFT_UC] != 0 and now_s >= state[RETURN_AT_S]
    return not (is_special or is_shift_over) and state[MODE] != OFF and state[HALF_BAND_UC] > 0


def _cycle(state: Ints, now_s: int, reading_uc: int) -> None:
    """Plain hysteresis, which is nearly every tick. It leaves the very state that `_advance` would."""
    drift = drift_when(state, state[RELAY])
    is_at_edge = drift * (reading_uc - edge_uc(state, drift)) >= 0
    open_window(state, TOO_COLD_UC, TOO_HOT_UC)
    if state[ASKED_SHIFT_UC]:
        due(state, now_s, state[RETURN_AT_S])
    if now_s < state[LOCKED_UNTIL_S] and (is_at_edge or state[IS_LATE]):
        state[IS_LATE] = 1
        due(state, now_s, state[LOCKED_UNTIL_S])
        return
    state[IS_LATE] = 0
    if is_at_edge:
        protocols.note_leg(state, now_s, reading_uc, drift)
        _switch(state, now_s)
        drift = -drift
    await_reading(state, edge_uc(state, drift), drift)


def is_sound(reading_uc: int, reading_age_s: int) -> bool:
    return TOO_COLD_UC < reading_uc < TOO_HOT_UC and reading_age_s <= STALE_AFTER_S


def tick(state: Ints, now_s: int, reading_uc: int, reading_age_s: int) -> int:
    """Decide the relay's state, 1 for on, from the newest reading."""
    if not is_sound(reading_uc, reading_age_s):
        # Outranks the minimum run and the frost floor: a heater that runs blind overheats a home.
        protocols.drop(state)
        if state[RELAY]:
            _switch(state, now_s)
        wake_now(state)
    elif _is_ordinary(state, now_s):
        _cycle(state, now_s, reading_uc)
    else:
        while _advance(state, now_s, reading_uc):
            pass
    return state[RELAY]
