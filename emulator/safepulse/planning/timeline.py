"""The intervals over which a plan is judged, and the times at which it may act."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.planning.target import Target
from safepulse.scenario.model import Scenario
from safepulse.units import format_duration
from safepulse_device.errors import InputError

Times = NDArray[np.int64]

LEAST_TRACKED_S = 3 * 3600
EDGE_INTERVALS = 15  # a late pulse ends in the first intervals after the tracked ones, so those are short
_MOST_INTERVALS = 240
LEAD_IN_S = 600  # lets a shed by the clock be whole in its first minute
RETURN_WITHIN_S = 18 * 3600
AFTER_LAST_RETURN_S = 3 * 3600


@dataclass(frozen=True)
class Timeline:
    interval_s: int  # of the tracked intervals; the others are up to five times as long
    bounds_s: Times
    tracked: slice  # the intervals that follow the target
    over_from: int  # the first interval after the target
    starts_s: Times
    prepare_starts_s: Times
    returns_s: Times


def whole_minute_s(scenario: Scenario) -> int:
    """A minute, rounded up to whole steps."""
    return scenario.step_s * -(-60 // scenario.step_s)


def lay_out(scenario: Scenario, target: Target, prepare_s: int, is_steered: bool = False) -> Timeline:
    from_s, until_s = target.active_s
    if until_s > scenario.duration_s:
        raise InputError(
            f"the target lasts from {format_duration(from_s)} to {format_duration(until_s)}, past the end of "
            f"the scenario ({format_duration(scenario.duration_s)}); lengthen its duration, or begin earlier"
        )
    if prepare_s > from_s:
        raise InputError(
            f"--prepare: the run begins only {format_duration(from_s)} before the target; "
            "prepare for less long, or begin the scenario earlier"
        )
    tracked_s = until_s - from_s if target.is_window else max(until_s - from_s, LEAST_TRACKED_S)
    whole_s = whole_minute_s(scenario)
    interval_s = whole_s * -(-tracked_s // (whole_s * _MOST_INTERVALS))
    first_s = from_s // scenario.step_s * scenario.step_s
    tracked_bounds_s = np.arange(first_s, from_s + tracked_s + interval_s - 1, interval_s)
    # Commands past the scenario's end could not be run, and nothing there is tracked.
    tracked_bounds_s = tracked_bounds_s[: np.searchsorted(tracked_bounds_s, scenario.duration_s) + 1]

    lead_in = min(LEAD_IN_S if target.is_window else interval_s * is_steered, first_s) // interval_s
    lead_in_s = first_s - interval_s * np.arange(lead_in, 0, -1)
    early_s = np.arange(first_s - prepare_s // whole_s * whole_s, first_s - lead_in * interval_s, 5 * whole_s)
    edge_s = tracked_bounds_s[-1] + interval_s * np.arange(1, EDGE_INTERVALS + 1)
    tail_s = edge_s[-1] + np.arange(1, (RETURN_WITHIN_S + AFTER_LAST_RETURN_S) // (5 * whole_s)) * 5 * whole_s
    bounds_s = np.concatenate([early_s, lead_in_s, tracked_bounds_s, edge_s, tail_s])
    tracked_from = len(early_s) + lead_in
    starts_s = np.concatenate([lead_in_s, tracked_bounds_s[:-1]])
    return Timeline(
        interval_s,
        bounds_s,
        slice(tracked_from, tracked_from + len(tracked_bounds_s) - 1),
        int(np.searchsorted(bounds_s, until_s)),
        starts_s,
        early_s[::2],
        np.concatenate(
            [starts_s, tracked_bounds_s[-1:], edge_s, tail_s[1 : RETURN_WITHIN_S // (5 * whole_s) : 2]]
        ),
    )
