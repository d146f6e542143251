"""The inner loop. Numba compiles this file and the device's controller; `--engine python` runs both as is.

A block of houses goes through time by itself, so that all of it stays in the nearest cache. Vector
instructions move its houses from step to step, until one leaves the window in which its controller promised
to be quiet. That controller is then called. No protocol logic lives here.
"""

import math

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet import households, lanes
from safepulse.fleet.delivery import (
    find_next_broadcast,
    lose_waiting,
    next_arrival_s,
    power_supply,
    take_frames,
)
from safepulse.fleet.hot_water import take_draws
from safepulse.fleet.lanes import Lanes
from safepulse.fleet.layout import IN_WEATHER, NEVER_STEP, NO_UPDATE, TWO_NODE, Record, Records, Table
from safepulse.fleet.noise import triangle
from safepulse_device import controller
from safepulse_device.state import (
    FIRMWARE,
    RELAY,
    SERVED_MODE,
    WAKE_AT_S,
    WAKE_HIGH_UC,
    WAKE_LOW_UC,
    WILL_SCATTER,
)

# Covers float32's rounding of a window. Waking early costs a call and changes nothing.
_WAKE_MARGIN_C = 5e-5
_WIDE_HALF_C = 4.0


def draw_noise(block: Record, inputs: Records, noise: Records) -> None:
    """For a stretch of steps. In a pass of their own, the slow multiplications of many steps overlap."""
    keys = lanes.load(block["noise_key"])
    for index in range(len(inputs)):
        lanes.store(noise[np.uint64(index)]["draws"], triangle(keys, inputs[np.uint64(index)]["noise_key"]))


def move(
    block: Record, shared: Record, now: Record, noise: Record, before_c: Lanes, mass_c: Lanes, plant: int
) -> tuple[Lanes, Lanes]:
    """Take a block's houses through one step, by houses.Step. Returns its air and its mass."""
    drive_c = lanes.load(block["drive_c"])
    if plant & IN_WEATHER:
        drive_c = drive_c + lanes.load(block["leak"]) * now["ambient_c"]
    gained_c = lanes.scale_and_add(
        lanes.as_floats(lanes.load(noise["draws"])), shared["noise_gain_c"], drive_c
    )
    if plant & TWO_NODE:
        gained_c = gained_c + mass_c * lanes.load(block["air_from_mass"])
        from_air_c = before_c * lanes.load(block["mass_from_air"])
        stored_c = from_air_c + drive_c * lanes.load(block["mass_from_drive"])
        mass_c = mass_c * lanes.load(block["mass_keep"]) + stored_c
    return before_c * lanes.load(block["keep"]) + gained_c, mass_c


def _sense(block: Record, shared: Record, now: Record, temp_c: Lanes) -> Lanes:
    # A sensor's errors do not add up over steps, so each gets two draws, for a rounder bell.
    noise_key = lanes.load(block["noise_key"])
    error = triangle(noise_key, now["sensor_keys"][0]) + triangle(noise_key, now["sensor_keys"][1])
    sensed_c: Lanes = temp_c + lanes.as_floats(error) * shared["sensor_gain_c"]
    lanes.store(block["sensed_c"], sensed_c)
    return sensed_c


def _in_window(block: Record, sensed_c: Lanes) -> Lanes:
    """On a scale on which each house's window runs from -2 to 2, as that is the cheapest range to test."""
    return lanes.scale_and_add(sensed_c, lanes.load(block["wake_scale"]), lanes.load(block["wake_offset"]))


def _coast(
    block: Record,
    shared: Record,
    inputs: Records,
    noise: Records,
    index: int,
    until: int,
    plant: int,
    is_noisy: bool,
) -> tuple[int, int]:
    """Take steps until some house leaves its window. Returns the next index, and a bit for each that left."""
    temp_c, mass_c = lanes.load(block["temp_c"]), lanes.load(block["mass_c"])
    while True:
        if plant & TWO_NODE:
            lanes.read_again()
        now = inputs[np.uint64(index)]
        temp_c, mass_c = move(block, shared, now, noise[np.uint64(index)], temp_c, mass_c, plant)
        places = _in_window(block, _sense(block, shared, now, temp_c) if is_noisy else temp_c)
        index += 1
        if lanes.any_beyond_two(places) or index >= until:
            lanes.store(block["temp_c"], temp_c)
            if plant & TWO_NODE:
                lanes.store(block["mass_c"], mass_c)
            return index, lanes.beyond_two(places)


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


