"""The times at which a move is measured. At any other, its response is a mix of the two nearest."""

import numpy as np

from safepulse.planning.moves import Curve
from safepulse.planning.timeline import Timeline, Times
from safepulse.results.metrics import Floats
from safepulse.scenario.model import Scenario

GRID_S = 1800
_MOST_BENDS = 8
_STRAIGHT_WITHIN = 0.08  # of the highest baseline


def anchor_times_s(
    scenario: Scenario, first_s: int, last_s: int, most: int, every_s: int = 5400
) -> list[int]:
    """A steady fleet answers alike at any time. Another is tried about this often."""
    if scenario.is_steady:
        return [0]
    times_s = np.linspace(first_s, last_s, min(most, 2 + (last_s - first_s) // every_s))
    return sorted({int(time_s) // scenario.step_s * scenario.step_s for time_s in times_s})


def grid_times_s(first_s: int, last_s: int, most: int, every_s: int, zero_s: int) -> list[int]:
    """Times that nearly span these two. They lie on a fixed grid, so that targets share measurements."""
    while True:
        low = (first_s - zero_s + every_s // 4) // every_s
        high = max(low, -((zero_s - last_s + every_s // 4) // every_s))
        if high - low < most:
            return [zero_s + number * every_s for number in range(low, high + 1)]
        every_s += GRID_S


def with_bends(anchors_s: tuple[int, ...], line: Timeline, baseline: Curve) -> tuple[int, ...]:
    """With more wherever the baseline is far from a straight line between them, as when schedules change.

    What a command does depends on how many devices are running, and on how many are about to.
    """

    def power_kw(times_s: Times) -> Floats:
        return (baseline.energy_kws(times_s + 60) - baseline.energy_kws(times_s)) / 60

    true_kw, times_s = power_kw(line.starts_s), np.array(anchors_s)
    for _ in range(_MOST_BENDS):
        off_kw = np.abs(true_kw - np.interp(line.starts_s, times_s, power_kw(times_s)))
        if off_kw.max() <= _STRAIGHT_WITHIN * true_kw.max():
            break
        times_s = np.union1d(times_s, line.starts_s[off_kw.argmax()])
    return tuple(times_s.tolist())
