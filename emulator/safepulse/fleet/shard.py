"""A range of one group's devices, settled and ready to be taken through time."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet import hot_water, kernel, layout, noise
from safepulse.fleet.broadcasts import NO_BROADCASTS, set_faults
from safepulse.fleet.engines import EngineName, load_engine
from safepulse.fleet.houses import Houses, draw_houses, exact_step
from safepulse.fleet.inputs import Inputs
from safepulse.fleet.parts import flows_of
from safepulse.fleet.settling import COARSE_STEP_S, Phase, draw_phase, plan_settling, step_noise_c
from safepulse.scenario.command import MICRO
from safepulse.scenario.group import Group
from safepulse.scenario.model import Outdoors, Scenario
from safepulse_device import command as cmd
from safepulse_device import state

SHARD_DEVICES = 16_384
_WORTH_DIVIDING = 0.9  # with more of a shard chosen, sorting it costs more than it saves
NOISE_STEPS = 256  # drawn at a time: 8 KB, which leaves most of the nearest cache to the block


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


class Shard:
    def __init__(
        self,
        scenario: Scenario,
        span: Span,
        engine: EngineName = "compiled",
        on_work: Callable[[int], None] = lambda device_steps: None,
    ) -> None:
        self.span = span
        self.group = scenario.groups[span.group_index]
        self.step = 0
        self.outcomes = np.zeros((0, len(layout.OUTCOME_NAMES)), np.int32)
        self._scenario, self.on_work, self._engine = scenario, on_work, load_engine(engine)
        self.steps_per_call = max(1, self._engine.device_steps_per_call // max(span.count, SHARD_DEVICES))
        lanes = self._engine.lanes
        self._blocks = aligned_zeros(-(-span.count // lanes), layout.block_dtype(lanes))
        self._shared = np.zeros(1, layout.SHARED)
        self._draws = np.zeros((0, 2))
        self._noise = aligned_zeros(NOISE_STEPS, layout.noise_dtype(lanes))
        self._power_w = 0
        self._build_and_settle()

    def column(self, field: str) -> NDArray[Any]:
        """A field of the blocks, one value a device."""
        return self._blocks[field].reshape(-1)[: self.span.count]

    def state(self, field: int) -> NDArray[np.int32]:
        """A field of the controllers' state, one value a device."""
        return self._blocks["state"][:, :, field].reshape(-1)[: self.span.count]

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

    def divide(self, is_chosen: NDArray[np.bool_]) -> tuple[Self, Self]:
        """A shard with the chosen devices and a few more, and one with the rest. Use neither's columns.

        Devices that share a hash for their noise stay together.
        """
        lanes = self._engine.lanes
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
            self._draws,
            self.step,
            inputs,
            factors,
            outputs,
            broadcasts,
            known,
            self.outcomes,
            self._noise,
        )
        self.on_work(steps * self.span.count if self.step >= 0 else 0)
        self.step += int(steps)  # any other type of integer would have the kernel compiled again
        power_w = self._power_w + np.cumsum(outputs["power_change_w"])
        self._power_w = int(power_w[-1])
        return power_w, outputs["switches"]

    def advance_to(self, step: int, broadcasts: layout.Table) -> None:
        while self.step < step:
            self.advance(min(self.steps_per_call, step - self.step), broadcasts)

    def _outdoors(self, time_s: NDArray[Any]) -> Outdoors:
        return self._scenario.outdoors(self.span.group_index, time_s)

    def _fill(self, field: str, values: Any, padding: float = 0, records: Any = None) -> None:
        """Lanes past the last device hold `padding`, chosen so that they never wake."""
        target = (self._blocks if records is None else records)[field]
        column = np.full(target.size, padding, target.dtype)
        column[: self.span.count] = values
        target[:] = column.reshape(target.shape)

    def _build_and_settle(self) -> None:
        scenario, group, span = self._scenario, self.group, self.span
        draws = noise.Draws(scenario.seed, span.group_index, span.first, span.count)
        houses = draw_houses(group, draws)
        settling = plan_settling(group, self._outdoors)
        fine_from = -(settling.fine_s // scenario.step_s)
        coarse_until = fine_from * scenario.step_s // COARSE_STEP_S
        from_s = (
            (coarse_until * COARSE_STEP_S - settling.coarse_s)
            if settling.coarse_s
            else fine_from * scenario.step_s
        )

        phase = draw_phase(group, houses, self._outdoors(np.array([from_s])), scenario.step_s, draws)
        self._engine.install(self._blocks, _controller_settings(self.group, houses, phase, draws, from_s))
        self._place_houses(houses, phase)
        self._fill("draw_s", layout.NEVER_STEP, layout.NEVER_STEP)
        if group.has_draws:
            offset_s = scenario.draw_offset_s(span.group_index)
            self._draws, first_s, first_number = hot_water.plan_draws(group, draws, from_s, offset_s)
            self._fill("draw_s", first_s, layout.NEVER_STEP)
            self._fill("draw_number", first_number)
            self._fill("tank_l", houses.capacitance_kwh_per_c / hot_water.WATER_KWH_PER_L_C)
        if settling.coarse_s:
            self._change_step(houses, COARSE_STEP_S, from_s // COARSE_STEP_S, noise.COARSE_NOISE)
            self.advance_to(coarse_until, NO_BROADCASTS)
        self._change_step(houses, scenario.step_s, fine_from, noise.HOUSE_NOISE)
        self.advance_to(0, NO_BROADCASTS)

    def _place_houses(self, houses: Houses, phase: Phase) -> None:
        scenario, group, span, shared = self._scenario, self.group, self.span, self._shared[0]
        first_device = span.first + sum(earlier.devices for earlier in scenario.groups[: span.group_index])
        self._fill("temp_c", phase.temp_c - group.setpoint_c)
        self._fill("mass_c", phase.mass_c - group.setpoint_c)
        self._blocks["sensed_c"] = self._blocks["temp_c"]
        self.rated_w = int(houses.power_w.sum())
        self._fill("chance_key", noise.keys(scenario.seed, noise.DEVICE_KEYS, first_device, span.count))
        # A group's last hash may have bytes to spare, so each group begins one further on.
        first_hash, hashes = first_device // noise.SHARERS + span.group_index, self._blocks["noise_key"]
        hashes[:] = noise.keys(scenario.seed, noise.SHARED_KEYS, first_hash, hashes.size).reshape(
            hashes.shape
        )
        self._fill("position", self.state(state.POSITION))
        self._fill("next_broadcast", 0, layout.NEVER_STEP)
        self._blocks["arrival_s"], self._blocks["frame_s"] = -layout.NEVER_STEP, layout.NEVER_STEP
        self._fill("is_on", self.state(state.RELAY))
        shared["setpoint_uc"] = round(group.setpoint_c * MICRO)
        shared["sensor_step_uc"] = max(round(group.sensor_step_c * MICRO), 1)
        shared["sensor_steps_per_uc"] = 1 / shared["sensor_step_uc"]
        shared["sensor_step_c"] = shared["sensor_step_uc"] / MICRO
        shared["sensor_zero_c"] = -(shared["setpoint_uc"] + shared["sensor_step_uc"] // 2) / MICRO
        shared["sensor_gain_c"] = noise.gain(group.sensor_noise_c, draws=2)
        shared["plant"] = layout.IN_WEATHER * bool(group.weather) | layout.TWO_NODE * group.is_two_node
        shared["mains_c"] = group.mains_c - group.setpoint_c
        shared["draws_are_random"] = group.draws is None
        set_faults(shared, scenario)

    def _change_step(self, houses: Houses, step_s: int, step: int, noise_stream: int) -> None:
        flows = flows_of(self.group, houses)
        self.step = step
        self._inputs = Inputs(self._scenario, self.span.group_index, flows, step_s, step, noise_stream)
        exact = exact_step(houses, self.group.is_two_node, step_s)
        drive_off_c = houses.gain_c * exact.leak
        if not self.group.weather:
            drive_off_c += (self._outdoors(np.zeros(1)).ambient_c - self.group.setpoint_c) * exact.leak
        drive_on_c = drive_off_c - self.group.mode_sign * houses.pull_c * exact.leak
        for field, values in vars(exact).items():
            if values is not None:
                self._fill(field, values)
        self._fill("drive_off_c", drive_off_c)
        self._fill("drive_on_c", drive_on_c)
        self._fill("drive_c", np.where(self.column("is_on"), drive_on_c, drive_off_c))
        self._fill("power_w", houses.power_w)
        self._power_w = self._running_w()
        plain = [(drive_off_c, 0, 0), (drive_on_c - drive_off_c, houses.power_w, 0)]
        drive_c_per_kw = houses.resistance_c_per_kw * exact.leak
        added = [(flow.heat_kw * drive_c_per_kw, 1000 * flow.power_kw, flow.below_c) for flow in flows]
        self._place_flows([*plain, *added] if added else [])
        self._fill("wake_step", step, layout.NEVER_STEP)
        self._shared["step_s"], self._shared["steps_per_s"] = step_s, 1 / step_s
        self._shared["noise_gain_c"] = noise.gain(step_noise_c(self.group, step_s))

    def _place_flows(self, flows: Sequence[tuple[Any, Any, Any]]) -> None:
        dtype = layout.flow_dtype(self._engine.lanes)
        shape = len(self._blocks), len(flows)
        self._flows = aligned_zeros(shape[0] * shape[1], dtype).reshape(shape)
        for records, flow in zip(self._flows.T, flows, strict=True):
            for field, values in zip(dtype.names or (), flow, strict=True):
                self._fill(field, values, records=records)


def _controller_settings(
    group: Group, houses: Houses, phase: Phase, draws: noise.Draws, now_s: int
) -> layout.Table:
    setpoint_uc, deadband_uc = np.rint(houses.setpoint_c * MICRO), np.rint(houses.deadband_c * MICRO)
    columns: dict[int, Any] = {
        kernel.FIRMWARE_NUMBER: group.firmware,
        kernel.MODE: group.mode_sign,
        kernel.SETPOINT_UC: setpoint_uc,
        kernel.DEADBAND_UC: deadband_uc,
        kernel.MIN_OFF_S: group.min_off_s,
        kernel.MIN_ON_S: group.min_on_s,
        kernel.SENSOR_STEP_UC: round(group.sensor_step_c * MICRO),
        kernel.COHORT_POSITION: draws.uniform("position") * cmd.POSITIONS,
        kernel.DITHER: draws.uniform("dither") * state.DITHERS,
        kernel.COMFORT_UC: round(group.comfort_c * MICRO),
        kernel.FROST_UC: round((group.frost_c or 0) * MICRO),
        kernel.EVENTS_PER_DAY: group.events_per_day,
        kernel.LAST_SWITCH_S: now_s - np.minimum(phase.since_switch_s, 86_400),
        kernel.LAST_SWITCH_UC: setpoint_uc + phase.is_on * (group.mode_sign * np.ceil(deadband_uc / 2)),
    }
    settings = np.empty((draws.count, kernel.SETTINGS), np.int32)
    for column, value in columns.items():
        settings[:, column] = value
    return settings


def _reordered(records: layout.Records, order: NDArray[np.intp]) -> layout.Records:
    """`order` has an entry for each set of devices that share a hash."""
    result = aligned_zeros(len(records), records.dtype)
    for field in set(records.dtype.names or ()) - {"padding"}:
        result[field] = records[field].reshape(len(order), -1)[order].reshape(records[field].shape)
    return result


def aligned_zeros(count: int, dtype: np.dtype[np.void]) -> layout.Records:
    """On a cache line, so that no vector load straddles two."""
    size = count * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype)
