"""A fleet's power. Shards are made, run and dropped one by one, so memory does not grow with its size."""

import threading
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.engines import EngineName
from safepulse.fleet.layout import OUTCOME_NAMES
from safepulse.fleet.shard import SHARD_DEVICES, Shard, Span, split
from safepulse.fleet.workers import Workers
from safepulse.scenario.model import Scenario

_ADDING = threading.Lock()
_TASK_DEVICE_STEPS = 4 * 10**9  # a second or two: long beside Dask's overhead, short to lose
_LEAST_TASKS = 256


class Totals:
    """Sums of integers, so the order in which shards add to them makes no difference."""

    def __init__(self, scenario: Scenario, broadcasts: int) -> None:
        groups = len(scenario.groups)
        self.power_w = np.zeros((groups, scenario.steps), np.int64)
        self.rated_w = np.zeros(groups, np.int64)
        self.switches = np.zeros(groups, np.int64)
        self.outcomes = np.zeros((broadcasts, len(OUTCOME_NAMES)), np.int64)


def _add_span(
    totals: Totals,
    scenario: Scenario,
    span: Span,
    broadcasts: NDArray[np.int32],
    engine: EngineName,
    on_work: Callable[[int], None] = lambda device_steps: None,
) -> None:
    shard = Shard(scenario, span, engine, on_work)
    while (first := shard.step) < scenario.steps:
        power_w, switches = shard.advance(min(shard.steps_per_call, scenario.steps - first), broadcasts)
        with _ADDING:
            totals.power_w[span.group_index, first : shard.step] += power_w
            totals.switches[span.group_index] += switches.sum()
    with _ADDING:
        totals.rated_w[span.group_index] += shard.rated_w
        totals.outcomes += shard.outcomes


def _total_of(scenario: Scenario, broadcasts: NDArray[np.int32], engine: EngineName, span: Span) -> Totals:
    """A cluster's task: a span of any size, one shard at a time."""
    totals = Totals(scenario, len(broadcasts))
    for piece in split([span.count]):
        _add_span(
            totals,
            scenario,
            Span(span.group_index, span.first + piece.first, piece.count),
            broadcasts,
            engine,
        )
    return totals


def start_totals(
    scenario: Scenario,
    device_counts: Sequence[int],
    broadcasts: NDArray[np.int32],
    engine: EngineName,
    workers: Workers,
) -> Totals:
    """Run the first `device_counts` of each group. The totals are complete after `workers.finish()`."""
    totals, devices = Totals(scenario, len(broadcasts)), sum(device_counts)
    workers.expect(devices * scenario.steps)

    def add(span: Span, part: Totals) -> None:
        for name, values in vars(totals).items():
            values += getattr(part, name)
        workers.did(span.count * scenario.steps)

    if workers.cluster:
        task = partial(_total_of, scenario.model_copy(update={"commands": ()}), broadcasts, engine)
        task_devices = max(SHARD_DEVICES, min(_TASK_DEVICE_STEPS // scenario.steps, devices // _LEAST_TASKS))
        workers.start_remote(task, split(device_counts, task_devices), add)
    else:
        spans = split(device_counts, max(2048, min(SHARD_DEVICES, -(-devices // workers.threads))))
        workers.start_each(
            lambda span: _add_span(totals, scenario, span, broadcasts, engine, workers.did), spans
        )
    return totals
