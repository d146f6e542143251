"""What a fleet does with neither commands nor outages: its power, and the swings that chance gives it."""

import numpy as np

from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.engines import EngineName
from safepulse.fleet.totals import Totals, start_totals
from safepulse.fleet.workers import Workers
from safepulse.results.metrics import Chance
from safepulse.results.swings import RINGING_FROM_S, RINGING_UNTIL_S, Curve, Floats, deepest_valley, smoothed
from safepulse.scenario.model import Scenario

# Echo depends little on the exact level, so a slice of the fleet in long steps will do.
_SAMPLE_STEP_S = 20
_LEAST_SAMPLE_DEVICES = 2048
_STEADY_SAMPLE_SHARE, _MOVING_SAMPLE_SHARE = 1 / 32, 1 / 8
_SMOOTHING_S = 15 * 60  # takes out much of a sample's chance, and little of hourly weather
_MOST_STRETCHES = 8


class Undisturbed:
    """Starts the small runs that it needs. Ask it for its findings after `workers.finish()`.

    `quiet` is the run of `quiet_counts` devices with no commands, which serves if it is steady.
    """

    def __init__(
        self, scenario: Scenario, quiet: Totals, quiet_counts: list[int], engine: EngineName, workers: Workers
    ) -> None:
        self._scenario = scenario
        self._counts = np.array([group.devices for group in scenario.groups])
        self._samples = [(quiet, np.array(quiet_counts))]
        self._step_s, self._from_s = scenario.step_s, 0
        calm = scenario.model_copy(update={"commands": (), "outages": ()})
        self._is_steady = calm.is_steady
        if scenario.is_steady:
            return

        self._step_s, until_s = max(scenario.step_s, _SAMPLE_STEP_S), RINGING_UNTIL_S
        if not self._is_steady:
            starts_s = [each.at_s for each in scenario.commands] + [each.at_s for each in scenario.outages]
            self._from_s = min(starts_s, default=0)
            ends_s = [self._from_s, *(outage.at_s + outage.duration_s for outage in scenario.outages)]
            until_s += max(ends_s)
        duration_s = -(-min(until_s, scenario.duration_s) // self._step_s) * self._step_s
        share = _STEADY_SAMPLE_SHARE if self._is_steady else _MOVING_SAMPLE_SHARE * bool(scenario.outages)
        self._samples = []
        # Where the baseline moves, chance is the difference between two fleets.
        for other_seed, part in enumerate([share] if self._is_steady else [share, 0]):
            keys = {"step_s": self._step_s, "duration_s": duration_s, "seed": scenario.seed ^ other_seed}
            counts = np.minimum(self._counts, np.maximum(_LEAST_SAMPLE_DEVICES, self._counts * part)).astype(
                int
            )
            sample = start_totals(
                calm.model_copy(update=keys), counts.tolist(), NO_BROADCASTS, engine, workers
            )
            self._samples.append((sample, counts))

    def _groups_kw(self, number: int, rated_w: Floats) -> Floats:
        sample = self._samples[number][0]
        groups_kw: Floats = sample.power_w * (rated_w / sample.rated_w)[:, None] / 1000
        return groups_kw

    def power_kw(self, totals: Totals) -> Floats:
        """In the scenario's steps, scaled to the fleet of `totals`. It holds for 3 hours after an outage."""
        sample_kw = self._groups_kw(0, totals.rated_w.astype(float)).sum(axis=0)
        if self._is_steady:
            return np.full(self._scenario.steps, sample_kw.mean())
        # A file of draws has sharp edges, and a schedule may have
        if not any(group.draws or group.schedule for group in self._scenario.groups):
            sample_kw = smoothed(sample_kw, _SMOOTHING_S // self._step_s | 1)
        middles = (np.arange(self._scenario.steps) + 0.5) * self._scenario.step_s / self._step_s
        power_kw: Floats = np.interp(middles, np.arange(len(sample_kw)) + 0.5, sample_kw)
        return power_kw

    def chance(self, totals: Totals) -> Chance:
        """A sample's swings are scaled to the fleet by the square root of their sizes."""
        rated_w = totals.rated_w.astype(float)
        groups_kw = self._groups_kw(0, rated_w)
        against_kw = groups_kw.mean(axis=1, keepdims=True) if self._is_steady else self._groups_kw(1, rated_w)
        scales = 1 / np.sqrt(np.mean([self._counts / counts for _, counts in self._samples], axis=0))
        curve = Curve(scales @ (groups_kw - against_kw), groups_kw.sum(axis=0), self._step_s)
        last_s = max(self._from_s, curve.duration_s - RINGING_UNTIL_S) if self._is_steady else self._from_s
        ringings, echoes = [], []
        for from_s in range(self._from_s, last_s + 1, RINGING_UNTIL_S)[:_MOST_STRETCHES]:
            if (minutes := curve.percent(from_s, from_s + RINGING_UNTIL_S)) is not None:
                echoes.append(deepest_valley(minutes))
                if len(minutes) == RINGING_UNTIL_S // 60:
                    ringings += [half.std() for half in np.split(minutes, [RINGING_FROM_S // 60])]
        return Chance(*(float(np.mean(found)) if found else None for found in (ringings, echoes)))
