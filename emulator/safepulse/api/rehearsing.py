"""`safepulse.rehearse`."""

from dataclasses import dataclass, field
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
from safepulse.api.planning import read_request
from safepulse.dispatch import rehearsal
from safepulse.fleet.workers import Progress, Workers
from safepulse.planning import planner
from safepulse.report.rehearsal import save_rehearsal
from safepulse.results.result import Result
from safepulse.scenario import spelling
from safepulse.units import duration_text


@dataclass(frozen=True, eq=False)
class RehearsalResult:
    """What `rehearse` returns: two runs of the true fleet, with steering and without.

    `metrics.goal` of each run says how closely it met the target.

    Attributes:
        summary: how many corrections were sent, and when the dispatcher fell back on the plan.
        warnings: what to know before trusting the steered run, as sentences.
        plan: what was planned for the model.
        steered: the run in which the dispatcher corrected the plan by the meter.
        unsteered: the run with the plan alone.
        notes: how the target and the other load were read.
    """

    summary: tuple[str, ...]
    warnings: tuple[str, ...]
    plan: PlanResult = field(repr=False)
    steered: Result = field(repr=False)
    unsteered: Result = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    found: rehearsal.Rehearsal = field(repr=False)  # internal

    def save(self, out: File, *, report: bool = True) -> None:
        """Write power.csv, summary.json and the report, as `safepulse rehearse` does.

        Args:
            out: the folder to write in.
            report: whether to write report.html and its figures.
        """
        save_rehearsal(self.found, Path(out), report)


def rehearse(
    model: ScenarioLike,
    target: TableLike,
    truth: ScenarioLike,
    *,
    meter_interval: Duration = "4s",
    meter_delay: Duration = "4s",
    meter_noise: Power = "0.1%",
    other_load: TableLike = None,
    rebound: Power = "5%",
    prepare: Duration = "0s",
    prepare_ceiling: Power | None = None,
    home_by: Duration | None = None,
    at: Duration = "0s",
    interpolate: bool = False,
    table: TableKeys = None,
    other_load_table: TableKeys = None,
    threads: int | None = None,
    progress: Progress | None = None,
    on_note: Say | None = None,
) -> RehearsalResult:
    """Plan for one fleet, and let the dispatcher steer another with only a meter to go by.

    This shows how a plan fares when the real fleet differs from its model. Returns a `RehearsalResult`.

    A power is a number of kW, or text such as "500 kW" or "0.1%" of the model's baseline. A duration is
    text such as "4s", or a timedelta.

    Args:
        model: the scenario that the plan is made for.
        target: a sentence, or a table of the change from baseline in kW, as for `plan`.
        truth: the scenario of the fleet that gets the commands. Its own commands are left out.
        meter_interval: the time between readings, such as "4s". Each reading is the mean over that time.
        meter_delay: how late each reading arrives, such as "4s".
        meter_noise: the standard deviation of each reading, in kW or as text such as "0.1%". It may be 0.
        other_load: power that the meter sees as well, in kW: a file, a Series, or a pair (time_s, kW).
        rebound: the largest change of power allowed after the target, in kW or as text such as "5%".
        prepare: for how long homes may be cooled or heated before the target, such as "4h".
        prepare_ceiling: the most that the fleet may draw while it prepares, in kW or as text such as "9 MW".
        home_by: when every thermostat must be back at its owner's set point: a time of day such as "23:00",
            or a duration from time 0 such as "14h".
        at: how much later the target begins, such as "1h".
        interpolate: whether to join the target's rows by lines. By default each holds until the next.
        table: options for reading the target's table, such as `{"unit": "MW"}`.
        other_load_table: options for reading the table of `other_load`.
        threads: how many threads to use. The default is one for each core.
        progress: a function that is called with the share of the work that is done, from 0 to 1.
        on_note: a function that is called with each of the result's `notes` as soon as it is known.

    Raises:
        InputError: for an argument that cannot be used.
    """
    believed, real, notes = scenario_of(model, "model"), scenario_of(truth, "truth"), Notes(on_note)
    with spelling.errors_with_keywords(spelling.REHEARSING), Workers(threads, progress) as workers:
        other_kw = None
        if other_load is not None:
            with source_of(other_load, "other_load", other_load_table, "power", "kW") as source:
                other_kw, note = rehearsal.read_other_load(source, real)
            notes.add(note)
        asked = read_request(believed, target, at, interpolate, table, workers, notes)
        rehearsal.check_covers(real, believed, asked.target)
        texts = duration_text(meter_interval), duration_text(meter_delay), power_text(meter_noise)
        meter = rehearsal.read_meter(*texts, asked.baseline_kw.mean(), other_kw)
        wishes = asked.wishes(rebound, prepare, prepare_ceiling, home_by, steered=True)
        with workers.stage(0.6):
            forecast = planner.make_plan(believed, asked.target, wishes, workers)
        planned = asked.result(forecast, notes, files_among(model, target, truth, other_load))
        with workers.stage(0.35):
            found = rehearsal.rehearse(plan_of(planned), real, meter, workers)
    warnings = (*asked.warnings, *found.closed.warnings)
    return RehearsalResult(
        tuple(found.account), warnings, planned, found.closed, found.open, tuple(notes), found
    )
