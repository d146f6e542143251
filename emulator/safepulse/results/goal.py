"""How well a run met its plan's goal, and what that cost the homes.

docs/reference/results.md defines each figure.
"""

from dataclasses import dataclass

import numpy as np

from safepulse.fleet.watch import Twins
from safepulse.results.swings import Floats, interval_means
from safepulse.scenario.goal import Goal

# A thermostat acts when its sensor reads the limit, and the air moves on a little before it turns.
OVERSHOOT_C = 0.1
MET_WITHIN = 0.03  # of the target's height, RMS
CEILING_WITHIN = 0.005  # of the ceiling


@dataclass(frozen=True)
class Tracking:
    """From one-minute means, over as much of the target as lies in the run."""

    from_s: int
    until_s: int
    baseline_kw: float
    target_kw: float
    achieved_kw: float
    error_percent: float | None  # None under a ceiling, which a deeper shed does not miss
    highest_kw: float
    over_ceiling_kw: float | None  # negative if the fleet stayed under it
    change_after_kw: float | None  # the largest, with its sign
    rebound_kw: float | None  # the largest against the target's direction, so without a shed's tail
    highest_after_kw: float | None
    highest_before_kw: float | None  # from the first command to the target
    baseline_peak_kw: float  # of the whole run


@dataclass(frozen=True)
class Homes:
    """A group's watched homes, each against its twin that gets no commands."""

    group: str
    watched: int
    median_change_c: tuple[float, float]  # the median home's furthest below and above the twins' median
    range_c: tuple[float, float]  # any home's furthest below and above its set point
    baseline_range_c: tuple[float, float]
    past_limit_by_command: int
    clearly_past_limit_by_command: int  # by more than OVERSHOOT_C
    furthest_past_limit_c: float  # of those homes
    past_limit_anyway: int
    made_worse_c: float  # the most that commands added to the peak of a home that passes it anyway


def target_kw(goal: Goal, time_s: Floats) -> Floats:
    wanted_kw: Floats = np.interp(time_s, goal.time_s, goal.change_kw, left=0, right=0)
    return wanted_kw


def measure_tracking(
    goal: Goal, power_kw: Floats, baseline_kw: Floats, step_s: int, first_command_s: int | None = None
) -> Tracking | None:
    """None if none of the target lies in the run."""
    end_s = len(power_kw) * step_s
    from_s, until_s = max(0, round(goal.time_s[0])), min(end_s, round(goal.time_s[-1]))
    if until_s <= from_s:
        return None

    def minutes(values_kw: Floats, first_s: int = from_s, last_s: int = until_s) -> Floats:
        return interval_means(values_kw, step_s, first_s, last_s, min(60, last_s - first_s))

    change_kw = power_kw - baseline_kw
    wanted_kw = minutes(target_kw(goal, (np.arange(len(power_kw)) + 0.5) * step_s))
    error_kw = float(np.sqrt(np.mean((minutes(change_kw) - wanted_kw) ** 2)))
    height_kw, highest_kw = max(map(abs, goal.change_kw)), float(minutes(power_kw).max())
    change_after_kw = rebound_kw = highest_after_kw = highest_before_kw = None
    if until_s < end_s:
        after_kw = minutes(change_kw, until_s, end_s)
        change_after_kw = float(max(after_kw, key=abs))
        rebound_kw = float((-after_kw if wanted_kw.mean() > 0 else after_kw).max(initial=0))
        highest_after_kw = float(minutes(power_kw, until_s, end_s).max())
    if first_command_s is not None and first_command_s < from_s:
        highest_before_kw = float(minutes(power_kw, first_command_s, from_s).max())
    return Tracking(
        from_s=from_s,
        until_s=until_s,
        baseline_kw=float(minutes(baseline_kw).mean()),
        target_kw=float(wanted_kw.mean()),
        achieved_kw=float(minutes(change_kw).mean()),
        error_percent=100 * error_kw / height_kw if height_kw and goal.ceiling_kw is None else None,
        highest_kw=highest_kw,
        over_ceiling_kw=None if goal.ceiling_kw is None else highest_kw - goal.ceiling_kw,
        change_after_kw=change_after_kw,
        rebound_kw=rebound_kw,
        highest_after_kw=highest_after_kw,
        highest_before_kw=highest_before_kw,
        baseline_peak_kw=float(minutes(baseline_kw, 0, end_s).max()),
    )


def measure_homes(group: str, twins: Twins) -> Homes:
    past_c, twin_past_c = twins.past_limit_c
    is_anyway = twin_past_c > 0  # side by side, so a home that is too hot anyway may still be made too cold
    by_command_c = np.where(is_anyway, 0, past_c).max(axis=0)
    lowest_c, median_c, highest_c = twins.offsets_c.T  # each [commanded or twin, look]
    change_c = median_c[0] - median_c[1]
    return Homes(
        group=group,
        watched=len(by_command_c),
        median_change_c=(float(change_c.min()), float(change_c.max())),
        range_c=(float(lowest_c[0].min()), float(highest_c[0].max())),
        baseline_range_c=(float(lowest_c[1].min()), float(highest_c[1].max())),
        past_limit_by_command=int((by_command_c > 0).sum()),
        clearly_past_limit_by_command=int((by_command_c > OVERSHOOT_C).sum()),
        furthest_past_limit_c=float(by_command_c.max(initial=0)),
        past_limit_anyway=int(is_anyway.any(axis=0).sum()),
        made_worse_c=float((past_c - twin_past_c)[is_anyway].max(initial=0)),
    )