def read_sensor_uc(shared: Record, temp_c: float) -> int:
    step_uc = shared["sensor_step_uc"]
    exact_uc = np.float64(temp_c) * 1e6 + shared["setpoint_uc"]
    return int(math.floor(exact_uc if step_uc == 1 else exact_uc / step_uc + 0.5) * step_uc)


def _reading_begins_c(shared: Record, reading_uc: int) -> float:
    """The temperature from which the sensor shows at least this reading."""
    steps = np.ceil((reading_uc - 0.5) * shared["sensor_steps_per_uc"])
    return float(steps * shared["sensor_step_c"] + shared["sensor_zero_c"])


def _set_window(block: Record, lane: int, sensed_c: float, low_c: float, high_c: float) -> None:
    """Most windows are open on one side. Such a one is cut to a fixed width, which needs no division."""
    least_middle_c = low_c + (_WIDE_HALF_C + _WAKE_MARGIN_C)
    most_middle_c = high_c - (_WIDE_HALF_C + _WAKE_MARGIN_C)
    if least_middle_c <= most_middle_c:
        scale = 2 / _WIDE_HALF_C
        offset = -scale * min(max(sensed_c, least_middle_c), most_middle_c)
    elif high_c - low_c > 3 * _WAKE_MARGIN_C:
        half_c = (high_c - low_c) / 2 - _WAKE_MARGIN_C
        scale, offset = 2 / half_c, -(low_c + high_c) / half_c
    else:
        scale, offset = 0.0, 2.0
    block["wake_scale"][lane], block["wake_offset"][lane] = scale, offset


def _attend(
    block: Record,
    lane: int,
    shared: Record,
    step: int,
    output: Record,
    broadcasts: Table,
    outcomes: Table,
    timetable: Table | None,
) -> None:
    """Run one house's controller, at the start of a step."""
    state = lanes.row(block["state"], lane)
    step_s = int(shared["step_s"])
    now_s = step * step_s
    was_on = state[RELAY]
    has_power, until_s = power_supply(block, lane, shared, now_s)
    if timetable is not None:
        households.live(block, lane, shared, timetable, now_s)
    if not has_power:
        lose_waiting(block, lane, broadcasts, outcomes)
    if block["frame_s"][lane] <= now_s:
        take_frames(block, lane, shared, now_s, has_power, broadcasts, outcomes)
    if has_power:
        sensed_c = block["sensed_c"][lane] if shared["sensor_gain_c"] > 0 else block["temp_c"][lane]
        controller.tick(state, now_s, read_sensor_uc(shared, sensed_c), 0)
        low_c = _reading_begins_c(shared, state[WAKE_LOW_UC] + 1)
        _set_window(block, lane, np.float64(sensed_c), low_c, _reading_begins_c(shared, state[WAKE_HIGH_UC]))
        until_s = min(until_s, state[WAKE_AT_S])
    else:
        controller.boot(state, until_s)  # as it will when the power is back
        block["wake_scale"][lane] = block["wake_offset"][lane] = 0
    is_on = state[RELAY]
    if is_on != was_on:
        block["drive_c"][lane] = block["drive_on_c"][lane] if is_on else block["drive_off_c"][lane]
        block["is_on"][lane] = is_on
        output["power_change_w"] += (is_on - was_on) * block["power_w"][lane]
        output["switches"] += 1
    until_s = min(until_s, block["draw_s"][lane], block["frame_s"][lane])
    if timetable is not None:
        until_s = min(until_s, households.next_doing_s(block, lane, shared, now_s))
    block["wake_step"][lane] = max(math.ceil((until_s - 0.5) * shared["steps_per_s"]), step + 1)


