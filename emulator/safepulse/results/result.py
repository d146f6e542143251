"""A run's result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import numpy as np

from safepulse.fleet.watch import Temperatures, Twins
from safepulse.results.cautions import cautions
from safepulse.results.frames import data_frame
from safepulse.results.metrics import Comfort, Floats, Metrics
from safepulse.results.notebook import as_png
from safepulse.results.traces import Traces, trace_homes
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse.units import duration_text, format_duration, parse_duration_s
from safepulse_device.errors import InputError

_USUAL_LOOKS = 2000


@dataclass(frozen=True, eq=False)
class Result:
    """What `run` returns. Each array has one value a step: the mean over the step that starts at `time_s`.

    In a notebook, a Result is shown as a figure of its power.

    Attributes:
        scenario: the scenario that was run.
        time_s: when each step starts, in seconds from time 0.
        power_kw: the fleet's electric power, in kW.
        baseline_kw: what the fleet would have drawn with no commands, in kW.
        group_power_kw: each group's power in kW, by the group's name.
        metrics: the figures of summary.json as attributes, such as `metrics.rebound_kw`.
    """

    scenario: Scenario
    time_s: np.typing.NDArray[np.int64] = field(repr=False)
    power_kw: Floats = field(repr=False)
    baseline_kw: Floats = field(repr=False)
    group_power_kw: dict[str, Floats] = field(repr=False)
    metrics: Metrics
    # The rest is internal, for the report and summary.json.
    commands: tuple[Command, ...] = field(repr=False)  # as the fleet's decoder gave them
    outcomes: tuple[dict[str, int], ...] = field(repr=False)  # for each command, devices by what they did
    frame_counts: dict[str, int] = field(repr=False)
    route: str = field(repr=False)  # how the frames travelled, in words
    temperatures: tuple[Temperatures, ...] = field(repr=False)  # for each group
    twins: tuple[Twins, ...] = field(default=(), repr=False)  # likewise, in a run with a goal

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the result, as sentences, such as that many devices were busy."""
        return tuple(cautions(self))

    def to_pandas(self) -> Any:
        """A DataFrame of `power_kw`, `baseline_kw` and, with several groups, `power_kw_NAME` for each.

        Its index is the clock's `time` if the scenario has a `start`, and otherwise `time_s`. If `start`
        has no year or no date, the index uses a made-up one.

        Raises:
            SafepulseError: if pandas is not installed.
        """
        columns = {"power_kw": self.power_kw, "baseline_kw": self.baseline_kw}
        if len(self.group_power_kw) > 1:
            columns |= {f"power_kw_{name}": kw for name, kw in self.group_power_kw.items()}
        return data_frame(self.scenario, self.time_s, columns)

    def traces(
        self, devices: int | Iterable[int], group: str | None = None, *, every: str | timedelta | None = None
    ) -> Traces:
        """The temperature, relay and band of chosen homes, as `Traces`.

        They are the run's own homes, emulated again with the same noise and the same lost frames.

        Args:
            devices: the homes' numbers, which count from 0 through the groups in order.
            group: the name of a group. The numbers then count from 0 within that group.
            every: the time between samples, such as "10s". It must be a whole number of steps. The default
                is the shortest time that gives at most 2,000 samples.

        Raises:
            InputError: for a device or a group that the fleet lacks, or an `every` that splits a step.
        """
        scenario = self.scenario
        stride = -(-scenario.steps // _USUAL_LOOKS)
        if every is not None:
            try:
                stride, rest_s = divmod(parse_duration_s(duration_text(every)), scenario.step_s)
                if rest_s or not stride:
                    raise ValueError(f"must be one or more whole steps of {format_duration(scenario.step_s)}")
            except ValueError as error:
                raise InputError(f"traces: every: {error}") from None
        return trace_homes(scenario, devices, group, range(0, scenario.steps, stride))

    def _repr_png_(self) -> bytes:
        from safepulse.results.power_figure import Shown, draw_whole_run  # brings in Matplotlib

        return as_png(draw_whole_run, Shown(self, None, 1, False))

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
