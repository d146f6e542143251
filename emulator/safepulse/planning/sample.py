"""Part of a fleet, which stands for all of it while plans are tried."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.fleet.layout import SENT_S
from safepulse.fleet.noise import SHARERS
from safepulse.fleet.shard import Shard, Span, split
from safepulse.fleet.workers import Workers
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device import state
from safepulse_device.command import COHORT_HIGH, COHORT_LOW, POSITIONS

_LEAST_DEVICES, _MOST_DEVICES = 10_000, 1_000_000
_SHARD_DEVICES = 4096


def left_alone(scenario: Scenario, devices: int) -> Scenario:
    return scenario.model_copy(update={"commands": (), "goal": None}).with_devices(devices)


def sample_of(scenario: Scenario, device_steps: float, steps_each: int) -> Scenario:
    """The scenario with as many devices as that much work allows: more than its own, if it is small.

    Work is counted in steps of 2 s, so a longer step gives the same sample sooner.
    """
    devices = device_steps / (steps_each * max(1, scenario.step_s / 2))
    return left_alone(scenario, int(np.clip(devices, _LEAST_DEVICES, _MOST_DEVICES)))


def in_halves(sample: Scenario) -> Scenario:
    """With a few more devices, so that each group has two equal halves."""
    counts = [group.devices + -group.devices % (2 * SHARERS) for group in sample.groups]
    groups = (group.model_copy(update={"devices": n}) for group, n in zip(sample.groups, counts, strict=True))
    return sample.model_copy(update={"groups": tuple(groups)})


def spans_by_half(sample: Scenario, most_devices: int) -> Iterator[tuple[int, Span]]:
    """Each with the half of its group that it lies in. They do not depend on the number of threads."""
    for index, group in enumerate(sample.groups):
        middle = min(-(-group.devices // (2 * SHARERS)) * SHARERS, group.devices)
        size = -(-middle // -(-middle // most_devices))
        for spans in zip_longest(split([middle], size), split([group.devices - middle], size)):
            for half, span in enumerate(spans):
                if span:
                    yield half, Span(index, half * middle + span.first, span.count)


def weights(scenario: Scenario, sample: Scenario) -> Floats:
    """For each group: how many homes a device of the sample stands for."""
    pairs = zip(scenario.groups, sample.groups, strict=True)
    return np.array([whole.devices / part.devices for whole, part in pairs])


@dataclass(frozen=True)
class _Part:
    half: int
    shard: Shard
    homes: float  # that each of its devices stands for
    alone_w: NDArray[np.int64]  # in each step
    switches_alone: NDArray[np.int64]


class Sample:
    """Kept as it is at `from_s`, so that commands can be tried on it again and again.

    Its homes are dealt out evenly over the positions, so a cohort's share of them is exact. Those that no
    command addresses are not run again. It begins to settle at once, while its maker does other work.
    """

    def __init__(
        self, scenario: Scenario, device_steps: float, from_s: int, until_s: int, workers: Workers
    ) -> None:
        self._step_s, self._workers, self._fleet_devices = scenario.step_s, workers, scenario.devices
        self._first, self._last = first, last = from_s // scenario.step_s, -(-until_s // scenario.step_s)
        self._fleet = fleet = in_halves(sample_of(scenario, device_steps, last - first))
        self.devices, homes = fleet.devices, weights(scenario, fleet)

        def settled(piece: tuple[int, Span]) -> _Part:
            half, span = piece
            shard = Shard(fleet, span, on_work=workers.did)
            shard.advance_to(first, NO_BROADCASTS)
            power_w, switches = shard.fork().advance(last - first, NO_BROADCASTS)
            return _Part(half, shard, homes[span.group_index], power_w, switches.copy())

        self._settled = workers.start_beside(settled, spans_by_half(fleet, _SHARD_DEVICES))

    @cached_property
    def _parts(self) -> list[_Part]:
        return self._settled()

    @cached_property
    def baseline_kw(self) -> Floats:
        """In each step from time 0."""
        power_w = np.sum([part.alone_w * part.homes for part in self._parts], axis=0)
        return np.pad(power_w / 1000, (self._first, 0), "edge")

    @property
    def switches_per_hour(self) -> float:
        """Of the mean device, left alone."""
        switches = sum(float(part.switches_alone.sum()) * part.homes for part in self._parts)
        return switches / self._fleet_devices * 3600 / self._step_s / (self._last - self._first)

    def try_out(self, commands: Sequence[Command]) -> tuple[Floats, float]:
        """The fleet's change of power in each step from time 0, and its extra switches per device."""
        halves_kw, extra_switches = self.try_by_half(commands)
        return halves_kw.sum(axis=0), extra_switches

    def try_by_half(self, commands: Sequence[Command], until_s: int | None = None) -> tuple[Floats, float]:
        """As `try_out`, with a row for each half of the sample. From `until_s` on, nothing is changed."""
        table, is_addressed = broadcast_table(commands), np.zeros(POSITIONS, bool)
        last = min(self._last, -(-(until_s or self._last * self._step_s) // self._step_s))
        for row in table[table[:, SENT_S] < last * self._step_s]:
            is_addressed[row[COHORT_LOW] : row[COHORT_HIGH]] = True
        queue, steps = np.argsort(~is_addressed, kind="stable"), last - self._first

        def change(part: _Part) -> tuple[NDArray[np.int64] | int, int]:
            positions = queue[self._places(part)]
            if steps <= 0 or not is_addressed[positions[0]]:
                return 0, 0
            twin = part.shard.fork()
            twin.enrol_at(positions)
            power_w, switches = twin.advance(steps, table)
            return power_w - part.alone_w[:steps], int(switches.sum() - part.switches_alone[:steps].sum())

        halves_kw, extra_switches = np.zeros((2, self._last)), 0.0
        for part, found in zip(self._parts, self._workers.map(change, self._parts), strict=True):
            halves_kw[part.half, self._first : last] += found[0] * (part.homes / 1000)
            extra_switches += found[1] * part.homes / self._fleet_devices
        return halves_kw, extra_switches

    def shifted_shares(self, commands: Sequence[Command], times_s: Sequence[int]) -> list[float]:
        """Of the fleet, at each of these rising times: those whose band is away from home."""
        table = broadcast_table(commands)

        def count(part: _Part) -> Iterator[float]:
            twin = part.shard.fork()
            twin.enrol_at(self._places(part))
            for time_s in times_s:
                twin.advance_to(time_s // self._step_s, table)
                shifts_uc = twin.state(state.LOW_SHIFT_UC) | twin.state(state.HIGH_SHIFT_UC)
                yield np.count_nonzero(shifts_uc) * part.homes / self._fleet_devices

        shares: list[float] = np.sum(self._workers.map(lambda p: [*count(p)], self._parts), axis=0).tolist()
        return shares

    def _places(self, part: _Part) -> NDArray[np.int64]:
        """Of its homes in the queue of positions. The two halves take turns, so both get every command."""
        span = part.shard.span
        devices = self._fleet.groups[span.group_index].devices
        turns = 2 * (span.first % (devices // 2) + np.arange(span.count, dtype=np.int64)) + part.half
        return (2 * turns + 1) * POSITIONS // (2 * devices)
