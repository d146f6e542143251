"""The inner loop. Numba compiles this file and the device's controller; `--engine python` runs both as is.

A block of houses coasts through time in vector registers until one of them leaves the window that its
controller promised to be quiet in. Only that house's controller is called. No protocol logic lives here.
"""

import math

import numpy as np

from safepulse.fleet import lanes
from safepulse.fleet.delivery import find_next_broadcast, power_supply
from safepulse.fleet.layout import MISSED, NEVER_STEP, Record, Records, Table
from safepulse.fleet.noise import BYTE_SUM_MEAN, byte_sum
from safepulse_device import controller
from safepulse_device.state import RELAY, WAKE_AT_S, WAKE_HIGH_UC, WAKE_LOW_UC

# Covers float32's rounding of a window's ends. Waking early costs a call and changes nothing.
_WAKE_MARGIN_UC = 8


def _coast(block: Record, shared: Record, inputs: Records, index: int, stop: int) -> tuple[int, int]:
    """Advance the houses until `stop`, or until some wake. Returns the index reached and their bits."""
    temp_c = lanes.load(block["temp_c"])
    leak = lanes.load(block["leak"])
    low_c, high_c = lanes.load(block["wake_low_c"]), lanes.load(block["wake_high_c"])
    noise_key, noise_gain_c = lanes.load(block["noise_key"]), shared["noise_gain_c"]
    drive_c = lanes.load(block["drive_c"]) - noise_gain_c * np.float32(BYTE_SUM_MEAN)
    sensed_c, sensor_gain_c = temp_c, shared["sensor_gain_c"]
    woken = 0
    while index < stop and not woken:
        now = inputs[np.uint64(index)]
        push_c = byte_sum(noise_key, now["noise_key"]) * noise_gain_c + drive_c
        temp_c = (temp_c + push_c) - (temp_c - now["ambient_c"]) * leak
        sensed_c = temp_c
        if sensor_gain_c > 0:
            sensed_c = temp_c + (byte_sum(noise_key, now["sensor_key"]) - BYTE_SUM_MEAN) * sensor_gain_c
        woken = lanes.outside(sensed_c, low_c, high_c)
        index += 1
    lanes.store(block["temp_c"], temp_c)
    lanes.store(block["sensed_c"], sensed_c)
    return index, woken


def _read_sensor_uc(shared: Record, temp_c: float) -> int:
    step_uc = shared["sensor_step_uc"]
    exact_uc = np.float64(temp_c) * 1e6 + shared["setpoint_uc"]
    return int(math.floor(exact_uc if step_uc == 1 else exact_uc / step_uc + 0.5) * step_uc)


def _reading_begins_c(shared: Record, reading_uc: int, margin_uc: int) -> float:
    """The temperature from which the sensor shows at least this reading."""
    step_uc = shared["sensor_step_uc"]
    if step_uc > 1:
        reading_uc = math.ceil(reading_uc / step_uc) * step_uc - step_uc // 2
    return float((reading_uc + margin_uc - shared["setpoint_uc"]) * 1e-6)


def _attend(
    block: Record, lane: int, shared: Record, step: int, output: Record, broadcasts: Table, outcomes: Table
) -> None:
    """Run one house's controller, at the start of a step."""
    state = lanes.row(block["state"], lane)
    step_s = int(shared["step_s"])
    now_s = step * step_s
    was_on = state[RELAY]
    has_power, until_s = power_supply(block, lane, shared, now_s)
    while block["arrival_step"][lane] <= step:
        number = int(block["next_broadcast"][lane])
        outcome = controller.obey(state, now_s, lanes.row(broadcasts, number), True) if has_power else MISSED
        outcomes[number, outcome] += 1
        block["next_broadcast"][lane] = number + 1
        find_next_broadcast(block, lane, shared, broadcasts, outcomes)
    if has_power:
        controller.tick(state, now_s, _read_sensor_uc(shared, block["sensed_c"][lane]), 0)
        block["wake_low_c"][lane] = _reading_begins_c(shared, state[WAKE_LOW_UC] + 1, _WAKE_MARGIN_UC)
        block["wake_high_c"][lane] = _reading_begins_c(shared, state[WAKE_HIGH_UC], -_WAKE_MARGIN_UC)
        until_s = min(until_s, state[WAKE_AT_S])
    else:
        controller.boot(state, until_s)  # as it will when the power is back
        block["wake_low_c"][lane], block["wake_high_c"][lane] = -math.inf, math.inf
    is_on = state[RELAY]
    if is_on != was_on:
        block["drive_c"][lane] = block["drive_on_c"][lane] * is_on
        output["power_change_w"] += (is_on - was_on) * block["power_w"][lane]
        output["switches"] += 1
    block["wake_step"][lane] = min(max(math.ceil(until_s / step_s), step + 1), block["arrival_step"][lane])


