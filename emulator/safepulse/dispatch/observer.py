"""What the feeder's meter says of the fleet: how far its change of power is from the one predicted.

A meter sees other loads too. Before the first command, all that it shows is baseline, and that level is
learnt. From then on a departure from it is put down to the fleet, as far as the level had been steady.
"""

import math
from collections import deque
from typing import Any

import numpy as np

from safepulse.results.metrics import Floats

STEERING = "steering"
LEARNING_S, _LEAST_LEARNING_S = 3600, 300
_LEAST_SILENCE_S = 90
_STUCK_READINGS, _STUCK_S = 6, 120
_MEMORY_S = 1800  # how long an error is expected to last
# In units of the target's height
_USUAL_ERROR = 0.12  # of an open plan under a wrong model
_ABSURD = 1.0
_WANDER, _SLOPE_WANDER, _WEIGHT_WANDER = 0.012, 0.005, 0.01  # in a minute; the slope is itself per minute
_RIVAL_DOUBT = 0.35
_GAIN_DOUBT, _EDGE_DOUBT = 0.1, 0.03  # shares of the goal, and of each step that it makes
_MODEL_JITTER, _JITTER_S = 0.015, 10
_TRUSTED_WITHIN = 0.035  # what a right model's stored responses are good to
_TELLING_DEVIATIONS, _LASTING_S = 3.5, 45
_SLOPE_S = 60
_SPIKE_DEVIATIONS = 4


