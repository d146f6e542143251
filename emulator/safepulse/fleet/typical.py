"""What follows from a sample of a group's houses and its weather, without running them."""

import math
from collections.abc import Iterable

import numpy as np

from safepulse.fleet.houses import Floats, Houses, draw_houses
from safepulse.fleet.noise import Draws
from safepulse.fleet.parts import flows_of, heat_kw
from safepulse.scenario.model import Outdoors, Scenario

_HOUSES, _MOMENTS = 256, 200


def _sample(scenario: Scenario, index: int) -> tuple[Houses, Outdoors]:
    """The weather is a column, so that whatever depends on both is [moment, house]."""
    group = scenario.groups[index]
    houses = draw_houses(group, Draws(scenario.seed, index, 0, min(group.devices, _HOUSES)))
    outdoors = scenario.outdoors(index, (np.arange(_MOMENTS) + 0.5) * scenario.duration_s / _MOMENTS)
    return houses, Outdoors(outdoors.ambient_c[:, None], outdoors.sun_w_per_m2[:, None])


def needs_its_equipment(scenario: Scenario, index: int) -> bool:
    """Whether most of a group's homes would drift out of their bands without it."""
    group, (houses, outdoors) = scenario.groups[index], _sample(scenario, index)
    gain_kw, _ = heat_kw(group, houses, flows_of(group, houses), outdoors)
    floating_c = outdoors.ambient_c + gain_kw * houses.resistance_c_per_kw
    beyond_c = group.mode_sign * (floating_c.mean(axis=0) - houses.setpoint_c)
    return bool(np.mean(beyond_c > houses.deadband_c / 2) >= 0.5)


def _running_kw(scenario: Scenario, index: int) -> Floats:
    """What a device draws while it is on, at moments through the run, with its curves and backup heat."""
    group, (houses, outdoors) = scenario.groups[index], _sample(scenario, index)
    rated_kw = houses.thermal_kw / houses.cop
    added_kw = np.zeros((_MOMENTS, len(rated_kw)))
    for flow in flows_of(group, houses):
        added_kw += flow.power_kw * flow.power_factor(outdoors) * (outdoors.ambient_c < flow.below_c)
    running_kw: Floats = group.thermal_kw / group.cop * (1 + added_kw.mean(axis=1) / rated_kw.mean())
    return running_kw


def chance_kw(scenario: Scenario, means_kw: Iterable[float] | None = None) -> float:
    """About how much a fleet's power wanders by itself: the deviation of a sum of independent switches.

    Given each group's mean power, it is for the run as a whole. Otherwise it is for the worst moment:
    a duty of a half, in the weather in which a device draws most.
    """
    running = [(group.devices, _running_kw(scenario, index)) for index, group in enumerate(scenario.groups)]
    if means_kw is None:
        return math.sqrt(sum(devices * kw.max() ** 2 for devices, kw in running)) / 2
    pairs = zip(running, means_kw, strict=True)
    return math.sqrt(sum(mean * max(0, kw.mean() - mean / devices) for (devices, kw), mean in pairs))
