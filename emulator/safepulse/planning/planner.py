"""From a target to a plan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from safepulse.fleet.workers import Workers
from safepulse.planning.burden import degree_hours, turns
from safepulse.planning.cohorts import Roster, daily_cap
from safepulse.planning.forecast import SHIFTED_AFTER_H, Forecast
from safepulse.planning.limits import CEILING_AFTER_S, Limits, Wishes, set_limits
from safepulse.planning.menu import measure_menus
from safepulse.planning.model import FleetModel
from safepulse.planning.moves import Menu, Offers, offers_of
from safepulse.planning.programme import Programme, Solution
from safepulse.planning.schedule import schedule
from safepulse.planning.shortfall import home_by_advice, last_home_s, likeliest_cause
from safepulse.planning.target import Target
from safepulse.planning.timeline import Timeline, lay_out
from safepulse.planning.trial import Trial
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse.units import format_duration
from safepulse_device.command import DIRECTION_NAMES
from safepulse_device.controller import DAY_S
from safepulse_device.errors import InputError

_CORRECTIONS = 3  # at most
_SMALL_ERROR, _SMALL_REBOUND = 0.002, 0.04  # of the target's height, and of the rebound's limit
_CEILING_EFFORT = 2  # a ceiling is on single minutes, and on the sample's level as well as its change
RESERVES = (0.55, 0.4, 0.15, 0)  # shares of the fleet that a steered plan tries to leave unused


@dataclass(frozen=True)
class _Draft:
    programme: Programme
    offers: Offers
    roster: Roster  # without the share that is kept in reserve
    cheapest: Solution
    thinned: Solution  # to fewer broadcasts
    height_kw: float


def make_plan(
    scenario: Scenario,
    target: Target,
    wishes: Wishes | float,
    workers: Workers,
    earlier: Sequence[Command] = (),
) -> Forecast:
    """`wishes` may be just the rebound's limit. `earlier` are the commands of plans that came before."""
    wishes = wishes if isinstance(wishes, Wishes) else Wishes(wishes)
    line = lay_out(scenario, target, wishes.prepare_s, wishes.is_steered)
    if wishes.home_by_s is not None and wishes.home_by_s < target.active_s[1]:
        raise InputError("--home-by: is before the target's end; give a later time")
    roster = free_cohorts(scenario, line, earlier, wishes.not_before_s)
    with workers.stage(0.15):
        trial = Trial(scenario, line, earlier, workers, is_quick=True)
    other_kw = trial.try_out([])[0] if earlier else np.zeros(len(line.bounds_s) - 1)
    if target.ceiling_kw:
        trial.begin(_CEILING_EFFORT)
    # Only a limit on the whole power has to wait for the large sample.
    baseline_kw = trial.baseline_kw if target.ceiling_kw or wishes.prepare_s else trial.rough_baseline_kw
    limits = set_limits(target, wishes, line, baseline_kw, other_kw, trial.peak_kw, trial.chance_kw)
    if limits is None and target.ceiling_kw is None:
        raise InputError(
            f"the target averages zero over every {format_duration(line.interval_s)}; use `follow` for it"
        )

    # The forecast for sending nothing: its only change is that of the earlier plans.
    nothing = Forecast(
        scenario, target, wishes, line, [], baseline_kw, 0 * other_kw, other_kw, trial.peak_kw, 0, 0
    )
    rises = (limits.goal_kw[limits.goal_kw != 0] > 0).tolist() if limits else [False]
    ways, tracked_until_s = (
        [DIRECTION_NAMES[up] for up in dict.fromkeys(rises)],
        int(line.bounds_s[line.tracked.stop]),
    )
    with workers.stage(0.45):
        menus = measure_menus(
            scenario, line, trial.baseline, ways, workers, wishes.is_steered, with_rivals=wishes.is_steered
        )
    model = FleetModel(menus, trial.baseline, trial.chance_kw, roster.cap, tracked_until_s)
    nothing = replace(nothing, model=model)
    if limits is None:  # the model is under the ceiling already, though the real fleet may not be
        return nothing

    trial.begin()
    every_offer = _offers(nothing, model)
    offers = every_offer.keep(every_offer.home_s <= (wishes.home_by_s or np.inf))
    with workers.stage(0.2):
        draft = _draft(nothing, offers, limits, roster, workers)
    nothing = replace(nothing, baseline_kw=trial.baseline_kw)
    forecast = _corrected(nothing, model.menu, draft, trial, workers)
    if not forecast.commands and not earlier and wishes.home_by_s is None:
        raise InputError("no command moves this fleet towards the target; check that its devices cycle")

    target_kw = limits.goal_kw
    if target.is_deepest:
        target_kw = target_kw * forecast.change_kw[line.tracked].mean() / target_kw[line.tracked].mean()
    if (forecast := replace(forecast, target_kw=target_kw)).is_met:
        return forecast
    cause = likeliest_cause(forecast, offers, limits, draft.cheapest)
    if wishes.home_by_s is not None and not target.is_deepest:
        cause = home_by_advice(forecast, every_offer, offers, limits, draft.roster, other_kw) or cause
    if forecast.is_worse_than(idle := replace(nothing, target_kw=target_kw)) and not target.is_deepest:
        draft = _draft(nothing, offers, limits.without_reversal(), roster, workers)
        forecast = replace(_corrected(nothing, model.menu, draft, trial, workers), target_kw=target_kw)
        forecast = idle if forecast.is_worse_than(idle) else forecast
    return replace(forecast, shortfall_cause=cause)


