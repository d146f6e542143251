"""What a plan's power must keep to, as bounds on its change from baseline in each interval."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safepulse.planning.target import Target
from safepulse.planning.timeline import EDGE_INTERVALS, Timeline
from safepulse.results.metrics import Floats

# In units of the target's height
_FREE_ERROR = 0.003  # below any fleet's own noise; chasing it would only add broadcasts
_LARGE_ERROR = 0.03  # beyond this, error costs much more, as it does in an RMS
_DEPTH_WORTH = 0.3  # well below 1, so that depth is not bought with error
_FIRM = 10.0  # for each interval; the tracked ones weigh 1 together
_NEW_PEAK_COST = 0.01
# Pulses that end together echo, at a pace that only the real houses know. Ends spread over a cycle do not.
_ENDING_TOGETHER = 0.65  # of the target's height, in a plan that will be steered
_CHANCE_DEVIATIONS = 3.5  # the highest of several hundred minutes
CEILING_AFTER_S = 3600  # steering holds a ceiling for this long after its window
TRACKING, REBOUND, PREPARING, OTHER = range(4)


@dataclass(frozen=True)
class Wishes:
    """What the user asks for besides the target."""

    rebound_limit_kw: float
    prepare_s: int = 0
    prepare_ceiling_kw: float | None = None
    home_by_s: int | None = None
    is_steered: bool = False  # then as much of the fleet as the target can spare is kept in reserve


@dataclass(frozen=True)
class Limits:
    """One entry a bound. One free variable, which has a cost, is added to the change `give` times."""

    goal_kw: Floats  # the change wanted in each interval
    height_kw: float  # the unit of the weights
    interval: NDArray[np.int64]
    low_kw: Floats
    high_kw: Floats
    weight: Floats  # the cost of passing it
    purpose: NDArray[np.int64]
    give: Floats
    give_cost: float
    most_ending: float | None = None  # the share of the fleet whose pulses may end together

    def with_free_rebound(self, sign: int) -> "Limits":
        """The free variable becomes how much the rebound's limit must grow. `sign` is the target's."""
        is_rebound = self.purpose == REBOUND
        low_kw = np.where(is_rebound & (sign < 0), -np.inf, self.low_kw)
        high_kw = np.where(is_rebound & (sign > 0), np.inf, self.high_kw)
        return replace(self, low_kw=low_kw, high_kw=high_kw, give=sign * is_rebound * 1.0, give_cost=0.05)


def _wanted_kw(target: Target, line: Timeline, baseline_kw: Floats, unplanned_kw: Floats) -> Floats:
    """The change in each interval. For "most" it is a guess, which only sets the scale."""
    if target.ceiling_kw is None:
        means_kw = target.means_kw(line.bounds_s)
        return means_kw * baseline_kw[line.tracked].mean() / 4 if target.is_deepest else means_kw
    needed_kw = np.zeros(len(baseline_kw))
    needed_kw[line.tracked] = np.minimum(target.ceiling_kw - unplanned_kw[line.tracked], 0)
    return needed_kw


def chance_margin_kw(chance_kw: float, limit_kw: float) -> float:
    """How far inside a limit to aim, so that the fleet's own wandering stays inside it too."""
    return min(_CHANCE_DEVIATIONS * chance_kw, limit_kw / 2)


def ceiling_margin_kw(chance_kw: float, ceiling_kw: float) -> float:
    return chance_margin_kw(chance_kw, 0.1 * ceiling_kw)


def usable_rebound_kw(limit_kw: float, chance_kw: float) -> float:
    """Less the ripple inside a long interval, and the chance of two fleets: this one and its baseline."""
    return 0.92 * limit_kw - chance_margin_kw(chance_kw * 2**0.5, limit_kw)


