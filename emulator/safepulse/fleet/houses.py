"""The houses of a group, and the exact step of each one's heat balance.

One node, as in the paper:  C·dT/dt = (ambient - T)/R + gain ∓ on·P
Two nodes, as in GridLAB-D: the air has that balance and a flow H·(mass - air) from the building's mass.
"""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.noise import Draws
from safepulse.scenario.group import Group
from safepulse.scenario.sizing import rated_kw

Floats = NDArray[np.float64]

_MOST_DEVIATIONS = 3  # keeps a drawn set point to what an owner might choose
_MOST_AIR_SHARE = 0.99


@dataclass(frozen=True)
class Houses:
    """One value a house. The names are those of the scenario's keys and of a device table's columns."""

    resistance_c_per_kw: Floats
    capacitance_kwh_per_c: Floats
    thermal_kw: Floats
    cop: Floats
    gain_kw: Floats
    setpoint_c: Floats
    deadband_c: Floats
    air_share: Floats
    mass_coupling_kw_per_c: Floats
    extras: dict[str, Floats]  # the sizes of the optional parts

    @property
    def time_constant_s(self) -> Floats:
        return 3600 * self.resistance_c_per_kw * self.capacitance_kwh_per_c

    @property
    def pull_c(self) -> Floats:
        """How far from where it would float the equipment could hold the house."""
        return self.thermal_kw * self.resistance_c_per_kw

    @property
    def gain_c(self) -> Floats:
        """How far above the ambient the house would float."""
        return self.gain_kw * self.resistance_c_per_kw

    @property
    def power_w(self) -> Floats:
        return np.rint(1000 * self.thermal_kw / self.cop)


def draw_houses(group: Group, draws: Draws) -> Houses:
    def lognormal(key: str, spread: float, purpose: str = "") -> Floats:
        mean = float(getattr(group, key))
        return (
            draws.lognormal(purpose or key, mean, spread) if mean and spread else np.full(draws.count, mean)
        )

    setpoint_c = np.full(draws.count, group.setpoint_c)
    if group.setpoint_spread_c:
        setpoint_c += group.setpoint_spread_c * draws.normal("set point").clip(
            -_MOST_DEVIATIONS, _MOST_DEVIATIONS
        )
    columns = {
        "resistance_c_per_kw": lognormal("resistance_c_per_kw", group.spread, "resistance"),
        "capacitance_kwh_per_c": lognormal("capacitance_kwh_per_c", group.spread, "capacitance"),
        "thermal_kw": lognormal("thermal_kw", group.spread, "power"),
        "cop": lognormal("cop", 0),
        "gain_kw": lognormal("gain_kw", group.spread),
        "setpoint_c": setpoint_c,
        "deadband_c": lognormal("deadband_c", group.deadband_spread).clip(0.05, 15),
        "air_share": lognormal("air_share", 0),
        "mass_coupling_kw_per_c": lognormal("mass_coupling_kw_per_c", group.spread * group.is_two_node),
    }
    columns |= {key: lognormal(key, group.spread) for key in group.part_sizes()}
    if group.house_spread:
        given = group.device_data.columns if group.device_data else {}
        insulation, mass = (
            1 if key in given else draws.lognormal(purpose, 1, group.house_spread)
            for key, purpose in (("resistance_c_per_kw", "insulation"), ("capacitance_kwh_per_c", "mass"))
        )
        columns["resistance_c_per_kw"] *= insulation
        columns["capacitance_kwh_per_c"] *= mass
        # A house that loses more is a larger one, with more air. So its cycles are as long as any other's.
        columns["mass_coupling_kw_per_c"] /= insulation
        columns["air_share"] = np.minimum(columns["air_share"] / (insulation * mass), _MOST_AIR_SHARE)
    if table := group.device_data:
        rows = _shuffled_rows(draws.first + np.arange(draws.count), table.rows)
        columns |= {key: values[rows] for key, values in table.columns.items()}
    if group.is_sized:
        columns["thermal_kw"] *= rated_kw(group, columns) / rated_kw(group, dict(group))
    return _as_houses(group, columns)


def mean_house(group: Group) -> Houses:
    keys = [*(field.name for field in fields(Houses) if field.name != "extras"), *group.part_sizes()]
    return _as_houses(group, {key: np.full(1, getattr(group, key), float) for key in keys})


def _as_houses(group: Group, columns: dict[str, Floats]) -> Houses:
    extras = {key: columns.pop(key) for key in group.part_sizes()}
    return Houses(**columns, extras=extras)


def _shuffled_rows(devices: NDArray[np.int64], rows: int) -> NDArray[np.int64]:
    """Each row once in every `rows` devices, by a stride that makes the first devices a fair sample."""
    stride = int(rows * 0.618) + 1
    while np.gcd(stride, rows) != 1:
        stride += 1
    return devices % rows * stride % rows


@dataclass(frozen=True)
class Step:
    """With `drive` the product of `leak` and the temperature that the air is heading for:

    air = keep·air + air_from_mass·mass + drive
    mass = mass_keep·mass + mass_from_air·air + mass_from_drive·drive

    Temperatures are from the set point, so rounding these to float32 costs about 1e-7 °C a step.
    """

    leak: Floats
    keep: Floats
    air_from_mass: Floats | None = None
    mass_keep: Floats | None = None
    mass_from_air: Floats | None = None
    mass_from_drive: Floats | None = None


def exact_step(houses: Houses, is_two_node: bool, step_s: int) -> Step:
    if not is_two_node:
        leak = -np.expm1(-step_s / houses.time_constant_s)
        return Step(leak, 1 - leak)
    steps_per_h = 3600 / step_s
    air_kwh_per_c = houses.capacitance_kwh_per_c * houses.air_share
    outward = 1 / (houses.resistance_c_per_kw * air_kwh_per_c * steps_per_h)
    to_mass = houses.mass_coupling_kw_per_c / (air_kwh_per_c * steps_per_h)
    to_air = houses.mass_coupling_kw_per_c / ((houses.capacitance_kwh_per_c - air_kwh_per_c) * steps_per_h)
    # For a 2×2 matrix A with eigenvalues `slow` and `fast`, exp(A) - I = offset·I + slope·A.
    half_trace, determinant = -(outward + to_mass + to_air) / 2, outward * to_air
    fast = half_trace - np.sqrt(half_trace**2 - determinant)
    slow = determinant / fast
    slope = (np.expm1(slow) - np.expm1(fast)) / (slow - fast)
    offset = np.expm1(slow) - slope * slow
    leak, air_from_mass = slope * outward - offset, slope * to_mass
    return Step(
        leak,
        keep=1 - leak - air_from_mass,
        air_from_mass=air_from_mass,
        mass_keep=1 + offset - slope * to_air,
        mass_from_air=slope * to_air,
        mass_from_drive=-offset / leak,
    )
