"""The inner loop. Numba compiles this file and the device's controller; `--engine python` runs both as is.

A tile of a few hundred houses goes through time by itself, so that it stays in the nearest cache. Each step
moves all of them with vector instructions, and then calls the controller of the few that left the window
it promised to be quiet in. No protocol logic lives here.
"""

import math

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet import lanes
from safepulse.fleet.delivery import (
    find_next_broadcast,
    lose_waiting,
    next_arrival_s,
    power_supply,
    take_frames,
)
from safepulse.fleet.hot_water import take_draws
from safepulse.fleet.lanes import Lanes
from safepulse.fleet.layout import IN_WEATHER, NO_UPDATE, TWO_NODE, Record, Records, Table
from safepulse.fleet.noise import triangle
from safepulse_device import controller
from safepulse_device.state import FIRMWARE, RELAY, WAKE_AT_S, WAKE_HIGH_UC, WAKE_LOW_UC, WILL_SCATTER

Woken = NDArray[np.uint64]  # the numbers, in their tile, of the blocks in which some house woke

# Covers float32's rounding of a window's ends. Waking early costs a call and changes nothing.
_WAKE_MARGIN_UC = 8


def draw_noise(tile: Records, now: Record) -> None:
    """A pass of its own, in which the slow multiplications of many blocks overlap."""
    step_key = now["noise_key"]
    for number in range(len(tile)):
        block = tile[np.uint64(number)]
        lanes.store(block["noise"], triangle(lanes.load(block["noise_key"]), step_key))


def move(block: Record, shared: Record, now: Record, plant: int, is_noisy: bool) -> Lanes:
    """Take a block's houses through one step, by houses.Step. Returns what their sensors then feel."""
    noise, gain_c = lanes.as_floats(lanes.load(block["noise"])), shared["noise_gain_c"]
    before_c, drive_c = lanes.load(block["temp_c"]), lanes.load(block["drive_c"])
    if plant & IN_WEATHER:
        drive_c = drive_c + lanes.load(block["leak"]) * now["ambient_c"]
    gained_c = lanes.scale_and_add(noise, gain_c, drive_c)
    if plant & TWO_NODE:
        mass_c = lanes.load(block["mass_c"])
        gained_c = gained_c + mass_c * lanes.load(block["air_from_mass"])
        stored_c = before_c * lanes.load(block["mass_from_air"]) + drive_c * lanes.load(
            block["mass_from_drive"]
        )
        lanes.store(block["mass_c"], mass_c * lanes.load(block["mass_keep"]) + stored_c)
    temp_c: Lanes = before_c * lanes.load(block["keep"]) + gained_c
    lanes.store(block["temp_c"], temp_c)
    if not is_noisy:
        return temp_c
    # A sensor's errors do not add up over steps, so each gets two draws, for a rounder bell.
    noise_key = lanes.load(block["noise_key"])
    error = triangle(noise_key, now["sensor_keys"][0]) + triangle(noise_key, now["sensor_keys"][1])
    sensed_c: Lanes = temp_c + lanes.as_floats(error) * shared["sensor_gain_c"]
    lanes.store(block["sensed_c"], sensed_c)
    return sensed_c


def _follow_weather(block: Record, flows: Records, factors: Records) -> int:
    """Add up a block's flows anew. Returns the change in the watts of the houses that are on.

    The first two flows are the plain house, off and what running adds, and no weather scales them.
    """
    off_c, running_c = lanes.load(flows[0]["drive_c"]), lanes.load(flows[1]["drive_c"])
    power_w = lanes.load(flows[1]["power_w"])
    for number in range(len(factors)):
        flow, now = flows[np.uint64(number + 2)], factors[np.uint64(number)]
        below_c = lanes.load(flow["below_c"])
        drive_c = lanes.load(flow["drive_c"]) * lanes.where_above(below_c, now["ambient_c"], now["heat"])
        if now["is_switched"]:
            running_c = running_c + drive_c
            factor = lanes.where_above(below_c, now["ambient_c"], now["power"])
            power_w = power_w + lanes.load(flow["power_w"]) * factor
        else:
            off_c = off_c + drive_c
    is_on, whole_w = lanes.load(block["is_on"]), lanes.as_whole(power_w + np.float32(0.5))
    change_w = lanes.total((whole_w - lanes.load(block["power_w"])) * is_on)
    lanes.store(block["power_w"], whole_w)
    lanes.store(block["drive_off_c"], off_c)
    lanes.store(block["drive_on_c"], off_c + running_c)
    lanes.store(block["drive_c"], off_c + running_c * lanes.as_floats(is_on))
    return change_w


