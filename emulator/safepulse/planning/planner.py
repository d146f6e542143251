"""From a target to a plan."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.workers import Workers
from safepulse.planning.cohorts import Roster, as_cohort
from safepulse.planning.menu import Offers, Times, joined, measure_menu, offers_of
from safepulse.planning.programme import Programme, Solution, adjust, solve
from safepulse.planning.responses import try_commands
from safepulse.planning.target import Target
from safepulse.results.metrics import Floats, interval_means
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse.scenario.units import format_duration
from safepulse_device.command import POSITIONS
from safepulse_device.errors import InputError

LEAST_TRACKED_S = 3 * 3600
MET_WITHIN = 0.03  # of the target's height, RMS
_MOST_INTERVALS = 240
_RETURN_WITHIN_S = 12 * 3600
_CHECKING_DEVICE_STEPS = 6e9
# In units of the target's height
_FREE_ERROR = 0.005  # below any fleet's own noise; chasing it would only add broadcasts
_SWITCH_COST = 0.003
_EXCESS_REBOUND_COST = 1.0
_REBOUND_MARGIN = 0.9


@dataclass(frozen=True)
class Forecast:
    """A plan, and what it should do. The arrays have one value for each interval between `bounds_s`."""

    commands: list[Command]
    bounds_s: Times
    target_kw: Floats
    change_kw: Floats
    in_use: Floats  # the share of the fleet that is busy or resting
    tracked: int  # how many intervals follow the target; in the rest the bands go home
    rebound_limit_kw: float
    rebound_kw: float  # the largest change once the target is over
    home_by_s: int
    extra_switches: float
    shortfall_cause: str | None

    @property
    def error_kw(self) -> Floats:
        return (self.change_kw - self.target_kw)[: self.tracked]

    @property
    def error_share(self) -> float:
        return float(np.sqrt(np.mean(self.error_kw**2)) / np.abs(self.target_kw).max())


@dataclass(frozen=True)
class _Timeline:
    interval_s: int
    bounds_s: Times
    tracked: int
    over_from: int  # the first interval after the target


def make_plan(scenario: Scenario, target: Target, rebound_limit_kw: float, workers: Workers) -> Forecast:
    from_s, until_s = target.active_s
    if until_s > scenario.duration_s:
        raise InputError(
            f"the target lasts from {format_duration(from_s)} to {format_duration(until_s)}, past the end of "
            f"the scenario ({format_duration(scenario.duration_s)}); lengthen its duration, or begin earlier"
        )
    tracked_s = max(until_s - from_s, LEAST_TRACKED_S)
    whole_s = scenario.step_s * -(-60 // scenario.step_s)  # a minute, in whole steps
    interval_s = whole_s * -(-tracked_s // (whole_s * _MOST_INTERVALS))
    first_s = from_s // scenario.step_s * scenario.step_s
    tracked_bounds_s = np.arange(first_s, from_s + tracked_s + interval_s - 1, interval_s)
    # Commands past the scenario's end could not be run, and nothing there is tracked.
    tracked_bounds_s = tracked_bounds_s[: np.searchsorted(tracked_bounds_s, scenario.duration_s) + 1]
    starts_s = tracked_bounds_s[:-1]

    menu, length_s = measure_menu(scenario, starts_s, interval_s, workers)
    # A late pulse ends in the tail's first intervals, so those are short.
    tail_s = interval_s * np.concatenate(
        [np.arange(1, 15), np.arange(15, 6 + (_RETURN_WITHIN_S + length_s) // interval_s, 5)]
    )
    bounds_s = np.concatenate([tracked_bounds_s, tracked_bounds_s[-1] + tail_s])
    line = _Timeline(interval_s, bounds_s, len(starts_s), int(np.searchsorted(bounds_s, until_s)))
    offers = joined([offers_of(*entry, length_s, scenario.step_s, starts_s, bounds_s) for entry in menu])
    target_kw = target.means_kw(bounds_s)
    height_kw = np.abs(target_kw).max()
    if height_kw == 0:
        raise InputError(
            f"the target averages zero over every {format_duration(interval_s)}; use `follow` for it"
        )

    problem = _programme(offers, line, target_kw / height_kw, rebound_limit_kw / height_kw, height_kw)
    draft = solve(problem)
    if not len(draft.chosen):
        raise InputError("no command moves this fleet towards the target; check that its devices cycle")
    # Run the draft, allow for whatever the sum of separate responses missed, and run the result.
    tried_kw, _ = _try_out(scenario, _commands(offers, draft), line, workers)
    missed_kw = np.zeros(len(target_kw))
    summed_kw = draft.shares @ offers.effects_kw[draft.chosen]
    missed_kw[: line.tracked] = _smoothed(tried_kw - summed_kw[: line.tracked])
    solution = adjust(
        replace(problem, target=problem.target - _with_limit_rows(missed_kw, line) / height_kw), draft
    )
    commands = _commands(offers, solution)
    change_kw = solution.shares @ offers.effects_kw[solution.chosen]
    change_kw[: line.tracked], extra_switches = _try_out(scenario, commands, line, workers)

    start_s, rested_s = offers.start_s[solution.chosen], offers.rested_s[solution.chosen]
    in_use = ((start_s <= bounds_s[:-1, None]) & (bounds_s[:-1, None] < rested_s)) @ solution.shares
    forecast = Forecast(
        commands=commands,
        bounds_s=bounds_s,
        target_kw=target_kw,
        change_kw=change_kw,
        in_use=in_use,
        tracked=line.tracked,
        rebound_limit_kw=rebound_limit_kw,
        rebound_kw=float(np.abs(change_kw[line.over_from :]).max()),
        home_by_s=int(rested_s.max(initial=0)),
        extra_switches=extra_switches,
        shortfall_cause=None,
    )
    if forecast.error_share <= MET_WITHIN:
        return forecast
    return replace(forecast, shortfall_cause=_cause(offers, problem, draft, line, target_kw))


def _with_limit_rows(values: NDArray[Any], line: _Timeline) -> NDArray[Any]:
    """The programme's rows: the tracked intervals, then each one after the target again, for the limit."""
    return np.concatenate([values[..., : line.tracked], values[..., line.over_from :]], axis=-1)


