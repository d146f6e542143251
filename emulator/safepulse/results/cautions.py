"""What a user should know before believing a result: a valid scenario may not be the one that was meant."""

import math
from collections.abc import Iterator

from safepulse.results.result import Result


def cautions(result: Result) -> Iterator[str]:
    scenario = result.scenario
    shift_c = max((command.shift_c or 0 for command in result.commands), default=0)
    for index, (group, name) in enumerate(zip(scenario.groups, scenario.group_names, strict=True)):
        if not result.group_power_kw[name].any():
            ambient_c = scenario.ambient_c(index, result.time_s).mean()
            keys = "mode, setpoint_c and " + ("start" if group.weather else "ambient_c")
            yield (
                f"no device of group {name!r} ever runs: it is to {group.mode} to {group.setpoint_c:g} °C, "
                f"in an ambient of {ambient_c:.0f} °C; check {keys}"
            )
        if shift_c > group.comfort_c:
            yield f"group {name!r} cuts a shift of {shift_c:g} °C to its comfort_c of {group.comfort_c:g} °C"


def chance_kw(result: Result) -> float:
    """About how much the power wanders by itself: the deviation of a sum of independent switches."""
    variance_kw2 = 0.0
    for group, power_kw in zip(result.scenario.groups, result.group_power_kw.values(), strict=True):
        mean_kw = float(power_kw.mean())
        variance_kw2 += mean_kw * max(0, group.thermal_kw / group.cop - mean_kw / group.devices)
    return math.sqrt(variance_kw2)
