"""What a shard's houses share in each step: the keys of the noise, and the weather."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safepulse.fleet import layout, noise
from safepulse.fleet.houses import draw_houses
from safepulse.fleet.parts import Flow, flows_of
from safepulse.scenario.model import Scenario

_UPDATE_S = 60  # the weather changes slowly, so flows follow it once a minute
_LEAST_STEPS = 2048  # made at a time, so that a caller who takes one step at a time pays little


class Inputs:
    def __init__(
        self,
        scenario: Scenario,
        group_index: int,
        flows: Sequence[Flow],
        step_s: int,
        first_step: int,
        noise_stream: int,
    ) -> None:
        self._scenario, self._group_index, self._flows = scenario, group_index, flows
        self._step_s, self._first_step, self._noise_stream = step_s, first_step, noise_stream
        self._made = first_step, np.zeros(0, layout.INPUT), np.zeros((0, 0), layout.FACTORS)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_flows": ()}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Flows hold closures, so they are made anew. Any house gives the factors that are used."""
        vars(self).update(attributes)
        group = self._scenario.groups[self._group_index]
        self._flows = flows_of(group, draw_houses(group, noise.Draws(0, self._group_index, 0, 1)))

    def take(self, step: int, steps: int) -> tuple[layout.Records, layout.Records]:
        """A record for each step, and the table of the flows' factors that those records point into."""
        first, inputs, factors = self._made  # read once: forks of a shard share this object between threads
        if not first <= step <= first + len(inputs) - steps:
            first, inputs, factors = self._made = step, *self._make(step, max(steps, _LEAST_STEPS))
        return inputs[step - first : step - first + steps], factors

    def _make(self, step: int, steps: int) -> tuple[layout.Records, layout.Records]:
        scenario, group = self._scenario, self._scenario.groups[self._group_index]
        inputs, numbers = np.empty(steps, layout.INPUT), step + np.arange(steps)
        inputs["noise_key"] = noise.keys(scenario.seed, self._noise_stream, step, steps)
        if group.sensor_noise_c:
            keys = noise.keys(scenario.seed, noise.SENSOR_NOISE, 2 * step, 2 * steps)
            inputs["sensor_keys"] = keys.reshape(-1, 2)
        middles_s = (numbers + 0.5) * self._step_s
        inputs["ambient_c"] = scenario.ambient_c(self._group_index, middles_s) - group.setpoint_c
        inputs["update"], inputs["steps_to_update"] = layout.NO_UPDATE, layout.NEVER_STEP
        if not self._flows:
            return inputs, np.zeros((0, 0), layout.FACTORS)

        every = max(1, _UPDATE_S // self._step_s)
        due = np.flatnonzero((numbers % every == 0) | (numbers == self._first_step))
        inputs["update"][due] = np.arange(len(due))
        inputs["steps_to_update"] = every - numbers % every
        outdoors = scenario.outdoors(self._group_index, (numbers[due] // every + 0.5) * every * self._step_s)
        factors = np.zeros((len(due), len(self._flows)), layout.FACTORS)
        for flow, column in zip(self._flows, factors.T, strict=True):
            column["heat"], column["power"] = flow.heat_factor(outdoors), flow.power_factor(outdoors)
            column["ambient_c"], column["is_switched"] = outdoors.ambient_c, flow.is_switched
        return inputs, factors