def _take_new_broadcasts(block: Record, shared: Record, broadcasts: Table, outcomes: Table) -> None:
    for lane in range(len(block["temp_c"])):
        if block["arrival_step"][lane] == NEVER_STEP and block["next_broadcast"][lane] < len(broadcasts):
            find_next_broadcast(block, lane, shared, broadcasts, outcomes)
            block["wake_step"][lane] = min(block["wake_step"][lane], block["arrival_step"][lane])


def advance(
    blocks: Records,
    shared_once: Records,
    first_step: int,
    inputs: Records,
    outputs: Records,
    broadcasts: Table,
    known_broadcasts: int,
    outcomes: Table,
) -> None:
    """Take every block through the steps of `inputs`, adding to `outputs` and `outcomes`.

    `broadcasts` is in order of time. Those from `known_broadcasts` on are new since the last call.
    """
    shared = shared_once[0]
    for block in blocks:
        if known_broadcasts < len(broadcasts):
            _take_new_broadcasts(block, shared, broadcasts, outcomes)
        low_c, high_c = lanes.load(block["wake_low_c"]), lanes.load(block["wake_high_c"])
        woken = lanes.outside(lanes.load(block["sensed_c"]), low_c, high_c)
        index = 0
        while index < len(inputs):
            step = first_step + index
            woken |= lanes.at_most(lanes.load(block["wake_step"]), step)
            while woken:
                _attend(block, lanes.lowest_bit(woken), shared, step, outputs[index], broadcasts, outcomes)
                woken &= woken - 1
            stop = min(len(inputs), lanes.smallest(lanes.load(block["wake_step"])) - first_step)
            index, woken = _coast(block, shared, inputs, index, stop)


# Columns of the table that `install` takes, one row a device
(MODE, SETPOINT_UC, DEADBAND_UC, MIN_OFF_S, MIN_ON_S, SENSOR_STEP_UC) = range(6)
(COHORT_POSITION, DITHER, COMFORT_UC, EVENTS_PER_DAY, LAST_SWITCH_S, LAST_SWITCH_UC) = range(6, 12)
SETTINGS = 12
_BOOTED_BEFORE_S = 7200  # longer than any rest after a boot


def install(blocks: Records, settings: Table) -> None:
    """Set up each controller as the firmware would, and show it the reading of its last switch."""
    width = len(blocks[0]["temp_c"])
    for device in range(len(settings)):
        block, lane, given = blocks[device // width], device % width, lanes.row(settings, device)
        state = lanes.row(block["state"], lane)
        controller.fit_equipment(state, given[MIN_OFF_S], given[MIN_ON_S], given[SENSOR_STEP_UC])
        controller.enrol(
            state, given[COHORT_POSITION], given[DITHER], given[COMFORT_UC], given[EVENTS_PER_DAY]
        )
        controller.set_band(state, given[MODE], given[SETPOINT_UC], given[DEADBAND_UC])
        controller.boot(state, given[LAST_SWITCH_S] - _BOOTED_BEFORE_S)
        controller.tick(state, given[LAST_SWITCH_S], given[LAST_SWITCH_UC], 0)
