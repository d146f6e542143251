"""What one command does to a scenario's fleet, measured by running it.

Cohorts are independent and alike, so a command to a share of the fleet gives that share of its response,
and the responses of separate cohorts add.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.fleet.layout import Table
from safepulse.fleet.shard import SHARD_DEVICES, Shard, Span, split
from safepulse.fleet.workers import Workers
from safepulse.planning.timeline import whole_minute_s
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device import protocols, state

_LONG_STEP_S = 12
_LOOK_EVERY_S = 300
_LOOKED_AT_DEVICES = 4096
_LEAST_DEVICES, _MOST_DEVICES = 10_000, 1_000_000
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
    return np.asarray(looks * _LOOK_EVERY_S, float)


def anchor_times_s(
    scenario: Scenario, first_s: int, last_s: int, most: int, every_s: int = 5400
) -> list[int]:
    """A steady fleet answers alike at any time. Another is tried about this often."""
    if scenario.is_steady:
        return [0]
    times_s = np.linspace(first_s, last_s, min(most, 2 + (last_s - first_s) // every_s))
    return sorted({int(time_s) // scenario.step_s * scenario.step_s for time_s in times_s})


def sample_of(scenario: Scenario, device_steps: float, steps_each: int) -> Scenario:
    """The scenario with as many devices as that much work allows: more than its own, if it is small.

    Work is counted in steps of 2 s, so a longer step gives the same sample sooner.
    """
    devices = device_steps / (steps_each * max(1, scenario.step_s / 2))
    alone = scenario.model_copy(update={"commands": (), "goal": None})
    return alone.with_devices(int(np.clip(devices, _LEAST_DEVICES, _MOST_DEVICES)))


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
    sample = Sample(scenario, 1e9 if scenario.is_steady else 2e9, 0, scenario.duration_s, workers)
    return sample.baseline_kw


def measure_baseline_kw(scenario: Scenario, workers: Workers) -> float:
    """The mean over the scenario: what a percentage is a percentage of."""
    return float(Sample(scenario, 1e9, 0, scenario.duration_s, workers).baseline_kw.mean())


class Sample:
    """Part of a fleet, kept as it is at `from_s`, on which commands can be tried again and again."""

    def __init__(
        self, scenario: Scenario, device_steps: float, from_s: int, until_s: int, workers: Workers
    ) -> None:
        self._first, self._last = from_s // scenario.step_s, -(-until_s // scenario.step_s)
        fleet = sample_of(scenario, device_steps, self._last - self._first)
        self.devices = fleet.devices
        self._scale, self._workers = scenario.devices / fleet.devices / 1000, workers

        def settled(span: Span) -> Shard:
            shard = Shard(fleet, span, on_work=workers.did)
            shard.advance_to(self._first, NO_BROADCASTS)
            return shard

        self._shards = workers.map(settled, split([group.devices for group in fleet.groups]))
        self.baseline_kw, self._quiet_switches = self._run(NO_BROADCASTS)

    def _run(self, broadcasts: Table) -> tuple[Floats, int]:
        parts = self._workers.map(
            lambda s: s.fork().advance(self._last - self._first, broadcasts), self._shards
        )
        power_w, switches = (np.sum(column, axis=0) for column in zip(*parts, strict=True))
        return np.pad(power_w * self._scale, (self._first, 0), "edge"), int(switches.sum())

    def try_out(self, commands: Sequence[Command]) -> tuple[Floats, float]:
        """The fleet's change of power in each step from time 0, and its extra switches per device."""
        power_kw, switches = self._run(broadcast_table(commands))
        change_kw = power_kw - self.baseline_kw
        change_kw[: self._first] = 0
        return change_kw, (switches - self._quiet_switches) / self.devices


def measure_responses(
    scenario: Scenario,
    trials: Sequence[Trial],
    anchors_s: Sequence[int],
    device_steps: float,
    workers: Workers,
) -> list[Response]:
    step_s = scenario.step_s
    look_steps = -(-_LOOK_EVERY_S // step_s)
    looks = [-(-trial.length_s // _LOOK_EVERY_S) for trial in trials]
    anchors = [np.array(trial.anchors_s or anchors_s) // step_s for trial in trials]
    # For each earlier command, the forks that branch from it: their step, trial and anchor
    trunks: dict[Command | None, list[tuple[int, int, int]]] = {}
    for number, trial in enumerate(trials):
        trunks.setdefault(trial.before, []).extend(
            (int(at), number, a) for a, at in enumerate(anchors[number])
        )
    first = min(
        min(forks)[0] if before is None else before.at_s // step_s for before, forks in trunks.items()
    )
    last = max(int(each.max()) + count * look_steps for each, count in zip(anchors, looks, strict=True))
    steps_each = last + sum(max(forks)[0] - first for forks in trunks.values())
    steps_each += look_steps * sum(len(each) * count for each, count in zip(anchors, looks, strict=True))
    sample = sample_of(scenario, device_steps, steps_each)
    change_w = [
        np.zeros((len(each), n * look_steps), np.int64) for each, n in zip(anchors, looks, strict=True)
    ]
    busy = [np.zeros((len(each), n), np.int64) for each, n in zip(anchors, looks, strict=True)]
    switches, baseline_w = np.zeros(len(trials), np.int64), np.zeros(last - first, np.int64)
    looked_at, lock = [0], threading.Lock()

    def try_all(span: Span) -> None:
        shard = Shard(sample, span, on_work=workers.did)
        # Looking is slow, so only each group's first devices are looked at, in proportion to its size.
        seen = min(span.count, -(-_LOOKED_AT_DEVICES * shard.group.devices // sample.devices))
        seen *= span.first == 0
        shard.advance_to(first, NO_BROADCASTS)
        quiet_w, quiet_switches = shard.fork().advance(last - first, NO_BROADCASTS)
        for before, forks in trunks.items():
            trunk, earlier = shard.fork(), [before] if before else []
            for at, number, anchor in sorted(forks):
                trunk.advance_to(at, broadcast_table(earlier))
                command = trials[number].command.model_copy(update={"at_s": at * step_s})
                table, pieces, counts = broadcast_table([*earlier, command]), [], []
                fork = trunk.fork(loses_nothing=bool(before) and command.protocol == "cancel")
                for steps in [look_steps] * looks[number] if seen else [look_steps * looks[number]]:
                    pieces.append(fork.advance(steps, table))
                    counts.append(seen and np.count_nonzero(fork.state(state.PHASE)[:seen] != protocols.IDLE))
                power_w, switched = (np.concatenate(column) for column in zip(*pieces, strict=True))
                same = slice(at - first, at - first + len(power_w))
                with lock:
                    change_w[number][anchor] += power_w - quiet_w[same]
                    switches[number] += switched.sum() - quiet_switches[same].sum()
                    busy[number][anchor] += counts
        with lock:
            looked_at[0] += seen
            baseline_w[:] += quiet_w

    workers.expect(sample.devices * steps_each)
    shard_devices = min(SHARD_DEVICES, -(-sample.devices // (2 * workers.threads)))
    workers.start_each(
        try_all, split([group.devices for group in sample.groups], max(shard_devices, _LOOKED_AT_DEVICES))
    )
    workers.finish()
    return [
        Response(
            anchors[number] * step_s,
            change_w[number].astype(np.float64) * (scenario.devices / sample.devices / 1000),
            busy[number] / looked_at[0],
            change_w[number].reshape(len(anchors[number]), -1, look_steps).mean(axis=2)
            / (baseline_w.mean() + 1),
            float(switches[number] / sample.devices / len(anchors[number])),
        )
        for number in range(len(trials))
    ]
