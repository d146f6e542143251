"""What a plan's power must keep to, as bounds on its change from baseline in each interval."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.planning.target import Target
from safepulse.planning.timeline import EDGE_INTERVALS, Timeline
from safepulse.results.metrics import Floats

# In units of the target's height
_FREE_ERROR = 0.003  # below any fleet's own noise; chasing it would only add broadcasts
_LARGE_ERROR = 0.03  # beyond this, error costs much more, as it does in an RMS
_DEPTH_WORTH = 0.3  # well below 1, so that depth is not bought with error
FIRM = 10.0  # for each interval; the tracked ones weigh 1 together
_NEW_PEAK_COST = 0.01
# Pulses that end together echo, at a pace that only the real houses know. Ends spread over a cycle do not.
_ENDING_TOGETHER = 0.65  # of the target's height, in a plan that will be steered
_CHANCE_DEVIATIONS = 3.5  # the highest of several hundred minutes
CEILING_AFTER_S = 3600  # steering holds a ceiling for this long after its window
TRACKING, REBOUND, PREPARING, OTHER = range(4)
Intervals = NDArray[np.intp]


@dataclass(frozen=True)
class Wishes:
    """What the user asks for besides the target."""

    rebound_limit_kw: float
    prepare_s: int = 0
    prepare_ceiling_kw: float | None = None
    home_by_s: int | None = None
    is_steered: bool = False  # then as much of the fleet as the target can spare is kept in reserve
    not_before_s: int = 0  # no command may start sooner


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
    costs: Floats | None = None  # of each interval's change of power, for each `height_kw` of it

    def without_reversal(self) -> "Limits":
        """Firm against going the opposite way while the target lasts, which a summed error would allow."""
        where = np.flatnonzero(self.goal_kw)
        is_shed, ones = self.goal_kw[where] < 0, np.ones(len(where))
        more = {
            "interval": where,
            "low_kw": np.where(is_shed, -np.inf, 0),
            "high_kw": np.where(is_shed, 0, np.inf),
            "weight": FIRM * ones,
            "purpose": np.full(len(where), OTHER),
            "give": 0 * ones,
        }
        rows: dict[str, Any] = {name: np.append(getattr(self, name), added) for name, added in more.items()}
        return replace(self, **rows)

    def with_free_rebound(self, sign: int) -> "Limits":
        """The free variable becomes how much the rebound's limit must grow. `sign` is the target's."""
        is_rebound = self.purpose == REBOUND
        low_kw = np.where(is_rebound & (sign < 0), -np.inf, self.low_kw)
        high_kw = np.where(is_rebound & (sign > 0), np.inf, self.high_kw)
        return replace(self, low_kw=low_kw, high_kw=high_kw, give=sign * is_rebound * 1.0, give_cost=0.05)


class Bounds:
    """Gathers the rows of a `Limits`."""

    def __init__(self, goal_kw: Floats, height_kw: float) -> None:
        self._goal_kw, self._height_kw = goal_kw, height_kw
        self._rows: list[list[Floats]] = []

    def add(
        self, purpose: int, where: Intervals, low: object, high: object, weight: object, give: object = 0
    ) -> None:
        values = (where, low, high, weight, purpose, give)
        self._rows.append([np.broadcast_to(np.asarray(value), len(where)) for value in values])

    def track(self, where: Intervals, middle_kw: Any, height_kw: Any, weight: Any, give: object) -> None:
        for error, cost in ((_FREE_ERROR, 1), (_LARGE_ERROR, 8)):
            low_kw, high_kw = middle_kw - error * height_kw, middle_kw + error * height_kw
            self.add(TRACKING, where, low_kw, high_kw, cost * weight, give)

    def prepare(
        self, where: Intervals, wishes: Wishes, baseline_kw: Floats, peak_kw: float, chance_kw: float
    ) -> None:
        if ceiling_kw := wishes.prepare_ceiling_kw:
            room_kw = ceiling_kw - ceiling_margin_kw(chance_kw, ceiling_kw) - baseline_kw[where]
            self.add(PREPARING, where, -np.inf, room_kw.clip(0), FIRM)
        else:
            self.add(
                OTHER, where, -np.inf, (peak_kw - baseline_kw[where]).clip(0), _NEW_PEAK_COST / len(where)
            )

    def limits(self, give_cost: float, steered_baseline_kw: float | None) -> Limits:
        interval, low_kw, high_kw, weight, purpose, give = map(np.concatenate, zip(*self._rows, strict=True))
        ending = _ENDING_TOGETHER * self._height_kw / steered_baseline_kw if steered_baseline_kw else None
        rows = interval.astype(np.int64), low_kw, high_kw, weight, purpose.astype(np.int64), give
        return Limits(self._goal_kw, self._height_kw, *rows, give_cost, ending)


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


def most_after_ceiling_kw(
    ceiling_kw: float, baseline_kw: Floats, chance_kw: float, limit_kw: float
) -> Floats:
    """A ceiling outlasts its window, but not where the baseline is above it: the energy must come back."""
    room_kw = ceiling_kw - ceiling_margin_kw(chance_kw, ceiling_kw) - baseline_kw
    return np.where(baseline_kw > ceiling_kw, limit_kw, room_kw.clip(0, limit_kw))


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
    bounds, limit_kw = Bounds(goal_kw, height_kw), usable_rebound_kw(wishes.rebound_limit_kw, chance_kw)
    low_kw, high_kw, give_cost = np.full(len(after), -limit_kw), np.full(len(after), limit_kw), 0.0
    if target.ceiling_kw is not None:
        room_kw = target.ceiling_kw - margin_kw - baseline_kw
        # A ceiling out of reach is raised as a whole, rather than broken by a spike.
        bounds.add(TRACKING, tracked, -np.inf, room_kw[tracked], 10 * each, -1)
        bounds.add(OTHER, tracked, -np.inf, room_kw[tracked].clip(0), FIRM)  # but never above the baseline
        high_kw, give_cost = (
            most_after_ceiling_kw(target.ceiling_kw, baseline_kw[after], chance_kw, limit_kw),
            1,
        )
    else:
        middle_kw, depth = (0, -goal_kw[tracked] / height_kw) if target.is_deepest else (goal_kw[tracked], 0)
        bounds.track(tracked, middle_kw, height_kw, each, depth)
        give_cost = -_DEPTH_WORTH * target.is_deepest
    if target.is_window:
        # A shed that fades over a few minutes is no rebound, and neither is one that begins a little early.
        bounds.add(OTHER, after[:EDGE_INTERVALS], -limit_kw, limit_kw, each / 4)
        (low_kw if sign < 0 else high_kw)[: None if target.ceiling_kw else EDGE_INTERVALS] = sign * np.inf
        bounds.add(OTHER, before, 0 if sign < 0 else -np.inf, np.inf if sign < 0 else 0, each / 50)
    bounds.add(REBOUND, after, low_kw, high_kw, FIRM)
    if wishes.prepare_s and len(before):
        bounds.prepare(before, wishes, baseline_kw, peak_kw, chance_kw)
    else:
        bounds.add(
            OTHER, before, -height_kw if sign < 0 else -free_kw, free_kw if sign < 0 else height_kw, each
        )
    return bounds.limits(give_cost, baseline_kw[tracked].mean() if wishes.is_steered else None)
