"""How closely a log pins down each value of the house that was fitted to it.

The house is fitted again without each sixth of the log in turn: a jackknife, of blocks because a log's errors
last for days. Every choice is made afresh, such as that of a second node, so the doubt of those counts too.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from safepulse.estimation.house import ABSENT, HouseFit, fit_house
from safepulse.scenario.group import Group
from safepulse.tables.log import Log
from safepulse.units.us_keys import limits_of
from safepulse_device.errors import InputError

_PARTS, _LEAST_REFITS = 6, 4
_STUDENT = 2.571  # for 95%, with five degrees of freedom
_LOOSE_RATIO = 2
# These are compared by differences, not ratios. Each is loose if its range is wider than this.
_LOOSE_WIDTHS = {"gain_kw": 1.0, "backup_kw": 2.0, "setpoint_c": 2.0}
# What the method itself may miss by on emulated logs, which no refit shows
_OWN_ERRORS = {"gain_kw": 0.2, "backup_kw": 0.25, "setpoint_c": 0.25, "thermal_kw": 0.03}
_OWN_ERRORS |= {"resistance_c_per_kw": 0.05, "capacitance_kwh_per_c": 0.05, "deadband_c": 0.1}
_OWN_ERRORS_WITH_MASS = {"capacitance_kwh_per_c": 0.25, "air_share": 0.3, "mass_coupling_kw_per_c": 0.1}


@dataclass(frozen=True)
class Range:
    least: float
    most: float
    is_loose: bool  # the log does not pin the value down


def _range(key: str, value: float, refits: list[float], own_error: float) -> Range:
    floor, ceiling = limits_of(Group.model_fields[key])
    if len(refits) < _LEAST_REFITS:  # the fit rests on one part of the log
        return Range(floor, ceiling, True)
    # About the fitted value, not their own mean: if all differ from it alike, that is doubt too.
    moves = np.subtract(refits, value) if key in _LOOSE_WIDTHS else np.log(np.divide(refits, value))
    reach = max(_STUDENT * np.sqrt((_PARTS - 1) * np.mean(moves**2)), own_error)
    if key in _LOOSE_WIDTHS:
        least, most = max(value - reach, floor), min(value + reach, ceiling)
        return Range(float(least), float(most), bool(most - least > _LOOSE_WIDTHS[key]))
    # A refit that chose another kind of house is a rival, not noise, and the formula would inflate it.
    least = max(value * np.exp(-reach), min(value, *refits) / _LOOSE_RATIO, floor)
    most = min(value * np.exp(reach), max(value, *refits) * _LOOSE_RATIO, ceiling)
    return Range(float(least), float(most), bool(most > _LOOSE_RATIO * least))


def find_ranges(fit: HouseFit, log: Log, device_kw: float | None, like: Group | None) -> dict[str, Range]:
    """For each of the fit's keys that was not assumed. The other arguments are those of the fit."""
    refits, steps = [], np.arange(len(log.indoor_c))
    for part in np.array_split(np.flatnonzero(fit.is_running), _PARTS):
        with contextlib.suppress(InputError, IndexError):  # too little is left
            rest = log.only((steps < part[0]) | (steps > part[-1]))
            refits.append(ABSENT | fit_house(rest, fit.group.mode, device_kw, like).keys)
    own_errors = _OWN_ERRORS | (_OWN_ERRORS_WITH_MASS if fit.group.is_two_node else {})
    ranges = {
        key: _range(key, value, [each[key] for each in refits], own_errors[key])
        for key, value in fit.keys.items()
        if key not in fit.assumed
    }
    if "gain_kw" in fit.assumed:  # then R has taken up whatever gain there is
        least, most = ranges["resistance_c_per_kw"].least, ranges["resistance_c_per_kw"].most
        floor, ceiling = limits_of(Group.model_fields["resistance_c_per_kw"])
        ranges["resistance_c_per_kw"] = Range(
            *((least, ceiling), (floor, most))[fit.group.mode == "heat"], True
        )
    return ranges
