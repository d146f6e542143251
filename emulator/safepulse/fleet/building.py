"""Lays a range of one group's houses and thermostats out in the records that the kernel steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet import hot_water, households, kernel, layout, noise
from safepulse.fleet.broadcasts import set_faults
from safepulse.fleet.engines import Engine
from safepulse.fleet.houses import Houses, draw_houses, exact_step
from safepulse.fleet.inputs import Inputs
from safepulse.fleet.parts import Flow, flows_of
from safepulse.fleet.settling import COARSE_STEP_S, Phase, draw_phase, plan_settling, step_noise_c
from safepulse.scenario.command import MICRO
from safepulse.scenario.group import Group
from safepulse.scenario.model import Outdoors, Scenario
from safepulse_device import command as cmd
from safepulse_device import state

if TYPE_CHECKING:
    from safepulse.fleet.shard import Span


@dataclass(frozen=True)
class Stage:
    """A stretch of settling before time 0, in steps of one length. The last one's length is the run's."""

    steps: range
    inputs: Inputs
    flows: layout.Records


class Builder:
    def __init__(self, scenario: Scenario, span: "Span", engine: Engine) -> None:
        self._scenario, self._span, self._engine = scenario, span, engine
        self._group = scenario.groups[span.group_index]
        self.blocks = aligned_zeros(-(-span.count // engine.lanes), layout.block_dtype(engine.lanes))
        self.shared = np.zeros(1, layout.SHARED)
        self.hot_water_draws = np.zeros((0, 2))
        self.timetable = households.timetable_of(scenario, span.group_index)
        self.rated_w = 0

    def _outdoors(self, time_s: NDArray[Any]) -> Outdoors:
        return self._scenario.outdoors(self._span.group_index, time_s)

    def _fill(self, field: str, values: Any, padding: float = 0, records: Any = None) -> None:
        """Lanes past the last device hold `padding`, chosen so that they never wake."""
        target = (self.blocks if records is None else records)[field]
        column = np.full(target.size, padding, target.dtype)
        column[: self._span.count] = values
        target[:] = column.reshape(target.shape)

    def _state(self, field: int) -> NDArray[np.int32]:
        return self.blocks["state"][:, :, field].reshape(-1)[: self._span.count]

    def stages(self) -> Iterator[Stage]:
        """Run each stage before asking for the next: a new step's length is set from where the last ended."""
        scenario, group, span = self._scenario, self._group, self._span
        draws = noise.Draws(scenario.seed, span.group_index, span.first, span.count)
        houses = draw_houses(group, draws)
        flows = flows_of(group, houses)
        settling = plan_settling(group, self._outdoors)
        fine_from = -(settling.fine_s // scenario.step_s)
        coarse_until = fine_from * scenario.step_s // COARSE_STEP_S
        from_s = (
            (coarse_until * COARSE_STEP_S - settling.coarse_s)
            if settling.coarse_s
            else fine_from * scenario.step_s
        )

        if group.schedule:
            houses = replace(houses, setpoint_c=self._start_schedules(houses, draws, from_s))
        phase = draw_phase(group, houses, flows, self._outdoors(np.array([from_s])), scenario.step_s, draws)
        self._engine.install(self.blocks, _controller_settings(self._group, houses, phase, draws, from_s))
        self._place_houses(houses, phase)
        self._fill("draw_s", layout.NEVER_STEP, layout.NEVER_STEP)
        if group.has_draws:
            offset_s = scenario.draw_offset_s(span.group_index)
            self.hot_water_draws, first_s, first_number = hot_water.plan_draws(group, draws, from_s, offset_s)
            self._fill("draw_s", first_s, layout.NEVER_STEP)
            self._fill("draw_number", first_number)
            self._fill("tank_l", houses.capacitance_kwh_per_c / hot_water.WATER_KWH_PER_L_C)
        if settling.coarse_s:
            steps = range(from_s // COARSE_STEP_S, coarse_until)
            yield self._stage(houses, flows, COARSE_STEP_S, steps, noise.COARSE_NOISE)
        yield self._stage(houses, flows, scenario.step_s, range(fine_from, 0), noise.HOUSE_NOISE)

    def _start_schedules(self, houses: Houses, draws: noise.Draws, now_s: int) -> NDArray[np.float64]:
        """Returns the set points then."""
        scenario, index = self._scenario, self._span.group_index
        settings = np.empty((draws.count, 3), np.int32)
        settings[:, households.PLAIN_UC] = 1000 * np.rint(1000 * houses.setpoint_c)  # as a board takes it
        settings[:, households.CLOCK_S] = (
            households.lateness_s(scenario, index, draws) - scenario.unix_s(index) % 60
        )
        settings[:, households.DITHER] = _dithers(draws)
        self._engine.start_schedules(self.blocks, settings, self.timetable, int(now_s))
        return self._state(state.SETPOINT_UC) / MICRO

    def _place_houses(self, houses: Houses, phase: Phase) -> None:
        scenario, group, span, shared = self._scenario, self._group, self._span, self.shared[0]
        first_device = span.first + sum(earlier.devices for earlier in scenario.groups[: span.group_index])
        self._fill("temp_c", phase.temp_c - group.setpoint_c)
        self._fill("mass_c", phase.mass_c - group.setpoint_c)
        self.blocks["sensed_c"] = self.blocks["temp_c"]
        self.rated_w = int(houses.power_w.sum())
        self._fill("chance_key", noise.keys(scenario.seed, noise.DEVICE_KEYS, first_device, span.count))
        # A group's last hash may have bytes to spare, so each group begins one further on.
        first_hash, hashes = first_device // noise.SHARERS + span.group_index, self.blocks["noise_key"]
        hashes[:] = noise.keys(scenario.seed, noise.SHARED_KEYS, first_hash, hashes.size).reshape(
            hashes.shape
        )
        self._fill("position", self._state(state.POSITION))
        self._fill("next_broadcast", 0, layout.NEVER_STEP)
        self.blocks["arrival_s"], self.blocks["frame_s"] = -layout.NEVER_STEP, layout.NEVER_STEP
        self._fill("is_on", self._state(state.RELAY))
        shared["setpoint_uc"] = round(group.setpoint_c * MICRO)
        shared["sensor_step_uc"] = max(round(group.sensor_step_c * MICRO), 1)
        shared["sensor_steps_per_uc"] = 1 / shared["sensor_step_uc"]
        shared["sensor_step_c"] = shared["sensor_step_uc"] / MICRO
        shared["sensor_zero_c"] = -(shared["setpoint_uc"] + shared["sensor_step_uc"] // 2) / MICRO
        shared["sensor_gain_c"] = noise.gain(group.sensor_noise_c, draws=2)
        shared["plant"] = layout.IN_WEATHER * bool(group.weather) | layout.TWO_NODE * group.is_two_node
        shared["mains_c"] = group.mains_c - group.setpoint_c
        shared["draws_are_random"] = group.draws is None
        shared["has_schedule"] = bool(group.schedule)
        shared["overrides_per_c_look"] = (group.overrides_per_c_h or 0) * households.LOOK_S / 3600
        self.blocks["look_s"] = layout.NEVER_STEP
        set_faults(shared, scenario)

    def _stage(
        self, houses: Houses, flows: Sequence[Flow], step_s: int, steps: range, noise_stream: int
    ) -> Stage:
        inputs = Inputs(self._scenario, self._span.group_index, flows, step_s, steps.start, noise_stream)
        exact = exact_step(houses, self._group.is_two_node, step_s)
        drive_off_c = houses.gain_c * exact.leak
        if not self._group.weather:
            drive_off_c += (self._outdoors(np.zeros(1)).ambient_c - self._group.setpoint_c) * exact.leak
        drive_on_c = drive_off_c - self._group.mode_sign * houses.pull_c * exact.leak
        for field, values in vars(exact).items():
            if values is not None:
                self._fill(field, values)
        self._fill("drive_off_c", drive_off_c)
        self._fill("drive_on_c", drive_on_c)
        self._fill(
            "drive_c", np.where(self.blocks["is_on"].reshape(-1)[: self._span.count], drive_on_c, drive_off_c)
        )
        self._fill("power_w", houses.power_w)
        plain = [(drive_off_c, 0, 0), (drive_on_c - drive_off_c, houses.power_w, 0)]
        drive_c_per_kw = houses.resistance_c_per_kw * exact.leak
        added = [(flow.heat_kw * drive_c_per_kw, 1000 * flow.power_kw, flow.below_c) for flow in flows]
        self._fill("wake_step", steps.start, layout.NEVER_STEP)
        self.shared["step_s"], self.shared["steps_per_s"] = step_s, 1 / step_s
        self.shared["noise_gain_c"] = noise.gain(step_noise_c(self._group, step_s))
        return Stage(steps, inputs, self._flow_records([*plain, *added] if added else []))

    def _flow_records(self, flows: Sequence[tuple[Any, Any, Any]]) -> layout.Records:
        dtype = layout.flow_dtype(self._engine.lanes)
        shape = len(self.blocks), len(flows)
        table = aligned_zeros(shape[0] * shape[1], dtype).reshape(shape)
        for records, flow in zip(table.T, flows, strict=True):
            for field, values in zip(dtype.names or (), flow, strict=True):
                self._fill(field, values, records=records)
        return table


def _dithers(draws: noise.Draws) -> NDArray[np.float64]:
    return draws.uniform("dither") * state.DITHERS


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
        kernel.DITHER: _dithers(draws),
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


def aligned_zeros(count: int, dtype: np.dtype[np.void]) -> layout.Records:
    """On a cache line, so that no vector load straddles two."""
    size = count * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype)
