"""Which moves a plan is offered, measured on a sample of its fleet."""

import itertools
from collections.abc import Sequence

import numpy as np

from safepulse.fleet.workers import Workers
from safepulse.planning.anchors import GRID_S, anchor_times_s, grid_times_s, with_bends
from safepulse.planning.cohorts import daily_cap
from safepulse.planning.moves import HOME, TOGETHER_S, Curve, Menu, Move
from safepulse.planning.responses import (
    Detail,
    Response,
    Trial,
    in_long_steps,
    measure_in_detail,
    measure_responses,
)
from safepulse.planning.rivals import rivals_of
from safepulse.planning.timeline import Timeline
from safepulse.results.swings import smoothed
from safepulse.scenario.command import MICRO, Command
from safepulse.scenario.model import Scenario
from safepulse_device.command import DIRECTION_NAMES, MAX_HOLD_S, MAX_SHIFT_UC, MAX_WIDTH_S
from safepulse_device.protocols import LONGEST_PROTOCOL_S

_WIDTHS = (1, 3, 6, 12)  # in the plan's intervals
_STEERED_WIDTHS = 10
_SHIFTS = (0.2, 0.5, 0.9)  # in deadbands; then half the comfort range, and all of it
_MOST_SHIFT_C = MAX_SHIFT_UC / MICRO
_RAMP_WITHIN = "10min"
_MEASURING_DEVICE_STEPS = 4e10
# A fleet that changes with time has many moves to try, each at many times. Its samples have fixed sizes.
_DETAIL_STEPS_EACH = 2.5e6  # of the work above, for each device of the larger one
_LEAST_DETAIL_DEVICES, _OUTLINE_DEVICES = 8192, 3072
_DETAIL_S = 3600
_RIVAL_EFFORT = 0.2
_TAIL_S = 3600  # a response outlasts its protocol a little
_LEAST_HOLD_S = 3600  # in weather, where returns are tried from this long after the first start
_RETURNS_EVERY_S, _RETURNS_OVER_S = 9000, 20 * 3600  # the last must come before the longest hold ends
_NEARLY_THERE = 0.1  # of baseline: a shift may end once its power is this close to where it will stay
# What a use of the whole fleet costs, in extra switches per device
_USE_COST = 0.2
_STORING_S = 7200  # a cohort that sheds sooner has stored less than the one that was measured


def _command(protocol: str, direction: str, **keys: object) -> Command:
    return Command.model_validate({"at": "0s", "protocol": protocol, "direction": direction, **keys})


def _shift(protocol: str, direction: str, shift_c: float) -> Command:
    within = {"within": _RAMP_WITHIN} if protocol == "ramp" else {}
    return _command(protocol, direction, shift_c=round(shift_c, 3), hold=f"{MAX_HOLD_S}s", **within)


def _pulses(scenario: Scenario, interval_s: int, is_steered: bool) -> list[Command]:
    """A steered plan gets SP-3 of many widths, and no SP-1: how long that lasts is up to the house."""
    pulses = []
    for way in DIRECTION_NAMES:
        timer_s = min(group.min_on_s if way == "up" else group.min_off_s for group in scenario.groups)
        widths_s = [max(width * interval_s, timer_s) for width in _WIDTHS]
        if is_steered:
            widths_s = [max(timer_s, TOGETHER_S) + number * TOGETHER_S for number in range(_STEERED_WIDTHS)]
        else:
            pulses.append(_command("sp1", way))
        for scatter in (False, True)[: 1 if is_steered else scenario.newest_firmware]:
            pulses += [
                _command("sp3", way, width=f"{width_s}s", scatter=scatter)
                for width_s in sorted({min(width_s, MAX_WIDTH_S) for width_s in widths_s})
            ]
    return pulses


def _shifts(scenario: Scenario, ways: Sequence[str], is_steered: bool) -> list[Command]:
    """From small to large, sized for the group with the most power. Large ones are ramps if they can be."""
    largest = max(scenario.groups, key=lambda group: group.devices * group.thermal_kw / group.cop)
    comfort_c = min(largest.comfort_c, _MOST_SHIFT_C)
    small_c = [
        share * largest.deadband_c for share in _SHIFTS if share * largest.deadband_c < 0.4 * comfort_c
    ]
    protocols = sorted({"ramp" if group.firmware >= 2 else "sp2" for group in scenario.groups}, reverse=True)
    kinds = [("sp2", size_c) for size_c in small_c if not is_steered]
    kinds += [
        (name, size_c) for size_c in (comfort_c / 2, comfort_c) for name in protocols if size_c >= 0.001
    ]
    shifts = [_shift(name, way, size_c) for name, size_c in kinds for way in ways]
    if len(ways) == 1 and shifts:  # one the other way, for steering back from too much
        shifts.insert(0, _shift(protocols[0], DIRECTION_NAMES[ways[0] == "down"], comfort_c))
    return shifts


