"""Runs a draft of a plan on a sample of the fleet, to see what the sum of separate responses missed."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from safepulse.fleet.typical import chance_kw
from safepulse.fleet.workers import Workers
from safepulse.planning.moves import Curve
from safepulse.planning.responses import Sample, in_long_steps
from safepulse.planning.timeline import EDGE_INTERVALS, Timeline
from safepulse.results.metrics import Floats
from safepulse.results.swings import smoothed
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device.controller import DAY_S

_CHECKING_DEVICE_STEPS = 4e9
_NEAR_INTERVALS = 21  # crests move from one draft to the next


class Trial:
    """A large sample in the scenario's own steps, and for the long tail a small one."""

    def __init__(
        self, scenario: Scenario, line: Timeline, earlier: Sequence[Command], workers: Workers
    ) -> None:
        self._line, self._earlier = line, [command for command in earlier if command.at_s >= 0]
        self._fine = line.tracked.stop + EDGE_INTERVALS
        from_s = min([int(line.bounds_s[0]), *(command.at_s for command in self._earlier)])
        coarse = in_long_steps(scenario)
        self._steps_s = (scenario.step_s, coarse.step_s)
        self._samples = (
            Sample(scenario, _CHECKING_DEVICE_STEPS, from_s, int(line.bounds_s[self._fine]), workers),
            Sample(coarse, _CHECKING_DEVICE_STEPS, 0, int(line.bounds_s[-1]), workers),
        )
        self.chance_kw = chance_kw(scenario)
        self._sample_chance_kw = self.chance_kw * np.sqrt(scenario.devices / self._samples[0].devices)
        self.baseline_kw = self._joined([sample.baseline_kw for sample in self._samples])
        whole_kw = self._samples[1].baseline_kw
        whole_kw = np.full(len(whole_kw), whole_kw.mean()) if scenario.is_steady else whole_kw
        self.baseline = Curve(np.arange(len(whole_kw) + 1) * coarse.step_s, whole_kw)
        day_kw = self._samples[1].baseline_kw[: DAY_S // coarse.step_s]
        self.peak_kw = float(smoothed(day_kw, 900 // coarse.step_s | 1).max())

    @property
    def highest_kw(self) -> float:
        """The highest minute of the sample that `over_kw` looks at, left alone."""
        return float(smoothed(self._samples[0].baseline_kw, 60 // self._steps_s[0] | 1).max())

    def _means_kw(self, power_kw: Floats, step_s: int) -> Floats:
        """Over the timeline's intervals. Past the end of a curve, its last value stands."""
        bounds_s = np.arange(len(power_kw) + 1) * step_s
        bounds_s[-1] = max(bounds_s[-1], self._line.bounds_s[-1])
        return Curve(bounds_s, power_kw).means_kw(self._line.bounds_s)

    def _joined(self, curves_kw: Sequence[Floats]) -> Floats:
        fine_kw, coarse_kw = map(self._means_kw, curves_kw, self._steps_s)
        return np.concatenate([fine_kw[: self._fine], coarse_kw[self._fine :]])

    def try_out(self, commands: Sequence[Command]) -> tuple[Floats, float]:
        tried = [sample.try_out([*self._earlier, *commands]) for sample in self._samples]
        self._last_power_kw = self._samples[0].baseline_kw + tried[0][0]
        return self._joined([change_kw for change_kw, _ in tried]), tried[0][1]

    def over_kw(self, ceiling_kw: float) -> Floats:
        """By how much the last draft's highest minute in or near each interval passed a ceiling.

        The programme sees only means over its intervals, and a shed held by pulses has crests between them.
        """
        line, step_s = self._line, self._steps_s[0]
        minutes_kw = smoothed(self._last_power_kw, 60 // step_s | 1)
        bounds = line.bounds_s[line.tracked.start : line.tracked.stop + 1] // step_s
        first = bounds[0] + 30 // step_s  # before this, a minute's mean reaches out of the window
        highest_kw = np.maximum.reduceat(minutes_kw[first : bounds[-1]], np.maximum(bounds[:-1] - first, 0))
        over_kw = np.zeros(len(self.baseline_kw))
        over_kw[line.tracked] = maximum_filter1d(np.maximum(highest_kw - ceiling_kw, 0), _NEAR_INTERVALS)
        return over_kw

    def beyond_chance(self, missed_kw: Floats) -> Floats:
        """What is left once the sample's own wandering is taken out. A correction would copy that."""
        missed_kw, tracked = smoothed(missed_kw, 3), self._line.tracked
        lasting_kw = smoothed(missed_kw[tracked], 45)
        brief_kw = missed_kw[tracked] - lasting_kw
        missed_kw[tracked] -= np.clip(brief_kw, -2 * self._sample_chance_kw, 2 * self._sample_chance_kw)
        return missed_kw
