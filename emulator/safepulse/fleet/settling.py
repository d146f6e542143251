"""How a fleet comes to be in its steady state at time 0."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.houses import Floats, Houses, mean_house
from safepulse.fleet.noise import Draws
from safepulse.fleet.parts import Flow, flows_of, heat_kw
from safepulse.scenario.group import Group
from safepulse.scenario.model import Outdoors

# A diffusion that is looked at once a step passes a level by this many of a step's deviations (Siegmund).
_OVERSHOOT = 0.5826
COARSE_STEP_S = 30
LONGEST_SETTLING_S = 26 * 3600
_FINE_S = 2 * 3600
_RECENT_TIMES_S = np.arange(-4 * 3600, 1, 1800)


def step_noise_c(group: Group, step_s: int) -> float:
    return group.noise_c_per_sqrt_min * math.sqrt(step_s / 60)


@dataclass(frozen=True)
class Settling:
    """The fleet runs first in coarse steps, then in the scenario's own, up to time 0."""

    coarse_s: int
    fine_s: int


def _gaps_c(group: Group, house: Houses, flows: Sequence[Flow], outdoors: Outdoors) -> Floats:
    """How far past its set point a house heads while it is off, and a weak one while it is on."""
    gain_kw, thermal_kw = heat_kw(group, house, flows, outdoors)
    least_c, most_c = group.setback_range_c
    floating_c = outdoors.ambient_c + gain_kw * group.resistance_c_per_kw
    off_gaps_c = group.mode_sign * (floating_c - group.setpoint_c)
    return np.array(
        [
            off_gaps_c - most_c,
            thermal_kw * group.resistance_c_per_kw * (1 - 2 * group.spread) - off_gaps_c + least_c,
        ]
    )


