"""The page's chart: the meter, against what the present play aims at."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safepulse.dispatch import revising
from safepulse.dispatch.ledger import Ledger
from safepulse.dispatch.observer import LEARNING_S
from safepulse.dispatch.promises import during
from safepulse.dispatch.readings import Readings
from safepulse.dispatch.records import LIVE, Aim, Play
from safepulse.planning.steps import POWER_KINDS, asked_at
from safepulse.results.metrics import Floats
from safepulse.scenario.goal import Step

_BIN_S, _BEFORE_S, _AHEAD_S = 60, 4 * 3600, 2 * 3600  # of the fleet's time


def _listed(values_kw: Floats) -> list[float | None]:
    return [round(value, 3) if math.isfinite(value) else None for value in values_kw.tolist()]


class Chart:
    def __init__(self, readings: Readings | None, speed: float) -> None:
        self._readings, self._speed = readings, speed
        self._read: tuple[Play, Aim] | None = None
        self._steps: list[Step] = []
        self._is_fleet_alone = False  # the baseline could not be moved to meet the meter

    def figures(self, play: Play | None, ledger: Ledger, promised: Sequence[Step]) -> dict[str, Any]:
        """One value for each minute, or None. `now` is the place of the present one."""
        bin_s, now = _BIN_S / self._speed, _BEFORE_S // _BIN_S
        first = ledger.now_unix_s // bin_s - now
        bounds_unix_s = (first + np.arange(now + _AHEAD_S // _BIN_S + 1)) * bin_s
        middles_unix_s = bounds_unix_s[:-1] + bin_s / 2
        at_unix_s, power_kw = self._heard(bounds_unix_s[0], ledger.now_unix_s)
        sums_kw, counts = (np.histogram(at_unix_s, bounds_unix_s, weights=w)[0] for w in (power_kw, None))
        baseline_kw, target_kw, is_ceiling = self._aimed(play, ledger, middles_unix_s)
        spans = during(promised, bounds_unix_s[0], bounds_unix_s[-1])
        return {
            "unix_s": middles_unix_s.tolist(),
            "now": now,
            "meter_kw": _listed(sums_kw / np.where(counts, counts, np.nan)),
            "baseline_kw": _listed(baseline_kw),
            "is_fleet_alone": self._is_fleet_alone and bool(np.isfinite(baseline_kw).any()),
            "target_kw": _listed(np.where(is_ceiling, np.nan, target_kw)),
            "ceiling_kw": _listed(np.where(is_ceiling, target_kw, np.nan)),
            "promised_unix_s": [[step.from_s, step.until_s] for step in spans if step.kind != "plan"],
        }

    def _heard(self, from_unix_s: float, until_unix_s: float) -> Floats:
        heard = self._readings.between(from_unix_s, until_unix_s) if self._readings else []
        return np.array(heard, float).reshape(-1, 2).T

    def _aimed(self, play: Play | None, ledger: Ledger, unix_s: Floats) -> tuple[Floats, Floats, Any]:
        """The baseline, the target, and whether that is a ceiling."""
        if not (play and (model := ledger.model_of(play))):
            return unix_s * np.nan, unix_s * np.nan, False
        if self._read != (play, play.aim):  # a ready-made plan is slow to read
            self._read, self._steps = (play, play.aim), revising.steps_in(play, ledger)
        bounds_s, steps = model.baseline.bounds_s, [step for step in self._steps if step.kind in POWER_KINDS]
        if play.stage not in LIVE:
            end_unix_s = max((step.until_s for step in play.aim.steps), default=-math.inf)
            steps = during(steps, -math.inf, play.plan_s(end_unix_s))

        def modelled_kw(at_unix_s: Floats) -> Floats:
            at_s, middles_s = (at_unix_s - play.zero_unix_s) * play.speed, (bounds_s[1:] + bounds_s[:-1]) / 2
            return np.where(at_s <= bounds_s[-1], np.interp(at_s, middles_s, model.baseline.power_kw), np.nan)

        # The meter sees other loads too. As for steering, the hour before the first command shows how much.
        quiet_unix_s = min(ledger.now_unix_s, ledger.journal.first_start_unix_s(play))
        at_unix_s, power_kw = self._heard(quiet_unix_s - LEARNING_S / play.speed, quiet_unix_s)
        self._is_fleet_alone = not len(power_kw)
        other_kw = 0 if self._is_fleet_alone else np.median(power_kw - modelled_kw(at_unix_s))

        fleet_kw = modelled_kw(unix_s)
        fleet_kw[unix_s < play.zero_unix_s - LEARNING_S / play.speed] = np.nan
        on_the_wall = [
            replace(s, from_s=play.unix_s(s.from_s), until_s=play.unix_s(s.until_s)) for s in steps
        ]
        asked = asked_at(on_the_wall, unix_s, fleet_kw, model.chance_kw, np.inf)
        target_kw = np.where(asked.is_change, fleet_kw + other_kw + asked.change_kw, np.nan)
        return fleet_kw + other_kw, np.where(asked.is_ceiling, asked.ceiling_kw, target_kw), asked.is_ceiling
