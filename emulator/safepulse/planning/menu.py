"""The commands that a plan may use, and what each would do at each start time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.workers import Workers
from safepulse.planning.responses import Response, Trial, anchor_times_s, measure_responses
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device.command import DIRECTION_NAMES, MAX_HOLD_S, MAX_WIDTH_S
from safepulse_device.protocols import LONGEST_PROTOCOL_S

Times = NDArray[np.int64]

_WIDTHS = (1, 3, 6, 12)  # in the plan's intervals
_SHIFTS = (0.2, 0.5, 0.9)  # in deadbands
_MEASURING_DEVICE_STEPS = 2.5e10
_RETURN_EVERY_S = 900
_TAIL_S = 3600  # a response outlasts its protocol a little
# What a use of the whole fleet costs, in extra switches per device
_USE_COST = 0.2
_DEGREE_HOUR_COST = 0.1


@dataclass(frozen=True)
class Offers:
    """Commands at many times: one entry a candidate."""

    commands: list[Command]
    start_s: Times
    hold_s: Times  # 0 where there is no shift
    rested_s: Times
    cost: Floats
    effects_kw: NDArray[np.float32]  # [candidate, interval]


def joined(offers: Sequence[Offers]) -> Offers:
    fields = ("start_s", "hold_s", "rested_s", "cost", "effects_kw")
    columns = {field: np.concatenate([getattr(each, field) for each in offers]) for field in fields}
    return Offers([command for each in offers for command in each.commands], **columns)


def _command(protocol: str, direction: str, **keys: object) -> Command:
    return Command.model_validate({"at": "0s", "protocol": protocol, "direction": direction, **keys})


def _shifts_c(scenario: Scenario) -> list[float]:
    largest = max(scenario.groups, key=lambda group: group.devices * group.thermal_kw / group.cop)
    return sorted(
        {round(min(share * largest.deadband_c, largest.comfort_c, 10), 3) for share in _SHIFTS} - {0}
    )


def response_length_s(scenario: Scenario, anchors_s: Sequence[int], workers: Workers) -> int:
    """How long this fleet's slowest commands take, from a small trial."""
    slowest = [_command("sp1", way) for way in DIRECTION_NAMES]
    for shift_c in _shifts_c(scenario)[-1:]:
        slowest += [_command("sp2", way, shift_c=shift_c, hold="1d") for way in DIRECTION_NAMES]
    trials = [Trial(command, LONGEST_PROTOCOL_S) for command in slowest]
    recovered_s = max(
        r.recovered_after_s() for r in measure_responses(scenario, trials, anchors_s, 0, workers)
    )
    return -(-(recovered_s + _TAIL_S) // 1800) * 1800


def measure_menu(
    scenario: Scenario, starts_s: Times, interval_s: int, workers: Workers
) -> tuple[list[tuple[Command, Response]], int]:
    """Each command with its response, and the length of one. A shift is held that long, then returns."""
    anchors_s = anchor_times_s(scenario, int(starts_s[0]), int(starts_s[-1]), most=4)
    length_s = response_length_s(scenario, anchors_s, workers)
    trials = []
    for way in DIRECTION_NAMES:
        timers_s = [group.min_on_s if way == "up" else group.min_off_s for group in scenario.groups]
        widths_s = sorted({min(max(width * interval_s, min(timers_s)), MAX_WIDTH_S) for width in _WIDTHS})
        trials.append(Trial(_command("sp1", way), length_s))
        for scatter in (False, True) if scenario.newest_firmware >= 2 else (False,):
            trials += [
                Trial(_command("sp3", way, width=f"{s}s", scatter=scatter), length_s) for s in widths_s
            ]
        for shift_c in _shifts_c(scenario):
            trials.append(Trial(_command("sp2", way, shift_c=shift_c, hold=f"{length_s}s"), 2 * length_s))
    responses = measure_responses(scenario, trials, anchors_s, _MEASURING_DEVICE_STEPS, workers)
    return [(trial.command, response) for trial, response in zip(trials, responses, strict=True)], length_s


def _energy_kws(curves_kw: Floats, weights: Floats, step_s: int, since_s: Times, final_kw: Floats) -> Floats:
    """[time, bound]: energy up to each moment after a command. Past its end a curve stays at `final_kw`."""
    total_kws = np.zeros(since_s.shape)
    length_s = curves_kw.shape[1] * step_s
    for curve_kw, weight, level_kw in zip(curves_kw, weights.T, final_kw, strict=True):
        sums_kws = np.concatenate(([0], np.cumsum(curve_kw))) * step_s
        energy_kws = np.interp(since_s, np.arange(len(sums_kws)) * step_s, sums_kws)
        total_kws += weight[:, None] * (energy_kws + level_kw * np.maximum(since_s - length_s, 0))
    return total_kws


def offers_of(
    command: Command, response: Response, length_s: int, step_s: int, starts_s: Times, bounds_s: Times
) -> Offers:
    """`bounds_s` are the ends of the intervals over which the plan is judged."""
    steps, nothing_kw = length_s // step_s, np.zeros(len(response.anchors_s))
    first_kw, recovery_s = response.change_kw[:, :steps], response.recovered_after_s(0, length_s)
    cost = max(response.extra_switches, 0) + _USE_COST

    def started_kws(until_s: Times, final_kw: Floats) -> Floats:
        weights = np.array([response.weights(start_s) for start_s in starts_s])
        return _energy_kws(first_kw, weights, step_s, until_s - starts_s[:, None], final_kw)

    if command.shift_c is None:
        effects_kw = np.diff(started_kws(bounds_s, nothing_kw)) / np.diff(bounds_s)
        costs, no_hold_s = np.full(len(starts_s), cost), np.zeros_like(starts_s)
        return Offers(
            [command] * len(starts_s),
            starts_s,
            no_hold_s,
            starts_s + recovery_s,
            costs,
            effects_kw.astype(np.float32),
        )

    # A shift is its start's response until the hold ends, and its return's from then on.
    every_s = max(_RETURN_EVERY_S, (bounds_s[-1] - bounds_s[0]) // 80)
    returns_s = np.arange(bounds_s[0], bounds_s[-1] - length_s + 1, every_s)
    held_kw = first_kw[:, -_TAIL_S // 2 // step_s :].mean(axis=1)
    weights = np.array([response.weights(return_s - length_s) for return_s in returns_s])
    since_return_s = bounds_s - returns_s[:, None]
    returned_kws = _energy_kws(response.change_kw[:, steps:], weights, step_s, since_return_s, nothing_kw)
    holds_s = returns_s - starts_s[:, None]
    start, end = np.nonzero((holds_s >= recovery_s) & (holds_s <= MAX_HOLD_S))
    until_kws = np.where(
        since_return_s[end] < 0,
        started_kws(bounds_s, held_kw)[start],
        started_kws(returns_s, held_kw)[start, end, None],
    )
    effects_kw = np.diff(until_kws + returned_kws[end]) / np.diff(bounds_s)
    return Offers(
        [command] * len(start),
        starts_s[start],
        holds_s[start, end],
        returns_s[end] + response.recovered_after_s(length_s),
        cost + _DEGREE_HOUR_COST * command.shift_c * holds_s[start, end] / 3600,
        effects_kw.astype(np.float32),
    )