def plan_settling(group: Group, outdoors: Callable[[NDArray[np.int64]], Outdoors]) -> Settling:
    """A home on a schedule begins as if it had always had its set point, so it needs time to get there."""
    settling = _plan_for_one_setpoint(group, outdoors)
    if not group.schedule:
        return settling
    house, (least_c, most_c) = mean_house(group), group.setback_range_c
    gap_c = max(_gaps_c(group, house, flows_of(group, house), outdoors(_RECENT_TIMES_S))[0].min(), 0.1)
    coasting_h = house.time_constant_s[0] / 3600 * math.log1p((most_c - least_c) / gap_c)
    walls_h = 4 * group.capacitance_kwh_per_c / group.mass_coupling_kw_per_c if group.is_two_node else 1
    needed_s = min(3600 * (coasting_h * (1 + 2 * (group.house_spread or 0)) + walls_h), LONGEST_SETTLING_S)
    fine_s = max(settling.fine_s, _FINE_S // 2)
    return Settling(max(settling.coarse_s, 3600 * int((needed_s - fine_s) / 3600)), fine_s)


def _plan_for_one_setpoint(group: Group, outdoors: Callable[[NDArray[np.int64]], Outdoors]) -> Settling:
    """Brief where `draw_phase` is exact. Long where homes float, and so remember the last day."""
    time_constant_s = 3600 * group.resistance_c_per_kw * group.capacitance_kwh_per_c
    band_c = max(group.deadband_c - group.sensor_step_c, 1e-3)
    wander_c2 = step_noise_c(group, 1) ** 2 * time_constant_s / 2
    cycling_gap_c = max(2 * band_c, 8 * wander_c2 / band_c)
    most_hours = int(np.clip(2 * time_constant_s // 3600, 6, (LONGEST_SETTLING_S - _FINE_S) // 3600))
    if group.has_draws or group.device_table:
        return Settling(3600 * most_hours, _FINE_S)
    house = mean_house(group)
    flows = flows_of(group, house)
    gaps_c = _gaps_c(group, house, flows, outdoors(_RECENT_TIMES_S))
    least_gap_c = gaps_c.min() - group.setpoint_spread_c
    if least_gap_c < cycling_gap_c:
        # Equipment that weakens in the heat is often near its limit. Such a fleet need only begin
        # where it last had hours in hand. Fleets without parts keep their stored results.
        for hours in range(most_hours) if group.weather and flows else ():
            earlier = outdoors(_RECENT_TIMES_S - 3600 * hours - _FINE_S // 2)
            off_gaps_c, on_gaps_c = _gaps_c(group, house, flows, earlier)
            if off_gaps_c.min() - group.setpoint_spread_c >= cycling_gap_c and on_gaps_c.min() > 0:
                return Settling(3600 * hours, _FINE_S // 2 if group.is_two_node else _FINE_S)
        return Settling(3600 * most_hours, _FINE_S)
    longest_timer_s = max(group.min_off_s, group.min_on_s)
    if group.is_two_node:  # its cycles are short, so it forgets its start sooner
        return Settling(0, _FINE_S // 2)
    is_exact = (
        not (group.weather or group.sensor_noise_c)
        and least_gap_c > 15 * wander_c2 / band_c
        and 3 * longest_timer_s < band_c * time_constant_s / gaps_c.max()
    )
    return Settling(0, max(longest_timer_s, 120) if is_exact else _FINE_S)


@dataclass(frozen=True)
class Phase:
    """Where each house is in its cycle."""

    temp_c: Floats
    mass_c: Floats
    is_on: NDArray[np.bool_]
    since_switch_s: Floats


def _sensed_band_c(houses: Houses, sensor_step_c: float) -> tuple[Floats, Floats]:
    """The middle and half the width of the true temperatures at which the sensor shows the two edges."""
    step_c = sensor_step_c or 1e-6
    high_c = (np.ceil((houses.setpoint_c + houses.deadband_c / 2) / step_c - 1e-7) - 0.5) * step_c
    low_c = (np.floor((houses.setpoint_c - houses.deadband_c / 2) / step_c + 1e-7) + 0.5) * step_c
    return (high_c + low_c) / 2, (high_c - low_c) / 2


def draw_phase(
    group: Group, houses: Houses, flows: Sequence[Flow], outdoors: Outdoors, step_s: int, draws: Draws
) -> Phase:
    """A draw from a one-node fleet's steady state, exact while drift is much stronger than noise.

    That state is a uniformly random moment of the noiseless cycle, set back by an exponential lag whose
    mean is the diffusion coefficient over the drift. Temperatures here are mirrored so that on is down.
    """
    gain_kw, thermal_kw = heat_kw(group, houses, flows, outdoors)
    houses = replace(houses, gain_kw=gain_kw, thermal_kw=thermal_kw)
    time_constant_s = houses.time_constant_s
    middle_c, half_band_c = _sensed_band_c(houses, group.sensor_step_c)
    edge_c = np.maximum(half_band_c + _OVERSHOOT * step_noise_c(group, step_s), 1e-3)
    off_goal_c = group.mode_sign * (outdoors.ambient_c + houses.gain_c - middle_c)
    on_goal_c = off_goal_c - houses.pull_c
    never_starts, never_stops = off_goal_c <= edge_c, on_goal_c >= -edge_c
    cycles = ~(never_starts | never_stops)
    with np.errstate(all="ignore"):
        off_s = time_constant_s * np.log((off_goal_c + edge_c) / (off_goal_c - edge_c))
        on_s = time_constant_s * np.log((on_goal_c - edge_c) / (on_goal_c + edge_c))
        moment_s = np.where(cycles, draws.uniform("moment") * (on_s + off_s), np.inf)
        is_on = np.where(cycles, moment_s < on_s, ~never_starts)
        since_switch_s = np.where(cycles & ~is_on, moment_s - on_s, moment_s)

    goal_c = np.where(is_on, on_goal_c, off_goal_c)
    to_go_c = (goal_c - np.where(is_on, edge_c, -edge_c)) * np.exp(-since_switch_s / time_constant_s)
    wander_c = step_noise_c(group, 1) * np.sqrt(time_constant_s / 2)
    mean_lag_c = wander_c**2 / np.maximum(np.abs(to_go_c), wander_c + 1e-9)
    lag_c = np.sign(to_go_c) * mean_lag_c * draws.exponential("lag")
    if not cycles.all():
        lag_c = np.where(cycles, lag_c, wander_c * draws.normal("wander"))
    temp_c = middle_c + group.mode_sign * (goal_c - to_go_c - lag_c)
    return Phase(temp_c, np.where(cycles, middle_c, temp_c), is_on, since_switch_s)