def set_limits(
    target: Target,
    wishes: Wishes,
    line: Timeline,
    baseline_kw: Floats,
    other_kw: Floats,
    peak_kw: float,
    chance_kw: float,
) -> Limits | None:
    """None if there is nothing to do. `other_kw` is what earlier plans change in each interval.

    `peak_kw` is the day's highest baseline, and `chance_kw` the deviation of a minute's power.
    """
    margin_kw = ceiling_margin_kw(chance_kw, target.ceiling_kw or 0)
    goal_kw = _wanted_kw(target, line, baseline_kw, baseline_kw + other_kw + margin_kw)
    if not goal_kw.any():
        return None
    height_kw, every = float(np.abs(goal_kw).max()), np.arange(len(goal_kw))
    sign = np.sign(goal_kw[np.flatnonzero(goal_kw)[0]])
    tracked, before, after = every[line.tracked], every[: line.tracked.start], every[line.over_from :]
    each, free_kw = 1 / len(tracked), _FREE_ERROR * height_kw
    rows: list[list[NDArray[np.float64]]] = []

    def bound(
        purpose: int, where: NDArray[np.int64], low: object, high: object, weight: float, give: object = 0
    ) -> None:
        rows.append(
            [
                np.broadcast_to(np.asarray(value), len(where))
                for value in (where, low, high, weight, purpose, give)
            ]
        )

    limit_kw = usable_rebound_kw(wishes.rebound_limit_kw, chance_kw)
    low_kw, high_kw, give_cost = np.full(len(after), -limit_kw), np.full(len(after), limit_kw), 0.0
    if target.ceiling_kw is not None:
        room_kw = target.ceiling_kw - margin_kw - baseline_kw
        # A ceiling out of reach is raised as a whole, rather than broken by a spike.
        bound(TRACKING, tracked, -np.inf, room_kw[tracked], 10 * each, -1)
        high_kw, give_cost = np.minimum(high_kw, np.maximum(room_kw[after], 0)), 1.0
    else:
        middle_kw, depth = (0, -goal_kw[tracked] / height_kw) if target.is_deepest else (goal_kw[tracked], 0)
        for error_kw, cost in ((free_kw, each), (_LARGE_ERROR * height_kw, 8 * each)):
            bound(TRACKING, tracked, middle_kw - error_kw, middle_kw + error_kw, cost, depth)
        give_cost = -_DEPTH_WORTH * target.is_deepest
    if target.is_window:
        # A shed that fades over a few minutes is no rebound, and neither is one that begins a little early.
        bound(OTHER, after[:EDGE_INTERVALS], -limit_kw, limit_kw, each / 4)
        (low_kw if sign < 0 else high_kw)[: None if target.ceiling_kw else EDGE_INTERVALS] = sign * np.inf
        bound(OTHER, before, 0 if sign < 0 else -np.inf, np.inf if sign < 0 else 0, each / 50)
    bound(REBOUND, after, low_kw, high_kw, _FIRM)
    if not (wishes.prepare_s and len(before)):
        bound(OTHER, before, -height_kw if sign < 0 else -free_kw, free_kw if sign < 0 else height_kw, each)
    elif wishes.prepare_ceiling_kw:
        ceiling_kw = wishes.prepare_ceiling_kw - ceiling_margin_kw(chance_kw, wishes.prepare_ceiling_kw)
        bound(PREPARING, before, -np.inf, np.maximum(ceiling_kw - baseline_kw[before], 0), _FIRM)
    else:
        bound(
            OTHER, before, -np.inf, np.maximum(peak_kw - baseline_kw[before], 0), _NEW_PEAK_COST / len(before)
        )
    interval, low_kw, high_kw, weight, purpose, give = (
        np.concatenate(column) for column in zip(*rows, strict=True)
    )
    most_ending = _ENDING_TOGETHER * height_kw / baseline_kw[tracked].mean() if wishes.is_steered else None
    interval, purpose = interval.astype(np.int64), purpose.astype(np.int64)
    return Limits(
        goal_kw, height_kw, interval, low_kw, high_kw, weight, purpose, give, give_cost, most_ending
    )
