"""What one command does to a scenario's fleet, measured by running it.

Cohorts are independent and alike, so a command to a share of the fleet gives that share of its response,
and the responses of separate cohorts add.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.workers import Workers
from safepulse.planning.cache import Cache
from safepulse.planning.denoising import denoised
from safepulse.planning.forks import LOOK_EVERY_S, Fork, Measured, look_steps, run_forks, steps_to_run
from safepulse.planning.sample import Sample, in_halves, left_alone, sample_of
from safepulse.planning.timeline import whole_minute_s
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario

_LONG_STEP_S = 12
_SHARP_S = (
    360  # after a command or a pulse: few homes have yet parted from their twins, so there is little noise
)
_BASELINE_DEVICE_STEPS = 1e9
# The last few devices of a cohort, held up by noise, take as long again as all the others.
_RECOVERED_SHARE = 0.98
# Homes can be done with a protocol and still be warm from it. That shows in their power.
_SETTLED_WITHIN = 0.03  # of baseline


@dataclass(frozen=True)
class Trial:
    command: Command  # its time is ignored
    length_s: int
    anchors_s: tuple[int, ...] = ()  # when to try it, if not with the others
    before: Command | None = None  # sent earlier, at its own time. A cancel then stands for its hold's end


@dataclass(frozen=True)
class Response:
    """For a command to the whole fleet, against the fleet with no commands at all."""

    anchors_s: NDArray[np.int64]  # the times at which it was tried
    change_kw: Floats  # [anchor, step after the command]
    busy_share: Floats  # [anchor, look]
    relative_change: Floats  # [anchor, look]: the mean up to that look, over the baseline
    extra_switches: float  # per device

    def weights(self, at_s: Any) -> Floats:
        """Of each anchor, for a command at this time. For several times, [anchor, time]."""
        return np.array([np.interp(at_s, self.anchors_s, unit) for unit in np.eye(len(self.anchors_s))])

    def finished_after_s(self) -> Floats:
        """At each anchor: how long until nearly every device has finished the protocol."""
        return _last_s(self.busy_share > 1 - _RECOVERED_SHARE)

    def settled_after_s(self, within: float = _SETTLED_WITHIN) -> Floats:
        """At each anchor: how long until the power is this close to where it will stay."""
        change = self.relative_change
        return _last_s(np.abs(change - change[:, -6:].mean(axis=1, keepdims=True)) > within)

    def recovered_after_s(self) -> int:
        """Both of those, at the worst anchor."""
        return int(max(self.finished_after_s().max(), self.settled_after_s().max()))


def _last_s(is_late: NDArray[np.bool_]) -> Floats:
    looks = (is_late * np.arange(2, is_late.shape[1] + 2)).max(axis=1, initial=1)
    return np.asarray(looks * LOOK_EVERY_S, float)


def in_long_steps(scenario: Scenario) -> Scenario:
    """For trials. A step of up to 12 s takes a third of the time, and changes a response by very little."""
    step_s = scenario.step_s
    whole_s = whole_minute_s(scenario)
    longest_s = max(s for s in range(step_s, max(step_s, _LONG_STEP_S) + 1, step_s) if whole_s % s == 0)
    return scenario.model_copy(
        update={"step_s": longest_s, "duration_s": -(-scenario.duration_s // longest_s) * longest_s}
    )


def measure_baseline_by_step_kw(scenario: Scenario, workers: Workers) -> Floats:
    """From a sample that is large enough for the mean over an hour or more."""
    fleet = scenario if scenario.is_steady else in_long_steps(scenario)
    power_kw = left_alone_kw(fleet, _BASELINE_DEVICE_STEPS, fleet.duration_s, workers)
    return power_kw.repeat(fleet.step_s // scenario.step_s)[: scenario.steps]


def measure_baseline_kw(scenario: Scenario, workers: Workers) -> float:
    """The mean over the scenario: what a percentage is a percentage of."""
    return float(left_alone_kw(scenario, _BASELINE_DEVICE_STEPS, scenario.duration_s, workers).mean())


def left_alone_kw(scenario: Scenario, device_steps: float, until_s: int, workers: Workers) -> Floats:
    """A sample's power in each step."""
    cache, key = Cache(scenario), ("left alone", device_steps, until_s)
    if (power_kw := cache.get(key)) is None:
        power_kw = Sample(scenario, device_steps, 0, until_s, workers).baseline_kw
        cache.put({key: power_kw})
    return power_kw


