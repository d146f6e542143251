"""`safepulse.follow`."""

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
    check_between,
    power_text,
    scenario_of,
    source_of,
)
from safepulse.fleet.workers import Progress, Workers
from safepulse.planning import findings, regulation
from safepulse.planning.follower import measure_models
from safepulse.planning.request import parsed
from safepulse.planning.responses import measure_baseline_kw
from safepulse.planning.scores import Scores
from safepulse.report import plan_files
from safepulse.results.metrics import Floats
from safepulse.results.notebook import as_png
from safepulse.results.result import Result
from safepulse.scenario import spelling
from safepulse.tables.series import read_signal
from safepulse.units import duration_text, format_duration, parse_duration_s, parse_power_kw
from safepulse_device.errors import InputError


@dataclass(frozen=True, eq=False)
class RegulationResult:
    """What `follow` returns: how well a fleet followed a signal, and at what cost.

    Attributes:
        scores: PJM's performance scores, from 0 to 1. `current` and `earlier` are the score's two forms, and
            `accuracy`, `delay` and `precision` are the parts of the earlier one. All but `current` are None
            if the run is shorter than ten minutes, or if the signal is flat.
        capacity_kw: what a signal of 1 asked for, in kW.
        warnings: what to know before trusting the score, as sentences.
        result: the run, with its power and metrics. `result.scenario` holds the commands that were sent.
        target_kw: the change from baseline that was asked for in each of the run's steps, in kW.
        notes: how the signal was read, and for how long it was followed.
    """

    scores: Scores
    capacity_kw: float
    warnings: tuple[str, ...]
    result: Result = field(repr=False)
    target_kw: Floats = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    followed: regulation.Followed = field(repr=False)  # internal

    def save(self, out: File, *, report: bool = True) -> None:
        """Write power.csv, summary.json, commands.toml and the report, as `safepulse follow` does.

        Args:
            out: the folder to write in.
            report: whether to write report.html and its figure.
        """
        plan_files.save_regulation(self.followed, self.notes[0], Path(out), report)

    def _repr_png_(self) -> bytes:
        from safepulse.report.planning_figures import draw_tracking

        return as_png(draw_tracking, self.followed)


def follow(
    scenario: ScenarioLike,
    signal: TableLike,
    capacity: Power,
    *,
    slack: float = 0.08,
    interval: Duration = "2s",
    table: TableKeys = None,
    threads: int | None = None,
    progress: Progress | None = None,
    on_note: Say | None = None,
) -> RegulationResult:
    """Make a fleet follow a regulation signal as it arrives, and score it. Returns a `RegulationResult`.

    The run lasts as long as the shorter of the scenario and the signal.

    Args:
        scenario: the fleet, as a `Scenario` or anything that `load_scenario` takes. Its own commands are
            left out.
        signal: values from -1 to 1, where positive asks for less load: a file, a pandas Series, a pair
            (time_s, values), or values alone.
        capacity: what a signal of 1 asks for: a number of kW, or text such as "100 MW" or "5%" of baseline.
        slack: the error to leave uncorrected, as a share of the capacity, from 0.01 to 1. More slack means
            fewer switches and a lower score.
        interval: the time between values that come without times, as text such as "2s" or a timedelta.
        table: options for reading the signal's table, such as `{"column": "RegD"}`.
        threads: how many threads to use. The default is one for each core.
        progress: a function that is called with the share of the work that is done, from 0 to 1.
        on_note: a function that is called with each of the result's `notes` as soon as it is known.

    Raises:
        InputError: for an argument that cannot be used.
    """
    fleet, notes = scenario_of(scenario), Notes(on_note)
    with spelling.errors_with_keywords(spelling.FOLLOWING), Workers(threads, progress) as workers:
        check_between("slack", slack, 0.01, 1)
        if not (interval_s := parsed("--interval", parse_duration_s, duration_text(interval))):
            raise InputError("--interval: must be 1s or more")
        with source_of(signal, "signal", table, "signal") as source:
            series = read_signal(source, interval_s)
        fleet, values = regulation.signal_by_step(fleet, series.time_s, series.values)
        notes.add(series.note)
        notes.add(
            f"Following for {format_duration(fleet.duration_s)}, the shorter of the scenario and the signal"
        )
        with workers.stage(0.05):
            baseline_kw = measure_baseline_kw(fleet, workers)
        capacity_kw = parsed("--capacity", parse_power_kw, power_text(capacity), baseline_kw)
        with workers.stage(0.45):
            models = measure_models(fleet, workers)
        with workers.stage(0.5):
            followed = regulation.follow(fleet, models, values, capacity_kw, slack, workers)
    warnings = spelling.all_with_keywords(findings.regulation_cautions(followed), spelling.FOLLOWING)
    scores = followed.regulation.scores
    return RegulationResult(
        scores, capacity_kw, warnings, followed.result, followed.target_kw, tuple(notes), followed
    )
