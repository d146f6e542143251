"""A fleet's power. Shards are made, run and dropped one by one, so memory does not grow with its size."""

import threading
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.engines import EngineName
from safepulse.fleet.layout import OUTCOME_NAMES
from safepulse.fleet.shard import SHARD_DEVICES, Shard, Span, split
from safepulse.fleet.workers import Workers
from safepulse.scenario.model import Scenario


class Totals:
    """Sums of integers, so the order in which shards add to them makes no difference."""

    def __init__(self, scenario: Scenario, broadcasts: int) -> None:
        groups = len(scenario.groups)
        self.power_w = np.zeros((groups, scenario.steps), np.int64)
        self.rated_w = np.zeros(groups, np.int64)
        self.switches = np.zeros(groups, np.int64)
        self.outcomes = np.zeros((broadcasts, len(OUTCOME_NAMES)), np.int64)


def start_totals(
    scenario: Scenario,
    device_counts: Sequence[int],
    broadcasts: NDArray[np.int32],
    engine: EngineName,
    workers: Workers,
) -> Totals:
    """Run the first `device_counts` of each group. The totals are complete after `workers.finish()`."""
    totals, lock = Totals(scenario, len(broadcasts)), threading.Lock()

    def run_span(span: Span) -> None:
        shard = Shard(scenario, span, engine, workers.did)
        while (first := shard.step) < scenario.steps:
            power_w, switches = shard.advance(min(shard.steps_per_call, scenario.steps - first), broadcasts)
            with lock:
                totals.power_w[span.group_index, first : shard.step] += power_w
                totals.switches[span.group_index] += switches.sum()
        with lock:
            totals.rated_w[span.group_index] += shard.column("power_w").sum()
            totals.outcomes += shard.outcomes

    devices = sum(device_counts)
    workers.expect(devices * scenario.steps)
    shard_devices = max(2048, min(SHARD_DEVICES, -(-devices // workers.threads)))
    workers.start_each(run_span, split(device_counts, shard_devices))
    return totals
