"""Temperatures, watched in a sample of the fleet. The sample's houses and noise are the fleet's own."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.engines import EngineName
from safepulse.fleet.households import timetable_of
from safepulse.fleet.shard import Shard, Span
from safepulse.fleet.workers import Workers
from safepulse.scenario.command import MICRO
from safepulse.scenario.group import Group
from safepulse.scenario.model import Scenario
from safepulse_device import schedule, state
from safepulse_device.compat import Ints

SAMPLE_DEVICES = 10_000
_BINS = 120
_MOST_LOOKS = 3000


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
class Twins:
    """The same homes and noise twice: first with the commands, then left alone."""

    commanded: Temperatures
    alone: Temperatures
    offsets_c: NDArray[np.float32]  # above the set point: [look, twin, lowest or median or highest]
    past_limit_c: NDArray[np.float32]  # at most, past the comfort limit: [twin, cold or warm side, home]


def bin_edges_c(group: Group) -> NDArray[np.float64]:
    reach_c = group.deadband_c + min(group.comfort_c, 2 * group.deadband_c)
    return np.linspace(-reach_c, reach_c, _BINS + 1)


def offsets_c(shard: Shard) -> NDArray[np.float64]:
    return shard.temperature_c() - shard.state(state.SETPOINT_UC) / MICRO


def _due_c(shard: Shard, table: Ints, now_s: int) -> NDArray[np.float64]:
    """The set point of each home's last change whose time has come."""
    changes, due_uc, blank = shard.state(state.CHANGE), shard.state(state.PLAIN_UC).copy(), state.new_state()
    for change in np.unique(changes).tolist():
        before = (change // schedule.MOST_CHANGES - 1) * schedule.MOST_CHANGES
        while schedule.following(table, before) != change:
            before = schedule.following(table, before)
        has_come = schedule.change_s(blank, table, change) + shard.state(state.CLOCK_S) <= now_s
        goals_uc = (schedule.goal_uc(blank, table, each) for each in (change, before))
        due_uc += np.where(has_come, *goals_uc) * (changes == change)
    return due_uc / MICRO


def _unwanted_c(shard: Shard, table: Ints, now_s: int) -> NDArray[np.float32]:
    """A home that coasts into a setback, or leaves one ahead of time, is where its owner wants it."""
    snuggest_c = shard.state(state.PLAIN_UC) / MICRO + shard.group.mode_sign * shard.group.setback_range_c[0]
    wanted_c = np.array([shard.state(state.SETPOINT_UC) / MICRO, _due_c(shard, table, now_s), snuggest_c])
    temperature_c = shard.temperature_c()
    return np.asarray(temperature_c - temperature_c.clip(wanted_c.min(0), wanted_c.max(0)), np.float32)


def count_by_relay(shard: Shard, offset_c: NDArray[Any], edges_c: NDArray[np.float64]) -> NDArray[np.intp]:
    """[relay, bin]. The outer bins also hold whatever lies beyond them."""
    places = (offset_c - float(edges_c[0])) / float(edges_c[1] - edges_c[0])
    bins = places.clip(0, _BINS - 1, out=places).astype(np.intp)
    return np.bincount(bins + _BINS * shard.column("is_on"), minlength=2 * _BINS).reshape(2, _BINS)


class _Watch:
    """Looks once a minute, or less often in a run of more than two days. Counts are only for showing."""

    def __init__(
        self, scenario: Scenario, shard: Shard, broadcasts: NDArray[np.int32], is_shown: bool
    ) -> None:
        self._shard, self._broadcasts, self._is_shown = shard, broadcasts, is_shown
        self._steps = np.arange(
            0, scenario.steps, max(1, 60 // scenario.step_s, scenario.steps // _MOST_LOOKS)
        )
        self.half_band_c = (shard.state(state.HALF_BAND_UC) / MICRO).astype(np.float32)
        self._timetable = timetable_of(scenario, shard.span.group_index) if shard.group.schedule else None
        looks = len(self._steps)
        self.seen = Temperatures(
            self._steps * scenario.step_s,
            np.empty(looks),
            np.empty(looks),
            np.empty(looks),
            bin_edges_c(shard.group),
            np.zeros((looks, 2, _BINS), np.int32),
        )

    def looks(self) -> Iterator[tuple[NDArray[np.float32], NDArray[np.float32]]]:
        """Fills `seen`. Yields each home's distance above its set point, and above what its owner wants."""
        shard, seen = self._shard, self.seen
        own_setpoint_c = (shard.state(state.SETPOINT_UC) / MICRO - shard.group.setpoint_c).astype(np.float32)
        for look, step in enumerate(self._steps):
            shard.advance_to(int(step), self._broadcasts)
            offset_c = unwanted_c = shard.column("temp_c") - own_setpoint_c
            if self._timetable is not None:
                offset_c = offsets_c(shard).astype(np.float32)
                unwanted_c = _unwanted_c(shard, array("i", self._timetable[0]), int(seen.time_s[look]))
            outside_c = np.maximum(np.abs(unwanted_c) - self.half_band_c, 0)
            seen.share_outside[look] = np.count_nonzero(outside_c > 0) / shard.span.count
            seen.mean_outside_c[look], seen.worst_outside_c[look] = outside_c.mean(), outside_c.max()
            if self._is_shown:
                seen.counts[look] = count_by_relay(shard, offset_c, seen.bin_edges_c)
            yield offset_c, unwanted_c


def watch_temperatures(
    scenario: Scenario,
    span: Span,
    broadcasts: NDArray[np.int32],
    engine: EngineName,
    workers: Workers,
    is_shown: bool,
) -> Temperatures:
    watch = _Watch(scenario, Shard(scenario, span, engine, workers.did), broadcasts, is_shown)
    for _ in watch.looks():
        pass
    return watch.seen


def watch_twins(
    scenario: Scenario, span: Span, broadcasts: NDArray[np.int32], engine: EngineName, workers: Workers
) -> Twins:
    shard = Shard(scenario, span, engine, workers.did)
    own, twin = (
        _Watch(scenario, shard, broadcasts, True),
        _Watch(scenario, shard.fork(), NO_BROADCASTS, False),
    )
    furthest_c = np.full((2, 2, span.count), -np.inf, np.float32)
    offsets = []
    for pair in zip(own.looks(), twin.looks(), strict=True):
        above_c, both_c = np.array(pair).swapaxes(0, 1)
        np.maximum(furthest_c, np.stack([-both_c, both_c], axis=1), out=furthest_c)
        median_c = np.sort(above_c)[:, span.count // 2]
        offsets.append(np.column_stack([both_c.min(axis=1), median_c, both_c.max(axis=1)]))
    limit_c = own.half_band_c + shard.group.comfort_c
    return Twins(own.seen, twin.seen, np.array(offsets), furthest_c - limit_c)
