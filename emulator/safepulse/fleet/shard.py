"""A range of one group's devices, settled and ready to be taken through time."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet import layout, noise
from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.building import Builder, aligned_zeros
from safepulse.fleet.engines import EngineName, load_engine
from safepulse.scenario.model import Scenario
from safepulse_device import state

SHARD_DEVICES = 16_384
_WORTH_DIVIDING = 0.9  # with more of a shard chosen, sorting it costs more than it saves
NOISE_STEPS = 128  # drawn at a time: at most 8 KB, which leaves most of the nearest cache to the block


@dataclass(frozen=True)
class Span:
    """Devices `first` to `first + count` of one group. `first` is a multiple of noise.SHARERS."""

    group_index: int
    first: int
    count: int


def split(device_counts: Sequence[int], shard_devices: int = SHARD_DEVICES) -> Iterator[Span]:
    shard_devices += -shard_devices % noise.SHARERS
    for group_index, devices in enumerate(device_counts):
        for first in range(0, devices, shard_devices):
            yield Span(group_index, first, min(shard_devices, devices - first))


def _ignore(device_steps: int) -> None:
    """A lambda could not be pickled."""


class Shard:
    def __init__(
        self,
        scenario: Scenario,
        span: Span,
        engine: EngineName = "compiled",
        on_work: Callable[[int], None] = _ignore,
    ) -> None:
        self.span = span
        self.group = scenario.groups[span.group_index]
        self.step = 0
        self.outcomes = np.zeros((0, len(layout.OUTCOME_NAMES)), np.int32)
        self.on_work, self._engine = on_work, load_engine(engine)
        self.steps_per_call = max(1, self._engine.device_steps_per_call // max(span.count, SHARD_DEVICES))
        self._noise = aligned_zeros(NOISE_STEPS, layout.noise_dtype(self._engine.lanes))
        built = Builder(scenario, span, self._engine)
        self._blocks, self._shared = built.blocks, built.shared
        self._timetable = built.timetable
        for stage in built.stages():
            self.step, self._inputs, self._flows = stage.steps.start, stage.inputs, stage.flows
            self.draws, self._power_w = built.hot_water_draws, self._running_w()
            self.advance_to(stage.steps.stop, NO_BROADCASTS)
        self.rated_w = built.rated_w

    def column(self, field: str) -> NDArray[Any]:
        """A field of the blocks, one value a device."""
        return self._blocks[field].reshape(-1)[: self.span.count]

    def state(self, field: int) -> NDArray[np.int32]:
        """A field of the controllers' state, one value a device."""
        return self._blocks["state"][:, :, field].reshape(-1)[: self.span.count]

    @property
    def overrides(self) -> int:
        """How many events its owners have ended so far."""
        return int(self._blocks["overrides"].sum())

    def first_block(self) -> tuple[layout.Record, layout.Record]:
        """It, and what the group shares, as the kernel's functions take them."""
        return self._blocks[0], self._shared[0]

    def temperature_c(self) -> NDArray[np.float64]:
        return self.column("temp_c").astype(np.float64) + self.group.setpoint_c

    def has_power(self) -> NDArray[np.bool_]:
        """Without power, no reading wakes a controller."""
        return np.asarray(np.logical_or(self.column("wake_scale"), self.column("wake_offset")))

    def fork(self, loses_nothing: bool = False) -> Self:
        """A copy that goes on from here by itself, with the same noise, and if asked a perfect channel."""
        twin = copy.copy(self)
        if loses_nothing:
            twin._shared = self._shared.copy()
            twin._shared["loss"] = twin._shared["offline"] = twin._shared["delays_s"] = 0
        twin._noise = aligned_zeros(NOISE_STEPS, self._noise.dtype)
        twin.outcomes = self.outcomes.copy()
        twin._blocks = aligned_zeros(len(self._blocks), self._blocks.dtype)
        twin._blocks.view(np.uint8)[:] = self._blocks.view(np.uint8)
        return twin

    def enrol_at(self, positions: NDArray[np.integer[Any]]) -> None:
        """Give each device another position among the cohorts. It must have had no broadcast yet."""
        padded = np.resize(positions, self._blocks["position"].shape)
        self._blocks["position"] = self._blocks["state"][:, :, state.POSITION] = padded

    def divide(self, is_chosen: NDArray[np.bool_]) -> tuple[Self, Self]:
        """A shard with the chosen devices and a few more, and one with the rest. Use neither's columns.

        Devices that share a hash for their noise stay together.
        """
        lanes = self._blocks["temp_c"].shape[1]
        padded = np.pad(is_chosen, (0, len(self._blocks) * lanes - len(is_chosen)))
        is_taken = padded.reshape(-1, noise.SHARERS).any(axis=1)
        blocks, flows, taken_blocks = self._blocks, self._flows, len(self._blocks)
        if is_taken.mean() < _WORTH_DIVIDING:
            order = np.argsort(~is_taken, kind="stable")
            blocks, flows = _reordered(blocks, order), flows.copy()
            for records in flows.T:
                records[:] = _reordered(records, order)
            taken_blocks = -(-int(is_taken.sum()) * noise.SHARERS // lanes)
        count = min(taken_blocks * lanes, self.span.count)
        parts = copy.copy(self), copy.copy(self)
        pieces = (slice(taken_blocks), count), (slice(taken_blocks, None), self.span.count - count)
        for part, (piece, devices) in zip(parts, pieces, strict=True):
            part._blocks, part._flows = blocks[piece], flows[piece]
            part.span = replace(self.span, count=devices)
            part._power_w = part._running_w()
        return parts

    def _running_w(self) -> int:
        return int(np.sum(self._blocks["power_w"] * self._blocks["is_on"], dtype=np.int64))

    def advance(self, steps: int, broadcasts: layout.Table) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The watts drawn and the switches made in each step. `broadcasts` may have grown at its end."""
        outputs = np.zeros(steps, layout.OUTPUT)
        known = len(self.outcomes)
        if known < len(broadcasts):
            self.outcomes = np.pad(self.outcomes, ((0, len(broadcasts) - known), (0, 0)))
        inputs, factors = self._inputs.take(self.step, steps)
        self._engine.advance(
            self._blocks,
            self._shared,
            self._flows,
            self.draws,
            self.step,
            inputs,
            factors,
            outputs,
            broadcasts,
            known,
            self.outcomes,
            self._noise,
            self._timetable,
        )
        self.on_work(steps * self.span.count if self.step >= 0 else 0)
        self.step += int(steps)  # any other type of integer would have the kernel compiled again
        power_w = self._power_w + np.cumsum(outputs["power_change_w"])
        self._power_w = int(power_w[-1])
        return power_w, outputs["switches"]

    def advance_to(self, step: int, broadcasts: layout.Table) -> None:
        while self.step < step:
            self.advance(min(self.steps_per_call, step - self.step), broadcasts)


def _reordered(records: layout.Records, order: NDArray[np.intp]) -> layout.Records:
    """`order` has an entry for each set of devices that share a hash."""
    result = aligned_zeros(len(records), records.dtype)
    for field in set(records.dtype.names or ()) - {"padding"}:
        result[field] = records[field].reshape(len(order), -1)[order].reshape(records[field].shape)
    return result
