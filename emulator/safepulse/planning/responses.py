"""What one command does to a scenario's fleet, measured by running it.

Cohorts are independent and alike, so a command to a share of the fleet gives that share of its response,
and the responses of separate cohorts add.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.fleet.shard import Shard, Span, split
from safepulse.fleet.totals import start_totals
from safepulse.fleet.workers import Workers
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device import protocols, state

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


@dataclass(frozen=True)
class Response:
    """For a command to the whole fleet."""

    anchors_s: NDArray[np.int64]  # the times at which it was tried
    change_kw: Floats  # [anchor, step after the command]
    busy_share: Floats  # [look], at the worst anchor
    relative_change: Floats  # [anchor, look]: the mean up to that look, over the baseline
    extra_switches: float  # per device

    def weights(self, at_s: float) -> Floats:
        """Of each anchor, for a command at this time."""
        return np.array([np.interp(at_s, self.anchors_s, unit) for unit in np.eye(len(self.anchors_s))])

    def recovered_after_s(self, from_s: int = 0, until_s: int | None = None) -> int:
        """How long the cohort takes to recover from a protocol that began `from_s` after the command."""
        looks = slice(from_s // _LOOK_EVERY_S, until_s and until_s // _LOOK_EVERY_S)
        change = self.relative_change[:, looks]
        unsettled = np.abs(change - change[:, -6:].mean(axis=1, keepdims=True)).max(axis=0) > _SETTLED_WITHIN
        late = np.flatnonzero(unsettled | (self.busy_share[looks] > 1 - _RECOVERED_SHARE))
        return _LOOK_EVERY_S * (int(late[-1]) + 2 if len(late) else 1)


def anchor_times_s(scenario: Scenario, first_s: int, last_s: int, most: int) -> list[int]:
    """A steady fleet answers alike at any time. Another is tried about every 90 minutes."""
    if scenario.is_steady:
        return [0]
    times_s = np.linspace(first_s, last_s, min(most, 2 + (last_s - first_s) // 5400))
    return sorted({int(time_s) // scenario.step_s * scenario.step_s for time_s in times_s})


def sample_of(scenario: Scenario, device_steps: float, steps_each: int) -> Scenario:
    """The scenario with as many devices as that much work allows: more than its own, if it is small.

    Work is counted in steps of 2 s, so a longer step gives the same sample sooner.
    """
    devices = device_steps / (steps_each * max(1, scenario.step_s / 2))
    return scenario.replace(devices=int(np.clip(devices, _LEAST_DEVICES, _MOST_DEVICES)))


def measure_baseline_kw(scenario: Scenario, workers: Workers) -> float:
    """The mean over the scenario: what a percentage is a percentage of."""
    sample = sample_of(scenario, 1e9, scenario.steps)
    totals = start_totals(
        sample, [group.devices for group in sample.groups], NO_BROADCASTS, "compiled", workers
    )
    workers.finish()
    return float(totals.power_w.sum(axis=0).mean() * scenario.devices / sample.devices / 1000)


def try_commands(
    scenario: Scenario, commands: Sequence[Command], until_s: int, device_steps: float, workers: Workers
) -> tuple[Floats, float]:
    """On a sample: the fleet's change of power in each step, and its extra switches per device."""
    sample = sample_of(scenario, device_steps, 2 * until_s // scenario.step_s)
    sample = sample.model_copy(update={"duration_s": until_s})
    counts = [group.devices for group in sample.groups]
    tried, quiet = (
        start_totals(sample, counts, table, "compiled", workers)
        for table in (broadcast_table(commands), NO_BROADCASTS)
    )
    workers.finish()
    change_kw = (tried.power_w - quiet.power_w).sum(axis=0) * (scenario.devices / sample.devices / 1000)
    return change_kw, float((tried.switches - quiet.switches).sum() / sample.devices)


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
    steps_each = anchors_s[-1] // step_s + len(anchors_s) * (sum(looks) + max(looks)) * look_steps
    sample = sample_of(scenario, device_steps, steps_each)
    change_w = [np.zeros((len(anchors_s), count * look_steps), np.int64) for count in looks]
    busy = [np.zeros((len(anchors_s), count), np.int64) for count in looks]
    switches, baseline_w = np.zeros(len(trials), np.int64), np.ones((len(anchors_s), 1))
    looked_at, lock = [0], threading.Lock()

    def try_all(span: Span) -> None:
        shard = Shard(sample, span, on_work=workers.did)
        # Looking is slow, so only each group's first devices are looked at, in proportion to its size.
        seen = min(span.count, -(-_LOOKED_AT_DEVICES * shard.group.devices // sample.devices)) * (
            span.first == 0
        )
        for anchor, at_s in enumerate(anchors_s):
            shard.advance_to(at_s // step_s, NO_BROADCASTS)
            quiet_w, quiet_switches = shard.fork().advance(max(looks) * look_steps, NO_BROADCASTS)
            with lock:
                baseline_w[anchor] += int(quiet_w.mean())
            for number, trial in enumerate(trials):
                table = broadcast_table([trial.command.model_copy(update={"at_s": at_s})])
                fork, pieces, counts = shard.fork(), [], []
                for steps in [look_steps] * looks[number] if seen else [look_steps * looks[number]]:
                    pieces.append(fork.advance(steps, table))
                    counts.append(
                        np.count_nonzero(fork.state(state.PHASE)[:seen] != protocols.IDLE) if seen else 0
                    )
                power_w, switched = (np.concatenate(column) for column in zip(*pieces, strict=True))
                with lock:
                    change_w[number][anchor] += power_w - quiet_w[: len(power_w)]
                    switches[number] += switched.sum() - quiet_switches[: len(power_w)].sum()
                    busy[number][anchor] += counts
        with lock:
            looked_at[0] += seen

    workers.expect(sample.devices * steps_each)
    workers.start_each(try_all, split([group.devices for group in sample.groups]))
    workers.finish()
    return [
        Response(
            np.array(anchors_s),
            change_w[number].astype(np.float64) * (scenario.devices / sample.devices / 1000),
            busy[number].max(axis=0) / looked_at[0],
            change_w[number].reshape(len(anchors_s), -1, look_steps).mean(axis=2) / baseline_w,
            float(switches[number] / sample.devices / len(anchors_s)),
        )
        for number in range(len(trials))
    ]
