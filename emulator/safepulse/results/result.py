"""A run's result."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from safepulse.fleet.watch import Temperatures, Twins
from safepulse.results.metrics import Comfort, Floats, Metrics
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Result:
    """Each array has one value a step: the mean over the step that starts at `time_s`."""

    scenario: Scenario
    time_s: np.typing.NDArray[np.int64] = field(repr=False)
    power_kw: Floats = field(repr=False)
    baseline_kw: Floats = field(repr=False)
    group_power_kw: dict[str, Floats] = field(repr=False)  # by the group's name
    metrics: Metrics
    # The rest is internal, for the report and summary.json.
    commands: tuple[Command, ...] = field(repr=False)  # as the fleet's decoder gave them
    outcomes: tuple[dict[str, int], ...] = field(repr=False)  # for each command, devices by what they did
    frame_counts: dict[str, int] = field(repr=False)
    route: str = field(repr=False)  # how the frames travelled, in words
    temperatures: tuple[Temperatures, ...] = field(repr=False)  # for each group
    twins: tuple[Twins, ...] = field(default=(), repr=False)  # likewise, in a run with a goal

    @property
    def has_pulses(self) -> bool:
        """Whether its events are worth listing. A plan's commands are judged together, against its goal."""
        return any(event.is_outage or not self.scenario.goal for event in self.metrics.events)


def measure_comfort(scenario: Scenario, temperatures: Sequence[Temperatures]) -> Comfort:
    weights = [group.devices for group in scenario.groups]
    minutes = scenario.duration_s / 60
    return Comfort(
        float(minutes * np.average([seen.share_outside.mean() for seen in temperatures], weights=weights)),
        float(minutes * np.average([seen.mean_outside_c.mean() for seen in temperatures], weights=weights)),
        float(max(seen.worst_outside_c.max() for seen in temperatures)),
    )