def _programme(offers: Offers, line: _Timeline, target: Floats, limit: float, height_kw: float) -> Programme:
    counts = [line.tracked, len(target) - line.over_from]
    slots = np.column_stack([offers.start_s, offers.rested_s]) - line.bounds_s[0]
    return Programme(
        effects=(_with_limit_rows(offers.effects_kw, line) / height_kw).astype(np.float32),
        busy_slots=np.minimum(-(-slots // line.interval_s), line.tracked),
        costs=_SWITCH_COST * offers.cost,
        target=_with_limit_rows(target, line),
        tolerance=np.repeat([_FREE_ERROR, _REBOUND_MARGIN * limit], counts),
        weight=np.repeat([1 / line.tracked, _EXCESS_REBOUND_COST], counts),
    )


def _commands(offers: Offers, solution: Solution) -> list[Command]:
    roster, commands = Roster(), []
    for candidate, share in sorted(
        zip(solution.chosen, solution.shares, strict=True), key=lambda c: offers.start_s[c[0]]
    ):
        start_s, hold_s = int(offers.start_s[candidate]), int(offers.hold_s[candidate])
        keys = (
            offers.commands[candidate].to_dict()
            | {"at": f"{start_s}s"}
            | ({"hold": f"{hold_s}s"} if hold_s else {})
        )
        for positions in roster.take(start_s, int(share * POSITIONS)):
            roster.rest(positions, int(offers.rested_s[candidate]))
            commands.append(Command.model_validate(keys | {"cohort": as_cohort(positions)}))
    return commands


def _try_out(
    scenario: Scenario, commands: list[Command], line: _Timeline, workers: Workers
) -> tuple[Floats, float]:
    """The change in each tracked interval, and the extra switches per device."""
    from_s, until_s = int(line.bounds_s[0]), int(line.bounds_s[line.tracked])
    change_kw, extra_switches = try_commands(scenario, commands, until_s, _CHECKING_DEVICE_STEPS, workers)
    return interval_means(change_kw, scenario.step_s, from_s, until_s, line.interval_s), extra_switches


def _smoothed(values: Floats, width: int = 5) -> Floats:
    return np.convolve(np.pad(values, width // 2, mode="edge"), np.full(width, 1 / width), "valid")


def _cause(offers: Offers, problem: Programme, solution: Solution, line: _Timeline, target_kw: Floats) -> str:
    effects_kw, wanted_kw = offers.effects_kw[:, : line.tracked], target_kw[: line.tracked]
    if (wanted_kw < effects_kw.min(axis=0) - 1e-6).any():
        return "the target asks for a larger drop than switching every device off gives"
    if (wanted_kw > effects_kw.max(axis=0) + 1e-6).any():
        return "the target asks for a larger rise than switching every device on gives"
    # By duality, each limit's price times its size is how much of the error it is answerable for.
    of_rebound = np.abs(solution.error_prices[line.tracked :]) @ problem.tolerance[line.tracked :]
    if of_rebound > -solution.slot_prices.sum():
        return "the rebound limit leaves no room to give the energy back; raise --rebound"
    if solution.slot_prices.any():
        full_s = line.bounds_s[np.flatnonzero(solution.slot_prices)[0]]
        when = format_duration(int(full_s))
        return f"by {when} every cohort is busy or resting; ask for less, or for less long"
    return "the target changes faster than this fleet's timers and channel allow"
