"""A step that moves every band by so many degrees. A draft is paid for each cohort that it holds there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safepulse.planning.cohorts import Roster
from safepulse.planning.moves import HOME, Menu, Offers
from safepulse.planning.programme import Solution
from safepulse.scenario.goal import Step
from safepulse_device.command import DIRECTION_NAMES

_WORTH = 300  # in switches for each home: as much as meeting a power
_IN_TIME_S = 900


def _level(menu: Menu, step: Step) -> int:
    wanted = DIRECTION_NAMES[step.value > 0], round(abs(step.value), 3)
    found = (
        (move.command.firmware, move.destination)
        for move in menu.moves
        if move.command and move.source == HOME and move.destination != menu.prepared
        if (move.command.direction, move.command.shift_c) == wanted
    )
    return min(found, default=(0, HOME))[1]


def rewarded(offers: Offers, menu: Menu, steps: Sequence[Step]) -> Offers:
    """During each such step, the only moves on offer lead to its level, or out of the way of that."""
    for step in (step for step in steps if step.kind == "offset"):
        level, length_s = _level(menu, step), step.until_s - step.from_s
        is_during = (offers.start_s >= step.from_s) & (offers.start_s < step.until_s)
        left = (step.until_s - offers.start_s) / length_s
        gains = (offers.destination == level) * left - (offers.source == level)
        offers = replace(offers, cost=offers.cost - _WORTH * gains * is_during)
        offers = offers.keep(~(is_during & offers.is_broadcast) | (offers.destination == level))
    return offers


def shifted_share(
    offers: Offers, solution: Solution, menu: Menu, roster: Roster, step: Step, from_s: int
) -> float:
    """Of the fleet, soon after the step begins."""
    level, chosen = _level(menu, step), solution.chosen
    moved = (offers.destination[chosen] == level) * 1.0 - (offers.source[chosen] == level)
    is_in_time = offers.start_s[chosen] <= min(max(step.from_s, from_s) + _IN_TIME_S, step.until_s - 1)
    return float(np.mean(roster.level == level) + solution.shares @ (moved * is_in_time))