def _onward(left: Command, shift: Command, is_prepared: bool) -> Command | None:
    """What takes a cohort from one level to another: on from preparing, or a ramp's second step."""
    is_same_way = left.direction == shift.direction
    step_c = (shift.shift_c or 0) + (left.shift_c or 0) * (-1 if is_same_way else 1)
    is_offered = not is_same_way if is_prepared else is_same_way and left.protocol == "ramp"
    if is_offered and left.protocol == shift.protocol and 0 < step_c <= _MOST_SHIFT_C:
        return _shift(shift.protocol, shift.direction or "", step_c)
    return None


def _lengths_s(
    scenario: Scenario, slowest: list[Command], anchors_s: Sequence[int], workers: Workers
) -> list[int]:
    """How long each of these commands takes, from a small trial."""
    trials = [Trial(command, LONGEST_PROTOCOL_S, tuple(anchors_s)) for command in slowest]
    if scenario.is_steady:
        responses = measure_responses(scenario, trials, (), 0, workers, is_cached=True)
    else:
        responses = measure_in_detail(scenario, trials, _OUTLINE_DEVICES, None, workers)
    return [-(-(response.recovered_after_s() + _TAIL_S) // 1800) * 1800 for response in responses]


def measure_menus(
    scenario: Scenario,
    line: Timeline,
    baseline: Curve,
    ways: Sequence[str],
    workers: Workers,
    is_steered: bool,
    with_rivals: bool,
    offsets_c: Sequence[float] = (),
) -> list[Menu]:
    """What each move does to the fleet, and if asked to each of its rivals."""
    rivals, menus = rivals_of(scenario) * with_rivals, []
    for fleet, effort in [(scenario, 1.0), *((rival, _RIVAL_EFFORT) for rival in rivals)]:
        with workers.stage(effort / (1 + _RIVAL_EFFORT * len(rivals))):
            menus.append(measure_menu(fleet, line, ways, workers, is_steered, effort, offsets_c, baseline))
    return menus


def measure_menu(
    scenario: Scenario,
    line: Timeline,
    ways: Sequence[str],
    workers: Workers,
    is_steered: bool = False,
    effort: float = 1,
    offsets_c: Sequence[float] = (),
    baseline: Curve | None = None,
) -> Menu:
    """`ways` are the directions in which the target goes, the first one first. `effort` scales the sample."""
    # In weather each move is tried many times. A steady, open plan can afford the true step.
    scenario, end_s = (
        scenario if scenario.is_steady and not is_steered else in_long_steps(scenario),
        int(line.bounds_s[-1]),
    )
    first_s, last_s = int(line.starts_s[0]), int(line.starts_s[-1])
    shifts = _shifts(scenario, ways, is_steered)
    for offset_c in offsets_c:  # for every home, so in a form that all can obey
        protocol = "ramp" if min(group.firmware for group in scenario.groups) >= 2 else "sp2"
        shift = _shift(protocol, DIRECTION_NAMES[offset_c > 0], abs(offset_c))
        shifts[:0] = [shift] * (shift not in shifts)

    def times_s(
        from_s: int, until_s: int, most: int, every_s: int, if_steady_s: int = 0, zero_s: int | None = None
    ) -> tuple[int, ...]:
        """With `zero_s` they lie on a grid from there."""
        most = most if effort >= 1 else max(2, most // 2)
        if scenario.is_steady:
            return (if_steady_s,)
        if zero_s is None:
            return tuple(anchor_times_s(scenario, from_s, max(from_s, until_s), most, every_s))
        return tuple(grid_times_s(from_s, until_s, most, every_s, zero_s))

    nearest_s = round(first_s / GRID_S) * GRID_S
    starts_s = times_s(nearest_s, last_s, 7, 3600, zero_s=nearest_s)
    pulse_starts_s = times_s(first_s, last_s, 4, 5400, zero_s=0)
    if baseline and not scenario.is_steady:
        starts_s, pulse_starts_s = (with_bends(each, line, baseline) for each in (starts_s, pulse_starts_s))
    with workers.stage(0.1):
        pulses = _pulses(scenario, line.interval_s, is_steered)
        slowest = [
            [pulse for pulse in pulses if pulse.direction == way][-is_steered] for way in DIRECTION_NAMES
        ]
        lengths_s = _lengths_s(
            scenario, slowest + shifts[-len(ways) :], sorted({starts_s[0], starts_s[-1]}), workers
        )
    pulse_s, shift_s = max(lengths_s[:2]), max(lengths_s[2:], default=0)
    cancel, held_from_s = (
        Command.model_validate({"at": "0s", "protocol": "cancel"}),
        starts_s[0] + _LEAST_HOLD_S,
    )
    moves = [(HOME, HOME, Trial(pulse, pulse_s, pulse_starts_s)) for pulse in pulses]
    trunks = []  # each level's shift, sent at the first time that it could be

    def add_level(shift: Command, starts_s: tuple[int, ...], returns_s: tuple[int, ...]) -> int:
        trunks.append(shift.model_copy(update={"at_s": starts_s[0]}))
        moves.append((HOME, len(trunks), Trial(shift, shift_s, starts_s)))
        moves.append((len(trunks), HOME, Trial(cancel, shift_s, returns_s, trunks[-1])))
        return len(trunks)

    last_return_s = min(int(line.returns_s[-1]), held_from_s + _RETURNS_OVER_S)
    returns_s = times_s(held_from_s, last_return_s, 10, _RETURNS_EVERY_S, shift_s, held_from_s)
    if returns_s[0] < starts_s[-1] < returns_s[-1]:  # many holds end with the target
        returns_s = tuple(sorted({*returns_s, starts_s[-1]}))
    for shift in shifts:
        add_level(shift, starts_s, returns_s)
    prepared = None
    if len(line.prepare_starts_s) and shifts:
        size_c, from_s = min(shifts[-1].shift_c or 0, _MOST_SHIFT_C / 2), int(line.prepare_starts_s[0])
        opposite = _shift(shifts[-1].protocol, DIRECTION_NAMES[ways[0] == "down"], size_c)
        early_s = times_s(from_s, int(line.prepare_starts_s[-1]), 3, 5400)
        prepared = add_level(opposite, early_s, times_s(first_s, last_s, 7, 3600, first_s - from_s))
    for (source, left), (level, shift) in itertools.product(enumerate(trunks, 1), enumerate(shifts, 1)):
        onward = _onward(left, shift, source == prepared) if daily_cap(scenario) > 1 else None
        if onward and (shift.shift_c or 0) >= (shifts[-1].shift_c or 0) / 2:
            held_s = first_s - int(line.bounds_s[0]) if source == prepared else shift_s
            zero_s = None if source == prepared else held_from_s
            times = times_s(zero_s or first_s, last_s, 7, 3600, held_s, zero_s)
            moves.append(
                (source, level, Trial(onward, shift_s + _TAIL_S * (source == prepared), times, left))
            )

    holds = [
        Trial(trunk, shift_s if scenario.is_steady else min(end_s - trunk.at_s, MAX_HOLD_S), (trunk.at_s,))
        for trunk in trunks
    ]
    with workers.stage(0.9):
        trials = [trial for _, _, trial in moves] + holds
        distinct = list(dict.fromkeys(trials))  # in a steady fleet, a hold's trial is its start's
        device_steps = effort * _MEASURING_DEVICE_STEPS
        if scenario.is_steady:  # an open plan is then as good as this sample, which is tried at one time only
            device_steps *= 1 if is_steered else 2
            found = measure_responses(scenario, distinct, (), device_steps, workers, is_cached=True)
        else:
            devices = max(int(device_steps / _DETAIL_STEPS_EACH), _LEAST_DETAIL_DEVICES)
            detail = Detail(devices, _DETAIL_S, max(starts_s[-1], pulse_starts_s[-1]))
            found = measure_in_detail(scenario, distinct, _OUTLINE_DEVICES, detail, workers)
        measured = dict(zip(distinct, found, strict=True))
        responses = [measured[trial] for trial in trials]
    return Menu(
        [
            _move(*move, response, scenario, move[1] == prepared)
            for move, response in zip(moves, responses, strict=False)
        ],
        [
            Curve(np.array([0, end_s]), np.zeros(1)),
            *(_held(found, scenario, end_s) for found in responses[len(moves) :]),
        ],
        prepared,
    )


def measure_levels(scenario: Scenario, line: Timeline, workers: Workers) -> Menu:
    """For prices: no pulses, but shifts either way at any hour, and from storing straight to shedding."""
    scenario, end_s = in_long_steps(scenario), int(line.bounds_s[-1])
    first_s, last_s = int(line.starts_s[0]), int(line.starts_s[-1])
    shifts = _shifts(scenario, DIRECTION_NAMES, is_steered=True)
    full_c = max((shift.shift_c or 0 for shift in shifts), default=0)
    shifts = [shift for shift in shifts if shift.direction == "down" or shift.shift_c == full_c]
    trunks = [shift.model_copy(update={"at_s": first_s}) for shift in shifts]
    with workers.stage(0.1):
        anchors_s = anchor_times_s(scenario, first_s, last_s, 3)
        shift_s = max(_lengths_s(scenario, shifts[-2:], anchors_s, workers)) if shifts else 0

    def times_s(from_s: int, if_steady_s: int) -> tuple[int, ...]:
        if scenario.is_steady:
            return (first_s + if_steady_s,)
        # A trunk's hold must outlast the last move that branches from it.
        return tuple(anchor_times_s(scenario, from_s, max(from_s, last_s - _TAIL_S), 13, 7200))

    cancel = Command.model_validate({"at": "0s", "protocol": "cancel"})
    later_s, moves = times_s(first_s + _LEAST_HOLD_S, shift_s), []
    for level, (shift, trunk) in enumerate(zip(shifts, trunks, strict=True), 1):
        moves.append((HOME, level, Trial(shift, shift_s, times_s(first_s, 0))))
        moves.append((level, HOME, Trial(cancel, shift_s, later_s, trunk)))
        for source, left in enumerate(trunks, 1):
            is_turn = left.direction != shift.direction
            # Warm homes that are told to store run flat out, and their responses then do not add.
            may_go_on = shift.direction == "down" and daily_cap(scenario) > (1 if is_turn else 2)
            if may_go_on and (onward := _onward(left, shift, is_turn)):
                moves.append((source, level, Trial(onward, shift_s, later_s, left)))
    holds = [
        Trial(trunk, shift_s if scenario.is_steady else min(end_s - first_s, MAX_HOLD_S), (first_s,))
        for trunk in trunks
    ]
    with workers.stage(0.9):
        trials = [trial for _, _, trial in moves] + holds
        responses = (
            measure_responses(scenario, trials, (), _MEASURING_DEVICE_STEPS, workers, is_cached=True)
            if trials
            else []
        )
    made = [_move(*move, found, scenario, False) for move, found in zip(moves, responses, strict=False)]
    for move in made:
        if move.command and move.command.direction == "up":
            is_ramp = move.command.protocol == "ramp"  # an SP-2 declines the next command until it is done
            move.ready_s[:] = _STORING_S if is_ramp else np.maximum(move.home_s, _STORING_S)
    return Menu(
        made,
        [
            Curve(np.array([0, end_s]), np.zeros(1)),
            *(_held(found, scenario, end_s) for found in responses[len(moves) :]),
        ],
        None,
    )


def _move(
    source: int, destination: int, trial: Trial, response: Response, scenario: Scenario, is_preparing: bool
) -> Move:
    finished_s = response.finished_after_s()
    ready_s = np.maximum(finished_s, response.settled_after_s())
    if destination != HOME:
        ready_s = np.maximum(
            response.settled_after_s(_NEARLY_THERE), 0 if scenario.is_steady else _LEAST_HOLD_S
        )
    if is_preparing:  # a home that is still cooling has stored something already
        ready_s = np.minimum(ready_s, _LEAST_HOLD_S)
    if trial.before and trial.before.within_s:
        finished_s = np.full(len(finished_s), float(trial.before.within_s))
    command = None if trial.command.protocol == "cancel" else trial.command
    wear = max(response.extra_switches, 0) + _USE_COST if command else 0
    after_s = np.arange(response.change_kw.shape[1] + 1) * scenario.step_s
    curves = [Curve(after_s, change_kw) for change_kw in response.change_kw]
    return Move(command, source, destination, wear, response.anchors_s, ready_s, finished_s, curves)


def _held(response: Response, scenario: Scenario, end_s: int) -> Curve:
    curve_kw, half_hour = response.change_kw[0], _TAIL_S // 2 // scenario.step_s
    if scenario.is_steady:
        return Curve(np.array([0, end_s]), curve_kw[-half_hour:].mean(keepdims=True))
    bounds_s = response.anchors_s[0] + np.arange(len(curve_kw) + 1) * scenario.step_s
    bounds_s[[0, -1]] = 0, max(end_s, bounds_s[-1])
    return Curve(bounds_s, smoothed(curve_kw, half_hour // 4 * 2 + 1))