def _woken(block: Record, shared: Record, step: int) -> int:
    """One bit for each house whose controller needs to run at the start of this step."""
    sensed_c = lanes.load(block["sensed_c"] if shared["sensor_gain_c"] > 0 else block["temp_c"])
    bits = lanes.outside(sensed_c, lanes.load(block["wake_low_c"]), lanes.load(block["wake_high_c"]))
    if block["first_wake_step"] <= step:
        bits |= lanes.at_most(lanes.load(block["wake_step"]), step)
    return bits


def _move_tile(
    tile: Records,
    shared: Record,
    now: Record,
    next_step: int,
    woken: Woken,
    plant: int,
    is_noisy: bool,
) -> int:
    """Fills `woken` with the blocks in which some house woke, and returns how many they are."""
    count = np.uint64(0)
    for number in range(len(tile)):
        block = tile[np.uint64(number)]
        sensed_c = move(block, shared, now, plant, is_noisy)
        has_left = lanes.any_outside(
            sensed_c, lanes.load(block["wake_low_c"]), lanes.load(block["wake_high_c"])
        )
        # Written every time and kept only sometimes: a branch here would be mispredicted.
        woken[count] = number
        count += np.uint64(has_left | (block["first_wake_step"] <= next_step))
    return int(count)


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
    if not has_power:
        lose_waiting(block, lane, broadcasts, outcomes)
    if block["frame_s"][lane] <= now_s:
        take_frames(block, lane, shared, now_s, has_power, broadcasts, outcomes)
    if has_power:
        sensed_c = block["sensed_c"][lane] if shared["sensor_gain_c"] > 0 else block["temp_c"][lane]
        controller.tick(state, now_s, _read_sensor_uc(shared, sensed_c), 0)
        block["wake_low_c"][lane] = _reading_begins_c(shared, state[WAKE_LOW_UC] + 1, _WAKE_MARGIN_UC)
        block["wake_high_c"][lane] = _reading_begins_c(shared, state[WAKE_HIGH_UC], -_WAKE_MARGIN_UC)
        until_s = min(until_s, state[WAKE_AT_S])
    else:
        controller.boot(state, until_s)  # as it will when the power is back
        block["wake_low_c"][lane], block["wake_high_c"][lane] = -math.inf, math.inf
    is_on = state[RELAY]
    if is_on != was_on:
        block["drive_c"][lane] = block["drive_on_c"][lane] if is_on else block["drive_off_c"][lane]
        block["is_on"][lane] = is_on
        output["power_change_w"] += (is_on - was_on) * block["power_w"][lane]
        output["switches"] += 1
    until_s = min(until_s, block["draw_s"][lane], block["frame_s"][lane])
    block["wake_step"][lane] = max(math.ceil(until_s / step_s), step + 1)


def _take_new_broadcasts(
    block: Record, shared: Record, broadcasts: Table, known: int, outcomes: Table
) -> None:
    for lane in range(len(block["temp_c"])):
        if block["next_broadcast"][lane] == known:
            find_next_broadcast(block, lane, shared, broadcasts, outcomes)
            frame_s = min(int(block["frame_s"][lane]), next_arrival_s(block, lane, broadcasts))
            block["frame_s"][lane] = frame_s
            block["wake_step"][lane] = min(block["wake_step"][lane], math.ceil(frame_s / shared["step_s"]))


