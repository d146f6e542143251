"""What `safepulse.plan` returns."""

from dataclasses import dataclass
from pathlib import Path

from safepulse.api.arguments import (
    File,
    ScenarioLike,
    scenario_of,
)
from safepulse.planning import findings
from safepulse.planning.forecast import Forecast
from safepulse.planning.timeline import Times
from safepulse.report import plan_files
from safepulse.results.earlier import is_plan_figure
from safepulse.results.folder import check_output_file
from safepulse.results.metrics import Floats
from safepulse.results.notebook import as_png
from safepulse.scenario import spelling
from safepulse.scenario.command import Command
from safepulse.scenario.files import holds_scenario, load_plan, on_clock_of
from safepulse.scenario.model import Plan, Scenario
from safepulse_device.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class PlanResult:
    """What `plan` returns: the broadcasts that give a target, and a prediction of what they will do.

    To try them on the emulated fleet, give its `scenario` to `run`.

    Attributes:
        notes: how the target was read.
    """

    notes: tuple[str, ...]
    # The other fields are internal.
    forecast: Forecast
    doubts: tuple[str, ...]  # about how the target was read
    inputs: tuple[Path, ...]

    def __repr__(self) -> str:
        return f"<PlanResult: {' '.join(findings.judge_forecast(self.forecast).lines)}>"

    @property
    def commands(self) -> tuple[Command, ...]:
        """The broadcasts. Each has `at_s`, `describe()`, and `to_dict()` for its `[[command]]` keys."""
        return tuple(self.forecast.commands)

    @property
    def is_met(self) -> bool:
        """Whether the predicted error is within 3% of the target's height, or 0.5% of a ceiling.

        The fleet's own noise is left out of this, since no plan can mend it.
        """
        return self.forecast.is_met

    @property
    def error_share(self) -> float:
        """The predicted RMS error, as a share of the target's height, with the fleet's own noise."""
        return self.forecast.noisy_error_share

    @property
    def range_kw(self) -> tuple[float, float] | None:
        """For "most": the least and greatest mean reduction with a wrong model or forecast, in kW."""
        return (offer.low_kw, offer.high_kw) if (offer := self.forecast.offer) else None

    @property
    def safe_kw(self) -> float | None:
        """For "most": the mean reduction that is safe to promise, in kW."""
        return offer.safe_kw if (offer := self.forecast.offer) else None

    @property
    def saving(self) -> float | None:
        """For "cheapest": the predicted saving in the prices' currency, taking a bare price as per kWh."""
        return bill.saving if (bill := self.forecast.bill) else None

    @property
    def saving_share(self) -> float | None:
        """For "cheapest": the predicted saving as a share of the bill, if that is positive."""
        return bill.share if (bill := self.forecast.bill) else None

    @property
    def rebound_kw(self) -> float:
        """The largest predicted change after the target, in kW."""
        return self.forecast.rebound_kw

    @property
    def extra_switches_per_device(self) -> float:
        """How many more times the average device is predicted to switch than it would with no commands."""
        return float(self.forecast.extra_switches)

    @property
    def time_s(self) -> Times:
        """When each interval of `baseline_kw`, `target_kw` and `change_kw` begins, in seconds from time 0.

        The intervals differ in length.
        """
        return self.forecast.line.bounds_s[:-1]

    @property
    def baseline_kw(self) -> Floats:
        """The fleet's power if it is left alone, in kW."""
        return self.forecast.baseline_kw

    @property
    def target_kw(self) -> Floats:
        """The wanted change from the baseline, in kW."""
        return self.forecast.target_kw

    @property
    def change_kw(self) -> Floats:
        """The predicted change from the baseline, in kW."""
        return self.forecast.change_kw

    @property
    def summary(self) -> tuple[str, ...]:
        """The prediction in sentences, with the cause of any shortfall."""
        return spelling.all_with_keywords(findings.describe_forecast(self.forecast), spelling.PLANNING)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the plan, as sentences."""
        found = [*findings.forecast_cautions(self.forecast), *findings.limits_passed(self.forecast)]
        return spelling.all_with_keywords([*self.doubts, *found], spelling.PLANNING)

    @property
    def scenario(self) -> Scenario:
        """The scenario that was planned for, with the plan's commands in place of its own, and the goal."""
        return _with_plan(self.forecast.scenario, findings.as_plan(self.forecast))

    def on(self, scenario: ScenarioLike) -> Scenario:
        """Another scenario with this plan's commands and goal, to try it on another fleet or day.

        Args:
            scenario: the other scenario. If both it and the plan have a clock, the commands keep their
                times of day.
        """
        other = scenario_of(scenario)
        return _with_plan(other, on_clock_of(other, findings.as_plan(self.forecast)))

    def save(self, out: File) -> None:
        """Write the plan as `run --plan` and `dispatch` read it, with its figure beside it.

        Args:
            out: the file, such as "shed.toml". A file that holds a scenario or an input is not replaced.
        """
        with spelling.errors_with_keywords(spelling.PLANNING):
            check_plan_file(Path(out), *self.inputs)
            plan_files.save_plan(self.forecast, Path(out))

    def _repr_png_(self) -> bytes:
        from safepulse.report.planning_figures import draw_forecast

        return as_png(draw_forecast, self.forecast)


def plan_of(given: PlanResult | File) -> Plan:
    return findings.as_plan(given.forecast) if isinstance(given, PlanResult) else load_plan(Path(given))


def check_plan_file(out: Path, *inputs: Path) -> None:
    check_output_file(out, *inputs)
    if holds_scenario(out):
        raise InputError(f"{out}: holds a scenario, which the plan would replace; give --out another file")
    if (figure := plan_files.figure_path(out)).exists() and not is_plan_figure(figure):
        raise InputError(
            f"{figure}: is no plan's figure, and this plan's would replace it; "
            "move it away, or give --out another name"
        )


def _with_plan(scenario: Scenario, made: Plan) -> Scenario:
    """A command that is sent after the run's end changes nothing in it."""
    commands = [command for command in made.commands if command.sent_s < scenario.duration_s]
    return scenario.replace(command=commands, goal=made.goal)
