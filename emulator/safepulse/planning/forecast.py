"""A plan, and what it should do."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from safepulse.fleet.typical import chance_kw
from safepulse.planning.cohorts import slice_of
from safepulse.planning.limits import Wishes
from safepulse.planning.model import FleetModel
from safepulse.planning.prices import Bill
from safepulse.planning.target import Target
from safepulse.planning.timeline import Timeline
from safepulse.results.goal import CEILING_WITHIN as CEILING_WITHIN
from safepulse.results.goal import MET_WITHIN
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device.command import POSITIONS

SHIFTED_AFTER_H = (2, 4)  # from the target's end


@dataclass(frozen=True)
class Offer:
    """Reductions, as means over the target, if the model or the forecast is wrong."""

    low_kw: float
    high_kw: float
    safe_kw: float  # the lowest, less what the fleet's own noise may take from it
    weakest_hour_kw: float


@dataclass(frozen=True)
class Forecast:
    """A plan, and what it should do. The arrays have one value for each interval of the timeline."""

    scenario: Scenario
    target: Target
    wishes: Wishes
    line: Timeline
    commands: list[Command]
    baseline_kw: Floats
    target_kw: Floats  # under a ceiling, the least shed that keeps to it
    change_kw: Floats
    peak_kw: float  # of the day's baseline
    home_by_s: int
    extra_switches: float
    shortfall_cause: str | None = None
    model: FleetModel | None = None
    bill: Bill | None = None  # of a plan for prices, whose target is its own prediction
    offer: Offer | None = None
    still_shifted: tuple[float, ...] = ()  # the share of homes, at each of SHIFTED_AFTER_H

    @property
    def height_kw(self) -> float:
        return float(np.abs(self.target_kw).max())

    @property
    def typical_kw(self) -> float:
        """Chooses the one unit in which the plan's powers are shown."""
        return self.height_kw or self.peak_kw

    @property
    def error_kw(self) -> Floats:
        """In the tracked intervals. Under a ceiling, only power above it is an error."""
        if self.target.ceiling_kw is None:
            return (self.change_kw - self.target_kw)[self.line.tracked]
        return np.maximum((self.baseline_kw + self.change_kw)[self.line.tracked] - self.target.ceiling_kw, 0)

    @property
    def error_share(self) -> float:
        return float(np.sqrt(np.mean(self.error_kw**2)) / (self.height_kw or 1))

    @cached_property
    def noise_kw(self) -> float:
        """The RMS that chance adds to a run's error at this size, or under a ceiling to its power."""
        scenario, tracked = self.scenario, self.line.tracked
        sizes = np.array([group.devices * group.thermal_kw / group.cop for group in scenario.groups])
        from_s, until_s = self.line.bounds_s[[tracked.start, tracked.stop]].tolist()
        during = scenario.part(from_s, until_s - from_s)  # what a running device draws follows the weather
        planned_kw, alone_kw = (
            chance_kw(during, max(float(power_kw[tracked].mean()), 0) * sizes / sizes.sum())
            for power_kw in (self.baseline_kw + self.change_kw, self.baseline_kw)
        )
        if scenario.is_steady or self.target.ceiling_kw:  # judged against a level
            return planned_kw
        # In weather a run is judged against its twin, whose noise is the same until a home gets a command.
        first_s = np.full(POSITIONS, np.inf)
        for command in reversed(self.commands):
            first_s[slice(*slice_of(command))] = command.at_s
        reached = np.searchsorted(np.sort(first_s), self.line.bounds_s[tracked], "right").mean() / POSITIONS
        return float(np.hypot(planned_kw, alone_kw) * np.sqrt(reached))

    @property
    def noisy_error_share(self) -> float:
        """What a run should show. `is_met` leaves the noise out, as no plan can mend it."""
        if self.target.ceiling_kw or not self.height_kw:
            return self.error_share
        return float(np.hypot(self.error_share, self.noise_kw / self.height_kw))

    @property
    def is_met(self) -> bool:
        if self.bill:
            return True
        if self.target.ceiling_kw is None:
            return self.error_share <= MET_WITHIN
        return bool(self.error_kw.max() <= CEILING_WITHIN * self.target.ceiling_kw)

    def is_worse_than(self, other: Self) -> bool:
        if self.target.ceiling_kw is None:
            is_asked = self.target_kw[self.line.tracked] != 0
            return bool(np.sum(self.error_kw[is_asked] ** 2) > np.sum(other.error_kw[is_asked] ** 2))
        return bool(self.error_kw.max() > other.error_kw.max())

    @property
    def rebound_from(self) -> int:
        """The first interval after the target, or after the last price that is above the mean."""
        if not self.bill:
            return self.line.over_from
        each = self.bill.prices.means(self.line.bounds_s)[self.line.tracked]
        return int(np.flatnonzero(each > each.mean()).max(initial=-1)) + 1

    @property
    def rebound_kw(self) -> float:
        """The largest change once the target is over. A window's shed may fade; that is no rebound."""
        after_kw = self.change_kw[self.rebound_from :]
        if self.bill:
            return float(after_kw.max(initial=0))
        if self.target.is_window:
            return float(max(0, (after_kw * (-1 if self.target_kw.sum() > 0 else 1)).max()))
        return float(np.abs(after_kw).max())

    @property
    def preparing_kw(self) -> float | None:
        """The fleet's highest power while it prepares."""
        before_kw = (self.baseline_kw + self.change_kw)[: self.line.tracked.start]
        return float(before_kw.max()) if self.wishes.prepare_s and len(before_kw) else None

    @property
    def rested_by_s(self) -> int:
        return max((command.rested_s or 0 for command in self.commands), default=0)

    @property
    def in_use(self) -> Floats:
        """The share of the fleet that is busy or resting."""
        rested_at_s, shares, waiting = np.zeros(POSITIONS), [], self.commands[::-1]
        for now_s in self.line.bounds_s[:-1]:
            while waiting and waiting[-1].at_s <= now_s:
                command = waiting.pop()
                rested_at_s[slice(*slice_of(command))] = command.free_s
            shares.append(np.mean(rested_at_s > now_s))
        return np.array(shares)