def advance(
    blocks: Records,
    shared_once: Records,
    flows: Records,
    draws: NDArray[np.float64],
    first_step: int,
    inputs: Records,
    factors: Records,
    outputs: Records,
    broadcasts: Table,
    known_broadcasts: int,
    outcomes: Table,
    woken: Woken,
) -> None:
    """Take every block through the steps of `inputs`, adding to `outputs` and `outcomes`.

    `broadcasts` is in the order of sending. Those from `known_broadcasts` on are new since the last call.
    """
    shared = shared_once[0]
    for first in range(0, len(blocks), len(woken)):
        tile = blocks[first : first + len(woken)]
        for number, block in enumerate(tile):
            if known_broadcasts < len(broadcasts):
                _take_new_broadcasts(block, shared, broadcasts, known_broadcasts, outcomes)
            woken[number], block["first_wake_step"] = number, first_step
        count = len(tile)
        for index in range(len(inputs)):
            step, now, output = first_step + index, inputs[np.uint64(index)], outputs[np.uint64(index)]
            if now["update"] != NO_UPDATE:
                for number, block in enumerate(tile):
                    output["power_change_w"] += _follow_weather(
                        block, flows[first + number], factors[now["update"]]
                    )
            draw_noise(tile, now)  # here, it fills the wait for the last step's `count`
            for entry in range(count):
                block = tile[woken[np.uint64(entry)]]
                bits = _woken(block, shared, step)
                while bits:
                    lane = lanes.lowest_bit(bits)
                    take_draws(block, lane, shared, draws, step * shared["step_s"])
                    _attend(block, lane, shared, step, output, broadcasts, outcomes)
                    bits &= bits - 1
                block["first_wake_step"] = lanes.least(lanes.load(block["wake_step"]))
            # Constants give each common plant a loop of its own, with no test inside.
            if shared["sensor_gain_c"] > 0:
                count = _move_tile(tile, shared, now, step + 1, woken, shared["plant"], True)
            elif shared["plant"] == 0:
                count = _move_tile(tile, shared, now, step + 1, woken, 0, False)
            elif shared["plant"] == IN_WEATHER:
                count = _move_tile(tile, shared, now, step + 1, woken, IN_WEATHER, False)
            elif shared["plant"] == TWO_NODE:
                count = _move_tile(tile, shared, now, step + 1, woken, TWO_NODE, False)
            else:
                count = _move_tile(tile, shared, now, step + 1, woken, TWO_NODE | IN_WEATHER, False)


# Columns of the table that `install` takes, one row a device
(MODE, SETPOINT_UC, DEADBAND_UC, MIN_OFF_S, MIN_ON_S, SENSOR_STEP_UC) = range(6)
(COHORT_POSITION, DITHER, COMFORT_UC, EVENTS_PER_DAY, LAST_SWITCH_S, LAST_SWITCH_UC) = range(6, 12)
FIRMWARE_NUMBER, FROST_UC = 12, 13
SETTINGS = 14
_BOOTED_BEFORE_S = 7200  # longer than any rest after a boot


def install(blocks: Records, settings: Table) -> None:
    """Set up each controller as the firmware would, and show it the reading of its last switch."""
    width = len(blocks[0]["temp_c"])
    for device in range(len(settings)):
        block, lane, given = blocks[device // width], device % width, lanes.row(settings, device)
        state = lanes.row(block["state"], lane)
        state[FIRMWARE] = given[FIRMWARE_NUMBER]
        controller.fit_equipment(state, given[MIN_OFF_S], given[MIN_ON_S], given[SENSOR_STEP_UC])
        controller.enrol(
            state, given[COHORT_POSITION], given[DITHER], given[COMFORT_UC], given[EVENTS_PER_DAY]
        )
        controller.set_frost_floor(state, given[FROST_UC])
        controller.set_band(state, given[MODE], given[SETPOINT_UC], given[DEADBAND_UC])
        controller.boot(state, given[LAST_SWITCH_S] - _BOOTED_BEFORE_S)
        state[WILL_SCATTER] = 0  # it did that long ago
        controller.tick(state, given[LAST_SWITCH_S], given[LAST_SWITCH_UC], 0)
