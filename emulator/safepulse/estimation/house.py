"""One house, fitted to its thermostat's log, and the power that it would draw on other days."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.estimation.envelope import bridged, felt_after, fit_envelope, matrices, swing_c
from safepulse.estimation.equipment import find_mode, fit_equipment
from safepulse.fleet.houses import mean_house
from safepulse.results.metrics import Floats
from safepulse.scenario.curves import factors
from safepulse.scenario.group import Group
from safepulse.scenario.model import Scenario
from safepulse.tables.log import Log
from safepulse_device.errors import InputError

_PRESETS = {"cool": "air-conditioner", "heat": "heat-pump"}
_LEAST_HOURS = 24
_ENVELOPE = ("resistance_c_per_kw", "capacitance_kwh_per_c", "gain_kw")
_MASS = ("air_share", "mass_coupling_kw_per_c")
# Among houses of two nodes, a house of one is nearly all air.
ABSENT = {"air_share": 0.99, "mass_coupling_kw_per_c": 1000, "backup_kw": 0}
# What a log takes the place of. Its gain holds the sun's average.
_NOT_FROM_LIKE = {
    "weather",
    "device_table",
    "sizing",
    "design_c",
    "oversize",
    "solar_aperture_m2",
    "backup_below_c",
}


@dataclass(frozen=True)
class HouseFit:
    group: Group
    idle_kw: float  # what the meter showed while nothing ran; the group leaves it out
    assumptions: tuple[str, ...]
    assumed: frozenset[str]  # the keys that the log did not give
    is_running: NDArray[np.bool_] = field(repr=False, compare=False)  # in each of the log's steps

    @property
    def keys(self) -> dict[str, float]:
        """The fitted ones, as a device table has them."""
        names = [*_ENVELOPE, *_MASS * self.group.is_two_node, "thermal_kw", "cop", "setpoint_c", "deadband_c"]
        return {
            name: getattr(self.group, name) for name in names + ["backup_kw"] * bool(self.group.backup_kw)
        }

    def predict(self, log: Log) -> tuple[Floats, Floats]:
        """The power and the share of each step spent running, to follow the log's indoor temperature.

        Only the log's temperatures are used. The equipment cannot reverse, or exceed its capacity.
        """
        group, outdoor_c, wanted_c = self.group, bridged(log.outdoor_c), bridged(log.indoor_c)
        capacity, power = factors(group.curves, group.mode, outdoor_c)
        backup_kw = group.backup_kw * (outdoor_c < (group.backup_below_c or 0))
        pulls_c = group.resistance_c_per_kw * (group.thermal_kw * capacity + backup_kw)
        pulls_c *= 1 if group.mode == "heat" else -1
        floats_c = outdoor_c + group.resistance_c_per_kw * group.gain_kw
        moves, drive = matrices(mean_house(group), group.is_two_node, log.step_s)
        state_c, running = np.full(len(drive), np.nanmean(log.indoor_c)), np.full(len(wanted_c), np.nan)
        next_c = np.append(wanted_c[1:], wanted_c[-1])
        for step in np.flatnonzero(np.isfinite(log.indoor_c + log.outdoor_c)):
            if np.isnan(running[step - 1]):  # at the start, and after a gap
                state_c[0] = wanted_c[step]
            state_c = moves @ state_c + drive * floats_c[step]
            running[step] = min(max((next_c[step] - state_c[0]) / (drive[0] * pulls_c[step]), 0), 1)
            state_c += drive * pulls_c[step] * running[step]
        return self.idle_kw + running * (group.thermal_kw / group.cop * power + backup_kw), running


def _check_is_enough(log: Log) -> None:
    work = sum(log.running.values()) if log.running else log.power_kw
    hours = np.isfinite(log.indoor_c + log.outdoor_c + work).sum() * log.step_s / 3600  # type: ignore[operator]
    if hours < _LEAST_HOURS or log.step_s > 3600:
        raise InputError(
            f"has {hours:.1f} h with every value, a row every {log.step_s / 60:g} min; "
            f"a fit needs {_LEAST_HOURS} h or more, and a row at least every hour"
        )


def fit_house(log: Log, mode: str | None, device_kw: float | None, like: Group | None) -> HouseFit:
    mode = mode or (like.mode if like else find_mode(log))
    if mode not in _PRESETS or (like and like.mode != mode):
        raise InputError(
            f"`mode` {mode!r} must be {f'{like.mode}, as in `like`' if like else 'cool or heat'}"
        )
    usual = {"preset": _PRESETS[mode], "curves": "single-stage", "spread": 0, "setpoint_spread_c": 0}
    given = like.to_dict() | {"thermal_kw": like.thermal_kw} if like else usual | {"devices": 1}
    keys: dict[str, Any] = {key: value for key, value in given.items() if key not in _NOT_FROM_LIKE}
    start = Group.checked(keys, "`like`")

    equipment = fit_equipment(log, start, device_kw)
    added_kw = equipment.heat_kw * (1 if mode == "heat" else -1)
    delay = felt_after(log, added_kw)
    added_kw, running = np.roll(added_kw, delay), np.roll(equipment.running, delay)
    asked = like.is_two_node if like and like.is_two_node else None
    house, is_two_node, has_gain = fit_envelope(mean_house(start), asked, log, added_kw, running)
    band_c = swing_c(house, is_two_node, log, added_kw, running)

    weights = np.nan_to_num(running + 0 * (log.indoor_c + log.outdoor_c)).clip(0)
    found = equipment.keys | {key: getattr(house, key).item() for key in _ENVELOPE + _MASS * is_two_node}
    for key, values_c in (("setpoint_c", log.indoor_c), ("ambient_c", log.outdoor_c)):
        found[key] = np.average(np.nan_to_num(values_c), weights=weights)
    found["deadband_c"] = np.clip(band_c or start.deadband_c, 0.05, 15)
    keys |= {key: value if isinstance(value, str) else float(f"{value:.4g}") for key, value in found.items()}
    keys |= {
        "name": "".join(filter(str.isprintable, log.name))[:60],
        "house": ("one-node", "two-node")[is_two_node],
    }
    group = Group.checked(keys, "the fit gives no possible house, so check the log's units")

    notes = list(equipment.assumptions)
    if not has_gain:
        notes.append("The weather hardly changes, so R cannot be told from the gain. The gain is taken as 0.")
    assumed = [
        "cop",
        "curves",
        *["deadband_c"] * (band_c is None),
        "min_off",
        "min_on",
        "noise_c_per_sqrt_min",
    ]
    listed = ", ".join(f"{key} = {group.to_dict()[key]}" for key in assumed)
    notes.append(f"Assumed, not estimated (set them with `like`): {listed}")
    assumed += ["gain_kw"] * (not has_gain) + ["thermal_kw", "backup_kw"] * (log.power_kw is None)
    return HouseFit(group, equipment.idle_kw, tuple(notes), frozenset(assumed), weights > 0)


def estimate_from_log(
    log: Log, mode: str | None = None, device_kw: float | None = None, like: Group | None = None
) -> HouseFit:
    """`device_kw` is the rated electric power, for a log without power. `like` gives what no log shows."""
    try:
        _check_is_enough(log)
        return fit_house(log, mode, device_kw, like)
    except InputError as error:
        raise InputError(f"{log.name}: {error}") from None


def as_scenario(fits: Sequence[HouseFit]) -> Scenario:
    """A group for each house, at the mean outdoor temperature in which its equipment ran."""
    groups = [fit.group.to_dict() for fit in fits]
    if len({group["name"] for group in groups}) < len(groups):
        groups = [group | {"name": f"{at} {group['name']}"[:60]} for at, group in enumerate(groups, 1)]
    return Scenario.checked({"duration": "24h", "fleet": groups}, "the estimate")


def as_device_table(fits: Sequence[HouseFit]) -> tuple[str, dict[str, Any]]:
    """CSV with a row for each house, and the keys that the group which names it must have."""
    if len({(fit.group.mode, fit.group.curves) for fit in fits}) > 1:
        raise InputError(
            "a device table is of one kind of equipment, and these logs are not; write a scenario"
        )
    first, is_two_node = fits[0].group, any(fit.group.is_two_node for fit in fits)
    columns = list(dict.fromkeys(key for fit in fits for key in fit.keys))
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(["log", *columns])
    for fit in fits:
        name = str(fit.group.name)
        name = f"'{name}" if name[0] in "=+-@#" else name  # or a spreadsheet would take it for a formula
        writer.writerow([name, *((ABSENT | fit.keys)[key] for key in columns)])
    keys: dict[str, Any] = {"preset": first.preset, "mode": first.mode, "curves": first.curves}
    keys["house"] = "two-node" if is_two_node else "one-node"
    if limits_c := [fit.group.backup_below_c for fit in fits if fit.group.backup_below_c is not None]:
        keys["backup_below_c"] = round(float(np.mean(limits_c)), 1)
    return text.getvalue(), keys