def _take_new_broadcasts(
    block: Record, shared: Record, broadcasts: Table, known: int, outcomes: Table
) -> None:
    for lane in range(len(block["temp_c"])):
        if block["next_broadcast"][lane] == known:
            find_next_broadcast(block, lane, shared, broadcasts, outcomes)
            arrival_s = next_arrival_s(block, lane, broadcasts)
            if arrival_s < block["frame_s"][lane]:
                block["frame_s"][lane] = arrival_s
                step = math.ceil(arrival_s / shared["step_s"])
                block["wake_step"][lane] = min(block["wake_step"][lane], step)


def _advance_block(
    block: Record,
    shared: Record,
    flows: Records,
    draws: NDArray[np.float64],
    first_step: int,
    inputs: Records,
    factors: Records,
    outputs: Records,
    broadcasts: Table,
    outcomes: Table,
    noise: Records,
    timetable: Table | None,
) -> None:
    """Through a stretch of steps whose noise fits in `noise`."""
    plant, is_noisy = shared["plant"], shared["sensor_gain_c"] > 0
    draw_noise(block, inputs, noise)
    sensed_c = lanes.load(block["sensed_c"] if is_noisy else block["temp_c"])
    index, woken = 0, lanes.beyond_two(_in_window(block, sensed_c))
    deadline = lanes.least_above(lanes.load(block["wake_step"]), -NEVER_STEP)
    while index < len(inputs):
        step, now, output = first_step + index, inputs[np.uint64(index)], outputs[np.uint64(index)]
        if now["update"] != NO_UPDATE:
            output["power_change_w"] += _follow_weather(block, flows, factors[now["update"]])
        if deadline <= step:
            wake_steps = lanes.load(block["wake_step"])
            woken |= lanes.at_most(wake_steps, step)
            deadline = lanes.least_above(wake_steps, step)
        while woken:
            lane = lanes.lowest_bit(woken)
            take_draws(block, lane, shared, draws, step * shared["step_s"])
            _attend(block, lane, shared, step, output, broadcasts, outcomes, timetable)
            deadline = min(deadline, int(block["wake_step"][lane]))
            woken &= woken - 1
        until = min(len(inputs), deadline - first_step, index + int(now["steps_to_update"]))
        # Constants give each common plant a loop of its own, with no test inside.
        if is_noisy:
            index, woken = _coast(block, shared, inputs, noise, index, until, plant, True)
        elif plant == 0:
            index, woken = _coast(block, shared, inputs, noise, index, until, 0, False)
        elif plant == IN_WEATHER:
            index, woken = _coast(block, shared, inputs, noise, index, until, IN_WEATHER, False)
        elif plant == TWO_NODE:
            index, woken = _coast(block, shared, inputs, noise, index, until, TWO_NODE, False)
        else:
            index, woken = _coast(block, shared, inputs, noise, index, until, TWO_NODE | IN_WEATHER, False)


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
    noise: Records,
    timetable: Table | None,
) -> None:
    """Take every block through the steps of `inputs`, adding to `outputs` and `outcomes`.

    `broadcasts` is in the order of sending. Those from `known_broadcasts` on are new since the last call.
    With None for the `timetable`, Numba compiles nothing of households.py.
    """
    shared = shared_once[0]
    for number, block in enumerate(blocks):
        if known_broadcasts < len(broadcasts):
            _take_new_broadcasts(block, shared, broadcasts, known_broadcasts, outcomes)
        for first in range(0, len(inputs), len(noise)):
            until = first + len(noise)
            _advance_block(
                block,
                shared,
                flows[number],
                draws,
                first_step + first,
                inputs[first:until],
                factors,
                outputs[first:until],
                broadcasts,
                outcomes,
                noise,
                timetable,
            )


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
        state[SERVED_MODE] = given[MODE]
        controller.fit_equipment(state, given[MIN_OFF_S], given[MIN_ON_S], given[SENSOR_STEP_UC])
        controller.enrol(
            state, given[COHORT_POSITION], given[DITHER], given[COMFORT_UC], given[EVENTS_PER_DAY]
        )
        controller.set_frost_floor(state, given[FROST_UC])
        controller.set_band(state, given[MODE], given[SETPOINT_UC], given[DEADBAND_UC])
        controller.boot(state, given[LAST_SWITCH_S] - _BOOTED_BEFORE_S)
        state[WILL_SCATTER] = 0  # it did that long ago
        controller.tick(state, given[LAST_SWITCH_S], given[LAST_SWITCH_UC], 0)
