"""What a row of steps asks of the fleet at each moment. They are in a plan's time, in order and apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from safepulse.planning.limits import CEILING_AFTER_S, ceiling_margin_kw, most_after_ceiling_kw
from safepulse.results.goal import target_kw
from safepulse.results.metrics import Floats
from safepulse.scenario.goal import Goal, Step

POWER_KINDS = ("change", "share", "ceiling")  # the steps that name a power, and so can be met or missed


@dataclass(frozen=True)
class Asked:
    """One value for each of some moments."""

    step: NDArray[np.intp]  # the place of the step in force, or -1
    is_change: NDArray[np.bool_]
    is_ceiling: NDArray[np.bool_]
    change_kw: Floats  # from the baseline. Under a ceiling, the least shed that keeps to it
    ceiling_kw: Floats  # 0 where there is none
    most_kw: Floats  # the largest change that a ceiling allows, while it lasts and just after
    price: Floats  # 0 where there is none


def asked_at(
    steps: Sequence[Step], time_s: Floats, baseline_kw: Floats, chance_kw: float, limit_kw: float
) -> Asked:
    place, is_change = np.full(len(time_s), -1), np.zeros(len(time_s), bool)
    (change_kw, ceiling_kw, price), most_kw = np.zeros((3, len(time_s))), np.full(len(time_s), np.inf)
    for number, step in enumerate(steps):
        first, last, later = np.searchsorted(
            time_s, [step.from_s, step.until_s, step.until_s + CEILING_AFTER_S]
        )
        during, after = slice(first, last), slice(last, later)
        place[during], most_kw[during] = number, np.inf
        if step.kind == "ceiling":
            ceiling_kw[during] = step.value
            most_kw[during] = step.value - ceiling_margin_kw(chance_kw, step.value) - baseline_kw[during]
            change_kw[during] = np.minimum(most_kw[during], 0)
            most_kw[after] = most_after_ceiling_kw(step.value, baseline_kw[after], chance_kw, limit_kw)
        elif step.kind == "price":
            price[during] = step.value
        elif step.kind in POWER_KINDS:
            is_change[during] = True
            change_kw[during] = step.value * (baseline_kw[during] if step.kind == "share" else 1)
    return Asked(place, is_change, ceiling_kw > 0, change_kw, ceiling_kw, most_kw, price)


def steps_of(goal: Goal, tracked_until_s: int, owner: str) -> list[Step]:
    """A ready-made plan's goal, with slopes cut into minutes, and the zero that it follows afterwards."""
    if goal.ceiling_kw:
        return [Step(goal.time_s[0], goal.time_s[-1], "ceiling", goal.ceiling_kw, owner)]
    edges_s = {*goal.time_s, max(tracked_until_s, goal.time_s[-1])}
    for (from_s, first_kw), (until_s, last_kw) in pairwise(zip(goal.time_s, goal.change_kw, strict=True)):
        edges_s.update(np.arange(from_s, until_s, 60).tolist() if first_kw != last_kw else ())
    bounds_s = np.array(sorted(edges_s))
    means_kw = target_kw(goal, (bounds_s[1:] + bounds_s[:-1]) / 2).tolist()
    spans = zip(pairwise(bounds_s.tolist()), means_kw, strict=True)
    return [Step(from_s, until_s, "change", mean_kw, owner) for (from_s, until_s), mean_kw in spans]


def direction(steps: Sequence[Step]) -> int:
    """-1 if they only shed, 1 if they only add, and otherwise 0. A rebound goes the other way."""
    signs = {-1 if step.kind in ("ceiling", "price") else int(np.sign(step.value)) for step in steps}
    return sum(signs)
