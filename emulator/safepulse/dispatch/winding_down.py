"""Ending a plan early. Simply stopping would uncover the rebounds that its later commands were to hide."""

from collections.abc import Sequence

import numpy as np

from safepulse.planning.cohorts import NEVER_S
from safepulse.planning.limits import REBOUND, Limits, usable_rebound_kw
from safepulse.planning.model import FleetModel
from safepulse.planning.moves import HOME, offers_of
from safepulse.planning.programme import Programme
from safepulse.planning.schedule import schedule
from safepulse.planning.timeline import Timeline, Times
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Plan

_FINE_S, _STARTS_S, _RETURNS_S, _HORIZON_S = 1800, 6 * 3600, 18 * 3600, 21 * 3600
_FADING_S = 1200  # a change that is past the limit already has this long to come inside it
_TRUSTED_SHARE = 0.7  # of the limit. Unlike a plan, this is not tried out first, so it needs more room
_LINGERING_COST = 0.002  # for each interval of the plan's own change beyond the limit


def wind_down(plan: Plan, started: Sequence[Command], now_s: int) -> list[Command]:
    """Commands that replace the rest of the plan, and bring the fleet home within its rebound limit.

    `started` has every command that cannot be withdrawn any more. A plan that does not record its fleet's
    responses gets none, so its holds run out.
    """
    model, goal = FleetModel.of(plan), plan.goal
    if not (model and goal and goal.rebound_kw and started):
        return []
    # After whatever was sent ahead and stays: a cancel that started before it would withdraw it.
    first_s = -(-max(now_s, *(command.at_s + 1 for command in started)) // 60) * 60
    made, roster = model.moves_made(started, first_s)
    is_away = roster.level != HOME
    line = _timeline(first_s, np.unique(roster.hold_until_s[is_away]))
    other_kw = model.change_kw(made, line.bounds_s)[0]
    roster.rested_s[is_away] = NEVER_S
    limit_kw = _TRUSTED_SHARE * usable_rebound_kw(goal.rebound_kw, model.chance_kw)
    sign = -1 if goal.ceiling_kw else int(np.sign(max(goal.change_kw)) + np.sign(min(goal.change_kw)))

    offers = offers_of(model.menu, line)
    programme = Programme(offers, _limits(line, other_kw, limit_kw, sign), roster, other_kw)
    programme.cheapest()
    return schedule(model.menu, offers, programme.thin(), roster)


def _timeline(first_s: int, hold_ends_s: Times) -> Timeline:
    after_s = np.append(np.arange(0, _FINE_S, 60), np.arange(_FINE_S, _HORIZON_S, 300))
    bounds_s = np.union1d(first_s + after_s, np.append(hold_ends_s, hold_ends_s.max(initial=first_s) + 3600))
    coarse_s = first_s + np.append(np.arange(0, _FINE_S, 60), np.arange(_FINE_S, _RETURNS_S, 600))
    returns_s = np.union1d(coarse_s, hold_ends_s)
    starts_s = np.union1d(returns_s[returns_s < first_s + _STARTS_S], hold_ends_s)
    return Timeline(60, bounds_s, slice(0, 0), 0, starts_s, starts_s[:0], returns_s)


def _limits(line: Timeline, other_kw: Floats, limit_kw: float, sign: int) -> Limits:
    """`sign` is that of the plan's goal, or 0 if it goes both ways. The rebound is on the other side."""
    every, fading = np.arange(len(other_kw)), line.bounds_s[:-1] < line.bounds_s[0] + _FADING_S
    weights = [
        np.where((side == sign) | (fading & (side * other_kw[0] > limit_kw)), _LINGERING_COST, 1)
        for side in (1, -1)
    ]
    return Limits(
        goal_kw=np.zeros(len(every)),
        height_kw=4 * limit_kw,
        interval=np.tile(every, 2),
        low_kw=np.repeat([-np.inf, -limit_kw], len(every)),
        high_kw=np.repeat([limit_kw, np.inf], len(every)),
        weight=np.concatenate(weights),
        purpose=np.full(2 * len(every), REBOUND),
        give=np.zeros(2 * len(every)),
        give_cost=0,
    )
