"""Tracks a signal as it arrives, knowing only its past and what earlier broadcasts should still be doing.

Each move is an SP-3 with no set end, and the move back is its cancel. One use of a cohort then serves both
the signal's rise and its fall, and the power holds level in between, where SP-1 would need topping up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from safepulse.fleet.workers import Workers
from safepulse.planning.cohorts import Slice, as_cohort, merged, rested_s, slice_of
from safepulse.planning.responses import Response, Sample, Trial, anchor_times_s, measure_responses
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device.command import DIRECTION_NAMES, POSITIONS
from safepulse_device.controller import DAY_S

_LONGEST_PULSE_S = 600  # a third of a degree in the paper's houses
_MEASURED_WIDTHS_S = (60, 120, 300, _LONGEST_PULSE_S)
_MEMORY_S = 9000
_MEASURING_DEVICE_STEPS = 2.5e10
_LEAST_POSITIONS = 8
_TELLING_GAIN = 0.05
_TRIAL_S, _TRIAL_PERIODS_S = 7200, (310, 730, 1790)


class PulseModel:
    """The response to an SP-3 in one direction that ends after any number of steps."""

    def __init__(
        self, direction: int, scatter: bool, responses: Sequence[Response], scenario: Scenario
    ) -> None:
        step_s = scenario.step_s
        timers_s = [group.min_on_s if direction else group.min_off_s for group in scenario.groups]
        self.sign, self.scatter = 1 if direction else -1, scatter
        self.shortest = max(1, -(-max(timers_s) // step_s))
        self.longest = max(-(-_LONGEST_PULSE_S // step_s), self.shortest)
        self._responses = responses
        self._widths = [max(-(-width_s // step_s), self.shortest) for width_s in _MEASURED_WIDTHS_S]
        self._curves_kw = [response.change_kw for response in responses]
        self._recovered_s = [response.recovered_after_s() for response in responses]
        self._step_s = step_s
        self._cache: dict[int, Floats] = {}

    def _curves_for(self, width: int) -> Floats:
        """Up to its end a pulse is like the longest; from there on, between the two nearest measured."""
        curves_kw = np.zeros_like(self._curves_kw[-1])
        curves_kw[:, :width] = self._curves_kw[-1][:, :width]
        units = np.eye(len(self._widths))
        for measured, measured_kw, unit in zip(self._widths, self._curves_kw, units, strict=True):
            weight = np.interp(width, [0, *self._widths], [0, *unit])
            tail_kw = measured_kw[:, measured:][:, : curves_kw.shape[1] - width]
            curves_kw[:, width : width + tail_kw.shape[1]] += weight * tail_kw
        return curves_kw

    def change_kw(self, step: int, width: int) -> Floats:
        if width not in self._cache:
            self._cache[width] = self._curves_for(width)
        at_s, last_s = step * self._step_s, int(self._responses[0].anchors_s[-1])
        if at_s > last_s >= DAY_S:  # past the scenario's end, its last day repeats
            at_s = last_s - (last_s - at_s) % DAY_S
        return self._responses[0].weights(at_s) @ self._cache[width]

    def recovery_steps(self, width: int) -> int:
        return int(np.interp(width, self._widths, self._recovered_s)) // self._step_s


def measure_models(scenario: Scenario, workers: Workers) -> list[PulseModel]:
    """Down and up; then the two scattered, unless some board would refuse them."""
    may_scatter = all(group.firmware >= 2 for group in scenario.groups)
    kinds = [(way, scatter) for scatter in (False, True)[: 1 + may_scatter] for way in (0, 1)]
    keys = {"at": "0s", "protocol": "sp3"}
    trials = [
        Trial(
            Command.model_validate(
                keys | {"direction": DIRECTION_NAMES[way], "width": f"{s}s", "scatter": scatter}
            ),
            _MEMORY_S,
        )
        for way, scatter in kinds
        for s in _MEASURED_WIDTHS_S
    ]
    anchors_s = anchor_times_s(scenario, 0, scenario.duration_s, most=13)
    responses = iter(measure_responses(scenario, trials, anchors_s, _MEASURING_DEVICE_STEPS, workers))
    return [PulseModel(*kind, [next(responses) for _ in _MEASURED_WIDTHS_S], scenario) for kind in kinds]


@dataclass(frozen=True)
class _Pulse:
    model: PulseModel
    step: int
    positions: Slice


class Follower:
    """Call `decide` once a step, for any number of steps. It is given nothing but the power wanted now."""

    def __init__(self, models: Sequence[PulseModel], scenario: Scenario, slack_kw: float) -> None:
        step_s = scenario.step_s
        self._models, self._step_s, self._slack_kw = models, step_s, slack_kw
        # A broadcast takes effect this many steps later, so that is the moment to steer.
        self._lag = -(-(scenario.channel.delay_s + scenario.channel.delay_spread_s) // step_s)
        self._least_rest = (
            DAY_S // max(1, min(group.events_per_day for group in scenario.groups)) // step_s + 1
        )
        self._step = 0
        self._running: list[_Pulse] = []
        self._rested_at = np.zeros(POSITIONS, np.int64)
        self._next_position = 0  # cohorts take turns, around a ring
        self._ahead_kw = np.zeros(len(models[0].change_kw(0, 0)) + self._lag)  # expected, from this step on

    def avoid(self, earlier: Sequence[Command]) -> None:
        """Leave alone the cohorts of commands that were sent before it began, until they are rested."""
        for command in earlier:
            if command.protocol != "cancel":
                rested_at = self._rested_at[slice(*slice_of(command))]
                np.maximum(rested_at, -(-rested_s(command) // self._step_s), out=rested_at)
        self._next_position = int(self._rested_at.argmin())

    def skip_to(self, step: int) -> None:
        """Let the steps before this one pass with no command."""
        if (passed := step - self._step) > 0:
            kept_kw = self._ahead_kw[passed:]
            self._ahead_kw = np.concatenate([kept_kw, np.zeros(len(self._ahead_kw) - len(kept_kw))])
            self._step = step

    def rested_s(self, command: Command) -> int:
        return int(self._rested_at[slice(*slice_of(command))].max()) * self._step_s

    def decide(self, wanted_kw: float) -> list[Command]:
        commands = []
        error_kw = wanted_kw - self._ahead_kw[self._lag]
        # Every kilowatt moved is wear, so small errors are left; and larger ones as rested cohorts run short.
        rested_share = float(np.mean(self._rested_at[::64] <= self._step))
        slack_kw = self._slack_kw * max(1, 0.1 / (rested_share + 0.02))
        # Acting at one and a half times the slack and moving to half of it keeps broadcasts few.
        if abs(error_kw) > 1.5 * slack_kw:
            model = self._models[int(error_kw > 0)]
            goal_kw = wanted_kw - model.sign * 0.5 * slack_kw
            commands = self._end_pulses(model.sign, goal_kw) + self._start_pulses(model, goal_kw)
        self.skip_to(self._step + 1)
        return commands

    def _positions_to_reach(self, goal_kw: float, whole_fleet_kw: float) -> int:
        return int((goal_kw - self._ahead_kw[self._lag]) / whole_fleet_kw * POSITIONS)

    def _expect(self, pulse: _Pulse, change_kw: Floats, width: int) -> None:
        low, high = pulse.positions
        to_come_kw = change_kw[self._step - pulse.step :]
        self._ahead_kw[: len(to_come_kw)] += to_come_kw * (high - low) / POSITIONS
        self._rested_at[low:high] = pulse.step + max(pulse.model.recovery_steps(width), self._least_rest)

    def _command(self, positions: Slice, **keys: object) -> Command:
        return Command.model_validate(
            {"at": f"{self._step * self._step_s}s", "cohort": as_cohort(positions), **keys}
        )

    def _end_pulses(self, sign: int, goal_kw: float) -> list[Command]:
        """Oldest first: short pulses cost the least comfort, and their cohorts recover soonest."""
        self._running = [pulse for pulse in self._running if self._step - pulse.step < pulse.model.longest]
        ended = []
        for pulse in [pulse for pulse in self._running if pulse.model.sign != sign]:
            model, width, (low, high) = pulse.model, self._step - pulse.step, pulse.positions
            if width < model.shortest:
                break
            change_kw = model.change_kw(pulse.step, width) - model.change_kw(pulse.step, model.longest)
            if sign * change_kw[width + self._lag] <= 0:
                continue
            split = min(high, low + self._positions_to_reach(goal_kw, change_kw[width + self._lag]))
            if split <= low:
                break
            self._expect(replace(pulse, positions=(low, split)), change_kw, width)
            ended.append((low, split))
            place = self._running.index(pulse)
            self._running[place : place + 1] = (
                [replace(pulse, positions=(split, high))] if split < high else []
            )
        return [self._command(positions, protocol="cancel") for positions in merged(ended)]

    def _start_pulses(self, model: PulseModel, goal_kw: float) -> list[Command]:
        change_kw = model.change_kw(self._step, model.longest)
        if model.sign * change_kw[self._lag] <= 0:  # every device is already off, or on
            return []
        wanted = min(self._positions_to_reach(goal_kw, change_kw[self._lag]), POSITIONS)
        commands = []
        while wanted >= _LEAST_POSITIONS:
            low = self._next_position
            rested = self._rested_at[low : low + wanted] <= self._step
            count = len(rested) if rested.all() else int(rested.argmin())
            if not count:
                break
            pulse = _Pulse(model, self._step, (low, low + count))
            self._expect(pulse, change_kw, model.longest)
            self._running.append(pulse)
            width, direction = f"{model.longest * self._step_s}s", DIRECTION_NAMES[model.sign > 0]
            keys = {"direction": direction, "width": width, "scatter": model.scatter}
            commands.append(self._command(pulse.positions, protocol="sp3", **keys))
            self._next_position, wanted = (low + count) % POSITIONS, wanted - count
        return commands


def choose_models(
    models: Sequence[PulseModel], scenario: Scenario, capacity_kw: float, slack_kw: float, workers: Workers
) -> Sequence[PulseModel]:
    """Plain or scattered pulses, whichever track a made-up signal better. The real one is still unseen.

    Scattering calms what follows a pulse, but costs switches and keeps a cohort busy for longer.
    """
    plain, scattered = models[:2], models[2:]
    if not scattered:
        return plain
    time_s = np.arange(0, _TRIAL_S, scenario.step_s)
    wave = sum(np.sin(2 * np.pi * time_s / period_s) for period_s in _TRIAL_PERIODS_S)
    wanted_kw = capacity_kw * np.clip(wave / 2, -1, 1)
    trial = scenario.model_copy(update={"duration_s": len(time_s) * scenario.step_s})
    sample = Sample(scenario, _MEASURING_DEVICE_STEPS / 20, 0, trial.duration_s, workers)

    def error_kw(pair: Sequence[PulseModel]) -> float:
        follower = Follower(pair, trial, slack_kw)
        commands = [command for each_kw in wanted_kw.tolist() for command in follower.decide(each_kw)]
        return float(np.abs(sample.try_out(commands)[0] - wanted_kw).mean())

    return scattered if error_kw(scattered) < (1 - _TELLING_GAIN) * error_kw(plain) else plain