def _forks(trials: Sequence[Trial], anchors_s: Sequence[int], step_s: int) -> list[list[tuple[Fork, int]]]:
    """For each trial at each anchor: what to run, and for how many looks."""
    return [
        [
            (
                Fork(trial.command.model_copy(update={"at_s": at_s // step_s * step_s}), trial.before),
                -(-trial.length_s // LOOK_EVERY_S),
            )
            for at_s in trial.anchors_s or anchors_s
        ]
        for trial in trials
    ]


def _responses(
    forks: list[list[tuple[Fork, int]]], found: list[list[Measured]], changes_kw: list[Floats], step_s: int
) -> list[Response]:
    baseline_kw = np.concatenate([each.baseline_kw for row in found for each in row]).mean() + 1e-3
    return [
        Response(
            np.array([fork.command.at_s for fork, _ in own]),
            change_kw,
            np.array([each.busy_share for each in row]),
            change_kw.reshape(len(row), -1, look_steps(step_s)).mean(axis=2) / baseline_kw,
            float(np.mean([each.extra_switches.sum() for each in row])),
        )
        for own, row, change_kw in zip(forks, found, changes_kw, strict=True)
    ]


def measure_responses(
    scenario: Scenario,
    trials: Sequence[Trial],
    anchors_s: Sequence[int],
    device_steps: float,
    workers: Workers,
    *,
    is_cached: bool = False,
) -> list[Response]:
    """On one sample, as large as that much work allows."""
    forks = _forks(trials, anchors_s, scenario.step_s)
    sample = sample_of(scenario, device_steps, steps_to_run([*chain(*forks)], scenario.step_s))
    found = run_forks(scenario, sample, forks, workers, is_cached=is_cached)
    changes_kw = [np.array([each.halves_kw.sum(axis=0) for each in row]) for row in found]
    return _responses(forks, found, changes_kw, scenario.step_s)


@dataclass(frozen=True)
class Detail:
    """Where a response changes fast and must be known well: just after a command that a target may need."""

    devices: int
    length_s: int
    until_s: int  # the last such command


def measure_in_detail(
    scenario: Scenario, trials: Sequence[Trial], devices: int, detail: Detail | None, workers: Workers
) -> list[Response]:
    """A few devices give the slow part of each response, and a larger sample gives its detail."""
    step_s, sample = scenario.step_s, in_halves(left_alone(scenario, devices))
    forks = _forks(trials, (), step_s)
    with workers.stage(0.5 if detail else 1):
        found = run_forks(scenario, sample, forks, workers)
    halves_kw = [np.stack([each.halves_kw for each in row], axis=1) for row in found]
    if detail:
        sample, most = in_halves(left_alone(scenario, detail.devices)), detail.length_s // LOOK_EVERY_S
        early = [
            [(fork, min(looks, most)) for fork, looks in own if fork.command.at_s <= detail.until_s]
            for own in forks
        ]
        with workers.stage(0.5):
            closer = run_forks(scenario, sample, early, workers, counts_busy=False)
        for own_kw, row in zip(halves_kw, closer, strict=True):
            for anchor, each in enumerate(row):
                own_kw[:, anchor, : each.halves_kw.shape[1]] = each.halves_kw
    changes_kw = [denoised(own_kw, step_s) for own_kw in halves_kw]
    for trial, own_kw, change_kw in zip(trials, halves_kw, changes_kw, strict=True):
        sharp = ((trial.command.width_s or 0) + _SHARP_S) // step_s
        change_kw[:, :sharp] = own_kw[..., :sharp].sum(axis=0)
    return _responses(forks, found, changes_kw, step_s)
