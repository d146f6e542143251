"""The paper's plant: dT/dt = -(T - ambient ± on·P·R) / (R·C), plus white noise."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.noise import Draws
from safepulse.scenario.group import Group

Floats = NDArray[np.float64]

# A diffusion that is looked at once a step passes a level by this many of a step's deviations (Siegmund).
_OVERSHOOT = 0.5826


@dataclass(frozen=True)
class Houses:
    time_constant_s: Floats
    pull_c: Floats  # P·R: how far from the ambient the equipment would hold the house
    power_w: NDArray[np.int32]


def draw_houses(group: Group, draws: Draws) -> Houses:
    resistance_c_per_kw = draws.lognormal("resistance", group.resistance_c_per_kw, group.spread)
    capacitance_kwh_per_c = draws.lognormal("capacitance", group.capacitance_kwh_per_c, group.spread)
    thermal_kw = draws.lognormal("power", group.thermal_kw, group.spread)
    return Houses(
        time_constant_s=3600 * resistance_c_per_kw * capacitance_kwh_per_c,
        pull_c=thermal_kw * resistance_c_per_kw,
        power_w=np.rint(1000 * thermal_kw / group.cop).astype(np.int32),
    )


def step_noise_c(group: Group, step_s: int) -> float:
    return group.noise_c_per_sqrt_min * math.sqrt(step_s / 60)


def sensed_band_c(group: Group) -> tuple[float, float]:
    """The middle and half the width of the true temperatures at which the sensor shows the two edges."""
    step_c = group.sensor_step_c or 1e-6
    high_c = (math.ceil((group.setpoint_c + group.deadband_c / 2) / step_c - 1e-7) - 0.5) * step_c
    low_c = (math.floor((group.setpoint_c - group.deadband_c / 2) / step_c + 1e-7) + 0.5) * step_c
    return (high_c + low_c) / 2, (high_c - low_c) / 2


@dataclass(frozen=True)
class Phase:
    """Where each house is in its cycle."""

    temp_c: Floats  # above the set point
    is_on: NDArray[np.bool_]
    since_switch_s: Floats


def draw_steady_phase(group: Group, houses: Houses, ambient_c: float, step_s: int, draws: Draws) -> Phase:
    """A draw from the fleet's steady state, exact while drift is much stronger than noise.

    That state is a uniformly random moment of the noiseless cycle, set back by an exponential lag whose
    mean is the diffusion coefficient over the drift. Temperatures here are mirrored so that on is down.
    """
    middle_c, half_band_c = sensed_band_c(group)
    edge_c = max(half_band_c + _OVERSHOOT * step_noise_c(group, step_s), 1e-3)
    off_goal_c = group.mode_sign * (ambient_c - middle_c)
    on_goal_c = off_goal_c - houses.pull_c
    never_starts, never_stops = np.full(len(on_goal_c), off_goal_c <= edge_c), on_goal_c >= -edge_c
    with np.errstate(all="ignore"):
        off_s = houses.time_constant_s * np.log(np.divide(off_goal_c + edge_c, off_goal_c - edge_c))
        on_s = houses.time_constant_s * np.log((on_goal_c - edge_c) / (on_goal_c + edge_c))
    cycles = ~(never_starts | never_stops)
    moment_s = np.where(cycles, draws.uniform("moment") * (on_s + off_s), np.inf)
    is_on = np.where(cycles, moment_s < on_s, ~never_starts)
    since_switch_s = np.where(cycles & ~is_on, moment_s - on_s, moment_s)

    goal_c = np.where(is_on, on_goal_c, off_goal_c)
    to_go_c = (goal_c - np.where(is_on, edge_c, -edge_c)) * np.exp(-since_switch_s / houses.time_constant_s)
    wander_c = step_noise_c(group, 1) * np.sqrt(houses.time_constant_s / 2)
    mean_lag_c = wander_c**2 / np.maximum(np.abs(to_go_c), wander_c + 1e-9)
    lag_c = np.sign(to_go_c) * mean_lag_c * draws.exponential("lag")
    if not cycles.all():
        lag_c = np.where(cycles, lag_c, wander_c * draws.normal("wander"))
    temp_c = middle_c - group.setpoint_c + group.mode_sign * (goal_c - to_go_c - lag_c)
    return Phase(temp_c, is_on, since_switch_s)


def settling_s(group: Group) -> int:
    """How long to run before time 0: briefly where `draw_steady_phase` is exact, for hours elsewhere."""
    time_constant_s = 3600 * group.resistance_c_per_kw * group.capacitance_kwh_per_c
    off_gap_c = group.mode_sign * (group.ambient_c - group.setpoint_c)
    on_gap_c = group.thermal_kw * group.resistance_c_per_kw * (1 - 2 * group.spread) - off_gap_c
    least_gap_c = min(off_gap_c, on_gap_c)
    wander_c2 = step_noise_c(group, 1) ** 2 * time_constant_s / 2
    band_c = max(2 * sensed_band_c(group)[1], 1e-3)
    shortest_leg_s = band_c * time_constant_s / (max(off_gap_c, on_gap_c) + band_c)
    longest_timer_s = max(group.min_off_s, group.min_on_s)
    drift_rules = least_gap_c > max(2 * band_c, 15 * wander_c2 / band_c)
    if drift_rules and 3 * longest_timer_s < shortest_leg_s and not group.sensor_noise_c:
        return max(longest_timer_s, 120)
    return round(min(max(2 * time_constant_s, 6 * 3600), 24 * 3600))
