"""`safepulse.rehearse` and `safepulse.rehearse_events`."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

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
from safepulse.dispatch import programme, rehearsal
from safepulse.dispatch.requests import parse_level_shares
from safepulse.fleet.workers import Progress, Workers
from safepulse.planning import planner
from safepulse.planning.request import WishTexts
from safepulse.planning.responses import measure_baseline_kw
from safepulse.report.rehearsal import describe_programme, judge_programme, save_programme, save_rehearsal
from safepulse.results.metrics import Floats
from safepulse.results.result import Result
from safepulse.results.verdict import Judgement
from safepulse.scenario import spelling
from safepulse.scenario.model import Scenario
from safepulse.units import duration_text
from safepulse_device.errors import InputError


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
        other_kw = _other_load_kw(other_load, other_load_table, real, notes)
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


def _other_load_kw(table: TableLike, keys: TableKeys, truth: Scenario, notes: Notes) -> Floats | None:
    if table is None:
        return None
    with source_of(table, "other_load", keys, "power", "kW") as source:
        other_kw, note = rehearsal.read_other_load(source, truth)
    notes.add(note)
    return other_kw


@dataclass(frozen=True, eq=False)
class EventsResult:
    """What `rehearse_events` returns.

    Attributes:
        summary: why events were declined, and how large the rebound was, as sentences.
        events: each event's answer and delivery, with the keys that they have in summary.json.
        result: the run of the fleet, with every command that the dispatcher sent.
        log: what the dispatcher said, with the time in front.
    """

    summary: tuple[str, ...]
    events: tuple[dict[str, Any], ...]
    result: Result = field(repr=False)
    log: tuple[str, ...] = field(repr=False)
    found: programme.Played = field(repr=False)  # internal
    judgement: Judgement = field(repr=False)  # internal

    def save(self, out: File, *, report: bool = True) -> None:
        """Write power.csv, summary.json, commands.toml and the report, as `safepulse rehearse --events` does.

        Args:
            out: the folder to write in.
            report: whether to write report.html and its figures.
        """
        save_programme(self.found, self.judgement, Path(out), report)


def rehearse_events(
    model: ScenarioLike,
    events: File | Sequence[Any],
    truth: ScenarioLike | None = None,
    *,
    levels: str = "5%,10%,15%",
    positive_sheds: bool = False,
    meter_interval: Duration = "4s",
    meter_delay: Duration = "4s",
    meter_noise: Power = "0.1%",
    other_load: TableLike = None,
    rebound: Power = "5%",
    prepare: Duration = "0s",
    prepare_ceiling: Power | None = None,
    home_by: Duration | None = None,
    other_load_table: TableKeys = None,
    threads: int | None = None,
    progress: Progress | None = None,
    on_note: Say | None = None,
) -> EventsResult:
    """Let the dispatcher follow days of OpenADR events, on a virtual clock. Returns an `EventsResult`.

    A scenario's `start` is in UTC, or in its `time_zone`. Powers and durations are written as for `rehearse`.

    Args:
        model: the scenario that the dispatcher plans with.
        events: a JSON file, or its list: what an OpenADR 3.1 server lists from each moment on.
        truth: the scenario of the fleet that gets the commands, which is then steered by its meter.
            Without it, the model's own fleet gets them, and there is no meter.
        levels: the sheds for the simple levels 1, 2 and 3, as shares of the baseline.
        positive_sheds: whether a positive relative set point means less load.
        meter_interval: the time between readings, such as "4s".
        meter_delay: how late each reading arrives, such as "4s".
        meter_noise: the standard deviation of each reading, in kW or as text such as "0.1%".
        other_load: power that the meter sees as well, in kW: a file, a Series, or a pair (time_s, kW).
        rebound: the largest change of power allowed after an event, in kW or as text such as "5%".
        prepare: for how long homes may be cooled or heated before an event, such as "4h".
        prepare_ceiling: the most that the fleet may draw while it prepares, in kW or as text such as "9 MW".
        home_by: when every thermostat must be back at its owner's set point: a time of day such as "23:00",
            or a duration such as "14h", which counts from one or two hours before the event.
        other_load_table: options for reading the table of `other_load`.
        threads: how many threads to use. The default is one for each core.
        progress: a function that is called with the share of the work that is done, from 0 to 1.
        on_note: a function that is called with how the other load was read.

    Raises:
        InputError: for an argument that cannot be used. An event that is declined is no error.
    """
    believed, real = scenario_of(model, "model"), None if truth is None else scenario_of(truth, "truth")
    moments = programme.read_programme(Path(events) if isinstance(events, str | os.PathLike) else events)
    with spelling.errors_with_keywords(spelling.REHEARSING), Workers(threads, progress) as workers:
        shares, meter = parse_level_shares(levels), rehearsal.Meter()
        if real:
            rehearsal.check_firmware(real, believed)
            texts = duration_text(meter_interval), duration_text(meter_delay), power_text(meter_noise)
            other_kw = _other_load_kw(other_load, other_load_table, real, Notes(on_note))
            meter = rehearsal.read_meter(*texts, measure_baseline_kw(believed, workers), other_kw)
        elif other_load is not None:
            raise InputError("--other-load: only a meter sees it, and there is none without --truth")
        ceiling = None if prepare_ceiling is None else power_text(prepare_ceiling)
        wishes = WishTexts(
            power_text(rebound), duration_text(prepare), ceiling, (home_by and duration_text(home_by)) or None
        )
        found = programme.play_programme(
            believed, moments, real, meter, wishes, shares, positive_sheds, workers
        )
    deliveries = tuple(asdict(each) for each in found.deliveries)
    summary, judgement = tuple(describe_programme(found)), judge_programme(found, wishes.rebound)
    return EventsResult(summary, deliveries, found.result, tuple(found.log), found, judgement)
