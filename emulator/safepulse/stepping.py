"""A whole fleet held in memory, advanced a little at a time."""

from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from safepulse.fleet import layout, watch
from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.fleet.shard import SHARD_DEVICES, Shard, Span, split
from safepulse.fleet.workers import Workers
from safepulse.results.metrics import Floats
from safepulse.running import name_outcomes, steady_baseline_kw
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device import controller, state
from safepulse_device.command import SP3
from safepulse_device.errors import InputError

_MOST_SHARD_DEVICES = 2**17
_ASKED_IF_BUSY = 1000  # devices of each group


class SteppedFleet:
    def __init__(self, scenario: Scenario, workers: Workers, with_baseline: bool = True) -> None:
        has_twins = with_baseline and not scenario.is_steady
        copies = 1 + has_twins
        needed_bytes = scenario.devices * copies * layout.block_dtype(1).itemsize
        if needed_bytes > (free_bytes := psutil.virtual_memory().available) * 0.8:
            raise InputError(
                f"a fleet of {scenario.devices:,} needs {needed_bytes / 1e9:.1f} GB of memory, and "
                f"{free_bytes / 1e9:.1f} GB is free; use fewer devices, or `run`, which needs little"
            )
        self.scenario, self._workers = scenario, workers
        self.commands: list[Command] = []
        self._broadcasts = NO_BROADCASTS
        # Few large shards, as each call costs the same however little time it covers
        spans = split(
            [group.devices for group in scenario.groups],
            max(SHARD_DEVICES, min(scenario.devices // (2 * workers.threads) + 1, _MOST_SHARD_DEVICES)),
        )
        self._shards = workers.map(self._settled, spans)
        # Where the baseline moves, a twin with the same noise goes along uncommanded.
        self._twins = [shard.fork() for shard in self._shards if has_twins]
        self._level_kw = (
            steady_baseline_kw(scenario, workers) if with_baseline and scenario.is_steady else 0.0
        )

    def _settled(self, span: Span) -> Shard:
        return Shard(self.scenario, span, on_work=self._workers.did)

    @property
    def step(self) -> int:
        return self._shards[0].step

    @property
    def now_s(self) -> int:
        return self.step * self.scenario.step_s

    def send(self, command: Command) -> int:
        """Returns its number. Call this in the order of sending, at the first step from `command.sent_s`."""
        row = broadcast_table([command])
        row[0, layout.NUMBER] = number = len(self.commands)
        self.commands.append(command)
        self._broadcasts = np.concatenate([self._broadcasts, row])
        return number

    def advance(self, steps: int) -> tuple[NDArray[np.int64], Floats]:
        """Each group's watts, and the baseline's kilowatts, in each step."""
        jobs = [(shard, self._broadcasts) for shard in self._shards] + [
            (t, NO_BROADCASTS) for t in self._twins
        ]
        parts_w = self._workers.map(lambda job: job[0].advance(steps, job[1])[0], jobs)
        power_w = np.zeros((len(self.scenario.groups), steps), np.int64)
        for shard, part_w in zip(self._shards, parts_w, strict=False):
            power_w[shard.span.group_index] += part_w
        twins_w = parts_w[len(self._shards) :]
        return power_w, np.sum(twins_w, axis=0) / 1000 if twins_w else np.full(steps, self._level_kw)

    def outcomes(self, number: int) -> dict[str, int]:
        rows = [shard.outcomes[number] for shard in self._shards if number < len(shard.outcomes)]
        return name_outcomes(np.sum(rows, axis=0)) if rows else {}

    def rested_share(self) -> float:
        """Of a sample: those that have power and would take a command."""
        shares = []
        for shard in (shard for shard in self._shards if shard.span.first == 0):
            rows = np.column_stack([shard.state(field)[:_ASKED_IF_BUSY] for field in range(state.FIELDS)])
            is_ready = [
                controller.readiness(row, self.now_s, SP3) == controller.OBEYED for row in rows.tolist()
            ]
            shares.append(np.mean(shard.has_power()[:_ASKED_IF_BUSY] & is_ready))
        return float(np.average(shares, weights=[group.devices for group in self.scenario.groups]))

    def distribution(self) -> dict[str, Any]:
        """Of a sample of the first group, as percentages."""
        shard = self._shards[0]
        edges_c = watch.bin_edges_c(shard.group)
        off, on = (
            100 * watch.count_by_relay(shard, watch.offsets_c(shard), edges_c) / shard.span.count
        ).round(2)
        middles_c = ((edges_c[1:] + edges_c[:-1]) / 2).round(3)
        return {
            "c": middles_c.tolist(),
            "off": off.tolist(),
            "on": on.tolist(),
            "band_c": shard.group.deadband_c,
        }