def free_cohorts(scenario: Scenario, line: Timeline, earlier: Sequence[Command], not_before_s: int) -> Roster:
    from_s = int(line.bounds_s[line.tracked.start])
    roster = Roster(daily_cap(scenario)).after(earlier, int(line.bounds_s[0]))
    roster.rested_s = np.maximum(roster.rested_s, not_before_s)
    day = clock.moment(from_s).toordinal() if (clock := scenario.clock) else from_s // DAY_S
    roster.turn = turns(degree_hours(earlier), day + scenario.seed)
    if not roster.rested_shares(line.starts_s[-1:]).any():
        raise InputError(
            "no cohort can take a command: all are busy with the earlier plan until after the target, "
            "or have had their events_per_day"
        )
    return roster


def _offers(nothing: Forecast, model: FleetModel) -> Offers:
    """Each move at each time. A steered plan shuns those that need the model to be right."""
    offers = offers_of(model.menu, nothing.line)
    if not nothing.wishes.is_steered:
        return offers
    offers = offers.doubting_pulses()
    if not nothing.target.ceiling_kw:
        return offers
    # The room under a ceiling that a return would fill may not be there.
    is_return = ~offers.is_broadcast & (offers.source != model.menu.prepared)
    return offers.keep(~is_return | (offers.start_s > model.tracked_until_s + CEILING_AFTER_S))


def _draft(nothing: Forecast, offers: Offers, limits: Limits, everyone: Roster, workers: Workers) -> _Draft:
    """For a steered plan, with the largest reserve that still meets the target."""
    is_deepest, other_kw = nothing.target.is_deepest, nothing.change_kw
    for share in RESERVES[-2 * is_deepest :] if nothing.wishes.is_steered else (0,):
        roster = everyone.keeping_back(share)
        programme = Programme(offers, limits, roster, other_kw)
        cheapest = programme.cheapest(workers.reached)
        drafted_kw = other_kw + cheapest.shares @ offers.effects_kw[cheapest.chosen]
        if is_deepest or replace(nothing, target_kw=limits.goal_kw, change_kw=drafted_kw).is_met:
            break
    return _Draft(programme, offers, roster, cheapest, programme.thin(), limits.height_kw)


def _corrected(nothing: Forecast, menu: Menu, draft: _Draft, trial: Trial, workers: Workers) -> Forecast:
    """Run the draft, allow for whatever the sum of separate responses missed, and run the result."""
    ceiling_kw, is_steered, other_kw = nothing.target.ceiling_kw, nothing.wishes.is_steered, nothing.change_kw
    corrections = min(_CORRECTIONS, 1) if is_steered else _CORRECTIONS
    offers, solution, crests_kw = draft.offers, draft.thinned, 0 * other_kw
    allowed_kw, tracked = 0 * other_kw, nothing.line.tracked
    for number in range(corrections + 1):
        with workers.stage(0.2 / (corrections + 1)):
            commands = schedule(menu, offers, solution, draft.roster)
            change_kw, extra_switches = trial.try_out(commands)
            summed_kw = other_kw + solution.shares @ offers.effects_kw[solution.chosen]
            missed_kw = trial.beyond_chance(change_kw - summed_kw)
            change_kw[tracked] = (summed_kw + missed_kw)[
                tracked
            ]  # the sample's noise is no part of a forecast
            if number == corrections:
                break
            if ceiling_kw and not is_steered:  # steering trims them as they come
                crests_kw += trial.over_kw(ceiling_kw - trial.chance_kw)
            missed_kw += crests_kw
            if number and _is_small(missed_kw - allowed_kw, nothing, draft.height_kw):
                break
            allowed_kw = missed_kw
            draft.programme.allow_for(missed_kw + other_kw)
            solution = draft.programme.thin(2)
    times_s = [nothing.target.active_s[1] + 3600 * hours for hours in SHIFTED_AFTER_H]
    extra_switches, still_shifted = trial.cost_to_homes(commands, extra_switches, times_s)
    return replace(
        nothing,
        commands=commands,
        change_kw=change_kw,
        home_by_s=last_home_s(offers, solution),
        extra_switches=extra_switches,
        still_shifted=tuple(still_shifted),
    )


def _is_small(correction_kw: Floats, nothing: Forecast, height_kw: float) -> bool:
    """Too small to be worth another draft."""
    line, limit_kw = nothing.line, nothing.wishes.rebound_limit_kw
    return bool(
        np.sqrt(np.mean(correction_kw[line.tracked] ** 2)) <= _SMALL_ERROR * height_kw
        and np.abs(np.delete(correction_kw, line.tracked)).max() <= _SMALL_REBOUND * limit_kw
    )
