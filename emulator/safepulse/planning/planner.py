"""From a target to a plan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from safepulse.fleet.workers import Workers
from safepulse.planning.cohorts import Roster, daily_cap
from safepulse.planning.forecast import Forecast
from safepulse.planning.limits import CEILING_AFTER_S, Wishes, set_limits
from safepulse.planning.menu import measure_menu
from safepulse.planning.model import FleetModel
from safepulse.planning.moves import Curve, offers_of
from safepulse.planning.programme import Programme
from safepulse.planning.responses import Sample, in_long_steps
from safepulse.planning.rivals import rivals_of
from safepulse.planning.schedule import schedule
from safepulse.planning.shortfall import home_by_advice, last_home_s, likeliest_cause
from safepulse.planning.target import Target
from safepulse.planning.timeline import EDGE_INTERVALS, Timeline, lay_out
from safepulse.results.metrics import Floats
from safepulse.results.swings import smoothed
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse.units import format_duration
from safepulse_device.command import DIRECTION_NAMES
from safepulse_device.controller import DAY_S
from safepulse_device.errors import InputError

_CHECKING_DEVICE_STEPS = 4e9
_CORRECTIONS = 3
_NEAR_INTERVALS = 21  # crests move from one draft to the next
_RESERVES = (0.55, 0.4, 0.15, 0)  # shares of the fleet that a steered plan tries to leave unused
# In switches, down and up. Pulses balance each other only if the model is right, and how many compressors
# are free to start differs more from house to house than how many are free to stop.
_STEERED_PULSE_COSTS = (6, 40)
_RIVAL_EFFORT = 0.2


class _Check:
    """Runs a draft: a large sample in the scenario's own steps, and for the long tail a small one."""

    def __init__(
        self, scenario: Scenario, line: Timeline, earlier: Sequence[Command], workers: Workers
    ) -> None:
        self._line, self._earlier = line, [command for command in earlier if command.at_s >= 0]
        self._fine = line.tracked.stop + EDGE_INTERVALS
        from_s = min([int(line.bounds_s[0]), *(command.at_s for command in self._earlier)])
        coarse = in_long_steps(scenario)
        self._steps_s = (scenario.step_s, coarse.step_s)
        self._samples = (
            Sample(scenario, _CHECKING_DEVICE_STEPS, from_s, int(line.bounds_s[self._fine]), workers),
            Sample(coarse, _CHECKING_DEVICE_STEPS, 0, int(line.bounds_s[-1]), workers),
        )
        self._chance_kw = _chance_kw(scenario) * np.sqrt(scenario.devices / self._samples[0].devices)
        self.baseline_kw = self._joined([sample.baseline_kw for sample in self._samples])
        whole_kw = self._samples[1].baseline_kw
        whole_kw = np.full(len(whole_kw), whole_kw.mean()) if scenario.is_steady else whole_kw
        self.baseline = Curve(np.arange(len(whole_kw) + 1) * coarse.step_s, whole_kw)
        day_kw = self._samples[1].baseline_kw[: DAY_S // coarse.step_s]
        self.peak_kw = float(smoothed(day_kw, 900 // coarse.step_s | 1).max())

    def _joined(self, curves_kw: Sequence[Floats]) -> Floats:
        fine_kw, coarse_kw = map(self._line.means, curves_kw, self._steps_s)
        return np.concatenate([fine_kw[: self._fine], coarse_kw[self._fine :]])

    def try_out(self, commands: Sequence[Command]) -> tuple[Floats, float]:
        tried = [sample.try_out([*self._earlier, *commands]) for sample in self._samples]
        self._last_power_kw = self._samples[0].baseline_kw + tried[0][0]
        return self._joined([change_kw for change_kw, _ in tried]), tried[0][1]

    def over_kw(self, ceiling_kw: float) -> Floats:
        """By how much the last draft's highest minute in or near each interval passed a ceiling.

        The programme sees only means over its intervals, and a shed held by pulses has crests between them.
        """
        line, step_s = self._line, self._steps_s[0]
        minutes_kw = smoothed(self._last_power_kw, 60 // step_s | 1)
        bounds = line.bounds_s[line.tracked.start : line.tracked.stop + 1] // step_s
        first = bounds[0] + 30 // step_s  # before this, a minute's mean reaches out of the window
        highest_kw = np.maximum.reduceat(minutes_kw[first : bounds[-1]], np.maximum(bounds[:-1] - first, 0))
        over_kw = np.zeros(len(self.baseline_kw))
        over_kw[line.tracked] = maximum_filter1d(np.maximum(highest_kw - ceiling_kw, 0), _NEAR_INTERVALS)
        return over_kw

    def beyond_chance(self, missed_kw: Floats) -> Floats:
        """What is left once the sample's own wandering is taken out. A correction would copy that."""
        missed_kw, tracked = smoothed(missed_kw, 3), self._line.tracked
        lasting_kw = smoothed(missed_kw[tracked], 45)
        brief_kw = missed_kw[tracked] - lasting_kw
        missed_kw[tracked] -= np.clip(brief_kw, -2 * self._chance_kw, 2 * self._chance_kw)
        return missed_kw


def _chance_kw(scenario: Scenario) -> float:
    """The deviation of a sum of independent switches, at a duty of about a half."""
    return float(np.sqrt(sum(g.devices * (g.thermal_kw / g.cop) ** 2 for g in scenario.groups)) / 2)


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
    roster = Roster(daily_cap(scenario)).after(earlier, int(line.bounds_s[0]))
    if not roster.rested_shares(line.starts_s[-1:]).any():
        raise InputError(
            "no cohort can take a command: all are busy with the earlier plan until after the target, "
            "or have had their events_per_day"
        )
    with workers.stage(0.15):
        check = _Check(scenario, line, earlier, workers)
    other_kw = check.try_out([])[0] if earlier else np.zeros(len(check.baseline_kw))
    nothing = Forecast(
        scenario, target, wishes, line, [], check.baseline_kw, 0 * other_kw, other_kw, check.peak_kw, 0, 0
    )
    limits = set_limits(
        target, wishes, line, check.baseline_kw, other_kw, check.peak_kw, _chance_kw(scenario)
    )
    if limits is None and target.ceiling_kw is None:
        raise InputError(
            f"the target averages zero over every {format_duration(line.interval_s)}; use `follow` for it"
        )

    rises = (limits.goal_kw[limits.goal_kw != 0] > 0).tolist() if limits else [False]
    ways, rivals = (
        [DIRECTION_NAMES[up] for up in dict.fromkeys(rises)],
        rivals_of(scenario) * wishes.is_steered,
    )
    menus = []
    for fleet, effort in [(scenario, 1.0), *((rival, _RIVAL_EFFORT) for rival in rivals)]:
        with workers.stage(0.45 * effort / (1 + _RIVAL_EFFORT * len(rivals))):
            menus.append(measure_menu(fleet, line, ways, workers, wishes.is_steered, effort))
    menu, tracked_until_s = menus[0], int(line.bounds_s[line.tracked.stop])
    nothing = replace(
        nothing, model=FleetModel(menus, check.baseline, _chance_kw(scenario), roster.cap, tracked_until_s)
    )
    if limits is None:  # the model is under the ceiling already, though the real fleet may not be
        return nothing
    every_offer = offers_of(menu, line)
    if wishes.is_steered:
        doubts = np.select([every_offer.pulse_end < 0, every_offer.pulse_end > 0], _STEERED_PULSE_COSTS)
        every_offer = replace(every_offer, cost=every_offer.cost + doubts)
        if target.ceiling_kw:  # the room under a ceiling that a return would fill may not be there
            is_return = ~every_offer.is_broadcast & (every_offer.source != menu.prepared)
            every_offer = every_offer.keep(
                ~is_return | (every_offer.start_s > tracked_until_s + CEILING_AFTER_S)
            )
    offers = every_offer.keep(every_offer.home_s <= (wishes.home_by_s or np.inf))
    with workers.stage(0.2):
        whole_roster = roster
        for share in _RESERVES[-2 * target.is_deepest :] if wishes.is_steered else (0,):
            roster = whole_roster.keeping_back(share)
            programme = Programme(offers, limits, roster, other_kw)
            draft = programme.cheapest(workers.reached)
            drafted_kw = other_kw + draft.shares @ offers.effects_kw[draft.chosen]
            if target.is_deepest or replace(nothing, target_kw=limits.goal_kw, change_kw=drafted_kw).is_met:
                break
        solution = programme.thin()
    corrections = min(_CORRECTIONS, 1) if wishes.is_steered else _CORRECTIONS
    crests_kw = 0 * other_kw
    # Run the draft, allow for whatever the sum of separate responses missed, and run the result.
    for number in range(corrections + 1):
        with workers.stage(0.2 / (corrections + 1)):
            commands = schedule(menu, offers, solution, roster)
            change_kw, extra_switches = check.try_out(commands)
            if number < corrections:
                summed_kw = solution.shares @ offers.effects_kw[solution.chosen]
                if target.ceiling_kw and not wishes.is_steered:  # steering trims them as they come
                    crests_kw += check.over_kw(target.ceiling_kw - _chance_kw(scenario))
                missed_kw = check.beyond_chance(change_kw - summed_kw - other_kw)
                programme.allow_for(missed_kw + other_kw + crests_kw)
                solution = programme.thin(2)
    if not commands and not earlier and wishes.home_by_s is None:
        raise InputError("no command moves this fleet towards the target; check that its devices cycle")

    target_kw = limits.goal_kw
    if target.is_deepest:
        target_kw = target_kw * change_kw[line.tracked].mean() / target_kw[line.tracked].mean()
    forecast = replace(
        nothing,
        commands=commands,
        target_kw=target_kw,
        change_kw=change_kw,
        home_by_s=last_home_s(offers, solution),
        extra_switches=extra_switches,
    )
    if forecast.is_met:
        return forecast
    cause = likeliest_cause(forecast, offers, limits, draft)
    if wishes.home_by_s is not None and not target.is_deepest:
        cause = home_by_advice(forecast, every_offer, offers, limits, roster, other_kw) or cause
    return replace(forecast, shortfall_cause=cause)
