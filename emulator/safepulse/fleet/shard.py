"""A range of one group's devices, settled and ready to be taken through time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet import kernel, layout, noise
from safepulse.fleet.broadcasts import NO_BROADCASTS, set_faults
from safepulse.fleet.engines import EngineName, load_engine
from safepulse.fleet.houses import draw_houses, draw_steady_phase, settling_s, step_noise_c
from safepulse.scenario.command import MICRO
from safepulse.scenario.model import Scenario
from safepulse_device import command as cmd
from safepulse_device import state

SHARD_DEVICES = 16_384


@dataclass(frozen=True)
class Span:
    """Devices `first` to `first + count` of one group."""

    group_index: int
    first: int
    count: int


def split(device_counts: Sequence[int], shard_devices: int = SHARD_DEVICES) -> Iterator[Span]:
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
        self._on_work = on_work
        self.group = scenario.groups[span.group_index]
        self.outcomes = np.zeros((0, len(layout.OUTCOME_NAMES)), np.int32)
        self._scenario = scenario
        self._engine = load_engine(engine)
        self.steps_per_call = max(1, self._engine.device_steps_per_call // max(span.count, SHARD_DEVICES))
        lanes = self._engine.lanes
        self._blocks = _aligned_zeros(-(-span.count // lanes), layout.block_dtype(lanes))
        self._shared = np.zeros(1, layout.SHARED)
        self.step = -(settling_s(self.group) // scenario.step_s)
        self._build()
        self._power_w = int(self.column("power_w") @ self.state(state.RELAY).astype(np.int64))
        self.advance_to(0, NO_BROADCASTS)

    def column(self, field: str) -> NDArray[Any]:
        """A field of the blocks, one value a device."""
        return self._blocks[field].reshape(-1)[: self.span.count]

    def state(self, field: int) -> NDArray[np.int32]:
        """A field of the controllers' state, one value a device."""
        return self._blocks["state"][:, :, field].reshape(-1)[: self.span.count]

    def temperature_c(self) -> NDArray[np.float64]:
        return self.column("temp_c").astype(np.float64) + self.group.setpoint_c

    def advance(
        self, steps: int, broadcasts: NDArray[np.int32]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The watts drawn and the switches made in each step. `broadcasts` may have grown at its end."""
        inputs = np.empty(steps, layout.INPUT)
        inputs["noise_key"] = noise.keys(self._scenario.seed, noise.HOUSE_NOISE, self.step, steps)
        if self.group.sensor_noise_c:
            inputs["sensor_key"] = noise.keys(self._scenario.seed, noise.SENSOR_NOISE, self.step, steps)
        inputs["ambient_c"] = self.group.ambient_c - self.group.setpoint_c
        outputs = np.zeros(steps, layout.OUTPUT)
        known = len(self.outcomes)
        if known < len(broadcasts):
            self.outcomes = np.pad(self.outcomes, ((0, len(broadcasts) - known), (0, 0)))
        self._engine.advance(
            self._blocks, self._shared, self.step, inputs, outputs, broadcasts, known, self.outcomes
        )
        self._on_work(steps * self.span.count if self.step >= 0 else 0)
        self.step += steps
        power_w = self._power_w + np.cumsum(outputs["power_change_w"])
        self._power_w = int(power_w[-1])
        return power_w, outputs["switches"]

    def advance_to(self, step: int, broadcasts: layout.Table) -> None:
        while self.step < step:
            self.advance(min(self.steps_per_call, step - self.step), broadcasts)

    def _fill(self, field: str, values: Any, padding: float = 0) -> None:
        """Lanes past the last device hold `padding`, chosen so that they never wake."""
        column = np.full(self._blocks[field].size, padding, self._blocks[field].dtype)
        column[: self.span.count] = values
        self._blocks[field] = column.reshape(self._blocks[field].shape)

    def _build(self) -> None:
        scenario, group, span = self._scenario, self.group, self.span
        draws = noise.Draws(scenario.seed, span.group_index, span.first, span.count)
        houses = draw_houses(group, draws)
        phase = draw_steady_phase(group, houses, group.ambient_c, scenario.step_s, draws)
        setpoint_uc, deadband_uc = round(group.setpoint_c * MICRO), round(group.deadband_c * MICRO)
        sensor_step_uc = round(group.sensor_step_c * MICRO)

        settings = np.empty((span.count, kernel.SETTINGS), np.int32)
        columns: dict[int, Any] = {
            kernel.MODE: group.mode_sign,
            kernel.SETPOINT_UC: setpoint_uc,
            kernel.DEADBAND_UC: deadband_uc,
            kernel.MIN_OFF_S: group.min_off_s,
            kernel.MIN_ON_S: group.min_on_s,
            kernel.SENSOR_STEP_UC: sensor_step_uc,
            kernel.COHORT_POSITION: draws.uniform("position") * cmd.POSITIONS,
            kernel.DITHER: draws.uniform("dither") * state.DITHERS,
            kernel.COMFORT_UC: round(group.comfort_c * MICRO),
            kernel.EVENTS_PER_DAY: group.events_per_day,
            kernel.LAST_SWITCH_S: self.step * scenario.step_s - np.minimum(phase.since_switch_s, 86_400),
            kernel.LAST_SWITCH_UC: setpoint_uc + phase.is_on * (group.mode_sign * deadband_uc),
        }
        for column, value in columns.items():
            settings[:, column] = value
        self._engine.install(self._blocks, settings)

        leak = -np.expm1(-scenario.step_s / houses.time_constant_s)
        drive_on_c = -group.mode_sign * houses.pull_c * leak
        earlier_devices = sum(earlier.devices for earlier in scenario.groups[: span.group_index])
        self._fill("temp_c", phase.temp_c)
        self._fill("sensed_c", phase.temp_c)
        self._fill("leak", leak)
        self._fill("drive_on_c", drive_on_c)
        self._fill("drive_c", drive_on_c * self.state(state.RELAY))
        self._fill("power_w", houses.power_w)
        self._fill(
            "noise_key",
            noise.keys(scenario.seed, noise.DEVICE_KEYS, earlier_devices + span.first, span.count),
        )
        self._fill("wake_low_c", 0, -np.inf)
        self._fill("wake_high_c", 0, np.inf)
        self._fill("wake_step", self.step, layout.NEVER_STEP)
        self._fill("next_broadcast", 0, layout.NEVER_STEP)
        self._blocks["arrival_step"] = layout.NEVER_STEP
        set_faults(self._shared[0], scenario)
        self._shared["step_s"] = scenario.step_s
        self._shared["setpoint_uc"] = setpoint_uc
        self._shared["sensor_step_uc"] = max(sensor_step_uc, 1)
        self._shared["noise_gain_c"] = step_noise_c(group, scenario.step_s) / noise.BYTE_SUM_DEVIATION
        self._shared["sensor_gain_c"] = group.sensor_noise_c / noise.BYTE_SUM_DEVIATION


def _aligned_zeros(count: int, dtype: np.dtype[np.void]) -> NDArray[np.void]:
    """On a cache line, so that no vector load straddles two."""
    size = count * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype)
