"""`safepulse.plan`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from safepulse import spelling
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
from safepulse.fleet.workers import Progress, Workers
from safepulse.planning import files, request
from safepulse.planning import target as targets
from safepulse.planning.forecast import Forecast
from safepulse.planning.limits import Wishes
from safepulse.planning.planner import make_plan
from safepulse.planning.responses import measure_baseline_by_step_kw
from safepulse.planning.timeline import Times
from safepulse.report import as_png
from safepulse.results.folder import check_output_file
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.files import holds_scenario, load_plan, on_clock_of
from safepulse.scenario.model import Plan, Scenario
from safepulse.scenario.units import duration_text, parse_duration_s
from safepulse_device.errors import InputError


@dataclass(frozen=True, eq=False)
class PlanResult:
    """The broadcasts that give a target, and what they should do: `safepulse.run(plan.scenario)` tries them.

    Attributes:
        is_met: whether the predicted error is within 3% of the target's height, or 0.5% of a ceiling.
        error_share: the predicted RMS error, as a share of the target's height.
        rebound_kw: the largest predicted change after the target, in kW.
        extra_switches_per_device: predicted, beyond those of the fleet left alone.
        warnings: what to know before trusting the plan, as sentences.
        commands: the broadcasts. Each has `at_s`, `describe()`, and `to_dict()` for its [[command]] keys.
        time_s: when each interval of the next three arrays begins, in seconds. They differ in length.
        baseline_kw: the fleet's power if it is left alone, in kW.
        target_kw: the wanted change from that, in kW.
        change_kw: the predicted change, in kW.
        summary: the prediction in sentences, with the cause of any shortfall.
        notes: how the target was read.
    """

    is_met: bool
    error_share: float
    rebound_kw: float
    extra_switches_per_device: float
    warnings: tuple[str, ...]
    commands: tuple[Command, ...] = field(repr=False)
    time_s: Times = field(repr=False)
    baseline_kw: Floats = field(repr=False)
    target_kw: Floats = field(repr=False)
    change_kw: Floats = field(repr=False)
    summary: tuple[str, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    # The rest is internal.
    forecast: Forecast = field(repr=False)
    mean_baseline_kw: float = field(repr=False)  # over the whole scenario
    inputs: tuple[Path, ...] = field(repr=False)

    @property
    def scenario(self) -> Scenario:
        """The scenario that was planned for, with the plan's commands in place of its own, and the goal."""
        return _with_plan(self.forecast.scenario, files.as_plan(self.forecast))

    def on(self, scenario: ScenarioLike) -> Scenario:
        """Another scenario with this plan's commands and goal, to try it on another fleet or day.

        Args:
            scenario: a Scenario. If both it and the plan have a clock, commands keep their times of day.
        """
        other = scenario_of(scenario)
        return _with_plan(other, on_clock_of(other, files.as_plan(self.forecast)))

    def save(self, out: File) -> None:
        """Write the plan as `run --plan` and `dispatch` read it, with its figure beside it.

        Args:
            out: the file, such as "shed.toml". One that holds a scenario or an input is refused.
        """
        with spelling.errors_with_keywords(spelling.PLANNING):
            check_plan_file(Path(out), *self.inputs)
            files.save_plan(self.forecast, Path(out))

    def _repr_png_(self) -> bytes:
        from safepulse.report.planning_figures import draw_forecast

        return as_png(draw_forecast, self.forecast)


def plan(
    scenario: ScenarioLike,
    target: TableLike,
    *,
    rebound: Power = "5%",
    prepare: Duration = "0s",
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
    """Work out the broadcasts that give a power shape, or come closest to it.

    A power is a number of kW, or text such as "3 MW" or "5%" of the baseline. A duration is text such as
    "4h", or a timedelta.

    Args:
        scenario: the fleet. Its own commands are left out.
        target: a sentence such as "20% less for 30 minutes"; or the change from baseline in kW, negative
            for less, as a file, a pandas Series, or a pair (time_s, change_kw).
        rebound: the largest change of power allowed after the target.
        prepare: for how long homes may be cooled or heated beforehand.
        prepare_ceiling: the most power that the fleet may draw while it prepares.
        home_by: when every band must be home: a time of day such as "23:00", or a duration from time 0.
        steered: whether to keep cohorts in reserve, for a dispatcher with a meter.
        after: earlier plans, or their files, whose cohorts may not have rested.
        at: by how long to put off the target.
        interpolate: whether to join a table's rows by lines. By default each holds until the next.
        table: what the target's table leaves open, such as {"unit": "MW"} or {"interval": "5min"}.
        threads: how many to use. The default is one for each core.
        progress: called with the share of the work that is done, from 0 to 1.
        on_note: called with each of the result's `notes` as soon as it is known.

    Raises:
        InputError: for an argument that cannot be used. A target that cannot be met is no error.
    """
    fleet, notes = scenario_of(scenario), Notes(on_note)
    before = [after] if isinstance(after, PlanResult | str | os.PathLike) else after
    with spelling.errors_with_keywords(spelling.PLANNING), Workers(threads, progress) as workers:
        asked = read_request(fleet, target, at, interpolate, table, workers, notes)
        wishes = asked.wishes(rebound, prepare, prepare_ceiling, home_by, steered)
        earlier = [
            command
            for each in before
            for command in request.earlier_commands(fleet, asked.target, *_named(each))
        ]
        with workers.stage(0.95):
            forecast = make_plan(fleet, asked.target, wishes, workers, earlier)
    return asked.result(forecast, notes, files_among(scenario, target, *before))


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
        summary, warnings = (
            tuple(spelling.with_keywords(line, spelling.PLANNING) for line in lines)
            for lines in (
                files.describe_forecast(forecast),
                [*self.warnings, *files.forecast_cautions(forecast)],
            )
        )
        return PlanResult(
            is_met=forecast.is_met,
            error_share=forecast.error_share,
            rebound_kw=forecast.rebound_kw,
            extra_switches_per_device=float(forecast.extra_switches),
            warnings=warnings,
            commands=tuple(forecast.commands),
            time_s=forecast.line.bounds_s[:-1],
            baseline_kw=forecast.baseline_kw,
            target_kw=forecast.target_kw,
            change_kw=forecast.change_kw,
            summary=summary,
            notes=tuple(notes),
            forecast=forecast,
            mean_baseline_kw=float(self.baseline_kw.mean()),
            inputs=inputs,
        )


def read_request(
    fleet: Scenario,
    target: TableLike,
    at: Duration,
    interpolate: bool,
    table: TableKeys,
    workers: Workers,
    notes: Notes,
) -> Request:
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


def plan_of(given: PlanResult | File) -> Plan:
    return files.as_plan(given.forecast) if isinstance(given, PlanResult) else load_plan(Path(given))


def _named(earlier: PlanResult | File) -> tuple[Plan, str]:
    if not isinstance(earlier, PlanResult | str | os.PathLike):
        raise InputError(
            f"`after`: has a {type(earlier).__name__}; give what `plan` returned, or a plan's file"
        )
    return plan_of(earlier), "`after`" if isinstance(earlier, PlanResult) else str(earlier)


def check_plan_file(out: Path, *inputs: Path) -> None:
    check_output_file(out, *inputs)
    if holds_scenario(out):
        raise InputError(f"{out}: holds a scenario, which the plan would replace; give --out another file")


def _with_plan(scenario: Scenario, made: Plan) -> Scenario:
    """A command that is sent after the run's end changes nothing in it."""
    commands = [command for command in made.commands if command.sent_s < scenario.duration_s]
    return scenario.replace(command=commands, goal=made.goal)
