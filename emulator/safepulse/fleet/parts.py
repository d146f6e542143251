"""The optional parts of a plant, such as sun through the windows or backup heat.

To add one, give `Group` a key for it, write a function that returns its `Flow`, and list that in `PARTS`.
The kernel, the settled start, device tables and the planner then take it up by themselves.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from safepulse.fleet.houses import Floats, Houses
from safepulse.scenario import curves
from safepulse.scenario.group import Group
from safepulse.scenario.model import Outdoors

_BACKUP_FROM_DUTY = 0.9  # a compressor that needs more than this of its time could hardly catch up


@dataclass(frozen=True)
class Flow:
    """Heat into a house's air and the electricity for it: a size for each house, scaled by the weather."""

    heat_kw: Floats
    heat_factor: Callable[[Outdoors], Floats | float] = lambda outdoors: 1.0
    is_switched: bool = False  # it flows only while the thermostat's relay is on
    power_kw: Floats | float = 0.0  # only a switched flow draws power
    power_factor: Callable[[Outdoors], Floats | float] = lambda outdoors: 1.0
    below_c: Floats | float = math.inf  # it flows only while it is colder than this outdoors

    def heat_in_kw(self, outdoors: Outdoors) -> Floats:
        return self.heat_kw * self.heat_factor(outdoors) * (outdoors.ambient_c < self.below_c)


def _off_rating(group: Group, houses: Houses) -> Flow:
    """What the compressor gains or loses against its nameplate."""
    return Flow(
        heat_kw=-group.mode_sign * houses.thermal_kw,
        heat_factor=lambda outdoors: curves.factors(group.curves, group.mode, outdoors.ambient_c)[0] - 1,
        is_switched=True,
        power_kw=houses.thermal_kw / houses.cop,
        power_factor=lambda outdoors: curves.factors(group.curves, group.mode, outdoors.ambient_c)[1] - 1,
    )


def _sun(group: Group, houses: Houses) -> Flow:
    return Flow(houses.extras["solar_aperture_m2"], lambda outdoors: outdoors.sun_w_per_m2 / 1000)


def _balance_point_c(group: Group, houses: Houses) -> Floats:
    """The outdoor temperature below which each compressor alone can hardly hold its house, by bisection."""
    found_c, reach_c = houses.setpoint_c - 64, 32.0
    while reach_c > 0.01:
        load_kw = (houses.setpoint_c - found_c) / houses.resistance_c_per_kw - houses.gain_kw
        heat_kw = houses.thermal_kw * curves.factors(group.curves, group.mode, found_c)[0]
        found_c = found_c + np.where(load_kw > _BACKUP_FROM_DUTY * heat_kw, reach_c, -reach_c)
        reach_c /= 2
    return found_c


def _backup_heat(group: Group, houses: Houses) -> Flow:
    """Resistance heat behind the compressor's relay, let in by an outdoor thermostat."""
    size_kw = houses.extras["backup_kw"]
    below_c = _balance_point_c(group, houses) if group.backup_below_c is None else group.backup_below_c
    return Flow(size_kw, is_switched=True, power_kw=size_kw, below_c=below_c)


# By the key that brings each in
PARTS: dict[str, Callable[[Group, Houses], Flow]] = {
    "curves": _off_rating,
    "solar_aperture_m2": _sun,
    "backup_kw": _backup_heat,
}


def flows_of(group: Group, houses: Houses) -> list[Flow]:
    return [part(group, houses) for key, part in PARTS.items() if group.uses(key)]


def heat_kw(group: Group, houses: Houses, flows: Sequence[Flow], outdoors: Outdoors) -> tuple[Floats, Floats]:
    """The gain and the equipment's size with every part counted: for one house, or for one moment."""
    gain_kw, thermal_kw = houses.gain_kw, houses.thermal_kw
    for flow in flows:
        if flow.is_switched:
            thermal_kw = thermal_kw - group.mode_sign * flow.heat_in_kw(outdoors)
        else:
            gain_kw = gain_kw + flow.heat_in_kw(outdoors)
    return gain_kw, thermal_kw
