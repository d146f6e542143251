"""`safepulse.plan`."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from safepulse.api.arguments import (
    Duration,
    File,
    Notes,
    Power,
    Say,
    ScenarioLike,
    TableKeys,
    TableLike,
    files_among,
    power_text,
    scenario_of,
    source_of,
)
from safepulse.api.plan_result import PlanResult, plan_of
from safepulse.fleet.workers import Progress, Workers
from safepulse.planning import cheapest, planner, request
from safepulse.planning import target as targets
from safepulse.planning.forecast import Forecast
from safepulse.planning.limits import Wishes
from safepulse.planning.offer import with_offer
from safepulse.planning.prices import prices_for
from safepulse.planning.responses import measure_baseline_by_step_kw
from safepulse.results.metrics import Floats
from safepulse.scenario import spelling
from safepulse.scenario.model import Plan, Scenario
from safepulse.units import duration_text, parse_duration_s
from safepulse_device.errors import InputError


def plan(
    scenario: ScenarioLike,
    target: TableLike,
    *,
    prices: TableLike | None = None,
    rebound: Power | None = None,
    prepare: Duration | None = None,
    prepare_ceiling: Power | None = None,
    home_by: Duration | None = None,
    steered: bool = False,
    after: Sequence[PlanResult | File] | PlanResult | File = (),
    at: Duration = "0s",
    interpolate: bool = False,
    table: TableKeys = None,
    threads: int | None = None,
    progress: Progress | None = None,
    on_note: Say | None = None,
) -> PlanResult:
    """Work out the broadcasts that give a power shape, or come closest to it. Returns a `PlanResult`.

    A power is a number of kW, or text such as "3 MW" or "5%" of the baseline. A duration is text such as
    "4h", or a timedelta.

    Args:
        scenario: the fleet, as a `Scenario` or anything that `load_scenario` takes. Its own commands are
            left out.
        target: a sentence such as "20% less for 30 minutes"; or the change from baseline in kW, negative
            for less, as a file, a pandas Series, or a pair (time_s, change_kw). Or "cheapest", with `prices`.
        prices: for "cheapest", the price of energy against time, in the same forms as a target's table.
        rebound: the largest change of power allowed after the target, in kW or as text such as "5%".
            The default is 5%, and for "cheapest" no limit.
        prepare: for how long homes may be cooled or heated before the target, such as "4h". The default is
            not at all, and for "cheapest" as long as it pays.
        prepare_ceiling: the most that the fleet may draw while it prepares, in kW or as text such as "9 MW".
            For "cheapest" it holds all day, in place of the day's own peak.
        home_by: when every thermostat must be back at its owner's set point: a time of day such as "23:00",
            or a duration from time 0 such as "14h".
        steered: whether to keep cohorts in reserve, so that a dispatcher with a meter can correct errors.
        after: earlier plans, or their files. The new plan keeps off their cohorts until those have rested.
        at: how much later the target begins, such as "1h".
        interpolate: whether to join a table's rows by lines. By default each holds until the next.
        table: options for reading the table, such as `{"unit": "MW"}` or `{"interval": "5min"}`.
        threads: how many threads to use. The default is one for each core.
        progress: a function that is called with the share of the work that is done, from 0 to 1.
        on_note: a function that is called with each of the result's `notes` as soon as it is known.

    Raises:
        InputError: for an argument that cannot be used. A target that cannot be met is no error.
    """
    fleet, notes = scenario_of(scenario), Notes(on_note)
    before = [after] if isinstance(after, PlanResult | str | os.PathLike) else after
    with spelling.errors_with_keywords(spelling.PLANNING), Workers(threads, progress) as workers:
        priced = None
        if prices is None:
            asked = read_request(fleet, target, at, interpolate, table, workers, notes)
        else:
            _check_is_for_prices(target, steered, at, interpolate)
            with source_of(prices, "prices", table, "price") as source:
                priced = prices_for(fleet, source)
            notes.add(priced.note)
            with workers.stage(0.05):
                asked = Request(
                    fleet, cheapest.unshaped(priced), measure_baseline_by_step_kw(fleet, workers), []
                )
        limit, ahead = "5%" if rebound is None else rebound, "0s" if prepare is None else prepare
        wishes = asked.wishes(limit, "1d" if priced else ahead, prepare_ceiling, home_by, steered)
        if priced and prepare is not None:
            wishes = replace(
                wishes, prepare_s=request.parsed("--prepare", parse_duration_s, duration_text(prepare))
            )
        if priced and rebound is None:
            wishes = replace(wishes, rebound_limit_kw=math.inf)
        earlier = [
            command
            for each in before
            for command in request.earlier_commands(fleet, asked.target, *_named(each))
        ]
        with workers.stage(0.9 if asked.target.is_deepest else 0.95):
            if priced:
                forecast = cheapest.make_cheapest(fleet, priced, wishes, workers, earlier)
            else:
                forecast = planner.make_plan(fleet, asked.target, wishes, workers, earlier)
        if asked.target.is_deepest:
            with workers.stage(0.05):
                forecast = with_offer(forecast, workers, earlier)
    return asked.result(forecast, notes, files_among(scenario, target if prices is None else prices, *before))


def _is_cheapest(target: TableLike) -> bool:
    return isinstance(target, str) and target.strip().lower().removeprefix("the ") == cheapest.CHEAPEST


def _check_is_for_prices(target: TableLike, steered: bool, at: Duration, interpolate: bool) -> None:
    if not _is_cheapest(target):
        raise InputError('--prices: is only for the target "cheapest"; ask for that, or leave the prices out')
    if steered:
        raise InputError("--steered: a plan for prices has no target to steer to; leave it out")
    if interpolate or request.parsed("--at", parse_duration_s, duration_text(at)):
        raise InputError("each price holds from its own time to the next; leave out --at and interpolation")


@dataclass(frozen=True)
class Request:
    """A target that has been read, with the baseline in each step that its percentages are of."""

    scenario: Scenario
    target: targets.Target
    baseline_kw: Floats
    warnings: list[str]

    def wishes(
        self,
        rebound: Power,
        prepare: Duration,
        ceiling: Power | None,
        home_by: Duration | None,
        steered: bool,
    ) -> Wishes:
        return request.read_wishes(
            self.scenario,
            self.target,
            self.baseline_kw,
            power_text(rebound),
            duration_text(prepare),
            None if ceiling is None else power_text(ceiling),
            None if home_by is None else duration_text(home_by),
            steered,
        )

    def result(self, forecast: Forecast, notes: Notes, inputs: tuple[Path, ...]) -> PlanResult:
        return PlanResult(tuple(notes), forecast, tuple(self.warnings), inputs)


def read_request(
    fleet: Scenario,
    target: TableLike,
    at: Duration,
    interpolate: bool,
    table: TableKeys,
    workers: Workers,
    notes: Notes,
) -> Request:
    if _is_cheapest(target) and not os.path.lexists(str(target)):
        raise InputError(
            'the target "cheapest" is for `plan`, and needs --prices with a table of time and price'
        )
    at_s, warnings = request.parsed("--at", parse_duration_s, duration_text(at)), []
    with workers.stage(0.05):
        baseline_kw = measure_baseline_by_step_kw(fleet, workers)
    if isinstance(target, str) and targets.is_shorthand(target):
        wanted = targets.from_sentence(target, fleet, baseline_kw, at_s)
    else:
        with source_of(target, "target", table, "change", "kW") as source:
            wanted = targets.from_table(source, baseline_kw, at_s, interpolate, fleet)
        if wanted.change_kw.min() > baseline_kw.mean() / 2:
            warnings.append(
                "the table looks like the fleet's whole power, but is read as a change from baseline"
            )
    notes.add(wanted.note)
    return Request(fleet, wanted, baseline_kw, warnings)


def _named(earlier: PlanResult | File) -> tuple[Plan, str]:
    if not isinstance(earlier, PlanResult | str | os.PathLike):
        raise InputError(
            f"`after`: has a {type(earlier).__name__}; give what `plan` returned, or a plan's file"
        )
    return plan_of(earlier), "`after`" if isinstance(earlier, PlanResult) else str(earlier)
