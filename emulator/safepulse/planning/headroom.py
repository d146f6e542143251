"""How far firmware 1 may be shifted. It has no ramp, which would leave room for its compressor's timers."""

import numpy as np

from safepulse.fleet.broadcasts import broadcast_table
from safepulse.fleet.shard import Span
from safepulse.fleet.watch import watch_twins
from safepulse.fleet.workers import Workers
from safepulse.results.goal import measure_homes
from safepulse.scenario.command import MICRO, Command
from safepulse.scenario.model import Scenario
from safepulse_device.command import DIRECTION_NAMES, MAX_HOLD_S, MAX_SHIFT_UC

_HOMES = 500
_MOST_PAST = 0.01  # of the homes
_SIZES = np.arange(8, 1, -1) / 8  # of the comfort range


def with_headroom(scenario: Scenario, from_s: int, workers: Workers) -> Scenario:
    """To plan with: no `comfort_c` is above the largest shift that the homes bear for the rest of a day."""
    old = [index for index, group in enumerate(scenario.groups) if group.firmware < 2 and group.comfort_c]
    if not old:
        return scenario
    day = scenario.model_copy(
        update={"commands": (), "goal": None, "duration_s": min(scenario.duration_s, from_s + MAX_HOLD_S)}
    )

    def goes_past(index: int, direction: str, shift_c: float) -> bool:
        keys = {"protocol": "sp2", "direction": direction, "shift_c": shift_c, "hold": f"{MAX_HOLD_S}s"}
        table = broadcast_table([Command.model_validate({"at": f"{from_s}s", **keys})])
        span = Span(index, 0, min(day.groups[index].devices, _HOMES))
        homes = measure_homes("", watch_twins(day, span, table, "compiled", workers))
        return homes.clearly_past_limit_by_command > _MOST_PAST * homes.watched

    most_c = min(max(group.comfort_c for group in scenario.groups), MAX_SHIFT_UC / MICRO)
    for shift_c in (most_c * _SIZES).round(3).clip(0.001).tolist():
        if not any(goes_past(index, way, shift_c) for index in old for way in DIRECTION_NAMES):
            break
    groups = [g.model_copy(update={"comfort_c": min(g.comfort_c, shift_c)}) for g in scenario.groups]
    return scenario.model_copy(update={"groups": tuple(groups)})
