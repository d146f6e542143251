"""Temperatures, watched in a sample of the fleet. The sample's houses and noise are the fleet's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.engines import EngineName
from safepulse.fleet.shard import Shard, Span
from safepulse.fleet.workers import Workers
from safepulse.scenario.command import MICRO
from safepulse.scenario.group import Group
from safepulse.scenario.model import Scenario
from safepulse_device import state

SAMPLE_DEVICES = 10_000
_BINS = 120
_MOST_LOOKS = 3000
_TRACED_DEVICES = 32


@dataclass(frozen=True)
class Temperatures:
    """One row a look. Distances are from each owner's own set point and band."""

    time_s: NDArray[np.int64]
    share_outside: NDArray[np.float64]
    mean_outside_c: NDArray[np.float64]
    worst_outside_c: NDArray[np.float64]
    bin_edges_c: NDArray[np.float64]
    counts: NDArray[np.int32]  # [look, relay, bin]


@dataclass(frozen=True)
class Traces:
    """A few houses of the first group: [look, house]."""

    time_s: NDArray[np.int64]
    temp_c: NDArray[np.float64]
    relay: NDArray[np.int32]
    low_edge_c: NDArray[np.float64]
    high_edge_c: NDArray[np.float64]
    position: NDArray[np.int32]  # [house]


def bin_edges_c(group: Group) -> NDArray[np.float64]:
    reach_c = group.deadband_c + min(group.comfort_c, 2 * group.deadband_c)
    return np.linspace(-reach_c, reach_c, _BINS + 1)


def offsets_c(shard: Shard) -> NDArray[np.float64]:
    return shard.temperature_c() - shard.state(state.SETPOINT_UC) / MICRO


def count_by_relay(shard: Shard, offset_c: NDArray[Any], edges_c: NDArray[np.float64]) -> NDArray[np.intp]:
    """[relay, bin]. The outer bins also hold whatever lies beyond them."""
    places = (offset_c - float(edges_c[0])) / float(edges_c[1] - edges_c[0])
    bins = places.clip(0, _BINS - 1, out=places).astype(np.intp)
    return np.bincount(bins + _BINS * shard.state(state.RELAY), minlength=2 * _BINS).reshape(2, _BINS)


def watch_temperatures(
    scenario: Scenario,
    span: Span,
    broadcasts: NDArray[np.int32],
    engine: EngineName,
    workers: Workers,
    is_shown: bool,
) -> Temperatures:
    """Look once a minute, or less often in a run of more than two days. Counts are only for showing."""
    shard = Shard(scenario, span, engine, workers.did)
    stride = max(1, 60 // scenario.step_s, scenario.steps // _MOST_LOOKS)
    steps = np.arange(0, scenario.steps, stride)
    edges_c = bin_edges_c(shard.group)
    half_band_c = (shard.state(state.HALF_BAND_UC) / MICRO).astype(np.float32)
    own_setpoint_c = (shard.state(state.SETPOINT_UC) / MICRO - shard.group.setpoint_c).astype(np.float32)
    outside = np.empty((3, len(steps)))
    counts = np.zeros((len(steps), 2, _BINS), np.int32)
    for look, step in enumerate(steps):
        shard.advance_to(int(step), broadcasts)
        offset_c = shard.column("temp_c") - own_setpoint_c
        outside_c = np.maximum(np.abs(offset_c) - half_band_c, 0)
        outside[:, look] = np.count_nonzero(outside_c > 0) / span.count, outside_c.mean(), outside_c.max()
        if is_shown:
            counts[look] = count_by_relay(shard, offset_c, edges_c)
    return Temperatures(steps * scenario.step_s, outside[0], outside[1], outside[2], edges_c, counts)


def trace_houses(
    scenario: Scenario, broadcasts: NDArray[np.int32], from_s: int, until_s: int, workers: Workers
) -> Traces:
    shard = Shard(scenario, Span(0, 0, min(_TRACED_DEVICES, scenario.groups[0].devices)), on_work=workers.did)
    first, last = from_s // scenario.step_s, until_s // scenario.step_s
    steps = np.arange(first, last, max(1, (last - first) // 600))
    rows = []
    for step in steps:
        shard.advance_to(int(step), broadcasts)
        setpoint_uc, half_uc = shard.state(state.SETPOINT_UC), shard.state(state.HALF_BAND_UC)
        low_c = (setpoint_uc - half_uc + shard.state(state.LOW_SHIFT_UC)) / MICRO
        high_c = (setpoint_uc + half_uc + shard.state(state.HIGH_SHIFT_UC)) / MICRO
        rows.append((shard.temperature_c(), shard.state(state.RELAY).copy(), low_c, high_c))
    temp_c, relay, low_c, high_c = (np.array(column) for column in zip(*rows, strict=True))
    return Traces(steps * scenario.step_s, temp_c, relay, low_c, high_c, shard.state(state.POSITION))
