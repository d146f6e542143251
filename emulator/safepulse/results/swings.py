"""Two measures of oscillation in a curve of power: ringing and echo.

docs/reference/results.md defines them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.results.disturbances import Disturbance

Floats = NDArray[np.float64]

RINGING_FROM_S = 90 * 60
RINGING_UNTIL_S = 180 * 60
SHORTEST_STRETCH_S = 15 * 60  # less than this shows no oscillation
_LEAST_REBOUND = 0.05  # of the pulse's depth


def smoothed(values: Floats, width: int) -> Floats:
    """A moving mean of an odd width, with the ends held level."""
    return np.convolve(np.pad(values, width // 2, mode="edge"), np.full(width, 1 / width), "valid")


def interval_means(values: Floats, step_s: int, from_s: int, until_s: int, interval_s: int = 60) -> Floats:
    """The mean over each whole interval, whether or not the step divides it."""
    bounds_s = np.arange(from_s, min(until_s, len(values) * step_s) + 1, interval_s)
    first = from_s // step_s
    window = values[first : -(-until_s // step_s)]
    totals = np.concatenate(([0], np.cumsum(window))) * step_s
    at_bounds: Floats = np.interp(bounds_s, (first + np.arange(len(totals))) * step_s, totals)
    return np.diff(at_bounds) / interval_s


def deepest_valley(values: Floats) -> float:
    """How far the curve falls and then rises again. From its highest point on, that is its largest rise."""
    rims = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
    return float((rims - values).max())


def echo(minutes: Floats) -> float:
    """Of one-minute changes from baseline that begin with a pulse downward."""
    lowest = minutes.min()
    after_pulse = minutes[np.argmax(minutes <= max(lowest, lowest / 2)) :]
    if after_pulse.max() > _LEAST_REBOUND * abs(lowest):
        return deepest_valley(after_pulse[after_pulse.argmax() :])
    # Without a rebound the highest minute is a late one, and would hide any swings below the baseline.
    recovery = minutes[minutes.argmin() :]
    return deepest_valley(recovery[np.argmax(recovery >= lowest / 2) :])


@dataclass(frozen=True)
class Curve:
    """A fleet's change of power, and the baseline that it is a change from."""

    change_kw: Floats
    baseline_kw: Floats
    step_s: int

    @property
    def duration_s(self) -> int:
        return len(self.change_kw) * self.step_s

    def percent(self, from_s: int, until_s: int) -> Floats | None:
        """One-minute means, or None where the stretch is too short or has no baseline."""
        if min(until_s, self.duration_s) - from_s < SHORTEST_STRETCH_S:
            return None
        level_kw = interval_means(self.baseline_kw, self.step_s, from_s, until_s).mean()
        if level_kw <= 0:
            return None
        percent: Floats = 100 * interval_means(self.change_kw, self.step_s, from_s, until_s) / level_kw
        return percent

    def ringings(self, pushes: Sequence[Disturbance]) -> Iterator[tuple[int, float]]:
        """Each disturbance's time and ringing, where the next one leaves room to measure it."""
        previous_s = -RINGING_UNTIL_S
        for push, next_s in _with_next_s(pushes):
            # A return is measured only in place of a stretch that it has cut short.
            is_wanted = not push.is_return or push.at_s - previous_s < RINGING_UNTIL_S
            previous_s = push.at_s
            is_long = push.until_s - push.at_s >= RINGING_FROM_S
            zero_s = push.until_s if is_long else push.at_s
            until_s = min(zero_s + RINGING_UNTIL_S, next_s)
            minutes = self.percent(zero_s + RINGING_FROM_S, until_s)
            if is_wanted and until_s <= self.duration_s and minutes is not None:
                yield push.at_s, float(minutes.std())

    def echoes(self, pushes: Sequence[Disturbance]) -> Iterator[tuple[int, float]]:
        """Each disturbance's time and echo, likewise."""
        for push, next_s in _with_next_s([push for push in pushes if push.sign]):
            until_s = min(push.until_s + RINGING_UNTIL_S, next_s, self.duration_s)
            if until_s - push.until_s < SHORTEST_STRETCH_S:
                continue
            if (minutes := self.percent(push.at_s, until_s)) is not None:
                yield push.at_s, echo(-push.sign * minutes)


def _with_next_s(pushes: Sequence[Disturbance]) -> Iterator[tuple[Disturbance, int]]:
    never_s = 2**62
    return zip(pushes, [*(push.at_s for push in pushes[1:]), never_s], strict=False)
