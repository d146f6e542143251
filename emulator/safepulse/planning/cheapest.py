"""The plan with the lowest bill: the same programme, with a cost on each interval and no target."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safepulse.fleet.workers import Workers
from safepulse.planning import easing
from safepulse.planning.forecast import Forecast
from safepulse.planning.headroom import with_headroom
from safepulse.planning.limits import (
    FIRM,
    PREPARING,
    REBOUND,
    Bounds,
    Limits,
    Wishes,
    ceiling_margin_kw,
    usable_rebound_kw,
)
from safepulse.planning.menu import measure_levels
from safepulse.planning.moves import Menu, Offers, offers_of
from safepulse.planning.planner import free_cohorts
from safepulse.planning.prices import Bill, Prices
from safepulse.planning.programme import SWITCH_COST, Programme, Solution
from safepulse.planning.schedule import schedule
from safepulse.planning.shortfall import last_home_s
from safepulse.planning.target import Target
from safepulse.planning.timeline import EDGE_INTERVALS, Timeline, whole_minute_s
from safepulse.planning.trial import Trial
from safepulse.results.metrics import Floats
from safepulse.results.swings import smoothed
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device.controller import DAY_S

CHEAPEST = "cheapest"
_INTERVAL_S = 300
_TAIL_S = 9 * 3600  # a building's mass goes on giving back its heat after the band is home
_EASED_S = 12 * 3600  # how far ahead a lower price may be that a shed waits for
_MOST_SHAVED = 0.03  # of the day's peak
_CORRECTIONS = 3
_LEAST_SAVING = 0.002  # of the bill; less is within the trial's own noise


def unshaped(prices: Prices) -> Target:
    """Stands for the target until the plan has given it a shape."""
    return Target(np.array(prices.span_s, float), np.ones(2), prices.note, CHEAPEST, is_by_clock=True)


def make_cheapest(
    scenario: Scenario, prices: Prices, wishes: Wishes, workers: Workers, earlier: Sequence[Command] = ()
) -> Forecast:
    line = _lay_out(scenario, prices)
    roster = free_cohorts(scenario, line, earlier, wishes.not_before_s)
    with workers.stage(0.15):
        trial = Trial(scenario, line, earlier, workers)
    other_kw = trial.try_out([])[0] if earlier else np.zeros(len(trial.baseline_kw))
    day_s = max(prices.span_s[1] - DAY_S, 0) + np.arange(0, DAY_S + 1, 900)
    peak_kw = float(trial.baseline.means_kw(day_s).max())
    left_alone = prices.cost(trial.baseline_kw[line.tracked], line.bounds_s[: line.over_from + 1])
    bill = Bill(prices, wishes.prepare_ceiling_kw or peak_kw, left_alone)
    target = replace(unshaped(prices), change_kw=np.zeros(2), is_by_clock=scenario.clock is not None)
    idle = Forecast(
        scenario,
        target,
        wishes,
        line,
        [],
        trial.baseline_kw,
        0 * other_kw,
        other_kw,
        peak_kw,
        0,
        0,
        bill=bill,
    )
    if prices.is_flat or not peak_kw:
        return idle

    with workers.stage(0.5):
        menu = measure_levels(with_headroom(scenario, prices.span_s[0], workers), line, workers)
    # The corrections follow the sample, so its noise ends up in the plan, besides the fleet's own.
    limits = _limits(idle, bill, float(np.hypot(trial.chance_kw, trial.sample_chance_kw)))
    if not menu.moves or not (offers := _offers(idle, prices, menu, limits)).is_broadcast.any():
        return idle
    with workers.stage(0.1):
        programme = Programme(offers, limits, roster, other_kw)
        programme.cheapest(workers.reached)
    solution, missed_kw, crests_kw, tried = programme.thin(), other_kw, 0 * other_kw, []
    for number in range(_CORRECTIONS + 1):
        with workers.stage(0.25 / (_CORRECTIONS + 1)):
            commands = schedule(menu, offers, solution, roster)
            change_kw, switches = trial.try_out(commands)
        forecast = replace(idle, commands=commands, change_kw=change_kw, extra_switches=switches)
        # The draft's noisy minutes must stay under a peak without noise, which leaves room for another day's.
        over_kw = trial.over_kw(max(bill.ceiling_kw, peak_kw))
        tried.append((float(over_kw.max()), _billed(forecast, bill, other_kw, menu, offers, solution)))
        if number < _CORRECTIONS:
            now_missed_kw = smoothed(change_kw - solution.shares @ offers.effects_kw[solution.chosen], 3)
            # What is missed depends on the draft, so following the last one alone would swing to and fro.
            missed_kw = (missed_kw + now_missed_kw) / 2 if number else now_missed_kw
            crests_kw += over_kw * (number > 0)
            programme.allow_for(missed_kw + crests_kw)
            solution = programme.thin(2)
    # Drafts do not improve steadily, so the best that kept under the ceiling is taken.
    _, best = min(tried, key=lambda each: (each[0], -(each[1].bill or bill).saving))
    gross = np.abs(prices.by_minute).mean() * trial.baseline_kw[line.tracked].mean() * np.ptp(prices.span_s)
    is_worthwhile = best.commands and (best.bill or bill).saving > _LEAST_SAVING * gross / 3600
    return _with_its_shape(best) if is_worthwhile else idle


def _lay_out(scenario: Scenario, prices: Prices) -> Timeline:
    (from_s, until_s), whole_s = prices.span_s, whole_minute_s(scenario)
    interval_s = whole_s * max(_INTERVAL_S // whole_s, 1)
    starts_s = np.arange(from_s, until_s, interval_s)
    edge_s = until_s + interval_s * np.arange(EDGE_INTERVALS + 1)
    bounds_s = np.concatenate(
        [starts_s, edge_s, np.arange(edge_s[-1], until_s + _TAIL_S, 3 * interval_s)[1:]]
    )
    return Timeline(
        interval_s, bounds_s, slice(0, len(starts_s)), len(starts_s), starts_s, starts_s[:0], starts_s
    )


def _limits(idle: Forecast, bill: Bill, chance_kw: float) -> Limits:
    line, prices, baseline_kw = idle.line, bill.prices, idle.baseline_kw
    each, every = prices.means(line.bounds_s), np.arange(line.over_from + EDGE_INTERVALS)
    bounds = Bounds(0 * baseline_kw, float(baseline_kw[line.tracked].mean()) / 4)
    room_kw = bill.ceiling_kw - ceiling_margin_kw(chance_kw, bill.ceiling_kw) - baseline_kw
    bounds.add(PREPARING, every, -np.inf, room_kw[every].clip(0), FIRM / 100)
    if not (idle.scenario.is_steady or idle.wishes.prepare_ceiling_kw):
        # Commands reshuffle the fleet's noise, so merely matching the old peak would pass it every other day.
        under_kw = np.maximum(room_kw, (1 - _MOST_SHAVED) * bill.ceiling_kw - baseline_kw)
        bounds.add(PREPARING, every, -np.inf, under_kw[every], FIRM / 500)
    if np.isfinite(limit_kw := idle.wishes.rebound_limit_kw):
        bounds.add(REBOUND, every[idle.rebound_from :], -np.inf, usable_rebound_kw(limit_kw, chance_kw), FIRM)
    costs = each / np.abs(prices.by_minute).mean() * np.diff(line.bounds_s) / DAY_S
    return replace(bounds.limits(0, None), costs=costs)


def _offers(idle: Forecast, prices: Prices, menu: Menu, limits: Limits) -> Offers:
    """Those that move energy to a cheaper time, with a charge for holding a band eased."""
    line, wishes, signs = idle.line, idle.wishes, easing.directions(menu)
    each, mean = prices.means(line.bounds_s), np.abs(prices.by_minute).mean()
    worth = easing.COMFORT_WORTH * prices.usual / mean / limits.height_kw / SWITCH_COST
    offers = offers_of(menu, line)
    offers = easing.charged(offers, menu, line.bounds_s, worth * np.diff(line.bounds_s) / DAY_S)
    now, spread = np.searchsorted(line.starts_s, offers.start_s), easing.LEAST_SPREAD * mean

    def ahead(length_s: int, until: int) -> list[Floats]:
        return [each[:until][n : n + length_s // line.interval_s + 1] for n in range(line.over_from)]

    may_store = np.array(
        [some.max() > some[0] + spread or some[0] < 0 for some in ahead(wishes.prepare_s, line.over_from)]
    )
    may_ease = np.array(
        [some[1:].min() < some[:2].max() - spread for some in ahead(_EASED_S, line.over_from + 1)]
    )
    way = signs[offers.destination]
    is_wanted = np.select([way > 0, way < 0], [may_store[now] & (wishes.prepare_s > 0), may_ease[now]], True)
    # A run of the scenario must show the energy coming back.
    is_in_time = (way != 0) | (offers.ready_s <= idle.scenario.duration_s)
    is_in_time &= offers.home_s <= min(wishes.home_by_s or np.inf, prices.span_s[1])
    return offers.keep(is_wanted & is_in_time)


def _billed(
    forecast: Forecast, bill: Bill, other_kw: Floats, menu: Menu, offers: Offers, solution: Solution
) -> Forecast:
    bounds_s, over, own_kw = forecast.line.bounds_s, forecast.line.over_from, forecast.change_kw - other_kw
    # What is saved after the span is not counted, but what comes back is.
    late_cost = max(bill.prices.cost(own_kw[over:], bounds_s[over:]), 0)
    chosen, shifts_c = (
        solution.chosen,
        easing.directions(menu) * [menu.shift_c(n) for n in range(len(menu.held))],
    )
    hours = solution.shares * (bounds_s[-1] - offers.start_s[chosen]) / 3600
    ahead_c_h, eased_c_h = (
        float(hours @ (size_c[offers.destination[chosen]] - size_c[offers.source[chosen]]))
        for size_c in (shifts_c.clip(0), (-shifts_c).clip(0))
    )
    bill = replace(
        bill,
        saving=-bill.prices.cost(own_kw[:over], bounds_s[: over + 1]) - late_cost,
        late_kwh=float(own_kw[over:] @ np.diff(bounds_s[over:])) / 3600,
        late_cost=late_cost,
        ahead_c_h=ahead_c_h,
        eased_c_h=eased_c_h,
        furthest_c=float(np.abs(shifts_c[offers.destination[chosen]]).max(initial=0)),
    )
    return replace(forecast, bill=bill, home_by_s=last_home_s(offers, solution))


def _with_its_shape(forecast: Forecast) -> Forecast:
    """The prediction becomes the goal, from the first command until the bands are home."""
    bounds_s, first_s, last_s = forecast.line.bounds_s, forecast.commands[0].at_s, forecast.home_by_s
    middles_s = (bounds_s[1:] + bounds_s[:-1]) / 2
    time_s = np.concatenate([[first_s], middles_s[(middles_s > first_s) & (middles_s < last_s)], [last_s]])
    target = replace(
        forecast.target, time_s=time_s, change_kw=np.interp(time_s, middles_s, forecast.change_kw)
    )
    is_during = (middles_s > first_s) & (middles_s < last_s)
    return replace(forecast, target=target, target_kw=forecast.change_kw * is_during)
