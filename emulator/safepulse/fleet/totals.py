"""A fleet's power. Shards are made, run and dropped one by one, so memory does not grow with its size."""

import threading
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.engines import EngineName
from safepulse.fleet.layout import OUTCOME_NAMES, SENT_S
from safepulse.fleet.shard import SHARD_DEVICES, Shard, Span, split
from safepulse.fleet.workers import Workers
from safepulse.scenario.model import Scenario
from safepulse_device import command as cmd
from safepulse_device import state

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
        self.overrides = np.zeros(groups, np.int64)
        self.outcomes = np.zeros((broadcasts, len(OUTCOME_NAMES)), np.int64)


def _run(shard: Shard, until_step: int, broadcasts: NDArray[np.int32], *runs: Totals) -> None:
    """A stretch of time that counts towards each of `runs`."""
    group_index = shard.span.group_index
    while (first := shard.step) < until_step:
        power_w, switches = shard.advance(min(shard.steps_per_call, until_step - first), broadcasts)
        shard.on_work((len(runs) - 1) * len(power_w) * shard.span.count)
        with _ADDING:
            for totals in runs:
                totals.power_w[group_index, first : shard.step] += power_w
                totals.switches[group_index] += switches.sum()
    with _ADDING:
        runs[0].outcomes[: len(shard.outcomes)] += shard.outcomes
        runs[0].overrides[group_index] += shard.overrides


def _is_addressed(shard: Shard, broadcasts: NDArray[np.int32]) -> NDArray[np.bool_]:
    begun, ended = (
        np.bincount(broadcasts[:, end], minlength=cmd.POSITIONS + 1)
        for end in (cmd.COHORT_LOW, cmd.COHORT_HIGH)
    )
    is_addressed: NDArray[np.bool_] = np.cumsum(begun - ended)[shard.state(state.POSITION)] > 0
    return is_addressed


def _add_span(
    runs: Sequence[Totals],
    scenario: Scenario,
    span: Span,
    broadcasts: NDArray[np.int32],
    engine: EngineName,
    on_work: Callable[[int], None] = lambda device_steps: None,
) -> None:
    """`runs` is the fleet with the broadcasts, and may then have the same fleet left alone.

    What the two have in common is run once: the time before the first frame, and homes that none addresses.
    """
    shard = Shard(scenario, span, engine, on_work)
    with _ADDING:
        for totals in runs:
            totals.rated_w[span.group_index] += shard.rated_w
    if len(runs) > 1:
        first_s = int(broadcasts[:, SENT_S].min(initial=scenario.duration_s))
        _run(shard, first_s // scenario.step_s, NO_BROADCASTS, *runs)
        shard, others = shard.divide(_is_addressed(shard, broadcasts))
        _run(others, scenario.steps, NO_BROADCASTS, *runs)
        _run(shard.fork(), scenario.steps, NO_BROADCASTS, runs[1])
    _run(shard, scenario.steps, broadcasts, runs[0])


def _no_totals(scenario: Scenario, broadcasts: NDArray[np.int32], with_quiet: bool) -> list[Totals]:
    return [Totals(scenario, count) for count in (len(broadcasts), 0)[: 1 + with_quiet]]


def _totals_of(
    scenario: Scenario, broadcasts: NDArray[np.int32], engine: EngineName, with_quiet: bool, span: Span
) -> list[Totals]:
    """A cluster's task: a span of any size, one shard at a time."""
    runs = _no_totals(scenario, broadcasts, with_quiet)
    for piece in split([span.count]):
        whole_piece = Span(span.group_index, span.first + piece.first, piece.count)
        _add_span(runs, scenario, whole_piece, broadcasts, engine)
    return runs


def start_totals(
    scenario: Scenario,
    device_counts: Sequence[int],
    broadcasts: NDArray[np.int32],
    engine: EngineName,
    workers: Workers,
) -> Totals:
    """Run the first `device_counts` of each group. The totals are complete after `workers.finish()`."""
    return start_runs(scenario, device_counts, broadcasts, engine, workers, with_quiet=False)[0]


def start_runs(
    scenario: Scenario,
    device_counts: Sequence[int],
    broadcasts: NDArray[np.int32],
    engine: EngineName,
    workers: Workers,
    with_quiet: bool,
) -> list[Totals]:
    """As `start_totals`. `with_quiet` adds the totals of the same devices with no broadcasts."""
    runs, devices = _no_totals(scenario, broadcasts, with_quiet), sum(device_counts)
    workers.expect(len(runs) * devices * scenario.steps)

    def add(span: Span, parts: list[Totals]) -> None:
        for totals, part in zip(runs, parts, strict=True):
            for name, values in vars(totals).items():
                values += getattr(part, name)
        workers.did(len(runs) * span.count * scenario.steps)

    if workers.cluster:
        task = partial(
            _totals_of, scenario.model_copy(update={"commands": ()}), broadcasts, engine, with_quiet
        )
        task_devices = max(SHARD_DEVICES, min(_TASK_DEVICE_STEPS // scenario.steps, devices // _LEAST_TASKS))
        workers.start_remote(task, split(device_counts, task_devices), add)
    else:
        spans = split(device_counts, max(2048, min(SHARD_DEVICES, -(-devices // workers.threads))))
        workers.start_each(
            lambda span: _add_span(runs, scenario, span, broadcasts, engine, workers.did), spans
        )
    return runs
