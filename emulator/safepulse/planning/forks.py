"""Runs single commands on copies of a sample. A copy branches off at its command, so they share the past."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.fleet.layout import Table
from safepulse.fleet.shard import Shard, Span
from safepulse.fleet.workers import Workers
from safepulse.planning.cache import Cache
from safepulse.planning.sample import spans_by_half, weights
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device import protocols, state

LOOK_EVERY_S = 300
_LOOKED_AT_DEVICES = 4096
_SHARD_DEVICES = 4096  # a copy then fits in a core's own cache
_FEW_BUSY = 0.005  # from here on nobody waits for the rest
_LOOKS_FOR_LATE_FRAMES = 6
Whole = NDArray[np.int64]


@dataclass(frozen=True)
class Fork:
    command: Command
    before: Command | None  # sent earlier. A cancel then stands for its hold's end


@dataclass(frozen=True)
class Measured:
    """For the whole fleet, against the same homes with no commands at all."""

    rows: Floats  # one a look: the three figures below, then the change in each step, by half of the sample

    @property
    def busy_share(self) -> Floats:
        return self.rows[:, 0]

    @property
    def extra_switches(self) -> Floats:
        return self.rows[:, 1]

    @property
    def baseline_kw(self) -> Floats:
        return self.rows[:, 2]

    @property
    def halves_kw(self) -> Floats:
        return np.array([half.ravel() for half in np.split(self.rows[:, 3:], 2, axis=1)])


def look_steps(step_s: int) -> int:
    return -(-LOOK_EVERY_S // step_s)


def _span_steps(forks: Sequence[tuple[Fork, int]], step_s: int) -> tuple[int, int]:
    first_s = min((fork.before or fork.command).at_s for fork, _ in forks)
    return first_s // step_s, max(f.command.at_s // step_s + looks * look_steps(step_s) for f, looks in forks)


def steps_to_run(forks: Sequence[tuple[Fork, int]], step_s: int) -> int:
    """By each device: left alone, up to each fork, and in the forks."""
    first, last = _span_steps(forks, step_s)
    ends_s = {fork.before: fork.command.at_s for fork, _ in sorted(forks, key=lambda f: f[0].command.at_s)}
    trunks = sum(end_s // step_s - first for end_s in ends_s.values())
    return last + trunks + look_steps(step_s) * sum(looks for _, looks in forks)


def run_forks(
    scenario: Scenario,
    sample: Scenario,
    forks: Sequence[Sequence[tuple[Fork, int]]],
    workers: Workers,
    *,
    is_cached: bool = True,
    counts_busy: bool = True,
) -> list[list[Measured]]:
    """Each for so many looks. None depends on the others or on its length, so the cache may hold any."""
    wanted = dict(sorted(chain(*forks), key=lambda each: each[1]))  # the longest of each
    width, rows = 3 + 2 * look_steps(scenario.step_s), {}
    cache, how = Cache(scenario, is_cached), (tuple(group.devices for group in sample.groups), counts_busy)
    for fork, looks in wanted.items():
        if (kept := cache.get((fork, how))) is not None and len(kept) >= looks * width:
            rows[fork] = kept.reshape(-1, width)
    if missing := {fork: looks for fork, looks in wanted.items() if fork not in rows}:
        rows |= _run(scenario, sample, missing, counts_busy, workers)
        cache.put({(fork, how): rows[fork] for fork in missing})
    return [[Measured(rows[fork][:looks]) for fork, looks in own] for own in forks]


def _run(
    scenario: Scenario, sample: Scenario, forks: Mapping[Fork, int], counts_busy: bool, workers: Workers
) -> dict[Fork, Floats]:
    step_s, each = scenario.step_s, look_steps(scenario.step_s)
    first, last = _span_steps(list(forks.items()), step_s)
    trunks: dict[Command | None, list[tuple[Fork, Table]]] = {}
    for fork in sorted(forks, key=lambda fork: fork.command.at_s):
        table = broadcast_table([fork.before, fork.command] if fork.before else [fork.command])
        trunks.setdefault(fork.before, []).append((fork, table))
    # Whole numbers, group by group, so that the order in which shards finish makes no difference.
    sums = {fork: np.zeros((len(sample.groups), n, 3 + 2 * each), np.int64) for fork, n in forks.items()}
    looked_at, lock = np.zeros(len(sample.groups)), threading.Lock()

    def run_all(part: tuple[int, Span]) -> None:
        half, span = part
        shard = Shard(sample, span, on_work=workers.did)
        # Looking is slow, so only each group's first devices are looked at, in proportion to its size.
        seen = min(span.count, -(-_LOOKED_AT_DEVICES * shard.group.devices // sample.devices))
        seen *= counts_busy and span.first == 0
        shard.advance_to(first, NO_BROADCASTS)
        quiet = np.array(shard.fork().advance(last - first, NO_BROADCASTS))
        for before, branches in trunks.items():
            trunk, earlier = shard.fork(), broadcast_table([before] if before else [])
            for fork, table in branches:
                trunk.advance_to(at := fork.command.at_s // step_s, earlier)
                twin = trunk.fork(loses_nothing=bool(before) and fork.command.protocol == "cancel")
                commanded, busy = _watch(twin, table, forks[fork], each, seen)
                alone = quiet[:, at - first : twin.step - first].reshape(2, -1, each)
                change_w, switches = commanded.reshape(2, -1, each) - alone
                with lock:
                    own = sums[fork][span.group_index]
                    own[:, :3] += np.column_stack([busy, switches.sum(axis=1), alone[0].sum(axis=1)])
                    own[:, 3 + half * each :][:, :each] += change_w
        with lock:
            looked_at[span.group_index] += seen

    workers.expect(sample.devices * steps_to_run(list(forks.items()), step_s))
    workers.start_each(run_all, spans_by_half(sample, _SHARD_DEVICES))
    workers.finish()
    homes, sizes = weights(scenario, sample), np.array([group.devices for group in scenario.groups])
    figures = [sizes / sizes.sum() / looked_at.clip(1), homes / sizes.sum(), homes / 1000 / each]
    scales = np.column_stack([*figures, *[homes / 1000] * (2 * each)])[:, None]
    return {fork: (own * scales).sum(axis=0) for fork, own in sums.items()}


def _watch(shard: Shard, table: Table, looks: int, each: int, seen: int) -> tuple[Whole, Whole]:
    """The watts and the switches in each step, and how many of the first devices are busy at each look."""
    pieces, busy = [], np.zeros(looks, np.int64)
    for look in range(looks if seen else 0):
        pieces.append(shard.advance(each, table))
        busy[look] = np.count_nonzero(shard.state(state.PHASE)[:seen] != protocols.IDLE)
        if look >= _LOOKS_FOR_LATE_FRAMES and busy[look] <= _FEW_BUSY * seen:
            break
    if len(pieces) < looks:
        pieces.append(shard.advance((looks - len(pieces)) * each, table))
    return np.array([np.concatenate(column) for column in zip(*pieces, strict=True)]), busy
