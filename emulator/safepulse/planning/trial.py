"""Runs a draft of a plan on a sample of the fleet, to see what the sum of separate responses missed."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safepulse.fleet.typical import chance_kw
from safepulse.fleet.workers import Workers
from safepulse.planning.denoising import denoised
from safepulse.planning.moves import Curve
from safepulse.planning.responses import in_long_steps
from safepulse.planning.sample import Sample
from safepulse.planning.timeline import EDGE_INTERVALS, Timeline
from safepulse.results.metrics import Floats
from safepulse.results.swings import smoothed
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device.controller import DAY_S

_CHECKING_DEVICE_STEPS = 4e9
_NEAR_INTERVALS = 21  # crests move from one draft to the next
# Shares of that work, for a quick trial. The large sample's includes the hours before the plan begins.
_LARGE_SHARE, _SMALL_SHARE, _COUNTING_SHARE = 0.36, 0.5, 0.025
# Homes that switch less often than this stay in step by chance for longer, and cost less to run.
_QUICK_SWITCHES_PER_HOUR, _MOST_ENLARGED = 6.5, 4
_AFTER_REST_S = 3 * 3600


class Trial:
    """A large sample while the target is tracked, and for the long tail a small one.

    A quick trial has fewer homes, and takes long steps throughout. A steady fleet's is never quick: it has
    no hours to run before the plan, and its responses are worth checking in its own steps.
    """

    def __init__(
        self,
        scenario: Scenario,
        line: Timeline,
        earlier: Sequence[Command],
        workers: Workers,
        *,
        is_quick: bool = False,
    ) -> None:
        self._line, self._earlier = line, [command for command in earlier if command.at_s >= 0]
        self._scenario, self._workers, self._is_quick = scenario, workers, is_quick and not scenario.is_steady
        self._fine, coarse = line.tracked.stop + EDGE_INTERVALS, in_long_steps(scenario)
        from_s = min([int(line.bounds_s[0]), *(command.at_s for command in self._earlier)])
        self._span_s = from_s, int(line.bounds_s[self._fine])
        self._steps_s = (coarse.step_s if self._is_quick else scenario.step_s, coarse.step_s)
        self._large_sample: Sample | None = None
        device_steps = _CHECKING_DEVICE_STEPS * (_SMALL_SHARE if self._is_quick else 1)
        self._small = Sample(coarse, device_steps, 0, int(line.bounds_s[-1]), workers)
        whole_kw, self.chance_kw = self._small.baseline_kw, chance_kw(scenario)
        self.rough_baseline_kw = self._means_kw(whole_kw, coarse.step_s)
        self.peak_kw = float(smoothed(whole_kw[: DAY_S // coarse.step_s], 900 // coarse.step_s | 1).max())
        whole_kw = np.full(len(whole_kw), whole_kw.mean()) if scenario.is_steady else whole_kw
        self.baseline = Curve(np.arange(len(whole_kw) + 1) * coarse.step_s, whole_kw)

    def begin(self, effort: float = 1) -> Sample:
        """The large sample. Asking for it early lets it settle while one thread solves the programme.

        `effort` enlarges that of a quick trial.
        """
        if not self._large_sample:
            scenario, device_steps, (from_s, until_s) = self._scenario, _CHECKING_DEVICE_STEPS, self._span_s
            if self._is_quick:
                slowness = _QUICK_SWITCHES_PER_HOUR / max(self._small.switches_per_hour, 1e-3)
                share = effort * _LARGE_SHARE * np.clip(slowness, 1, _MOST_ENLARGED)
                scenario = in_long_steps(scenario)
                # Each home is run up to the plan once, and then alone and with each of three drafts.
                tried_s = 4 * (until_s - from_s)
                device_steps *= share * tried_s / (from_s + tried_s)
            self._large_sample = Sample(scenario, device_steps, from_s, until_s, self._workers)
        return self._large_sample

    @cached_property
    def baseline_kw(self) -> Floats:
        return self._joined([self.begin().baseline_kw, self._small.baseline_kw])

    @property
    def sample_chance_kw(self) -> float:
        """The deviation of the large sample's power, scaled up to the fleet's."""
        return float(self.chance_kw * np.sqrt(self._scenario.devices / self.begin().devices))

    def _means_kw(self, power_kw: Floats, step_s: int) -> Floats:
        """Over the timeline's intervals. Past the end of a curve, its last value stands."""
        bounds_s = np.arange(len(power_kw) + 1) * step_s
        bounds_s[-1] = max(bounds_s[-1], self._line.bounds_s[-1])
        return Curve(bounds_s, power_kw).means_kw(self._line.bounds_s)

    def _joined(self, curves_kw: Sequence[Floats]) -> Floats:
        fine_kw, coarse_kw = map(self._means_kw, curves_kw, self._steps_s)
        return np.concatenate([fine_kw[: self._fine], coarse_kw[self._fine :]])

    def try_out(self, commands: Sequence[Command]) -> tuple[Floats, float]:
        commands, large = [*self._earlier, *commands], self.begin()
        over_s = max((command.free_s for command in commands), default=0) + _AFTER_REST_S
        halves_kw, extra_switches = large.try_by_half(commands)
        tail_kw, _ = self._small.try_by_half(commands, over_s if self._is_quick else None)
        self._last_power_kw = large.baseline_kw + halves_kw.sum(axis=0)
        self._last_noise_kw = self._means_kw(halves_kw[0] - halves_kw[1], self._steps_s[0])
        return self._joined([halves_kw.sum(axis=0), denoised(tail_kw, self._steps_s[1])]), extra_switches

    def cost_to_homes(
        self, commands: Sequence[Command], tried_switches: float, times_s: Sequence[int]
    ) -> tuple[float, list[float]]:
        """The extra switches per device, and the share of homes that are shifted at each of these times.

        `tried_switches` is what `try_out` counted. Long steps hide short cycles, so it may be counted again.
        """
        commands = [*self._earlier, *commands]
        few = Sample(self._scenario, _COUNTING_SHARE * _CHECKING_DEVICE_STEPS, *self._span_s, self._workers)
        is_exact = self._steps_s[0] == self._scenario.step_s
        return tried_switches if is_exact else few.try_out(commands)[1], few.shifted_shares(commands, times_s)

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
        each_kw = np.pad(np.maximum(highest_kw - ceiling_kw, 0), _NEAR_INTERVALS // 2)
        over_kw[line.tracked] = sliding_window_view(each_kw, _NEAR_INTERVALS).max(axis=1)
        return over_kw

    def beyond_chance(self, missed_kw: Floats) -> Floats:
        """Of the last draft: what is left without the sample's own noise. A correction would copy that."""
        tracked, beyond_kw = self._line.tracked, smoothed(missed_kw, 3)
        halves_kw = (missed_kw + np.outer([1, -1], self._last_noise_kw))[:, tracked] / 2
        beyond_kw[tracked] = denoised(halves_kw, self._line.interval_s)
        return beyond_kw
