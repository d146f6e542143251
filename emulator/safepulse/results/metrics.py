"""The figures of merit. docs/results.md defines each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.scenario.command import Command

Floats = NDArray[np.float64]

RINGING_FROM_S = 90 * 60
RINGING_UNTIL_S = 180 * 60


@dataclass(frozen=True)
class Event:
    """Commands less than three hours apart, and the fleet's answer to them."""

    start_s: int
    end_s: int
    description: str
    pulse_depth_kw: float
    rebound_kw: float
    ringing_percent: float | None  # None if the run ends too early to tell
    net_energy_kwh: float

    @property
    def ringing_in_words(self) -> str:
        return "needs 3h after it" if self.ringing_percent is None else f"{self.ringing_percent:.2f}%"


@dataclass(frozen=True)
class Comfort:
    """The average home's, over the run."""

    minutes_outside_band: float
    degree_minutes_outside_band: float
    worst_outside_band_c: float  # of any watched home


@dataclass(frozen=True)
class Metrics:
    """Pulse depth, rebound and ringing are the largest of any event, and None without one."""

    baseline_kw: float
    pulse_depth_kw: float | None
    rebound_kw: float | None
    ringing_percent: float | None
    net_energy_kwh: float
    extra_switches_per_device: float
    comfort: Comfort
    baseline_comfort: Comfort
    events: tuple[Event, ...]


def interval_means(values: Floats, step_s: int, from_s: int, until_s: int, interval_s: int = 60) -> Floats:
    """The mean over each whole interval, whether or not the step divides it."""
    bounds_s = np.arange(from_s, min(until_s, len(values) * step_s) + 1, interval_s)
    first = from_s // step_s
    window = values[first : -(-until_s // step_s)]
    totals = np.concatenate(([0], np.cumsum(window))) * step_s
    at_bounds: Floats = np.interp(bounds_s, (first + np.arange(len(totals))) * step_s, totals)
    return np.diff(at_bounds) / interval_s


def cluster(commands: Sequence[Command]) -> list[list[Command]]:
    clusters: list[list[Command]] = []
    for command in commands:
        if not clusters or command.at_s - clusters[-1][-1].at_s >= RINGING_UNTIL_S:
            clusters.append([])
        clusters[-1].append(command)
    return clusters


def measure_events(
    commands: Sequence[Command], power_kw: Floats, baseline_kw: Floats, step_s: int
) -> tuple[Event, ...]:
    clusters = cluster(commands)
    limits_s = [later[0].at_s for later in clusters[1:]] + [len(power_kw) * step_s]
    change_kw = power_kw - baseline_kw
    return tuple(
        _measure_event(together, limit_s, change_kw, baseline_kw, step_s)
        for together, limit_s in zip(clusters, limits_s, strict=False)
    )


def _measure_event(
    commands: list[Command], limit_s: int, change_kw: Floats, baseline_kw: Floats, step_s: int
) -> Event:
    start_s, last_s = commands[0].at_s, commands[-1].at_s
    end_s = min(limit_s, max(c.at_s + (c.hold_s or 0) for c in commands) + RINGING_UNTIL_S)
    shortest_s = min(60, end_s - start_s, *(max(c.width_s or 60, step_s) for c in commands))
    sign = 1 if commands[0].direction == "up" else -1
    along_kw = sign * interval_means(change_kw, step_s, start_s, end_s, shortest_s)

    ringing_percent = None
    if last_s + RINGING_UNTIL_S <= limit_s:
        window = (step_s, last_s + RINGING_FROM_S, last_s + RINGING_UNTIL_S)
        if (level_kw := interval_means(baseline_kw, *window).mean()) > 0:
            ringing_percent = float(100 * interval_means(change_kw, *window).std() / level_kw)

    description = (
        "; ".join(c.describe() for c in commands) if len(commands) <= 2 else f"{len(commands)} commands"
    )
    return Event(
        start_s=start_s,
        end_s=end_s,
        description=description,
        pulse_depth_kw=max(0.0, float(along_kw.max())),
        rebound_kw=max(0.0, float(-along_kw.min())),
        ringing_percent=ringing_percent,
        net_energy_kwh=float(change_kw[start_s // step_s : end_s // step_s].sum() * step_s / 3600),
    )
