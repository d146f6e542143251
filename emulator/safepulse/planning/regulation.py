"""A regulation signal followed by an emulated fleet, and scored."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.workers import Workers
from safepulse.planning.follower import Follower, PulseModel
from safepulse.planning.scores import SAMPLE_S, Scores, score
from safepulse.results.metrics import Floats, interval_means
from safepulse.results.result import Result
from safepulse.running.whole import run_with
from safepulse.scenario.command import Command
from safepulse.scenario.model import MAX_COMMANDS, Scenario
from safepulse_device.errors import InputError


@dataclass(frozen=True)
class Regulation:
    """The cost is per device and day, beyond that of the fleet left alone."""

    capacity_kw: float
    scores: Scores
    broadcasts: int
    uses_per_day: float
    extra_switches_per_day: float
    extra_minutes_outside_band_per_day: float
    extra_degree_minutes_outside_band_per_day: float


@dataclass(frozen=True)
class Followed:
    result: Result
    target_kw: Floats  # the wanted change from baseline, one value a step
    regulation: Regulation

    @property
    def typical_kw(self) -> float:
        """Chooses the one unit in which powers are shown. A capacity is too small a share for GW."""
        return min(self.result.metrics.baseline_kw, 1e6)


def signal_by_step(
    scenario: Scenario, time_s: NDArray[np.float64], values: Floats
) -> tuple[Scenario, Floats]:
    """The scenario cut to the signal's length, and the newest value that has arrived by each step."""
    time_s = time_s - time_s[0]
    length_s = min(scenario.duration_s, int(time_s[-1] + np.diff(time_s)[-1:].sum()))
    length_s -= length_s % scenario.step_s
    if length_s < max(SAMPLE_S, scenario.step_s):
        raise InputError(f"the signal and the scenario must both last {SAMPLE_S}s and a step, or more")
    outages = [outage for outage in scenario.outages if outage.at_s < length_s]
    scenario = scenario.replace(duration=f"{length_s}s", command=[], outage=outages)
    return scenario, values[np.searchsorted(time_s, np.arange(scenario.steps) * scenario.step_s, "right") - 1]


def commands_for(
    scenario: Scenario, models: list[PulseModel], target_kw: Floats, slack_kw: float
) -> list[Command]:
    follower = Follower(models, scenario, slack_kw)
    return [command for wanted_kw in target_kw.tolist() for command in follower.decide(wanted_kw)]


def follow(
    scenario: Scenario,
    models: list[PulseModel],
    signal: Floats,
    capacity_kw: float,
    slack: float,
    workers: Workers,
) -> Followed:
    """No device reports back, so deciding every command first and running the fleet after changes nothing."""
    target_kw = -capacity_kw * signal  # a positive signal asks for more generation, which is less load
    commands = commands_for(scenario, models, target_kw, slack * capacity_kw)
    if len(commands) > MAX_COMMANDS:
        raise InputError(f"following this takes more than {MAX_COMMANDS:,} broadcasts; shorten the scenario")
    result = run_with(scenario.replace(command=commands), workers)
    asked, given = (
        interval_means(kw / capacity_kw, scenario.step_s, 0, scenario.duration_s, SAMPLE_S)
        for kw in (target_kw, result.power_kw - result.baseline_kw)
    )
    pairs = zip(result.commands, result.outcomes, strict=True)
    uses = sum(outcome.get("obeyed", 0) for command, outcome in pairs if command.protocol != "cancel")
    days, metrics = scenario.duration_s / 86_400, result.metrics
    comfort, quiet = metrics.comfort, metrics.baseline_comfort
    regulation = Regulation(
        capacity_kw,
        score(asked, given),
        len(commands),
        uses / scenario.devices / days,
        metrics.extra_switches_per_device / days,
        (comfort.minutes_outside_band - quiet.minutes_outside_band) / days,
        (comfort.degree_minutes_outside_band - quiet.degree_minutes_outside_band) / days,
    )
    return Followed(result, target_kw, regulation)
