"""Tracks a signal as it arrives, knowing only its past and what earlier broadcasts should still be doing.

Each move is an SP-3 with no set end, and the move back is its cancel. One use of a cohort then serves both
the signal's rise and its fall, and the power holds level in between, where SP-1 would need topping up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from safepulse.fleet.workers import Workers
from safepulse.planning.anchors import anchor_times_s
from safepulse.planning.cohorts import Roster, Slice, as_cohort, daily_cap, merged, slice_of
from safepulse.planning.responses import Response, Trial, measure_responses
from safepulse.planning.rotation import Rotation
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
# A signal that would move by a whole slack in this time is followed with no slack behind it.
_MOMENTUM_S = 3
# A pulse pauses its cohort's cycle, and with it the rebound of the pulse before. Devices that are still
# busy with that one decline, which was measured to add about half as much again.
_PAUSED_REBOUND = 1.5


class PulseModel:
    """The response to an SP-3 in one direction that ends after any number of steps."""

    def __init__(self, direction: int, responses: Sequence[Response], scenario: Scenario) -> None:
        step_s = scenario.step_s
        timers_s = [group.min_on_s if direction else group.min_off_s for group in scenario.groups]
        self.sign = 1 if direction else -1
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
    """Down and up. Neither scatters: that adds little to any score, and ruins some."""
    keys = {"at": "0s", "protocol": "sp3"}
    trials = [
        Trial(Command.model_validate(keys | {"direction": direction, "width": f"{width_s}s"}), _MEMORY_S)
        for direction in DIRECTION_NAMES
        for width_s in _MEASURED_WIDTHS_S
    ]
    anchors_s = anchor_times_s(scenario, 0, scenario.duration_s, most=13)
    responses = iter(
        measure_responses(scenario, trials, anchors_s, _MEASURING_DEVICE_STEPS, workers, is_cached=True)
    )
    return [PulseModel(way, [next(responses) for _ in _MEASURED_WIDTHS_S], scenario) for way in (0, 1)]


@dataclass(frozen=True)
class _Pulse:
    model: PulseModel
    step: int
    positions: Slice
    paused_kw: Floats  # what it puts off of the cohort's earlier response, from its own first step

    def change_kw(self, width: int) -> Floats:
        """If the whole fleet were like its cohort."""
        change_kw = self.model.change_kw(self.step, width) - self.paused_kw
        change_kw[width:] += self.paused_kw[:-width]
        return change_kw


class Follower:
    """Call `decide` once a step, for any number of steps. It is given nothing but the power wanted now."""

    def __init__(self, models: Sequence[PulseModel], scenario: Scenario, slack_kw: float) -> None:
        step_s = scenario.step_s
        self._models, self._step_s, self._slack_kw = models, step_s, slack_kw
        # A broadcast takes effect this many steps later, so that is the moment to steer.
        self._lag = -(-(scenario.channel.delay_s + scenario.channel.delay_spread_s) // step_s)
        self._rotation = Rotation(daily_cap(scenario), step_s)
        self._step = 0
        self._running: list[_Pulse] = []
        self._last_use: list[tuple[PulseModel, int, int] | None] = [None] * POSITIONS  # its step and width
        self._wanted_kw = 0.0
        self._ahead_kw = np.zeros(len(models[0].change_kw(0, 0)) + self._lag)  # expected, from this step on

    def avoid(self, roster: Roster) -> None:
        """Leave alone the cohorts that other commands have made busy, until they are rested."""
        self._rotation.withhold((0, POSITIONS), -(-roster.rested_s // self._step_s))

    def skip_to(self, step: int) -> None:
        """Let the steps before this one pass with no command."""
        if (passed := step - self._step) > 0:
            kept_kw = self._ahead_kw[passed:]
            self._ahead_kw = np.concatenate([kept_kw, np.zeros(len(self._ahead_kw) - len(kept_kw))])
            self._step = step

    def rested_s(self, command: Command) -> int:
        return self._rotation.rested_at(slice_of(command)) * self._step_s

    def decide(self, wanted_kw: float) -> list[Command]:
        commands = []
        error_kw = wanted_kw - self._ahead_kw[self._lag]
        model = self._models[int(error_kw > 0)]
        away_kw = model.sign * (wanted_kw - self._wanted_kw) * _MOMENTUM_S / self._step_s
        self._wanted_kw = wanted_kw
        # Every kilowatt moved is wear, so small errors are left; and larger ones as free cohorts run short.
        slack_kw = self._slack_kw * max(1, 0.1 / (self._rotation.free_share(self._step) + 0.02))
        # Trailing saves wear only where the signal turns. While it runs away, the move is needed in any case.
        trail_kw = slack_kw - min(max(away_kw, 0), self._slack_kw)
        # Moving a whole slack at a time keeps broadcasts few.
        if abs(error_kw) > trail_kw + slack_kw / 2:
            goal_kw = wanted_kw - model.sign * (trail_kw - slack_kw / 2)
            commands = self._end_pulses(model.sign, goal_kw) + self._start_pulses(model, goal_kw)
        self.skip_to(self._step + 1)
        return commands

    def _positions_to_reach(self, goal_kw: float, whole_fleet_kw: float) -> int:
        return int((goal_kw - self._ahead_kw[self._lag]) / whole_fleet_kw * POSITIONS)

    def _expect(self, pulse: _Pulse, change_kw: Floats, width: int) -> None:
        low, high = pulse.positions
        to_come_kw = change_kw[self._step - pulse.step :]
        self._ahead_kw[: len(to_come_kw)] += to_come_kw * (high - low) / POSITIONS
        self._last_use[low:high] = [(pulse.model, pulse.step, width)] * (high - low)
        self._rotation.note_pulse(pulse.positions, pulse.step, width, pulse.model.recovery_steps(width))

    def _still_to_come_kw(self, positions: Slice) -> Floats:
        """Of the last pulses to these positions, if the whole fleet were like them."""
        low, high = positions
        total_kw = np.zeros(len(self._ahead_kw) - self._lag)
        for use, alike in groupby(self._last_use[low:high]):
            if use:
                model, step, width = use
                to_come_kw = model.change_kw(step, width)[self._step - step :]
                total_kw[: len(to_come_kw)] += to_come_kw * len(list(alike))
        return total_kw / (high - low)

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
            change_kw = pulse.change_kw(width) - pulse.change_kw(model.longest)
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
        wanted = self._positions_to_reach(goal_kw, change_kw[self._lag])
        if wanted < _LEAST_POSITIONS:
            return []
        cohorts = self._rotation.take(wanted, self._step)
        for positions in cohorts:
            pulse = _Pulse(model, self._step, positions, _PAUSED_REBOUND * self._still_to_come_kw(positions))
            self._running.append(pulse)
            self._expect(pulse, pulse.change_kw(model.longest), model.longest)
        width, direction = f"{model.longest * self._step_s}s", DIRECTION_NAMES[model.sign > 0]
        return [self._command(each, protocol="sp3", direction=direction, width=width) for each in cohorts]
