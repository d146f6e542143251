# mypy: disable-error-code="untyped-decorator"
"""What the kernel is timed against. Each is the paper's plant and noise, with hysteresis at most."""

from typing import Any

import numba
import numpy as np

from safepulse.fleet import caches, compiled, kernel, lanes, layout, noise
from safepulse.fleet.building import aligned_zeros
from safepulse.fleet.shard import NOISE_STEPS
from safepulse.results.metrics import Floats
from safepulse.scenario.model import Scenario


def plain_fleet(scenario: Scenario, devices: int) -> tuple[Any, ...]:
    """The arguments of the two plain loops. Temperatures are above the set point."""
    group, random = scenario.groups[0], np.random.default_rng(scenario.seed)
    resistance, capacitance, power_kw = (
        mean * random.lognormal(0, group.spread, devices)
        for mean in (group.resistance_c_per_kw, group.capacitance_kwh_per_c, group.thermal_kw)
    )
    edge_c, ambient_c = group.deadband_c / 2, (group.ambient_c or 0) - group.setpoint_c
    temp_c, is_on = random.uniform(-edge_c, edge_c, devices), random.random(devices) < 0.43
    leak, noise_c = (
        scenario.step_s / (3600 * resistance * capacitance),
        group.noise_c_per_sqrt_min * (scenario.step_s / 60) ** 0.5,
    )
    return temp_c, is_on, leak, power_kw * resistance, power_kw, (edge_c, ambient_c, noise_c), random


def numpy_loop(
    temp_c: Floats,
    is_on: Any,
    leak: Floats,
    pull_c: Floats,
    power_kw: Floats,
    shared: Any,
    random: Any,
    steps: int,
) -> Floats:
    """The loop that anyone would write."""
    (edge_c, ambient_c, noise_c), totals_kw = shared, np.zeros(steps)
    for step in range(steps):
        is_on = (temp_c >= edge_c) | (is_on & (temp_c > -edge_c))
        totals_kw[step] = (power_kw * is_on).sum()
        temp_c += leak * (ambient_c - temp_c - is_on * pull_c) + noise_c * random.standard_normal(len(temp_c))
    return totals_kw


@caches.compile_cached
def scalar_loop(
    temp_c: Floats,
    is_on: Any,
    leak: Floats,
    pull_c: Floats,
    power_kw: Floats,
    shared: Any,
    random: Any,
    steps: int,
) -> Floats:
    """The same, a house at a time under Numba."""
    (edge_c, ambient_c, noise_c), totals_kw = shared, np.zeros(steps)
    for step in range(steps):
        for house in range(len(temp_c)):
            is_on[house] = temp_c[house] >= edge_c or (is_on[house] and temp_c[house] > -edge_c)
            totals_kw[step] += power_kw[house] * is_on[house]
            drift_c = leak[house] * (ambient_c - temp_c[house] - is_on[house] * pull_c[house])
            temp_c[house] += drift_c + noise_c * random.standard_normal()
    return totals_kw


@numba.njit(nogil=True)
def _only_move(
    blocks: layout.Records, shared_once: layout.Records, inputs: layout.Records, noises: layout.Records
) -> None:
    for block in blocks:
        temp_c = lanes.load(block["temp_c"])
        for first in range(0, len(inputs), len(noises)):
            stretch = inputs[first : first + len(noises)]
            kernel.draw_noise(block, stretch, noises)
            for index in range(len(stretch)):
                at = np.uint64(index)
                temp_c, _ = kernel.move(block, shared_once[0], stretch[at], noises[at], temp_c, temp_c, 0)
        lanes.store(block["temp_c"], temp_c)


def ceiling_loop(devices: int, steps: int) -> None:
    """The kernel's own noise and temperature update, with no look at the result and no controller."""
    blocks = aligned_zeros(devices // compiled.LANES, layout.block_dtype(compiled.LANES))
    blocks["noise_key"] = noise.keys(1, noise.SHARED_KEYS, 0, devices // noise.SHARERS).reshape(
        len(blocks), -1
    )
    blocks["keep"] = 0.9999
    shared, inputs = np.zeros(1, layout.SHARED), np.zeros(steps, layout.INPUT)
    shared["noise_gain_c"] = 1e-4
    inputs["noise_key"] = noise.keys(1, noise.HOUSE_NOISE, 0, steps)
    _only_move(blocks, shared, inputs, aligned_zeros(NOISE_STEPS, layout.noise_dtype(compiled.LANES)))
