"""The band's geometry. One sign, the drift, lets cooling, heating and both directions share each rule."""

from safepulse_device.compat import Ints
from safepulse_device.state import (
    ASKED_SHIFT_UC,
    COMFORT_UC,
    DITHER,
    DITHERS,
    HALF_BAND_UC,
    HIGH_SHIFT_UC,
    LOW_SHIFT_UC,
    MODE,
    OVERSHOOT_UC,
    RETURN_WITHIN_S,
    SENSOR_STEP_UC,
    SETPOINT_UC,
)


def drift_when(state: Ints, relay: int) -> int:
    """1 if the temperature rises with the relay in this state, -1 if it falls."""
    return state[MODE] * (1 - 2 * relay)


def _shift_field(drift: int) -> int:
    return LOW_SHIFT_UC + (drift > 0)  # or HIGH_SHIFT_UC


def edge_uc(state: Ints, drift: int) -> int:
    """The edge in force that this drift leads to."""
    return state[SETPOINT_UC] + drift * state[HALF_BAND_UC] + state[_shift_field(drift)]


def comfort_limit_uc(state: Ints, drift: int) -> int:
    return state[SETPOINT_UC] + drift * (state[HALF_BAND_UC] + state[COMFORT_UC])


def within_comfort_uc(state: Ints, shift_uc: int) -> int:
    return max(-state[COMFORT_UC], min(state[COMFORT_UC], shift_uc))


def rounded_shift_uc(state: Ints) -> int:
    """Whole sensor steps keep the band's width as the sensor sees it; the dither keeps the fleet's mean."""
    step_uc = max(state[SENSOR_STEP_UC], 1)
    dithered_uc = state[ASKED_SHIFT_UC] + step_uc * state[DITHER] // DITHERS
    limit_uc = state[COMFORT_UC]
    if state[RETURN_WITHIN_S] and dithered_uc * state[MODE] > 0:
        limit_uc = max(limit_uc - state[OVERSHOOT_UC], 0)  # a ramp leaves room for the compressor's rest
    limit_uc -= limit_uc % step_uc
    return max(-limit_uc, min(limit_uc, dithered_uc - dithered_uc % step_uc))


def move_leading_edge(state: Ints, drift: int) -> None:
    state[_shift_field(drift)] = rounded_shift_uc(state)
    if state[LOW_SHIFT_UC] > state[HIGH_SHIFT_UC]:  # a ramp's trim took this edge backwards
        take_whole_band(state)


def take_whole_band(state: Ints) -> None:
    state[LOW_SHIFT_UC] = state[HIGH_SHIFT_UC] = rounded_shift_uc(state)


def is_half_shifted(state: Ints) -> bool:
    return state[LOW_SHIFT_UC] != state[HIGH_SHIFT_UC]


def half_step_uc(state: Ints) -> int:
    """Half a sensor step on the fleet's average: a reading first shows a value half a step before it."""
    return state[SENSOR_STEP_UC] * (state[DITHER] & 1)
