"""What a user should know before believing a result: a valid scenario may not be the one that was meant."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from safepulse.fleet.typical import needs_its_equipment
from safepulse.results.goal import OVERSHOOT_C
from safepulse.scenario.command import Command

if TYPE_CHECKING:
    from safepulse.results.result import Result

_MANY_SHARE = 0.1  # of the devices that a command addresses
# By outcome: what the devices did, and the mend
_DECLINED = {
    "capped": ("had reached their daily cap", "send fewer commands to each cohort, or raise events_per_day"),
    "busy": ("were busy with an earlier command", "leave more time between commands, or use other cohorts"),
    "no-room": ("had no room for another waiting command", "shorten the lead, so that fewer wait at once"),
    "refused": ("refused a frame that their firmware cannot obey", "set firmware = 2 in their group"),
}


def cautions(result: "Result") -> Iterator[str]:
    scenario = result.scenario
    shift_c = _furthest_shift_c(result.commands)
    for index, (group, name) in enumerate(zip(scenario.groups, scenario.group_names, strict=True)):
        is_idle = not result.group_power_kw[name].any()
        if is_idle and needs_its_equipment(scenario, index):
            yield (
                f"group {name!r} happens to be off for the whole of this run, although its homes need to "
                f"{group.mode}; lengthen the duration, or add devices"
            )
        elif is_idle:
            ambient_c = scenario.ambient_c(index, result.time_s).mean()
            keys = "mode, setpoint_c and " + ("start" if group.weather else "ambient_c")
            yield (
                f"no device of group {name!r} ever runs: it is to {group.mode} to {group.setpoint_c:g} °C, "
                f"in an ambient of {ambient_c:.0f} °C; check {keys}"
            )
        if shift_c > group.comfort_c:
            yield f"group {name!r} cuts a shift of {shift_c:g} °C to its comfort_c of {group.comfort_c:g} °C"
    yield from _declined(result)
    if scenario.goal and scenario.goal.time_s[-1] > scenario.duration_s:
        yield "the run ends before the goal's target does, so not all of it is judged; lengthen the duration"
    yield from comfort_cautions(result)


def comfort_cautions(result: "Result") -> Iterator[str]:
    for homes in result.metrics.homes:
        if homes.clearly_past_limit_by_command:
            yield (
                f"commands took {homes.clearly_past_limit_by_command:,} of the {homes.watched:,} watched "
                f"homes of group {homes.group!r} more than {OVERSHOOT_C} °C past their comfort limit, "
                f"the worst by {homes.furthest_past_limit_c:.2f} °C; use smaller shifts"
            )


def _furthest_shift_c(commands: Sequence[Command]) -> float:
    """From the set point. A shift starts where a hold has left the band, which may be on the other side."""
    shifts = [each for each in commands if each.shift_c or each.protocol == "cancel"]
    edges = np.unique([each.cohort for each in shifts])
    (asked_c, until_s), furthest_c = np.zeros((2, len(edges))), 0.0
    for command in sorted(shifts, key=lambda each: each.at_s):
        cohort = slice(*np.searchsorted(edges, command.cohort))
        held_c = asked_c[cohort] * (until_s[cohort] > command.at_s)
        way = 1 if command.direction == "up" else -1
        asked_c[cohort] = held_c + way * command.shift_c if command.shift_c else 0
        until_s[cohort] = command.at_s + (command.hold_s or 0)
        furthest_c = max(furthest_c, np.abs(asked_c[cohort]).max(initial=0))
    return round(float(furthest_c), 6)


def _declined(result: "Result") -> Iterator[str]:
    """One line a cause, however many commands there are."""
    for cause, (what, mend) in _DECLINED.items():
        shares = [
            (outcome[cause] / (sum(outcome.values()) - outcome.get("not-addressed", 0)), command)
            for command, outcome in zip(result.commands, result.outcomes, strict=True)
            if cause in outcome
        ]
        if many := [pair for pair in shares if pair[0] >= _MANY_SHARE]:
            share, worst = max(many, key=lambda pair: pair[0])
            which = f'"{worst.describe()}" at {result.scenario.spell_time(worst.at_s)}'
            if len(many) > 1:
                which += f", the worst of {len(many):,} such commands among {len(result.commands):,}"
            yield f"{cause}: {share:.0%} of the addressed devices {what}, for {which}; {mend}"