class Observer:
    """A Kalman filter of an error that wanders, its slope, and a weight for each of some *shapes*.

    The first shape is the goal. Each other is how a rival model's prediction differs from the model's own.
    """

    def __init__(
        self, height_kw: float, chance_kw: float, first_command_s: float, is_ceiling: bool, rivals: int
    ) -> None:
        self._height_kw, self._chance_kw, self._is_ceiling = height_kw, chance_kw, is_ceiling
        self._first_s = first_command_s
        self._quiet: deque[tuple[float, float]] = deque()
        self._level_kw = self._drift_kw_per_s = self._unsteady_kw_per_s = 0.0
        self._noise_kw, self._has_level = chance_kw, False
        self._estimate, self._doubt = (
            np.zeros(3 + rivals),
            np.diag([0, 0, _GAIN_DOUBT**2] + [_RIVAL_DOUBT**2] * rivals),
        )
        self._heard_s, self._gap_s, self._goal_kw, self._far = -math.inf, 0.0, 0.0, 0.0
        self._same: tuple[float, float, int] = (math.nan, 0, 0)  # a reading, since when, and how often
        self._fault: str | None = None
        self._lasting_kw, self.has_seen_an_error = 0.0, False  # more than chance would give
        self.lateness_s = 0.0  # how long after its time the last reading arrived

    def read(
        self,
        at_s: float,
        power_kw: float,
        baseline_kw: float,
        predicted_kw: float,
        shapes_kw: Floats,
        blur_kw: float,
    ) -> None:
        """`baseline_kw` and `predicted_kw` are the model's at that time, the second as a change.

        `blur_kw` is how far the prediction moves within the few seconds that its timing may be off by.
        """
        if at_s <= self._heard_s:
            return
        value_kw, since_s, count = self._same = (
            (power_kw, self._same[1], self._same[2] + 1) if power_kw == self._same[0] else (power_kw, at_s, 1)
        )
        surplus_kw = power_kw - baseline_kw - predicted_kw
        if not math.isfinite(power_kw) or power_kw <= 0 < baseline_kw + predicted_kw:
            self._fault = "the meter's reading is absurd"
        elif count >= _STUCK_READINGS and at_s - since_s >= _STUCK_S:
            self._fault = f"the meter is stuck at {value_kw:g} kW"
        elif at_s < self._first_s:
            self._fault = None
            self._quiet.append((at_s, surplus_kw))
            while self._quiet[0][0] < at_s - LEARNING_S:
                self._quiet.popleft()
            self._note_time(at_s)
        else:
            self._learn_level()
            self._filter(at_s, surplus_kw - self._expected_kw(at_s), shapes_kw, baseline_kw, blur_kw)

    def _note_time(self, at_s: float) -> None:
        self._gap_s = min(at_s - self._heard_s, 2 * self._gap_s or 900) if self._heard_s > -math.inf else 0
        self._heard_s = at_s

    def _learn_level(self) -> None:
        """Once, from medians, so that a few wild readings count for nothing."""
        if not self._quiet:
            return
        time_s, surplus_kw = np.array(self._quiet).T
        self._quiet.clear()
        if len(time_s) < 3 or np.ptp(time_s) < _LEAST_LEARNING_S:
            return
        jitter_kw = float(np.median(np.abs(np.diff(surplus_kw)))) / 0.95
        self._noise_kw, self._has_level = max(jitter_kw, self._chance_kw / 2), True
        middle_kw = np.median(surplus_kw)
        spread_kw = 6 * max(float(np.median(np.abs(surplus_kw - middle_kw))), self._noise_kw)
        surplus_kw = np.where(np.abs(surplus_kw - middle_kw) <= spread_kw, surplus_kw, middle_kw)
        parts_kw = np.array([part.mean() for part in np.array_split(surplus_kw, 3)])
        part_s = np.ptp(time_s) / 3
        chance_kw = self._chance_kw + 3 * jitter_kw / math.sqrt(len(time_s) / 3)
        if np.ptp(parts_kw) <= chance_kw:
            self._level_kw = float(surplus_kw.mean())
        else:
            self._drift_kw_per_s = (parts_kw[2] - parts_kw[0]) / (2 * part_s)
            self._level_kw = parts_kw[2] + self._drift_kw_per_s * part_s / 2
            self._unsteady_kw_per_s = (np.abs(np.diff(parts_kw)).max() - chance_kw / 2) / part_s

    def _expected_kw(self, at_s: float) -> float:
        """What the meter would show beyond the model's baseline, had there been no commands."""
        return self._level_kw + self._drift_kw_per_s * LEARNING_S * -math.expm1(
            (self._first_s - at_s) / LEARNING_S
        )

    def _filter(
        self, at_s: float, error_kw: float, shapes_kw: Floats, baseline_kw: float, blur_kw: float
    ) -> None:
        if abs(error_kw - self._estimate[2:] @ shapes_kw) > max(
            _ABSURD * self._height_kw, baseline_kw / 2 * self._is_ceiling, 6 * self._noise_kw
        ):
            self._fault = "the meter's reading is absurd" if self._has_level or self._is_ceiling else None
            return
        elapsed_s, seen, goal_kw = min(at_s - self._heard_s, 3600), np.append([1, 0], shapes_kw), shapes_kw[0]
        step, wander = np.eye(len(seen)), np.full(len(seen), _WEIGHT_WANDER)
        step[:2, 1] = _carried_s(elapsed_s), math.exp(-elapsed_s / _SLOPE_S)
        wander[:2] = _WANDER * self._height_kw, _SLOPE_WANDER * self._height_kw / 60
        self._doubt = step @ self._doubt @ step.T + np.diag(wander**2 * elapsed_s / 60)
        self._doubt[0, 0] += (_EDGE_DOUBT * (goal_kw - self._goal_kw)) ** 2
        if self._is_ceiling and not self._estimate.any():  # a ceiling needs no level learnt beforehand
            self._doubt[0, 0] += baseline_kw**2
        self._estimate = step @ self._estimate
        # The model's own jitter lasts a while, so frequent readings do not average it out.
        jitter_kw2 = ((_MODEL_JITTER * self._height_kw) ** 2 + blur_kw**2) * max(1, _JITTER_S / elapsed_s)
        variance = seen @ self._doubt @ seen + self._noise_kw**2 + jitter_kw2
        gains, most_kw = self._doubt @ seen / variance, _SPIKE_DEVIATIONS * math.sqrt(variance)
        surprise_kw = error_kw - seen @ self._estimate
        # A lone spike moves the estimate only a little. A second like it is believed.
        was_far, self._far = self._far, float(np.sign(surprise_kw) * (abs(surprise_kw) > most_kw))
        self._estimate += gains * (
            surprise_kw if was_far == self._far else np.clip(surprise_kw, -most_kw, most_kw)
        )
        self._doubt -= np.outer(gains, seen @ self._doubt)
        self._lasting_kw += (error_kw - self._lasting_kw) * min(elapsed_s / _LASTING_S, 0.5) * (not self._far)
        averaged_kw = self._noise_kw * math.sqrt(min(elapsed_s / _LASTING_S, 0.5))
        slack_kw = (
            _TELLING_DEVIATIONS * math.hypot(self._chance_kw, averaged_kw) + _TRUSTED_WITHIN * self._height_kw
        )
        self.has_seen_an_error |= abs(self._lasting_kw) > slack_kw or was_far == self._far != 0
        self._goal_kw, self._fault = goal_kw, None
        self._note_time(at_s)

    def state(self, now_s: float) -> str:
        """STEERING, or why the meter cannot be used."""
        if self._fault:
            return self._fault
        if now_s - self._heard_s > _LEAST_SILENCE_S + 3 * self._gap_s + self.lateness_s:
            return "the meter is silent"
        if now_s >= self._first_s and not (self._has_level or self._quiet or self._is_ceiling):
            return "the meter was not read for 5min before the first command, so its baseline is unknown"
        return STEERING

    @property
    def mix(self) -> Floats:
        """The weight of the model, then of each rival, that fits the meter best."""
        return np.append(1 - self._estimate[3:].sum(), self._estimate[3:])

    @property
    def gain(self) -> float:
        """How many times that mix the fleet gives, as when some of it is offline."""
        return float(1 / (1 - np.clip(self._estimate[2], -1, 0.3)))

    def errors_kw(self, times_s: Floats, shapes_kw: Floats, is_whole: Any = False) -> Floats:
        """Expected at these later times. Where `is_whole`: all that the meter shows beyond the model."""
        (error_kw, slope_kw_per_s), ahead_s = self._estimate[:2], np.maximum(times_s - self._heard_s, 0)
        error_kw, shaped_kw = error_kw + slope_kw_per_s * _carried_s(ahead_s), self._estimate[2:] @ shapes_kw
        errors_kw = error_kw * np.exp(-ahead_s / _MEMORY_S) + shaped_kw
        # Where the baseline was drifting, a slow error is as likely to be the baseline's as the fleet's.
        drift_kw = self._unsteady_kw_per_s * max(times_s[0] - self._first_s, 0) / 2
        errors_kw *= self._has_level / (1 + (drift_kw / (_USUAL_ERROR * self._height_kw)) ** 2)
        return np.asarray(
            np.where(is_whole, self._expected_kw(self._heard_s) + error_kw + shaped_kw, errors_kw)
        )


def _carried_s(elapsed_s: Any) -> Any:
    """How long a slope that dies away is worth."""
    return _SLOPE_S * -np.expm1(-elapsed_s / _SLOPE_S)
