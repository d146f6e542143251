"""What a log shows of a home's equipment: whether it heats or cools, its size, and the heat that it moved."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safepulse.results.metrics import Floats
from safepulse.scenario.curves import factors
from safepulse.scenario.group import Group
from safepulse.tables.log import Log
from safepulse_device.errors import InputError

_STRAY_SHARE = 0.02  # of the running time: less of the other mode than this raises no question
_PLAINLY_COLD_C = 8  # no home is cooled, on the whole, when it is this much colder outdoors
_LEAST_CORRELATION = 0.5


@dataclass(frozen=True)
class Equipment:
    keys: dict[str, Any]
    running: Floats  # the share of each step, and NaN while the home is in its other mode
    heat_kw: Floats  # moved in or out, with the backup's
    idle_kw: float  # what the meter shows while nothing runs
    assumptions: list[str]


def find_mode(log: Log) -> str:
    steps = {name: np.nansum(log.running.get(name, 0)) for name in ("cool", "heat", "backup")}
    cool, heat = steps["cool"], max(steps["heat"], steps["backup"])
    if min(cool, heat) > _STRAY_SHARE * (cool + heat):
        hours = log.step_s / 3600
        raise InputError(
            f"has {cool * hours:,.0f} h of cooling and {heat * hours:,.0f} h of heating, "
            "and a group does one or the other; set `mode` to cool or heat"
        )
    if cool or heat:
        return "cool" if cool > heat else "heat"
    work = log.running.get("on", log.power_kw)
    if work is None or not np.nansum(work) > 0:
        raise InputError("the equipment never runs; give a log of days on which it does")
    warmer_c = np.nansum(work * (log.outdoor_c - log.indoor_c)) / np.nansum(work)
    if -_PLAINLY_COLD_C <= warmer_c <= 0:
        raise InputError("does not say whether the equipment heats or cools; set `mode` to cool or heat")
    return "cool" if warmer_c > 0 else "heat"


def _from_power(power_kw: Floats, factor: Floats) -> tuple[Floats, float, float, list[str]]:
    """The running share, the rated power and the idle power, where there is no state."""
    low_kw, high_kw = np.nanpercentile(power_kw, [2, 99.5])
    if not high_kw > max(low_kw, 0):
        raise InputError("the power never changes; give the equipment's own, on days on which it cycles")
    idle_kw = float(np.median(power_kw[power_kw < 0.05 * high_kw + low_kw])) if low_kw < 0.1 * high_kw else 0
    rated_kw = (power_kw - idle_kw) / factor
    is_on = rated_kw > 0.2 * high_kw
    is_inside_a_run = is_on & np.roll(is_on, 1) & np.roll(is_on, -1)
    notes = ["With no running state, all the power counts as the equipment's, and none as backup heat."]
    if np.mean(~is_on[np.isfinite(rated_kw)]) > 0.05 and is_inside_a_run.sum() > 0.2 * is_on.sum():
        quartiles_kw = np.percentile(rated_kw[is_inside_a_run], [25, 50, 75])
        if np.ptp(quartiles_kw) < 0.3 * quartiles_kw[1]:
            return rated_kw / quartiles_kw[1], quartiles_kw[1], idle_kw, notes
    size_kw = float(np.nanpercentile(rated_kw, 99.5))
    notes.append("The power shows no steady level while running, so its highest is taken for the size.")
    return rated_kw / size_kw, size_kw, idle_kw, notes


def _metered(power_kw: Floats, compressor: Floats, backup: Floats) -> tuple[float, float, float]:
    """The rated, backup and idle powers.

    Sums are matched within each state. A least-squares fit would shrink the powers, because a state that is
    logged once a row only roughly tells how much of that row the equipment ran.
    """
    columns = np.column_stack([compressor, backup, np.ones_like(backup), power_kw])
    columns = columns[np.isfinite(columns).all(axis=1)]
    work = columns[:, 0] + columns[:, 1]
    if len(work) < 10 or not (work.std() and columns[:, 3].std()):
        raise InputError("has no cycles in the time that the power covers; give both for the same days")
    if np.corrcoef(work, columns[:, 3])[0, 1] < _LEAST_CORRELATION:
        raise InputError(
            "the power does not rise when the equipment runs; check that it is the equipment's own, "
            "and on the same clock as the log"
        )
    is_at_rest = np.convolve(work, np.ones(3), "same") == 0
    idle_kw = float(columns[is_at_rest if is_at_rest.any() else work == work.min(), 3].mean())
    extra_kw, is_backed = columns[:, 3] - idle_kw, columns[:, 1] > 0
    parts = [
        np.append(columns[rows, :2].sum(axis=0), extra_kw[rows].sum()) for rows in (~is_backed, is_backed)
    ]
    rated_kw, backup_kw = np.linalg.lstsq(np.array(parts)[:, :2], np.array(parts)[:, 2])[0]
    return float(rated_kw), max(float(backup_kw), 0), idle_kw


def _backup_below_c(outdoor_c: Floats, heat_kw: Floats, backup_share: Floats, backup_heat_kw: float) -> float:
    """A real backup also runs to defrost and to catch up. This limit gives it as much heat in all."""
    coldest_first = np.argsort(np.where(np.isfinite(heat_kw), outdoor_c, np.inf))[
        : np.isfinite(heat_kw).sum()
    ]
    so_far_kw = np.cumsum((heat_kw * backup_share)[coldest_first].clip(0))
    return float(np.interp(backup_heat_kw, so_far_kw, outdoor_c[coldest_first]))


def fit_equipment(log: Log, like: Group, device_kw: float | None) -> Equipment:
    """A log cannot show heat, only electricity. The COP and curves of `like` turn one into the other."""
    nothing = np.zeros(len(log.indoor_c))
    cool, heat, backup = (log.running.get(name, nothing) for name in ("cool", "heat", "backup"))
    running, other = (cool, heat + backup) if like.mode == "cool" else (heat, cool)
    running = np.where(other > 0, np.nan, running + log.running.get("on", nothing))
    backup = backup if like.mode == "heat" else nothing
    cop, curves, notes = like.cop, like.curves, []
    if np.nansum(backup) and not np.nansum(running):
        running, backup, cop, curves = running + backup, nothing, 1.0, "flat"
        notes.append("Only the auxiliary heat ever runs, so it is taken for a resistance heater.")
    if log.running and not np.nansum(running):
        raise InputError(f"the equipment never {like.mode}s; check `mode`, or give a log of other days")
    capacity, power = factors(curves, like.mode, log.outdoor_c)

    rated_kw, backup_kw, idle_kw = device_kw or like.thermal_kw / like.cop, 0.0, 0.0
    if log.power_kw is None:
        if not device_kw:
            notes.append(
                f"A state does not show the equipment's size, so it is assumed to draw {rated_kw:.3g} kW. "
                "R, C and the gain scale with that; give `device_kw` or `meter`."
            )
        if np.nansum(backup):
            backup_kw = like.backup_kw or rated_kw * cop
            notes.append(f"The backup heat is assumed to draw {backup_kw:.3g} kW; set backup_kw in `like`.")
    elif device_kw:
        raise InputError("has a power, which shows the equipment's size; remove `device_kw`")
    elif log.running:
        rated_kw, backup_kw, idle_kw = _metered(log.power_kw, running * power, backup)
    else:
        running, rated_kw, idle_kw, notes = _from_power(log.power_kw, power)
    if idle_kw > 0.005 * rated_kw:
        notes.append(f"The {1000 * idle_kw:,.0f} W that the meter shows at rest is no part of the group.")

    compressor_kw = rated_kw * cop * capacity
    heat_kw = running * compressor_kw + backup * backup_kw
    keys = {"thermal_kw": rated_kw * cop, "cop": cop, "curves": curves, "backup_kw": backup_kw}
    if backup_kw:
        given_kw = backup_kw * backup[np.isfinite(heat_kw)].sum()
        share = backup_kw / (backup_kw + compressor_kw)
        keys["backup_below_c"] = _backup_below_c(log.outdoor_c, heat_kw, share, given_kw)
    return Equipment(keys, np.maximum(running, backup), heat_kw, idle_kw, notes)
